"""The conventional analysis of a study: the trial alone, row by row, as a paper prints it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.conventional.effect import LACKS_AN_ARM, NO_SHARED_STRATUM, Effect, Sample
from cutbayes.families import Family
from cutbayes.labels import OVERALL
from cutbayes.study.columns import covariate_terms
from cutbayes.study.records import Records, Study

CONVENTIONAL, HAZARD_RATIO = "conventional", "hazard_ratio"


def conventional_effects(study: Study, control: int = 0) -> pd.DataFrame:
    """Every measure's `Effect` of each arm in each row, with each arm's patients and events."""
    family, trial, lines = study.outcome_family, study.records.of_source(0), {}
    covariates = covariate_terms(trial.covariates, len(trial.arm), len(trial.arm)).values.T
    entry = np.zeros(len(trial.arm)) if trial.entry is None else trial.entry
    for treated in (arm for arm in range(len(study.arms)) if arm != control):
        is_compared = np.isin(trial.arm, (control, treated)) & trial.has_outcome
        for row, members, strata in _rows(study, trial):
            used = np.flatnonzero(members & is_compared)
            sample = Sample(
                treated=trial.arm[used] == treated,
                outcome=trial.outcome[used],
                time=trial.time[used],
                entry=entry[used],
                stratum=np.unique(strata[used], return_inverse=True)[1],
                covariates=covariates[used],
            )
            for measure, effect in _effects(family, sample).items():
                counts = _counts(family, sample, measure)
                lines[measure, study.arm_keys[treated], row] = effect._asdict() | counts
    index = pd.MultiIndex.from_tuples(lines, names=["measure", "treated", "subgroup"])
    return pd.DataFrame(list(lines.values()), index)


def _rows(study: Study, trial: Records) -> Iterator[tuple[str, Array, Array]]:
    """Each row's patients and strata. A smooth factor's rows take those nearest their peaks."""
    everyone = np.ones(len(trial.arm), bool)
    for factor, rows in zip(trial.factors, study.factors.values(), strict=True):
        nearest = factor.indicators.argmax(axis=0)
        yield from ((row, nearest == level, everyone) for level, row in enumerate(rows))
    yield OVERALL, everyone, everyone if trial.strata is None else trial.strata


@np.errstate(all="ignore")  # an arm with no events has an infinite log
def _effects(family: Family, sample: Sample) -> dict[str, Effect]:
    measures = family.measures
    if sample.treated.all() or not sample.treated.any():
        return dict.fromkeys(measures, Effect(note=LACKS_AN_ARM))
    if not sample.totals().all(axis=0).any():
        return dict.fromkeys(measures, Effect(note=NO_SHARED_STRATUM))
    return family.conventional(sample)


def _counts(family: Family, sample: Sample, measure: str) -> dict[str, float]:
    """A hazard ratio uses all follow-up, so its events are not counted only to the horizon."""
    time = np.zeros_like(sample.time) if measure == HAZARD_RATIO else sample.time
    events, counts = family.counted(sample.outcome, time).get("events"), {}
    for name, arm in (("control", ~sample.treated), ("treated", sample.treated)):
        counts[f"n_{name}"] = arm.sum()
        if events is not None:
            counts[f"events_{name}"] = events[arm].sum()
    return counts
