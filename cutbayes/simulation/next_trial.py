"""`next_trial`: the chance that a new trial succeeds, given a fit."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from cutbayes.arguments import Array, choice, probability, whole
from cutbayes.cut.precision import mean_error
from cutbayes.errors import InputError, listing, warn
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, distinct_labels, label_of
from cutbayes.model.design import Design
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.model.specification import Specification
from cutbayes.results.posterior import CutFit
from cutbayes.simulation.finished_trial import (
    as_finished,
    group_of,
    observed_mean,
    require_simulable,
    row_members,
)
from cutbayes.simulation.methods import Rule, directed
from cutbayes.simulation.trials import generator_of
from cutbayes.study.records import Study

# A cell's residual variance takes this many degrees of freedom from the whole trial's, so that a
# small cell's is not too low by chance.
LENT_DEGREES = 10


def next_trial(
    fit: CutFit,
    *,
    n: int,
    enrol: Mapping[str, Iterable[object]] | None = None,
    rule: Rule | None = None,
    share_treated: float = 0.5,
    censoring_rate: float | None = None,
    accrual: float | None = None,
    follow_up: float | None = None,
) -> pd.DataFrame:
    """The probability that a new trial, of one row's patients and no external data, succeeds.

    Parameters
    ----------
    fit : CutFit
        Warns unless it has `shrinkage`, since the row that looks best is then partly lucky.
    n : int
        The new trial's patients in all, whichever row it enrols.
    enrol : dict, optional
        Further rows, each a named list of subgroups: ``{"early": ["I", "II"]}``. They must
        share no patient, as the levels of one factor do not.
    rule : Rule, optional
        By default a 95% interval that shows a benefit.
    share_treated : float
    censoring_rate, accrual, follow_up : float, optional
        Survival: as in `Scenario`. With none of them, the new trial is censored as this one was.

    Returns
    -------
    DataFrame
        `prob_success` with its `mcse`, and the `share` of patients who are eligible, for each
        subgroup, each union in `enrol`, and "Overall". `plot_simulation` draws it. The rows of a
        smooth factor, and those in which this trial lacks an arm, are left out.

    Notes
    -----
    ``prob_success = E[Φ((θ − threshold)/se − z)]`` over the draws of the row's effect θ, with z the
    rule's critical value. The new trial is stratified by subgroup, and each arm's variance is that
    of its mean in the draw. Covariates and other factors lower it only for continuous outcomes and
    through a count's dispersion. A ratio's se is that of its log. For a hazard ratio it comes from
    the number of events by the horizon, as in Schoenfeld's formula.
    """
    if not isinstance(fit, CutFit):
        raise InputError(f"next_trial needs a posterior, from fit, not a {type(fit).__name__}.")
    study = require_simulable(fit.study, "next_trial")
    rule = directed(rule, study)
    n, share_treated = whole("n", n, 10), probability("share_treated", share_treated)
    members = row_members(study, group_of(study, 0, 1))
    smooth = [row for name in study.smooth for row in study.factors[name]]
    enrollable = {k: v for k, v in members.items() if k not in (*smooth, *study.unassessed)}
    unions = {label: [label] for label in enrollable} | _unions(enrol, enrollable)
    effects, arms, cells = _arms_by_draw(fit, study, rule.measure)
    calendar = {"censoring_rate": censoring_rate, "accrual": accrual, "follow_up": follow_up}
    of_patient = _of_patient(fit, study, rule.measure, arms, cells, calendar)
    allocation = np.array([1 - share_treated, share_treated])
    rows = {}
    for name, labels in (unions | {OVERALL: list(fit.subgroups)}).items():
        weights = fit.prevalence.where(fit.prevalence.index.isin(labels), 0.0)
        shares = weights.to_numpy() / weights.sum()
        if rule.measure == "hazard_ratio":
            events = of_patient @ allocation * shares
            effect = np.average(np.log(effects), -1, events)
            variance = 1 / (events.sum(axis=-1) * allocation.prod())
        else:
            means, measure = shares @ arms, MEASURES[rule.measure]
            # By the delta method: the change in a mean for one unit of the measure's scale.
            unit = {"ratio": means, "odds_ratio": means * (1 - means)}.get(rule.measure, 1.0)
            effect = measure.scaled(measure.of(means))
            variance = (shares @ of_patient / unit**2) @ (1 / allocation)
        chance = _power(rule, effect, np.sqrt(variance / n), n - 2)
        rows[name] = (chance.mean(), 1.0 if name == OVERALL else weights.sum(), mean_error(chance))
    if len(fit.subgroups) > 1 and not fit.model.shrinkage:
        warn(
            "This fit has no shrinkage, so the row that looks best owes part of that to luck, and "
            "its prob_success is too high. Choose between rows with fit(..., shrinkage=True) or "
            "shrinkage='horseshoe', or with a model of your own that pools the effects."
        )
    index = pd.Index(list(rows), name="subgroup")
    table = pd.DataFrame(list(rows.values()), index, ["prob_success", "share", "mcse"])
    table.attrs = {"n": n, "rule": str(rule)}
    return table


def _power(rule: Rule, effect: Array, se: Array, degrees: int) -> Array:
    """Of a t test, by the normal approximation to the noncentral t distribution."""
    critical = stdtrit(degrees, rule.prob)
    beyond = effect - MEASURES[rule.measure].scaled(np.array(rule.threshold))
    z = (beyond if rule.direction == "above" else -beyond) / se
    excess = z - critical * (1 - 0.25 / degrees)
    return ndtr(excess / np.sqrt(1 + critical**2 / (2 * degrees)))


def _unions(enrol: object, members: Mapping[str, Array]) -> dict[str, list[str]]:
    if not isinstance(enrol, Mapping | None):
        raise InputError("enrol must be a dict of names to lists of subgroups.")
    unions = {}
    for name, given in (enrol or {}).items():
        labels = [choice(f"enrol[{name!r}]", label_of(v), members) for v in as_values(given)]
        if not labels or np.sum([members[label] for label in labels], axis=0).max() > 1:
            raise InputError(
                f"enrol[{name!r}] needs one or more subgroups that share no patient, not "
                f"[{listing(labels)}]. To combine levels of two factors, cross them with subgroup=."
            )
        unions[label_of(name)] = labels
    distinct_labels([*members, *(enrol or ())])
    return unions


def _arms_by_draw(fit: CutFit, study: Study, measure: str) -> tuple[Array, Array, Array]:
    """The effects, the arms' means, (chain, draw, row, arm), and this trial's patients in each."""
    effects, trial = fit.effects("cut", measure, (0, 1))[0], group_of(study, 0, 1)
    if np.isnan(effects).any():
        raise InputError(
            "A prediction needs a ratio in every row, and in one a mean may not be positive. Use "
            "measure='difference'."
        )
    in_arm = trial.arm == np.arange(2)[:, None]
    cells = np.array(list(row_members(study, trial).values()))[:, None] & in_arm
    cells = np.where(cells.any(axis=-1, keepdims=True), cells, in_arm)
    if measure == DIFFERENCE:  # the arms' pooled mean says nothing of θ, and any fit has θ
        means = [[observed_mean(study.outcome_family, trial, c) for c in row] for row in cells]
        shares = cells.sum(axis=2) / cells.sum(axis=(1, 2))[:, None]
        control = np.vecdot(shares, means) - effects * shares[:, 1]
        arms = [control, control + effects]
    else:
        arms = [fit.effects("cut", arm, (0, 1))[0] for arm in ("control", "treated")]
    return effects, np.stack(arms, axis=-1), cells


def _of_patient(
    fit: CutFit, study: Study, measure: str, arms: Array, cells: Array, calendar: dict
) -> Array:
    """The variance of a patient's outcome, or for a hazard ratio their chance of a seen event."""
    family, generator = study.outcome_family, generator_of(study)
    generator.refuse_others(calendar)
    design = Design.of(study, Specification())
    noise = design.trial_fit.noise.value[0] if family.noise_name else np.zeros(1)
    if not family.linear:
        return generator.patient_information(as_finished(study, noise), arms, measure, calendar)
    if isinstance(known := fit.model.noise_sd, float):
        return np.full(arms.shape, known**2)
    regression = design.trial_fit.effects.fit
    squares = cells @ (group_of(study, 0, 1).outcome - regression.moments.mean[0, 0]) ** 2
    degrees = cells @ (1 - regression.leverage[0, 0])
    moderated = (squares + LENT_DEGREES * noise[0]) / (degrees + LENT_DEGREES)
    return np.broadcast_to(moderated, arms.shape)
