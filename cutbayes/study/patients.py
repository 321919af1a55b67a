"""A study, or a batch of studies, as the arrays that the models read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from cutbayes.arguments import Array
from cutbayes.families import Family
from cutbayes.study.model import Covariate, Gaps, Study
from cutbayes.study.splines import bends

BATCHED = ("stratum", "covariates", "response", "size", "weight", "readout", "prevalence")


class Levels(NamedTuple):
    """Overlapping factors as covariates: first their contrasts, then treatment times those.

    ``membership = prevalence + contrasts · covariates`` is linear, so it survives merging rows. The
    contrasts are orthonormal, so independent priors on levels are independent on them too.
    """

    contrasts: Array  # (row, term)
    prevalence: Array
    factor: Array  # of each row

    @property
    def size(self) -> int:
        return self.contrasts.shape[1]


@dataclass(frozen=True, eq=False)
class Patients:
    """Patients in order of source, trial first. A batch axis of length 1 is shared by all.

    A stratum is a subgroup within the control arm, the treated arm or a source, numbered
    ``group · K + subgroup``. A cell is the same for a row of the results. The two differ only with
    overlapping `levels`, where K is 1.
    """

    family: Family
    n_subgroups: int
    source_sizes: tuple[int, ...]  # the trial's, then each external source's
    stratum: Array  # (batch, patient)
    covariates: Array  # (batch, term, patient)
    response: Array  # (batch, period, patient)
    size: Array  # (batch, period, patient)
    weight: Array  # (batch, patient)
    readout: Array  # (batch, arm, any)
    prevalence: Array  # (batch, row), summing to 1
    distortion: Array | float = (
        0.0  # (row,) or (source, row), a known offset of the external controls
    )
    gaps: tuple[int, ...] = ()  # the terms that give away a patient's source or arm
    period_shares: Array | None = None  # (source, period), if a source's shift varies over time
    levels: Levels | None = None
    published: tuple[int, ...] = ()  # the sources, from 1, whose patients are stand-ins

    @property
    def n_trial(self) -> int:
        return self.source_sizes[0]

    @property
    def n_sources(self) -> int:
        return len(self.source_sizes) - 1

    @property
    def n_strata(self) -> int:
        return (2 + self.n_sources) * self.n_subgroups

    @property
    def n_terms(self) -> int:
        return self.covariates.shape[1]

    @property
    def n_rows(self) -> int:
        return self.prevalence.shape[1]

    @property
    def n_factors(self) -> int:
        return int(self.levels.factor[-1]) + 1 if self.levels else 1

    @property
    def own_terms(self) -> slice:
        """The covariates proper, after those that stand for overlapping factors."""
        return slice(2 * self.levels.size if self.levels else 0, self.n_terms)

    @cached_property
    def membership(self) -> Array:
        """(batch, row, patient)."""
        if not (levels := self.levels):
            return self.stratum[:, None] % self.n_subgroups == np.arange(self.n_rows)[:, None]
        departure = levels.contrasts @ self.covariates[:, : levels.size]
        members = levels.prevalence[:, None] + departure
        return np.where(np.abs(members - members.round()) < 1e-12, members.round(), members)

    def in_arm(self, arm: int) -> Array:
        """The covariates, had everybody been in that arm."""
        if not self.levels:
            return self.covariates
        contrasts, _, rest = np.split(self.covariates, self.levels.size * np.array([1, 2]), axis=1)
        return np.concatenate([contrasts, arm * contrasts, rest], axis=1)

    @property
    def batch(self) -> int:
        return max(len(getattr(self, name)) for name in BATCHED)

    @property
    def source_slices(self) -> list[slice]:
        ends = np.cumsum(self.source_sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.source_sizes, strict=True)]

    @property
    def stratum_source(self) -> Array:
        """0 for the trial's strata, and 1 onward for the external sources'."""
        return np.maximum(np.arange(self.n_strata) // self.n_subgroups - 1, 0)

    @property
    def is_published(self) -> Array:
        return np.repeat(np.isin(range(1 + self.n_sources), self.published), self.source_sizes)

    @property
    def offset(self) -> Array:
        """The known part of each stratum's linear predictor."""
        offset = np.zeros((2 + self.n_sources, self.n_subgroups))
        offset[2:] = 0 if self.levels or not self.n_sources else self.distortion
        return offset.ravel()

    @property
    def own_offset(self) -> Array:
        """With overlapping levels it is each patient's: the sum over their rows."""
        return (self.stratum > 1) * (
            np.broadcast_to(self.distortion, self.n_rows) @ self.membership
        )

    @cached_property
    def mass(self) -> Array:
        """Weight times size, (batch, period, patient)."""
        return self.weight[:, None, :] * self.size

    @cached_property
    def _runs(self) -> tuple[Array, Array, Array] | None:
        """Start, length and stratum of each run of equal strata, if those are shared and few."""
        starts = np.flatnonzero(np.diff(self.stratum[0], prepend=-1))
        if len(self.stratum) > 1 or len(starts) > 4 * self.n_strata:
            return None
        return starts, np.diff(starts, append=self.stratum.shape[1]), self.stratum[0, starts]

    def by_stratum(self, values: Array) -> Array:
        """Sum (batch, ..., patient) to (batch, ..., stratum)."""
        strata, shape = self.n_strata, (max(len(values), len(self.stratum)), *values.shape[1:])
        if len(self.stratum) == 1 and (self._runs or shape[0] > 1):
            codes = self.stratum[0]
            if self._runs:
                values, codes = np.add.reduceat(values, self._runs[0], axis=-1), self._runs[2]
            sums = values.reshape(-1, len(codes)) @ np.eye(strata)[codes]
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

    def by_cell(self, values: Array) -> Array:
        """Sum (batch, ..., patient) to (batch, ..., cell)."""
        if not self.levels:
            return self.by_stratum(values)
        flat = values.reshape(len(values), math.prod(values.shape[1:-1]), values.shape[-1])
        groups = (self.stratum[:, None] == group for group in range(self.n_strata))
        sums = np.concatenate([flat * own @ self.membership.mT for own in groups], axis=-1)
        return sums.reshape(len(sums), *values.shape[1:-1], -1)

    def from_cells(self, values: Array) -> Array:
        """For every patient, the sum of (batch, cell) over their cells."""
        if not self.levels:
            return self.by_patient(values)
        by_group = values.reshape(len(values), -1, self.n_rows) @ self.membership
        return np.take_along_axis(by_group, self.stratum[:, None], axis=1)[:, 0]

    def select(self, members: Array) -> "Patients":
        """Some of the batch."""
        arrays = {name: getattr(self, name) for name in BATCHED}
        return replace(self, **{k: v[members] for k, v in arrays.items() if len(v) > 1})

    def rows(self, index: Array | slice, source_sizes: Sequence[int]) -> "Patients":
        """Some of the patients."""
        arrays = {name: getattr(self, name)[..., index] for name in BATCHED[:5]}
        return replace(self, source_sizes=tuple(source_sizes), period_shares=None, **arrays)

    def without_gaps(self) -> "Patients":
        """With the indicators of missing values at 0. Each would give away a patient's source."""
        used = ~np.isin(np.arange(self.n_terms), self.gaps)
        return replace(self, covariates=self.covariates * used[:, None]) if self.gaps else self

    @cached_property
    def trial(self) -> "Patients":
        return self.rows(slice(self.n_trial), self.source_sizes[:1])

    def for_primary(self, primary: str) -> "Patients":
        """The trial as a "stratified", "adjusted" or "unadjusted" primary analysis sees it."""
        trial = self.trial
        if primary == "stratified":
            return trial
        return replace(
            trial,
            n_subgroups=1,
            stratum=trial.stratum // self.n_subgroups,
            covariates=trial.covariates[:, self.own_terms if primary == "adjusted" else slice(0)],
            levels=None,
            prevalence=np.ones((1, 1)),
            distortion=0.0,
        )


