"""Posterior summaries with their Monte Carlo errors."""

from collections.abc import Callable

import numpy as np

from cutbayes.arguments import Array, choice, number, probability
from cutbayes.cut.precision import quantile_error

COLUMNS = (
    *("mean", "median", "sd", "lower", "upper", "prob_above"),
    "mcse_mean",
    "mcse_lower",
    "mcse_upper",
)
BLOCKS = 10


def _shortest(draws: Array, ci_prob: float) -> Array:
    ordered = np.sort(draws, axis=None)
    span = min(int(ci_prob * len(ordered)), len(ordered) - 1)
    start = int((ordered[span:] - ordered[: len(ordered) - span]).argmin())
    return ordered[[start, start + span]]


def summarize(
    draws: Array,
    error_of_mean: Callable[[Array], float],
    ci_prob: float,
    ci_kind: str,
    threshold: float,
    shared_error: float = 0.0,
) -> list[float]:
    """One row of `COLUMNS` for (chain, draw). `shared_error` moves every draw together."""
    if ci_kind == "eti":
        ends, floor = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2]), np.zeros(2)
    else:
        # The shortest interval's position settles only at the cube-root rate.
        blocks = [_shortest(block, ci_prob) for block in np.array_split(draws.ravel(), BLOCKS)]
        ends, floor = _shortest(draws, ci_prob), np.std(blocks, axis=0, ddof=1) / BLOCKS ** (1 / 3)
    below = [(draws <= end).astype(float) for end in ends]
    of_ends = np.maximum([quantile_error(draws, b.mean(), error_of_mean(b)) for b in below], floor)
    errors = np.hypot([error_of_mean(draws), *of_ends], shared_error)
    mean, sd = (draws.mean(), draws.std(ddof=1)) if np.ptp(draws) else (draws.flat[0], 0.0)
    return [mean, np.median(draws), sd, *ends, (draws > threshold).mean(), *errors]


def checked_options(ci_prob: float, ci_kind: str, threshold: float) -> tuple[float, str, float]:
    return (
        probability("ci_prob", ci_prob),
        choice("ci_kind", ci_kind, ("eti", "hdi")),
        number("threshold", threshold),
    )
