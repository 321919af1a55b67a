"""Who is in which row: crossed columns, or overlapping factors. The trial defines both."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, rounded, warn
from cutbayes.io.table import Column, Table, key_of, text_of
from cutbayes.io.values import (
    MISSING,
    holds_numbers,
    levels,
    match_levels,
    measurements,
    missing_values,
    natural_order,
)
from cutbayes.labels import distinct_labels, label_of
from cutbayes.study.covariates import QUANTILES
from cutbayes.study.records import MAX_SUBGROUPS, Covariate
from cutbayes.study.roles import Cuts, Roles
from cutbayes.study.source import Cohort

MOST_NUMBERED_LEVELS = 12
_UNKNOWN = (MISSING, "Unknown")
_PLACE = re.compile(r"site|cent(re|er)|hospital|clinic|inst|country|region")


class Subgroups:
    """The combinations of some columns that occur in the trial."""

    knots: tuple[float, ...] = ()

    def __init__(self, trial: Table, names: Sequence[str], cuts: Cuts) -> None:
        self._names, self._cuts = names, cuts
        self._columns = [_grouped(trial, name, cuts) for name in names]
        for name, column in zip(names, self._columns, strict=True):
            _require_groups(column, is_cut=name in cuts)
        codes, self._levels = zip(*map(levels, self._columns), strict=True)
        cells, index = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        if len(cells) > MAX_SUBGROUPS:
            raise InputError(
                f"Crossing {listing(names)} makes {len(cells)} subgroups, and the limit is "
                f"{MAX_SUBGROUPS}. Use fewer columns or coarser categories, or factors=."
            )
        self._cells = pd.MultiIndex.from_arrays(cells.T)
        self.of_trial: Array = index.ravel()
        self.levels = tuple(
            label_of(tuple(names[code] for names, code in zip(self._levels, cell, strict=True)))
            for cell in cells
        )
        absent = [missing_values(c, words=False) | c.matches(_UNKNOWN) for c in self._columns]
        self.missing = np.bincount(self.of_trial, np.any(absent, axis=0)) > 0  # by level

    def match(self, table: Table) -> tuple[Array, Array, str]:
        """Each external patient's subgroup, who has none, and the values that matched none."""
        codes, strays = [], []
        for name, known, reference in zip(self._names, self._levels, self._columns, strict=True):
            column = _grouped(table, name, self._cuts)
            codes.append(match_levels(column, known, reference))
            if (unknown := codes[-1] < 0).any():
                strays.append(f"{name} is {column.shown(unknown)}, not {listing(known)}")
        position = self._cells.get_indexer(pd.MultiIndex.from_arrays(codes))
        return position, position < 0, "; ".join(strays) or "a combination absent from the trial"


class Smooth:
    """A measurement whose levels overlap, and peak at its quantiles in the trial."""

    def __init__(self, trial: Table, name: str) -> None:
        self._name = name
        self.of_trial = measurements(trial.column(name, "factor"), " smooth= needs numbers.")
        known = self.of_trial[~np.isnan(self.of_trial)]
        count = len(np.unique(known))
        if count <= len(QUANTILES):
            raise InputError(
                f"smooth names {name!r}, which takes only {count} values in the trial. To make it "
                "an ordinary factor, name it in factors= and not in smooth=."
            )
        self.knots = tuple(np.unique(np.quantile(known, QUANTILES)).tolist())
        if len(self.knots) == 1:
            raise InputError(
                f"smooth names {name!r}, which is {rounded(self.knots[0])} for nine in ten trial "
                "patients. To make it an ordinary factor, name it in factors= and give it cuts=."
            )
        # As many decimals as tell the closest two well apart.
        decimals = max(0, 1 - int(np.floor(np.log10(np.diff(self.knots).min()))))
        peaks = (round(peak, decimals) + 0.0 for peak in self.knots)
        labels = (f"at {np.format_float_positional(peak, trim='-')}" for peak in peaks)
        self.levels = (*labels, MISSING) if len(known) < len(self.of_trial) else tuple(labels)
        self.missing = np.array(self.levels) == MISSING

    def match(self, table: Table) -> tuple[Array, Array, str]:
        values = measurements(table.column(self._name, "factor"))
        return values, np.isnan(values) & ~self.missing.any(), f"{self._name} is missing"


Grouping = Subgroups | Smooth


def read_factors(
    cohorts: Sequence[Cohort], roles: Roles
) -> tuple[tuple[Covariate, ...], dict[str, bool]]:
    """The factors, and for each row's label whether it stands for a missing value."""
    groupings = _groupings(cohorts[0].table, roles)
    labels = distinct_labels(
        f"{name}: {level}" if roles.as_factors else level
        for name, grouping in groupings.items()
        for level in grouping.levels
    )
    external = [_external_members(cohort, groupings) for cohort in cohorts[1:]]
    factors = tuple(
        Covariate(name, np.concatenate([g.of_trial, *parts]), g.levels, knots=g.knots)
        for (name, g), *parts in zip(groupings.items(), *external, strict=True)
    )
    missing = np.concatenate([grouping.missing for grouping in groupings.values()])
    return factors, dict(zip(labels, missing, strict=True))


