"""A compiled gradient as a C function, which runs without the interpreter's lock.

It is a few lines of LLVM that call the gradient by its address. This is the only module that relies
on numba's insides.
"""

import ctypes
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, Self
from uuid import uuid4

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.runtime.context import NRTContext
from numba.np.arrayobj import populate_array

from cutbayes.arguments import Array
from cutbayes.sampling.compilation import Bound
from cutbayes.threads import signals_deferred

_INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()
_DOUBLES = _DOUBLE.as_pointer()
# nutpie treats a positive status as a divergence, and goes on.
_NOT_FINITE = 1
_CALL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)


class Native(NamedTuple):
    """The function's address, and the `words` that it reads. They point into `gradient`."""

    address: int
    words: Array
    gradient: Bound

    @classmethod
    def of(cls, gradient: Bound) -> Self:
        """It must have been called once, which is when numba compiles or loads it."""
        (compiled,) = gradient.jitted.overloads.values()
        taken = tuple(map(numba.typeof, (np.zeros(1), *gradient.arguments)))
        with signals_deferred(), global_compiler_lock:
            address = _entry_point(compiled.signature.return_type, taken)
        return cls(address, _as_words(gradient, compiled), gradient)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density and its gradient. Where they are not finite, it is −∞."""
        size = len(position)
        shared = np.concatenate([position, position, [0.0]])
        at = shared.ctypes.data
        status = _CALL(self.address)(
            size, at, at + 8 * size, at + 16 * size, self.words.ctypes.data
        )
        return (-np.inf, 0 * position) if status else (shared[-1], shared[size:-1])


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
def keep_position() -> int:
    """The address of nutpie's hook for what to record of a draw."""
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
