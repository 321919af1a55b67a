"""Checks on the trial itself: its cells, the patients it lost, and the protocol's result."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, grade, graded, of_problems, worst
from cutbayes.errors import listing, rounded
from cutbayes.frequentist.conditioned import Conditioned
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import ended, extreme_rows
from cutbayes.model.regression import WEAK_PRECISION
from cutbayes.model.specification import Primary
from cutbayes.study.records import Records, Study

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
MOST_OF_AN_ARM = 0.5
# For a few tests, so that a loss at random warns in under 2% of trials.
LEVEL = 0.005


def sparse_cells(evidence: Evidence) -> Check:
    study, design, trial = evidence.study, evidence.design, evidence.design.trial
    by_row = np.array([[f"{row} ({arm})" for row in study.subgroups] for arm in study.arm_keys])
    none, every = (part[0] for part in extreme_rows(trial))
    few, is_scale = f"Fewer than {FEWEST_PATIENTS} patients", trial.family.outcome_kind == "level"
    kinds = {
        "Everybody is at the highest level" if is_scale else "No events": by_row[none],
        "Everybody is at the lowest level" if is_scale else "Only events": by_row[every],
        few: by_row[trial.by_row(trial.observed)[0] < FEWEST_PATIENTS],
    }
    arms = np.array([f"the {arm} arm" for arm in study.arm_keys])
    cells = arms if trial.overlaps else by_row.ravel()
    if trial.family.is_censored and design.model.is_papers:  # the default ties such rows
        occupied = trial.cells.sum(trial.weight)[0] > 0
        is_exhausted = trial.cells.sum(trial.size)[0, -1] == 0
        kinds["Nobody at risk near the horizon"] = cells[occupied & is_exhausted]
        exhausted = cells[ended(trial)[0].any(axis=0)]
        kinds["Events for all who remain at risk"] = exhausted[~np.isin(exhausted, by_row[every])]
    if (entry := study.records.entry) is not None:
        late = trial.cells.sum(1.0 * (entry[None, : trial.n_trial] > 0))[0]
        early = trial.cells.sum(trial.weight)[0] - late
        kinds[f"{few} at time 0"] = cells[(late > 0) & (early < FEWEST_PATIENTS)]
    if trial.family.linear:
        of_outcomes = trial.cell[0, trial.size[0, 0] > 0]
        outcomes = (trial.outcomes[of_outcomes == s] for s in range(len(cells)))
        kinds["Identical outcomes"] = cells[[len(set(values)) == 1 for values in outcomes]]
    problems = [f"{kind} in {listing(found)}." for kind, found in kinds.items() if len(found)]
    count = len(set(np.concatenate(list(kinds.values()))))
    if not trial.family.linear and trial.n_columns:
        stable = design.trial_fit.stabilised
        ridge = stable.fit.glm.ridge[0, stable.regression.slices["beta"]]
        separates = np.flatnonzero(ridge == WEAK_PRECISION)
        if separating := [trial.layout.covariates.names[i] for i in separates]:
            names = listing(separating)
            problems.append(f"In the trial, {names} separates events from non-events.")
            count += len(separating)
    advice = _WHEN_SPARSE.get(evidence.result.kind, "Your priors matter there.")
    sound = "Every trial cell has enough patients and outcomes."
    check = of_problems("sparse_cells", count, problems, advice, sound)
    return check._replace(tables={"counts": study.counts})


def attrition(evidence: Evidence) -> Check | None:
    """The randomized patients who were left out, for whom the model cannot allow.

    It does allow for those who were kept without an outcome, unless most of an arm has none at all.
    """
    if (study := evidence.result.study) is None:
        return None
    trial = study.records.of_source(0)
    found = [_left_out(study, trial)] if study.lost else []
    if not trial.has_outcome.all():
        found.append(_kept(study, trial))
    return worst(found) or Check("attrition", 0.0, "ok", "Every randomized patient has an outcome.")


def _shares(study: Study, lost: Array, arm: Array) -> str:
    arms = enumerate(study.arm_keys)
    return " and ".join(f"{lost[arm == code].mean():.0%} of the {name} arm" for code, name in arms)


def _kept(study: Study, trial: Records) -> Check:
    lost = ~trial.has_outcome
    causes = "the arm and the baseline values"
    if study.visits:
        causes = "the arm, the baseline values and the earlier visits"
    message = (
        f"{lost.sum()} of {len(lost)} randomized patients have no outcome: "
        f"{_shares(study, lost, trial.arm)}. The model allows for a loss that follows {causes}."
    )
    unseen = lost if trial.earlier is None else lost & np.isnan(trial.earlier).all(axis=1)
    largest = max(unseen[trial.arm == code].mean() for code in range(len(study.arms)))
    advice = "With so many, the result rests on that being the only reason for the loss."
    return graded("attrition", float(lost.mean()), message, advice, largest > MOST_OF_AN_ARM)


def _left_out(study: Study, trial: Records) -> Check:
    """Fisher's exact test compares their share between the arms and, within each arm, between the
    patients whose outcome is known to lie above and below the arm's mean.
    """
    lost_arm, lost_outcome = np.array(study.lost).T
    arm, outcome = np.r_[trial.arm, lost_arm], np.r_[trial.outcome, lost_outcome]
    lost = np.arange(len(arm)) >= len(trial.arm)
    share, arms = float(lost.mean()), list(enumerate(study.arm_keys))
    summary = (
        f"{lost.sum()} of {len(lost)} randomized patients were left out: "
        f"{_shares(study, lost, arm)}."
    )
    patterns, level = [], LEVEL / (len(arms) - 1)
    pairs = (np.isin(arm, (0, code)) for code, _ in arms[1:])
    if min(_p_value(lost[pair], arm[pair] > 0) for pair in pairs) < level:
        patterns.append("The arms differ by more than chance.")
    if study.lost_differ_in:
        patterns.append(f"They differ from those analysed in {listing(study.lost_differ_in)}.")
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
    advice = "The overall effect may be biased. missing='keep' keeps everyone who has an arm."
    status = grade(True, bool(patterns) and share > LARGE_SHARE)
    return Check("attrition", share, status, " ".join([summary, *patterns, advice]))


def _p_value(first: Array, second: Array) -> float:
    from scipy.stats import fisher_exact

    return float(fisher_exact(np.bincount(2 * first + second, minlength=4).reshape(2, 2)).pvalue)


def primary(evidence: Evidence) -> Check | None:
    """Two analyses of one trial should agree to well within their standard error."""
    if not isinstance(primary := evidence.model.primary, Primary):
        return None
    design = evidence.design
    own = Conditioned(design, design.stratified_fit, borrows=False).estimates(Contrast())
    estimate, se = own.estimate[0, -1], own.se[0, -1]
    distance, ratio = abs(primary.estimate - estimate) / se, primary.se / se
    warns, fails = distance > 1.5 or not 0.5 < ratio < 2, distance > 3 or not 0.2 < ratio < 5
    message = (
        f"The protocol's result is {rounded(primary.estimate, 4)} (se {rounded(primary.se)}); the "
        f"trial's data give {rounded(estimate, 4)} (se {rounded(se)})."
    )
    advice = "Check its sign (treated minus control), its units and its population."
    return graded("primary", float(distance), message, advice, warns, fails)
