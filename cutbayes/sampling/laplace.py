"""A normal approximation to a posterior, from its gradient alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cutbayes.arguments import Array

Gradient = Callable[[Array], Sequence[Array]]  # the log density and its gradient

MAX_ITERATIONS = 100
# A finite difference, in sds of the approximation so far.
NUDGE = 1e-5
# The mode only guides the sampler, so a thirtieth of an sd is near enough.
TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Laplace:
    """N(mode, root root'). `root` has a column for each coordinate that was free to move."""

    mode: Array
    root: Array
    converged: bool

    def log_mass(self, gradient: Gradient) -> float:
        """By Laplace's method, up to a constant."""
        return float(gradient(self.mode)[0] + np.linalg.slogdet(self.root)[1])

    def misfit(self, gradient: Gradient) -> float:
        """The typical squared error of this approximation's gradient, which is 0 for a normal."""
        scores = np.random.default_rng(0).standard_normal((25, self.root.shape[1]))
        with np.errstate(all="ignore"):
            errors = [(gradient(self.mode + self.root @ z)[1] @ self.root + z) ** 2 for z in scores]
            return float(np.median(np.nan_to_num(np.mean(errors, axis=1), nan=np.inf)))


def laplace(gradient: Gradient, start: Array, root: Array) -> Laplace:
    """Newton's method along the columns of `root`, which are a first guess of the scales."""
    point = start
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            value, slope = gradient(point)
            nudged = np.array([gradient(point + NUDGE * column)[1] for column in root.T])
            curvature = (slope - nudged) @ root / NUDGE
            if not np.isfinite(curvature).all():
                break
            rescaling, concave = _inverse_root(curvature)
            root = root @ rescaling
            step = slope @ root
            if step @ step < TOLERANCE:
                return Laplace(point, root, concave)
            if not (length := _step_length(gradient, point, root @ step, float(value))):
                break
            point = point + length * root @ step
    return Laplace(point, root, False)


def _inverse_root(curvature: Array) -> tuple[Array, bool]:
    """R with R'|H|R = I, and whether H is positive. The absolute value makes every step climb."""
    scale = np.sqrt(np.abs(np.diag(curvature)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(scale, scale))
    # The symmetric root keeps each coordinate as near to the model's own as it can be.
    inverse = vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)) @ vectors.T
    return inverse / scale[:, None], bool(values.min() > 0)


def _step_length(gradient: Gradient, point: Array, step: Array, value: float) -> float:
    """Halve the step until it climbs, then go on halving, or doubling, while that climbs more."""

    def height(length: float) -> float:
        return float(np.nan_to_num(gradient(point + length * step)[0], nan=-np.inf, posinf=-np.inf))

    length = next((0.5**power for power in range(60) if height(0.5**power) > value), 0.0)
    for factor in (2.0, 0.5):
        for _ in range(20):
            if height(factor * length) <= height(length):
                break
            length *= factor
    return length
