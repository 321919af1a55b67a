"""Checks on the trial itself: its cells, the patients it lost, and the protocol's result."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, grade, graded
from cutbayes.errors import listing, rounded
from cutbayes.frequentist.estimators import overall_effect
from cutbayes.frequentist.intervals import overall_variance
from cutbayes.frequentist.method import Method
from cutbayes.model.noise import ended, extreme_rows
from cutbayes.model.regression import WEAK_PRECISION
from cutbayes.model.specification import Primary

FEWEST_PATIENTS = 5
_WHEN_SPARSE = {
    "fit": "The prior matters there. See sensitivity.prior_path, or merge small subgroups.",
    "estimate": (
        "Estimates there rest on very little, and their intervals are rough. Merge small "
        "subgroups, or use fit, whose priors handle this."
    ),
}
# Past a fifth, a loss is conventionally taken to threaten a trial whatever its pattern.
LARGE_SHARE = 0.2
# For three tests, so that a loss at random warns in under 2% of trials.
LEVEL = 0.005


def sparse_cells(evidence: Evidence) -> Check:
    study, design, trial = evidence.study, evidence.design, evidence.design.trial
    cells = np.array([[f"{row} ({arm})" for row in study.subgroups] for arm in study.arm_keys])
    none, every = (part[0] for part in extreme_rows(trial))
    few = f"Fewer than {FEWEST_PATIENTS} patients"
    kinds = {
        "No events": cells[none],
        "Only events": cells[every],
        few: cells[trial.by_row(trial.weight)[0] < FEWEST_PATIENTS],
    }
    arms = np.array([f"the {arm} arm" for arm in study.arm_keys])
    strata = arms if trial.overlaps else cells.ravel()
    occupied = trial.by_stratum(trial.weight)[0] > 0
    is_exhausted = trial.by_stratum(trial.size)[0, -1] == 0
    kinds["Nobody at risk near the horizon"] = strata[occupied & (is_exhausted)]
    if trial.family.periods > 1:
        exhausted = strata[ended(trial)[0].any(axis=0)]
        kinds["Events for all who remain at risk"] = exhausted[~np.isin(exhausted, cells[every])]
    if (entry := study.records.entry) is not None:
        late = trial.by_stratum(1.0 * (entry[None, : trial.n_trial] > 0))[0]
        early = trial.by_stratum(trial.weight)[0] - late
        kinds[f"{few} at time 0"] = strata[(late > 0) & (early < FEWEST_PATIENTS)]
    if trial.family.linear:
        outcomes = (trial.response[0, 0, trial.stratum[0] == s] for s in range(len(strata)))
        kinds["Identical outcomes"] = strata[[len(set(values)) == 1 for values in outcomes]]
    problems = [f"{kind} in {listing(found)}." for kind, found in kinds.items() if len(found)]
    count = len(set(np.concatenate(list(kinds.values()))))
    if not trial.family.linear and trial.n_columns:
        ridge = design.stabilised_primary().fit.glm.ridge[0, -trial.n_columns :]
        separates = np.flatnonzero(ridge == WEAK_PRECISION)
        if separating := [trial.layout.covariates.names[i] for i in separates]:
            problems.append(
                f"In the trial, {listing(separating)} separates events from non-events."
            )
            count += len(separating)
    tables = {"counts": study.counts}
    if not problems:
        message = "Every trial cell has enough patients and outcomes."
        return Check("sparse_cells", 0, "ok", message, tables)
    consequence = _WHEN_SPARSE.get(evidence.result.kind, "Your priors matter there.")
    return Check("sparse_cells", count, "warn", " ".join([*problems, consequence]), tables)


def attrition(evidence: Evidence) -> Check | None:
    """The share of randomized patients who lacked a value and were left out, and its pattern.

    Fisher's exact test compares that share between the arms and, within each arm, between the
    patients whose outcome is known to lie above and below the arm's mean.
    """
    if (study := evidence.result.study) is None:
        return None
    if not study.lost:
        return Check("attrition", 0.0, "ok", "No randomized patient was lost to a missing value.")
    records = study.records
    in_trial = records.source == 0
    lost_arm, lost_outcome = np.array(study.lost).T
    arm = np.concatenate([records.arm[in_trial], lost_arm])
    outcome = np.concatenate([records.outcome[in_trial], lost_outcome])
    lost = np.arange(len(arm)) >= in_trial.sum()
    share = float(lost.mean())
    arms = list(enumerate(study.arm_keys))
    shares = [f"{lost[arm == code].mean():.0%} of the {name} arm" for code, name in arms]
    summary = (
        f"{lost.sum()} of {len(lost)} randomized patients were left out: {' and '.join(shares)}."
    )
    patterns, level = [], LEVEL / (len(arms) - 1)
    pairs = (np.isin(arm, (0, code)) for code, _ in arms[1:])
    if min(_p_value(lost[pair], arm[pair] > 0) for pair in pairs) < level:
        patterns.append("The arms differ by more than chance.")
    for code, name in arms:
        known = (arm == code) & ~np.isnan(outcome)
        values, gone = outcome[known], lost[known]
        if _p_value(gone, values > values.mean()) < level:
            patterns.append(
                f"In the {name} arm their mean outcome is {rounded(values[gone].mean())}, against "
                f"{rounded(values[~gone].mean())} among those analysed."
            )
    if not patterns and share <= LARGE_SHARE:
        return Check("attrition", share, "ok", f"{summary} No pattern shows among them.")
    advice = (
        "The overall effect may be biased. missing='keep' keeps those who lack only a covariate or "
        "a subgroup; a missing outcome needs a sensitivity analysis."
    )
    status = grade(True, bool(patterns) and share > LARGE_SHARE)
    return Check("attrition", share, status, " ".join([summary, *patterns, advice]))


def _p_value(first: Array, second: Array) -> float:
    from scipy.stats import fisher_exact

    return float(fisher_exact(np.bincount(2 * first + second, minlength=4).reshape(2, 2)).pvalue)


def primary(evidence: Evidence) -> Check | None:
    """Two analyses of one trial should agree to well within their standard error."""
    if not isinstance(primary := evidence.result.model.primary, Primary):
        return None
    estimate = overall_effect(evidence.design, "stratified")[0]
    se = np.sqrt(overall_variance(evidence.design, Method(), "stratified")[0])
    distance, ratio = abs(primary.estimate - estimate) / se, primary.se / se
    warns, fails = distance > 1.5 or not 0.5 < ratio < 2, distance > 3 or not 0.2 < ratio < 5
    message = (
        f"The protocol's result is {rounded(primary.estimate, 4)} (se {rounded(primary.se)}); the "
        f"trial's data give {rounded(estimate, 4)} (se {rounded(se)})."
    )
    advice = "Check its sign (treated minus control), its units and its population."
    return graded("primary", float(distance), message, advice, warns, fails)
