"""Small models with exact answers, and comparisons in units of Monte Carlo error."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import cutbayes as cb
from cutbayes.compat import groups_of

LIMIT = 4  # Monte Carlo errors


def standardized(size, seed):
    values = np.random.default_rng(seed).standard_normal(size)
    return (values - values.mean()) / values.std()


Z, Y = 2 * standardized(25, 0), 1 + standardized(50, 1)


def biased(y=Y):
    with pm.Model() as model:
        phi = pm.Flat("phi")
        theta = pm.Normal("theta", 0, 0.5)
        pm.Normal("z", phi, 2, observed=Z)
        pm.Normal("y", phi + theta, 1, observed=pm.Data("values", y))
    return model


def biased_exactly(eta, z=Z, y=Y):
    """The mean and covariance of (φ, θ)."""
    weight = eta * len(y) / (1 + 0.25 * eta * len(y))
    variance = 1 / (len(z) / 4 + weight)
    phi = variance * (z.sum() / 4 + weight * y.mean())
    share = len(y) / (len(y) + 4)
    loadings = np.array([1, -share])
    cov = variance * np.outer(loadings, loadings) + np.diag([0, 1 / (len(y) + 4)])
    return np.array([phi, share * (y.mean() - phi)]), cov


def sample(model, suspect="y", **options):
    """Each check that is flagged must raise one warning, and nothing else may."""
    options = {"random_seed": 1, "progressbar": False} | options
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = cb.modular.sample(model, suspect, **options)
    raised = [str(each.message) for each in caught if each.category is cb.CutBayesWarning]
    assert [message.split()[1] for message in raised] == list(flagged(result))
    return result


def draws(result, name):
    return groups_of(result.idata)["posterior"][name].to_numpy()


def flagged(result):
    status = result.checks()["status"]
    return dict(status[status.isin(["warn", "fail"])])


def assert_mean(values, mean, rounding=0.0):
    """`values` are (chain, draw), and the error is ArviZ's."""
    values = np.asarray(values, float)
    error = values.std() / np.sqrt(az.ess(values, method="mean"))
    assert abs(values.mean() - mean) < LIMIT * error + rounding


def assert_moments(values, mean, sd, rounding=0.0):
    assert_mean(values, mean, rounding)
    assert_mean((values - mean) ** 2, sd**2, 2 * sd * rounding)


def assert_uniform(shares):
    """Each draw's place in its own exact conditional distribution. They should be independent."""
    assert stats.kstest(np.ravel(shares), "uniform").pvalue > 1e-4
    scores = stats.norm.ppf(np.ravel(shares))
    assert abs(scores.mean()) < LIMIT / np.sqrt(scores.size)
    assert abs((scores**2).mean() - 1) < LIMIT * np.sqrt(2 / scores.size)


def shares_below(values, grid, log_density):
    """By quadrature, where `log_density` is (value, grid)."""
    density = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    below = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
    return np.array([np.interp(v, grid, own) for v, own in zip(values, below, strict=True)])
