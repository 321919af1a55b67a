"""A measured outcome: Welch's t test, or a linear regression on the strata and covariates."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional.effect import (
    NO_SPREAD,
    NOT_POSITIVE,
    TOO_FEW_PATIENTS,
    Effect,
    Sample,
    by_wald,
    described,
)

# What is left of a column, as a share of it, when other columns determine it.
ROUND_OFF = 1e-10


def effects(sample: Sample) -> dict[str, Effect]:
    is_adjusted = sample.covariates.shape[1] > 0
    if is_adjusted:
        found = described(_regression(sample), "an analysis of covariance")
    elif sample.is_stratified:
        found = described(_regression(sample), "a linear regression on the arm and the strata")
    elif sample.totals().min() == 1:  # a lone patient has no variance of their own
        found = described(_regression(sample), "Student's t test, if an arm had one patient")
    else:
        found = described(_welch(sample), "the arms' means and Welch's t test")
    return {name: effect._replace(is_adjusted=is_adjusted) for name, effect in found.items()}


def _welch(sample: Sample) -> dict[str, Effect]:
    arms = sample.outcome[~sample.treated], sample.outcome[sample.treated]
    means = np.array([arm.mean() for arm in arms])
    if not any(map(np.ptp, arms)):
        return _without_intervals(means, NO_SPREAD)
    variances = np.array([arm.var(ddof=1) / len(arm) for arm in arms])
    degrees = np.array([len(arm) - 1 for arm in arms])
    ratio = Effect(note=NOT_POSITIVE)
    if _are_positive(means):
        ratio = by_wald(np.log(means), variances / means**2, degrees)
    return {"difference": by_wald(means, variances, degrees), "ratio": ratio}


def _regression(sample: Sample) -> dict[str, Effect]:
    """``outcome ~ arm + strata + covariates``, by least squares with one residual variance.

    The ratio is of the arms' adjusted means, ``ȳ + β (a − ā)``, in which ȳ and β are independent.
    """
    (arm, outcome), terms = _partialled_out(sample, sample.treated, sample.outcome)
    if arm @ arm < ROUND_OFF:
        return dict.fromkeys(("difference", "ratio"), Effect(note=TOO_FEW_PATIENTS))
    difference, size = arm @ outcome / (arm @ arm), len(arm)
    offsets = np.array([0, 1]) - sample.treated.mean()
    means = sample.outcome.mean() + difference * offsets
    residuals, degrees = outcome - difference * arm, size - terms - 1
    if degrees < 1:
        return _without_intervals(means, TOO_FEW_PATIENTS)
    if np.abs(residuals).max() <= 1e-13 * np.abs(sample.outcome).max():
        return _without_intervals(means, NO_SPREAD)
    noise = residuals @ residuals / degrees
    variance, ratio = noise / (arm @ arm), Effect(note=NOT_POSITIVE)
    if _are_positive(means):
        of_level, of_difference = np.diff(1 / means)[0], np.diff(offsets / means)[0]
        se = np.sqrt(of_level**2 * noise / size + of_difference**2 * variance)
        ratio = Effect(np.log(means[1] / means[0]), se, degrees)
    return {"difference": Effect(difference, np.sqrt(variance), degrees), "ratio": ratio}


def _partialled_out(sample: Sample, *columns: Array) -> tuple[Array, int]:
    """The columns' residuals on the strata and covariates, and how many terms those are."""
    values = np.vstack([*columns, sample.covariates.T])
    sizes, lengths = np.bincount(sample.stratum), np.linalg.norm(values[len(columns) :], axis=1)
    centred = [
        each - (np.bincount(sample.stratum, each) / sizes)[sample.stratum] for each in values
    ]
    targets, covariates = np.split(np.array(centred), [len(columns)])
    scaled = covariates[lengths > 0] / lengths[lengths > 0, None]
    _, spans, axes = np.linalg.svd(scaled, full_matrices=False)
    basis = axes[spans > ROUND_OFF]
    return targets - targets @ basis.T @ basis, len(sizes) + len(basis)


def _are_positive(means: Array) -> bool:
    return bool(means.min() > ROUND_OFF * np.abs(means).max())


def _without_intervals(means: Array, note: str) -> dict[str, Effect]:
    ratio = Effect(note=NOT_POSITIVE)
    if _are_positive(means):
        ratio = Effect(np.log(means[1] / means[0]), note=note)
    return {"difference": Effect(means[1] - means[0], note=note), "ratio": ratio}
