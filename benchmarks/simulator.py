"""The simulator's speed and memory: ``python -m benchmarks.simulator``."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import cutbayes as cb
from benchmarks.common import cpu_seconds, header, in_new_process, medians, peak_gib, row, seconds
from cutbayes.simulation.scenario import Population
from cutbayes.threads import one_blas_thread

FIGURE_5 = cb.Scenario(
    family="binary",
    n_subgroups=5,
    n_control=10,
    n_treated=10,
    n_external=100,
    effect=0.23,
    distortion=1,
    covariate_effect=[0.2],
    covariate_shift=2,
    fixed_covariates=True,
)
METHODS = ["trial_only", "pooled", "bd", "vd"]


def with_statsmodels(
    outcomes: np.ndarray, group: np.ndarray, subgroup: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The four point estimates of each trial."""
    member, own = np.eye(5)[subgroup], group < 2
    design = np.column_stack([member, member * (group == 1)[:, None], x])
    arms = [np.column_stack([member, member * arm, x])[own] for arm in (0, 1)]
    averaging, prevalence = (
        member[own].T / member[own].sum(axis=0)[:, None],
        member[own].mean(axis=0),
    )

    def effects(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = [expit(arm @ beta) for arm in arms]
        slopes = [(q * (1 - q))[:, None] * arm for q, arm in zip(p, arms, strict=True)]
        return averaging @ (p[1] - p[0]), averaging @ (slopes[1] - slopes[0])

    results = []
    for y in outcomes:
        alone, both = (
            sm.GLM(y[rows], design[rows], sm.families.Binomial()).fit()
            for rows in (own, slice(None))
        )
        (trial_only, gradient), (pooled, pooled_gradient) = (
            effects(alone.params),
            effects(both.params),
        )
        weighted = design.T * expit(design @ alone.params) * expit(-design @ alone.params)
        bias = gradient @ np.linalg.lstsq(weighted @ design, weighted @ ~own)[0]
        variance = pooled_gradient @ both.cov_params() @ pooled_gradient.T @ prevalence
        gap = prevalence @ (trial_only - pooled)
        results.append(
            [trial_only, pooled, *(pooled + gap * d / (prevalence @ d) for d in (bias, variance))]
        )
    return np.array(results)


def million_trials() -> list[float]:
    scenario = cb.Scenario(
        family="continuous", n_subgroups=10, n_control=5, n_treated=5, n_external=50, distortion=1
    )
    elapsed = seconds(
        partial(cb.simulate, scenario, n_sim=1_000_000, cores=1, random_seed=0, progressbar=False)
    )
    return [elapsed, peak_gib()]


def against_statsmodels() -> None:
    simulate = partial(
        cb.simulate, FIGURE_5, methods=METHODS, cores=1, random_seed=0, progressbar=False
    )
    trials = Population.checked(FIGURE_5).trials(2000, 0, 0)
    loop = partial(
        with_statsmodels, group=trials.group[0], subgroup=trials.subgroup[0], x=trials.terms[0, 0]
    )
    found = simulate(n_sim=100, keep_estimates=True)["estimate"].to_numpy()[0, ..., :-1]
    # The two differ only where a trial cell is all events, for which cutbayes steadies B.
    assert np.quantile(np.abs(found - loop(trials.outcome[:100])), 0.75) < 1e-6
    with one_blas_thread():
        same, full, theirs = medians(
            partial(simulate, n_sim=2000, ci_prob=None),
            partial(simulate, n_sim=2000),
            partial(loop, trials.outcome),
            repeats=3,
            timer=cpu_seconds,
        )
    row(
        "2,000 logistic trials, the same estimates",
        f"{theirs:.1f} s against {same:.2f} s",
        theirs / same,
        at_least=20,
    )
    row(
        "the same loop, against estimates with intervals and checks",
        f"{theirs:.1f} s against {full:.2f} s",
        theirs / full,
        at_least=40,
    )


def against_one_simulation() -> None:
    """The baseline runs only the method that is sized."""
    planned = cb.Scenario(
        family="binary",
        n_control=[20, 47, 10, 23],
        n_treated=[20, 47, 10, 23],
        n_external=[162, 180, 114, 144],
        control_mean=0.3,
        effect=[0.2, 0.1, 0, 0],
        distortion=0.5,
    )
    options = {"cores": 1, "random_seed": 0, "progressbar": False}
    search = partial(cb.sample_size, planned, subgroup="1", **options)
    found = search()
    sized = replace(planned, **{name: found[name].values for name in ("n_control", "n_treated")})
    once = partial(cb.simulate, sized, methods=["bd"], n_sim=10_000, **options)
    ours, baseline = medians(search, once, repeats=2, timer=cpu_seconds)
    measured = f"{ours:.1f} s against {baseline:.1f} s"
    row(
        "sample_size, against 10,000 binary trials of its size",
        measured,
        ours / baseline,
        at_most=3,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header()
    against_statsmodels()
    against_one_simulation()
    elapsed, memory = in_new_process("benchmarks.simulator", "million_trials")
    row("a million normal trials", f"peak memory in GiB, over {elapsed:.0f} s", memory, at_most=1)
