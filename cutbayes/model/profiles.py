"""The patients that a row's outcomes are averaged over: the trial's distinct baselines."""

from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.study.patients import Patients


class Profiles(NamedTuple):
    subgroup: Array  # which `baseline` and `effect` each has
    x: Array  # (profile, covariate)
    member: Array | None  # (profile, row), centred, if the rows overlap
    share: Array  # (row, profile), summing to 1 in each row


def centred_membership(patients: Patients) -> Array:
    """(patient, row)."""
    assert patients.levels is not None
    return patients.membership[0].T - patients.levels.prevalence


def profiles_of(trial: Patients) -> Profiles:
    """A linear model needs only each row's average patient."""
    subgroup = trial.stratum[0] % trial.n_subgroups
    table = np.vstack([subgroup, trial.in_arm(0)[0]])
    _, first, counts = np.unique(table, axis=1, return_index=True, return_counts=True)
    share = trial.membership[0][:, first] * counts
    share = share / share.sum(axis=1, keepdims=True)
    x = trial.covariates[0, trial.own_terms][:, first].T
    member = centred_membership(trial)[first] if trial.levels else None
    if not trial.family.linear:
        return Profiles(subgroup[first].astype(int), x, member, share)
    rows, member = np.arange(trial.n_rows), None if member is None else share @ member
    return Profiles(rows % trial.n_subgroups, share @ x, member, np.eye(len(rows)))
