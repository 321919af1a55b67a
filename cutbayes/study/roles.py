"""The arguments of `load_study`: checked, and as the plain data of a plan."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from cutbayes.arguments import choice, number
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.families import FAMILIES, Family
from cutbayes.io.table import as_values, text_of
from cutbayes.study.records import TRIAL, Study
from cutbayes.study.source import Source, as_source

Cuts = Mapping[str, Sequence[float]]
PLAN_VERSION = 2  # the first plans carry no number
IN_MEMORY = "{}.csv"  # stands for a data frame


@dataclass(frozen=True)
class Roles:
    """The columns and codes that `load_study` was given."""

    family: Family
    outcome: str
    arm: str
    control: object
    treated: object
    subgroup: tuple[str, ...]
    covariates: tuple[str, ...]
    categorical: tuple[str, ...]
    event: object
    time: tuple[str, ...]  # no column, one of times or exposures, or a start and an end
    id: str | None
    missing: str
    splines: tuple[str, ...]
    entry: str | None
    as_factors: bool  # whether the subgroup columns overlap, or cross
    cuts: Mapping[str, tuple[float, ...]]
    smooth: tuple[str, ...]
    strata: tuple[str, ...]
    competing: object
    no_event: object

    def __post_init__(self) -> None:
        if not self.subgroup:
            raise InputError("Name at least one column in subgroup= or factors=.")
        for name, column in (("outcome", self.outcome), ("arm", self.arm)):
            if not isinstance(column, str | int):
                raise InputError(f"{name} must name one column, not {column!r}.")
        if self.entry is not None and self.family.time_argument != "time":
            raise InputError(f"entry= does not apply to family={self.family.name!r}.")
        if not isinstance(self.entry, str | int | None):
            raise InputError(f"entry must name one column, not {self.entry!r}.")
        if stray := [name for name in self.cuts if name not in self.subgroup]:
            raise InputError(f"cuts names {listing(stray)}, which is not a subgroup or a factor.")
        if both := [name for name in self.smooth if name in (*self.cuts, *self.categorical)]:
            raise InputError(f"smooth names {listing(both)}, which is also cut or categorical.")
        if taken := [name for name in self.strata if name in (self.outcome, self.arm, *self.time)]:
            raise InputError(f"strata names {listing(taken)}, which is not a baseline column.")
        # A start date may also adjust for calendar time, and a cut column for its own value.
        twice = {*(self.time[:1] if len(self.time) == 2 else ()), *self.measured_factors}
        keys = [text_of(name) for name in self.columns]
        repeated = [k for k in keys if keys.count(k) > 1 + (k in twice and k in self.covariates)]
        if repeated:
            raise InputError(
                f"The column {repeated[0]!r} is given twice. A column has one role, and the "
                "subgroup is already in the model."
            )
        if stray := [n for n in self.categorical if n not in (*self.covariates, *self.subgroup)]:
            raise InputError(
                f"categorical names {listing(stray)}, which is not among the covariates or factors."
            )

    @property
    def measured_factors(self) -> tuple[str, ...]:
        return (*self.cuts, *self.smooth)

    @property
    def columns(self) -> list[str]:
        names = (self.outcome, self.arm, *self.subgroup, *self.covariates, *self.time, self.id)
        return [name for name in (*names, self.entry) if name is not None]


def checked_cuts(cuts: object) -> dict[str, tuple[float, ...]]:
    if not isinstance(cuts, Mapping | None):
        raise InputError("cuts must look like {'age': [50, 65]}.")
    checked = {}
    for name, given in (cuts or {}).items():
        points = tuple(number(f"A cut of {name}", value) for value in as_values(given))
        if not points or (np.diff(points) <= 0).any():
            raise InputError(f"The cuts of {name} must be one or more numbers in rising order.")
        checked[text_of(name)] = points
    return checked


def recorded(
    sources: Mapping[str, Source], published: Iterable[str], options: Mapping[str, object]
) -> dict[str, object]:
    tables = {name: _source(name, source) for name, source in sources.items()}
    tables |= {name: tables[name] | {"aggregates": True} for name in published}
    given = {key: value for key, value in options.items() if value is not None}
    study = {key: plain for key, value in given.items() if (plain := _plain(value)) != []}
    return {"version": PLAN_VERSION, TRIAL: tables.pop(TRIAL), "external": tables, "study": study}


def _source(name: str, source: Source) -> dict[str, object]:
    is_path = isinstance(source.data, str | os.PathLike)
    path = os.path.abspath(os.path.expanduser(source.data)) if is_path else IN_MEMORY.format(name)
    table: dict[str, object] = {"data": path}
    for field in fields(Source)[1:]:
        if (value := getattr(source, field.name)) is not field.default:
            is_join = field.name == "join"
            table[field.name] = (
                _source(f"{name}-join", as_source(value)) if is_join else _plain(value)
            )
    return table


def _plain(value: object) -> object:
    """TOML has no None, and an empty text means missing too."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    if hasattr(value, "items"):
        return {text_of(key): _plain(part) for key, part in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_plain(part) for part in value]
    return text_of(value)


def resolved_labels(labels: object, study: Study, roles: Roles) -> dict[str, str]:
    """Keyed as the study names things. The user names a column, or "column: value"."""
    if not isinstance(labels, Mapping | None):
        raise InputError("labels must look like {'nodes': 'Nodal status', 'sex: 0': 'Male'}.")
    given = {text_of(key): str(words) for key, words in (labels or {}).items()}
    arm, prefix = text_of(roles.arm), "" if study.as_factors else f"{study.grouped_by}: "
    names = {text_of(n): text_of(n) for n in (*roles.columns, *roles.strata, *study.sources)}
    names |= {prefix + row: row for row in study.subgroups}
    names |= {f"{arm}: {name.removeprefix(f'{arm}=')}": f"arm {name}" for name in study.arms}
    for covariate in study.records.covariates:
        names |= {
            f"{covariate.name}: {v}": f"{covariate.name}: {v}" for v in covariate.levels or ()
        }
    if unknown := [key for key in given if key not in names]:
        warn(
            f"labels names {listing(unknown)}, which the study does not use."
            f"{suggestion(unknown[0], names)}"
        )
    words = {names[key]: text for key, text in given.items() if key in names}
    for name in study.arms:
        if arm in given and name.startswith(f"{arm}="):
            words.setdefault(f"arm {name}", given[arm] + " " + name.removeprefix(f"{arm}="))
    return words


def make_family(name: str, **options: object) -> Family:
    """The family of that name. An option that it does not take is refused."""
    kind = FAMILIES[choice("family", name, FAMILIES)]
    given = {key: value for key, value in options.items() if value is not None}
    accepted = [field.name for field in fields(kind)]
    if unused := [key for key in given if key not in accepted]:
        raise InputError(f"{unused[0]}= does not apply to family={name!r}.")
    if "horizon" in accepted and "horizon" not in given:
        raise InputError(f"family={name!r} needs horizon=, the time at which to compare the arms.")
    return kind(**given)
