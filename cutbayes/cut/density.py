"""The log density of t = π'θ over Analyst 1's range, learned from tilted runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from cutbayes.arguments import Array
from cutbayes.sampling.tilt import KNOTS, Tilt, basis

# Prior sd of the change in curvature from one knot to the next, relative to the whole curvature.
ROUGHNESS = 0.1


@dataclass(frozen=True)
class Span:
    """The range that the spline's knots cover."""

    origin: float
    spacing: float

    @classmethod
    def around(cls, draws: Array) -> "Span":
        """Wide enough that the sampler seldom meets the stiff walls beyond it."""
        low, high = np.quantile(draws, [0.001, 0.999]) + np.array([-1.5, 1.5]) * draws.std()
        return cls(low, (high - low) / (KNOTS - 1))

    def position(self, average: Array) -> Array:
        return (average - self.origin) / self.spacing

    def slope(self, coefficients: Array, average: float) -> float:
        ends = basis(self.position(np.array(average)) + np.array([-1e-3, 1e-3])) @ coefficients
        return float((ends[1] - ends[0]) / (2e-3 * self.spacing))

    def normal(self, mean: float, sd: float) -> Array:
        """The spline coefficients of a normal log density."""
        precision = (self.spacing / sd) ** 2
        centre = (mean - self.origin) / self.spacing
        return np.concatenate([[precision * centre, -precision / 2], np.zeros(KNOTS)])

    def tilt(self, coefficients: Array, wall: float) -> Tilt:
        """This spline inside the span, and curvature −1/wall² outside, so any target is proper."""
        outside, walled = -0.5 * (self.spacing / wall) ** 2, coefficients.copy()
        walled[1], walled[2] = outside, coefficients[1] + coefficients[2] - outside
        walled[-1] = outside - walled[1:-1].sum()
        return Tilt(self.origin, self.spacing, walled)


def log_density(span: Span, runs: Sequence[tuple[Tilt, Array]], guess: Array, sd: float) -> Array:
    """Spline coefficients of log p, from runs that each drew t from ``p(t) exp(f(t))``.

    This is penalized maximum likelihood, with every run normalized over its own range. The penalty
    favours a normal p, whose standard deviation is about `sd`.
    """
    parts = [part for tilt, draws in runs if (part := _Part.of(span, tilt, draws)) is not None]
    roughness = ROUGHNESS * (span.spacing / sd) ** 2
    precision = np.array([1e-4, 1e-2, 1e6, *[1.0] * (KNOTS - 2), 1e6]) / roughness**2
    centre = np.concatenate([guess[:2], np.zeros(KNOTS)])

    def objective(point: Array) -> float:
        return sum(part.value(point) for part in parts) - precision @ (point - centre) ** 2 / 2

    point = guess
    for _ in range(50):
        score, information = -precision * (point - centre), np.diag(precision)
        for part in parts:
            own_score, own_information = part.derivatives(point)
            score, information = score + own_score, information + own_information
        step, before = np.linalg.solve(information, score), objective(point)
        if step @ score < 1e-4:
            break
        for _ in range(60):
            if objective(point + step) >= before:
                point = point + step
                break
            step = step / 2
    return point


@dataclass(frozen=True, eq=False)
class _Part:
    """One run's likelihood."""

    count: int
    mean: Array
    grid: Array
    tilt: Array

    @classmethod
    def of(cls, span: Span, tilt: Tilt, draws: Array) -> "_Part | None":
        low, high = span.origin, span.origin + (KNOTS - 1) * span.spacing
        inside = draws[(draws > low) & (draws < high)]
        if len(inside) < 10 or np.ptp(inside) == 0:
            return None
        margin = 2 * inside.std()
        edges = np.linspace(max(inside.min() - margin, low), min(inside.max() + margin, high), 201)
        grid = (edges[1:] + edges[:-1]) / 2
        mean = basis(span.position(inside)).mean(axis=0)
        return cls(len(inside), mean, basis(span.position(grid)), tilt(grid))

    def value(self, point: Array) -> float:
        return self.count * float(self.mean @ point - logsumexp(self.grid @ point + self.tilt))

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        log_mass = self.grid @ point + self.tilt
        mass = np.exp(log_mass - log_mass.max())
        mass /= mass.sum()
        expected = mass @ self.grid
        centred = self.grid - expected
        return self.count * (self.mean - expected), self.count * (centred.T * mass) @ centred
