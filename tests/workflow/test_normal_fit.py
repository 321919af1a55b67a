from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import cutbayes as cb
from tests import studies
from tests.oracles import assert_normal, assert_within, conjugate_cut, design, normal_posterior
from tests.studies import pooled_fit, quiet_fit

CONJUGATE = {"noise_sd": 1.0, "priors": cb.Priors.vague()}
SCENARIOS = {
    name: studies.PAPER | {"distortion": value} for name, value in studies.PAPER_DISTORTIONS.items()
}
SCENARIOS["unequal"] = studies.GLIOBLASTOMA | {
    "family": "continuous",
    "distortion": 2,
    "covariate_effect": [0.5],
    "covariate_shift": 2,
}


@pytest.fixture(scope="module")
def study():
    trial, external, arguments = studies.frames()
    return cb.load_study(trial, external, **arguments)


@pytest.mark.filterwarnings(
    "ignore:The (calibration|common_distortion|overlap|residual_bias) check"
)
@pytest.mark.parametrize("name", SCENARIOS)
def test_matches_the_conjugate_algebra(name):
    study = cb.Scenario(**SCENARIOS[name]).draw(0)
    fit, (mean, cov, given) = pooled_fit(study, **CONJUGATE), conjugate_cut(study)
    assert_normal(fit.summary()[:-1], mean, np.diag(cov))
    assert_normal(fit.summary("plug_in")[:-1], mean, np.diag(given))
    pairs = np.array(
        [np.eye(len(mean))[a] - np.eye(len(mean))[b] for a, b in combinations(range(len(mean)), 2)]
    )
    # An end's Monte Carlo error is itself known only to 14%, so those of the contrasts are pooled.
    contrasts = fit.contrasts()
    for end in ("mcse_lower", "mcse_upper"):
        contrasts[end] = contrasts["sd"] * (contrasts[end] / contrasts["sd"]).mean()
    assert_normal(contrasts, pairs @ mean, np.diag(pairs @ cov @ pairs.T))
    for analysis, data in (("analyst2", study.data), ("trial_only", study.trial)):
        own, own_cov = normal_posterior(data, 1.0)
        assert_normal(fit.summary(analysis)[:-1], own, np.diag(own_cov))
    assert fit.checks().loc[["convergence", "conditioning", "closed_form"], "status"].eq("ok").all()


def test_shared_shift_is_unbiased_where_pooling_is_not():
    study = studies.noise_free(studies.LOPSIDED)
    fit = quiet_fit(study, borrowing="shared_shift", **CONJUGATE)
    assert_normal(fit.summary()[:-1], np.zeros(4), np.diag(conjugate_cut(study, shift=True)[1]))
    assert not fit.flagged


@pytest.mark.filterwarnings("ignore:The residual_bias check")
@pytest.mark.parametrize(
    ("cells", "bias", "status"),
    [
        (studies.GLIOBLASTOMA, [-0.112, 0.109, -0.178, -0.048], "warn"),
        (studies.LOPSIDED, [0.891, -0.005, -0.404, -0.482], "warn"),
        (studies.GLIOBLASTOMA | {"n_external": [120, 282, 60, 138]}, [0, 0, 0, 0], "ok"),
    ],
)
def test_residual_bias_is_exact(cells, bias, status):
    fit = pooled_fit(studies.noise_free(cells), **CONJUGATE)
    assert fit.residual_bias()["bias"].to_numpy() == pytest.approx(bias, abs=5e-4)
    assert fit.checks().loc["residual_bias", "status"] == status


@pytest.mark.parametrize("power", [0.0, 0.3])
def test_power_prior_and_weights_scale_the_external_likelihood(power):
    trial, external, arguments = studies.frames()
    study = cb.load_study(trial, external, **arguments)
    mean, cov, _ = conjugate_cut(study, weights=np.r_[np.ones(len(trial)), power * external["w"]])
    fit = pooled_fit(study, weights="w", power_prior=power, **CONJUGATE)
    assert_normal(fit.summary()[:-1], mean, np.diag(cov))
    assert fit.borrowed()["weighted"].sum() == pytest.approx(power * external["w"].sum())


@pytest.mark.slow
@pytest.mark.parametrize(("primary", "columns"), [("adjusted", ["x1"]), ("unadjusted", [])])
def test_other_primaries_give_the_t_posterior_of_their_regression(study, primary, columns):
    import statsmodels.api as sm

    x = study.trial[columns].assign(one=1.0, treated=(study.trial["arm"] == "treated") * 1.0)
    ols = sm.OLS(study.trial["outcome"], x).fit()
    row = quiet_fit(study, primary=primary, priors=cb.Priors.vague()).summary().loc["Overall"]
    expected = [ols.params["treated"], *ols.conf_int().loc["treated"]]
    assert_within(
        row[["mean", "lower", "upper"]],
        expected,
        row[["mcse_mean", "mcse_lower", "mcse_upper"]].to_numpy(),
    )


