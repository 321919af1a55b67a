"""One weighted generalized linear model, fitted to a batch of studies at once.

The linear predictor is ``(design · coefficients)[cell, period] + β'x + offset``. Summing by
cell first makes the cost per patient independent of the number of subgroups.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from cutbayes.arguments import Array
from cutbayes.families.base import Moments
from cutbayes.model.columns import PatientColumns, over_periods
from cutbayes.study.patients import Patients

MAX_ITERATIONS = 100
# Newton's method squares its error, so the step taken at this decrement leaves about 1e-10.
TOLERANCE = 1e-10
# A Newton step that moves no linear predictor by more than this cannot overshoot.
SAFE_STEP = 1.5
# A prior precision that holds a coefficient at 0.
PINNED = 1e30


def solve(information: Array, right: Array) -> Array:
    """``information⁻¹ right``, scaled so that units do not matter. Unused coefficients get 0."""
    diagonal = np.diagonal(information, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 1e-200, 1 / np.sqrt(np.maximum(diagonal, 1e-200)), 0.0)[..., None]
    scaled = scale * information
    scaled *= scale.mT
    scaled += 1e-13 * np.eye(diagonal.shape[-1])
    return scale * np.linalg.solve(scaled, scale * right)


class Ties(NamedTuple):
    """A normal prior around 0 on some contrasts of the coefficients."""

    contrasts: Array  # (contrast, coefficient)
    precision: Array  # (batch, contrast), which is 0 where a study leaves them free


@dataclass(frozen=True, eq=False)
class Glm:
    """`design` is (cell, period, coefficient), and the patients' covariates are the rest.

    `ridge`, (batch, coefficient), is the precision of a normal prior around 0.
    """

    patients: Patients
    design: Array
    ridge: Array
    ties: Ties | None = None

    @property
    def n_cell_terms(self) -> int:
        return self.design.shape[-1]

    @cached_property
    def columns(self) -> PatientColumns:
        return PatientColumns(self.patients)

    @cached_property
    def _flat(self) -> Array:
        return self.design.transpose(1, 0, 2).reshape(-1, self.n_cell_terms)

    def on_cells(self, coefficients: Array) -> Array:
        """(..., coefficient) to (..., period, cell), without covariates or offsets."""
        cells = coefficients[..., : self.n_cell_terms] @ self._flat.T
        return cells.reshape(*cells.shape[:-1], *self.design.shape[1::-1])

    def predictor(self, vectors: Array) -> Array:
        """M v: (batch, any, coefficient) to (batch, any, period, patient)."""
        values = self.patients.cells.lookup(self.on_cells(vectors))
        if self.patients.n_columns:
            values += self.columns.times(vectors[..., self.n_cell_terms :])
        return values

    def project(self, values: Array) -> Array:
        """M'r: (batch, any, period, patient) to (batch, any, coefficient)."""
        cells = self.patients.cells.sum(values)
        cells = cells.reshape(*cells.shape[:2], -1) @ self._flat
        return np.concatenate([cells, self.columns.project(values)], axis=-1)

    @cached_property
    def tie_precision(self) -> Array:
        assert self.ties is not None
        return (self.ties.contrasts.T * self.ties.precision[:, None]) @ self.ties.contrasts

    def pull(self, coefficients: Array) -> Array:
        """The prior's precision times the coefficients, which is minus its gradient."""
        pull = self.ridge * coefficients
        if self.ties:
            pull += np.vecdot(self.tie_precision, coefficients[:, None])
        return pull

    def information(self, weight: Array) -> Array:
        """M'WM plus the prior's precision, for `weight` (batch, period, patient)."""
        patients, cells = self.patients, self.n_cell_terms
        batch, size = max(len(weight), patients.batch), cells + patients.n_columns
        matrix = np.zeros((batch, size, size))
        totals = patients.cells.sum(weight)
        matrix[:, :cells, :cells] = (self._flat.T * totals.reshape(len(totals), 1, -1)) @ self._flat
        if patients.n_columns:
            matrix[:, cells:, cells:] = self.columns.gram(weight)
            crossed = self.columns.cell_totals(weight)
            matrix[:, cells:, :cells] = crossed.reshape(*crossed.shape[:2], -1) @ self._flat
            matrix[:, :cells, cells:] = matrix[:, cells:, :cells].mT
        matrix[:, range(size), range(size)] += self.ridge
        if self.ties:
            matrix += self.tie_precision
        return matrix

    def select(self, members: Array) -> "Glm":
        """Some of the batch."""
        ridge = self.ridge[members] if len(self.ridge) > 1 else self.ridge
        ties = self.ties and self.ties._replace(precision=self.ties.precision[members])
        return Glm(self.patients.select(members), self.design, ridge, ties)

    def identified(self) -> "Glm":
        """With each free coefficient held at 0 whose column the free ones before it determine."""
        few = self.select(np.arange(min(self.patients.batch, 4)))
        gram = few.information(1.0 * (few.patients.mass > 0)).sum(axis=0)
        is_free = (self.ridge == 0).all(axis=0)
        gram = gram[np.ix_(is_free, is_free)]
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        scaled = gram / scale / scale[:, None]
        np.fill_diagonal(scaled, 1 + 1e-11)
        is_aliased = np.zeros_like(is_free)
        is_aliased[is_free] = np.diag(np.linalg.cholesky(scaled)) < 1e-4
        return replace(self, ridge=np.where(is_aliased, PINNED, self.ridge))

    def at(self, coefficients: Array) -> "Fit":
        return Fit(self, coefficients, np.ones(len(coefficients), dtype=bool))

    def start(self) -> Array:
        """The link of the mean, for the first coefficients as long as no two share a cell."""
        patients, marks = self.patients, self._flat == 1
        marks = marks[:, (marks.cumsum(axis=1) <= 1).all(axis=0)]
        events, mass = (
            patients.cells.sum(values).reshape(-1, len(marks)) @ marks
            for values in (patients.mass * patients.response, patients.mass)
        )
        start = np.zeros((patients.batch, self.n_cell_terms + patients.n_columns))
        start[:, : marks.shape[1]] = patients.family.link(events / np.where(mass > 0, mass, 1))
        if self.ties:  # a cell without events would drag the others from a start at its limit
            is_tied = self.ties.precision @ np.abs(self.ties.contrasts) > 0
            start = np.where(is_tied, start.clip(-5, 1), start)
        return start * (self.ridge == 0)

    def fit(self, start: Array | None = None) -> "Fit":
        """Maximize by Newton's method. Each study stops when it has converged.

        Under separation the coefficients run toward infinity, but the fitted means and the effects
        converge to their finite limits.
        """
        model, patients = self, self.patients
        if not (patients.n_columns or patients.family.linear or patients.offset.any()):
            model = replace(self, patients=patients.by_cell)
        coefficients = model.start() if start is None else start.copy()
        active = np.arange(len(coefficients))
        for _ in range(MAX_ITERATIONS):
            point = model.at(coefficients[active])
            step, decrement = point.newton_step()
            coefficients[active] += step if self.patients.family.linear else _shortened(point, step)
            going = (decrement > TOLERANCE) & (not self.patients.family.linear)
            active = active[going]
            if not going.any():
                break
            if not going.all():
                model = model.select(going)
        converged = np.asarray(np.isfinite(coefficients).all(axis=1))
        converged[active] = False
        return Fit(self, np.nan_to_num(coefficients), converged)


