"""The trial's own rows are right for the population, though the regression or the design is not."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import cutbayes as cb
from benchmarks import real_trials
from benchmarks.coverage import DESIGNS, true_effects
from cutbayes.errors import muted
from tests import studies
from tests.oracles import assert_within

ROLES = {"outcome": "y", "arm": "arm", "control": 0}
SHORT = {"draws": 1000, "chains": 2}


def patients(n, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"a": rng.integers(2, size=n), "b": rng.integers(2, size=n), "x": rng.normal(size=n)}
    return pd.DataFrame(columns).assign(arm=np.arange(n) % 2), rng


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("a benefit that wanes", "difference"),
        ("a late region, as a subgroup", "treated"),
        ("lost outcomes", "difference"),
        ("lost binary outcomes, registry", "difference"),
        ("short exposure", "difference"),
        ("a strong covariate", "treated"),
    ],
)
def test_an_estimate_has_no_bias_and_is_not_too_sure(name, measure):
    scores = []
    for study in map(DESIGNS[name], range(40)):
        table = cb.estimate(study).summary(measure=measure)
        scores.append((table["estimate"] - true_effects(name, study)[measure]) / table["se"])
    assert_within(np.mean(scores, axis=0), 0, 1 / np.sqrt(40))
    assert np.std(scores, axis=0).max() < 1 + 3 / np.sqrt(2 * 40)


@pytest.mark.parametrize(
    "name",
    [
        "a benefit that wanes, registry",
        "lost outcomes",
        "six strata",
        "a noisy level",
        "counts with a curved covariate",
    ],
)
def test_a_fit_agrees_with_the_sandwich(name):
    study = DESIGNS[name](0)
    fit, estimate = studies.quiet_fit(study, **SHORT), cb.estimate(study)
    assert not fit.flagged.replace("convergence (warn)", "")
    for measure in ("difference", "control"):
        ours, theirs = fit.summary(measure=measure), estimate.summary(measure=measure)
        assert ((ours["mean"] - theirs["estimate"]).abs() < 0.3 * theirs["se"]).all()
        assert (ours["sd"] / theirs["se"]).between(0.85, 1.18).all()


def test_lost_outcomes_are_lins_regression_on_everyone():
    rows, rng = patients(4000)
    y = rows["x"] * (1 + rows["arm"]) + rng.normal(size=4000)
    rows["y"] = y.mask(rng.random(4000) < 0.6 * (rows["x"] > 0))
    roles = ROLES | {"family": "continuous", "covariates": "x", "subgroup": "a"}
    study = cb.load_study(rows, **roles, missing="keep")
    result, model = cb.estimate(study), smf.ols("y ~ arm * (a + x)", rows).fit()
    effects = model.predict(rows.assign(arm=1)) - model.predict(rows.assign(arm=0))
    row = result.summary().loc["Overall"]
    assert row["estimate"] == pytest.approx(effects.mean(), abs=0.05 * row["se"])
    assert study.prevalence["1"] == rows["a"].mean()
    counts = result.observed().xs("Overall")
    assert (counts["randomized"].sum(), counts["n"].sum()) == (4000, rows["y"].count())
    assert result.checks().loc["attrition", "status"] == "ok"
    with pytest.warns(cb.CutBayesWarning, match="differ from those analysed in 'x'"):
        cb.estimate(cb.load_study(rows, **roles, missing="drop"))


@pytest.mark.parametrize("sites", [6, 60, 180])
def test_strata_give_the_error_of_a_regression_on_them(sites):
    rows, rng = patients(360)
    rows["site"] = np.arange(360) * sites // 360
    rows["y"] = rng.normal(0, 2, sites)[rows["site"]] + rng.normal(size=360)
    study = cb.load_study(rows, **ROLES, family="continuous", subgroup="a", strata="site")
    result, model = cb.estimate(study), smf.ols("y ~ arm + a + C(site)", rows).fit()
    row = result.summary().loc["Overall"]
    assert row["estimate"] == pytest.approx(model.params["arm"], abs=0.25 * row["se"])
    assert row["se"] == pytest.approx(model.bse["arm"], rel=0.06)
    assert "adjusted for a and site." in str(result)


def test_a_stratum_that_is_a_subgroup_takes_nothing_from_borrowing():
    trial, external, roles = studies.frames()
    plain, stratified = (
        cb.estimate(cb.load_study(trial, external, **roles, strata=strata)).summary()
        for strata in ((), roles["subgroup"])
    )
    pd.testing.assert_frame_equal(plain, stratified)


def test_many_factors_cost_the_overall_effect_no_precision():
    errors = []
    for seed in range(20):
        study = real_trials.many_factors(seed)
        risks = study.trial.groupby("arm", observed=True)["outcome"]
        with muted():
            result = cb.estimate(study)
        errors.append([result.summary().loc["Overall", "se"], np.sqrt((risks.sem() ** 2).sum())])
    assert np.divide(*np.mean(errors, axis=0)) == pytest.approx(1, abs=0.02)
    assert "adjusted in part for f0, f1" in str(result)
    own, table = result.summary("trial_only"), result.summary()
    pd.testing.assert_series_equal(own.loc["Overall"], table.loc["Overall"])
    for rows in map(list, study.factors.values()):
        average = study.prevalence[rows] @ table["estimate"][rows]
        assert average == pytest.approx(table["estimate"]["Overall"])


def test_a_fit_with_many_factors_has_one_overall_row_whatever_the_registry():
    with muted():
        fits = [studies.quiet_fit(real_trials.many_factors(0, external=True), draws=300, chains=2)]
        study = fits[0].study
        alone = cb.load_study(
            study.trial,
            **ROLES | {"outcome": "outcome", "control": "control"},
            family="binary",
            factors=list(study.factors),
        )
        fits.append(studies.quiet_fit(alone, draws=300, chains=2))
    rows = [fit.summary(name).loc["Overall"] for fit, name in product(fits, ("cut", "trial_only"))]
    pd.testing.assert_series_equal(rows[0], rows[2], check_exact=True)
    assert rows[1][:5].to_numpy() == pytest.approx(rows[0][:5].to_numpy())


def test_a_factor_that_says_who_is_lost_is_adjusted_for_in_full():
    rows, rng = patients(300)
    names = [f"f{number}" for number in range(15)]
    rows[names] = rng.integers(2, size=(300, 15))
    rows["y"] = np.where(rng.random(300) < 0.5 * rows["f3"], np.nan, rng.random(300) < 0.25)
    with muted():
        study = cb.load_study(rows, **ROLES, family="binary", factors=names, missing="keep")
        assert "adjusted for f3, and in part for f0" in str(cb.estimate(study))


def test_a_row_with_nobody_at_risk_is_called_an_extrapolation(tmp_path):
    study = real_trials.late_region(0, subgroup="a")
    assert study.extrapolated == {"1": ("control", "treated")}
    fit = studies.quiet_fit(study, **SHORT)
    fit.save(tmp_path / "fit.nc")
    for result in (cb.estimate(study), cb.load_fit(tmp_path / "fit.nc")):
        assert "In 1, an arm has nobody left at risk" in str(result)
    row = fit.summary(measure="control").loc["Overall"]
    true = study.prevalence @ np.exp(-1.2 * np.exp([0, 0.4]))
    assert row["lower"] < true < row["upper"]


@pytest.mark.parametrize("unit", [1, 7, 365.25])
def test_the_default_horizon_is_the_end_of_a_fixed_follow_up(unit):
    rows, rng = patients(200)
    life = rng.exponential(60, 200)
    rows = rows.assign(t=life.clip(0, 28) / unit, y=life <= 28)
    study = cb.load_study(rows, **ROLES, family="survival", time="t", event=True, subgroup="a")
    assert study.horizon == 28 / unit
    survival = cb.estimate(study, primary="unadjusted").summary(measure="control")["estimate"]
    assert survival["Overall"] == pytest.approx(1 - rows.query("arm == 0")["y"].mean())


def test_a_rare_rows_risk_stays_above_zero():
    """The registry lowers the first subgroup's share of the variance less than its risk."""
    sizes, events = [[30, 300], [30, 300], [20, 3000]], [[0, 2], [1, 2], [3, 900]]
    with muted():
        result = cb.estimate(studies.from_cells("binary", sizes, events=events))
    risks = result.summary(measure="control")["estimate"]
    assert (risks >= 0).all()
    assert result.prevalence @ risks[:-1] == pytest.approx(2 / 330)


