"""The built-in models, used as any PyMC model is."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import cutbayes as cb
from benchmarks import designs
from cutbayes.compat import groups_of
from cutbayes.cut.precision import mean_error
from cutbayes.errors import muted
from cutbayes.sampling import compilation
from tests import studies
from tests.oracles import assert_within
from tests.studies import quiet_fit

FAMILIES = list(studies.FAMILY_OPTIONS)


@cache
def study_of(family):
    return studies.scenario(family, covariate_effect=[0.4]).draw(0)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_has_named_priors_an_outcome_and_theta(family, in_python):
    study = study_of(family)
    first, second = cb.build_models(study)
    for model, patients in ((first, study.trial), (second, study.data)):
        assert [rv.name for rv in model.observed_RVs] == ["outcome"]
        assert model["observed"].get_value().shape == (len(patients),)
        assert {"baseline", "effect", "beta"} <= set(model.named_vars_to_dims)
    assert (first["theta"].ndim, second.named_vars_to_dims["theta"]) == (0, ("subgroup",))
    assert "distortion -> outcome" in pm.model_to_graphviz(second).source
    fixed = pm.do(second, {"distortion": np.zeros(1)})
    assert {rv.name for rv in second.free_RVs} - {rv.name for rv in fixed.free_RVs} == {
        "distortion"
    }


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.parametrize("family", FAMILIES)
def test_plain_pymc_agrees_with_fit(family, sampler):
    """`fit` merges rows, whitens, and samples by its own route. `pm.sample` does none of these."""
    study = study_of(family)
    fit, model = quiet_fit(study), cb.build_models(study)[1]
    options = {"tune": 600, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    plain = pm.sample(600, model=model, nuts_sampler=sampler, **options)
    draws, table = plain.posterior["theta"].to_numpy(), fit.summary("analyst2")[:-1]
    for k, (_, row) in enumerate(table.iterrows()):
        own = draws[..., k]
        assert_within(own.mean(), row["mean"], np.hypot(mean_error(own), row["mcse_mean"]))
        squares = (own - own.mean()) ** 2
        assert_within(squares.mean(), row["sd"] ** 2, np.sqrt(2) * mean_error(squares))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_follow_the_patients(family):
    fit = quiet_fit(study := study_of(family))
    predicted = cb.predictive(fit, draws=250, random_seed=0)
    groups = groups_of(predicted)
    for name in ("prior_predictive", "posterior_predictive", "log_likelihood", "observed_data"):
        assert groups[name]["outcome"].sizes["patient"] == len(study.data)
    assert np.max(az.loo(predicted, pointwise=True).pareto_k) < 1.5
    tally = study.outcome_family.tally
    means = tally(groups["posterior_predictive"]["outcome"].to_numpy()).mean(axis=-1)
    assert_within(
        tally(groups["observed_data"]["outcome"].to_numpy()).mean(), means.mean(), means.std(), 2
    )
    assert len(cb.plot_predictive(fit)) == (3 if family == "binary" else 6)


def test_the_log_likelihood_is_each_patients_own(example, example_fit, in_python):
    groups = groups_of(cb.predictive(example_fit, analyst=1, draws=5, random_seed=0))
    draw, model = groups["posterior"].isel(chain=0, draw=0), cb.build_models(example)[0]
    k, treated = example.trial["subgroup"].cat.codes, example.trial["arm"] == "treated"
    eta = draw["baseline"].values[k] + treated.to_numpy() * draw["effect"].values[k]
    eta += model["x"].get_value() @ np.r_[draw["beta_scaled"], draw["effect_beta_scaled"]]
    expected = stats.bernoulli.logpmf(example.trial["outcome"], stats.logistic.cdf(eta))
    assert groups["log_likelihood"]["outcome"][0, 0].to_numpy() == pytest.approx(expected)


def test_predictions_are_refused_without_the_patients(example_fit, tmp_path):
    example_fit.save(tmp_path / "fit.nc")
    with pytest.raises(cb.InputError, match="study=study"):
        cb.predictive(cb.load_fit(tmp_path / "fit.nc"))
    with pytest.raises(cb.InputError, match="analyst"):
        cb.predictive(example_fit, analyst=3)


def test_the_reports_priors_are_the_models(example, tmp_path):
    fit = quiet_fit(example, priors=cb.Priors(covariates=1.25), draws=100, tune=100)
    assert fit.priors().loc[(2, "beta_scaled"), "prior"] == "Normal(mean 0, sd 1.25)"
    cb.write_report(fit, tmp_path / "report.html")
    assert "Normal(mean 0, sd 1.25)" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("family", ["continuous", "survival"])
def test_a_fit_needs_no_compiling_after_another_and_does_not_depend_on_it(family, monkeypatch):
    study, options = studies.scenario(family).draw(0), {"draws": 100, "chains": 1}
    with muted():
        alone = quiet_fit(study, **options)
        monkeypatch.setattr(compilation, "get_mode", None)
        quiet_fit(designs.overlapping(0, family), priors=cb.Priors(effect=1), **options)
        quiet_fit(designs.several_arms(0, family), **options)
        after = quiet_fit(study, **options)
    np.testing.assert_array_equal(after.draws["cut"], alone.draws["cut"])
