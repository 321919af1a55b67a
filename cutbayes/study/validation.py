"""Checks on a study as a whole, however it was built."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array, vstack

from cutbayes.arguments import Array, flag, shares
from cutbayes.errors import InputError, listing
from cutbayes.io.table import key_of
from cutbayes.labels import as_labelled, by_subgroup, label_of, require_storable
from cutbayes.study.columns import covariate_terms
from cutbayes.study.records import (
    MAX_COVARIATE_TERMS,
    MAX_SOURCES,
    RESERVED_SOURCE_NAMES,
    Gaps,
    Records,
    Study,
)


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


def with_target(study: Study, prevalence: object, higher_is_better: object) -> Study:
    """With the user's direction of benefit, and prevalences unless they are the trial's."""
    if higher_is_better is not None:
        study = replace(study, higher_is_better=flag("higher_is_better", higher_is_better))
    if prevalence is None:
        return study
    if study.records.overlapping:
        raise InputError(
            "prevalence= cannot be used with several factors or a smooth one: their shares alone "
            "do not say how they overlap in another population. Use subgroup= to cross them."
        )
    if as_labelled(prevalence) is None:
        raise InputError(
            f"prevalence must map each subgroup to its share: {listing(study.subgroups)}."
        )
    wanted = shares(by_subgroup("prevalence", prevalence, study.subgroups))
    is_the_trials = np.allclose(wanted, study.shares, 0, 1e-9)
    return study if is_the_trials else replace(study, target_prevalence=tuple(wanted.tolist()))


def validate(study: Study) -> Study:
    complete = study.with_outcomes
    trial = complete.records.of_source(0)
    names = [*study.arm_keys, *study.sources, "prevalence"]
    if taken := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"An arm is called {taken[0]!r}, which already names the control arm, a source or a "
            "column of the counts. Rename it with Source(..., recode=)."
        )
    if empty := [arm for code, arm in enumerate(study.arms) if code not in trial.arm]:
        visit = f" at {study.visits[-1]!r}" if study.visits else ""
        raise InputError(f"Nobody in the arm {empty[0]!r} has an outcome{visit}.")
    present = complete.counts > 0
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
    require_storable("the arms", study.arm_labels)
    require_storable("the sources' names", study.sources)
    for column in (*trial.factors, *trial.covariates):
        require_storable(f"the column {column.name!r}", (column.name, *(column.levels or ())))
    _require_shared_strata(study, trial)
    _require_risk_sets(complete)
    _require_identifiable(trial)
    return study


def _require_shared_strata(study: Study, trial: Records) -> None:
    if trial.strata is None:
        return
    for code, arm in enumerate(study.arms[1:], 1):
        if not np.isin(trial.strata[trial.arm == code], trial.strata[trial.arm == 0]).any():
            raise InputError(
                f"No stratum of {listing(study.strata)} holds both arms, {study.arms[0]!r} and "
                f"{arm!r}, so they cannot be compared within strata. Give strata= only the "
                "columns within which patients were randomized."
            )


def _require_risk_sets(study: Study) -> None:
    """A hazard is unknown where nobody is at risk, and so is survival from then on."""
    records, groups, n_arms = study.records, study.groups, len(study.arms)
    if records.entry is None:
        return
    arrays = (records.outcome, records.time, records.arm, records.source, records.entry)
    at_risk = study.outcome_family.encode(*(values[None] for values in arrays)).size[0] > 0
    cells = {"all": np.ones(len(groups), dtype=bool)}
    if not records.overlapping:
        cells = dict(zip(study.subgroups, study.membership, strict=True))
    for (code, arm), (label, cell) in product(enumerate(study.arms), cells.items()):
        members = cell & (groups == code)
        seen = at_risk[:, members].any(axis=1)
        if records.entry[members].any() and (not seen[0] or (seen[1:] > seen[:-1]).any()):
            raise InputError(
                f"For a time before its last entry, nobody is at risk in arm {arm!r} of subgroup "
                f"{label!r}, so its survival from time 0 is unknown. Count time from "
                "randomization, or from a landmark that every cell has patients at."
            )
    for code, name in enumerate(study.sources, n_arms):
        members = groups == code
        if records.entry[members].any() and not at_risk[:, members].any():
            raise InputError(
                f"Nobody in {name!r} enters early enough to say anything before the horizon. "
                "Check the unit and the origin of entry=."
            )


def _require_identifiable(trial: Records) -> None:
    """Refuse a covariate that the trial cannot tell from its other terms. Factors may be nested."""
    for covariate in trial.covariates:
        if not isinstance(covariate, Gaps) and np.ptp(covariate.values) == 0:
            raise InputError(
                f"The covariate {covariate.name!r} has the same value for every trial patient. "
                "Remove it, and keep the matching external patients with Source(..., where=)."
            )
    columns = covariate_terms(trial.covariates, len(trial.arm), len(trial.arm))
    terms = np.delete(np.arange(len(columns.names)), columns.gaps)
    if len(terms) > MAX_COVARIATE_TERMS:
        raise InputError(
            f"The covariates make {len(terms)} terms, and the limit is {MAX_COVARIATE_TERMS}."
        )
    if len(terms) and not (adds := independent(trial, columns.values[terms])[0]).all():
        raise InputError(
            f"In the trial, the covariate {columns.names[terms[adds.argmin()]]!r} is determined by "
            "the subgroup, the arm and the columns before it, so its effect cannot be estimated. "
            "Remove it."
        )


def independent(records: Records, terms: Array | csr_array) -> tuple[Array, Array]:
    """Whether each of (term, patient) is linearly independent of the rows within each arm and
    source: together with the terms before it, and alone.
    """
    rows = vstack([csr_array(factor.indicators) for factor in records.factors], dtype=float)
    groups = records.arm - records.source  # external patients are all in arm 0
    cells = vstack([rows.multiply(groups == group) for group in np.unique(groups)])
    gram, cross = (csr_array(left @ terms.T).toarray() for left in (terms, cells))
    inverse = np.linalg.pinv((cells @ cells.T).toarray(), rtol=1e-10, hermitian=True)
    rest, least = gram - cross.T @ inverse @ cross, 1e-9 * np.diag(gram)
    alone, in_turn = np.diag(rest) > least, np.zeros(len(rest), bool)
    for k in range(len(rest)):
        if rest[k, k] > least[k]:
            in_turn[k] = True
            rest = rest - np.outer(rest[k], rest[k]) / rest[k, k]
    return in_turn, alone
