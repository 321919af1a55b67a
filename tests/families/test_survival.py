import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import cutbayes as cb
from cutbayes.frequentist.imputation import cox
from tests import studies
from tests.oracles import assert_within, kaplan_meier


def arms(study, horizon):
    """Control, then treated: survival, its se, and the restricted mean."""
    return np.array(
        [kaplan_meier(part, horizon) for _, part in study.trial.groupby("arm", observed=True)]
    )


def with_visits(estimand="survival"):
    """Times rounded to four visits, so that nearly all are tied and some are zero."""
    trial, external, arguments = studies.frames(
        "survival", covariate_effect=[], covariate_shift=0, n_control=150, n_treated=150
    )
    rounded = (part.assign(time=(part["time"] * 4).round() / 4) for part in (trial, external))
    return cb.load_study(*rounded, estimand=estimand, **arguments)


@pytest.mark.parametrize(("estimand", "column"), [("survival", 0), ("rmst", 2)])
@pytest.mark.parametrize(("make", "horizon"), [(studies.gbsg, 1826), (with_visits, 1)])
def test_the_unadjusted_estimate_is_kaplan_meiers(make, horizon, estimand, column):
    study = make(estimand=estimand)
    overall = studies.paper(study, primary="unadjusted").summary().loc["Overall"]
    reference = arms(study, horizon)
    assert overall["estimate"] == pytest.approx(
        reference[1, column] - reference[0, column], rel=1e-5
    )
    if estimand == "survival":
        assert overall["se"] == pytest.approx(np.hypot(*reference[:, 1]), rel=0.05)


@pytest.mark.slow
def test_gbsg_posterior_is_near_kaplan_meier():
    fit = studies.quiet_fit(studies.gbsg(), primary="unadjusted")
    assert fit.summary().loc["Overall", "mean"] == pytest.approx(0.5812 - 0.4368, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("make", [studies.gbsg, studies.pbc])
def test_real_trials_run_with_the_defaults(make):
    checks = studies.quiet_fit(make()).checks()
    assert checks.loc[["convergence", "conditioning"], "status"].tolist() == ["ok", "ok"]


@pytest.mark.slow
@pytest.mark.parametrize("estimand", ["survival", "rmst"])
def test_crossing_hazards_leave_no_bias(estimand):
    study = cb.Scenario(
        family="survival",
        horizon=2,
        estimand=estimand,
        n_control=5000,
        n_treated=5000,
        n_external=[500, 2000],
        baseline=[-1, -0.3],
        effect=[0.0, 0.1],
        hazard_shape=(2, 0.5),
        censoring_rate=0.2,
        distortion=0.3,
    ).draw(0)
    estimate = studies.paper(study).summary()
    assert_within(estimate["estimate"], [0, 0.1, 0.05], estimate["se"], sigmas=3.5)
    posterior = studies.quiet_fit(study, borrowing="shared_shift").summary()
    assert_within(posterior["mean"], [0, 0.1, 0.05], posterior["sd"], sigmas=3.5)


def test_a_source_whose_follow_up_stops_inside_a_period_is_not_biased():
    trial, external, arguments = studies.frames(
        "survival", n_control=2000, n_treated=2000, n_external=[20_000] * 3, distortion=0
    )
    stopped = external.assign(
        outcome=external["outcome"] * (external["time"] < 0.62),
        time=external["time"].clip(upper=0.62),
    )
    table = studies.paper(cb.load_study(trial, stopped, **arguments)).summary("pooled")
    assert_within(table["estimate"], 0.1, table["se"], sigmas=3.5)


def test_a_horizon_past_the_follow_up_is_refused():
    with pytest.raises(cb.InputError, match="past the follow-up"):
        studies.gbsg(horizon=3000)


def test_cox_agrees_with_statsmodels():
    data = studies.gbsg(covariates=["age", "grade"]).trial
    x = ((data[["age", "grade"]] - data[["age", "grade"]].mean()) / 10).to_numpy()
    stratum = data["arm"].cat.codes.to_numpy()
    expected = PHReg(data["time"], x, data["outcome"], strata=stratum, ties="breslow").fit().params
    found = cox(
        x, data["time"].to_numpy(), data["outcome"].to_numpy() > 0, stratum, np.ones(len(x)), 0
    )
    assert found == pytest.approx(expected, abs=1e-4)


def test_imputation_carries_its_uncertainty():
    study = studies.gbsg()
    reference = arms(study, 1826)
    overall = (
        studies.paper(
            study, censoring="impute", imputations=100, primary="unadjusted", random_seed=0
        )
        .summary()
        .loc["Overall"]
    )
    greenwood = np.hypot(*reference[:, 1])
    complete = np.sqrt((reference[:, 0] * (1 - reference[:, 0]) / [440, 246]).sum())
    between = greenwood**2 - complete**2
    assert_within(overall["estimate"], reference[1, 0] - reference[0, 0], np.sqrt(between / 100))
    assert_within(overall["se"] ** 2 - complete**2, between, between * np.sqrt(2 / 100))


def test_an_imputed_fit_mixes_one_chain_per_imputation():
    study = studies.gbsg()
    fit = studies.quiet_fit(study, censoring="impute", imputations=8, draws=300)
    assert fit.idata.posterior["theta"].shape == (8, 1200, 2)
    overall = fit.summary().loc["Overall"]
    assert_within(
        overall["mean"],
        studies.paper(study).summary().loc["Overall", "estimate"],
        overall["mcse_mean"],
    )


@pytest.mark.filterwarnings("ignore:The residual_bias check")
@pytest.mark.parametrize("direction", ["bias", "variance"])
def test_a_cell_whose_last_patient_has_the_event_is_fitted_at_its_limit(direction):
    trial, external, arguments = studies.frames("survival", covariate_effect=[1], n_treated=100)
    cell = trial.index[(trial["arm"] == "treated") & (trial["subgroup"] == "1")]
    trial.loc[cell, "time"] = trial.loc[cell, "time"].clip(upper=0.5)
    trial.loc[trial.loc[cell, "x1"].idxmax(), ["time", "outcome"]] = 0.99, 1
    study = cb.load_study(trial, external, **arguments)
    with pytest.warns(cb.CutBayesWarning, match=r"all who remain at risk in '1 \(treated\)'"):
        result = studies.paper(study, direction=direction)
    for name in ("harmonized", "trial_only"):
        assert result.summary(name)["se"].between(0.01, 0.15).all()
    # Survival is then 0 in that cell at any covariate value, as it is by Kaplan-Meier.
    treated = result.summary("trial_only", measure="treated").iloc[0]
    assert treated["estimate"] == pytest.approx(0, abs=1e-6)
    assert treated["se"] > 0.05  # one patient's fate decided it
