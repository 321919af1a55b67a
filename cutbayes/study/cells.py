"""Sums over the patients of each cell, and the reverse, as fast as their order allows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array

# Elements of a matrix of indicators. Past this, counting is quicker than multiplying by it.
MOST_INDICATORS = 500_000


class Runs(NamedTuple):
    """Consecutive patients of one cell."""

    start: Array
    length: Array
    cell: Array


@dataclass(frozen=True, eq=False)
class Cells:
    of_patient: Array  # (batch, patient)
    count: int

    @property
    def is_shared(self) -> bool:
        """Whether every study of the batch has the same."""
        return len(self.of_patient) == 1

    @cached_property
    def members(self) -> list[Array]:
        """Each cell's patients, if the batch shares them."""
        return [np.flatnonzero(self.of_patient[0] == cell) for cell in range(self.count)]

    @cached_property
    def _runs(self) -> Runs | None:
        """None unless they are shared and few, as in a simulated trial."""
        codes = self.of_patient[0]
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        if not self.is_shared or len(starts) > 4 * self.count:
            return None
        return Runs(starts, np.diff(starts, append=len(codes)), codes[starts])

    @cached_property
    def _indicators(self) -> Array | None:
        """(run or patient, cell), if that matrix is shared and small."""
        codes = self._runs.cell if self._runs else self.of_patient[0]
        is_small = self.is_shared and len(codes) * self.count <= MOST_INDICATORS
        return np.eye(self.count)[codes] if is_small else None

    def sum(self, values: Array) -> Array:
        """From (batch, ..., patient) to (batch, ..., cell)."""
        batch = max(len(values), len(self.of_patient))
        shape = (batch, *values.shape[1:])
        if self._indicators is not None:
            if self._runs:
                values = np.add.reduceat(values, self._runs.start, axis=-1)
            sums = values.reshape(-1, values.shape[-1]) @ self._indicators
            return sums.reshape(*shape[:-1], self.count)
        index = (self.of_patient + self.count * np.arange(batch)[:, None]).ravel()
        layers = np.broadcast_to(values, shape).reshape(batch, -1, shape[-1])
        sums = np.empty((batch, layers.shape[1], self.count))
        for layer in range(layers.shape[1]):
            totals = np.bincount(index, layers[:, layer].ravel(), batch * self.count)
            sums[:, layer] = totals.reshape(-1, self.count)
        return sums.reshape(*shape[:-1], self.count)

    def lookup(self, values: Array) -> Array:
        """From (batch, ..., cell) to (batch, ..., patient)."""
        if self._runs:
            return np.repeat(values[..., self._runs.cell], self._runs.length, axis=-1)
        if self.is_shared:
            return np.take(values, self.of_patient[0], axis=-1)
        index = self.of_patient.reshape(len(self.of_patient), *[1] * (values.ndim - 2), -1)
        return np.take_along_axis(values, index, axis=-1)
