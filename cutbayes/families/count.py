"""Counts with exposure: a rate difference.

The noise parameter is the overdispersion φ in ``variance = m + φ m²``. Estimates use Poisson
regression and allow for φ in their intervals. The PyMC models are negative binomial.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np
from scipy.special import gammaln

from cutbayes.arguments import Array, Rng, number
from cutbayes.compat import Tensor
from cutbayes.conventional import rates
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.families.base import BOUNDARY, OUTCOME, Family, Moments, Observed
from cutbayes.families.generator import Finished, Generator, Given, Labels, Outcomes, positive_pair
from cutbayes.families.wording import Wording
from cutbayes.labels import by_source

TYPICAL_DISPERSION = 0.3
# A wider prior reaches values of 1/φ at which the likelihood loses all its digits.
WIDEST_DISPERSION_PRIOR = 3.0
NEARLY_POISSON = 1e-8


@dataclass(frozen=True, eq=False)
class CountGenerator(Generator):
    exposure: tuple[float, float] = (1.0, 1.0)  # the ends of its uniform distribution

    arguments = ("dispersion", "exposure")

    def configured(self, given: Given, subgroups: Labels, sources: Labels) -> Self:
        dispersions = by_source("dispersion", given["dispersion"], sources, 0.0)
        noise = np.array([number("dispersion", value, 0) for value in dispersions])
        low, high = sorted(positive_pair("exposure", given["exposure"]))
        return replace(self, noise=noise, exposure=(low, high))

    def description(self) -> dict[str, object]:
        return super().description() | {"exposure": self.exposure}

    def _times(self, shape: tuple[int, ...], rng: Rng) -> Array:
        low, high = self.exposure
        return np.full((1, shape[1]), low) if low == high else rng.uniform(low, high, shape)

    def draw(self, eta: Array, arm: Array, source: int, rng: Rng) -> Outcomes:
        rate, time = super().draw(eta, arm, source, rng)
        return np.rint(rate * time), time

    def arguments_like(self, study: Finished) -> dict[str, Any]:
        """Exposure is uniform, with the trial's mean and, while it stays positive, its sd."""
        time = study.sources[0].time
        reach = min(np.sqrt(3) * time.std(), 0.99 * time.mean())
        exposure = (float(time.mean() - reach), float(time.mean() + reach))
        return {"exposure": exposure, "dispersion": study.noise}

    def effect_size(self, controls: Observed, effect: float) -> tuple[float, float]:
        """The rate to add, or if negative, the share of events to remove."""
        rate = self.family.observed_mean(controls.outcome, controls.time)
        if effect < -rate:
            return np.nan, np.nan
        return effect if effect >= 0 else effect / rate, effect

    def with_effect(self, outcome: Array, time: Array, size: Array, rng: Rng) -> Outcomes:
        kept = rng.binomial(outcome.astype(int), 1 + np.minimum(size, 0))
        return (kept + rng.poisson(np.maximum(size, 0) * time)).astype(float), time


@dataclass(frozen=True)
class Count(Family):
    name = "count"
    link_scale = "log-rate"
    likelihood_name = "log-linear regression for overdispersed counts"
    outcome_kind = "count"
    tally_label = "Mean count"
    outcome_label = "Count"
    time_argument = "exposure"
    noise_name = "dispersion"
    mean_range = (0.0, np.inf)
    effect_name = "rate_difference"
    wording = Wording("rate", {"ratio": "rate ratio"}, side="fewer events", side_sign=-1)
    generator = CountGenerator

    def counted(self, outcome: Array, time: Array) -> dict[str, Array]:
        return {"events": outcome, "exposure": time}

    def conventional(self, sample: Sample) -> dict[str, Effect]:
        return rates.effects(sample)

    def link(self, mean: Array) -> Array:
        floor = BOUNDARY * np.max(mean, axis=-1, keepdims=True)
        return np.log(np.maximum(mean, np.where(floor > 0, floor, BOUNDARY)))

    def inverse_link(self, eta: Tensor, xp: ModuleType) -> Tensor:
        return xp.exp(eta)

    def moments(self, eta: Array) -> Moments:
        mean = np.exp(np.clip(eta, -300, 300))
        return Moments(mean, mean)

    def log_kernel(self, eta: Array, response: Array) -> Array:
        return response * eta - self.moments(eta).mean

    def log_density(self, eta: Array, response: Array, size: Array, noise: Array | float) -> Array:
        events, shape = response * size, 1 / noise
        constant = gammaln(events + shape) - gammaln(shape)
        odds = noise * size * self.moments(eta).mean
        return constant + events * (eta + np.log(noise)) - (events + shape) * np.log1p(odds)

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

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        return {"observed": np.rint(response[0] * size[0]).astype(int), "exposure": size[0]}

    def observe(
        self, levels: Tensor, linear: Tensor, noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """``outcome ~ NegativeBinomial(mean = exposure · exp(η), α = 1/dispersion)``."""
        import pymc as pm

        mean = data["exposure"] * pm.math.exp(levels[data["cell"]] + linear)
        alpha = (1 / noise)[data["cell"]]
        return pm.NegativeBinomial(
            OUTCOME, mu=mean, alpha=alpha, observed=data["observed"], dims="patient"
        )

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        return float(np.log(TYPICAL_DISPERSION)), min(scale, WIDEST_DISPERSION_PRIOR)

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        shape = np.broadcast_to(1 / np.maximum(noise, NEARLY_POISSON), mean.shape)
        return rng.poisson(mean * size * rng.gamma(shape) / shape) / size

    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        from scipy.stats import nbinom

        shape = 1 / np.maximum(noise, NEARLY_POISSON)
        expected = self.moments(eta[0]).mean * observed.time
        return nbinom.ppf(uniform, shape, shape / (shape + expected)), observed.time
