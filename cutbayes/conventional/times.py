"""Times to an event: Cox's model with the log-rank test, and the arms' curves at a horizon."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cutbayes.arguments import Array
from cutbayes.conventional import mantel_haenszel, means, proportions, reasons
from cutbayes.conventional.effect import SCALES, Effect, Sample, by_delta, by_wald, described
from cutbayes.conventional.follow_up import FollowUp
from cutbayes.conventional.linear import Linear

# A finite estimate lies within this, in any trial that fits in a computer.
LARGEST_LOG_RATIO = 50.0
# To survive is to have no event, so what is said of a proportion of survivors is turned around.
_OPPOSITE = {
    reasons.NO_EVENTS: reasons.ONLY_EVENTS,
    reasons.ONLY_EVENTS: reasons.NO_EVENTS,
    reasons.ARM_HAS_NO_EVENTS: reasons.ARM_HAS_ONLY_EVENTS,
    reasons.ARM_HAS_ONLY_EVENTS: reasons.ARM_HAS_NO_EVENTS,
}


class RiskTable(NamedTuple):
    """The *moments* at which an event has both arms at risk. A moment is a time within a stratum.

    The strata are laid end to end on one clock, which each patient enters after the start of their
    own stratum.
    """

    events: Array  # (arm, moment)
    at_risk: Array  # (arm, moment)
    moments: Array
    patients: FollowUp  # on that clock

    @classmethod
    def of(cls, sample: Sample) -> "RiskTable":
        clock, ranks = np.unique([sample.time, sample.entry], return_inverse=True)
        time, entry = ranks.reshape(2, -1) + 2
        start = sample.stratum * (len(clock) + 2)
        time, entry = start + time, start + np.where(sample.entry > 0, entry, 1)
        is_event = (sample.outcome == 1) & (time > entry)
        patients = FollowUp(time, is_event, entry, np.ones(len(time)))
        moments, events, at_risk = np.unique(time[is_event]), [], []
        for arm in (~sample.treated, sample.treated):
            moment = np.searchsorted(moments, time[arm & is_event])
            events.append(np.bincount(moment, minlength=len(moments)))
            at_risk.append(patients.take(arm).at_risk(moments))
        used = np.all(at_risk, axis=0)
        return cls(np.array(events)[:, used], np.array(at_risk)[:, used], moments[used], patients)

    def by_efron(self) -> tuple[Array, Array, Array]:
        """Each event's moment, the share of that moment's events before it, and those at risk.

        The j-th of d tied events sees those at risk less j/d of the d.
        """
        ties = self.events.sum(axis=0)
        moment = np.repeat(np.arange(len(ties)), ties)
        gone = (np.arange(len(moment)) - (np.cumsum(ties) - ties)[moment]) / ties[moment]
        return moment, gone, self.at_risk[:, moment] - self.events[:, moment] * gone


def hazard_ratio(sample: Sample) -> dict[str, Effect]:
    """Over all follow-up. A competing event censors."""
    table = RiskTable.of(sample)
    events, at_risk = table.events, table.at_risk
    if not events.any():
        effect = Effect(
            note=reasons.NOT_AT_RISK if (sample.outcome == 1).any() else reasons.NO_EVENTS
        )
    else:
        # If one arm has all the events, the partial likelihood has no maximum.
        has_maximum = events.any(axis=1).all()
        effect = _cox(table) if has_maximum else mantel_haenszel.rate_ratio(events, at_risk)
        if effect.note and sample.totals(sample.outcome == 1).any(axis=1).all():
            effect = effect._replace(note=reasons.SEPARATED)  # in time
        effect = effect._replace(p_value=mantel_haenszel.p_value(events, at_risk))
        if sample.is_clustered and has_maximum:
            effect = _robust_cox(effect, table, sample)
        else:
            effect = Linear.of(sample.unadjusted).robust(effect, sample.outcome == 1)
    estimator = "a Cox model (Efron's method for ties)"
    return described({"hazard_ratio": effect}, sample, estimator, "the log-rank test")


def _cox(table: RiskTable) -> Effect:
    from scipy.optimize import brentq

    control, treated = table.by_efron()[2]
    offset, observed = np.log(treated / control), table.events[1].sum()

    def score(log_ratio: float) -> float:
        return observed - expit(log_ratio + offset).sum()

    estimate = brentq(score, -LARGEST_LOG_RATIO, LARGEST_LOG_RATIO)
    chance = expit(estimate + offset)
    return Effect(estimate, (chance @ (1 - chance)) ** -0.5)


def _robust_cox(effect: Effect, table: RiskTable, sample: Sample) -> Effect:
    """From what each patient adds to the score. Lin and Wei (1989), JASA 84, 1074–1078.

    Their leverage goes with the events that were expected of them, as in a Poisson regression.
    """
    moment, gone, at_risk = table.by_efron()
    risk = np.exp([0, effect.estimate])[:, None]
    total = (risk * at_risk).sum(axis=0)
    surprise = np.array([[0], [1]]) - risk[1] * at_risk[1] / total  # of an event in each arm
    expected, ties = surprise * risk / total, table.events.sum(axis=0)
    patients, times, by_arm = table.patients, table.moments, []
    for arm in (0, 1):
        on_event = np.bincount(moment, surprise[arm] / ties[moment] + gone * expected[arm])
        while_at_risk = patients.while_at_risk(times, np.bincount(moment, expected[arm]))
        events = patients.while_at_risk(times, np.bincount(moment, risk[arm] / total))
        by_arm.append([patients.on_event(times, on_event) - while_at_risk, events])
    score, events = np.where(sample.treated, by_arm[1], by_arm[0])
    linear = Linear.of(sample.unadjusted, np.maximum(events, 1e-6))
    return linear.by_influence(effect, score * effect.se**2)


def survival(sample: Sample, horizon: float) -> dict[str, Effect]:
    found = _of_chances(sample, horizon, is_incidence=False)
    return described(found, sample, "Kaplan-Meier estimates", "Greenwood's variance")


def incidence(sample: Sample, horizon: float) -> dict[str, Effect]:
    found = _of_chances(sample, horizon, is_incidence=True)
    return described(found, sample, "Aalen-Johansen estimates", "the delta method")


def restricted_mean(sample: Sample, horizon: float) -> dict[str, Effect]:
    lost = _lost_by_arm(sample, horizon, in_time=True)
    found = dict.fromkeys(("difference", "ratio"), Effect(note=reasons.SHORT_FOLLOW_UP))
    if not np.isnan(lost.totals).any():
        found = means.compared((horizon - lost.totals).clip(0), lost.effect)
    estimator = "the areas under the Kaplan-Meier curves"
    return described(found, sample, estimator, "Greenwood's variance")


def _of_chances(sample: Sample, horizon: float, is_incidence: bool) -> dict[str, Effect]:
    lost = _lost_by_arm(sample, horizon, in_time=False)
    if np.isnan(lost.totals).any():
        return dict.fromkeys(SCALES, Effect(note=reasons.SHORT_FOLLOW_UP))
    risks = lost.totals.round(12)  # so that certainty is exactly 1
    chances, spread = risks if is_incidence else 1 - risks, risks * (1 - risks)
    if spread.all():
        return by_delta(chances, lost.effect)
    # A chance of 0 or 1 shows no variance, so it counts as a proportion of those who were followed.
    followed = sample.totals((sample.time >= horizon) | (sample.outcome > 0)).sum(axis=1)
    sizes, found = np.where(spread > 0, spread / lost.variances, followed), {}
    for measure in SCALES:
        effect = lost.robust(proportions.of_risks(measure, chances, sizes), np.array([-1, 1]))
        note = effect.note if is_incidence else _OPPOSITE.get(effect.note, effect.note)
        found[measure] = effect._replace(note=note)
    return found


class _Lost(NamedTuple):
    """Each arm's chance of the event by the horizon, or the time that it costs."""

    totals: Array
    variances: Array
    influence: Array  # of each patient on their arm's total, if they are clustered
    linear: Linear  # on the arm alone, since the curves know no strata

    def effect(self, estimate: float, slopes: Array) -> Effect:
        """Of the totals or of what they leave, whose variance is the same."""
        if self.variances.any():
            return self.robust(by_wald(estimate, self.variances * slopes**2), slopes)
        note = reasons.NO_SPREAD if self.totals.any() else reasons.NO_EVENTS
        return self.robust(Effect(estimate, note=note), slopes)

    def robust(self, effect: Effect, slopes: Array) -> Effect:
        influence = self.influence * self.linear.sample.of_own_arm(slopes)
        return self.linear.by_influence(effect, influence)


