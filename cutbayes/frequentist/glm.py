"""One weighted generalized linear model, fitted to a batch of studies at once.

The linear predictor is ``(design · coefficients)[stratum, period] + β'x + offset``. Summing by
stratum first makes the cost per patient independent of the number of subgroups.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.regression import Moments
from cutbayes.study.patients import Patients

MAX_ITERATIONS = 100
# Newton's method squares its error, so the step taken at this decrement leaves about 1e-10.
TOLERANCE = 1e-10
# A Newton step that moves no linear predictor by more than this cannot overshoot.
SAFE_STEP = 1.5


def strata_design(patients: Patients, shifts: Array | None = None) -> Array:
    """(stratum, period, coefficient): a control and a treated cell per subgroup and period.

    External controls share the control cells, plus any change over time, plus `shifts`, (source,
    subgroup, coefficient).
    """
    size, periods = patients.n_subgroups, patients.family.periods
    cells = np.eye(2 * size * periods).reshape(2, size, periods, -1)
    blocks = [cells[[0, 1, *[0] * patients.n_sources]]]
    terms = [] if patients.period_shares is None else [_over_time(patients.period_shares)[:, None]]
    for external in terms if shifts is None else [*terms, shifts[:, :, None]]:
        blocks.append(np.zeros((*blocks[0].shape[:3], external.shape[-1])))
        blocks[-1][2:] = external
    return np.concatenate(blocks, axis=-1).reshape(patients.n_strata, periods, -1)


def _over_time(shares: Array) -> Array:
    """(source, period, coefficient): each period against the fullest, with a mean of zero."""
    sources, periods = shares.shape
    contrasts = np.zeros((sources, periods, sources, periods - 1))
    for source, own in enumerate(shares):
        columns = np.eye(periods)
        columns[own.argmax()] -= own / own.max()
        contrasts[source, :, source] = np.delete(columns, own.argmax(), axis=1)
    return contrasts.reshape(sources, periods, -1)


def first_shift(patients: Patients) -> int:
    """Where the `shifts` of a `strata_design` begin."""
    return strata_design(patients).shape[-1]


def source_shifts(patients: Patients) -> Array:
    """One shift per source."""
    return np.repeat(np.eye(patients.n_sources)[:, None, :], patients.n_subgroups, axis=1)


def subgroup_shifts(patients: Patients) -> Array:
    """One shift per source and subgroup."""
    shape = (patients.n_sources, patients.n_subgroups)
    return np.eye(shape[0] * shape[1]).reshape(*shape, shape[0] * shape[1])


def solve(information: Array, right: Array) -> Array:
    """``information⁻¹ right``, scaled so that units do not matter. Unused coefficients get 0."""
    diagonal = np.diagonal(information, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 1e-200, 1 / np.sqrt(np.maximum(diagonal, 1e-200)), 0.0)[..., None]
    scaled = scale * information * scale.mT + 1e-13 * np.eye(diagonal.shape[-1])
    return scale * np.linalg.solve(scaled, scale * right)


@dataclass(frozen=True, eq=False)
class Glm:
    """A model for some patients. `ridge` is the precision of a zero-mean normal prior."""

    patients: Patients
    design: Array
    ridge: Array | float = 0.0
    offset: Array | float = 0.0  # (period, stratum), beyond the patients' known distortion

    @property
    def n_cells(self) -> int:
        return self.design.shape[-1]

    @cached_property
    def _flat(self) -> Array:
        return self.design.transpose(1, 0, 2).reshape(-1, self.n_cells)

    def on_strata(self, coefficients: Array) -> Array:
        """(..., coefficient) to (..., period, stratum), without covariates or offsets."""
        strata = coefficients[..., : self.n_cells] @ self._flat.T
        return strata.reshape(*strata.shape[:-1], *self.design.shape[1::-1])

    def on_rows(self, vectors: Array, offset: Array | float = 0.0) -> Array:
        """M v: (batch, any, coefficient) to (batch, any, period, patient)."""
        rows = self.patients.by_patient(self.on_strata(vectors) + offset)
        if self.patients.n_terms:
            slopes, terms = vectors[..., self.n_cells :], self.patients.covariates
            rows += (slopes * terms if self.patients.n_terms == 1 else slopes @ terms)[:, :, None]
        return rows

    def project(self, rows: Array) -> Array:
        """M'r: (batch, any, period, patient) to (batch, any, coefficient)."""
        strata = self.patients.by_stratum(rows)
        cells = strata.reshape(*strata.shape[:2], -1) @ self._flat
        return np.concatenate([cells, over_periods(rows) @ self.patients.covariates.mT], axis=-1)

    def information(self, weight: Array) -> Array:
        """M'WM plus the prior's precision, for `weight` (batch, period, patient)."""
        patients, cells = self.patients, self.n_cells
        batch, size = max(len(weight), patients.batch), cells + patients.n_terms
        matrix = np.zeros((batch, size, size))
        totals = patients.by_stratum(weight)
        matrix[:, :cells, :cells] = (self._flat.T * totals.reshape(len(totals), 1, -1)) @ self._flat
        for term in range(patients.n_terms):
            column = self.project((weight * patients.covariates[:, term, None])[:, None])[:, 0]
            matrix[:, cells + term] = matrix[:, :, cells + term] = column
        return matrix + self.ridge * np.eye(size)

    def at(self, coefficients: Array) -> "Fit":
        return Fit(self, coefficients, np.ones(len(coefficients), dtype=bool))

    def start(self) -> Array:
        """Each cell's own mean, for a `strata_design`."""
        patients = self.patients
        events, mass = (
            patients.by_stratum(values)
            for values in (patients.mass * patients.response, patients.mass)
        )
        cells = self._flat[:, : 2 * patients.n_subgroups * patients.family.periods]
        events, mass = (values.reshape(len(values), -1) @ cells for values in (events, mass))
        start = np.zeros((patients.batch, self.n_cells + patients.n_terms))
        start[:, : cells.shape[1]] = patients.family.glm.link(events / np.where(mass > 0, mass, 1))
        return start

    def fit(self, start: Array | None = None) -> "Fit":
        """Maximize by Newton's method. Each study stops when it has converged.

        Under separation the coefficients run toward infinity, but the fitted means and the effects
        converge to their finite limits.
        """
        coefficients = self.start() if start is None else start.copy()
        active, model = np.arange(len(coefficients)), self
        for _ in range(MAX_ITERATIONS):
            point = model.at(coefficients[active])
            step, decrement = point.newton_step()
            coefficients[active] += step if self.patients.family.linear else _shortened(point, step)
            going = (decrement > TOLERANCE) & (not self.patients.family.linear)
            active = active[going]
            if not going.any():
                break
            if not going.all():
                model = replace(model, patients=model.patients.select(going))
        converged = np.asarray(np.isfinite(coefficients).all(axis=1))
        converged[active] = False
        return Fit(self, np.nan_to_num(coefficients), converged)


