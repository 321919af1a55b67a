"""What a user's PyMC model holds, and whether it can be sampled."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.sampling.compilation import evaluate
from cutbayes.sampling.density import Density


def require_model(
    model: Model, role: str, takes_draws: str = "cut_draws", allow_discrete: bool = False
) -> None:
    """`takes_draws` names where the draws of another sampler can go."""
    if not isinstance(model, pm.Model):
        raise InputError(
            f"{role} must be a pm.Model, not a {type(model).__name__}. For draws, use "
            f"{takes_draws}."
        )
    if not model.free_RVs:
        raise InputError(f"{role} has no free variables to sample.")
    if trees := [rv.name for rv in model.free_RVs if "BART" in type(rv.owner.op).__name__]:
        raise InputError(
            f"{role} has the tree ensemble {listing(trees)}, which needs its own sampler. Sample "
            f"the model with pm.sample and pass the draws to {takes_draws}."
        )
    discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    if discrete and not allow_discrete:
        raise InputError(
            f"{role} has the discrete variable {listing(discrete)}, which the gradient-based "
            "sampler behind the cut cannot move. Sum it out (pm.Mixture, or "
            "pymc_extras.marginalize), or sample with pm.sample and pass the draws to cut_draws."
        )
    derived = [*model.deterministics, *model.potentials]
    for variable, graph in zip(derived, model.replace_rvs_by_values(derived), strict=True):
        if any(isinstance(leaf.type, RandomType) for leaf in graph_inputs([graph])):
            raise InputError(
                f"{role}'s {variable.name!r} draws random numbers that are not a variable of the "
                "model, as a .dist() does. Make them a named variable, or remove it and use "
                "pm.sample_posterior_predictive afterwards."
            )


def variable_name(model: Model, name: str, role: str, argument: str) -> str:
    """The full name, with a named model's prefix, of a free or deterministic variable."""
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    for candidate in (name, model.name_for(str(name))):
        if candidate in names:
            return str(candidate)
    raise InputError(
        f"{role} has no free or deterministic variable {name!r}.{suggestion(name, names)} It has "
        f"{listing(names)}. Name the right one with {argument}=."
    )


def shape_of(model: Model, name: str) -> tuple[int, ...]:
    """By shape inference, since a flat or custom distribution cannot be drawn from."""
    shape = pt.as_tensor(model.named_vars[name].shape)
    return tuple(int(length) for length in shape.eval(mode=Mode("py", "fast_run")))


def labels_of(model: Model, name: str) -> tuple[object, ...] | None:
    """The coordinates along a variable's first dimension, if it has any."""
    dims = model.named_vars_to_dims.get(name)
    labels = model.coords.get(dims[0]) if dims else None
    return None if labels is None else tuple(labels)


def observed_lengths(model: Model) -> set[int]:
    """The numbers of rows of the observed variables."""
    return {shape[0] for rv in model.observed_RVs if (shape := shape_of(model, rv.name))}


def require_continuous(model: Model, name: str) -> None:
    if not model.named_vars[name].dtype.startswith("float"):
        raise InputError(
            f"Analyst 2's {name!r} takes whole numbers, so it cannot be conditioned on an average."
        )


def require_readable(density: Density, role: str, terms: Sequence[Tensor] = ()) -> list[Array]:
    """Evaluate the model once in Python, which unlike compiled code notices a bad index.

    Returns the log density at the start, or its `terms` if they are given, then the variables.
    """
    outputs = [*(terms or [density.logp]), *density.variables.values()]
    try:
        return evaluate(outputs, density.data, {density.position: density.start})
    except IndexError as error:
        raise InputError(
            f"{role} holds an index that is out of range: {str(error).splitlines()[0]}. Indices "
            "count from 0."
        ) from error
    except (ValueError, AssertionError) as error:
        raise InputError(
            f"{role} cannot be evaluated at its starting point: {str(error).splitlines()[0]}"
        ) from error
