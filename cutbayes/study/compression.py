"""Fewer rows with the same likelihood, so that sampling does not slow with a registry's size."""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.study.patients import Patients


def compress(patients: Patients) -> Patients:
    """One study's patients as weighted rows. Rows without weight are dropped."""
    return _by_moments(patients) if patients.family.linear else _merge_equal_rows(patients)


def _source_sizes(patients: Patients, stratum: Array) -> list[int]:
    source = np.maximum(stratum // patients.n_subgroups - 1, 0)
    return np.bincount(source, minlength=1 + patients.n_sources).tolist()


def _merge_equal_rows(patients: Patients) -> Patients:
    used = np.flatnonzero(patients.weight[0])
    parts = (patients.size[0], patients.response[0], patients.covariates[0], patients.stratum)
    table = np.concatenate(parts)[:, used]
    order = np.lexsort(table)
    changes = (np.diff(table[:, order]) != 0).any(axis=0)
    starts = np.flatnonzero(np.concatenate([[True], changes]))
    first = used[order[starts]]
    merged = patients.rows(first, _source_sizes(patients, patients.stratum[0, first]))
    weight = np.add.reduceat(patients.weight[0, used[order]], starts)[None]
    return replace(merged, weight=weight, period_shares=patients.period_shares)


def _by_moments(patients: Patients) -> Patients:
    """A normal likelihood sees only each stratum's mean and covariance of (outcome, covariates).

    Two points on each principal axis reproduce both.
    """
    table = np.concatenate([patients.response[0], patients.covariates[0]])
    codes = patients.stratum[0].astype(np.int16)
    order = np.argsort(codes, kind="stable")
    width, points, weights, strata = len(table), [], [], []
    for stratum, members in enumerate(np.split(order, np.cumsum(np.bincount(codes))[:-1])):
        members = members[patients.weight[0, members] > 0]
        values, weight = np.take(table, members, axis=1), patients.weight[0, members]
        if len(members) > 2 * width:
            total = weight.sum()
            mean = (values @ weight / total)[:, None]
            scaled = (values - mean) * np.sqrt(weight * width / total)
            axes = np.transpose(np.linalg.qr(scaled.T, mode="r"))
            values, weight = (
                np.hstack([mean + axes, mean - axes]),
                np.full(2 * width, total / width / 2),
            )
        points.append(values)
        weights.append(weight)
        strata.append(np.full(len(weight), stratum))
    table, codes = np.hstack(points), np.concatenate(strata)
    return replace(
        patients,
        source_sizes=tuple(_source_sizes(patients, codes)),
        stratum=codes[None],
        response=table[None, :1],
        covariates=table[None, 1:],
        size=np.ones((1, 1, len(codes))),
        weight=np.concatenate(weights)[None],
    )
