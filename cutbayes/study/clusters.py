"""Patients whose outcomes go together: reading their clusters, and noticing undeclared ones."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.table import Column, Table, key_of
from cutbayes.io.values import clock_kind, missing_values
from cutbayes.study.identifiers import is_named_as_identifier, keys_of, n_distinct
from cutbayes.study.records import Records, Study
from cutbayes.study.roles import Roles
from cutbayes.study.source import Cohort

# With fewer, the variance between clusters has too few degrees of freedom for any useful interval.
FEWEST_IN_AN_ARM, FEWEST_IN_ALL = 3, 6
# Small enough that none of a file's hundreds of columns reaches it by chance.
BY_CHANCE = 1e-8
SAMPLED_ROWS = 200
# These follow from the arm, however patients were randomized.
_OF_TREATMENT = re.compile(
    r"dos[ea]|dose|kit|(^|[\W_]|ex)lot|batch|bottle|regimen|drug|trt|treat|^(act)?arm|^tr\d\d|seq"
)


def cluster_column(cohort: Cohort, roles: Roles) -> Column | None:
    """None if the source lacks the column, or leaves it wholly blank."""
    column = None if roles.cluster is None else cohort.table.find(roles.cluster)
    return None if column is None or missing_values(column, words=False).all() else column


def read_clusters(cohorts: Sequence[Cohort], roles: Roles) -> Array | None:
    """`Records.cluster`."""
    if roles.cluster is None:
        return None
    columns = [cluster_column(cohort, roles) for cohort in cohorts]
    if not any(columns):
        blank = cohorts[0].table.column(roles.cluster, "cluster")
        raise InputError(f"{blank.place} is blank, so it names no clusters.")
    parts, start = [], 0
    for cohort, column in zip(cohorts, columns, strict=True):
        codes = np.arange(len(cohort.table.rows))
        if column is None:
            cohort.notes.append(
                f"In {cohort.in_prose}, there is no column {roles.cluster}, so patients are taken "
                "to be independent."
            )
        else:
            named = pd.factorize(keys_of(column).map(key_of))[0]
            codes = pd.factorize(np.where(missing_values(column, words=False), ~codes, named))[0]
            cohort.notes.append(
                f"In {cohort.in_prose}, the column {roles.cluster} puts the patients in "
                f"{codes.max() + 1:,} clusters."
            )
        parts.append(start + codes)
        start += int(codes.max()) + 1
    return np.concatenate(parts)


def require_enough_clusters(study: Study) -> None:
    """Of patients with an outcome: in each arm, in each row of an arm, and in each source."""
    study = study.with_outcomes
    if (cluster := study.records.cluster) is None:
        return
    in_trial = study.records.source == 0

    def count(members: Array) -> int:
        return len(np.unique(cluster[members]))

    for code, name in enumerate((*study.arms, *study.sources)):
        members = study.groups == code
        if count(members) < min(FEWEST_IN_AN_ARM, members.sum()):
            raise InputError(
                f"{name!r} has too few clusters of {study.cluster}: {count(members)}, where each "
                f"arm and source needs {FEWEST_IN_AN_ARM}. Chance differences between so few "
                "cannot be told from an effect. If patients were randomized within them, name the "
                "column in strata= and not in cluster=."
            )
    if count(in_trial) == in_trial.sum():
        return
    if count(in_trial) < FEWEST_IN_ALL:
        raise InputError(
            f"The trial has too few clusters of {study.cluster}: {count(in_trial)}, where it needs "
            f"{FEWEST_IN_ALL}. If patients were randomized within them, name the column in strata= "
            "and not in cluster=."
        )
    for row, is_member in zip(study.subgroups, study.membership > 0, strict=True):
        for code, arm in enumerate(study.arms):
            if count(is_member & (study.groups == code)) == 1:
                raise InputError(
                    f"In arm {arm!r}, the patients of {row!r} are all in one cluster of "
                    f"{study.cluster}. One cluster is too few for an interval. Merge that level "
                    "with another by Source(..., recode=), or leave its factor out."
                )


def refuse_undeclared(table: Table, trial: Records, roles: Roles) -> None:
    """Refuse a trial that was plainly randomized by one of its columns."""
    measured = set(map(key_of, (roles.outcome, *roles.time, *roles.earlier, *roles.covariates)))
    sample = np.arange(0, len(trial.arm), len(trial.arm) // SAMPLED_ROWS + 1)
    for stored in table.stored:
        if stored.key in measured or _OF_TREATMENT.search(stored.key):
            continue
        first = stored.values.iloc[:SAMPLED_ROWS]
        is_measurement = first.dtype.kind == "f" and (first % 1 > 0).any()
        if is_measurement or is_named_as_identifier(stored):
            continue
        try:  # a sample rules out most columns at a small part of the cost
            if _is_mixed(stored.take(table.positions[sample]), trial.arm[sample]):
                continue
            column = table.view(stored)
            is_randomized = _was_randomized(column, trial)
        except InputError:  # a column of lists
            continue
        if is_randomized:
            raise InputError(
                f"{column.place}: all the patients who share a value are in the same arm, so the "
                "trial seems to have randomized clusters, and intervals that ignore them would be "
                f"too narrow. Pass cluster={column.name!r}, or cluster=False if patients were "
                "randomized one by one. If its values are patients, with a row a visit, pass "
                f"id={column.name!r} and visit=."
            )


def _is_mixed(column: Column, arm: Array) -> bool:
    """Whether patients of different arms share a value."""
    codes, uniques = column.distinct
    if n_distinct(codes, arm) == len(uniques):
        return False
    known = ~missing_values(column, words=False)
    return n_distinct(codes[known], arm[known]) > n_distinct(codes[known])


def _was_randomized(column: Column, trial: Records) -> bool:
    """No value is in two arms, each arm has several, and chance could not do that."""
    if len(column.distinct[1]) > 0.6 * len(trial.arm) or _is_mixed(column, trial.arm):
        return False
    if clock_kind(column):
        return False
    known = ~missing_values(column, words=False)
    codes, arm = column.distinct[0][known], trial.arm[known]
    _, first, sizes = np.unique(codes, return_index=True, return_counts=True)
    if np.bincount(arm[first], minlength=trial.arm.max() + 1).min() < FEWEST_IN_AN_ARM:
        return False
    for factor in trial.factors:  # a code for each arm and subgroup
        level = factor.values[known]
        if n_distinct(level, arm) == n_distinct(level, codes) == len(sizes):
            return n_distinct(level) == len(sizes)
    shares = np.bincount(arm) / len(arm)
    return bool(np.prod((shares ** sizes[:, None]).sum(axis=1)) < BY_CHANCE)
