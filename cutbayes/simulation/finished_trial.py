"""What a finished trial says about the next: its levels, noise and censoring."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, finite_array
from cutbayes.errors import InputError, listing
from cutbayes.families import Family
from cutbayes.families.generator import Finished
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.design import Design
from cutbayes.model.specification import Primary, Specification
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.simulation.dependence import HIGHEST_CORRELATION
from cutbayes.simulation.trials import generator_of
from cutbayes.study.columns import covariate_terms
from cutbayes.study.records import TRIAL, Records, Study
from cutbayes.workflow.repeating import for_prediction

# Each argument on the left stands in for the one that a finished trial would have set.
_REPLACES = {
    "hazard_ratio": "effect",
    "odds_ratio": "effect",
    "baseline": "control_mean",
    "control_median": "control_mean",
}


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


def controls_of(study: Study) -> Records:
    """The trial's."""
    return study.records.take(study.groups == 0)


def as_finished(study: Study, noise: Array) -> Finished:
    trial, *_ = sources = [study.records.of_source(k) for k in range(1 + len(study.sources))]
    subgroup = 0 if trial.overlapping else trial.factors[0].values
    return Finished([source.observed for source in sources], 2 * subgroup + trial.arm, noise)


def row_members(study: Study, records: Records) -> dict[str, Array]:
    """Who, of these patients, belongs to each row: of a smooth factor, the nearest."""
    return dict(zip(study.subgroups, records.membership >= 0.5, strict=True))


def observed_mean(family: Family, patients: Records, members: Array, plus: float = 0) -> float:
    """Kept half an event inside the family's range, at whose ends nothing would vary."""
    time = patients.time[members]
    mean = family.observed_mean(patients.outcome[members], time) + plus
    low, high = family.outcome_range
    half_event = 0.5 / time.sum() if np.isinf(high) else 0.5 * (high - low) / (len(time) + 1)
    return float(np.clip(mean, low + half_event, high - half_event))


def _planned_rows(study: Study, factor: str | None, enrol: object) -> dict[str, list[str]]:
    """By factor."""
    factors = {name: list(rows) for name, rows in study.factors.items()}
    if factor is not None:
        factors = {factor: factors[choice("factor", factor, factors)]}
    if enrol is not None:
        wanted = [choice("enrol", label_of(row), study.subgroups) for row in as_values(enrol)]
        factors = {
            name: [row for row in rows if row in wanted]
            for name, rows in factors.items()
            if wanted and set(wanted) <= set(rows)
        }
        if not factors:
            raise InputError(
                f"enrol needs one or more levels of {repr(factor) if factor else 'one factor'}. To "
                "combine levels of two factors, cross them with subgroup=."
            )
    planned = {name: rows for name, rows in factors.items() if name not in study.smooth}
    if not planned:
        raise InputError(
            "A patient of a scenario is in one level of a factor, and the rows of the smooth "
            f"factor {next(iter(factors))!r} overlap. Load it with cuts= to plan for it."
        )
    if lacking := [row for rows in planned.values() for row in rows if row in study.unassessed]:
        raise InputError(
            f"The trial lacks an arm in {listing(lacking)}, so it gives no effect to plan with. "
            "Merge such a level with another, or leave its patients out."
        )
    return planned


def scenario_arguments(
    result: Result, factor: str | None, enrol: object, shrinkage: bool | str | None, changes: dict
) -> dict[str, Any]:
    whole = require_simulable(require_result(result).study, "Scenario.from_fit")
    if fixed := [name for name in ("family", "horizon", "estimand") if name in changes]:
        raise InputError(f"The trial's levels hold only for its own {listing(fixed)}.")
    study, planned = whole.with_outcomes, _planned_rows(whole, factor, enrol)
    rows = [row for levels in planned.values() for row in levels]
    effects = interval_table(for_prediction(result, shrinkage), None, 0.95)["estimate"]
    if isinstance(primary := result.model.primary, Primary):  # which a shrunken estimate lacks
        effects += primary.estimate - effects[OVERALL]
    family, controls = study.outcome_family, controls_of(study)
    members = row_members(study, controls)
    control = np.array([observed_mean(family, controls, members[k]) for k in rows])
    treated = np.array([observed_mean(family, controls, members[k], effects[k]) for k in rows])
    counts = (whole if whole.visits else study).counts.loc[rows]
    arguments: dict[str, object] = {"family": family.name, "subgroups": tuple(rows)}
    if len(planned) > 1:
        counts = counts.sum() // len(planned)
        del arguments["subgroups"]
        arguments["factors"], control, treated = _by_patient(study, planned, control, treated)
    # One row has nothing to borrow: the overall effect comes from the trial alone.
    sources = [name for name in study.sources if counts[name].any() and len(rows) > 1]
    arguments |= {
        "n_control": counts["control"].tolist(),
        "n_treated": counts["treated"].tolist(),
        "n_external": {name: counts[name].tolist() for name in sources} or 0,
        "control_mean": control.tolist(),
        "effect": (treated - control).tolist(),
        "higher_is_better": study.higher_is_better,
    }
    if enrol is not None:
        arguments["eligible"] = min(float(whole.prevalence[rows].sum()), 1.0)
    arguments |= _noise_and_sources(study, changes.get("n_external", arguments["n_external"]))
    arguments |= _clusters_like(whole) | _visits_like(whole)
    for name in changes.keys() & _REPLACES:
        arguments.pop(_REPLACES[name], None)
    return arguments | changes


