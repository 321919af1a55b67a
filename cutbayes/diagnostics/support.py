"""Checks on how much the data can say: overlap, sparse cells, priors, and what was borrowed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.diagnostics.check import Check, grade, not_run
from cutbayes.errors import listing
from cutbayes.estimators.analysis import Analysis
from cutbayes.estimators.effects import Effects
from cutbayes.estimators.glm import Fit
from cutbayes.estimators.noise import extreme_strata
from cutbayes.estimators.weights import effective_size, membership
from cutbayes.study.model import Study
from cutbayes.study.patients import Patients, Terms

FEWEST_PATIENTS = 5
BINS = 20
# The score that summarizes the covariates is fitted to at most this many external patients.
SCORE_PATIENTS = 5000
# A covariate that moves the linear predictor by more than this across the trial separates it.
SEPARATION = 20.0


def _covariate_score(patients: Patients, source: int) -> Array:
    """The covariates' part of the log-odds of being in the trial, for every patient."""
    rows = patients.source_slices[source]
    sample = np.unique(np.linspace(rows.start, rows.stop - 1, SCORE_PATIENTS).astype(int))
    pair = patients.rows(np.r_[: patients.n_trial, sample], (patients.n_trial, len(sample)))
    fit = membership(pair, 1).fit
    return fit.coefficients[0, fit.model.n_cells :] @ patients.covariates[0]


def overlap(study: Study, analysis: Analysis) -> tuple[Check, pd.DataFrame]:
    """The check, and a histogram of the covariate score per source."""
    patients, weights = analysis.patients, analysis.weighting.values[0]
    problems, shares, histograms = [], [0.0], []
    for source, (name, rows) in enumerate(
        zip(study.sources, patients.source_slices[1:], strict=True), 1
    ):
        weight = weights[rows]
        if problem := _weight_problem(weight, int(study.counts["control"].sum())):
            problems.append(f"In {name!r}, {problem}.")
        if not patients.n_terms or not weight.any():
            continue
        score = _covariate_score(patients, source)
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
    table = (
        pd.concat(histograms, ignore_index=True) if histograms else pd.DataFrame(columns=columns)
    )
    if not patients.n_terms and analysis.rule is None:
        return not_run("overlap", "The study has no covariates and no weights."), table
    value = float(max(shares))
    if not problems:
        return Check(
            "overlap", value, "ok", "The covariates overlap, and no weight is extreme."
        ), table
    advice = (
        "The result leans on the regression model or on a few patients. Keep only external "
        "patients who were eligible for the trial, and compare with and without "
        "weights='propensity'."
    )
    return Check("overlap", value, grade(True, value > 0.9), " ".join([*problems, advice])), table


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


def _histogram(name: str, ours: Array, theirs: Array, weight: Array) -> pd.DataFrame:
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
    patients, rows = analysis.patients, []
    trial = terms.values[:, : patients.n_trial]
    for members in patients.source_slices[1:]:
        values, weight = terms.values[:, members], analysis.weighting.values[0, members]
        spread = np.sqrt((trial.var(axis=1) + values.var(axis=1)) / 2)
        means = np.column_stack([values.mean(axis=1), values @ weight / (weight.sum() or np.nan)])
        rows.append(
            (means - trial.mean(axis=1)[:, None]) / np.where(spread > 0, spread, np.nan)[:, None]
        )
    index = pd.MultiIndex.from_product([study.sources, terms.names], names=["source", "covariate"])
    return pd.DataFrame(np.vstack(rows), index, ["unweighted", "weighted"])


