"""A list of terms as a regression, and the outcomes by row, arm and period that it implies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.columns import PatientColumns, over_periods
from cutbayes.model.extrapolation import TIE_SHARE, row_ties
from cutbayes.model.glm import Fit, Glm, solve
from cutbayes.model.standardizing import Profiles
from cutbayes.model.terms import DEPARTURE, Term
from cutbayes.study.patients import Patients
from cutbayes.study.records import TRIAL

# On the link scale: a coefficient that is worth a closer look, and a value or a standard error that
# only separation gives.
SUSPECT, RUNAWAY = 3.0, 30.0
WEAK_PRECISION = 1 / 5.0**2
AT_ONCE = 200_000  # elements of an array that the processor's cache still holds


def _coords(patients: Patients) -> dict[str, tuple[str | int, ...]]:
    """The labels of the models' dimensions. One that this study has no use for is left out."""
    layout, family = patients.layout, patients.family
    sources = layout.sources[: patients.n_sources]
    subgroups = ("all",) if patients.overlaps else layout.rows
    labels: dict[str, tuple[str | int, ...]] = {
        "cause": ("event", "competing") if family.causes > 1 else (),
        "treated": layout.arms[1:] if patients.n_arms > 2 else (),
        "subgroup": layout.rows,
        "population": subgroups if patients.overlaps else (),
        "period": tuple(range(family.periods)) if family.has_periods else (),
        "covariate": layout.covariates.names[: patients.n_columns],
        "source": sources,
        "noise_source": (TRIAL, *sources),
        "cells": tuple(f"{k} ({g})" for g in (*layout.arms, *sources) for k in subgroups),
    }
    return {dim: names for dim, names in labels.items() if names}


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Joined along the second axis. A batch axis of length 1 is repeated."""
    batch = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (batch, *block.shape[1:])) for block in blocks])


class Counterfactual(NamedTuple):
    """The trial's patients if all had one arm, with only the columns that this arm has."""

    patients: Patients
    used: Array  # where those lie among the columns by patient


