"""How the external patients compare with the trial's."""

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.frequentist.analysis import Analysis
from cutbayes.frequentist.weights import WeightRule, membership
from cutbayes.study.model import Study
from cutbayes.study.patients import Patients, Terms

BINS = 20
# The score that summarizes the covariates is fitted to at most this many external patients.
SCORE_PATIENTS = 5000


def covariate_score(patients: Patients, source: int, rule: WeightRule) -> Array:
    """The covariates' part of the log-odds of being in the trial, for every patient.

    A subgroup's own slopes count from its mean in the trial, so that one scale serves all.
    """
    rows = patients.source_slices[source]
    sample = np.unique(np.linspace(rows.start, rows.stop - 1, SCORE_PATIENTS).astype(int))
    pair = patients.rows(np.r_[: patients.n_trial, sample], (patients.n_trial, len(sample)))
    fit = membership(pair, 1, rule).fit
    slopes, terms = fit.coefficients[0, fit.model.n_cells :], patients.covariates[0]
    if len(slopes) == len(terms):
        return slopes @ terms
    # The fitted log-odds are exactly linear within a subgroup, so least squares recovers them.
    subgroup, score = patients.stratum[0] % patients.n_subgroups, np.zeros(terms.shape[1])
    linear, sampled = slopes @ fit.patients.covariates[0], pair.without_gaps().covariates[0]
    for k in range(patients.n_subgroups):
        fitted = fit.patients.stratum[0] == k
        own = np.linalg.lstsq(sampled[:, fitted].T, linear[fitted])[0] @ terms[:, subgroup == k]
        score[subgroup == k] = own - own[: (subgroup[: patients.n_trial] == k).sum()].mean()
    return score


def score_histogram(name: str, ours: Array, theirs: Array, weight: Array) -> pd.DataFrame:
    """Shares in bins of the score, as sds of the trial's. The outer bins hold everyone beyond."""
    ours, theirs = ((part - ours.mean()) / (ours.std() or 1.0) for part in (ours, theirs))
    low = np.floor(min(np.quantile(theirs, 0.01), -3))
    edges = np.linspace(low, np.ceil(max(np.quantile(theirs, 0.99), 3)), BINS + 1)
    table = pd.DataFrame({"source": name, "low": edges[:-1], "high": edges[1:]})
    for column, score, own in (
        ("trial", ours, None),
        ("external", theirs, None),
        ("weighted", theirs, weight),
    ):
        index = np.clip((score - edges[0]) // (edges[1] - edges[0]), 0, BINS - 1).astype(int)
        counts = np.bincount(index, own, BINS)
        table[column] = counts / counts.sum()
    return table


def balance(study: Study, analysis: Analysis, terms: Terms) -> pd.DataFrame:
    """Standardized mean differences, external minus trial, before and after weighting."""
    everyone = np.ones(terms.values.shape[1], dtype=bool)
    sources = analysis.patients.source_slices[1:]
    rows = [_differences(analysis, terms, source, everyone) for source in sources]
    index = pd.MultiIndex.from_product([study.sources, terms.names], names=["source", "covariate"])
    return pd.DataFrame(np.reshape(rows, (-1, 3))[:, :2], index, ["unweighted", "weighted"])


def subgroup_balance(study: Study, analysis: Analysis, terms: Terms) -> pd.DataFrame:
    """The same within each subgroup, where opposite differences cannot cancel."""
    members = np.vstack([factor.indicators for factor in study.partitions])
    sources = analysis.patients.source_slices[1:]
    rows = [_differences(analysis, terms, source, own) for source in sources for own in members]
    index = pd.MultiIndex.from_product(
        [study.sources, study.subgroups, terms.names], names=["source", "subgroup", "covariate"]
    )
    return pd.DataFrame(np.reshape(rows, (-1, 3)), index, ["unweighted", "weighted", "se"])


def _differences(analysis: Analysis, terms: Terms, source: slice, members: Array) -> Array:
    """(term, 3): unweighted, weighted, and the first's standard error, in sds of all patients."""
    trial = slice(analysis.patients.n_trial)
    ours, theirs = terms.values[:, trial], terms.values[:, source]
    spread = np.sqrt((ours.var(axis=1) + theirs.var(axis=1)) / 2)
    ours, theirs = ours[:, members[trial]], theirs[:, members[source]]
    if not theirs.size or analysis.patients.is_published[source.start]:
        return np.full((len(spread), 3), np.nan)
    weight = analysis.weighting.values[0, source][members[source]]
    columns = [
        theirs.mean(axis=1) - ours.mean(axis=1),
        theirs @ weight / (weight.sum() or np.nan) - ours.mean(axis=1),
        np.sqrt(ours.var(axis=1) / ours.shape[1] + theirs.var(axis=1) / theirs.shape[1]),
    ]
    return np.column_stack(columns) / np.where(spread > 0, spread, np.nan)[:, None]