def test_each_source_learns_its_own_noise():
    study = studies.scenario("continuous", noise_sd={"external": 0.3}).draw(0)
    noise = quiet_fit(study, borrowing="shared_shift").analyst2.posterior["noise_sd"]
    assert noise["noise_source"].values.tolist() == ["trial", "external"]
    assert_within(
        noise.mean(("chain", "draw")), [1, 0.3], noise.std(("chain", "draw")).values, sigmas=3.5
    )


def test_a_protocol_result_becomes_the_overall_row_and_is_checked(study):
    own = cb.estimate(study).summary().loc["Overall"]
    fit = quiet_fit(study, primary=cb.Primary(own["estimate"], own["se"], estimand=study.estimand))
    assert fit.summary().loc["Overall", ["mean", "sd"]].tolist() == pytest.approx(
        own[["estimate", "se"]].tolist()
    )
    assert fit.checks().loc["primary", "status"] == "ok"
    with pytest.warns(cb.CutBayesWarning, match="primary check fails"):
        quiet_fit(
            study, primary=cb.Primary(own["estimate"] - 1, own["se"], estimand="mean difference")
        )


@pytest.mark.filterwarnings("ignore:The conflict check")
def test_the_overall_row_ignores_the_external_data(study):
    trial, external, arguments = studies.frames()
    others = {"a": external[:50].assign(outcome=lambda d: 3 * d["outcome"] + 5), "b": external[50:]}
    changed = quiet_fit(
        cb.load_study(trial, others, **arguments), borrowing="shared_shift", weights="propensity"
    )
    pd.testing.assert_series_equal(
        changed.summary().loc["Overall"],
        quiet_fit(study).summary().loc["Overall"],
        check_exact=True,
    )


