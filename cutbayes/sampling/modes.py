"""Search a posterior for its modes, by climbing from draws of the prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor
from pymc.initial_point import make_initial_point_fn

from cutbayes.arguments import Array
from cutbayes.compat import Model
from cutbayes.sampling.compilation import IN_PYTHON, Bound
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.whitening import Laplace, laplace
from cutbayes.threads import one_blas_thread

# Thirty draws miss a part of the prior that has a tenth of its mass once in 24 searches.
PRIOR_STARTS = 30
JITTERED_STARTS = 6
# Two climbs that end fewer sds apart than this have found the same mode.
SAME_MODE = 1.0
# Once this many climbs have failed, and they are the majority, the search gives up.
MOST_FAILURES = 6


class Peak(NamedTuple):
    """A mode, and the normal approximation there to the reported variable."""

    position: Array
    log_mass: float
    mean: Array
    root: Array  # (element, coordinate), whose square is the covariance


class Modes(NamedTuple):
    peaks: list[Peak]
    obstacle: str = ""  # why other modes may have been missed


def search(model: Model, sampler: Sampler) -> Modes:
    density = sampler.density
    if not sampler.whitens:
        return Modes([], f"has {len(density.start)} coordinates, too many to search")
    drawn, undrawn = _prior_draws(model, density.start)
    gradient, variables = sampler.gradient.bind(density.data), sampler.variables.bind(density.data)
    with one_blas_thread():
        modes, climbed = climb(gradient, [density.start, *jittered(density.start), *drawn])
    index = list(density.variables).index(sampler.reported)
    peaks = []
    for normal in modes:
        points = normal.mode + np.vstack([np.zeros(len(normal.mode)), normal.root.T / 100])
        values = np.array([np.ravel(variables(point)[index]) for point in points])
        log_mass = normal.log_mass(gradient)
        peaks.append(Peak(normal.mode, log_mass, values[0], 100 * (values[1:] - values[0]).T))
    if not climbed:
        return Modes(peaks, "has no peak that a climb can reach, as in a funnel")
    return Modes(peaks, "has a prior that cannot be drawn from" if undrawn else "")


def jittered(start: Array) -> Array:
    """In opposite pairs, since the start of a symmetric model can be a saddle."""
    jitter = np.random.default_rng(0).uniform(-2, 2, (JITTERED_STARTS // 2, len(start)))
    return start + np.vstack([jitter, -jitter])


def _prior_draws(model: Model, start: Array) -> tuple[list[Array], bool]:
    """Unconstrained positions, and whether the prior could not be drawn from."""
    try:
        with pytensor.config.change_flags(mode=IN_PYTHON), np.errstate(all="ignore"):
            draw = make_initial_point_fn(
                model=model,
                overrides=dict.fromkeys(model.free_RVs, "prior"),
                return_transformed=True,
            )
            points = [draw(seed) for seed in range(PRIOR_STARTS)]
    except (NotImplementedError, ValueError):  # a flat prior, or one known only by its density
        return list(start + 5 * np.random.default_rng(1).normal(size=(10, len(start)))), True
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
    flat = [np.concatenate([point[n].ravel() for n in names], dtype=float) for point in points]
    return flat, False


def climb(gradient: Bound, starts: Sequence[Array]) -> tuple[list[Laplace], bool]:
    """The distinct modes, and whether most climbs reached one."""
    found: list[Laplace] = []
    reached = failed = 0
    for start in starts:
        # A vague prior's draw may lie where the density cannot be computed.
        while not all(np.isfinite(part).all() for part in gradient(start)):
            if np.allclose(start, starts[0]):
                break
            start = (np.nan_to_num(start).clip(-1e6, 1e6) + starts[0]) / 2
        normal = laplace(gradient, start, np.eye(len(start)))
        reached, failed = reached + normal.converged, failed + (not normal.converged)
        if failed >= MOST_FAILURES and failed > reached:
            return found, False
        if normal.converged and all(_distance(normal, known) > SAME_MODE for known in found):
            found.append(normal)
    return found, True


def _distance(one: Laplace, other: Laplace) -> float:
    """In sds of the narrower, since a spike may lie in the middle of a slab."""
    steps = (np.linalg.solve(normal.root, one.mode - other.mode) for normal in (one, other))
    return float(max(map(np.linalg.norm, steps)))
