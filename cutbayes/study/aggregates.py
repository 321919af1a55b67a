"""Published counts, means and standard deviations: a whole study, or one source of it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cutbayes.arguments import Array, choice
from cutbayes.errors import InputError, listing, warn
from cutbayes.families import FAMILIES, Family
from cutbayes.io.readers import Data
from cutbayes.io.table import Column, Table, check_rows
from cutbayes.io.values import decimal_marks, levels, match_levels, missing_values, numbers
from cutbayes.labels import distinct_labels
from cutbayes.study import validation
from cutbayes.study.plausibility import compare_with_trial
from cutbayes.study.records import MAX_SUBGROUPS, TRIAL, Covariate, Gaps, LeftOut, Records, Study
from cutbayes.study.source import Source, as_source, open_source

_STATISTICS = {"event": ("events",), "number": ("mean", "sd")}  # by the kind of outcome
_KEYBOARD = str.maketrans({"≥": ">=", "≤": "<=", "\u2212": "-", "\u2013": "-", " ": ""})
_TOTALS = ("overall", "total", "all")
# Why totals cannot stand in for patients, by the kind of outcome.
_TOTALS_LACK = {
    "count": "Totals of events do not say how overdispersed the patients' counts are",
    "event": "Totals of events do not say when they happened, or who was censored. Patients can be "
    "reconstructed from published Kaplan-Meier curves, and given as an ordinary source",
}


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
    kind = FAMILIES[choice("family", family, FAMILIES)]
    if _needs_patients(kind):
        raise InputError(
            f"A summary table cannot determine a {family} analysis, which depends on how patients "
            "vary. Use load_study, or summarize the outcome as 'binary' or 'continuous'."
        )
    titles = ("source", "arm", "subgroup")
    cells = _read_cells(as_source(table), "summary", titles, kind.outcome_kind)
    row, outcome = _patients_like(cells, kind.outcome_kind)
    source, arm, column = map(cells.column, titles)
    treated, in_trial = arm.matches("treated"), source.matches(TRIAL)
    arm.refuse(~treated & ~arm.matches("control"), "is not 'control' or 'treated'.")
    if not (randomized := row[in_trial[row]]).size:
        raise InputError(f"{source.place} has no patients of {TRIAL!r}. It holds {source.shown()}.")
    names = validation.source_names(levels(source.take(~in_trial))[1])
    code = match_levels(source, [TRIAL, *names], source)
    labels = distinct_labels(levels(column.take(np.unique(randomized)))[1])
    if len(labels) > MAX_SUBGROUPS:
        raise InputError(
            f"{column.place} has {len(labels)} subgroups; the limit is {MAX_SUBGROUPS}."
        )
    subgroup = match_levels(column, labels, column)
    used = (subgroup >= 0) & (in_trial | ~treated)
    cell = np.where(used, (2 * code + treated) * len(labels) + subgroup, -1)
    kept = _in_order(column, cell, row, "source, arm and subgroup")
    if empty := [name for at, name in enumerate(names, 1) if at not in code[row[kept]]]:
        raise InputError(
            f"{cells.name}: the source {empty[0]!r} has no controls in any trial subgroup."
        )
    records = Records(
        arm=treated[row].astype(int),
        source=code[row],
        outcome=outcome,
        time=np.ones(len(row)),
        position=row,
        factors=(Covariate("subgroup", subgroup[row], labels),),
    )
    reason = "not a control in a trial subgroup"
    removed = tuple(
        LeftOut(str(source.values.iloc[at]), reason, tuple(cells.rows[row[row == at]].tolist()))
        for at in np.unique(row[~used[row]])
    )
    notes = ("Built from summary statistics.",)
    study = Study(kind(), labels, names, records.take(kept), removed=removed, notes=notes)
    study = validation.validate(validation.with_target(study, prevalence, higher_is_better))
    compare_with_trial(study, {})
    return study


def with_published(study: Study, name: str, source: Source, code: int) -> Study:
    """Add stand-in patients with a table's statistics, as the source numbered `code`."""
    if _needs_patients(type(study.outcome_family)):
        advice = "Give the table as an ordinary source, with a row for each patient"
        reason = _TOTALS_LACK.get(study.outcome_family.outcome_kind, advice)
        raise InputError(f"Aggregates serves binary and continuous outcomes. {reason}.")
    if (records := study.records).overlapping:
        raise InputError(
            "Aggregates needs subgroups that do not overlap, since a table by factor does not say "
            "how its patients combine the levels. Use one factor at a time, or subgroup=."
        )
    subgroup, outcome, removed = _published_controls(study, name, source)
    at = np.full(len(outcome), np.searchsorted(records.source, code))
    (factor,) = records.factors
    cluster, earlier = records.cluster, records.earlier
    if cluster is not None:
        cluster = pd.factorize(np.insert(cluster, at, ~np.arange(len(at))))[0]
    if earlier is not None:
        earlier = np.insert(earlier, at, np.nan, axis=0)
    records = Records(
        arm=np.insert(records.arm, at, 0),
        source=np.insert(records.source + (records.source >= code), at, code),
        outcome=np.insert(records.outcome, at, outcome),
        time=np.insert(records.time, at, 1),
        position=np.insert(records.position, at, np.arange(len(at))),
        factors=(replace(factor, values=np.insert(factor.values, at, subgroup)),),
        covariates=tuple(_unknown_at(at, covariate) for covariate in records.covariates),
        strata=None if records.strata is None else np.insert(records.strata, at, 0),
        cluster=cluster,
        earlier=earlier,
    )
    note = f"{name} is known only from a published table"
    if study.covariates:
        note += ", and within a subgroup is taken to have the trial's covariates"
    return replace(
        study,
        sources=(*study.sources[: code - 1], name, *study.sources[code - 1 :]),
        published=(*study.published, name),
        records=records,
        notes=(*study.notes, f"{note}."),
        removed=(*study.removed, *removed),
    )


