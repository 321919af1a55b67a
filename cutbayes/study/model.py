"""The `Study`: clean patients, trial first, and the facts needed to describe them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import listing
from cutbayes.families import Family
from cutbayes.io.table import Table
from cutbayes.study.source import LeftOut

TRIAL = "trial"
RESERVED_SOURCE_NAMES = (TRIAL, "control", "treated", "prevalence")


@dataclass(frozen=True, eq=False)
class Covariate:
    """Numbers, or positions in `levels`. With `knots`, the numbers enter as a spline."""

    name: str
    values: Array
    levels: tuple[str, ...] | None = None
    knots: tuple[float, ...] = field(default=(), kw_only=True)
    known: Array | None = field(default=None, kw_only=True)  # if some numbers were filled in

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    def take(self, index: Array) -> Self:
        known = None if self.known is None else self.known[index]
        return replace(self, values=self.values[index], known=known)

    @property
    def indicators(self) -> Array:
        """(level, patient)."""
        return np.arange(len(self.levels or ()))[:, None] == self.values


@dataclass(frozen=True, eq=False)
class Gaps(Covariate):
    """Who lacks the covariate `of`: level 0 if it is known, else their source and subgroup."""

    of: str = ""


@dataclass(frozen=True, eq=False)
class Records:
    """One entry per patient. `group` is 0 for control, 1 for treated, and 2 onward for sources."""

    group: Array
    subgroup: Array
    outcome: Array
    time: Array
    position: Array  # row in the source's table, where a column of weights may be read later
    covariates: tuple[Covariate, ...] = ()
    entry: Array | None = None  # survival: when observation began, if anybody's began after 0
    factors: tuple[Covariate, ...] = ()  # two or more that overlap; `subgroup` is then all 0

    def __post_init__(self) -> None:
        for values in vars(self).values():
            if isinstance(values, np.ndarray):
                values.flags.writeable = False

    @cached_property
    def source(self) -> Array:
        """0 for both arms of the trial, and 1 onward for the external sources."""
        return np.maximum(self.group - 1, 0)

    def take(self, index: Array) -> "Records":
        arrays = (self.group, self.subgroup, self.outcome, self.time, self.position)
        group, subgroup, outcome, time, position = (values[index] for values in arrays)
        covariates, factors = (
            tuple(c.take(index) for c in own) for own in (self.covariates, self.factors)
        )
        entry = None if self.entry is None else self.entry[index]
        return Records(group, subgroup, outcome, time, position, covariates, entry, factors)


class Lost(NamedTuple):
    """A randomized patient who lacked a value and was left out."""

    arm: int  # 0 for control, 1 for treated, −1 if unknown
    outcome: float  # NaN if unknown


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A trial and its external controls. Immutable; `load_study` makes one.

    Attributes
    ----------
    family, estimand : str
    subgroups, sources, covariates : tuple of str
    published : tuple of str
        The sources from `Aggregates`. In `data` they are stand-in patients, with no covariates.
    factors : dict
        Each factor's rows among `subgroups`. Crossed columns count as one factor.
    prevalence : Series
        It sums to 1 within each factor.
    counts, left_out : DataFrame
    data, trial, external : DataFrame
        Copies of the cleaned patients, with the columns ``source``, ``arm``, ``subgroup``,
        ``outcome``, ``time`` or ``exposure`` if the family has one, ``entry`` if anybody entered
        late, and the covariates. Overlapping factors have a column each, in place of ``subgroup``.
    """

    outcome_family: Family
    subgroups: tuple[str, ...]
    sources: tuple[str, ...]
    records: Records
    outcome: str = "outcome"
    grouped_by: str = ""  # the subgroup columns, joined as their labels are
    arms: tuple[str, str] = ("control", "treated")
    higher_is_better: bool | None = None
    target_prevalence: tuple[float, ...] | None = None
    removed: tuple[LeftOut, ...] = ()
    notes: tuple[str, ...] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    lost: tuple[Lost, ...] = ()
    as_factors: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)  # for columns, rows and arms
    time_unit: str | None = None
    arguments: Mapping[str, object] | None = None  # of `load_study`, as a plan writes them
    published: tuple[str, ...] = ()  # the sources from `Aggregates`, whose patients are stand-ins

    @property
    def family(self) -> str:
        return self.outcome_family.name

    @property
    def estimand(self) -> str:
        return self.outcome_family.effect_name

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.records.covariates)

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        if not self.records.factors:
            return {self.grouped_by or "subgroup": self.subgroups}
        rows = iter(self.subgroups)
        return {f.name: tuple(next(rows) for _ in f.levels or ()) for f in self.records.factors}

    @property
    def partitions(self) -> tuple[Covariate, ...]:
        """Each patient's level of each factor."""
        whole = Covariate("subgroup", self.records.subgroup, self.subgroups)
        return self.records.factors or (whole,)

    @property
    def is_published(self) -> Array:
        """By group."""
        return np.array([False, False, *(name in self.published for name in self.sources)])

    def totals(self, values: Array | None = None) -> Array:
        """(group, row): the number of patients, or the sum of their `values`."""
        groups, parts = 2 + len(self.sources), []
        for factor in self.partitions:
            size = len(factor.levels or ())
            cell = self.records.group * size + factor.values
            parts.append(np.bincount(cell, values, groups * size).reshape(groups, size))
        return np.hstack(parts)

    @cached_property
    def _sizes(self) -> Array:
        return self.totals()

    @property
    def shares(self) -> Array:
        """The weights that average all the rows to the overall effect."""
        sizes = self._sizes[:2]
        return np.array(self.target_prevalence or sizes.sum(axis=0) / sizes.sum())

    @property
    def counts(self) -> pd.DataFrame:
        index = pd.Index(self.subgroups, name="subgroup")
        return pd.DataFrame(self._sizes.T.copy(), index, ["control", "treated", *self.sources])

    @property
    def prevalence(self) -> pd.Series:
        shares = self.shares * len(self.factors)
        return pd.Series(shares, pd.Index(self.subgroups, name="subgroup"), name="prevalence")

    @property
    def left_out(self) -> pd.DataFrame:
        rows = [(part.source, part.reason, len(part.rows), part.rows) for part in self.removed]
        return pd.DataFrame(rows, columns=["source", "reason", "n", "rows"])

    @property
    def data(self) -> pd.DataFrame:
        records, labelled = self.records, pd.Categorical.from_codes
        columns: dict[str, object] = {
            "source": labelled(records.source, [TRIAL, *self.sources]),
            "arm": labelled((records.group == 1).astype(int), ["control", "treated"]),
            "subgroup": labelled(records.subgroup, list(self.subgroups)),
            "outcome": records.outcome,
        }
        if records.factors:
            del columns["subgroup"]
        if self.outcome_family.time_argument:
            columns[self.outcome_family.time_argument] = records.time
        if records.entry is not None:
            columns["entry"] = records.entry
        unknown = self.is_published[records.group]
        for covariate in (*records.factors, *records.covariates):
            name = f"{covariate.name}_covariate" if covariate.name in columns else covariate.name
            values = np.where(unknown, -1 if covariate.levels else np.nan, covariate.values)
            columns[name] = labelled(values, list(covariate.levels)) if covariate.levels else values
        return pd.DataFrame(columns, copy=True)

    @property
    def trial(self) -> pd.DataFrame:
        return self.data[self.records.group < 2]

    @property
    def external(self) -> pd.DataFrame:
        return self.data[self.records.group >= 2]

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """SHA-256 of each source's cleaned values, whatever file format they came from."""
        records, prints = self.records, {}
        source = records.source
        arrays = [records.group == 1, records.subgroup, records.outcome, records.time]
        arrays += [
            c.values for c in (*records.factors, *records.covariates) if not isinstance(c, Gaps)
        ]
        gaps = [c.values for c in records.covariates if isinstance(c, Gaps)]
        for code, name in enumerate((TRIAL, *self.sources)):
            start, stop = np.searchsorted(source, [code, code + 1])
            digest = hashlib.sha256()
            for values in (*arrays, *(own > 0 for own in gaps if own[start:stop].any())):
                digest.update((values[start:stop].astype("<f8") + 0.0).tobytes())
            if records.entry is not None and records.entry[start:stop].any():
                digest.update((records.entry[start:stop].astype("<f8") + 0.0).tobytes())
            if curved := [index for index, c in enumerate(records.covariates) if c.knots]:
                digest.update(f"splines {curved}".encode())
            prints[name] = digest.hexdigest()
        return prints

    def __str__(self) -> str:
        table = self.counts.assign(prevalence=self.prevalence.round(3))
        covariates = [c for c in self.records.covariates if not isinstance(c, Gaps)]
        lines = [
            f"Study of {self.outcome} ({self.family}): {self.outcome_family.effect_label}, "
            f"{self.arms[1]} minus {self.arms[0]}",
            f"Covariates: {', '.join(map(_described, covariates)) or 'none'}",
            *self.notes,
            "",
            table.to_string(),
            "",
            "Left out:" if self.removed else "No rows were left out.",
        ]
        for source, reason, rows in self.removed:
            lines.append(f"  {source}: {len(rows)}, {reason}; rows {listing(rows)}")
        return "\n".join(lines)

    __repr__ = __str__


def _described(covariate: Covariate) -> str:
    kind = "number" if covariate.levels is None else f"category: {listing(covariate.levels)}"
    return f"{covariate.name} ({'spline' if covariate.knots else kind})"


def without_source(study: Study, name: str) -> Study:
    code = 2 + study.sources.index(name)
    records = study.records.take(np.flatnonzero(study.records.group != code))
    return replace(
        study,
        sources=tuple(source for source in study.sources if source != name),
        published=tuple(source for source in study.published if source != name),
        records=replace(records, group=records.group - (records.group > code)),
        removed=tuple(part for part in study.removed if part.source != name),
    )
