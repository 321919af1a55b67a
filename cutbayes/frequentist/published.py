"""What a published mean is worth in a model with covariates, which its source did not publish."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array
from cutbayes.frequentist.analysis import plain_effects
from cutbayes.frequentist.noise import stabilised
from cutbayes.study.patients import Patients


def with_published_means(patients: Patients, trial: Patients) -> Patients:
    """Make each cell's stand-ins say what its mean says, given the trial's own slopes β.

    The cell's mean is ``m = mean g⁻¹(a + x'β)`` over the trial's N patients of that subgroup. They
    only estimate the population's covariates, so the variance of the level a is
    ``(s²/n + var g⁻¹(a + x'β)/N) / (dm/da)²``, and the stand-ins are weighted down to that.
    """
    if not (patients.published and trial.n_terms):
        return patients
    size, terms = patients.n_subgroups, trial.covariates[0]
    linear = plain_effects(stabilised(trial)).fit.coefficients[0, -trial.n_terms :] @ terms
    weight, covariates = patients.weight.copy(), patients.covariates.copy()
    offset = patients.offset.reshape(-1, size).copy()
    cells = np.unique(patients.stratum[0, patients.is_published])
    for group, k in zip(*np.divmod(cells, size), strict=True):
        rows, own = patients.stratum[0] == group * size + k, trial.stratum[0] % size == k
        outcome = patients.response[0, 0, rows]
        if patients.family.linear:
            variance = outcome.var(ddof=1) if np.ptp(outcome) else trial.response.var()
            means, slope = linear[own], 1.0
        else:
            risk = (outcome.sum() + 0.5) / (len(outcome) + 1)
            level, variance = _level(risk, linear[own]), risk * (1 - risk)
            means = expit(level + linear[own])
            share = means * (1 - means) + 1e-12
            slope = share.mean() / variance
            # A mean risk's log-odds lie nearer 0 than the mean log-odds. The offset undoes that.
            covariates[0, : len(terms), rows] = np.average(terms[:, own], 1, share)
            offset[group, k] += logit(risk) - level - np.average(linear[own], 0, share)
        # Every published source of this subgroup has the same error from the trial's covariates.
        shared = means.var(ddof=1) / len(means) * (cells % size == k).sum()
        weight[0, rows] = max(slope**2 / (1 + len(outcome) * shared / variance), 1e-9)
    return replace(patients, weight=weight, covariates=covariates, distortion=offset[2:])


def _level(risk: float, linear: Array) -> float:
    from scipy.optimize import brentq

    ends = logit(risk) - linear.max() - 1, logit(risk) - linear.min() + 1
    return float(brentq(lambda level: expit(level + linear).mean() - risk, *ends))
