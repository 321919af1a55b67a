"""The stored format: one netCDF file of draws, with everything else as JSON text."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from cutbayes.errors import InputError, suggestion
from cutbayes.files import PathLike, replacing

FORMAT = "cutbayes.fit"
FORMAT_VERSION = 1


def write(path: PathLike, metadata: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> None:
    """`groups` maps paths such as "analyst1/posterior" to draws."""
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "metadata": json.dumps(metadata),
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
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    file = Path(path).expanduser()
    if not file.is_file():
        nearby = os.listdir(file.parent) if file.parent.is_dir() else []
        raise InputError(f"There is no saved fit at {path}.{suggestion(file.name, nearby)}")
    try:
        with file.open("rb") as stream, xr.open_datatree(stream, engine="h5netcdf") as tree:
            _check_format(path, tree.attrs)
            groups = {leaf.path.lstrip("/"): leaf.to_dataset().load() for leaf in tree.leaves}
            return json.loads(tree.attrs["metadata"]), groups
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged, or not a saved cutbayes fit ({error}). Copy it again "
            "from where it was written, or repeat the fit."
        ) from error


def _check_format(path: PathLike, attributes: Mapping[Any, Any]) -> None:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is a netCDF file, but not a saved cutbayes fit.")
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer cutbayes. This one reads up to "
            f"version {FORMAT_VERSION}. Upgrade cutbayes to open it."
        )
