"""Checks on the regression that links the trial to the external controls.

Each tests for terms that the model leaves out, and warns only if adding them matters.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, not_run
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import EstimateConfig, FitConfig, StudyConfig
from cutbayes.errors import listing
from cutbayes.frequentist.distortion import Distortions
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.flexibility import source_slopes, with_shift_over_time, with_terms
from cutbayes.frequentist.glm import Fit, Glm, source_shifts, strata_design
from cutbayes.frequentist.regressions import Regressions
from cutbayes.frequentist.score import patient_scores, score_test
from cutbayes.study.model import Study
from cutbayes.study.patients import Patients

# Below the tolerated bias, since this measure of it is itself noisy.
TOLERATED_MOVE = 0.25
FEWEST_VALUES = 5  # of a covariate that can show a curve


class Omission(NamedTuple):
    p_value: float
    problem: str
    remedy: str
    patients: Patients  # with the terms added


def covariate_model(evidence: Evidence, regressions: Regressions) -> Check | None:
    study, terms = regressions.study, regressions.terms
    if not (terms.names or study.records.factors):
        return None
    distortions = regressions.analysis.distortions(regressions.noise_sd)
    fit, omissions = distortions.by_subgroup, []

    def test(names: Sequence[str], values: Array, problem: str, remedy: str) -> None:
        scores = np.reshape([patient_scores(fit, row[None]) for row in values], values.shape)
        if np.isfinite(p_value := score_test(scores)):
            own = np.nan_to_num([score_test(row[None]) for row in scores], nan=1.0)
            named = [name for name, p in zip(names, own, strict=True) if p <= max(own.min(), 0.01)]
            problem, remedy = problem.format(listing(named)), remedy.format(named)
            omissions.append(Omission(p_value, problem, remedy, with_terms(fit.patients, values)))

    slopes = source_slopes(fit.patients, terms, study.sources)
    test(
        slopes.names,
        slopes.values,
        "A covariate's slope differs between the trial and a source, most clearly {0}",
        "slopes='by_source'",
    )
    numeric = {c.name for c in study.records.covariates if c.levels is None}
    curved = [
        term
        for term, name in enumerate(terms.names)
        if name in numeric and len(np.unique(terms.values[term, :5000])) >= FEWEST_VALUES
    ]
    test(
        [terms.names[term] for term in curved],
        (terms.values[curved] / terms.scale[curved, None]) ** 2,
        "The effect of {0} is curved",
        "load_study(..., splines={0})",
    )
    sound = "No sign that a covariate's effect is curved or differs by source"
    if study.records.factors:
        omissions += _interaction(fit, study)
        sound += ", or that factors interact"
    return _verdict("covariate_model", evidence, regressions, distortions, omissions, sound)


def _interaction(fit: Fit, study: Study) -> list[Omission]:
    """The pair of factors whose product says most about the outcome, allowing for the search."""
    tests = []
    for one, other in combinations(study.records.factors, 2):
        terms = (one.indicators[1:, None] * other.indicators[1:]).reshape(-1, len(one.values))
        if np.isfinite(p := score_test(np.array([patient_scores(fit, t[None]) for t in terms]))):
            tests.append((p, [one.name, other.name], terms))
    if not tests:
        return []
    p_value, names, terms = min(tests, key=lambda test: test[0])
    problem = f"The factors {names[0]!r} and {names[1]!r} interact in the outcome"
    remedy = f"one column that crosses the two in their place, or subgroup={names}"
    return [
        Omission(min(p_value * len(tests), 1), problem, remedy, with_terms(fit.patients, terms))
    ]


def constant_distortion(evidence: Evidence, regressions: Regressions) -> Check | None:
    """A test for a trend over the periods, in each source's shift."""
    name, patients, config = "constant_distortion", regressions.analysis.patients, evidence.config
    if patients.family.periods == 1:
        return None
    if patients.period_shares is not None:
        return not_run(name, "The model lets each source's shift change over time.")
    distortions = regressions.analysis.distortions(regressions.noise_sd)
    fit, source = distortions.by_subgroup, patients.stratum_source[patients.stratum]
    trend = np.arange(patients.family.periods)[:, None]
    scores = [patient_scores(fit, trend * (source == s + 1)) for s in range(patients.n_sources)]
    is_imputed = isinstance(config, StudyConfig) and config.censoring == "impute"
    omission = Omission(
        score_test(np.array(scores)),
        "A source's hazard ratio to the trial's controls changes over time",
        "load_study(..., entry=) if its patients came under observation late, and otherwise "
        + "censoring='model' with " * is_imputed
        + "shift_over_time=True",
        with_shift_over_time(fit.patients),
    )
    found = [omission] if np.isfinite(omission.p_value) else []
    sound = "No sign that a source's shift changes over time"
    return _verdict(name, evidence, regressions, distortions, found, sound)


def _verdict(
    name: str,
    evidence: Evidence,
    regressions: Regressions,
    distortions: Distortions,
    omissions: list[Omission],
    sound: str,
) -> Check:
    """The p-values share the 5% level between them."""
    if not omissions or not distortions.by_subgroup.converged.all():
        return not_run(name, "The data leave nothing to test.")
    omissions = sorted(omissions, key=lambda omission: omission.p_value)
    value = min(omissions[0].p_value * len(omissions), 1.0)
    message, study, config = f"{sound} (p = {value:.2g}).", regressions.study, evidence.config
    assert evidence.sd is not None
    for p_value, problem, remedy, patients in omissions:
        if (p_value := p_value * len(omissions)) >= 0.05:
            break
        larger = Glm(patients, strata_design(patients, source_shifts(patients))).fit()
        move = (Effects(larger).estimate - Effects(distortions.by_source).estimate)[0]
        move = np.abs(move - move @ patients.prevalence[0]) / np.maximum(evidence.sd, 1e-300)
        if not np.isfinite(move).all():
            return Check(name, value, "warn", f"{problem} (p = {p_value:.2g}). Use {remedy}.")
        message = (
            f"{problem} (p = {p_value:.2g}). Allowing for that moves a subgroup's effect by up to "
            f"{move.max():.2f} sds, in {study.subgroups[move.argmax()]!r}"
        )
        if move.max() > TOLERATED_MOVE:
            is_ours = isinstance(config, FitConfig) or (
                isinstance(config, EstimateConfig) and not config.estimator
            )
            lead = "Use" if is_ours else "Your own model should allow for it, as fit does with"
            return Check(name, value, "warn", f"{message}. {lead} {remedy}.")
        message += ", which is harmless."
    return Check(name, value, "ok", message)
