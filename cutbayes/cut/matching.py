"""Give each of Analyst 2's draws the Analyst 1 draw of the same rank."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.harmonization import shift


def by_rank(averages: Array, target: Array) -> Array:
    """Draws of `target`, arranged in the same order and shape as `averages`."""
    ordered, size = np.sort(target, axis=None), averages.size
    matched = np.empty(size)
    ranks = (2 * np.arange(size) + 1) * len(ordered) // (2 * size)
    matched[np.argsort(averages, axis=None, kind="stable")] = ordered[ranks]
    return matched.reshape(averages.shape)


def gap(averages: Array, target: Array) -> float:
    """The root mean square distance between matched draws, in the target's sds."""
    return float(np.sqrt(np.mean((by_rank(averages, target) - averages) ** 2)) / target.std())


def regression_step(effects: Array, prevalence: Array) -> Array:
    """The slope of draws (..., K) on their own π'θ, which is Σπ/(π'Σπ)."""
    centred = effects.reshape(-1, len(prevalence))
    centred = centred - centred.mean(axis=0)
    direction = (centred @ prevalence) @ centred
    return direction / (direction @ prevalence)


def condition(effects: Array, target: Array, prevalence: Array) -> tuple[Array, Array]:
    """Draws whose π'θ are exactly draws of `target`, and those draws."""
    overall = by_rank(effects @ prevalence, target)
    return shift(effects, overall, prevalence, regression_step(effects, prevalence)), overall


def plug_in(cut: Array, value: float, prevalence: Array) -> Array:
    """Draws given π'θ = `value`: the nearest half of each chain, less the trend in π'θ.

    The trend is quadratic and is fitted to all the draws, so that it adds little error of its own.
    """
    distance = cut @ prevalence - value
    powers = np.vander(distance.ravel() / distance.std(), 3)
    trend = np.linalg.lstsq(powers, cut.reshape(len(powers), -1))[0]
    flat = cut - (powers[:, :2] @ trend[:2]).reshape(cut.shape)
    nearest = np.argsort(np.abs(distance), axis=1, kind="stable")[:, : cut.shape[1] // 2]
    draws = np.take_along_axis(flat, np.sort(nearest, axis=1)[..., None], axis=1)
    return shift(draws, value, prevalence, np.ones(len(prevalence)))
