"""A fingerprint of a run's settings, the same in any process, users' functions included.

A pickle would not do: it names a function without its code, and varies with object identity.
"""

import dis
import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.study.model import Study


def fingerprint_of(settings: Any) -> str:
    return hashlib.sha256(repr(_plain(settings, ())).encode()).hexdigest()


def _plain(value: Any, parents: tuple[Any, ...]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | bytes | int | float | None):
        return value
    if any(value is parent for parent in parents):
        return "itself"
    parts = [_plain(part, (*parents, value)) for part in _parts(value, parents)]
    if isinstance(value, set | frozenset):
        parts.sort(key=repr)
    return type(value).__name__, parts


def _parts(value: Any, parents: tuple[Any, ...]) -> Any:
    """What determines `value`."""
    match value:
        case Study():
            labels = value.subgroups, value.sources, value.target_prevalence
            return value.outcome_family, labels, value.records
        case np.ndarray() if value.dtype.kind == "O":
            return value.shape, value.tolist()
        case np.ndarray():
            return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        case pd.Series() | pd.DataFrame():
            return (value.to_csv(),)
        case partial():
            return value.func, value.args, value.keywords
        case MethodType():
            return value.__func__, getattr(value.__self__, "__dict__", ())
        case FunctionType():
            return _function_parts(value, parents)
        case CodeType():
            return value.co_code, value.co_names, value.co_consts
        case ModuleType() | type():
            return (value.__name__,)
        case Mapping():
            return value.items()
        case list() | tuple() | set() | frozenset():
            return value
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    if not callable(value):
        return ()  # such as a logger or a client, whose state is no setting
    return getattr(value, "__name__", ""), type(value).__call__, getattr(value, "__dict__", ())


def _function_parts(function: FunctionType, parents: tuple[Any, ...]) -> tuple[Any, ...]:
    """Its code and all that it reads. Another module's function is known by name alone."""
    callers = [parent for parent in parents if isinstance(parent, FunctionType)]
    is_foreign = bool(callers) and function.__globals__ is not callers[-1].__globals__
    if is_foreign or str(function.__module__).startswith("cutbayes."):
        return (function.__qualname__,)
    scope = function.__globals__
    return (
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        [cell.cell_contents for cell in function.__closure__ or ()],
        {name: scope[name] for name in _globals_read(function.__code__) if name in scope},
    )


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant)
