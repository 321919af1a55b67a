"""`modular.sample`, `cut_models` and `cut_draws` keep the same variables out of a saved file."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from cutbayes.sampling.privacy import per_patient

OUTCOME, AGE = np.array([0.37, 1.21, -0.58, 0.93, 2.06]), np.array([61.0, 48, 70, 55, 66, 59])
SHAPES = {
    "mean": (),
    "effects": (3,),
    "by_visit": (4,),
    "latent": (5,),
    "frailty": (21,),
    "first_residual": (),
    "by_age": (6,),
}


@pytest.fixture(scope="module")
def posterior():
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_axis" for _ in shape)), np.zeros((1, 30, *shape)))
            for name, shape in SHAPES.items()
        }
    )


def test_draws_alone_are_judged_by_their_lengths(posterior):
    assert per_patient(posterior, {5}) == ("latent", "frailty")
    assert per_patient(posterior, {3, 5}, n_subgroups=3) == ("latent", "frailty")


def test_a_model_also_shows_what_is_computed_from_the_data(posterior):
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Deterministic("first_residual", OUTCOME[0] - mean)
        pm.Deterministic("by_visit", mean * np.arange(4.0))
        pm.Potential("summed", pm.Deterministic("by_age", mean * AGE).sum())
        pm.Normal("y", mean, observed=OUTCOME)
    assert per_patient(posterior, {5}, model) == ("latent", "frailty", "first_residual", "by_age")
