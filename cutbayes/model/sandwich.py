"""Posterior draws as wide as the patients' own residuals say that they should be.

The noise of a continuous outcome or a count may differ along a covariate or a factor's levels,
which the likelihood does not know. Müller (2013), Econometrica 81, 1805–1849.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families import Count
from cutbayes.model.glm import Fit, Glm
from cutbayes.model.noise import typical

# A prior sd of 0.75 on each term of the log variance: a tighter one left a quiet level's interval a
# fifth too wide beside a noisy one. A squared normal residual has variance 2.
VARIANCE_PENALTY = 2 / 0.75**2
# No direction shrinks to less of its variance, which only round-off could ask for.
LEAST_SHARE = 0.1


def inflation_at(fit: Fit, noise: Array) -> Array:
    """Each response's variance as a multiple of V/size, from its sd or overdispersion."""
    family = fit.patients.family
    noise = noise**2 if family.linear else noise
    return np.asarray(family.inflation(noise, fit.moments.mean, fit.patients.size))


def widened(draws: Array, fit: Fit, inflation: Array) -> Array:
    """Draws, (draw, coefficient), stretched from the covariance Σ to ``Σ + Σ (B − A) Σ``.

    A is the likelihood's information, and B the variance of its score. `fit` is at the draws' mean.
    """
    centre, glm = draws.mean(axis=0), fit.glm
    information = fit.working_weights / inflation
    # A count's weights were evened, which is no gain or loss of patients.
    evening = inflation / typical(fit, inflation)
    share = _variance_ratio(fit, inflation, information, draws) * evening
    excess = glm.information(information * (share - 1))[0]
    scale = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)  # a spike may never leave 0
    standard = (draws - centre) / scale
    variance, axes = np.linalg.eigh(standard.T @ standard / len(draws))
    axes, sd = axes[:, variance > 1e-10], np.sqrt(variance[variance > 1e-10])
    root = scale[:, None] * axes * sd
    scores = standard @ axes / sd
    change, turn = np.linalg.eigh(root.T @ excess @ root)
    stretch = np.sqrt(np.maximum(1 + change, LEAST_SHARE)) - 1
    return draws + scores @ (turn * stretch) @ (root @ turn).T


def _variance_ratio(fit: Fit, inflation: Array, information: Array, draws: Array) -> Array:
    """Each patient's true variance over the model's, by a regression of the squared residuals.

    The residuals alone would make a small row's interval as erratic as a t statistic's error.
    """
    patients, moments = fit.patients, fit.moments
    squares = patients.size * fit.residuals**2 / moments.variance / inflation
    fitted = np.sum(np.cov(draws.T) * fit.glm.information(information)[0])
    squares /= max(1 - fitted / patients.observed.sum(), 0.5)
    observed = 1.0 * (patients.size > 0)
    of_squares = replace(
        patients, family=Count(), response=squares, size=observed, offset=0 * observed[0]
    )
    ridge = np.full_like(fit.coefficients, VARIANCE_PENALTY)
    return Glm(of_squares, fit.glm.design, ridge).fit().moments.mean
