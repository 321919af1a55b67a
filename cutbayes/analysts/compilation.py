"""Compiled analysts, kept for the life of the process."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cutbayes.analysts.graph import build, dimensions
from cutbayes.analysts.inputs import structure_and_data
from cutbayes.analysts.specification import Specification
from cutbayes.progress import Progress
from cutbayes.sampling.sampler import Sampler, compile_model

KEPT = 64
_compiled: OrderedDict[Any, Sampler] = OrderedDict()


def sampler_for(
    spec: Specification, coords: Mapping[str, Any], role: str, progress: Progress
) -> Sampler:
    """Compile this structure if it is new. Starting points are constants, so no data leak across."""
    structure, data = structure_and_data(spec)
    if structure not in _compiled:
        progress.step(f"compiling {role}; later fits of the same form skip this")
        model = build(structure, data, dimensions(structure))
        model.set_initval(model["z"], np.zeros(structure.n_free))
        for name, size in structure.learned:
            model.set_initval(model[f"{name}_z"], np.zeros(size))
        _compiled[structure] = compile_model(model, "theta", structure.n_subgroups)
        if len(_compiled) > KEPT:
            _compiled.popitem(last=False)
    return _compiled[structure].with_data(data, coords)
