from functools import partial

import numpy as np
import pytest

import cutbayes as cb
from tests import studies
from tests.oracles import assert_within

KNOWN = {"interval": "analytic", "noise_sd": 1.0}


def simulate(scenarios, **options):
    return cb.simulate(
        scenarios, **{"random_seed": 0, "progressbar": False, "cores": 1} | options
    ).squeeze("scenario", drop=True)


def assert_figures(result, name, expected, rounding):
    """Published figures are rounded, and some were simulated themselves."""
    assert_within(result[name][:-1], expected, result[f"mcse_{name}"][:-1].values + rounding / 4.5)


@pytest.mark.parametrize("name", studies.PAPER_DISTORTIONS)
def test_the_papers_scenarios(name):
    distortion = np.broadcast_to(studies.PAPER_DISTORTIONS[name], 10)
    result = simulate(
        cb.Scenario(**studies.PAPER, distortion=distortion),
        methods={m: m for m in ("trial_only", "pooled", "bd", "oracle")} | {"known": KNOWN},
    )
    for method, sd in (("trial_only", 0.632), ("pooled", 0.467), ("bd", 0.486), ("oracle", 0.447)):
        assert_figures(result.sel(analysis=method), "sd", sd, 5e-4)
    assert_figures(result.sel(analysis="pooled"), "bias", -0.909 * distortion, 1e-3)
    assert_figures(
        result.sel(analysis="bd"), "bias", -0.909 * (distortion - distortion.mean()), 1e-3
    )
    assert_figures(
        result.sel(analysis="known"), "coverage", 0.536 if name == "varying" else 0.95, 5e-4
    )


@pytest.mark.parametrize(
    ("design", "bias", "coverage"),
    [
        (studies.GLIOBLASTOMA, [-0.112, 0.109, -0.178, -0.048], [0.91, 0.89, 0.89, 0.94]),
        (studies.LOPSIDED, [0.891, -0.005, -0.404, -0.482], [0.08, 0.95, 0.33, 0.15]),
    ],
)
def test_the_pooled_cut_is_biased_when_the_mix_differs(design, bias, coverage):
    methods = {"cut": KNOWN | {"direction": "variance", "interval": "cut"}}
    result = simulate(
        cb.Scenario(family="continuous", distortion=1, **design), methods=methods
    ).sel(analysis="cut")
    assert_figures(result, "bias", bias, 5e-4)
    assert_figures(result, "coverage", coverage, 5e-3)


def test_a_subgroup_distorted_more_than_the_rest():
    result = simulate(
        cb.Scenario(family="continuous", distortion=[1.5, 1, 1, 1], **studies.GLIOBLASTOMA),
        methods={"bd": KNOWN},
    )
    first = result.sel(analysis="bd", subgroup="1")
    assert_within(first["coverage"], 0.58, first["mcse_coverage"])
    assert_within(result["common_distortion_power"], 0.32, result["mcse_common_distortion_power"])


def assert_range(values, errors, low, high):
    """The least and the greatest over the subgroups, against figures rounded to two places."""
    values, errors = values.values[:-1], errors.values[:-1]
    ends = [values.argmin(), values.argmax()]
    assert_within(values[ends], [low, high], errors[ends] + 0.005 / 4.5)


def test_an_unstratified_primary_loses_coverage_with_prognostic_subgroups():
    scenario = cb.Scenario(
        family="continuous",
        distortion=1,
        baseline=[-1, 0, 1, 2],
        randomization="simple",
        **studies.GLIOBLASTOMA,
    )
    result = simulate(scenario, methods={"bd": KNOWN | {"primary": "unadjusted"}}).squeeze(
        "analysis"
    )
    assert_range(result["coverage"], result["mcse_coverage"], 0.88, 0.92)


def test_one_variance_loses_coverage_when_the_external_one_is_smaller():
    scenario = cb.Scenario(
        family="continuous", distortion=1, noise_sd={"external": 0.5}, **studies.GLIOBLASTOMA
    )
    result = simulate(
        scenario, methods={"bd": {"interval": "analytic", "noise_sd": "common"}}
    ).squeeze("analysis")
    assert_figures(result, "coverage", 0.85, 5e-3)


@pytest.mark.slow
def test_ignoring_the_sources_loses_coverage():
    def as_one_source(study):
        columns = {"outcome": "outcome", "arm": "arm", "control": "control", "subgroup": "subgroup"}
        return cb.estimate(
            cb.load_study(study.trial, study.external, family="continuous", **columns), **KNOWN
        )

    result = simulate(
        cb.Scenario(family="continuous", **studies.THREE_SOURCES), methods=as_one_source, n_sim=400
    ).squeeze("analysis")
    assert_range(result["coverage"], result["mcse_coverage"], 0.60, 0.94)


