"""`next_trial`: the chance that a new trial succeeds, given a fit."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from cutbayes.arguments import Array, choice, probability, whole
from cutbayes.cut.precision import mean_error
from cutbayes.errors import InputError, listing
from cutbayes.frequentist.conditioned import Conditioned
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, distinct_labels, label_of
from cutbayes.model.design import Design
from cutbayes.model.measures import DIFFERENCE, MEASURES, Contrast
from cutbayes.model.specification import Specification
from cutbayes.results.base import Result
from cutbayes.results.posterior import CutFit
from cutbayes.simulation.finished_trial import (
    arms_share_clusters,
    as_finished,
    observed_mean,
    require_simulable,
    row_members,
)
from cutbayes.simulation.methods import Rule, directed
from cutbayes.simulation.trials import generator_of
from cutbayes.study.records import Study
from cutbayes.workflow.repeating import for_prediction

# A cell's residual variance takes this many degrees of freedom from the whole trial's, so that a
# small cell's is not too low by chance.
LENT_DEGREES = 10
DRAWS = (4, 5000)  # of an estimate's effects


def next_trial(
    fit: Result,
    *,
    n: int,
    enrol: Mapping[str, Iterable[object]] | None = None,
    rule: Rule | None = None,
    share_treated: float = 0.5,
    shrinkage: bool | str | None = None,
    censoring_rate: float | None = None,
    accrual: float | None = None,
    follow_up: float | None = None,
) -> pd.DataFrame:
    """The probability that a new trial, of one row's patients and no external data, succeeds.

    Parameters
    ----------
    fit : CutFit or Estimate
    n : int
        The new trial's patients in all, whichever row it enrols. Unless the study has visits,
        they all have an outcome.
    enrol : dict, optional
        Further rows, each a named list of subgroups: ``{"early": ["I", "II"]}``. They must
        share no patient, as the levels of one factor do not.
    rule : Rule, optional
        By default a 95% interval that shows a benefit.
    share_treated : float
    shrinkage : bool or "horseshoe", optional
        The row that looks best is partly lucky, so the rows are shrunken as in `estimate`: by
        default with the fit's own prior, or else with the horseshoe. A model of your own is taken
        as it is.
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
    the number of events by the horizon, as in Schoenfeld's formula. Clusters and dropout between
    visits cost the new trial as much of its precision as they cost this one.
    """
    if not isinstance(fit, Result):
        raise InputError(f"next_trial needs a fit or an estimate, not a {type(fit).__name__}.")
    whole_study = require_simulable(fit.study, "next_trial")
    study, rule = whole_study.with_outcomes, directed(rule, whole_study)
    n, share_treated = whole("n", n, 10), probability("share_treated", share_treated)
    members = row_members(study, study.records.of_source(0))
    smooth = [row for name in study.smooth for row in study.factors[name]]
    enrollable = {k: v for k, v in members.items() if k not in (*smooth, *study.unassessed)}
    unions = {label: [label] for label in enrollable} | _unions(enrol, enrollable)
    shrunken, measure = for_prediction(fit, shrinkage), rule.measure_in(study)
    effects = _effects(fit, shrunken, rule.measure)
    in_arm = study.records.of_source(0).arm == np.arange(2)[:, None]
    cells = np.array(list(members.values()))[:, None] & in_arm  # (row, arm, trial patient)
    cells = np.where(cells.any(axis=-1, keepdims=True), cells, in_arm)  # if a row lacks the arm
    arms = _arms(shrunken, study, rule.measure, effects, cells)
    calendar = {"censoring_rate": censoring_rate, "accrual": accrual, "follow_up": follow_up}
    of_patient = _of_patient(fit, study, rule.measure, arms, cells, calendar)
    allocation = np.array([1 - share_treated, share_treated])
    size, degrees = _effective_size(whole_study, n)
    rows = {}
    for name, labels in (unions | {OVERALL: list(fit.subgroups)}).items():
        weights = fit.prevalence.where(fit.prevalence.index.isin(labels), 0.0)
        shares = weights.to_numpy() / weights.sum()
        if measure.needs == "curves":
            information = of_patient @ allocation * shares
            effect = effects @ information / information.sum()
            variance = 1 / (information.sum() * allocation.prod())
        else:
            means = shares @ arms
            # A ratio of the averaged arms is not quite the average of the rows' ratios.
            gap = measure.scaled(measure.of(means)) - measure.scaled(measure.of(arms)) @ shares
            effect = effects @ shares + gap
            # The delta method. A small imaginary step gives the measure's slope in each arm's mean.
            stepped = measure.scaled(measure.of(means[..., None, :] + 1e-100j * np.eye(2)))
            variance = (shares @ of_patient * (1e100 * stepped.imag) ** 2) @ (1 / allocation)
        chance = _power(rule, effect, np.sqrt(variance / size), degrees)
        rows[name] = (chance.mean(), 1.0 if name == OVERALL else weights.sum(), mean_error(chance))
    index = pd.Index(list(rows), name="subgroup")
    table = pd.DataFrame(list(rows.values()), index, ["prob_success", "share", "mcse"])
    table.attrs = {"n": n, "rule": str(rule)}
    return table


def _power(rule: Rule, effect: Array, se: Array, degrees: float) -> Array:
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


def _draws(result: Result, measure: str, size: tuple[int, ...] = DRAWS) -> Array:
    """(chain, draw, row and overall). A ratio is its logarithm."""
    if isinstance(result, CutFit):
        rows, overall = result.effects("cut", measure, (0, 1))
        return MEASURES[measure].scaled(np.dstack([rows, overall]))
    mean, cov, _ = result.moments(result.analyses[0], measure, [(0, 1)])
    variance, axes = np.linalg.eigh(np.nan_to_num(cov))
    root = (axes * np.sqrt(variance.clip(0))) @ axes.T
    return mean + np.random.default_rng(0).standard_normal((*size, len(mean))) @ root


def _effects(fit: Result, shrunken: Result, measure: str) -> Array:
    """Draws of the rows' effects. A result keeps its overall effect under another's shrinkage."""
    has_same_overall = not isinstance(fit, CutFit) and fit.model.primary == shrunken.model.primary
    if shrunken is fit or has_same_overall:
        effects = _draws(shrunken, measure)[..., :-1]
    else:
        overall = _draws(fit, measure)[..., -1:]
        draws = _draws(shrunken, measure, overall.shape[:2])
        effects = overall + draws[..., :-1] - draws[..., -1:]
    if not np.isfinite(effects).all():
        raise InputError(
            "A prediction needs a ratio in every row, and in one a mean may not be positive. Use "
            "measure='difference'."
        )
    return effects


def _arms(result: Result, study: Study, measure: str, effects: Array, cells: Array) -> Array:
    """The means, (..., row, arm), that set the new trial's variance."""
    if measure != DIFFERENCE:
        name = result.analyses[0]
        arms = [result.moments(name, arm, [(0, 1)])[0][:-1] for arm in ("control", "treated")]
        return np.stack(arms, axis=-1)
    # The arms' pooled mean says nothing of θ, and any fit has θ.
    trial = study.records.of_source(0)
    means = [[observed_mean(study.outcome_family, trial, cell) for cell in row] for row in cells]
    shares = cells.sum(axis=2) / cells.sum(axis=(1, 2))[:, None]
    control = np.vecdot(shares, means) - effects * shares[:, 1]
    return np.stack([control, control + effects], axis=-1)


