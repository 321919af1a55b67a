"""What an outcome family provides.

Every model in the package is a generalized linear model on rows of (period, patient). Only
survival has more than one period. A row has a `response`, on the scale of its mean, and a `size`,
the amount of observation behind it. Arrays put the patient axis last.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from cutbayes.arguments import Array

Tensor = Any  # symbolic; PyTensor is imported only when a PyMC model is built

# Stands in for a mean of exactly 0 or 1, whose link is infinite.
BOUNDARY = 1e-13


class Rows(NamedTuple):
    """Outcomes as rows, (..., period, patient). `readout` holds per-arm constants of the effect."""

    response: Array
    size: Array
    readout: Array


class Moments(NamedTuple):
    """The mean μ, the variance function V, and the gain μ'/V, which is 1 for a canonical link."""

    mean: Array
    variance: Array | float
    gain: Array | float = 1.0


@dataclass(frozen=True)
class Family(ABC):
    """An outcome type: its link, its likelihood and its standardized effect."""

    name: ClassVar[str]
    link_scale: ClassVar[str]
    likelihood_name: ClassVar[str]
    outcome_kind: ClassVar[Literal["number", "event", "count"]]
    time_argument: ClassVar[str | None] = None
    noise_name: ClassVar[str | None] = None
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    periods: ClassVar[int] = 1
    linear: ClassVar[bool] = False

    @property
    @abstractmethod
    def effect_name(self) -> str:
        """The estimand, as `Primary` names it."""

    @property
    def effect_label(self) -> str:
        return self.effect_name.replace("_", " ")

    @property
    def largest_effect(self) -> float:
        return self.mean_range[1] - self.mean_range[0]

    def trial_problem(self, outcome: Array, time: Array, treated: Array) -> str | None:
        """Why this trial cannot estimate the effect, if it cannot."""
        return "it has the same value for every patient" if np.ptp(outcome) == 0 else None

    def rows(self, outcome: Array, time: Array, group: Array) -> Rows:
        """Encode (batch, patient) outcomes. `group` is 0 control, 1 treated, then the sources."""
        time = time[:, None, :]
        return Rows(outcome[:, None, :] / time, time, np.zeros((1, 2, 0)))

    # The model on arrays.

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The linear predictor that gives this mean, kept finite at the boundary."""

    @abstractmethod
    def moments(self, eta: Array) -> Moments: ...

    @abstractmethod
    def log_kernel(self, eta: Array, response: Array) -> Array:
        """The log-likelihood of a row of size 1, without terms free of `eta`."""

    def curvature(self, eta: Array, response: Array, moments: Moments) -> Array | float:
        """Minus the second derivative of `log_kernel`."""
        return moments.variance

    def expected(self, eta: Array, readout: Array) -> tuple[Array, Array]:
        """Each patient's expected outcome, (..., patient), and its gradient in `eta`."""
        moments = self.moments(eta)
        return moments.mean[..., 0, :], np.broadcast_to(moments.variance, eta.shape)

    def noise_terms(self, response: Array, size: Array, mean: Array) -> tuple[Array, Array, Array]:
        """Squared residuals s, and a and b such that E[s] = a + noise · b."""
        raise NotImplementedError

    def inflation(self, noise: Array, mean: Array, size: Array) -> Array | float:
        """A row's variance as a multiple of V/size."""
        return 1.0

    def skewness(self, noise: Array, mean: Array, size: Array) -> Array | None:
        """Each row's, in a family whose long tail can spoil an interval."""
        return None

    @abstractmethod
    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        """Responses from the fitted model."""

    def redraw(
        self, eta: Array, noise: Array, outcome: Array, time: Array, group: Array, uniform: Array
    ) -> tuple[Array, Array]:
        """New (outcome, time) for one study's patients by inversion of `uniform`."""
        return self.quantile(self.moments(eta[0]).mean, time, noise, uniform), time

    def quantile(self, mean: Array, time: Array, noise: Array, uniform: Array) -> Array:
        raise NotImplementedError

    # The model in PyMC.

    def for_compilation(self) -> "Family":
        """This family without the settings that the graph does not depend on."""
        return self

    def link_unit(self, response: Array, weight: Array) -> float:
        """The unit of the priors, on the link scale."""
        return 1.0

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        """The mean and sd of the normal prior on the log of the noise parameter."""
        raise NotImplementedError

    def noise_laplace(self, noise: Array, patients: Array) -> tuple[Array, Array]:
        """A rough likelihood for that logarithm, from a moment estimate: centre and precision."""
        raise NotImplementedError

    def model_data(self, stratum: Array, response: Array, size: Array) -> dict[str, Array]:
        """The arrays that `log_likelihood` reads, one entry per row."""
        return {"stratum": stratum, "response": response[0]}

    @abstractmethod
    def log_likelihood(
        self, strata: Tensor, linear: Tensor, log_noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """The weighted log-likelihood. `strata` is flat over (stratum, period)."""

    def expected_tensor(self, cells: Tensor, cell: Tensor, linear: Tensor, readout: Tensor) -> Any:
        """`expected` for patients in the given cells of one arm, flat over (subgroup, period)."""
        return cells[cell] + linear

    # The simulator's truth, in which the linear predictor has no periods.

    def true_mean(self, eta: Array, shape: Array | float) -> Array:
        return self.moments(eta).mean

    def simulate(
        self, eta: Array, time: Array, noise: Array, shape: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """(outcome, time), where `time` arrives as the exposure or the censoring time."""
        return self.draw(self.moments(eta).mean, time, noise, rng) * time, time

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
