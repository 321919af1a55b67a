"""Sum discrete variables out of a log density, and draw them again afterwards.

A variable z can be summed out if it takes few values, and each element of each term depends on at
most one element of z. The density is then Π_i Σ_k exp(table[k, i]), where table[k, i] adds the
elements that depend on z_i, at z_i = k.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pytensor.tensor as pt

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.errors import InputError
from cutbayes.modular.batching import batched
from cutbayes.modular.joint import Joint

MOST_VALUES = 200
PROBES = 8


@dataclass(frozen=True, eq=False)
class Sum:
    name: str
    support: Array
    table: Tensor  # (value, element)

    def draw(
        self, joint: Joint, rows: Array, rng: np.random.Generator, data: Mapping[str, Array]
    ) -> None:
        """Fill in the variable's columns, given the others, by the Gumbel-max trick."""
        for part in np.array_split(rows, -(-len(rows) // 2000)):
            (table,) = joint.evaluated([self.table], part, data)
            chosen = (table + rng.gumbel(size=table.shape)).argmax(axis=1)
            part[:, joint.density.layout[self.name]] = self.support[chosen]


def summed_out(
    joint: Joint, terms: Sequence[Tensor], names: Sequence[str]
) -> tuple[list[Tensor], list[Sum]]:
    """The terms that are left, and the sums in the order in which to draw them."""
    terms = list(terms)
    sums: list[Sum] = []
    for name in sorted(names, key=joint.widths.__getitem__, reverse=True):
        value, shape = joint.values[name], joint.density.shapes[name]
        support = _support(joint, name)
        involved = [term for term in terms if name in joint.reads([term])]
        constant = pt.constant(np.multiply.outer(support, np.ones(shape)).astype(value.dtype))
        table = pt.zeros((joint.widths[name], len(support)))
        for elements in (term.ravel() for term in involved):
            owners = _owners(joint, name, elements, support)
            (each,) = batched([elements], {value: constant})
            table = pt.inc_subtensor(table[owners], each.T)
        terms = [term for term in terms if term not in involved] + [pt.logsumexp(table, axis=1)]
        sums.insert(0, Sum(name, support, table.T))
    return terms, sums


def _support(joint: Joint, name: str) -> Array:
    """Every value that any element can take."""
    rv = joint.model[name]
    op, kind = rv.owner.op, getattr(rv.owner.op, "name", None)
    if kind == "bernoulli":
        return np.arange(2)
    if kind not in ("categorical", "discrete_uniform", "binomial", "beta_binomial"):
        _refuse(name, "it is not Bernoulli, Categorical, DiscreteUniform or (Beta)Binomial")
    first, *others = joint.model.replace_rvs_by_values(op.dist_params(rv.owner))
    if kind == "categorical":
        ends = [pt.constant(0), first.shape[-1] - 1]
    else:
        ends = [first, *others] if kind == "discrete_uniform" else [pt.constant(0), first]
        if joint.reads(ends):
            _refuse(name, "its range depends on other variables")
    low, high = joint.evaluated(ends, joint.density.start[None])
    if (count := int(high.max() - low.min() + 1)) > MOST_VALUES:
        _refuse(name, f"it takes {count:,} values, and the limit is {MOST_VALUES}")
    return low.min() + np.arange(count)


def _owners(joint: Joint, name: str, elements: Tensor, support: Array) -> Array:
    """The element of the variable on which each of `elements` depends.

    Changing those whose index has a given bit reveals that bit of every owner. The answer is then
    tested at other points, with all elements changed at random.
    """
    size, own = joint.widths[name], joint.density.layout[name]
    rng = np.random.default_rng(0)
    floats = joint.columns([n for n, v in joint.values.items() if v.dtype.startswith("float")])
    points = np.tile(joint.density.start, (PROBES, 1))
    points[:, floats] += rng.uniform(-0.5, 0.5, (PROBES, len(floats)))

    def at(values: Array) -> Array:
        """(point, ..., element of the variable) to (point, ..., element of the terms)."""
        rows = np.repeat(points[: len(values)], values[0].size // size, axis=0)
        rows[:, own] = values.reshape(-1, size)
        return joint.evaluated([elements], rows)[0].reshape(*values.shape[:-1], -1)

    constant = at(np.broadcast_to(support[:, None], (PROBES, len(support), size)))
    if size == 1:
        return np.zeros(constant.shape[-1], int)
    bits = 2 ** np.arange((size - 1).bit_length())
    marked = (np.arange(size) & bits[:, None]) > 0
    changed = at(np.where(marked[:, None], support[:, None], support[0])[None])[0]
    same = np.isclose(changed, constant[0, 0], rtol=1e-12, atol=0, equal_nan=True)
    owners = np.minimum(bits @ ~same.all(axis=1), size - 1)
    picks = rng.integers(len(support), size=(PROBES, 4, size))
    expected = np.take_along_axis(constant, picks[..., owners], axis=1)
    if not np.allclose(at(support[picks]), expected, rtol=1e-9, atol=1e-12, equal_nan=True):
        _refuse(name, "a term of the density depends on several of its elements at once")
    return owners


def _refuse(name: str, reason: str) -> NoReturn:
    raise InputError(
        f"The discrete variable {name!r} cannot be summed out, since {reason}, and the sampler "
        "needs gradients. Write the model without it, as with pm.Mixture. If it is shared, sample "
        "its module with pm.sample and pass the draws as upstream=."
    )
