"""Synthetic trials whose regression is wrong, or whose design is not the ideal one.

Each function draws a study, as those of `benchmarks.designs` do. With `external`, it has as many
registry controls again, whose predictor is higher by `DISTORTION`.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs import DISTORTION, MEANS, TIMES, drawn, loaded

BOTH = {"factors": ["a", "b"]}


def _patients(seed, n, external):
    rng, total = np.random.default_rng(seed), 2 * n if external else n
    outside = np.arange(total) >= n
    columns = {
        "a": rng.binomial(1, 0.4, total),
        "b": rng.binomial(1, 0.5, total),
        "x": rng.normal(size=total),
        "arm": np.where(outside, 0, np.arange(total) % 2),
        "outside": outside,
    }
    return pd.DataFrame(columns), DISTORTION * outside, rng


def _two_phases(rows, early, late, ends, rng, truth, **roles):
    """Hazards, (arm, patient), that change at time 0.4. Follow-up `ends` for each patient."""
    cumulative = early[..., None] * TIMES.clip(0, 0.4) + late[..., None] * (TIMES - 0.4).clip(0)
    first, then = (each[rows["arm"], np.arange(len(rows))] for each in (early, late))
    load = rng.exponential(size=len(rows))
    life = np.where(load < 0.4 * first, load / first, 0.4 + (load - 0.4 * first) / then)
    rows = rows.assign(y=life <= ends, time=np.minimum(life, ends))
    roles |= {"family": "survival", "time": "time", "event": True, "horizon": 1}
    return loaded(rows, np.exp(-cumulative), truth, **roles)


def waning(seed, external=False, truth=False):
    """Where a is 1 the hazard ratio is 0.3 at first, and then 1.5. Elsewhere it is 1."""
    rows, shift, rng = _patients(seed, 800, external)
    hazard, responds = 1.2 * np.exp(0.3 * rows["b"] + shift).to_numpy(), np.outer([0, 1], rows["a"])
    early, late = (hazard * np.where(responds, ratio, 1) for ratio in (0.3, 1.5))
    ends = rng.uniform(0.75, 1.75, len(rows))
    return _two_phases(rows, early, late, ends, rng, truth, external=external, **BOTH)


def fading_covariate(seed, external=False, truth=False):
    """A covariate that triples the early hazard says nothing of the late one."""
    rows, shift, rng = _patients(seed, 800, external)
    late = np.outer([1, 0.6], np.exp(shift))
    early, ends = late * np.exp(1.1 * rows["x"].to_numpy()), rng.uniform(0.5, 2, len(rows))
    roles = {"external": external, "subgroup": "a", "covariates": "x"}
    return _two_phases(rows, early, late, ends, rng, truth, **roles)


def late_region(seed, external=False, truth=False, **rows_by):
    """Where a is 1 the hazard is higher, and nobody is followed past a third of the horizon."""
    rows, shift, rng = _patients(seed, 800, external)
    hazard = np.outer([1.2, 0.8], np.exp(0.4 * rows["a"] + shift))
    is_late = (rows["a"] == 1) & ~rows["outside"]
    ends = np.where(is_late, rng.uniform(0.1, 0.33, len(rows)), rng.uniform(1, 2, len(rows)))
    return _two_phases(rows, hazard, hazard, ends, rng, truth, external=external, **rows_by)


def lost_outcomes(seed, family, external=False, truth=False):
    """A sixth of each arm has no outcome, mostly those who would gain most."""
    rows, shift, rng = _patients(seed, 600, external)
    x = rows["x"].to_numpy()
    lost = (rng.random(len(x)) < expit(1.2 * x - 2)) & ~rows["outside"]
    roles = {"external": external, "covariates": "x", "missing": "keep", **BOTH}
    gains = np.outer([0, 1], 0.3 + 0.4 * x)
    return drawn(rows, family, 0.7 * x + shift, gains, rng, truth, lost=lost, **roles)


def stratified(seed, family, sites, external=False, truth=False):
    """Randomized in pairs within sites, whose levels have an sd of 1."""
    rows, shift, rng = _patients(seed, 360, external)
    rows["site"] = np.repeat(rng.integers(sites, size=len(rows) // 2), 2)
    levels = np.sqrt(3) * np.linspace(-1, 1, sites)[rows["site"]]
    roles = {"external": external, "strata": "site", **BOTH}
    return drawn(rows, family, levels + shift, np.array([[0], [0.3]]), rng, truth, **roles)


def strong_covariate(seed, external=False, truth=False):
    """Most of an arm's mean's error is that of its patients' covariates."""
    rows, shift, rng = _patients(seed, 400, external)
    eta = (6 + 2 * rows["x"] + rows["b"] + shift).to_numpy()
    roles = {"external": external, "covariates": "x", **BOTH}
    return drawn(rows, "continuous", eta, np.zeros((2, 1)), rng, truth, **roles)


