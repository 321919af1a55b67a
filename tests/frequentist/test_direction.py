"""Intervals must allow for the error of an estimated direction."""

from dataclasses import replace

import numpy as np
import pytest

import cutbayes as cb
from cutbayes.frequentist.method import Method
from cutbayes.frequentist.papers import step, step_influence
from cutbayes.model.design import Design
from cutbayes.model.specification import Specification
from cutbayes.study.patients import patients_of
from tests import studies
from tests.oracles import assert_within

POOLED = Specification(borrowing="pooled")


def distorted(family):
    rarer = {"binary": {"baseline": -1}, "count": {"dispersion": 0}, "survival": {"baseline": -1}}
    sizes = {name: np.multiply(size, 2) for name, size in studies.GLIOBLASTOMA.items()}
    return studies.scenario(family, distortion=1, **sizes | rarer[family])


@pytest.mark.parametrize("family", ["binary", "count"])
@pytest.mark.parametrize("direction", ["bias", "variance"])
@pytest.mark.parametrize("strength", [{}, {"lam": 3.0}, {"fraction": 0.4}])
def test_the_steps_influence_is_its_derivative(family, direction, strength):
    scenario = studies.scenario(family, covariate_effect=[0.5], **studies.THREE_SOURCES)
    patients, method = patients_of(scenario.draw(0)), Method(direction, **strength)
    rng = np.random.default_rng(0)
    weights = np.where(patients.cell[0] < 8, 1, rng.uniform(0.2, 1, patients.cell.size))
    change = 1e-4 * rng.standard_normal(patients.response.shape)
    above, below = (
        step(Design(replace(patients, response=patients.response + by), POOLED, weights), method)
        for by in (change, -change)
    )
    influence = step_influence(Design(patients, POOLED, weights), method)
    predicted = (influence * change[..., : influence.shape[-1]]).sum(axis=(2, 3))
    assert predicted == pytest.approx((above - below) / 2, abs=1e-4 * np.abs(predicted).max())


@pytest.mark.parametrize(
    "family", ["binary", "count", pytest.param("survival", marks=pytest.mark.slow)]
)
def test_standard_errors_are_the_spread_under_a_large_distortion(family):
    methods = {
        "sandwich": {"direction": "bias"},
        "analytic": {"interval": "analytic"},
        "variance": {"direction": "variance"},
    }
    result = cb.simulate(
        distorted(family), methods=methods, n_sim=2000, random_seed=0, progressbar=False
    )
    assert_within(result["width"] / (2 * 1.96), result["sd"], result["mcse_sd"])
    coverage = result["coverage"].sel(analysis=["sandwich", "analytic"])
    assert_within(coverage, 0.95, np.sqrt(0.95 * 0.05 / 2000))


def test_a_users_estimator_allows_for_the_error_of_its_direction():
    study = distorted("count").draw(0)
    own = studies.paper(study, estimator=studies.pooled_effects, n_bootstrap=400, random_seed=0)
    ratio = own.summary()["se"] / studies.paper(study).summary()["se"]
    assert_within(ratio, 1, 1 / np.sqrt(2 * 400))


@pytest.mark.filterwarnings(
    "ignore:The (overlap|residual_bias) check", "ignore:.* holds 'c', but the trial"
)
@pytest.mark.parametrize("direction", ["bias", "variance"])
def test_errors_match_the_bootstrap_with_a_category_that_the_trial_lacks(direction):
    sizes = {"n_control": 150, "n_treated": 150, "n_external": [300, 600, 1200]}
    trial, external, arguments = studies.frames("count", distortion=1, **sizes)
    trial["site"] = np.resize(["a", "b"], len(trial))
    external["site"] = np.resize(["a", "b", "c"], len(external))
    study = cb.load_study(trial, external, **arguments | {"covariates": ["site", "x1"]})
    sandwich, bootstrap = (
        studies.paper(study, direction=direction, interval=kind, random_seed=0).summary()["se"]
        for kind in ("sandwich", "bootstrap")
    )
    assert_within(sandwich / bootstrap, 1, 1 / np.sqrt(2 * 1000))
