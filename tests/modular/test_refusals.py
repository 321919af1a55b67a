import numpy as np
import pymc as pm
import pytest

import cutbayes as cb
from cutbayes.modular.joint import Joint
from cutbayes.modular.split import Split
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


def through_a_prior():
    levels = pm.Normal("v", shape=2)
    return pm.Normal("u", levels, shape=2)[0], pm.Normal("w", levels[1])


def with_a_penalty():
    v = pm.Normal("v", shape=2)
    pm.Potential("penalty", -(v**2).sum())
    return v[0], v[1]


def as_a_potential():
    pm.Potential("penalty", -((v := pm.Flat("v")) ** 2))
    return 0, v


@pytest.mark.parametrize(
    "means",
    [
        lambda: tuple(pm.Normal("v", shape=2)),
        lambda: tuple(pm.MvNormal("v", np.zeros(2), [[1, 0.5], [0.5, 1]])),
        lambda: tuple(pm.Bernoulli("v", 0.5, shape=2)),
        lambda: tuple(np.array([[1, 0], [1, 1]]) @ pm.Normal("v", shape=2)),
        lambda: tuple(np.array([0, 1]) * pm.Normal("v")),
        through_a_prior,
        with_a_penalty,
        as_a_potential,
    ],
)
def test_a_shared_element_that_only_the_suspect_data_inform(means):
    with pm.Model() as model:
        phi, (trusted, suspect) = pm.Normal("phi"), means()
        pm.Normal("z", phi + trusted, observed=Z)
        pm.Normal("y", phi + suspect, observed=Y)
    for call in (cb.modular.sample, cb.modular.path):
        with pytest.raises(cb.InputError, match=r"depend on 'v', or on elements.*shared=\['phi'"):
            call(model, "y")
    assert Split(Joint(model), "y", ["phi", "v"]).shared == ("phi", "v")


@pytest.mark.parametrize(
    "means",
    [
        lambda: (pm.Normal("v", shape=3)[:2].sum(), 0),
        lambda: ((v := pm.Normal("v", shape=9))[pm.Categorical("k", np.ones(9) / 9)], v.sum()),
        lambda: (pm.math.maximum(v := pm.Normal("v", 0, 50), 30), v),
        lambda: ((v := pm.Dirichlet("v", np.ones(3)))[0], v[1]),
    ],
)
def test_elements_that_the_trusted_data_may_inform_or_nobody_reads_are_shared(means):
    with pm.Model() as model:
        phi, (trusted, suspect) = pm.Normal("phi"), means()
        pm.Potential("z", -((Z - phi - trusted) ** 2))
        pm.Normal("y", phi + suspect, observed=Y)
    assert "v" in Split(Joint(model), "y", None).shared


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_gaps_in_a_multivariate_outcome_are_not_tempered():
    with pm.Model() as model:
        phi = pm.Normal("phi")
        pm.Normal("z", phi, observed=Z)
        pm.MvNormal("y", phi * np.ones(2), np.eye(2), observed=np.array([[0, 1], [2, np.nan]]))
    with pytest.raises(cb.InputError, match="multivariate and has gaps"):
        sample(model, eta=0.3)
    with pytest.raises(cb.InputError, match="multivariate and has gaps"):
        cb.modular.path(model, "y")
