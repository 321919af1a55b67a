"""Run tasks here, on all cores, or on the user's executor or Dask client."""

import sys
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from itertools import islice
from time import perf_counter
from typing import Protocol, runtime_checkable

from cutbayes.errors import CutBayesError, InputError
from cutbayes.simulation.tally import Tally, Task
from cutbayes.threads import one_blas_thread

# Starting worker processes costs a second or two, so shorter runs use threads or none.
WORTH_PROCESSES_SECONDS = 4.0
IN_FLIGHT = 512


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


Workers = Executor | DaskClient


def check_executor(executor: object) -> None:
    if not isinstance(executor, Executor | DaskClient | None):
        raise InputError("executor must be a concurrent.futures executor or a Dask client.")


def completed(
    tasks: Mapping[int, Task], executor: Workers | None, cores: int | None
) -> Generator[tuple[int, Tally], None, None]:
    """Each task's number and result, in any order."""
    # Held throughout, since threads that each set and restore the limit would undo one another's.
    with one_blas_thread():
        try:
            if executor is None:
                yield from _locally(tasks, cores)
            elif isinstance(executor, Executor):
                yield from _submitted(tasks, executor)
            else:
                yield from _submitted(tasks, executor.get_executor(pure=False))
        except _deaths() as error:
            raise CutBayesError(
                "A worker died. With checkpoint=, the same call resumes the run."
            ) from error


def _deaths() -> tuple[type[Exception], ...]:
    """joblib's TerminatedWorkerError is a BrokenExecutor. Dask is optional, and slow to import."""
    dask = sys.modules.get("distributed")
    return (BrokenExecutor,) if dask is None else (BrokenExecutor, dask.KilledWorker)


def _numbered(index: int, task: Task) -> tuple[int, Tally]:
    return index, task.run()


def _locally(tasks: Mapping[int, Task], cores: int | None) -> Iterator[tuple[int, Tally]]:
    import joblib

    workers, waiting, start = cores or joblib.cpu_count(), dict(tasks), perf_counter()
    for done, index in enumerate(tasks, 1):
        yield _numbered(index, waiting.pop(index))
        if workers == 1 or len(waiting) < 2:
            continue
        if (perf_counter() - start) / done * len(waiting) > WORTH_PROCESSES_SECONDS:
            with joblib.parallel_config("loky", inner_max_num_threads=1):
                pool = joblib.Parallel(
                    workers, return_as="generator_unordered", batch_size=1, max_nbytes=None
                )
                yield from pool(joblib.delayed(_numbered)(*item) for item in waiting.items())
            return
        if all(task.batched for task in waiting.values()):
            with ThreadPoolExecutor(workers) as threads:
                yield from _submitted(waiting, threads)
            return


def _submitted(tasks: Mapping[int, Task], executor: Executor) -> Iterator[tuple[int, Tally]]:
    waiting = iter(tasks.items())
    running: set[Future[tuple[int, Tally]]] = set()
    try:
        while True:
            running |= {
                executor.submit(_numbered, *item)
                for item in islice(waiting, IN_FLIGHT - len(running))
            }
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        for future in running:
            future.cancel()
