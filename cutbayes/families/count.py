"""Counts with exposure: a rate difference.

The noise parameter is the overdispersion φ in ``variance = m + φ m²``. Estimates use Poisson
regression and allow for φ in their intervals. The PyMC models are negative binomial.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.base import BOUNDARY, Family, Moments, Tensor

TYPICAL_DISPERSION = 0.3
# A wider prior reaches values of 1/φ at which the likelihood loses all its digits.
WIDEST_DISPERSION_PRIOR = 3.0
NEARLY_POISSON = 1e-8


@dataclass(frozen=True)
class Count(Family):
    name = "count"
    link_scale = "log-rate"
    likelihood_name = "log-linear regression for overdispersed counts"
    outcome_kind = "count"
    time_argument = "exposure"
    noise_name = "dispersion"
    mean_range = (0.0, np.inf)

    @property
    def effect_name(self) -> str:
        return "rate_difference"

    def link(self, mean: Array) -> Array:
        floor = BOUNDARY * np.max(mean, axis=-1, keepdims=True)
        return np.log(np.maximum(mean, np.where(floor > 0, floor, BOUNDARY)))

    def moments(self, eta: Array) -> Moments:
        mean = np.exp(np.clip(eta, -300, 300))
        return Moments(mean, mean)

    def log_kernel(self, eta: Array, response: Array) -> Array:
        return response * eta - self.moments(eta).mean

    def noise_terms(self, response: Array, size: Array, mean: Array) -> tuple[Array, Array, Array]:
        # Dividing by the mean keeps a few long exposures from deciding the estimate.
        expected = mean * size
        damping = 1 + expected
        return (size * (response - mean)) ** 2 / damping, expected / damping, expected**2 / damping

    def inflation(self, noise: Array, mean: Array, size: Array) -> Array:
        return 1 + noise * mean * size

    def skewness(self, noise: Array, mean: Array, size: Array) -> Array:
        expected = mean * size
        return (1 + 2 * noise * expected) / np.sqrt(expected * self.inflation(noise, mean, size))

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        shape = np.broadcast_to(1 / np.maximum(noise, NEARLY_POISSON), mean.shape)
        return rng.poisson(mean * size * rng.gamma(shape) / shape) / size

    def quantile(self, mean: Array, time: Array, noise: Array, uniform: Array) -> Array:
        from scipy.stats import nbinom

        shape = 1 / np.maximum(noise, NEARLY_POISSON)
        return nbinom.ppf(uniform, shape, shape / (shape + mean * time))

    def simulate(
        self, eta: Array, time: Array, noise: Array, shape: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        outcome, time = super().simulate(eta, time, noise, shape, rng)
        return np.rint(outcome), time

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        return float(np.log(TYPICAL_DISPERSION)), min(scale, WIDEST_DISPERSION_PRIOR)

    def noise_laplace(self, noise: Array, patients: Array) -> tuple[Array, Array]:
        return np.log(noise + 0.02), np.minimum(patients / 20, 4.0)

    def model_data(self, stratum: Array, response: Array, size: Array) -> dict[str, Array]:
        count = np.rint(response[0] * size[0])
        return {"stratum": stratum, "count": count, "log_exposure": np.log(size[0])}

    def log_likelihood(
        self, strata: Tensor, linear: Tensor, log_noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        import pytensor.tensor as pt

        group, count = data["noise_group"], data["count"]
        shape = pt.exp(-log_noise)
        odds = strata[data["stratum"]] + linear + data["log_exposure"] + log_noise[group]
        ways = pt.gammaln(count + shape[group]) - pt.gammaln(shape)[group]
        terms = ways + count * odds - (count + shape[group]) * pt.softplus(odds)
        return pt.sum(data["weight"] * terms)

    def expected_tensor(
        self, cells: Tensor, cell: Tensor, linear: Tensor, readout: Tensor
    ) -> Tensor:
        import pytensor.tensor as pt

        return pt.exp(cells[cell] + linear)

    def spike_size(self, outcome: Array, time: Array, effect: float) -> tuple[float, float]:
        """The rate to add, or if negative, the share of events to remove."""
        rate = self.observed_mean(outcome, time)
        if effect < -rate:
            return np.nan, np.nan
        return effect if effect >= 0 else effect / rate, effect

    def spike(
        self, outcome: Array, time: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        kept = rng.binomial(outcome.astype(int), 1 + np.minimum(size, 0))
        return (kept + rng.poisson(np.maximum(size, 0) * time)).astype(float), time
