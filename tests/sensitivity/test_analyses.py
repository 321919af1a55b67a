import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols

import cutbayes as cb
from tests import studies
from tests.oracles import assert_within, conjugate_cut

QUIET = {"progressbar": False}


@pytest.fixture(scope="module")
def fit():
    study = cb.Scenario(
        family="continuous", effect=[0, 0.2, 0.8, 0.6], **studies.THREE_SOURCES
    ).draw(0)
    return studies.pooled_fit(study, noise_sd=1.0, priors=cb.Priors.vague())


def test_harmonization_path_runs_from_pooled_to_harmonized(example, example_fit):
    for result, start in ((studies.paper(example), "pooled"), (example_fit, "analyst2")):
        path = cb.sensitivity.harmonization_path(result)
        assert path["lower"].sel(fraction=0).values == pytest.approx(
            result.summary(start)["lower"].values
        )
        assert path["upper"].sel(fraction=1).values == pytest.approx(
            result.summary()["upper"].values
        )


def test_at_fraction_0_the_default_is_the_regression_that_borrows():
    trial, external, roles = studies.frames(covariate_effect=[], covariate_shift=0)
    study = cb.load_study(trial, external, **roles)
    result = cb.estimate(study, borrowing="shared_shift", noise_sd="common", primary="unadjusted")
    rows = pd.concat([trial, external]).assign(treated=lambda d: 1 * (d["arm"] == "treated"))
    formula = "outcome ~ 0 + subgroup + subgroup:treated + I(1 * (source != 'trial'))"
    slopes = ols(formula, rows).fit().params.filter(like=":treated")
    path = cb.sensitivity.harmonization_path(result)["estimate"]
    assert path.sel(fraction=0).values[:-1] == pytest.approx(slopes.to_numpy())


def test_a_fits_ratio_goes_by_medians_and_logs(example_fit):
    path = cb.sensitivity.harmonization_path(example_fit, fractions=[0.5], measure="ratio")
    ends = [example_fit.summary(name, measure="ratio")["median"] for name in ("analyst2", "cut")]
    assert path["estimate"].values[0] == pytest.approx(np.sqrt(np.prod(ends, axis=0)), rel=1e-12)
    assert path.attrs["threshold"] == 1
    assert "ratio" in path.attrs["effect_label"]
    with pytest.raises(cb.InputError, match="Give the ratio itself"):
        cb.sensitivity.prior_path(example_fit, measure="ratio", threshold=0)


@pytest.mark.filterwarnings("ignore:The (common_distortion|residual_bias) check")
def test_borrowing_path_reuses_the_compiled_model(fit, monkeypatch):
    monkeypatch.setattr("cutbayes.sampling.compilation.rewrite_pregrad", None)
    path = cb.sensitivity.borrowing_path(fit, powers=[0, 0.1], **QUIET)
    for power in (0, 0.1):
        mean, cov, _ = conjugate_cut(
            fit.study, weights=np.where(fit.study.data["source"] == "trial", 1, power)
        )
        assert_within(
            path["estimate"].sel(power_prior=power)[:-1], mean, np.sqrt(np.diag(cov) / 2000)
        )


def test_leaving_a_source_out(fit):
    data = cb.sensitivity.leave_one_source_out(fit, **QUIET)
    mean, cov, _ = conjugate_cut(
        fit.study, weights=(fit.study.data["source"] != "a").to_numpy(float)
    )
    assert_within(data["estimate"].sel(left_out="a")[:-1], mean, np.sqrt(np.diag(cov) / 2000))
    assert np.ptp(data["estimate"].sel(subgroup="Overall").values) == 0
    assert len(cb.plot_sensitivity(data)) == 5


def test_prior_path_moves_analyst_1_too(fit):
    path = cb.sensitivity.prior_path(fit, factors=[0.0005, 1], **QUIET)
    tight, wide = path["estimate"].sel(subgroup="Overall").values
    assert abs(tight) < 0.1 * abs(wide)
    assert "changes for" in path.attrs["reading"]


def test_prevalence_uncertainty_averages_by_each_sampled_mix(fit):
    data = cb.sensitivity.prevalence_uncertainty(fit, n_samples=3, **QUIET)
    averages = (data["estimate"] * data["prevalence"])[:, :-1].sum("subgroup")
    assert averages.values == pytest.approx(data["estimate"].sel(subgroup="Overall").values)
    assert data["prevalence"][:, :-1].std("sample").min() > 0


def test_each_of_several_arms_is_read_from_the_refits():
    trial, external, roles = studies.frames("binary")
    is_other = (trial.index % 2 == 1) & (trial["arm"] == "treated")
    study = cb.load_study(trial.assign(arm=trial["arm"].mask(is_other, "other")), external, **roles)
    fit, alone = (studies.quiet_fit(study, power_prior=power) for power in (1, 0))
    path = cb.sensitivity.leave_one_source_out(fit, measure="odds_ratio", **QUIET)
    assert path["upper"].dims == ("treated", "left_out", "subgroup")
    for name, result in (("(none)", fit), ("external", alone)):
        expected = result.summary(measure="odds_ratio", treated="other")["median"].to_numpy()
        assert path["estimate"].sel(treated="other", left_out=name).values == pytest.approx(
            expected
        )
    one = cb.sensitivity.borrowing_path(
        fit, powers=[1], treated="other", control="treated", **QUIET
    )
    expected = fit.summary(treated="other", control="treated")["lower"].to_numpy()
    assert one["lower"].values[0] == pytest.approx(expected)


def test_compare(example, example_fit):
    table = cb.compare({"cut": example_fit, "quick": cb.estimate(example)})
    pd.testing.assert_series_equal(table.loc["cut", "lower"], example_fit.summary()["lower"])
    assert table.attrs["reading"].startswith("Across the analyses")
    assert [text.get_text() for text in cb.plot_forest(table).get_legend().get_texts()] == [
        "cut",
        "quick",
        "Overall effect",
    ]


def test_compare_draws_no_conclusion_from_unlike_results():
    results = {
        family: cb.estimate(studies.scenario(family).draw(0)) for family in ("binary", "count")
    }
    assert "different effects" in cb.compare(results).attrs["reading"]
    results["count"] = cb.estimate(cb.Scenario(family="binary", **studies.LOPSIDED).draw(0))
    assert "different subgroups" in cb.compare(results).attrs["reading"]
