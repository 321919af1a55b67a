"""The `Study` and its `Records`: clean patients, trial first, and the facts that describe them."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import listing
from cutbayes.families.base import Family, Observed
from cutbayes.io.table import Table

TRIAL = "trial"
RESERVED_SOURCE_NAMES = (TRIAL, "control", "treated", "prevalence")
SYNTHETIC = "These data are synthetic."
WITHHELD = "withheld"  # stands for a filter or a recode in `Study.shareable_arguments`
# Past these sizes an input is far more likely a mistake than a study.
MAX_SUBGROUPS = 100
MAX_LEVELS = 100
MAX_COVARIATE_TERMS = 300
MAX_SOURCES = 20


@dataclass(frozen=True, eq=False)
class Covariate:
    """Numbers, or positions in `levels`.

    Numbers with `knots` are a spline. With `levels` too they are a smooth factor, whose levels peak
    at the knots. Its NaN belong to one more level.
    """

    name: str
    values: Array
    levels: tuple[str, ...] | None = None
    knots: tuple[float, ...] = field(default=(), kw_only=True)
    known: Array | None = field(default=None, kw_only=True)  # if some values were missing

    def __post_init__(self) -> None:
        self.values.flags.writeable = False

    def take(self, index: Array | slice) -> Self:
        known = None if self.known is None else self.known[index]
        return replace(self, values=self.values[index], known=known)

    @property
    def indicators(self) -> Array:
        """(level, patient) memberships: true or false, or a smooth factor's hat functions."""
        size = len(self.levels or ())
        if not (self.knots and size):
            return np.arange(size)[:, None] == self.values
        hats = [np.interp(self.values, self.knots, peak) for peak in np.eye(len(self.knots))]
        return np.vstack([np.nan_to_num(hats), np.isnan(self.values)])[:size]


@dataclass(frozen=True, eq=False)
class Gaps(Covariate):
    """Who lacks the covariate `of`: level 0 if it is known, else their source and subgroup."""

    of: str = ""


@dataclass(frozen=True, eq=False)
class Records:
    """One entry per patient, ordered by source."""

    arm: Array  # 0 for control and every external patient, then the treated arms
    source: Array  # 0 for the trial, then the external sources
    outcome: Array  # survival: 0 censored, 1 the event, 2 a competing event. NaN if it was lost
    time: Array  # 0 if the outcome was lost
    position: Array  # row in the source's table, where a column of weights may be read later
    factors: tuple[Covariate, ...]  # at least one. Crossed columns are a single factor
    covariates: tuple[Covariate, ...] = ()
    entry: Array | None = None  # survival: when observation began, if anybody's began after 0
    strata: Array | None = None  # of the randomization, and 0 for external patients
    # Numbered from 0 over all the sources, none of which shares one. In a source that has no
    # clusters each patient has a number of their own.
    cluster: Array | None = None
    # (patient, visit): the outcomes before the one analysed. NaN if missed, and outside the trial.
    earlier: Array | None = None
    round_off: Array | None = None  # (patient, time and entry): what was taken off to make ties

    def __post_init__(self) -> None:
        for values in vars(self).values():
            if isinstance(values, np.ndarray):
                values.flags.writeable = False

    @property
    def overlapping(self) -> bool:
        """Whether a patient belongs to more than one row."""
        return len(self.factors) > 1 or bool(self.factors[0].knots)

    @property
    def membership(self) -> Array:
        """(row, patient), over all the factors."""
        return np.vstack([factor.indicators for factor in self.factors])

    @property
    def observed(self) -> Observed:
        return Observed(self.outcome, self.time, self.source, self.entry)

    @property
    def has_outcome(self) -> Array:
        """False only for trial patients, under missing="keep" or with visits."""
        return ~np.isnan(self.outcome)

    @property
    def with_outcomes(self) -> Self:
        return self if self.has_outcome.all() else self.take(self.has_outcome)

    def take(self, index: Array | slice) -> Self:
        return replace(
            self,
            factors=tuple(factor.take(index) for factor in self.factors),
            covariates=tuple(covariate.take(index) for covariate in self.covariates),
            **{k: v[index] for k, v in vars(self).items() if isinstance(v, np.ndarray)},
        )

    def of_source(self, code: int) -> Self:
        return self.take(slice(*np.searchsorted(self.source, [code, code + 1])))


