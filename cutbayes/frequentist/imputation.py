"""The paper's route for censoring: impute survival at the horizon from a Cox model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array, child_seed
from cutbayes.families import Binary, Survival
from cutbayes.frequentist.method import Estimates
from cutbayes.study.columns import covariate_terms
from cutbayes.study.records import Study

# A normal prior with sd 5 keeps the coefficient of a cell without events finite.
RIDGE = 1 / 25


def imputed_study(study: Study, seed: int) -> Study:
    """A binary study of being event-free at the horizon.

    Each source has its own Cox model and random stream, so the trial's imputations use no
    external data. Bayesian bootstrap weights carry the uncertainty of the model's parameters.
    """
    assert isinstance(study.outcome_family, Survival)
    records, horizon = study.records, study.outcome_family.horizon
    source, alive = records.source, np.empty(len(records.arm))
    for code in range(1 + len(study.sources)):
        part = records.take(np.flatnonzero(source == code))
        rng, size = np.random.default_rng(child_seed(seed, code)), len(part.arm)
        terms = covariate_terms(part.covariates, size, size)
        arms = np.unique(part.arm)[:, None] == part.arm
        rows = [np.ones((1, size))] * part.overlapping + [f.indicators for f in part.factors]
        indicators = [arm * levels[(arm * levels).any(axis=1)] for levels in rows for arm in arms]
        design = np.vstack([*indicators, terms.values / terms.scale[:, None]]).T
        event = (part.outcome > 0) & (part.time <= horizon)
        weight = rng.standard_exponential(size)
        chance = chance_to_finish(design, part.time, event, part.arm, weight)
        alive[source == code] = ~event & (rng.random(size) < chance)
    binary = replace(records, outcome=alive, time=np.ones(len(alive)))
    return replace(study, outcome_family=Binary(), records=binary)


def _risk_sums(values: Array, time: Array, stratum: Array) -> Array:
    """For each patient, the sum over those in the same stratum who are still at risk."""
    sums = np.empty(values.shape)
    for code in np.unique(stratum):
        members = np.flatnonzero(stratum == code)
        members = members[np.argsort(time[members], kind="stable")]
        tails = np.cumsum(values[members][::-1], axis=0)[::-1]
        sums[members] = tails[np.searchsorted(time[members], time[members])]
    return sums


def cox(
    design: Array, time: Array, event: Array, stratum: Array, weight: Array, ridge: float
) -> Array:
    """Coefficients of a stratified Cox model, with Breslow's handling of ties."""
    from scipy.optimize import minimize

    def loss(beta: Array) -> tuple[float, Array]:
        eta = design @ beta
        risk = weight * np.exp(eta - eta.max())
        total = np.maximum(_risk_sums(risk, time, stratum), 1e-300)
        exposure = risk * _risk_sums(weight * event / total, -time, stratum)
        value = (weight * event) @ (np.log(total) + eta.max() - eta) + ridge * beta @ beta / 2
        return value, design.T @ (exposure - weight * event) + ridge * beta

    return minimize(loss, np.zeros(design.shape[1]), jac=True, method="BFGS").x


def chance_to_finish(
    design: Array, time: Array, event: Array, stratum: Array, weight: Array
) -> Array:
    """Each patient's chance of no event between their own time and the last event counted."""
    risk = np.exp(design @ cox(design, time, event, stratum, weight, RIDGE))
    at_risk, total = (_risk_sums(values, time, stratum) for values in (weight, weight * risk))
    deaths = weight * event
    tied = _risk_sums(deaths, time, stratum) + _risk_sums(deaths, -time, stratum)
    tied -= np.bincount(stratum, deaths)[stratum]
    # The product-limit form of the baseline hazard stays right when many times are tied.
    lost = np.clip(tied / at_risk, 1e-12, 1 - 1e-12)
    jumps = deaths / total * -np.log1p(-lost) / lost
    later = np.bincount(stratum, jumps)[stratum] - _risk_sums(jumps, -time, stratum)
    return np.exp(-np.maximum(later, 0) * risk)


def combine(imputations: Sequence[Estimates]) -> Estimates:
    """Rubin's rules, with Welch-Satterthwaite degrees of freedom for the two variances."""
    count = len(imputations)
    points = np.array([part.estimate for part in imputations])
    within = np.mean([part.se**2 for part in imputations], axis=0)
    between = (1 + 1 / count) * points.var(axis=0, ddof=1)
    of_each = np.array([part.degrees for part in imputations]).mean(axis=0)
    share = between / (within + between)
    degrees = 1 / np.maximum(share**2 / (count - 1) + (1 - share) ** 2 / of_each, 1e-12)
    cov = np.mean(np.array([part.cov for part in imputations]), axis=0)
    cov = cov + (1 + 1 / count) * np.cov(points[:, 0].T)
    return Estimates(points.mean(axis=0), np.sqrt(within + between), degrees, cov=cov)
