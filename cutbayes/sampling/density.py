"""A PyMC model as the sampler sees it: a log density of one unconstrained vector.

Tilting and whitening each turn a `Density` into another, and neither changes its model. A tilt is a
potential f(t) on t = π'θ, which leaves θ given t unchanged. Its coefficients are data, and zeros
leave the model as it was.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.replace import graph_replace

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.sampling.compilation import IN_PYTHON, shared_in

KNOTS = 21
TILT = "cutbayes__tilt"


@dataclass(frozen=True, eq=False)
class Density:
    """`logp` and `variables` are functions of `position` and of shared data."""

    position: Tensor
    logp: Tensor
    variables: Mapping[str, Tensor]  # the free variables, constrained, and the deterministics
    layout: Mapping[str, slice]  # where each free variable lies in the model's own position
    shapes: Mapping[str, tuple[int, ...]]  # and its shape there, unconstrained
    start: Array
    data: Mapping[str, Array]  # values, by name, in place of the shared variables' own
    dims: Mapping[str, tuple[str | None, ...]]
    coords: Mapping[str, list[object]]
    check_bounds: bool

    @classmethod
    def of(cls, model: Model, logp: Tensor = None, check_bounds: bool = True) -> Self:
        """`logp` is a function of the model's value variables, by default its own density."""
        point = _initial_point(model)
        position, layout, parts, end = pt.dvector("position"), {}, {}, 0
        for rv in model.free_RVs:
            value = model.rvs_to_values[rv]
            shape = point[value.name].shape
            layout[rv.name] = slice(end, end := end + int(np.prod(shape)))
            parts[value] = shaped_like(value, part_of(position, layout[rv.name]), shape)
        if len(parts) == 1 and value.type == position.type:
            parts[value] = position
        named = [*model.free_RVs, *model.deterministics]
        outputs = [model.logp() if logp is None else logp, *model.replace_rvs_by_values(named)]
        # Copies, so that a later `pm.set_data` cannot change sizes under the compiled code.
        copies = {v: type(v)(v.type, v.get_value(), None, name=v.name) for v in shared_in(outputs)}
        logp, *variables = graph_replace(outputs, parts | copies, strict=False)
        return cls(
            position=position,
            logp=logp,
            variables={
                rv.name: pt.as_tensor(variable, allow_xtensor_conversion=True)
                for rv, variable in zip(named, variables, strict=True)
            },
            layout=layout,
            shapes={model.values_to_rvs[value].name: point[value.name].shape for value in parts},
            start=np.concatenate([point[value.name].ravel() for value in parts], dtype=float),
            data=_data(model),
            dims={rv.name: tuple(model.named_vars_to_dims.get(rv.name, ())) for rv in named},
            coords=_coords(model),
            check_bounds=check_bounds and model.check_bounds,
        )

    def starting_at(self, name: str, values: Array) -> Self:
        """If that is the only variable, its length may change, as the model's data decide."""
        if len(self.layout) == 1:
            layout, shapes = {name: slice(len(values))}, {name: values.shape}
            return replace(self, start=values, layout=layout, shapes=shapes)
        start = self.start.copy()
        start[self.layout[name]] = values
        return replace(self, start=start)

    def with_data(self, data: Mapping[str, Array]) -> Self:
        return replace(self, data={**self.data, **data})

    def reparameterized(self, new: Tensor, old: Tensor, log_jacobian: Tensor = 0.0) -> Self:
        """The same posterior in the coordinates `new`, of which the position is `old`."""
        outputs = [self.logp, *self.variables.values()]
        old = self.position.type.filter_variable(old)
        logp, *variables = graph_replace(outputs, {self.position: old}, strict=False)
        return replace(
            self,
            position=new,
            logp=logp + log_jacobian,
            variables=dict(zip(self.variables, variables, strict=True)),
        )

    def labelled(self, draws: Mapping[str, Array]) -> xr.Dataset:
        """Draws of `variables`, each (chain, draw, ...), with the model's dims and coords."""
        posterior = {}
        for name, values in draws.items():
            named = (*self.dims[name], *[None] * (values.ndim - 2 - len(self.dims[name])))
            axes = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
            posterior[name] = (("chain", "draw", *axes), values)
        used = {dim for dims, _ in posterior.values() for dim in dims}
        coords = {dim: labels for dim, labels in self.coords.items() if dim in used}
        return xr.Dataset(posterior, coords)


def _initial_point(model: Model) -> dict[str, Array]:
    with pytensor.config.change_flags(mode=IN_PYTHON):
        return make_initial_point_fn(model=model, return_transformed=True)(0)


def _data(model: Model) -> dict[str, Array]:
    return {v.name: v.get_value() for v in model.data_vars if hasattr(v, "get_value")}


def _coords(model: Model) -> dict[str, list[object]]:
    return {dim: _plain(labels) for dim, labels in model.coords.items() if labels is not None}


def part_of(vector: Tensor, part: slice) -> Tensor:
    """The bounds are data, so that models of any size have one graph."""
    return vector[pytensor.shared(np.int64(part.start)) : pytensor.shared(np.int64(part.stop))]


def shaped_like(value: Tensor, flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    if len(shape) > 1:
        flat = flat.reshape([pytensor.shared(np.int64(length)) for length in shape])
    part = (flat if shape else flat[0]).astype(value.type.dtype)
    return value.type.filter_variable(pt.specify_shape(part, value.type.shape) if shape else part)


def _plain(labels: tuple[object, ...]) -> list[object]:
    """Labels that netCDF can hold."""
    is_number = all(isinstance(label, int | float | np.number) for label in labels)
    return list(labels) if is_number else [str(label) for label in labels]


def basis(position: Array) -> Array:
    """``u, u², (u − 0)₊², …, (u − 20)₊²``: quadratic splines with a knot at each whole number."""
    position = position[..., None]
    bends = np.maximum(position - np.arange(KNOTS), 0) ** 2
    return np.concatenate([position, position**2, bends], axis=-1)


@dataclass(frozen=True, eq=False)
class Tilt:
    """``f(t) = coefficients · basis((t − origin)/spacing)``."""

    origin: float
    spacing: float
    coefficients: Array

    @classmethod
    def none(cls) -> "Tilt":
        return cls(0.0, 1.0, np.zeros(KNOTS + 2))

    @classmethod
    def window(cls, centre: float, width: float, slope: float) -> "Tilt":
        """``f(t) = slope · (t − centre) − (t − centre)²/(2 width²)``."""
        return cls(centre, width, np.concatenate([[slope * width, -0.5], np.zeros(KNOTS)]))

    def __call__(self, average: Array) -> Array:
        return basis((average - self.origin) / self.spacing) @ self.coefficients

    def as_data(self, prevalence: Array) -> dict[str, Array]:
        return {
            TILT: np.r_[self.coefficients, self.origin / self.spacing, prevalence / self.spacing]
        }


def tiltable(density: Density, effects: str, size: int) -> Density:
    """Add f(π'θ), for the variable `effects` of length `size`. It is 0 until `Tilt.as_data`."""
    data = pytensor.shared(np.zeros(KNOTS + 3 + size), TILT)
    position = pt.sum(data[KNOTS + 3 :] * density.variables[effects]) - data[KNOTS + 2]
    bends = pt.maximum(position - np.arange(KNOTS, dtype=float), 0) ** 2
    potential = position * (data[0] + data[1] * position) + pt.sum(data[2 : KNOTS + 2] * bends)
    return replace(density, logp=density.logp + potential)