def _effective_size(study: Study, n: int) -> tuple[float, float]:
    """Of a new trial of n, in independent patients with outcomes, and its degrees of freedom."""
    if not (study.cluster or study.visits):
        return n, n - 2

    def variance_of_one(each: Study) -> float:
        design = Design.of(each, Specification())
        se = Conditioned(design, design.stratified_fit, borrows=False).estimates(Contrast()).se
        return float(se[0, -1] ** 2 * design.trial.n_trial)

    study = study if study.visits else study.with_outcomes
    trial = study.records.of_source(0)
    plain = study.with_outcomes.with_records(cluster=None, earlier=None)
    # A design effect below 1 is chance, unless the arms are compared within clusters.
    cost = variance_of_one(study) / variance_of_one(plain)
    if trial.cluster is None:
        return n / max(cost, 1), n * trial.has_outcome.mean() - 2
    clusters = n * len(np.unique(trial.cluster)) / len(trial.cluster)
    return n / (cost if arms_share_clusters(trial) else max(cost, 1)), max(clusters - 2, 1)


def _of_patient(
    fit: Result, study: Study, measure: str, arms: Array, cells: Array, calendar: dict
) -> Array:
    """The variance of a patient's outcome, or for a measure of curves their information."""
    family, generator = study.outcome_family, generator_of(study)
    generator.refuse_others(calendar)
    design = Design.of(study, Specification())
    noise = design.trial_fit.noise.value[0] if family.noise_name else np.zeros(1)
    if not family.linear:
        return generator.patient_information(as_finished(study, noise), arms, measure, calendar)
    if isinstance(known := fit.model.noise_sd, float):
        return np.full(arms.shape, known**2)
    regression = design.trial_fit.effects.fit
    squares = cells @ (study.records.of_source(0).outcome - regression.moments.mean[0, 0]) ** 2
    degrees = cells @ (1 - regression.leverage[0, 0])
    moderated = (squares + LENT_DEGREES * noise[0]) / (degrees + LENT_DEGREES)
    return np.broadcast_to(moderated, arms.shape)
