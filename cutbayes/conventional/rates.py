"""Counts with exposure: rates weighted by person-time, with at least Poisson's variance."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional import mantel_haenszel
from cutbayes.conventional.effect import POISSON_SCORE, Effect, Sample, by_score, described
from cutbayes.conventional.linear import Linear


def effects(sample: Sample) -> dict[str, Effect]:
    events, exposure = sample.totals(sample.outcome), sample.totals(sample.time)
    has_both_arms = exposure.all(axis=0)
    table = events[:, has_both_arms], exposure[:, has_both_arms]
    rates, effective_exposure = mantel_haenszel.weighted_arms(*table)
    of_difference, of_ratio = (1.0, 1.0) if sample.is_clustered else _dispersions(sample, rates)
    if rates.all():
        weights = mantel_haenszel.weights(table[1])
        poisson = (table[0] / table[1] ** 2).sum(axis=0) @ (weights / weights.sum()) ** 2
        difference = Effect(rates[1] - rates[0], np.sqrt(of_difference * poisson))
    else:
        sizes = effective_exposure / of_difference
        difference = by_score(rates[1] - rates[0], POISSON_SCORE, rates, sizes)
    linear, own = Linear.of(sample.unadjusted, sample.time), sample.outcome / sample.time
    relative = own / sample.of_own_arm(rates) if rates.all() else own
    ratio = mantel_haenszel.rate_ratio(*table, of_ratio)
    found = {"difference": linear.robust(difference, own), "ratio": linear.robust(ratio, relative)}
    estimator, test = "the arms' rates", "Wald's test"
    if sample.is_stratified:
        estimator = "Mantel-Haenszel weights of person-time"
        test = "Greenland and Robins's variance"
    return described(found, sample, estimator, f"{test}, allowing for overdispersion")


def _dispersions(sample: Sample, rates: Array) -> tuple[float, float]:
    """The robust variance over Poisson's, or 1 if it is less: of the difference, and the ratio.

    Either estimate is, to first order, a sum ``Σ c y`` over the patients. Its robust variance is
    ``Σ c² (y − μ)² / (1 − h)`` and Poisson's is ``Σ c² μ``. μ is from the arms' `rates`, scaled to
    the events of the patient's stratum, and h is the patient's share in those fitted values.
    """
    arm, stratum, exposure = sample.treated.astype(int), sample.stratum, sample.totals(sample.time)
    pattern = rates[arm] * sample.time
    share_of_stratum = pattern / np.bincount(stratum, pattern)[stratum]
    expected = share_of_stratum * np.bincount(stratum, sample.outcome)[stratum]
    used = exposure.all(axis=0)[stratum] & (expected > 0)
    if not used.any():
        return 1.0, 1.0
    in_difference = (exposure[::-1] / exposure.sum(axis=0))[arm, stratum][used]
    in_ratio = in_difference / rates[arm][used]
    expected, leverage = expected[used], share_of_stratum[used]
    if rates.all():  # the ratio was fitted too
        leverage = leverage + in_ratio**2 * expected / (in_ratio**2 @ expected)
    # A patient who is alone in an arm shows no spread, and keeps Poisson's.
    squares = (sample.outcome[used] - expected) ** 2
    squares = np.where(leverage < 1 - 1e-9, squares / (1 - leverage), expected)
    of_difference, of_ratio = (
        c**2 @ squares / (c**2 @ expected) for c in (in_difference, in_ratio)
    )
    return max(of_difference, 1.0), max(of_ratio, 1.0)
