"""The trial alone, row by row and unadjusted, as a paper prints it."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cutbayes.arguments import Array
from cutbayes.families import Survival
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.study.descriptive import FollowUp
from cutbayes.study.records import Records, Study

CONVENTIONAL, HAZARD_RATIO = "conventional", "hazard_ratio"
BRACKETS = (0.7, 3.0, 20.0)  # in turn, for the size of a log hazard ratio


class Arm(NamedTuple):
    """An arm's outcome, with the variance and degrees of freedom of that estimate."""

    mean: float = np.nan
    variance: float = np.nan
    degrees: float = np.inf


class Effect(NamedTuple):
    """On the scale where effects are compared. With no `p_value`, the test is Wald's."""

    estimate: float = np.nan
    se: float = np.nan
    degrees: float = np.inf
    p_value: float = np.nan


def measures_of(estimand: str) -> list[str]:
    """The default first."""
    kind = estimand.removesuffix("_difference")
    cox = [HAZARD_RATIO] * (kind in ("survival", "rmst", "incidence"))
    odds = ["odds_ratio"] * (kind in ("risk", "survival", "incidence"))
    return [*cox, DIFFERENCE, "ratio", *odds]


def unadjusted(study: Study, control: int = 0) -> pd.DataFrame:
    """Every measure's `Effect` of each arm in each row, with each arm's patients and events."""
    trial, lines = study.records.take(np.flatnonzero(study.records.source == 0)), {}
    for treated in (arm for arm in range(len(study.arms)) if arm != control):
        for row, members, strata in _rows(study, trial):
            sides = [members & (trial.arm == arm) for arm in (control, treated)]
            with np.errstate(all="ignore"):  # an arm with no events has an infinite log
                found = _effects(study, trial, sides, strata) if all(map(np.any, sides)) else {}
            for measure in measures_of(study.estimand):
                effect = found.get(measure, Effect())
                counts = _counts(study, trial, sides, measure)
                lines[measure, study.arm_keys[treated], row] = effect._asdict() | counts
    index = pd.MultiIndex.from_tuples(lines, names=["measure", "treated", "subgroup"])
    return pd.DataFrame(list(lines.values()), index)


def _counts(study: Study, trial: Records, sides: list[Array], measure: str) -> dict[str, float]:
    family, events, counts = study.outcome_family, trial.outcome, {}
    if isinstance(family, Survival):
        events = (events == 1) & ((trial.time <= family.horizon) | (measure == HAZARD_RATIO))
    for name, side in zip(("control", "treated"), sides, strict=True):
        counts[f"n_{name}"] = side.sum()
        if family.outcome_kind != "number":
            counts[f"events_{name}"] = events[side].sum()
    return counts


def _rows(study: Study, trial: Records) -> Iterator[tuple[str, Array, Array]]:
    """Each row's patients and strata. A smooth factor's rows take those nearest their peaks."""
    everyone = np.ones(len(trial.arm), bool)
    for factor, rows in zip(trial.factors, study.factors.values(), strict=True):
        nearest = factor.indicators.argmax(axis=0)
        yield from ((row, nearest == level, everyone) for level, row in enumerate(rows))
    yield OVERALL, everyone, everyone if trial.strata is None else trial.strata


def _effects(study: Study, trial: Records, sides: list[Array], strata: Array) -> dict[str, Effect]:
    family, direct = study.outcome_family, {}
    if isinstance(family, Survival):
        arms = [_at_horizon(FollowUp.of(trial, side), family) for side in sides]
        both = np.flatnonzero(sides[0] | sides[1])
        direct[HAZARD_RATIO] = _cox(trial.take(both), sides[1][both], strata[both])
    else:
        codes = np.unique(strata, return_inverse=True)[1]
        sizes = np.array([np.bincount(codes, side) for side in sides])
        weights = sizes.prod(axis=0) / np.maximum(sizes.sum(axis=0), 1)
        exposure = trial.time if family.name == "count" else np.ones(len(codes))
        arms = [
            _mean(trial.outcome[side], exposure[side], codes[side], weights, family.name)
            for side in sides
        ]
        if family.name == "binary" and len(weights) > 1:
            events = np.array([np.bincount(codes, side * trial.outcome) for side in sides])
            direct["odds_ratio"] = _pooled_odds_ratio(events[:, weights > 0], sizes[:, weights > 0])
    mean, variance, degrees = np.transpose(arms)
    scales = {
        DIFFERENCE: (mean, 1.0),
        "ratio": (np.log(mean), 1 / mean),
        "odds_ratio": (np.log(mean / (1 - mean)), 1 / (mean * (1 - mean))),
    }
    effects = {}
    for measure, (value, slope) in scales.items():
        parts = variance * slope**2
        satterthwaite = parts.sum() ** 2 / (parts**2 / degrees).sum()
        effects[measure] = Effect(value[1] - value[0], parts.sum() ** 0.5, satterthwaite)
    return effects | direct


