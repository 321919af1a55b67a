"""Checks on the intervals themselves, where they can be too narrow or misplaced unseen."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import chdtri, ndtr

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, graded, not_run
from cutbayes.errors import listing, rounded
from cutbayes.frequentist.papers import PapersEstimators
from cutbayes.model.specification import Primary
from cutbayes.results.estimate import Estimate
from cutbayes.sampling.run import Run

# An interval this much too narrow covers 92% in place of 95%.
NARROWEST = 0.89
# So does the interval of an estimate with this skewness.
MOST_SKEWED = 0.3
# A posterior this much too narrow covers 88%. The sandwich is too noisy for a closer limit.
NARROWEST_POSTERIOR = 0.8


def interval(evidence: Evidence) -> Check | None:
    if not isinstance(evidence.result, Estimate):
        return None
    method, contrast = evidence.method, evidence.contrast()
    result = evidence.result.estimates("harmonized", *contrast)
    if result.replicates is not None:
        failed = float((~np.isfinite(result.replicates).all(axis=(1, 2))).mean())
        message = f"{failed:.1%} of the bootstrap replicates failed and are not in the interval."
        advice = "It may be too narrow: merge small subgroups or use fewer covariates."
        return graded("interval", failed, message, advice, failed > 0.01, failed > 0.1)
    if method.interval != "cut" or method.estimator:
        return None
    ratio = float((result.se[0, :-1] / np.sqrt((_errors(evidence) ** 2).sum(axis=(1, 2)))).min())
    message = f"At its narrowest, the cut interval's se is {ratio:.2f} times the estimator's own."
    is_protocols = isinstance(evidence.model.primary, Primary)
    other = "" if is_protocols else "; otherwise use interval='sandwich'"
    advice = f"It belongs to direction='variance'{other}."
    return graded("interval", ratio, message, advice, ratio < NARROWEST)


def _errors(evidence: Evidence) -> Array:
    """What each patient adds to the error of each row, under the paper's model."""
    method = replace(evidence.method, interval="analytic")
    return PapersEstimators(evidence.design).harmonized_errors(method)[0, :-1]


def skewness(evidence: Evidence) -> Check | None:
    """The paper's intervals are all symmetric, which a few skewed counts are not."""
    is_built_in = (
        evidence.is_estimate and evidence.model.is_papers and not evidence.method.estimator
    )
    if not (is_built_in and evidence.result.about.outcome_kind == "count"):
        return None
    patients, distortions = evidence.design.patients, evidence.design.distortions
    noise, mean = distortions.noise.by_patient(patients), distortions.saturated.fit.moments.mean
    of_rows = patients.family.skewness(noise, mean, np.where(patients.size > 0, patients.size, 1))
    errors = _errors(evidence)
    values = np.abs((errors**3 * of_rows).sum(axis=(1, 2))) / (errors**2).sum(axis=(1, 2)) ** 1.5
    value, row = float(values.max()), evidence.study.subgroups[values.argmax()]
    message = f"The most skewed estimate, in {row!r}, has a skewness of {value:.2f}."
    advice = "Its interval may cover too seldom. Merge small subgroups, or use the default."
    return graded("skewness", value, message, advice, value > MOST_SKEWED)


def within_range(evidence: Evidence) -> Check | None:
    """The paper's harmonization is a linear shift, which can carry an effect past its bound."""
    if not (evidence.is_estimate and evidence.model.is_papers):
        return None
    family = evidence.study.outcome_family
    if np.isinf(family.largest_effect):
        return None
    effects = evidence.result.moments("harmonized", *evidence.contrast())[0]
    k = int(np.abs(effects).argmax())
    share = float(abs(effects[k]) / family.largest_effect)
    impossible, rows = share > 1 + 1e-9, (*evidence.study.subgroups, "Overall")
    message = (
        f"The most extreme estimate is {rounded(effects[k])}, in {rows[k % len(rows)]!r}, and the "
        f"{family.effect_label} can be at most {family.largest_effect:g} in size."
    )
    advice = "Use the default estimator, which stays within the bounds."
    return graded("range", share, message, advice, impossible, impossible)


