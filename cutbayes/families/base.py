"""An outcome family: what its outcome and effect are, and its three working parts.

Every model in the package is a generalized linear model on rows of (period, patient). Only
survival has more than one period. A row has a `response`, on the scale of its mean, and a `size`,
the amount of observation behind it. Arrays put the patient axis last.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.likelihood import Likelihood
from cutbayes.families.regression import Regression
from cutbayes.families.simulator import Simulator


class Rows(NamedTuple):
    """Outcomes as rows, (..., period, patient). `readout` holds per-arm constants of the effect."""

    response: Array
    size: Array
    readout: Array


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    link_scale: ClassVar[str]
    likelihood_name: ClassVar[str]
    outcome_kind: ClassVar[Literal["number", "event", "count"]]
    time_argument: ClassVar[str | None] = None
    noise_name: ClassVar[str | None] = None
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    periods: ClassVar[int] = 1
    linear: ClassVar[bool] = False
    pools_cells: ClassVar[bool] = False  # in Analyst 1's prior

    @property
    @abstractmethod
    def glm(self) -> Regression: ...

    @property
    @abstractmethod
    def likelihood(self) -> Likelihood: ...

    @property
    def simulator(self) -> Simulator:
        return Simulator(self.glm)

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

    def rows(self, outcome: Array, time: Array, group: Array, entry: Array | None = None) -> Rows:
        """Encode (batch, patient) outcomes. `group` is 0 control, 1 treated, then the sources."""
        time = time[:, None, :]
        return Rows(outcome[:, None, :] / time, time, np.zeros((1, 2, 0)))