def short_exposure(seed, external=False, truth=False):
    """Frail patients have more events, gain more and leave sooner."""
    rows, shift, rng = _patients(seed, 1200, external)
    x = rows["x"].to_numpy()
    rows["years"] = rng.exponential(2.5 * np.exp(-0.9 * x)).clip(0.05, 1)
    rates = 1.5 * np.exp(0.5 * x + shift - np.outer([0, 1], 0.3 + 0.25 * x))
    expected = rates[rows["arm"], np.arange(len(x))] * rows["years"]
    rows["y"] = rng.poisson(expected * rng.gamma(2, 0.5, len(x)))
    roles = {"family": "count", "exposure": "years", "covariates": "x", **BOTH}
    return loaded(rows, rates, truth, external, **roles)


def curved_counts(seed, external=False, truth=False):
    rows, shift, rng = _patients(seed, 600, external)
    x = rows["x"].to_numpy()
    eta = 1.2 * np.abs(x).clip(0, 2) * (x > 0) - 0.5 * x + shift
    roles = {"external": external, "covariates": "x", **BOTH}
    return drawn(rows, "count", eta, np.array([[0], [-0.4]]), rng, truth, **roles)


def few_skewed_counts(seed, external=False, truth=False):
    """Twenty or thirty patients a cell, of whom a few have most of the events."""
    rows, shift, rng = _patients(seed, 100, external)
    rates = np.outer([1.5, 0.75], np.exp(shift))
    frailty = rng.gamma(0.5, 2, len(rows))
    rows["y"] = rng.poisson(rates[rows["arm"], np.arange(len(rows))] * frailty)
    return loaded(rows, rates, truth, external, family="count", subgroup="a")


def noisy_level(seed, external=False, truth=False):
    """The outcome's sd is more than twice as large where a is 1."""
    rows, shift, rng = _patients(seed, 400, external)
    means = MEANS["continuous"](shift + np.array([[0], [0.3]]))
    rows["y"] = rng.normal(means[rows["arm"], np.arange(len(rows))], 1 + 1.5 * rows["a"])
    return loaded(rows, means, truth, external, family="continuous", **BOTH)


def many_factors(seed, external=False, truth=False):
    """Fifteen factors, and about sixty events."""
    rows, shift, rng = _patients(seed, 300, external)
    names = [f"f{number}" for number in range(15)]
    rows[names] = rng.binomial(1, 0.4, (len(rows), 15))
    gains = np.array([[0], [0.6]])
    return drawn(rows, "binary", shift - 1.7, gains, rng, truth, external=external, factors=names)


_ALONE = {
    "a benefit that wanes": waning,
    "a covariate that fades": fading_covariate,
    "a late region, as a subgroup": partial(late_region, subgroup="a"),
    "a late region, as a factor": partial(late_region, **BOTH),
    "lost outcomes": partial(lost_outcomes, family="continuous"),
    "lost binary outcomes": partial(lost_outcomes, family="binary"),
    "six strata": partial(stratified, family="continuous", sites=6),
    "sixty strata, binary": partial(stratified, family="binary", sites=60),
    "a strong covariate": strong_covariate,
    "short exposure": short_exposure,
    "counts with a curved covariate": curved_counts,
    "few skewed counts": few_skewed_counts,
    "a noisy level": noisy_level,
    "fifteen factors": many_factors,
}
REAL = _ALONE | {f"{name}, registry": partial(draw, external=True) for name, draw in _ALONE.items()}
