"""The columns that differ between the patients of a cell, and their sums.

The last are *trends*, which are multiplied by each period's position. The rest are constant.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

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


def _weighted_products(left: Array, weight: Array, right: Array) -> Array:
    """Of (batch, column, patient) with another, summed with `weight`, (batch, patient)."""
    if len(left) == 1 and left.shape[1] < len(weight):  # as in a bootstrap, which shares them
        return np.tensordot(weight, left[0, :, None] * right[0], (1, 2))
    return left @ (weight[:, None] * right).mT


def _of_members(values: Array, members: Array | slice) -> Array:
    """Indexing by an array would put the patient axis first in memory, where sums are slow."""
    return values[..., members] if isinstance(members, slice) else np.take(values, members, -1)


class _Some(NamedTuple):
    """Some patients, with only the columns that are not 0 for all of them."""

    members: Array | slice
    used: Array
    x: Array
    blocks: list[tuple[slice, Array]]  # among the used columns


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

    def times_summed(self, slopes: Array, values: Array) -> Array:
        """Xβ times `values`, summed over each patient's periods: (batch, any, patient)."""
        batch = max(len(slopes), len(values), len(self.x))
        total = np.zeros((batch, slopes.shape[1], self.x.shape[-1]))
        for members, used, x, blocks in self._groups:
            own = _of_members(values, members)
            for span, pattern in blocks:
                summed = over_periods(own, pattern)[:, None]
                total[..., members] += slopes[..., used[span]] @ x[:, span] * summed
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
        matrix = np.zeros((max(len(weight), len(self.x)), size, size))
        for members, used, x, blocks in self._groups:
            own, part = _of_members(weight, members), np.empty((len(matrix), len(used), len(used)))
            for (left, one), (right, other) in combinations_with_replacement(blocks, 2):
                summed = over_periods(own, one * other)
                part[:, left, right] = _weighted_products(x[:, left], summed, x[:, right])
                part[:, right, left] = part[:, left, right].mT
            matrix[:, used[:, None], used] += part
        return matrix

    def leverage(self, covariance: Array, weight: Array) -> Array:
        """``x' covariance Σ W x``, with the sum over a patient's periods: as `weight`."""
        total = np.zeros((len(covariance), *weight.shape[1:]))
        for members, used, x, blocks in self._groups:
            own, its_weight = covariance[:, used[:, None], used], _of_members(weight, members)
            for span, pattern in blocks:
                products = own[..., span] @ x[:, span] * x
                summed = over_periods(its_weight, pattern)[:, None]
                for other, its_pattern in blocks:
                    of_patient = products[:, other].sum(axis=1, keepdims=True) * summed
                    total[..., members] += of_patient * its_pattern[:, None]
        return total

    @cached_property
    def _groups(self) -> list[_Some]:
        """With overlapping factors a cell is an arm or a source, and has few of the columns."""
        if self.patients.n_subgroups == 1 and self._by_cell:
            return self._by_cell
        return [_Some(slice(None), np.arange(self.patients.n_columns), self.x, self.blocks)]

    @cached_property
    def _by_cell(self) -> list[_Some] | None:
        """Where that is the quicker way."""
        patients, cells = self.patients, []
        is_large = patients.size.shape[1] * patients.n_columns >= FEWEST_FOR_PRODUCTS
        if not (is_large and patients.cells.is_shared):
            return None
        for members in patients.cells.members:
            x = _of_members(self.x, members)
            used = np.flatnonzero(x.any(axis=(0, 2)))
            blocks = [
                (slice(*np.searchsorted(used, [span.start, span.stop])), pattern)
                for span, pattern in self.blocks
            ]
            cells.append(_Some(members, used, x[:, used], blocks))
        return cells

    def cell_totals(self, weight: Array) -> Array:
        """ΣWX over each cell's patients: (batch, column, period, cell)."""
        if self._by_cell is None:
            totals = self.patients.cells.sum(self.x[:, :, None] * weight[:, None])
        else:
            shape = (self.x.shape[1], weight.shape[1], len(self._by_cell))
            totals = np.zeros((max(len(weight), len(self.x)), *shape))
            for cell, (members, used, x, _) in enumerate(self._by_cell):
                totals[..., cell][:, used] = x @ _of_members(weight, members).mT
        for span, position in self.blocks[1:]:
            totals[:, span] *= position[:, None]
        return totals

    def dotted(self, slopes: Array, span: slice) -> Array:
        """x'β over some columns, with β (batch, column, period, cell): (batch, period, patient)."""
        if self._by_cell is None:
            return (self.patients.cells.lookup(slopes[:, span]) * self.x[:, span, None]).sum(axis=1)
        dotted = np.empty((max(len(slopes), len(self.x)), slopes.shape[2], self.x.shape[-1]))
        for cell, (members, used, x, _) in enumerate(self._by_cell):
            own = slice(*np.searchsorted(used, [span.start, span.stop]))
            dotted[..., members] = slopes[..., cell][:, used[own]].mT @ x[:, own]
        return dotted
