"""How the external patients' covariates compare with the trial's."""

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, not_run, of_problems
from cutbayes.model.design import Design
from cutbayes.model.weights import membership, predictors
from cutbayes.study.patients import Patients

BINS = 20
# The score that summarizes the covariates is fitted to at most this many external patients.
SCORE_PATIENTS = 5000


def overlap(evidence: Evidence) -> Check:
    """Its tables are the covariates' balance, and a histogram of their score per source."""
    study, design = evidence.study, evidence.design
    patients, weights = design.patients, design.weighting.values[0]
    has_predictors = bool(patients.n_columns or patients.overlaps)
    problems, shares, histograms = [], [0.0], []
    sources = zip(study.sources, patients.source_slices[1:], strict=True)
    for source, (name, rows) in enumerate(sources, 1):
        weight = weights[rows]
        if problem := _weight_problem(weight, int((study.groups == 0).sum())):
            problems.append(f"In {name!r}, {problem}.")
        if not has_predictors or not weight.any() or source in patients.layout.published:
            continue
        score = _score(patients, source)
        ours, theirs = score[: patients.n_trial], score[rows]
        # One lookalike serves a trial patient, but one outlier must not vouch for a whole registry.
        unmatched = _share_outside(ours, None, theirs, 0.0)
        unlike = _share_outside(theirs, weight, ours, 0.01)
        shares += [unmatched, unlike]
        if max(unmatched, unlike) > 0.25:
            problems.append(
                f"{unmatched:.0%} of trial patients lie beyond the covariate range of {name!r}, "
                f"and {unlike:.0%} of its weight lies beyond the trial's."
            )
        histograms.append(_histogram(name, ours, theirs, weight))
    columns = ["source", "low", "high", "trial", "external", "weighted"]
    table = pd.concat(histograms or [pd.DataFrame(columns=columns)], ignore_index=True)
    advice = (
        "The result leans on the regression model or on a few patients. Keep only external "
        "patients who were eligible for the trial, and compare with and without "
        "weights='propensity'."
    )
    sound, value = "The covariates overlap, and no weight is extreme.", float(max(shares))
    check = of_problems("overlap", value, problems, advice, sound, fails=value > 0.9)
    if not has_predictors and design.rule is None:
        check = not_run("overlap", "The study has no covariates and no weights.")
    elif study.published == study.sources:
        check = not_run("overlap", "A published table has no covariates to compare.")
    return check._replace(tables={"overlap": table, **_balance(design)})


def _share_outside(values: Array, weight: Array | None, reference: Array, tail: float) -> float:
    """The share beyond the reference's range less its tails, in excess of what chance gives."""
    low, high = np.quantile(reference, [tail, 1 - tail])
    outside = np.average((values < low - 1e-9) | (values > high + 1e-9), weights=weight)
    return max(float(outside) - 2 * tail - 2 / (len(reference) + 1), 0.0)


def _weight_problem(weight: Array, n_controls: int) -> str | None:
    used, total = np.count_nonzero(weight), weight.sum()
    if used == 0:
        return "no patient has any weight"
    effective = total**2 / (weight @ weight)
    if effective < min(used / 4, n_controls) or weight.max() > max(0.1 * total, 5 * total / used):
        return f"the weights leave {effective:.1f} effective patients of {len(weight)}"
    if total > 2 * used:
        return f"the weights sum to {total:.0f}, which counts {used} patients several times each"
    return None


