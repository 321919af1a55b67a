"""The log densities of the two stages.

Trusted data Z depend on φ, and suspect data Y on φ and θ (Carmona and Nicholls 2020):

    first stage     p_η(φ, θ̃) ∝ p(φ) p(Z | φ) · p(θ̃ | φ) p(Y | φ, θ̃)^η
    second stage    p(θ | Y, φ)
"""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.modular.joint import Joint, batched, refuse_discrete, support_of
from cutbayes.modular.split import Split

ETA = "cutbayes__eta"
KEPT = "cutbayes__kept_"  # and an observed variable's name: which of its values count
PROBES = 8  # random points at which to test that a discrete variable can be summed out
Sum = tuple[str, Array, Tensor]  # a discrete variable, its support, and its (value, element) table


class Stage:
    """`logp` is a function of `position`, which holds the `columns` of a state that the sampler
    moves, and of `given`, a state that supplies the variables held fixed.
    """

    def __init__(self, joint: Joint, terms: Sequence[Tensor], drawn: Collection[str]) -> None:
        moved = [name for name in drawn if name not in joint.discrete]
        summed = set(drawn) - {*moved, *joint.predicted}
        terms, self._sums = _summed_out(joint, terms, joint.in_order(summed))
        self.joint, self.columns = joint, joint.columns(moved)
        self.position, self.given = pt.dvector("position"), pt.dvector("given")
        parts = joint.parts(self.given, joint.values) | joint.parts(self.position, moved)
        total = pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms))
        self.logp = graph_replace(total, parts, strict=False)

    def filled(
        self, states: Array, positions: Array, seed: int, data: Mapping[str, Array]
    ) -> Array:
        """`states` with this stage's variables: the sampler's positions, and the discrete ones."""
        states, rng = np.array(states, order="C"), np.random.default_rng(seed)
        states[..., self.columns] = positions
        flat = states.reshape(-1, states.shape[-1])
        parts = np.array_split(flat, math.ceil(len(flat) / 2000))  # to bound the tables' memory
        for (name, support, table), part in product(self._sums, parts):
            (log_odds,) = self.joint.evaluated([table], part, data=data)
            chosen = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=1)  # Gumbel-max
            part[:, self.joint.density.layout[name]] = support[chosen]
        return states


def cut_stage(joint: Joint, split: Split) -> Stage:
    """p(φ | Z). No suspect term enters the graph, so no suspect datum can change a digit."""
    drawn = joint.ancestors([*split.trusted, *split.shared])
    terms = [_kept(joint, name) for name in joint.in_order({*drawn, *split.trusted})]
    return Stage(joint, terms, drawn)


def tempered_stage(joint: Joint, split: Split) -> Stage:
    """p_η(φ, θ̃). η is data, so one compilation serves every value."""
    eta = pytensor.shared(np.float64(1), ETA)
    terms = [(eta if name in split.suspect else 1) * _kept(joint, name) for name in joint.terms]
    return Stage(joint, terms, joint.values)


def second_stage(joint: Joint, split: Split) -> Stage:
    """p(θ | Y, φ), from every term that reads θ."""
    terms = [term for term in joint.terms.values() if joint.reads([term]) & set(split.unshared)]
    return Stage(joint, terms, split.unshared)


def _kept(joint: Joint, name: str) -> Tensor:
    """A term from which values can be left out without compiling again."""
    if name in joint.values:
        return joint.terms[name]
    kept = pytensor.shared(np.ones(joint.term_shapes[name], bool), KEPT + name)
    return pt.switch(kept, joint.terms[name], 0)


def _summed_out(
    joint: Joint, terms: Sequence[Tensor], names: Sequence[str]
) -> tuple[list[Tensor], list[Sum]]:
    """The terms that are left, and the sums in the order in which to draw them.

    A variable z can be summed out if it takes few values, and each element of each term depends on
    at most one element of z. The density is then Π_i Σ_k exp(table[k, i]), where table[k, i] adds
    the elements that depend on z_i, at z_i = k.
    """
    terms = list(terms)
    sums: list[Sum] = []
    for name in sorted(names, key=joint.widths.__getitem__, reverse=True):
        value, shape = joint.values[name], joint.density.shapes[name]
        support = support_of(joint, name)
        involved = [term for term in terms if name in joint.reads([term])]
        constant = pt.constant(np.multiply.outer(support, np.ones(shape)).astype(value.dtype))
        table = pt.zeros((joint.widths[name], len(support)))
        for elements in (term.ravel() for term in involved):
            owners = _owners(joint, name, elements, support)
            (each,) = batched([elements], {value: constant})
            table = pt.inc_subtensor(table[owners], each.T)
        terms = [term for term in terms if term not in involved] + [pt.logsumexp(table, axis=1)]
        sums.insert(0, (name, support, table.T))
    return terms, sums


def _owners(joint: Joint, name: str, elements: Tensor, support: Array) -> Array:
    """The element of the variable on which each of `elements` depends.

    Changing those whose index has a given bit reveals that bit of every owner. The answer is then
    tested at other points, with all elements changed at random.
    """
    size = joint.widths[name]
    rng = np.random.default_rng(0)
    floats = joint.columns(joint.values.keys() - joint.discrete)
    points = np.tile(joint.density.start, (PROBES, 1))
    points[:, floats] += rng.uniform(-0.5, 0.5, (PROBES, len(floats)))

    def at(values: Array) -> Array:
        """(point, ..., element of the variable) to (point, ..., element of the terms)."""
        states = np.repeat(points[: len(values)], values[0].size // size, axis=0)
        states[:, joint.density.layout[name]] = values.reshape(-1, size)
        return joint.evaluated([elements], states)[0].reshape(*values.shape[:-1], -1)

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
        refuse_discrete(name, "a term of the density depends on several of its elements at once")
    return owners
