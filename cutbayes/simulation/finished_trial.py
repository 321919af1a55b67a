"""What a finished trial says about the next: its levels, noise and censoring, and `next_trial`."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from cutbayes.arguments import Array, choice, finite_array, probability, whole
from cutbayes.cut.precision import mean_error
from cutbayes.errors import InputError, listing, warn
from cutbayes.families import Family, Survival
from cutbayes.families.periods import kaplan_meier
from cutbayes.frequentist.intervals import trial_noise
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, distinct_labels, label_of
from cutbayes.model.design import Design
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.model.specification import Specification
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.results.posterior import CutFit
from cutbayes.simulation.methods import Rule, directed
from cutbayes.simulation.trials import FOLLOW_UP_HORIZONS, Censoring
from cutbayes.study.records import TRIAL, Records, Study

# Each argument on the left stands in for the one that a finished trial would have set.
_REPLACES = {"hazard_ratio": "effect", "baseline": "control_mean", "control_median": "control_mean"}
# A cell's residual variance takes this many degrees of freedom from the whole trial's.
LENT_DEGREES = 10


def require_simulable(study: Study | None, name: str) -> Study:
    if study is None:
        raise InputError(f"{name} needs the patients: pass study= when making or loading the fit.")
    if len(study.arms) > 2:
        raise InputError(
            f"{name} plans a trial of two arms, and this study has {len(study.arms)}. Load the two "
            "that it should compare, with treated=."
        )
    if study.outcome_family.causes > 1:
        raise InputError(
            f"{name} simulates one kind of event, and this study has competing ones. Plan for the "
            "time to the first event of either kind, by naming them all in event=."
        )
    if study.records.entry is not None and study.records.entry[study.records.source == 0].any():
        raise InputError(f"{name} follows patients from time 0, but some in this trial enter late.")
    return study


def group_of(study: Study, *codes: int) -> Records:
    return study.records.take(np.flatnonzero(np.isin(study.groups, codes)))


def row_members(study: Study, records: Records) -> dict[str, Array]:
    """Who, of these patients, belongs to each row: of a smooth factor, the nearest."""
    rows = (row >= 0.5 for factor in records.factors for row in factor.indicators)
    return dict(zip(study.subgroups, rows, strict=True))


def observed_mean(family: Family, patients: Records, members: Array, plus: float = 0) -> float:
    """Kept half an event inside the family's range, at whose ends nothing would vary."""
    time = patients.time[members]
    mean = family.observed_mean(patients.outcome[members], time) + plus
    if family.linear:
        return mean
    top = family.largest_effect
    step = 0.5 / time.sum() if np.isinf(top) else 0.5 * top / (len(time) + 1)
    return float(np.clip(mean, step, top - step))


def hazard_shape(family: Survival, trial: Records) -> float:
    """The Weibull shape of greatest likelihood up to the horizon, with a scale for each cell."""
    cell = 2 * (0 if trial.overlapping else trial.factors[0].values) + trial.arm
    event = (trial.outcome > 0) & (trial.time <= family.horizon)
    time, shapes = (trial.time / family.horizon).clip(1e-3, 1), np.geomspace(0.25, 4, 101)
    profile = [
        np.log(shape * time[event] ** shape / np.bincount(cell, time**shape)[cell[event]]).sum()
        for shape in shapes
    ]
    return float(shapes[np.argmax(profile)])


def followed(family: Survival, patients: Records) -> Array:
    """The reverse Kaplan-Meier curve at the simulator's midpoints, and at least one patient."""
    start = None if patients.entry is None else np.where(patients.entry > 0, patients.entry, -1)
    times, curve = kaplan_meier(patients.time, patients.outcome == 0, start)
    return curve[np.searchsorted(times, family.midpoints)].clip(1 / len(patients.time))


def _censoring(family: Survival, patients: Records, calendar: bool) -> Censoring:
    """The nearest to `followed` on a log scale. A calendar must at least halve the misfit."""
    time, seen, horizon = family.midpoints, followed(family, patients), family.horizon

    def with_dropout(accrual: float, follow_up: float) -> tuple[float, Censoring]:
        rest = np.log(Censoring(0, accrual, follow_up).followed(time) / seen)
        rate = max(float((seen * time) @ rest / ((seen * time) @ time)), 0.0)
        misfit = float(seen @ (rest - rate * time) ** 2) * (2 if accrual else 1)
        return misfit, Censoring(rate, accrual, follow_up)

    options = [with_dropout(0.0, FOLLOW_UP_HORIZONS * horizon)]
    if calendar:
        grid = product(np.linspace(0, 0.95, 20), 1 + np.geomspace(0.01, 3, 25))
        options += [with_dropout(float(b - a) * horizon, float(a) * horizon) for a, b in grid]
    return min(options, key=lambda option: option[0])[1]


def _rows_of(study: Study, factor: str | None) -> list[str]:
    if factor is None and len(study.factors) > 1:
        raise InputError(
            "A scenario's subgroups share no patient, and this fit's factors overlap. Name the one "
            f"to plan for with factor=: {listing(study.factors)}."
        )
    name = next(iter(study.factors)) if factor is None else choice("factor", factor, study.factors)
    if name in study.smooth:
        raise InputError(
            f"A scenario's subgroups share no patient, and the rows of the smooth factor {name!r} "
            "overlap. Load it with cuts= to plan for it."
        )
    if lacking := [row for row in study.factors[name] if row in study.unassessed]:
        raise InputError(
            f"The trial lacks an arm in {listing(lacking)}, so it gives no effect to plan with. "
            "Merge such a level with another, or leave its patients out."
        )
    return list(study.factors[name])


