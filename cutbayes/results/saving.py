"""A fit's fields to and from the stored format, which docs/stored-format.md specifies."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from cutbayes import storage
from cutbayes.compat import groups_of, inference_data
from cutbayes.errors import InputError, listing, warn
from cutbayes.files import PathLike

_ARVIZ_FIELDS = ("idata", "analyst1", "analyst2")
_KEPT_GROUPS = ("posterior", "sample_stats")


def save(fit: Any, path: PathLike) -> None:
    groups, dropped = {}, set()
    for field in _ARVIZ_FIELDS:
        for name, group in groups_of(getattr(fit, field)).items():
            if name not in _KEPT_GROUPS:
                dropped.add(name)
                continue
            private = [key for key in fit._per_patient.get(field, ()) if key in group]
            dropped.update(private)
            groups[f"{field}/{name}"] = _without(group, private)
    for name, draws in fit._draws.items():
        groups[f"draws/{name}"] = xr.Dataset(
            {"values": (("chain", "draw", "subgroup")[: draws.ndim], draws)}
        )
    metadata = {
        "subgroups": fit.subgroups,
        "prevalence": fit._prevalence,
        "settings": fit.settings,
        "versions": fit.versions,
        "about": fit.about,
        "tables": {name: _encode(table) for name, table in fit._tables.items()},
    }
    storage.write(path, metadata, groups)
    if dropped:
        warn(
            f"{listing(sorted(dropped))} may hold values of single patients, and was not saved. "
            "Summaries, checks and plots do not need it."
        )


def _without(group: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Coordinates go with their variables, since they may be patient identifiers."""
    return group[[name for name in group.data_vars if name not in names]]


def stored_fields(path: PathLike) -> dict[str, Any]:
    metadata, groups = storage.read(path)

    def under(prefix: str) -> dict[str, xr.Dataset]:
        return {
            key.removeprefix(prefix): group
            for key, group in groups.items()
            if key.startswith(prefix)
        }

    try:
        draws = {name: group["values"].to_numpy() for name, group in under("draws/").items()}
        if absent := {"cut", "analyst1", "analyst2"} - set(draws):
            raise KeyError(min(absent))
        return {
            "subgroups": tuple(metadata["subgroups"]),
            "settings": metadata["settings"],
            "versions": metadata["versions"],
            "about": metadata["about"],
            "_prevalence": tuple(metadata["prevalence"]),
            "_tables": {name: _decode(table) for name, table in metadata["tables"].items()},
            "_draws": draws,
            "_per_patient": {},
        } | {field: inference_data(under(f"{field}/")) for field in _ARVIZ_FIELDS}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is a damaged cutbayes fit: it lacks or misstates {error}."
        ) from error


def _encode(table: pd.DataFrame) -> dict[str, Any]:
    names = [name for name in table.index.names if name is not None]
    return {
        "index": {name: table.index.get_level_values(name).tolist() for name in names},
        "columns": {name: column.tolist() for name, column in table.items()},
    }


def _decode(stored: Mapping[str, Any]) -> pd.DataFrame:
    table, levels = pd.DataFrame(stored["columns"]), stored["index"]
    if levels:
        index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        table.index = index if len(levels) > 1 else index.get_level_values(0)
    return table
