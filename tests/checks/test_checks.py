import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cutbayes as cb
from cutbayes.checks import sampling
from cutbayes.cut import matching
from cutbayes.cut.closed_form import NormalCut
from tests import studies
from tests.oracles import assert_within, design


@pytest.mark.filterwarnings("ignore:The (common_distortion|covariate_model|overlap) check")
def test_nsw_with_four_subgroups_raises_the_alarm():
    study = studies.nsw_four()
    with pytest.warns(cb.CutBayesWarning, match="common_distortion check fails"):
        assert studies.paper(study).checks().loc["common_distortion", "value"] < 1e-5
    result = studies.paper(study, primary="adjusted", noise_sd="common")
    assert stats.f.isf(
        result.checks().loc["common_distortion", "value"], 3, 16422
    ) == pytest.approx(10.57, abs=0.005)
    assert result.summary().loc["0 / True", "estimate"] == pytest.approx(-3196, abs=0.5)


@pytest.mark.filterwarnings("ignore:The overlap check")
def test_nsw_with_two_subgroups_passes_and_says_the_evidence_is_weak():
    checks = studies.paper(studies.nsw(), noise_sd="common").checks()
    assert checks.loc["common_distortion", "status"] == "ok"
    assert "weak evidence" in checks.loc["common_distortion", "message"]
    assert "1686 (se 447" in checks.loc["conflict", "message"]


def test_binary_distortions_agree_with_statsmodels():
    study = studies.scenario("binary", covariate_effect=[0.5]).draw(0)
    data = study.data
    marks = design(data)[:, :3] * (data["source"] != "trial").to_numpy()[:, None]
    full, common = (
        sm.Logit(data["outcome"].to_numpy(), x).fit(disp=0)
        for x in (np.hstack([design(data), marks]), design(data, True))
    )
    result = studies.paper(study)
    assert (
        pytest.approx(np.array([full.params[-3:], full.bse[-3:]]))
        == result.distortions()[["estimate", "se"]].to_numpy().T
    )
    assert result.checks().loc["common_distortion", "value"] == pytest.approx(
        stats.chi2.sf(2 * (full.llf - common.llf), 2)
    )


@pytest.mark.parametrize(
    "scenario",
    [
        cb.Scenario(family="continuous", noise_sd={"a": 0.5, "b": 2}, **studies.THREE_SOURCES),
        *(studies.scenario(family, n_control=60) for family in ("binary", "count", "survival")),
    ],
    ids=lambda scenario: scenario.family,
)
def test_common_distortion_keeps_its_level(scenario):
    result = cb.simulate(
        scenario, methods="oracle", n_sim=1000, random_seed=0, cores=1, progressbar=False
    )
    assert_within(result["common_distortion_power"], 0.05, np.sqrt(0.05 * 0.95 / 1000))


def test_residual_bias_of_an_estimate_depends_on_its_direction():
    study = studies.noise_free(studies.LOPSIDED)
    assert studies.paper(study).residual_bias()["bias"].to_numpy() == pytest.approx(
        np.zeros(4), abs=1e-9
    )
    with pytest.warns(cb.CutBayesWarning, match="residual_bias"):
        result = studies.paper(study, direction="variance")
    assert result.residual_bias()["bias"].to_numpy() == pytest.approx(
        [0.891, -0.005, -0.404, -0.482], abs=5e-4
    )


@pytest.mark.filterwarnings("ignore:The overlap check")
@pytest.mark.parametrize(("shift", "status"), [(0.3, "ok"), (3, "warn"), (9, "fail")])
def test_overlap(shift, status):
    study = studies.scenario("continuous", covariate_effect=[0.2], covariate_shift=shift).draw(0)
    assert studies.paper(study).checks().loc["overlap", "status"] == status


def test_cells_with_no_spread_warn():
    study = studies.from_cells("continuous", [[9, 9]] * 3, mean=[[0, 1], [1, 2], [0, 1]], sd=0)
    with pytest.warns(cb.CutBayesWarning, match="Identical outcomes"):
        studies.paper(study)


def test_one_dominant_weight_warns():
    trial, external, arguments = studies.frames()
    external.loc[0, "w"] = 500
    with pytest.warns(cb.CutBayesWarning, match="effective patients"):
        studies.paper(cb.load_study(trial, external, **arguments), weights="w")


def test_each_flagged_check_warns_once_every_time_at_the_callers_line():
    study = studies.noise_free(studies.LOPSIDED)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        results = [cb.estimate(study, direction="variance") for _ in range(2)]
    assert (
        len(caught)
        == pd.concat([r.checks() for r in results])["status"].isin(["warn", "fail"]).sum()
        == 2
    )
    assert {warning.filename for warning in caught} == {__file__}


