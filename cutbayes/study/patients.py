"""A study, or a batch of studies, as the arrays that the models read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families import Family
from cutbayes.families.base import Rows
from cutbayes.study.records import TRIAL, Covariate, Gaps, Records, Study

MOST_INDICATORS = 500_000
BY_PATIENT = ("stratum", "covariates", "response", "size", "weight", "offset", "overlap")
BATCHED = (*BY_PATIENT, "timing", "prevalence")


class Columns(NamedTuple):
    """Covariates as columns, centred on the trial. A category is one indicator per level."""

    names: tuple[str, ...]
    values: Array  # (column, patient)
    centre: Array
    scale: Array  # the trial's sd, or 1 for an indicator
    gaps: tuple[int, ...] = ()  # the columns that mark a missing value


class Layout(NamedTuple):
    """What all the studies of a batch share."""

    rows: tuple[str, ...]
    factor: Array  # of each row
    arms: tuple[str, ...]
    sources: tuple[str, ...]
    covariates: Columns
    lacking: Array  # (arm, row): where the trial has no outcome
    published: tuple[int, ...] = ()  # the sources, from 1, whose patients are stand-ins
    has_outcome: Array | None = None  # by patient, if the study is a real one
    strata: Array | None = None  # each trial patient's, of the randomization


@dataclass(frozen=True, eq=False)
class Patients:
    """Patients in order of source, trial first. A batch axis of length 1 is shared by all.

    A *group* is an arm of the trial or an external source. A *row* of the results is a column of
    memberships. A *stratum* is a subgroup within a group, numbered ``group · K + subgroup``, where
    K is the number of rows if each patient is in just one, and otherwise 1.
    """

    family: Family
    layout: Layout
    n_subgroups: int
    source_sizes: tuple[int, ...]  # the trial's, then each external source's
    stratum: Array  # (batch, patient)
    covariates: Array  # (batch, column, patient)
    response: Array  # (batch, period, patient)
    size: Array  # (batch, period, patient)
    weight: Array  # (batch, patient)
    offset: Array  # (batch, patient): the known part of the linear predictor
    overlap: Array  # (batch, row, patient): the memberships, or no rows if the strata give them
    timing: Array  # (study, arm, any)
    prevalence: Array  # (study, row), summing to 1
    n_trends: int = 0  # so many of the last covariates are multiplied by the period's position

    @property
    def n_trial(self) -> int:
        return self.source_sizes[0]

    @property
    def n_arms(self) -> int:
        return len(self.layout.arms)

    @property
    def n_sources(self) -> int:
        return len(self.source_sizes) - 1

    @property
    def n_groups(self) -> int:
        return self.n_arms + self.n_sources

    @property
    def n_strata(self) -> int:
        return self.n_groups * self.n_subgroups

    @property
    def n_columns(self) -> int:
        return self.covariates.shape[1]

    @property
    def n_rows(self) -> int:
        return self.prevalence.shape[1]

    @property
    def n_factors(self) -> int:
        return int(self.layout.factor[-1]) + 1

    @property
    def overlaps(self) -> bool:
        return bool(self.overlap.shape[1])

    @property
    def batch(self) -> int:
        return max(len(getattr(self, name)) for name in BATCHED)

    @property
    def stratum_group(self) -> Array:
        return np.arange(self.n_strata) // self.n_subgroups

    @property
    def stratum_arm(self) -> Array:
        """0 for the trial's controls, and for all external patients."""
        return self.stratum_group * (self.stratum_group < self.n_arms)

    @property
    def stratum_source(self) -> Array:
        """0 for the trial, and 1 onward for the external sources."""
        return np.maximum(self.stratum_group - self.n_arms + 1, 0)

    @property
    def source(self) -> Array:
        return np.repeat(np.arange(1 + self.n_sources), self.source_sizes)

    @property
    def source_slices(self) -> list[slice]:
        ends = np.cumsum(self.source_sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.source_sizes, strict=True)]

    @property
    def is_published(self) -> Array:
        return np.isin(self.source, self.layout.published)

    @cached_property
    def membership(self) -> Array:
        """(batch, row, patient)."""
        if self.overlaps:
            return self.overlap
        return self.stratum[:, None] % self.n_subgroups == np.arange(self.n_rows)[:, None]

    @cached_property
    def mass(self) -> Array:
        """Weight times size, (batch, period, patient)."""
        return self.weight[:, None, :] * self.size

    @cached_property
    def observed(self) -> Array:
        """(batch, patient): the weight of those who have an outcome, and 0 for the rest."""
        return self.weight if self.size.all() else self.weight * self.size.any(axis=1)

    @property
    def outcomes(self) -> Array:
        """The first study's responses in the first period, without those that were lost."""
        return self.response[0, 0, self.size[0, 0] > 0]

    @property
    def column_blocks(self) -> list[tuple[slice, Array]]:
        """The constant covariates and the trends, each with what multiplies them in a period."""
        periods, first = self.size.shape[1], self.n_columns - self.n_trends
        blocks = [(slice(0, first), np.ones(periods))]
        if self.n_trends:
            blocks.append((slice(first, self.n_columns), self.family.period_positions))
        return blocks

    def linear(self, slopes: Array) -> Array:
        """x'β: from (batch, any, column) to (batch, any, period or 1, patient)."""
        if self.n_columns == 1 and not self.n_trends:  # NumPy's product of matrices is slow here
            return (slopes * self.covariates)[:, :, None]
        (constant, _), *trends = self.column_blocks
        linear = (slopes[..., constant] @ self.covariates[:, constant])[:, :, None]
        for span, position in trends:
            trend = slopes[..., span] @ self.covariates[:, span]
            linear = linear + trend[:, :, None] * position[:, None]
        return linear

    @cached_property
    def coords(self) -> dict[str, tuple[str | int, ...]]:
        """The labels of the models' dimensions. One that this study has no use for is left out."""
        layout, family = self.layout, self.family
        sources = layout.sources[: self.n_sources]
        subgroups = ("all",) if self.overlaps else layout.rows
        labels: dict[str, tuple[str | int, ...]] = {
            "cause": ("event", "competing") if family.causes > 1 else (),
            "treated": layout.arms[1:] if self.n_arms > 2 else (),
            "subgroup": layout.rows,
            "population": subgroups if self.overlaps else (),
            "period": tuple(range(family.periods)) if family.periods > 1 else (),
            "covariate": layout.covariates.names[: self.n_columns],
            "source": sources,
            "noise_source": (TRIAL, *sources),
            "cells": tuple(f"{k} ({g})" for g in (*layout.arms, *sources) for k in subgroups),
        }
        return {dim: names for dim, names in labels.items() if names}

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array] | None:
        """Start, length and stratum of each run of equal strata, if those are shared and few."""
        starts = np.flatnonzero(np.diff(self.stratum[0], prepend=-1))
        if len(self.stratum) > 1 or len(starts) > 4 * self.n_strata:
            return None
        return starts, np.diff(starts, append=self.stratum.shape[1]), self.stratum[0, starts]

    @cached_property
    def _indicators(self) -> Array | None:
        """(run or patient, stratum), if the batch shares its strata and that matrix is small."""
        codes = self._runs[2] if self._runs else self.stratum[0]
        is_small = len(self.stratum) == 1 and len(codes) * self.n_strata <= MOST_INDICATORS
        return np.eye(self.n_strata)[codes] if is_small else None

    def by_stratum(self, values: Array) -> Array:
        """Sum (batch, ..., patient) to (batch, ..., stratum)."""
        strata, shape = self.n_strata, (max(len(values), len(self.stratum)), *values.shape[1:])
        if self._indicators is not None:
            values = np.add.reduceat(values, self._runs[0], axis=-1) if self._runs else values
            sums = values.reshape(-1, values.shape[-1]) @ self._indicators
            return sums.reshape(*shape[:-1], strata)
        index = (self.stratum + strata * np.arange(shape[0])[:, None]).ravel()
        layers = np.broadcast_to(values, shape).reshape(shape[0], -1, shape[-1])
        sums = np.empty((shape[0], layers.shape[1], strata))
        for layer in range(layers.shape[1]):
            totals = np.bincount(index, layers[:, layer].ravel(), shape[0] * strata)
            sums[:, layer] = totals.reshape(-1, strata)
        return sums.reshape(*shape[:-1], strata)

    def by_patient(self, values: Array) -> Array:
        """Look up (batch, ..., stratum) for every patient."""
        if self._runs:
            return np.repeat(values[..., self._runs[2]], self._runs[1], axis=-1)
        if len(self.stratum) == 1:
            return np.take(values, self.stratum[0], axis=-1)
        index = self.stratum.reshape(len(self.stratum), *[1] * (values.ndim - 2), -1)
        return np.take_along_axis(values, index, axis=-1)

    @cached_property
    def _members(self) -> list[Array] | None:
        """Each stratum's patients, if products of matrices are then quicker than plain sums."""
        is_worthwhile = self.size.shape[1] * self.n_columns >= 8 and len(self.stratum) == 1
        if not is_worthwhile:
            return None
        return [np.flatnonzero(self.stratum[0] == code) for code in range(self.n_strata)]

    @cached_property
    def _covariates_by_stratum(self) -> list[Array]:
        return [self.covariates[..., members] for members in self._members or ()]

    def crossed_by_stratum(self, values: Array) -> Array:
        """Σ x · value: from (batch, period, patient) to (batch, column, period, stratum)."""
        if self._members is None:
            return self.by_stratum(self.covariates[:, :, None] * values[:, None])
        parts = zip(self._covariates_by_stratum, self._members, strict=True)
        return np.stack([x @ values[..., members].mT for x, members in parts], axis=-1)

    def dotted_by_stratum(self, slopes: Array, x: Array) -> Array:
        """x'β, where β is (batch, column, period, stratum). It is (batch, period, patient)."""
        if self._members is None:
            return (self.by_patient(slopes) * x[:, :, None]).sum(axis=1)
        dotted = np.empty((max(len(slopes), len(x)), slopes.shape[2], x.shape[-1]))
        for code, members in enumerate(self._members):
            dotted[..., members] = slopes[..., code].mT @ x[..., members]
        return dotted

    def by_row(self, values: Array) -> Array:
        """Sum (batch, ..., patient) to (batch, ..., group, row)."""
        if not self.overlaps:
            sums = self.by_stratum(values)
            return sums.reshape(*sums.shape[:-1], self.n_groups, -1)
        flat = values.reshape(len(values), math.prod(values.shape[1:-1]), values.shape[-1])
        groups = (self.stratum[:, None] == group for group in range(self.n_groups))
        sums = np.stack([flat * members @ self.overlap.mT for members in groups], axis=-2)
        return sums.reshape(len(sums), *values.shape[1:-1], self.n_groups, -1)

    def from_rows(self, values: Array) -> Array:
        """For every patient, the sum of (batch, group, row) over their rows."""
        if not self.overlaps:
            return self.by_patient(values.reshape(len(values), -1))
        return np.take_along_axis(values @ self.overlap, self.stratum[:, None], axis=1)[:, 0]

    def averaged_to(self, rows: Array, overall: Array) -> Array:
        """Outcomes, (any, row, element), moved so that each factor averages to `overall`.

        A row takes more of the move the further it is from the outcome's bounds, and none passes
        them.
        """
        same_factor = self.layout.factor[:, None] == self.layout.factor
        averaging = same_factor * self.prevalence[:, None] * self.n_factors
        low, high = self.family.mean_range

        def shared_out(rows: Array, room: Array) -> Array:
            room = room + 1e-100
            return rows + room * (overall[:, None] - averaging @ rows) / (averaging @ room)

        def distance(rows: Array, bound: float) -> Array:
            return np.abs(rows - bound) if np.isfinite(bound) else np.ones_like(rows)

        rows = rows.clip(low, high)
        rows = shared_out(rows, distance(rows, low) * distance(rows, high))
        if not ((rows < low) | (rows > high)).any():
            return rows
        rows = rows.clip(low, high)
        must_rise = overall[:, None] > averaging @ rows
        return shared_out(rows, np.where(must_rise, distance(rows, high), distance(rows, low)))

    def select(self, members: Array) -> "Patients":
        """Some of the batch."""
        arrays = {name: getattr(self, name) for name in BATCHED}
        return replace(self, **{k: v[members] for k, v in arrays.items() if len(v) > 1})

    def take(self, index: Array | slice, source_sizes: Sequence[int] | None = None) -> "Patients":
        """Some of the patients, in order."""
        if source_sizes is None:
            source_sizes = np.bincount(self.source[index], minlength=1 + self.n_sources).tolist()
        arrays = {name: getattr(self, name)[..., index] for name in BY_PATIENT}
        return replace(self, source_sizes=tuple(source_sizes), **arrays)

    @cached_property
    def trial(self) -> "Patients":
        return self.take(slice(self.n_trial), self.source_sizes[:1])

    def for_primary(self, primary: str) -> "Patients":
        """The trial as a "stratified", "adjusted" or "unadjusted" primary analysis sees it."""
        trial = self.trial
        if primary == "stratified":
            return trial
        layout = trial.layout._replace(
            rows=("all",),
            factor=np.zeros(1, int),
            lacking=np.zeros((self.n_arms, 1), bool),
            strata=trial.layout.strata if primary == "adjusted" else None,
        )
        return replace(
            trial,
            layout=layout,
            n_subgroups=1,
            stratum=trial.stratum // self.n_subgroups,
            covariates=trial.covariates[:, : None if primary == "adjusted" else 0],
            overlap=trial.overlap[:, :0],
            prevalence=np.ones((1, 1)),
        )


