"""Turn a graph of one draw into a graph of many."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.raise_op import Assert

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.sampling.compilation import evaluate

# The most numbers in the largest array of a batch, which bounds the memory.
BATCH_VALUES = 2_000_000


@node_rewriter([Assert])
def _drop_assertion(_: object, node: Tensor) -> list[Tensor]:
    return node.inputs[:1]


def batched(outputs: Sequence[Tensor], batches: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """`outputs` with a leading axis, along which each input takes the rows of its batch."""
    # A check has no batched form, so it would become a loop. The model's assertions have passed.
    unchecked = in2out(local_check_parameter_to_ninf_switch, _drop_assertion)
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    plain = rewrite_graph(graph, ("lower_xtensor",), unchecked).outputs
    length = next(iter(batches.values())).shape[0]
    return [
        many if many.ndim > one.ndim else pt.broadcast_to(many, (length, *many.shape))
        for one, many in zip(plain, vectorize_graph(plain, dict(batches)), strict=True)
    ]


def in_chunks(
    outputs: Sequence[Tensor],
    row: Tensor,
    rows: Array,
    width: int,
    data: Mapping[str, Array] | None = None,
    multiple: int = 1,
) -> Iterator[list[Array]]:
    """`outputs` at `rows`, a `multiple` of them at a time. One row makes `width` numbers."""
    matrix = pt.dmatrix("rows")
    graphs = batched(outputs, {row: matrix})
    length = multiple * max(1, BATCH_VALUES // (width * multiple))
    for first in range(0, len(rows), length):
        yield evaluate(graphs, data or {}, {matrix: rows[first : first + length]})


def at_rows(
    outputs: Sequence[Tensor],
    row: Tensor,
    rows: Array,
    width: int,
    data: Mapping[str, Array] | None = None,
) -> list[Array]:
    chunks = in_chunks(outputs, row, rows, width, data)
    return [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