def _shortened(point: "Fit", step: Array) -> Array:
    """Halve each long step until it improves the likelihood."""
    model = point.glm
    step = step * (10 / np.maximum(np.abs(model.on_cells(step)).max(axis=(1, 2)), 10))[:, None]
    covariates = model.patients.covariates
    reach = np.abs(model.on_cells(step)).max(axis=(1, 2))
    reach += np.vecdot(np.abs(step[:, model.n_cell_terms :]), np.abs(covariates).max(axis=-1))
    if (reach > SAFE_STEP).any():  # that bound is quick, and this one exact
        reach = np.abs(model.predictor(step[:, None])).max(axis=(1, 2, 3))
    while (doubtful := reach > SAFE_STEP).any():
        part, origin = model.select(doubtful), point.coefficients[doubtful]
        worse = ~(part.at(origin + step[doubtful]).objective >= part.at(origin).objective)
        step[np.flatnonzero(doubtful)[worse]] /= 2
        reach[doubtful] = np.where(worse & np.isfinite(reach[doubtful]), reach[doubtful] / 2, 0)
    return step


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at one vector of coefficients per study."""

    glm: Glm
    coefficients: Array
    converged: Array

    @property
    def patients(self) -> Patients:
        return self.glm.patients

    @cached_property
    def eta(self) -> Array:
        eta = self.glm.predictor(self.coefficients[:, None])[:, 0]
        return eta + self.patients.offset[:, None] if self.patients.offset.any() else eta

    @cached_property
    def moments(self) -> Moments:
        return self.patients.family.moments(self.eta)

    @property
    def residuals(self) -> Array:
        """Each response less its fitted mean."""
        return self.patients.response - self.moments.mean

    @property
    def objective(self) -> Array:
        """The log-likelihood plus the log prior."""
        kernel = self.patients.family.log_kernel(self.eta, self.patients.response)
        penalty = np.vecdot(self.glm.pull(self.coefficients), self.coefficients)
        return over_periods(self.patients.mass * kernel).sum(axis=-1) - penalty / 2

    @cached_property
    def score_weight(self) -> Array:
        """What multiplies a response's residual in the estimating equations."""
        gain = self.moments.gain
        return self.patients.mass if isinstance(gain, float) else self.patients.mass * gain

    @property
    def score(self) -> Array:
        values = self.score_weight * self.residuals
        return self.glm.project(values[:, None])[:, 0] - self.glm.pull(self.coefficients)

    def newton_step(self) -> tuple[Array, Array]:
        patients, score = self.patients, self.score
        curvature = patients.family.curvature(self.eta, patients.response, self.moments)
        step = solve(self.glm.information(patients.mass * curvature), score[..., None])[..., 0]
        return step, np.vecdot(step, score)

    @cached_property
    def working_weights(self) -> Array:
        """W: the weight times the variance function, for a canonical link."""
        return self.score_weight * (self.moments.gain * self.moments.variance)

    @cached_property
    def information(self) -> Array:
        return self.glm.information(self.working_weights)

    @cached_property
    def covariance(self) -> Array:
        return solve(self.information, np.eye(self.information.shape[-1]))

    def influence(self, loadings: Array) -> Array:
        """The derivative of `loadings` · score in each response: (batch, any, period, patient)."""
        values = self.glm.predictor(loadings)
        values *= self.score_weight[:, None]
        return values

    def errors(self, loadings: Array, residuals: Array) -> Array:
        """`influence` times the residuals, over each patient's periods: (batch, any, patient)."""
        glm, values = self.glm, self.score_weight * residuals
        on_cells = glm.on_cells(loadings)
        total = glm.columns.times_summed(loadings[..., glm.n_cell_terms :], values)
        for period in range(values.shape[1]):  # in turn, to spare memory
            total += self.patients.cells.lookup(on_cells[:, :, period]) * values[:, None, period]
        return total

    @property
    def leverage(self) -> Array:
        """How far each fitted η follows, if all its patient's working responses rise by 1.

        That is ``m'(M'WM)⁻¹ Σ W m`` over the patient's periods. With one period it is the hat
        matrix's diagonal. With several, that diagonal would hold only a part of a slope's leverage.
        """
        model, patients, cells = self.glm, self.patients, self.glm.n_cell_terms
        loadings, weight = model.on_cells(self.covariance), self.working_weights
        total = np.zeros((len(loadings), *weight.shape[1:]))
        if patients.n_columns:
            total += model.columns.leverage(self.covariance[:, cells:, cells:], weight)
            for span, pattern in model.columns.blocks:
                summed = over_periods(weight, pattern)[:, None]
                crossed = model.columns.dotted(loadings[:, cells:], span)
                total += crossed * summed
                total += over_periods(weight * crossed)[:, None] * pattern[:, None]
        for period in range(weight.shape[1]):
            of_cells = np.einsum("bcjr,rc->bjr", loadings[:, :cells], model.design[:, period])
            total += self.patients.cells.lookup(of_cells) * weight[:, period, None]
        return total


