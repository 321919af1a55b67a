"""Normal outcomes: a difference in means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.families.base import Family
from cutbayes.families.likelihood import OUTCOME, Likelihood
from cutbayes.families.regression import Moments, Regression


class Linear(Regression):
    def link(self, mean: Array) -> Array:
        return mean

    def link_unit(self, response: Array, weight: Array) -> float:
        return float(np.sqrt(np.cov(response, aweights=weight, ddof=0)))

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


class Normal(Likelihood):
    tally_label = "Mean outcome"
    outcome_label = "Outcome"

    def observe(
        self,
        levels: Tensor,
        cell: Tensor,
        linear: Tensor,
        noise: Tensor,
        data: Mapping[str, Tensor],
    ) -> Tensor:
        """``outcome ~ Normal(η, noise_sd)``."""
        import pymc as pm

        mean = levels[cell] + linear
        return pm.Normal(OUTCOME, mean, noise[cell], observed=data["observed"], dims="patient")

    def expected(self, levels: Tensor, cell: Tensor, linear: Tensor, readout: Tensor) -> Tensor:
        return levels[cell] + linear

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        return float(np.log(unit)), scale


@dataclass(frozen=True)
class Continuous(Family):
    name = "continuous"
    link_scale = "outcome"
    likelihood_name = "linear regression"
    outcome_kind = "number"
    noise_name = "noise_sd"
    linear = True

    glm = Linear()
    likelihood = Normal()
    effect_name = "mean_difference"
