"""What if the patients whose outcome was lost fared worse, or better, than those who stayed?"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, number, numbers_in
from cutbayes.errors import InputError, rounded
from cutbayes.families.base import Observed
from cutbayes.model.design import Design
from cutbayes.model.measures import DIFFERENCE
from cutbayes.model.specification import Specification
from cutbayes.model.visits import completed
from cutbayes.results.base import Arms, Result
from cutbayes.sensitivity.imputing import (
    Group,
    Imputer,
    imputations_for,
    imputed_path,
    random_parts,
)
from cutbayes.sensitivity.question import Question
from cutbayes.study.patients import patients_of
from cutbayes.study.records import Study

# The default deltas: on a log scale, or in sds of a continuous outcome.
STEPS = (-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4)


def missing_path(
    result: Result,
    *,
    group: str = "treated",
    deltas: Iterable[float] | None = None,
    imputations: int | None = None,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """The effects as one arm's unobserved outcomes are shifted from what was assumed of them.

    At a delta of 0 they are missing at random, and the path passes through `result`.

    Parameters
    ----------
    result : CutFit or Estimate
        Of a study with visits, or one loaded with ``missing="keep"``.
    group : "treated" or "control"
        With several treated arms, the name of one. "treated" is then the one in `treated=`.
    deltas : list of float, optional
        What is added to a continuous outcome, to the log-odds of an event or of a higher level, or
        to a count's log-rate. The default runs from −4 to 4, for a continuous outcome in its sds.
    imputations, random_seed
        As in `censoring_path`. A continuous outcome needs no imputation, and its `mcse` is 0.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper` and `mcse`, over `delta` and `subgroup`. `tips_at` is the delta
        nearest 0 that puts an end of a row's interval at `threshold`, or NaN if none within
        `deltas` does. `missing` is the share of the arm that has no outcome.
    """
    question = Question.of(result, measure, treated, control, ci_prob, threshold)
    doubted = Group.of(question, group, "missing_path")
    family, records = doubted.study.outcome_family, doubted.study.records
    if family.is_censored:
        raise InputError("For a time to an event, use censoring_path in place of missing_path.")
    is_lost = doubted.members & ~records.has_outcome
    if not is_lost.any():
        raise InputError(
            f"Everybody in {doubted} has an outcome. If some were left out for lack of one, load "
            "the study with missing='keep'. Only a trial's arms keep such patients."
        )
    if deltas is None:
        unit = family.link_unit(records.of_source(0).with_outcomes.outcome)
        deltas = float(rounded(unit, 1)) * np.array(STEPS)
    wanted, count = numbers_in("deltas", deltas, number), imputations_for(question, imputations)
    if family.linear:
        imputer = _shifter(doubted.study, is_lost)
    else:
        imputer = _imputer(doubted, is_lost, count, random_seed)
    across = (
        f"shifts of {min(wanted):g} to {max(wanted):g} in the unobserved outcomes of {doubted}, on "
        f"the {family.shift_scale} scale"
    )
    data = imputed_path(question, imputer, "delta", wanted, across, progressbar)
    data = data.assign(missing=is_lost[doubted.members].mean())
    return data.assign_attrs(group=doubted.name, shift_scale=family.shift_scale)


def _shifter(study: Study, is_lost: Array) -> Imputer:
    """Pseudo-outcomes already carry the uncertainty of what was lost, so one set is enough."""
    records, trial = study.records, patients_of(study, external=False)
    earlier = np.zeros((trial.n_trial, 0)) if records.earlier is None else records.earlier
    outcome = records.outcome.copy()
    outcome[: trial.n_trial] = completed(trial, earlier[None, : trial.n_trial]).response[0, 0]

    def shifted(_: int, delta: float) -> Study:
        whole = replace(records, outcome=outcome + delta * is_lost, time=np.ones(len(outcome)))
        return replace(study, records=whole)

    return Imputer(shifted, 1, 0.0)


def _imputer(group: Group, is_lost: Array, count: int, random_seed: int) -> Imputer:
    """A lost count is given the arm's mean exposure."""
    study, members = group.study, group.members
    family, records = study.outcome_family, study.records
    etas, uniforms = random_parts(group.model(members), count, random_seed)
    noise = Design.of(study, Specification()).trial_fit.noise.value[0, :1]
    time = np.where(is_lost, records.time[members & ~is_lost].mean(), records.time)
    observed = Observed(records.outcome[members], time[members], records.source[members])

    def imputed(index: int, delta: float) -> Study:
        eta, uniform = family.shifted(etas[index], uniforms[index], delta)
        outcome = records.outcome.copy()
        outcome[is_lost] = family.redraw(eta, noise, observed, uniform)[0][is_lost[members]]
        return replace(study, records=replace(records, outcome=outcome, time=time))

    return Imputer(imputed, count, 0.0)