@dataclass(frozen=True, eq=False)
class Regression:
    """Coefficients run over the terms by cell, by patient, with trends, and on the noise."""

    patients: Patients
    terms: Sequence[Term]

    def plus(self, *terms: Term) -> "Regression":
        return Regression(self.patients, [*self.terms, *terms])

    @cached_property
    def ordered(self) -> list[Term]:
        return sorted(self.terms, key=lambda t: (t.on_noise, t.groups is not None, t.is_trend))

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = pairwise(accumulate((term.size for term in self.ordered), initial=0))
        return {term.name: slice(*span) for term, span in zip(self.ordered, ends, strict=True)}

    def cell_columns(self, on_noise: bool = False) -> Array:
        """(cell, period, coefficient)."""
        terms = [t for t in self.ordered if t.groups is None and t.on_noise == on_noise]
        blocks = [term.columns.reshape(term.size, *term.columns.shape[-2:]) for term in terms]
        empty = np.zeros((0, self.patients.n_cells, 1))
        return np.concatenate(blocks or [empty]).transpose(1, 2, 0)

    def patient_columns(self) -> Array:
        """(batch, column, patient)."""
        group = self.patients.cell // self.patients.n_subgroups
        blocks = [np.zeros((1, 0, group.shape[1]))]
        for term, groups in self._by_patient:
            values = term.columns * np.moveaxis(groups[..., group], -2, 0)
            blocks.append(values.reshape(len(values), term.size, -1))
        return side_by_side(blocks)

    @property
    def _by_patient(self) -> list[tuple[Term, Array]]:
        """The terms that are not by cell, with the groups that have each column."""
        return [
            (term, np.broadcast_to(term.groups, (*term.shape, self.patients.n_groups)))
            for term in self.ordered
            if term.groups is not None
        ]

    @cached_property
    def with_columns(self) -> Patients:
        """The patients, with all their columns as covariates."""
        return replace(self.patients, covariates=self.patient_columns(), n_trends=self.n_trends)

    @property
    def n_cell_terms(self) -> int:
        return self.glm.n_cell_terms

    @property
    def n_trends(self) -> int:
        return sum(term.size for term in self.terms if term.is_trend)

    @cached_property
    def coords(self) -> dict[str, tuple[str | int, ...]]:
        own = {dim: labels for term in self.terms for dim, labels in term.labels.items()}
        return {**_coords(self.patients), **own}

    @cached_property
    def penalty(self) -> Array:
        """(batch, coefficient): of the terms whose priors are narrow."""
        return side_by_side([term.penalty for term in self.ordered if not term.on_noise])

    def in_arm(self, arm: int) -> Counterfactual:
        """It is quick to make, and keeping one for each of many arms would fill the memory."""
        trial, blocks, used = self.patients.trial, [], [np.zeros(0, bool)]
        for term, groups in self._by_patient:
            columns = term.columns[..., : trial.n_trial]
            columns = np.broadcast_to(columns, (len(columns), *term.shape, trial.n_trial))
            has = groups[..., arm] != 0
            blocks.append(columns[:, has] * groups[..., arm][has][:, None])
            used.append(has.ravel())
        is_used = np.concatenate(used)
        patients = replace(
            trial,
            cell=arm * trial.n_subgroups + trial.cell % trial.n_subgroups,
            covariates=side_by_side([np.zeros((1, 0, trial.n_trial)), *blocks]),
            n_trends=int(is_used[len(is_used) - self.n_trends :].sum()),
        )
        return Counterfactual(patients, np.flatnonzero(is_used))

    def counterfactuals(self) -> Iterator[Counterfactual]:
        return map(self.in_arm, range(self.patients.n_arms))

    @cached_property
    def shares(self) -> Array:
        """(study, row, trial patient)."""
        trial = self.patients.trial
        weights = trial.membership * trial.weight[:: trial.family.causes, None]
        return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

    def representatives(self, in_arm: Patients, arm: int) -> tuple[Patients, Array]:
        """Its patients and their `shares`, or one a row if they are alike."""
        if in_arm.n_columns or in_arm.overlaps:
            return in_arm, self.shares
        rows, is_occupied = np.arange(in_arm.n_rows), self.shares.any(axis=-1)
        return in_arm.like(arm * len(rows) + rows), np.eye(len(rows)) * is_occupied[..., None]

    @cached_property
    def glm(self) -> Glm:
        """With only the narrow priors. A treated arm's coefficient there is its own level.

        That keeps an arm without events, whose level runs to infinity, apart from the others.
        """
        design, baseline = self.cell_columns().copy(), self.slices["baseline"]
        effects = design[..., self.slices["effect"]]
        design[..., baseline] -= effects.reshape(*design.shape[:2], -1, baseline.stop).sum(axis=2)
        is_tied = any(term.ties_rows for term in self.terms)
        ties = row_ties(self.patients, design, self.penalty.shape[1]) if is_tied else None
        return Glm(self.with_columns, design, self.penalty, ties).identified()

    def fit(self, start: "Effects | None" = None) -> "Effects":
        return self.solved(self.glm, None if start is None else self.start_from(start))

    def solved(self, glm: Glm, start: Array | None = None) -> "Effects":
        """By maximum likelihood, but with a weak prior on a shared coefficient that runs away.

        A cell without events has a finite limit. A slope or a factor's level that runs to infinity
        would decide other patients' outcomes arbitrarily, as would a cell that stands in for one.
        """
        fit = glm.fit(start)
        is_shared = np.arange(glm.ridge.shape[1]) >= glm.n_cell_terms
        is_shared[: self.slices["effect"].stop] = self.patients.layout.lacking.any()
        size = np.where(fit.converged[:, None], np.abs(fit.coefficients), np.inf)
        if self.patients.family.linear or not (is_shared & (size > SUSPECT)).any():
            return Effects(self, fit)
        is_vague = np.diagonal(fit.covariance, 0, 1, 2) > RUNAWAY**2
        if (runs_away := is_shared & (glm.ridge == 0) & (is_vague | (size > RUNAWAY))).any():
            fit = replace(glm, ridge=np.where(runs_away, WEAK_PRECISION, glm.ridge)).fit()
        return Effects(self, fit)

    def start_from(self, other: "Effects") -> Array:
        """Another fit's coefficients, for the terms that the two models share, and otherwise 0."""
        point = np.zeros((len(other.fit.coefficients), self.penalty.shape[1]))
        mine, theirs = self.shared_with(other.regression)
        point[:, mine] = other.fit.coefficients[:, theirs]
        return point

    def shared_with(self, other: "Regression") -> tuple[Array, Array]:
        """Where the coefficients of both models lie, in this one and in the other."""
        mine, theirs = [], []
        for name in (name for name in other.slices if name in self.slices):
            spans = [np.r_[model.slices[name]] for model in (self, other)]
            size = min(map(len, spans))  # external patients may add categories of a covariate
            mine += [spans[0][:size]]
            theirs += [spans[1][:size]]
        return np.concatenate(mine), np.concatenate(theirs)