class LeftOut(NamedTuple):
    """Rows of one source that the analysis does not use."""

    source: str
    reason: str  # for reports, so it quotes no value
    rows: tuple[object, ...]
    detail: str = ""  # the reason with its values, for the screen


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A trial and its external controls. Immutable; `load_study` makes one.

    Attributes
    ----------
    family, estimand : str
    horizon : float or None
        Survival: the one that was given or chosen.
    subgroups, sources, covariates : tuple of str
    arms, arm_keys, arm_labels : tuple of str
        Control first: the names for display, the names in tables and arguments, and the data's own.
    strata : tuple of str
        The columns by which randomization was stratified.
    levels : tuple of str
        Ordinal: the scale, lowest first.
    cluster : str or None
        The column of clusters.
    visits : tuple of str
        In order. The last is the one analysed.
    smooth : dict
        Each smooth factor's peaks.
    unassessed : dict
        Each row that lacks an arm, with the arms in which it has no outcome.
    extrapolated : dict
        Survival: each row that has nobody at risk at the horizon in some arms, with those arms.
    missing_rows : tuple of str
        The rows that stand for a missing value.
    published : tuple of str
        The sources from `Aggregates`. In `data` they are stand-in patients, with no covariates.
    factors : dict
        Each factor's rows among `subgroups`. Crossed columns count as one factor.
    prevalence : Series
        It sums to 1 within each factor.
    counts, left_out : DataFrame
        `counts` has everyone who is in the population, with an outcome or not.
    data, trial, external : DataFrame
        Copies of the cleaned patients, with the columns ``source``, ``arm``, ``subgroup``,
        ``outcome``, ``time`` or ``exposure`` if the family has one, ``entry`` if anybody entered
        late, and the covariates. Overlapping factors have a column each, in place of ``subgroup``.
        Clusters are numbered in ``cluster``, and each earlier visit has ``outcome at <visit>``. An
        ordinal outcome is the position of its level, from 0.
    """

    outcome_family: Family
    subgroups: tuple[str, ...]
    sources: tuple[str, ...]
    records: Records
    outcome: str = "outcome"
    grouped_by: str = ""  # the subgroup columns, joined as their labels are
    arms: tuple[str, ...] = ("control", "treated")
    higher_is_better: bool | None = None
    target_prevalence: tuple[float, ...] | None = None
    removed: tuple[LeftOut, ...] = ()
    notes: tuple[str, ...] = ()  # for reports, so they quote nothing of a patient
    tables: Mapping[str, Table] = field(default_factory=dict)
    # The arm and outcome of each randomized patient who lacked a value: −1 or NaN if unknown.
    lost: tuple[tuple[int, float], ...] = ()
    lost_differ_in: tuple[str, ...] = ()  # the baseline columns, by more than chance
    as_factors: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)  # for columns, rows and arms
    time_unit: str | None = None
    arguments: Mapping[str, Any] | None = None  # of `load_study`, as a plan writes them
    published: tuple[str, ...] = ()
    arm_labels: tuple[str, ...] = ("control", "treated")
    strata: tuple[str, ...] = ()
    missing_rows: tuple[str, ...] = ()
    private_notes: tuple[str, ...] = ()  # for the screen alone
    cluster: str | None = None  # the column
    visits: tuple[str, ...] = ()  # their labels in order. The last is the one analysed

    @property
    def family(self) -> str:
        return self.outcome_family.name

    @property
    def estimand(self) -> str:
        return self.outcome_family.effect_name

    @property
    def horizon(self) -> float | None:
        return getattr(self.outcome_family, "horizon", None)

    @property
    def levels(self) -> tuple[str, ...]:
        return getattr(self.outcome_family, "levels", ())

    @property
    def with_outcomes(self) -> Self:
        """Without the patients whose outcome was lost, for an analysis of complete cases."""
        records = self.records.with_outcomes
        return self if records is self.records else replace(self, records=records)

    def with_records(self, **changes: Any) -> Self:
        return replace(self, records=replace(self.records, **changes))

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(covariate.name for covariate in self.records.covariates)

    @property
    def arm_keys(self) -> tuple[str, ...]:
        return ("control", "treated") if len(self.arms) == 2 else ("control", *self.arm_labels[1:])

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        rows = iter(self.subgroups)
        return {f.name: tuple(next(rows) for _ in f.levels or ()) for f in self.records.factors}

    @property
    def smooth(self) -> dict[str, tuple[float, ...]]:
        return {factor.name: factor.knots for factor in self.records.factors if factor.knots}

    @property
    def membership(self) -> Array:
        return self.records.membership

    @cached_property
    def groups(self) -> Array:
        """Each patient's column of `counts`: an arm of the trial, or an external source."""
        records = self.records
        return np.where(records.source > 0, len(self.arms) - 1 + records.source, records.arm)

    @property
    def is_published(self) -> Array:
        """By column of `counts`."""
        return np.array([False] * len(self.arms) + [s in self.published for s in self.sources])

    def totals(self, values: Array | None = None) -> Array:
        """(group, row): the number of patients, or the sum of their `values`."""
        n_groups, parts = len(self.arms) + len(self.sources), []
        for factor in self.records.factors:
            if factor.knots:
                weights = factor.indicators if values is None else factor.indicators * values
                parts += [np.bincount(self.groups, row, n_groups) for row in weights]
            else:
                cell = factor.values * n_groups + self.groups
                size = len(factor.levels or ()) * n_groups
                parts += list(np.bincount(cell, values, size).reshape(-1, n_groups))
        return np.column_stack(parts)

    @cached_property
    def _sizes(self) -> Array:
        return self.totals()

    @property
    def shares(self) -> Array:
        """The weights that average all the rows to the overall effect."""
        sizes = self._sizes[: len(self.arms)]
        return np.array(self.target_prevalence or sizes.sum(axis=0) / sizes.sum())

    @property
    def counts(self) -> pd.DataFrame:
        index = pd.Index(self.subgroups, name="subgroup")
        return pd.DataFrame(self._sizes.T.copy(), index, [*self.arm_keys, *self.sources])

    @cached_property
    def lacking(self) -> Array:
        """(arm, row): where the trial has no outcome."""
        return self.with_outcomes._sizes[: len(self.arms)] == 0

    @property
    def unassessed(self) -> dict[str, tuple[str, ...]]:
        return self._arms_by_row(self.lacking)

    @property
    def extrapolated(self) -> dict[str, tuple[str, ...]]:
        if self.horizon is None:
            return {}
        at_risk = self.totals(self.records.time >= self.horizon)[: len(self.arms)]
        return self._arms_by_row((at_risk == 0) & ~self.lacking.any(axis=0))

    def _arms_by_row(self, marked: Array) -> dict[str, tuple[str, ...]]:
        return {
            row: tuple(compress(self.arm_keys, arms))
            for row, arms in zip(self.subgroups, marked.T, strict=True)
            if arms.any()
        }

    @property
    def prevalence(self) -> pd.Series:
        shares = self.shares * len(self.factors)
        return pd.Series(shares, pd.Index(self.subgroups, name="subgroup"), name="prevalence")

    @property
    def left_out(self) -> pd.DataFrame:
        rows = [(p.source, p.detail or p.reason, len(p.rows), p.rows) for p in self.removed]
        return pd.DataFrame(rows, columns=["source", "reason", "n", "rows"])

    @property
    def data(self) -> pd.DataFrame:
        records, labelled = self.records, pd.Categorical.from_codes
        columns: dict[str, object] = {
            "source": labelled(records.source, [TRIAL, *self.sources]),
            "arm": labelled(records.arm, list(self.arm_keys)),
        }
        if not records.overlapping:
            columns["subgroup"] = labelled(records.factors[0].values, list(self.subgroups))
        columns["outcome"] = records.outcome
        if self.outcome_family.time_argument:
            columns[self.outcome_family.time_argument] = records.time
        if records.entry is not None:
            columns["entry"] = records.entry
        if records.cluster is not None:
            columns["cluster"] = records.cluster
        if records.earlier is not None:
            for visit, values in zip(self.visits, records.earlier.T, strict=False):
                columns[f"outcome at {visit}"] = values
        unknown = self.is_published[self.groups]
        for column in (*(records.factors if records.overlapping else ()), *records.covariates):
            name = f"{column.name}_covariate" if column.name in columns else column.name
            if column.levels and not column.knots:
                columns[name] = labelled(np.where(unknown, -1, column.values), list(column.levels))
            else:
                columns[name] = np.where(unknown, np.nan, column.values)
        return pd.DataFrame(columns, copy=True)

    @property
    def trial(self) -> pd.DataFrame:
        return self.data[self.records.source == 0]

    @property
    def external(self) -> pd.DataFrame:
        return self.data[self.records.source > 0]

    @property
    def shareable_arguments(self) -> dict[str, object] | None:
        """`arguments` without paths, filters and recodes, any of which may name a patient."""
        if self.arguments is None:
            return None
        external = self.arguments["external"]
        return {
            **self.arguments,
            TRIAL: _shareable(TRIAL, self.arguments[TRIAL]),
            "external": {name: _shareable(name, table) for name, table in external.items()},
        }

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """SHA-256 of each source's patients with outcomes, whatever file format they came from."""
        records = self.records if self.visits else self.records.with_outcomes
        records = replace(records, outcome=self.outcome_family.scored(records.outcome))
        names = enumerate((TRIAL, *self.sources))
        return {name: _fingerprint(records.of_source(code)) for code, name in names}

    def __str__(self) -> str:
        table = self.counts.round().astype(int).assign(prevalence=self.prevalence.round(3))
        covariates = [c for c in self.records.covariates if not isinstance(c, Gaps)]
        lines = [
            f"Study of {self.outcome} ({self.family}): {self.outcome_family.effect_label}, "
            f"{' or '.join(self.arms[1:])} minus {self.arms[0]}",
            f"Covariates: {', '.join(map(_described, covariates)) or 'none'}",
            *([f"Strata: {', '.join(self.strata)}"] if self.strata else []),
            *([f"Visits: {', '.join(self.visits)} (analysed)"] if self.visits else []),
            *([f"Levels, lowest first: {', '.join(self.levels)}"] if self.levels else []),
            *self.notes,
            *self.private_notes,
            "",
            table.to_string(),
            "",
            "Left out:" if self.removed else "No rows were left out.",
        ]
        for source, reason, rows, detail in self.removed:
            lines.append(f"  {source}: {len(rows)}, {detail or reason}; rows {listing(rows)}")
        return "\n".join(lines)

    __repr__ = __str__


