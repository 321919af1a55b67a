"""The stored format of docs/stored-format.md: one netCDF file of draws, and the rest as JSON."""

import hashlib
import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.arguments import Array
from cutbayes.compat import InferenceData, groups_of
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.files import PathLike, replacing
from cutbayes.results.about import CONVENTIONAL
from cutbayes.results.base import Result
from cutbayes.study.descriptive import descriptive

KEPT_GROUPS = ("posterior", "sample_stats")
FORMAT = "cutbayes.fit"
FORMAT_VERSION = 5


def save(
    path: PathLike,
    fit: Result,
    draws: Mapping[str, Array],
    containers: Mapping[str, InferenceData],
    per_patient: Mapping[str, tuple[str, ...]],
) -> None:
    groups, dropped = kept_groups(containers, per_patient)
    for name, values in draws.items():
        dims = ("chain", "draw", *(f"axis_{number}" for number in range(values.ndim - 2)))
        groups[f"draws/{name}"] = xr.Dataset({"values": (dims, values)})
    tables, failures = _tables(fit)
    metadata = {
        "kind": fit.kind,
        "subgroups": fit.subgroups,
        "prevalence": fit.shares,
        "settings": fit.settings,
        "source_terms": fit.source_terms,
        "trial_alone": fit.trial_alone,
        "is_tempered": fit.is_tempered,
        "retired": fit.retired,
        "versions": fit.versions,
        "about": fit.about.stored(),
        "tables": tables,
    }
    write(path, metadata, groups)
    for failure in failures:
        warn(f"The fit was saved, but without {failure}. Reopen it with study=, and report a bug.")
    if dropped and fit.kind != "fit":  # the built-in model leaves out only its clusters' levels
        warn(
            f"{listing(sorted(dropped))} may hold values of single patients, and was not saved. "
            "Summaries, checks and plots do not need it."
        )


def _tables(fit: Result) -> tuple[dict[str, Any], list[str]]:
    """With those that describe the patients, so that the fit is whole without them."""
    names = [*fit.tables, *((*descriptive(fit.study), CONVENTIONAL) if fit.study else ())]
    tables, failures = {}, []
    for name in names:
        try:
            tables[name] = encode_table(fit.table(name))
        except Exception as error:  # the draws took long to make, and no table is worth them
            failures.append(f"its table {name!r}, which raised {error!r}")
    return tables, failures


def kept_groups(
    containers: Mapping[str, InferenceData], private: Mapping[str, tuple[str, ...]]
) -> tuple[dict[str, xr.Dataset], set[str]]:
    """Those of ArviZ objects that `write` takes, and the groups and variables that are left out."""
    groups, dropped = {}, set()
    for field, container in containers.items():
        for name, group in groups_of(container).items():
            if name not in KEPT_GROUPS:
                dropped.add(name)
                continue
            dropped.update(hidden := [key for key in private.get(field, ()) if key in group])
            # Coordinates go with their variables, since they may be patient identifiers.
            public = [key for key in group.data_vars if key not in hidden]
            groups[f"{field}/{name}"] = _storable(group[public])
    return groups, dropped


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


def write(path: PathLike, metadata: Mapping[str, object], groups: Mapping[str, xr.Dataset]) -> None:
    """`groups` maps paths such as "analyst1/posterior" to draws."""
    text = json.dumps(metadata)
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "metadata": text,
        "metadata_sha256": _digest(text),
    }
    plain = {name: group.drop_attrs().drop_encoding() for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **plain})
    encoding = {
        f"/{name}": {
            variable: {"fletcher32": True}
            for variable, values in group.data_vars.items()
            if values.size > 1 and values.dtype.kind in "fiub"
        }
        for name, group in plain.items()
    }
    # In memory, since HDF5 crashes the process when a write to disk fails. As bytes, since Python
    # crashes when it collects a traceback that holds xarray's view of its buffer.
    content = bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding))
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def read(path: PathLike) -> tuple[int, dict[str, Any], dict[str, xr.Dataset]]:
    """The format's version, the metadata and the groups."""
    file = Path(path).expanduser()
    if not file.is_file():
        nearby = os.listdir(file.parent) if file.parent.is_dir() else []
        raise InputError(f"There is no saved fit at {path}.{suggestion(file.name, nearby)}")
    try:
        with file.open("rb") as stream, xr.open_datatree(stream, engine="h5netcdf") as tree:
            version, text = _version(path, tree.attrs), tree.attrs["metadata"]
            if _digest(text) != tree.attrs.get("metadata_sha256", version == 1 and _digest(text)):
                raise ValueError("its metadata were altered")
            groups = {leaf.path.lstrip("/"): leaf.to_dataset().load() for leaf in tree.leaves}
            return version, json.loads(text), groups
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as any error, depending on where it lies
        raise InputError(
            f"{path} is truncated, damaged, or not a saved cutbayes fit ({error}). Copy it again "
            "from where it was written, or repeat the fit."
        ) from error


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _version(path: PathLike, attributes: Mapping[Hashable, str]) -> int:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is a netCDF file, but not a saved cutbayes fit.")
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer cutbayes. This one reads up to "
            f"version {FORMAT_VERSION}. Upgrade cutbayes to open it."
        )
    return version
