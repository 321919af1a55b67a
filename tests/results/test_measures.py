"""Ratios, each arm's outcome, and tests of heterogeneity."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.oneway import anova_generic

import cutbayes as cb
from cutbayes.conventional.inference import wald_interaction
from cutbayes.errors import muted
from cutbayes.model.measures import average_hazard_ratio
from tests import studies
from tests.oracles import assert_within


def test_the_average_hazard_ratio_matches_quadrature():
    hazards, edges = np.array([[0.2, 0.9, 0.4], [0.6, 0.3, 0.1]]), np.arange(4)
    cumulative = np.insert(hazards.cumsum(axis=1), 0, 0, axis=1)

    def first(arm):
        def density(t):
            return hazards[arm, int(t)] * np.exp(-np.interp(t, edges, cumulative.sum(axis=0)))

        return integrate.quad(density, 0, 3, points=[1, 2])[0]

    assert average_hazard_ratio(np.exp(-cumulative[:, 1:])) == pytest.approx(first(1) / first(0))
    assert average_hazard_ratio(np.exp(-np.outer([1, 0.7], edges[1:]))) == pytest.approx(0.7)


def test_the_test_of_independent_effects_is_welchs():
    means, variances, n = np.array([0.1, 0.9, -0.4]), np.array([1, 4, 2.0]), np.array([8, 15, 30])
    p_value = wald_interaction(means, np.diag(variances / n), n - 1, None, "difference")
    assert p_value == pytest.approx(anova_generic(means, variances, n).pvalue)


@pytest.fixture(scope="module")
def biased():
    """Risks of 0.4 and 0.6 in the trial, and of 0.12 outside it."""
    cells = [("c", 200, 0.4), ("t", 200, 0.6), ("e", 1000, 0.12)]
    rows = pd.concat(
        pd.DataFrame({"group": group, "arm": arm, "y": np.arange(n) < round(risk * n)})
        for arm, n, risk in cells
        for group in "ab"
    )
    roles = {"outcome": "y", "family": "binary", "arm": "arm", "control": "c", "subgroup": "group"}
    outside = rows["arm"] == "e"
    return cb.load_study(rows[~outside], rows[outside].drop(columns="arm"), **roles)


@pytest.mark.filterwarnings("ignore:The conflict check")
def test_ratios_are_the_trials_though_the_registry_is_far_off(biased):
    fit = studies.quiet_fit(biased, borrowing="shared_shift")
    control, treated = stats.beta(160, 240), stats.beta(240, 160)
    expected = {
        "control": 0.4,
        "treated": 0.6,
        "ratio": 0.6 * control.expect(lambda p: 1 / p),
        "odds_ratio": treated.expect(lambda p: p / (1 - p)) * control.expect(lambda p: 1 / p - 1),
    }
    for measure, value in expected.items():
        table = fit.summary(measure=measure)
        assert_within(table["mean"].iloc[-1], value, table["mcse_mean"].iloc[-1])
        assert ((table["mean"] - value).abs() < 0.2 * table["sd"]).all()
    assert (fit.summary(measure="ratio", threshold=1.5)["prob_above"] < 0.6).all()
    assert (fit.summary(measure="ratio")["prob_above"] > 0.99).all()
    ax = cb.plot_forest(fit, measure="odds_ratio", figure=Figure())
    assert ax.get_xscale() == "log"
    assert 1 in ax.get_xticks()
    assert {"120/200", "80/200", "120/1,000"} <= {text.get_text() for text in ax.texts}
    assert cb.compare({"a": fit}, measure="ratio").attrs["reading"].endswith("its side of 1.")
    with pytest.raises(cb.InputError, match="family='survival'"):
        fit.summary(measure="hazard_ratio")


def test_the_papers_method_refuses_ratios_but_of_the_trial_alone(example):
    result = studies.paper(example)
    with pytest.raises(cb.InputError, match="default borrowing"):
        result.summary(measure="ratio")
    assert (result.summary("trial_only", measure="ratio")["estimate"] > 0).all()


def test_an_estimates_ratio_has_the_textbook_interval(biased):
    with muted():
        row = cb.estimate(biased).summary(measure="ratio").loc["Overall"]
    se = np.sqrt((0.6 / 0.4 + 0.4 / 0.6) / 398)
    assert row[["estimate", "se"]].tolist() == pytest.approx([1.5, se])
    assert row["upper"] == pytest.approx(1.5 * np.exp(stats.t.ppf(0.975, 693) * se), abs=1e-4)


def test_survival_is_drawn_over_kaplan_meier_even_from_a_file(tmp_path):
    trial, external, arguments = studies.frames("survival")
    study = cb.load_study(trial, external, **arguments)
    studies.quiet_fit(study, borrowing="shared_shift").save(tmp_path / "fit.nc")
    fit = cb.load_fit(tmp_path / "fit.nc")
    (ax,) = cb.plot_survival(fit, subgroups=2, figure=Figure())
    lines = {line.get_label(): line.get_xydata() for line in ax.get_lines()}
    rows = study.external.query("subgroup == '2'")
    curve = SurvfuncRight(rows["time"], rows["outcome"])
    times, drawn = lines["external: Kaplan-Meier"].T
    steps = np.searchsorted(curve.surv_times, times, "right")
    np.testing.assert_allclose(drawn, np.append(1, curve.surv_prob)[steps])
    end = lines["treated: model, 95% band"][-1]
    assert end == pytest.approx([1, fit.summary(measure="treated").loc["2", "mean"]])
    sides = [text.get_text() for text in cb.plot_forest(fit, measure="hazard_ratio").texts]
    assert sides.index("Fewer events with\ntreated") < sides.index("Fewer events with\ncontrol")
