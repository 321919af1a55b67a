"""From independent error terms to standard errors and their degrees of freedom."""

from collections.abc import Callable

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.influence import Derivative, Errors
from cutbayes.frequentist.method import Estimates
from cutbayes.model.clusters import ClusterLeverage
from cutbayes.model.columns import over_periods
from cutbayes.model.trial_fit import TrialFit
from cutbayes.study.patients import Patients

# Of an estimate. It costs a 95% interval half a point of coverage.
HARMLESS_SKEWNESS = 0.15


def normal_estimates(point: Array, errors: Errors) -> Estimates:
    """With the covariance too, if there is only one study."""
    of_patients = errors.of_patients.reshape(*errors.of_patients.shape[:2], -1)
    terms = np.concatenate([of_patients, errors.of_priors], axis=-1)
    cov = terms[0] @ terms[0].T if len(terms) == 1 else None
    return Estimates(point, np.sqrt(np.vecdot(terms, terms)), cov=cov)


def t_estimates(
    point: Array, errors: Errors, patients: Patients, trial: TrialFit, own: Callable[[], Derivative]
) -> Estimates:
    """With Welch-Satterthwaite degrees of freedom. The errors of priors cost none.

    `own` gives the same effects by the `trial` alone, whose clusters set most of those degrees.
    """
    if patients.is_clustered:
        return _by_cluster(point, errors, patients, trial, own())
    normal, squares = normal_estimates(point, errors), over_periods(errors.of_patients**2)
    variance = normal.se**2
    if patients.overlaps:
        degrees = _by_patient(variance, squares)
    else:
        degrees = _by_cell(variance, squares, patients, _outcome_skewness(trial))
    return Estimates(point, normal.se, degrees, cov=normal.cov)


def _by_cluster(
    point: Array, errors: Errors, patients: Patients, trial: TrialFit, own: Derivative
) -> Estimates:
    sums = patients.clusters.sum(errors.of_patients)
    normal = normal_estimates(point, errors._replace(of_patients=sums))
    shares = sums[:, :, 0] ** 2 / np.maximum(normal.se**2, 1e-300)[..., None]
    in_trial = patients.trial.clusters.count
    degrees = ClusterLeverage(trial.stabilised.fit).degrees(own.loadings)
    inverse = shares[..., :in_trial].sum(axis=-1) ** 2 / degrees[:: patients.family.causes]
    if (others := patients.clusters.count - in_trial) > 0:
        inverse += shares[..., in_trial:].sum(axis=-1) ** 2 / max(others - patients.n_sources, 1)
    return Estimates(point, normal.se, 1 / np.maximum(inverse, 1e-12), cov=normal.cov)


def _by_patient(variance: Array, squares: Array) -> Array:
    """A small level hides in its cell, but shows as a few large errors."""
    degrees = 3 * variance**2 / np.maximum(np.vecdot(squares, squares), 1e-300) - 2
    return np.clip(degrees, 2, squares.shape[-1])


def _by_cell(variance: Array, squares: Array, patients: Patients, skewness: Array | float) -> Array:
    """With skewed outcomes, an estimate and its error are low together.

    By the Edgeworth expansion of a t statistic, a skewness g of the estimate costs a 95% interval
    as much as adding 0.9 g² to the inverse of its degrees of freedom. One outlier can overstate g,
    so that term is capped.
    """
    share = patients.cells.sum(squares) / np.where(variance > 0, variance, 1)[..., None]
    sizes = patients.cells.sum(1.0 * patients.size[:1].any(axis=1))[:, None]
    inverse = (share**2 / np.maximum(sizes - 1, 1)).sum(axis=-1)
    sign = np.where(patients.cell_arm > 0, 1, -1)
    skewness = skewness * (sign * share * np.sqrt(share / np.maximum(sizes, 1))).sum(axis=-1)
    inverse += np.clip(0.9 * (skewness**2 - HARMLESS_SKEWNESS**2), 0, 0.2)
    return 1 / np.maximum(inverse, 1e-12)


def _outcome_skewness(fit: TrialFit) -> Array | float:
    """Of the trial's residuals, which a cell's own mean makes less skewed than its outcomes."""
    trial = fit.regression.patients
    if trial.family.noise_name is None:
        return 0.0
    residuals = fit.residuals
    scores = (residuals.corrected / np.where(residuals.sd > 0, residuals.sd, np.inf))[:, 0]
    observed = trial.size[:1, 0] > 0
    sizes = np.maximum(trial.cells.sum(1.0 * observed), 2)
    kept = ((sizes - 2) / np.sqrt(1 - 1 / sizes)).sum(axis=1)
    squares = scores * scores
    spread = np.maximum(squares.sum(axis=1) / observed.sum(), 1e-12) ** 1.5
    return (np.vecdot(squares, scores) / spread / np.maximum(kept, 1))[:, None]
