"""Checks on the regression that links the trial to the external controls.

Each tests for terms that the model leaves out, and warns only if adding them matters.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, not_run
from cutbayes.errors import listing
from cutbayes.model import terms
from cutbayes.model.glm import Fit, patient_scores, score_test
from cutbayes.model.terms import Term
from cutbayes.study.records import Study

# Below the tolerated bias, since this measure of it is itself noisy.
TOLERATED_MOVE = 0.25
FEWEST_VALUES = 5  # of a covariate that can show a curve


class Omission(NamedTuple):
    p_value: float
    problem: str
    remedy: str
    term: Term


def _scores(fit: Fit, columns: Iterable[Array]) -> Array:
    return np.array([patient_scores(fit, column) for column in columns], ndmin=2)


def _of_everybody(columns: Array) -> Term:
    return Term("omitted", ("covariate",), columns[None], np.ones((1, 1)))


def covariate_model(evidence: Evidence) -> Check | None:
    """What the regression misses makes some rows' controls depart, which the default allows."""
    study, patients = evidence.study, evidence.design.patients
    if evidence.model.borrowing == "adaptive" or not (patients.n_columns or patients.overlaps):
        return None
    fit, omissions = evidence.design.distortions.by_subgroup.fit, []
    names, values = patients.layout.covariates.names, patients.covariates[0]

    def test(labels: Sequence[str], columns: Array, term: Term, problem: str, remedy: str) -> None:
        scores = _scores(fit, columns[:, None])
        if np.isfinite(p_value := score_test(scores)):
            each = np.nan_to_num([score_test(row[None]) for row in scores], nan=1.0)
            limit = max(each.min(), 0.01)
            named = [name for name, p in zip(labels, each, strict=True) if p <= limit]
            described = problem.format(listing(named))
            omissions.append(Omission(p_value, described, remedy.format(named), term))

    numeric = {covariate.name for covariate in study.records.covariates if covariate.levels is None}
    curved = [
        column
        for column, name in enumerate(names)
        if name in numeric and len(np.unique(values[column, :5000])) >= FEWEST_VALUES
    ]
    squares = (values[curved] / patients.layout.covariates.scale[curved, None]) ** 2
    labels, remedy = [names[column] for column in curved], "load_study(..., splines={0})"
    test(labels, squares, _of_everybody(squares), "The effect of {0} is curved", remedy)
    sound = "No sign that a covariate's effect is curved"
    if evidence.model.slopes != "by_source":
        sound += " or differs by source"
        for term in terms.source_slopes(patients, evidence.design.model.priors) if names else ():
            columns = replace(evidence.design.pooling(patients), terms=[term]).patient_columns()[0]
            labels = [f"{name} × {source}" for source in study.sources for name in names]
            problem = "A covariate's slope differs between the trial and a source, most clearly {0}"
            test(labels, columns, term, problem, "slopes='by_source'")
    if len(study.factors) > 1:
        omissions += _interaction(fit, study)
        sound += ", or that factors interact"
    return _verdict("covariate_model", evidence, omissions, sound)


def _interaction(fit: Fit, study: Study) -> list[Omission]:
    """The pair of factors whose product says most about the outcome, allowing for the search."""
    tests = []
    for one, other in combinations(study.records.factors, 2):
        columns = (one.indicators[1:, None] * other.indicators[1:]).reshape(-1, len(one.values))
        if np.isfinite(p := score_test(_scores(fit, columns[:, None]))):
            tests.append((p, [one.name, other.name], columns))
    if not tests:
        return []
    p_value, names, columns = min(tests, key=lambda test: test[0])
    problem = f"The factors {names[0]!r} and {names[1]!r} interact in the outcome"
    remedy = f"one column that crosses the two in their place, or subgroup={names}"
    return [Omission(min(p_value * len(tests), 1), problem, remedy, _of_everybody(1.0 * columns))]


def constant_distortion(evidence: Evidence) -> Check | None:
    """A test for a trend over the periods in each source's shift, if the model allows none."""
    patients, model = evidence.design.patients, evidence.model
    if not patients.family.is_censored or model.shift_over_time:
        return None
    fit = evidence.design.distortions.by_subgroup.fit
    trend = np.arange(patients.family.periods)[:, None]
    sources = range(1, patients.n_sources + 1)
    p_value = score_test(_scores(fit, (trend * (patients.source == code) for code in sources)))
    problem = "A source's hazard ratio to the trial's controls changes over time"
    first = "censoring='model' with " if model.censoring == "impute" else ""
    remedy = (
        "load_study(..., entry=) if its patients came under observation late, and otherwise "
        f"{first}shift_over_time=True"
    )
    omission = Omission(p_value, problem, remedy, terms.shift_over_time(patients, model.priors))
    found = [omission] if np.isfinite(p_value) else []
    sound = "No sign that a source's shift changes over time"
    return _verdict("constant_distortion", evidence, found, sound)


def _verdict(name: str, evidence: Evidence, omissions: list[Omission], sound: str) -> Check:
    """The p-values share the 5% level between them."""
    distortions = evidence.design.distortions
    if not omissions or not distortions.by_subgroup.fit.converged.all():
        return not_run(name, "The data leave nothing to test.")
    omissions = sorted(omissions, key=lambda omission: omission.p_value)
    value = min(omissions[0].p_value * len(omissions), 1.0)
    message = f"{sound} (p = {value:.2g})."
    for p_value, problem, remedy, term in omissions:
        if (p_value := p_value * len(omissions)) >= 0.05:
            break
        larger = distortions.weighted.plus(terms.shift(distortions.patients), term).fit()
        if not larger.fit.converged.all():
            return Check(name, value, "warn", f"{problem} (p = {p_value:.2g}). Use {remedy}.")
        move = evidence.moves(distortions.by_source, larger)
        message = (
            f"{problem} (p = {p_value:.2g}). Allowing for that moves a subgroup's effect by up to "
            f"{move.max():.2f} sds, in {evidence.study.subgroups[move.argmax()]!r}"
        )
        if move.max() > TOLERATED_MOVE:
            own = "Your own model should allow for it, as fit does with"
            lead = "Use" if evidence.result.is_built_in else own
            return Check(name, value, "warn", f"{message}. {lead} {remedy}.")
        message += ", which is harmless."
    return Check(name, value, "ok", message)
