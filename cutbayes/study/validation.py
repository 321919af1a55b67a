"""Checks on a study as a whole, however it was built."""

from collections.abc import Iterable, Iterator

import numpy as np

from cutbayes.arguments import Array, shares
from cutbayes.errors import InputError, listing
from cutbayes.io.table import key_of
from cutbayes.labels import as_labelled, by_subgroup, label_of
from cutbayes.study.covariates import bends
from cutbayes.study.records import (
    MAX_COVARIATE_TERMS,
    MAX_SOURCES,
    RESERVED_SOURCE_NAMES,
    Gaps,
    Records,
    Study,
)
from cutbayes.study.times import require_risk_sets


def require_study(study: object) -> Study:
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study from load_study, not a {type(study).__name__}.")
    return study


def source_names(names: Iterable[object]) -> tuple[str, ...]:
    labels = tuple(label_of(name).strip() for name in names)
    if not 1 <= len(labels) <= MAX_SOURCES:
        raise InputError(f"A study needs 1 to {MAX_SOURCES} external sources, not {len(labels)}.")
    keys = [key_of(label) for label in labels]
    for label, key in zip(labels, keys, strict=True):
        if not key or key in RESERVED_SOURCE_NAMES or keys.count(key) > 1:
            raise InputError(
                f"An external source cannot be called {label!r}: the name is empty, repeated, or "
                f"one of {listing(RESERVED_SOURCE_NAMES)}. Give it another."
            )
    return labels


def target_prevalence(
    prevalence: object, labels: tuple[str, ...], records: Records
) -> tuple[float, ...] | None:
    """The user's prevalences, or None if they are the trial's own."""
    if prevalence is None:
        return None
    if records.overlapping:
        raise InputError(
            "prevalence= cannot be used with several factors or a smooth one: their shares alone "
            "do not say how they overlap in another population. Use subgroup= to cross them."
        )
    if as_labelled(prevalence) is None:
        raise InputError(f"prevalence must map each subgroup to its share: {listing(labels)}.")
    wanted = shares(by_subgroup("prevalence", prevalence, labels))
    counts = np.bincount(records.factors[0].values[records.source == 0])
    return None if np.allclose(wanted, counts / counts.sum(), 0, 1e-9) else tuple(wanted.tolist())


def validate(study: Study) -> Study:
    trial = study.records.take(np.flatnonzero(study.records.source == 0))
    names = [*study.arm_keys, *study.sources, "prevalence"]
    if taken := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"An arm is called {taken[0]!r}, which already names the control arm, a source or a "
            "column of the counts. Rename it with Source(..., recode=)."
        )
    present = study.counts > 0
    for code, key in enumerate(study.arm_keys[1:], 1):
        for factor, rows in study.factors.items():
            if not present.loc[list(rows), ["control", key]].all(axis=1).any():
                raise InputError(
                    f"No level of {factor!r} has patients of both arms, {study.arms[0]!r} and "
                    f"{study.arms[code]!r}, so they cannot be compared within it. Leave it out."
                )
    arms = {key: trial.arm == code for code, key in enumerate(study.arm_keys)}
    if problem := study.outcome_family.trial_problem(trial.outcome, trial.time, arms):
        raise InputError(f"The trial's outcome {study.outcome!r} cannot be analysed: {problem}.")
    require_risk_sets(study)
    _require_identifiable(trial)
    return study


def _covariate_terms(trial: Records) -> Iterator[tuple[str, Array]]:
    incomplete = {covariate.of for covariate in trial.covariates if isinstance(covariate, Gaps)}
    for covariate in (c for c in trial.covariates if not isinstance(c, Gaps)):
        name, values = covariate.name, covariate.values
        if np.ptp(values) == 0:
            raise InputError(
                f"The covariate {name!r} has the same value for every trial patient. "
                "Remove it, and keep the matching external patients with Source(..., where=)."
            )
        if covariate.levels is None:
            yield name, values - values.mean()
            for bend in bends(values, covariate.knots, len(values)) if covariate.knots else ():
                yield name, bend
        else:
            # The indicators of its gaps stand for an incomplete covariate's last level.
            known = values[values < len(covariate.levels) - (name in incomplete)]
            for level in np.unique(known)[1:]:
                yield f"{name} = {covariate.levels[level]}", values == level


def _require_identifiable(trial: Records) -> None:
    """Refuse a covariate that the trial cannot tell from its other terms. Factors may be nested."""
    terms = list(_covariate_terms(trial))
    if len(terms) > MAX_COVARIATE_TERMS:
        raise InputError(
            f"The covariates make {len(terms)} terms, and the limit is {MAX_COVARIATE_TERMS}."
        )
    if not terms:
        return
    cell, basis = trial.arm, np.empty((0, len(trial.arm)))
    if trial.overlapping:
        levels = np.vstack([factor.indicators for factor in trial.factors]).astype(float)
        by_arm = np.vstack([levels * (trial.arm == arm) for arm in np.unique(trial.arm)])
        sizes, directions = np.linalg.eigh(by_arm @ by_arm.T)
        kept = sizes > 1e-10 * sizes[-1]
        basis = (directions[:, kept] / np.sqrt(sizes[kept])).T @ by_arm
    else:
        cell = cell + (trial.arm.max() + 1) * trial.factors[0].values
    for name, term in terms:
        rest = term - np.bincount(cell, term)[cell] / np.bincount(cell)[cell]
        rest = rest - (basis @ rest) @ basis
        if np.linalg.norm(rest) <= 1e-7 * np.linalg.norm(term):
            raise InputError(
                f"In the trial, the covariate {name!r} is determined by the subgroup, the arm and "
                "the columns before it, so its effect cannot be estimated. Remove it."
            )
        basis = np.vstack([basis, rest / np.linalg.norm(rest)])
