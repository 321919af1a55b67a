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
    """The arms alternate within sites, whose levels have an sd of 1."""
    rows, shift, rng = _patients(seed, 360, external)
    rows["site"] = rng.integers(sites, size=len(rows))
    first = rng.integers(2, size=sites)[rows["site"]]
    rows["arm"] = (first + rows.groupby("site").cumcount()) % 2 * ~rows["outside"]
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


def dropout(seed, external=False, truth=False):
    """Those who do badly leave, and more of them from the control arm."""
    rows, shift, rng = _patients(seed, 400, external)
    level, stays = 4 + 0.5 * rows["x"] + 0.3 * rows["b"] + shift, np.ones(len(rows), bool)
    own = level + rng.normal(size=len(rows))
    for visit, name in enumerate(["first", "second", "third", "y"], 1):
        score = own + 0.15 * visit * rows["arm"] + rng.normal(0, 0.6, len(rows))
        rows[name] = score.where(stays | rows["outside"])
        stays &= rng.random(len(rows)) > expit(2.6 - score - 0.7 * rows["arm"])
    roles = {"family": "continuous", "earlier": ["first", "second", "third"], "covariates": "x"}
    return loaded(rows, np.add.outer([0, 0.6], level.to_numpy()), truth, external, **roles, **BOTH)


def practices(seed, family, external=False, truth=False):
    """Twelve practices of 15 to 90 patients are randomized. A registry has practices of its own."""
    rng = np.random.default_rng([seed, 1])
    practice = np.repeat(range(12), rng.integers(15, 91, 12))
    rows, shift, rng = _patients(seed, len(practice), external)
    rows["practice"] = np.r_[practice, practice + 12][: len(rows)]
    rows["arm"] = rows["practice"] % 2 * ~rows["outside"]
    eta = (0.4 * rows["x"] + 0.3 * rows["a"] + shift - 0.3).to_numpy()
    eta = eta + rng.normal(0, 0.35, 24)[rows["practice"]]
    roles = {"external": external, "cluster": "practice", "covariates": "x", **BOTH}
    return drawn(rows, family, eta, np.array([[0], [0.3]]), rng, truth, **roles)


def seven_levels(seed, external=False, truth=False):
    """The odds are not proportional: treatment helps most at the bottom of the scale."""
    rows, shift, rng = _patients(seed, 500, external)
    steps = np.array([-2.2, -1.2, -0.4, 0.4, 1.3, 2.6]) - np.outer([0, 1], np.linspace(0.8, 0.1, 6))
    eta = (0.7 * rows["x"] + 0.4 * rows["a"] + shift).to_numpy()
    above = expit(eta[:, None] - steps[:, None])
    rows["y"] = (rng.random((len(rows), 1)) < above[rows["arm"], np.arange(len(rows))]).sum(axis=1)
    return loaded(rows, above, truth, external, family="ordinal", covariates="x", **BOTH)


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
_BORROWING = (
    "a benefit that wanes",
    "lost binary outcomes",
    "six strata",
    "a strong covariate",
    "short exposure",
    "fifteen factors",
)
_OTHER_KINDS = {
    "four visits, 40% dropout": dropout,
    "12 unequal clusters": partial(practices, family="continuous"),
    "12 unequal clusters, binary": partial(practices, family="binary"),
    "seven levels": seven_levels,
}


def _with_registries(designs, names):
    return designs | {f"{name}, registry": partial(designs[name], external=True) for name in names}


REAL = _with_registries(_ALONE, _BORROWING)
KINDS = _with_registries(_OTHER_KINDS, _OTHER_KINDS)
