"""The part of a family that the generalized linear model needs, on arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array

# Stands in for a mean of exactly 0 or 1, whose link is infinite.
BOUNDARY = 1e-13


class Moments(NamedTuple):
    """The mean μ, the variance function V, and the gain μ'/V, which is 1 for a canonical link."""

    mean: Array
    variance: Array | float
    gain: Array | float = 1.0


class Regression(ABC):
    """A link, a variance function, and draws from a fitted model for the bootstraps."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The linear predictor that gives this mean, kept finite at the boundary."""

    def link_unit(self, response: Array, weight: Array) -> float:
        """The unit of the priors, on the link scale."""
        return 1.0

    @abstractmethod
    def moments(self, eta: Array) -> Moments: ...

    @abstractmethod
    def log_kernel(self, eta: Array, response: Array) -> Array:
        """The log-likelihood of a row of size 1, without terms free of `eta`."""

    def log_density(self, eta: Array, response: Array, size: Array, noise: float) -> Array:
        """A row's log-likelihood in the PyMC model, without terms free of `eta` and `noise`."""
        return size * self.log_kernel(eta, response)

    def curvature(self, eta: Array, response: Array, moments: Moments) -> Array | float:
        """Minus the second derivative of `log_kernel`."""
        return moments.variance

    def expected(self, eta: Array, readout: Array) -> tuple[Array, Array]:
        """Each patient's expected outcome, (..., patient), and its gradient in `eta`."""
        moments = self.moments(eta)
        return moments.mean[..., 0, :], np.broadcast_to(moments.variance, eta.shape)

    def course(self, levels: Array, cell: Array, linear: Array, periods: Array) -> Iterator[Array]:
        """Each patient's mean, or survival at the end of each of `periods`, (draw, patient).

        `levels` are linear predictors, (draw, cell, period), and `linear` is x'β.
        """
        yield self.moments(levels[:, cell, 0] + linear).mean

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
        self,
        eta: Array,
        noise: Array,
        outcome: Array,
        time: Array,
        group: Array,
        entry: Array | None,
        uniform: Array,
    ) -> tuple[Array, Array]:
        """New (outcome, time) for one study's patients by inversion of `uniform`."""
        return self.quantile(self.moments(eta[0]).mean, time, noise, uniform), time

    def quantile(self, mean: Array, time: Array, noise: Array, uniform: Array) -> Array:
        raise NotImplementedError