def _fingerprint(records: Records) -> str:
    if records.round_off is not None:  # a fingerprint is of the times as they were given
        entry = None if records.entry is None else records.entry + records.round_off[:, 1]
        records = replace(records, time=records.time + records.round_off[:, 0], entry=entry)
    factors = [np.nan_to_num(factor.values, nan=np.inf) for factor in records.factors]
    # Saved fits and plans hold fingerprints, so this order is fixed.
    subgroup = np.zeros(len(records.arm)) if records.overlapping else factors.pop()
    outcome = np.nan_to_num(records.outcome, nan=np.inf)
    arrays = [records.arm, subgroup, outcome, records.time, *factors]
    arrays += [c.values for c in records.covariates if not isinstance(c, Gaps)]
    gaps = [c.values > 0 for c in records.covariates if isinstance(c, Gaps)]
    arrays += [v for v in (*gaps, records.entry, records.strata) if v is not None and v.any()]
    if records.cluster is not None:
        arrays.append(pd.factorize(records.cluster)[0])
    if records.earlier is not None:
        arrays.append(np.nan_to_num(records.earlier, nan=np.inf))
    digest = hashlib.sha256(b"".join((values.astype("<f8") + 0.0).tobytes() for values in arrays))
    if curved := [index for index, c in enumerate(records.covariates) if c.knots]:
        digest.update(f"splines {curved}".encode())
    return digest.hexdigest()


def _shareable(name: str, source: Mapping[str, Any]) -> dict[str, object]:
    extension = re.search(r"(\.[a-z]\w{1,7})?(\.(gz|bz2|xz|zip))?$", source["data"], re.I)
    table = {**source, "data": name + (extension[0] if extension else "")}
    table |= {key: WITHHELD for key in ("where", "recode") if source.get(key)}
    if "join" in source:
        table["join"] = _shareable(f"{name}-join", source["join"])
    return table


def _described(covariate: Covariate) -> str:
    kind = "number" if covariate.levels is None else f"category: {listing(covariate.levels)}"
    return f"{covariate.name} ({'spline' if covariate.knots else kind})"


def without_source(study: Study, name: str) -> Study:
    code = 1 + study.sources.index(name)
    records = study.records.take(study.records.source != code)
    if records.cluster is not None:
        records = replace(records, cluster=pd.factorize(records.cluster)[0])
    return replace(
        study,
        sources=tuple(source for source in study.sources if source != name),
        published=tuple(source for source in study.published if source != name),
        records=replace(records, source=records.source - (records.source > code)),
        removed=tuple(part for part in study.removed if part.source != name),
    )
