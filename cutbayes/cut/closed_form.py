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


def curvature_allowance(analyst1: Array, analyst2: Array, prevalence: Array, sd: Array) -> Array:
    """How far the closed form's means and sds may be off, (2, subgroup), by Analyst 2's own draws.

    That form has each effect linear in the average, with a constant variance about the line.
    Quadratics in place of both say how much that matters where Analyst 1 lies.
    """
    effects = analyst2.reshape(-1, len(prevalence))
    average = effects @ prevalence
    own, target = ((z.ravel() - average.mean()) / average.std() for z in (average, analyst1))
    own, target = np.vander(own, 3, increasing=True), np.vander(target, 3, increasing=True)
    inverse, centre = np.linalg.pinv(own), target.mean(axis=0)
    curve, line = inverse @ effects, np.linalg.pinv(own[:, :2]) @ effects
    rest = effects - own @ curve
    of_mean = centre @ curve - centre[:2] @ line
    of_variance = (centre - own.mean(axis=0)) @ inverse @ rest**2
    of_variance += (target @ curve).var(axis=0) - (target[:, :2] @ line).var(axis=0)
    # The quadratics are themselves uncertain, the more so the farther they are carried.
    reach = np.linalg.norm(centre @ inverse - centre[:2] @ np.linalg.pinv(own[:, :2]))
    doubt = 3 * reach * rest.std(axis=0)
    return np.abs([of_mean, of_variance / np.maximum(2 * sd, 1e-300)]) + doubt
