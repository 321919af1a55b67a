"""What a finished trial says about the next: its levels, noise and censoring."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cutbayes.arguments import Array, choice, finite_array
from cutbayes.errors import InputError, listing
from cutbayes.families import Family
from cutbayes.families.base import Observed
from cutbayes.families.generator import Finished
from cutbayes.labels import label_of
from cutbayes.model.design import Design
from cutbayes.model.specification import Specification
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.simulation.trials import generator_of
from cutbayes.study.records import TRIAL, Records, Study

# Each argument on the left stands in for the one that a finished trial would have set.
_REPLACES = {"hazard_ratio": "effect", "baseline": "control_mean", "control_median": "control_mean"}


def require_simulable(study: Study | None, name: str) -> Study:
    """Its patients who have an outcome, since a simulated trial loses none."""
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
    return study.with_outcomes


def group_of(study: Study, *codes: int) -> Records:
    return study.records.take(np.flatnonzero(np.isin(study.groups, codes)))


def observed_of(records: Records) -> Observed:
    return Observed(records.outcome, records.time, records.source, records.entry)


def as_finished(study: Study, noise: Array) -> Finished:
    trial, *external = map(study.records.of_source, range(1 + len(study.sources)))
    subgroup = 0 if trial.overlapping else trial.factors[0].values
    return Finished([*map(observed_of, (trial, *external))], 2 * subgroup + trial.arm, noise)


def row_members(study: Study, records: Records) -> dict[str, Array]:
    """Who, of these patients, belongs to each row: of a smooth factor, the nearest."""
    rows = (row >= 0.5 for factor in records.factors for row in factor.indicators)
    return dict(zip(study.subgroups, rows, strict=True))


def observed_mean(family: Family, patients: Records, members: Array, plus: float = 0) -> float:
    """Kept half an event inside the family's range, at whose ends nothing would vary."""
    time = patients.time[members]
    mean = family.observed_mean(patients.outcome[members], time) + plus
    low, high = family.outcome_range
    half_event = 0.5 / time.sum() if np.isinf(high) else 0.5 * (high - low) / (len(time) + 1)
    return float(np.clip(mean, low + half_event, high - half_event))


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
    control = np.array([observed_mean(family, controls, members[k]) for k in rows])
    treated = np.array([observed_mean(family, controls, members[k], effects[k]) for k in rows])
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
    design = Design.of(study, Specification(borrowing="pooled"))
    noise = (design.distortions.noise if study.sources else design.trial_fit.noise).value[0]
    origins = _origins(study, changes.get("n_external", arguments["n_external"]))
    shifts = [0.0, *design.distortions.shifts[0, 0].tolist()] if study.sources else [0.0]
    arguments["distortion"] = {source: shifts[code] for source, code in origins.items()}
    for name, value in generator_of(study).arguments_like(as_finished(study, noise)).items():
        if isinstance(value, np.ndarray):
            value = {source: float(value[code]) for source, code in ({TRIAL: 0} | origins).items()}
        arguments[name] = value
    for name in changes.keys() & _REPLACES:
        arguments.pop(_REPLACES[name], None)
    return arguments | changes


def _origins(study: Study, n_external: object) -> dict[str, int]:
    """For each planned source, the number of the real one that it is like, or 0 for the trial."""
    if isinstance(n_external, Mapping):
        planned = [*map(label_of, n_external)]
    else:
        planned = ["external"] if finite_array("n_external", n_external).any() else []
    if len(planned) == len(study.sources) == 1:  # the same source, perhaps resized
        return {planned[0]: 1}
    codes = {name: code for code, name in enumerate(study.sources, 1)}
    return {name: codes.get(name, 0) for name in planned}
