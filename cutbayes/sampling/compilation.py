"""Compile a function of the position once for each graph, whatever its data.

What depends on the data alone, such as a prior's Cholesky factor, is worked out in Python before a
run. The rest goes to numba, which PyTensor caches on disk for later processes.
"""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from threading import Lock, get_ident

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import NumbaPerformanceWarning
from numba.core import event
from numba.core.dispatcher import Dispatcher
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.sampling import cache  # noqa: F401  (made safe before anything compiles)
from cutbayes.threads import signals_deferred

IN_PYTHON = Mode("py", "minimum_compile")
GRAPHS_KEPT = 32
# A PyTensor function holds its own storage, and the compiler has global state.
_one_at_a_time = Lock()
_FALLS_BACK = "Numba will use object mode"


@dataclass(frozen=True, eq=False)
class Bound:
    """A compiled function of the position, with its data."""

    jitted: Dispatcher
    arguments: Sequence[Array]
    thread_safe: bool  # a step that falls back on Python may share its storage between calls

    def __call__(self, position: Array) -> Sequence[Array]:
        # Always one type of array, or numba would compile again.
        arguments = np.array(position, dtype=float), *self.arguments
        if self.jitted.overloads:
            return self.jitted(*arguments)
        # The first call compiles, and numba's advice on the generated code is no use to a user.
        quiet = warnings.catch_warnings(action="ignore", category=NumbaPerformanceWarning)
        with quiet, _interruptible():
            return self.jitted(*arguments)


@contextmanager
def _interruptible() -> Iterator[None]:
    """LLVM's callbacks would swallow Ctrl-C, and PyTensor's rewrites any other exception."""
    with signals_deferred() as raised, event.install_listener("numba:run_pass", _Stop(raised)):
        yield


class _Stop(event.Listener):
    """Ends a compilation between two passes, once a signal's handler has raised."""

    def __init__(self, raised: Sequence[BaseException]) -> None:
        self.raised = raised
        self.thread = get_ident()

    def on_start(self, _: object) -> None:
        if self.raised and get_ident() == self.thread:
            raise KeyboardInterrupt  # numba would take an ordinary exception for a typing error

    def on_end(self, _: object) -> None:
        pass


@dataclass(frozen=True, eq=False)
class _Graph:
    """Equal to any graph of the same structure and constants."""

    position: Tensor
    data: Sequence[Tensor]
    outputs: Sequence[Tensor]
    gradient: bool
    check_bounds: bool
    key: Hashable = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", self._current_key())

    def _current_key(self) -> Hashable:
        structure = _structure([self.position, *self.data], self.outputs)
        return structure, self.gradient, self.check_bounds

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        # A constant is the user's own array. Once it is changed in place, its code is of no use.
        return isinstance(other, _Graph) and all(
            self.key == key for key in (other.key, self._current_key(), other._current_key())
        )


class Function:
    """`outputs` as a function of `position`. With `gradient`, that of their sum follows."""

    def __init__(
        self, position: Tensor, outputs: Sequence[Tensor], gradient: bool, check_bounds: bool
    ) -> None:
        self._shared = shared_in(outputs)
        graph = _Graph(position, self._shared, outputs, gradient, check_bounds)
        with _one_at_a_time, _interruptible():
            self._prepare, self._jitted, self.thread_safe = _compile(graph)

    def bind(self, data: Mapping[str, Array]) -> Bound:
        """`data` stands in, by name, for the values of shared variables."""
        values = [_value(variable, data) for variable in self._shared]
        with _one_at_a_time, np.errstate(all="ignore"):
            arguments = [np.array(value, order="C") for value in self._prepare(*values)]
        return Bound(self._jitted, arguments, self.thread_safe)


