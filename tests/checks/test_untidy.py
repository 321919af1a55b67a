"""Each way to mislead is caught, and mended by the remedy that its check names."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import cutbayes as cb
from benchmarks import designs
from benchmarks.coverage import DESIGNS, true_effects
from cutbayes.checks.sampling import against_closed_form
from cutbayes.cut.closed_form import NormalCut
from cutbayes.cut.matching import condition
from cutbayes.errors import muted
from tests import studies
from tests.oracles import assert_within


def quietly(analyse, study, **options):
    with muted():
        return analyse(study, **options)


def rate_of_warning(name, check, trials, **loading):
    results = (quietly(studies.paper, DESIGNS[name](seed, **loading)) for seed in range(trials))
    return np.mean([result.checks().loc[check, "status"] != "ok" for result in results])


@pytest.mark.parametrize(
    ("name", "check", "remedy"),
    [
        ("half the slope", "covariate_model", "slopes='by_source'"),
        ("threshold", "covariate_model", "splines=['x']"),
        ("early hazard", "constant_distortion", "shift_over_time=True"),
    ],
)
def test_a_check_names_the_remedy(name, check, remedy):
    results = [quietly(studies.paper, DESIGNS[name](seed)) for seed in range(10)]
    messages = [result.checks().loc[check, "message"] for result in results]
    assert sum(remedy in message and "sds" in message for message in messages) >= 6


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("continuous", "covariate_model"),
        ("noisy subgroup", "common_distortion"),
        ("count", "residual_bias"),
    ],
)
def test_a_sound_trial_seldom_warns(name, check):
    assert rate_of_warning(name, check, 60) < stats.binom.isf(1e-4, 60, 0.05) / 60


def test_slopes_by_source_are_a_regression_with_that_interaction():
    study = DESIGNS["half the slope"](0)
    data = study.data.assign(x=lambda d: d["x"] - study.trial["x"].mean())
    data["outside_x"] = data["x"] * (data["source"] != "trial")
    model = smf.ols("outcome ~ 0 + subgroup + subgroup:arm + x + outside_x", data).fit()
    pooled = quietly(cb.estimate, study, slopes="by_source").summary("pooled")["estimate"]
    assert pooled[:-1].to_numpy() == pytest.approx(model.params.filter(like="treated").to_numpy())


@pytest.mark.parametrize("name", ["half the slope", "early hazard"])
@pytest.mark.slow
def test_the_default_has_none_of_the_papers_bias(name):
    errors = []
    for study in map(DESIGNS[name], range(60)):
        results = (quietly(analyse, study) for analyse in (studies.paper, cb.estimate))
        errors.append(
            [r.summary()["estimate"] - true_effects(name, study)["difference"] for r in results]
        )
    bias, error = np.mean(errors, axis=0), stats.sem(errors)
    assert np.abs(bias[0] / error[0]).max() > 3
    assert_within(bias[1], 0, error[1])


def test_a_shift_over_time_needs_periods():
    with pytest.raises(cb.InputError, match="family='survival'"):
        studies.paper(DESIGNS["binary"](0), shift_over_time=True)


@pytest.mark.slow
def test_a_varying_sd_gives_each_subgroup_its_own_error():
    study = designs.continuous(0, sd=np.array([1, 1, 3, 1])[designs.GROUP])
    sandwich = quietly(cb.estimate, study, borrowing="shared_shift").summary()["se"]
    varying, rigid = (
        quietly(studies.quiet_fit, study, borrowing="shared_shift", noise_sd=noise_sd)
        for noise_sd in ("varying", "by_source")
    )
    assert (varying.summary()["sd"] / sandwich).between(0.85, 1.2).all()
    # This trial's noisy subgroup departs by chance, which is another check's business.
    assert not varying.checks()["status"].drop("common_distortion").isin(["warn", "fail"]).any()
    assert rigid.checks().loc["calibration", "status"] == "warn"
    assert "noise_sd='varying'" in rigid.checks().loc["calibration", "message"]


def test_a_noisy_subgroups_distortion_has_its_own_error():
    sds = np.array([1, 1, 3, 1])
    trials = [designs.continuous(seed, sd=sds[designs.GROUP]) for seed in range(60)]
    tables = [quietly(cb.estimate, study).distortions() for study in trials]
    scores = np.array([(table["estimate"] - 0.5) / table["se"] for table in tables])
    assert_within((scores[:, 2] ** 2).mean(), 1, np.sqrt(2 / len(scores)))


@pytest.mark.parametrize(("per_cell", "status"), [(5, "ok"), (30, "warn")])
def test_calibration_allows_for_the_noise_in_a_small_rows_sandwich(per_cell, status):
    # The sample sd is 1.32 times the model's: p = 0.08 on 8 degrees of freedom, and 0.0004 on 58.
    cells = [
        pd.DataFrame({"g": g, "arm": arm, "y": sd * stats.zscore(np.arange(n), ddof=1)})
        for g, n, sd in (("a", per_cell, 1.32), ("b", 100, 1.0))
        for arm in (0, 1)
    ]
    rows = pd.concat(cells, ignore_index=True)
    study = cb.load_study(
        rows, None, family="continuous", outcome="y", arm="arm", control=0, subgroup="g"
    )
    check = quietly(studies.quiet_fit, study, noise_sd=1.0, draws=4000).checks().loc["calibration"]
    assert check["value"] == pytest.approx(1 / 1.32, abs=0.03)
    assert check["status"] == status


def test_a_pooled_fit_says_how_to_let_the_sd_vary():
    study = designs.continuous(0, sd=np.array([1, 1, 3, 1])[designs.GROUP])
    check = quietly(studies.pooled_fit, study).checks().loc["calibration"]
    assert check["status"] == "warn"
    assert "default borrowing" in check["message"]


def test_no_subgroup_of_a_pooled_fit_takes_the_whole_correction():
    """Alike subgroups with one distortion and no effect: by symmetry each is centred on 0."""
    study = studies.noise_free({"control": [10] * 4, "treated": 10, "external": 200}, 2.0)
    fit = studies.pooled_fit(study)
    table, alone = fit.summary()[:-1], fit.summary("trial_only")[:-1]
    assert_within(table["mean"], 0, table["mcse_mean"])
    assert (table["sd"] < 2 * alone["sd"]).all()
    assert not fit.flagged


@pytest.mark.parametrize(
    ("change", "status"),
    [(lambda y: y + 1, "ok"), (lambda y: y + 8, "warn"), (lambda y: 6 * y, "warn")],
    ids=["a shift", "another origin", "another unit"],
)
def test_conflict_warns_when_units_are_the_likelier_cause(change, status):
    trial, external, arguments = studies.frames()
    external["outcome"] = change(external["outcome"])
    result = quietly(lambda _: studies.paper(cb.load_study(trial, external, **arguments)), None)
    assert result.checks().loc["conflict", "status"] == status


@pytest.mark.parametrize(
    ("skewed", "error", "status"), [(False, 0, "ok"), (False, 0.5, "fail"), (True, 0, "not_run")]
)
def test_the_closed_form_can_fail_without_a_conjugate_model(skewed, error, status):
    rng, prevalence = np.random.default_rng(0), np.array([0.5, 0.5])
    analyst2 = rng.exponential(size=(4, 1000, 2)) if skewed else rng.normal(size=(4, 1000, 2))
    analyst1 = rng.normal(analyst2.mean(), 0.8, (4, 1000))
    cut = condition(analyst2, analyst1, prevalence)[0] + [error, -error]
    normal = NormalCut(analyst2, analyst1[..., None], analyst2 @ prevalence[:, None])
    check = against_closed_form(cut, normal, conjugate=False)
    assert check.status == status
    assert ("not compared" in check.message) == skewed


def test_borrowed_is_the_further_controls_that_give_the_same_width():
    sizes = np.array([[200, 470, 100, 230], [400, 940, 200, 460], [1620, 1800, 1140, 1440]])
    result = studies.paper(studies.from_cells("continuous", sizes, mean=0, sd=1))
    sizes[0] += result.borrowed()["borrowed"].round().astype(int).to_numpy()
    larger = studies.paper(studies.from_cells("continuous", sizes, mean=0, sd=1))
    ratio = larger.summary("trial_only")["se"] / result.summary()["se"]
    assert ratio[:-1].to_numpy() == pytest.approx(1, abs=0.005)


def test_a_very_noisy_registry_lends_nothing():
    study = studies.from_cells("continuous", [[50, 50]] * 3, mean=0, sd=[[1], [1], [3.5]])
    assert (studies.paper(study).borrowed()["borrowed"] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["survival", "count"])
def test_sparse_cells_cover(family):
    covered = []
    for seed in range(60):
        study, expected = designs.small_cells(seed, family, subgroups=10, per_cell=5, truth=True)
        table, true = quietly(cb.estimate, study).summary(), np.diff(expected, axis=0).ravel()[-1]
        covered += [table["lower"].lt(true) & table["upper"].gt(true)]
    assert np.mean(covered) > 0.92
