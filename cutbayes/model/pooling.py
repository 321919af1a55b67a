"""Analyst 1's prior on binary cells, partially pooled by empirical Bayes.

Under a flat prior on the log-odds, the posterior variance of a cell of n patients is only
(n − 1)/(n + 1) of its sampling variance. A prior as wide as the cells really are has no such bias.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from cutbayes.arguments import Array
from cutbayes.model.approximation import posterior_mode
from cutbayes.model.borrowing import POOLED
from cutbayes.model.design import Design

# The spreads of the baselines and the effects that are weighed, as shares of the unpooled prior's.
GRID = np.array(list(product(np.geomspace(0.02, 1, 10), repeat=2)))
TYPICAL = np.array([0.25, 0.15])


def with_pooled_cells(design: Design) -> Design:
    """Each spread is its posterior geometric mean, under a half-normal prior."""
    priors, patients = design.priors, design.centred
    if not (priors.pool_cells and priors.correlation and patients.family.pools_cells):
        return design
    if patients.n_subgroups == 1:
        return design
    typical = _pooled(design, TYPICAL)
    fit, cells = posterior_mode(typical, POOLED, {}).fit, 2 * patients.n_subgroups
    # The likelihood as a normal, in the cells' standardized coefficients.
    information = np.linalg.inv(fit.covariance[0, :cells, :cells])
    pull, curvature = information @ fit.coefficients[0, :cells], information - np.eye(cells)
    inverse = np.linalg.inv(np.linalg.cholesky(block_diag(*typical.pooled.values())))
    changes = np.repeat(GRID**2 - TYPICAL**2, patients.n_subgroups, axis=1)
    cov = np.eye(cells) + (1 - priors.correlation) * (inverse * changes[:, None]) @ inverse.T
    widening = np.eye(cells) + cov @ curvature
    fitted = np.linalg.solve(widening, cov @ pull[:, None])[..., 0] @ pull
    unpooled = np.array([priors.baseline, priors.effect]) * np.sqrt(1 - priors.correlation)
    half_normal = np.log(GRID) - (GRID * unpooled / (priors.spread * np.array([2, 1]))) ** 2 / 2
    weights = softmax((fitted - np.linalg.slogdet(widening)[1]) / 2 + half_normal.sum(axis=1))
    return _pooled(design, np.exp(weights @ np.log(GRID)))


def _pooled(design: Design, shares: Array) -> Design:
    """The prior stays wide along each arm's prevalence over its allocation.

    So pooling does not pull the overall effect toward the cells that hold more than their share.
    """
    patients, correlation = design.centred, design.priors.correlation
    ratios = patients.prevalence / patients.by_stratum(patients.weight).reshape(2, -1)
    uneven = ratios / ratios.mean(axis=1, keepdims=True) - 1
    pooled = {
        name: correlation + (1 - correlation) * (share**2 * np.eye(wide.shape[1]) + wide.T @ wide)
        for name, share, wide in zip(
            ("baseline", "effect"), shares, (uneven[:1], uneven), strict=True
        )
    }
    return replace(design, pooled=pooled)
