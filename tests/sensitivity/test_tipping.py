from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import pytest

import cutbayes as cb
from cutbayes.errors import muted
from cutbayes.sensitivity.tipping import has_tipping_points
from cutbayes.workflow.repeating import repeat
from tests import studies
from tests.oracles import assert_within

tipping_point = partial(cb.sensitivity.tipping_point, progressbar=False)
SEEDED = {"random_seed": 1, "progressbar": False}


def estimate(study, **options):
    with muted():
        return cb.estimate(study, **options)


@pytest.mark.parametrize("borrowing", ["pooled", "shared_shift"])
@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_an_estimates_tipping_point_puts_the_end_at_the_threshold(family, borrowing):
    again = partial(estimate, studies.scenario(family).draw(0), borrowing=borrowing)
    points = tipping_point(again(distortion={"1": 0.1}), threshold=0.02)
    for label, point in points.to_dataframe().iterrows():
        table = again(distortion={"1": 0.1, label: point["tipping_point"]}).summary()
        assert table.loc[label, point["end"]] == pytest.approx(0.02, abs=1e-6)


@pytest.mark.parametrize(("family", "measure"), [("continuous", "difference"), ("count", "ratio")])
@pytest.mark.slow
def test_on_a_curve_that_turns_back_it_is_the_nearest_crossing_or_none(family, measure):
    study, extras = studies.scenario(family).draw(0), np.linspace(-2, 2, 101)
    tables = [estimate(study, distortion={"3": x}).summary(measure=measure) for x in extras]
    lower = np.array([table.loc["3", "lower"] for table in tables])
    start, least, most = lower[50], lower.min(), lower.max()
    assert most > max(lower[0], lower[-1])  # it does turn back
    find = partial(tipping_point, estimate(study), subgroups="3", measure=measure)
    for threshold in (0.03 * start + 0.97 * most, (start + most) / 2, (start + least) / 2):
        crossings = extras[1:][np.diff(lower > threshold)] - 0.02
        nearest = min(crossings, key=abs)
        assert find(threshold=threshold)["tipping_point"] == pytest.approx(nearest, abs=0.02)
    beyond = find(threshold=most + 0.1 * (most - least))
    assert beyond["tipping_point"].isnull()
    assert "the model gives way" in beyond.attrs["reading"]


@pytest.mark.parametrize("options", [{}, {"shrinkage": True}, {"borrowing": "shared_shift"}])
def test_the_quick_search_finds_what_a_scan_of_estimates_does(example, options):
    row, extras = example.subgroups[0], np.linspace(-5, 5, 41)
    tables = [estimate(example, distortion={row: x}, **options) for x in extras]
    ends = [table.summary(measure="ratio").loc[row, ["lower", "upper"]] for table in tables]
    lower, upper = np.array(ends).T
    find = partial(tipping_point, tables[20], subgroups=row, measure="ratio", refit=False)
    for extreme in (lower.min(), lower.max()):
        threshold = 0.2 * lower[20] + 0.8 * extreme
        crosses = np.diff(lower > threshold) | np.diff(upper > threshold)
        nearest = min(extras[1:][crosses] - 0.125, key=abs)
        assert find(threshold=threshold)["tipping_point"] == pytest.approx(nearest, abs=0.15)
    assert find(threshold=0.9 * lower.min())["tipping_point"].isnull()


def test_several_arms_a_smooth_factor_and_a_row_that_lacks_an_arm():
    trial, external, roles = studies.frames("binary", n_treated=120)
    is_other = (trial.index % 2 == 1) & (trial["arm"] == "treated") & (trial["subgroup"] != "1")
    factors = {"subgroup": None, "covariates": [], "factors": ["subgroup", "x1"], "smooth": ["x1"]}
    with muted():
        trial = trial.assign(arm=trial["arm"].mask(is_other, "other"))
        study = cb.load_study(trial, external, **roles | factors)
    result, row = estimate(study), study.subgroups[5]
    threshold = 0.98 * result.summary(measure="ratio").loc[("other", row), "lower"]
    find = partial(tipping_point, result, measure="ratio", threshold=threshold)
    points = find(subgroups=[row, "subgroup: 1"])
    assert points["tipping_point"].dims == ("treated", "subgroup")
    found, lacking = points["tipping_point"].sel(treated="other").values
    moved = estimate(study, distortion={row: found}).summary(measure="ratio", treated="other")
    assert moved.loc[row, "lower"] == pytest.approx(threshold, rel=1e-6)
    assert np.isnan(lacking)
    assert find(subgroups=row, treated="other")["tipping_point"].values.tolist() == [found]


@pytest.mark.parametrize("refit", [True, False])
def test_a_fits_tipping_point_puts_the_end_at_the_threshold(example, example_fit, refit):
    label = example.counts["control"].idxmin()  # ten of them, so its posterior is skewed
    read = partial(cb.CutFit.summary, measure="ratio")
    start = read(example_fit).loc[label]
    threshold = start["lower"] - 0.1 * (start["median"] - start["lower"])
    point = tipping_point(
        example_fit, subgroups=label, measure="ratio", threshold=threshold, refit=refit
    )
    with muted():
        distortion = {label: point["tipping_point"].item()}
        row = read(studies.quiet_fit(example, distortion=distortion, random_seed=2)).loc[label]
    assert_within(row["lower"], threshold, np.sqrt(2) * row["mcse_lower"])
    assert f"interval for “{label}” ends at" in point.attrs["reading"]
    assert ("about" in point.attrs["reading"]) != refit


@pytest.mark.slow
def test_a_model_whose_prior_was_changed_keeps_its_tipping_points(example):
    first, second = cb.build_models(example)
    with second:
        heavy = pm.StudentT("heavy", nu=3, sigma=8, dims="source")
    fit = cb.cut_models(first, pm.do(second, {"distortion": heavy}), example.prevalence, **SEEDED)
    label = example.subgroups[2]
    start = fit.summary().loc[label]
    find = partial(tipping_point, fit, subgroups=label, threshold=start["lower"] - start["sd"] / 5)
    for refit in (True, False):
        point = find(refit=refit)
        distortion = dict.fromkeys(fit.subgroups, 0.0) | {label: point["tipping_point"].item()}
        row = repeat(fit, distortion=distortion).summary().loc[label]
        assert_within(row["lower"], point.attrs["threshold"], np.sqrt(2) * row["mcse_lower"])


def test_without_its_study_a_linear_result_follows_its_stored_slopes():
    study = studies.scenario("continuous", n_external=[60, 0, 200]).draw(0)
    result = estimate(study, borrowing="pooled")
    exact, bare = tipping_point(result)["tipping_point"].values, replace(result, study=None)
    line = tipping_point(bare, refit=False)["tipping_point"].values
    assert line == pytest.approx(exact, rel=1e-5, nan_ok=True)
    assert np.isnan(exact).tolist() == [False, True, False]
    default = replace(estimate(study), study=None)
    assert has_tipping_points(bare)
    assert not has_tipping_points(default)
    with pytest.raises(cb.InputError, match="needs the patients"):
        tipping_point(default, refit=False)
