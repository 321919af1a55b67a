"""The baseline: what a user would write for a logistic trial without cutbayes."""

from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

SAMPLER = {"draws": 1000, "tune": 500, "chains": 4}


def logistic(data: pd.DataFrame) -> Any:
    k = data["subgroup"].to_numpy(int) - 1
    x = data.filter(regex=r"^x\d").to_numpy()
    treated = (data["arm"] == "treated").to_numpy(float)
    own = (data["source"] == "trial").to_numpy()
    member = np.eye(k.max() + 1)[k[own]]
    with pm.Model() as model:
        baseline, effect = (
            pm.Normal(name, 0, 2.5, shape=member.shape[1]) for name in ("baseline", "effect")
        )
        beta = pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        pm.Bernoulli(
            "y",
            logit_p=baseline[k] + effect[k] * treated + x @ beta,
            observed=data["outcome"].to_numpy(),
        )
        without = baseline[k[own]] + x[own] @ beta
        gain = pm.math.sigmoid(without + effect[k[own]]) - pm.math.sigmoid(without)
        pm.Deterministic("theta", gain @ (member / member.sum(axis=0)))
        pm.Deterministic("overall", gain.mean())
    return model


def two_samples(path: str) -> None:
    data = pd.read_csv(path)
    for rows in (data[data["source"] == "trial"], data):
        pm.sample(
            **SAMPLER,
            model=logistic(rows),
            nuts_sampler="nutpie",
            progressbar=False,
            random_seed=1,
            quiet=True,
        )


def nested_draws_per_second(path: str, outer: int = 300) -> float:
    """One chain of 150 tuning steps per draw of Analyst 1, on two cores and compiled once.

    Every outer draw counts as effective. Analyst 1's own time and the conversion of traces are left
    out, which favours this baseline.
    """
    data = pd.read_csv(path)
    first = nutpie.compile_pymc_model(logistic(data[data["source"] == "trial"]))
    overall = (
        nutpie.sample(first, **SAMPLER, progress_bar=False, seed=1)
        .posterior["overall"]
        .to_numpy()
        .ravel()
    )
    with logistic(data) as model:
        pm.Potential(
            "condition",
            -0.5 * ((model["overall"] - pm.Data("at", 0.0)) / (overall.std() / 10)) ** 2,
        )
    second = nutpie.compile_pymc_model(model)

    def inner(index: int) -> None:
        at = second.with_data(at=overall[index])
        nutpie.sample(
            at, draws=1, tune=150, chains=1, seed=index, progress_bar=False, return_raw_trace=True
        )

    inner(outer)
    start = perf_counter()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(inner, range(outer)))
    return outer / (perf_counter() - start)
