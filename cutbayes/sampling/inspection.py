"""What a user's PyMC model holds, and whether it can be sampled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph import clone_replace

from cutbayes.errors import InputError, listing, suggestion


def require_model(model: Any, role: str) -> None:
    if not isinstance(model, pm.Model):
        raise InputError(
            f"{role} must be a pm.Model, not a {type(model).__name__}. For draws, use cut_draws."
        )
    if not model.free_RVs:
        raise InputError(f"{role} has no free variables to sample.")
    if trees := [rv.name for rv in model.free_RVs if "BART" in type(rv.owner.op).__name__]:
        raise InputError(
            f"{role} has the tree ensemble {listing(trees)}, which needs its own sampler. Sample "
            "the model with pm.sample and pass the draws to cut_draws."
        )
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise InputError(
            f"{role} has the discrete variable {listing(discrete)}, which the gradient-based "
            "sampler behind the cut cannot move. Sum it out (pm.Mixture, or "
            "pymc_extras.marginalize), or sample with pm.sample and pass the draws to cut_draws."
        )


def variable_name(model: Any, name: str, role: str, argument: str) -> str:
    """The full name, with a named model's prefix, of a free or deterministic variable."""
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    for candidate in (name, model.name_for(str(name))):
        if candidate in names:
            return str(candidate)
    raise InputError(
        f"{role} has no free or deterministic variable {name!r}.{suggestion(name, names)} It has "
        f"{listing(names)}. Name the right one with {argument}=."
    )


def shape_of(model: Any, name: str) -> tuple[int, ...]:
    """By shape inference, since a flat or custom distribution cannot be drawn from."""
    shape = pt.as_tensor(model.named_vars[name].shape)
    return tuple(int(length) for length in shape.eval(mode=Mode("py", "fast_run")))


def labels_of(model: Any, name: str) -> tuple[Any, ...] | None:
    """The coordinates along a variable's first dimension, if it has any."""
    dims = model.named_vars_to_dims.get(name)
    labels = model.coords.get(dims[0]) if dims else None
    return None if labels is None else tuple(labels)


def data_of(model: Any) -> dict[str, np.ndarray]:
    """The current values of the model's `pm.Data`."""
    shared = (variable for variable in model.data_vars if hasattr(variable, "get_value"))
    return {variable.name: variable.get_value() for variable in shared}


def observed_lengths(model: Any) -> set[int]:
    """The numbers of rows of the observed variables."""
    return {shape[0] for rv in model.observed_RVs if (shape := shape_of(model, rv.name))}


def require_continuous(model: Any, name: str) -> None:
    if not model.named_vars[name].dtype.startswith("float"):
        raise InputError(
            f"Analyst 2's {name!r} takes whole numbers, so it cannot be conditioned on an average."
        )


def check_indices(model: Any, data: Mapping[str, np.ndarray]) -> None:
    """Evaluate the model once in Python, which unlike the compiled one notices a bad index."""
    whole = {
        model[name]: pt.constant(values.astype(model[name].dtype))
        for name, values in data.items()
        if not model[name].dtype.startswith("float")
    }
    if not whole:
        return
    outputs = [model.logp(), *model.replace_rvs_by_values(model.deterministics)]
    outputs = clone_replace(outputs, whole, rebuild_strict=False)
    evaluate = model.compile_fn(
        outputs, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    try:
        evaluate(model.initial_point(random_seed=0))
    except IndexError as error:
        raise InputError(f"The new {listing(data)} holds an index that is out of range.") from error
