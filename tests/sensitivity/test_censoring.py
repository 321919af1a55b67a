from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from cutbayes.errors import muted
from cutbayes.sensitivity import censoring_path
from tests import studies
from tests.oracles import assert_within

QUIET = {"progressbar": False}
HAZARD = {"a": 0.4, "b": 0.8}
DROPOUT = {"a": 1.0, "b": 0.2}


def study_of(size, informative, groups=("control", "treated", "registry"), **changes):
    """Synthetic, with no effect on those who stay. Only the `informative` group drops out."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"group": np.repeat(groups, size)})
    rows["g"] = np.resize(["a", "b"], len(rows))
    event = rng.exponential(1 / rows["g"].map(HAZARD))
    left = np.where(rows["group"] == informative, rng.exponential(1 / rows["g"].map(DROPOUT)), 2)
    rows["time"], rows["died"] = np.minimum(event, left), 1 * (event < left)
    outside = rows["group"] == "registry"
    roles = {"outcome": "died", "event": 1, "time": "time", "arm": "group", "control": "control"}
    external = {"registry": rows[outside].drop(columns="group")}
    return cb.load_study(
        rows[~outside], external, family="survival", horizon=1, subgroup="g", **roles | changes
    )


def lost_survival(factor):
    """By subgroup, the fall in S(1) when the hazard after an exponential dropout is multiplied."""
    hazard, dropout = (np.array(list(rates.values())) for rates in (HAZARD, DROPOUT))
    rate = hazard + dropout - factor * hazard
    after = np.exp(-factor * hazard) * dropout * -np.expm1(-rate) / rate
    return np.exp(-hazard) - np.exp(-hazard - dropout) - after


def test_the_path_follows_the_true_effect_of_informative_dropout():
    result = cb.estimate(study_of(2000, "treated"))
    path = censoring_path(result, factors=[1, 4], imputations=8, **QUIET)
    table = result.summary()
    for name in ("estimate", "lower", "upper"):
        assert path[name].sel(hazard_factor=1).values == pytest.approx(table[name].to_numpy())
    change = path["estimate"].diff("hazard_factor").values[0, :2]
    # The change is a mean over 1,000 patients of a number below 0.5, with an sd below 0.2.
    assert_within(change, -lost_survival(4), np.hypot(0.2 / 1000**0.5, path["mcse"][1, :2].values))
    assert lost_survival(4)[0] > 0.15
    assert "treated" in cb.plot_sensitivity(path)[0].figure.get_supxlabel()


def test_a_ratio_between_two_of_several_arms_follows_it_too():
    study = study_of(2000, "treated", groups=("control", "treated", "other", "registry"))
    result, options = cb.estimate(study), {"factors": [1, 4], "imputations": 8} | QUIET
    both = censoring_path(result, group="treated", measure="ratio", **options)
    assert both["estimate"].dims == ("treated", "hazard_factor", "subgroup")
    change = np.log(both["estimate"]).diff("hazard_factor").squeeze("hazard_factor")[:, :2]
    survival = np.exp(-np.array(list(HAZARD.values())))
    error = np.hypot(0.2 / 1000**0.5 / survival, both["mcse"].sel(treated="treated")[1, :2].values)
    assert_within(change.sel(treated="treated"), np.log(1 - lost_survival(4) / survival), error)
    assert_within(change.sel(treated="other"), 0, error)
    assert (both.attrs["measure"], both.attrs["threshold"]) == ("ratio", 1)


def test_a_huge_factor_counts_the_censored_as_events():
    study = study_of(1000, "control", estimand="rmst")
    path = censoring_path(
        cb.estimate(study), group="control", factors=[1e6], imputations=20, **QUIET
    )
    records = study.records
    counted = replace(study, records=replace(records, outcome=1.0 * (records.time < 2)))
    with muted():
        worst = cb.estimate(counted)
    table = worst.summary()
    assert_within(path["estimate"].values[0], table["estimate"], table["se"] / 10)
    width = (path["upper"] - path["lower"]).values[0]
    assert width == pytest.approx((table["upper"] - table["lower"]).to_numpy(), rel=0.08)


def test_a_source_moves_the_subgroups_and_never_the_overall_effect():
    result = cb.estimate(study_of(400, "registry"))
    path = censoring_path(result, group="registry", factors=[1, 4], imputations=4, **QUIET)
    a, b, overall = path["estimate"].diff("hazard_factor").values[0]
    assert b < overall == 0 < a


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The closed_form check")
def test_a_fit_moves_as_the_estimate_does():
    study = study_of(200, "treated")
    fit = studies.quiet_fit(study, chains=2, draws=500, tune=200)
    of_fit, of_estimate = (
        censoring_path(result, factors=[1, 4], imputations=2, **QUIET)["estimate"]
        .diff("hazard_factor")
        .values[0]
        for result in (fit, cb.estimate(study))
    )
    assert_within(of_fit, of_estimate, np.hypot(*[fit.summary()["mcse_mean"]] * 2))
    assert of_fit[-1] < -0.05


def test_refusals():
    study = study_of(100, "treated")
    protocol = cb.Primary(0, 0.07, estimand="survival_difference")
    cases = {
        "needs a survival study": (cb.estimate(studies.scenario("binary").draw(0)), {}),
        "group must be one of": (cb.estimate(study), {"group": "trial"}),
        "Nobody in that group is censored": (cb.estimate(study), {"group": "control"}),
        "factors must be greater than 0": (cb.estimate(study), {"factors": [0]}),
        "Primary fixes the overall": (cb.estimate(study, primary=protocol, interval="cut"), {}),
    }
    trial, external, roles = studies.frames("survival")
    two_causes = trial.assign(outcome=trial["outcome"] * (1 + trial.index % 2))
    with muted():
        cases["has two"] = (
            cb.estimate(cb.load_study(two_causes, external, **roles, competing=2)),
            {},
        )
    for message, (result, options) in cases.items():
        with pytest.raises(cb.InputError, match=message):
            censoring_path(result, **options)
