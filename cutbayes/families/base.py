"""An outcome family: a link, a likelihood, and a way to draw outcomes.

Every model in the package is a generalized linear model of a `response` for each period and
patient. The response is on the scale of its mean, and its `size` is the amount of observation
behind it. Arrays put the patient axis last.

An arm's *expected outcome* has a value for each period: a mean, a risk, a rate, or a curve. Every
measure of effect is a function of the arms' expected outcomes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.families.wording import Wording

OUTCOME = "outcome"
# Stands in for a mean of exactly 0 or 1, whose link is infinite.
BOUNDARY = 1e-13
Lookup = Callable[[Tensor], Tensor]  # from (..., cell) to (..., patient)


class Responses(NamedTuple):
    """Outcomes as (batch, period, patient). Each cause of an event is a member of the batch."""

    response: Array
    size: Array
    event_timing: Array  # (study, arm, any): what the periods lose of when each arm's events happen


class Moments(NamedTuple):
    """The mean μ, the variance function V, and the gain μ'/V, which is 1 for a canonical link."""

    mean: Array
    variance: Array | float
    gain: Array | float = 1.0


class Observed(NamedTuple):
    """What is known of one study's patients, as `redraw` needs it."""

    outcome: Array
    time: Array
    source: Array
    entry: Array | None = None


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    link_scale: ClassVar[str]
    likelihood_name: ClassVar[str]
    outcome_kind: ClassVar[Literal["number", "event", "count", "level"]]
    tally_label: ClassVar[str]  # of what a predictive check averages
    outcome_label: ClassVar[str | None] = None  # None if its mean says all
    time_argument: ClassVar[str | None] = None
    noise_name: ClassVar[str | None] = None
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    periods: ClassVar[int] = 1
    causes: ClassVar[int] = 1
    linear: ClassVar[bool] = False
    shape_words: ClassVar[str] = ""  # for how an outcome differs between the periods
    is_censored: ClassVar[bool] = False  # its periods are those of follow-up
    # Those that compare two arms. The first is the default of its conventional analysis.
    measures: ClassVar[tuple[str, ...]] = ("difference", "ratio")

    @property
    @abstractmethod
    def effect_name(self) -> str:
        """The estimand, as `Primary` names it."""

    @property
    @abstractmethod
    def wording(self) -> Wording: ...

    @property
    def effect_label(self) -> str:
        return self.effect_name.replace("_", " ")

    @property
    def outcome_range(self) -> tuple[float, float]:
        """Of an arm's outcome."""
        return self.mean_range

    @property
    def largest_effect(self) -> float:
        return self.outcome_range[1] - self.outcome_range[0]

    def trial_problem(self, outcome: Array, time: Array, arms: Mapping[str, Array]) -> str | None:
        """Why this trial cannot estimate the effect, if it cannot. `arms` marks their patients."""
        return "it has the same value for every patient" if np.ptp(outcome) == 0 else None

    def counted(self, outcome: Array, time: Array) -> dict[str, Array]:
        """What a table of outcomes adds up over patients. With nothing, it gives their mean."""
        return {}

    def period_limits(self, outcome: Array, time: Array, source: Array) -> Array:
        """What each point of an arm's curve stands for, from its start."""
        return np.zeros(0)

    @abstractmethod
    def conventional(self, sample: Sample) -> dict[str, Effect]:
        """The protocol's analysis of one row, for those of the `measures` that have one."""

    # The regression.

    @property
    def has_periods(self) -> bool:
        """Whether an arm's expected outcome is a curve."""
        return self.periods > 1

    @property
    def of_one_cause(self) -> "Family":
        """That of each cause of an event, if the others are taken for censoring."""
        return self

    def encode(
        self, outcome: Array, time: Array, arm: Array, source: Array, entry: Array | None = None
    ) -> Responses:
        """Encode (study, patient) outcomes."""
        time = time[:, None, :]
        return Responses(outcome[:, None, :] / time, time, np.zeros((1, arm.max() + 1, 0)))

    @property
    def period_positions(self) -> Array:
        """From −1 to 1: what a trend multiplies in each period."""
        return 2 * np.arange(self.periods) / max(self.periods - 1, 1) - 1

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The linear predictor that gives a response this mean, kept finite at the boundary."""

    def link_unit(self, response: Array) -> float:
        """The unit of the priors, on the link scale."""
        return 1.0

    @abstractmethod
    def moments(self, eta: Array) -> Moments: ...

    @abstractmethod
    def log_kernel(self, eta: Array, response: Array) -> Array:
        """The log-likelihood of a response of size 1, without terms free of `eta`."""

    def log_density(self, eta: Array, response: Array, size: Array, noise: Array | float) -> Array:
        """The log-likelihood in the PyMC model, without terms free of `eta` and `noise`."""
        return size * self.log_kernel(eta, response)

    def curvature(self, eta: Array, response: Array, moments: Moments) -> Array | float:
        """Minus the second derivative of `log_kernel`."""
        return moments.variance

    def noise_terms(self, response: Array, size: Array, mean: Array) -> tuple[Array, Array, Array]:
        """Squared residuals s, and a and b such that E[s] = a + noise · b."""
        raise NotImplementedError

    def inflation(self, noise: Array, mean: Array, size: Array) -> Array | float:
        """A response's variance as a multiple of V/size."""
        return 1.0

    def skewness(self, noise: Array, mean: Array, size: Array) -> Array | None:
        """Each response's, in a family whose long tail can spoil an interval."""
        return None

    # From linear predictors to outcomes.

    @abstractmethod
    def inverse_link(self, eta: Tensor, xp: ModuleType) -> Tensor:
        """`xp` is NumPy, or PyTensor's `tensor`."""

    def expected(
        self,
        levels: Tensor,
        lookup: Lookup,
        linear: Tensor,
        event_timing: Tensor,
        xp: ModuleType = np,
    ) -> Tensor:
        """Each patient's expected outcome, (..., cause, period, patient).

        The linear predictor is `levels`, (..., cause, period, cell), plus `linear`,
        (..., cause, 1, patient). `event_timing` is that of their arm.
        """
        return self.inverse_link(lookup(levels) + linear, xp)

    def expected_slope(self, eta: Array, weights: Array, event_timing: Array) -> Array:
        """The derivative in `eta` of each patient's expected outcome, summed with `weights`."""
        return weights * np.broadcast_to(self.moments(eta).variance, eta.shape)

    def predictor(self, expected: Array) -> Array:
        """The linear predictors, (..., cause and period), that give this expected outcome."""
        return self.link(expected)

    def outcome(self, expected: Tensor, event_timing: Tensor) -> Tensor:
        """The estimand, (..., arm), which is linear in `expected`, (..., arm, cause and period)."""
        return expected[..., -1]

    # The PyMC model, which is imported only when one is built.

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        """From responses, (period, patient), what `observe` reads: "observed", and any more."""
        return {"observed": response[0]}

    @abstractmethod
    def observe(
        self, levels: Tensor, linear: Tensor, noise: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """Add the observed variable. `levels` run over cells and periods, `noise` over cells,
        and `linear` over patients, each of whom is in the cell ``data["cell"]``.
        """

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        """The mean and sd of the normal prior on the log of the noise parameter."""
        raise NotImplementedError

    def tally(self, observed: Array) -> Array:
        """What a predictive check averages over patients."""
        return observed

    # Simulated and resampled outcomes.

    generator: ClassVar[Any]  # its subclass of `Generator`, whose module imports this one

    @abstractmethod
    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        """Responses from a fitted model."""

    @abstractmethod
    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        """New (outcome, time) by inversion of `uniform`, so that two draws can share it."""

    @property
    def shift_scale(self) -> str:
        """On which `shifted` adds."""
        return self.link_scale

    def shifted(self, eta: Array, uniform: Array, delta: float) -> tuple[Array, Array]:
        """What `redraw` takes, for outcomes that are higher by `delta`."""
        return eta + delta, uniform

    def observed_mean(self, outcome: Array, time: Array) -> float:
        """The expected outcome in the population that these patients make up."""
        return float(self.scored(outcome).sum() / time.sum())

    def scored(self, outcome: Array) -> Array:
        """The numbers that coded outcomes stand for."""
        return outcome
