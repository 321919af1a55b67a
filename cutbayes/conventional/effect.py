"""What a conventional analysis takes, and what it gives."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from cutbayes.arguments import Array
from cutbayes.conventional import reasons

# The statistic that an effect's interval inverts.
WALD, BINOMIAL_SCORE, POISSON_SCORE = "wald", "binomial_score", "poisson_score"
# By measure: the scale on which it is the arms' difference, and the slope of that scale.
SCALES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "difference": (np.asarray, np.ones_like),
    "ratio": (np.log, np.reciprocal),
    "odds_ratio": (logit, lambda chance: 1 / (chance * (1 - chance))),
}


class Sample(NamedTuple):
    """The patients of two arms, both of which are present."""

    treated: Array  # true or false
    outcome: Array
    time: Array  # of follow-up, or the exposure
    entry: Array
    stratum: Array  # numbered from 0, with none empty
    covariates: Array  # (patient, term)
    earlier: Array = np.zeros(0)  # (patient, visit). With them any outcome may be NaN
    clusters: Array = np.zeros(0, int)  # each patient's, numbered alike in every row

    @property
    def is_clustered(self) -> bool:
        return bool(self.clusters.size)

    @property
    def unadjusted(self) -> "Sample":
        return self._replace(covariates=self.covariates[:, :0])

    def take(self, chosen: Array) -> "Sample":
        part = Sample(*(values[chosen] if len(values) else values for values in self))
        return part._replace(stratum=np.unique(part.stratum, return_inverse=True)[1])

    def of_own_arm(self, values: Array) -> Array:
        """For each patient, from the control's and the treated arm's."""
        return values[self.treated.astype(int)]

    @property
    def is_stratified(self) -> bool:
        return bool(self.stratum.any())

    def totals(self, values: Array | float = 1.0) -> Array:
        """(arm, stratum), with the control first."""
        arms = (~self.treated, self.treated)
        return np.array([np.bincount(self.stratum, np.where(arm, values, 0)) for arm in arms])


class Effect(NamedTuple):
    """All that an interval of any level needs. A ratio is its logarithm.

    A Wald statistic reads `se` and `degrees`. A score statistic reads each arm's risk or rate, and
    the patients or the exposure behind it.
    """

    estimate: float = np.nan
    se: float = np.nan
    degrees: float = np.inf
    p_value: float = np.nan  # only if the test is not that of the interval's statistic
    statistic: str = WALD
    control: float = np.nan
    treated: float = np.nan
    control_size: float = np.nan
    treated_size: float = np.nan
    note: str = ""  # why the estimate or the interval is missing or infinite
    method: str = ""  # for a report
    is_adjusted: bool = False  # for the covariates
    errors: Array | None = None  # what each cluster adds to the estimate's error. It is not stored


def by_score(estimate: float, statistic: str, means: Array, sizes: Array) -> Effect:
    """`means` and `sizes` are the control's, and then the treated arm's."""
    return Effect(
        estimate,
        statistic=statistic,
        control=means[0],
        treated=means[1],
        control_size=sizes[0],
        treated_size=sizes[1],
        note="" if np.isfinite(estimate) else reasons.ARM_HAS_NO_EVENTS,
    )


def satterthwaite(variances: Array, degrees: Array | float) -> Array:
    """The degrees of freedom of a sum of independent `variances`, which lie along the last axis."""
    shares = variances / np.maximum(variances.sum(axis=-1, keepdims=True), np.finfo(float).tiny)
    with np.errstate(divide="ignore"):
        return 1 / (shares**2 / degrees).sum(axis=-1)


def by_wald(estimate: float, variances: Array, degrees: Array | float = np.inf) -> Effect:
    """`variances` are of the estimate's independent parts."""
    return Effect(estimate, np.sqrt(variances.sum()), float(satterthwaite(variances, degrees)))


def by_delta(
    arms: Array, effect: Callable[[float, Array], Effect], measures: Iterable[str] = SCALES
) -> dict[str, Effect]:
    """Each measure's `effect`, from its estimate and its slopes in the two arms' figures."""
    found = {}
    for measure in measures:
        scale, slope = SCALES[measure]
        found[measure] = effect(np.diff(scale(arms))[0], slope(arms) * [-1, 1])
    return found


def described(
    effects: dict[str, Effect],
    sample: Sample,
    estimator: str,
    inference: str,
    is_adjusted: bool = False,
) -> dict[str, Effect]:
    if sample.is_clustered:
        inference = "Bell and McCaffrey's cluster-robust variance"
    method = f"{estimator} and {inference}" if inference else estimator
    return {
        measure: each._replace(method=method, is_adjusted=is_adjusted)
        for measure, each in effects.items()
    }
