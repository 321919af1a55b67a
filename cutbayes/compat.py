"""The differences between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from xarray import Dataset as Dataset
else:
    Dataset = Any

# `arviz.InferenceData` in ArviZ 0.23, and `xarray.DataTree` in ArviZ 1.
InferenceData = Any
# A symbolic variable and a `pm.Model`, whose types differ between the versions.
Tensor = Any
Model = Any


def dataset(*arguments: Any) -> Dataset:
    """xarray takes half a second to import, and `estimate` needs none of it."""
    import xarray as xr

    return xr.Dataset(*arguments)


def inference_data(groups: Mapping[str, Dataset]) -> InferenceData:
    """The installed ArviZ's own container."""
    import arviz
    import xarray as xr

    groups = {name: _without_slashes(group) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _without_slashes(group: Dataset) -> Dataset:
    """A tree, and netCDF, take a slash in a name for a path."""
    slashed = (str(name) for name in {*group.variables, *group.dims} if "/" in str(name))
    return group.rename({name: name.replace("/", "∕") for name in slashed})


def is_inference_data(value: object) -> bool:
    """In ArviZ 1 a single group, such as ``idata.posterior``, has the container's type."""
    is_group = getattr(value, "has_data", False)
    return hasattr(value, "groups") and hasattr(value, "to_netcdf") and not is_group


def groups_of(data: InferenceData) -> dict[str, Dataset]:
    if callable(data.groups):
        return {name: data[name] for name in data.groups()}
    return {name: node.to_dataset() for name, node in data.children.items()}


def pareto_smoothed(log_weights: "np.ndarray") -> tuple["np.ndarray", "np.ndarray"]:
    """Normalized log weights along the last axis, and Pareto k. ArviZ 1 takes their negatives."""
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.psislw(log_weights)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)
