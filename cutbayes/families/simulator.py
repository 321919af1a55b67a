"""The part of a family that makes simulated and resampled trials."""

from dataclasses import dataclass

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.regression import Regression


@dataclass(frozen=True)
class Simulator:
    """The truth, in which the linear predictor has no periods."""

    glm: Regression

    def true_mean(self, eta: Array, shape: Array | float) -> Array:
        return self.glm.moments(eta).mean

    def simulate(
        self, eta: Array, time: Array, noise: Array, shape: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """(outcome, time), where `time` arrives as the exposure or the censoring time."""
        return self.glm.draw(self.glm.moments(eta).mean, time, noise, rng) * time, time

    def spike_size(self, outcome: Array, time: Array, effect: float) -> tuple[float, float]:
        """What `spike` needs to add `effect` to these patients, and the effect that it achieves.

        Both are NaN if the effect is out of reach.
        """
        return effect, effect

    def spike(
        self, outcome: Array, time: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Real (outcome, time) with a treatment effect added."""
        return outcome + size, time

    def observed_mean(self, outcome: Array, time: Array) -> float:
        """The expected outcome in the population that these patients make up."""
        return float(outcome.sum() / time.sum())
