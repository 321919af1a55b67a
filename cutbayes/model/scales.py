"""Priors with a learned scale, and their posterior under a normal likelihood, with no sampler.

Under "spread" each coefficient is normal with a half-normal sd τ. Under the regularized "horseshoe"
its sd is ``τλ/√(1 + (τλ/slab)²)``, with a half-Cauchy τ, and a half-Cauchy λ of its own. Piironen
and Vehtari (2017), Electronic Journal of Statistics 11, 5018–5051.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.model.terms import Part

# The horseshoe's global scale, and its widest departure's sd, in units of `Priors.spread`.
# The first is Piironen and Vehtari's, if one row in twenty departs and each has an error of 0.25.
# The second is a ratio of about 2. In the trials of benchmarks/ten_factors.py, larger values left
# more noise in equal rows, and smaller ones shrank real departures too far.
GLOBAL_SHARE, SLAB_MULTIPLE = 0.025, 1.5
# Grids on the log scale, over which τ and λ are integrated. Each holds 98% of its prior, and λ goes
# on until even the least τ reaches the slab.
_SPREADS, _LOCALS = np.geomspace(0.025, 200, 14), np.geomspace(0.03, 1e4, 22)
# The density of log λ, and of log √(λ₁² + λ₂²), which is the scale of two levels' difference.
_OF_ONE = _LOCALS / (1 + _LOCALS**2)
_OF_TWO = _LOCALS**2 / (2 + _LOCALS**2) / np.sqrt(1 + _LOCALS**2)
# Sweeps of expectation propagation, and the share of each update that is taken. Levels of one
# factor compete for a departure, and undamped updates would pass it back and forth.
SWEEPS, DAMPING = 12, 0.6


def spread_scale(part: Part) -> float:
    """Of τ's prior."""
    return float(part.sd) * (GLOBAL_SHARE if part.kind == "horseshoe" else 1.0)


def slab(part: Part) -> float:
    return SLAB_MULTIPLE * float(part.sd)


def regularized(sd: Tensor, slab: Tensor) -> Tensor:
    return sd / (1 + (sd / slab) ** 2) ** 0.5


class Normal(NamedTuple):
    mean: Array  # (batch, coefficient)
    cov: Array


def posterior(precision: Array, score: Array, part: Part) -> Normal:
    """The moments of δ, whose log-likelihood is ``score'δ − δ' precision δ / 2``.

    Given τ the prior is a mixture of normals for each coefficient, which expectation propagation
    (Minka 2001) replaces by the one normal that leaves the same posterior moments. For one spread
    that is exact. Of twins, only the combination that the data see is right.
    """
    is_horseshoe = part.kind == "horseshoe"
    multiples = _SPREADS if is_horseshoe else np.geomspace(0.002, 5, 40)
    log_prior = -np.log1p(multiples**2) if is_horseshoe else -(multiples**2) / 2
    sd, chance = spread_scale(part) * multiples[:, None, None], np.ones((1, 1))
    sharing = np.eye(score.shape[-1])
    if is_horseshoe:
        sharing = _twins_as_one(precision)
        is_twin = np.count_nonzero(sharing, axis=1)[:, None] > 1
        sd, chance = regularized(sd * _LOCALS, slab(part)), np.where(is_twin, _OF_TWO, _OF_ONE)
    precision, score = sharing @ precision @ sharing.T, score @ sharing.T
    chance = chance / chance.sum(axis=1, keepdims=True)
    given = _GivenSpread(precision[:, None], score[:, None], sd**2, chance)
    mean, cov, log_evidence = given.solved(SWEEPS if is_horseshoe else 0)
    weight = softmax(log_evidence + np.log(multiples) + log_prior, axis=1)
    overall = np.einsum("bt,btc->bc", weight, mean)
    apart = mean - overall[:, None]
    cov = cov + apart[..., None] * apart[..., None, :]
    return Normal(overall @ sharing, sharing.T @ np.einsum("bt,btcd->bcd", weight, cov) @ sharing)


def _twins_as_one(precision: Array) -> Array:
    """(unknown, coefficient): how each unknown is shared out.

    The data see only the difference of a factor's two levels. Left apart, each of such *twins*
    would take the evidence for a departure as its own, and it would count twice.
    """
    total = precision.sum(axis=0)
    sd = np.sqrt(np.diag(total).clip(1e-300))
    correlation = total / sd / sd[:, None]
    sharing = np.where(np.abs(correlation) > 1 - 1e-9, np.sign(correlation), np.eye(len(sd)))
    sharing = sharing[~np.tril(sharing, -1).any(axis=1)]
    return sharing / np.abs(sharing).sum(axis=1, keepdims=True)


class _GivenSpread(NamedTuple):
    """Arrays run over (batch, τ, coefficient). Each coefficient's stand-in prior is a *site*."""

    precision: Array
    score: Array
    variance: Array  # (τ, 1, component)
    chance: Array  # (coefficient, component)

    def solved(self, sweeps: int) -> tuple[Array, Array, Array]:
        """The posterior's mean and covariance, and the log of the evidence for each τ."""
        shape = (len(self.score), len(self.variance), self.score.shape[-1])
        typical = np.vecdot(self.variance, self.chance)
        site_precision, site_score = np.broadcast_to(1 / typical, shape), np.zeros(shape)
        for sweep in range(sweeps + 1):
            total = self.precision + site_precision[..., None] * np.eye(shape[-1])
            cov = np.linalg.inv(total)
            mean = np.vecdot(cov, (self.score + site_score)[..., None, :])
            variance = np.diagonal(cov, 0, -2, -1)
            # What the data and the other coefficients say of each, without its own site.
            precision, score = (1 / variance - site_precision).clip(0), mean / variance - site_score
            log_mass, own_mean, own_variance = self._with_true_prior(precision, score)
            if sweep < sweeps:
                wanted = np.maximum(1 / own_variance - precision, precision / 100)
                site_precision = site_precision + DAMPING * (wanted - site_precision)
                site_score += DAMPING * (own_mean * (wanted + precision) - score - site_score)
        of_sites = log_mass - (np.log(variance) + mean**2 / variance) / 2
        of_normal = (np.vecdot(self.score + site_score, mean) - np.linalg.slogdet(total)[1]) / 2
        # A coefficient that may or may not depart is less sure than any site can make it.
        following = cov / variance[..., None, :]
        cov = cov + following * (own_variance - variance).clip(0)[..., None, :] @ following.mT
        return mean, cov, of_normal + of_sites.sum(axis=-1)

    def _with_true_prior(self, precision: Array, score: Array) -> tuple[Array, Array, Array]:
        """One coefficient's log normalizing constant, mean and variance."""
        widening = 1 + precision[..., None] * self.variance
        variance = self.variance / widening
        mean = score[..., None] * variance
        exponent = score[..., None] * mean / 2
        largest = exponent.max(axis=-1)
        mass = self.chance * np.exp(exponent - largest[..., None]) / np.sqrt(widening)
        total = mass.sum(axis=-1)
        first, second = (np.vecdot(mass, each) / total for each in (mean, variance + mean**2))
        return np.log(total) + largest, first, second - first**2
