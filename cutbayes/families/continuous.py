"""Normal outcomes: a difference in means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from cutbayes.arguments import Array, positive
from cutbayes.compat import Tensor
from cutbayes.conventional import means, mixed_model
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.families.base import OUTCOME, Family, Moments, Observed
from cutbayes.families.generator import Finished, Generator, Given, Labels
from cutbayes.families.wording import Wording
from cutbayes.labels import by_source


class NormalGenerator(Generator):
    arguments = ("noise_sd",)

    def configured(self, given: Given, subgroups: Labels, sources: Labels) -> Self:
        sds = by_source("noise_sd", given["noise_sd"], sources, 1.0)
        return replace(self, noise=np.array([positive("noise_sd", sd) ** 2 for sd in sds]))

    def arguments_like(self, study: Finished) -> dict[str, Any]:
        return {"noise_sd": np.sqrt(study.noise)}


@dataclass(frozen=True)
class Continuous(Family):
    name = "continuous"
    link_scale = "outcome"
    likelihood_name = "linear regression"
    outcome_kind = "number"
    tally_label = "Mean outcome"
    outcome_label = "Outcome"
    noise_name = "noise_sd"
    linear = True
    effect_name = "mean_difference"
    wording = Wording("mean", {"ratio": "ratio of means"})
    generator = NormalGenerator

    def conventional(self, sample: Sample) -> dict[str, Effect]:
        return mixed_model.effects(sample) if sample.earlier.size else means.effects(sample)

    def link(self, mean: Array) -> Array:
        return mean

    def inverse_link(self, eta: Tensor, xp: ModuleType) -> Tensor:
        return eta

    def link_unit(self, response: Array) -> float:
        return float(response.std())

    def moments(self, eta: Array) -> Moments:
        return Moments(eta, 1.0)

    def log_kernel(self, eta: Array, response: Array) -> Array:
        return -0.5 * (response - eta) ** 2

    def noise_terms(self, response: Array, size: Array, mean: Array) -> tuple[Array, Array, Array]:
        return (response - mean) ** 2, np.zeros(1), np.ones(1)

    def inflation(self, noise: Array, mean: Array, size: Array) -> Array:
        return noise

    def observe(
        self, levels: Tensor, linear: Tensor, noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """``outcome ~ Normal(η, noise_sd)``."""
        import pymc as pm

        mean, sd = levels[data["cell"]] + linear, noise[data["cell"]]
        return pm.Normal(OUTCOME, mean, sd, observed=data["observed"], dims="patient")

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        return float(np.log(unit)), scale

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        return mean + np.sqrt(noise) * rng.standard_normal(mean.shape)

    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        return eta[0] + np.sqrt(noise) * ndtri(uniform), observed.time
