"""A published table of controls, as stand-in patients in a regression with covariates."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array
from cutbayes.model.regression import Regression
from cutbayes.model.specification import Specification
from cutbayes.model.terms import terms_of
from cutbayes.model.trial_fit import TrialFit
from cutbayes.study.patients import Patients


def with_published_means(patients: Patients, trial: Patients) -> Patients:
    """Make each cell's stand-ins say what its published mean says, given the trial's slopes β.

    The mean is ``m = mean g⁻¹(a + x'β)`` over the trial's N patients of that subgroup. They
    only estimate the population's covariates, so the variance of the level a is
    ``(s²/n + var g⁻¹(a + x'β)/N) / (dm/da)²``, and the stand-ins are weighted down to that.
    """
    size, columns = patients.n_subgroups, trial.covariates[0]
    plain = Regression(trial, terms_of(trial, Specification(borrowing="pooled")))
    fit = TrialFit(plain, "by_source").stabilised.fit
    linear = fit.coefficients[0, -trial.n_columns :] @ fit.patients.covariates[0]
    weight, covariates = patients.weight.copy(), patients.covariates.copy()
    offset = patients.offset.copy()
    cells = np.unique(patients.cell[0, patients.is_published])
    for cell in cells:
        members, alike = patients.cell[0] == cell, trial.cell[0] % size == cell % size
        outcome = patients.response[0, 0, members]
        if patients.family.linear:
            variance = outcome.var(ddof=1) if np.ptp(outcome) else trial.outcomes.var()
            means, slope = linear[alike], 1.0
        else:
            risk = (outcome.sum() + 0.5) / (len(outcome) + 1)
            level, variance = _level(risk, linear[alike]), risk * (1 - risk)
            means = expit(level + linear[alike])
            share = means * (1 - means) + 1e-12
            slope = share.mean() / variance
            # A mean risk's log-odds lie nearer 0 than the mean log-odds. The offset undoes that.
            covariates[0, : len(columns), members] = np.average(columns[:, alike], 1, share)
            offset[0, members] += logit(risk) - level - np.average(linear[alike], 0, share)
        # Every published source of this subgroup has the same error from the trial's covariates.
        shared = means.var(ddof=1) / len(means) * (cells % size == cell % size).sum()
        weight[0, members] = max(slope**2 / (1 + len(outcome) * shared / variance), 1e-9)
    return replace(patients, weight=weight, covariates=covariates, offset=offset)


def _level(risk: float, linear: Array) -> float:
    from scipy.optimize import brentq

    ends = logit(risk) - linear.max() - 1, logit(risk) - linear.min() + 1
    return float(brentq(lambda level: expit(level + linear).mean() - risk, *ends))