def _lost_by_arm(sample: Sample, horizon: float, in_time: bool) -> _Lost:
    """Kaplan and Meier's or Aalen and Johansen's, with the delta method's variance, which for
    survival is Greenwood's. Both are NaN past the end of follow-up.
    """
    totals, variances, influence = np.full(2, np.nan), np.full(2, np.nan), 0.0 * sample.time
    everyone = FollowUp(sample.time, sample.outcome, sample.entry, np.ones(len(sample.time)))
    for arm, own in enumerate((~sample.treated, sample.treated)):
        patients = everyone.take(own)
        steps = patients.steps()
        if patients.ends_before(horizon, steps):
            continue
        times, at_risk, hazard, of_any, before = (part[steps[0] <= horizon] for part in steps)
        cost = horizon - times if in_time else 1.0
        lost, at_risk = before * hazard * cost, np.maximum(at_risk, 1)
        # The slopes of the total in each time's hazard: of the event, and of a competing one.
        of_leaving = np.where(of_any < 1, (np.cumsum(lost) - lost.sum()) / (1 - of_any), 0)
        slopes = np.array([before * cost + of_leaving, of_leaving])
        changes = slopes * [hazard, of_any - hazard]
        spread = (slopes * changes).sum(axis=0) - changes.sum(axis=0) ** 2
        totals[arm], variances[arm] = lost.sum(), (spread.clip(0) / at_risk).sum()
        if sample.is_clustered:
            influence[own] = (
                patients.on_event(times, slopes[0] / at_risk)
                + patients.on_event(times, slopes[1] / at_risk, status=2)
                - patients.while_at_risk(times, changes.sum(axis=0) / at_risk)
            )
    unstratified = sample.unadjusted._replace(stratum=0 * sample.stratum)
    return _Lost(totals, variances, influence, Linear.of(unstratified))
