"""Upstream draws, Monte Carlo errors, and saved files."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import cutbayes as cb
from cutbayes.compat import groups_of
from models.hpv import INFECTED, TESTED, hpv
from tests.modular.cases import assert_uniform, biased, draws, flagged, sample

SHARE, NOISE = 50 / 54, 1 / np.sqrt(54)  # θ given φ is N(SHARE · (1 − φ), NOISE²)


@pytest.fixture(scope="module")
def cut():
    return sample(hpv(), "cases", draws=200)


def test_each_upstream_draw_gets_its_own_conditional_draw():
    phi = np.random.default_rng(0).exponential(30, (2, 1000))
    result = sample(biased(), upstream={"phi": phi})
    np.testing.assert_array_equal(draws(result, "phi"), phi)
    assert_uniform(stats.norm.cdf(draws(result, "theta"), SHARE * (1 - phi), NOISE))
    assert flagged(result) == {}


def test_errors_count_the_first_stage_autocorrelation():
    rho = 0.9
    steps = np.random.default_rng(0).normal(0, np.sqrt(1 - rho**2), (4, 1100))
    result = sample(biased(), upstream={"phi": signal.lfilter([1], [1, -rho], steps)[:, 100:]})
    exact = np.sqrt((SHARE**2 * (1 + rho) / (1 - rho) + NOISE**2) / 4000)
    # Its relative error is about 0.08. Independent draws would give a quarter as much.
    assert result.summary().loc["theta", "mcse_mean"] == pytest.approx(exact, rel=0.3)
    assert "convergence" in flagged(result)


def test_errors_count_only_distinct_upstream_draws(tmp_path):
    rng = np.random.default_rng(0)
    distinct = rng.standard_normal(50)
    result = sample(biased(), upstream={"phi": rng.permutation(np.repeat(distinct, 20))})
    result.save(tmp_path / "cut.nc")
    for own in (result, cb.load_fit(tmp_path / "cut.nc")):
        assert own.summary().loc["phi", "mcse_mean"] == pytest.approx(distinct.std() / np.sqrt(50))


def test_labelled_upstream_draws_are_put_in_the_model_order():
    phi = np.random.default_rng(0).beta(1 + INFECTED, 1 + TESTED - INFECTED, (100, 13))
    table = pd.DataFrame(phi, columns=range(1, 14)).iloc[:, ::-1]
    np.testing.assert_allclose(
        draws(sample(hpv(), "cases", upstream={"phi": table}), "phi")[0], phi
    )
    with pytest.raises(cb.InputError, match="is labelled"):
        sample(hpv(), "cases", upstream={"phi": table.add_prefix("site")})


def test_the_summary_has_the_rows_of_arviz_and_the_columns_of_a_fit(cut):
    table = cut.summary()
    assert list(table.index) == list(az.summary(cut.idata, kind="stats").index)
    columns = "mean median sd lower upper prob_above mcse_mean mcse_lower mcse_upper"
    assert " ".join(table) == columns
    assert table.loc["phi[13]", "mean"] == pytest.approx(draws(cut, "phi")[..., 12].mean())


def test_a_saved_result_comes_back(cut, tmp_path):
    cut.save(tmp_path / "cut.nc", per_patient=True)
    again = cb.load_fit(tmp_path / "cut.nc")
    assert groups_of(again.idata)["posterior"].equals(groups_of(cut.idata)["posterior"])
    pd.testing.assert_frame_equal(again.checks(), cut.checks())
    assert (again.settings, again.shared, repr(again)) == (cut.settings, ["phi"], repr(cut))


def test_a_trial_plot_refuses_it(cut):
    with pytest.raises(cb.InputError, match="needs a trial's subgroup effects"):
        cb.plot_forest(cut)