class Jacobian(NamedTuple):
    """Of the rows' expected outcomes, which run over t: the arms, causes and periods.

    An arm has few of the coefficients, so it keeps only those, as (study, row, outcome, used).
    """

    blocks: list[tuple[Array, Array]]
    size: int  # of the causes' coefficients together

    def times(self, vectors: Array) -> Array:
        """From (study, coefficient, any) to (study, row, t, any)."""
        products = [block @ vectors[:, None, used] for used, block in self.blocks]
        return np.concatenate(products, axis=2)

    def overall(self, prevalence: Array) -> Array:
        """The rows' average, (study, t, coefficient)."""
        studies, _, outcomes, _ = self.blocks[0][1].shape
        total = np.zeros((len(self.blocks), studies, outcomes, self.size))
        for of_arm, (used, block) in zip(total, self.blocks, strict=True):
            of_arm[..., used] = np.einsum("...r,...rou->...ou", prevalence, block)
        return np.concatenate(total, axis=1)

    def add_to(self, gradient: Array, weights: Array) -> None:
        """To (study, any, row, coefficient), summed over t with `weights`, (study, any, row, t)."""
        by_arm = np.split(weights[..., None, :], len(self.blocks), axis=-1)
        for of_arm, (used, block) in zip(by_arm, self.blocks, strict=True):
            gradient[..., used] += (of_arm @ block[:, None])[..., 0, :]


