"""A user's two models, compiled, and new values for their data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Model
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.sampling.inspection import require_readable
from cutbayes.sampling.sampler import Sampler


@dataclass(frozen=True, eq=False)
class ModelPair:
    models: tuple[Model, Model]
    samplers: tuple[Sampler, Sampler]
    observed: set[int]  # the numbers of rows of the observed variables

    def with_data(self, changes: Mapping[str, object]) -> Self:
        """New values for `pm.Data`, in whichever models have them."""
        known = sorted({key for sampler in self.samplers for key in sampler.density.data})
        for name in changes:
            if not any(_is_called(key, name) for key in known):
                raise InputError(
                    f"Neither model has a pm.Data called {name!r}.{suggestion(name, known)} They "
                    f"have {listing(known) or 'none'}."
                )
        first, second = (_changed(sampler, changes) for sampler in self.samplers)
        return replace(self, samplers=(first, second))


def _is_called(key: str, name: str) -> bool:
    return name in (key, key.split("::")[-1])


def _changed(sampler: Sampler, changes: Mapping[str, object]) -> Sampler:
    """The same sampler if none of the names is its own."""
    own = {
        key: _like(name, value, original)
        for key, original in sampler.density.data.items()
        for name, value in changes.items()
        if _is_called(key, name)
    }
    if own:
        sampler = sampler.with_data(own)
        require_readable(sampler.density, f"With the new {listing(own)}, the model")
    return sampler


def _like(name: str, value: object, original: Array) -> Array:
    """The compiled model casts silently and checks no bounds, so both are checked here."""
    original = np.asarray(original)
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), original.shape)
    except (TypeError, ValueError):
        raise InputError(
            f"Values of {name!r} must be numeric and keep its shape, {original.shape}."
        ) from None
    if original.dtype.kind != "f" and (values != values.astype(original.dtype)).any():
        raise InputError(
            f"{name!r} holds whole numbers, so {value!r} would be truncated. Declare it as a "
            f"float, such as pm.Data({name!r}, 1.0)."
        )
    return values
