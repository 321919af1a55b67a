"""Outcomes with gaps, in a study so small that its length says nothing."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import cutbayes as cb
from cutbayes.compat import groups_of
from tests.modular.cases import Y, Z, assert_mean, assert_moments, biased, draws, sample

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value encountered in cast"
)
COUNTS = np.array([3, np.nan, 5, 4])


def test_a_count_with_a_gap_is_predicted_and_informs_nothing():
    with pm.Model() as model:
        phi = pm.Gamma("phi", 2, 1)
        pm.Poisson("z", phi, observed=COUNTS)
        pm.Poisson("y", phi, observed=2 * COUNTS)
    for eta in (0, 0.5):
        result = sample(model, eta=eta, draws=500)
        shape, rate = 14 + 24 * eta, 4 + 3 * eta
        assert_moments(draws(result, "phi"), shape / rate, np.sqrt(shape) / rate)
        exact = stats.nbinom(shape, rate / (rate + 1))
        for name in ("z", "y"):
            assert_moments(draws(result, name)[..., 1], exact.mean(), exact.std())


def test_a_zero_inflated_count_with_a_gap():
    with pm.Model() as model:
        phi = pm.Gamma("phi", 2, 1)
        pm.Poisson("z", phi, observed=[1, 3])
        pm.ZeroInflatedPoisson("y", 0.6, phi, observed=COUNTS)
    result = sample(model, upstream={"phi": np.linspace(1, 3, 1000)}, draws=500)
    assert_mean(draws(result, "y_unobserved")[..., 0] - 0.6 * draws(result, "phi"), 0)


def test_no_outcome_of_a_small_study_is_saved(tmp_path):
    y = Y[:7]
    with biased(y) as model:
        mean = model["phi"] + model["theta"]
        pm.Deterministic("residual", model["values"] - mean)
        pm.Deterministic("first", y[0] - mean)
        pm.Deterministic("some", model["y"][:2])
        pm.Deterministic("transformed", np.exp(y) - mean)
        pm.Deterministic("by_dose", mean * np.array([1.0, 2, 4, 8, 16]))
        pm.Poisson("counts", 3, observed=COUNTS)
    result = sample(model, draws=100)
    with pytest.warns(cb.CutBayesWarning, match="single patients"):
        result.save(tmp_path / "cut.nc")
    saved = groups_of(cb.load_fit(tmp_path / "cut.nc").idata)["posterior"]
    assert set(saved) == {"phi", "theta", "by_dose"}


@pytest.mark.slow
def test_a_multivariate_outcome_with_gaps_has_a_cut_but_no_predictive_density():
    pairs = np.array([[0.5, 1], [2, np.nan], [1, np.nan]])
    with pm.Model() as model:
        phi, theta = pm.Flat("phi"), pm.Normal("theta")
        pm.Normal("z", phi, 2, observed=Z)
        pm.MvNormal("y", (phi + theta) * np.ones(2), np.eye(2), observed=pairs)
    options = {"var_names": "theta", "draws": 300, "random_seed": 1, "progressbar": False}
    path = cb.modular.path(model, "y", etas=[0], **options).squeeze()
    assert abs(path["estimate"] - np.nansum(pairs) / 5) < 4 * path["mcse_mean"]
    assert path["elpd"].isnull().values.tolist() == [False, True]
