"""A scenario's clinical arguments, rules, and `Scenario.from_fit`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import cutbayes as cb
from benchmarks.designs import overlapping
from cutbayes.errors import muted
from tests import studies
from tests.oracles import assert_within

simulate = partial(cb.simulate, random_seed=0, cores=1, progressbar=False)
SMALL = {"family": "continuous", "n_control": 20, "n_treated": 20}
TIMES = {"family": "survival", "horizon": 2, "n_control": 20_000, "n_treated": 20_000}


def power_of_t_test(effect, n, level=0.025):
    """For two arms of n patients with an sd of 1."""
    return stats.nct.sf(
        stats.t.isf(level, 2 * n - 2), 2 * n - 2, np.multiply(effect, (n / 2) ** 0.5)
    )


def test_success_is_the_power_of_a_one_sided_t_test():
    effects = np.array([-0.8, -0.2, 0.0])
    result = simulate(cb.Scenario(**SMALL, effect=effects), rule=cb.Rule(0.9, -0.2, "below"))
    result = result.sel(analysis="bd").isel(scenario=0)
    exact = power_of_t_test(-0.2 - effects, 20, 0.1)
    assert_within(result["success"][:3], exact, result["mcse_success"][:3])
    # The second subgroup lies on the threshold, so its success is false, as is the third's.
    false = 1 - (1 - exact[1:]).prod()
    assert_within(result["any_false_success"], false, result["mcse_any_false_success"])


@pytest.mark.filterwarnings("ignore:The (conflict|residual_bias) check")
def test_a_rule_judges_functions_as_it_does_batches():
    methods = {
        "batched": "adaptive",
        "result": cb.estimate,
        "table": lambda s: cb.estimate(s).summary(),
    }
    planned = cb.Scenario(**SMALL, n_external=40, effect=[0.4, 0])
    run = partial(simulate, planned, methods=methods, n_sim=10)
    usual = run(rule=cb.Rule())["success"].values[0]
    assert np.array_equal(usual, usual[[0, 0, 0]])
    with pytest.warns(cb.CutBayesWarning, match="cannot judge 'table'"):
        lenient = run(rule=cb.Rule(0.6))["success"].values[0]
    assert np.array_equal(lenient[0], lenient[1]) and np.isnan(lenient[2]).all()
    assert (lenient[0] > usual[0]).all()


def test_a_rule_changes_no_other_figure_and_is_part_of_a_checkpoint(tmp_path):
    study = studies.scenario("survival").draw(0)
    run = partial(cb.resample_trials, study, effect=0.1, n_sim=20, random_seed=0, progressbar=False)
    plain, ruled = run(checkpoint=tmp_path), run(rule=cb.Rule())
    assert ruled[list(plain.data_vars)].equals(plain)
    assert ruled["success"].any() and (ruled["success"] <= ruled["power"]).all()
    assert cb.plot_simulation(ruled)[-1].get_title() == "success"
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        run(rule=cb.Rule(), checkpoint=tmp_path)


def test_a_default_rule_looks_for_a_benefit():
    planned = cb.Scenario(**SMALL, effect=[-2, 2])
    run = partial(simulate, methods="adaptive", rule=cb.Rule(), n_sim=5)
    assert run(planned)["success"].values[0, 0, :2].tolist() == [0, 1]
    less = replace(planned, higher_is_better=False)
    assert run(less)["success"].values[0, 0, :2].tolist() == [1, 0]
    assert run(less, rule=cb.Rule(direction="above"))["success"].values[0, 0, 1] == 1
    assert cb.Scenario.from_fit(cb.estimate(less.draw(0))).higher_is_better is False
    with pytest.raises(cb.InputError, match="differ in higher_is_better"):
        run({"more": planned, "less": less})


def test_a_risk_ratio_succeeds_as_often_as_its_wald_test_does():
    n, rule = 100, cb.Rule(0.9, 1.5, measure="ratio")
    sizes = {"family": "binary", "n_control": n, "n_treated": n}
    planned = cb.Scenario(**sizes, control_mean=[0.2, 0.4], effect=[0.25, 0.2])
    result = simulate(planned, rule=rule).sel(analysis="adaptive").isel(scenario=0)
    control, treated = np.arange(1, n)[:, None], np.arange(1, n)
    se = np.sqrt((1 / control + 1 / treated - 2 / n) * n / (n - 1))
    succeeds = np.log(treated / control / 1.5) > stats.t.ppf(0.9, 2 * n - 2) * se
    exact = [
        (stats.binom.pmf(control, n, risk) * stats.binom.pmf(treated, n, other))[succeeds].sum()
        for risk, other in ((0.2, 0.45), (0.4, 0.6))
    ]
    assert_within(result["success"][:2], exact, result["mcse_success"][:2])
    # The second subgroup's ratio is 1.5, so only its successes are false.
    assert result["any_false_success"] == result["success"][1] > 0


@pytest.mark.parametrize("resampled", [False, True])
def test_a_hazard_ratio_is_judged_as_estimate_gives_it(resampled):
    planned = studies.scenario("survival", n_control=60, n_external=[80, 80], effect=[0.2, 0])
    options = {"methods": {"batched": "adaptive", "result": cb.estimate}, "n_sim": 12}
    options |= {"rule": cb.Rule(0.7, measure="hazard_ratio"), "random_seed": 0, "cores": 1}
    run = partial(cb.simulate, planned)
    if resampled:
        run = partial(cb.resample_trials, planned.draw(0), effect={"1": 0.2})
    result = run(**options, progressbar=False).isel(scenario=0)
    batched, one_by_one = result["success"].values
    assert batched.tolist() == one_by_one.tolist()
    assert batched[0] > batched[1] == result["any_false_success"][0] > 0
    assert result.attrs["rule"] == "P(hazard ratio < 1) ≥ 0.7"


def test_what_cannot_be_simulated_is_refused():
    trial, external, roles = studies.frames("survival")
    load = partial(cb.load_study, external=external, **roles)
    is_odd = trial.index % 2 == 1
    three = trial.assign(arm=trial["arm"].mask(is_odd & (trial["arm"] == "treated"), "other"))
    two_causes = trial.assign(outcome=trial["outcome"] * (1 + is_odd))
    smooth = {"subgroup": None, "covariates": [], "factors": ["x1"], "smooth": ["x1"]}
    cases = {
        "two arms, and this study has 3": load(three),
        "has competing ones": load(two_causes, competing=2),
        "smooth": load(trial, **smooth),
        "lacks an arm|no controls": load(trial.query("arm == 'treated' or subgroup != '1'")),
    }
    for message, study in cases.items():
        with pytest.raises(cb.InputError, match=message):
            cb.resample_trials(study)
        with pytest.raises(cb.InputError, match=message), muted():
            cb.Scenario.from_fit(cb.estimate(study))


def test_a_method_is_selected_as_an_analysis():
    bias = simulate(studies.scenario("continuous"), n_sim=5)["bias"]
    assert bias.sel(analysis="bd").dims == ("scenario", "subgroup")
    assert "method" not in bias.coords


def test_one_subgroup_borrows_nothing_and_says_so():
    with pytest.warns(cb.CutBayesWarning, match="one subgroup the method borrows nothing"):
        result = simulate(cb.Scenario(**SMALL, n_external=200), n_sim=20)
    assert "borrows nothing" in result.attrs["note"]
    assert np.ptp(result["sd"].sel(analysis=["bd", "trial_only"]).values) < 1e-12


@pytest.mark.parametrize(("family", "mean"), [("continuous", 7), ("binary", 0.1), ("count", 2.5)])
def test_control_mean_is_the_mean_over_the_covariates(family, mean):
    sizes = {"n_control": 20_000, "n_treated": 10}
    planned = cb.Scenario(family=family, control_mean=mean, covariate_effect=[0.8], **sizes)
    controls = planned.draw(0).trial.query("arm == 'control'")["outcome"]
    assert_within(controls.mean(), mean, controls.sem())


def test_a_median_a_hazard_ratio_and_a_calendar():
    clinical = {"control_median": 1.2, "hazard_ratio": 0.7, "accrual": 2, "follow_up": 0.5}
    planned = cb.Scenario(**TIMES, **clinical, hazard_shape=1.5, covariate_effect=[0.6])
    trial = planned.draw(0).trial.assign(treated=lambda rows: 1 * (rows["arm"] == "treated"))
    controls = trial.query("treated == 0")
    curve = SurvfuncRight(controls["time"], controls["outcome"])
    at = np.searchsorted(curve.surv_times, 1.2)
    assert_within(curve.surv_prob[at], 0.5, curve.surv_prob_se[at])

    few = trial[::10]
    cox = PHReg(few["time"], few[["treated", "x1"]], few["outcome"]).fit()
    assert_within(cox.params[0], np.log(0.7), cox.bse[0])

    censoring = SurvfuncRight(trial["time"], 1 - trial["outcome"])
    at = np.searchsorted(censoring.surv_times, [1.0, 2.0])
    assert_within(censoring.surv_prob[at], [0.75, 0.25], censoring.surv_prob_se[at])

    result = simulate(replace(planned, n_control=400, n_treated=400), methods="bd", n_sim=30)
    seen = (trial["outcome"] > 0) & (trial["time"] <= 2)
    assert_within(result["expected_events"][0, -1] / 800, seen.mean(), seen.sem())
    assert_within(result["bias"], 0, result["mcse_bias"])


def test_resampled_trials_have_the_control_arms_events():
    study = studies.scenario("survival").draw(0)
    result = cb.resample_trials(study, n_control=50, n_treated=250, n_sim=2, progressbar=False)
    share = study.trial.query("arm == 'control'").eval("outcome > 0 and time <= 1").mean()
    assert result["expected_events"][0, -1] == pytest.approx(300 * share)


@pytest.mark.filterwarnings("ignore:The (conflict|residual_bias|common_distortion) check")
@pytest.mark.parametrize(
    ("family", "known"),
    [
        ("continuous", {"noise_sd": {"trial": 2.0, "external": 3.0}}),
        ("binary", {}),
        ("count", {"dispersion": {"trial": 0.6, "external": 0.2}, "exposure": (0.5, 2)}),
        ("survival", {"hazard_shape": 1.5, "accrual": 1.0, "follow_up": 0.4, "censoring_rate": 0}),
    ],
)
def test_from_fit_recovers_the_scenario_behind_a_large_trial(family, known):
    sizes = {"n_control": [6000, 4000], "n_treated": [3000, 5000], "n_external": [2000, 8000]}
    truth = {"control_mean": [0.3, 0.6], "effect": [0.1, -0.1], "distortion": 0.4, "baseline": 0}
    result = cb.estimate(studies.scenario(family, **sizes | truth | known).draw(0))
    found, table = cb.Scenario.from_fit(result), result.summary("trial_only")[:-1]
    assert found.draw(1).counts.equals(result.counts())
    for name in ("control_mean", "effect"):
        assert_within(getattr(found, name), truth[name], table["se"])
    assert_within(found.distortion["external"], 0.4, result.distortions()["se"].min())
    for name in known.keys() - {"censoring_rate"}:
        assert getattr(found, name) == pytest.approx(known[name], rel=0.12, abs=0.1), name


@pytest.mark.filterwarnings("ignore:The (conflict|residual_bias|common_distortion) check")
def test_from_fit_takes_changes():
    result = cb.estimate(studies.gbsg())
    alone = cb.Scenario.from_fit(result, hazard_ratio=1, n_external=0)
    assert not simulate(alone, methods="bd", n_sim=2)["truth"].any()
    assert alone.draw(0).sources == ()
    with pytest.raises(cb.InputError, match="hold only for its own 'horizon'"):
        cb.Scenario.from_fit(result, horizon=365)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (SMALL | {"hazard_ratio": 0.7}, "hazard_ratio= does not apply"),
        (SMALL | {"family": "binary", "control_mean": 30}, "control mean of 30, which is imposs"),
        (TIMES | {"control_median": 1, "baseline": -1}, "only one of baseline"),
        (TIMES | {"control_median": 0}, "control_median must be greater than 0"),
        (TIMES | {"hazard_ratio": 0.7, "effect": 0.1}, "not both"),
        (TIMES | {"hazard_ratio": -0.3}, "hazard_ratio must be greater than 0"),
        (TIMES | {"hazard_ratio": 0.7, "hazard_shape": (1, 2)}, "changes over time"),
        (TIMES | {"accrual": 1, "follow_up": 1}, "nobody is followed to the horizon"),
    ],
)
def test_a_scenario_refuses(arguments, message):
    with pytest.raises(cb.InputError, match=message):
        cb.Scenario(**arguments)


def test_a_rule_refuses():
    for arguments, message in [
        ((0.025,), "above 0.5"),
        ((97.5,), "between"),
        ((0.9, 0, "up"), "one"),
    ]:
        with pytest.raises(cb.InputError, match=message):
            cb.Rule(*arguments)
    with pytest.raises(cb.InputError, match=r"must be a cb\.Rule"):
        simulate(cb.Scenario(**SMALL), rule=0.975)
    with pytest.raises(cb.InputError, match="needs a probability"):
        simulate(cb.Scenario(**SMALL), rule=cb.Rule(measure="odds_ratio"))
    with pytest.raises(cb.InputError, match="cannot judge 'bd', 'oracle', 'pooled_fit'"):
        methods = ["bd", "oracle", "adaptive", "pooled_fit"]
        simulate(studies.scenario("binary"), methods=methods, rule=cb.Rule(measure="ratio"))


@pytest.mark.filterwarnings("ignore:The .* check")
@pytest.mark.parametrize("external", [True, False])
def test_from_fit_takes_one_of_several_factors(external):
    study = overlapping(0, "binary", external)
    result = cb.estimate(study)
    found = cb.Scenario.from_fit(result, factor="d")
    assert found.draw(0).counts.equals(study.counts.loc[["d: 0", "d: 1", "d: 2"]])
    risks = study.trial.query("arm == 'control'").groupby("d", observed=True)["outcome"].mean()
    assert found.control_mean == pytest.approx(risks.tolist())
