import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import cutbayes as cb


@st.composite
def problems(draw):
    rng, size = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 8))
    root = rng.normal(size=(size, size))
    return (
        rng.normal(size=size),
        rng.normal(),
        rng.dirichlet(np.full(size, 3)),
        root @ root.T + np.eye(size),
    )


@given(problems(), st.floats(0, 50))
def test_equals_the_minimizer_of_the_objective(problem, lam):
    effects, overall, prevalence, cov = problem

    def objective(v):
        return (v - effects) @ np.linalg.solve(cov, v - effects) + lam * (
            prevalence @ v - overall
        ) ** 2

    best = minimize(objective, effects, jac="3-point", options={"gtol": 1e-9}).x
    assert cb.harmonize(effects, overall, prevalence, cov=cov, lam=lam) == pytest.approx(
        best, abs=1e-6
    )


@given(problems())
def test_the_two_ends_of_lambda(problem):
    effects, overall, prevalence, cov = problem
    assert prevalence @ cb.harmonize(effects, overall, prevalence, cov=cov) == pytest.approx(
        overall
    )
    assert np.array_equal(cb.harmonize(effects, overall, prevalence, cov=cov, lam=0), effects)


@given(problems(), st.floats(0, 1), st.sampled_from([1e-6, 3.0, 1e6]))
def test_order_and_units_do_not_matter_at_a_fixed_fraction(problem, fraction, unit):
    effects, overall, prevalence, cov = problem
    plain = cb.harmonize(effects, overall, prevalence, cov=cov, fraction=fraction)
    moved = cb.harmonize(
        unit * effects[::-1],
        unit * overall,
        prevalence[::-1],
        cov=unit**2 * cov[::-1, ::-1],
        fraction=fraction,
    )
    assert moved[::-1] / unit == pytest.approx(plain)


@given(problems(), st.floats(0.1, 50), st.sampled_from([1, -1]))
def test_a_bias_direction_stands_for_a_covariance(problem, lam, sign):
    effects, overall, prevalence, cov = problem
    by_direction = cb.harmonize(
        effects, overall, prevalence, bias_direction=sign * cov @ prevalence, lam=lam
    )
    assert by_direction == pytest.approx(
        cb.harmonize(effects, overall, prevalence, cov=cov, lam=lam)
    )


def test_a_bias_of_mixed_signs_is_removed():
    truth, bias, prevalence = (
        np.array([1.0, 2, 3]),
        np.array([-2.0, 1, 0.5]),
        np.array([0.5, 0.3, 0.2]),
    )
    assert cb.harmonize(
        truth + 3 * bias, prevalence @ truth, prevalence, bias_direction=bias
    ) == pytest.approx(truth)


def test_batches_broadcast():
    rng = np.random.default_rng(0)
    effects, overall, bias = (
        rng.normal(size=(5, 3, 2)),
        rng.normal(size=(5, 3)),
        rng.uniform(1, 2, (3, 2)),
    )
    batch = cb.harmonize(effects, overall, [0.3, 0.7], bias_direction=bias)
    assert batch[4, 1] == pytest.approx(
        cb.harmonize(effects[4, 1], overall[4, 1], [0.3, 0.7], bias_direction=bias[1])
    )


def test_labelled_prevalence_is_aligned():
    result = cb.harmonize(
        pd.Series({"a": 0.0, "b": 1.0}), 0.0, {"b": 0.9, "a": 0.1}, bias_direction=[1, 1]
    )
    assert result == pytest.approx([-0.9, 0.1])


@pytest.mark.parametrize("names", [["a", "b"], [0, 1]])
def test_labelled_tables_are_aligned(names):
    effects = pd.DataFrame([[1.0, 3.0]], columns=names)
    prevalence = pd.Series([0.25, 0.75], names)[::-1]
    cov = pd.DataFrame([[3, 0], [0, 1]], names, names).iloc[::-1, ::-1]
    for table in (effects, xr.DataArray(effects)):
        assert cb.harmonize(table, 0.5, prevalence, cov=cov)[0] == pytest.approx([-1, 1])
    with pytest.raises(cb.InputError, match="has the labels"):
        cb.harmonize(effects, 0.5, prevalence, cov=cov.add_prefix("x"))


def test_a_labelled_direction_is_aligned_to_the_study(example):
    matrix = pd.DataFrame(np.diag([1.0, 2, 3, 4]), example.subgroups, example.subgroups)
    labelled, plain = (
        cb.estimate(example, direction=d).summary()
        for d in (matrix.iloc[::-1, ::-1], matrix.values)
    )
    pd.testing.assert_frame_equal(labelled, plain)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bias_direction": [1, -1 + 1e-9]}, "π'b"),
        ({}, "exactly one"),
        ({"cov": np.eye(2), "bias_direction": [1, 1]}, "exactly one"),
        ({"cov": [[1, 2], [2, 1]]}, "positive definite"),
        ({"cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"cov": np.eye(3)}, "2 by 2"),
        ({"cov": np.eye(2), "lam": -1}, "at least 0"),
        ({"cov": np.eye(2), "lam": 1, "fraction": 0.5}, "not both"),
        ({"cov": np.eye(2), "prevalence": [0.5, 0.6]}, "sum to 1"),
        ({"cov": np.eye(2), "effects": [1, np.nan]}, "missing"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(cb.InputError, match=message):
        cb.harmonize(**{"effects": [1, 2], "overall": 0, "prevalence": [0.5, 0.5]} | changes)
