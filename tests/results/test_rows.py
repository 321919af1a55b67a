"""Rows that have no ratio, rows in another order, and labels that could not be saved."""

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb

pytestmark = pytest.mark.filterwarnings("ignore:The (sparse_cells|calibration|priors) check")
ROLES = {"family": "continuous", "outcome": "y", "arm": "arm", "control": 0}
METHODS = {
    "estimate": cb.estimate,
    "fit": lambda study: cb.fit(study, random_seed=1, progressbar=False),
}


def trial(n=200):
    rng = np.random.default_rng(0)
    columns = {"arm": np.arange(n) % 2, "level": np.where(np.arange(n) < 16, "few", "many")}
    return pd.DataFrame(columns | {"sex": rng.choice(["F", "M"], n), "y": rng.normal(size=n)})


@pytest.mark.parametrize("method", METHODS)
def test_positive_outcomes_always_have_a_ratio(method):
    rows = trial().assign(y=lambda rows: 5000 * np.exp(1.5 * rows["y"]))
    result = METHODS[method](cb.load_study(rows, subgroup="level", **ROLES))
    assert result.summary(measure="control", ci_prob=0.999).loc["few", "lower"] < 0
    table, means = (
        result.summary(measure="ratio"),
        rows.groupby(["level", "arm"])["y"].mean().unstack(),
    )
    assert np.isfinite(table).all(axis=None)
    observed = means[1] / means[0]
    assert observed.between(table["lower"][:-1], table["upper"][:-1]).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_row_without_a_ratio_leaves_the_others(method, tmp_path):
    rows = trial().assign(
        y=lambda rows: rows["y"] + np.where(rows["level"] == "few", -2, 10 + 5 * rows["arm"])
    )
    result = METHODS[method](cb.load_study(rows, subgroup="level", **ROLES))
    for table in (result.summary(measure="ratio"), result.conventional("ratio")):
        assert table["note"]["few"].startswith("A mean is not positive")
        assert table.loc["many", ["lower", "upper"]].tolist() == pytest.approx([1.5, 1.5], abs=0.1)
    cb.write_report(result, tmp_path / "report.html", measure="ratio")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "no interval for “few” (a mean is not positive)" in text


@pytest.mark.parametrize("method", METHODS)
def test_a_ratio_is_refused_only_if_no_arm_has_one(method):
    rows = trial(300).assign(arm=np.arange(300) % 3)

    def ratios(*means):
        shifted = rows.assign(y=rows["y"] + np.take(means, rows["arm"]))
        return METHODS[method](cb.load_study(shifted, subgroup="sex", **ROLES)).summary(
            measure="ratio"
        )

    assert (ratios(10, -5, 20)["note"] == "").tolist() == [False] * 3 + [True] * 3
    with pytest.raises(cb.InputError, match="positive"):
        ratios(-10, -5, -20)


def test_simultaneous_limits_do_not_depend_on_the_order_of_patients_or_factors():
    first, second = (
        cb.estimate(cb.load_study(rows, factors=factors, **ROLES)).summary(simultaneous=True)
        for rows, factors in ((trial(), ["level", "sex"]), (trial()[::-1], ["sex", "level"]))
    )
    pd.testing.assert_frame_equal(first, second.loc[first.index], rtol=1e-6)


@pytest.mark.parametrize("role", ["subgroup", "covariates"])
def test_a_label_that_could_not_be_saved_is_refused_on_loading(role):
    rows = trial().assign(sex=lambda rows: rows["sex"] + "\0x")
    with pytest.raises(cb.InputError, match=r"column 'sex'.*could not be saved"):
        cb.load_study(rows, **ROLES | {"subgroup": "level", role: ["sex"]})


def test_a_reopened_fit_s_report_says_why_it_has_no_tipping_points(example_fit, tmp_path):
    example_fit.save(tmp_path / "fit.nc")
    cb.write_report(cb.load_fit(tmp_path / "fit.nc"), tmp_path / "report.html")
    assert "they need the patients" in (tmp_path / "report.html").read_text(encoding="utf-8")