def _mean(outcome: Array, exposure: Array, strata: Array, weights: Array, family: str) -> Arm:
    """A mean, risk or rate, averaged over the strata with Mantel and Haenszel's `weights`."""

    def of(members: Array) -> Array:
        y, t = outcome[members], exposure[members]
        mean, lost = y.sum() / t.sum(), family != "binary" or len(weights) > 1
        squares = ((y - mean * t) ** 2).sum() * len(y) / (len(y) - lost)
        poisson = y.sum() * (family == "count")
        return np.array([mean, np.maximum(squares, poisson) / t.sum() ** 2])

    used = np.flatnonzero(weights)
    if not len(used):
        return Arm()
    means, variances = np.transpose([of(strata == code) for code in used])
    # One patient alone in a stratum shows no spread, and takes that of the whole arm.
    variances[np.isnan(variances)] = of(strata >= 0)[1] * len(outcome)
    shares = weights[used] / weights.sum()
    degrees = float(np.isin(strata, used).sum()) - len(used) if family == "continuous" else np.inf
    return Arm(shares @ means, shares**2 @ variances, degrees)


def _pooled_odds_ratio(events: Array, sizes: Array) -> Effect:
    from statsmodels.stats.contingency_tables import StratifiedTable

    table = StratifiedTable(np.stack([events, sizes - events], axis=1)[::-1])
    return Effect(table.logodds_pooled, table.logodds_pooled_se)


def _at_horizon(patients: FollowUp, family: Survival) -> Arm:
    """Kaplan-Meier's or Aalen-Johansen's estimate, with the delta method's variance (Greenwood).

    An event at time t costs 1, or ``horizon − t`` of a restricted mean.
    """
    if np.isnan(patients.curve(np.array([family.horizon]), False)[0]):
        return Arm()
    steps = patients.steps()
    times, at_risk, hazard, of_any, before = (part[steps[0] <= family.horizon] for part in steps)
    cost = family.horizon - times if family.estimand == "rmst" else 1.0
    lost = before * hazard * cost
    of_leaving = np.where(of_any < 1, (np.cumsum(lost) - lost.sum()) / (1 - of_any), 0)
    slopes, chances = np.array([before * cost + of_leaving, of_leaving]), [hazard, of_any - hazard]
    spread = (slopes**2 * chances).sum(axis=0) - (slopes * chances).sum(axis=0) ** 2
    mean = lost.sum() if family.causes > 1 else family.outcome_range[1] - lost.sum()
    return Arm(round(mean, 12), (spread / np.maximum(at_risk, 1)).sum())


def _cox(patients: Records, is_treated: Array, strata: Array) -> Effect:
    """Over all follow-up, with Efron's ties and the log-rank test. A competing event censors."""
    from scipy.optimize import brentq
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.duration.survfunc import survdiff

    event, time, entry = patients.outcome == 1, patients.time, patients.entry
    if entry is not None:
        # PHReg has a patient at risk at the moment of entry, so entry is put just after it.
        ranks = np.unique([time, entry], return_inverse=True)[1].reshape(2, -1)
        time, entry = ranks[0] + 1.0, np.where(entry > 0, ranks[1] + 1.5, 0)
        columns = (event, time, entry, is_treated, strata)
        event, time, entry, is_treated, strata = (column[entry < time] for column in columns)
    try:
        p_value = survdiff(time, event, is_treated, strata=strata, entry=entry)[1]
    except (np.linalg.LinAlgError, ValueError):  # no event has both arms at risk
        return Effect()
    model = PHReg(time, is_treated[:, None] * 1.0, event, entry, strata, ties="efron")

    @cache
    def score(log_ratio: float) -> float:
        return model.score(np.array([log_ratio]))[0]

    # The score falls as the ratio rises. It has no root if one arm has all the events.
    side = np.copysign(1, score(0.0))
    for end in side * np.array(BRACKETS):
        if side * score(end) < -1e-6:
            root = brentq(score, 0.0, end, xtol=1e-8)
            return Effect(root, (-model.hessian(np.array([root])).item()) ** -0.5, p_value=p_value)
    return Effect(side * np.inf, np.inf, p_value=p_value)


def with_intervals(effects: pd.DataFrame, name: str, ci_prob: float) -> pd.DataFrame:
    """A row with no spread, such as one with no events, has an unbounded interval."""
    estimate, is_known = effects["estimate"], effects["se"] > 0
    is_known &= np.isfinite(estimate)
    half = stdtrit(effects["degrees"], (1 + ci_prob) / 2) * effects["se"]
    table = {
        "estimate": estimate,
        "lower": (estimate - half).where(is_known, -np.inf),
        "upper": (estimate + half).where(is_known, np.inf),
    }
    wald = 2 * stdtr(effects["degrees"], -(estimate / effects["se"]).abs()).where(is_known)
    intervals = pd.DataFrame(table).apply(MEASURES[name].unscaled)
    intervals["p_value"] = effects["p_value"].fillna(wald)
    return intervals.where((effects["n_control"] > 0) & (effects["n_treated"] > 0), axis=0)
