"""Subgroups and covariates: the trial defines them, and external sources are matched to it."""

from collections.abc import Sequence

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, warn
from cutbayes.io.table import Column, Table, key_of
from cutbayes.io.values import is_number, levels, match_levels, numbers
from cutbayes.labels import distinct_labels
from cutbayes.study.limits import MAX_COVARIATE_TERMS, MAX_LEVELS, MAX_SUBGROUPS
from cutbayes.study.model import Covariate


class Subgroups:
    """The combinations of the subgroup columns that occur in the trial."""

    def __init__(self, trial: Table, names: Sequence[str]) -> None:
        self._names = names
        self._columns = [trial.column(name, "subgroup") for name in names]
        for column in self._columns:
            _refuse_continuous(column)
        codes, self._levels = zip(*map(levels, self._columns), strict=True)
        cells, index = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        if len(cells) > MAX_SUBGROUPS:
            raise InputError(
                f"Crossing {listing(names)} makes {len(cells)} subgroups, and the limit is "
                f"{MAX_SUBGROUPS}. Use fewer columns or coarser categories."
            )
        self._position = {tuple(cell): k for k, cell in enumerate(cells.tolist())}
        self.of_trial: Array = index.ravel()
        self.labels = distinct_labels(
            tuple(names[code] for names, code in zip(self._levels, cell, strict=True))
            for cell in cells
        )

    def match(self, table: Table) -> tuple[Array, str]:
        """Each external patient's subgroup or −1, and a description of the unmatched values."""
        codes, strays = [], []
        for name, known, own in zip(self._names, self._levels, self._columns, strict=True):
            column = table.column(name, "subgroup")
            codes.append(match_levels(column, known, own))
            if (unknown := codes[-1] < 0).any():
                strays.append(f"{name} is {column.shown(unknown)}, not {listing(known)}")
        cells, index = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        position = np.array([self._position.get(tuple(cell), -1) for cell in cells.tolist()])
        return position[index.ravel()], "; ".join(strays) or "a combination absent from the trial"


def _refuse_continuous(column: Column) -> None:
    values = column.distinct()[1]
    if len(values) > MAX_SUBGROUPS or len(values) > max(len(column.rows) / 2, 4):
        raise InputError(
            f"{column.place} has {len(values):,} different values among {len(column.rows):,} "
            "patients, so it looks like a continuous measurement or an identifier, not a subgroup. "
            f"Group it into a few categories (at most {MAX_SUBGROUPS}), or use it as a covariate."
        )


def numeric_covariate(name: str, columns: Sequence[Column], marks: Sequence[set[str]]) -> Covariate:
    advice = f" If these are categories, pass categorical=[{name!r}]."
    parts = [numbers(column, own, advice) for column, own in zip(columns, marks, strict=True)]
    return Covariate(name, np.concatenate(parts))


def categorical_covariate(name: str, columns: Sequence[Column]) -> Covariate:
    """Levels that only external patients have come last, so they never alter the trial's coding."""
    trial = columns[0]
    _limit_levels(trial, len(trial.distinct()[1]), min(MAX_LEVELS, max(len(trial.rows) // 2, 2)))
    codes, known = levels(trial)
    parts, extra = [codes], dict[str, str]()
    for column in columns[1:]:
        matched = match_levels(column, known, trial)
        if (new := matched < 0).any():
            strays = column.take(np.flatnonzero(new))
            index, values = strays.distinct()
            _limit_levels(column, len(known) + len(extra) + len(values), MAX_LEVELS)
            _report_new_levels(column, new, known)
            keys = [key_of(strays.label(value)) for value in values]
            extra |= {
                k: strays.label(v) for k, v in zip(keys, values, strict=True) if k not in extra
            }
            matched[new] = np.array([len(known) + list(extra).index(key) for key in keys])[index]
        parts.append(matched)
    return Covariate(name, np.concatenate(parts), (*known, *extra.values()))


def _limit_levels(column: Column, count: int, most: int) -> None:
    if count > most:
        sample = next((v for v in column.distinct()[1] if not is_number(v)), column.values.iloc[0])
        raise InputError(
            f"{column.place} would have {count:,} categories, such as {str(sample)!r}, and the "
            f"limit here is {most}. If it is a measurement, write plain numbers with no unit. "
            "Otherwise merge rare categories."
        )


def _report_new_levels(column: Column, new: Array, known: Sequence[str]) -> None:
    problem = f"{column.place} holds {column.shown(new)}, but the trial has {listing(known)}."
    advice = "If they mean the same, match them with Source(..., recode=)."
    if new.all():
        raise InputError(f"{problem} {advice}")
    warn(f"{problem} These {new.sum()} patients say little about the trial's controls. {advice}")


def check_identifiable(terms: Array, names: Sequence[str], stratum: Array) -> None:
    """Refuse covariate terms, (term, trial patient), that the trial cannot tell apart."""
    if len(names) > MAX_COVARIATE_TERMS:
        raise InputError(
            f"The covariates make {len(names)} terms, and the limit is {MAX_COVARIATE_TERMS}."
        )
    counts = np.bincount(stratum)
    basis = np.empty((0, len(stratum)))
    for name, term in zip(names, terms, strict=True):
        rest = term - (np.bincount(stratum, term) / counts)[stratum]
        rest = rest - (basis @ rest) @ basis
        if np.linalg.norm(rest) <= 1e-7 * np.linalg.norm(term):
            raise InputError(
                f"In the trial, the covariate {name!r} is determined by the subgroup, the arm and "
                "the covariates before it, so its effect cannot be estimated. Remove it."
            )
        basis = np.vstack([basis, rest / np.linalg.norm(rest)])
