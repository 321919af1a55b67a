"""A built-in model on fewer rows, with the same posterior, ready to sample."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pytensor

from cutbayes.arguments import Array
from cutbayes.compat import Model
from cutbayes.families.likelihood import OUTCOME
from cutbayes.model.model import patient_data
from cutbayes.sampling.compilation import GRAPHS_KEPT, structure_of
from cutbayes.sampling.density import Density
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.tilt import tiltable
from cutbayes.study.patients import Patients


def on_rows(model: Model, rows: Patients) -> Density:
    """The model's density with `rows` in place of its patients, each counted by its weight.

    The weights are data, so a weighted and an unweighted model have one graph.
    """
    *priors, pointwise = model.logp([*model.free_RVs, model[OUTCOME]], sum=False)
    weight = pytensor.shared(rows.weight[0], "row_weight")
    logp = sum(prior.sum() for prior in priors) + (weight * pointwise).sum()
    return Density.of(model, logp, check_bounds=False).with_data(row_data(rows))


def row_data(rows: Patients) -> dict[str, Array]:
    weight = rows.weight[0]
    return patient_data(rows) | {"patient": np.array(len(weight)), "row_weight": weight}


@dataclass(frozen=True)
class _Twins:
    """Equal for models that differ only in their data. PyMC is slow to derive a density."""

    structure: Hashable
    effects: str
    model: Model = field(compare=False)
    rows: Patients = field(compare=False)


def sampler_of(model: Model, rows: Patients, effects: str) -> Sampler:
    graph = structure_of([*model.basic_RVs, *model.deterministics])
    sizes = tuple((dim, len(own)) for dim, own in model.coords.items() if own is not None)
    structure = (rows.family.name, tuple(model.named_vars), sizes, graph)
    sampler = _sampler(_Twins(structure, effects, model, rows))
    density = sampler.density.of_twin(model).with_data(row_data(rows))
    return replace(sampler, density=density, untilted=no_profiles(density))


@lru_cache(GRAPHS_KEPT)
def _sampler(twins: _Twins) -> Sampler:
    """Analyst 1 is never tilted, but with a tilt of 0 it can share Analyst 2's compiled graph."""
    model, effects = twins.model, twins.effects
    density = tiltable(on_rows(model, twins.rows), effects, len(model.coords["subgroup"]))
    return Sampler.of(density, effects, trusted=True)


def no_profiles(density: Density) -> dict[str, Array]:
    """Data with nobody to average the effects over, which leave the posterior as it is."""
    return {
        name: np.take(values, [], axis=int(name == "profile_share"))
        for name, values in density.data.items()
        if name.startswith("profile_")
    }
