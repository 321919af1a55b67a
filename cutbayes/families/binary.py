"""Yes-or-no outcomes: a risk difference from logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.families.base import Family
from cutbayes.families.likelihood import OUTCOME, Likelihood
from cutbayes.families.regression import BOUNDARY, Moments, Regression
from cutbayes.families.simulator import Simulator


class Logistic(Regression):
    def link(self, mean: Array) -> Array:
        return logit(np.clip(mean, BOUNDARY, 1 - BOUNDARY))

    def moments(self, eta: Array) -> Moments:
        # In place, since simulations spend much of their time here.
        mean = np.clip(eta, -300.0, 300.0)
        variance = np.exp(mean, out=mean) + 1
        mean /= variance
        return Moments(mean, np.divide(mean, variance, out=variance))

    def log_kernel(self, eta: Array, response: Array) -> Array:
        return response * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        return self.quantile(mean, size, noise, rng.random(mean.shape))

    def quantile(self, mean: Array, time: Array, noise: Array, uniform: Array) -> Array:
        return (uniform < mean).astype(float)


class Bernoulli(Likelihood):
    tally_label = "Share with an event"

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        return {"observed": response[0].astype(int)}

    def observe(
        self,
        levels: Tensor,
        cell: Tensor,
        linear: Tensor,
        noise: Tensor,
        data: Mapping[str, Tensor],
    ) -> Tensor:
        """``outcome ~ Bernoulli(expit(η))``."""
        import pymc as pm

        eta = levels[cell] + linear
        return pm.Bernoulli(OUTCOME, logit_p=eta, observed=data["observed"], dims="patient")

    def expected(self, levels: Tensor, cell: Tensor, linear: Tensor, readout: Tensor) -> Tensor:
        import pymc as pm

        return pm.math.sigmoid(levels[cell] + linear)


class BinarySimulator(Simulator):
    def spike_size(self, outcome: Array, time: Array, effect: float) -> tuple[float, float]:
        """The share of non-events to turn into events, or if negative, the reverse."""
        room = 1 - outcome.mean() if effect > 0 else outcome.mean()
        return (effect / max(room, BOUNDARY), effect) if abs(effect) <= room else (np.nan, np.nan)

    def spike(
        self, outcome: Array, time: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return np.where(rng.random(outcome.shape) < np.abs(size), size > 0, outcome), time


@dataclass(frozen=True)
class Binary(Family):
    name = "binary"
    link_scale = "log-odds"
    likelihood_name = "logistic regression"
    outcome_kind = "event"
    mean_range = (0.0, 1.0)
    pools_cells = True

    glm = Logistic()
    likelihood = Bernoulli()
    simulator = BinarySimulator(glm)
    effect_name = "risk_difference"
