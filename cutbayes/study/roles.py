"""The arguments of `load_study`: checked, and as the plain data of a plan."""

import datetime
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import choice, number
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.families import FAMILIES, CompetingRisks, Family
from cutbayes.io.table import as_values, text_of
from cutbayes.study.records import TRIAL, Study
from cutbayes.study.scale import listed_scale
from cutbayes.study.source import Aggregates, Source, as_source

Cuts = Mapping[str, Sequence[float]]
PLAN_VERSION = 2  # the first plans carry no number
Duration = datetime.timedelta | np.timedelta64
Names = str | Sequence[str]
# The arguments that make a family, with the meaning of those that have no default.
_FAMILY_OPTIONS = {
    "horizon": "the time at which to compare the arms",
    "estimand": None,
    "levels": "those of its scale, lowest first",
}


class Roles:
    """The columns and codes of `load_study`, checked and in one form.

    `given` has its keyword arguments as they were written, which is how a plan holds them.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        crossed, factors = _names(given["subgroup"]), _names(given["factors"])
        self.given = given
        self.family = _family(given)
        self.outcome, self.arm = given["outcome"], given["arm"]
        self.control, self.treated = given["control"], given["treated"]
        self.status_codes = {name: given[name] for name in ("event", "competing", "no_event")}
        self.time = _time_columns(self.family, given)  # none, one, or a start and an end
        self.entry = given["entry"]
        self.smooth = _names(given["smooth"])
        self.cuts = _checked_cuts(given["cuts"])
        self.subgroup = crossed or _joined(factors, self.smooth)
        self.measured_factors = [n for n in (*self.cuts, *self.smooth) if n in self.subgroup]
        self.as_factors = not crossed
        self.strata = _names(given["strata"])
        self.splines = _names(given["splines"])
        self.covariates = _joined(_names(given["covariates"]), self.splines)
        self.categorical = _names(given["categorical"])
        self.id = None if given["id"] is False else given["id"]
        self.cluster = None if given["cluster"] is False else given["cluster"]
        self.visit, self.at, self.earlier = given["visit"], given["at"], _names(given["earlier"])
        self.has_visits = self.visit is not None or bool(self.earlier)
        self.missing = choice("missing", given["missing"], ("error", "drop", "keep"))
        if crossed and (factors or self.smooth):
            raise InputError(
                "Give subgroup=, whose columns cross, or factors= and smooth=, which overlap; not "
                "both."
            )
        self._check()
        self._check_visits()

    def _check(self) -> None:
        if not self.subgroup:
            raise InputError("Name at least one column in subgroup= or factors=.")
        optional = {"entry": self.entry, "visit": self.visit, "cluster": self.cluster}
        single = {name: column for name, column in optional.items() if column is not None}
        for name, column in {"outcome": self.outcome, "arm": self.arm, **single}.items():
            if not isinstance(column, str | int) or column is True:
                raise InputError(f"{name} must name one column, not {column!r}.")
        if stray := [name for name in self.cuts if name not in (*self.subgroup, *self.strata)]:
            raise InputError(
                f"cuts names {listing(stray)}, which is not a subgroup or a factor, nor a stratum."
            )
        if both := [name for name in self.smooth if name in (*self.cuts, *self.categorical)]:
            raise InputError(f"smooth names {listing(both)}, which is also cut or categorical.")
        if taken := [name for name in self.strata if name in (self.outcome, self.arm, *self.time)]:
            raise InputError(f"strata names {listing(taken)}, which is not a baseline column.")
        # A start date may also adjust for calendar time, and a cut column for its own value.
        uses = Counter(map(text_of, self.columns))
        uses.subtract({*self.time[:-1], *self.measured_factors} & set(self.covariates))
        if repeated := [name for name, count in uses.items() if count > 1]:
            raise InputError(
                f"The column {repeated[0]!r} is given twice. A column has one role, and the "
                "subgroup is already in the model."
            )
        categories = (*self.covariates, *self.subgroup, self.visit)
        if stray := [name for name in self.categorical if name not in categories]:
            raise InputError(
                f"categorical names {listing(stray)}, which is not among the covariates or factors."
            )

    def _check_visits(self) -> None:
        if self.visit is not None and self.earlier:
            raise InputError("Give visit=, for a row a visit, or earlier=, for a column; not both.")
        if self.at is not None and self.visit is None:
            raise InputError("at= names a value of the column visit=, which was not given.")
        if self.visit is not None and self.id is None:
            raise InputError("visit= needs id=, the column that says whose visit each row is.")
        if self.has_visits and not self.family.linear:
            raise InputError(
                f"Visits are for continuous outcomes, not family={self.family.name!r}. Keep the "
                "visit to analyse with Source(..., where=), and pass missing='keep'."
            )

    @property
    def columns(self) -> list[str]:
        names = [self.outcome, self.arm, *self.subgroup, *self.covariates, *self.time, self.id]
        names += [self.entry, self.visit, *self.earlier]
        if self.cluster != self.id:
            names.append(self.cluster)
        return [name for name in names if name is not None]


def _names(columns: object) -> tuple[str, ...]:
    return () if columns is None else tuple(text_of(name) for name in as_values(columns))


def _joined(names: tuple[str, ...], more: tuple[str, ...]) -> tuple[str, ...]:
    return names + tuple(name for name in more if name not in names)


def make_family(given: Mapping[str, Any], defaults: Mapping[str, object]) -> Family:
    """From the arguments of `load_study` or a `Scenario`. One that it does not take is refused."""
    name = choice("family", given["family"], FAMILIES)
    accepted = [field.name for field in fields(FAMILIES[name])]
    options = {key: given[key] for key in _FAMILY_OPTIONS if given[key] is not None}
    if unused := [key for key in options if key not in accepted]:
        raise InputError(f"{unused[0]}= does not apply to family={name!r}.")
    options = {key: value for key, value in defaults.items() if key in accepted} | options
    for key, meaning in _FAMILY_OPTIONS.items():
        if meaning and key in accepted and key not in options:
            raise InputError(f"family={name!r} needs {key}=, {meaning}.")
    if "levels" in options:
        options |= listed_scale(options["levels"])
    return FAMILIES[name](**options)


def _family(given: Mapping[str, Any]) -> Family:
    """A horizon or levels that the data will decide have a placeholder until they are read."""
    if isinstance(horizon := given["horizon"], Duration):
        try:
            horizon = pd.Timedelta(horizon) / pd.Timedelta(days=1)
        except ValueError:
            raise InputError(f"horizon={horizon!r} has no fixed length. Give it in days.") from None
    family = make_family({**given, "horizon": horizon}, {"horizon": 1.0, "levels": range(3)})
    if not _names(given["competing"]):
        return family
    if not family.is_censored:
        raise InputError(f"competing= does not apply to family={family.name!r}.")
    return CompetingRisks(**vars(family))


def _time_columns(family: Family, given: Mapping[str, Any]) -> tuple[str, ...]:
    argument = family.time_argument
    for key, needs in (("time", "time"), ("entry", "time"), ("exposure", "exposure")):
        if given[key] is not None and argument != needs:
            raise InputError(f"{key}= does not apply to family={family.name!r}.")
    columns = _names(given[argument]) if argument else ()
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
    names |= {f"{study.outcome}: {level}": f"level {level}" for level in study.levels}
    visit = "visit" if roles.visit is None else text_of(roles.visit)
    names |= {f"{visit}: {each}": f"visit {each}" for each in study.visits}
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
