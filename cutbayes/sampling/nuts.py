"""Run nutpie's sampler on a compiled gradient. The only module that relies on nutpie's insides.

`nutpie.compile_pymc_model` links a model into a C function, which takes ten seconds in every
process. `from_pyfunc` holds the interpreter's lock, so its chains cannot run side by side. Here a
C function of a few lines calls the compiled gradient by its address, which has neither cost.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
import nutpie
import pyarrow
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.extending import intrinsic
from nutpie import _lib
from nutpie.sample import CompiledModel

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError
from cutbayes.progress import Progress
from cutbayes.sampling.compilation import GRAPHS_KEPT, Bound
from cutbayes.sampling.settings import Settings
from cutbayes.threads import one_blas_thread

MOST_DOUBLINGS = 10
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}
_DOUBLES = types.CPointer(types.double)
# nutpie treats a positive status as a divergence, and goes on.
_NOT_FINITE = 1


def sample(
    gradient: Bound,
    start: Callable[[int], Array],
    settings: Settings,
    seed: int,
    progress: Progress,
    most_doublings: int = MOST_DOUBLINGS,
) -> tuple[Array, dict[str, Array]]:
    """The positions, (chain, draw, coordinate), and the sampler's statistics, (chain, draw)."""
    cores = (settings.cores or os.cpu_count() or 1) if gradient.thread_safe else 1
    with one_blas_thread(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains", UserWarning)
        # In blocking mode nutpie answers Ctrl-C with a partial trace, not an exception.
        running = nutpie.sample(
            _Target({}, gradient, start, len(start(0))),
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
        trace = _finished(running, progress).get_arrow_trace()
    draws, statistics = ([pyarrow.record_batch(chain) for chain in part] for part in trace)
    positions = np.array([chain.slice(settings.tune)["position"].flatten() for chain in draws])
    return positions.reshape(settings.chains, settings.draws, -1), {
        new: np.array([np.asarray(chain.slice(settings.tune)[old]) for chain in statistics])
        for old, new in _STATISTICS.items()
    }


def _finished(running: Any, progress: Progress) -> Any:
    while True:
        try:
            return running.wait(timeout=0.5)
        except TimeoutError:
            progress.tick()
        except RuntimeError as error:
            raise CutBayesError(
                f"The sampler could not run: {str(error).splitlines()[0]} For your own model, "
                "model.debug() shows where its density is not finite."
            ) from error
        except KeyboardInterrupt:
            running.cancel()
            raise


@dataclass(frozen=True, eq=False)
class _Target(CompiledModel):
    gradient: Bound
    start: Callable[[int], Array]
    size: int

    @property
    def n_dim(self) -> int:
        return self.size

    @property
    def coords(self) -> dict[str, Array]:
        return {}

    def _make_sampler(self, settings: object, _: object, cores: int, *rest: object) -> object:
        position = self.start(0)
        self.gradient(position)  # numba compiles, or loads, on the first call
        (compiled,) = self.gradient.jitted.overloads.values()
        taken = tuple(map(numba.typeof, (position, *self.gradient.arguments)))
        entry = _entry_point(compiled.signature.return_type, taken)
        words = _as_words(self.gradient, compiled)
        sizes: dict[str, int] = {}
        model = _lib.PyMcModel(
            _lib.LogpFunc(entry.address, words.ctypes.data, (self, entry, words)),
            _lib.ExpandFunc(self.size, self.size, _keep_position().address, 0, self),
            _lib.PyVariable.new_variables(["position"], ["float64"], [(self.size,)], sizes, {}),
            self.size,
            sizes,
            {},
            self.start,
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


def _as_words(gradient: Bound, compiled: CompileResult) -> Array:
    """The function's address, then each argument as numba lays out an array that nobody owns."""
    words = [compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)]
    for array in gradient.arguments:
        words += [0, 0, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides]
    return np.array(words, dtype=np.intp)


@lru_cache(GRAPHS_KEPT)
def _entry_point(returned: types.Type, taken: tuple[types.Type, ...]) -> CFunc:
    """nutpie's C interface, for any compiled gradient with this signature."""
    stored = types.Tuple((types.intp, *taken[1:]))

    def generate(context: Any, builder: Any, _: object, arguments: Any) -> Any:
        position, words = arguments
        record = builder.load(builder.bitcast(words, context.get_value_type(stored).as_pointer()))
        address, *data = cgutils.unpack_tuple(builder, record)
        calls = context.call_conv
        function = builder.inttoptr(address, calls.get_function_type(returned, taken).as_pointer())
        status, result = calls.call_function(builder, function, returned, taken, [position, *data])
        with cgutils.if_unlikely(builder, status.is_error):
            calls.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(_: object, position: object, words: object) -> tuple[object, object]:
        return returned(position, words), generate

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    def evaluate(position: Array, words: object) -> Any:
        return call(position, words)

    @numba.cfunc(types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr))
    def entry(size: int, position: Any, gradient: Any, logp: Any, words: object) -> int:
        try:
            value, slope = evaluate(numba.carray(position, size), words)
        except Exception:  # such as a matrix that is not positive definite
            return _NOT_FINITE
        total = logp[0] = value.sum()
        for index in range(size):
            gradient[index] = slope[index]
            total += slope[index]
        return 0 if abs(total) < np.inf else _NOT_FINITE

    return entry


@cache
def _keep_position() -> CFunc:
    @numba.cfunc(types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr))
    def keep(size: int, _: int, position: Any, kept: Any, __: object) -> int:
        for index in range(size):
            kept[index] = position[index]
        return 0

    return keep
