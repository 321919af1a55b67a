"""What a PyMC model holds, whether it can be sampled, and its priors in words."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.errors import InputError, listing, rounded, suggestion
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


def prior_table(models: Sequence[Model]) -> pd.DataFrame:
    """A row for each free variable of each analyst."""
    return as_prior_table([(name, "", prior) for name, prior in _priors(m).items()] for m in models)


def as_prior_table(analysts: Iterable[Iterable[tuple[str, str, str]]]) -> pd.DataFrame:
    rows = [(number, *row) for number, described in enumerate(analysts, 1) for row in described]
    table = pd.DataFrame(rows, columns=["analyst", "variable", "meaning", "prior"])
    return table.set_index(["analyst", "variable"])


def _priors(model: Model) -> dict[str, str]:
    """Each free variable's distribution. A long parameter shows its range, and no single value."""
    parameters = {rv: _parameters(rv) for rv in model.free_RVs}
    parents = {
        parameter: [v.name for v in ancestors([parameter], model.basic_RVs) if v in model.basic_RVs]
        for given in parameters.values()
        for parameter in given
    }
    known = [parameter for parameter, names in parents.items() if not names]
    values = dict(zip(known, evaluate(known, {}, {}), strict=True))
    described = {}
    for rv, given in parameters.items():
        name = getattr(rv.owner.op, "_print_name", [type(rv.owner.op).__name__])[0]
        if name in _NORMALS and all(parameter in values for parameter in given):
            details = _NORMALS[name](*(values[parameter] for parameter in given))
        else:
            parts = [
                span_of(values[p]) if p in values else f"f({', '.join(parents[p])})" for p in given
            ]
            details = ", ".join(parts)
        described[rv.name] = f"{name}({details})"
    return described


def _parameters(rv: Tensor) -> Sequence[Tensor]:
    """Those that are numbers. A mixture's components, say, are distributions themselves."""
    op = rv.owner.op
    try:
        given = op.dist_params(rv.owner)
    except (AttributeError, ValueError):
        return []
    is_random = [any("Random" in type(v.type).__name__ for v in _inputs(p)) for p in given]
    return [p for p, random in zip(given, is_random, strict=True) if not random]


def _inputs(parameter: Tensor) -> list[Tensor]:
    """What it depends on, short of the named variables."""
    named = [v for v in ancestors([parameter]) if v.owner is not None and v.name]
    return list(ancestors([parameter], named))


def span_of(values: Array | float) -> str:
    low, high = (rounded(float(end) + 0.0) for end in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def _multivariate(mean: Array, cov: Array) -> str:
    sd = np.sqrt(np.diagonal(cov, 0, -2, -1))
    pairs = (cov / sd[..., None] / sd[..., None, :])[..., ~np.eye(sd.shape[-1], dtype=bool)]
    correlation = f", correlation {span_of(pairs.round(12))}" if pairs.size else ""
    return f"mean {span_of(mean)}, sd {span_of(sd)}{correlation}"


_NORMALS: dict[str, Callable[..., str]] = {
    "Normal": lambda mean, sd: f"mean {span_of(mean)}, sd {span_of(sd)}",
    "HalfNormal": lambda _, scale: f"scale {span_of(scale)}",
    "MultivariateNormal": _multivariate,
}
