"""Whether the randomized patients who were left out could bias the overall effect."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, grade
from cutbayes.errors import rounded
from cutbayes.study.model import Study

# Past a fifth, a loss is conventionally taken to threaten a trial whatever its pattern.
LARGE_SHARE = 0.2
# For three tests, so that a loss at random warns in under 2% of trials.
LEVEL = 0.005


def attrition(study: Study) -> Check:
    """The share of randomized patients who lacked a value and were left out, and its pattern.

    Fisher's exact test compares that share between the arms and, within each arm, between the
    patients whose outcome is known to lie above and below the arm's mean.
    """
    if not study.lost:
        return Check("attrition", 0.0, "ok", "No randomized patient was lost to a missing value.")
    records = study.records
    in_trial = records.group < 2
    lost_arm, lost_outcome = np.array(study.lost).T
    arm = np.concatenate([records.group[in_trial], lost_arm])
    outcome = np.concatenate([records.outcome[in_trial], lost_outcome])
    lost = np.arange(len(arm)) >= in_trial.sum()
    share = float(lost.mean())
    shares = [lost[arm == code].mean() for code in (0, 1)]
    summary = (
        f"{lost.sum()} of {len(lost)} randomized patients were left out: {shares[0]:.0%} of the "
        f"control arm and {shares[1]:.0%} of the treated arm."
    )
    patterns = []
    if _p_value(lost[arm >= 0], arm[arm >= 0] == 1) < LEVEL:
        patterns.append("The arms differ by more than chance.")
    for code, name in enumerate(("control", "treated")):
        known = (arm == code) & ~np.isnan(outcome)
        values, gone = outcome[known], lost[known]
        if _p_value(gone, values > values.mean()) < LEVEL:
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