def over_periods(rows: Array) -> Array:
    return rows[..., 0, :] if rows.shape[-2] == 1 else rows.sum(axis=-2)


def _shortened(point: "Fit", step: Array) -> Array:
    """Halve each long step until it improves the likelihood."""
    model = point.model
    reach = np.abs(model.on_strata(step)).max(axis=(1, 2))
    step = step * (10 / np.maximum(reach, 10))[:, None]
    widest = np.abs(model.patients.covariates).max(axis=-1)
    reach = np.minimum(reach, 10) + np.vecdot(np.abs(step[:, model.n_cells :]), widest)
    while (doubtful := reach > SAFE_STEP).any():
        part = replace(model, patients=model.patients.select(doubtful))
        origin = point.coefficients[doubtful]
        worse = ~(part.at(origin + step[doubtful]).objective >= part.at(origin).objective)
        step[np.flatnonzero(doubtful)[worse]] /= 2
        reach[doubtful] = np.where(worse & np.isfinite(reach[doubtful]), reach[doubtful] / 2, 0)
    return step


@dataclass(frozen=True, eq=False)
class Fit:
    """A model at one vector of coefficients per study."""

    model: Glm
    coefficients: Array
    converged: Array

    @property
    def patients(self) -> Patients:
        return self.model.patients

    @cached_property
    def eta(self) -> Array:
        offset = self.model.offset + self.patients.offset
        eta = self.model.on_rows(self.coefficients[:, None], offset)[:, 0]
        is_own = self.patients.levels and np.any(self.patients.distortion)
        return eta + self.patients.own_offset[:, None] if is_own else eta

    @cached_property
    def moments(self) -> Moments:
        return self.patients.family.glm.moments(self.eta)

    @property
    def objective(self) -> Array:
        """The log-likelihood plus the log prior."""
        kernel = self.patients.family.glm.log_kernel(self.eta, self.patients.response)
        penalty = np.vecdot(self.model.ridge * self.coefficients, self.coefficients)
        return over_periods(self.patients.mass * kernel).sum(axis=-1) - penalty / 2

    @cached_property
    def score_weight(self) -> Array:
        """What multiplies a row's residual in the estimating equations."""
        gain = self.moments.gain
        return self.patients.mass if isinstance(gain, float) else self.patients.mass * gain

    @property
    def score(self) -> Array:
        rows = self.score_weight * (self.patients.response - self.moments.mean)
        return self.model.project(rows[:, None])[:, 0] - self.model.ridge * self.coefficients

    def newton_step(self) -> tuple[Array, Array]:
        patients, score = self.patients, self.score
        curvature = patients.family.glm.curvature(self.eta, patients.response, self.moments)
        step = solve(self.model.information(patients.mass * curvature), score[..., None])[..., 0]
        return step, np.vecdot(step, score)

    @cached_property
    def row_information(self) -> Array:
        """W: the weight times the variance function, for a canonical link."""
        return self.score_weight * (self.moments.gain * self.moments.variance)

    @cached_property
    def information(self) -> Array:
        return self.model.information(self.row_information)

    @cached_property
    def covariance(self) -> Array:
        return solve(self.information, np.eye(self.information.shape[-1]))

    def influence(self, loadings: Array) -> Array:
        """The derivative of `loadings` · score in each response: (batch, any, period, patient)."""
        rows = self.model.on_rows(loadings)
        rows *= self.score_weight[:, None]
        return rows

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, W · m'(M'WM)⁻¹m."""
        model, cells, terms = self.model, self.model.n_cells, self.patients.covariates
        loadings = model.on_strata(self.covariance)
        own = np.einsum("bcjr,rjc->bjr", loadings[:, :cells], model.design)
        form = self.patients.by_patient(own)
        for term in range(self.patients.n_terms):
            slopes = self.covariance[:, cells + term, None, cells:] @ terms
            mixed = 2 * self.patients.by_patient(loadings[:, cells + term]) + slopes
            form += mixed * terms[:, term, None]
        return self.row_information * form
