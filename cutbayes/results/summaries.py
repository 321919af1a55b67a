"""Posterior summaries with their Monte Carlo errors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from cutbayes.arguments import Array, choice, probability
from cutbayes.compat import Dataset
from cutbayes.cut.precision import mean_error, quantile_error
from cutbayes.model.measures import DIFFERENCE, MEASURES, Measure
from cutbayes.results.about import About, checked_threshold
from cutbayes.results.printing import percent

ERRORS = ("mcse_mean", "mcse_lower", "mcse_upper")
COLUMNS = ("mean", "median", "sd", "lower", "upper", "prob_above", *ERRORS)
BLOCKS = 10
# Normal draws that find the simultaneous level, to an error of about 0.001.
DRAWS = 50_000


class View(NamedTuple):
    """How a printout, a table, a plot and a report all show one result."""

    measure: str = DIFFERENCE
    threshold: float | None = None
    ci_prob: float = 0.95

    def checked(self, about: About | None = None) -> "View":
        measure = choice("measure", self.measure, MEASURES)
        threshold = checked_threshold(self.threshold, measure, about)
        return View(measure, threshold, probability("ci_prob", self.ci_prob))

    @property
    def scale(self) -> Measure:
        return MEASURES[self.measure]

    @property
    def reference(self) -> float:
        """The margin, or else the value of no effect."""
        return self.scale.null if self.threshold is None else self.threshold

    @property
    def level(self) -> str:
        return percent(self.ci_prob)


def _shortest(draws: Array, ci_prob: float) -> Array:
    ordered = np.sort(draws, axis=None)
    span = min(int(ci_prob * len(ordered)), len(ordered) - 1)
    start = int((ordered[span:] - ordered[: len(ordered) - span]).argmin())
    return ordered[[start, start + span]]


def summarize(
    draws: Array, error_of: Callable[[Array], float], view: View, ci_kind: str, shared: float = 0
) -> list[float]:
    """One row of `COLUMNS` for (chain, draw), given the Monte Carlo error of a series' mean.

    The `shared` error moves every draw together.
    """
    ci_prob, ci_kind = view.ci_prob, choice("ci_kind", ci_kind, ("eti", "hdi"))
    if not np.isfinite(draws).all():
        return [np.nan] * len(COLUMNS)
    if ci_kind == "eti":
        ends, floor = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2]), np.zeros(2)
    else:
        # The shortest interval's position settles only at the cube-root rate.
        blocks = [_shortest(block, ci_prob) for block in np.array_split(draws.ravel(), BLOCKS)]
        ends, floor = _shortest(draws, ci_prob), np.std(blocks, axis=0, ddof=1) / BLOCKS ** (1 / 3)
    below = [(draws <= end).astype(float) for end in ends]
    of_ends = np.maximum([quantile_error(draws, b.mean(), error_of(b)) for b in below], floor)
    errors = np.hypot([error_of(draws), *of_ends], shared)
    mean, sd = (draws.mean(), draws.std(ddof=1)) if np.ptp(draws) else (draws.flat[0], 0.0)
    return [mean, np.median(draws), sd, *ends, (draws > view.reference).mean(), *errors]


def robust_departures(posterior: Dataset, distortions: Mapping[Any, float]) -> pd.DataFrame:
    """The chance that each row of each source departs. It is NaN where `distortions` is."""
    departs = posterior["departure"].isel(cause=0, missing_dims="ignore") != 0
    departs = departs.astype(float).stack(cell=("source", "subgroup"))
    rows = [(each.mean(), mean_error(each)) for each in np.moveaxis(departs.to_numpy(), -1, 0)]
    table = pd.DataFrame(rows, departs.indexes["cell"], ["probability", "mcse"])
    table[np.isnan([distortions.get(cell, 0.0) for cell in table.index])] = np.nan
    return table


def widening(deviations: Array, below: Array | float, above: Array | float, level: float) -> float:
    """The factor by which intervals must all be stretched, to hold together at `level`.

    `deviations`, (draw, row), are from each row's centre. Its interval reaches from `below` it,
    which is negative, to `above` it.
    """
    reach = np.maximum(deviations / below, deviations / above).max(axis=1, initial=0)
    return max(float(np.quantile(reach, level)), 1.0)


def level_of_each(cov: Array, level: float) -> float:
    """The level that each normal interval needs, for all of them to hold together at `level`."""
    se = np.sqrt(np.diag(cov))
    variance, axes = np.linalg.eigh(cov / se / se[:, None])
    # The symmetric root, since round-off can turn the axes themselves.
    root = (axes * np.sqrt(variance.clip(0))) @ axes.T
    scores = np.random.default_rng(0).standard_normal((DRAWS, len(se))) @ root
    z = ndtri((1 + level) / 2)
    return float(2 * ndtr(z * widening(scores, -z, z, level)) - 1)
