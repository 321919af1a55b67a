"""Checks on an estimate's own numbers, where they can go wrong unseen."""

from dataclasses import replace

import numpy as np

from cutbayes.diagnostics.check import Check, grade
from cutbayes.errors import rounded
from cutbayes.estimators.analysis import Analysis
from cutbayes.estimators.intervals import Estimates, linearized
from cutbayes.estimators.method import Method, Primary
from cutbayes.study.model import Study

# An interval this much too narrow covers 92% in place of 95%.
NARROWEST = 0.89


def interval_checks(
    analysis: Analysis, method: Method, result: Estimates, built_in: bool
) -> list[Check]:
    if result.replicates is not None:
        failed = float((~np.isfinite(result.replicates).all(axis=(1, 2))).mean())
        message = f"{failed:.1%} of the bootstrap replicates failed and are not in the interval."
        advice = " It may be too narrow: merge small subgroups or use fewer covariates." * (
            failed > 0.01
        )
        return [Check("interval", failed, grade(failed > 0.01, failed > 0.1), message + advice)]
    if method.interval != "cut" or not built_in:
        return []
    primary = "stratified" if isinstance(method.primary, Primary) else method.primary
    ratios = [
        linearized(analysis, "harmonized", replace(method, primary=primary, interval=kind)).se[0]
        for kind in ("cut", "analytic")
    ]
    ratio = float((ratios[0] / ratios[1]).min())
    message = f"At its narrowest, the cut interval's se is {ratio:.2f} times the estimator's own."
    other = "" if isinstance(method.primary, Primary) else "; otherwise use interval='sandwich'"
    advice = f" It belongs to direction='variance'{other}." * (ratio < NARROWEST)
    return [Check("interval", ratio, grade(ratio < NARROWEST), message + advice)]


def range_checks(study: Study, result: Estimates) -> list[Check]:
    """Harmonization is a linear shift, so it can carry a bounded effect past its bound."""
    family, effects = study.outcome_family, result.estimate[0, :-1]
    if np.isinf(family.largest_effect):
        return []
    k = int(np.abs(effects).argmax())
    share = float(abs(effects[k]) / family.largest_effect)
    impossible = share > 1 + 1e-9
    message = (
        f"The most extreme estimate is {rounded(effects[k])}, in {study.subgroups[k]!r}, and the "
        f"{family.effect_label} can be at most {family.largest_effect:g} in size."
    )
    advice = " Use fit, or report the trial-only results." * impossible
    return [Check("range", share, grade(impossible, impossible), message + advice)]
