"""What if the outcomes that went unobserved were worse, or better, than those of like patients?

They are imputed under ever less favourable assumptions: after censoring, or where they were lost.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from cutbayes.arguments import Array, child_seed, choice, number, numbers_in, positive, whole
from cutbayes.errors import InputError, listing, rounded
from cutbayes.families.base import Observed
from cutbayes.frequentist.bootstrap import batch_size
from cutbayes.labels import label_of
from cutbayes.model.design import Design
from cutbayes.model.glm import Glm
from cutbayes.model.measures import DIFFERENCE
from cutbayes.model.regression import WEAK_PRECISION
from cutbayes.model.specification import MOST_IMPUTATIONS, Primary, Specification
from cutbayes.model.visits import completed
from cutbayes.progress import PATIENCE, Progress
from cutbayes.results.base import Arms, Result
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.counterpart import estimated_together, moves_as_estimate
from cutbayes.sensitivity.question import Question, require_patients
from cutbayes.study.patients import patients_of
from cutbayes.study.records import Study
from cutbayes.workflow.repeating import repeat

STREAM = 102  # of random numbers, apart from those of the fit itself
# The imputations whose intervals give the variance within one. It hardly varies between them.
WITH_INTERVALS = 8
# The default deltas: on a log scale, or in sds of a continuous outcome.
STEPS = (-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4)


def censoring_path(
    result: Result,
    *,
    group: str = "treated",
    factors: Iterable[float] = (0.5, 1.0, 1.5, 2.0, 4.0),
    imputations: int | None = None,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """The effects as the hazard after censoring is multiplied, in one arm or source.

    Everyone in `group` who is censored before the horizon has the rest of their follow-up imputed,
    at `factor` times the hazard of like patients who stayed. The analysis is repeated on each
    imputation, and combined by Rubin's rules. The change from a factor of 1, with the same random
    numbers, is then applied to `result`, so that the path passes through it.

    Parameters
    ----------
    result : CutFit or Estimate
        Of a survival study with no competing event.
    group : "treated", "control" or the name of a source
        With several treated arms, the name of one. "treated" is then the one in `treated=`.
    factors : list of float
    imputations : int, optional
        The default is 40, or 10 for a fit that must be sampled again each time: one with priors
        of your own, or with "robust" or "commensurate" borrowing. Others move as `estimate` does.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper` and the imputations' error `mcse`, over `hazard_factor` and
        `subgroup`. Ratios are combined as logs, and their `mcse` is that of the log. `tips_at` is
        the factor nearest 1 that puts an end of a row's interval at `threshold`, or NaN if none
        within `factors` does. `censored` is the share of the group that is so before the horizon.
    """
    question = Question(result, measure, treated, control, ci_prob, threshold)
    doubted = _Group(question, group, "censoring_path")
    family = doubted.study.outcome_family
    if not family.is_censored:
        raise InputError(
            f"censoring_path needs a survival study, and this one is {family.name}. For outcomes "
            "that were lost, use missing_path."
        )
    if family.causes > 1:
        raise InputError(
            "censoring_path multiplies one hazard, and with competing events a censored patient "
            "has two. Use it on the time to the first event of either kind."
        )
    wanted = numbers_in("factors", factors, positive)
    censored, imputer = _after_censoring(doubted, _imputations(question, imputations), random_seed)
    across = f"{_span(1, *wanted)} times the hazard after censoring in {doubted}"
    data = _path(question, imputer, "hazard_factor", wanted, across, progressbar)
    return data.assign(censored=censored[doubted.members].mean()).assign_attrs(group=doubted.name)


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
    question = Question(result, measure, treated, control, ci_prob, threshold)
    doubted = _Group(question, group, "missing_path")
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
    wanted, count = numbers_in("deltas", deltas, number), _imputations(question, imputations)
    if family.linear:
        imputer = _shifter(doubted.study, is_lost)
    else:
        imputer = _of_lost(doubted, is_lost, count, random_seed)
    across = (
        f"shifts of {_span(0, *wanted)} in the unobserved outcomes of {doubted}, on the "
        f"{family.shift_scale} scale"
    )
    data = _path(question, imputer, "delta", wanted, across, progressbar)
    data = data.assign(missing=is_lost[doubted.members].mean())
    return data.assign_attrs(group=doubted.name, shift_scale=family.shift_scale)


def _span(*values: float) -> str:
    return f"{min(values):g} to {max(values):g}"


class _Imputer(NamedTuple):
    imputed: Callable[[int, float], Study]  # from an imputation's number and a value
    imputations: int
    assumed: float  # the value that the result itself takes for granted


class _Group:
    """The arm or source whose outcomes are doubted."""

    def __init__(self, question: Question, name: str, function: str) -> None:
        result, pairs = question.result, question.pairs
        if result.has_own_models:
            raise InputError(f"{function} repeats the analysis, so it needs fit or estimate.")
        self.study = study = require_patients(result, function)
        groups = (*study.arm_keys, *study.sources)
        if name == "treated" and name not in groups and len(pairs) == 1:
            name = groups[pairs[0][1]]
        self.name = choice("group", label_of(name), groups)
        self.members = study.groups == groups.index(self.name)
        if self.name in study.arm_keys and isinstance(result.model.primary, Primary):
            raise InputError(
                "A Primary fixes the overall effect, which an arm's unobserved outcomes would "
                f"move. Use primary='stratified', or one of the sources: {listing(study.sources)}."
            )

    def __str__(self) -> str:
        return f"the {self.name} arm" if self.name in self.study.arm_keys else f"“{self.name}”"

    def model(self, members: Array) -> Glm:
        """Of these of its patients: a level by period, and effects of subgroups and covariates."""
        patients = patients_of(self.study).take(np.flatnonzero(members))
        # A small subgroup's own hazard is 0 in some periods, where no factor would move it.
        columns = np.concatenate([patients.covariates, patients.membership], axis=1)
        patients = replace(patients, n_subgroups=1, cell=0 * patients.cell, covariates=columns)
        periods = patients.family.periods
        if (clusters := patients.layout.clusters) is not None:
            layout = patients.layout._replace(clusters=clusters[members])
            patients = replace(patients, layout=layout)
        design = np.eye(periods) * (np.arange(patients.n_cells) == 0)[:, None, None]
        # So too a subgroup without events, or with nobody observed, unless it has a prior.
        scales = np.r_[patients.layout.covariates.scale, np.ones(patients.n_rows)]
        return Glm(patients, design, np.r_[np.zeros(periods), WEAK_PRECISION * scales**2][None])


def _after_censoring(group: _Group, count: int, random_seed: int) -> tuple[Array, _Imputer]:
    """With who is imputed."""
    study = group.study
    family, records = study.outcome_family, study.records
    members = group.members & records.has_outcome
    model = group.model(members)
    # After the last period with anybody at risk, there is no hazard to multiply.
    periods = np.flatnonzero(model.patients.size[0].any(axis=1)).max(initial=-1) + 1
    end = family.period_limits(records.outcome, records.time, records.source)[periods]
    censored = members & (records.outcome == 0) & (records.time < end)
    if not censored.any():
        raise InputError("Nobody in that group is censored before the horizon.")
    etas, uniforms = _random_parts(model, count, random_seed)
    # Censored patients enter again when they were censored, and are followed to the end.
    ends = np.where(censored, end, records.time)
    entries = np.where(censored, records.time, 0)
    observed = Observed(records.outcome, ends, records.source, entries)

    def imputed(index: int, factor: float) -> Study:
        eta, uniform = np.zeros((family.periods, len(members))), np.ones(len(members))
        eta[:, members], uniform[members] = etas[index] + np.log(factor), uniforms[index]
        drawn = family.redraw(eta, np.zeros(1), observed, uniform)
        outcome, time = np.where(censored, drawn, [records.outcome, records.time])
        return study.with_records(outcome=outcome, time=time)

    return censored, _Imputer(imputed, count, 1.0)


def _shifter(study: Study, is_lost: Array) -> _Imputer:
    """Pseudo-outcomes already carry the uncertainty of what was lost, so one set is enough."""
    records, trial = study.records, patients_of(study, external=False)
    earlier = np.zeros((trial.n_trial, 0)) if records.earlier is None else records.earlier
    outcome = records.outcome.copy()
    outcome[: trial.n_trial] = completed(trial, earlier[None, : trial.n_trial]).response[0, 0]

    def shifted(_: int, delta: float) -> Study:
        return study.with_records(outcome=outcome + delta * is_lost, time=np.ones(len(outcome)))

    return _Imputer(shifted, 1, 0.0)


def _of_lost(group: _Group, is_lost: Array, count: int, random_seed: int) -> _Imputer:
    """A lost count is given the arm's mean exposure."""
    study, members = group.study, group.members
    family, records = study.outcome_family, study.records
    etas, uniforms = _random_parts(group.model(members), count, random_seed)
    noise = Design.of(study, Specification()).trial_fit.noise.value[0, :1]
    time = np.where(is_lost, records.time[members & ~is_lost].mean(), records.time)
    observed = Observed(records.outcome[members], time[members], records.source[members])

    def imputed(index: int, delta: float) -> Study:
        eta, uniform = family.shifted(etas[index], uniforms[index], delta)
        outcome = records.outcome.copy()
        outcome[is_lost] = family.redraw(eta, noise, observed, uniform)[0][is_lost[members]]
        return study.with_records(outcome=outcome, time=time)

    return _Imputer(imputed, count, 0.0)


def _imputations(question: Question, imputations: int | None) -> int:
    if imputations is None:
        is_quick = isinstance(question.result, Estimate) or moves_as_estimate(question.result)
        return 40 if is_quick else 10
    return whole("imputations", imputations, 2, MOST_IMPUTATIONS)


def _random_parts(model: Glm, count: int, random_seed: int) -> tuple[Array, Array]:
    """For each imputation, the patients' linear predictors and their uniform draws.

    Each has its own Bayesian bootstrap of the patients, or of their clusters.
    """
    rng = np.random.default_rng(child_seed(whole("random_seed", random_seed, 0), STREAM))
    patients, size = model.patients, model.patients.cell.shape[1]
    clusters = patients.layout.clusters
    units = np.arange(size) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    weights = rng.standard_exponential((count, units.max() + 1))[:, units]
    etas = replace(model, patients=replace(patients, weight=weights)).fit().eta
    # Each patient's draws are stratified over the imputations, which lowers the error of a mean.
    ranks = rng.permuted(np.tile(np.arange(1, count + 1)[:, None], size), axis=0)
    return etas, (ranks - rng.random(ranks.shape)) / count


def _path(
    question: Question, imputer: _Imputer, dim: str, wanted: list[float], across: str, shown: bool
) -> xr.Dataset:
    """The result's intervals, moved as Rubin's are from the assumed value to each `wanted` one."""
    count, assumed = imputer.imputations, imputer.assumed
    values = list(dict.fromkeys([assumed, *wanted]))
    points, variances = {}, {}
    for value, ends in zip(values, _repeated(question, imputer, values, shown), strict=True):
        points[value], lower, upper = ends.swapaxes(0, 1)
        se = (upper - lower) / (2 * question.z)
        variances[value] = np.mean(se[:WITH_INTERVALS] ** 2, axis=0)
        if count > 1:  # evenly spread draws already add the 1/imputations of Rubin's rules
            variances[value] += points[value].var(axis=0, ddof=1)
    original, intervals = question.intervals(question.result), []
    changes = np.array([points[value] - points[assumed] for value in values])
    with np.errstate(invalid="ignore"):  # a ratio's interval may have no ends
        for value, change in zip(values, changes.mean(axis=1), strict=True):
            widening = np.sqrt(variances[value] / variances[assumed])
            intervals.append(original[0] + change + widening * (original - original[0]))
    mcse = changes.std(axis=1) / np.sqrt(max(count - 1, 1))
    # The reading starts from the result itself, whether or not its own value is wanted.
    data = question.path({dim: values}, intervals, across, mcse=mcse).sel({dim: wanted})
    known = dict(zip(values, intervals, strict=True)) | {assumed: original}
    tips = _tipping_values(question, known, assumed)
    data["tips_at"] = (("treated", "subgroup"), tips) if question.names else ("subgroup", tips[0])
    for arm, tip in zip(question.arms, tips[:, -1], strict=True):
        whose = f" with {arm}" if question.names else ""
        fate = "holds all along the path" if math.isnan(tip) else f"changes at {rounded(tip, 2)}"
        data.attrs["reading"] += f" The overall conclusion{whose} {fate}."
    return data


def _repeated(question: Question, imputer: _Imputer, values: list[float], shown: bool) -> Array:
    """(value, imputation, estimate and ends, comparison, row and overall)."""
    result, count = question.result, imputer.imputations
    if not moves_as_estimate(result):
        studies = (imputer.imputed(index, value) for value in values for index in range(count))
        refits = (repeat(result, study, data_checks=False) for study in studies)
        found = np.array(question.of_each(refits, len(values) * count, shown)[0])
        return found.reshape(len(values), count, *found.shape[1:])
    assert result.study is not None
    size = batch_size(len(result.study.groups) * result.study.outcome_family.periods)
    parts, starts = [], range(0, count, min(size, WITH_INTERVALS))
    with Progress(shown, steps=len(values) * len(starts), delay=PATIENCE) as progress:
        for value, start in product(values, starts):
            progress.step(f"imputing at {value:g}")
            studies = (imputer.imputed(index, value) for index in range(start, count))
            batch = list(islice(studies, starts.step))
            parts.append(estimated_together(question, batch, start < WITH_INTERVALS))
    return np.concatenate(parts).reshape(len(values), count, *parts[0].shape[1:])


def _tipping_values(question: Question, intervals: dict[float, Array], assumed: float) -> Array:
    """(comparison, row and overall): the value nearest `assumed` with an end on the threshold."""
    values = sorted(intervals)
    ends = np.stack([question.margins(intervals[value]) for value in values])
    tips = np.full(ends.shape[2:], np.nan)
    for pair, row in np.ndindex(tips.shape):
        curves = ends[:, :, pair, row].T
        if len(values) > 1 and np.isfinite(curves).all():
            roots = [PchipInterpolator(values, end).roots(extrapolate=False) for end in curves]
            tips[pair, row] = min(np.hstack(roots), key=lambda x: abs(x - assumed), default=np.nan)
    return tips
