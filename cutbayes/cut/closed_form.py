"""The cut's moments if both posteriors are normal, and the Monte Carlo error of comparing them."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.cut.precision import cut_mean_error, mean_error
from cutbayes.harmonization import cut_covariance, harmonizing_step, shift


def closed_form_moments(analyst1: Array, analyst2: Array, prevalence: Array) -> tuple[Array, Array]:
    """The VD harmonized mean and V_cut, from the analysts' own moments."""
    flat = analyst2.reshape(-1, len(prevalence))
    cov = np.atleast_2d(np.cov(flat.T))
    step = harmonizing_step(cov @ prevalence, prevalence)
    mean = shift(flat.mean(axis=0), analyst1.mean(), prevalence, step)
    return mean, cut_covariance(cov, analyst1.var(ddof=1), prevalence)


def comparison_errors(
    cut: Array, analyst1: Array, analyst2: Array, prevalence: Array, k: int
) -> Array:
    """Monte Carlo errors of subgroup k's differences in mean and in sd, by the delta method."""
    average = analyst2 @ prevalence
    centred, own = average - average.mean(), analyst2[..., k] - analyst2[..., k].mean()
    slope = (own * centred).mean() / centred.var()
    rest = own - slope * centred
    of_slope = rest * centred / centred.var()
    theirs = (
        rest + of_slope * (analyst1.mean() - average.mean()),
        rest**2 + 2 * slope * analyst1.var() * of_slope,
    )
    ours = cut[..., k], (cut[..., k] - cut[..., k].mean()) ** 2
    errors = np.hypot(
        [*map(mean_error, theirs)], [cut_mean_error(s, cut @ prevalence, analyst1) for s in ours]
    )
    return errors / np.array([1, 2 * cut[..., k].std()])
