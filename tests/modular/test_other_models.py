"""Models of other shapes. Each draw is compared with its exact distribution given its own φ."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import cutbayes as cb
from tests.modular.cases import (
    Y,
    Z,
    assert_mean,
    assert_moments,
    assert_uniform,
    biased,
    biased_exactly,
    draws,
    flagged,
    sample,
    shares_below,
)

pytestmark = pytest.mark.slow


def test_a_second_module_that_is_skewed_and_bounded_by_phi():
    with pm.Model() as model:
        phi = pm.Gamma("phi", 2, 1)
        pm.Poisson("z", phi, observed=[1, 3])
        rate = pm.Gamma("rate", 0.5, 0.2)
        pm.Poisson("y", rate * phi**2, observed=[0, 1])
        share = pm.Uniform("share", 0, phi)
        pm.Normal("w", share, 0.5, observed=[2.5])
    result = sample(model, ["y", "w"])
    assert_moments(draws(result, "phi"), 2, np.sqrt(6) / 3)
    phi, rate, share = (draws(result, name).ravel() for name in ("phi", "rate", "share"))
    assert_uniform(stats.gamma.cdf(rate * (0.2 + 2 * phi**2), 1.5))
    grid = (np.arange(2000) + 0.5) / 2000
    assert_uniform(
        shares_below(share / phi, grid, stats.norm.logpdf(2.5, np.outer(phi, grid), 0.5))
    )
    assert flagged(result) == {}


def test_a_hierarchical_second_module_with_dims_and_deterministics(tmp_path):
    counts = np.array([12, 5, 3])
    values = np.random.default_rng(0).normal(1, 1.5, 24)
    with pm.Model(coords={"kind": list("abc"), "site": [f"s{k}" for k in range(24)]}) as model:
        mix = pm.Dirichlet("mix", np.ones(3), dims="kind")
        pm.Multinomial("z", counts.sum(), mix, observed=counts)
        spread = pm.HalfNormal("spread", 1)
        scores = pm.Normal("scores", dims="site")
        level = pm.Deterministic("level", 2 * mix[0] + spread * scores, dims="site")
        pm.Normal("y", level, 1, observed=values, dims="site")
    result = sample(model, draws=300)
    assert_moments(draws(result, "mix")[..., 0], 13 / 23, stats.beta.std(13, 10))
    centre, spread = 2 * draws(result, "mix")[..., 0].ravel(), draws(result, "spread").ravel()
    grid = (np.arange(1000) + 0.5) / 200
    squares = ((values - centre[:, None]) ** 2).sum(axis=1, keepdims=True)
    marginal = -(grid**2 + 24 * np.log1p(grid**2) + squares / (1 + grid**2)) / 2
    assert_uniform(shares_below(spread, grid, marginal))
    kept = (spread**2 / (1 + spread**2))[:, None]
    mean = kept * values + (1 - kept) * centre[:, None]
    assert_uniform(stats.norm.cdf(draws(result, "level").reshape(-1, 24), mean, np.sqrt(kept)))
    assert flagged(result) == {}
    assert {"mix[b]", "level[s23]"} < set(result.summary().index)
    with pytest.warns(cb.CutBayesWarning, match="single patients"):
        result.save(tmp_path / "cut.nc")
    assert list(cb.load_fit(tmp_path / "cut.nc").summary().index)[-1] == "spread"


def test_discrete_variables_in_both_modules():
    z, y, chances = np.array([0.4, 1.1]), np.array([0.2, 1.5, 3.1, 2.4]), np.array([0.5, 0.3, 0.2])
    with pm.Model() as model:
        k = pm.Categorical("k", chances)
        pm.Normal("z", k, observed=z)
        theta = pm.Normal("theta")
        on = pm.Bernoulli("on", 0.4, shape=4)
        pm.Normal("y", k + theta * on, observed=y)
    trusted = chances * stats.norm.pdf(z, np.arange(3)[:, None]).prod(axis=1)
    grid = np.linspace(-7, 7, 1401)
    gaps = y - np.arange(3)[:, None, None]  # (k, θ, value)
    when_on, when_off = stats.norm.pdf(gaps - grid[:, None]), stats.norm.pdf(gaps)

    def suspect(eta):
        return stats.norm.pdf(grid) * (0.4 * when_on**eta + 0.6 * when_off**eta).prod(axis=-1)

    conditional = suspect(1) / suspect(1).sum(axis=1, keepdims=True)
    third_on = (0.4 * when_on / (0.4 * when_on + 0.6 * when_off))[..., 2]
    for eta in (0, 0.5, 1):
        result = sample(model, eta=eta, draws=500)
        exact = trusted * suspect(eta).sum(axis=1)
        exact /= exact.sum()
        assert_mean(draws(result, "k") == 0, exact[0])
        assert_mean(draws(result, "k") == 2, exact[2])
        assert_mean(draws(result, "theta"), exact @ conditional @ grid)
        assert_mean(draws(result, "on")[..., 2], exact @ (conditional * third_on).sum(axis=1))


def test_three_modules_in_a_chain():
    earlier = sample(biased(), eta=0.1, draws=500)
    with biased() as model:
        pm.Normal("w", model["theta"] * pm.Normal("psi"), observed=[3.0, 5.0])
    result = sample(model, "w", upstream=earlier)
    theta = draws(result, "theta")
    assert result.shared == ["phi", "theta"]
    np.testing.assert_array_equal(theta, draws(earlier, "theta"))
    precision = 1 + 2 * theta**2
    assert_uniform(stats.norm.cdf(draws(result, "psi"), 8 * theta / precision, precision**-0.5))


def test_shared_leaves_a_trusted_variable_to_the_second_stage():
    """A potential serves as θ's prior, which only shared= can tell from data."""
    with pm.Model() as model:
        phi, theta = pm.Flat("phi"), pm.Flat("theta")
        pm.Potential("prior", -2 * theta**2)
        pm.Normal("z", phi, 2, observed=Z)
        pm.Potential("y", -0.5 * (Y - phi - theta) ** 2)
    for eta in (0, 0.1):
        mean, cov = biased_exactly(eta)
        result = sample(model, shared=["phi"], eta=eta, draws=500)
        assert_moments(draws(result, "theta"), mean[1], np.sqrt(cov[1, 1]))
