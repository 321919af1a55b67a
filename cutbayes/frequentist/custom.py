"""Harmonizing a user's own estimator, by resampling."""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, muted
from cutbayes.families.base import Observed
from cutbayes.frequentist import estimators
from cutbayes.frequentist.bootstrap import from_replicates, resampled_counts
from cutbayes.frequentist.direction import step_is_estimated
from cutbayes.frequentist.estimators import with_average
from cutbayes.frequentist.intervals import cut_interval, overall_variance
from cutbayes.frequentist.method import Estimates, Estimator, Method
from cutbayes.harmonization import harmonizing_step, require_step, shift
from cutbayes.labels import OVERALL, as_labelled, by_subgroup
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast
from cutbayes.study.model import Study

SMALL_DISTORTION = 0.25  # on the link scale, in the priors' unit


def apply(estimator: Estimator, study: Study) -> Array:
    result = estimator(study)
    if np.ndim(result) == 0 and not hasattr(result, "items") and len(study.subgroups) > 1:
        raise InputError("The estimator must return one effect per subgroup, not a single value.")
    if (labelled := as_labelled(result)) is not None:
        result = {label: value for label, value in labelled.items() if label != OVERALL}
    return by_subgroup("The estimator's result", result, study.subgroups)


def _attempt(estimator: Estimator, study: Study) -> Array:
    """A replicate on which the estimator fails is NaN. The `interval` check counts them."""
    try:
        with muted():
            return apply(estimator, study)
    except (ValueError, ArithmeticError):
        return np.full(len(study.subgroups), np.nan)


def bias_direction(
    estimator: Estimator, study: Study, design: Design, method: Method, rng: np.random.Generator
) -> Array:
    """b, from external outcomes redrawn from the trial-only fit at two small distortions.

    Both draws of a pair use the same random numbers, so their difference has little noise.
    """
    records, family, patients = study.records, study.outcome_family, design.patients
    eta, external = (
        estimators.at_trial_fit(design, design.pooling(patients)).fit.eta[0],
        records.source > 0,
    )
    noise = design.distortions.noise.by_patient(patients)[0, 0]
    delta = SMALL_DISTORTION * family.link_unit(design.trial.response[0, 0])
    observed = Observed(records.outcome, records.time, records.source, records.entry)

    def distorted(by: float, uniform: Array) -> Array:
        drawn = family.redraw(eta + by, noise, observed, uniform)
        outcome, time = np.where(external, drawn, [records.outcome, records.time])
        return _attempt(
            estimator, replace(study, records=replace(records, outcome=outcome, time=time))
        )

    uniforms = (
        rng.uniform(1e-12, 1, len(external)) for _ in range(max(method.n_bootstrap // 5, 20))
    )
    slopes = np.array([distorted(delta, u) - distorted(-delta, u) for u in uniforms]) / (2 * delta)
    usable = np.isfinite(slopes).all(axis=1)
    if usable.mean() < 0.5:
        raise InputError("The estimator failed on most distorted copies of the study.")
    return slopes[usable].mean(axis=0)


def harmonize_estimator(
    estimator: Estimator, study: Study, design: Design, method: Method, rng: np.random.Generator
) -> tuple[dict[str, Estimates], Array, Array]:
    """The analyses, the step u, and the estimator's bias per unit of common distortion."""
    prevalence, initial = design.patients.prevalence, apply(estimator, study)[None]
    step_varies = method.interval != "cut" and step_is_estimated(design, method)
    replicates, overall, trial_only, built_in_steps = [], [], [], []
    for _ in range(method.n_bootstrap):
        counts = resampled_counts(design.patients.stratum[0], 1, rng)[0]
        records = study.records.take(np.repeat(np.arange(counts.size), counts[0].astype(int)))
        replicates.append(_attempt(estimator, replace(study, records=records)))
        again = Design(replace(design.patients, weight=counts), design.model)
        overall.append(estimators.overall_effect(again)[0])
        trial_only.append(estimators.point(again, "trial_only", method, Contrast())[0])
        if step_varies:
            built_in_steps.append(estimators.step(again, method)[0])
    draws = np.array(replicates)
    usable = np.isfinite(draws).all(axis=1)
    if usable.mean() < 0.5:
        raise InputError("The estimator failed on most bootstrap copies of the study.")
    cov = np.atleast_2d(np.cov(draws[usable].T))
    bias = bias_direction(estimator, study, design, method, rng)
    if isinstance(method.direction, str):
        named = {"bias": bias[None], "variance": prevalence @ cov, "identity": prevalence}
        direction = named[method.direction]
    else:
        direction = prevalence @ method.direction
    step = require_step(harmonizing_step(direction, prevalence, method.lam, method.fraction))
    point = with_average(
        shift(initial, estimators.overall_effect(design), prevalence, step), prevalence
    )
    if method.interval == "cut":
        harmonized = cut_interval(point, cov[None], overall_variance(design, method), prevalence)
    else:
        # The built-in step's error stands in for the user's, which would take a nested bootstrap.
        error = np.array(built_in_steps) - estimators.step(design, method) if step_varies else 0.0
        moved = shift(draws, np.array(overall), prevalence, step + error)
        harmonized = from_replicates(point, with_average(moved, prevalence))
    results = {
        "harmonized": harmonized,
        "pooled": from_replicates(
            with_average(initial, prevalence), with_average(draws, prevalence)
        ),
        "trial_only": from_replicates(
            estimators.point(design, "trial_only", method, Contrast()), np.array(trial_only)
        ),
    }
    return results, step[0], bias
