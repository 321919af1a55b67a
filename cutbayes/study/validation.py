"""Checks on a study as a whole, however it was built."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from cutbayes.arguments import shares
from cutbayes.errors import InputError, listing
from cutbayes.io.table import key_of
from cutbayes.labels import as_labelled, by_subgroup, label_of
from cutbayes.study.entry import require_risk_sets
from cutbayes.study.factors import check_identifiable
from cutbayes.study.limits import MAX_SOURCES
from cutbayes.study.model import RESERVED_SOURCE_NAMES, Gaps, Records, Study
from cutbayes.study.patients import covariate_terms
from cutbayes.study.plausibility import compare_with_trial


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
    if records.factors:
        raise InputError(
            "prevalence= cannot be used with several factors: their shares alone do not say how "
            "they overlap in another population. Use subgroup= to cross them."
        )
    if as_labelled(prevalence) is None:
        raise InputError(f"prevalence must map each subgroup to its share: {listing(labels)}.")
    wanted = shares(by_subgroup("prevalence", prevalence, labels))
    counts = np.bincount(records.subgroup[records.group < 2])
    return None if np.allclose(wanted, counts / counts.sum(), 0, 1e-9) else tuple(wanted.tolist())


def validate(study: Study) -> Study:
    counts = study.counts
    for arm, label in zip(("control", "treated"), study.arms, strict=True):
        if lacking := list(counts.index[counts[arm] == 0]):
            raise InputError(
                f"The trial has no {arm} patient (arm {label!r}) in subgroup {listing(lacking)}. "
                "Every subgroup needs both arms: merge it with another by Source(..., recode=), or "
                "leave it out."
            )
    records, n_trial = study.records, int((study.records.group < 2).sum())
    trial = records.take(np.arange(n_trial))
    if problem := study.outcome_family.trial_problem(trial.outcome, trial.time, trial.group == 1):
        raise InputError(f"The trial's outcome {study.outcome!r} cannot be analysed: {problem}.")
    require_risk_sets(study)
    for covariate in trial.covariates:
        if np.ptp(covariate.values) == 0 and not isinstance(covariate, Gaps):
            raise InputError(
                f"The covariate {covariate.name!r} has the same value for every trial patient. "
                "Remove it, and keep the matching external patients with Source(..., where=)."
            )
    terms = covariate_terms(trial.covariates, n_trial, n_trial)
    stratum = trial.group * (trial.subgroup.max() + 1) + trial.subgroup
    measured = np.delete(np.arange(len(terms.names)), np.array(terms.gaps, dtype=int))
    names, values = [], []
    for (arm, members), factor in product(enumerate(trial.group == [[0], [1]]), trial.factors):
        values += list(factor.indicators[1:] * members)
        where = f"in the arm {study.arms[arm]!r}"
        names += [
            f"the level '{factor.name}: {level}' {where}" for level in (factor.levels or ())[1:]
        ]
    names += [f"the covariate {terms.names[i]!r}" for i in measured]
    check_identifiable(np.vstack([*values, terms.values[measured]]), names, stratum)
    for code, name in enumerate(study.sources, 2):
        compare_with_trial(study, name, trial, records.group == code)
    return study
