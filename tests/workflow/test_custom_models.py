import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import cutbayes as cb
from cutbayes.compat import inference_data
from cutbayes.sampling import inspection
from tests import studies
from tests.oracles import assert_normal, assert_within

PREVALENCE = np.array([0.3, 0.7])


def plain(size=None, **coords):
    with pm.Model(coords=coords) as model:
        pm.Normal("theta", shape=size, dims=next(iter(coords), None))
    return model


@pytest.mark.slow
def test_awkward_models_far_in_a_skewed_tail():
    """Given their sum, independent gamma variables of one rate are a scaled Dirichlet."""
    with pm.Model(name="first") as first:
        pm.Gamma("overall", 400, 20, initval=18.0)
    with pm.Model(name="second", coords={"group": ["x", "y"], "subgroup": range(3)}) as second:
        amounts = pm.Gamma("theta", [2, 3], 1, dims="group", initval=np.array([1.0, 2.0]))
        pm.Deterministic("effects", amounts / PREVALENCE, dims="group")
        pm.Dirichlet("overall", np.ones(3), dims="subgroup")
        pm.Normal("latent", shape=40)
    before = set(second.named_vars), dict(second.rvs_to_initial_values)
    fit = cb.cut_models(
        first,
        second,
        {"y": 0.7, "x": 0.3},
        overall_var="overall",
        effects_var="effects",
        random_seed=0,
        progressbar=False,
    )
    assert (set(second.named_vars), dict(second.rvs_to_initial_values)) == before

    rng = np.random.default_rng(0)
    share = rng.beta(2, 3, 2_000_000)
    exact = rng.gamma(400, 1 / 20, len(share)) * np.array([share, 1 - share]) / PREVALENCE[:, None]
    table = fit.summary()[:-1]
    assert_within(table["mean"], exact.mean(axis=1), table["mcse_mean"])
    assert_within(table["upper"], np.quantile(exact, 0.975, axis=1), table["mcse_upper"])
    assert fit.per_patient["analyst2"] == ("second::latent",)


@pytest.mark.slow
def test_built_models_give_fits_answer():
    study = studies.scenario("continuous", covariate_effect=[0.5]).draw(0)
    models = cb.build_models(study, borrowing="shared_shift")
    with models[1]:
        pm.Deterministic("overall", models[1]["theta"].sum())
    fit = cb.cut_models(
        *models,
        study.prevalence,
        study=study,
        borrowing="shared_shift",
        random_seed=0,
        progressbar=False,
    )
    own, built_in = fit.summary(), studies.quiet_fit(study, borrowing="shared_shift").summary()
    assert_within(own["mean"], built_in["mean"], np.hypot(own["mcse_mean"], built_in["mcse_mean"]))
    assert {"analyst2_overall", "overall", "beta", "distortion"} <= set(
        fit.idata.posterior.data_vars
    )
    assert fit.checks().loc["common_distortion", "status"] != "not_run"
    assert len(az.summary(fit.idata, var_names=["theta"])) == 3


def discrete():
    with plain(2) as model:
        pm.Bernoulli("switch", 0.5)
    return model


@pytest.mark.parametrize(
    ("first", "second", "prevalence", "message"),
    [
        (plain, discrete, PREVALENCE, "discrete variable 'switch'.*cut_draws"),
        (lambda: plain(2), lambda: plain(2), PREVALENCE, "must be a scalar"),
        (plain, plain, PREVALENCE, "must be a vector"),
        (plain, lambda: plain(3), PREVALENCE, "each of 3 subgroups"),
        (plain, lambda: plain(k=["a", "b"]), {"a": 0.5, "c": 0.5}, "the subgroups are"),
        (plain, lambda: plain(k=["a", "Overall"]), PREVALENCE, "Overall"),
        (lambda: "model", lambda: plain(2), PREVALENCE, "pm.Model"),
    ],
)
def test_refusals_come_before_compilation(monkeypatch, first, second, prevalence, message):
    monkeypatch.setattr("cutbayes.workflow.custom_models.Sampler", None)
    with pytest.raises(cb.InputError, match=message):
        cb.cut_models(first(), second(), prevalence)


def test_shapes_are_found_without_drawing():
    with pm.Model() as model:
        theta = pm.Deterministic("theta", 2 * pm.Flat("half", shape=3))
        pm.CustomDist(
            "y", theta.sum(), logp=lambda value, mu: -((value - mu) ** 2), observed=np.zeros(7)
        )
    assert (inspection.shape_of(model, "theta"), inspection.observed_lengths(model)) == ((3,), {7})


@pytest.mark.parametrize("index", [2, 10**9])
@pytest.mark.parametrize("place", ["likelihood", "deterministic"])
def test_a_bad_index_is_refused_before_compiled_code_reads_it(index, place):
    with plain(2) as model:
        chosen = model["theta"][pm.Data("k", [0, 1, index])]
        if place == "likelihood":
            pm.Normal("y", chosen, observed=np.zeros(3))
        else:
            pm.Deterministic("chosen", chosen)
    with pytest.raises(cb.InputError, match="Analyst 2 holds an index that is out of range"):
        cb.cut_models(plain(), model, PREVALENCE)


