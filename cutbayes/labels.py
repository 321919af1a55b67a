"""Subgroup labels, and putting labelled numbers in the subgroups' order."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cutbayes.arguments import Array, finite_array
from cutbayes.errors import InputError, listing, suggestion

OVERALL = "Overall"
BySubgroup = ArrayLike | Mapping[str, float] | Mapping[int, float]


def label_of(value: object) -> str:
    """A value as text: 1 and 1.0 are both "1"."""
    if isinstance(value, float | np.floating) and math.isfinite(value) and value == int(value):
        return str(int(value))
    if isinstance(value, tuple):
        return " / ".join(label_of(part) for part in value)
    return str(value)


def distinct_labels(values: Iterable[object]) -> tuple[str, ...]:
    """Subgroup labels that collide neither with each other nor with the overall row."""
    labels = tuple(label_of(value) for value in values)
    if any(label.casefold() == OVERALL.casefold() for label in labels):
        raise InputError(
            f"A subgroup is called {OVERALL!r}, the name of the summary's last row. Rename it, or "
            "remove those rows if they are totals."
        )
    repeated = sorted({label for label in labels if labels.count(label) > 1})
    if repeated:
        raise InputError(f"Different subgroups share the label {listing(repeated)}. Rename them.")
    return labels


def require_storable(owner: str, labels: Iterable[str]) -> None:
    """netCDF ends a text at a null character, and UTF-8 has no bytes for half of a character."""
    if damaged := [label for label in labels if re.search(r"[\0\ud800-\udfff]", label)]:
        raise InputError(
            f"In {owner}, the label {listing(damaged)} holds a null or a broken character, so a "
            "fit could not be saved. Correct it, or check the encoding of its file."
        )


def _axis_labels(values: Any, axis: int = -1) -> list[str] | None:
    """The labels along one axis of a mapping, or of a pandas or xarray object."""
    index = values if isinstance(values, Mapping) else None
    has_axis = getattr(values, "ndim", 0) >= -axis
    if has_axis and isinstance(values, pd.Series | pd.DataFrame):
        index = values.axes[axis]
    elif has_axis and hasattr(values, "indexes"):  # xarray is slow to import
        index = values.indexes.get(values.dims[axis])
    return None if index is None else [label_of(key) for key in index]


def as_labelled(values: object) -> dict[str, object] | None:
    """A mapping, series or labelled array as a dict, and None for plain numbers."""
    if getattr(values, "ndim", 1) != 1 or (labels := _axis_labels(values)) is None:
        return None
    if len(set(labels)) < len(labels):
        raise InputError(f"The labels {listing(labels)} repeat.")
    items = values.values() if isinstance(values, Mapping) else np.asarray(values)
    return dict(zip(labels, items, strict=True))


def by_subgroup(
    name: str, values: object, labels: Sequence[str], fill: float | None = None
) -> Array:
    """One number per label, from labelled values, a sequence in order, or one for all."""
    labelled = as_labelled(values)
    if labelled is not None:
        unknown = [key for key in labelled if key not in labels]
        absent = [label for label in labels if label not in labelled]
        if unknown or (absent and fill is None):
            hint = suggestion(unknown[0], labels) if unknown else ""
            raise InputError(
                f"{name} has the labels {listing(labelled)}, but the subgroups are "
                f"{listing(labels)}.{hint}"
            )
        values = [labelled.get(label, fill) for label in labels]
    array = finite_array(name, values)
    if array.shape not in ((), (len(labels),)):
        raise InputError(
            f"{name} needs one value for each of {len(labels)} subgroups, but has shape "
            f"{array.shape}."
        )
    return np.broadcast_to(array, len(labels)).copy()


def positions_of(labels: Sequence[str]) -> list[str]:
    return [str(position) for position in range(len(labels))]


def leading_labels(*arrays: object) -> list[str] | None:
    """Those on the first labelled array's last axis. Names come before pandas' 0, 1, 2."""
    found = [labels for array in arrays if (labels := _axis_labels(array))]
    named = [labels for labels in found if set(labels) != set(positions_of(labels))]
    return next(iter(named or found), None)


def in_order(name: str, values: object, labels: Sequence[str] | None, axes: int = 1) -> Array:
    """`values` as an array, with each of its last `axes` axes that has labels in this order."""
    array = finite_array(name, list(values.values()) if isinstance(values, Mapping) else values)
    for axis in range(-min(axes, array.ndim), 0):
        given = _axis_labels(values, axis)
        if not (labels and given) or (given == positions_of(given) and set(given) != set(labels)):
            continue
        if len(set(given)) < len(given):
            raise InputError(f"The labels of {name}, {listing(given)}, repeat.")
        order = by_subgroup(name, {label: index for index, label in enumerate(given)}, labels)
        array = array.take(order.astype(int), axis)
    return array


def by_source(name: str, value: object, sources: Sequence[str], default: object) -> list[object]:
    """From a dict by name, or one value for all."""
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(sources)
    named = {label_of(key): part for key, part in value.items()}
    if unknown := [key for key in named if key not in sources]:
        raise InputError(
            f"{name} names {listing(unknown)}, but the sources are {listing(sources)}."
        )
    return [named.get(source, default) for source in sources]


def joined(parts: Sequence[str], word: str = "and") -> str:
    """As in "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
