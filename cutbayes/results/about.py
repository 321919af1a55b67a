"""What a result records of its study and its software, and which measures that allows."""

import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cache
from importlib.metadata import version
from typing import Any, Self

import numpy as np

from cutbayes.arguments import choice, number
from cutbayes.errors import InputError
from cutbayes.families import Family
from cutbayes.families.wording import Wording
from cutbayes.model.measures import DIFFERENCE, MEASURES, Measure
from cutbayes.model.specification import Specification
from cutbayes.study.records import Records, Study
from cutbayes.version import __version__

# The analysis that no external patient affects, the main one with no shrinkage, and a protocol's.
TRIAL_ONLY, UNSHRUNK, CONVENTIONAL = "trial_only", "unshrunk", "conventional"
HAZARD_RATIO = "hazard_ratio"
_version = cache(version)  # which searches the disk


def software_versions(*packages: str) -> dict[str, str]:
    ours = {"cutbayes": __version__, "python": platform.python_version()}
    return ours | {name: _version(name) for name in ("numpy", "scipy", "pandas", *packages)}


@dataclass(frozen=True)
class _OfStudy:
    """Each is a copy of the `Study`'s attribute that has its name."""

    outcome: str = ""
    estimand: str = ""
    higher_is_better: bool | None = None
    horizon: float | None = None  # of a time to an event
    time_unit: str | None = None
    visits: Sequence[str] = ()  # in order. The last is the one analysed
    cluster: str | None = None  # the column
    grouped_by: str = ""
    arms: Sequence[str] = ("control", "treated")
    arm_keys: Sequence[str] = ("control", "treated")
    arm_labels: Sequence[str] = ("control", "treated")
    covariates: Sequence[str] = ()
    strata: Sequence[str] = ()
    sources: Sequence[str] = ()
    notes: Sequence[str] = ()
    missing_rows: Sequence[str] = ()
    smooth: Mapping[str, Sequence[float]] = field(default_factory=dict)
    unassessed: Mapping[str, Sequence[str]] = field(default_factory=dict)
    extrapolated: Mapping[str, Sequence[str]] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    fingerprints: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class About(_OfStudy):
    """What a report says about a study, as plain data with no patient's values.

    The defaults stand for the study of a result that was made without one.
    """

    family: str = ""
    wording: Wording = field(default_factory=Wording)
    outcome_kind: str = "number"  # or "event", "count" or "level"
    outcome_range: Sequence[float] = (-np.inf, np.inf)  # of an arm's outcome
    measures: Sequence[str] = ()  # that compare two arms, with the conventional default first
    is_linear: bool = False
    causes: int = 1  # more than 1 if events compete
    levels: Sequence[str] = ()  # of an ordered scale, lowest first
    effect_label: str = "effect"
    link_scale: str = ""
    likelihood: str = ""
    noise: str | None = None
    times: Sequence[float] = ()  # the limits of the periods of follow-up
    clusters: int = 0  # how many the trial has
    has_negative_outcomes: bool = False  # in the trial
    left_out: Sequence[tuple[str, str, int]] = ()  # the source, the reason and the number of rows
    factors: Mapping[str, Sequence[str]] = field(default_factory=dict)  # if loaded with factors=
    arguments: Mapping[str, Any] | None = None

    @property
    def is_known(self) -> bool:
        return bool(self.family)

    @property
    def overlaps(self) -> bool:
        """Whether a patient is in several rows."""
        return len(self.factors) > 1 or bool(self.smooth)

    def stored(self) -> dict[str, Any] | None:
        return asdict(self) if self.is_known else None

    @classmethod
    def of(cls, stored: Mapping[str, Any] | None) -> Self:
        if stored is None:
            return cls()
        return cls(**{**stored, "wording": Wording(**stored["wording"])})


def count_clusters(records: Records) -> int:
    """0 if no two of these patients share one, as when only another source has clusters."""
    count = 0 if records.cluster is None else len(np.unique(records.cluster))
    return count if count < len(records.arm) else 0


def facts_of(family: Family) -> dict[str, Any]:
    return {
        "family": family.name,
        "wording": asdict(family.wording),
        "outcome_kind": family.outcome_kind,
        "outcome_range": family.outcome_range,
        "measures": family.measures,
        "is_linear": family.linear,
        "causes": family.causes,
        "levels": getattr(family, "levels", ()),
        "effect_label": family.effect_label,
        "link_scale": family.link_scale,
        "likelihood": family.likelihood_name,
        "noise": family.noise_name,
    }


def describe(study: Study) -> About:
    family, records, trial = study.outcome_family, study.records, study.records.of_source(0)
    facts = {each.name: getattr(study, each.name) for each in fields(_OfStudy)} | facts_of(family)
    facts |= {
        "times": family.period_limits(records.outcome, records.time, records.source).tolist(),
        "clusters": count_clusters(trial),
        "has_negative_outcomes": bool((trial.outcome < 0).any()),
        "left_out": [(part.source, part.reason, len(part.rows)) for part in study.removed],
        "factors": study.factors if study.as_factors else {},
    }
    as_if_saved = json.loads(json.dumps(facts, default=dict))
    return About.of(as_if_saved | {"arguments": study.shareable_arguments})


def measure_for(name: str, model: Specification, about: About, analysis: str = "") -> Measure:
    """The measure, unless this analysis of the built-in model cannot give it."""
    measure = MEASURES[choice("measure", name, MEASURES)]
    if name == DIFFERENCE:
        return measure
    lacks_curves = measure.needs == "curves" and model.censoring != "model"
    if not about.is_known:
        reason = "your own models give only the difference"
    elif analysis == "plug_in":
        reason = "the plug-in distribution has only the difference"
    elif analysis != TRIAL_ONLY and not model.cuts_each_arm(bool(about.sources)):
        reason = (
            "the paper's method fixes only the difference, and leaves the pooled controls' bias "
            "in both arms. Use the default borrowing"
        )
    elif lacks_curves or (measure.compares and name not in about.measures):
        reason = f"that needs {measure.requires}"
    else:
        return measure.for_kind(about.outcome_kind)
    raise InputError(f"Each arm's outcome, as measure={name!r} needs it, is not known: {reason}.")


def checked_threshold(
    threshold: float | None, measure: str, about: About | None = None
) -> float | None:
    """A margin is a value of the measure. Every interval would clear one beyond its range."""
    if threshold is None:
        return None
    value, scale = number("threshold", threshold), MEASURES[choice("measure", measure, MEASURES)]
    low, high = scale.limits(*(about or About()).outcome_range)
    if low < value < high or value == scale.null:
        return value
    advice = f"It lies between {low:g} and {high:g}. A percentage is given as a share, such as 0.1."
    if scale.is_ratio:
        advice = "Give the ratio itself, such as 1.3, and not its logarithm."
    raise InputError(f"threshold={value:g} cannot be a value of measure={measure!r}. {advice}")