def covariate_terms(covariates: Sequence[Covariate], n_trial: int, n_patients: int) -> Columns:
    """The trial's columns come first, then those that only external patients have."""
    incomplete = {covariate.of for covariate in covariates if isinstance(covariate, Gaps)}
    terms = []
    for covariate in covariates:
        values = covariate.values[:n_patients]
        if covariate.levels is None:
            sd = values[:n_trial].std() or 1.0
            terms.append((covariate.name, values, sd, False))
            curved = _bends(values, covariate.knots, n_trial) if covariate.knots else ()
            for number, bend in enumerate(curved, 1):
                terms.append((f"{covariate.name}, bend {number}", bend, sd, False))
            continue
        is_gaps = isinstance(covariate, Gaps)
        # The indicators of its gaps stand for an incomplete covariate's last level.
        counts = np.bincount(values)[: len(covariate.levels) - (covariate.name in incomplete)]
        for level in np.flatnonzero(counts)[1:]:
            name = f"{covariate.name} = {covariate.levels[level]}"
            terms.append((name, values == level, 1.0, is_gaps))
    terms.sort(key=lambda term: term[1].dtype == bool and not term[1][:n_trial].any())
    names, columns, scales, gaps = zip(*terms, strict=True) if terms else ((), (), (), ())
    matrix = np.array(columns, dtype=float).reshape(len(columns), n_patients)
    centre = np.array([row[:n_trial].mean() for row in matrix])
    gap_columns = tuple(np.flatnonzero(gaps).tolist())
    return Columns(names, matrix - centre[:, None], centre, np.array(scales), gap_columns)


