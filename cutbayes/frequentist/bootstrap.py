"""Bootstrap intervals, and a user's own estimator, which is harmonized by resampling."""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, muted
from cutbayes.families.base import Observed
from cutbayes.frequentist import papers
from cutbayes.frequentist.estimators import Estimators, estimators_of
from cutbayes.frequentist.influence import with_average
from cutbayes.frequentist.method import Estimates, Estimator, Method
from cutbayes.harmonization import harmonizing_step, require_step, shift
from cutbayes.labels import OVERALL, as_labelled, by_subgroup
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import Noise
from cutbayes.study.records import Study

# Rows in one batch: enough to amortize Python's overhead, few enough to stay in cache.
BATCH_ROWS = 100_000
SMALL_DISTORTION = 0.25  # on the link scale, in the priors' unit


def batch_size(rows_per_study: int) -> int:
    return max(1, BATCH_ROWS // rows_per_study)


def resampled_counts(cell: Array, replicates: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """How often each patient is drawn within their cell, and a factor that restores its size.

    Drawing n − 1 of n patients makes the variance of a small cell's mean unbiased.
    """
    counts, factor = np.empty((replicates, len(cell))), np.empty(len(cell))
    for code in np.unique(cell):
        members = np.flatnonzero(cell == code)
        drawn = max(len(members) - 1, 1)
        picks = rng.integers(len(members), size=(replicates, drawn))
        picks += len(members) * np.arange(replicates)[:, None]
        tally = np.bincount(picks.ravel(), minlength=replicates * len(members))
        counts[:, members], factor[members] = tally.reshape(replicates, -1), len(members) / drawn
    return counts, factor


def _resampled(design: Design, size: int, rng: np.random.Generator) -> Design:
    patients, causes = design.patients, design.patients.family.causes
    counts, factor = resampled_counts(patients.cell[0], size, rng)
    if causes > 1:
        patients = patients.select(np.tile(np.arange(causes), size))
    weight = np.repeat(counts * factor, causes, axis=0)
    return Design(replace(patients, weight=weight), design.model, design.rule)


def _simulated(design: Design, size: int, rng: np.random.Generator) -> Design:
    """Outcomes from the trial's own fit, and from each external cell's, with fixed weights."""
    patients, distortions = design.patients, design.distortions
    external = distortions.saturated.fit.moments.mean[..., patients.n_trial :]
    mean = np.concatenate([design.trial_fit.stabilised.fit.moments.mean, external], -1)
    values = np.hstack([design.trial_fit.noise.value, distortions.noise.value[:, 1:]])
    noise = Noise(values, distortions.noise.degrees).by_patient(patients)
    mean = np.broadcast_to(mean, (size, *mean.shape[1:]))
    response = patients.family.draw(mean, patients.size, noise, rng)
    rule = None if design.rule is None else design.weighting.values[0]
    return Design(replace(patients, response=response), design.model, rule)


def from_replicates(estimate: Array, replicates: Array) -> Estimates:
    usable = np.isfinite(replicates[:, np.isfinite(estimate[0])]).all(axis=1)  # a row may lack one
    size = estimate.shape[1]
    cov = np.cov(replicates[usable].T) if usable.sum() > 1 else np.full((size, size), np.nan)
    return Estimates(estimate, np.sqrt(np.diag(cov))[None], np.inf, replicates[:, None], cov)


def with_intervals(
    estimators: Estimators, name: str, method: Method, contrast: Contrast
) -> Estimates:
    """One analysis, with the method's kind of interval. A bootstrap repeats all of it."""
    if "bootstrap" not in method.interval:
        return estimators.estimates(name, method, contrast)
    design = estimators.design
    rng, step = np.random.default_rng(method.random_seed), batch_size(design.patients.response.size)
    repeat, replicates = _resampled if method.interval == "bootstrap" else _simulated, []
    for done in range(0, method.n_bootstrap, step):
        again = repeat(design, min(step, method.n_bootstrap - done), rng)
        replicates.append(estimators_of(again).point(name, method, contrast))
    return from_replicates(estimators.point(name, method, contrast), np.concatenate(replicates))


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
    eta = design.at_trial_fit(design.pooling(patients)).fit.eta[0]
    external = records.source > 0
    noise = design.distortions.noise.by_patient(patients)[0, 0]
    delta = SMALL_DISTORTION * family.link_unit(design.trial.outcomes)
    observed = Observed(records.outcome, records.time, records.source, records.entry)

    def distorted(by: float, uniform: Array) -> Array:
        drawn = family.redraw(eta + by, noise, observed, uniform)
        outcome, time = np.where(external, drawn, [records.outcome, records.time])
        redrawn = replace(records, outcome=outcome, time=time)
        return _attempt(estimator, replace(study, records=redrawn))

    pairs = max(method.n_bootstrap // 5, 20)
    uniforms = (rng.uniform(1e-12, 1, len(external)) for _ in range(pairs))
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
    step_varies = method.interval != "cut" and papers.step_is_estimated(design, method)
    replicates, overall, trial_only, built_in_steps = [], [], [], []
    for _ in range(method.n_bootstrap):
        counts = resampled_counts(design.patients.cell[0], 1, rng)[0]
        records = study.records.take(np.repeat(np.arange(counts.size), counts[0].astype(int)))
        replicates.append(_attempt(estimator, replace(study, records=records)))
        again = Design(replace(design.patients, weight=counts), design.model)
        overall.append(papers.overall_effect(again)[0])
        trial_only.append(estimators_of(again).point("trial_only", method, Contrast())[0])
        if step_varies:
            built_in_steps.append(papers.step(again, method)[0])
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
    shifted = shift(initial, papers.overall_effect(design), prevalence, step)
    rows = with_average(shifted, prevalence)
    if method.interval == "cut":
        harmonized = papers.cut_interval(
            rows, cov[None], papers.PapersEstimators(design).overall_variance(method), prevalence
        )
    else:
        # The built-in step's error stands in for the user's, which would take a nested bootstrap.
        error = np.array(built_in_steps) - papers.step(design, method) if step_varies else 0.0
        moved = shift(draws, np.array(overall), prevalence, step + error)
        harmonized = from_replicates(rows, with_average(moved, prevalence))
    results = {
        "harmonized": harmonized,
        "pooled": from_replicates(
            with_average(initial, prevalence), with_average(draws, prevalence)
        ),
        "trial_only": from_replicates(
            estimators_of(design).point("trial_only", method, Contrast()), np.array(trial_only)
        ),
    }
    return results, step[0], bias
