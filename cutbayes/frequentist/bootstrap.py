"""Bootstrap intervals. A batch of replicates shares one study's arrays."""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.estimators import point
from cutbayes.frequentist.intervals import linearized, trial_noise
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import Noise

# Rows in one batch: enough to amortize Python's overhead, few enough to stay in cache.
BATCH_ROWS = 100_000


def batch_size(rows_per_study: int) -> int:
    return max(1, BATCH_ROWS // rows_per_study)


def resampled_counts(
    stratum: Array, replicates: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """How often each patient is drawn within their stratum, and a factor that restores its size.

    Drawing n − 1 of n patients makes the variance of a small stratum's mean unbiased.
    """
    counts, factor = np.empty((replicates, len(stratum))), np.empty(len(stratum))
    for code in np.unique(stratum):
        members = np.flatnonzero(stratum == code)
        drawn = max(len(members) - 1, 1)
        picks = rng.integers(len(members), size=(replicates, drawn))
        picks += len(members) * np.arange(replicates)[:, None]
        tally = np.bincount(picks.ravel(), minlength=replicates * len(members))
        counts[:, members], factor[members] = tally.reshape(replicates, -1), len(members) / drawn
    return counts, factor


def _resampled(design: Design, size: int, rng: np.random.Generator) -> Design:
    patients, causes = design.patients, design.patients.family.causes
    counts, factor = resampled_counts(patients.stratum[0], size, rng)
    if causes > 1:
        patients = patients.select(np.tile(np.arange(causes), size))
    weight = np.repeat(counts * factor, causes, axis=0)
    return Design(replace(patients, weight=weight), design.model, design.rule)


def _simulated(design: Design, size: int, rng: np.random.Generator) -> Design:
    """Outcomes from the trial's own fit, and from each external stratum's, with fixed weights."""
    patients, distortions = design.patients, design.distortions
    external = distortions.saturated.fit.moments.mean[..., patients.n_trial :]
    mean = np.concatenate([design.steady_primary().fit.moments.mean, external], -1)
    values = np.hstack([trial_noise(design).value, distortions.noise.value[:, 1:]])
    noise = Noise(values, distortions.noise.degrees).by_patient(patients)
    mean = np.broadcast_to(mean, (size, *mean.shape[1:]))
    response = patients.family.draw(mean, patients.size, noise, rng)
    rule = None if design.rule is None else design.weighting.values[0]
    return Design(replace(patients, response=response), design.model, rule)


def from_replicates(estimate: Array, replicates: Array) -> Estimates:
    usable = np.isfinite(replicates).all(axis=1)
    size = estimate.shape[1]
    cov = np.cov(replicates[usable].T) if usable.sum() > 1 else np.full((size, size), np.nan)
    return Estimates(estimate, np.sqrt(np.diag(cov))[None], np.inf, replicates[:, None], cov)


def with_intervals(design: Design, name: str, method: Method, contrast: Contrast) -> Estimates:
    """One analysis, with the method's kind of interval. A bootstrap repeats all of it."""
    if "bootstrap" not in method.interval:
        return linearized(design, name, method, contrast)
    rng, step = np.random.default_rng(method.random_seed), batch_size(design.patients.response.size)
    repeat, replicates = _resampled if method.interval == "bootstrap" else _simulated, []
    for done in range(0, method.n_bootstrap, step):
        again = repeat(design, min(step, method.n_bootstrap - done), rng)
        replicates.append(point(again, name, method, contrast))
    return from_replicates(point(design, name, method, contrast), np.concatenate(replicates))
