"""Which variables of a user's model may hold values of single patients, and so are not saved."""

from collections.abc import Collection, Iterable

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from cutbayes.arguments import Array
from cutbayes.compat import Dataset, Model, Tensor
from cutbayes.sampling.compilation import shared_in

# Few models have more parameters of one kind than this, and few studies have fewer patients.
LONGEST_PARAMETER_AXIS = 20


def per_patient(
    posterior: Dataset,
    observed: Collection[int],
    model: Model | None = None,
    n_subgroups: int | None = None,
) -> tuple[str, ...]:
    """The variables that have an axis which could run over patients, or that reveal their data.

    `observed` holds the lengths of the data. The latter kind can be found only with the `model`.
    A vector over the subgroups is a trial's result, and is always kept.
    """
    revealing = set() if model is None else _revealing(model, posterior)
    lengths = {length for length in observed if length > 2}  # 1 and 2 would match by chance

    def is_private(name: str) -> bool:
        axes = _axes(posterior, name)
        if axes == {n_subgroups}:
            return False
        others = axes - {n_subgroups}
        return name in revealing or any(n in lengths or n > LONGEST_PARAMETER_AXIS for n in others)

    return tuple(filter(is_private, map(str, posterior.data_vars)))


def _axes(posterior: Dataset, name: str) -> set[int]:
    return {n for dim, n in posterior[name].sizes.items() if dim not in ("chain", "draw")}


def _revealing(model: Model, posterior: Dataset) -> set[str]:
    """Outcomes with gaps, and deterministics that read an outcome or a column of the data."""
    names = [rv.name for rv in model.observed_RVs]
    with_gaps = [name.removesuffix("_observed") for name in names if name.endswith("_observed")]
    found = {*with_gaps, *(f"{name}_unobserved" for name in with_gaps)}
    outcomes = _arrays(model.rvs_to_values[rv] for rv in model.observed_RVs)
    # A potential may be summed, so that only its arrays show the number of patients.
    terms = [*model.potentials, *(part for rv in model.observed_RVs for part in rv.owner.inputs)]
    columns = [*outcomes, *_arrays(model.replace_rvs_by_values(terms))]
    lengths = {len(column) for column in columns if column.ndim}
    derived = [variable for variable in model.deterministics if variable.name in posterior]
    for variable, graph in zip(derived, model.replace_rvs_by_values(derived), strict=True):
        own_lengths = lengths & _axes(posterior, variable.name)
        for array in _arrays([graph]):
            is_column = np.unique(array).size > 1 and len(array) in own_lengths
            if is_column or any(_repeats(array, outcome) for outcome in outcomes):
                found.add(variable.name)
    return found


def _arrays(graphs: Iterable[Tensor]) -> list[Array]:
    """The numbers that the graphs hold, as constants or as data."""
    graphs = list(graphs)
    held = [leaf.data for leaf in graph_inputs(graphs) if isinstance(leaf, Constant)]
    held += [leaf.get_value(borrow=True) for leaf in shared_in(graphs)]
    return [array for array in held if isinstance(array, np.ndarray)]


def _repeats(array: Array, outcome: Array) -> bool:
    """Whether it is the outcome, or holds a value of it that is too odd to be there by chance."""
    known = array[np.isfinite(array)]
    if known.size > 1 and np.array_equal(known, outcome.ravel()):
        return True
    is_round = known * 4.0 % 1 == 0
    return bool(np.isin(known[~is_round], outcome).any())
