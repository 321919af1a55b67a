"""Where a simulation's tasks run: this process, all its cores, or the user's own workers."""

import sys
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import count
from time import perf_counter
from typing import Protocol, Self, runtime_checkable

from cutbayes.arguments import whole
from cutbayes.errors import CutBayesError, InputError
from cutbayes.files import PathLike
from cutbayes.progress import Progress
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.methods import all_batched
from cutbayes.simulation.tally import Tally, Task, total
from cutbayes.threads import one_blas_thread

# Starting worker processes costs a second or two, so shorter runs use threads or none.
WORTH_PROCESSES_SECONDS = 4.0


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


Workers = Executor | DaskClient


@dataclass(frozen=True, eq=False)
class Execution:
    """The arguments that cannot change a result."""

    executor: Executor | None
    cores: int | None
    checkpoint: Checkpoint | None
    progress: bool | Progress  # whether to show it, or that of a longer job which this is part of

    @classmethod
    def of(
        cls, executor: Workers | None, cores: int | None, checkpoint: PathLike | None, shown: bool
    ) -> Self:
        if isinstance(executor, DaskClient):
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor | None):
            raise InputError("executor must be a concurrent.futures executor or a Dask client.")
        cores = None if cores is None else whole("cores", cores, 1)
        return cls(executor, cores, None if checkpoint is None else Checkpoint(checkpoint), shown)

    def tallies(self, scenarios: list[list[Task]]) -> list[Tally]:
        """Added in task order, so that the sums are the same whichever worker finished first."""
        numbers, store = count(), self.checkpoint
        groups = [{next(numbers): task for task in tasks} for tasks in scenarios]
        tasks = {index: task for group in groups for index, task in group.items()}
        done = store.resume(groups, self._completed) if store else {}
        waiting = {index: task for index, task in tasks.items() if index not in done}
        with ExitStack() as stack:
            progress = self.progress
            if not isinstance(progress, Progress):
                n_trials = sum(task.n_trials for task in tasks.values())
                progress = stack.enter_context(Progress(progress, n_trials))
            progress.advance(sum(tasks[index].n_trials for index in done))
            for index, tally in stack.enter_context(closing(self._completed(waiting))):
                done[index] = tally
                if store:
                    store.save(index, tally)
                progress.advance(tasks[index].n_trials)
        return [total(done.pop(index) for index in group) for group in groups]

    def _completed(self, tasks: Mapping[int, Task]) -> Generator[tuple[int, Tally], None, None]:
        """Each task's number and result, in any order."""
        # Held throughout, or threads that each set and restore the limit would undo one another's.
        with one_blas_thread():
            try:
                if self.executor is None:
                    yield from _locally(tasks, self.cores)
                else:
                    yield from _submitted(tasks, self.executor)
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
        if all(all_batched(task.methods) for task in waiting.values()):
            with ThreadPoolExecutor(workers) as threads:
                yield from _submitted(waiting, threads)
            return


def _submitted(tasks: Mapping[int, Task], executor: Executor) -> Iterator[tuple[int, Tally]]:
    futures = [executor.submit(_numbered, *item) for item in tasks.items()]
    try:
        yield from (future.result() for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()
