"""Run nutpie's sampler on a compiled gradient. The only module that relies on nutpie's insides.

`nutpie.compile_pymc_model` links a model into a C function, which takes ten seconds in every
process. `from_pyfunc` holds the interpreter's lock, so its chains cannot run side by side. Here a
C function of a few lines calls the compiled gradient by its address, which has neither cost.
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
from functools import cache, partial
from typing import Any
from uuid import uuid4

import numba
import numpy as np
import nutpie
import pyarrow
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.runtime.context import NRTContext
from numba.np.arrayobj import populate_array
from nutpie import _lib
from nutpie.sample import CompiledModel

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError
from cutbayes.progress import Progress
from cutbayes.sampling.compilation import Bound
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
_INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()
_DOUBLES = _DOUBLE.as_pointer()
# nutpie treats a positive status as a divergence, and goes on.
_NOT_FINITE = 1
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
    cores = (settings.cores or os.cpu_count() or 1) if gradient.thread_safe else 1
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
        (compiled,) = self.gradient.jitted.overloads.values()
        taken = tuple(map(numba.typeof, (np.zeros(1), *self.gradient.arguments)))
        words = _as_words(self.gradient, compiled)
        sizes: dict[str, int] = {}
        with signals_deferred(), global_compiler_lock:
            entry = _entry_point(compiled.signature.return_type, taken)
            start = partial(self.start)
            model = _lib.PyMcModel(
                _lib.LogpFunc(entry, words.ctypes.data, (self.gradient, words)),
                _lib.ExpandFunc(self.size, self.size, _keep_position(), 0, None),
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


def _as_words(gradient: Bound, compiled: CompileResult) -> Array:
    """The function's address, then each argument as numba lays out an array that nobody owns."""
    words = [compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)]
    for array in gradient.arguments:
        words += [0, 0, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides]
    return np.array(words, dtype=np.intp)


@cache
def _entry_point(returned: types.Type, taken: tuple[types.Type, ...]) -> int:
    """nutpie's C interface, for any compiled gradient with this signature.

    It is written for LLVM directly, since numba would take half a second in every process.
    """
    context = cpu_target.target_context
    builder = _function(_INTEGER, _DOUBLES, _DOUBLES, _DOUBLES, cgutils.voidptr_t)
    size, values, gradient, logp, words = builder.function.args
    position = context.make_array(taken[0])(context, builder)
    populate_array(position, values, [size], [_INTEGER(8)], _INTEGER(8), None)
    stored = context.get_value_type(types.Tuple((types.intp, *taken[1:])))
    record = builder.load(builder.bitcast(words, stored.as_pointer()))
    address, *data = cgutils.unpack_tuple(builder, record)
    calls = context.call_conv
    function = builder.inttoptr(address, calls.get_function_type(returned, taken).as_pointer())
    arguments = [position._getvalue(), *data]
    status, result = calls.call_function(builder, function, returned, taken, arguments)
    with builder.if_then(status.is_error):  # such as a matrix that is not positive definite
        builder.ret(_INTEGER(_NOT_FINITE))

    def elements(output: int) -> Iterator[tuple[ir.Value, ir.Value]]:
        """What the caller emits for an index and an element becomes the body of a loop."""
        kind = returned[output]
        array = context.make_array(kind)(context, builder, builder.extract_value(result, output))
        with cgutils.for_range(builder, array.nitems) as loop:
            index = [loop.index] * kind.ndim
            pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
            yield loop.index, builder.load(pointer)

    total = cgutils.alloca_once_value(builder, _DOUBLE(0))
    for _, term in elements(0):
        builder.store(builder.fadd(builder.load(total), term), total)
    builder.store(builder.load(total), logp)
    for index, slope in elements(1):
        builder.store(slope, builder.gep(gradient, [index]))
        builder.store(builder.fadd(builder.load(total), slope), total)
    NRTContext(context, enabled=True).decref(builder, returned, result)
    zero_if_finite = builder.fmul(builder.load(total), _DOUBLE(0))
    is_finite = builder.fcmp_ordered("==", zero_if_finite, _DOUBLE(0))
    builder.ret(builder.select(is_finite, _INTEGER(0), _INTEGER(_NOT_FINITE)))
    return _address(builder.function)


@cache
def _keep_position() -> int:
    """nutpie's hook for what to record of a draw."""
    builder = _function(_INTEGER, _INTEGER, _DOUBLES, _DOUBLES, cgutils.voidptr_t)
    size, _, position, kept, _ = builder.function.args
    cgutils.memcpy(builder, kept, position, size)
    builder.ret(_INTEGER(0))
    return _address(builder.function)


def _function(*arguments: ir.Type) -> ir.IRBuilder:
    """An empty C function that returns a status."""
    name = f"cutbayes_{uuid4().hex}"
    module = cpu_target.target_context.create_module(name)
    function = ir.Function(module, ir.FunctionType(_INTEGER, arguments), name)
    return ir.IRBuilder(function.append_basic_block())


def _address(function: ir.Function) -> int:
    """Of its machine code, which numba keeps for the life of the process."""
    library = cpu_target.target_context.codegen().create_library(function.name)
    library.add_ir_module(function.module)
    library.add_linking_library(rtsys.library)
    return int(library.get_pointer_to_function(function.name))
