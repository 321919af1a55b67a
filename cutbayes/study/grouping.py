"""Who is in which subgroup: crossed columns, or overlapping factors. The trial defines both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, number
from cutbayes.errors import InputError, listing
from cutbayes.io.levels import levels, match_levels
from cutbayes.io.table import Column, Table, as_values, text_of
from cutbayes.io.values import decimal_marks, missing_values, numbers
from cutbayes.labels import distinct_labels, label_of
from cutbayes.study.limits import MAX_SUBGROUPS
from cutbayes.study.roles import Roles

Cuts = Mapping[str, Sequence[float]]


def checked_cuts(cuts: object) -> dict[str, tuple[float, ...]]:
    if not isinstance(cuts, Mapping | None):
        raise InputError("cuts must look like {'age': [50, 65]}.")
    checked = {}
    for name, given in (cuts or {}).items():
        points = tuple(number(f"A cut of {name}", value) for value in as_values(given))
        if not points or (np.diff(points) <= 0).any():
            raise InputError(f"The cuts of {name} must be one or more numbers in rising order.")
        checked[text_of(name)] = points
    return checked


class Subgroups:
    """The combinations of some columns that occur in the trial."""

    def __init__(self, trial: Table, names: Sequence[str], cuts: Cuts) -> None:
        self._names, self._cuts = names, cuts
        self._columns = [self._column(trial, name) for name in names]
        for name, column in zip(names, self._columns, strict=True):
            (_refuse_empty_bins if name in cuts else _refuse_continuous)(column)
        codes, self._levels = zip(*map(levels, self._columns), strict=True)
        cells, index = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        if len(cells) > MAX_SUBGROUPS:
            raise InputError(
                f"Crossing {listing(names)} makes {len(cells)} subgroups, and the limit is "
                f"{MAX_SUBGROUPS}. Use fewer columns or coarser categories, or factors=."
            )
        self._position = {tuple(cell): k for k, cell in enumerate(cells.tolist())}
        self.of_trial: Array = index.ravel()
        self.levels = tuple(
            label_of(tuple(names[code] for names, code in zip(self._levels, cell, strict=True)))
            for cell in cells
        )

    def _column(self, table: Table, name: str) -> Column:
        column = table.column(name, "subgroup")
        return _binned(column, self._cuts[name]) if name in self._cuts else column

    def match(self, table: Table) -> tuple[Array, str]:
        """Each external patient's subgroup or −1, and a description of the unmatched values."""
        codes, strays = [], []
        for name, known, own in zip(self._names, self._levels, self._columns, strict=True):
            column = self._column(table, name)
            codes.append(match_levels(column, known, own))
            if (unknown := codes[-1] < 0).any():
                strays.append(f"{name} is {column.shown(unknown)}, not {listing(known)}")
        position = np.full(len(table.rows), -1)
        for cell, k in self._position.items():
            members = [own == code for own, code in zip(codes, cell, strict=True)]
            position[np.logical_and.reduce(members)] = k
        return position, "; ".join(strays) or "a combination absent from the trial"


def partitions(trial: Table, roles: Roles) -> dict[str, Subgroups]:
    """One for each factor, or one for the crossed columns of `subgroup=`."""
    if not roles.as_factors:
        return {label_of(roles.subgroup): Subgroups(trial, roles.subgroup, roles.cuts)}
    factors = {name: Subgroups(trial, [name], roles.cuts) for name in roles.subgroup}
    if constant := [name for name, factor in factors.items() if len(factor.levels) == 1]:
        raise InputError(
            f"Every trial patient has the same {listing(constant)}, so it makes no subgroups. "
            "Leave it out of factors=."
        )
    if (total := sum(len(factor.levels) for factor in factors.values())) > MAX_SUBGROUPS:
        raise InputError(f"The factors have {total} levels, and the limit is {MAX_SUBGROUPS}.")
    return factors


def row_labels(groupings: Mapping[str, Subgroups], as_factors: bool) -> tuple[str, ...]:
    return distinct_labels(
        f"{name}: {level}" if as_factors else level
        for name, grouping in groupings.items()
        for level in grouping.levels
    )


def _binned(column: Column, points: Sequence[float]) -> Column:
    """A value on a cut goes above it, even if single precision stored it a little below."""
    absent, ends = missing_values(column, words=True), [f"{point:.10g}" for point in points]
    known, codes = column.take(~absent), np.full(len(absent), -1)
    values = numbers(known, decimal_marks([known]), " cuts= needs numbers.")
    lowest = np.minimum(points, np.array(points, np.float32))
    codes[~absent] = np.searchsorted(lowest, values, "right")
    names = [f"< {ends[0]}", *(f"{a} to < {b}" for a, b in pairwise(ends)), f"≥ {ends[-1]}"]
    bins = pd.Series(pd.Categorical.from_codes(codes, names))
    return replace(column, values=bins, value_labels={})


def _refuse_empty_bins(column: Column) -> None:
    counts = column.values.value_counts(sort=False)
    if empty := list(counts.index[counts == 0]):
        raise InputError(
            f"{column.place}: no trial patient is {listing(empty)}. Check the units of cuts=."
        )


def _refuse_continuous(column: Column) -> None:
    values = column.distinct[1]
    if len(values) > MAX_SUBGROUPS or len(values) > max(len(column.rows) / 2, 4):
        raise InputError(
            f"{column.place} has {len(values):,} different values among {len(column.rows):,} "
            "patients, so it looks like a continuous measurement or an identifier, not a subgroup. "
            f"Group it with cuts={{{column.name!r}: [...]}}, or use it as a covariate."
        )