def sparse_cells(study: Study, analysis: Analysis, terms: Terms, consequence: str) -> Check:
    trial = analysis.trial
    cells = np.array(
        [f"{label} ({arm})" for arm in ("control", "treated") for label in study.subgroups]
    )
    none, every = (part[0] for part in extreme_strata(trial))
    kinds = {
        "No events": none,
        "Only events": every,
        f"Fewer than {FEWEST_PATIENTS} patients": trial.by_stratum(trial.weight)[0]
        < FEWEST_PATIENTS,
        "Nobody at risk near the horizon": trial.by_stratum(trial.size)[0, -1] == 0,
    }
    if trial.family.periods > 1:
        at_risk, events = (trial.by_stratum(rows)[0] for rows in (trial.size, trial.response))
        ended = ((at_risk > 0) & (events == at_risk)).any(axis=0)
        kinds["Events for all who remain at risk"] = ended & ~every
    if trial.family.linear:
        kinds["Identical outcomes"] = np.array(
            [
                np.ptp(trial.response[0, 0, trial.stratum[0] == cell]) == 0
                for cell in range(len(cells))
            ]
        )
    problems = [
        f"{kind} in {listing(cells[found])}." for kind, found in kinds.items() if found.any()
    ]
    count = int(np.any(list(kinds.values()), axis=0).sum())
    if not trial.family.linear and trial.n_terms:
        fit = analysis.steady_primary("stratified").fit
        reach = np.abs(fit.coefficients[0, fit.model.n_cells :]) * np.ptp(
            trial.covariates[0], axis=1
        )
        if separating := [terms.names[i] for i in np.flatnonzero(reach > SEPARATION)]:
            problems.append(
                f"In the trial, {listing(separating)} separates events from non-events."
            )
            count += len(separating)
    if not problems:
        return Check("sparse_cells", 0, "ok", "Every trial cell has enough patients and outcomes.")
    return Check("sparse_cells", count, "warn", " ".join([*problems, consequence]))


def prior_influence(
    overall: Fit | None, subgroups: Fit, fixed: Array, labels: tuple[str, ...]
) -> Check:
    """How far the fixed priors pull each effect, to first order, and their share of its precision.

    The fits are posterior modes on the priors' scale. `fixed` masks the second one's coefficients.
    """

    def measure(fit: Fit, rows: Array, mask: Array | float) -> tuple[Array, Array]:
        effects = Effects(fit)
        loadings = rows @ effects.loadings[0]
        variance = np.vecdot(loadings, rows @ effects.gradient[0])
        pull = np.abs(loadings * mask @ fit.coefficients[0]) / np.sqrt(variance)
        return pull, np.vecdot(loadings * mask, loadings) / variance

    pull, share = measure(subgroups, np.eye(len(labels)), fixed)
    affected = [
        label for label, bad in zip(labels, (pull > 1) | (share > 0.75), strict=True) if bad
    ]
    value = float(pull.max())
    if overall is not None:
        pull, share = measure(overall, overall.patients.prevalence, 1.0)
        affected += ["the overall effect"] * bool(pull[0] > 0.5 or share[0] > 0.25)
        value = max(value, float(pull[0]))
    if not affected:
        return Check(
            "priors", value, "ok", f"The priors move no effect by more than {value:.2f} sds."
        )
    message = (
        f"The priors largely decide {listing(affected)}. If that is not intended, widen them or "
        "use the defaults, which scale with the data. See sensitivity.prior_path."
    )
    return Check("priors", value, "warn", message)


def borrowed(study: Study, patients: Patients, weights: Array, fit: Fit) -> pd.DataFrame:
    """External patients per subgroup: counted, weighted, effective, and borrowed.

    The last is the number of extra trial controls that would shrink the variance of the control
    mean as much as the external data do in `fit`'s model.
    """

    def external(strata: Array) -> Array:
        return strata.reshape(-1, patients.n_subgroups)[2:].sum(axis=0)

    gradient, own = Effects(fit).control_gradient[0], fit.patients
    alone = replace(own, weight=own.weight * (own.stratum < 2 * own.n_subgroups))
    without = replace(fit.model, patients=alone).at(fit.coefficients)
    variances = [np.vecdot(gradient @ part.covariance[0], gradient) for part in (without, fit)]
    counts = study.counts
    table = {
        "external": counts[list(study.sources)].sum(axis=1),
        "weighted": external(patients.by_stratum(weights)),
        "effective": external(effective_size(patients, weights)),
        "borrowed": counts["control"] * np.maximum(variances[0] / variances[1] - 1, 0),
    }
    return pd.DataFrame(table)
