"""Covariates that differ from the trial's in opposite directions by subgroup."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linear_sum_assignment

import cutbayes as cb
from cutbayes.model.weights import _match_scores, membership, weighting
from cutbayes.study.patients import patients_of
from tests import studies
from tests.oracles import assert_within

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (conflict|common_distortion|covariate_model|residual_bias|overlap) check"
)


def opposed(shift, seed=0, external=(400, 400)):
    """A synthetic study with no effect, whose external x is lower in a and higher in b."""
    rng = np.random.default_rng(seed)
    sizes = [150, 150, *external]
    rows = pd.DataFrame({"g": np.repeat(list("abab"), sizes)})
    outside = rows.index >= 300
    rows["arm"] = rows.index % 2 * ~outside
    rows["x"] = rng.normal(np.repeat([0, 0, -shift, shift], sizes))
    rows["y"] = rng.normal(0.5 * outside)
    roles = {"outcome": "y", "arm": "arm", "control": 0, "subgroup": "g", "covariates": "x"}
    return cb.load_study(rows[~outside], rows[outside], family="continuous", **roles)


def test_differences_that_cancel_overall_show_within_subgroups():
    result = studies.paper(study := opposed(0.7))
    data, table = study.data, result.subgroup_balance().xs("x", level="covariate")
    unit = np.sqrt(data.groupby("source", observed=True)["x"].var(ddof=0).mean())
    cells = data.groupby(["source", "subgroup"], observed=True)["x"]
    means, errors = cells.mean(), cells.sem()
    expected = (means["external"] - means["trial"]) / unit
    assert table["unweighted"].to_numpy() == pytest.approx(expected.to_numpy())
    se = np.hypot(errors["external"], errors["trial"]) / unit
    assert table["se"].to_numpy() == pytest.approx(se.to_numpy(), rel=0.01)
    assert abs(result.balance()["unweighted"].item()) < 0.2 < 0.4 < expected.abs().min()

    marks = cb.plot_balance(result).lines[-1]
    assert list(marks.get_xdata()) == table["unweighted"].tolist()


def test_a_subgroup_that_a_source_lacks_has_no_balance():
    table = studies.paper(opposed(0.3, external=(400, 0)), weights="propensity").subgroup_balance()
    assert table.notna().all(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(("shift", "formula"), [(0.7, "subgroup * x"), (0, "subgroup + x")])
def test_the_weights_are_the_odds_of_a_logistic_regression(shift, formula):
    study = opposed(shift)
    data = study.data.assign(inside=lambda rows: 1 * (rows["source"] == "trial"))
    odds = np.exp(smf.logit(f"inside ~ {formula}", data).fit(disp=0, tol=1e-12).fittedvalues[300:])
    weights = weighting(patients_of(study), "propensity").values[0, 300:]
    assert weights == pytest.approx((odds / odds.max()).to_numpy(), rel=1e-6)


@pytest.mark.parametrize("rule", ["propensity", "matching"])
def test_weights_balance_each_subgroup(rule):
    table = studies.paper(opposed(0.7, external=(2000, 2000)), weights=rule).subgroup_balance()
    assert table["weighted"].abs().max() < 0.15 < 0.4 < table["unweighted"].abs().min()


@pytest.mark.slow
def test_the_terms_are_added_by_chance_in_one_study_of_twenty():
    sound = cb.Scenario(
        family="continuous",
        n_subgroups=3,
        n_control=50,
        n_treated=50,
        n_external=100,
        covariate_effect=[0.5],
        covariate_shift=0.5,
    )
    fits = (membership(patients_of(sound.draw(seed)), 1).fit for seed in range(600))
    share = np.mean([fit.patients.n_columns > 1 for fit in fits])
    assert_within(share, 0.05, np.sqrt(0.05 * 0.95 / 600))


def test_the_overlap_check_sees_opposite_shifts():
    statuses = [
        studies.paper(opposed(shift)).checks().loc["overlap", "status"] for shift in (0.5, 3)
    ]
    assert statuses == ["ok", "warn"]


@pytest.mark.parametrize("caliper", [0.002, 0.05, 5])
@pytest.mark.parametrize("shift", [0, 2.5, -6])
@pytest.mark.parametrize("size", [60, 400])
def test_the_match_is_the_optimal_assignment(shift, caliper, size):
    rng = np.random.default_rng(0)
    scores, copies = rng.normal(size=size), rng.integers(1, 3, size)
    targets, owner = rng.normal(shift, 0.7, 120), np.repeat(np.arange(size), copies)
    distance = np.abs(targets[:, None] - scores[owner])
    rows, columns = linear_sum_assignment(np.minimum(distance / caliper, 2) ** 2)
    chosen = owner[columns[distance[rows, columns] <= caliper]]
    expected = np.bincount(chosen, minlength=size) / copies
    assert np.array_equal(_match_scores(targets, scores, copies, caliper), expected)