def test_checks_on_draws_can_fail():
    rng, prevalence = np.random.default_rng(0), np.array([0.5, 0.5])
    first, second = rng.normal(0, np.sqrt(0.5), (4, 1000)), rng.normal(size=(4, 1000, 2))
    for error, status in ((0, "ok"), (np.array([0.2, -0.2]), "fail")):
        check = sampling.against_closed_form(
            second + error, NormalCut(second, first[..., None], second @ prevalence[:, None]), True
        )
        assert check.status == status
    averages = second @ prevalence
    assert sampling.after_tilting(averages + 1, averages, first).status == "fail"


@pytest.mark.filterwarnings(
    "ignore:The (conflict|residual_bias) check", "ignore:.* had an event, against"
)
def test_an_impossible_risk_difference_fails_the_range_check():
    sizes = [[50, 50], [50, 50], [2000, 2]]
    study = studies.from_cells("binary", sizes, events=[[48, 48], [2, 2], [1900, 2]])
    assert studies.paper(study).checks().loc["range", "status"] == "ok"
    study = studies.from_cells("binary", sizes, events=[[48, 48], [2, 2], [1000, 2]])
    with pytest.warns(cb.CutBayesWarning, match="range check fails"):
        result = studies.paper(study, direction="identity")
    assert result.checks().loc["range", "value"] == -result.summary().loc["2", "estimate"] > 1


def test_the_skewness_check_measures_the_estimates_skewness():
    sizes = {"n_control": 40, "n_treated": 40, "n_external": [400] * 3}
    scenario = studies.scenario("count", distortion=0, **sizes)
    simulated = cb.simulate(
        scenario,
        methods=["bd"],
        n_sim=20_000,
        random_seed=0,
        keep_estimates=True,
        ci_prob=None,
        progressbar=False,
    )
    actual = stats.skew(simulated["estimate"].squeeze().transpose(..., "subgroup"))[:3].mean()
    checks = [studies.paper(scenario.draw(seed)).checks().loc["skewness"] for seed in range(9)]
    assert_within(np.median([check["value"] for check in checks]), actual, np.sqrt(6 / 20_000))
    assert {check["status"] for check in checks} == {"ok"}
    small = cb.Scenario(**studies.PAPER | {"family": "count", "dispersion": 0.6})
    with pytest.warns(cb.CutBayesWarning, match="skewness check warns"):
        studies.paper(small.draw(0))


@pytest.mark.filterwarnings(
    "ignore:The (conflict|residual_bias) check", "ignore:.* had an event, against"
)
def test_residual_bias_does_not_advise_the_direction_in_use():
    sizes = [[2000, 2000], [2000, 2000], [500, 20000]]
    study = studies.from_cells("binary", sizes, events=[[200, 1000], [300, 1100], [345, 19050]])
    status, message = studies.paper(study).checks().loc["residual_bias", ["status", "message"]]
    assert status == "warn"
    assert "default borrowing" in message
    assert "direction='bias'" not in message


def test_the_closed_form_catches_a_fault_in_the_step_that_moves_the_draws(monkeypatch):
    rng, right = np.random.default_rng(0), matching.regression
    first, second = rng.normal(0.5, 1, (4, 1000)), rng.normal(0, [1, 3], (4, 1000, 2))
    assert cb.cut_draws(first, second, [0.5, 0.5]).checks().loc["closed_form", "status"] == "ok"
    # Patched in place, so that the fault would reach any module that had imported the function.
    monkeypatch.setattr(right, "__code__", (lambda values, on: np.ones((1, 2))).__code__)
    with pytest.warns(cb.CutBayesWarning, match="closed_form check fails"):
        cb.cut_draws(first, second, [0.5, 0.5])


def test_a_check_that_cannot_fail_only_informs_or_is_left_out(example):
    result = cb.estimate(example)
    assert result.checks().loc["common_distortion", "status"] == "info"
    assert "residual_bias" not in result.checks().index
    with pytest.raises(cb.InputError, match="borrowing='pooled'"):
        result.residual_bias()


def test_no_check_or_side_table_loses_a_fit(example, monkeypatch, tmp_path):
    def broken(*_):
        raise IndexError("broken")

    for name in ("checks.sampling._conditioning", "checks.borrowing._borrowed"):
        monkeypatch.setattr(f"cutbayes.{name}", broken)
    monkeypatch.setattr("cutbayes.results.conventional.conventional_effects", broken)
    with pytest.warns(cb.CutBayesWarning, match="broken") as caught:
        fit = cb.fit(example, random_seed=1, progressbar=False)
        fit.save(tmp_path / "fit.nc")
    assert len(caught) == 3
    assert fit.checks().loc["conditioning", "status"] == "warn"
    assert cb.load_fit(tmp_path / "fit.nc").summary().equals(fit.summary())
