"""`cut_models` on posteriors with several modes."""

import numpy as np
import pymc as pm
import pytest

import cutbayes as cb

SIZE = 8
SHARES = np.full(SIZE, 1 / SIZE)
# Synthetic control means, about as likely under the spike below as under its slab.
CONTROL = 0.5 * np.array([1.0, -1, 1, -1, 1, -1, 1, -1])


def analyst1():
    with pm.Model() as model:
        pm.Normal("theta", 0.5, 0.15)
    return model


def analyst2(prior, control=CONTROL):
    with pm.Model() as model:
        mean, theta = prior(), pm.Normal("theta", 0, 2, shape=SIZE)
        pm.Normal("control", mean, 0.27, observed=pm.Data("seen", control))
        pm.Normal("treated", mean + theta, 0.27, observed=control + 0.5)
    return model


def spike_and_slab():
    parts = [pm.MvNormal.dist(np.zeros(SIZE), sd**2 * np.eye(SIZE)) for sd in (0.03, 1)]
    return pm.Mixture("mean", [0.8, 0.2], parts)


def mirrored():
    return pm.Normal("root", shape=1, initval=np.ones(1)) ** 2


def flat():
    return pm.Flat("mean", shape=SIZE)


def funnel():
    return pm.Normal("mean", 0, pm.HalfNormal("spread"), shape=SIZE)


def modes_of(first, second):
    fit = cb.cut_models(first, second, SHARES, random_seed=0, progressbar=False)
    return fit.checks().loc["modes"]


def test_a_spike_that_holds_every_chain_is_noticed():
    with pytest.warns(cb.CutBayesWarning, match="modes check warns. Analyst 2's posterior has 2"):
        check = modes_of(analyst1(), analyst2(spike_and_slab))
    # The slab moves each control mean to 0.5/(1 + 0.27²), and the spike leaves an sd near 0.27.
    assert check["value"] == pytest.approx(0.5 / (1 + 0.27**2) / 0.29, rel=0.2)


@pytest.mark.slow
def test_a_mode_with_no_mass_is_harmless():
    check = modes_of(analyst1(), analyst2(spike_and_slab, CONTROL / 2))
    assert check["status"] == "ok"


@pytest.mark.slow
def test_mirrored_modes_with_the_same_effects_are_harmless():
    check = modes_of(analyst1(), analyst2(mirrored, CONTROL + 3))
    assert check["status"] == "ok"
    assert "Analyst 2 found 2 modes" in check["message"]


@pytest.mark.slow
def test_analyst_1_is_searched_too():
    with pm.Model() as first:
        theta = pm.Normal("theta", initval=1.0)
        pm.Normal("size", theta**2, 0.05, observed=1.0)
    with pytest.warns(cb.CutBayesWarning, match="Analyst 1's posterior has 2"):
        modes_of(first, analyst2(flat))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (conditioning|closed_form) check")
@pytest.mark.parametrize(("prior", "reason"), [(flat, "cannot be drawn"), (funnel, "funnel")])
def test_it_says_when_it_cannot_tell(prior, reason):
    check = modes_of(analyst1(), analyst2(prior, CONTROL / 5))
    assert check["status"] == "not_run"
    assert reason in check["message"] and "cannot tell" in check["message"]
