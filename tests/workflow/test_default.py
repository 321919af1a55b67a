"""The default analysis: adaptive borrowing, and the cut on each arm's whole overall outcome."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import cutbayes as cb
from benchmarks import designs
from cutbayes.errors import muted
from cutbayes.model.measures import average_hazard_ratio
from tests import studies
from tests.oracles import NormalModel, assert_normal, assert_within

CONJUGATE = {"noise_sd": 1.0, "priors": cb.Priors.vague()}
SHORT = {"draws": 500, "chains": 2}


@pytest.fixture(autouse=True)
def _quietly():
    with muted():
        yield


@pytest.mark.parametrize("departure", [0, 0.6, 3])
def test_a_fit_and_an_estimate_match_the_conjugate_algebra(departure):
    study = designs.continuous(0, departure=departure)
    exact = NormalModel(study)
    fit, estimate = studies.quiet_fit(study, **CONJUGATE), cb.estimate(study, noise_sd=1.0)
    for measure, weights in {"difference": [-1, 1], "control": [1, 0], "treated": [0, 1]}.items():
        mean, cov = exact.cut(weights)
        assert_normal(fit.summary(measure=measure)[:-1], mean, np.diag(cov))
        table = estimate.summary(measure=measure)[:-1]
        assert table["estimate"].to_numpy() == pytest.approx(mean, abs=1e-8)
        # A sandwich from n patients errs by 1/√(2n), and the smallest arm of a row has 10.
        assert_within(table["se"] / np.sqrt(np.diag(cov)), 1, 1 / np.sqrt(2 * 10), 2)
    mean, cov = exact.cut([-1, 1])
    assert_within(fit.closed_form.mean, mean, np.sqrt(np.diag(cov) / 2000))
    assert fit.departures()["estimate"].to_numpy() == pytest.approx(exact.departures)
    statuses = fit.checks().loc[["conditioning", "closed_form", "common_distortion"], "status"]
    assert statuses.tolist() == ["ok", "ok", "info"]
    assert departure < 3 or fit.borrowed().loc["0", "gave_way"] > 0.95


def test_three_arms_match_the_conjugate_algebra_for_any_two():
    study = designs.several_arms(0, "continuous")
    exact, fit = NormalModel(study), studies.quiet_fit(study, **CONJUGATE)
    for treated, control, weights in ((1, 0, [-1, 1, 0]), (2, 0, [-1, 0, 1]), (2, 1, [0, -1, 1])):
        (mean, cov), table = exact.cut(weights), fit.summary(treated=treated, control=control)
        assert_normal(table[:-1], mean, np.diag(cov))
        assert study.prevalence @ table["mean"][:-1] == pytest.approx(table["mean"]["Overall"])
    assert fit.summary().index.names == ["treated", "subgroup"]
    pd.testing.assert_frame_equal(fit.summary().loc["2"], fit.summary(treated="2"))
    assert list(fit.heterogeneity().index) == [("1", "group"), ("2", "group")]
    with pytest.raises(cb.InputError, match="not an arm"):
        fit.summary(treated="3")
    with pytest.raises(cb.InputError, match="two arms"):
        cb.estimate(study, direction="bias")


def test_several_arms_are_standardized_as_by_statsmodels():
    rows = designs.several_arms(1).trial.assign(x=np.random.default_rng(0).normal(size=300))
    roles = {"outcome": "outcome", "arm": "arm", "control": "control", "subgroup": "subgroup"}
    result = cb.estimate(cb.load_study(rows, family="binary", covariates="x", **roles))
    # The penalty on each treated arm's own slope, by Newton's method on statsmodels' likelihood.
    model = smf.logit("outcome ~ arm * (subgroup + x)", rows)
    is_narrow = np.array([name.endswith(":x") for name in model.exog_names])
    ridge, fitted = np.diag(is_narrow * rows["x"].var(ddof=0) / 0.7**2), np.zeros(len(is_narrow))
    for _ in range(20):
        fitted += np.linalg.solve(
            ridge - model.hessian(fitted), model.score(fitted) - ridge @ fitted
        )
    at_fitted = model.fit(fitted, maxiter=0, disp=0, method="bfgs", warn_convergence=False)
    for arm in ("1", "2"):
        risk = result.summary(treated=arm, measure="treated")["estimate"]["Overall"]
        assert risk == pytest.approx(at_fitted.predict(rows.assign(arm=arm)).mean())


@pytest.mark.slow
def test_a_conflict_is_tilted_away():
    """A narrow prior on the shift lets the registry pull Analyst 2's control arm far off."""
    study = designs.continuous(0)
    priors = cb.Priors(baseline=30, effect=30, covariates=30, distortion=0.02, correlation=0)
    fit = studies.quiet_fit(study, borrowing="shared_shift", noise_sd=1.0, priors=priors)
    exact = NormalModel(study, adaptive=False, shift_sd=0.02 * study.trial["outcome"].std(ddof=0))
    mean, cov = exact.cut([1, 0])
    assert_normal(fit.summary(measure="control")[:-1], mean, np.diag(cov))
    assert fit.checks().loc["conditioning", "message"].startswith("After tilting")


