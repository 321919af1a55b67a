"""Simulated overlapping factors, clusters, visits and ordinal scales, against textbook sizes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit
from statsmodels.stats.power import TTestIndPower

import cutbayes as cb
from tests import studies
from tests.oracles import assert_within

pytestmark = pytest.mark.filterwarnings("ignore:The .* check")
QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}
sample_size = partial(cb.sample_size, subgroup="Overall", n_sim=500, **QUIET)
Z = stats.norm.ppf([0.975, 0.8]).sum()
FACTORS = {"sex": {"F": 0.3, "M": 0.7}, "stage": {1: 0.3, 2: 0.3, 3: 0.4}}
OVERLAPPING = {"factors": FACTORS, "n_control": 90, "n_treated": 120, "n_external": 150}
CLUSTERS = {"cluster_size": 10, "cluster_cv": 0.6, "icc": 0.1}
VISITS = {"visits": 3, "visit_correlation": 0.7, "dropout": (0.2, 0.4)}
DESIGNS = {
    "plain": ("continuous", {}),
    "visits": ("continuous", VISITS),
    "everything": ("continuous", VISITS | CLUSTERS | OVERLAPPING),
    "binary clusters": ("binary", CLUSTERS),
    "survival factors": ("survival", OVERLAPPING),
    "count factors alone": ("count", OVERLAPPING | {"n_external": 0, "distortion": 0}),
    "ordinal clusters": ("ordinal", CLUSTERS),
}


def assert_batches_give_what_estimate_does(simulate):
    methods = {
        "adaptive": "adaptive",
        "shrunken": "shrunken",
        "own adaptive": lambda study: cb.estimate(study),
        "own shrunken": lambda study: cb.estimate(study, shrinkage=True),
    }
    # A function is given one trial at a time, so the batch comes from a run of its own.
    batched = simulate(methods=["adaptive", "shrunken"], n_sim=3, keep_estimates=True, **QUIET)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cutbayes.simulation.running.all_batched", lambda _: True)
        own = simulate(methods=methods, n_sim=3, keep_estimates=True, **QUIET)
    assert not own["failed"].any()
    for name in ("adaptive", "shrunken"):
        found, expected = (
            run[["estimate", "width"]].sel(analysis=each, drop=True)
            for run, each in ((batched, name), (own, f"own {name}"))
        )
        xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_batch_gives_what_estimate_does_on_each_of_its_trials(design):
    family, changes = DESIGNS[design]
    scenario = studies.scenario(family, covariate_effect=[0.5], **changes)
    assert_batches_give_what_estimate_does(partial(cb.simulate, scenario))


def test_resampled_trials_keep_their_strata_and_refuse_clusters_and_visits():
    trial, external, roles = studies.frames("continuous")
    trial = trial.assign(site=trial.index % 3, outcome=trial["outcome"] + trial.index % 3)
    study = cb.load_study(trial, external, **roles | {"covariates": []}, strata="site")
    assert_batches_give_what_estimate_does(partial(cb.resample_trials, study))
    for name, design in (("clusters", CLUSTERS), ("visits", VISITS)):
        with pytest.raises(cb.InputError, match=f"this study has {name}"):
            cb.resample_trials(studies.scenario("continuous", **design).draw(0))


def test_levels_add_to_the_effect_and_rows_average_it():
    effect = {"all": 0.1, "sex: F": 0.2, "stage: 3": -0.1}
    scenario = cb.Scenario(family="binary", control_mean=0.3, effect=effect, **OVERLAPPING)
    result = cb.simulate(scenario, n_sim=300, **QUIET).sel(scenario="scenario")
    truth = [0.26, 0.06, 0.16, 0.16, 0.06, 0.12]
    assert result["truth"].values[0] == pytest.approx(truth)
    assert result["analysis"].values.tolist() == ["trial_only", "adaptive", "shrunken"]
    alone = result.sel(analysis="trial_only")
    assert_within(alone["bias"], 0, alone["mcse_bias"])
    assert_within(alone["coverage"], 0.95, np.sqrt(0.95 * 0.05 / 300))


def test_a_level_of_a_factor_needs_the_patients_of_a_t_test():
    sizes = {"factors": FACTORS, "n_control": 1, "n_treated": 1}
    scenario = cb.Scenario(family="continuous", effect={"sex: F": 0.6}, **sizes)
    size = sample_size(scenario, subgroup="sex: F", method="trial_only")
    assert_within(
        size["n"], 2 * TTestIndPower().solve_power(0.6, None, 0.05, 0.8) / 0.3, size["mcse_n"]
    )
    assert size["n_control"].sel(subgroup="sex: F") == pytest.approx(
        0.15 * size["n"].item(), abs=0.2
    )


@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_clusters_have_their_sizes_and_correlation_and_leave_the_means(family):
    sizes = {"n_control": [40_000], "n_treated": 40_000, "n_external": 0, "distortion": 0}
    plain = studies.scenario(family, **sizes)
    arms = [
        each.draw(0).trial.query("arm == 'control'") for each in (plain, replace(plain, **CLUSTERS))
    ]
    independent, clustered = (arm["outcome"] for arm in arms)
    assert_within(clustered.mean(), independent.mean(), independent.std() * (3.3 / 40_000) ** 0.5)
    scores = ((clustered - clustered.mean()) / clustered.std()).groupby(arms[1]["cluster"])
    counts, products = scores.count(), scores.sum() ** 2 - scores.apply(lambda z: z @ z)
    pairs = counts * (counts - 1)
    error = (products - 0.1 * pairs).std() / pairs.mean() / len(pairs) ** 0.5
    assert_within(products.sum() / pairs.sum(), 0.1, error)
    assert (counts.mean(), counts.std()) == pytest.approx((10, 6), rel=0.02)


@pytest.mark.slow
def test_a_cluster_trial_needs_its_design_effect():
    design = {"cluster_size": 8, "icc": 0.1, "n_control": 1, "n_treated": 1}
    size = sample_size(cb.Scenario(family="continuous", effect=0.4, **design))
    clusters = 2 * TTestIndPower().solve_power(0.4 / np.sqrt(0.1 + 0.9 / 8), None, 0.05, 0.8)
    assert_within(size["n"], 8 * clusters, size["mcse_n"])
    assert size["n_clusters"] == pytest.approx(size["n"].item() / 8, abs=1)
    assert f"randomizes {size['n_clusters'].item()} clusters" in size.attrs["reading"]


@pytest.mark.slow
def test_earlier_visits_win_back_what_the_mixed_model_does():
    design = {"visits": 2, "visit_correlation": 0.8, "dropout": 0.5, "n_control": 1, "n_treated": 1}
    size = sample_size(cb.Scenario(family="continuous", effect=0.3, **design))
    inflation = 0.8**2 / 0.75 + (1 - 0.8**2) / 0.5  # Lu, Luo and Chen's, for two visits
    assert_within(size["n"], 4 * Z**2 * inflation / 0.3**2, size["mcse_n"])


def test_an_ordinal_trial_has_whiteheads_size():
    shares = np.array([0.1, 0.2, 0.4, 0.2, 0.1])
    design = {"control_shares": shares, "odds_ratio": 1.8, "n_control": 1, "n_treated": 1}
    scenario, rule = cb.Scenario(family="ordinal", **design), cb.Rule(measure="odds_ratio")
    size = sample_size(scenario, rule=rule)
    above = expit(stats.logistic.ppf(1 - shares.cumsum()[:-1]) + np.log(1.8))
    both = (shares - np.diff(above, prepend=1, append=0)) / 2
    assert_within(
        size["n"], 12 * Z**2 / np.log(1.8) ** 2 / (1 - both**3 @ np.ones(5)), size["mcse_n"]
    )
    assert_within(size["type_one_error"], 0.025, np.sqrt(0.025 * 0.975 / 500))


LARGE = {"n_control": [6000], "n_treated": 6000, "n_external": 0, "distortion": 0}


@pytest.mark.parametrize(
    ("family", "design", "measure"),
    [
        ("continuous", CLUSTERS, "difference"),
        ("continuous", VISITS, "difference"),
        ("ordinal", {}, "odds_ratio"),
        ("ordinal", {}, "win_odds"),
    ],
)
def test_a_finished_trial_passes_its_design_on(family, design, measure):
    result = cb.estimate(studies.scenario(family, **LARGE | design).draw(0))
    planned, rule = (
        cb.Scenario.from_fit(result, n_control=150, n_treated=150),
        cb.Rule(measure=measure),
    )
    for name, value in design.items():
        assert getattr(planned, name) == pytest.approx(value, abs=0.025)
    found = cb.simulate(planned, methods="trial_only", rule=rule, n_sim=1000, **QUIET)
    chance = cb.next_trial(result, n=300, rule=rule)["prob_success"]["Overall"]
    assert_within(chance, *(found[name][0, 0, -1].item() for name in ("success", "mcse_success")))


def test_an_enriched_trial_follows_from_a_fit_in_one_step():
    result = cb.estimate(studies.colon(treated="Lev+5FU"))
    planned = cb.Scenario.from_fit(result, enrol="node4: 1", hazard_ratio=0.6)
    size = sample_size(planned, rule=cb.Rule(measure="hazard_ratio"), n_sim=200)
    share = (result.study.trial["node4"] == "1").mean()
    assert size["n_screened"] == np.ceil(size["n"] / share)
    assert_within(size["n_events"], 4 * Z**2 / np.log(0.6) ** 2, size["mcse_n"])  # Schoenfeld's
    assert f"screens {size['n_screened'].item()} patients" in size.attrs["reading"]
    with pytest.raises(cb.InputError, match="levels of one factor"):
        cb.Scenario.from_fit(result, enrol=["node4: 1", "sex: 0"])


def test_a_fit_with_overlapping_factors_is_simulated_whole():
    result = cb.estimate(studies.colon(treated="Lev+5FU"), shrinkage=True)
    found = cb.simulate(cb.Scenario.from_fit(result), n_sim=4, **QUIET)["truth"][0, 0].to_series()
    pd.testing.assert_series_equal(found, result.summary()["estimate"], check_names=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"icc": 0.1}, "needs both cluster_size and icc"),
        ({"cluster_size": 50, "icc": 0.1}, "too few clusters"),
        ({"dropout": 0.2}, "needs both visits and visit_correlation"),
        ({"family": "binary", **VISITS}, "is for continuous outcomes"),
        ({"control_shares": [0.2, 0.3, 0.5]}, "control_shares= does not apply"),
        ({"family": "ordinal", "levels": "abc"}, "levels"),
        ({"family": "ordinal", "levels": [1, 2, 3]}, "control_shares needs"),
        ({"factors": ["sex", "age"]}, "each factor's shares by level"),
        ({"factors": {"sex": FACTORS["sex"]}}, "needs two or more"),
        ({"factors": FACTORS, "n_control": [5, 5, 5, 5, 5]}, "one size, its total"),
        ({"factors": FACTORS, "effect": [0, 1]}, "one value, or a dict"),
        ({"factors": FACTORS, "effect": {"sex: f": 1}}, "sex: F"),
    ],
)
def test_a_design_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(cb.InputError, match=message):
        cb.Scenario(**{"family": "continuous", "n_control": 60, "n_treated": 60} | changes).draw(0)