def _score(patients: Patients, source: int) -> Array:
    """The covariates' part of the log-odds of being in the trial, for every patient.

    A subgroup's own slopes count from its mean in the trial, so that one scale serves all.
    """
    rows = patients.source_slices[source]
    sample = np.unique(np.linspace(rows.start, rows.stop - 1, SCORE_PATIENTS).astype(int))
    pair = patients.take(np.r_[: patients.n_trial, sample], (patients.n_trial, len(sample)))
    fit = membership(pair, 1).fit
    slopes, terms = fit.coefficients[0, fit.glm.n_cell_terms :], predictors(patients)[0]
    if len(slopes) == len(terms):
        return slopes @ terms
    # The fitted log-odds are exactly linear within a subgroup, so least squares recovers them.
    subgroup, score = patients.cell[0] % patients.n_subgroups, np.zeros(terms.shape[1])
    linear, sampled = slopes @ fit.patients.covariates[0], predictors(pair)[0]
    for k in range(patients.n_subgroups):
        fitted = fit.patients.cell[0] == k
        slopes = np.linalg.lstsq(sampled[:, fitted].T, linear[fitted])[0]
        linear_part = slopes @ terms[:, subgroup == k]
        in_trial = (subgroup[: patients.n_trial] == k).sum()
        score[subgroup == k] = linear_part - linear_part[:in_trial].mean()
    return score


def _histogram(name: str, ours: Array, theirs: Array, weight: Array) -> pd.DataFrame:
    """Shares in bins of the score, as sds of the trial's. The outer bins hold everyone beyond."""
    ours, theirs = ((part - ours.mean()) / (ours.std() or 1.0) for part in (ours, theirs))
    low = np.floor(min(np.quantile(theirs, 0.01), -3))
    edges = np.linspace(low, np.ceil(max(np.quantile(theirs, 0.99), 3)), BINS + 1)
    table = pd.DataFrame({"source": name, "low": edges[:-1], "high": edges[1:]})
    scores = {"trial": (ours, None), "external": (theirs, None), "weighted": (theirs, weight)}
    for column, (score, weights) in scores.items():
        index = np.clip((score - edges[0]) // (edges[1] - edges[0]), 0, BINS - 1).astype(int)
        counts = np.bincount(index, weights, BINS)
        table[column] = counts / counts.sum()
    return table


def _balance(design: Design) -> dict[str, pd.DataFrame]:
    """Standardized mean differences, external minus trial, before and after weighting.

    They are given within each subgroup too, where opposite differences cannot cancel.
    """
    patients, layout = design.patients, design.patients.layout
    rows = [np.ones(patients.cell.shape[1], bool), *(patients.membership[0] >= 0.5)]
    sources, names = patients.source_slices[1:], layout.covariates.names
    values = np.array([[_differences(design, source, row) for row in rows] for source in sources])
    by_row = pd.MultiIndex.from_product(
        [layout.sources, layout.rows, names], names=["source", "subgroup", "covariate"]
    )
    whole = pd.MultiIndex.from_product([layout.sources, names], names=["source", "covariate"])
    columns = ["unweighted", "weighted", "se"]
    return {
        "balance": pd.DataFrame(values[:, 0, :, :2].reshape(-1, 2), whole, columns[:2]),
        "subgroup_balance": pd.DataFrame(values[:, 1:].reshape(-1, 3), by_row, columns),
    }


def _differences(design: Design, source: slice, members: Array) -> Array:
    """(term, 3): unweighted, weighted, and the first's standard error, in sds of all patients."""
    patients, trial = design.patients, slice(design.patients.n_trial)
    ours, theirs = patients.covariates[0, :, trial], patients.covariates[0, :, source]
    spread = np.sqrt((ours.var(axis=1) + theirs.var(axis=1)) / 2)
    ours, theirs = ours[:, members[trial]], theirs[:, members[source]]
    if not (theirs.size and ours.size) or patients.is_published[source.start]:
        return np.full((len(spread), 3), np.nan)
    weight = design.weighting.values[0, source][members[source]]
    columns = [
        theirs.mean(axis=1) - ours.mean(axis=1),
        theirs @ weight / (weight.sum() or np.nan) - ours.mean(axis=1),
        np.sqrt(ours.var(axis=1) / ours.shape[1] + theirs.var(axis=1) / theirs.shape[1]),
    ]
    return np.column_stack(columns) / np.where(spread > 0, spread, np.nan)[:, None]