def _groupings(trial: Table, roles: Roles) -> dict[str, Grouping]:
    """One for each factor, or one for the crossed columns of `subgroup=`."""
    if not roles.as_factors:
        return {label_of(roles.subgroup): Subgroups(trial, roles.subgroup, roles.cuts)}
    factors = {
        name: Smooth(trial, name) if name in roles.smooth else Subgroups(trial, [name], roles.cuts)
        for name in roles.subgroup
    }
    if constant := [name for name, factor in factors.items() if len(factor.levels) == 1]:
        raise InputError(
            f"Every trial patient has the same {listing(constant)}, so it makes no subgroups. "
            "Leave it out of factors=."
        )
    if (total := sum(len(factor.levels) for factor in factors.values())) > MAX_SUBGROUPS:
        raise InputError(f"The factors have {total} levels, and the limit is {MAX_SUBGROUPS}.")
    return factors


def strata_of(trial: Table, roles: Roles) -> Array:
    """A code for each combination. A column that has cuts is stratified by them."""
    columns = [_grouped(trial, name, roles.cuts, "stratum") for name in roles.strata]
    for name, column in zip(roles.strata, columns, strict=True):
        if name not in roles.cuts and len(column.distinct[1]) > max(len(trial.rows) / 2, 4):
            raise InputError(
                f"{column.place} has a value for every one or two patients, so it is no stratum. "
                "Give strata= the categories by which patients were randomized."
            )
    codes = np.column_stack([levels(column)[0] for column in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def refuse_measurements(trial: Table, roles: Roles, arm: Array) -> None:
    """Many numbers, some of them in one arm only, are a measurement that was not grouped."""
    for name in roles.subgroup:
        column = trial.column(name, "subgroup")
        if name in (*roles.measured_factors, *roles.categorical) or _PLACE.search(column.key):
            continue
        codes, values = column.distinct
        one_armed = pd.Series(arm).groupby(codes).nunique() == 1
        if len(values) > MOST_NUMBERED_LEVELS and one_armed.any() and holds_numbers(column):
            raise InputError(
                f"{column.place} holds {len(values)} different numbers, so it looks like a "
                f"measurement. Group it with cuts={{{name!r}: [...]}}, or name it in smooth=. If "
                "the numbers are codes, name it in categorical=."
            )


def _grouped(table: Table, name: str, cuts: Cuts, role: str = "subgroup") -> Column:
    """The column, in bins if it has cuts."""
    column = table.column(name, role)
    if name not in cuts:
        return column
    values, points = measurements(column, " cuts= needs numbers."), cuts[name]
    ends = [f"{point:.10g}" for point in points]
    # A value on a cut goes above it, even if single precision stored it a little below.
    lowest = np.minimum(points, np.array(points, np.float32))
    codes = np.where(np.isnan(values), -1, np.searchsorted(lowest, values, "right"))
    names = [f"< {ends[0]}", *(f"{a} to < {b}" for a, b in pairwise(ends)), f"≥ {ends[-1]}"]
    bins = pd.Series(pd.Categorical.from_codes(codes, names))
    return replace(column, values=bins, value_labels={})


def _require_groups(column: Column, is_cut: bool) -> None:
    values = column.distinct[1]
    if is_cut and (empty := [name for name in column.values.cat.categories if name not in values]):
        raise InputError(
            f"{column.place}: no trial patient is {listing(empty)}. Check the units of cuts=."
        )
    if not is_cut and len(values) > min(MAX_SUBGROUPS, max(len(column.rows) / 2, 4)):
        raise InputError(
            f"{column.place} has {len(values):,} different values among {len(column.rows):,} "
            "patients, so it looks like a continuous measurement or an identifier, not a subgroup. "
            f"Group it with cuts={{{column.name!r}: [...]}}, or use it as a covariate."
        )


def _external_members(cohort: Cohort, groupings: Mapping[str, Grouping]) -> list[Array]:
    """Each factor's values, once the patients who are in no trial subgroup are removed."""
    advice = " If the labels mean the same, match them with Source(..., recode=)."
    members: list[Array] = []
    for name, grouping in groupings.items():
        values, outside, strays = grouping.match(cohort.table)
        detail = f"in no trial subgroup ({strays})"
        cohort.remove(outside, f"in no trial subgroup of {name}", detail, advice)
        if outside.any() and len(np.unique(values[~outside])) < len(grouping.levels):
            warn(
                f"{cohort.table.name}: {outside.sum()} patients are {detail}, while some subgroups "
                f"have nobody from this source.{advice}"
            )
        members = [factor[~outside] for factor in (*members, values)]
    return members


def with_order(table: Table, name: str, order: Sequence[object]) -> Table:
    """The column as a category. Values that `order` does not name follow those that it does."""
    column, stored = table.column(name, "categorical"), table.find_stored(name)
    if stored is None or not order:
        return table
    codes, uniques = stored.distinct
    labels = [stored.label(value) for value in uniques]
    held = list(dict.fromkeys(sorted(labels, key=natural_order)))
    by_key = {key_of(label): label for label in column.counts()}
    first = [text if text in held else by_key.get(key_of(text)) for text in map(text_of, order)]
    categories = [label for label in dict.fromkeys([*first, *held]) if label]
    positions = pd.Index(categories).get_indexer(labels)[codes]
    values = pd.Series(pd.Categorical.from_codes(positions, categories, ordered=True))
    return table.exchange(stored, replace(stored, values=values, value_labels={}))
