"""A yes-or-no outcome: score intervals, or Mantel and Haenszel's estimates over strata."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional import mantel_haenszel, reasons
from cutbayes.conventional.effect import BINOMIAL_SCORE, SCALES, Effect, Sample, by_score, described
from cutbayes.conventional.linear import Linear


def effects(sample: Sample) -> dict[str, Effect]:
    events, sizes = sample.totals(sample.outcome), sample.totals()
    has_both_arms = sizes.all(axis=0)
    events, sizes = events[:, has_both_arms], sizes[:, has_both_arms]
    estimator, found, tests = "the arms' proportions", {}, {}
    for measure, (pooled, whose) in _POOLED.items():
        if sample.is_stratified:
            estimator = "the Mantel-Haenszel estimate"
            p_value = mantel_haenszel.p_value(events, sizes)
            found[measure] = pooled(events, sizes)._replace(p_value=p_value)
            tests[measure] = f"{whose} variance, with the Cochran-Mantel-Haenszel test"
        else:
            found[measure] = of_risks(measure, events[:, 0] / sizes[:, 0], sizes[:, 0])
            tests[measure] = "Miettinen and Nurminen's score interval and test"
    if sample.is_clustered:
        found = _robust(found, sample, events, sizes)
    return {m: described(found, sample, estimator, tests[m])[m] for m in SCALES}


def _robust(
    found: dict[str, Effect], sample: Sample, events: Array, sizes: Array
) -> dict[str, Effect]:
    """Wald's intervals, unless a cell is empty."""
    linear, (risks, _) = Linear.of(sample.unadjusted), mantel_haenszel.weighted_arms(events, sizes)
    if not (risks * (1 - risks)).all():
        return {measure: linear.robust(each, sample.outcome) for measure, each in found.items()}

    def discordance(risks: Array) -> Array:
        return (risks * (1 - risks[::-1])).sum(axis=0)

    # An odds ratio within strata varies more than that of the arms' overall risks.
    scales = {measure: slope(risks) for measure, (_, slope) in SCALES.items()}
    within = np.average(discordance(events / sizes), weights=mantel_haenszel.weights(sizes))
    scales["odds_ratio"] *= discordance(risks) / within
    return {
        measure: linear.robust(
            Effect(each.estimate) if np.isfinite(each.estimate) else each,
            sample.outcome * sample.of_own_arm(scales[measure]),
        )
        for measure, each in found.items()
    }


def of_risks(measure: str, risks: Array, sizes: Array) -> Effect:
    """Of two independent proportions, the control's first."""
    scale, _ = SCALES[measure]
    control, treated = scale(risks)
    if np.isinf(control) and control == treated:
        return Effect(note=reasons.ONLY_EVENTS if risks[0] else reasons.NO_EVENTS)
    effect = by_score(treated - control, BINOMIAL_SCORE, risks, sizes)
    if effect.note and risks.all():
        return effect._replace(note=reasons.ARM_HAS_ONLY_EVENTS)
    return effect


def _pooled_difference(events: Array, sizes: Array) -> Effect:
    """With the variance of Sato (1989), Biometrics 45, 1323–1324, which allows small strata."""
    (x0, x1), (n0, n1), total = events, sizes, sizes.sum(axis=0)
    risks, effective_sizes = mantel_haenszel.weighted_arms(events, sizes)
    difference = risks[1] - risks[0]
    p = (n1**2 * x0 - n0**2 * x1 + n1 * n0 * (n0 - n1) / 2) / total**2
    q = (x1 * (n0 - x0) + x0 * (n1 - x1)) / (2 * total)
    variance = (difference * p.sum() + q.sum()) / mantel_haenszel.weights(sizes).sum() ** 2
    if variance < 1e-14:  # it is 0 but for round-off, as when nobody has an event
        return of_risks("difference", risks.round(14), effective_sizes)
    return Effect(difference, np.sqrt(variance))


def _pooled_ratio(events: Array, sizes: Array) -> Effect:
    """With the variance of Greenland and Robins (1985), Biometrics 41, 55–68."""
    total = sizes.sum(axis=0)
    below, above = (events / sizes) @ mantel_haenszel.weights(sizes)
    spread = (sizes.prod(axis=0) * events.sum(axis=0) - events.prod(axis=0) * total) / total**2
    if not spread.any():  # within each stratum, all patients fare alike
        risks, effective_sizes = mantel_haenszel.weighted_arms(events, sizes)
        return of_risks("ratio", risks.round(14), effective_sizes)
    return mantel_haenszel.ratio(above, below, spread.sum())


def _pooled_odds_ratio(events: Array, sizes: Array) -> Effect:
    """With the variance of Robins, Breslow and Greenland (1986), Biometrics 42, 311–323."""
    (x0, x1), (y0, y1), total = events, sizes - events, sizes.sum(axis=0)
    r, s = x1 * y0 / total, x0 * y1 / total
    p, q = (x1 + y0) / total, (x0 + y1) / total
    above, below = r.sum(), s.sum()
    if above == below == 0 and events.any():
        return Effect(note=reasons.NO_SPREAD)
    if above == 0 or below == 0:
        effect = mantel_haenszel.ratio(above, below, (q + 1 / total) @ r + (p + 1 / total) @ s)
        return effect._replace(note=reasons.SEPARATED) if events.any(axis=1).all() else effect
    variance = (p @ r / above**2 + (p @ s + q @ r) / (above * below) + q @ s / below**2) / 2
    return Effect(np.log(above / below), np.sqrt(variance))


_POOLED = {
    "difference": (_pooled_difference, "Sato's"),
    "ratio": (_pooled_ratio, "Greenland and Robins's"),
    "odds_ratio": (_pooled_odds_ratio, "Robins, Breslow and Greenland's"),
}
