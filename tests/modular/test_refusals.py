import numpy as np
import pymc as pm
import pytest

import cutbayes as cb
from tests.modular.cases import Y, Z, biased, sample

PHI = np.linspace(-1, 1, 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suspect": ["yy"]}, "'yy' is not in the model.*'y'"),
        ({"suspect": ["theta"]}, "observed variables and potentials, and 'theta' is not one"),
        ({"suspect": []}, "suspect must be a list"),
        ({"suspect": ["y", "z"]}, "share nothing.*every observed variable"),
        ({"shared": ["psi"]}, "'psi' is not in the model"),
        ({"shared": ["z"]}, "free variables, and 'z' is not one"),
        ({"eta": 1.5}, "eta must"),
        ({"eta": 0.5, "upstream": {"phi": PHI}}, "eta must be 0"),
        ({"upstream": PHI}, "upstream must be an ArviZ object"),
        ({"upstream": {"psi": PHI}}, "none is a free variable"),
        ({"upstream": {"theta": PHI}}, "no draws of the shared variable 'phi'"),
        ({"upstream": {"phi": PHI[:5]}}, "20 or more draws"),
        ({"upstream": {"phi": PHI.reshape(2, 25, 2)}}, r"has shape \(2, 25, 2\)"),
        ({"upstream": {"phi": PHI * np.nan}}, "finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(cb.InputError, match=message):
        sample(biased(), **options)


def test_modules_that_share_nothing():
    with pm.Model() as model:
        pm.Normal("z", pm.Normal("phi"), observed=Z)
        pm.Normal("y", pm.Normal("theta"), observed=Y)
    with pytest.raises(cb.InputError, match=r"share nothing.*'y' depends on none"):
        sample(model)


@pytest.mark.parametrize(
    ("discrete", "reason"),
    [
        (lambda: pm.Poisson("k", 3), "it is not Bernoulli"),
        (lambda: pm.DiscreteUniform("k", 0, 999), "it takes 1,000 values"),
        (lambda: pm.Bernoulli("k", 0.5, shape=3).sum(), "a term .* several of its elements"),
    ],
)
def test_discrete_variables_that_cannot_be_summed_out(discrete, reason):
    with pm.Model() as model:
        phi = pm.Normal("phi")
        pm.Normal("z", phi, observed=Z)
        pm.Normal("y", phi + discrete(), observed=Y)
    with pytest.raises(cb.InputError, match=f"'k' cannot be summed out, since {reason}"):
        sample(model)


def test_upstream_draws_outside_a_constraint():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta"), pm.HalfNormal("phi"), observed=Y)
    with pytest.raises(cb.InputError, match="50 of upstream's draws of 'phi' are outside"):
        sample(model, upstream={"phi": PHI})


def test_a_shared_variable_whose_bound_is_not():
    with pm.Model() as model:
        phi = pm.Uniform("phi", 0, pm.HalfNormal("top"))
        pm.Normal("z", phi, observed=Z)
        pm.Normal("y", phi, observed=Y)
    with pytest.raises(cb.InputError, match="bounds of the shared variable 'phi' depend on 'top'"):
        sample(model, shared=["phi"])
