"""The part of a family that the PyMC models need. PyMC is imported only when one is built."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from cutbayes.arguments import Array
from cutbayes.compat import Tensor

OUTCOME = "outcome"


class Likelihood(ABC):
    """`levels` are linear predictors by cell, and by period if the family has several."""

    tally_label: ClassVar[str]
    outcome_label: ClassVar[str | None] = None  # None if its mean says all

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        """From rows, (period, patient), what `observe` reads: "observed", and any other arrays."""
        return {"observed": response[0]}

    @abstractmethod
    def observe(
        self,
        levels: Tensor,
        cell: Tensor,
        linear: Tensor,
        noise: Tensor,
        data: Mapping[str, Tensor],
    ) -> Tensor:
        """Add the observed variable. `linear` is each patient's x'β, and `noise` is by cell."""

    @abstractmethod
    def expected(self, levels: Tensor, cell: Tensor, linear: Tensor, readout: Tensor) -> Tensor:
        """Each patient's expected outcome, on the scale of the effect."""

    def noise_prior(self, unit: float, scale: float) -> tuple[float, float]:
        """The mean and sd of the normal prior on the log of the noise parameter."""
        raise NotImplementedError

    def tally(self, observed: Array) -> Array:
        """What a predictive check averages over patients."""
        return observed
