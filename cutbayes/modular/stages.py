"""The log densities of the two stages.

Trusted data Z depend on φ, and suspect data Y on φ and θ (Carmona and Nicholls 2020):

    first stage     p_η(φ, θ̃) ∝ p(φ) p(Z | φ) · p(θ̃ | φ) p(Y | φ, θ̃)^η
    second stage    p(θ | Y, φ)
"""

from collections.abc import Collection, Sequence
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

    def filled(self, rows: Array, positions: Array, seed: int, eta: float = 1.0) -> Array:
        """`rows` with this stage's variables: the sampler's positions, and the discrete ones."""
        rows, rng = np.array(rows, order="C"), np.random.default_rng(seed)
        rows[..., self.columns] = positions
        for summed in self.sums:
            summed.draw(self.joint, rows.reshape(-1, rows.shape[-1]), rng, {ETA: np.array(eta)})
        return rows


def cut_stage(joint: Joint, split: Split) -> Stage:
    """p(φ | Z). No suspect term enters the graph, so no suspect datum can change a digit."""
    drawn = joint.ancestors([*split.trusted, *split.shared])
    terms = [joint.terms[name] for name in joint.in_order({*drawn, *split.trusted})]
    return Stage.of(joint, terms, drawn)


def tempered_stage(joint: Joint, split: Split) -> Stage:
    """p_η(φ, θ̃). η is data, so one compilation serves every value."""
    eta = pytensor.shared(np.float64(1), ETA)
    terms = [eta * term if name in split.suspect else term for name, term in joint.terms.items()]
    return Stage.of(joint, terms, joint.values)


def second_stage(joint: Joint, split: Split) -> Stage:
    """p(θ | Y, φ), from every term that reads θ."""
    terms = [term for term in joint.terms.values() if joint.reads([term]) & set(split.own)]
    return Stage.of(joint, terms, split.own)
