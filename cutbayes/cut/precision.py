"""Monte Carlo error of summaries of draws, and convergence statistics, through ArviZ.

ArviZ is imported on use, since it would slow the start of an analysis without sampling.
"""

import numpy as np

from cutbayes.arguments import Array

FEWEST_DRAWS = 20  # in a chain: with fewer, its halves give no effective size or R-hat
BINS = 40  # at most, of 50 draws or more, in which a series is averaged against π'θ


def _two_chains(draws: Array) -> Array:
    """ArviZ needs two chains, and splits each, so one chain is given as its halves."""
    half = draws.shape[1] // 2
    return draws if len(draws) > 1 else draws[:, : 2 * half].reshape(2, half)


def _standardized(draws: Array) -> Array:
    """ArviZ takes a very narrow range for a constant, so units are removed first."""
    return _two_chains((draws - draws.mean()) / draws.std())


def mean_error(draws: Array) -> float:
    """The Monte Carlo standard error of the mean of (chain, draw)."""
    return float(draws.std() / np.sqrt(effective_size(draws, "mean"))) if np.ptp(draws) else 0.0


def rhat(draws: Array) -> float:
    import arviz as az

    with np.errstate(all="ignore"):
        return float(np.nan_to_num(az.rhat(_standardized(draws)), nan=np.inf, posinf=np.inf))


def effective_size(draws: Array, method: str = "bulk") -> float:
    import arviz as az

    return float(az.ess(_standardized(draws), method=method))


def cut_mean_error(series: Array, averages: Array, analyst1: Array) -> float:
    """The error of a mean over rank-matched draws.

    Matching hides Analyst 1's chain order. So the part of `series` that π'θ explains is put back in
    that order, and its error is added to the error of the rest.
    """
    order = np.argsort(averages, axis=None, kind="stable")
    bins = np.array_split(order, max(2, min(BINS, len(order) // 50)))
    centres, levels = (
        np.array([x.ravel()[part].mean() for part in bins]) for x in (averages, series)
    )
    rest = series - np.interp(averages, centres, levels)
    return float(np.hypot(mean_error(rest), mean_error(np.interp(analyst1, centres, levels))))


def quantile_error(draws: Array, probability: float, share_error: float) -> float:
    """Carry the error of the share of draws below a quantile over to the quantile itself.

    The density is read over ±3 errors: over ±1, too few draws make the result noisy.
    """
    shares = np.clip(probability + np.array([-3, 3]) * share_error, 0, 1)
    low, high = np.quantile(draws, shares)
    return float((high - low) / np.ptp(shares) * share_error) if share_error else 0.0
