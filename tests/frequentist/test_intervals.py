import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cutbayes as cb
from benchmarks import designs
from tests import studies
from tests.oracles import assert_within, conjugate_cut, design


def load(family="continuous", **changes):
    trial, external, arguments = studies.frames(family, **changes)
    return cb.load_study(trial, external, **arguments)


def assert_covers(scenario, method, n_sim=2000):
    result = cb.simulate(
        scenario, methods={"bd": method}, n_sim=n_sim, random_seed=0, progressbar=False
    )
    assert 0.93 <= result["coverage"].min() <= result["coverage"].max() <= 0.97


def test_a_cell_of_twelve_with_extreme_outcomes_takes_variance_from_the_others():
    events = np.array([[1, 6, 6, 6], [11, 6, 6, 6]])  # by arm and subgroup
    arm, group, rank = np.indices((2, 4, 12)).reshape(3, -1)
    rows = pd.DataFrame({"arm": arm, "group": group, "y": rank < events[arm, group]})
    roles = {"family": "binary", "outcome": "y", "arm": "arm", "control": 0, "subgroup": "group"}
    cells = events / 12 * (1 - events / 12) / 11
    moderated = np.maximum(cells, cells + (1 - 12 / 20) * (cells.mean(axis=1)[:, None] - cells))
    se = cb.estimate(cb.load_study(rows, **roles)).summary()["se"][:-1]
    np.testing.assert_allclose(se, np.sqrt(moderated.sum(axis=0)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cutbayes.CutBayesWarning")
def test_simultaneous_intervals_hold_in_cells_of_twelve():
    def holds(seed):
        study, expected = designs.small_cells(seed, "binary", 8, 12, truth=True)
        rows = cb.estimate(study).summary(simultaneous=True)[:-1]
        effect = np.diff(expected[:, 0]).item()
        return ((rows["lower"] < effect) & (effect < rows["upper"])).all()

    assert_within(np.mean([holds(seed) for seed in range(1000)]), 0.95, np.sqrt(0.95 * 0.05 / 1000))


def test_analytic_errors_are_the_papers_formula():
    study = cb.Scenario(family="continuous", distortion=1, **studies.GLIOBLASTOMA).draw(0)
    theory = cb.theory.stratified(
        prevalence=study.prevalence,
        n_control=100,
        n_treated=200,
        n_external=study.counts["external"],
    )
    result = studies.paper(study, interval="analytic", noise_sd=1)
    for name in ("harmonized", "pooled", "trial_only"):
        assert result.summary(name)["se"].to_numpy()[:-1] == pytest.approx(
            theory["sd"].sel(estimator=name).values
        )


def test_cut_errors_are_the_conjugate_posteriors():
    study = load()
    mean, cov, _ = conjugate_cut(study)
    table = studies.paper(study, direction="variance", interval="cut", noise_sd=1).summary()[:-1]
    assert (
        pytest.approx(np.array([mean, np.sqrt(np.diag(cov))]))
        == table[["estimate", "se"]].to_numpy().T
    )


def test_trial_only_sandwich_is_hc2():
    study = load()
    expected = (
        sm.OLS(study.trial["outcome"].to_numpy(), design(study.trial)).fit(cov_type="HC2").bse[3:6]
    )
    assert studies.paper(study).summary("trial_only")["se"].to_numpy()[:-1] == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_survival_intervals_allow_for_many_slopes():
    sizes = {"n_control": [50], "n_treated": [50], "n_external": 0}
    scenario = cb.Scenario(
        family="survival", horizon=1, baseline=0, covariate_effect=[0.1] * 12, **sizes
    )
    result = cb.simulate(
        scenario, methods=["trial_only"], n_sim=3000, random_seed=0, progressbar=False
    )
    assert_within(result["coverage"], 0.95, np.sqrt(0.95 * 0.05 / 3000))


@pytest.mark.parametrize("interval", ["sandwich", "analytic"])
def test_coverage_under_a_common_distortion(interval):
    assert_covers(
        cb.Scenario(family="continuous", distortion=1, **studies.GLIOBLASTOMA),
        {"interval": interval},
    )


@pytest.mark.slow
@pytest.mark.parametrize("interval", ["bootstrap", "parametric_bootstrap"])
def test_bootstrap_coverage_under_a_common_distortion(interval):
    assert_covers(
        cb.Scenario(family="continuous", distortion=1, **studies.GLIOBLASTOMA),
        {"interval": interval, "n_bootstrap": 400},
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"baseline": [-1, 0, 1, 2], "randomization": "simple"},
        {"noise_sd": {"external": 0.5}},
        studies.THREE_SOURCES,
        {
            "family": "binary",
            "effect": 0.1,
            "distortion": 0.5,
            "covariate_effect": [0.5],
            "covariate_shift": 1,
        },
    ],
    ids=["prognostic", "variances", "sources", "binary"],
)
def test_default_coverage_in_hard_designs(changes):
    assert_covers(
        cb.Scenario(**{"family": "continuous", "distortion": 1} | studies.GLIOBLASTOMA | changes),
        "bd",
    )


