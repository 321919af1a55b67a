"""Paths along which unobserved outcomes are imputed under ever less favourable assumptions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Self

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed, choice, whole
from cutbayes.errors import InputError, listing, rounded
from cutbayes.frequentist.bootstrap import batch_size
from cutbayes.labels import label_of
from cutbayes.model.glm import Glm
from cutbayes.model.measures import MEASURES
from cutbayes.model.regression import WEAK_PRECISION
from cutbayes.model.specification import MOST_IMPUTATIONS, Primary
from cutbayes.progress import PATIENCE, Progress
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.counterpart import estimated_together, moves_as_estimate
from cutbayes.sensitivity.question import Question, require_patients
from cutbayes.study.patients import patients_of
from cutbayes.study.records import Study
from cutbayes.workflow.repeating import repeat

STREAM = 102  # of random numbers, apart from those of the fit itself
# The imputations whose intervals give the variance within one. It hardly varies between them.
WITH_INTERVALS = 8


@dataclass(frozen=True, eq=False)
class Group:
    """The arm or source whose outcomes are doubted."""

    study: Study
    code: int

    @classmethod
    def of(cls, question: Question, group: str, function: str) -> Self:
        result, pairs = question.result, question.comparisons.pairs
        if result.kind not in ("fit", "estimate"):
            raise InputError(f"{function} repeats the analysis, so it needs fit or estimate.")
        study = require_patients(result, function)
        groups = (*study.arm_keys, *study.sources)
        if group == "treated" and group not in groups and len(pairs) == 1:
            group = groups[pairs[0][1]]
        code = groups.index(choice("group", label_of(group), groups))
        if code < len(study.arms) and isinstance(result.model.primary, Primary):
            raise InputError(
                "A Primary fixes the overall effect, which an arm's unobserved outcomes would "
                f"move. Use primary='stratified', or one of the sources: {listing(study.sources)}."
            )
        return cls(study, code)

    @property
    def name(self) -> str:
        return (*self.study.arm_keys, *self.study.sources)[self.code]

    @property
    def members(self) -> Array:
        return self.study.groups == self.code

    def __str__(self) -> str:
        return f"the {self.name} arm" if self.code < len(self.study.arms) else f"“{self.name}”"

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


def imputations_for(question: Question, imputations: int | None) -> int:
    if imputations is None:
        is_quick = isinstance(question.result, Estimate) or moves_as_estimate(question.result)
        return 40 if is_quick else 10
    return whole("imputations", imputations, 2, MOST_IMPUTATIONS)


def random_parts(model: Glm, count: int, random_seed: int) -> tuple[Array, Array]:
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


@dataclass(frozen=True)
class Imputer:
    imputed: Callable[[int, float], Study]  # from an imputation's number and a value
    count: int
    assumed: float  # the value that the result itself takes for granted


def imputed_path(
    question: Question, imputer: Imputer, dim: str, wanted: list[float], across: str, shown: bool
) -> xr.Dataset:
    """The result's intervals, moved as Rubin's are from the assumed value to each `wanted` one."""
    count, assumed = imputer.count, imputer.assumed
    z = ndtri((1 + question.ci_prob) / 2)
    values = list(dict.fromkeys([assumed, *wanted]))
    points, variances = {}, {}
    for value, ends in zip(values, _repeated(question, imputer, values, shown), strict=True):
        points[value], lower, upper = ends.swapaxes(0, 1)
        variances[value] = np.mean(((upper - lower) / (2 * z))[:WITH_INTERVALS] ** 2, axis=0)
        if count > 1:  # evenly spread draws already add the 1/imputations of Rubin's rules
            variances[value] += points[value].var(axis=0, ddof=1)
    original, intervals = question.intervals(question.result), []
    changes = np.array([points[value] - points[assumed] for value in wanted])
    with np.errstate(invalid="ignore"):  # a ratio's interval may have no ends
        for value, change in zip(wanted, changes.mean(axis=1), strict=True):
            widening = np.sqrt(variances[value] / variances[assumed])
            intervals.append(original[0] + change + widening * (original - original[0]))
    mcse = changes.std(axis=1) / np.sqrt(max(count - 1, 1))
    data = question.path({dim: wanted}, intervals, across, mcse=mcse)
    known = dict(zip(wanted, intervals, strict=True)) | {assumed: original}
    tips = _tipping_values(question, known, assumed)
    rows = data["subgroup"].to_numpy().tolist()
    data["tips_at"] = question.dataset({"tips_at": tips}, {}, rows)["tips_at"]
    return data.assign_attrs(reading=f"{data.attrs['reading']} {_overall(question, tips[:, -1])}")


def _repeated(question: Question, imputer: Imputer, values: list[float], shown: bool) -> Array:
    """(value, imputation, estimate and ends, comparison, row and overall)."""
    result, count = question.result, imputer.count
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
    threshold = MEASURES[question.measure].scaled(np.array(question.threshold))
    ends = np.stack([intervals[value][1:] - threshold for value in values])
    tips = np.full(ends.shape[2:], np.nan)
    for pair, row in np.ndindex(tips.shape):
        curves = ends[:, :, pair, row].T
        if len(values) > 1 and np.isfinite(curves).all():
            roots = [PchipInterpolator(values, end).roots(extrapolate=False) for end in curves]
            tips[pair, row] = min(np.hstack(roots), key=lambda x: abs(x - assumed), default=np.nan)
    return tips


def _overall(question: Question, tips: Array) -> str:
    sentences = []
    for arm, tip in zip(question.arms, tips, strict=True):
        whose = f" with {arm}" if question.comparisons.names else ""
        fate = "holds all along the path" if math.isnan(tip) else f"changes at {rounded(tip, 2)}"
        sentences.append(f"The overall conclusion{whose} {fate}.")
    return " ".join(sentences)
