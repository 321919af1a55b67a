"""An outcome that is the period in which a patient stops: a time to an event, or a level.

Each period has a hazard of stopping, which covariates multiply. An arm's expected outcome is its
chance of passing each period.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.families.base import BOUNDARY, OUTCOME, Family, Lookup, Moments

# Where all at risk have the event, the hazard is infinite at any covariate value. It is stood in
# for by a log hazard that no covariate can offset, and capped so that all patients get the same.
CERTAIN_EVENT = 30.0
LARGEST_HAZARD = -np.log(BOUNDARY)


def hazard_of(eta: Tensor, xp: ModuleType = np) -> Tensor:
    return xp.exp(xp.clip(eta, -80, 80))  # which single precision can hold


def from_here_on(values: Array) -> Array:
    """Sums of (..., period, patient) over each period and those after it."""
    return np.tri(values.shape[-2]).T @ values


@dataclass(frozen=True)
class Hazards(Family):
    link_scale = "log-hazard"
    mean_range = (0.0, 1.0)

    def link(self, mean: Array) -> Array:
        eta = np.log(-np.log1p(-np.clip(mean, BOUNDARY, 1 - BOUNDARY)))
        return np.where(mean < 1 - BOUNDARY, eta, CERTAIN_EVENT)

    def inverse_link(self, eta: Tensor, xp: ModuleType) -> Tensor:
        return -xp.expm1(-hazard_of(eta, xp))

    def moments(self, eta: Array) -> Moments:
        hazard = np.minimum(hazard_of(eta), LARGEST_HAZARD)
        mean = -np.expm1(-hazard)
        return Moments(mean, mean * np.exp(-hazard), hazard / mean)

    def log_kernel(self, eta: Array, response: Array) -> Array:
        hazard = hazard_of(eta)
        return response * np.log(-np.expm1(-hazard)) - (1 - response) * hazard

    def curvature(self, eta: Array, response: Array, moments: Moments) -> Array:
        with_event = moments.gain * (1 - moments.mean) * np.maximum(moments.gain - 1, 0)
        return response * with_event + (1 - response) * moments.gain * moments.mean

    def expected(
        self,
        levels: Tensor,
        lookup: Lookup,
        linear: Tensor,
        event_timing: Tensor,
        xp: ModuleType = np,
    ) -> Tensor:
        """``S_j = exp(−Σ exp(η_i))``, over the periods i up to j."""
        # NumPy's cumsum takes five times as long as this product.
        up_to = -np.tri(self.periods, dtype=levels.dtype)
        return xp.exp(lookup(up_to @ hazard_of(levels, xp)) * hazard_of(linear, xp))

    def expected_slope(self, eta: Array, weights: Array, event_timing: Array) -> Array:
        hazard = np.minimum(hazard_of(eta), LARGEST_HAZARD)
        return -hazard * from_here_on(weights * np.exp(-np.cumsum(hazard, axis=-2)))

    def predictor(self, expected: Array) -> Array:
        hazard = np.diff(-np.log(np.maximum(expected, 1e-300)), prepend=0)
        return np.log(np.clip(hazard, BOUNDARY, LARGEST_HAZARD))

    def observe(
        self, levels: Tensor, linear: Tensor, noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """``P(no event to period j) = exp(−Σ exp(η_j) · share of period j under follow-up)``."""
        import pymc as pm

        hazard = pm.math.exp(levels)
        return pm.CustomDist(
            OUTCOME,
            hazard,
            _accumulated(hazard),
            data["cell"],
            pm.math.exp(linear),
            data["first_period"],
            data["follow_up"],
            dist=partial(_draw_period, self.periods),
            logp=partial(_period_logp, self.periods),
            signature="(c),(c),(),(),(),()->()",
            class_name="PeriodOfEvent",
            observed=data["observed"],
            dims="patient",
        )

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        # The risk sets stay as observed.
        return (rng.random(mean.shape) < mean).astype(float)


def _accumulated(hazard: Tensor) -> Tensor:
    """The sum of all the hazards before each, of which the likelihood takes differences.

    One sum runs through all the cells, since a reshape takes seconds to compile. The cap keeps an
    enormous hazard in one from swamping the digits of the next.
    """
    import pytensor.tensor as pt

    capped = pt.minimum(hazard, 1e4)
    return pt.cumsum(capped) - capped


def _draw_period(periods: int, hazard: Tensor, _: Tensor, *patients: Tensor) -> Tensor:
    import pymc as pm

    (cell, risk, first, follow_up, size), period = patients, np.arange(periods)
    followed = (follow_up[:, None] - period).clip(0, 1) * (first[:, None] <= period)
    endured = pm.Exponential.dist(risk, size=size)
    cumulative = (hazard.reshape((-1, periods))[cell] * followed).cumsum(axis=-1)
    return (cumulative < endured[..., None]).sum(axis=-1)


def _period_logp(
    periods: int, period: Tensor, hazard: Tensor, earlier: Tensor, *patients: Tensor
) -> Tensor:
    import pytensor.tensor as pt

    (cell, risk, first, follow_up), event = patients, period < periods
    last = pt.minimum(period, pt.minimum(pt.floor(follow_up), periods - 1)).astype("int64")
    start, share = cell * periods, (follow_up - last).clip(0, 1)
    before = (earlier[start + last] - earlier[start + pt.minimum(first, last)]) * risk
    during, (events,) = hazard[start + last] * risk * share, pt.nonzero(event)
    return pt.set_subtensor((-during)[events], pt.log1mexp(-during[events])) - before
