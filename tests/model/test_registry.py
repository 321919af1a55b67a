"""A thinned registry, against its full likelihood."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from cutbayes.model.merging import merged, thinned
from cutbayes.study.patients import patients_of
from cutbayes.workflow import analysts as registry
from tests import studies
from tests.oracles import assert_within


def design_of(rows):
    return np.column_stack([np.eye(rows.n_cells)[rows.cell[0]], rows.covariates[0].T])


@pytest.mark.parametrize("family", ["binary", "count"])
def test_few_rows_have_the_likelihood_of_skewed_and_rare_covariates(family):
    options = {"n_external": [40, 10_000, 10_000], "covariate_effect": [0.8, 0.3, 0.3]}
    rows = patients_of(studies.scenario(family, **options).draw(0))
    x, rng = rows.covariates[0], np.random.default_rng(0)
    rows = replace(rows, covariates=np.array([[x[0], np.exp(x[1]), x[2] > 3]]))
    rows = merged(replace(rows, weight=rows.weight / 2))
    kind = sm.families.Binomial() if family == "binary" else sm.families.Poisson()
    fit = sm.GLM(rows.response[0, 0], design_of(rows), kind, var_weights=rows.mass[0, 0]).fit()

    def log_likelihood(own, point):
        eta, y, size = design_of(own) @ point[: len(fit.params)], own.response[0, 0], own.size[0, 0]
        if family == "binary":
            return own.weight[0] @ stats.bernoulli.logpmf(y, expit(eta))
        chance = 1 / (1 + point[-1] * size * np.exp(eta))
        return own.weight[0] @ stats.nbinom.logpmf(np.rint(y * size), 1 / point[-1], chance)

    mean, cov = fit.params, fit.cov_params()
    if family == "count":  # the posterior is negative binomial, with the dispersion last
        counts, exposure = np.rint(rows.response * rows.size)[0, 0], rows.size[0, 0]
        model = sm.NegativeBinomial(counts, design_of(rows), exposure=exposure)
        best = model.fit(np.append(mean, 0.6), method="bfgs", maxiter=200, disp=False)
        mean, cov = best.params, 2 * best.cov_params()
    few = thinned(rows, (design_of(rows) @ mean[: len(fit.params)])[None])
    draws = rng.multivariate_normal(mean, cov, 20)
    errors = [log_likelihood(rows, point) - log_likelihood(few, point) for point in draws]
    assert np.std(errors) < registry.TOLERANCE
    assert few.weight.size < 1500
    assert np.array_equal(few.weight[few.cell < 7], rows.weight[rows.cell < 7])


def every_tenth(rows, eta, growth):
    kept = np.r_[: rows.n_trial, rows.n_trial : rows.weight.size : 10]
    few = rows.take(kept)
    return replace(few, weight=few.weight * np.where(kept < rows.n_trial, 1, 10))


@pytest.mark.filterwarnings("ignore:The residual_bias check")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binary", {}),
        pytest.param("survival", {}, marks=pytest.mark.slow),
    ],
)
def test_a_fit_agrees_with_the_full_likelihood_and_falls_back_on_it(family, options, monkeypatch):
    planned = studies.scenario(family, n_external=[30, 1500, 1500], covariate_effect=[0.8])
    options = options | {"chains": 2, "draws": 300, "tune": 200}
    monkeypatch.setattr(registry, "GROWTH", [1])
    quick = studies.quiet_fit(planned.draw(0), **options)
    assert 0 < quick.checks().loc["large_registry", "value"] < registry.TOLERANCE
    monkeypatch.setattr(registry, "thinned", every_tenth)
    full = studies.quiet_fit(planned.draw(0), **options)
    assert "on all 3,250 rows" in full.checks().loc["large_registry", "message"]
    for name in ("mean", "lower", "upper"):
        one, other = quick.summary(), full.summary()
        assert_within(one[name], other[name], np.hypot(one[f"mcse_{name}"], other[f"mcse_{name}"]))
