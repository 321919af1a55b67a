"""Validation of the arguments that several public functions share."""

import math
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cutbayes.errors import InputError, listing, suggestion

Array = NDArray[Any]
Rng = np.random.Generator
Seed = int | Rng | None

MOST_RESAMPLES = 100_000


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


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number from `low` to `high`, both included."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    if (checked := number(name, value)) <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    return checked


def probability(name: str, value: object) -> float:
    if not 0 < (checked := number(name, value)) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return checked


def whole(name: str, value: object, low: int, high: int | None = None) -> int:
    """A whole number from `low` to `high`, the limit past which work would not fit or finish."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise InputError(f"{name} must be a whole number, at least {low}, not {value!r}.")
    if high is not None and int(value) > high:
        raise InputError(f"{name} is {int(value):,}, and the limit is {high:,}.")
    return int(value)


def numbers_in(
    name: str, values: object, check: Callable[..., float], *limits: float
) -> list[float]:
    """One or more, each of which passes the `check`."""
    checked = [check(name, v, *limits) for v in values] if isinstance(values, Iterable) else []
    if not checked:
        raise InputError(f"{name} must be a list of numbers.")
    return checked


def finite_array(name: str, value: object) -> Array:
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


def shares(prevalence: object) -> Array:
    """Prevalences along the last axis: positive, and summing to 1."""
    array = finite_array("prevalence", prevalence)
    if array.ndim == 0 or array.size == 0 or (array <= 0).any():
        raise InputError("prevalence needs one share, greater than 0, for each subgroup.")
    total = array.sum(-1, keepdims=True)
    worst = total.flat[np.abs(total - 1).argmax()]
    if abs(worst - 1) > 1e-6:
        raise InputError(f"prevalence must sum to 1, not {worst:.6g}. Divide it by its sum.")
    return array / total
