"""A list of terms as a regression, and the outcomes by row, arm and period that it implies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.families import Family
from cutbayes.model.glm import Fit, Glm, Ties, over_periods, solve
from cutbayes.model.terms import Term, by_arm
from cutbayes.study.patients import Patients

# On the link scale: a coefficient that is worth a closer look, and a value or a standard error that
# only separation gives.
SUSPECT, RUNAWAY = 3.0, 30.0
WEAK_PRECISION = 1 / 5.0**2
# How far a log hazard may depart from proportional hazards, in an arm where a subgroup runs out of
# patients. A tighter tie biased the other subgroups in simulations, and a looser one that subgroup.
TIE_SD = 0.5


class Profiles(NamedTuple):
    """The trial's patients, had they all been in one arm."""

    columns: Tensor  # (batch, column, patient)
    lookup: Callable[[Tensor], Tensor]  # from strata to these patients
    shares: Tensor  # (batch, row, patient), summing to 1 in each row
    timing: Tensor
    n_trends: int = 0  # of the columns, as in `Patients`

    def course(self, family: Family, levels: Tensor, slopes: Tensor, xp: ModuleType = np) -> Tensor:
        """Each patient's, (batch, cause and period, patient).

        `levels` are (batch, cause, period, stratum), and `slopes` are (batch, cause, column).
        """
        lookup, columns = self.lookup, self.columns
        if count := self.n_trends:
            trend = (slopes[..., -count:] @ columns[..., -count:, :])[..., None, :]
            levels = lookup(levels) + trend * family.period_positions[:, None]
            slopes, columns = slopes[..., :-count], columns[..., :-count, :]
            lookup = _as_they_are
        course = family.course(levels, lookup, (slopes @ columns)[..., None, :], self.timing, xp)
        return course.reshape((course.shape[0], -1, course.shape[-1]))