def scenario_arguments(result: Result, factor: str | None, changes: dict) -> dict[str, Any]:
    study = require_simulable(require_result(result).study, "Scenario.from_fit")
    if fixed := [name for name in ("family", "horizon", "estimand") if name in changes]:
        raise InputError(f"The trial's levels hold only for its own {listing(fixed)}.")
    rows = _rows_of(study, factor)
    family, counts, controls = study.outcome_family, study.counts.loc[rows], group_of(study, 0)
    members, effects = row_members(study, controls), interval_table(result, None, 0.95)["estimate"]
    control, treated = (
        np.array([observed_mean(family, controls, members[k], arm * effects[k]) for k in rows])
        for arm in (0, 1)
    )
    arguments: dict[str, object] = {
        "family": family.name,
        "subgroups": tuple(rows),
        "n_control": counts["control"].tolist(),
        "n_treated": counts["treated"].tolist(),
        "n_external": {name: counts[name].tolist() for name in study.sources} or 0,
        "control_mean": control.tolist(),
        "effect": (treated - control).tolist(),
        "higher_is_better": study.higher_is_better,
    }
    others, by_source = _of_family(study)
    external = changes.get("n_external", arguments["n_external"])
    if isinstance(external, Mapping):
        sources = [*map(label_of, external)]
    else:
        sources = ["external"] if finite_array("n_external", external).any() else []
    if len(sources) == len(study.sources) == 1:  # the same source, perhaps resized
        origins = dict(zip(sources, study.sources, strict=True))
    else:
        origins = {name: name if name in study.sources else TRIAL for name in sources}
    for name, values in by_source.items():
        known = dict(zip((TRIAL, *study.sources), values.tolist(), strict=True))
        wanted = origins if name == "distortion" else {TRIAL: TRIAL} | origins
        others[name] = {source: known[origin] for source, origin in wanted.items()}
    replaced = {_REPLACES[name] for name in changes if name in _REPLACES}
    return {k: v for k, v in (arguments | others).items() if k not in replaced} | changes


def _of_family(study: Study) -> tuple[dict[str, object], dict[str, Array]]:
    """The remaining arguments, and those with a value for the trial and for each source."""
    family, trial = study.outcome_family, group_of(study, 0, 1)
    design = Design.of(study, Specification(borrowing="pooled"))
    others: dict[str, object] = {}
    shifts = design.distortions.shifts[0, 0] if study.sources else []
    by_source = {"distortion": np.append(0, shifts)}
    if family.noise_name:
        noise = (design.distortions.noise if study.sources else trial_noise(design)).value[0]
        by_source[family.noise_name] = np.sqrt(noise) if family.linear else noise
    if family.time_argument == "exposure":
        mean = trial.time.mean()
        reach = min(np.sqrt(3) * trial.time.std(), 0.99 * mean)
        others["exposure"] = (float(mean - reach), float(mean + reach))
    if isinstance(family, Survival):
        sources = [group_of(study, 2 + code) for code in range(len(study.sources))]
        parts = [_censoring(family, part, part is trial) for part in (trial, *sources)]
        by_source["censoring_rate"] = np.array([part.rate for part in parts])
        others = {"horizon": family.horizon, "estimand": family.estimand}
        others["hazard_shape"] = hazard_shape(family, trial)
        if parts[0].accrual:
            others |= {"accrual": parts[0].accrual, "follow_up": parts[0].follow_up}
    return others, by_source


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
    calendar = (censoring_rate, accrual, follow_up)
    of_patient = _of_patient(fit, study, rule.measure, arms, cells, calendar)
    allocation = np.array([1 - share_treated, share_treated])
    rows = {}
    for name, labels in (unions | {OVERALL: list(fit.subgroups)}).items():
        weights = fit.prevalence * fit.prevalence.index.isin(labels)
        shares = weights.to_numpy() / weights.sum()
        if rule.measure == "hazard_ratio":
            events = of_patient @ allocation * shares
            effect = np.average(np.log(effects), -1, events)
            variance = 1 / (events.sum(axis=-1) * allocation.prod())
        else:
            means, measure = shares @ arms, MEASURES[rule.measure]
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
    fit: CutFit, study: Study, measure: str, arms: Array, cells: Array, calendar: tuple
) -> Array:
    """The variance of a patient's outcome, or for a hazard ratio their chance of a seen event."""
    family, trial = study.outcome_family, group_of(study, 0, 1)
    is_given = any(value is not None for value in calendar)
    if isinstance(family, Survival):
        shape, seen = hazard_shape(family, trial), followed(family, trial)
        if is_given:
            seen = Censoring.checked(family.horizon, *calendar).followed(family.midpoints)
        eta = np.linspace(3, -10, 400) - np.log(family.horizon)
        formula = family.events if measure == "hazard_ratio" else family.variance
        return np.asarray(np.interp(arms, family.true_mean(eta, shape), formula(eta, shape, seen)))
    if is_given:
        raise InputError("censoring_rate, accrual and follow_up apply only to survival outcomes.")
    design = Design.of(study, Specification())
    regression, noise = design.primary().fit, trial_noise(design).value[0, 0]
    if not family.linear:
        moments, time = family.moments(family.link(arms)), trial.time
        inflation = family.inflation(noise, moments.mean, time @ time / time.sum())
        return np.asarray(moments.variance * inflation / time.mean())
    if isinstance(known := fit.model.noise_sd, float):
        return np.full(arms.shape, known**2)
    squares = cells @ (trial.outcome - regression.moments.mean[0, 0]) ** 2
    degrees = cells @ (1 - regression.leverage[0, 0])
    return np.broadcast_to((squares + LENT_DEGREES * noise) / (degrees + LENT_DEGREES), arms.shape)
