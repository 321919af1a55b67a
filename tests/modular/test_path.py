"""`modular.path`, against refits without each value."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import cutbayes as cb
from cutbayes.modular.influence import _smoothed
from models.hpv import CASES, INFECTED, TESTED, WOMAN_YEARS, hpv
from tests.modular.cases import LIMIT, Y, Z, biased, biased_exactly

ETAS = [0, 0.1, 1]


def refitted(eta):
    """Each module's leave-one-out log predictive density, in closed form."""
    trusted = suspect = 0.0
    for index, value in enumerate(Z):
        mean, cov = biased_exactly(eta, z=np.delete(Z, index))
        trusted += stats.norm.logpdf(value, mean[0], np.sqrt(4 + cov[0, 0]))
    for index, value in enumerate(Y):
        mean, cov = biased_exactly(eta, y=np.delete(Y, index))
        suspect += stats.norm.logpdf(value, mean.sum(), np.sqrt(1 + cov.sum()))
    return trusted, suspect


@pytest.fixture(scope="module")
def path():
    return cb.modular.path(biased(), ["y"], etas=ETAS, random_seed=1, progressbar=False)


def test_predictive_densities_match_exact_refits(path):
    exact = np.array([refitted(eta) for eta in ETAS])
    assert (abs(path["elpd"] - exact) < LIMIT * path["mcse_elpd"]).all()
    assert path["mcse_elpd"].max() < 0.1
    best = path["elpd"].sel(module="trusted").idxmax().item()
    assert f"The trusted module is predicted best at η = {best:g}, and" in path.attrs["reading"]


def test_summaries_follow_eta(path):
    exact = np.array([biased_exactly(eta)[0] for eta in ETAS])
    assert (abs(path["estimate"] - exact) < LIMIT * path["mcse_mean"]).all()


def test_the_plot_shows_the_variables_and_the_modules(path):
    phi, _, trusted, _ = cb.plot_sensitivity(path.isel(eta=[2, 0, 1]))
    np.testing.assert_array_equal(phi.lines[0].get_ydata(), path["estimate"].sel(variable="phi"))
    elpd = path["elpd"].sel(module="trusted")
    np.testing.assert_allclose(trusted.lines[0].get_ydata().astype(float), elpd - elpd.max())


def hpv_surveys_under_bayes():
    """Each survey's log density given all else, summed. Given θ the populations are independent."""
    phi = (np.arange(1500) + 0.5) / 5000
    intercept, slope = (
        grid.ravel() for grid in np.meshgrid(np.linspace(-3.6, -1.7, 60), np.linspace(8, 60, 60))
    )
    log_rate = intercept[:, None] + slope[:, None] * phi
    whole, without = [], []
    for infected, tested, cases, years in zip(INFECTED, TESTED, CASES, WOMAN_YEARS, strict=True):
        cancers = cases * log_rate - years / 1000 * np.exp(log_rate)
        whole.append(logsumexp(cancers + stats.binom.logpmf(infected, tested, phi), axis=1))
        without.append(logsumexp(cancers, axis=1))
    joint = np.sum(whole, axis=0) - (intercept**2 + slope**2) / 2000
    return (logsumexp(joint) - logsumexp(joint - whole + without, axis=1)).sum()


@pytest.mark.slow
def test_hpv_is_refitted_or_withheld_since_each_value_decides_its_own_prevalence():
    path = cb.modular.path(hpv(), ["cases"], etas=[0, 1], random_seed=1, progressbar=False)
    assert (path["pareto_k"] > 0.7).all()
    # Under the cut, a survey that is left out has a uniform prediction from 0 to its size.
    exact, trusted = [-np.log(TESTED + 1).sum(), hpv_surveys_under_bayes()], path.isel(module=0)
    assert (abs(trusted["elpd"] - exact) < LIMIT * trusted["mcse_elpd"]).all()
    assert trusted["mcse_elpd"].max() < 0.5
    assert path["elpd"].sel(module="suspect").isnull().all()
    assert "conflict" in path.attrs["reading"]
    assert "withheld at every η" in path.attrs["reading"]
    assert [text.get_text() for text in cb.plot_sensitivity(path)[-1].texts] == ["withheld"] * 2


@pytest.mark.parametrize("etas", [[], 0.5, [0, 2], "0.5"])
def test_bad_etas_are_refused(etas):
    with pytest.raises(cb.InputError, match="etas must"):
        cb.modular.path(biased(), ["y"], etas=etas)


def test_weights_that_are_tied_at_the_top_have_no_tail():
    """As from a discrete variable. The ties are over 3√S, but under 5% of the draws."""
    weights = np.where(np.arange(10_000) < 400, 2.0, 1.0)[:, None]
    smoothed, k = _smoothed(np.log(weights))
    np.testing.assert_allclose(np.exp(smoothed), weights / weights.sum())
    assert k[0] < 0
