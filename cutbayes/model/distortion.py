"""How the external controls differ from the trial's, by source and by row."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from cutbayes.arguments import Array
from cutbayes.model.clusters import robust_variance
from cutbayes.model.glm import PINNED, Fit, Glm, patient_scores, score_test, solve
from cutbayes.model.noise import estimate_noise, precision_weighted, residuals, stabilised
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import NoiseSd
from cutbayes.model.terms import DEPARTURE, departures, shift
from cutbayes.study.patients import Patients

# A cell's variance takes this many degrees of freedom from its source's, for a small one's sake.
LENT_DEGREES = 2.0


def refitted(effects: Effects, patients: Patients) -> Effects:
    """The same regression, with these patients' responses, sizes and weights."""
    glm = effects.fit.glm
    each = replace(patients, covariates=glm.patients.covariates)
    return Effects(effects.regression, replace(glm, patients=each).fit(effects.fit.coefficients))


def _weighed(effects: Effects, noise_sd: NoiseSd) -> Glm:
    """With each cell weighed by its precision. The penalties keep their force on the trial."""
    fit, trial = effects.fit, slice(effects.patients.n_trial)
    weighted = precision_weighted(fit, estimate_noise(fit, noise_sd), by_cell=True)
    now, before = (each.size[..., trial].sum(axis=-1) for each in (weighted, fit.patients))
    penalty = effects.regression.penalty
    ridge = np.where(penalty > 0, penalty * now / before, effects.regression.glm.ridge)
    return replace(fit.glm, patients=weighted, ridge=ridge)


def by_precision(effects: Effects, noise_sd: NoiseSd) -> Effects:
    """Fitted again with each cell weighed by its precision, if the family has a noise."""
    if effects.patients.family.noise_name is None:
        return effects
    return effects.regression.solved(_weighed(effects, noise_sd), effects.fit.coefficients)


class Adapted(NamedTuple):
    """The regression that borrows, and (batch, source and row) of each departure."""

    effects: Effects
    estimate: Array  # d, which is 0 where the data say nothing
    variance: Array  # of d
    prior_variance: Array


def departure_variance(estimate: Array) -> Array:
    """The prior variance ``d²/2``: from (batch, source, row) to (batch, source and row).

    So a row in line with the rest borrows nearly in full, and one far out hardly at all. Sources
    that depart together would still average out, so each variance is multiplied by how many do.
    """
    squares, others = estimate[:, :, None] ** 2, estimate[:, None] ** 2
    alike = np.minimum(squares, others) / np.maximum(others, 1e-300)
    return (estimate**2 / 2 * alike.sum(axis=2)).reshape(len(estimate), -1)


def adapt(model: Regression, noise_sd: NoiseSd) -> Adapted:
    """Give each departure its `departure_variance`, as a ridge penalty."""
    glm, span = model.glm, model.slices[DEPARTURE]
    if model.patients.family.noise_name:  # with the departures free, or they would count as noise
        glm = _weighed(model.fit(), noise_sd)
    ridge = glm.ridge.copy()
    ridge[:, span] = PINNED
    none = model.solved(replace(glm, ridge=ridge)).fit
    estimate, variance, loadings = _departures_from(none, span, model.patients.n_sources)
    prior = departure_variance(estimate)
    ridge = np.broadcast_to(none.glm.ridge, none.coefficients.shape).copy()
    ridge[:, span] = 1 / np.maximum(prior, 1 / PINNED)
    effects = Effects(model, replace(glm, ridge=ridge).fit(none.coefficients))
    variance = variance.reshape(prior.shape)
    if glm.patients.is_clustered:
        robust = robust_variance(none, loadings, glm.patients.response - effects.fit.moments.mean)
        variance = np.where(np.isfinite(variance), robust, variance)
    return Adapted(effects, estimate.reshape(prior.shape), variance, prior)