def few_events():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.arange(1200) % 3, "arm": np.arange(1200) % 2})
    outside = rows.index >= 160
    life = rng.weibull(np.where(outside, 0.7, 1.4)) * np.where(outside, 3, 6)
    rows = rows.assign(arm=rows["arm"] * ~outside, t=np.minimum(life, 1.2), y=life < 1.2)
    roles = {"outcome": "y", "event": True, "time": "t", "horizon": 1, "subgroup": "g"}
    return cb.load_study(
        rows[~outside], rows[outside], family="survival", arm="arm", control=0, **roles
    )


@pytest.mark.parametrize("load", [studies.gbsg, few_events])
def test_the_rows_imply_the_trials_own_overall_value_of_every_measure(load):
    fit = studies.quiet_fit(load(), **SHORT)
    curves = np.tensordot(fit.shares, fit.draws["cut_curves"], (0, 2))
    assert np.diff(fit.draws["cut_curves"]).max() < 1e-5
    control, treated = np.moveaxis(curves[..., -1], -1, 0)
    implied = {
        "control": control,
        "ratio": treated / control,
        "odds_ratio": treated / (1 - treated) / (control / (1 - control)),
        "hazard_ratio": average_hazard_ratio(curves),
    }
    for measure, draws in implied.items():
        row = fit.summary(measure=measure).loc["Overall"]
        assert [draws.mean(), draws.std(ddof=1)] == pytest.approx(
            [row["mean"], row["sd"]], rel=1e-4
        )


@pytest.mark.parametrize("family", designs.FAMILIES)
def test_external_data_cannot_change_the_last_digit_of_an_estimates_overall_row(family):
    both, alone = (cb.estimate(designs.overlapping(0, family, each)) for each in (True, False))
    for measure in both.measures:
        rows = [result.summary(measure=measure).loc["Overall"] for result in (both, alone)]
        pd.testing.assert_series_equal(*rows, check_exact=True)


def test_a_registry_whose_events_come_earlier_moves_no_hazard_ratio():
    """It has the trial's survival at the horizon, so a cut on the difference would not see it."""
    rng, outside = np.random.default_rng(0), np.arange(7000) >= 1000
    life = rng.standard_exponential(7000) ** np.where(outside, 1.3, 0.75)
    rows = pd.DataFrame({"g": rng.integers(2, size=7000), "arm": np.arange(7000) % 2 * ~outside})
    rows = rows.assign(t=np.minimum(life, 2), y=life < 2)
    roles = {"outcome": "y", "event": True, "time": "t", "horizon": 1, "factors": "g"}
    study = cb.load_study(
        rows[~outside], rows[outside], family="survival", arm="arm", control=0, **roles
    )
    for result in (studies.quiet_fit(study, **SHORT), cb.estimate(study)):
        (cut, _, _), (alone, cov, _) = (
            result.moments(name, "hazard_ratio", [(0, 1)])
            for name in (result.analyses[0], "trial_only")
        )
        assert_within(cut, alone, np.sqrt(np.diag(cov)), 1.5)