def patients_of(study: Study, *, external: bool = True) -> Patients:
    """With ``external=False`` nothing about the external data can reach the result."""
    records = study.records
    sizes = np.bincount(records.source).tolist()[: None if external else 1]
    total = sum(sizes)
    records = records if external else records.of_source(0)
    columns = covariate_terms(records.covariates, sizes[0], total)
    overlap, subgroup = np.zeros((0, total)), records.factors[0].values
    if records.overlapping:
        overlap = np.vstack([factor.indicators for factor in records.factors], dtype=float)
        subgroup = np.zeros(total, int)
    n_subgroups = 1 if records.overlapping else len(study.subgroups)
    rows = _outcomes(study.outcome_family, records)
    layout = Layout(
        rows=study.subgroups,
        factor=np.repeat(range(len(study.factors)), [*map(len, study.factors.values())]),
        arms=study.arm_keys,
        sources=study.sources,
        covariates=columns,
        lacking=study.lacking,
        published=tuple(1 + study.sources.index(name) for name in study.published),
        has_outcome=records.has_outcome,
        strata=None if records.strata is None else records.strata[: sizes[0]],
    )
    patients = Patients(
        family=study.outcome_family,
        layout=layout,
        n_subgroups=n_subgroups,
        source_sizes=tuple(sizes),
        stratum=(study.groups[:total] * n_subgroups + subgroup)[None],
        covariates=columns.values[None],
        response=rows.response,
        size=rows.size,
        weight=np.ones((1, total)),
        offset=np.zeros((1, total)),
        overlap=overlap[None],
        timing=rows.timing,
        prevalence=study.shares[None],
    )
    for k in range(n_subgroups if layout.published else 0):
        typical = columns.values[:, (subgroup == k) & (records.source == 0)].mean(axis=1)
        columns.values[:, (subgroup == k) & patients.is_published] = typical[:, None]
    return patients


