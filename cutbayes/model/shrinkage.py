"""A fitted regression under the shrinkage priors of `fit`, without sampling.

u holds the contrasts between the rows' effects on the link scale. It gets its posterior from
`scales`, and the other coefficients follow their regression on it. Every measure then comes from
one set of coefficients, so the rows still average to the overall effect.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, helmert

from cutbayes.arguments import Array
from cutbayes.model import scales
from cutbayes.model.glm import Fit, Ties
from cutbayes.model.noise import Residuals
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import Specification
from cutbayes.model.terms import prior_unit, shrunken_part, shrunken_period_sd

# A prior precision on u that keeps it finite in a row without events. It is divided out again.
HOLDING = 1.0
# Where the noise is unknown, the sandwich covariance of u is blended with the model's, which counts
# as this many patients or clusters for each contrast. Alone it would let chance precision decide.
LENT_UNITS = 4


class Shrunken(Effects):
    """`fit` is before shrinkage, and gives the information. `coefficients` are after it."""

    def __init__(self, plain: Effects, residuals: Residuals, model: Specification) -> None:
        self.basis, self.contrasts, over_time = _contrasts(plain.regression)
        fit = plain.fit
        if not plain.patients.family.linear:
            fit = _held(fit, self.contrasts, over_time, shrunken_period_sd(model.priors))
        super().__init__(plain.regression, fit)
        self.loadings_of_u = self.contrasts @ fit.covariance
        self.precision_of_u = np.linalg.pinv(self.loadings_of_u @ self.contrasts.T, hermitian=True)
        self.following = self.precision_of_u @ self.loadings_of_u  # (batch, u, coefficient)
        self.posterior = self._posterior(residuals, model)
        move = self.posterior.mean - fit.coefficients @ self.contrasts.T
        self.coefficients = fit.coefficients + np.vecdot(self.following.mT, move[:, None])

    def _posterior(self, residuals: Residuals, model: Specification) -> scales.Normal:
        patients, precision = self.patients, self.precision_of_u
        score = np.vecdot(precision, (self.fit.coefficients @ self.contrasts.T)[:, None])
        if not patients.family.linear:
            precision = precision - HOLDING * np.eye(len(self.contrasts))
        # The score has the mean `precision · u`, and the variance that the residuals give it.
        weights = precision @ np.linalg.pinv(self._score_variance(residuals, precision), 1e-10)
        unit = np.ones((len(score), 1, 1))
        if patients.family.linear:  # each study of a batch has its own
            studies = (patients.select(np.array([study])) for study in range(len(score)))
            unit[:, 0, 0] = [prior_unit(study, model.priors) for study in studies]
        basis = unit * self.basis
        found = scales.posterior(
            basis.mT @ weights @ precision @ basis,
            np.vecdot(basis.mT @ weights, score[:, None]),
            shrunken_part(model, (), 1.0),
        )
        return scales.Normal(np.vecdot(basis, found.mean[:, None]), basis @ found.cov @ basis.mT)

    def _score_variance(self, residuals: Residuals, modelled: Array) -> Array:
        errors = self.fit.errors(self.following, residuals.corrected)
        units = self.patients.n_trial
        if self.patients.is_clustered:
            errors, units = self.patients.clusters.sum(errors), self.patients.trial.clusters.count
        errors = np.concatenate([errors, super().prior_errors(self.following, False)], axis=-1)
        sandwich = errors @ errors.mT
        dispersion = np.trace(sandwich, 0, 1, 2) / np.trace(modelled, 0, 1, 2).clip(1e-300)
        trust = 0.0  # an event's variance follows from its chance, as `fit` too has it
        if self.patients.family.noise_name or self.patients.is_clustered:
            trust = units / (units + LENT_UNITS * len(self.contrasts))
        return trust * sandwich + (1 - trust) * dispersion[:, None, None] * modelled

    def loadings_of(self, gradient: Array) -> Array:
        """Given u, whose own uncertainty is among the `unknowns`."""
        return super().loadings_of(gradient) - gradient @ self.following.mT @ self.loadings_of_u

    def unknowns(self, gradient: Array, loadings: Array) -> Array:
        of_u = gradient @ self.following.mT @ self._root
        return np.concatenate([self.prior_errors(loadings), of_u], axis=-1)

    @cached_property
    def _root(self) -> Array:
        variance, axes = np.linalg.eigh(self.posterior.cov)
        return axes * np.sqrt(variance.clip(0))[:, None]


def _held(fit: Fit, contrasts: Array, over_time: Array, sd: float) -> Fit:
    """Fitted again, with a weak prior on u and the shrinkage prior on changes over the periods."""
    glm, batch = fit.glm, len(fit.coefficients)
    precision = np.repeat([HOLDING, sd**-2], [len(contrasts), len(over_time)])
    ties = Ties(np.vstack([contrasts, over_time]), np.tile(precision, (batch, 1)))
    if glm.ties:
        ties = Ties(np.vstack([ties[0], glm.ties[0]]), np.hstack([ties[1], glm.ties[1]]))
    # With several subgroups a cell may be at its limit, which is no place to start from.
    start = fit.coefficients if glm.patients.n_subgroups == 1 else None
    return replace(glm, ties=ties).fit(start)


def _contrasts(regression: Regression) -> tuple[Array, Array, Array]:
    """How the levels' departures make u, and how the coefficients do.

    Last come the contrasts of how a row's effect changes over the periods.
    """
    patients, size = regression.patients, regression.penalty.shape[1]
    unit, arms, rows = np.eye(size), patients.n_arms, patients.n_rows
    assessed = ~(patients.layout.lacking[1:] | patients.layout.lacking[0])
    bases, contrasts, over_time = [], [], [np.zeros((0, size))]
    for arm, is_assessed in enumerate(assessed, 1):
        if patients.overlaps:
            span = np.r_[regression.slices["level_effect"]].reshape(-1, rows)[arm - 1]
            in_arm, used = regression.in_arm(arm)
            columns = in_arm.covariates[0, np.isin(used + regression.n_cell_terms, span)]
            spread, axes = np.linalg.eigh(columns @ columns.T)
            basis = axes[:, spread > 1e-9 * spread[-1]].T
            basis[np.abs(basis) < 1e-12] = 0  # a level that lacks an arm has no coefficient
            contrasts.append(basis @ unit[span])
            if "level_trend" in regression.slices:
                trends = unit[regression.slices["level_trend"]].reshape(arms, rows, size)
                over_time.append(trends[arm] - trends[0])
        else:
            basis = helmert(is_assessed.sum()) @ np.eye(rows)[is_assessed]
            cells = regression.glm.design[: arms * rows] @ unit[: regression.n_cell_terms]
            effects = np.tensordot(basis, cells[arm * rows :][:rows] - cells[:rows], 1)
            contrasts.append(effects.mean(axis=1))
            changes = helmert(patients.family.periods) @ effects
            over_time.append(changes.reshape(-1, size))
        bases.append(basis)
    return block_diag(*bases), np.vstack(contrasts), np.vstack(over_time)
