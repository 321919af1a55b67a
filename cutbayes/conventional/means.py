"""A measured outcome: Welch's t test, or a linear regression on the strata and covariates."""

from collections.abc import Callable

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional import reasons
from cutbayes.conventional.effect import Effect, Sample, by_delta, by_wald, described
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
    return described(analyse(sample), sample, estimator, test, is_adjusted)


def compared(means: Array, effect: Callable[[float, Array], Effect]) -> dict[str, Effect]:
    """As `by_delta`, with the ratio only if both means are positive."""
    if means.min() > ROUND_OFF * np.abs(means).max():
        return by_delta(means, effect, ["difference", "ratio"])
    return by_delta(means, effect, ["difference"]) | {"ratio": Effect(note=reasons.NOT_POSITIVE)}


def _without_intervals(means: Array, note: str) -> dict[str, Effect]:
    return compared(means, lambda estimate, _: Effect(estimate, note=note))


def _welch(sample: Sample) -> dict[str, Effect]:
    arms = sample.outcome[~sample.treated], sample.outcome[sample.treated]
    means = np.array([arm.mean() for arm in arms])
    if not any(map(np.ptp, arms)):
        return _without_intervals(means, reasons.NO_SPREAD)
    variances = np.array([arm.var(ddof=1) / len(arm) for arm in arms])
    degrees = np.array([len(arm) - 1 for arm in arms])
    return compared(means, lambda value, slopes: by_wald(value, variances * slopes**2, degrees))


def _regression(sample: Sample) -> dict[str, Effect]:
    """``outcome ~ arm + strata + covariates``, by least squares with one residual variance.

    The arms' adjusted means are ``ȳ + β (a − ā)``, in which ȳ and β are independent.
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

    def effect(estimate: float, slopes: Array) -> Effect:
        variance = noise * (slopes.sum() ** 2 / size + (slopes @ offsets) ** 2 / (arm @ arm))
        pseudo_outcome = sample.outcome * sample.of_own_arm(np.abs(slopes))
        return linear.robust(Effect(estimate, np.sqrt(variance), degrees), pseudo_outcome)

    return compared(means, effect)