def _by_patient(
    study: Study, planned: Mapping[str, list[str]], *by_row: Array
) -> tuple[pd.DataFrame, Array, Array]:
    """The trial's factors, and each patient's means, to which every level adds its part."""
    factors = [factor for factor in study.records.of_source(0).factors if factor.name in planned]
    table = pd.DataFrame({f.name: pd.Categorical.from_codes(f.values, f.levels) for f in factors})
    members = np.vstack([factor.indicators for factor in factors])
    averaging = members / members.sum(axis=1, keepdims=True)
    means = members.T @ np.linalg.lstsq(averaging @ members.T, np.transpose(by_row), 1e-8)[0]
    # A sum of levels can leave the outcome's range. It may go nine tenths of the way there.
    low, high = study.outcome_family.outcome_range
    limits = (0.9 * low + 0.1 * np.min(by_row), 0.9 * high + 0.1 * np.max(by_row))
    return table, *means.clip(*limits).T


def _noise_and_sources(study: Study, n_external: object) -> dict[str, object]:
    design, generator = Design.of(study, Specification(borrowing="pooled")), generator_of(study)
    noise = (design.distortions.noise if study.sources else design.trial_fit.noise).value[0]
    finished, origins, shifts = as_finished(study, noise), _origins(study, n_external), [0.0]
    if study.sources:
        shifts += generator.distortions_like(finished, design.distortions.shifts[0, 0]).tolist()
    arguments: dict[str, object] = {"distortion": {k: shifts[code] for k, code in origins.items()}}
    for name, value in generator.arguments_like(finished).items():
        if isinstance(value, np.ndarray):
            value = {source: float(value[code]) for source, code in ({TRIAL: 0} | origins).items()}
        arguments[name] = value
    return arguments


def _residuals(trial: Records, outcome: Array) -> Array:
    """From a linear regression on the rows in each arm, and the covariates. NaN stays so."""
    rows, seen = trial.membership, ~np.isnan(outcome)
    covariates = covariate_terms(trial.covariates, len(seen), len(seen)).values
    columns = np.vstack([rows, rows * trial.arm, covariates]).T
    return outcome - columns @ np.linalg.lstsq(columns[seen], outcome[seen])[0]


def arms_share_clusters(trial: Records) -> bool:
    assert trial.cluster is not None
    return bool(np.isin(trial.cluster[trial.arm == 0], trial.cluster[trial.arm == 1]).any())


def _clusters_like(study: Study) -> dict[str, float]:
    """The correlation is that of a one-way analysis of variance, within the arms."""
    trial = study.records.of_source(0)
    if trial.cluster is None or len(sizes := np.bincount(trial.cluster)) == len(trial.arm):
        return {}
    if arms_share_clusters(trial):
        raise InputError(
            "A scenario randomizes whole clusters, and in this trial the arms differ within them. "
            "Use next_trial, which allows for any clusters."
        )
    residuals = pd.Series(_residuals(trial, trial.outcome)).groupby(trial.cluster)
    seen = residuals.count()[lambda count: count > 0]
    between = (seen * residuals.mean() ** 2).sum() / (len(seen) - 2)
    within = ((seen - 1) * residuals.var()).sum() / max(seen.sum() - len(seen), 1)
    typical = (seen.sum() - seen @ seen / seen.sum()) / (len(seen) - 1)
    icc = (between - within) / (between + (typical - 1) * within)
    size, cv = float(sizes.mean()), float(sizes.std() / sizes.mean())
    return {"cluster_size": size, "cluster_cv": min(cv, 3), "icc": float(np.clip(icc, 0, 0.95))}


def _visits_like(study: Study) -> dict[str, object]:
    """The correlation is the mean of those between neighbouring visits."""
    trial = study.records.of_source(0)
    if trial.earlier is None or not trial.earlier.shape[1]:
        return {}
    visits = [_residuals(trial, outcome) for outcome in (*trial.earlier.T, trial.outcome)]
    neighbours = np.diag(pd.DataFrame(np.transpose(visits)).corr(), 1)
    return {
        "visits": len(visits),
        "visit_correlation": float(np.clip(np.nanmean(neighbours), 0, HIGHEST_CORRELATION)),
        "dropout": [float(1 - trial.has_outcome[trial.arm == arm].mean()) for arm in (0, 1)],
    }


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
