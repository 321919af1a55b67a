"""Published counts, means and standard deviations: a whole study, or one source of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cutbayes.arguments import Array, choice, flag
from cutbayes.errors import InputError, listing, warn
from cutbayes.families import FAMILIES
from cutbayes.io.readers import Data
from cutbayes.io.table import Column, Table, check_rows
from cutbayes.io.values import decimal_marks, levels, match_levels, missing_values, numbers
from cutbayes.labels import distinct_labels
from cutbayes.study import validation
from cutbayes.study.plausibility import compare_with_trial
from cutbayes.study.records import MAX_SUBGROUPS, TRIAL, Covariate, Gaps, LeftOut, Records, Study
from cutbayes.study.source import Source, as_source, open_source

_STATISTICS = {"binary": ("events",), "continuous": ("mean", "sd")}
_KEYBOARD = str.maketrans({"≥": ">=", "≤": "<=", "\u2212": "-", "\u2013": "-", " ": ""})
_TOTALS = ("overall", "total", "all")
_NEEDS_PATIENTS = {
    "count": "Totals of events do not say how overdispersed the patients' counts are",
    "survival": (
        "Totals of events do not say when they happened, or who was censored. Patients can be "
        "reconstructed from published Kaplan-Meier curves, and given as an ordinary source"
    ),
}


@dataclass(frozen=True, eq=False)
class Aggregates:
    """An external source of `load_study` that is known only from a published table.

    Within a subgroup, its patients are taken to come from the trial's population of covariates.

    Parameters
    ----------
    table : path, DataFrame or Source
        A row per subgroup, with the columns ``subgroup``, ``n``, and ``events`` for a binary
        outcome or ``mean`` and ``sd`` for a continuous one. With an ``arm`` column only "control"
        is used, and with a ``source`` column of several names only this source's.
    """

    table: Data | Source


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
    cells = _read_cells(table, "summary", ("source", "arm", "subgroup"), _STATISTICS[family])
    sizes, values = _statistics(cells, _STATISTICS[family])
    group, names = _groups(cells)
    column = cells.column("subgroup", "subgroup")
    in_trial = column.take(np.flatnonzero((group == 0) | (group == 1)))
    labels = distinct_labels(levels(in_trial)[1])
    if len(labels) > MAX_SUBGROUPS:
        raise InputError(
            f"{column.place} has {len(labels)} subgroups; the limit is {MAX_SUBGROUPS}."
        )
    subgroup = match_levels(column, labels, in_trial)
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
    records = Records(
        arm=(group[row] == 1).astype(int),
        source=np.maximum(group[row] - 1, 0),
        outcome=outcome,
        time=np.ones(len(row)),
        position=np.arange(len(row)),
        factors=(Covariate("subgroup", subgroup[row], labels),),
    )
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
    compare_with_trial(validation.validate(study), {})
    return study


def with_published(study: Study, published: Mapping[str, Source], order: Sequence[str]) -> Study:
    """Add stand-in patients with each table's statistics. `order` names all the sources."""
    if not published:
        return study
    if reason := _NEEDS_PATIENTS.get(study.family):
        raise InputError(f"Aggregates serves binary and continuous outcomes. {reason}.")
    if study.records.overlapping:
        raise InputError(
            "Aggregates needs subgroups that do not overlap, since a table by factor does not say "
            "how its patients combine the levels. Use one factor at a time, or subgroup=."
        )
    records, notes, removed = study.records, list(study.notes), list(study.removed)
    codes = np.array([0, *(1 + order.index(name) for name in study.sources)])[records.source]
    parts = [(codes, records.factors[0].values, records.outcome, records.position)]
    for name, source in published.items():
        subgroup, outcome = _stand_ins(study, name, source, removed)
        index = np.arange(len(outcome))
        parts.append((np.full_like(index, 1 + order.index(name)), subgroup, outcome, index))
        assumed = ", and within a subgroup is taken to have the trial's covariates"
        notes.append(
            f"{name} is known only from a published table{assumed * bool(study.covariates)}."
        )
    codes, subgroup, outcome, position = map(np.concatenate, zip(*parts, strict=True))
    added = len(codes) - len(records.arm)
    records = Records(
        arm=np.pad(records.arm, (0, added)),
        source=codes,
        outcome=outcome,
        time=np.ones(len(codes)),
        position=position,
        factors=(replace(records.factors[0], values=subgroup),),
        covariates=tuple(_unknown_for(added, covariate) for covariate in records.covariates),
        strata=None if records.strata is None else np.pad(records.strata, (0, added)),
    )
    return replace(
        study,
        sources=tuple(order),
        published=tuple(published),
        records=records.take(np.argsort(records.source, kind="stable")),
        notes=tuple(notes),
        removed=tuple(removed),
    )