@pytest.mark.filterwarnings("ignore:The residual_bias check")
def test_one_seed_gives_the_same_draws_on_any_cores_after_any_fit(study):
    first = quiet_fit(study, cores=1).idata.posterior["theta"].values
    quiet_fit(studies.noise_free(studies.LOPSIDED), random_seed=5)
    assert np.array_equal(first, quiet_fit(study, cores=2).idata.posterior["theta"].values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residual_bias check")
def test_mcse_is_the_spread_over_seeds():
    study, seeds = studies.noise_free(studies.GLIOBLASTOMA), 30
    fits = [pooled_fit(study, random_seed=seed, draws=500, tune=200) for seed in range(seeds)]
    for analysis in ("cut", "plug_in"):
        tables = pd.concat([fit.summary(analysis) for fit in fits]).groupby("subgroup")
        for column in ("mean", "lower", "upper"):
            ratio = tables[column].std() / tables[f"mcse_{column}"].mean()
            assert_within(np.log(ratio), 0, 1 / np.sqrt(2 * (seeds - 1)))


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_units_do_not_matter(study, unit):
    trial, external, arguments = studies.frames()
    scaled = (
        part.assign(outcome=part["outcome"] * unit, x1=part["x1"] / unit)
        for part in (trial, external)
    )
    fit, plain = quiet_fit(cb.load_study(*scaled, **arguments)), quiet_fit(study).summary()
    for column in ("mean", "lower", "upper"):
        assert_within(
            fit.summary()[column] / unit, plain[column], np.sqrt(2) * plain[f"mcse_{column}"]
        )
    assert fit.checks().loc[["convergence", "conditioning", "priors"], "status"].eq("ok").all()


@pytest.mark.filterwarnings("ignore:The residual_bias check")
@pytest.mark.parametrize(
    "sizes",
    [{"n_control": 40, "n_external": 100}, {"n_control": [40, 40], "n_external": [100, 0]}],
    ids=["one subgroup", "no external"],
)
def test_edge_designs(sizes):
    study = cb.Scenario(
        family="continuous", n_treated=40, distortion=1, covariate_effect=[1], **sizes
    ).draw(0)
    mean, cov, _ = conjugate_cut(study)
    fit = pooled_fit(study, **CONJUGATE)
    assert_normal(fit.summary()[:-1], mean, np.diag(cov))
    assert fit.checks().loc["closed_form", "status"] == "ok"
    assert len(fit.contrasts()) == len(mean) - 1


@pytest.mark.filterwarnings("ignore:The (covariate_model|overlap|residual_bias) check")
def test_the_papers_priors_warn_in_large_units():
    with pytest.warns(cb.CutBayesWarning, match="priors largely decide"):
        pooled_fit(studies.nsw(), priors=cb.Priors.paper())


@pytest.mark.filterwarnings("ignore:The (calibration|overlap|residual_bias) check")
def test_nsw_agrees_with_the_variance_directed_estimate():
    fit = pooled_fit(studies.nsw(), priors=cb.Priors.vague(), primary="adjusted", noise_sd="common")
    table = fit.summary()
    assert (np.abs(table["mean"] - [2690.76, 1351.16, 1643.17]) < 0.1 * table["sd"]).all()
    assert fit.checks().loc["common_distortion", "value"] == pytest.approx(0.58, abs=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (common_distortion|residual_bias) check")
@pytest.mark.parametrize(
    "options", [{"shrinkage": True}, {"borrowing": "commensurate", "slopes": "common"}], ids=str
)
def test_a_learned_spread_matches_quadrature(options):
    study = studies.scenario("continuous", effect=[0, 0.3, 0.9], distortion=[0.2, 0.5, 0.9]).draw(0)
    data, scale = study.data, study.trial["outcome"].std(ddof=0)
    x, y = design(data), data["outcome"].to_numpy()
    external = (data["source"] != "trial").to_numpy()[:, None]
    if "shrinkage" in options:
        fixed, varying = np.column_stack([x[:, :3], x[:, 3:].sum(axis=1)]), x[:, 3:]
        readout = np.column_stack([np.zeros((3, 3)), np.ones(3), np.eye(3)])
    else:
        fixed, varying = np.column_stack([x, external]), x[:, :3] * external
        readout = np.eye(10)[3:6]
    full, means, log_weights = np.column_stack([fixed, varying]), [], []
    spreads = np.linspace(0.002, 8, 2000) * scale
    for spread in spreads:
        precision = full.T @ full + np.diag([0] * fixed.shape[1] + [spread**-2] * 3)
        mode = np.linalg.solve(precision, full.T @ y)
        means.append(readout @ mode)
        evidence = (mode @ full.T @ y - np.linalg.slogdet(precision)[1]) / 2 - 3 * np.log(spread)
        log_weights.append(evidence + stats.halfnorm.logpdf(spread, scale=2 * scale))
    weights = np.exp(log_weights - np.max(log_weights))
    table = pooled_fit(study, **CONJUGATE, **options).summary("analyst2")[:-1]
    assert_within(table["mean"], weights @ means / weights.sum(), table["mcse_mean"])


@pytest.mark.slow
@pytest.mark.parametrize("standing_out", [0, 1.2])
def test_the_horseshoe_converges_to_the_mixture_over_its_scales(standing_out):
    study = studies.scenario("continuous", effect=[0, 0, standing_out], distortion=0).draw(0)
    x, y = design(study.data), study.data["outcome"].to_numpy()
    full = np.column_stack([x[:, :3], x[:, 3:].sum(axis=1), x[:, 3:]])
    rng, spread = np.random.default_rng(0), 0.5 * study.trial["outcome"].std(ddof=0)
    own = 0.025 * spread * rng.standard_cauchy((400_000, 1)) * rng.standard_cauchy((400_000, 3))
    prior = np.pad(own**-2 + (1.5 * spread) ** -2, [(0, 0), (4, 0)])
    precision = full.T @ full + prior[:, None] * np.eye(7)
    modes = np.linalg.solve(precision, (full.T @ y)[:, None])[..., 0]
    evidence = modes @ full.T @ y - np.linalg.slogdet(precision)[1] + np.log(prior[:, 4:]).sum(1)
    exact = softmax(evidence / 2) @ (modes[:, 3:4] + modes[:, 4:])
    priors = replace(cb.Priors.vague(), spread=0.5)
    fit = pooled_fit(study, noise_sd=1.0, priors=priors, shrinkage="horseshoe")
    table = fit.summary("analyst2")[:-1]
    assert_within(table["mean"], exact, table["mcse_mean"])
    assert fit.checks().loc["convergence", "status"] == "ok"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"borrowing": "shared"}, "shared_shift"),
        ({"power_prior": 1.5}, "from 0 to 1"),
        ({"noise_sd": -1}, "greater than 0"),
        ({"priors": "vague"}, "cb.Priors"),
        ({"draws": 0}, "draws"),
        ({"draws": 10**9}, "draws.*1,?000,?000"),
        ({"draws": 10**6, "chains": 100}, "the limit is"),
        ({"random_seed": -1}, "random_seed"),
        ({"weights": "nothing"}, "no column"),
    ],
)
def test_refusals_come_before_compilation(study, monkeypatch, options, message):
    monkeypatch.setattr("cutbayes.workflow.analysts.sampler_of", None)
    with pytest.raises(cb.InputError, match=message):
        quiet_fit(study, **options)
