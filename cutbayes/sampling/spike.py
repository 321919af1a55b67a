"""A spike-and-slab variable with no discrete part, and the moves by which it mixes well.

The variable is ``x = latent − clip(latent, −edge, edge)``. The density of `latent` is the slab's,
cut in two, with a bump between the halves. The slab is standard normal, but for a tenth that is
five times as wide, without which a departure far out would be pulled in:

    p ∝ 0.9 φ(x) + 0.1 φ(x/5)/5            where |latent| ≥ edge
    log p = κ (1 + cos(π latent/edge))     between, where x is exactly 0

The edge sets the bump's mass. The bump keeps its width however strong the data are, whereas a
summed-out indicator leaves ridges as thin as a registry is large. The device is cutbayes's own.

Patterns can be modes that NUTS seldom leaves: if two pairs of subgroups disagree, either pair may
be the one that departs. Under a normal approximation to the likelihood, the posterior is a mixture
over the patterns, which can be drawn from. Those draws are proposals, and the exact density accepts
or rejects them, so a poor approximation cannot change the posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import softmax

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.sampling.compilation import Bound
from cutbayes.sampling.density import Density, part_of
from cutbayes.sampling.whitening import Laplace
from cutbayes.threads import one_blas_thread

# κ. A flat bump has no gradient for nutpie to start from, and a tall one is hard to leave.
HEIGHT = 0.5
WIDE_SHARE, WIDTH = 0.1, 5.0
PEAKS = np.array([1 - WIDE_SHARE, WIDE_SHARE / WIDTH])
SLAB_MASS = np.sqrt(2 * np.pi) / PEAKS.sum()
MASS_PER_EDGE = 2 * np.exp(HEIGHT) * np.i0(HEIGHT)
SLOPES = "cutbayes__spike_slopes"
# All 2^n patterns are listed. A longer vector is left to NUTS.
LONGEST = 14
MOVES = 3


def spike_and_slab(name: str, prob_zero: float, dims: Sequence[str]) -> Tensor:
    """Add the free variable `name_latent` to the model, and return x."""
    edge = pm.Data(f"{name}_edge", prob_zero / (1 - prob_zero) * SLAB_MASS / MASS_PER_EDGE)
    latent = pm.CustomDist(
        f"{name}_latent",
        edge,
        dist=_draw,
        logp=_logp,
        support_point=_middle,
        class_name="SpikeAndSlabLatent",
        dims=dims,
    )
    return _beyond(latent, edge)


def _beyond(latent: Tensor, edge: Tensor) -> Tensor:
    # Unlike a clip, this has a gradient of 1 everywhere if the edge is 0.
    return pt.switch(pt.abs(latent) < edge, 0, latent - pt.switch(latent < 0, -edge, edge))


def _logp(latent: Tensor, edge: Tensor) -> Tensor:
    bump = HEIGHT * (1 + pt.cos(np.pi * latent / pt.maximum(edge, 1e-12)))
    half_square = _beyond(latent, edge) ** 2 / 2
    usual, wide = PEAKS / PEAKS.sum()
    slab = pt.log(wide + usual * pt.exp((WIDTH**-2 - 1) * half_square)) - half_square / WIDTH**2
    log_density = pt.switch(pt.abs(latent) < edge, bump, slab)
    return log_density - pt.log(SLAB_MASS + MASS_PER_EDGE * edge)


def _draw(edge: Tensor, size: Tensor) -> Tensor:
    departs = pm.Bernoulli.dist(SLAB_MASS / (SLAB_MASS + MASS_PER_EDGE * edge), size=size)
    x = pm.Normal.dist(0, pt.switch(pm.Bernoulli.dist(WIDE_SHARE, size=size), WIDTH, 1))
    angle = pm.VonMises.dist(0, HEIGHT, size=size)
    return pt.switch(departs, x + pt.sign(x) * edge, angle * edge / np.pi)


def _middle(latent: Tensor, *_: Tensor) -> Tensor:
    return pt.zeros_like(latent)


@dataclass(frozen=True)
class Spike:
    """Strong data tie other variables to x, along a ridge that bends at the bump's edges.

    So they follow their regression on x, which leaves the ridge straight and has a Jacobian of 1.
    """

    span: slice  # of the position
    edge: str

    def straightenable(self, density: Density) -> Density:
        position, size = pt.dvector("position"), self.span.stop - self.span.start
        slopes = pytensor.shared(np.zeros((len(density.start), size)), SLOPES)
        x = _beyond(part_of(position, self.span), pytensor.shared(np.float64(0), self.edge))
        return density.reparameterized(position, position + slopes @ x)

    @property
    def as_normal(self) -> dict[str, Array]:
        """Data under which x has no spike, so that a normal approximation makes sense."""
        return {self.edge: np.array(0.0)}

    def data(self, without_spike: Laplace) -> dict[str, Array]:
        covariance = without_spike.root @ without_spike.root[self.span].T
        slopes = covariance @ np.linalg.pinv(covariance[self.span], hermitian=True)
        slopes[self.span] = 0
        return {SLOPES: slopes}

    def apart(self, root: Array) -> Array:
        """A root that whitens the other variables as before, and leaves the latents as they are."""
        others, new = np.delete(np.arange(len(root)), self.span), np.eye(len(root))
        new[np.ix_(others, others)] = np.linalg.qr(root[others].T, mode="r").T
        return new


def spike_of(density: Density) -> Spike | None:
    """By name: `x_latent` goes with the data `x_edge`. A wrong guess would cost only speed."""
    for name, span in density.layout.items():
        edge = name.removesuffix("_latent") + "_edge"
        if name.endswith("_latent") and np.ndim(density.data.get(edge, ())) == 0:
            return Spike(span, edge)
    return None


@dataclass(frozen=True, eq=False)
class Jumps:
    """Without its spike, x would have the log posterior ``linear'x − x' precision x / 2``."""

    span: slice  # of the sampler's position, which holds the latents less their `centre`
    centre: Array
    edge: float
    precision: Array
    linear: Array
    patterns: Array  # (pattern, element): which are not 0
    means: Array
    roots: Array
    weights: Array

    @classmethod
    def of(cls, span: slice, edge: float, without_spike: Laplace) -> Self | None:
        centre, root = without_spike.mode[span], without_spike.root[span]
        if (size := len(centre)) > LONGEST or not (edge > 0 and without_spike.converged):
            return None
        precision = np.linalg.inv(root @ root.T)
        patterns = np.arange(2**size)[:, None] >> np.arange(size) & 1 == 1
        given = np.where(patterns[:, None] & patterns[..., None], precision, np.eye(size))
        roots, linear = np.linalg.inv(np.linalg.cholesky(given)).mT, precision @ centre
        scores = np.vecdot(roots.mT, (patterns * linear)[:, None])
        log_weights = (scores**2 / 2 + np.log(np.diagonal(roots, 0, 1, 2))).sum(axis=1)
        log_weights += patterns.sum(axis=1) * np.log(SLAB_MASS / (MASS_PER_EDGE * edge))
        means = np.vecdot(roots, scores[:, None])
        weights = softmax(log_weights)
        return cls(span, centre, edge, precision, linear, patterns, means, roots, weights)

    def applied(self, positions: Array, gradient: Bound, seed: int) -> Array:
        """Each of (chain, draw, coordinate) moves by itself."""
        rng, current = np.random.default_rng(seed), positions.reshape(-1, positions.shape[-1])

        def log_ratio(points: Array) -> Array:
            with one_blas_thread():
                exact = np.array([gradient(point)[0] for point in points])
            return exact - self._log_density(points[:, self.span] + self.centre)

        ratio = log_ratio(current)
        for _ in range(MOVES):
            proposed = current.copy()
            proposed[:, self.span] = self._draw(len(current), rng) - self.centre
            new = log_ratio(proposed)
            accepted = new > ratio - rng.standard_exponential(len(new))
            current = np.where(accepted[:, None], proposed, current)
            ratio = np.where(accepted, new, ratio)
        return current.reshape(positions.shape)

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, 1, len(self.centre)))
        x = self.means[chosen] + np.vecdot(self.roots[chosen], noise)
        on_bump = rng.vonmises(0, HEIGHT, x.shape) * self.edge / np.pi
        return np.where(self.patterns[chosen], x + np.sign(x) * self.edge, on_bump)

    def _log_density(self, latent: Array) -> Array:
        x = latent - np.clip(latent, -self.edge, self.edge)
        bump = HEIGHT * (1 + np.cos(np.pi * latent / self.edge)) * (x == 0)
        return (x * (self.linear - x @ self.precision / 2) + bump).sum(axis=1)