def test_an_arms_curve_counts_the_sampling_of_covariates():
    """With no censoring, survival at the horizon is a proportion, whose error is known."""
    rows, rng = patients(600)
    life = rng.exponential(np.exp(-1.5 * rows["x"]))
    rows = rows.assign(t=life.clip(0, 1), y=life <= 1)
    roles = ROLES | {"family": "survival", "time": "t", "event": True, "subgroup": "a"}
    fit = studies.quiet_fit(cb.load_study(rows, **roles, covariates="x"), **SHORT)
    band = fit.curves().loc[("Overall", "control")].iloc[-1]
    chances = np.exp(-np.exp(1.5 * rows["x"]))
    variance = (chances * (1 - chances)).mean() / 300 + chances.var() / 600
    sd = (band["upper"] - band["lower"]) / (2 * stats.norm.ppf(0.975))
    assert sd == pytest.approx(np.sqrt(variance), rel=0.1)


@pytest.mark.filterwarnings("ignore::cutbayes.CutBayesWarning")
def test_a_row_with_no_event_while_it_was_followed_has_no_interval(tmp_path):
    early = pd.DataFrame({"a": 0, "time": np.linspace(0.05, 0.2, 50), "y": 0})
    late = pd.DataFrame({"a": 1, "time": [0.58, 2, 2, 2, 2, 2, 2, 0.59], "y": [1, *[0] * 6, 1]})
    rows = pd.concat([early, late], ignore_index=True)
    roles = ROLES | {"family": "survival", "time": "time", "event": 1, "horizon": 0.6}
    study = cb.load_study(rows.assign(arm=rows.index % 2), **roles, subgroup="a")
    table = (result := cb.estimate(study)).summary()
    assert table["note"].tolist() == ["Follow-up is too short", "", "Follow-up is too short"]
    assert table.loc["1", "se"] == pytest.approx(np.sqrt(2 * 0.25 * 0.75 / 3), rel=0.2)
    cb.write_report(result, tmp_path / "report.html")
    assert "nan" not in (tmp_path / "report.html").read_text(encoding="utf-8").lower().split()


