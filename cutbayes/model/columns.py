"""The columns that differ between the patients of a cell, and their sums.

The last are *trends*, which are multiplied by each period's position. The rest are constant.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from cutbayes.arguments import Array
from cutbayes.study.patients import Patients

# Periods times columns. From here on a product of matrices for each cell is quicker than sums.
FEWEST_FOR_PRODUCTS = 8


def over_periods(values: Array, pattern: Array | None = None) -> Array:
    """The sum of (..., period, patient), with each period multiplied by its `pattern`."""
    if values.shape[-2] == 1:
        return values[..., 0, :]
    return values.sum(axis=-2) if pattern is None else pattern @ values


@dataclass(frozen=True, eq=False)
class PatientColumns:
    """X, whose element for a patient and a period is a covariate times that period's pattern."""

    patients: Patients

    @property
    def x(self) -> Array:
        return self.patients.covariates

    @cached_property
    def blocks(self) -> list[tuple[slice, Array]]:
        """The constant columns and the trends, each with its pattern over the periods."""
        patients = self.patients
        first = patients.n_columns - patients.n_trends
        blocks = [(slice(0, first), np.ones(patients.size.shape[1]))]
        if patients.n_trends:
            blocks.append((slice(first, patients.n_columns), patients.family.period_positions))
        return blocks

    def times(self, slopes: Array) -> Array:
        """Xβ: from (batch, any, column) to (batch, any, period or 1, patient)."""
        (constant, _), *trends = self.blocks
        if self.patients.n_columns == 1 and not trends:  # a product of matrices is slow here
            return (slopes * self.x)[:, :, None]
        total = (slopes[..., constant] @ self.x[:, constant])[:, :, None]
        for span, position in trends:
            total = total + (slopes[..., span] @ self.x[:, span])[:, :, None] * position[:, None]
        return total

    def project(self, values: Array) -> Array:
        """X'v: from (batch, any, period, patient) to (batch, any, column)."""
        parts = [
            over_periods(values, pattern) @ self.x[:, span].mT for span, pattern in self.blocks
        ]
        return np.concatenate(parts, axis=-1)

    def gram(self, weight: Array) -> Array:
        """X'WX, for `weight` (batch, period, patient)."""
        size = self.patients.n_columns
        matrix = np.empty((max(len(weight), len(self.x)), size, size))
        for (left, one), (right, other) in combinations_with_replacement(self.blocks, 2):
            weighted = over_periods(weight, one * other)[:, None] * self.x[:, right]
            matrix[:, left, right] = self.x[:, left] @ weighted.mT
            matrix[:, right, left] = matrix[:, left, right].mT
        return matrix

    @cached_property
    def _by_cell(self) -> list[tuple[Array, Array]] | None:
        """Each cell's patients and their columns, where that is the quicker way."""
        patients = self.patients
        is_large = patients.size.shape[1] * patients.n_columns >= FEWEST_FOR_PRODUCTS
        if not (is_large and patients.cells.is_shared):
            return None
        return [(members, self.x[..., members]) for members in patients.cells.members]

    def cell_totals(self, weight: Array) -> Array:
        """ΣWX over each cell's patients: (batch, column, period, cell)."""
        if self._by_cell is None:
            totals = self.patients.cells.sum(self.x[:, :, None] * weight[:, None])
        else:
            totals = np.stack([x @ weight[..., each].mT for each, x in self._by_cell], axis=-1)
        for span, position in self.blocks[1:]:
            totals[:, span] *= position[:, None]
        return totals

    def dotted(self, slopes: Array, span: slice) -> Array:
        """x'β over some columns, with β (batch, column, period, cell): (batch, period, patient)."""
        if self._by_cell is None:
            return (self.patients.cells.lookup(slopes[:, span]) * self.x[:, span, None]).sum(axis=1)
        dotted = np.empty((max(len(slopes), len(self.x)), slopes.shape[2], self.x.shape[-1]))
        for cell, (members, x) in enumerate(self._by_cell):
            dotted[..., members] = slopes[:, span, :, cell].mT @ x[:, span]
        return dotted
