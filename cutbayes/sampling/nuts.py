"""Run nutpie's sampler on a compiled gradient. The only module that relies on nutpie's insides.

`nutpie.compile_pymc_model` links a model into a C function, which takes ten seconds in every
process. `from_pyfunc` holds the interpreter's lock, so its chains cannot run side by side. A
`Native` gradient has neither cost.
"""

import atexit
import os
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pyarrow
from numba.core.compiler_lock import global_compiler_lock
from nutpie import _lib
from nutpie.sample import CompiledModel

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError
from cutbayes.progress import Progress
from cutbayes.sampling.compilation import Bound
from cutbayes.sampling.native import Native, keep_position
from cutbayes.sampling.run import Settings
from cutbayes.threads import one_blas_thread, signals_deferred

MOST_DOUBLINGS = 10
LONGEST_STOP_SECONDS = 60
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
# The runs under way. A chain that outlives the interpreter crashes it.
_runs: set[int] = set()
_python_exits = threading.Event()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_runs.clear)


def sample(
    gradient: Bound,
    start: Callable[[int], Array],
    settings: Settings,
    seed: int,
    progress: Progress,
    most_doublings: int = MOST_DOUBLINGS,
) -> tuple[Array, dict[str, Array]]:
    """The positions, (chain, draw, coordinate), and the sampler's statistics, (chain, draw)."""
    gradient(start(0))  # numba compiles, or loads, on the first call
    cores = settings.threads if gradient.thread_safe else 1
    target = _Target({}, gradient, start, len(start(0)))
    with one_blas_thread(), warnings.catch_warnings(), _stopped_on_leaving(target):
        warnings.filterwarnings("ignore", "More chains", UserWarning)
        # In blocking mode nutpie answers Ctrl-C with a partial trace, not an exception.
        running = nutpie.sample(
            target,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(cores, settings.chains),
            target_accept=settings.target_accept,
            maxdepth=most_doublings,
            seed=seed,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
        )
        _wait(target.sampler, progress)
        trace = running.wait().get_arrow_trace()
    draws, statistics = ([pyarrow.record_batch(chain) for chain in part] for part in trace)
    positions = np.array([chain.slice(settings.tune)["position"].flatten() for chain in draws])
    return positions.reshape(settings.chains, settings.draws, -1), {
        new: np.array([np.asarray(chain.slice(settings.tune)[old]) for chain in statistics])
        for old, new in _STATISTICS.items()
    }


def _wait(sampler: Any, progress: Progress) -> None:
    while not _must_end():
        try:
            sampler.wait(0.2)
            return
        except (TimeoutError, RuntimeError) as error:
            # nutpie's own errors come from no Python frame, unlike those of a signal's handler.
            if error.__traceback__ and error.__traceback__.tb_next:
                raise
            if isinstance(error, RuntimeError):
                raise CutBayesError(
                    f"The sampler could not run: {str(error).splitlines()[0]} For your own model, "
                    "model.debug() shows where its density is not finite."
                ) from error
        progress.tick()
    raise SystemExit  # which ends a daemon thread in silence


def _must_end() -> bool:
    return _python_exits.is_set() and threading.current_thread().daemon


@contextmanager
def _stopped_on_leaving(target: "_Target") -> Iterator[None]:
    _runs.add(id(target))
    try:
        if _must_end():
            raise SystemExit
        yield
    finally:
        try:
            with signals_deferred():
                target.stop()
        finally:
            _runs.discard(id(target))


@atexit.register
def _stop_daemon_threads() -> None:
    """Each run notices, and stops its own chains."""
    _python_exits.set()
    while _runs:
        time.sleep(0.01)


@dataclass(frozen=True, eq=False)
class _Target(CompiledModel):
    gradient: Bound
    start: Callable[[int], Array]
    size: int
    # nutpie's sampler, and a weak reference to something that only its chains hold.
    launched: list[Any] = field(default_factory=list)

    @property
    def n_dim(self) -> int:
        return self.size

    @property
    def coords(self) -> dict[str, Array]:
        return {}

    @property
    def sampler(self) -> Any:
        return self.launched[0]

    def _make_sampler(self, settings: object, _: object, cores: int, *rest: object) -> object:
        native = Native.of(self.gradient)
        sizes: dict[str, int] = {}
        with signals_deferred(), global_compiler_lock:
            start = partial(self.start)
            model = _lib.PyMcModel(
                _lib.LogpFunc(native.address, native.words.ctypes.data, native),
                _lib.ExpandFunc(self.size, self.size, keep_position(), 0, None),
                _lib.PyVariable.new_variables(["position"], ["float64"], [(self.size,)], sizes, {}),
                self.size,
                sizes,
                {},
                start,
                None,
            )
            sampler = _lib.PySampler.from_pymc(settings, cores, model, *rest)
            self.launched.extend([sampler, weakref.ref(start)])
            del start, model  # which a traceback would keep alive
        return sampler

    def stop(self) -> None:
        """When one chain fails, nutpie leaves the others running. So wait until they let go."""
        if not self.launched:
            return
        sampler, held = self.launched
        with suppress(RuntimeError, ValueError):  # it has stopped, or failed meanwhile
            sampler.abort()
        deadline = time.monotonic() + LONGEST_STOP_SECONDS
        while time.monotonic() < deadline:
            sampler.is_empty(ignore_error=True)  # nutpie releases objects only when it is called
            if held() is None:
                return
            time.sleep(0.001)