def test_a_binary_cells_posterior_variance_is_the_unbiased_one():
    """Without the correction it is 11/13 of that, for 12 patients."""
    events = np.tile([[4], [7], [10]], 6)
    study = studies.from_cells("binary", np.tile([[12], [12], [30]], 6), events=events)
    draws = studies.quiet_fit(study, draws=2500).draws["analyst1"]
    risks = events[:2, 0] / 12
    unbiased = (risks * (1 - risks)).sum() / 11 / 6
    # The prior that the subgroups share takes a little of it back.
    assert 0.93 < draws.var() / unbiased < 1.03


def test_a_ratio_inverts_when_the_arms_change_places(example_fit):
    ratios = [example_fit.summary(measure="odds_ratio", control=arm) for arm in example_fit.arms]
    assert (ratios[0]["median"] * ratios[1]["median"]).to_numpy() == pytest.approx(1, abs=1e-6)
    contrasts = example_fit.contrasts(measure="ratio")
    first, second = example_fit.subgroups[:2]
    medians = example_fit.summary(measure="ratio")["median"]
    assert contrasts["median"][f"{first} / {second}"] == pytest.approx(
        medians[first] / medians[second], rel=0.03
    )


@pytest.mark.parametrize(
    "analyse", [cb.estimate, lambda study: studies.quiet_fit(study, noise_sd=1.0)]
)
def test_simultaneous_intervals_of_independent_rows_are_sidaks(analyse):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"g": np.arange(4000) % 5, "arm": np.arange(4000) % 2, "y": rng.normal(size=4000)}
    )
    result = analyse(
        cb.load_study(rows, family="continuous", outcome="y", arm="arm", control=0, subgroup="g")
    )
    each, together = (
        result.summary(simultaneous=flag).eval("upper - lower") for flag in (False, True)
    )
    factor = stats.norm.ppf((1 + 0.95 ** (1 / 5)) / 2) / stats.norm.ppf(0.975)
    assert (together / each).to_numpy() == pytest.approx([factor] * 5 + [1], rel=0.03)


def site_study(**changes):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"country": np.arange(600) // 2 % 4, "arm": np.arange(600) % 2})
    rows = rows.assign(
        region=rows["country"] // 2, y=rng.normal(0.3 * rows["arm"] * rows["country"])
    )
    roles = {"outcome": "y", "arm": "arm", "control": 0, "factors": ["region", "country"]}
    return rows, cb.load_study(rows.assign(**changes), family="continuous", **roles)


def test_nested_factors_give_the_finer_ones_cells():
    rows, study = site_study()
    effects = rows.groupby(["country", "arm"])["y"].mean().unstack().diff(axis=1)[1].to_numpy()
    expected = [effects[:2].mean(), effects[2:].mean(), *effects, effects.mean()]
    assert cb.estimate(study).summary()["estimate"].to_numpy() == pytest.approx(expected)
    table = studies.quiet_fit(study, **CONJUGATE).summary()
    assert_within(table["mean"], expected, table["mcse_mean"])


@pytest.mark.parametrize("analyse", [cb.estimate, lambda study: studies.quiet_fit(study, **SHORT)])
def test_a_level_that_lacks_an_arm_costs_only_its_own_row(analyse):
    usual = cb.estimate(site_study()[1]).summary()
    result = analyse(
        site_study(country=lambda rows: rows["country"].mask(rows.index.isin([1, 3]), 9))[1]
    )
    table = result.summary()
    assert list(table.index[table.isna().any(axis=1)]) == ["country: 9"]
    assert_within(table.iloc[:, 0].drop("country: 9"), usual["estimate"], usual["se"], 0.5)
    assert result.heterogeneity()["p_value"].notna().all()
    assert "lacks an arm" in repr(result)


def test_missing_is_no_level_in_a_test_of_interaction():
    cells = [("a", 30, 50), ("b", 40, 60), (None, 50, 25)]
    rows = pd.concat(
        pd.DataFrame({"marker": level, "arm": arm, "y": 1 * (np.arange(100) < events[arm])})
        for level, *events in cells
        for arm in (0, 1)
    )
    roles = {"outcome": "y", "arm": "arm", "control": 0, "factors": "marker", "missing": "keep"}
    result = cb.estimate(cb.load_study(rows, family="binary", id=False, **roles))
    assert result.heterogeneity()["p_value"].item() == pytest.approx(1)


