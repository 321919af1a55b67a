"""The arguments of `load_study`: checked, and as the plain data of a plan."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import choice, number
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.families import FAMILIES, CompetingRisks, Family
from cutbayes.families.survival import Survival
from cutbayes.io.table import as_values, text_of
from cutbayes.study.records import TRIAL, Study
from cutbayes.study.source import Aggregates, Source, as_source

Cuts = Mapping[str, Sequence[float]]
PLAN_VERSION = 2  # the first plans carry no number
Duration = datetime.timedelta | np.timedelta64


class Roles:
    """The columns and codes that `load_study` was given."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        crossed, factors = _names(options["subgroup"]), _names(options["factors"])
        self.family = _family(options)
        self.outcome, self.arm = options["outcome"], options["arm"]
        self.control, self.treated = options["control"], options["treated"]
        self.status_codes = {name: options[name] for name in ("event", "competing", "no_event")}
        self.time = _time_columns(self.family, options)  # none, one, or a start and an end
        self.entry = options["entry"]
        self.smooth = _names(options["smooth"])
        self.cuts = _checked_cuts(options["cuts"])
        self.measured_factors = (*self.cuts, *self.smooth)
        self.subgroup = crossed or _joined(factors, self.smooth)
        self.as_factors = not crossed
        self.strata = _names(options["strata"])
        self.splines = _names(options["splines"])
        self.covariates = _joined(_names(options["covariates"]), self.splines)
        self.categorical = _names(options["categorical"])
        self.id = None if options["id"] is False else options["id"]
        self.missing = choice("missing", options["missing"], ("error", "drop", "keep"))
        if crossed and (factors or self.smooth):
            raise InputError(
                "Give subgroup=, whose columns cross, or factors= and smooth=, which overlap; not "
                "both."
            )
        self._check()

    def _check(self) -> None:
        if not self.subgroup:
            raise InputError("Name at least one column in subgroup= or factors=.")
        for name, column in (("outcome", self.outcome), ("arm", self.arm), ("entry", self.entry)):
            if not (isinstance(column, str | int) or (name == "entry" and column is None)):
                raise InputError(f"{name} must name one column, not {column!r}.")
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
    def columns(self) -> list[str]:
        names = (self.outcome, self.arm, *self.subgroup, *self.covariates, *self.time, self.id)
        return [name for name in (*names, self.entry) if name is not None]


def _names(columns: object) -> tuple[str, ...]:
    return () if columns is None else tuple(text_of(name) for name in as_values(columns))


def _joined(names: tuple[str, ...], more: tuple[str, ...]) -> tuple[str, ...]:
    return names + tuple(name for name in more if name not in names)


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


def _family(options: Mapping[str, Any]) -> Family:
    name, horizon = options["family"], options["horizon"]
    if isinstance(horizon, Duration):
        try:
            horizon = pd.Timedelta(horizon) / pd.Timedelta(days=1)
        except ValueError:
            raise InputError(f"horizon={horizon!r} has no fixed length. Give it in days.") from None
    if name == Survival.name and horizon is None:
        horizon = 1.0  # until the times are read
    family = make_family(name, horizon=horizon, estimand=options["estimand"])
    if not _names(options["competing"]):
        return family
    if not isinstance(family, Survival):
        raise InputError(f"competing= does not apply to family={name!r}.")
    return CompetingRisks(family.horizon, family.estimand)


def _time_columns(family: Family, options: Mapping[str, Any]) -> tuple[str, ...]:
    argument = family.time_argument or ""
    for key, needs in (("time", "time"), ("entry", "time"), ("exposure", "exposure")):
        if options[key] is not None and argument != needs:
            raise InputError(f"{key}= does not apply to family={family.name!r}.")
    columns = _names(options.get(argument))
    if argument == "time" and not columns:
        raise InputError(f"family={family.name!r} needs time=, the column of follow-up times.")
    if len(columns) > 2:
        raise InputError(
            f"{argument}= takes one column, or a start and an end date, not {listing(columns)}."
        )
    return columns


def _checked_cuts(cuts: object) -> dict[str, tuple[float, ...]]:
    if not isinstance(cuts, Mapping | None):
        raise InputError("cuts must look like {'age': [50, 65]}.")
    checked = {}
    for name, given in (cuts or {}).items():
        points = tuple(number(f"A cut of {name}", value) for value in as_values(given))
        if not points or (np.diff(points) <= 0).any():
            raise InputError(f"The cuts of {name} must be one or more numbers in rising order.")
        checked[text_of(name)] = points
    return checked


def recorded(inputs: Mapping[str, object], options: Mapping[str, object]) -> dict[str, object]:
    tables = {name: _source(name, data) for name, data in inputs.items()}
    given = {key: value for key, value in options.items() if value is not None}
    study = {key: plain for key, value in given.items() if (plain := _plain(value)) != []}
    return {"version": PLAN_VERSION, TRIAL: tables.pop(TRIAL), "external": tables, "study": study}


def _source(name: str, data: Any) -> dict[str, object]:
    """A data frame is named as the CSV file that would hold it."""
    if isinstance(data, Aggregates):
        return _source(name, data.table) | {"aggregates": True}
    source = as_source(data)
    is_path = isinstance(source.data, str | os.PathLike)
    path = os.path.abspath(os.path.expanduser(source.data)) if is_path else f"{name}.csv"
    table: dict[str, object] = {"data": path}
    for field in fields(Source)[1:]:
        if (value := getattr(source, field.name)) is not field.default:
            is_join = field.name == "join"
            table[field.name] = _source(f"{name}-join", value) if is_join else _plain(value)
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
    levels = [f"{c.name}: {level}" for c in study.records.covariates for level in c.levels or ()]
    names |= {level: level for level in levels}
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
