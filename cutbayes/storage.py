"""The stored format: one netCDF file of draws, with everything else as JSON text."""

import hashlib
import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from cutbayes.errors import InputError, suggestion
from cutbayes.files import PathLike, replacing

FORMAT = "cutbayes.fit"
FORMAT_VERSION = 3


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
