import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cutbayes as cb
from cutbayes.cli import main
from tests import studies
from tests.reporting.reading import OF_BORROWING, report_of

pytestmark = pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch):
    monkeypatch.setattr("cutbayes.reporting.document._image", lambda picture: "")


def trial_of(effects, n=100):
    """Each arm of each row has exactly its mean, and an sd of 1."""
    noise = stats.zscore(stats.norm.ppf((np.arange(n) + 0.5) / n), ddof=1)
    cells = [
        pd.DataFrame({"row": name, "arm": arm, "y": arm * effect + noise})
        for name, effect in zip("abcdefgh", effects, strict=False)
        for arm in (0, 1)
    ]
    return pd.concat(cells, ignore_index=True)


ROLES = {"outcome": "y", "family": "continuous", "arm": "arm", "control": 0, "subgroup": "row"}


def estimate_of(effects, **options):
    return cb.estimate(cb.load_study(trial_of(effects), **ROLES, **options))


def test_rows_that_agree_are_called_consistent_whether_or_not_they_exclude_the_null(tmp_path):
    for effect in (0.25, 1.0):
        opening = report_of(estimate_of([effect] * 4), tmp_path).split("Effects by subgroup")[0]
        assert "The subgroups are consistent with the overall effect. Overall" in opening
        assert "“" not in opening


def test_only_a_row_that_differs_from_the_overall_effect_is_picked_out(tmp_path):
    opening = report_of(estimate_of([0.6] * 7 + [0]), tmp_path).split("Effects by subgroup")[0]
    assert "The effect appears to differ between subgroups." in opening
    assert re.findall("“(.)”", opening) == ["h"]


def test_rows_stand_out_by_chance_at_the_stated_rate():
    rng, rows, trials = np.random.default_rng(0), trial_of([0] * 6, n=20), 150
    found = [
        cb.estimate(cb.load_study(rows.assign(y=rng.normal(size=len(rows))), **ROLES)).standing_out(
            "harmonized", "difference", (0, 1), 0.7
        )
        for _ in range(trials)
    ]
    assert abs(np.mean(list(map(bool, found))) - 0.3) < 3 * np.sqrt(0.21 / trials)


def test_two_levels_stand_out_exactly_when_they_differ():
    result = estimate_of([0, 0.4])
    p_value = 2 * stats.t.sf(0.4 / np.sqrt(4 / 100), 396)
    for level, expected in ((1 - 1.2 * p_value, ["a", "b"]), (1 - p_value / 1.2, [])):
        assert result.standing_out("harmonized", "difference", (0, 1), level) == expected


# The overall effect is 0.5, with the interval 0.30 to 0.70.
@pytest.mark.parametrize(
    ("better", "margin", "conclusion"),
    [
        (True, -0.2, "Non-inferiority is shown"),
        (True, 0, "Superiority is shown"),
        (True, 0.2, "A clinically important benefit is shown"),
        (True, 0.4, "A clinically important benefit is not shown"),
        (True, 0.8, "A clinically important benefit is ruled out"),
        (False, 0.8, "Non-inferiority is shown"),
        (False, 0.6, "Non-inferiority is not shown"),
        (False, 0.2, "Non-inferiority is ruled out"),
        (False, -0.2, "A clinically important benefit is ruled out"),
        (None, 0.2, "does not say which direction is better"),
    ],
)
def test_a_margin_is_read_by_the_direction_of_benefit(better, margin, conclusion, tmp_path):
    text = report_of(estimate_of([0.5, 0.5], higher_is_better=better), tmp_path, threshold=margin)
    assert conclusion in text
    if "not shown" in conclusion:
        assert f"(one-sided p = {stats.t.sf(1, 396):.2f})" in text


def test_a_margin_in_percentage_points_is_refused(tmp_path):
    result = cb.estimate(cb.example_study())
    for use in (
        lambda: result.summary(threshold=-10),
        lambda: result.conventional(threshold=-10),
        lambda: report_of(result, tmp_path, threshold=-10),
        lambda: cb.sensitivity.tipping_point(result, threshold=-10),
        lambda: cb.next_trial(result, n=100, rule=cb.Rule(threshold=-10)),
    ):
        with pytest.raises(cb.InputError, match="between -1 and 1"):
            use()


def test_arms_apart_on_a_scale_are_not_said_to_lack_events(tmp_path):
    rows = trial_of([0, 0]).assign(y=lambda rows: np.where(rows["arm"], 3, 1 + (rows["y"] > 0)))
    result = cb.estimate(cb.load_study(rows, **ROLES | {"family": "ordinal"}))
    text = report_of(result, tmp_path, measure="odds_ratio")
    assert "the arms do not overlap" in text
    assert "Everybody is at the highest level in" in text
    assert not re.search("(?i)no events|the 0 subgroups", text)


