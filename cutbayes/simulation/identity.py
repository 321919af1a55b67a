"""A fingerprint of a run's settings, the same in any process, users' functions included.

A pickle would not do: it names a function without its code, and varies with object identity.
"""

import dis
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import pandas as pd

from cutbayes.study.model import Study

# The first arguments of the public classes that a user's function may read.
_ARGUMENTS = {
    "Priors": "baseline effect covariates distortion spread noise correlation raw_units",
    "Scenario": "family n_control n_treated n_external effect baseline distortion n_subgroups "
    "subgroups covariate_effect covariate_shift fixed_covariates randomization noise_sd dispersion "
    "exposure horizon estimand censoring_rate hazard_shape",
    "Source": "data where join rename recode event control time_scale all_controls sheet encoding "
    "decimal",
}


class Description:
    """What identifies one of the package's objects in a checkpoint.

    The kind, the names and their order belong to the stored format, and do not follow the code.
    Add a new setting last, and only when it is in use, so that earlier checkpoints still resume.
    """

    def __init__(self, kind: str, /, **settings: object) -> None:
        self.kind = kind
        self.settings = settings

    def using(self, **added: object) -> "Description":
        """With those of the later settings that are not None."""
        used = {name: value for name, value in added.items() if value is not None}
        return Description(self.kind, **self.settings, **used)


def fingerprint_of(settings: object, version: int) -> str:
    return hashlib.sha256(repr(_plain(settings, version, ())).encode()).hexdigest()


def _plain(value: object, version: int, parents: tuple[object, ...]) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | bytes | int | float | None):
        return value
    if any(value is parent for parent in parents):
        return "itself"
    if (description := _description(value)) is None:
        kind, parts = type(value).__name__, _parts(value, parents)
    elif version == 1:  # knew the settings by position alone
        kind, parts = description.kind, description.settings.values()
    else:
        kind, parts = description.kind, description.settings.items()
    plain = [_plain(part, version, (*parents, value)) for part in parts]
    if isinstance(value, set | frozenset):
        plain.sort(key=repr)
    return kind, plain


def _description(value: object) -> Description | None:
    if isinstance(value, Description):
        return value
    if isinstance(value, Study):
        return _of_study(value)
    kind = type(value).__name__
    if is_dataclass(value) and kind in _ARGUMENTS and value.__module__.startswith("cutbayes."):
        changed = [f.name for f in fields(value) if getattr(value, f.name) is not f.default]
        names = [*_ARGUMENTS[kind].split(), *changed]
        return Description(kind, **{name: getattr(value, name) for name in names})
    return None


def _of_study(study: Study) -> Description:
    family = Description(study.family.capitalize())
    if (horizon := getattr(study.outcome_family, "horizon", None)) is not None:
        estimand = study.estimand.removesuffix("_difference")
        family = Description(family.kind, horizon=horizon, estimand=estimand)
    records = study.records
    return Description(
        "Study",
        family=family,
        labels=(study.subgroups, study.sources, study.target_prevalence),
        records=Description(
            "Records",
            group=records.group,
            subgroup=records.subgroup,
            outcome=records.outcome,
            time=records.time,
            position=records.position,
            covariates=tuple(
                Description("Covariate", name=c.name, values=c.values, levels=c.levels).using(
                    knots=c.knots or None
                )
                for c in records.covariates
            ),
        ).using(entry=records.entry),
    )


def _parts(value: object, parents: tuple[object, ...]) -> Iterable[object]:
    """What determines a user's `value`."""
    match value:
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


def _function_parts(function: FunctionType, parents: tuple[object, ...]) -> tuple[object, ...]:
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
