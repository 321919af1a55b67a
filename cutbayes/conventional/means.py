"""A measured outcome: Welch's t test, or a linear regression on the strata and covariates."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional import reasons
from cutbayes.conventional.effect import Effect, Sample, by_wald, described
from cutbayes.conventional.linear import ROUND_OFF, Linear


def effects(sample: Sample) -> dict[str, Effect]:
    is_adjusted, analyse, test = sample.covariates.shape[1] > 0, _regression, ""
    if is_adjusted:
        estimator = "an analysis of covariance"
    elif sample.is_stratified:
        estimator = "a linear regression on the arm and the strata"
    elif sample.is_clustered or sample.totals().min() == 1:  # a lone patient has no variance
        estimator, test = "the arms' means", "Student's t test, if an arm had one patient"
    else:
        estimator, test, analyse = "the arms' means", "Welch's t test", _welch
    found = described(analyse(sample), sample, estimator, test)
    return {name: effect._replace(is_adjusted=is_adjusted) for name, effect in found.items()}


def _welch(sample: Sample) -> dict[str, Effect]:
    arms = sample.outcome[~sample.treated], sample.outcome[sample.treated]
    means = np.array([arm.mean() for arm in arms])
    if not any(map(np.ptp, arms)):
        return _without_intervals(means, reasons.NO_SPREAD)
    variances = np.array([arm.var(ddof=1) / len(arm) for arm in arms])
    degrees = np.array([len(arm) - 1 for arm in arms])
    ratio = Effect(note=reasons.NOT_POSITIVE)
    if are_positive(means):
        ratio = by_wald(np.log(means), variances / means**2, degrees)
    return {"difference": by_wald(means, variances, degrees), "ratio": ratio}


def _regression(sample: Sample) -> dict[str, Effect]:
    """``outcome ~ arm + strata + covariates``, by least squares with one residual variance.

    The ratio is of the arms' adjusted means, ``ȳ + β (a − ā)``, in which ȳ and β are independent.
    """
    linear = Linear.of(sample)
    arm = linear.arm
    if arm @ arm < ROUND_OFF:
        return dict.fromkeys(("difference", "ratio"), Effect(note=reasons.TOO_FEW_PATIENTS))
    (difference, residuals), size = linear.fit(sample.outcome), len(arm)
    offsets = np.array([0, 1]) - sample.treated.mean()
    means = sample.outcome.mean() + difference * offsets
    degrees = float(size - linear.n_terms)
    if degrees < 1:
        return _without_intervals(means, reasons.TOO_FEW_PATIENTS)
    if np.abs(residuals).max() <= 1e-13 * np.abs(sample.outcome).max():
        return _without_intervals(means, reasons.NO_SPREAD)
    noise = residuals @ residuals / degrees
    variance, ratio = noise / (arm @ arm), Effect(note=reasons.NOT_POSITIVE)
    in_units = Effect(difference, np.sqrt(variance), degrees)
    if sample.is_clustered:
        in_units = linear.robust(in_units, sample.outcome)
    if are_positive(means):
        of_level, of_difference = np.diff(1 / means)[0], np.diff(offsets / means)[0]
        se = np.sqrt(of_level**2 * noise / size + of_difference**2 * variance)
        ratio = Effect(np.log(means[1] / means[0]), se, degrees)
        if sample.is_clustered:
            ratio = linear.robust(ratio, sample.outcome / sample.of_own_arm(means))
    return {"difference": in_units, "ratio": ratio}


def are_positive(means: Array) -> bool:
    return bool(means.min() > ROUND_OFF * np.abs(means).max())


def _without_intervals(means: Array, note: str) -> dict[str, Effect]:
    ratio = Effect(note=reasons.NOT_POSITIVE)
    if are_positive(means):
        ratio = Effect(np.log(means[1] / means[0]), note=note)
    return {"difference": Effect(means[1] - means[0], note=note), "ratio": ratio}
