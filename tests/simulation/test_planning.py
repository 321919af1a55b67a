"""`sample_size` and `next_trial`, against textbook formulas and fresh simulations."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.power import TTestIndPower

import cutbayes as cb
from benchmarks.designs import overlapping
from cutbayes.families import Binary
from cutbayes.model.measures import MEASURES, Measure
from cutbayes.results.about import describe
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.sizing import _reading
from cutbayes.simulation.tally import Task
from tests import studies
from tests.oracles import assert_within

QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}
sample_size = partial(cb.sample_size, **QUIET)
BORROWING = cb.Scenario(
    family="continuous",
    n_control=[1, 3],
    n_treated=[1, 3],
    n_external=[150, 100],
    effect=[0.8, 0.2],
    distortion=0.5,
)


def test_a_size_is_that_of_a_t_test():
    planned = cb.Scenario(
        family="continuous", n_control=[1, 1], n_treated=2, effect=[-1, 0], noise_sd=2
    )
    result = sample_size(planned, subgroup=1, power=0.9, rule=cb.Rule(0.95, 0.2, "below"))
    controls = TTestIndPower().solve_power(0.6, None, 0.05, 0.9, ratio=2, alternative="larger")
    assert_within(result["n"], 6 * controls, result["mcse_n"])
    assert result["mcse_n"] < 0.02 * result["n"] == 0.02 * result["n_trial_only"]
    assert_within(result["type_one_error"], 0.05, result["mcse_type_one_error"])


def test_a_size_is_that_of_two_proportions():
    planned = cb.Scenario(family="binary", n_control=1, n_treated=1, control_mean=0.3, effect=0.15)
    result = sample_size(planned, subgroup="Overall")
    exact = 2 * stats.norm.ppf([0.975, 0.8]).sum() ** 2 * (0.3 * 0.7 + 0.45 * 0.55) / 0.15**2
    assert_within(result["n"], exact, result["mcse_n"])


@pytest.mark.parametrize(
    "planned",
    [
        BORROWING,
        pytest.param(studies.scenario("binary", effect=[0.3, 0, 0]), marks=pytest.mark.slow),
        pytest.param(studies.scenario("survival", effect=[0.35, 0, 0]), marks=pytest.mark.slow),
    ],
    ids=lambda planned: planned.family,
)
def test_fresh_trials_of_that_size_have_the_power(planned):
    n_sim = 300 if planned.family == "survival" else 1000
    result = sample_size(planned, subgroup=1, n_sim=n_sim)
    sizes = {name: result[name].to_numpy() for name in ("n_control", "n_treated")}
    assert sum(sizes.values()).sum() == result["n"] < result["n_trial_only"]
    fresh = cb.simulate(
        replace(planned, **sizes), methods="adaptive", rule=cb.Rule(), n_sim=4 * n_sim, **QUIET
    )
    error = np.hypot(fresh["mcse_success"][0, 0, 0], result["mcse_achieved_power"])
    assert_within(fresh["success"][0, 0, 0], 0.8, error)


def test_a_size_for_an_odds_ratio_with_a_margin():
    planned = cb.Scenario(family="binary", n_control=1, n_treated=1, control_mean=0.4, effect=-0.1)
    rule = cb.Rule(threshold=1.2, measure="odds_ratio")
    result = sample_size(replace(planned, higher_is_better=False), subgroup=1, rule=rule)
    gap = np.log(1.2) - np.log(0.3 / 0.7 / (0.4 / 0.6))
    exact = 2 * stats.norm.ppf([0.975, 0.8]).sum() ** 2 * (1 / 0.24 + 1 / 0.21) / gap**2
    assert_within(result["n"], exact, result["mcse_n"])
    assert_within(result["type_one_error"], 0.025, result["mcse_type_one_error"])


def test_a_new_measure_is_planned_for_on_its_own_scale(monkeypatch):
    """Percentage points are the difference in another unit, so the same margin judges alike."""
    monkeypatch.setitem(MEASURES, "points", Measure(lambda a: 100 * (a[..., 1] - a[..., 0])))
    monkeypatch.setattr(Binary, "measures", (*Binary.measures, "points"))
    planned = studies.scenario("binary", effect=[0.1, 0.2, 0.3])
    result = cb.estimate(planned.draw(1))
    rules = cb.Rule(0.8, 0.15), cb.Rule(0.8, 15, measure="points")
    options = {"methods": "adaptive", "n_sim": 50} | QUIET
    difference, points = (cb.simulate(planned, rule=rule, **options) for rule in rules)
    xr.testing.assert_allclose(points, difference)
    difference, points = (cb.next_trial(result, n=400, rule=rule) for rule in rules)
    # The two take the arms' variances at slightly different means.
    assert_within(points["prob_success"], difference["prob_success"], difference["mcse"])


def test_the_log_rank_test_has_the_power_at_its_size():
    clinical = {"control_median": 1, "hazard_ratio": 0.55, "accrual": 1, "follow_up": 1.5}
    sizes = {"n_control": [1, 1], "n_treated": [1, 1], "n_external": 40}
    planned = cb.Scenario(family="survival", horizon=0.5, **sizes | clinical)
    result = sample_size(planned, subgroup=1, rule=cb.Rule(measure="hazard_ratio"), n_sim=40)
    assert "log-rank test" in result.attrs["reading"]
    assert "save no patients" in result.attrs["reading"]
    each = round(result["n_log_rank"].item() / 4)
    many = replace(planned, n_control=400 * each, n_treated=400 * each, n_external=0).draw(0).trial
    trials = (many[start::400] for start in range(400))
    power = np.mean([survdiff(t["time"], t["outcome"], t["arm"])[1] < 0.05 for t in trials])
    assert_within(power, 0.8, np.sqrt(0.8 * 0.2 / 400))


def test_false_successes_follow_the_exact_bias():
    result = sample_size(BORROWING, subgroup=1, method="bd", drift=[-0.5, 0.2], n_sim=1000)
    counts = result["n_control"].to_numpy(), result["n_treated"].to_numpy()
    for drift in (-0.5, 0.2):
        exact = cb.theory.stratified(
            prevalence=sum(counts) / result["n"].item(),
            n_control=counts[0].sum(),
            n_treated=counts[1].sum(),
            n_external=[150, 100],
            distortion=[0.5 + drift, 0.5],
        ).sel(estimator="harmonized", subgroup="1")
        bias, sd = exact["bias"].item(), exact["sd"].item()
        chance = stats.nct.sf(stats.t.ppf(0.975, 40), 40, bias / sd)
        error = np.sqrt(chance * (1 - chance) / 1000)
        assert_within(result["false_success"].sel(drift=drift), chance, error)
    curves, drifts = cb.plot_simulation(result)
    assert list(curves.lines[0].get_ydata()) == list(result["power"].sel(analysis="bd"))
    assert list(drifts.lines[0].get_xdata()) == [-0.5, 0, 0.2]
    with pytest.raises(cb.InputError, match="plot_sensitivity takes"):
        cb.plot_sensitivity(result)


@pytest.mark.parametrize(
    ("alone", "ending"), [(90, "no patients."), (105, "error."), (150, "150.")]
)
def test_a_saving_is_denied_only_if_there_is_none(alone, ending):
    data = xr.Dataset({"n": 100, "mcse_n": 5.0, "n_trial_only": alone}, attrs={"n_sources": 1})
    assert _reading(data, "adaptive", "a goal").endswith(ending)


def test_power_that_is_bias_is_reported():
    with pytest.warns(cb.CutBayesWarning, match="also succeeds in .* with no effect"):
        sample_size(replace(BORROWING, distortion=-0.5), subgroup=1, method="pooled", n_sim=200)


def test_a_huge_effect_needs_the_smallest_trial():
    result = sample_size(replace(BORROWING, effect=100), subgroup=1, n_sim=50)
    assert result["n_control"].values.tolist() == [2, 6]


@pytest.mark.filterwarnings("ignore:At this size")  # which 100 unseeded trials can give by chance
def test_a_search_resumes_with_no_task_left_to_save(tmp_path, monkeypatch):
    search = partial(
        cb.sample_size, BORROWING, subgroup=1, n_sim=100, checkpoint=tmp_path, progressbar=False
    )
    first = search(power=0.5)
    monkeypatch.delattr(Checkpoint, "save")
    xr.testing.assert_identical(search(power=0.5), first)
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        search(power=0.6)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"effect": 0}, {}, "effect in '1' is 0, which is not above 0"),
        ({}, {"rule": cb.Rule(direction="below")}, "not below 0"),
        ({}, {"power": 0.02}, "no more than chance"),
        ({"effect": 0.001}, {}, "patients or more, and max_n is 20,000"),
        ({"n_external": 0}, {"drift": [1]}, "needs a subgroup and a source"),
        ({}, {"subgroup": 3}, "subgroup must be one of"),
        ({}, {"method": lambda study: [0, 0], "n_sim": 20}, "gave no interval"),
    ],
)
def test_a_goal_out_of_reach_is_refused_after_a_pilot_at_most(
    changes, options, message, monkeypatch
):
    tasks, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda task: tasks.append(task.n_trials) or run(task))
    with pytest.raises(cb.CutBayesError, match=message):
        sample_size(replace(BORROWING, **changes), **{"subgroup": 1} | options)
    assert sum(tasks) <= 200


def posterior(study, mean, sd):
    """A fit of `study` whose subgroup effects are independent and normal."""
    shares = study.prevalence
    effects = np.random.default_rng(0).normal(mean, sd, (4, 1000, len(shares)))
    return cb.cut_draws(effects @ shares.to_numpy(), effects, shares, study=study)


@pytest.fixture(scope="module")
def normal():
    sizes = {"n_control": [10_000, 20_000, 20_000], "n_treated": [10_000, 20_000, 20_000]}
    study = studies.scenario("continuous", **sizes, distortion=0, noise_sd=2).draw(0)
    return posterior(study, [0.2, 0.5, -0.1], 0.3)


def test_the_chance_of_success_is_the_textbook_assurance(normal):
    table = cb.next_trial(normal, n=600, enrol={"first two": [1, 2]}, share_treated=2 / 3)
    assert table.index.tolist() == ["1", "2", "3", "first two", "Overall"]
    assert table["share"].tolist() == pytest.approx([0.2, 0.4, 0.4, 0.6, 1])
    weights = np.vstack([np.eye(3), [1 / 3, 2 / 3, 0], [0.2, 0.4, 0.4]])
    mean, sd = weights @ [0.2, 0.5, -0.1], 0.3 * np.linalg.norm(weights, axis=1)
    se = 2 * np.sqrt(1 / 200 + 1 / 400)
    exact = stats.norm.cdf((mean - stats.norm.ppf(0.975) * se) / np.hypot(se, sd))
    assert_within(table["prob_success"], exact, table["mcse"])
    (ax,) = cb.plot_simulation(table)
    assert [bar.get_width() for bar in ax.patches] == table["prob_success"].tolist()


@pytest.mark.filterwarnings("ignore:The (conflict|residual_bias|common_distortion) check")
@pytest.mark.parametrize(
    ("family", "changes", "later"),
    [
        ("binary", {"effect": -0.15}, {}),
        ("count", {"effect": -0.4}, {}),
        ("ordinal", {"effect": -0.25}, {}),
        ("survival", {"effect": -0.15, "censoring_rate": 1, "hazard_shape": 1.5}, {}),
        ("survival", {"effect": -0.1, "estimand": "rmst"}, {"accrual": 1.3, "censoring_rate": 1}),
    ],
)
def test_with_a_known_effect_the_chance_is_the_simulated_power(family, changes, later):
    planned = studies.scenario(
        family, n_control=[5000] * 2, n_treated=5000, n_external=50, **changes
    )
    rule, fit = cb.Rule(direction="below"), posterior(planned.draw(0), changes["effect"], 1e-4)
    new = replace(planned, n_control=[150], n_treated=150, n_external=0, **later)
    simulated = cb.simulate(new, methods="trial_only", rule=rule, ci_prob=None, n_sim=1500, **QUIET)
    chance = cb.next_trial(fit, n=300, rule=rule, **later)["prob_success"]
    assert 0.3 < chance["1"] < 0.8
    assert_within(
        chance, simulated["success"][0, 0, 0].item(), simulated["mcse_success"][0, 0, 0].item()
    )


@pytest.mark.parametrize("measure", ["difference", "ratio", "odds_ratio", "hazard_ratio"])
def test_each_measure_has_its_simulated_power_where_less_is_better(measure, normal):
    sizes = {"n_control": [5000] * 2, "n_treated": 5000, "n_external": 0}
    truth = {"effect": 0, "baseline": [-0.3, 0.2], "hazard_ratio": 1.4, "higher_is_better": False}
    planned = studies.scenario("survival", **sizes | truth, distortion=0)
    study, rule = planned.draw(0), cb.Rule(measure=measure)
    hazards = np.outer(np.exp([-0.3, 0.2]), [1, 1.4])[..., None] * np.arange(1, 6) / 5
    curves = np.exp(-hazards + np.random.default_rng(0).normal(0, 1e-6, (4, 100, 2, 2, 1)))
    draws = {"cut_curves": curves, "cut_arms": curves[..., -1]}
    draws |= {"cut": np.diff(curves[..., -1])[..., 0]}
    draws |= {
        name.replace("cut", "analyst1"): v.mean(2, keepdims=True) for name, v in draws.items()
    }
    shares = {"subgroups": study.subgroups, "shares": tuple(study.shares), "about": describe(study)}
    fit = replace(normal, study=study, draws=draws, **shares)
    chance = cb.next_trial(fit, n=400, rule=rule)["prob_success"]["Overall"]
    new = replace(planned, n_control=[100] * 2, n_treated=100)
    found = cb.simulate(new, methods="trial_only", rule=rule, ci_prob=None, n_sim=500, **QUIET)
    assert 0.3 < chance < 0.8
    assert_within(chance, *(found[name][0, 0, -1].item() for name in ("success", "mcse_success")))


def test_a_level_of_an_overlapping_factor_has_the_power_of_two_proportions(normal):
    study = overlapping(0, "binary", external=False)
    draws = np.random.default_rng(0).normal(0.15, 1e-6, (4, 100, len(study.subgroups)))
    shares = {"subgroups": study.subgroups, "shares": tuple(study.shares), "about": describe(study)}
    fit = replace(normal, study=study, draws={"cut": draws, "analyst1": draws[..., 0]}, **shares)
    table = cb.next_trial(fit, n=400, enrol={"any a": ["a: 0", "a: 1"]})
    level = study.trial.query("b == '1'")
    risks = level["outcome"].mean() + 0.15 * (np.arange(2) - (level["arm"] == "treated").mean())
    exact = stats.norm.sf(stats.norm.ppf(0.975) - 0.15 / np.sqrt(risks @ (1 - risks) / 200))
    assert table.loc["b: 1", "prob_success"] == pytest.approx(exact, abs=0.003)  # t, not normal
    assert table.loc[["b: 1", "any a"], "share"].tolist() == pytest.approx([len(level) / 300, 1])
    with pytest.raises(cb.InputError, match="share no patient"):
        cb.next_trial(fit, n=400, enrol={"either": ["a: 0", "b: 1"]})


@pytest.mark.filterwarnings("ignore:The .* check")  # of so many trials, some warn by chance
def test_a_prediction_is_shrunken_without_being_asked():
    sizes = {"n_subgroups": 15, "n_control": 15, "n_treated": 15}
    planned, leads = cb.Scenario(family="continuous", effect=0.3, **sizes), []
    for seed in range(12):
        result = cb.estimate(planned.draw(seed))
        chances = [cb.next_trial(result, n=66, shrinkage=s)["prob_success"] for s in (None, False)]
        leads.append([chance.max() - chance["Overall"] for chance in chances])
    shrunken, lucky = np.mean(leads, axis=0)
    assert shrunken < 0.15 < 0.4 < lucky
    effects = cb.estimate(result.study, shrinkage="horseshoe").summary()["estimate"][:-1]
    assert cb.Scenario.from_fit(result).effect == pytest.approx(effects.tolist())


@pytest.mark.parametrize("measure", ["difference", "odds_ratio"])
def test_a_default_fit_predicts_as_a_shrunken_estimate_does(example, example_fit, measure):
    predict = partial(cb.next_trial, n=300, rule=cb.Rule(measure=measure))
    of_fit, expected = predict(example_fit), predict(cb.estimate(example, shrinkage="horseshoe"))
    error = np.hypot(of_fit["mcse"], expected["mcse"])
    assert_within(of_fit["prob_success"], expected["prob_success"], error)


def test_next_trial_refuses(normal):
    cases = {
        "share no patient": {"enrol": {"twice": [1, 1]}},
        "must be one of": {"enrol": {"other": [1, 9]}},
        "share the label": {"enrol": {"1": [1, 2]}},
        "accrual= does not apply": {"accrual": 2},
    }
    for message, options in cases.items():
        with pytest.raises(cb.InputError, match=message):
            cb.next_trial(normal, n=100, **options)
    with pytest.raises(cb.InputError, match="needs the patients"):
        cb.next_trial(replace(normal, study=None), n=100)
    with pytest.raises(cb.InputError, match="needs a fit or an estimate"):
        cb.next_trial(normal.study, n=100)


@pytest.mark.filterwarnings("ignore::cutbayes.CutBayesWarning")
def test_a_shrunken_prediction_keeps_the_protocols_overall_effect():
    study = studies.scenario("continuous", effect=0.0).draw(0)
    primary = cb.Primary(0.5, 0.1, estimand=study.estimand)
    result = studies.paper(study, primary=primary, interval="cut")
    assert cb.Scenario.from_fit(result).effect @ study.shares == pytest.approx(0.5)
    assert cb.next_trial(result, n=400).loc["Overall", "prob_success"] > 0.9
