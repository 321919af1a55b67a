"""The simulator's speed: ``python -m benchmarks.simulator``."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import cutbayes as cb
from benchmarks.common import Table, cpu_seconds, medians
from cutbayes.simulation.scenario import population_of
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
# The paper's four, as the loop below computes them.
METHODS = {"trial_only": {"analysis": "trial_only", "borrowing": "pooled"}}
METHODS |= {name: name for name in ("pooled", "bd", "vd")}


def with_statsmodels(
    outcomes: np.ndarray, group: np.ndarray, subgroup: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """The four point estimates of each trial."""
    member, own = np.eye(5)[subgroup], group < 2
    design = np.column_stack([member, member * (group == 1)[:, None], x])
    arms = [np.column_stack([member, member * arm, x])[own] for arm in (0, 1)]
    averaging = member[own].T / member[own].sum(axis=0)[:, None]
    prevalence = member[own].mean(axis=0)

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
        (trial_only, gradient) = effects(alone.params)
        (pooled, pooled_gradient) = effects(both.params)
        weighted = design.T * expit(design @ alone.params) * expit(-design @ alone.params)
        bias = gradient @ np.linalg.lstsq(weighted @ design, weighted @ ~own)[0]
        variance = pooled_gradient @ both.cov_params() @ pooled_gradient.T @ prevalence
        gap = prevalence @ (trial_only - pooled)
        results.append(
            [trial_only, pooled, *(pooled + gap * d / (prevalence @ d) for d in (bias, variance))]
        )
    return np.array(results)


def against_statsmodels(table: Table) -> None:
    simulate = partial(
        cb.simulate, FIGURE_5, methods=METHODS, cores=1, random_seed=0, progressbar=False
    )
    trials = population_of(FIGURE_5).trials(2000, 0, 0)
    loop = partial(
        with_statsmodels,
        group=trials.group,
        subgroup=trials.subgroup[0],
        x=trials.covariates.values[0, 0],
    )
    found = simulate(n_sim=100, keep_estimates=True)["estimate"].to_numpy()[0, ..., :-1]
    # The two differ only where a trial cell is all events, for which cutbayes steadies B.
    assert np.quantile(np.abs(found - loop(trials.outcome[:100])), 0.75) < 1e-6
    with one_blas_thread():
        default, papers, theirs = medians(
            partial(simulate, methods=["adaptive"], n_sim=2000),
            partial(simulate, n_sim=2000),
            partial(loop, trials.outcome),
            repeats=2,
            timer=cpu_seconds,
        )
    work = "a statsmodels loop over 2,000 logistic trials, with no intervals"
    table.add(work, "`simulate` under the default, with intervals", theirs, default)
    table.add(
        "the same loop", "the paper's four estimators, with intervals and the check", theirs, papers
    )


def against_one_simulation(table: Table) -> None:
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
    once = partial(cb.simulate, sized, methods=["adaptive"], n_sim=10_000, **options)
    ours, baseline = medians(search, once, repeats=2, timer=cpu_seconds)
    table.add("`sample_size`", "10,000 simulated trials of the size found", ours, baseline)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with Table("simulator") as table:
        against_statsmodels(table)
        against_one_simulation(table)
