"""What a finished trial says about the next one: its levels, its noise and its censoring."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from cutbayes.arguments import Array, choice, finite_array
from cutbayes.errors import InputError, listing
from cutbayes.families import Family, Survival
from cutbayes.families.periods import kaplan_meier
from cutbayes.labels import label_of
from cutbayes.model.design import Design
from cutbayes.model.specification import Specification
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.simulation.follow_up import FOLLOW_UP_HORIZONS, Censoring
from cutbayes.study.model import TRIAL, Records, Study

# Each argument on the left stands in for the one that a finished trial would have set.
_REPLACES = {"hazard_ratio": "effect", "baseline": "control_mean", "control_median": "control_mean"}


def require_patients(result: Result, name: str) -> Study:
    if (study := require_result(result).study) is None:
        raise InputError(f"{name} needs the patients: pass study= when making or loading the fit.")
    if study.records.entry is not None and study.records.entry[study.records.source == 0].any():
        raise InputError(f"{name} follows patients from time 0, but some in this trial enter late.")
    return study


def group_of(study: Study, *codes: int) -> Records:
    return study.records.take(np.flatnonzero(np.isin(study.groups, codes)))


def row_members(study: Study, records: Records) -> dict[str, Array]:
    """Who, of these patients, belongs to each row of a result."""
    rows = (row for factor in records.factors for row in factor.indicators)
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
    if factor is not None:
        return list(study.factors[choice("factor", factor, study.factors)])
    if len(study.factors) > 1:
        raise InputError(
            "A scenario's subgroups share no patient, and this fit's factors overlap. Name the one "
            f"to plan for with factor=: {listing(study.factors)}."
        )
    return list(study.subgroups)


def scenario_arguments(
    result: Result, factor: str | None, changes: Mapping[str, object]
) -> dict[str, object]:
    study = require_patients(result, "Scenario.from_fit")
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
    }
    own, by_source = _of_family(study)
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
        own[name] = {source: known[origin] for source, origin in wanted.items()}
    replaced = {_REPLACES[name] for name in changes if name in _REPLACES}
    return {k: v for k, v in (arguments | own).items() if k not in replaced} | dict(changes)


def _of_family(study: Study) -> tuple[dict[str, object], dict[str, Array]]:
    """The remaining arguments, and those with a value for the trial and for each source."""
    family, trial = study.outcome_family, group_of(study, 0, 1)
    distortions = Design.of(study, Specification(borrowing="pooled")).distortions
    own: dict[str, object] = {}
    by_source = {"distortion": np.r_[0, distortions.shifts[0, 0]]}
    if family.noise_name:
        noise = distortions.noise.value[0]
        by_source[family.noise_name] = np.sqrt(noise) if family.linear else noise
    if family.time_argument == "exposure":
        mean = trial.time.mean()
        reach = min(np.sqrt(3) * trial.time.std(), 0.99 * mean)
        own["exposure"] = (float(mean - reach), float(mean + reach))
    if isinstance(family, Survival):
        sources = [group_of(study, 2 + code) for code in range(len(study.sources))]
        parts = [_censoring(family, part, part is trial) for part in (trial, *sources)]
        by_source["censoring_rate"] = np.array([part.rate for part in parts])
        own = {"horizon": family.horizon, "estimand": family.estimand}
        own["hazard_shape"] = hazard_shape(family, trial)
        if parts[0].accrual:
            own |= {"accrual": parts[0].accrual, "follow_up": parts[0].follow_up}
    return own, by_source
