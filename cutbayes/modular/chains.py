"""Chains that carry a batch of independent copies of a module, in whitened coordinates."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError
from cutbayes.progress import Progress
from cutbayes.sampling import nuts
from cutbayes.sampling.compilation import Bound
from cutbayes.sampling.rotation import Chain
from cutbayes.sampling.run import Settings

# Seven steps cross a standard normal. NUTS often takes fifteen to notice.
SHORTEST_DOUBLINGS = 3
# A module counts as normal if the log of its density over the normal's has a smaller sd than this,
# at which two proposals in three are accepted, and nowhere exceeds its mean by more than that.
WEIGHT_SD, LARGEST_WEIGHT = 0.6, 3.0
LEAST_ACCEPTED = 0.4  # of a copy's proposals, which is what twice that sd gives
NEWTON_STEPS, BURN_IN = 4, 10


def _at(gradient: Bound, z: Array) -> tuple[Array, Array]:
    """Each copy's log density, which is −∞ where it cannot be used, and its gradient."""
    value, slope = gradient(z.ravel())
    slope = slope.reshape(z.shape)
    return np.where(np.isfinite(value + slope.sum(axis=1)), value, -np.inf), slope


def finite_near(
    origins: Array, gradient: Bound, rng: np.random.Generator, first_spread: float
) -> Array:
    """For each copy, a random point near its origin at which the density is positive."""
    z, lost = origins.copy(), np.ones(len(origins), bool)
    for spread in [first_spread, *np.tile([2.0, 0.1, 8.0, 32.0], 50)]:
        z[lost] = (origins + rng.uniform(-spread, spread, z.shape))[lost]
        if not (lost := np.isinf(_at(gradient, z)[0])).any():
            return z
    raise CutBayesError(
        "At some draws of the shared variables, the suspect module's density is zero or undefined "
        "wherever it was tried. If the suspect data rule those draws out, the cut does not exist. "
        "Otherwise give the module's own variables an initval."
    )


def centres_of(gradient: Bound, candidates: Array, count: int) -> Array:
    """Climb from the best candidate until the gradient is as small as a typical draw's.

    Going on to the mode would lead a hierarchical model into the neck of its funnel.
    """
    heights = [_at(gradient, np.tile(candidate, (count, 1)))[0] for candidate in candidates]
    z, length = candidates[np.argmax(heights, axis=0)], np.ones((count, 1))
    z = finite_near(z, gradient, np.random.default_rng(0), first_spread=0)
    value, slope = _at(gradient, z)
    for _ in range(100):
        if not (far := (slope**2).mean(axis=1) > 0.5).any():
            break
        trial = z + length * slope
        new_value, new_slope = _at(gradient, trial)
        better = far & (new_value > value)
        z[better] = trial[better]
        value[better], slope[better] = new_value[better], new_slope[better]
        length *= np.where(better, 1.2, 0.3)[:, None]  # bolder after a success, timid after none
    return z


def nuts_chain(
    gradient: Bound,
    centres: Array,
    settings: Settings,
    seed: int,
    progress: Progress,
    brief: bool = False,
) -> Mapping[str, Array]:
    """One chain for the copies. Each starts an sd from its centre, on a side chosen at random."""
    side = np.random.default_rng(seed).choice([-1.0, 1.0], centres.shape)
    # A start is moved in if it lowers the log density ten times as much as it would a normal's.
    floor, reach = _at(gradient, centres)[0] - 5 * centres.shape[1], np.ones((len(centres), 1))
    for _ in range(40):
        if not (too_far := _at(gradient, centres + reach * side)[0] < floor).any():
            break
        reach[too_far] /= 2
    start = (centres + reach * side).ravel()
    doublings = SHORTEST_DOUBLINGS if brief else nuts.MOST_DOUBLINGS
    positions, stats = nuts.sample(gradient, lambda _: start, settings, seed, progress, doublings)
    z = positions[0].reshape(-1, *centres.shape)
    logp, slope = map(np.array, zip(*(_at(gradient, draw) for draw in z), strict=True))
    by_copy = {"z": z.swapaxes(0, 1), "gradient": slope.swapaxes(0, 1), "logp": logp.T}
    return by_copy | {"side": side, "diverging": stats["diverging"][0]}


def is_nearly_normal(z: Array, logp: Array) -> Array:
    """For each copy, from (copy, draw, coordinate) around its mode, and their log densities."""
    weight = logp + np.vecdot(z, z) / 2
    weight = weight - weight.mean(axis=1, keepdims=True)
    return (weight.std(axis=1) < WEIGHT_SD) & (weight.max(axis=1) < LARGEST_WEIGHT)


def rotating_chain(gradient: Bound, centres: Array, draws: int, seed: int) -> Mapping[str, Array]:
    """Split Hamiltonian Monte Carlo, around each copy's mode.

    A draw costs one gradient, and not NUTS's seven. The trace is as in `nuts_chain`, and also says
    which copies are too far from normal for it to be trusted.
    """
    modes = centres.copy()
    height, slope = _at(gradient, modes)
    for _ in range(NEWTON_STEPS):
        new_height, new_slope = _at(gradient, modes + slope)
        better = new_height > height
        modes[better] += slope[better]
        height[better], slope[better] = new_height[better], new_slope[better]
    chain = Chain(partial(_at, gradient), modes, 1, np.random.default_rng(seed))
    # Of the mode, since the test of a start needs either side to be as likely.
    side, found = np.sign(chain.offset), chain.draws(BURN_IN + draws)
    by_draw = {"z": found.position, "gradient": found.slope, "logp": found.logp}
    by_copy = {name: values[BURN_IN:].swapaxes(0, 1) for name, values in by_draw.items()}
    refused = ~(found.chance.mean(axis=0) > LEAST_ACCEPTED)
    return by_copy | {"side": side, "diverging": np.zeros(1), "refused": refused}
