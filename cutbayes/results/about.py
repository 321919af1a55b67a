"""What a result records of its study and its software, and which measures that allows."""

import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import TypedDict

import numpy as np

from cutbayes.arguments import Array, choice, number
from cutbayes.errors import InputError
from cutbayes.model.measures import DIFFERENCE, MEASURES, Measure
from cutbayes.model.specification import Specification
from cutbayes.study.records import Records, Study
from cutbayes.version import __version__

# The analysis that no external patient affects, and the main one without its shrinkage.
TRIAL_ONLY, UNSHRUNK = "trial_only", "unshrunk"
_version = cache(version)  # which searches the disk


def software_versions(*packages: str) -> dict[str, str]:
    ours = {"cutbayes": __version__, "python": platform.python_version()}
    return ours | {name: _version(name) for name in ("numpy", "scipy", "pandas", *packages)}


class About(TypedDict):
    """What a report says about a study, as plain data with no patient's values."""

    family: str
    estimand: str
    outcome_kind: str  # "number", "event", "count" or "level"
    outcome_range: list[float]  # of an arm's outcome
    measures: list[str]  # that compare two arms, with the conventional default first
    is_linear: bool
    causes: int  # more than 1 if events compete
    horizon: float | None  # of a time to an event
    levels: list[str]  # of an ordinal outcome, lowest first
    visits: list[str]  # in order. The last is the one analysed
    cluster: str | None  # the column
    clusters: int  # how many the trial has, or 0
    effect_label: str
    link_scale: str
    likelihood: str
    noise: str | None
    outcome: str
    has_negative_outcomes: bool  # in the trial
    grouped_by: str
    arms: list[str]
    arm_keys: list[str]
    arm_labels: list[str]
    higher_is_better: bool | None
    covariates: list[str]
    strata: list[str]
    sources: list[str]
    notes: list[str]
    left_out: list[list[str | int]]
    fingerprints: dict[str, str]
    factors: dict[str, list[str]]  # empty unless it was loaded with factors=
    smooth: dict[str, list[float]]
    unassessed: dict[str, list[str]]
    extrapolated: dict[str, list[str]]
    missing_rows: list[str]
    labels: dict[str, str]
    time_unit: str | None
    times: list[float]  # survival: the limits of the periods
    arguments: Mapping[str, object] | None


def clusters_of(records: Records) -> Array | None:
    """None if no two of these patients share one, as when only another source has clusters."""
    if records.cluster is None or len(np.unique(records.cluster)) == len(records.cluster):
        return None
    return records.cluster


def describe(study: Study) -> About:
    family, records = study.outcome_family, study.records
    times = family.period_limits(records.outcome, records.time, records.source).tolist()
    trial = records.of_source(0)
    clusters = clusters_of(trial)
    return {
        "family": family.name,
        "estimand": study.estimand,
        "outcome_kind": family.outcome_kind,
        "outcome_range": list(family.outcome_range),
        "measures": list(family.measures),
        "is_linear": family.linear,
        "causes": family.causes,
        "horizon": study.horizon,
        "levels": list(getattr(family, "levels", ())),
        "visits": list(study.visits),
        "cluster": study.cluster,
        "clusters": 0 if clusters is None else len(np.unique(clusters)),
        "effect_label": family.effect_label,
        "link_scale": family.link_scale,
        "likelihood": family.likelihood_name,
        "noise": family.noise_name,
        "outcome": study.outcome,
        "has_negative_outcomes": bool((trial.outcome < 0).any()),
        "grouped_by": study.grouped_by,
        "arms": list(study.arms),
        "arm_keys": list(study.arm_keys),
        "arm_labels": list(study.arm_labels),
        "higher_is_better": study.higher_is_better,
        "covariates": list(study.covariates),
        "strata": list(study.strata),
        "sources": list(study.sources),
        "notes": list(study.notes),
        "left_out": [[part.source, part.reason, len(part.rows)] for part in study.removed],
        "fingerprints": dict(study.fingerprints),
        "factors": {name: list(rows) for name, rows in study.factors.items() if study.as_factors},
        "smooth": {name: list(peaks) for name, peaks in study.smooth.items()},
        "unassessed": {row: list(arms) for row, arms in study.unassessed.items()},
        "extrapolated": {row: list(arms) for row, arms in study.extrapolated.items()},
        "missing_rows": list(study.missing_rows),
        "labels": dict(study.labels),
        "time_unit": study.time_unit,
        "times": times,
        "arguments": study.shareable_arguments,
    }


def _is_offered(name: str, model: Specification, about: About) -> bool:
    if MEASURES[name].needs == "curves" and model.censoring != "model":
        return False
    return name in about["measures"] or not MEASURES[name].compares


def measure_for(
    name: str, model: Specification, about: About | None, analysis: str = ""
) -> Measure:
    """The measure, unless this analysis of the built-in model cannot give it."""
    if choice("measure", name, MEASURES) == DIFFERENCE:
        return MEASURES[name]
    if about is None:
        reason = "your own models give only the difference"
    elif analysis == "plug_in":
        reason = "the plug-in distribution has only the difference"
    elif analysis != TRIAL_ONLY and not model.cuts_each_arm(bool(about["sources"])):
        reason = (
            "the paper's method fixes only the difference, and leaves the pooled controls' bias "
            "in both arms. Use the default borrowing"
        )
    elif not _is_offered(name, model, about):
        reason = f"that needs {MEASURES[name].requires}"
    else:
        return MEASURES[name].for_kind(about["outcome_kind"])
    raise InputError(f"Each arm's outcome, as measure={name!r} needs it, is not known: {reason}.")


def checked_threshold(threshold: float | None, measure: str) -> float | None:
    """A margin is a value of the measure, so that of a ratio is positive."""
    if threshold is None:
        return None
    value = number("threshold", threshold)
    if MEASURES[choice("measure", measure, MEASURES)].is_ratio and value <= 0:
        raise InputError(
            f"threshold={value:g} cannot be a value of measure={measure!r}. Give the ratio itself, "
            "such as 1.3, and not its logarithm."
        )
    return value
