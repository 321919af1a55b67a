import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from tests.oracles import assert_within

TRIALS = 200_000
PREVALENCE, EXTERNAL, DISTORTION = (
    np.array([0.2, 0.5, 0.3]),
    np.array([150, 30, 60]),
    np.array([1.0, 0.4, 0.7]),
)
DESIGN = {
    "prevalence": PREVALENCE,
    "n_control": 40,
    "n_external": EXTERNAL,
    "distortion": DISTORTION,
    "noise_sd": 1.5,
}


def simulated(prevalence, n_control, n_treated, n_external, distortion, noise_sd):
    """Pooled, overall, trial-only and oracle estimates of true effects of 0."""
    rng, controls = np.random.default_rng(0), n_control * prevalence
    control, treated, external = (
        rng.normal(0, noise_sd / np.sqrt(n), (TRIALS, len(prevalence)))
        for n in (controls, n_treated * prevalence, n_external)
    )
    pooled = treated - (controls * control + n_external * (external + distortion)) / (
        controls + n_external
    )
    return pooled, (treated - control) @ prevalence, treated - control, treated


def assert_matches(table, **estimates):
    for name, draws in estimates.items():
        row, centred = table.sel(estimator=name), draws - draws.mean(axis=0)
        for column, series in (
            ("bias", draws),
            ("mse", draws**2),
            ("covariance", centred[:, :, None] * centred[:, None]),
        ):
            assert_within(
                series.mean(axis=0), row[column].values, series.std(axis=0) / np.sqrt(TRIALS)
            )


@pytest.mark.parametrize("lam", [0, 3, np.inf])
def test_balanced(lam):
    prevalence = np.full(3, 1 / 3)
    pooled, overall, trial_only, oracle = simulated(
        prevalence, 30, 30, np.full(3, 50), DISTORTION, 1
    )
    table = cb.theory.balanced(
        n_subgroups=3, n_control=30, n_external=150, distortion=DISTORTION, lam=lam
    )
    harmonized = cb.harmonize(pooled, overall, prevalence, cov=np.eye(3), lam=lam)
    assert_matches(
        table, harmonized=harmonized, pooled=pooled, trial_only=trial_only, oracle=oracle
    )


def test_unequal_prevalences_and_the_gain_in_mse():
    pooled, overall, trial_only, oracle = simulated(n_treated=70, **DESIGN)
    harmonized = cb.harmonize(
        pooled, overall, PREVALENCE, bias_direction=EXTERNAL / (EXTERNAL + 40 * PREVALENCE)
    )
    assert_matches(
        cb.theory.stratified(n_treated=70, **DESIGN),
        harmonized=harmonized,
        pooled=pooled,
        trial_only=trial_only,
        oracle=oracle,
    )
    gain = pooled**2 - harmonized**2
    assert_within(
        gain.mean(axis=0), cb.theory.mse_gain(**DESIGN), gain.std(axis=0) / np.sqrt(TRIALS)
    )


def test_general():
    rng = np.random.default_rng(1)
    bias, root = rng.normal(-0.5, 0.3, (3, 3)), rng.normal(size=(4, 4))
    draws = rng.normal(size=(TRIALS, 4)) @ root.T
    pooled, cov = draws[:, :3] + bias @ DISTORTION, np.diag([1.0, 2, 3])
    table = cb.theory.general(
        bias_matrix=bias,
        joint_cov=root @ root.T,
        prevalence=PREVALENCE,
        distortion=DISTORTION,
        cov=cov,
        lam=2,
    )
    assert_matches(
        table,
        pooled=pooled,
        harmonized=cb.harmonize(pooled, draws[:, 3], PREVALENCE, cov=cov, lam=2),
    )


def test_the_papers_scenarios():
    table = cb.theory.balanced(
        n_subgroups=10, n_control=50, n_external=500, distortion=[2, 0] * 5
    ).isel(subgroup=0)
    assert table["sd"].sel(
        estimator=["trial_only", "pooled", "harmonized"]
    ).values == pytest.approx([0.632, 0.467, 0.486], abs=5e-4)
    assert table["bias"].sel(estimator="harmonized") == pytest.approx(-0.909, abs=5e-4)


def test_labelled_arguments_are_aligned():
    sizes = {"n_control": 100, "n_treated": 100, "distortion": 1}
    table = cb.theory.stratified(
        prevalence={"2": 0.9, "1": 0.1}, n_external={"1": 30, "2": 10}, **sizes
    )
    assert table["bias"].sel(estimator="pooled").to_series().to_dict() == pytest.approx(
        {"1": -30 / 40, "2": -10 / 100}
    )
    general = cb.theory.general(
        prevalence={"a": 0.5, "b": 0.5},
        bias_matrix=pd.DataFrame(np.diag([2, 1]), ["b", "a"], ["b", "a"]),
        joint_cov=pd.DataFrame(np.diag([9, 4, 1]), ["b", "a", "all"], ["b", "a", "all"]),
        distortion=1,
    ).sel(estimator="pooled")
    assert general[["bias", "sd"]].to_dataarray().values.tolist() == [[1, 2], [2, 3]]