def _unknown_for(added: int, covariate: Covariate) -> Covariate:
    """Placeholders that add no level. The model puts the trial's means in their place."""
    filler = covariate.values.min() if covariate.levels and not isinstance(covariate, Gaps) else 0
    known = np.ones(len(covariate.values), bool) if covariate.known is None else covariate.known
    values = np.pad(covariate.values, (0, added), constant_values=filler)
    return replace(covariate, values=values, known=np.pad(known, (0, added)))


def _stand_ins(
    study: Study, name: str, source: Source, removed: list[LeftOut]
) -> tuple[Array, Array]:
    """Their subgroups and outcomes. Rows in no trial subgroup are added to `removed`."""
    if source.event is not None or source.time_scale is not None or source.join is not None:
        raise InputError(f"event=, time_scale= and join= concern patients, and {name!r} has none.")
    cells = _read_cells(source, name, ("subgroup",), _STATISTICS[study.family])
    if (column := cells.find("source")) and len(column.counts()) > 1:
        cells = _only(cells, column, name)
    if (column := cells.find("arm")) and not source.all_controls:
        cells = _only(cells, column, "control" if source.control is None else source.control)
    sizes, values = _statistics(cells, _STATISTICS[study.family])
    column, prefix = cells.column("subgroup", "subgroup"), f"{study.grouped_by}: "
    bare = [label.removeprefix(prefix) for label in study.subgroups]
    typed = replace(column, values=column.values.map(lambda v: _as_typed(column.label(v))))
    subgroup = np.full(len(sizes), -1)
    for labels in (study.subgroups, bare):
        exact = match_levels(column, labels, column)
        loose = match_levels(typed, list(map(_as_typed, labels)), typed)
        subgroup = np.maximum(subgroup, np.where(exact < 0, loose, exact))
    used = subgroup >= 0
    if (repeated := pd.Index(subgroup).duplicated(keep=False) & used).any():
        raise InputError(f"{column.where(repeated)}: the same subgroup is repeated.")
    strays = ~used & ~column.matches(_TOTALS)
    advice = (
        f"The trial's subgroups are {listing(study.subgroups)}. If the labels mean the same, match "
        "them with Aggregates(Source(..., recode=))."
    )
    if not sizes[used].sum():
        raise InputError(
            f"{column.place} holds {column.shown()}, and so no patient of a trial subgroup. Totals "
            f"alone add nothing, since a source's overall level is never borrowed. {advice}"
        )
    if strays.any():
        rows = tuple(np.repeat(cells.rows[strays], sizes[strays]).tolist())
        reason = "in no trial subgroup"
        removed.append(LeftOut(name, reason, rows, f"{reason} ({column.shown(strays)})"))
        if used.sum() < len(study.subgroups):
            warn(f"{column.where(strays)}: {column.shown(strays)} was left out. {advice}")
    order = np.flatnonzero(used)[np.argsort(subgroup[used])]
    outcome = np.concatenate([_patients(sizes[i], values[:, i]) for i in order])
    return np.repeat(subgroup[order], sizes[order]), outcome


def _as_typed(label: str) -> str:
    """As a keyboard has it, and without spaces."""
    return label.translate(_KEYBOARD)


def _only(cells: Table, column: Column, wanted: object) -> Table:
    if not (kept := column.matches(wanted)).any():
        raise InputError(
            f"{column.place} has no row for {wanted!r}. It holds {column.shown()}. Choose the rows "
            "with Aggregates(Source(..., where=, control=))."
        )
    return cells.keep(kept)


def _read_cells(
    table: Data | Source, name: str, labels: tuple[str, ...], statistics: tuple[str, ...]
) -> Table:
    names = (*labels, "n", *statistics)
    cells = open_source(as_source(table), name, (*names, "source", "arm"), None).table
    for title in names:
        column = cells.column(title, "required in a summary table")
        if (absent := missing_values(column, words=title not in labels)).any():
            raise InputError(f"{column.where(absent)}: the value is missing. Fill it in.")
    return cells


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
