"""Checks on an estimate's own numbers, where they can go wrong unseen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cutbayes.checks.check import Check, grade
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import EstimateConfig
from cutbayes.errors import rounded
from cutbayes.frequentist import intervals
from cutbayes.frequentist.intervals import Estimates
from cutbayes.frequentist.method import Method, Primary
from cutbayes.frequentist.regressions import Regressions

# An interval this much too narrow covers 92% in place of 95%.
NARROWEST = 0.89
# So does the interval of an estimate with this skewness.
MOST_SKEWED = 0.3


def _of_estimate(
    check: Callable[[EstimateConfig, Regressions, Estimates], Check | None],
) -> Callable[[Evidence], Check | None]:
    def run(evidence: Evidence) -> Check | None:
        config, regressions, result = evidence.config, evidence.regressions, evidence.harmonized
        if isinstance(config, EstimateConfig) and regressions and result:
            return check(config, regressions, result)
        return None

    return run


def _from_patients(method: Method) -> Method:
    """A protocol's result has no error terms, so the trial's own analysis stands in."""
    return replace(method, primary="stratified") if isinstance(method.primary, Primary) else method


@_of_estimate
def interval(method: EstimateConfig, regressions: Regressions, result: Estimates) -> Check | None:
    if result.replicates is not None:
        failed = float((~np.isfinite(result.replicates).all(axis=(1, 2))).mean())
        message = f"{failed:.1%} of the bootstrap replicates failed and are not in the interval."
        advice = " It may be too narrow: merge small subgroups or use fewer covariates." * (
            failed > 0.01
        )
        return Check("interval", failed, grade(failed > 0.01, failed > 0.1), message + advice)
    if method.interval != "cut" or method.estimator:
        return None
    ratios = [
        intervals.linearized(
            regressions.analysis, "harmonized", replace(_from_patients(method), interval=kind)
        ).se[0]
        for kind in ("cut", "analytic")
    ]
    ratio = float((ratios[0] / ratios[1]).min())
    message = f"At its narrowest, the cut interval's se is {ratio:.2f} times the estimator's own."
    other = "" if isinstance(method.primary, Primary) else "; otherwise use interval='sandwich'"
    advice = f" It belongs to direction='variance'{other}." * (ratio < NARROWEST)
    return Check("interval", ratio, grade(ratio < NARROWEST), message + advice)


@_of_estimate
def skewness(method: EstimateConfig, regressions: Regressions, _: Estimates) -> Check | None:
    """Every kind of interval is symmetric, which a few skewed counts are not."""
    study, analysis = regressions.study, regressions.analysis
    if method.estimator or (values := intervals.skewness(analysis, _from_patients(method))) is None:
        return None
    k = int(np.abs(values[0]).argmax())
    value = float(abs(values[0, k]))
    message = f"The most skewed estimate, in {study.subgroups[k]!r}, has a skewness of {value:.2f}."
    advice = " Its interval may cover too seldom. Merge small subgroups, or use fit."
    skewed = value > MOST_SKEWED
    return Check("skewness", value, grade(skewed), message + advice * skewed)


@_of_estimate
def within_range(_: EstimateConfig, regressions: Regressions, result: Estimates) -> Check | None:
    """Harmonization is a linear shift, so it can carry a bounded effect past its bound."""
    study = regressions.study
    family, effects = study.outcome_family, result.estimate[0, :-1]
    if np.isinf(family.largest_effect):
        return None
    k = int(np.abs(effects).argmax())
    share = float(abs(effects[k]) / family.largest_effect)
    impossible = share > 1 + 1e-9
    message = (
        f"The most extreme estimate is {rounded(effects[k])}, in {study.subgroups[k]!r}, and the "
        f"{family.effect_label} can be at most {family.largest_effect:g} in size."
    )
    advice = " Use fit, or report the trial-only results." * impossible
    return Check("range", share, grade(impossible, impossible), message + advice)