def test_limits_stay_in_their_measures_range():
    study = studies.from_cells(
        "binary", [[3, 40], [3, 40], [9, 90]], events=[[0, 9], [3, 20], [0, 20]]
    )
    result = cb.estimate(study)
    for measure, low, high in (("difference", -1, 1), ("treated", 0, 1), ("ratio", 0, np.inf)):
        ends = result.summary("trial_only", measure=measure)[["lower", "upper"]]
        assert ends.min(axis=None) >= low
        assert ends.loc["1", "upper"] == high


def test_a_smooth_factor_is_a_piecewise_linear_regression_whose_rows_average_to_the_overall():
    study = designs.smooth(0, "linear")
    trial, peaks = study.trial, study.smooth["x"]
    hats = np.array([np.interp(trial["x"], peaks, peak) for peak in np.eye(5)])
    data = trial.assign(**{f"h{k}": hat for k, hat in enumerate(hats)})
    model = smf.ols("outcome ~ arm * (a + h1 + h2 + h3 + h4)", data).fit()
    gain = model.predict(data.assign(arm="treated")) - model.predict(data.assign(arm="control"))
    table = cb.estimate(study).summary("trial_only")["estimate"][list(study.factors["x"])]
    assert table.to_numpy() == pytest.approx(hats @ gain / hats.sum(axis=1))
    fit, rows = studies.quiet_fit(study, **SHORT), list(study.factors["x"])
    average = (
        fit.idata.posterior["theta"].sel(subgroup=rows).to_numpy() @ fit.prevalence[rows].to_numpy()
    )
    np.testing.assert_allclose(
        np.sort(average, None), np.sort(fit.draws["analyst1"], None), atol=1e-10
    )


@pytest.mark.slow
def test_a_built_in_model_with_another_prior_keeps_its_measures_and_curves():
    study = designs.grouped(0, "survival")
    first, second = cb.build_models(study)
    with second:
        heavy = pm.StudentT("heavy", nu=3, sigma=8, dims="source")
    options = {"random_seed": 1, "progressbar": False} | SHORT
    changed = cb.cut_models(
        first, pm.do(second, {"distortion": heavy}), study.prevalence, **options
    )
    one, other = (fit.summary(measure="control") for fit in (changed, studies.quiet_fit(study)))
    assert_within(one["mean"], other["mean"], np.hypot(one["mcse_mean"], other["mcse_mean"]))
    assert changed.curves().loc[("0", "control", 1.0), "mean"] == pytest.approx(one["mean"]["0"])
    assert "hazard_ratio" in changed.measures


@pytest.mark.parametrize("design", [designs.continuous, designs.two_sources])
def test_a_row_that_is_far_out_borrows_nothing_however_far(design):
    for departure in (30, 3000):
        result = cb.estimate(design(0), distortion=[departure, 0, 0, 0])
        row, alone = (result.summary(name).iloc[0] for name in ("harmonized", "trial_only"))
        assert abs(row["estimate"] - alone["estimate"]) < 0.1 * alone["se"]
        assert row["se"] == pytest.approx(alone["se"], rel=0.1)


def test_levels_without_a_competing_event_do_not_decide_the_other_rows():
    """Four competing events cannot fix the slopes of five factors."""
    data = designs.overlapping(0, "survival", external=False).data
    data["status"] = data["outcome"].astype(int)
    data.loc[data.index[data["status"] == 0][:4], "status"] = 2
    roles = {"family": "survival", "outcome": "status", "event": 1, "time": "time", "horizon": 1}
    roles |= {"arm": "arm", "control": "control", "factors": designs.FIVE}
    competing, plain = (
        cb.estimate(cb.load_study(data, **roles, **codes)).summary()
        for codes in ({"competing": 2}, {"no_event": [0, 2]})
    )
    assert_within(competing["estimate"], -plain["estimate"], plain["se"], 0.5)
    assert competing["se"].to_numpy() == pytest.approx(plain["se"].to_numpy(), rel=0.2)
