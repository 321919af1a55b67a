"""Visits, clusters and ordinal scales, in `estimate` and `fit`."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import cutbayes as cb
from benchmarks import real_trials
from benchmarks.coverage import DESIGNS, true_effects
from tests import studies
from tests.oracles import assert_within


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("four visits, 40% dropout", "difference"),
        ("12 unequal clusters", "treated"),
        ("seven levels", "difference"),
    ],
)
def test_an_estimate_has_no_bias_and_is_not_too_sure(name, measure):
    scores = []
    for study in map(DESIGNS[name], range(40)):
        table = cb.estimate(study).summary(measure=measure)
        sd = (table["upper"] - table["lower"]) / 3.92
        scores.append((table["estimate"] - true_effects(name, study)[measure]) / sd)
    assert_within(np.mean(scores, axis=0), 0, 1 / np.sqrt(40))
    assert np.std(scores, axis=0).max() < 1 + 3 / np.sqrt(2 * 40)


def test_visits_agree_with_the_mixed_model():
    """By R's mmrm. Those who stayed to the end give −4.01."""
    study = studies.beat_the_blues()
    overall = cb.estimate(study).summary().loc["Overall"]
    assert overall["estimate"] == pytest.approx(-1.5414, abs=0.2 * 2.0999)
    assert overall["se"] == pytest.approx(2.0999, rel=0.05)


@pytest.mark.parametrize("name", ["four visits, 40% dropout, registry", "seven levels, registry"])
def test_a_fit_agrees_with_the_estimate(name):
    study = DESIGNS[name](0)
    estimate = cb.estimate(study).summary()
    fit = studies.quiet_fit(study, chains=2).summary()
    assert ((fit["mean"] - estimate["estimate"]).abs() < 0.3 * estimate["se"]).all()
    assert (fit["sd"] / estimate["se"]).between(0.85, 1.18).all()


def test_a_fit_with_clusters_is_near_the_linear_mixed_model():
    study = real_trials.practices(0, "continuous")
    rows = study.trial.assign(t=study.records.arm)
    model = smf.mixedlm("outcome ~ t + x + a + b", rows, groups="cluster").fit()
    overall = studies.quiet_fit(study, chains=2).summary().loc["Overall"]
    assert overall["mean"] == pytest.approx(model.params["t"], abs=0.2 * model.bse["t"])
    # It is wider, as a t distribution on ten degrees of freedom is.
    assert 0.95 < overall["sd"] / model.bse["t"] < 1.35


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("odds_ratio", [3.1730, 10.2903, 4.7630]),
        ("win_odds", [2.3067, 4.4085, 2.9833]),
        ("difference", [1.1866, 2.0000, 1.5381]),
    ],
)
def test_unadjusted_ordinal_measures_are_those_of_the_table(measure, expected):
    study = studies.streptomycin()
    rows = cb.estimate(study).summary(measure=measure)["estimate"]
    overall = cb.estimate(study, primary="unadjusted").summary(measure=measure)["estimate"]
    assert [*rows[:2], overall["Overall"]] == pytest.approx(expected, abs=5e-4)
