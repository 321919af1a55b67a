"""A model's log density term by term, and which free variables each term reads.

A draw of the whole model is a *state*: every free variable, unconstrained, in one vector. States
are stacked in arrays, whose last axis runs over the state's *columns*.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import Assert

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.errors import InputError
from cutbayes.sampling.compilation import IN_PYTHON, evaluate
from cutbayes.sampling.density import Density, shaped_like
from cutbayes.sampling.inspection import require_model, require_readable

# The most numbers in the largest array of a batch, which bounds the memory.
BATCH_VALUES = 2_000_000
MOST_VALUES = 200  # of a discrete variable: summing it out multiplies the work by their number


class Joint:
    """`values` are the free variables, unconstrained. `terms` are functions of them: the log
    density of each variable and potential, by element. `data` names the terms that are no prior.
    The position of `density` is a state.
    """

    def __init__(self, model: Model) -> None:
        require_model(model, "The model", "upstream=", allow_discrete=True)
        named = [*model.basic_RVs, *model.potentials]
        self.model = model
        self.values = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.terms = {
            variable.name: pt.as_tensor(term, allow_xtensor_conversion=True)
            for variable, term in zip(named, model.logp(named, sum=False), strict=True)
        }
        self.data = [name for name in self.terms if name not in self.values]
        self.density = Density.of(model, pt.add(*(term.sum() for term in self.terms.values())))
        found = iter(
            require_readable(self.density, "The model", self.at_state(self.terms.values()))
        )
        self.term_shapes = {name: next(found).shape for name in self.terms}
        self.widths = {name: next(found).size for name in self.density.variables}
        # About the most numbers that one draw makes.
        self.width = sum(map(math.prod, self.term_shapes.values())) + sum(self.widths.values())
        self.discrete = [
            n for n, value in self.values.items() if not value.dtype.startswith("float")
        ]
        self.predicted = [name for name in self.discrete if self._set_aside(name)]

    def _set_aside(self, name: str) -> bool:
        """Take a discrete variable out of the terms if nothing depends on it, as with a count's
        gaps. Its density sums to 1, so no stage needs it, and it is drawn last.
        """
        readers = {other for other, term in self.terms.items() if name in self.reads([term])}
        node, value = self.model[name].owner, self.values[name]
        # PyMC computes some outcomes' densities together with their gaps', and then parts them.
        siblings = node.outputs if getattr(node.op, "ndim_supp", 1) == 0 else []
        if readers - {name, *(sibling.name for sibling in siblings)}:
            return False
        start = self.density.start[self.density.layout[name]].astype(value.dtype)
        fixed = value.type.filter_variable(start.reshape(self.density.shapes[name]))
        self.terms |= {r: graph_replace(self.terms[r], {value: fixed}) for r in readers}
        self.terms[name] = pt.zeros(())
        return True

    def with_joint_gaps(self, names: Collection[str]) -> list[str]:
        """The multivariate outcomes with gaps. Their terms hold the missing values' density too."""
        ops = {rv.name: rv.owner.op for rv in self.model.observed_RVs if rv.name in names}
        return [n for n, op in ops.items() if isinstance(op, PartialObservedRV) and op.ndim_supp]

    def data_lengths(self, posterior: xr.Dataset) -> set[int]:
        """Of the axes of the observations and potentials, and of outcomes with gaps filled."""
        shapes = [self.term_shapes[name] for name in self.data]
        filled = [name.removesuffix("_observed") for name in self.data]
        shapes += [posterior[name].shape[2:] for name in filled if name in posterior]
        return {length for shape in shapes for length in shape}

    def reads(self, graphs: Iterable[Tensor]) -> set[str]:
        inputs = set(graph_inputs(list(graphs)))
        return {name for name, value in self.values.items() if value in inputs}

    def ancestors(self, terms: Iterable[str], short_of: Collection[str] = ()) -> set[str]:
        """The free variables that the terms read, those that their priors read, and so on.

        The priors of the variables in `short_of` are not followed.
        """
        found = self.reads(self.terms[name] for name in terms)
        while more := self.reads(self.terms[n] for n in found if n not in short_of) - found:
            found |= more
        return found

    def in_order(self, names: Collection[str]) -> tuple[str, ...]:
        return tuple(name for name in self.terms if name in names)

    def columns(self, names: Collection[str]) -> Array:
        """Where the free variables lie in a state."""
        index = np.arange(len(self.density.start))
        parts = (index[part] for name, part in self.density.layout.items() if name in names)
        return np.concatenate([index[:0], *parts])

    def parts(self, vector: Tensor, names: Collection[str]) -> dict[Tensor, Tensor]:
        """What replaces each variable's value, from a vector that holds their `columns`."""
        parts, end = {}, 0
        for name, shape in self.density.shapes.items():
            if name in names:
                start, end = end, end + math.prod(shape)
                parts[self.values[name]] = shaped_like(self.values[name], vector[start:end], shape)
        return parts

    def at_state(self, graphs: Iterable[Tensor]) -> list[Tensor]:
        """Functions of `values` as functions of `density.position`."""
        parts = self.parts(self.density.position, self.values)
        return graph_replace(list(graphs), parts, strict=False)

    def in_chunks(
        self,
        graphs: Sequence[Tensor],
        states: Array,
        data: Mapping[str, Array] | None = None,
        multiple: int = 1,
        state: Tensor = None,
    ) -> Iterator[list[Array]]:
        """Functions of `values`, or else of `state`, at a `multiple` of the states at a time."""
        matrix = pt.dmatrix("states")
        state = self.density.position if state is None else state
        outputs = batched(self.at_state(graphs), {state: matrix})
        length = multiple * max(1, BATCH_VALUES // (self.width * multiple))
        for first in range(0, len(states), length):
            yield evaluate(outputs, data or {}, {matrix: states[first : first + length]})

    def evaluated(self, graphs: Sequence[Tensor], states: Array, **options: Any) -> list[Array]:
        chunks = self.in_chunks(graphs, states, **options)
        return [np.concatenate(parts) for parts in zip(*chunks, strict=True)]

    def with_predicted(self, states: Array, seed: int) -> Array:
        """With each `predicted` variable drawn afresh, given the rest of its state."""
        if not self.predicted:
            return states
        draws = []
        for rv in (self.model[name] for name in self.predicted):
            inputs = self.model.replace_rvs_by_values(rv.owner.inputs)
            draws.append(rv.owner.clone_with_new_inputs(inputs).outputs[rv.index].ravel())
        draw = compile_pymc(
            [self.density.position],
            self.at_state([pt.concatenate(draws)])[0],
            random_seed=seed,
            mode=IN_PYTHON,
            on_unused_input="ignore",
        )
        states = states.copy()
        states[..., self.columns(self.predicted)] = np.apply_along_axis(draw, -1, states)
        return states

    def posterior(self, states: Array) -> xr.Dataset:
        """The free and deterministic variables, from (chain, draw, column)."""
        density, shape = self.density, states.shape[:2]
        flat = states.reshape(-1, states.shape[-1])
        draws = self.evaluated(list(density.variables.values()), flat)
        named = {
            name: values.reshape(*shape, *values.shape[1:])
            for name, values in zip(density.variables, draws, strict=True)
        }
        index = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        return density.labelled(named).assign_coords(index)


@node_rewriter([Assert])
def _drop_assertion(_: object, node: Tensor) -> list[Tensor]:
    return node.inputs[:1]


def batched(outputs: Sequence[Tensor], batches: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """`outputs` with a leading axis, along which each input takes the values of its batch."""
    # A check has no batched form, so it would become a loop. The model's assertions have passed.
    unchecked = in2out(local_check_parameter_to_ninf_switch, _drop_assertion)
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    plain = rewrite_graph(graph, ("lower_xtensor",), unchecked).outputs
    length = next(iter(batches.values())).shape[0]
    return [
        many if many.ndim > one.ndim else pt.broadcast_to(many, (length, *many.shape))
        for one, many in zip(plain, vectorize_graph(plain, dict(batches)), strict=True)
    ]


def support_of(joint: Joint, name: str) -> Array:
    """Every value that any element can take."""
    rv = joint.model[name]
    op, kind = rv.owner.op, getattr(rv.owner.op, "name", None)
    if kind == "bernoulli":
        return np.arange(2)
    if kind not in ("categorical", "discrete_uniform", "binomial", "beta_binomial"):
        refuse_discrete(name, "it is not Bernoulli, Categorical, DiscreteUniform or (Beta)Binomial")
    first, *others = joint.model.replace_rvs_by_values(op.dist_params(rv.owner))
    if kind == "categorical":
        ends = [pt.constant(0), first.shape[-1] - 1]
    else:
        ends = [first, *others] if kind == "discrete_uniform" else [pt.constant(0), first]
        if joint.reads(ends):
            refuse_discrete(name, "its range depends on other variables")
    low, high = joint.evaluated(ends, joint.density.start[None])
    if (count := int(high.max() - low.min() + 1)) > MOST_VALUES:
        refuse_discrete(name, f"it takes {count:,} values, and the limit is {MOST_VALUES}")
    return low.min() + np.arange(count)


def refuse_discrete(name: str, reason: str) -> NoReturn:
    raise InputError(
        f"The discrete variable {name!r} cannot be summed out, since {reason}, and the sampler "
        "needs gradients. Write the model without it, as with pm.Mixture. If it is shared, sample "
        "its module with pm.sample and pass the draws as upstream=."
    )