def with_strong_prognosis(family, **roles):
    """A population in which odds are proportional, and hazards are not. With the true effects."""
    luck = stats.logistic.ppf((np.arange(330) + 0.5) / 330)
    rows = pd.DataFrame(
        product(range(3), range(2), range(2), luck), columns=["x", "a", "arm", "luck"]
    )
    latent = 1.8 * (rows["x"] - 1) + rows["luck"] - rows["arm"] * (0.3 + rows["a"])
    rows["y"] = counted = np.digitize(latent, [-2.5, -1.3, -0.5, 0.3, 1.3, 1.8])
    if family == "survival":
        rows = rows.assign(y=1, time=np.exp(latent / 2))
        counted, roles = rows["time"] > 1.5, roles | {"time": "time", "event": 1, "horizon": 1.5}
    means = rows.assign(y=counted).pivot_table("y", "a", "arm")
    return cb.load_study(rows, family=family, id=False, **ROLES, **roles), (
        means[1] - means[0]
    ).to_numpy()


@pytest.mark.parametrize("family", ["ordinal", "survival"])
@pytest.mark.parametrize("roles", [{"subgroup": "a", "covariates": "x"}, {"factors": ["x", "a"]}])
def test_a_strong_prognosis_does_not_bias_a_rows_curve(family, roles):
    study, truth = with_strong_prognosis(family, **roles)
    result = cb.estimate(study)
    rows = result.summary().iloc[-3:-1]
    # There is no sampling error here. With one slope for both rows the bias is half an se.
    assert ((rows["estimate"] - truth).abs() < 0.15 * rows["se"]).all()
    assert "strongly prognostic" in cb.describe_methods(result)


def test_a_fit_has_the_prognostic_scores_slopes_too():
    study, truth = with_strong_prognosis("ordinal", subgroup="a", covariates="x")
    rows = studies.quiet_fit(study, **SHORT).summary()[:-1]
    assert ((rows["mean"] - truth).abs() < 0.15 * rows["sd"] + 4.5 * rows["mcse_mean"]).all()