def _outcomes(family: Family, records: Records) -> Rows:
    """A patient whose outcome was lost has size 0, and so adds nothing to a likelihood."""
    seen = records.with_outcomes
    rows = family.rows(seen.outcome[None], seen.time[None], seen.arm, seen.source, seen.entry)
    if seen is records:
        return rows
    response, size = np.zeros((2, *rows.response.shape[:-1], len(records.arm)))
    response[..., records.has_outcome], size[..., records.has_outcome] = rows.response, rows.size
    return rows._replace(response=response, size=size)


def _bends(values: Array, knots: tuple[float, ...], n_trial: int) -> Array:
    """The spline's terms beyond the straight line, (term, patient), linear past the outer knots.

        d_j − d_(J−1),   d_j = ((x − k_j)₊³ − (x − k_J)₊³) / (k_J − k_j)

    In the trial they are made uncorrelated, with x's own sd, so that one prior suits them all.
    """
    at = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    x = (values - knots[0]) / (knots[-1] - knots[0])
    cubes = np.maximum(x - at[:, None], 0) ** 3
    divided = (cubes[:-1] - cubes[-1]) / (1 - at[:-1, None])
    basis = np.vstack([np.ones(len(x)), x, divided[:-1] - divided[-1]])
    for index in range(2, len(basis)):
        trial = basis[:, :n_trial]
        rest = basis[index] - np.linalg.lstsq(trial[:index].T, trial[index])[0] @ basis[:index]
        spread = rest[:n_trial].std()
        basis[index] = rest / spread if spread > 1e-10 else 0
    return basis[2:] * values[:n_trial].std()