def test_a_lower_hazard_is_the_benefit_where_longer_survival_is(tmp_path):
    result = cb.estimate(studies.colon(treated="Lev+5FU", higher_is_better=True))
    text = report_of(result, tmp_path, measure="hazard_ratio", threshold=1.2)
    assert "Non-inferiority is shown overall. The overall interval lies below" in text
    assert "with log-rank p = 0.002" in text
    with pytest.raises(cb.InputError, match="not its logarithm"):
        report_of(result, tmp_path, measure="hazard_ratio", threshold=-0.2)


def test_a_fit_gives_the_probability_of_the_margin_s_good_side(example_fit, tmp_path):
    above = (example_fit.draws["analyst1"] > 0.1).mean()
    text = report_of(example_fit, tmp_path, threshold=0.1)
    assert f"The probability of an effect above it is {above:.3f}" in text


def test_a_sensitivity_analysis_that_ignores_the_margin_is_marked(tmp_path):
    result = cb.estimate(studies.beat_the_blues(higher_is_better=False))
    for margin in (None, 3):
        path = cb.sensitivity.missing_path(result, group="treated", deltas=[5], threshold=margin)
        text = report_of(result, tmp_path, threshold=3, sensitivity=[path])
        assert path.attrs["reading"] in text
        assert ("does not use the report's margin" in text) == (margin is None)


def test_a_margin_is_not_shared_between_outcomes(tmp_path):
    results = {"Score": estimate_of([0, 0]), "Death": cb.estimate(studies.colon(treated="Lev"))}
    with pytest.raises(cb.InputError, match="Say whose it is"):
        report_of(results, tmp_path, threshold=0.1)
    text = report_of(results, tmp_path, threshold={"Score": 0.1})
    assert text.count("The overall interval") == 1


def test_the_command_and_a_plan_show_one_measure_and_margin_everywhere(tmp_path, capsys):
    (trial := trial_of([0.5, 0.5]).eval("y = y + 5")).to_csv(tmp_path / "trial.csv", index=False)
    result = cb.estimate(cb.load_study(trial, **ROLES, higher_is_better=True))
    expected = result.summary(measure="ratio", threshold=0.9)
    plan = f'{result.plan()}\n[report]\nmeasure = "ratio"\nthreshold = 0.9\nxlim = [0.8, 1.4]\n'
    (tmp_path / "plan.toml").write_text(plan, encoding="utf-8")
    flags = [f"--{name}={value}" for name, value in ROLES.items()]
    flags += ["--higher-is-better", "--measure=ratio", "--threshold=0.9"]
    for name, command, table in (
        ("flags", ["estimate", str(tmp_path / "trial.csv"), *flags], "summary.csv"),
        ("plan", ["run", str(tmp_path / "plan.toml")], "main/summary.csv"),
    ):
        assert main([*command, "--out", str(tmp_path / name)]) == 0
        written = pd.read_csv(tmp_path / name / table, index_col=0)
        assert written[["measure", "threshold"]].iloc[0].tolist() == ["ratio", 0.9]
        np.testing.assert_allclose(written[expected.columns], expected)
        assert re.search(r"Ratio of means, .*\n.*p against 0.9", capsys.readouterr().out)
        assert "Non-inferiority is shown" in (tmp_path / name / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("shrinkage", "prior"),
    [
        (True, "half-normal with scale 0.5 times the outcome's"),
        ("horseshoe", r"half-Cauchy with scale 0.0125 times .* and c is 0.75 times the outcome's"),
    ],
)
def test_the_methods_give_the_prior_in_numbers_and_a_plan_can_quote_them(
    shrinkage, prior, tmp_path
):
    trial = trial_of([0, 0.5, 1]).eval("y = 10 * y")
    result = cb.estimate(cb.load_study(trial, **ROLES), shrinkage=shrinkage)
    text, quoted = report_of(result, tmp_path), cb.describe_methods(result)
    assert re.search(prior, quoted)
    assert " ".join(quoted.split()) in text
    assert f"which scales the priors, is {trial['y'].std():.1f}" in text
    other = cb.estimate(cb.load_study(trial_of([3, 0, 0]), **ROLES), shrinkage=shrinkage)
    assert cb.describe_methods(other) == quoted


def test_a_fit_of_the_trial_alone_speaks_of_no_cut_and_records_what_it_used(tmp_path, capsys):
    rows = studies.frames("binary")[0].query("subgroup == '1'")
    roles = {"outcome": "outcome", "family": "binary", "arm": "arm", "control": "control"}
    fit = cb.fit(cb.load_study(rows.assign(row="a"), **roles, subgroup="row"), random_seed=1)
    text = report_of(fit, tmp_path)
    assert not re.search(OF_BORROWING, text + str(fit) + capsys.readouterr().err)
    assert f"likelihood is {29 / 31:.3f} to {39 / 41:.3f}" in text  # of 30 and 40 patients
    assert "The overall effect 150 0.8" in text