class Terms(NamedTuple):
    """Covariates as model terms, centred on the trial. A category is one indicator per level."""

    names: tuple[str, ...]
    values: Array  # (term, patient)
    centre: Array
    scale: Array  # the trial's sd, or 1 for an indicator
    gaps: tuple[int, ...] = ()  # the terms that mark a missing value


def covariate_terms(covariates: Sequence[Covariate], n_trial: int, n_patients: int) -> Terms:
    """The trial's terms come first, then those that only external patients have."""
    incomplete = {covariate.of for covariate in covariates if isinstance(covariate, Gaps)}
    terms = []
    for covariate in covariates:
        values = covariate.values[:n_patients]
        if covariate.levels is None:
            sd = values[:n_trial].std() or 1.0
            terms.append((covariate.name, values, sd, False))
            curved = bends(values, covariate.knots, n_trial) if covariate.knots else ()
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
    gap_terms = tuple(np.flatnonzero(gaps).tolist())
    return Terms(names, matrix - centre[:, None], centre, np.array(scales), gap_terms)


def patients_of(study: Study, *, external: bool = True) -> tuple[Patients, Terms]:
    """With ``external=False`` nothing about the external data can reach the result."""
    records, size = study.records, 1 if study.records.factors else len(study.subgroups)
    sizes = np.bincount(records.source).tolist()[: None if external else 1]
    total = sum(sizes)
    terms = covariate_terms(records.covariates, sizes[0], total)
    group, subgroup = records.group[None, :total], records.subgroup[None, :total]
    entry = None if records.entry is None else records.entry[None, :total]
    rows = study.outcome_family.rows(
        records.outcome[None, :total], records.time[None, :total], group, entry
    )
    patients = Patients(
        family=study.outcome_family,
        n_subgroups=size,
        source_sizes=tuple(sizes),
        stratum=group * size + subgroup,
        covariates=terms.values[None],
        response=rows.response,
        size=rows.size,
        weight=np.ones((1, total)),
        readout=rows.readout,
        prevalence=study.shares[None],
        gaps=terms.gaps,
        published=tuple(np.flatnonzero(study.is_published[1 : 1 + len(sizes)]).tolist()),
    )
    for k in range(size if patients.published else 0):
        members = subgroup[0] == k
        typical = terms.values[:, members & (group[0] < 2)].mean(axis=1, keepdims=True)
        terms.values[:, members & patients.is_published] = typical
    return (_with_levels(patients, records.factors) if records.factors else patients), terms


def _with_levels(patients: Patients, factors: Sequence[Covariate]) -> Patients:
    codes = [factor.values[: patients.stratum.shape[1]] for factor in factors]
    sizes = [len(factor.levels or ()) for factor in factors]
    levels = Levels(
        block_diag(*(helmert(size).T for size in sizes)),
        patients.prevalence[0] * len(factors),
        np.repeat(np.arange(len(sizes)), sizes),
    )
    # Looked up, so that not even the trial's round-off depends on how many patients follow.
    terms = np.vstack([helmert(n)[:, own] for n, own in zip(sizes, codes, strict=True)])
    terms -= (levels.prevalence @ levels.contrasts)[:, None]
    covariates = np.vstack([terms, terms * (patients.stratum == 1), patients.covariates[0]])
    gaps = (*range(levels.size, 2 * levels.size), *(2 * levels.size + g for g in patients.gaps))
    return replace(patients, covariates=covariates[None], levels=levels, gaps=gaps)