def evaluate(
    outputs: Sequence[Tensor], data: Mapping[str, Array], inputs: Mapping[Tensor, Array]
) -> list[Array]:
    """Once, in Python, with no compilation."""
    shared = shared_in(outputs)
    stand_ins = [variable.type() for variable in shared]
    outputs = clone_replace(list(outputs), dict(zip(shared, stand_ins, strict=True)))
    mode = IN_PYTHON.including("local_check_parameter_to_ninf_switch")
    with _one_at_a_time, np.errstate(all="ignore"), _interruptible():
        arguments = [*inputs, *stand_ins]
        function = pytensor.function(arguments, outputs, mode=mode, on_unused_input="ignore")
        return function(*inputs.values(), *(_value(variable, data) for variable in shared))


def shared_in(outputs: Sequence[Tensor]) -> list[Tensor]:
    return [variable for variable in graph_inputs(outputs) if isinstance(variable, SharedVariable)]


def _value(shared: Tensor, data: Mapping[str, Array]) -> Array:
    if shared.name in data:
        return np.asarray(data[shared.name], shared.type.dtype)
    return shared.get_value(borrow=True)


def _structure(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """The operations, types and constants of a graph, without its names."""
    number = {variable: index for index, variable in enumerate(inputs)}

    def key(variable: Tensor) -> Hashable:
        return _contents(variable) if isinstance(variable, Constant) else number[variable]

    steps: list[Hashable] = [tuple(variable.type for variable in inputs)]
    for node in toposort(outputs, blockers=inputs):
        op = node.op
        if isinstance(op, HasInnerGraph):
            outer = type(op).__name__ if isinstance(op, OpFromGraph) else op
            op = outer, _structure(op.inner_inputs, op.inner_outputs)
        steps.append((op, *map(key, node.inputs)))
        for output in node.outputs:
            number[output] = len(number)
    return *steps, tuple(map(key, outputs))


def _contents(constant: Constant) -> Hashable:
    """PyTensor's own signature holds the user's array, which may later change in place."""
    data = constant.data
    stored = data.tobytes() if isinstance(data, np.ndarray) else pickle.dumps(data)
    return constant.type, hashlib.sha256(stored).digest()


def _fixed_parts(graph: _Graph) -> list[Tensor]:
    """The last arrays that the data determine, before the position enters."""
    moving, from_data, used = {graph.position}, set(graph.data), list(graph.outputs)
    for node in toposort(graph.outputs):
        is_array = all(isinstance(output.type, pt.TensorType) for output in node.outputs)
        if moving.intersection(node.inputs) or not is_array:
            moving.update(node.outputs)
            used += node.inputs
        elif from_data.intersection(node.inputs):
            from_data.update(node.outputs)
    return [variable for variable in dict.fromkeys(used) if variable in from_data]


@lru_cache(GRAPHS_KEPT)
def _compile(graph: _Graph) -> tuple[Callable[..., list[Array]], Dispatcher, bool]:
    fixed = _fixed_parts(graph)
    data, arguments = ([variable.type() for variable in part] for part in (graph.data, fixed))
    prepared = clone_replace(fixed, dict(zip(graph.data, data, strict=True)))
    outputs = clone_replace(list(graph.outputs), dict(zip(fixed, arguments, strict=True)))
    if graph.gradient:
        logp = rewrite_pregrad(outputs[0])
        slope = pt.grad(logp.sum(), graph.position, disconnected_inputs="ignore")
        outputs = [logp.astype("float64"), slope]
    bounds = "check_parameter_to_ninf_switch" if graph.check_bounds else "remove_check_parameter"
    mode = get_mode("NUMBA").including(f"local_{bounds}")
    # With fast math, code loaded from the disk cache rounds differently from fresh code.
    exact = pytensor.config.change_flags(numba__fastmath=False)
    with exact, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _FALLS_BACK)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)
        inputs = [graph.position, *arguments]
        function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    prepare = pytensor.function(data, prepared, mode=IN_PYTHON, on_unused_input="ignore")
    others = [each for each in caught if not str(each.message).startswith(_FALLS_BACK)]
    for each in others:
        warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return prepare, function.vm.jit_fn, len(others) == len(caught)