def _needs_patients(family: type[Family]) -> bool:
    """Unless the outcome is normal, or yes or no, its totals are not sufficient statistics."""
    return not (family.linear or (family.outcome_kind == "event" and not family.time_argument))


def _unknown_at(at: Array, covariate: Covariate) -> Covariate:
    """Placeholders that add no level. The model puts the trial's means in their place."""
    filler = covariate.values.min() if covariate.levels and not isinstance(covariate, Gaps) else 0
    known = np.ones(len(covariate.values), bool) if covariate.known is None else covariate.known
    values = np.insert(covariate.values, at, filler)
    return replace(covariate, values=values, known=np.insert(known, at, False))


def _published_controls(
    study: Study, name: str, source: Source
) -> tuple[Array, Array, list[LeftOut]]:
    """Their subgroups and outcomes, and those who are in no trial subgroup."""
    if source.event is not None or source.time_scale is not None or source.join is not None:
        raise InputError(f"event=, time_scale= and join= concern patients, and {name!r} has none.")
    kind = study.outcome_family.outcome_kind
    cells = _read_cells(source, name, ("subgroup",), kind)
    if (column := cells.find("source")) and len(column.counts()) > 1:
        cells = _only(cells, column, name)
    if (column := cells.find("arm")) and not source.all_controls:
        cells = _only(cells, column, "control" if source.control is None else source.control)
    row, outcome = _patients_like(cells, kind)
    column, prefix = cells.column("subgroup", "subgroup"), f"{study.grouped_by}: "
    bare = [label.removeprefix(prefix) for label in study.subgroups]
    typed = replace(column, values=column.values.map(column.label).str.translate(_KEYBOARD))
    subgroup = np.full(len(cells.rows), -1)
    for labels in (study.subgroups, bare):
        exact = match_levels(column, labels, column)
        loose = match_levels(typed, [label.translate(_KEYBOARD) for label in labels], typed)
        subgroup = np.maximum(subgroup, np.where(exact < 0, loose, exact))
    kept = _in_order(column, subgroup, row, "subgroup")
    advice = (
        f"The trial's subgroups are {listing(study.subgroups)}. If the labels mean the same, match "
        "them with Aggregates(Source(..., recode=))."
    )
    if not len(kept):
        raise InputError(
            f"{column.place} holds {column.shown()}, and so no patient of a trial subgroup. Totals "
            f"alone add nothing, since a source's overall level is never borrowed. {advice}"
        )
    removed = []
    if (strays := (subgroup < 0) & ~column.matches(_TOTALS)).any():
        rows, reason = tuple(cells.rows[row[strays[row]]].tolist()), "in no trial subgroup"
        removed.append(LeftOut(name, reason, rows, f"{reason} ({column.shown(strays)})"))
        if (subgroup >= 0).sum() < len(study.subgroups):
            warn(f"{column.where(strays)}: {column.shown(strays)} was left out. {advice}")
    return subgroup[row[kept]], outcome[kept], removed


def _in_order(column: Column, cell: Array, row: Array, what: str) -> Array:
    """The patients, sorted by their rows' `cell`, without those for whom it is −1."""
    if (repeated := pd.Index(cell).duplicated(keep=False) & (cell >= 0)).any():
        raise InputError(f"{column.where(repeated)}: the same {what} is repeated.")
    return np.argsort(cell[row], kind="stable")[(cell[row] < 0).sum() :]


def _only(cells: Table, column: Column, wanted: object) -> Table:
    if not (kept := column.matches(wanted)).any():
        raise InputError(
            f"{column.place} has no row for {wanted!r}. It holds {column.shown()}. Choose the rows "
            "with Aggregates(Source(..., where=, control=))."
        )
    return cells.keep(kept)


def _read_cells(source: Source, name: str, labels: tuple[str, ...], kind: str) -> Table:
    names = (*labels, "n", *_STATISTICS[kind])
    cells = open_source(source, name, (*names, "source", "arm"), None).table
    for title in names:
        column = cells.column(title, "required in a summary table")
        if (absent := missing_values(column, words=title not in labels)).any():
            raise InputError(f"{column.where(absent)}: the value is missing. Fill it in.")
    return cells


def _patients_like(cells: Table, kind: str) -> tuple[Array, Array]:
    """Patients with exactly each row's statistics: their rows, and their outcomes."""
    columns = [cells.column(name) for name in ("n", *_STATISTICS[kind])]
    sizes, *values = (numbers(column, decimal_marks(columns)) for column in columns)
    columns[0].refuse((sizes < 0) | (sizes % 1 != 0), "is not a whole number of patients.")
    check_rows(f"The study in {cells.name}", int(sizes.sum()))
    row = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    if kind == "event":
        bad = (values[0] < 0) | (values[0] > sizes) | (values[0] % 1 != 0)
        columns[1].refuse(bad, "is not a whole number from 0 to n.")
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        return row, (rank < values[0][row]).astype(float)
    columns[2].refuse(values[1] < 0, "is not a standard deviation.")
    outcomes = []
    for size, mean, sd in zip(sizes, *values, strict=True):
        scores = ndtri((np.arange(size) + 0.5) / max(size, 1))
        outcomes.append(mean + sd * scores / (scores.std(ddof=1) if size > 1 else 1))
    return row, np.concatenate(outcomes)
