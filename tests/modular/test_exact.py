"""The two standard examples, against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import cutbayes as cb
from cutbayes.modular import second_stage
from models.hpv import CASES, INFECTED, TESTED, hpv
from tests.modular.cases import (
    LIMIT,
    Y,
    assert_mean,
    assert_moments,
    biased,
    biased_exactly,
    draws,
    flagged,
    sample,
)

SEEDS = [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("eta", "phi", "theta"),
    [
        (0, (0, 0.4), (0.9259, 0.3946)),
        (0.1, (0.2623, 0.3436), (0.6831, 0.3460)),
        (0.5, (0.3556, 0.3211), (0.5967, 0.3270)),
        (1, (0.3721, 0.3170), (0.5814, 0.3235)),
    ],
)
def test_biased_data_match_the_closed_form(eta, phi, theta, seed):
    result = sample(biased(), eta=eta, random_seed=seed)
    assert_moments(draws(result, "phi"), *phi)
    assert_moments(draws(result, "theta"), *theta)
    mean, cov = biased_exactly(eta)
    assert_moments(draws(result, "phi") + draws(result, "theta"), mean.sum(), np.sqrt(cov.sum()))
    assert (result.shared, flagged(result)) == (["phi"], {})


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("eta", "intercept", "slope", "ends"),
    [
        (0, (-1.709, 0.141), (13.71, 2.54), (9.46, 19.36)),
        (1, (-2.354, 0.091), (24.10, 2.77), (19.31, 30.16)),
    ],
)
def test_hpv_matches_quadrature(eta, intercept, slope, ends, seed):
    result = sample(hpv(), "cases", eta=eta, random_seed=seed)
    theta = draws(result, "theta")
    assert_moments(theta[..., 0], *intercept, rounding=0.0005)
    assert_moments(theta[..., 1], *slope, rounding=0.005)
    assert_mean(theta[..., 1] < ends[0], 0.025)
    assert_mean(theta[..., 1] < ends[1], 0.975)
    assert flagged(result) == {"conflict": "warn"}


def test_suspect_data_cannot_move_a_digit_of_the_shared_draws():
    one, other = (sample(hpv(cases), "cases", draws=200) for cases in (CASES, CASES[::-1]))
    np.testing.assert_array_equal(draws(one, "phi"), draws(other, "phi"))
    assert not np.allclose(draws(one, "theta"), draws(other, "theta"))
    table = one.summary("phi")
    assert (abs(table["mean"] - (1 + INFECTED) / (2 + TESTED)) < LIMIT * table["mcse_mean"]).all()


def test_neither_the_number_of_suspect_values_nor_of_cores_matters():
    one, fewer = (sample(biased(y), draws=100, cores=1) for y in (Y, 9 * Y[:7]))
    np.testing.assert_array_equal(draws(one, "phi"), draws(fewer, "phi"))
    threaded = sample(biased(), draws=100, cores=3)
    np.testing.assert_array_equal(draws(one, "theta"), draws(threaded, "theta"))


def test_the_model_is_unchanged():
    def state(model):
        point = {"phi": 0.3, "theta": -0.2}
        logp = model.compile_logp(mode="FAST_COMPILE")(point)
        return (
            dict(model.named_vars),
            dict(model.rvs_to_values),
            model["values"].get_value().tolist(),
            float(logp),
        )

    model = biased()
    before = state(model)
    sample(model, eta=0.5, draws=50)
    assert state(model) == before


@pytest.mark.parametrize(("events", "is_proposed"), [(12, True), (0, False)])
def test_a_normal_proposal_keeps_the_skew_and_is_not_used_far_from_normal(
    events, is_proposed, monkeypatch
):
    monkeypatch.setattr(second_stage, "LEAST_DATA", 0)
    calls, chain = [], second_stage.rotating_chain
    monkeypatch.setattr(second_stage, "rotating_chain", lambda *a: calls.append(1) or chain(*a))
    with pm.Model() as model:
        phi = pm.Normal("phi", 0, 1)
        pm.Normal("z", phi, 0.2, observed=0.0)
        pm.Poisson("y", pm.Gamma("rate", 0.5, 0.1) * pm.math.exp(phi), observed=events)
    fit = cb.modular.sample(model, ["y"], random_seed=1, progressbar=False)
    draws = fit.idata.posterior
    uniform = stats.gamma.cdf(draws["rate"] * (0.1 + np.exp(draws["phi"])), 0.5 + events).ravel()
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert bool(calls) == is_proposed


def test_exact_draws_are_not_taken_to_recall_their_starts_when_the_centre_is_off_the_mode():
    def normal(z):
        return -(z**2) / 2, -z

    centres, mixing = np.full((2000, 1), 0.6), second_stage.Mixing(2000, 1)
    mixing.record(np.arange(2000), centres, second_stage.rotating_chain(normal, centres, 20, 0))
    assert not len(mixing.to_repeat())
