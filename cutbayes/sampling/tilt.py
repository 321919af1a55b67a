"""A potential f(t) on the weighted average t = π'θ, whose shape is data.

Whatever f is, the distribution of θ given t is unchanged. Its coefficients can be replaced without
compiling again, and zeros leave the model as it was. The device is cutbayes's, not the paper's.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytensor
import pytensor.tensor as pt

from cutbayes.arguments import Array
from cutbayes.sampling.density import Density

KNOTS = 21
TILT = "cutbayes__tilt"


def basis(position: Array) -> Array:
    """``u, u², (u − 0)₊², …, (u − 20)₊²``: quadratic splines with a knot at each whole number."""
    position = position[..., None]
    bends = np.maximum(position - np.arange(KNOTS), 0) ** 2
    return np.concatenate([position, position**2, bends], axis=-1)


@dataclass(frozen=True, eq=False)
class Tilt:
    """``f(t) = coefficients · basis((t − origin)/spacing)``."""

    origin: float
    spacing: float
    coefficients: Array

    @classmethod
    def none(cls) -> "Tilt":
        return cls(0.0, 1.0, np.zeros(KNOTS + 2))

    @classmethod
    def window(cls, centre: float, width: float, slope: float) -> "Tilt":
        """``f(t) = slope · (t − centre) − (t − centre)²/(2 width²)``."""
        return cls(centre, width, np.concatenate([[slope * width, -0.5], np.zeros(KNOTS)]))

    def __call__(self, average: Array) -> Array:
        return basis((average - self.origin) / self.spacing) @ self.coefficients

    def as_data(self, prevalence: Array) -> dict[str, Array]:
        return {
            TILT: np.r_[self.coefficients, self.origin / self.spacing, prevalence / self.spacing]
        }


def tiltable(density: Density, effects: str, size: int) -> Density:
    """Add f(π'θ), for the variable `effects` of length `size`. It is 0 until `Tilt.as_data`."""
    data = pytensor.shared(np.zeros(KNOTS + 3 + size), TILT)
    position = pt.sum(data[KNOTS + 3 :] * density.variables[effects]) - data[KNOTS + 2]
    bends = pt.maximum(position - np.arange(KNOTS, dtype=float), 0) ** 2
    potential = position * (data[0] + data[1] * position) + pt.sum(data[2 : KNOTS + 2] * bends)
    return replace(density, logp=density.logp + potential)