@pytest.mark.parametrize(
    ("family", "interval", "weights"),
    [
        ("continuous", "bootstrap", "propensity"),
        ("continuous", "bootstrap", "w"),
        ("binary", "bootstrap", None),
        ("binary", "parametric_bootstrap", None),
        ("count", "parametric_bootstrap", None),
        ("survival", "bootstrap", None),
    ],
)
def test_bootstraps_agree_with_the_linearization(family, interval, weights):
    study = load(family, n_control=150, n_treated=150, n_external=[200, 300, 400])
    twin = "sandwich" if interval == "bootstrap" else "analytic"
    resampled, linear = (
        studies.paper(study, interval=i, weights=weights, n_bootstrap=400, random_seed=0)
        for i in (interval, twin)
    )
    for name in ("harmonized", "weighted"):
        assert_within(
            resampled.summary(name)["se"] / linear.summary(name)["se"], 1, 1 / np.sqrt(2 * 400)
        )


def test_a_bootstrap_repeats_with_its_seed_and_refits_the_matching():
    study = load()
    first, again, other = (
        studies.paper(
            study, interval="bootstrap", weights="matching", n_bootstrap=60, random_seed=s
        )
        for s in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first.summary(), again.summary())
    assert not first.summary().equals(other.summary())


def test_a_cut_interval_that_is_too_narrow_for_the_bias_direction_warns():
    with pytest.warns(cb.CutBayesWarning, match="interval check"):
        studies.paper(
            studies.noise_free(studies.LOPSIDED | {"n_external": [2000, 1, 1, 1]}), interval="cut"
        )


def difference_of_means(study):
    data = study.data
    means = data.groupby(["arm", "subgroup"], observed=True)["outcome"].mean()
    return means["treated"] - means["control"]


@pytest.mark.filterwarnings("ignore:The residual_bias check")
@pytest.mark.parametrize("direction", ["bias", "variance"])
@pytest.mark.slow
def test_a_users_estimator_matches_the_built_in_one(direction):
    study = cb.Scenario(family="continuous", distortion=0.3, **studies.LOPSIDED).draw(0)
    own = studies.paper(
        study, estimator=difference_of_means, direction=direction, n_bootstrap=600, random_seed=0
    ).summary()
    built_in = studies.paper(study, direction=direction)
    pooled = built_in.summary("pooled")
    gap = abs(pooled.loc["Overall", "estimate"] - own.loc["Overall", "estimate"])
    # The bootstrap's Σπ/(π'Σπ) errs by about sd_k/(sd of the average · √replicates).
    error = (
        1e-9
        if direction == "bias"
        else gap * pooled["se"] / pooled.loc["Overall", "se"] / np.sqrt(600)
    )
    assert_within(own["estimate"], built_in.summary()["estimate"], error)
    if direction == "bias":
        assert_within(own["se"] / built_in.summary()["se"], 1, 1 / np.sqrt(2 * 600))


@pytest.mark.filterwarnings("ignore:The common_distortion check")
@pytest.mark.parametrize("family", ["binary", "count", "survival"])
def test_a_users_bias_direction_removes_most_of_a_distortion(family):
    study = studies.scenario(
        family, n_control=400, n_treated=400, n_external=[100, 1000, 3000], distortion=0.5
    ).draw(0)

    own, built_in = (
        studies.paper(study, estimator=studies.pooled_effects, n_bootstrap=100, random_seed=0),
        studies.paper(study),
    )
    correction = (built_in.summary() - built_in.summary("pooled"))["estimate"].abs().max()
    assert (own.summary() - built_in.summary())["estimate"].abs().max() < 0.1 * correction


