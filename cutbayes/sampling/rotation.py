"""Hamiltonian Monte Carlo for a whitened posterior that is close to the standard normal.

Under that normal, position and momentum simply rotate, and a quarter turn gives an independent
draw. So only the rest of the density needs small steps, and a draw costs one to three gradients,
where NUTS takes seven. Metropolis's rule keeps the posterior exact. This is the split HMC of
Shahbaba, Lan, Johnson and Neal (2014), Statistics and Computing 24, 339–349.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cutbayes.arguments import Array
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


def sample(
    gradient: Bound, size: int, settings: Settings, seed: int, progress: Progress
) -> tuple[Array, dict[str, Array]] | None:
    """As `nuts.sample`, or None if that would do better."""
    if not gradient.thread_safe or sum(data.size for data in gradient.arguments) < LEAST_DATA:
        return None
    gradient(np.zeros(size))
    density, (rng, *rngs) = (
        Native.of(gradient),
        np.random.default_rng(seed).spawn(settings.chains + 1),
    )
    total, parts = WARM_UP + settings.draws, []
    with one_blas_thread(), ThreadPoolExecutor(settings.threads) as pool:
        centre = _mean(density, size, rng)
        for steps in range(1, MOST_STEPS + 1):
            accepted = _Chain(density, centre, steps, rng).draws(TRIAL_DRAWS)[:, -1]
            if accepted.mean() >= settings.target_accept:
                break
        else:
            return None
        chains = [_Chain(density, centre, steps, each) for each in rngs]
        for done in range(0, total, AT_ONCE):
            count = min(AT_ONCE, total - done)
            parts.append(list(pool.map(_Chain.draws, chains, [count] * len(chains))))
            progress.tick()
    kept: Array = np.concatenate(parts, axis=1)[:, WARM_UP:]
    energy, error = kept[..., size], kept[..., size + 1]
    if not (error < DIVERGENCE).all():
        return None
    same = {"diverging": False, "tree_depth": 0, "n_steps": steps, "step_size": np.pi / 2 / steps}
    statistics = {name: np.full(energy.shape, value) for name, value in same.items()}
    return kept[..., :size], statistics | {"energy": energy}


def _mean(density: Native, size: int, rng: np.random.Generator) -> Array:
    """Skewness moves it from the mode by the mean gradient under the normal approximation."""
    scores = rng.standard_normal((TRIAL_DRAWS // 2, size))
    return np.mean([density(z)[1] for z in np.vstack([scores, -scores])], axis=0)


class _Chain:
    """`offset` is its position less the `centre`."""

    def __init__(self, density: Native, centre: Array, steps: int, rng: np.random.Generator):
        self.density, self.centre, self.steps, self.rng = density, centre, steps, rng
        self.offset = rng.standard_normal(len(centre))
        self.logp, self.force = self._at(self.offset)

    def _at(self, offset: Array) -> tuple[float, Array]:
        """The log density, and what the normal leaves of its gradient."""
        logp, slope = self.density(self.centre + offset)
        return logp, slope + offset

    @np.errstate(all="ignore")
    def draws(self, count: int) -> Array:
        """A line for each: the position, the energy, its error and the chance of acceptance."""
        angle, lines = np.pi / 2 / self.steps, []
        cos, sin = np.cos(angle), np.sin(angle)
        for momentum in self.rng.standard_normal((count, len(self.centre))):
            offset, force, energy = self.offset, self.force, momentum @ momentum / 2 - self.logp
            for _ in range(self.steps):
                momentum = momentum + force * angle / 2
                offset, momentum = cos * offset + sin * momentum, cos * momentum - sin * offset
                logp, force = self._at(offset)
                momentum = momentum + force * angle / 2
            error = momentum @ momentum / 2 - logp - energy
            chance = np.exp(min(-error, 0))
            if self.rng.random() < chance:
                self.offset, self.logp, self.force = offset, logp, force
            lines.append(np.append(self.centre + self.offset, (energy, error, chance)))
        return np.array(lines)