def standardized(
    family: Family,
    levels: Tensor,
    slopes: Tensor,
    arms: Sequence[Profiles],
    xp: ModuleType = np,
    frequencies: Array | None = None,
) -> Tensor:
    """Each row's mean course under each arm, (batch, row, arm, cause and period).

    With `frequencies`, (batch, patient), the means are weighted ones.
    """
    means = []
    for arm in arms:
        course = arm.course(family, levels, slopes, xp)
        if frequencies is not None:
            course = course * frequencies[:, None]
        means.append(arm.shares @ course.swapaxes(1, 2))
    if frequencies is None:
        return xp.stack(means, axis=2)
    return np.stack(means, axis=2) / (frequencies @ arms[0].shares[0].T)[..., None, None]


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Joined along the second axis. A batch axis of length 1 is repeated."""
    batch = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (batch, *block.shape[1:])) for block in blocks])


def _as_they_are(values: Tensor) -> Tensor:
    return values


def row_ties(patients: Patients, design: Array) -> Ties | None:
    """In an arm where some subgroup runs out of patients, keep the hazards near proportional.

    Left free, that subgroup's hazard would be 0 from then on. The contrasts are what is left of the
    arm's log hazards, less a level for each subgroup and one for each period.
    """
    trial = patients.trial
    periods, shape = trial.family.periods, (trial.n_arms, trial.n_subgroups)
    at_risk = by_arm(patients) @ patients.by_row(patients.mass[:, -1])
    runs_out = ((at_risk < 1) & ~trial.layout.lacking).any(axis=-1)
    if not runs_out.any():
        return None
    contrasts, precision = [], []
    for arm, cells in enumerate(design[: trial.n_strata].reshape(*shape, periods, -1)):
        cells = cells[~trial.layout.lacking[arm]]
        cells = cells - cells.mean(axis=0)
        cells -= cells.mean(axis=1, keepdims=True)
        contrasts.append(np.concatenate(cells))
        precision.append(np.outer(runs_out[:, arm], np.full(len(contrasts[-1]), TIE_SD**-2)))
    return Ties(np.vstack(contrasts), np.hstack(precision))


@dataclass(frozen=True, eq=False)
class Regression:
    """Coefficients run over the terms by stratum, by patient, with trends, and on the noise."""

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

    def by_stratum(self, on_noise: bool = False) -> Array:
        """(stratum, period, coefficient)."""
        terms = [t for t in self.ordered if t.groups is None and t.on_noise == on_noise]
        blocks = [term.columns.reshape(term.size, *term.columns.shape[-2:]) for term in terms]
        empty = np.zeros((0, self.patients.n_strata, 1))
        return np.concatenate(blocks or [empty]).transpose(1, 2, 0)

    def by_patient(self, arm: int | None = None) -> Array:
        """(batch, column, patient): of everybody, or of the trial's patients if all had `arm`."""
        patients = self.patients if arm is None else self.patients.trial
        group = patients.stratum // patients.n_subgroups if arm is None else np.full((1, 1), arm)
        size = patients.stratum.shape[1]
        blocks = [np.zeros((1, 0, size))]
        for term in self.ordered:
            if term.groups is not None:
                groups = np.broadcast_to(term.groups, (*term.shape, self.patients.n_groups))
                values = term.columns[..., :size] * np.moveaxis(groups[..., group], -2, 0)
                blocks.append(values.reshape(len(values), term.size, size))
        return side_by_side(blocks)

    @cached_property
    def rows(self) -> Patients:
        """The patients, with all their columns as covariates."""
        return replace(self.patients, covariates=self.by_patient(), n_trends=self.n_trends)

    @property
    def n_trends(self) -> int:
        return sum(term.size for term in self.terms if term.is_trend)

    @cached_property
    def coords(self) -> dict[str, tuple[str | int, ...]]:
        own = {dim: labels for term in self.terms for dim, labels in term.labels.items()}
        return {**self.patients.coords, **own}

    @cached_property
    def penalty(self) -> Array:
        """(batch, coefficient): of the terms whose priors are narrow."""
        return side_by_side([term.penalty for term in self.ordered if not term.on_noise])

    def in_arm(self, arm: int) -> Patients:
        trial = self.patients.trial
        stratum = arm * trial.n_subgroups + trial.stratum % trial.n_subgroups
        columns = self.by_patient(arm)
        return replace(trial, stratum=stratum, covariates=columns, n_trends=self.n_trends)

    @cached_property
    def counterfactuals(self) -> list[Patients]:
        return [self.in_arm(arm) for arm in range(self.patients.n_arms)]

    @cached_property
    def shares(self) -> Array:
        """(study, row, trial patient)."""
        trial = self.patients.trial
        weights = trial.membership * trial.weight[:: trial.family.causes, None]
        return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)

    @cached_property
    def glm(self) -> Glm:
        """With only the narrow priors. A treated arm's coefficient there is its own level.

        That keeps an arm without events, whose level runs to infinity, apart from the others.
        """
        design, baseline = self.by_stratum().copy(), self.slices["baseline"]
        effects = design[..., self.slices["effect"]]
        design[..., baseline] -= effects.reshape(*design.shape[:2], -1, baseline.stop).sum(axis=2)
        is_tied = any(term.ties_rows for term in self.terms)
        ties = row_ties(self.patients, design) if is_tied else None
        return Glm(self.rows, design, self.penalty, ties).identified()

    def fit(self, start: "Effects | None" = None) -> "Effects":
        return self.solved(self.glm, None if start is None else self.taking(start))

    def solved(self, glm: Glm, start: Array | None = None) -> "Effects":
        """By maximum likelihood, but with a weak prior on a shared coefficient that runs away.

        A cell without events has a finite limit. A slope or a factor's level that runs to infinity
        would decide other patients' outcomes arbitrarily, as would a cell that stands in for one.
        """
        fit = glm.fit(start)
        is_shared = np.arange(glm.ridge.shape[1]) >= glm.n_cells
        is_shared[: self.slices["effect"].stop] = self.patients.layout.lacking.any()
        size = np.where(fit.converged[:, None], np.abs(fit.coefficients), np.inf)
        if self.patients.family.linear or not (is_shared & (size > SUSPECT)).any():
            return Effects(self, fit)
        is_vague = np.diagonal(fit.covariance, 0, 1, 2) > RUNAWAY**2
        if (runs_away := is_shared & (glm.ridge == 0) & (is_vague | (size > RUNAWAY))).any():
            fit = replace(glm, ridge=np.where(runs_away, WEAK_PRECISION, glm.ridge)).fit()
        return Effects(self, fit)

    def taking(self, other: "Effects") -> Array:
        """Another fit's coefficients, for the terms that the two models share, and otherwise 0."""
        point = np.zeros((len(other.fit.coefficients), self.glm.ridge.shape[1]))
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