class Effects:
    """A fitted model's standardized outcomes, and how the data move them."""

    def __init__(self, regression: Regression, fit: Fit) -> None:
        self.regression = regression
        self.fit = fit
        self.coefficients = fit.coefficients
        self.patients = regression.patients

    def at(self, coefficients: Array) -> "Effects":
        return Effects(self.regression, self.fit.glm.at(coefficients))

    def _by_study(self, values: Array) -> Array:
        causes = self.patients.family.causes
        return values.reshape(len(values) // causes, causes, *values.shape[1:])

    @cached_property
    def predictions(self) -> Array:
        """Each trial patient's expected outcome: (study, arm, cause and period, patient)."""
        glm, trial, shares = self.fit.glm, self.patients.trial, self.regression.shares
        levels = self._by_study(glm.on_cells(self.coefficients))
        slopes = self._by_study(self.coefficients[:, glm.n_cell_terms :])
        arms = (
            Profiles(
                in_arm.covariates[:: trial.family.causes],
                in_arm.cells.lookup,
                shares,
                trial.event_timing[0, arm],
                used,
                in_arm.n_trends,
            )
            for arm, (in_arm, used) in enumerate(self.regression.counterfactuals())
        )
        with np.errstate(over="ignore"):
            return np.stack([arm.expected(trial.family, levels, slopes) for arm in arms], axis=1)

    @cached_property
    def expected(self) -> Array:
        """(study, row, arm, cause and period). NaN where the fit failed, or a row lost an arm."""
        trial = self.patients.trial
        expected = np.moveaxis(self.predictions @ self.regression.shares[:, None].mT, -1, 1)
        has_arms = ((trial.by_row(trial.weight) > 1e-9) | trial.layout.lacking).all(axis=(1, 2))
        usable = self._by_study(self.fit.converged & has_arms).all(axis=1)
        return np.where(usable[:, None, None, None], expected, np.nan)

    def _pullback(self, arm: int, weights: Array) -> tuple[Array, Array]:
        """The coefficients that an arm has, and the gradient in them of its rows' outcomes.

        That is summed with `weights`, (any, study, cause and period), to (any, batch, row, used).
        """
        patients, columns = self.regression.in_arm(arm)
        in_arm, shares = self.regression.representatives(patients, arm)
        family, glm = in_arm.family, self.fit.glm
        in_its_cells = Glm(in_arm, glm.design[: in_arm.n_cells], glm.ridge)
        used = np.r_[: glm.n_cell_terms, glm.n_cell_terms + columns]
        eta = self._by_study(in_its_cells.predictor(self.coefficients[:, None, used])[:, 0])
        weights = weights.reshape(len(weights), -1, family.causes, family.periods, 1)
        shares = np.repeat(shares, family.causes, axis=0) if len(shares) > 1 else shares
        cells = glm.design[arm * in_arm.n_subgroups + np.arange(in_arm.n_rows) % in_arm.n_subgroups]
        n_parts = min(len(weights) * eta.size // AT_ONCE + 1, len(weights))
        parts = []
        for some in np.array_split(weights, n_parts):
            slope = family.expected_slope(eta, some, in_arm.event_timing[0, arm])
            slope = slope.reshape(len(some), -1, *eta.shape[2:])
            by_row = (slope @ shares.mT).mT  # (any, batch, row, period)
            on_columns = [
                (shares * over_periods(slope, pattern)[..., None, :])
                @ in_arm.covariates[:, span].mT
                for span, pattern in PatientColumns(in_arm).blocks
            ]
            on_cells = (by_row[..., None, :] @ cells)[..., 0, :]
            parts.append(np.concatenate([on_cells, *on_columns], -1))
        return used, np.concatenate(parts)

    @cached_property
    def jacobian(self) -> Jacobian:
        studies, rows, arms, size = self.expected.shape
        causes, count = self.patients.family.causes, self.coefficients.shape[1]
        blocks = []
        for arm in range(arms):
            used, gradient = self._pullback(arm, np.eye(size))
            gradient = gradient.reshape(size, studies, causes, rows, -1).transpose(1, 3, 0, 2, 4)
            of_causes = (count * np.arange(causes)[:, None] + used).ravel()
            blocks.append((of_causes, gradient.reshape(studies, rows, size, -1)))
        return Jacobian(blocks, causes * count)

    @cached_property
    def _difference(self) -> Array:
        """(study, arm, cause and period): the weights of the treated arms' mean less control."""
        family, arms = self.patients.family, self.patients.n_arms
        event_timing = self.patients.event_timing
        units = np.eye(family.causes * family.periods)[:, None, None]
        weights = family.outcome(units, event_timing) - family.outcome(0 * units, event_timing)
        return np.moveaxis(weights * np.r_[-1, np.full(arms - 1, 1 / (arms - 1))], 0, -1)

    @cached_property
    def estimate(self) -> Array:
        """θ, (study, row): treated minus control."""
        outcomes = self.patients.family.outcome(self.expected, self.patients.event_timing[:, None])
        return outcomes[..., 1:].mean(axis=-1) - outcomes[..., 0]

    @cached_property
    def gradient(self) -> Array:
        """G, of θ: (batch, row, coefficient)."""
        batch, count = self.coefficients.shape
        gradient = np.zeros((batch, self.patients.n_rows, count))
        for arm in range(self.patients.n_arms):
            used, of_arm = self._pullback(arm, self._difference[None, :, arm])
            gradient[..., used] += of_arm[0]
        return gradient

    @cached_property
    def loadings(self) -> Array:
        """G (M'WM)⁻¹."""
        return self.loadings_of(self.gradient)

    def loadings_of(self, gradient: Array) -> Array:
        """How (batch, any, coefficient) of some effects carries each score into them."""
        return solve(self.fit.information, gradient.mT).mT

    def unknowns(self, gradient: Array, loadings: Array) -> Array:
        """Those effects' error terms, (batch, any, term), that no patient's residual shows."""
        return self.prior_errors(loadings)

    def prior_errors(self, loadings: Array, with_ties: bool = True) -> Array:
        """The data say little of departures, trends and tied hazards, so their priors count."""
        glm = self.fit.glm
        trends = slice(glm.ridge.shape[1] - glm.patients.n_trends, None)
        spans = [self.regression.slices.get(DEPARTURE, slice(0)), trends]
        parts = [loadings[..., span] * np.sqrt(glm.ridge[:, None, span]) for span in spans]
        if glm.ties and with_ties:
            of_contrasts = loadings @ glm.ties.contrasts.T
            parts.append(of_contrasts * np.sqrt(glm.ties.precision[:, None]) * TIE_SHARE)
        return np.concatenate(parts, axis=-1)

    @property
    def fisher_covariance(self) -> Array:
        """G (M'WM)⁻¹ G'."""
        return self.loadings @ self.gradient.mT

    @property
    def influence(self) -> Array:
        """Each effect's derivative in each response: (batch, row, period, patient)."""
        return self.fit.influence(self.loadings)

    @cached_property
    def bias_matrix(self) -> Array:
        """``B = G (M'WM)⁻¹ M'W M₂``, where M₂ marks the external patients of each row."""
        fit, patients = self.fit, self.patients
        marked = over_periods(fit.glm.predictor(self.loadings) * fit.working_weights[:, None])
        return patients.by_row(marked)[..., patients.n_arms :, :].sum(axis=-2)
