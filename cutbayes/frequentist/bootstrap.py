"""Bootstrap intervals. A batch of replicates shares one study's arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.analysis import Analysis
from cutbayes.frequentist.intervals import Estimates, linearized, trial_noise
from cutbayes.frequentist.method import Method
from cutbayes.frequentist.noise import Noise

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


def _resampled(analysis: Analysis, size: int, rng: np.random.Generator) -> Analysis:
    counts, factor = resampled_counts(analysis.patients.stratum[0], size, rng)
    return Analysis(replace(analysis.patients, weight=counts * factor), analysis.rule)


def _simulated(analysis: Analysis, method: Method, size: int, rng: np.random.Generator) -> Analysis:
    """Outcomes from the trial's own fit, and from each external stratum's, with fixed weights."""
    patients = analysis.patients
    distortions = analysis.distortions(method.noise_sd)
    own = analysis.steady_primary("stratified").fit.moments.mean
    mean = np.concatenate([own, distortions.saturated.moments.mean[..., patients.n_trial :]], -1)
    values = [
        trial_noise(analysis, "stratified", method.noise_sd).value,
        distortions.noise.value[:, 1:],
    ]
    noise = Noise(np.hstack(values), distortions.noise.degrees).by_patient(patients)
    mean = np.broadcast_to(mean, (size, *mean.shape[1:]))
    response = patients.family.glm.draw(mean, patients.size, noise, rng)
    rule = None if analysis.rule is None else analysis.weighting.values[0]
    return Analysis(replace(patients, response=response), rule)


def bootstrapped(
    analysis: Analysis, names: Sequence[str], method: Method, rng: np.random.Generator
) -> dict[str, Estimates]:
    """Repeat the whole analysis of one study, direction included."""
    step, points = batch_size(analysis.patients.response.size), []
    for done in range(0, method.n_bootstrap, step):
        size = min(step, method.n_bootstrap - done)
        if method.interval == "bootstrap":
            again = _resampled(analysis, size, rng)
        else:
            again = _simulated(analysis, method, size, rng)
        points.append([again.point(name, method) for name in names])
    return {
        name: from_replicates(analysis.point(name, method), np.concatenate(replicates))
        for name, replicates in zip(names, zip(*points, strict=True), strict=True)
    }


def from_replicates(point: Array, replicates: Array) -> Estimates:
    usable = np.isfinite(replicates).all(axis=1)
    size = point.shape[1]
    cov = np.cov(replicates[usable].T) if usable.sum() > 1 else np.full((size, size), np.nan)
    return Estimates(point, np.sqrt(np.diag(cov))[None], np.inf, replicates[:, None], cov[:-1, :-1])


def estimates_for(
    analysis: Analysis, names: Sequence[str], method: Method, rng: np.random.Generator
) -> dict[str, Estimates]:
    """The named analyses, with the method's kind of interval."""
    if "bootstrap" in method.interval:
        return bootstrapped(analysis, names, method, rng)
    return {name: linearized(analysis, name, method) for name in names}
