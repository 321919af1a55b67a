"""What if censored patients fared worse, or better, than those who stayed under observation?"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed, choice, numbers_in, positive, whole
from cutbayes.errors import InputError, listing
from cutbayes.families import Survival
from cutbayes.families.base import Observed
from cutbayes.labels import label_of
from cutbayes.model.glm import Glm
from cutbayes.model.measures import DIFFERENCE
from cutbayes.model.specification import MOST_IMPUTATIONS, Primary
from cutbayes.results.base import Arms, Result
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.question import Question, require_patients
from cutbayes.study.patients import patients_of
from cutbayes.study.records import Study
from cutbayes.workflow.repeating import repeat

STREAM = 102  # of random numbers, apart from those of the fit itself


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
        Each is one refit for every factor. The default is 40 for an estimate and 10 for a fit.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper` and the imputations' error `mcse`, over `hazard_factor` and
        `subgroup`, and the share of the group that is `censored` before the horizon. Ratios are
        combined as logs, and their `mcse` is that of the log.
    """
    question = Question.of(result, measure, treated, control, ci_prob, threshold)
    study, code = _group_of(question, group)
    wanted = numbers_in("factors", factors, positive)
    if imputations is None:
        imputations = 40 if isinstance(result, Estimate) else 10
    count = whole("imputations", imputations, 2, MOST_IMPUTATIONS)
    rng = np.random.default_rng(child_seed(whole("random_seed", random_seed, 0), STREAM))
    censored, imputed = _imputer(study, code, count, rng)
    intervals, mcse = _imputed_path(question, imputed, count, 1.0, wanted, progressbar)
    group = (*study.arm_keys, *study.sources)[code]
    who = f"the {group} arm" if code < len(study.arms) else f"“{group}”"
    across = f"{min(wanted):g} to {max(wanted):g} times the hazard after censoring in {who}"
    data = question.path({"hazard_factor": wanted}, intervals, across, mcse=mcse)
    share = censored.sum() / (study.groups == code).sum()
    return data.assign(censored=share).assign_attrs(group=group)


def _imputed_path(
    question: Question,
    imputed: Callable[[int, float], Study],
    count: int,
    assumed: float,
    wanted: list[float],
    progressbar: bool,
) -> tuple[list[Array], Array]:
    """The result's intervals, moved as Rubin's are from the `assumed` value to each `wanted` one.

    The Monte Carlo error of each move comes second.
    """
    result, z = question.result, ndtri((1 + question.ci_prob) / 2)
    values = list(dict.fromkeys([assumed, *wanted]))
    studies = (imputed(index, value) for value in values for index in range(count))
    refits = (repeat(result, study, data_checks=False) for study in studies)
    found = question.of_each(refits, len(values) * count, progressbar)[0]
    points, variances = {}, {}
    for value, ends in zip(values, np.split(np.array(found), len(values)), strict=True):
        points[value], lower, upper = ends.swapaxes(0, 1)
        within = np.mean(((upper - lower) / (2 * z)) ** 2, axis=0)
        # Evenly spread draws already add the 1/imputations of Rubin's rules.
        variances[value] = within + points[value].var(axis=0, ddof=1)
    original, intervals = question.intervals(result), []
    changes = np.array([points[value] - points[assumed] for value in wanted])
    for value, change in zip(wanted, changes.mean(axis=1), strict=True):
        widening = np.sqrt(variances[value] / variances[assumed])
        intervals.append(original[0] + change + widening * (original - original[0]))
    return intervals, changes.std(axis=1, ddof=1) / np.sqrt(count)


def _group_of(question: Question, group: str) -> tuple[Study, int]:
    """The study, and the group's code in it."""
    result, pairs = question.result, question.comparisons.pairs
    if result.kind not in ("fit", "estimate"):
        raise InputError("censoring_path repeats the analysis, so it needs fit or estimate.")
    study = require_patients(result, "censoring_path")
    if not isinstance(study.outcome_family, Survival):
        raise InputError(f"censoring_path needs a survival study, and this one is {study.family}.")
    if study.outcome_family.causes > 1:
        raise InputError(
            "censoring_path multiplies one hazard, and with competing events a censored patient "
            "has two. Use it on the time to the first event of either kind."
        )
    groups = (*study.arm_keys, *study.sources)
    if group == "treated" and group not in groups and len(pairs) == 1:
        group = groups[pairs[0][1]]
    code = groups.index(choice("group", label_of(group), groups))
    if code < len(study.arms) and isinstance(result.model.primary, Primary):
        raise InputError(
            "A Primary fixes the overall effect, which censoring in an arm would move. Use "
            f"primary='stratified', or one of the sources: {listing(study.sources)}."
        )
    return study, code


def _imputer(
    study: Study, code: int, count: int, rng: np.random.Generator
) -> tuple[Array, Callable[[int, float], Study]]:
    """Who is to be imputed, and the study in each imputation, at any factor.

    The group has a hazard by period, times effects of subgroups and covariates. Each imputation
    has its own Bayesian bootstrap of the patients.
    """
    family, records = study.outcome_family, study.records
    members = (study.groups == code) & records.has_outcome
    assert isinstance(family, Survival)
    group = patients_of(study).take(np.flatnonzero(members))
    # A small subgroup's own hazard is 0 in some periods, where no factor would move it.
    columns = np.concatenate([group.covariates, group.membership], axis=1)
    group = replace(group, n_subgroups=1, cell=0 * group.cell, covariates=columns)
    design = np.eye(family.periods) * (np.arange(group.n_cells) == 0)[:, None, None]
    model = Glm(group, design, np.zeros((1, family.periods + group.n_columns))).identified()
    # After the last period with anybody at risk, there is no hazard to multiply.
    periods = np.flatnonzero(group.size[0].any(axis=1)).max(initial=-1) + 1
    end = family.period_limits(records.outcome, records.time, records.source)[periods]
    censored = members & (records.outcome == 0) & (records.time < end)
    if not censored.any():
        raise InputError("Nobody in that group is censored before the horizon.")
    weights = rng.standard_exponential((count, 1, members.sum()))
    etas = [replace(model, patients=replace(group, weight=w)).fit().eta[0] for w in weights]
    # Each patient's draws are stratified over the imputations, which lowers the error of a mean.
    ranks = rng.permuted(np.tile(np.arange(1, count + 1)[:, None], members.sum()), axis=0)
    uniforms = (ranks - rng.random(ranks.shape)) / count
    # Censored patients enter again when they were censored, and are followed to the end.
    ends = np.where(censored, end, records.time)
    entries = np.where(censored, records.time, 0)
    observed = Observed(records.outcome, ends, records.source, entries)

    def imputed(index: int, factor: float) -> Study:
        eta, uniform = np.zeros((family.periods, len(members))), np.ones(len(members))
        eta[:, members], uniform[members] = etas[index] + np.log(factor), uniforms[index]
        drawn = family.redraw(eta, np.zeros(1), observed, uniform)
        outcome, time = np.where(censored, drawn, [records.outcome, records.time])
        return replace(study, records=replace(records, outcome=outcome, time=time))

    return censored, imputed
