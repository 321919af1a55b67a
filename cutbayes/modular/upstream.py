"""Draws of the shared variables that were made elsewhere."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace

from cutbayes.arguments import Array, finite_array
from cutbayes.compat import InferenceData, groups_of, is_inference_data
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.modular.first import FirstDraws
from cutbayes.modular.joint import Joint, at_rows
from cutbayes.modular.result import ModularFit
from cutbayes.sampling.run import Run
from cutbayes.sampling.settings import Settings

Upstream: TypeAlias = ModularFit | InferenceData | xr.Dataset | pd.DataFrame | Mapping[str, object]
FEWEST_DRAWS = 20


def supplied(joint: Joint, upstream: Upstream) -> tuple[dict[str, object], xr.Dataset]:
    """The draws of each free variable that has any, and the sampler's statistics."""
    source, stats = upstream.idata if isinstance(upstream, ModularFit) else upstream, xr.Dataset()
    if is_inference_data(source):
        if "posterior" not in (groups := groups_of(source)):
            raise InputError(f"upstream has no posterior group, only {listing(groups)}.")
        source, stats = groups["posterior"], groups.get("sample_stats", stats)
    if not isinstance(source, Mapping | pd.DataFrame):
        raise InputError(
            "upstream must be an ArviZ object, a result of modular.sample, or a dict of arrays by "
            f"variable name, not a {type(upstream).__name__}."
        )
    named = {str(name): values for name, values in source.items()}
    full = {name: joint.model.name_for(name) for name in named}
    found = {full[name]: named[name] for name in named if full[name] in joint.values}
    if not found:
        raise InputError(
            f"upstream has draws of {listing(full) or 'nothing'}, and none is a free variable of "
            f"the model, which has {listing(joint.values)}."
        )
    for name in full if isinstance(source, dict) else ():
        if full[name] not in joint.model.named_vars:
            hint = suggestion(name, joint.values)
            raise InputError(f"upstream has draws of {name!r}, which is not in the model.{hint}")
    return found, stats


def as_first_stage(
    joint: Joint,
    shared: tuple[str, ...],
    draws: Mapping[str, object],
    stats: xr.Dataset,
    settings: Settings,
) -> FirstDraws:
    """At most `chains` × `draws` of them, evenly spaced, in their own chains."""
    if absent := [name for name in shared if name not in draws]:
        raise InputError(f"upstream has no draws of the shared variable {listing(absent)}.")
    template = joint.posterior(joint.density.start[None, None])
    arrays = {name: _by_chain(name, draws[name], template[name]) for name in shared}
    if len(shapes := {values.shape[:2] for values in arrays.values()}) > 1:
        found = listing(f"{name}: {values.shape[:2]}" for name, values in arrays.items())
        raise InputError(f"upstream must have the same chains and draws of each variable: {found}.")
    ((chains, length),) = shapes
    if length < FEWEST_DRAWS:
        raise InputError(f"upstream needs {FEWEST_DRAWS} or more draws a chain, and has {length}.")
    most = max(FEWEST_DRAWS, settings.chains * settings.draws // chains)
    kept = np.linspace(0, length - 1, min(length, most)).astype(int)
    flat = np.dstack([values[:, kept].reshape(chains, len(kept), -1) for values in arrays.values()])
    constrained = {name: values.shape[2:] for name, values in arrays.items()}
    rows = _as_rows(joint, constrained, flat.reshape(-1, flat.shape[-1]))
    if "diverging" in stats and stats["diverging"].shape == (chains, length):
        stats = xr.Dataset({"diverging": (("chain", "draw"), stats["diverging"].values[:, kept])})
    else:
        stats = xr.Dataset()
    run = Run(xr.Dataset({Run.reported: (("chain", "draw", "element"), flat)}), stats)
    return FirstDraws(rows.reshape(chains, len(kept), -1), run)


def _by_chain(name: str, values: object, like: xr.DataArray) -> Array:
    """As (chain, draw, ...). Labelled draws are put in the model's order."""
    shape, dims = like.shape[2:], like.dims[2:]
    if isinstance(values, xr.DataArray):
        leading = [dim for dim in ("chain", "draw", "sample") if dim in values.dims]
        values = values.transpose(*leading, ..., *(dims if set(dims) <= set(values.dims) else ()))
        for dim, theirs in zip(dims[::-1], values.dims[::-1], strict=False):
            if dim in like.coords and theirs in values.coords:
                values = _aligned(name, values, str(theirs), like[dim])
    elif isinstance(values, pd.DataFrame) and len(dims) == 1 and dims[0] in like.coords:
        values = _aligned(
            name, xr.DataArray(values, dims=("draw", "column")), "column", like[dims[0]]
        )
    array = finite_array(f"upstream's {name!r}", values)
    extra = array.ndim - len(shape)
    if extra not in (1, 2) or array.shape[extra:] != shape:
        raise InputError(
            f"upstream's {name!r} has shape {array.shape}. The variable's own is {shape}, and "
            "draws, or chains and draws, must come before it."
        )
    return array if extra == 2 else array[None]


def _aligned(name: str, values: xr.DataArray, dim: str, labels: xr.DataArray) -> xr.DataArray:
    ours, theirs = ([str(label) for label in axis.to_index()] for axis in (labels, values[dim]))
    if ours == theirs:
        return values
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return values.isel({dim: [theirs.index(label) for label in ours]})
    # ArviZ and pandas number an axis that has no labels.
    if dim != labels.name and theirs == [str(index) for index in range(len(theirs))]:
        return values
    raise InputError(
        f"upstream's {name!r} is labelled {listing(theirs)}, and the model's {listing(ours)}."
    )


def _as_rows(joint: Joint, shapes: Mapping[str, tuple[int, ...]], flat: Array) -> Array:
    """Unconstrain the draws, and refuse any that the model's variables cannot take."""
    model, vector = joint.model, pt.dvector("constrained")
    parts, spans, end = {}, {}, 0
    for name, shape in shapes.items():
        spans[name] = slice(end, end := end + joint.widths[name])
        part = vector[spans[name]].reshape(shape).astype(model[name].dtype)
        parts[model[name]] = model[name].type.filter_variable(part)
    free = []
    for rv in parts:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        free.append(pt.as_tensor(value, allow_xtensor_conversion=True).ravel())
    rows = np.tile(joint.density.start, (len(flat), 1))
    unconstrained = at_rows(graph_replace(free, parts), vector, flat, joint.width)
    rows[:, joint.columns(shapes)] = np.hstack(unconstrained)
    again = joint.evaluated(model.replace_rvs_by_values(list(parts)), rows)
    for (name, span), values in zip(spans.items(), again, strict=True):
        given = flat[:, span]
        agrees = np.isclose(values.reshape(given.shape), given, 1e-5, 1e-5 * np.abs(given).max())
        if not agrees.all():
            raise InputError(
                f"{(~agrees.all(axis=1)).sum():,} of upstream's draws of {name!r} are outside the "
                "range or constraint that the model gives it. Check their scale."
            )
    return rows
