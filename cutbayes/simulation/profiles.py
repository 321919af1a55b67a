"""The patients of a scenario with overlapping factors, as combinations of their levels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, finite_array
from cutbayes.errors import InputError, listing
from cutbayes.labels import as_labelled, by_subgroup, distinct_labels, label_of
from cutbayes.study.records import MAX_SUBGROUPS, Covariate

EVERYBODY = "all"  # in a dict of what each level adds
MOST_PROFILES = 100_000
Factors = Mapping[str, Mapping[object, float]] | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Profiles:
    factors: tuple[Covariate, ...]  # with a value for each profile
    shares: Array

    @classmethod
    def checked(cls, given: object) -> Self:
        """From the shares of independent factors, or a table of equally likely patients."""
        if isinstance(given, pd.DataFrame):
            made = cls._of_patients(given)
        elif isinstance(given, Mapping) and all(map(as_labelled, given.values())):
            made = cls._of_shares(given)
        else:
            raise InputError(
                "factors must give each factor's shares by level, as in {'sex': {'F': 0.4, "
                "'M': 0.6}, ...}, or be a data frame of patients with a column for each factor."
            )
        if len(made.factors) < 2 or min(len(f.levels or ()) for f in made.factors) < 2:
            raise InputError(
                "factors needs two or more, each with two levels or more. For one factor, give "
                "n_control and n_treated by subgroup."
            )
        if len(made.rows) > MAX_SUBGROUPS:
            raise InputError(
                f"factors has {len(made.rows)} levels, and {MAX_SUBGROUPS} is the most."
            )
        return made

    @classmethod
    def _of_patients(cls, table: pd.DataFrame) -> Self:
        if table.isna().any(axis=None) or not 0 < len(table) <= MOST_PROFILES:
            raise InputError(f"factors needs 1 to {MOST_PROFILES:,} patients, with no gaps.")
        factors = []
        for name, column in table.items():
            codes, levels = pd.factorize(column, sort=True)
            factors.append(Covariate(label_of(name), codes, tuple(map(label_of, levels))))
        return cls(tuple(factors), np.full(len(table), 1 / len(table)))

    @classmethod
    def _of_shares(cls, given: Mapping[str, object]) -> Self:
        by_level = {label_of(name): as_labelled(each) or {} for name, each in given.items()}
        sizes = [len(levels) for levels in by_level.values()]
        if math.prod(sizes) > MOST_PROFILES:
            raise InputError(
                f"Those factors make {math.prod(sizes):,} combinations, and {MOST_PROFILES:,} is "
                "the most. Give a data frame of patients in their place."
            )
        factors, shares = [], np.ones(math.prod(sizes))
        for (name, levels), codes in zip(by_level.items(), np.indices(sizes), strict=True):
            own = finite_array(f"The shares of {name!r}", list(levels.values()))
            if own.ndim > 1 or own.min() <= 0:
                raise InputError(f"Each level of {name!r} needs one share above 0.")
            factors.append(Covariate(name, codes.ravel(), tuple(levels)))
            shares *= own[codes.ravel()] / own.sum()
        return cls(tuple(factors), shares)

    @cached_property
    def rows(self) -> tuple[str, ...]:
        return distinct_labels(f"{f.name}: {v}" for f in self.factors for v in f.levels or ())

    @cached_property
    def members(self) -> Array:
        """(row, profile)."""
        return np.vstack([factor.indicators for factor in self.factors])

    def values(self, name: str, given: Any, multiplies: bool = False) -> object:
        """For each profile, from a dict of what "all" have and what each level adds to that."""
        if as_labelled(given) is None:
            if np.ndim(given) and np.shape(given) != self.shares.shape:
                raise InputError(
                    f"With factors, {name} takes one value, or a dict of what {EVERYBODY!r} have "
                    f"and what some levels add: {listing(self.rows)}."
                )
            return given
        parts = by_subgroup(name, given, (EVERYBODY, *self.rows), fill=float(multiplies))
        has = np.insert(self.members, 0, True, axis=0)
        return (parts[:, None] ** has).prod(axis=0) if multiplies else parts @ has
