"""A study, or a batch of studies, as the arrays that the models read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families import Family
from cutbayes.families.base import Responses
from cutbayes.study.columns import Columns, covariate_terms
from cutbayes.study.records import Records, Study

BY_PATIENT = ("cell", "covariates", "response", "size", "weight", "offset", "overlap")
BATCHED = (*BY_PATIENT, "event_timing", "prevalence")
# Elements of a matrix of indicators. Past this, counting is quicker than multiplying by it.
MOST_INDICATORS = 500_000


class Runs(NamedTuple):
    """Consecutive patients of one cell."""

    start: Array
    length: Array
    cell: Array


@dataclass(frozen=True, eq=False)
class Cells:
    """Sums over the patients of each cell, and the reverse, as fast as their order allows."""

    of_patient: Array  # (batch, patient)
    count: int

    @property
    def is_shared(self) -> bool:
        """Whether every study of the batch has the same."""
        return len(self.of_patient) == 1

    @cached_property
    def members(self) -> list[Array]:
        """Each cell's patients, if the batch shares them."""
        return [np.flatnonzero(self.of_patient[0] == cell) for cell in range(self.count)]

    @cached_property
    def _runs(self) -> Runs | None:
        """None unless they are shared and few, as in a simulated trial."""
        codes = self.of_patient[0]
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        if not self.is_shared or len(starts) > 4 * self.count:
            return None
        return Runs(starts, np.diff(starts, append=len(codes)), codes[starts])

    @cached_property
    def _indicators(self) -> Array | None:
        """(run or patient, cell), if that matrix is shared and small."""
        codes = self._runs.cell if self._runs else self.of_patient[0]
        is_small = self.is_shared and len(codes) * self.count <= MOST_INDICATORS
        return np.eye(self.count)[codes] if is_small else None

    def sum(self, values: Array) -> Array:
        """From (batch, ..., patient) to (batch, ..., cell)."""
        batch = max(len(values), len(self.of_patient))
        shape = (batch, *values.shape[1:])
        if self._indicators is not None:
            if self._runs:
                values = np.add.reduceat(values, self._runs.start, axis=-1)
            sums = values.reshape(-1, values.shape[-1]) @ self._indicators
            return sums.reshape(*shape[:-1], self.count)
        index = (self.of_patient + self.count * np.arange(batch)[:, None]).ravel()
        layers = np.broadcast_to(values, shape).reshape(batch, -1, shape[-1])
        sums = np.empty((batch, layers.shape[1], self.count))
        for layer in range(layers.shape[1]):
            totals = np.bincount(index, layers[:, layer].ravel(), batch * self.count)
            sums[:, layer] = totals.reshape(-1, self.count)
        return sums.reshape(*shape[:-1], self.count)

    def lookup(self, values: Array) -> Array:
        """From (batch, ..., cell) to (batch, ..., patient)."""
        if self._runs:
            return np.repeat(values[..., self._runs.cell], self._runs.length, axis=-1)
        if self.is_shared:
            return np.take(values, self.of_patient[0], axis=-1)
        index = self.of_patient.reshape(len(self.of_patient), *[1] * (values.ndim - 2), -1)
        return np.take_along_axis(values, index, axis=-1)


class Layout(NamedTuple):
    """What all the studies of a batch share."""

    rows: tuple[str, ...]
    factor: Array  # of each row
    arms: tuple[str, ...]
    sources: tuple[str, ...]
    covariates: Columns
    lacking: Array  # (arm, row): where the trial has no outcome
    published: tuple[int, ...] = ()  # the sources, from 1, whose patients are stand-ins
    clusters: Array | None = None  # each patient's, numbered from 0 with the trial's first
    has_outcome: Array | None = None  # by patient, if the study is a real one
    strata: Array | None = None  # each trial patient's, of the randomization


