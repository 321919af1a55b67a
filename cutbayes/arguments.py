"""Validation of the arguments that several public functions share."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutbayes.errors import InputError, listing, suggestion

Array = NDArray[Any]
Seed = int | np.random.Generator | None

OVERALL = "Overall"


def choice(name: str, value: object, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    raise InputError(
        f"{name} must be one of {listing(options, 20)}, not {value!r}.{suggestion(value, options)}"
    )


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not 0 < number(name, value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, low: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise InputError(f"{name} must be a whole number, at least {low}, not {value!r}.")
    return int(value)


def finite_array(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric: {error}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds missing or infinite values.")
    return array


def resolve_seed(random_seed: Seed) -> int:
    """An integer that repeats the run, drawn afresh if none was given."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    return whole("random_seed", random_seed, 0)


def child_seed(seed: int, *path: int) -> int:
    """An independent seed for one step, unaffected by which other steps are run."""
    return int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)[0] >> 1)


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


def as_labelled(values: Any) -> dict[str, Any] | None:
    """A mapping, series or labelled array as a dict, and None for plain numbers."""
    if hasattr(values, "to_series") and getattr(values, "ndim", 0) == 1:
        values = values.to_series() if values.dims[0] in values.coords else None
    is_series = hasattr(values, "items") and getattr(values, "ndim", 0) == 1
    if not (isinstance(values, Mapping) or is_series):
        return None
    labelled = {label_of(key): value for key, value in values.items()}
    if len(labelled) != len(values):
        raise InputError(f"The labels {listing(key for key, _ in values.items())} repeat.")
    return labelled


def by_subgroup(name: str, values: Any, labels: Sequence[str], fill: float | None = None) -> Array:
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


def shares(prevalence: Any) -> Array:
    """Prevalences along the last axis: positive, and summing to 1."""
    array = finite_array("prevalence", prevalence)
    if array.ndim == 0 or array.size == 0 or (array <= 0).any():
        raise InputError("prevalence needs one share, greater than 0, for each subgroup.")
    total = array.sum(-1, keepdims=True)
    worst = total.flat[np.abs(total - 1).argmax()]
    if abs(worst - 1) > 1e-6:
        raise InputError(f"prevalence must sum to 1, not {worst:.6g}. Divide it by its sum.")
    return array / total