def test_an_estimator_may_return_a_summary_column():
    study = studies.scenario("continuous").draw(0)

    def pooled(resampled):
        return studies.paper(resampled).summary("pooled")["estimate"]

    own = studies.paper(
        study, estimator=pooled, direction="identity", n_bootstrap=50, random_seed=0
    )
    expected = studies.paper(study, direction="identity").summary()["estimate"]
    pd.testing.assert_series_equal(own.summary()["estimate"], expected)


def two_factors(rng, n=300):
    rows = pd.DataFrame({name: rng.integers(2, size=n) for name in ("a", "b")})
    return rows.assign(arm=np.arange(n) % 2)


@pytest.mark.parametrize("factors", [["a"], ["a", "b"]])
def test_top_levels_that_nobody_reaches_do_not_narrow_an_interval(factors):
    rng = np.random.default_rng(0)
    rows = two_factors(rng).assign(y=rng.integers(5, size=300))
    roles = {"family": "ordinal", "outcome": "y", "arm": "arm", "control": 0, "factors": factors}
    se = cb.estimate(cb.load_study(rows, levels=list(range(7)), **roles)).summary()["se"]
    welch = np.sqrt((rows.groupby(["a", "arm"])["y"].sem() ** 2).groupby("a").sum())
    ratio = se[:2].to_numpy() / welch
    assert 1 <= ratio.min() <= ratio.max() < 1.1


@pytest.mark.parametrize("factors", [["a"], ["a", "b"]])
def test_an_arm_in_which_everybody_has_the_event_has_a_hazard_ratio(factors):
    rng = np.random.default_rng(0)
    rows = two_factors(rng)
    time = rng.uniform(1, np.where(rows["arm"], 27, 32))
    rows = rows.assign(t=time.clip(max=28), y=1 * (time < 28))
    roles = {"outcome": "y", "event": 1, "time": "t", "horizon": 28, "arm": "arm", "control": 0}
    result = cb.estimate(cb.load_study(rows, family="survival", factors=factors, **roles))
    table = result.summary(measure="hazard_ratio")
    assert "note" not in table
    # With no censoring it is the odds of Mann and Whitney's statistic, whose variance is DeLong's.
    is_first = time[1::2, None] < time[::2]
    share = is_first.mean()
    variance = sum(is_first.mean(axis).var(ddof=1) for axis in (0, 1)) / 150
    se = np.sqrt(variance) / (share * (1 - share))
    assert abs(np.log(table["estimate"]["Overall"] * (1 - share) / share)) < 0.3 * se
    assert table["se"]["Overall"] == pytest.approx(se, rel=0.05)


@pytest.mark.filterwarnings("ignore::cutbayes.CutBayesWarning")
@pytest.mark.parametrize("treated", [[6, 7, 12, -15], [0.8, 1, 2, 3.6, 7]])
def test_a_small_row_whose_last_patients_have_the_event_spoils_no_interval(treated):
    rng = np.random.default_rng(0)
    large = pd.DataFrame({"row": "large", "arm": np.arange(120) % 2, "x": rng.normal(size=120)})
    large["t"] = rng.exponential(15 * np.exp(-large["x"]))
    control = [2, 4, 7, 12, 15, 19.9]  # a negative time is a censored one
    small = pd.DataFrame({"row": "small", "arm": 1, "x": 0.0, "t": control + treated})
    small.loc[:5, "arm"], small.loc[5, "x"] = 0, 2
    rows = pd.concat([large, small], ignore_index=True)
    rows = rows.assign(y=1 * rows["t"].between(0, 20), t=rows["t"].abs().clip(upper=20))
    roles = {"outcome": "y", "event": 1, "time": "t", "horizon": 20, "arm": "arm", "control": 0}
    study = cb.load_study(rows, family="survival", subgroup="row", covariates=["x"], **roles)
    result = cb.estimate(study)
    for measure in ("difference", "hazard_ratio"):
        ours, usual = result.summary(measure=measure), result.conventional(measure)
        ends = [table.loc["Overall", ["lower", "upper"]].astype(float) for table in (ours, usual)]
        widths = np.ptp(ends if measure == "difference" else np.log(ends), axis=1)
        assert 0.7 < widths[0] / widths[1] < 1.2
        assert ours["se"]["small"] < 2
