"""Terms that let a source differ from the trial by more than one shift."""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.study.patients import Patients, Terms

SLOPES = ("common", "by_source")


def with_terms(patients: Patients, values: Array) -> Patients:
    """With further covariates, (term, patient)."""
    return replace(patients, covariates=np.concatenate([patients.covariates, values[None]], axis=1))


def source_slopes(patients: Patients, terms: Terms, sources: tuple[str, ...]) -> Terms:
    """Source × covariate, for each covariate that varies in both the trial and that source."""
    values, names, parents, own = patients.covariates[0, patients.own_terms], [], [], []
    for code, (source, rows) in enumerate(zip(sources, patients.source_slices[1:], strict=True), 1):
        for term, name in enumerate(() if code in patients.published else terms.names):
            varies = np.ptp(values[term, rows]) and np.ptp(values[term, : patients.n_trial])
            if varies and term not in terms.gaps:
                names.append(f"{name} × {source}")
                parents.append(term)
                own.append(np.zeros(values.shape[1]))
                own[-1][rows] = values[term, rows]
    matrix = np.reshape(own, (len(own), values.shape[1]))
    return Terms(tuple(names), matrix, np.zeros(len(own)), terms.scale[parents])


def with_source_slopes(
    patients: Patients, terms: Terms, sources: tuple[str, ...]
) -> tuple[Patients, Terms]:
    extra = source_slopes(patients, terms, sources)
    patients = with_terms(patients, extra.values)
    values, first = patients.covariates[0, patients.own_terms], patients.own_terms.start
    added = range(len(terms.names), len(values))
    centre, scale = np.r_[terms.centre, extra.centre], np.r_[terms.scale, extra.scale]
    terms = Terms(terms.names + extra.names, values, centre, scale, (*terms.gaps, *added))
    return replace(patients, gaps=(*patients.gaps, *(first + term for term in added))), terms


def with_shift_over_time(patients: Patients) -> Patients:
    """A source's shift is then the mean of its periods' shifts, weighted by its events."""
    events = (patients.mass * patients.response)[0]
    totals = np.array([events[:, rows].sum(axis=1) for rows in patients.source_slices[1:]]) + 1e-9
    return replace(patients, period_shares=totals / totals.sum(axis=1, keepdims=True))
