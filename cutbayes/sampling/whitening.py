"""A posterior's normal approximation, and coordinates in which that is standard normal.

Both changes of variable are exact: a poor approximation slows the sampler, but cannot change the
posterior. Their numbers are data, which at first leave the coordinates as they were.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from cutbayes.arguments import Array
from cutbayes.sampling.compilation import evaluate
from cutbayes.sampling.density import Density, part_of

Gradient = Callable[[Array], Sequence[Array]]  # the log density and its gradient

MAX_ITERATIONS = 100
# A finite difference, in sds of the approximation so far.
NUDGE = 1e-5
# The mode only guides the sampler, so a thirtieth of an sd is near enough.
TOLERANCE = 1e-3
CENTRE, ROOT = "cutbayes__centre", "cutbayes__root"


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


def whitenable(density: Density) -> Density:
    """``position = centre + root · z``."""
    size, z = len(density.start), pt.dvector("z")
    centre, root = pytensor.shared(np.zeros(size), CENTRE), pytensor.shared(np.eye(size), ROOT)
    return density.reparameterized(z, centre + root @ z)


@dataclass(frozen=True)
class Block:
    """Standard normal variables, `scores`, that the model multiplies by a positive `spread` τ.

    They form a funnel where the data are strong, as their products with τ do where the data are
    weak. So along each principal axis of the likelihood, with precision Λ and Λ times its centre
    `linear`, the sampler moves s, which is near N(0, 1) whatever τ is:

        score = (s + linear · τ/w)/w,    w = √(1 + Λτ²)

    The other variables follow their regression on τ · score. τ is relative to its starting value.
    """

    scores: str
    spread: str

    @property
    def spreads(self) -> tuple[str, ...]:
        """The free variables that the approximation is conditional on."""
        return (self.spread,)

    def recentrable(self, density: Density) -> Density:
        span, log_spread = density.layout[self.scores], density.layout[self.spread]
        size, length = len(density.start), span.stop - span.start
        data = {
            "origin": density.start[log_spread.start],
            "precision": np.zeros(length),
            "linear": np.zeros(length),
            "axes": np.eye(size)[:, span],
            "slopes": np.zeros((size, length)),
        }
        origin, precision, linear, axes, slopes = (
            pytensor.shared(np.asarray(value), self._key(name)) for name, value in data.items()
        )
        position = pt.dvector("position")
        spread = pt.exp(part_of(position, log_spread)[0] - origin)
        widening = pt.sqrt(1 + precision * spread**2)
        score = (part_of(position, span) + linear * spread / widening) / widening
        others = pt.set_subtensor(part_of(position, span), 0)
        old = others + axes @ score + slopes @ (spread * score)
        return density.reparameterized(position, old, -pt.log(widening).sum())

    def data(self, density: Density, given_spreads: Laplace, is_other: Array) -> dict[str, Array]:
        """`is_other` marks the coordinates that belong to no block."""
        values = self._numbers(density, given_spreads, is_other)
        return {self._key(name): value for name, value in values.items()}

    def _numbers(
        self, density: Density, given_spreads: Laplace, is_other: Array
    ) -> dict[str, Array]:
        span = density.layout[self.scores]
        covariance = given_spreads.root @ given_spreads.root[span].T
        variance, turn = np.linalg.eigh(covariance[span])
        return {
            "origin": density.start[density.layout[self.spread].start],
            "precision": np.maximum(1 / variance - 1, 0),
            "linear": given_spreads.mode[span] @ turn / variance,
            "axes": np.eye(len(is_other))[:, span] @ turn,
            "slopes": is_other[:, None] * covariance @ turn / variance,
        }

    def _key(self, name: str) -> str:
        return f"cutbayes__{self.scores}_{name}"


@dataclass(frozen=True)
class LocalBlock(Block):
    """Each score has its own `scale`, a function of the spread and of a `local` variable.

    No axes then suit all scales. With R the diagonal of the scales, relative to their start:

        score = L'⁻¹ (s + L⁻¹ R linear),    LL' = I + RΛR
    """

    local: str
    scale: str

    @property
    def spreads(self) -> tuple[str, ...]:
        return (self.spread, self.local)

    def recentrable(self, density: Density) -> Density:
        span = density.layout[self.scores]
        size, length = len(density.start), span.stop - span.start
        data = {
            "origin": density.start,
            "precision": np.zeros((length, length)),
            "linear": np.zeros(length),
            "slopes": np.zeros((size, length)),
        }
        origin, precision, linear, slopes = (
            pytensor.shared(value, self._key(name)) for name, value in data.items()
        )
        # Nothing but the spreads may move the scales, or the Jacobian would be wrong.
        position, moved = pt.dvector("position"), origin
        for part in map(density.layout.__getitem__, self.spreads):
            moved = pt.set_subtensor(part_of(moved, part), part_of(position, part))
        now, at_first = (
            graph_replace(density.variables[self.scale], {density.position: point}, strict=False)
            for point in (moved, origin)
        )
        scale = (now / at_first).ravel()
        identity = pytensor.shared(np.eye(length))
        lower = pt.linalg.cholesky(identity + precision * scale * scale[:, None])
        centre = pt.linalg.solve_triangular(lower, scale * linear, lower=True)
        score = pt.linalg.solve_triangular(lower.T, part_of(position, span) + centre, lower=False)
        old = pt.set_subtensor(part_of(position, span), score) + slopes @ (scale * score)
        return density.reparameterized(position, old, -pt.log(pt.diag(lower)).sum())

    def _numbers(
        self, density: Density, given_spreads: Laplace, is_other: Array
    ) -> dict[str, Array]:
        along = super()._numbers(density, given_spreads, is_other)
        turn = along["axes"][density.layout[self.scores]]
        return {
            "origin": density.start,
            "precision": turn * along["precision"] @ turn.T,
            "linear": turn @ along["linear"],
            "slopes": along["slopes"] @ turn.T,
        }


def blocks_of(density: Density) -> list[Block]:
    """By name: `x_z` goes with a scalar `x_spread`. A wrong guess would cost only speed."""
    stems = [name.removesuffix("_z") for name in density.layout if name.endswith("_z")]
    return [
        _block(density, stem)
        for stem in stems
        if (spread := f"{stem}_spread") in density.layout and density.variables[spread].ndim == 0
    ]


def _block(density: Density, stem: str) -> Block:
    scores, spread, local, scale = (f"{stem}_{end}" for end in ("z", "spread", "local", "scale"))
    if local in density.layout and scale in density.variables:
        at_start = {density.position: density.start}
        (first,) = evaluate([density.variables[scale]], density.data, at_start)
        if first.ndim and first.shape == density.shapes[scores] and (first > 0).all():
            return LocalBlock(scores, spread, local, scale)
    return Block(scores, spread)