@dataclass(frozen=True, eq=False)
class Patients:
    """Patients in order of source, trial first. A batch axis of length 1 is shared by all.

    A *group* is an arm of the trial or an external source. A *row* of the results is a column of
    memberships. A *cell* is a subgroup within a group, numbered ``group · K + subgroup``, where
    K is the number of rows if each patient is in just one, and otherwise 1.
    """

    family: Family
    layout: Layout
    n_subgroups: int
    source_sizes: tuple[int, ...]  # the trial's, then each external source's
    cell: Array  # (batch, patient)
    covariates: Array  # (batch, column, patient)
    response: Array  # (batch, period, patient)
    size: Array  # (batch, period, patient)
    weight: Array  # (batch, patient)
    offset: Array  # (batch, patient): the known part of the linear predictor
    overlap: Array  # (batch, row, patient): the memberships, or no rows if the cells give them
    event_timing: Array  # (study, arm, any)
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
    def n_cells(self) -> int:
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
    def cell_group(self) -> Array:
        return np.arange(self.n_cells) // self.n_subgroups

    @property
    def cell_arm(self) -> Array:
        """0 for the trial's controls, and for all external patients."""
        return self.cell_group * (self.cell_group < self.n_arms)

    @property
    def arm_of_groups(self) -> Array:
        """(arm, group), with the external patients in the control arm."""
        return 1.0 * (np.arange(self.n_arms)[:, None] == self.cell_arm[:: self.n_subgroups])

    @property
    def cell_source(self) -> Array:
        """0 for the trial, and 1 onward for the external sources."""
        return np.maximum(self.cell_group - self.n_arms + 1, 0)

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
        return self.cell[:, None] % self.n_subgroups == np.arange(self.n_rows)[:, None]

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

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.cell, self.n_cells)

    @property
    def is_clustered(self) -> bool:
        """The trial alone is not, if only a source has clusters."""
        return self.layout.clusters is not None and self.clusters.count < self.cell.shape[1]

    @cached_property
    def clusters(self) -> Cells:
        """Of a whole study, or of its trial."""
        codes = np.asarray(self.layout.clusters)[: self.cell.shape[1]]
        distinct, codes = np.unique(codes, return_inverse=True)
        return Cells(codes[None], len(distinct))

    def by_row(self, values: Array) -> Array:
        """Sum (batch, ..., patient) to (batch, ..., group, row)."""
        if not self.overlaps:
            sums = self.cells.sum(values)
            return sums.reshape(*sums.shape[:-1], self.n_groups, -1)
        flat = values.reshape(len(values), math.prod(values.shape[1:-1]), values.shape[-1])
        groups = (self.cell[:, None] == group for group in range(self.n_groups))
        sums = np.stack([flat * members @ self.overlap.mT for members in groups], axis=-2)
        return sums.reshape(len(sums), *values.shape[1:-1], self.n_groups, -1)

    def from_rows(self, values: Array) -> Array:
        """For every patient, the sum of (batch, group, row) over their rows."""
        if not self.overlaps:
            return self.cells.lookup(values.reshape(len(values), -1))
        return np.take_along_axis(values @ self.overlap, self.cell[:, None], axis=1)[:, 0]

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

    def like(self, cells: Array) -> "Patients":
        """One blank patient in each of these cells, for a model that has no columns."""
        blank = np.zeros((1, self.size.shape[1], len(cells)))
        return replace(
            self,
            source_sizes=(len(cells), *[0] * self.n_sources),
            cell=cells[None],
            covariates=blank[:, :0],
            overlap=blank[:, :0],
            response=blank,
            size=blank,
            weight=blank[:, 0] + 1,
            offset=blank[:, 0],
        )

    @property
    def by_cell(self) -> "Patients":
        """Each cell as one patient, which leaves the likelihood of such a model as it is."""
        size, total = (self.cells.sum(each) for each in (self.mass, self.mass * self.response))
        response = np.divide(total, size, out=np.zeros(total.shape), where=size > 0)
        return replace(self.like(np.arange(self.n_cells)), response=response, size=size)

    @cached_property
    def trial(self) -> "Patients":
        return self.take(slice(self.n_trial), self.source_sizes[:1])


def patients_of(study: Study, *, external: bool = True) -> Patients:
    """With ``external=False`` nothing about the external data can reach the result."""
    records = study.records
    sizes = np.bincount(records.source).tolist()[: None if external else 1]
    total = sum(sizes)
    records = records if external else records.of_source(0)
    columns = covariate_terms(records.covariates, sizes[0], total)
    overlap, subgroup = np.zeros((0, total)), records.factors[0].values
    if records.overlapping:
        overlap, subgroup = records.membership.astype(float), np.zeros(total, int)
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
        clusters=records.cluster,
        has_outcome=records.has_outcome,
        strata=None if records.strata is None else records.strata[: sizes[0]],
    )
    patients = Patients(
        family=study.outcome_family,
        layout=layout,
        n_subgroups=n_subgroups,
        source_sizes=tuple(sizes),
        cell=(study.groups[:total] * n_subgroups + subgroup)[None],
        covariates=columns.values[None],
        response=rows.response,
        size=rows.size,
        weight=np.ones((1, total)),
        offset=np.zeros((1, total)),
        overlap=overlap[None],
        event_timing=rows.event_timing,
        prevalence=study.shares[None],
    )
    for k in range(n_subgroups if layout.published else 0):
        typical = columns.values[:, (subgroup == k) & (records.source == 0)].mean(axis=1)
        columns.values[:, (subgroup == k) & patients.is_published] = typical[:, None]
    return patients


def _outcomes(family: Family, records: Records) -> Responses:
    """A patient whose outcome was lost has size 0, and so adds nothing to a likelihood."""
    seen = records.with_outcomes
    rows = family.encode(seen.outcome[None], seen.time[None], seen.arm, seen.source, seen.entry)
    if seen is records:
        return rows
    response, size = np.zeros((2, *rows.response.shape[:-1], len(records.arm)))
    response[..., records.has_outcome], size[..., records.has_outcome] = rows.response, rows.size
    return rows._replace(response=response, size=size)