def test_skipping_the_intervals_leaves_the_estimates_alone():
    full, bare = (simulate(studies.scenario("binary"), n_sim=50, ci_prob=p) for p in (0.95, None))
    assert bare["rmse"].equals(full["rmse"])
    assert bare["coverage"].isnull().all()


def test_monte_carlo_errors_are_the_spread_over_seeds():
    runs = [
        simulate(studies.scenario("continuous"), methods="bd", n_sim=200, random_seed=seed)
        for seed in range(40)
    ]
    for name in ("bias", "sd", "rmse", "coverage", "width", "power"):
        spread, reported = (
            np.std([run[name] for run in runs], axis=0, ddof=1),
            np.mean([run[f"mcse_{name}"] for run in runs], axis=0),
        )
        assert_within(np.log(spread / reported), 0, 1 / np.sqrt(78))


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_the_stated_effect_is_the_true_one(family, fixed):
    scenario = studies.scenario(
        family,
        n_control=200,
        n_treated=200,
        n_external=20,
        covariate_effect=[0.7],
        fixed_covariates=fixed,
        n_subgroups=2,
    )
    result = simulate(scenario, methods=["trial_only", "oracle"], n_sim=300, ci_prob=None)
    assert_within(result["bias"], 0, result["mcse_bias"])


@pytest.mark.parametrize("options", [{}, {"weights": "propensity", "borrowing": "pooled"}], ids=str)
@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_batches_give_what_estimate_gives(family, options):
    scenario = studies.scenario(
        family, covariate_effect=[0.5], covariate_shift=1, randomization="simple"
    )
    methods = {"batched": options or "adaptive", "one by one": partial(cb.estimate, **options)}
    result = simulate(scenario, methods=methods, n_sim=4, keep_estimates=True)
    for name in ("estimate", "width"):
        assert result[name].sel(analysis="batched").values == pytest.approx(
            result[name].sel(analysis="one by one").values, abs=1e-6
        )


def test_scenarios_that_differ_in_distortion_share_their_trials():
    scenarios = {value: studies.scenario("count", distortion=value) for value in (0.0, 1.0)}
    result = cb.simulate(scenarios, n_sim=50, random_seed=0, progressbar=False)
    assert np.array_equal(*result["rmse"].sel(analysis="trial_only").values)
    assert not np.array_equal(*result["rmse"].sel(analysis="pooled").values)
    assert len(cb.plot_simulation(result)) == 3


def test_failed_fits_are_counted_and_shown():
    scenario = cb.Scenario(
        family="continuous",
        n_control=[1, 19],
        n_treated=[1, 19],
        n_external=50,
        randomization="simple",
    )
    with pytest.warns(cb.CutBayesWarning, match="fits failed"):
        result = simulate(scenario, methods="bd", n_sim=1000)
    expected = 1 - (1 - 0.95**20) ** 2
    assert_within(result["failed"] / 1000, expected, np.sqrt(expected * (1 - expected) / 1000))
    with pytest.warns(cb.CutBayesWarning, match="ZeroDivisionError"):
        assert (
            simulate(studies.scenario("binary"), methods={"broken": lambda study: 1 / 0}, n_sim=3)[
                "failed"
            ]
            == 3
        ).all()


@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_resampled_trials_have_the_spiked_effects(family):
    study = studies.scenario(family, n_control=150, n_treated=150).draw(0)
    result = cb.resample_trials(
        study,
        effect={"1": 0.1, "3": -0.1},
        methods=["trial_only", "pooled"],
        n_sim=300,
        ci_prob=None,
        random_seed=0,
        cores=1,
        progressbar=False,
    )
    alone = result.isel(scenario=0).sel(analysis="trial_only")
    assert alone["truth"].values[:-1] == pytest.approx([0.1, 0, -0.1], abs=0.01)
    assert_within(alone["bias"], 0, alone["mcse_bias"])
    assert (
        np.abs(result["bias"] / result["mcse_bias"]).sel(analysis="pooled", subgroup="Overall") > 5
    ).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effect": 0.7}, "impossible"),
        ({"n_control": [10, 10]}, "must agree"),
        ({"n_treated": 2.5}, "whole numbers"),
        ({"noise_sd": 2}, "does not apply"),
        ({"distortion": {"registry": 1}}, "the sources are"),
        ({"covariate_shift": 1}, "covariate_effect"),
    ],
)
def test_impossible_scenarios_are_refused(changes, message):
    with pytest.raises(cb.InputError, match=message):
        studies.scenario("binary", **changes)
