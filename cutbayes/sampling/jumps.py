"""Metropolis moves between the patterns of a spike-and-slab vector, made after NUTS has run.

Patterns can be modes that NUTS seldom leaves: if two pairs of subgroups disagree, either pair may
be the one that departs. Under a normal approximation to the likelihood, the posterior is a mixture
over the patterns, which can be drawn from. Those draws are proposals, and the exact density accepts
or rejects them, so a poor approximation cannot change the posterior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from cutbayes.arguments import Array
from cutbayes.sampling.compilation import Bound
from cutbayes.sampling.laplace import Laplace
from cutbayes.sampling.spike import HEIGHT, MASS_PER_EDGE, SLAB_MASS
from cutbayes.threads import one_blas_thread

# All 2^n patterns are listed. A longer vector is left to NUTS.
LONGEST = 14
MOVES = 3


@dataclass(frozen=True, eq=False)
class Jumps:
    """Without its spike, x would have the log posterior ``pull'x − x' precision x / 2``."""

    own: slice  # of the sampler's position, which holds the latents less their `centre`
    centre: Array
    edge: float
    precision: Array
    pull: Array
    patterns: Array  # (pattern, element): which are not 0
    means: Array
    roots: Array
    weights: Array

    @classmethod
    def of(cls, own: slice, edge: float, without_spike: Laplace) -> Self | None:
        centre, root = without_spike.mode[own], without_spike.root[own]
        if (size := len(centre)) > LONGEST or not (edge > 0 and without_spike.converged):
            return None
        precision = np.linalg.inv(root @ root.T)
        patterns = np.arange(2**size)[:, None] >> np.arange(size) & 1 == 1
        given = np.where(patterns[:, None] & patterns[..., None], precision, np.eye(size))
        roots, pull = np.linalg.inv(np.linalg.cholesky(given)).mT, precision @ centre
        scores = np.vecdot(roots.mT, (patterns * pull)[:, None])
        log_weights = (scores**2 / 2 + np.log(np.diagonal(roots, 0, 1, 2))).sum(axis=1)
        log_weights += patterns.sum(axis=1) * np.log(SLAB_MASS / (MASS_PER_EDGE * edge))
        means = np.vecdot(roots, scores[:, None])
        return cls(own, centre, edge, precision, pull, patterns, means, roots, softmax(log_weights))

    def applied(self, positions: Array, gradient: Bound, seed: int) -> Array:
        """Each of (chain, draw, coordinate) moves by itself."""
        rng, current = np.random.default_rng(seed), positions.reshape(-1, positions.shape[-1])

        def log_ratio(points: Array) -> Array:
            with one_blas_thread():
                exact = np.array([gradient(point)[0] for point in points])
            return exact - self._log_density(points[:, self.own] + self.centre)

        ratio = log_ratio(current)
        for _ in range(MOVES):
            proposed = current.copy()
            proposed[:, self.own] = self._draw(len(current), rng) - self.centre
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
        return (x * (self.pull - x @ self.precision / 2) + bump).sum(axis=1)