def test_a_deterministic_that_draws_is_refused():
    with plain(2) as model:
        pm.Deterministic("noisy", pm.Normal.dist(model["theta"]))
    with pytest.raises(cb.InputError, match="'noisy' draws random numbers"):
        cb.cut_models(plain(), model, PREVALENCE)


def test_aliases_nested_models_and_interval_coordinates(tmp_path):
    bands = pd.cut([40, 70], [0, 50, 100]).categories
    with pm.Model(coords={"age/years, banded": bands}) as outer:
        scale = pm.Data("scale", 1.0)
        with pm.Model("inner"):
            raw = pm.Normal("raw", 0, scale, dims="age/years, banded")
        effects = pm.Deterministic("effects", 1 * raw + 0, dims="age/years, banded")
        pm.Deterministic("theta", effects, dims="age/years, banded")
        pm.Deterministic("first", raw[pm.Data("k", np.array([0]))])
    with pm.Model() as first:
        pm.Normal("theta", 0.1, 0.8)
    fit = cb.cut_models(first, outer, PREVALENCE, random_seed=0, progressbar=False)
    slope = PREVALENCE / (PREVALENCE @ PREVALENCE)
    assert_normal(fit.summary()[:-1], 0.1 * slope, 1 - slope * PREVALENCE + 0.64 * slope**2)
    assert fit.subgroups == ("(0, 50]", "(50, 100]")
    assert fit.priors().loc[(2, "inner::raw"), "prior"] == "Normal(mean 0, sd 1)"
    fit.save(tmp_path / "fit.nc")
    assert cb.load_fit(tmp_path / "fit.nc").summary().equals(fit.summary())
    with pytest.raises(cb.InputError, match="out of range"):
        cb.sensitivity.sweep(fit, {"k": [1, 7]})


def test_a_group_of_draws_is_taken_as_it_is():
    first, second = normal_draws()
    data = inference_data({"posterior": xr.Dataset({"theta": (("chain", "draw"), first)})})
    whole, group = (cb.cut_draws(own, second, PREVALENCE) for own in (data, data.posterior))
    assert group.summary().equals(whole.summary())


def normal_draws(first=(4, 1000), second=(4, 1000)):
    rng = np.random.default_rng(0)
    return rng.normal(0.1, 0.8, first), rng.normal(0, 1, (*second, 2))


@pytest.mark.parametrize("shapes", [((4000,), (4000,)), ((3000,), (2, 3000)), ((4, 2000), (3000,))])
def test_cut_draws_is_exact_for_normal_draws(shapes):
    first, second = normal_draws(*shapes)
    fit, slope = cb.cut_draws(first, second, PREVALENCE), PREVALENCE / (PREVALENCE @ PREVALENCE)
    assert_normal(fit.summary()[:-1], 0.1 * slope, 1 - slope * PREVALENCE + 0.64 * slope**2)
    assert np.isin(fit.idata.posterior["overall"], first).all()
    assert set(fit.idata.posterior.data_vars) == {"theta", "overall"}
    assert fit.checks()["status"].isin(["ok", "not_run"]).all()


@pytest.mark.parametrize(
    "chain",
    [np.full(1000, 0.1), np.random.default_rng(1).normal(2, 0.05, 1000)],
    ids=["frozen", "elsewhere"],
)
def test_a_stuck_chain_of_analyst_1_fails_convergence(chain):
    first, second = normal_draws()
    first[2] = chain
    data = inference_data({"posterior": xr.Dataset({"theta": (("chain", "draw"), first)})})
    with pytest.warns(cb.CutBayesWarning, match="convergence check fails. Analyst 1"):
        cb.cut_draws(data, second, PREVALENCE)


def test_slow_mixing_in_analyst_1_shows_in_every_subgroups_error():
    first, second = normal_draws()
    sticky = np.repeat(first[:, :50], 20, axis=1)
    errors = [
        cb.cut_draws(draws, second, PREVALENCE).summary()["mcse_mean"] for draws in (first, sticky)
    ]
    assert (errors[1] > 1.5 * errors[0]).all()


def test_prevalence_from_value_counts_is_not_misaligned_in_silence():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=4000), rng.normal(size=(4000, 3))
    codes = pd.Series([0, 1, 1, 1, 1, 1, 1, 2, 2, 2])
    fit = cb.cut_draws(*draws, codes.value_counts(normalize=True))
    assert fit.prevalence.tolist() == pytest.approx([0.1, 0.6, 0.3])
    with pytest.warns(cb.CutBayesWarning, match="sorted by size"):
        cb.cut_draws(*draws, codes.map(dict(enumerate("abc"))).value_counts(normalize=True))


def test_summary_options():
    rng = np.random.default_rng(0)
    fit = cb.cut_draws(
        rng.exponential(size=40_000),
        pd.DataFrame({"only": rng.exponential(size=40_000)}),
        {"only": 1},
    )
    row = fit.summary(ci_kind="hdi", ci_prob=0.8, threshold=1).loc["Overall"]
    assert_within(row["upper"], stats.expon.ppf(0.8), row["mcse_upper"])
    assert_within(row["prob_above"], np.exp(-1), 0.5 / 200)
    with pytest.raises(cb.InputError, match="between 0 and 1"):
        fit.summary(ci_prob=95)
    with pytest.raises(cb.InputError, match="analysis must be"):
        fit.summary("trial_only")
