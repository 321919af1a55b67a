"""Checks on how much the data can say: overlap, sparse cells and priors."""

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, grade, not_run
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import Config, EstimateConfig, FitConfig
from cutbayes.errors import listing
from cutbayes.frequentist.balance import balance, covariate_score, score_histogram, subgroup_balance
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.noise import ended, extreme_strata
from cutbayes.frequentist.regressions import Regressions
from cutbayes.model.approximation import Mode

FEWEST_PATIENTS = 5
# A covariate that moves the linear predictor by more than this across the trial separates it.
SEPARATION = 20.0
_WHEN_SPARSE: dict[type[Config], str] = {
    FitConfig: (
        "The prior matters there. Check it with sensitivity.prior_path, or merge small subgroups."
    ),
    EstimateConfig: (
        "Estimates there are the limits of the fit, such as a risk of exactly 0, and their "
        "intervals are rough. Merge small subgroups, or use fit, whose priors handle this."
    ),
}


def overlap(_: Evidence, regressions: Regressions) -> Check:
    """Its tables are the covariates' balance, and a histogram of their score per source."""
    study, analysis = regressions.study, regressions.analysis
    patients, weights = analysis.patients, analysis.weighting.values[0]
    problems, shares, histograms = [], [0.0], []
    for source, (name, rows) in enumerate(
        zip(study.sources, patients.source_slices[1:], strict=True), 1
    ):
        weight = weights[rows]
        if problem := _weight_problem(weight, int((study.records.group == 0).sum())):
            problems.append(f"In {name!r}, {problem}.")
        if not patients.n_terms or not weight.any() or source in patients.published:
            continue
        score = covariate_score(patients, source, analysis.rule)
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
        histograms.append(score_histogram(name, ours, theirs, weight))
    columns = ["source", "low", "high", "trial", "external", "weighted"]
    table = (
        pd.concat(histograms, ignore_index=True) if histograms else pd.DataFrame(columns=columns)
    )
    tables = {"overlap": table, "balance": balance(study, analysis, regressions.terms)}
    tables["subgroup_balance"] = subgroup_balance(study, analysis, regressions.terms)
    if not patients.n_terms and analysis.rule is None:
        reason = "The study has no covariates and no weights."
        return not_run("overlap", reason)._replace(tables=tables)
    if study.published == study.sources:
        reason = "A published table has no covariates to compare."
        return not_run("overlap", reason)._replace(tables=tables)
    value = float(max(shares))
    if not problems:
        return Check(
            "overlap", value, "ok", "The covariates overlap, and no weight is extreme.", tables
        )
    advice = (
        "The result leans on the regression model or on a few patients. Keep only external "
        "patients who were eligible for the trial, and compare with and without "
        "weights='propensity'."
    )
    return Check("overlap", value, grade(True, value > 0.9), " ".join([*problems, advice]), tables)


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


def sparse_cells(evidence: Evidence, regressions: Regressions) -> Check:
    study, analysis, trial = regressions.study, regressions.analysis, regressions.trial
    cells = np.array(
        [f"{label} ({arm})" for arm in ("control", "treated") for label in study.subgroups]
    )
    none, every = (part[0] for part in extreme_strata(trial))
    few = f"Fewer than {FEWEST_PATIENTS} patients"
    kinds = {
        "No events": cells[none],
        "Only events": cells[every],
        few: cells[trial.by_cell(trial.weight)[0] < FEWEST_PATIENTS],
    }
    strata = np.array(["the control arm", "the treated arm"]) if trial.levels else cells
    kinds["Nobody at risk near the horizon"] = strata[trial.by_stratum(trial.size)[0, -1] == 0]
    if trial.family.periods > 1:
        exhausted = strata[ended(trial)[0].any(axis=0)]
        kinds["Events for all who remain at risk"] = exhausted[~np.isin(exhausted, cells[every])]
    if (entry := study.records.entry) is not None:
        late = trial.by_stratum(1.0 * (entry[None, : trial.n_trial] > 0))[0]
        early = trial.by_stratum(trial.weight)[0] - late
        kinds[f"{few} at time 0"] = strata[(late > 0) & (early < FEWEST_PATIENTS)]
    if trial.family.linear:
        outcomes = (trial.response[0, 0, trial.stratum[0] == s] for s in range(len(strata)))
        kinds["Identical outcomes"] = strata[[np.ptp(own) == 0 for own in outcomes]]
    problems = [f"{kind} in {listing(found)}." for kind, found in kinds.items() if len(found)]
    count = len(set(np.concatenate(list(kinds.values()))))
    if not trial.family.linear and trial.n_terms:
        fit = analysis.steady_primary("stratified").fit
        reach = np.abs(fit.coefficients[0, fit.model.n_cells :]) * np.ptp(
            trial.covariates[0], axis=1
        )
        separates = np.flatnonzero(reach[trial.own_terms] > SEPARATION)
        if separating := [regressions.trial_terms.names[i] for i in separates]:
            problems.append(
                f"In the trial, {listing(separating)} separates events from non-events."
            )
            count += len(separating)
    tables = {"counts": study.counts}
    if not problems:
        message = "Every trial cell has enough patients and outcomes."
        return Check("sparse_cells", 0, "ok", message, tables)
    consequence = _WHEN_SPARSE.get(type(evidence.config), "Your priors matter there.")
    return Check("sparse_cells", count, "warn", " ".join([*problems, consequence]), tables)


def priors(evidence: Evidence) -> Check | None:
    """How far the fixed priors pull each effect, to first order, and their share of precision."""
    if evidence.modes is None or evidence.regressions is None:
        return None
    (overall, subgroups), labels = evidence.modes, evidence.regressions.study.subgroups

    def measure(mode: Mode, rows: Array) -> tuple[Array, Array]:
        fit, mask = mode.fit, mode.fixed
        effects = Effects(fit)
        loadings = rows @ effects.loadings[0]
        variance = np.vecdot(loadings, rows @ effects.gradient[0])
        pull = np.abs(loadings * mask @ fit.coefficients[0]) / np.sqrt(variance)
        return pull, np.vecdot(loadings * mask, loadings) / variance

    pull, share = measure(subgroups, np.eye(len(labels)))
    affected = [
        label for label, bad in zip(labels, (pull > 1) | (share > 0.75), strict=True) if bad
    ]
    value = float(pull.max())
    if overall is not None:
        pull, share = measure(overall, overall.fit.patients.prevalence)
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
