"""Synthetic patients with an outcome of each family. The stored results depend on every number."""

from functools import cache

import numpy as np
import pandas as pd

import cutbayes as cb

DESIGN = {"arm": "arm", "control": "placebo", "subgroup": "marker"}
OUTCOMES = {
    "continuous": {"outcome": "score"},
    "binary": {"outcome": "response"},
    "count": {"outcome": "attacks", "exposure": "followed"},
    "survival": {"outcome": "died", "event": 1, "time": "years", "horizon": 2.0},
}


def _patients(seed, arms, shift):
    """Rounded, so that fingerprints do not depend on the processor."""
    rng = np.random.default_rng(seed)
    n = len(arms)
    marker = np.arange(n) % 3
    age = rng.normal(60 + 5 * shift, 8, n).round()
    linear = 0.03 * (age - 60) + 0.3 * marker * (np.array(arms) == "drug") + shift
    followed = rng.uniform(0.5, 2, n).round(2)
    death = rng.exponential(3 * np.exp(-linear))
    dropout = rng.uniform(1, 6, n)
    columns = {
        "id": 1000 * seed + np.arange(n),
        "arm": arms,
        "marker": np.array(["a", "b", "c"])[marker],
        "sex": rng.choice(["F", "M"], n),
        "site": rng.integers(1, 4, n),
        "age": age,
        "weight": rng.uniform(0.2, 1, n).round(2),
        "score": (linear + rng.normal(0, 1 + shift, n)).round(2),
        "response": (rng.logistic(size=n) < linear).astype(int),
        "followed": followed,
        "attacks": rng.poisson(2 * followed * np.exp(linear) * rng.gamma(4, 0.25, n)),
        "years": np.minimum(death, dropout).round(3) + 0.0005,
        "died": (death < dropout).astype(int),
    }
    return pd.DataFrame(columns)


TRIAL = _patients(1, ["placebo"] * 90 + ["drug"] * 120, 0.0)
REGISTRY = _patients(2, ["placebo"] * 240, 0.3)
COHORT = _patients(3, ["placebo"] * 120, -0.2)
THREE_ARMS = pd.concat([TRIAL, _patients(4, ["low dose"] * 6, 0.0)], ignore_index=True)


def load(family, trial=TRIAL, external=REGISTRY, **options):
    arguments = DESIGN | OUTCOMES[family] | {"covariates": ["age"]} | options
    return cb.load_study(trial, external, family=family, **arguments)


@cache
def study(family):
    return load(family, external={"registry": REGISTRY})


@cache
def two_sources(family):
    sources = {"registry": REGISTRY, "cohort": COHORT}
    return load(family, external=sources, covariates=["age", "sex"])


def scenario(family, **options):
    own = {
        "continuous": {"noise_sd": {"trial": 1.0, "external": 1.5}, "fixed_covariates": True},
        "binary": {"baseline": [-0.5, 0.2], "randomization": "simple"},
        "count": {"dispersion": 0.3, "exposure": (0.5, 2.0)},
        "survival": {
            "baseline": -1.0,
            "horizon": 2.0,
            "estimand": "rmst",
            "censoring_rate": 0.1,
            "hazard_shape": (1.0, 1.3),
        },
    }
    shared = {
        "n_control": 50,
        "n_treated": [60, 40],
        "n_external": 100,
        "effect": [0.0, 0.1],
        "distortion": 0.3,
        "subgroups": ["low", "high"],
        "covariate_effect": [0.4],
        "covariate_shift": 0.2,
    }
    return cb.Scenario(family=family, **shared | own[family] | options)


def stratum_means(study):
    """A user's own estimator."""
    means = study.data.groupby(["arm", "subgroup"], observed=True)["outcome"].mean()
    return (means["treated"] - means["control"]).to_numpy()