@np.errstate(all="ignore")
def calibration(evidence: Evidence) -> Check | None:
    """Does a rigid model's noise match each row's residuals? The default follows them itself."""
    if evidence.noise is None:
        return None
    design, trial = evidence.design, evidence.design.trial
    family, fit = trial.family, design.trial_fit
    noise = trial.cells.lookup(evidence.noise[None, : trial.n_cells])[:, None]
    moments = fit.stabilised.fit.moments
    inflation = family.inflation(noise**2 if family.linear else noise, moments.mean, trial.size)
    influence = fit.stabilised.influence[0, :, 0]
    seen = (influence * fit.residuals.corrected[0]) ** 2
    assumed = np.nan_to_num(influence**2 * (moments.variance * inflation / trial.size)[0])
    ratio = np.sqrt(assumed.sum(axis=1) / seen.sum(axis=1))
    if not np.isfinite(ratio).all():
        return not_run("calibration", "The patients' residuals give no error to compare with.")
    # The residuals are noisy where a few patients decide the error, so the limit is lower there.
    of_seen, of_assumed = (
        each.sum(axis=1) ** 2 / np.vecdot(each, each) for each in (seen, assumed)
    )
    degrees = np.minimum(3 * of_seen - 2, of_assumed)
    too_narrow = ratio < np.minimum(NARROWEST_POSTERIOR, np.sqrt(degrees / chdtri(degrees, 0.005)))
    worst = np.where(too_narrow | ~too_narrow.any(), ratio, np.inf).argmin()
    message = (
        f"At its narrowest, in {evidence.study.subgroups[worst]!r}, the model's sd is "
        f"{ratio[worst]:.2f} times the error that the patients' own residuals imply."
    )
    advice = (
        f"Its 95% interval may cover only {2 * ndtr(1.96 * ratio[worst]) - 1:.0%}, because "
        "outcomes vary more there than the model allows. Use the default borrowing and priors with "
        "noise_sd='varying', whose intervals allow for that."
    )
    return graded("calibration", float(ratio[worst]), message, advice, bool(too_narrow.any()))


def priors(evidence: Evidence) -> Check | None:
    """How far the fixed priors shift each effect, and their share of its precision."""
    if not evidence.cuts or (cut := evidence.cuts[0]).analyst2.scores is None:
        return None
    shift, share = _influence(cut.analyst2)
    is_bad = ((shift > 1) | (share > 0.75)).reshape(-1, len(cut.prevalence))
    is_bad &= np.isfinite(evidence.sd())
    affected = list(compress(evidence.study.subgroups, is_bad.any(axis=0)))
    value = float(shift.max())
    if cut.analyst1.scores is not None:
        shift, share = _influence(cut.analyst1)
        if shift.max() > 0.5 or share.max() > 0.25:
            affected.append("the overall effect")
        value = max(value, float(shift.max()))
    if not affected:
        message = f"The priors move no effect by more than {value:.2f} sds."
        return Check("priors", value, "ok", message)
    message = (
        f"The priors largely decide {listing(affected)}. If that is not intended, widen them or "
        "use the defaults, which scale with the data. See sensitivity.prior_path."
    )
    return Check("priors", value, "warn", message)


def _influence(run: Run) -> tuple[Array, Array]:
    """With standard normal priors z, the shift is ``cov(θ, z) E[z]``, the share ``|cov(θ, z)|²``.

    Both are in θ's sds, and less twice their Monte Carlo noise.
    """
    assert run.scores is not None
    scores = np.concatenate(run.scores)
    effects = run.values.reshape(len(scores), -1)
    mean, variance = scores.mean(axis=0), scores.var(axis=0)
    cov = ((effects - effects.mean(axis=0)) / effects.std(axis=0)).T @ (scores - mean) / len(scores)
    shift = np.abs(cov @ mean) - 2 * np.sqrt(variance @ mean**2 / len(scores))
    return np.maximum(shift, 0), np.vecdot(cov, cov) - 2 * variance.sum() / len(scores)
