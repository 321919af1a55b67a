"""A study from published counts, means and standard deviations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cutbayes.arguments import Array, choice, flag
from cutbayes.errors import InputError
from cutbayes.families import FAMILIES
from cutbayes.io.levels import levels, match_levels
from cutbayes.io.limits import check_rows
from cutbayes.io.readers import Data
from cutbayes.io.table import Column, Table
from cutbayes.io.values import decimal_marks, missing_values, numbers
from cutbayes.labels import distinct_labels
from cutbayes.study import validation
from cutbayes.study.limits import MAX_SUBGROUPS
from cutbayes.study.model import TRIAL, Records, Study
from cutbayes.study.source import LeftOut, Source, as_source, open_source

_STATISTICS = {"binary": ("events",), "continuous": ("mean", "sd")}


def study_from_summary(
    table: Data | Source,
    *,
    family: str,
    prevalence: Mapping[str, float] | None = None,
    higher_is_better: bool | None = None,
) -> Study:
    """Build a study from one row per source, arm and subgroup.

    The study holds stand-in patients with exactly these statistics, which are sufficient for
    every model without covariates.

    Parameters
    ----------
    table : path, DataFrame or Source
        Columns ``source`` ("trial" or a name), ``arm`` ("control" or "treated"), ``subgroup``,
        ``n``, and ``events`` or ``mean`` and ``sd``.
    family : {"binary", "continuous"}
        Totals do not determine overdispersion or censoring, so other families need patients.
    prevalence, higher_is_better
        As in `load_study`.
    """
    if choice("family", family, FAMILIES) not in _STATISTICS:
        raise InputError(
            f"A summary table cannot determine a {family} analysis, which depends on how patients "
            "vary. Use load_study, or summarize the outcome as 'binary' or 'continuous'."
        )
    cells = _read_cells(table, _STATISTICS[family])
    sizes, values = _statistics(cells, _STATISTICS[family])
    group, names = _groups(cells)
    column = cells.column("subgroup", "subgroup")
    own = column.take(np.flatnonzero((group == 0) | (group == 1)))
    labels = distinct_labels(levels(own)[1])
    if len(labels) > MAX_SUBGROUPS:
        raise InputError(
            f"{column.place} has {len(labels)} subgroups; the limit is {MAX_SUBGROUPS}."
        )
    subgroup = match_levels(column, labels, own)
    used = (group >= 0) & (subgroup >= 0)
    keys = np.where(used, group * len(labels) + subgroup, -1 - np.arange(len(group)))
    if (repeated := pd.Index(keys).duplicated(keep=False)).any():
        raise InputError(
            f"{column.where(repeated)}: the same source, arm and subgroup is repeated."
        )
    for code, name in enumerate(names, 2):
        if not sizes[used & (group == code)].sum():
            raise InputError(
                f"{cells.name}: the source {name!r} has no controls in any trial subgroup."
            )

    order = np.flatnonzero(used)[np.argsort(keys[used])]
    outcome = np.concatenate([_patients(sizes[i], values[:, i]) for i in order])
    row = np.repeat(order, sizes[order])
    records = Records(group[row], subgroup[row], outcome, np.ones(len(row)), np.arange(len(row)))
    sources = cells.column("source", "source").values
    removed = tuple(
        LeftOut(
            str(sources.iloc[i]),
            "not a control in a trial subgroup",
            (cells.rows.tolist()[i],) * sizes[i],
        )
        for i in np.flatnonzero(~used)
    )
    study = Study(
        outcome_family=FAMILIES[family](),
        subgroups=labels,
        sources=names,
        records=records,
        higher_is_better=None
        if higher_is_better is None
        else flag("higher_is_better", higher_is_better),
        target_prevalence=validation.target_prevalence(prevalence, labels, records),
        removed=removed,
        notes=("Built from summary statistics.",),
    )
    return validation.validate(study)


def _read_cells(table: Data | Source, statistics: tuple[str, ...]) -> Table:
    names = ("source", "arm", "subgroup", "n", *statistics)
    sieve = open_source(as_source(table), "summary", names, None)
    for name in names:
        column = sieve.table.column(name, "required in a summary table")
        absent = missing_values(column, words=name not in names[:3])
        if absent.any():
            raise InputError(f"{column.where(absent)}: the value is missing. Fill it in.")
    return sieve.table


def _statistics(cells: Table, statistics: tuple[str, ...]) -> tuple[Array, Array]:
    columns = [cells.column(name, name) for name in ("n", *statistics)]
    marks = decimal_marks(columns)
    sizes, *values = (numbers(column, marks) for column in columns)
    _refuse(columns[0], (sizes < 0) | (sizes % 1 != 0), "a whole number of patients")
    check_rows(f"The study in {cells.name}", int(sizes.sum()))
    if len(values) == 1:
        bad = (values[0] < 0) | (values[0] > sizes) | (values[0] % 1 != 0)
        _refuse(columns[1], bad, "a whole number from 0 to n")
    else:
        _refuse(columns[2], values[1] < 0, "a standard deviation")
    return sizes.astype(int), np.array(values)


def _refuse(column: Column, bad: Array, expected: str) -> None:
    if bad.any():
        raise InputError(f"{column.where(bad)}: {column.shown(bad)} is not {expected}.")


def _groups(cells: Table) -> tuple[Array, tuple[str, ...]]:
    """Each row's group, with −1 for external treated patients, and the sources' names."""
    source, arm = cells.column("source", "source"), cells.column("arm", "arm")
    treated, in_trial = arm.matches("treated"), source.matches(TRIAL)
    _refuse(arm, ~treated & ~arm.matches("control"), "'control' or 'treated'")
    if not in_trial.any():
        raise InputError(f"{source.place} has no rows for {TRIAL!r}. It holds {source.shown()}.")
    codes, names = levels(source.take(np.flatnonzero(~in_trial)))
    group = treated.astype(int)
    group[~in_trial] = np.where(treated[~in_trial], -1, 2 + codes)
    return group, validation.source_names(names)


def _patients(size: int, statistics: Array) -> Array:
    if len(statistics) == 1:
        return (np.arange(size) < statistics[0]).astype(float)
    scores = ndtri((np.arange(size) + 0.5) / max(size, 1))
    return statistics[0] + statistics[1] * scores / (scores.std(ddof=1) if size > 1 else 1)
