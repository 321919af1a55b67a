"""A fit's fields as the stored format, which docs/stored-format.md specifies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes import storage
from cutbayes.arguments import Array
from cutbayes.compat import InferenceData, groups_of
from cutbayes.errors import listing, warn
from cutbayes.files import PathLike
from cutbayes.results.base import Result
from cutbayes.results.conventional import CONVENTIONAL
from cutbayes.study.tables import descriptive

_KEPT_GROUPS = ("posterior", "sample_stats")
# An axis no longer than this, or than the subgroups, is taken not to run over patients.
LONGEST_PARAMETER_AXIS = 20


def save(
    path: PathLike,
    fit: Result,
    draws: Mapping[str, Array],
    containers: Mapping[str, InferenceData],
    per_patient: Mapping[str, tuple[str, ...]],
    retired: str | None,
) -> None:
    groups, dropped = {}, set()
    for field, container in containers.items():
        for name, group in groups_of(container).items():
            if name not in _KEPT_GROUPS:
                dropped.add(name)
                continue
            dropped.update(private := [key for key in per_patient.get(field, ()) if key in group])
            # Coordinates go with their variables, since they may be patient identifiers.
            groups[f"{field}/{name}"] = _storable(
                group[[v for v in group.data_vars if v not in private]]
            )
    for name, values in draws.items():
        dims = ("chain", "draw", *(f"axis_{number}" for number in range(values.ndim - 2)))
        groups[f"draws/{name}"] = xr.Dataset({"values": (dims, values)})
    # With the tables that describe the patients, the fit is whole without them.
    names = [*fit.tables, *((*descriptive(fit.study), CONVENTIONAL) if fit.study else ())]
    metadata = {
        "kind": fit.kind,
        "subgroups": fit.subgroups,
        "prevalence": fit.shares,
        "settings": fit.settings,
        "source_terms": fit.source_terms,
        "retired": retired,
        "versions": fit.versions,
        "about": fit.about,
        "tables": {name: encode_table(fit.table(name)) for name in names},
    }
    storage.write(path, metadata, groups)
    if dropped:
        warn(
            f"{listing(sorted(dropped))} may hold values of single patients, and was not saved. "
            "Summaries, checks and plots do not need it."
        )


def _storable(group: xr.Dataset) -> xr.Dataset:
    """netCDF holds numbers, times and text, so any other coordinate becomes its text."""
    stacked = [name for name, index in group.indexes.items() if isinstance(index, pd.MultiIndex)]
    labels = {
        name: (coord.dims, np.vectorize(str, otypes=[str])(coord.to_numpy()))
        for name, coord in group.coords.items()
        if coord.to_numpy().dtype.kind not in "fiubUM"
    }
    return group.drop_vars({*labels, *stacked}).assign_coords(labels)


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    names = [name for name in table.index.names if name is not None]
    return {
        "index": {name: table.index.get_level_values(name).tolist() for name in names},
        "columns": {name: column.tolist() for name, column in table.items()},
    }


def decode_table(stored: Mapping[str, Any]) -> pd.DataFrame:
    table, levels = pd.DataFrame(stored["columns"]), stored["index"]
    if levels:
        index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        table.index = index if len(levels) > 1 else index.get_level_values(0)
    return table
