"""A model's log density term by term, and which free variables each term reads.

A draw of the whole model is a *row*: every free variable, unconstrained, in one vector.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.modular.batching import at_rows
from cutbayes.sampling.density import Density, shaped_like
from cutbayes.sampling.inspection import require_model, require_readable


@dataclass(frozen=True, eq=False)
class Joint:
    model: Model
    density: Density  # whose position is a row
    values: Mapping[str, Tensor]  # each free variable's value, unconstrained
    terms: Mapping[str, Tensor]  # of each variable and potential, by element, given `values`
    term_shapes: Mapping[str, tuple[int, ...]]
    widths: Mapping[str, int]  # of each free or deterministic variable

    @classmethod
    def of(cls, model: Model) -> Self:
        require_model(model, "The model", "upstream=", allow_discrete=True)
        named = [*model.basic_RVs, *model.potentials]
        terms = {
            variable.name: pt.as_tensor(term, allow_xtensor_conversion=True)
            for variable, term in zip(named, model.logp(named, sum=False), strict=True)
        }
        density = Density.of(model, pt.add(*(term.sum() for term in terms.values())))
        values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        parts = _parts(density, values, density.position, values)
        at_row = graph_replace(list(terms.values()), parts, strict=False)
        found = iter(require_readable(density, "The model", at_row))
        shapes = {name: next(found).shape for name in terms}
        widths = {name: next(found).size for name in density.variables}
        return cls(model, density, values, terms, shapes, widths)

    @property
    def width(self) -> int:
        """About the most numbers that one draw makes."""
        return sum(map(math.prod, self.term_shapes.values())) + sum(self.widths.values())

    def reads(self, graphs: Iterable[Tensor]) -> set[str]:
        inputs = set(graph_inputs(list(graphs)))
        return {name for name, value in self.values.items() if value in inputs}

    def ancestors(self, terms: Iterable[str]) -> set[str]:
        """The free variables that the terms read, those that their priors read, and so on."""
        found = self.reads(self.terms[name] for name in terms)
        while more := self.reads(self.terms[name] for name in found) - found:
            found |= more
        return found

    def in_order(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(name for name in self.terms if name in names)

    def columns(self, names: Collection[str]) -> Array:
        """Where the free variables lie in a row."""
        index = np.arange(len(self.density.start))
        parts = (index[part] for name, part in self.density.layout.items() if name in names)
        return np.concatenate([index[:0], *parts])

    def parts(self, vector: Tensor, names: Collection[str]) -> dict[Tensor, Tensor]:
        """Stand-ins for the variables' values, from a vector that holds their `columns`."""
        return _parts(self.density, self.values, vector, names)

    def at_row(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Functions of `values` as functions of `density.position`."""
        parts = self.parts(self.density.position, self.values)
        return graph_replace(list(graphs), parts, strict=False)

    def evaluated(
        self, graphs: Sequence[Tensor], rows: Array, data: Mapping[str, Array] | None = None
    ) -> list[Array]:
        """Functions of `values` at each row."""
        return at_rows(self.at_row(graphs), self.density.position, rows, self.width, data)

    def posterior(self, rows: Array) -> xr.Dataset:
        """The free and deterministic variables, from (chain, draw, column)."""
        density, shape = self.density, rows.shape[:2]
        flat = rows.reshape(-1, rows.shape[-1])
        draws = at_rows(list(density.variables.values()), density.position, flat, self.width)
        named = {
            name: values.reshape(*shape, *values.shape[1:])
            for name, values in zip(density.variables, draws, strict=True)
        }
        index = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        return density.labelled(named).assign_coords(index)


def _parts(
    density: Density, values: Mapping[str, Tensor], vector: Tensor, names: Collection[str]
) -> dict[Tensor, Tensor]:
    parts, end = {}, 0
    for name, shape in density.shapes.items():
        if name in names:
            start, end = end, end + math.prod(shape)
            parts[values[name]] = shaped_like(values[name], vector[start:end], shape)
    return parts
