"""Yes-or-no outcomes: a risk difference from logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy.special import logit

from cutbayes.arguments import Array, Rng
from cutbayes.compat import Tensor
from cutbayes.conventional import proportions
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.families.base import BOUNDARY, OUTCOME, Family, Moments, Observed
from cutbayes.families.generator import Generator, Outcomes
from cutbayes.families.wording import Wording


class BinaryGenerator(Generator):
    def effect_size(self, controls: Observed, effect: float) -> tuple[float, float]:
        """The share of non-events to turn into events, or if negative, the reverse."""
        room = 1 - controls.outcome.mean() if effect > 0 else controls.outcome.mean()
        return (effect / max(room, BOUNDARY), effect) if abs(effect) <= room else (np.nan, np.nan)

    def with_effect(self, outcome: Array, time: Array, size: Array, rng: Rng) -> Outcomes:
        return np.where(rng.random(outcome.shape) < np.abs(size), size > 0, outcome), time


@dataclass(frozen=True)
class Binary(Family):
    name = "binary"
    link_scale = "log-odds"
    likelihood_name = "logistic regression"
    outcome_kind = "event"
    tally_label = "Share with an event"
    mean_range = (0.0, 1.0)
    effect_name = "risk_difference"
    measures = ("difference", "ratio", "odds_ratio")
    wording = Wording("risk", {"ratio": "risk ratio"}, side="fewer events", side_sign=-1)
    generator = BinaryGenerator

    def counted(self, outcome: Array, time: Array) -> dict[str, Array]:
        return {"events": outcome}

    def conventional(self, sample: Sample) -> dict[str, Effect]:
        return proportions.effects(sample)

    def link(self, mean: Array) -> Array:
        return logit(np.clip(mean, BOUNDARY, 1 - BOUNDARY))

    def inverse_link(self, eta: Tensor, xp: ModuleType) -> Tensor:
        return 1 / (1 + xp.exp(-eta))

    def moments(self, eta: Array) -> Moments:
        # In place, since simulations spend much of their time here.
        mean = np.clip(eta, -300.0, 300.0)
        variance = np.exp(mean, out=mean) + 1
        mean /= variance
        return Moments(mean, np.divide(mean, variance, out=variance))

    def log_kernel(self, eta: Array, response: Array) -> Array:
        return response * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        return {"observed": response[0].astype(int)}

    def observe(
        self, levels: Tensor, linear: Tensor, noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """``outcome ~ Bernoulli(expit(η))``."""
        import pymc as pm

        eta = levels[data["cell"]] + linear
        return pm.Bernoulli(OUTCOME, logit_p=eta, observed=data["observed"], dims="patient")

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        return (rng.random(mean.shape) < mean).astype(float)

    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        return (uniform < self.moments(eta[0]).mean).astype(float), observed.time
