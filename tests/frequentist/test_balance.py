"""Covariates that differ from the trial's in opposite directions by subgroup."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cutbayes as cb
from cutbayes.model.weights import _match_scores, weighting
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


@pytest.mark.parametrize(
    ("rule", "formula"), [("propensity", "subgroup * x"), ("additive_propensity", "subgroup + x")]
)
def test_the_weights_are_the_odds_of_a_logistic_regression(rule, formula):
    study = opposed(0.7)
    data = study.data.assign(inside=lambda rows: 1 * (rows["source"] == "trial"))
    odds = np.exp(smf.logit(f"inside ~ {formula}", data).fit(disp=0, tol=1e-12).fittedvalues[300:])
    weights = weighting(patients_of(study), rule).values[0, 300:]
    assert weights == pytest.approx((odds / odds.max()).to_numpy(), rel=1e-6)


@pytest.mark.parametrize("rule", ["propensity", "matching"])
def test_weights_balance_each_subgroup_unless_the_model_is_additive(rule):
    study = opposed(0.7, external=(2000, 2000))
    new, additive = (
        studies.paper(study, weights=name).subgroup_balance()["weighted"].abs()
        for name in (rule, f"additive_{rule}")
    )
    assert new.max() < 0.15
    # Matching on one covariate within subgroups needs no model.
    assert additive.min() > 0.4 or rule == "matching"


def test_the_terms_are_added_by_chance_in_one_study_of_twenty():
    methods = {rule: {"weights": rule} for rule in ("propensity", "additive_propensity")}
    sound = cb.Scenario(
        family="continuous",
        n_subgroups=3,
        n_control=50,
        n_treated=50,
        n_external=100,
        covariate_effect=[0.5],
        covariate_shift=0.5,
    )
    options = {"ci_prob": None, "keep_estimates": True, "cores": 1, "progressbar": False}
    result = cb.simulate(sound, methods=methods, n_sim=1500, random_seed=0, **options)
    new, additive = result["estimate"].to_numpy()[0, :, :, 0].T
    assert_within(np.mean(abs(new - additive) > 1e-9), 0.05, np.sqrt(0.05 * 0.95 / 1500))


def test_the_overlap_check_sees_opposite_shifts():
    statuses = [
        studies.paper(opposed(shift)).checks().loc["overlap", "status"] for shift in (0.5, 3)
    ]
    assert statuses == ["ok", "warn"]


@pytest.mark.parametrize("caliper", [0.002, 0.05, 5])
@pytest.mark.parametrize("shift", [0, 2.5, -6])
def test_dropping_patients_out_of_reach_leaves_the_match_optimal(shift, caliper, monkeypatch):
    rng = np.random.default_rng(0)
    scores, copies = rng.normal(size=400), rng.integers(1, 3, 400)
    match = partial(_match_scores, rng.normal(shift, 0.7, 120), scores, copies, caliper)
    among_all = match()
    monkeypatch.setattr("cutbayes.model.weights.MOST_PAIRS", 0)
    assert np.array_equal(match(), among_all)
