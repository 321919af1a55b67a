import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import cutbayes as cb
from cutbayes.errors import muted
from tests import studies
from tests.oracles import assert_within, design, logistic_cut_on_grid
from tests.studies import pooled_fit, quiet_fit

ENDS, ERRORS = ["mean", "lower", "upper"], ["mcse_mean", "mcse_lower", "mcse_upper"]


@pytest.mark.filterwarnings("ignore:The (calibration|conflict|residual_bias) check")
def test_binary_fit_matches_a_grid_under_severe_conflict():
    events, n = (
        [[8, 21, 9, 18], [16, 66, 16, 43], [15, 25, 30, 78]],
        list(studies.GLIOBLASTOMA.values()),
    )
    fit = pooled_fit(
        studies.from_cells("binary", n, events=events), priors=cb.Priors.vague(), draws=4000
    )
    table = fit.summary()[:-1]
    assert_within(table[ENDS], logistic_cut_on_grid(events, n, 30), table[ERRORS].to_numpy())
    assert fit.checks().loc["closed_form", "value"] > 0.5
    assert fit.checks().loc["closed_form", "status"] == "not_run"  # the posterior is not normal


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The priors check")
def test_rare_events_and_a_large_registry_match_the_grid():
    """Analyst 2's average has a cliff at −1%, and half of Analyst 1's draws lie beyond it."""
    events, n = [[2, 1], [1, 2], [12, 20]], [[30, 30], [60, 60], [1500, 1500]]
    priors = cb.Priors(baseline=2, effect=2, correlation=0)
    fit = pooled_fit(studies.from_cells("binary", n, events=events), priors=priors, draws=2000)
    table = fit.summary()[:-1]
    assert_within(
        table[ENDS], logistic_cut_on_grid(events, n, 2, step=0.0001), table[ERRORS].to_numpy()
    )
    assert fit.checks().loc["conditioning", "status"] == "ok"


@pytest.mark.filterwarnings("ignore:The sparse_cells check")
@pytest.mark.parametrize(("control", "treated"), [(0.3, 0.7), (0.1, 0.4), (0.5, 0.95)])
def test_priors_hardly_move_the_overall_effect_of_tiny_subgroups(control, treated):
    rng, n = np.random.default_rng(0), np.array([[5] * 10, [5] * 10, [50] * 10])
    events = rng.binomial(n, [[control], [treated], [control]])
    row = quiet_fit(studies.from_cells("binary", n, events=events)).summary().loc["Overall"]
    assert abs(row["mean"] - (events[1] - events[0]).sum() / 50) < 0.15 * row["sd"]


@pytest.mark.filterwarnings("ignore:The residual_bias check")
def test_a_cell_without_events_is_sampled_and_flagged():
    study = studies.from_cells(
        "binary", [[20, 30], [20, 30], [50, 0]], events=[[5, 9], [0, 12], [10, 0]]
    )
    with pytest.warns(cb.CutBayesWarning, match="sparse_cells"):
        fit = quiet_fit(study)
    assert fit.checks().loc[["convergence", "conditioning"], "status"].eq("ok").all()
    assert -0.4 < fit.summary().loc["1", "mean"] < -0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residual_bias check")
def test_count_posterior_is_near_the_negative_binomial_fit():
    study = studies.scenario("count", n_control=500, n_treated=500, covariate_effect=[0.3]).draw(0)
    trial = study.trial
    ml = sm.NegativeBinomial(
        trial["outcome"].to_numpy(), design(trial), exposure=trial["exposure"].to_numpy()
    ).fit(disp=0, maxiter=200)
    with muted():  # the paper's model, since the default weighs patients as Poisson's does
        posterior = quiet_fit(study, borrowing="pooled").analyst1.posterior
    draws = np.dstack([posterior[name].values for name in ("effect", "beta", "dispersion")])
    assert np.abs((draws.mean(axis=(0, 1)) - ml.params[3:]) / ml.bse[3:]).max() < 0.25
    assert_within(draws.std(axis=(0, 1)) / ml.bse[3:], 1, 1 / np.sqrt(2 * 1000))


@pytest.mark.filterwarnings("ignore:The (common_distortion|residual_bias) check")
@pytest.mark.parametrize("family", ["binary", "count", "survival"])
def test_doubling_a_weight_is_listing_the_patient_twice(family):
    trial, external, arguments = studies.frames(family)
    doubled = quiet_fit(
        cb.load_study(trial, external.assign(w=2), **arguments), weights="w", draws=500
    ).summary()
    twice = quiet_fit(
        cb.load_study(trial, pd.concat([external] * 2), **arguments), draws=500
    ).summary()
    assert_within(doubled[ENDS], twice[ENDS], np.hypot(doubled[ERRORS], twice[ERRORS]).to_numpy())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The conflict check")
@pytest.mark.parametrize("family", ["binary", "count", "survival"])
def test_no_borrowing_gives_the_trial_only_posterior(family):
    fit = quiet_fit(studies.scenario(family, distortion=1.5).draw(0), power_prior=0, draws=500)
    cut, alone = fit.summary(), fit.summary("trial_only")
    assert_within(cut[ENDS], alone[ENDS], np.hypot(cut[ERRORS], alone[ERRORS]).to_numpy())
    assert fit.borrowed()["borrowed"].max() == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_shared_shift_covers_under_a_common_distortion(family):
    """Twelve trials detect gross faults; benchmarks/coverage.py measures the rate."""

    def shared_shift(study, random_seed):
        return quiet_fit(
            study, borrowing="shared_shift", draws=300, tune=200, chains=2, random_seed=random_seed
        )

    result = cb.simulate(
        studies.scenario(family, distortion=0.8),
        methods=[shared_shift],
        n_sim=12,
        random_seed=0,
        cores=1,
        progressbar=False,
    )
    done = 12 - result["failed"]
    assert (result["coverage"] * done >= stats.binom.ppf(1e-4, done, 0.95)).all()
    assert_within(result["bias"], 0, result["width"] / 3.92 / np.sqrt(done))
    assert done.min() >= 10


@pytest.mark.slow
@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_every_option_combines(family):
    sizes = {"a": [60, 100, 0], "b": [30, 30, 90]}
    study = studies.scenario(
        family, n_external=sizes, covariate_effect=[0.4], covariate_shift=0.5
    ).draw(0)
    fit = quiet_fit(
        study,
        borrowing="commensurate",
        shrinkage=True,
        weights="propensity",
        power_prior=0.5,
        target_accept=0.95,
    )
    assert fit.checks().loc[["convergence", "conditioning"], "status"].ne("fail").all()
    assert fit.idata.posterior["distortion"].sizes["source"] == 2
    assert (fit.borrowed()["borrowed"] < fit.borrowed()["external"]).all()