def _departures_from(none: Fit, span: slice, n_sources: int) -> tuple[Array, Array, Array]:
    """Each row's scores over their information, with the other rows' departures held at 0.

    A row's sources are taken together, or each would vouch for the others. The estimates and their
    variances are (batch, source, row). Their loadings are (batch, source and row, coefficient).
    """
    ridge = none.glm.ridge.copy()
    ridge[:, span] = 0
    at = replace(none.glm, ridge=ridge).at(none.coefficients)
    columns = at.information[..., span]
    rest = at.information + (none.glm.ridge - ridge)[..., None] * np.eye(ridge.shape[1])
    of_scores = np.eye(ridge.shape[1])[span] - solve(rest, columns).mT
    net = of_scores @ columns
    informs = np.diagonal(net, 0, 1, 2) > 1e-8 * np.diagonal(columns[:, span], 0, 1, 2) + 1e-300
    shape = (n_sources, informs.shape[1] // n_sources)
    net = np.where(informs[:, None] & informs[..., None], net, 0).reshape(-1, *shape, *shape)
    cov = np.linalg.pinv(np.einsum("bsrtr->brst", net), 1e-8, hermitian=True)
    estimate = np.einsum("brst,btr->bsr", cov, at.score[:, span].reshape(-1, *shape))
    informs = informs.reshape(estimate.shape)
    loadings = np.einsum("brst,btrc->bsrc", cov, of_scores.reshape(len(cov), *shape, -1))
    variance = np.where(informs, np.einsum("brss->bsr", cov), np.inf)
    return np.where(informs, estimate, 0), variance, loadings.reshape(of_scores.shape)


class Distortions:
    """Two nested models: a shift per source, and a shift per source and subgroup.

    `pooled` has no shift, and its patients' weights must be frequencies.
    """

    def __init__(self, pooled: Regression, noise_sd: NoiseSd) -> None:
        self.patients = stabilised(pooled.patients)
        self.pooled = Regression(self.patients, pooled.terms)
        free = shift(self.patients) if self.patients.overlaps else departures(self.patients)
        self.saturated = self.pooled.plus(free).fit()
        self.noise = estimate_noise(self.saturated.fit, noise_sd)
        self._noise_varies = bool(self.patients.family.noise_name) and noise_sd == "by_source"

    @cached_property
    def by_subgroup(self) -> Effects:
        weighted = precision_weighted(self.saturated.fit, self.noise)
        is_same = weighted is self.saturated.fit.patients
        return self.saturated if is_same else refitted(self.saturated, weighted)

    @cached_property
    def weighted(self) -> Regression:
        """The pooled model, with each patient weighed by their precision."""
        patients = replace(self.patients, size=self.by_subgroup.fit.patients.size)
        return Regression(patients, self.pooled.terms)

    @cached_property
    def by_source(self) -> Effects:
        if self.patients.overlaps:
            return self.by_subgroup
        model, free = self.weighted.plus(shift(self.patients)), self.by_subgroup
        start = model.start_from(free)
        shifts = free.fit.coefficients[:, free.regression.slices[DEPARTURE]]
        by_source = shifts.reshape(len(start), *self.occupied.shape[1:])
        start[:, model.slices["distortion"]] = np.median(by_source, axis=-1)
        return model.solved(model.glm, start)

    @property
    def shifts(self) -> Array:
        """Each source's, and its standard error: (2, batch, source)."""
        return _coefficients(self.by_source, "distortion")

    @cached_property
    def of_rows(self) -> Array:
        """One study's shifts and their errors, (2, source and row). Factors are fitted in turn."""
        patients, term = self.patients, departures(self.patients)
        if not patients.overlaps:
            return self._departures(self.by_subgroup)
        parts = []
        for factor in range(patients.n_factors):
            levels = replace(term, columns=term.columns[:, :, patients.layout.factor == factor])
            fit = self.weighted.plus(levels).fit(self.by_source)
            parts.append(self._departures(fit).reshape(2, patients.n_sources, -1))
        return np.concatenate(parts, axis=-1).reshape(2, -1)

    def _departures(self, effects: Effects) -> Array:
        """A row may be noisier than its source, so it gets the sandwich's error if larger."""
        (estimate, se), fit = _coefficients(effects, DEPARTURE)[:, 0], effects.fit
        if not self._noise_varies or self.patients.is_clustered:
            return np.array([estimate, se])
        loadings = fit.covariance[:, effects.regression.slices[DEPARTURE]]
        errors = fit.errors(loadings, residuals(fit, None, fit.patients).corrected)[0]
        own = (errors**2 / np.maximum(fit.patients.weight, 1e-300)).sum(axis=1)
        return np.array([estimate, np.maximum(np.sqrt(own), se)])

    @property
    def by_factor(self) -> Array:
        """For each factor, the robust score test's p-value that its levels are distorted alike."""
        patients, fit = self.patients, self.by_source.fit
        sources = patients.source == 1 + np.arange(patients.n_sources)[:, None]
        scores = np.array(
            [
                [patient_scores(fit, s * row[None]) for s in sources]
                for row in patients.membership[0]
            ]
        )
        factors = (scores[patients.layout.factor == f] for f in range(patients.n_factors))
        return np.array([score_test(np.concatenate(levels)) for levels in factors])

    @property
    def occupied(self) -> Array:
        """Which (batch, source, row) have any external patient."""
        return self.patients.by_row(self.patients.weight)[:, self.patients.n_arms :] > 1e-9

    @property
    def degrees(self) -> Array:
        return np.maximum(self.occupied.sum(axis=-1) - 1, 0).sum(axis=-1)

    @property
    def p_value(self) -> Array:
        """The test of a common distortion: by likelihood ratio, F if noise was estimated."""
        if self.patients.is_clustered:
            return self.by_factor
        fits, degrees = (self.by_subgroup.fit, self.by_source.fit), np.maximum(self.degrees, 1)
        residual, divisor = np.maximum(self.noise.degrees[:, 0], 1), degrees
        if self._noise_varies and self.patients.family.linear:
            fits, residual, divisor = self._welch(degrees)
        ratio = np.maximum(2 * (fits[0].objective - fits[1].objective), 0)
        known = np.isinf(residual).all()
        p_value = chdtrc(degrees, ratio) if known else fdtrc(degrees, residual, ratio / divisor)
        usable = (self.degrees > 0) & fits[0].converged & fits[1].converged
        return np.where(usable, p_value, np.nan)

    def _welch(self, degrees: Array) -> tuple[tuple[Fit, Fit], Array, Array]:
        """Both fits with a variance per cell, and the F distribution of their ratio.

        This is Welch's test in the general form of Johansen (1980), Biometrika 67, 85–92.
        """
        patients, fit = self.patients, self.saturated.fit

        def total(each: Array) -> Array:
            return patients.cells.sum(each[:, 0])

        squares = total(patients.mass * (patients.response - fit.moments.mean) ** 2)
        room = np.maximum(total(patients.mass) - total(fit.leverage), 0) + LENT_DEGREES
        variance = (squares + LENT_DEGREES * self.noise.value[:, patients.cell_source]) / room
        weighted = replace(patients, size=patients.size / patients.cells.lookup(variance)[:, None])
        full, common = (refitted(each, weighted).fit for each in (self.saturated, self.by_source))
        a = np.maximum((total(full.leverage - common.leverage) ** 2 / room).sum(axis=1), 1e-12)
        divisor = degrees + 2 * a - 6 * a / (degrees + 2)
        return (full, common), degrees * (degrees + 2) / (3 * a), divisor


def _coefficients(effects: Effects, term: str) -> Array:
    """A term's coefficients and their standard errors, (2, batch, coefficient)."""
    fit, span = effects.fit, effects.regression.slices[term]
    variance = np.diagonal(fit.covariance, 0, 1, 2)[:, span]
    if fit.patients.is_clustered:
        variance = robust_variance(fit, fit.covariance[:, span], fit.residuals)
    return np.array([fit.coefficients[:, span], np.sqrt(variance)])
