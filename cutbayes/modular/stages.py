"""The log densities of the two stages.

Trusted data Z depend on φ, and suspect data Y on φ and θ (Carmona and Nicholls 2020):

    first stage     p_η(φ, θ̃) ∝ p(φ) p(Z | φ) · p(θ̃ | φ) p(Y | φ, θ̃)^η
    second stage    p(θ | Y, φ)
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.modular.joint import Joint
from cutbayes.modular.split import Split
from cutbayes.modular.summing import Sum, summed_out

ETA = "cutbayes__eta"
KEPT = "cutbayes__kept_"  # and an observed variable's name: which of its values count


@dataclass(frozen=True, eq=False)
class Stage:
    """`logp` is a function of `position`, which holds the `columns` of a row that the sampler
    moves, and of `given`, a row that supplies the variables held fixed.
    """

    joint: Joint
    columns: Array
    position: Tensor
    given: Tensor
    logp: Tensor
    sums: Sequence[Sum]

    @classmethod
    def of(cls, joint: Joint, terms: Sequence[Tensor], drawn: Collection[str]) -> Self:
        moved = [name for name in drawn if joint.values[name].dtype.startswith("float")]
        terms, sums = summed_out(joint, terms, joint.in_order(set(drawn) - set(moved)))
        position, given = pt.dvector("position"), pt.dvector("given")
        parts = joint.parts(given, joint.values) | joint.parts(position, moved)
        total = pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in terms))
        logp = graph_replace(total, parts, strict=False)
        return cls(joint, joint.columns(moved), position, given, logp, sums)

    def filled(self, rows: Array, positions: Array, seed: int, data: Mapping[str, Array]) -> Array:
        """`rows` with this stage's variables: the sampler's positions, and the discrete ones."""
        rows, rng = np.array(rows, order="C"), np.random.default_rng(seed)
        rows[..., self.columns] = positions
        for summed in self.sums:
            summed.draw(self.joint, rows.reshape(-1, rows.shape[-1]), rng, data)
        return rows


def cut_stage(joint: Joint, split: Split) -> Stage:
    """p(φ | Z). No suspect term enters the graph, so no suspect datum can change a digit."""
    drawn = joint.ancestors([*split.trusted, *split.shared])
    terms = [_kept(joint, name) for name in joint.in_order({*drawn, *split.trusted})]
    return Stage.of(joint, terms, drawn)


def tempered_stage(joint: Joint, split: Split) -> Stage:
    """p_η(φ, θ̃). η is data, so one compilation serves every value."""
    eta = pytensor.shared(np.float64(1), ETA)
    terms = [(eta if name in split.suspect else 1) * _kept(joint, name) for name in joint.terms]
    return Stage.of(joint, terms, joint.values)


def second_stage(joint: Joint, split: Split) -> Stage:
    """p(θ | Y, φ), from every term that reads θ."""
    terms = [term for term in joint.terms.values() if joint.reads([term]) & set(split.own)]
    return Stage.of(joint, terms, split.own)


def _kept(joint: Joint, name: str) -> Tensor:
    """A term from which values can be left out without compiling again."""
    if name in joint.values:
        return joint.terms[name]
    kept = pytensor.shared(np.ones(joint.term_shapes[name], bool), KEPT + name)
    return pt.switch(kept, joint.terms[name], 0)
