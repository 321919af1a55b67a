"""Each transformation of a model leaves its posterior unchanged."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import cutbayes as cb
from cutbayes.model import graph
from cutbayes.model.specification import Specification
from cutbayes.sampling import compilation
from cutbayes.sampling.compilation import evaluate
from cutbayes.sampling.density import KNOTS, Density, Tilt, tiltable
from cutbayes.sampling.run import Run
from cutbayes.sampling.whitening import CENTRE, ROOT, Laplace, blocks_of, whitenable
from cutbayes.workflow.analysts import Analysts, draws_of
from cutbayes.workflow.fitting import checked_model
from tests import studies


def at(density, position, *names):
    outputs = [density.logp, *(density.variables[name] for name in names)]
    return evaluate(outputs, density.data, {density.position: position})


def hierarchical(data=(0.5, -1.0, 2.0)):
    with pm.Model() as model:
        spread = pm.HalfNormal("effect_spread")
        scores = pm.Normal("effect_z", shape=3)
        theta = pm.Deterministic("theta", pm.StudentT("centre", nu=4) + spread * scores)
        pm.Normal("y", theta, pm.Data("sd", 1.0), observed=pm.Data("data", np.array(data)))
    return model


@pytest.mark.parametrize("family", studies.FAMILY_OPTIONS)
def test_the_model_that_is_sampled_is_the_one_that_users_read(family):
    trial, external, arguments = studies.frames(family)
    parts = (part.assign(x1=part["x1"].round(), exposure=2.0) for part in (trial, external))
    study = cb.load_study(*parts, **arguments)
    analysts = Analysts(
        study, checked_model(Specification(power_prior=0.4, noise_sd="varying"), study)
    )
    # The named model has the posterior as it is sampled, before the draws are reweighted.
    analyst = replace(analysts.second, is_for_population=False, is_widened=False)
    named = Density.of(analysts.models[1])
    assert analyst.merged.weight.size < len(study.data)
    model = graph.stacked_model(analyst, analyst.merged, tilted=False)
    stacked, gaps = Density.of(model, graph.weighted_logp(model)), []
    for z in np.random.default_rng(0).normal(0, 0.05, (2, len(stacked.start))):
        run = Run(xr.Dataset({"z": (("chain", "draw", "element"), z[None, None])}))
        draw = draws_of(analyst, run, 0).run.posterior
        position = np.concatenate([draw[name].to_numpy().ravel() for name in named.layout])
        logp, theta = at(named, position, "theta")
        assert theta == pytest.approx(draw["theta"].to_numpy().ravel(), rel=1e-10)
        gaps.append(logp - at(stacked, z)[0])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)  # the constant of the standardization


def with_local_scales():
    """The scales depend on the scores too, as a user's variables of these names might."""
    with pm.Model() as model:
        spread, local = (
            pm.HalfNormal("effect_spread"),
            pm.HalfCauchy("effect_local", 1, shape=(2, 2)),
        )
        scores = pm.Normal("effect_z", shape=(2, 2))
        scale = pm.Deterministic("effect_scale", spread * local * (1 + scores**2))
        pm.Normal("y", pm.Normal("centre") + scale * scores, observed=np.eye(2))
    return model


@pytest.mark.parametrize(("model", "spreads"), [(hierarchical, 1), (with_local_scales, 2)])
def test_whitening_changes_the_density_by_its_jacobian_alone(model, spreads):
    rng, plain = np.random.default_rng(0), Density.of(model())
    (block,), size = blocks_of(plain), len(plain.start)
    assert len(block.spreads) == spreads
    normal = Laplace(rng.normal(size=size), 0.2 * rng.normal(size=(size, size)), True)
    data = block.data(plain, normal, np.arange(size) == size - 1)
    data |= {CENTRE: normal.mode, ROOT: normal.root}
    white = whitenable(block.recentrable(plain)).with_data(data)

    def original(z):
        _, *positive, scores, centre = at(white, z, *block.spreads, "effect_z", "centre")
        return np.r_[np.log(np.hstack([*map(np.ravel, positive)])), scores.ravel(), centre]

    differences = []
    for z in rng.normal(size=(3, size)):
        jacobian = [
            (original(z + step) - original(z - step)) / 2e-5 for step in 1e-5 * np.eye(size)
        ]
        differences.append(
            at(white, z)[0] - at(plain, original(z))[0] - np.linalg.slogdet(jacobian)[1]
        )
    assert np.ptp(differences) < 1e-6


def test_a_tilt_adds_a_function_of_the_average_alone():
    rng, plain = np.random.default_rng(0), Density.of(hierarchical())
    prevalence, tilt = np.array([0.2, 0.3, 0.5]), Tilt(-2.0, 0.2, rng.normal(size=KNOTS + 2))
    untilted = tiltable(plain, "theta", 3)
    for position in rng.normal(size=(3, len(plain.start))):
        logp, theta = at(plain, position, "theta")
        assert at(untilted, position)[0] == pytest.approx(logp)
        tilted = at(untilted.with_data(tilt.as_data(prevalence)), position)[0]
        assert tilted - logp == pytest.approx(tilt(theta @ prevalence))


@pytest.mark.example
def test_a_graph_is_compiled_once(monkeypatch):
    def cut(data):
        with pm.Model() as first:
            pm.Normal("theta", pm.Data("mean", np.mean(data)), 0.5)
        options = {"draws": 100, "tune": 100, "random_seed": 0, "progressbar": False}
        return cb.cut_models(first, hierarchical(data), [0.2, 0.3, 0.5], **options)

    cut((0.5, -1.0, 2.0))
    monkeypatch.setattr(compilation, "get_mode", None)
    again = cut((5.0, 4.0, 6.0))
    assert again.summary()["mean"].min() > 3
    swept = cb.sensitivity.sweep(again, {"sd": [0.1, 10.0]}, progressbar=False)
    assert swept["estimate"][0, 1] < swept["estimate"][1, 1]
