"""The speed and memory of `modular.sample`: ``python -m benchmarks.modular``.

Times are CPU seconds on one core, so neither side gains from threads or loses to other work.
"""

import statistics
import warnings
from collections.abc import Callable
from time import process_time

import numpy as np
import nutpie
import pymc as pm

import cutbayes as cb
from benchmarks.common import Table, in_new_process, peak_gib
from models import hpv

CHAINS_TIMED = 100
ROUNDS = 5
LARGE_DRAWS = 50


def cut_rate(model: pm.Model, seed: int) -> float:
    """Effective draws a second in the worse element of θ, over the whole call with its checks."""
    start = process_time()
    result = cb.modular.sample(model, ["cases"], cores=1, random_seed=seed, progressbar=False)
    seconds = process_time() - start
    table = result.summary("theta")
    return float(((table["sd"] / table["mcse_mean"]) ** 2).min()) / seconds


def chain_per_draw() -> Callable[[int], float]:
    """Draws a second from nutpie, compiled once, with a chain of so many tuning steps for each φ.

    Every draw counts as effective. The first stage, the conversion of traces and all checks are
    left out, which favours this baseline.
    """
    with pm.Model() as model:
        phi = pm.Data("phi", hpv.INFECTED / hpv.TESTED)
        theta = pm.Normal("theta", 0, np.sqrt(1000), shape=2)
        expected = hpv.WOMAN_YEARS / 1000 * pm.math.exp(theta[0] + theta[1] * phi)
        pm.Poisson("cases", expected, observed=hpv.CASES)
    compiled, rng = nutpie.compile_pymc_model(model), np.random.default_rng(0)
    options = {"draws": 1, "chains": 1, "progress_bar": False, "return_raw_trace": True}

    def rate(tune: int) -> float:
        start = process_time()
        for seed in range(CHAINS_TIMED):
            drawn = rng.beta(1 + hpv.INFECTED, 1 + hpv.TESTED - hpv.INFECTED)
            nutpie.sample(compiled.with_data(phi=drawn), tune=tune, seed=seed, **options)
        return CHAINS_TIMED / (process_time() - start)

    return rate


def against_nesting(table: Table) -> None:
    model, nested = hpv.hpv(), chain_per_draw()
    rounds = [(cut_rate(model, seed), nested(500), nested(150)) for seed in range(ROUNDS + 1)]
    ours, usual, short = map(statistics.median, zip(*rounds[1:], strict=True))
    work = "effective draws a second from `modular.sample` on HPV"
    table.add(work, "a chain for each draw, with 500 tuning steps", ours, usual, unit="")
    table.add("the same", "with 150", ours, short, unit="")


def large_module(rows: int = 10_000, size: int = 50) -> tuple[float, float]:
    """A synthetic logistic regression whose offset has a slope known from 100 trusted values.

    Returns the peak GiB and the processor's seconds. The copies run in
    batches of a fixed size, so more draws would add time and hardly any memory.
    """
    rng = np.random.default_rng(0)
    x, dose = rng.normal(size=(rows, size)), rng.normal(size=rows)
    chance = 1 / (1 + np.exp(-(x @ rng.normal(0, 0.2, size) + 0.5 * dose)))
    with pm.Model() as model:
        phi = pm.Normal("phi", 0, 1)
        pm.Normal("z", phi, 1, observed=rng.normal(0.5, 1, 100))
        beta = pm.Normal("beta", 0, 1, shape=size)
        pm.Bernoulli("y", logit_p=x @ beta + phi * dose, observed=rng.binomial(1, chance))
    start = process_time()
    cb.modular.sample(model, ["y"], draws=LARGE_DRAWS, random_seed=1, progressbar=False)
    return peak_gib(), process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    with Table("modular") as table:
        against_nesting(table)
        large, small = (
            in_new_process("benchmarks.modular", "large_module", n) for n in (10_000, 1_000)
        )
        work = f"a suspect module of 10,000 rows and 50 parameters, {4 * LARGE_DRAWS} draws"
        table.add(work, "1,000 rows", large[1], small[1], large[0])
