"""Yes-or-no outcomes: a risk difference from logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from cutbayes.arguments import Array
from cutbayes.families.base import BOUNDARY, Family, Moments, Tensor


@dataclass(frozen=True)
class Binary(Family):
    name = "binary"
    link_scale = "log-odds"
    likelihood_name = "logistic regression"
    outcome_kind = "event"
    mean_range = (0.0, 1.0)

    @property
    def effect_name(self) -> str:
        return "risk_difference"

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

    def log_likelihood(
        self, strata: Tensor, linear: Tensor, log_noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        import pytensor.tensor as pt

        eta = strata[data["stratum"]] + linear
        return pt.sum(data["weight"] * (data["response"] * eta - pt.softplus(eta)))

    def expected_tensor(
        self, cells: Tensor, cell: Tensor, linear: Tensor, readout: Tensor
    ) -> Tensor:
        import pytensor.tensor as pt

        return pt.sigmoid(cells[cell] + linear)

    def spike_size(self, outcome: Array, time: Array, effect: float) -> tuple[float, float]:
        """The share of non-events to turn into events, or if negative, the reverse."""
        room = 1 - outcome.mean() if effect > 0 else outcome.mean()
        return (effect / max(room, BOUNDARY), effect) if abs(effect) <= room else (np.nan, np.nan)

    def spike(
        self, outcome: Array, time: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return np.where(rng.random(outcome.shape) < np.abs(size), size > 0, outcome), time
