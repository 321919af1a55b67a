"""Times to an event: Cox's model with the log-rank test, and the arms' curves at a horizon."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from cutbayes.arguments import Array
from cutbayes.conventional import mantel_haenszel, proportions
from cutbayes.conventional.effect import (
    ARM_HAS_NO_EVENTS,
    ARM_HAS_ONLY_EVENTS,
    NO_EVENTS,
    NO_SPREAD,
    NOT_AT_RISK,
    NOT_POSITIVE,
    ONLY_EVENTS,
    SEPARATED,
    SHORT_FOLLOW_UP,
    Effect,
    Sample,
    by_wald,
    described,
)
from cutbayes.conventional.follow_up import FollowUp

# A finite estimate lies within this, in any trial that fits in a computer.
LARGEST_LOG_RATIO = 50.0
# To survive is to have no event, so what is said of a proportion of survivors is turned around.
_OPPOSITE = {
    NO_EVENTS: ONLY_EVENTS,
    ONLY_EVENTS: NO_EVENTS,
    ARM_HAS_NO_EVENTS: ARM_HAS_ONLY_EVENTS,
    ARM_HAS_ONLY_EVENTS: ARM_HAS_NO_EVENTS,
}


def risk_table(sample: Sample) -> tuple[Array, Array]:
    """The events and those at risk, (arm, moment), wherever an event has both arms at risk.

    A moment is a time within a stratum. The strata are laid end to end on one clock, which each
    patient enters after the start of their own stratum.
    """
    clock, ranks = np.unique([sample.time, sample.entry], return_inverse=True)
    time, entry = ranks.reshape(2, -1) + 2
    start = sample.stratum * (len(clock) + 2)
    time, entry = start + time, start + np.where(sample.entry > 0, entry, 1)
    is_event = (sample.outcome == 1) & (time > entry)
    moments, events, at_risk = np.unique(time[is_event]), [], []
    for arm in (~sample.treated, sample.treated):
        moment = np.searchsorted(moments, time[arm & is_event])
        events.append(np.bincount(moment, minlength=len(moments)))
        patients = FollowUp(time[arm], is_event[arm], entry[arm], np.ones(arm.sum()))
        at_risk.append(patients.at_risk(moments))
    has_both_arms = np.all(at_risk, axis=0)
    return np.array(events)[:, has_both_arms], np.array(at_risk)[:, has_both_arms]


def hazard_ratio(sample: Sample) -> Effect:
    """Over all follow-up. A competing event censors."""
    events, at_risk = risk_table(sample)
    if not events.any():
        effect = Effect(note=NOT_AT_RISK if (sample.outcome == 1).any() else NO_EVENTS)
    else:
        # If one arm has all the events, the partial likelihood has no maximum.
        estimator = _cox if events.any(axis=1).all() else mantel_haenszel.rate_ratio
        effect = estimator(events, at_risk)
        if effect.note and sample.totals(sample.outcome == 1).any(axis=1).all():
            effect = effect._replace(note=SEPARATED)  # in time
        effect = effect._replace(p_value=mantel_haenszel.p_value(events, at_risk))
    return effect._replace(method="a Cox model (Efron's method for ties) and the log-rank test")


def _cox(events: Array, at_risk: Array) -> Effect:
    """By Efron's method, the j-th of d tied events sees those at risk less j/d of the d."""
    ties = events.sum(axis=0)
    moment = np.repeat(np.arange(len(ties)), ties)
    earlier = np.arange(len(moment)) - (np.cumsum(ties) - ties)[moment]
    control, treated = at_risk[:, moment] - events[:, moment] * earlier / ties[moment]
    offset, observed = np.log(treated / control), events[1].sum()

    def score(log_ratio: float) -> float:
        return observed - expit(log_ratio + offset).sum()

    estimate = brentq(score, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    chance = expit(estimate + offset)
    return Effect(estimate, (chance @ (1 - chance)) ** -0.5)


def survival(sample: Sample, horizon: float) -> dict[str, Effect]:
    found = _of_chances(sample, horizon, is_incidence=False)
    return described(found, "Kaplan-Meier estimates and Greenwood's variance")


def incidence(sample: Sample, horizon: float) -> dict[str, Effect]:
    found = _of_chances(sample, horizon, is_incidence=True)
    return described(found, "Aalen-Johansen estimates and the delta method")


def restricted_mean(sample: Sample, horizon: float) -> dict[str, Effect]:
    lost, variances = np.transpose([_lost(arm, horizon, in_time=True) for arm in _arms(sample)])
    means = (horizon - lost).clip(0)
    if np.isnan(means).any():
        difference = ratio = Effect(note=SHORT_FOLLOW_UP)
    else:
        difference, ratio = by_wald(means, variances), by_wald(np.log(means), variances / means**2)
        if not variances.any():
            note = NO_SPREAD if lost.any() else NO_EVENTS
            difference, ratio = (Effect(each.estimate, note=note) for each in (difference, ratio))
        if not means.all():
            ratio = Effect(note=NOT_POSITIVE)
    found = {"difference": difference, "ratio": ratio}
    return described(found, "the areas under the Kaplan-Meier curves and Greenwood's variance")


def _arms(sample: Sample) -> list[FollowUp]:
    return [
        FollowUp(sample.time[arm], sample.outcome[arm], sample.entry[arm], np.ones(arm.sum()))
        for arm in (~sample.treated, sample.treated)
    ]


def _of_chances(sample: Sample, horizon: float, is_incidence: bool) -> dict[str, Effect]:
    arms = _arms(sample)
    risks, variances = np.transpose([_lost(arm, horizon, in_time=False) for arm in arms])
    if np.isnan(risks).any():
        return dict.fromkeys(proportions.SCALES, Effect(note=SHORT_FOLLOW_UP))
    risks = risks.round(12)  # so that certainty is exactly 1
    chances, spread = risks if is_incidence else 1 - risks, risks * (1 - risks)
    if spread.all():
        slopes = {"difference": 1.0, "ratio": 1 / chances, "odds_ratio": 1 / spread}
        return {
            name: by_wald(scale(chances), variances * slopes[name] ** 2)
            for name, scale in proportions.SCALES.items()
        }
    # A chance of 0 or 1 shows no variance, so it counts as a proportion of those who were followed.
    followed = [((arm.time >= horizon) | (arm.status > 0)).sum() for arm in arms]
    sizes = np.where(spread > 0, spread / variances, followed)
    found = {name: proportions.of_risks(name, chances, sizes) for name in proportions.SCALES}
    if is_incidence:
        return found
    return {name: each._replace(note=_OPPOSITE.get(each.note, "")) for name, each in found.items()}


def _lost(patients: FollowUp, horizon: float, in_time: bool) -> tuple[float, float]:
    """The chance of the event by the horizon, or the time that it costs, and its variance.

    These are Kaplan and Meier's or Aalen and Johansen's, with the delta method's variance, which
    for survival is Greenwood's. Both are NaN past the end of follow-up.
    """
    if np.isnan(patients.curve(np.array([horizon]), False)[0]):
        return np.nan, np.nan
    steps = patients.steps()
    times, at_risk, hazard, of_any, before = (part[steps[0] <= horizon] for part in steps)
    cost = horizon - times if in_time else 1.0
    lost = before * hazard * cost
    # The slopes of the total in each time's hazard: of the event, and of a competing one.
    of_leaving = np.where(of_any < 1, (np.cumsum(lost) - lost.sum()) / (1 - of_any), 0)
    slopes, chances = np.array([before * cost + of_leaving, of_leaving]), [hazard, of_any - hazard]
    spread = (slopes**2 * chances).sum(axis=0) - (slopes * chances).sum(axis=0) ** 2
    return lost.sum(), (spread.clip(0) / np.maximum(at_risk, 1)).sum()
