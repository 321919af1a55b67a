"""Hamiltonian Monte Carlo for a whitened posterior that is close to the standard normal.

Under that normal, position and momentum simply rotate, and a quarter turn gives an independent
draw. So only the rest of the density needs small steps, and a draw costs one to three gradients,
where NUTS takes seven. Metropolis's rule keeps the posterior exact. This is the split HMC of
Shahbaba, Lan, Johnson and Neal (2014), Statistics and Computing 24, 339–349.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from cutbayes.arguments import Array, Rng
from cutbayes.progress import Progress
from cutbayes.sampling.compilation import Bound
from cutbayes.sampling.native import Native
from cutbayes.sampling.run import Settings
from cutbayes.threads import one_blas_thread

# Numbers in the data. With fewer, a step in Python costs more than the gradients that it saves.
LEAST_DATA = 40_000
MOST_STEPS = 3
TRIAL_DRAWS = 40  # which find the centre, and then the number of steps
# A chain starts at a draw from the normal approximation, and has nothing to tune.
WARM_UP = 20
AT_ONCE = 100  # draws of each chain, between which Ctrl-C is heard
# As in NUTS, an error in the energy past this means that the steps are far too long somewhere.
DIVERGENCE = 1000.0
Gradient = Native | Callable[[Array], tuple[Array, Array]]  # the log density, and its slope


def sample(
    gradient: Bound, size: int, settings: Settings, seed: int, progress: Progress
) -> tuple[Array, dict[str, Array]] | None:
    """As `nuts.sample`, or None if that would do better."""
    if not gradient.thread_safe or sum(data.size for data in gradient.arguments) < LEAST_DATA:
        return None
    gradient(np.zeros(size))
    density = Native.of(gradient)
    rng, *rngs = np.random.default_rng(seed).spawn(settings.chains + 1)
    total, parts = WARM_UP + settings.draws, []
    with one_blas_thread(), ThreadPoolExecutor(settings.threads) as pool:
        centre = _mean(density, size, rng)
        for steps in range(1, MOST_STEPS + 1):
            trial = Chain(density, centre, steps, rng).draws(TRIAL_DRAWS)
            if trial.chance.mean() >= settings.target_accept:
                break
        else:
            return None
        chains = [Chain(density, centre, steps, each) for each in rngs]
        for done in range(0, total, AT_ONCE):
            count = min(AT_ONCE, total - done)
            parts.append(list(pool.map(Chain.draws, chains, [count] * len(chains))))
            progress.tick()

    def kept(name: str) -> Array:
        by_part = [[getattr(chain, name) for chain in part] for part in parts]
        return np.concatenate(by_part, axis=1)[:, WARM_UP:]

    if not (kept("error") < DIVERGENCE).all():
        return None
    same = {"diverging": False, "tree_depth": 0, "n_steps": steps, "step_size": np.pi / 2 / steps}
    energy = kept("energy")
    statistics = {name: np.full(energy.shape, value) for name, value in same.items()}
    return kept("position"), statistics | {"energy": energy}


def _mean(density: Native, size: int, rng: np.random.Generator) -> Array:
    """Skewness moves it from the mode by the mean gradient under the normal approximation."""
    scores = rng.standard_normal((TRIAL_DRAWS // 2, size))
    return np.mean([density(z)[1] for z in np.vstack([scores, -scores])], axis=0)


class Trace(NamedTuple):
    """The first axis of each runs over the draws."""

    position: Array
    logp: Array
    slope: Array
    energy: Array
    error: Array  # in the energy
    chance: Array  # of acceptance


class Chain:
    """`offset` is its position less the `centre`. With several centres it is as many chains."""

    def __init__(self, density: Gradient, centre: Array, steps: int, rng: Rng) -> None:
        self.density, self.centre, self.steps, self.rng = density, centre, steps, rng
        self.offset = rng.standard_normal(centre.shape)
        self.logp, self.force = self._at(self.offset)

    def _at(self, offset: Array) -> tuple[Any, Array]:
        """The log density, and what the normal leaves of its gradient."""
        logp, slope = self.density(self.centre + offset)
        return logp, slope + offset

    @np.errstate(all="ignore")
    def draws(self, count: int) -> Trace:
        angle, lines = np.pi / 2 / self.steps, []
        cos, sin = np.cos(angle), np.sin(angle)
        for momentum in self.rng.standard_normal((count, *self.centre.shape)):
            offset, force = self.offset, self.force
            energy = np.vecdot(momentum, momentum) / 2 - self.logp
            for _ in range(self.steps):
                momentum = momentum + force * angle / 2
                offset, momentum = cos * offset + sin * momentum, cos * momentum - sin * offset
                logp, force = self._at(offset)
                momentum = momentum + force * angle / 2
            error = np.vecdot(momentum, momentum) / 2 - logp - energy
            chance = np.exp(np.minimum(-error, 0))
            moves = self.rng.random(chance.shape) < chance
            self.logp = np.where(moves, logp, self.logp)
            self.offset, self.force = np.where(
                moves[..., None], (offset, force), (self.offset, self.force)
            )
            position, slope = self.centre + self.offset, self.force - self.offset
            lines.append((position, self.logp, slope, energy, error, chance))
        return Trace(*map(np.array, zip(*lines, strict=True)))