class Effects:
    """A fitted model's standardized outcomes, and how the data move them."""

    def __init__(self, regression: Regression, fit: Fit) -> None:
        self.regression = regression
        self.fit = fit
        self.patients = regression.patients

    def at(self, coefficients: Array) -> "Effects":
        return Effects(self.regression, self.fit.glm.at(coefficients))

    def _by_study(self, values: Array) -> Array:
        causes = self.patients.family.causes
        return values.reshape(len(values) // causes, causes, *values.shape[1:])

    @cached_property
    def predictions(self) -> Array:
        """Each trial patient's course in each arm: (study, arm, cause and period, patient)."""
        glm, trial, shares = self.fit.glm, self.patients.trial, self.regression.shares
        levels = self._by_study(glm.on_strata(self.fit.coefficients))
        slopes = self._by_study(self.fit.coefficients[:, glm.n_cells :])
        arms = [
            Profiles(rows.covariates, rows.by_patient, shares, trial.timing[0, arm], rows.n_trends)
            for arm, rows in enumerate(self.regression.counterfactuals)
        ]
        with np.errstate(over="ignore"):
            return np.stack([arm.course(trial.family, levels, slopes) for arm in arms], axis=1)

    @cached_property
    def course(self) -> Array:
        """(study, row, arm, cause and period). NaN where the fit failed, or a row lost an arm."""
        trial = self.patients.trial
        course = np.moveaxis(self.predictions @ self.regression.shares[:, None].mT, -1, 1)
        has_arms = ((trial.by_row(trial.observed) > 1e-9) | trial.layout.lacking).all(axis=(1, 2))
        usable = self._by_study(self.fit.converged & has_arms).all(axis=1)
        return np.where(usable[:, None, None, None], course, np.nan)

    @cached_property
    def _counterfactual_eta(self) -> list[Array]:
        """For each arm, (study, cause, period, trial patient)."""
        glm, coefficients = self.fit.glm, self.fit.coefficients[:, None]
        return [
            self._by_study(
                Glm(rows, glm.design[: rows.n_strata], glm.ridge).on_rows(coefficients)[:, 0]
            )
            for rows in self.regression.counterfactuals
        ]

    def _pullback(self, arm: int, weights: Array) -> Array:
        """The gradient of each row's course in one arm, summed with `weights`, (study, course).

        It is (batch, row, coefficient).
        """
        trial, rows = self.patients.trial, self.regression.counterfactuals[arm]
        family, shares = trial.family, self.regression.shares
        glm, eta = self.fit.glm, self._counterfactual_eta[arm]
        weights = weights.reshape(-1, family.causes, family.periods, 1)
        slope = family.course_slope(eta, weights, trial.timing[0, arm]).reshape(-1, *eta.shape[2:])
        shares = np.repeat(shares, family.causes, axis=0) if len(shares) > 1 else shares
        by_row = (slope @ shares.mT).mT  # (batch, row, period)
        cells = glm.design[arm * rows.n_subgroups :][np.arange(rows.n_rows) % rows.n_subgroups]
        on_cells = np.einsum("brp,rpc->brc", by_row, cells)
        on_columns = [
            shares @ (over_periods(slope, pattern)[:, None] * rows.covariates[:, span]).mT
            for span, pattern in rows.column_blocks
        ]
        return np.concatenate([on_cells, *on_columns], axis=-1)

    @cached_property
    def jacobian(self) -> Array:
        """Of the course: (study, row, arm, cause and period, cause and coefficient)."""
        family, arms = self.patients.family, range(self.patients.n_arms)
        units = np.eye(family.causes * family.periods)
        parts = np.array([[self._by_study(self._pullback(a, u)) for u in units] for a in arms])
        parts = parts.transpose(2, 4, 0, 1, 3, 5)
        return parts.reshape(*parts.shape[:4], -1)

    @cached_property
    def _difference(self) -> Array:
        """(study, arm, course): the weights that make the treated arms' mean, less the control."""
        family, arms, timing = self.patients.family, self.patients.n_arms, self.patients.timing
        units = np.eye(family.causes * family.periods)[:, None, None]
        weights = family.outcome(units, timing) - family.outcome(0 * units, timing)
        return np.moveaxis(weights * np.r_[-1, np.full(arms - 1, 1 / (arms - 1))], 0, -1)

    @cached_property
    def estimate(self) -> Array:
        """θ, (study, row): treated minus control."""
        outcomes = self.patients.family.outcome(self.course, self.patients.timing[:, None])
        return outcomes[..., 1:].mean(axis=-1) - outcomes[..., 0]

    @cached_property
    def gradient(self) -> Array:
        """G, of θ: (batch, row, coefficient)."""
        parts = [self._pullback(a, self._difference[:, a]) for a in range(self.patients.n_arms)]
        return np.sum(parts, axis=0)

    @cached_property
    def loadings(self) -> Array:
        """G (M'WM)⁻¹."""
        return solve(self.fit.information, self.gradient.mT).mT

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
        marked = over_periods(fit.glm.on_rows(self.loadings) * fit.row_information[:, None])
        return patients.by_row(marked)[..., patients.n_arms :, :].sum(axis=-2)
