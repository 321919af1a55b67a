"""Simulated outcomes that go together: those of one cluster, and of one patient's visits."""

from dataclasses import dataclass
from math import factorial
from typing import Self

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from scipy.optimize import brentq
from scipy.special import gammaincinv, ndtr, ndtri

from cutbayes.arguments import Array, Rng, finite_array, number, whole
from cutbayes.errors import InputError
from cutbayes.families.generator import Generator
from cutbayes.study.clusters import FEWEST_IN_AN_ARM
from cutbayes.study.visits import MOST_VISITS

# Patients on a grid of quantiles, and the terms of the series that they give. Together they put
# an intracluster correlation within about 2% of that wanted.
QUANTILES, DEGREE = 20_000, 12
HIGHEST_CORRELATION = 0.99


@dataclass(frozen=True)
class Clusters:
    """Whole clusters are randomized. Their outcomes share a normal part of their quantiles.

    So each patient's outcome has the distribution that it would have with no clusters.
    """

    size: float
    cv: float
    latent: float  # the correlation of those normal scores

    @classmethod
    def checked(cls, size: object, cv: object, icc: object, of: Generator, eta: float) -> Self:
        """`eta` is a typical control's linear predictor."""
        if size is None or icc is None:
            raise InputError("A trial that randomizes clusters needs both cluster_size and icc.")
        latent = _latent_correlation(number("icc", icc, 0, 0.95), of, eta)
        cv = number("cluster_cv", 0 if cv is None else cv, 0, 3)
        return cls(number("cluster_size", size, 1), cv, latent)

    def count(self, patients: Array) -> Array:
        """In arms of these sizes."""
        return np.rint(patients / self.size).astype(int)

    def members(self, arms: Array, rng: Rng) -> Array:
        """Each trial patient's cluster. An arm's sizes are quantiles of a gamma distribution."""
        if (counts := self.count(arms)).min() < FEWEST_IN_AN_ARM:
            raise InputError(
                f"An arm of {arms.min()} patients has too few clusters of {self.size:g}. Each "
                f"needs {FEWEST_IN_AN_ARM}: n_control and n_treated count patients."
            )
        parts = []
        for patients, count, first in zip(arms, counts, (0, counts[0]), strict=True):
            beyond_one = _gamma_quantiles(count, self.cv * patients / max(patients - count, 1))
            ends = np.rint(beyond_one.cumsum() / beyond_one.sum() * (patients - count))
            sizes = 1 + np.diff(ends.astype(int), prepend=0)
            parts.append(first + rng.permutation(np.repeat(np.arange(count), sizes)))
        return np.concatenate(parts)

    def uniforms(self, members: Array, trials: int, rng: Rng) -> Array:
        shared = rng.standard_normal((trials, members.max() + 1))[:, members]
        own = rng.standard_normal(shared.shape)
        return ndtr(np.sqrt(self.latent) * shared + np.sqrt(1 - self.latent) * own)


def _gamma_quantiles(count: int, cv: float) -> Array:
    """Evenly spaced, and with this coefficient of variation if so few can have it."""
    at, wider = (np.arange(count) + 0.5) / count, max(cv, 1e-3)
    for _ in range(5):  # a distribution's quantiles vary less than it does
        quantiles = gammaincinv(min(wider, 4) ** -2, at)
        wider *= max(cv, 1e-3) * quantiles.mean() / quantiles.std()
    return quantiles


def _latent_correlation(icc: float, generator: Generator, eta: float) -> float:
    """By Mehler's formula: ``icc = Σ E[Y He_k(Z)]² ρ^k / (k! Var Y)``."""
    uniform = (np.arange(QUANTILES) + 0.5) / QUANTILES
    controls = np.full((1, QUANTILES), eta), np.zeros(QUANTILES, int)
    outcome = generator.at_quantiles(*controls, uniform[None], np.random.default_rng(0))[0][0]
    moments = (outcome - outcome.mean()) @ hermite_e.hermevander(ndtri(uniform), DEGREE) / QUANTILES
    series = moments**2 / [factorial(k) for k in range(DEGREE + 1)] / max(outcome.var(), 1e-300)
    series[0] = -icc
    if (most := polynomial.polyval(HIGHEST_CORRELATION, series)) <= 0:
        raise InputError(f"With these outcomes, icc cannot be above about {most + icc:.2f}.")
    return float(brentq(polynomial.polyval, 0, HIGHEST_CORRELATION, (series,)))


@dataclass(frozen=True)
class Visits:
    """A patient's residuals form an autoregression. Patients leave at random, evenly over time."""

    count: int
    correlation: float
    dropout: tuple[float, float]  # by arm

    @classmethod
    def checked(cls, count: object, correlation: object, dropout: object, of: Generator) -> Self:
        if not of.family.linear:
            raise InputError(f"visits= is for continuous outcomes, not {of.family.name} ones.")
        if count is None or correlation is None:
            raise InputError("A trial with dropout needs both visits and visit_correlation.")
        shares = finite_array("dropout", 0.0 if dropout is None else dropout)
        if shares.shape not in ((), (2,)) or shares.min() < 0 or shares.max() > 0.9:
            raise InputError("dropout must be one share from 0 to 0.9, or (control, treated).")
        control, treated = np.broadcast_to(shares, 2).tolist()
        correlation = number("visit_correlation", correlation, 0, HIGHEST_CORRELATION)
        return cls(whole("visits", count, 2, MOST_VISITS), correlation, (control, treated))

    def outcomes(self, last: Array, mean: Array, sd: float, arm: Array, rng: Rng) -> Array:
        """(trial, patient, visit), from those of the last visit. NaN once a patient has left."""
        residuals = [last - mean]
        for _ in range(self.count - 1):
            fresh = sd * np.sqrt(1 - self.correlation**2) * rng.standard_normal(last.shape)
            residuals.insert(0, self.correlation * residuals[0] + fresh)
        gone_by = np.outer(np.take(self.dropout, arm), np.arange(1, self.count + 1) / self.count)
        has_left = rng.random(last.shape)[..., None] < gone_by
        return np.where(has_left, np.nan, mean[..., None] + np.stack(residuals, axis=-1))