def patient_scores(fit: Fit, column: Array) -> Array:
    """Each patient's or cluster's score for a column, (period or 1, patient), net of the model's.

    They are all 0 if the model holds the column already. With competing risks they are the event's.
    """
    model, weight = fit.glm, fit.working_weights
    totals = model.project((weight * column)[:, None])
    rest = column - model.predictor(solve(fit.information, totals.mT).mT)[0, 0]
    is_new = (weight[0] * rest**2).sum() > 1e-8 * (weight[0] * column**2).sum()
    surprise = fit.score_weight * fit.residuals
    scores = (rest * surprise[0]).sum(axis=0) if is_new else np.zeros(rest.shape[1])
    return fit.patients.clusters.sum(scores[None])[0] if fit.patients.is_clustered else scores


def score_test(scores: Array) -> float:
    """The p-value from (column, patient), with the sandwich's variance. NaN if no column is new.

    Boos (1992), The American Statistician 46, 327–333.
    """
    lengths = np.linalg.norm(scores, axis=1)
    scores = scores[lengths > 0] / lengths[lengths > 0, None]
    if not len(scores):
        return np.nan
    total = scores.sum(axis=1)
    weighted, _, rank, _ = np.linalg.lstsq(scores @ scores.T, total, rcond=1e-8)
    return float(chdtrc(rank, weighted @ total))
