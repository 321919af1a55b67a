"""Normal outcomes: a difference in means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cutbayes.arguments import Array
from cutbayes.families.base import Family, Moments, Tensor


@dataclass(frozen=True)
class Continuous(Family):
    name = "continuous"
    link_scale = "outcome"
    likelihood_name = "linear regression"
    outcome_kind = "number"
    noise_name = "noise_sd"
    linear = True

    @property
    def effect_name(self) -> str:
        return "mean_difference"

    def link(self, mean: Array) -> Array:
        return mean

    def moments(self, eta: Array) -> Moments:
        return Moments(eta, 1.0)

    def log_kernel(self, eta: Array, response: Array) -> Array:
        return -0.5 * (response - eta) ** 2

    def noise_terms(self, response: Array, size: Array, mean: Array) -> tuple[Array, Array, Array]:
        return (response - mean) ** 2, np.zeros(1), np.ones(1)

    def inflation(self, noise: Array, mean: Array, size: Array) -> Array:
        return noise

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        return mean + np.sqrt(noise) * rng.standard_normal(mean.shape)

    def quantile(self, mean: Array, time: Array, noise: Array, uniform: Array) -> Array:
        return mean + np.sqrt(noise) * ndtri(uniform)

    def link_unit(self, response: Array, weight: Array) -> float:
        return float(np.sqrt(np.cov(response, aweights=weight, ddof=0)))

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        return float(np.log(unit)), scale

    def noise_laplace(self, noise: Array, patients: Array) -> tuple[Array, Array]:
        return 0.5 * np.log(noise), 2 * patients

    def log_likelihood(
        self, strata: Tensor, linear: Tensor, log_noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        import pytensor.tensor as pt

        residual = data["response"] - strata[data["stratum"]] - linear
        scaled = residual * pt.exp(-log_noise)[data["noise_group"]]
        return -pt.sum(data["weight"] * (0.5 * scaled**2 + log_noise[data["noise_group"]]))
