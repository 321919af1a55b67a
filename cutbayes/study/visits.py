"""Outcomes at visits: from a row for each patient and visit to a row for each patient."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.io.table import Column, Table, key_of, text_of
from cutbayes.io.values import days_in, level_names, measurements, missing_values
from cutbayes.study.identifiers import present_keys
from cutbayes.study.roles import Roles
from cutbayes.study.source import Cohort, translated

# An unstructured covariance of more visits has over 450 parameters.
MOST_VISITS = 30
# A visit that a smaller share of the patients attended was not in the protocol's schedule.
RARELY_ATTENDED = 0.05
FEWEST_IN_AN_ARM = 3
_NOT_A_VISIT = re.compile(r"base ?line|^bl$|screen|run.?in|^randomi[sz]|unsch|unplanned")
_CARRIED = re.compile(r"[a-z]+ocf|lov|wc|bc|mi|.*imput.*")  # ADaM's DTYPE, for an imputed value
_NUMBER = re.compile(r"(?<!\w)-\d+(?:\.\d+)?|\d+(?:\.\d+)?")


def by_patient(cohorts: Sequence[Cohort], roles: Roles) -> tuple[str, ...]:
    """Give each source one row a patient. Returns the visits' labels, ending with the analysed."""
    trial, *others = cohorts
    if roles.visit is None:
        trial.earlier = roles.earlier
        visits = (*roles.earlier, text_of(roles.outcome)) if roles.earlier else ()
    else:
        reference = trial.table.column(roles.visit, "visit")
        visits = _widen_trial(trial, roles, reference)
        for cohort in others:
            if column := cohort.table.find(roles.visit):
                _keep_visit(cohort, roles, column, translated(visits[-1], reference, column))
    if len(visits) > MOST_VISITS:
        raise InputError(f"There are {len(visits)} visits, and the limit is {MOST_VISITS}.")
    return visits


def read_earlier(trial: Cohort, visits: Sequence[str], arm: Array) -> Array | None:
    """`Records.earlier`. `arm` is that of every patient, the trial's first."""
    if not trial.earlier:
        return None
    n_trial = len(trial.table.rows)
    earlier = np.full((len(arm), len(trial.earlier)), np.nan)
    for index, name in enumerate(trial.earlier):
        column = trial.table.column(name, "earlier visit")
        earlier[:n_trial, index] = values = measurements(column)
        is_seen = ~np.isnan(values)
        if np.bincount(arm[:n_trial], is_seen).min() < FEWEST_IN_AN_ARM:
            problem = f"an arm has fewer than {FEWEST_IN_AN_ARM} outcomes"
        elif np.ptp(values[is_seen]) == 0:
            problem = "every outcome is the same"
        else:
            continue
        raise InputError(f"{column.place}: at {visits[index]!r} {problem}. Leave that visit out.")
    return earlier


def _patients(table: Table, roles: Roles) -> Array:
    """Each row's patient, numbered in the order in which they first appear."""
    return pd.factorize(present_keys(table.column(str(roles.id), "id")))[0]


def _widen_trial(trial: Cohort, roles: Roles, column: Column) -> tuple[str, ...]:
    """`column` has the visits."""
    table, patient = trial.table, _patients(trial.table, roles)
    label = np.array(level_names(column), dtype=object)[column.distinct[0]]
    label = pd.Series(label).groupby(column.each(key_of, object)).transform("first").to_numpy()
    outcome = table.column(roles.outcome, "outcome")
    is_used = _is_scheduled(table, column)
    is_seen = is_used & ~missing_values(outcome, words=True)
    attended = pd.Series(patient[is_seen]).groupby(label[is_seen]).nunique()
    if len(attended) > 2 * MOST_VISITS:
        raise InputError(
            f"{column.place} has {len(attended)} different values, so it looks like a date or a "
            f"study day. visit= takes the planned visit, of which there may be {MOST_VISITS}."
        )
    rows = {name: is_used & (label == name) for name in attended.index}
    rows = {name: own for name, own in rows.items() if not _is_baseline(table, roles, own)}
    visits = _up_to_analysed(table, column, rows, roles.at)
    is_rare = attended < RARELY_ATTENDED * (patient.max() + 1)
    if roles.at is None and is_rare[visits[-1]]:
        raise InputError(
            f"{column.place}: only {attended[visits[-1]]} patients have the last visit, "
            f"{visits[-1]!r}. Name the visit to analyse with at=."
        )
    visits = [*(name for name in visits[:-1] if not is_rare[name]), visits[-1]]
    names = [f"{outcome.name} at {name}" for name in visits[:-1]]
    columns = dict(zip([*names, outcome.name], (rows[name] for name in visits), strict=True))
    trial.table = _widened(table, roles, patient, columns)
    trial.earlier = tuple(names)
    if unused := np.count_nonzero(~np.any(list(columns.values()), axis=0)):
        trial.notes.append(
            f"In the trial, rows that are at baseline, unscheduled, imputed or after {visits[-1]} "
            f"are not used as outcomes ({unused:,} in all). Their patients stay."
        )
    return tuple(visits)


def _is_scheduled(table: Table, visit: Column) -> Array:
    """Whether each row is an observation at a planned visit after baseline."""
    is_other = visit.each(lambda value: bool(_NOT_A_VISIT.search(key_of(visit.label(value)))))
    is_other = is_other | missing_values(visit, words=True)
    if flag := table.find("ABLFL"):
        is_other |= flag.matches("Y")
    if derivation := table.find("DTYPE"):
        is_other |= derivation.each(lambda value: bool(_CARRIED.fullmatch(key_of(value))))
    return ~is_other


def _is_baseline(table: Table, roles: Roles, rows: Array) -> bool:
    """Whether a visit such as "Day 1" holds a change of 0, or a covariate's own values."""
    outcome = measurements(table.column(roles.outcome).take(rows))
    is_seen = ~np.isnan(outcome)
    if is_seen.sum() > 1 and not outcome[is_seen].any():
        return True
    for name in roles.covariates:
        with suppress(InputError):  # a category
            values = measurements(table.column(name).take(rows))
            both = is_seen & ~np.isnan(values)
            if both.sum() > 1 and np.allclose(values[both], outcome[both], rtol=1e-6, atol=0):
                return True
    return False


def _up_to_analysed(
    table: Table, column: Column, rows: Mapping[str, Array], at: object
) -> list[str]:
    """The visits in order, as far as the one that is analysed."""
    if not rows:
        raise InputError(f"{column.place} holds {column.shown()}: no visit after baseline.")
    place = _places(table, column, rows)
    ordered = sorted(place, key=place.__getitem__)
    advice = f"Give their order with categorical={{{column.name!r}: [...]}}"
    if len(set(place.values())) < len(place) or (not place and len(rows) > 1):
        raise InputError(f"{column.place}: the order of {listing(rows)} is unclear. {advice}.")
    if at is None:
        # Such a visit as "End of Treatment" is often each patient's last value, carried forward.
        unclear = [name for name in rows if not _NUMBER.search(name)]
        is_stated = has_stated_order(column) or (len(unclear) == len(place) == len(rows))
        if unclear and len(rows) > 1 and not is_stated:
            raise InputError(
                f"{column.place} holds {listing(rows, 12)}, and {unclear[0]!r} may not be a "
                "planned visit. Name the visit to analyse with at=."
            )
        return ordered or list(rows)
    is_named = column.matches(at)
    named = [name for name, own in rows.items() if is_named[own].any()]
    if len(named) != 1:
        raise InputError(
            f"at={at!r} must name one visit after baseline that has outcomes.{suggestion(at, rows)}"
            f" {column.place} has {listing(ordered or rows, MOST_VISITS)}."
        )
    before = ordered[: ordered.index(named[0])] if named[0] in place else ordered
    return [*before, named[0]]


def has_stated_order(column: Column) -> bool:
    """A categorical's levels, unless they are in the alphabetical order of a default."""
    if not column.is_categorical:
        return False
    names = [str(name) for name in column.values.cat.categories]
    return column.values.cat.ordered or names != sorted(names)


def _places(table: Table, column: Column, rows: Mapping[str, Array]) -> dict[str, float]:
    """A number that puts each visit in order, for those that have one."""
    numbering = table.find(f"{column.name}N") or table.find(f"{column.name}NUM")
    if has_stated_order(column):
        values = column.values.cat.codes.to_numpy()
    elif column.plain is not None:
        values = column.plain
    elif numbering is not None and numbering.plain is not None:
        values = numbering.plain
    else:
        return _places_in_words(rows)
    found = {name: pd.Series(values[own]).median() for name, own in rows.items()}
    return {name: float(place) for name, place in found.items() if not np.isnan(place)}


def _places_in_words(labels: Collection[str]) -> dict[str, float]:
    """ "Day 10" comes before "Week 2", and "Cycle 1 Day 15" before "Cycle 2 Day 1"."""
    numbers = {name: tuple(map(float, _NUMBER.findall(name))) for name in labels}
    numbers = {name: found for name, found in numbers.items() if found}
    words = {name: key_of(_NUMBER.sub("", name)).strip(" _-.") for name in numbers}
    if len(set(words.values())) <= 1:
        in_order = sorted(set(numbers.values()))
        return {name: in_order.index(found) for name, found in numbers.items()}
    units = {name: days_in(unit) for name, unit in words.items()}
    if all(units.values()):
        return {name: numbers[name][0] * unit for name, unit in units.items() if unit}
    return {}


def _keep_visit(cohort: Cohort, roles: Roles, column: Column, at: object) -> None:
    """An external source gives only the visit that is analysed."""
    table = cohort.table
    rows = column.matches(at) & _is_scheduled(table, column)
    if not rows.any():
        raise InputError(
            f"{column.place} has no visit {listing([at])}. It holds {column.shown()}. Match its "
            "labels to the trial's with Source(..., recode=)."
        )
    if table.find(str(roles.id)) is None:
        cohort.remove(~rows, "at another visit")
    else:
        outcome = table.column(roles.outcome, "outcome")
        cohort.table = _widened(table, roles, _patients(table, roles), {outcome.name: rows})


def _widened(table: Table, roles: Roles, patient: Array, visits: Mapping[str, Array]) -> Table:
    """Each patient's first row, with a column for each of `visits`, which marks its rows."""
    first = np.unique(patient, return_index=True)[1]
    stored = list(table.stored)
    baseline = (roles.arm, *roles.subgroup, *roles.covariates, *roles.strata, roles.cluster)
    for name in dict.fromkeys(baseline):
        if name is not None and (column := table.find_stored(name)):
            row = _row_with_value(table.view(column), patient, first)
            stored[stored.index(column)] = _gathered(table, column, first, row)
    outcome = table.find_stored(roles.outcome)
    assert outcome is not None
    stored.remove(outcome)
    for name, rows in visits.items():
        _refuse_twice(table, roles, patient, rows)
        row = np.full(len(first), -1)
        row[patient[rows]] = np.flatnonzero(rows)
        gathered = _gathered(table, outcome, first, row)
        stored.append(replace(gathered, name=name, original_name=outcome.name_in_file))
    return replace(table, stored=stored).keep(np.isin(np.arange(len(patient)), first))


def _gathered(table: Table, stored: Column, first: Array, row: Array) -> Column:
    """The column with each patient's `first` row taken from their `row`, or blank if that is −1."""
    source = np.arange(len(stored.rows))
    source[table.positions[first]] = np.where(row < 0, -1, table.positions[row])
    values = stored.values.reset_index(drop=True).reindex(source).reset_index(drop=True)
    rows = np.where(source < 0, stored.rows, stored.rows[source])
    return replace(stored, values=values, rows=rows)


def _row_with_value(column: Column, patient: Array, first: Array) -> Array:
    """Each patient's first row that is not blank. Their other rows must agree with it."""
    known = np.flatnonzero(~missing_values(column, words=False))
    row = first.copy()
    whose, earliest = np.unique(patient[known], return_index=True)
    row[whose] = known[earliest]
    value = column.each(key_of, object) if column.plain is None else column.plain
    if len(changed := known[value[known] != value[row[patient[known]]]]):
        pair = np.isin(np.arange(len(patient)), [changed[0], row[patient[changed[0]]]])
        raise InputError(
            f"{column.where(pair)}: one patient has both {column.shown(pair)}. The arm and the "
            "baseline values must be the same at every visit. If the file holds several "
            "measurements, keep one with Source(..., where=)."
        )
    return row


def _refuse_twice(table: Table, roles: Roles, patient: Array, rows: Array) -> None:
    counts = np.bincount(patient, rows)
    if (counts > 1).any():
        twice = rows & (patient == np.argmax(counts > 1))
        column = table.column(str(roles.visit))
        usual = [name for name in ("PARAMCD", "ANL01FL", "DTYPE") if table.find(name)]
        hint = f", as by {listing(usual)}" if usual else ""
        raise InputError(
            f"{column.where(twice)}: one patient has the visit {column.shown(twice)} more than "
            f"once. Keep one row for each patient and visit with Source(..., where=){hint}."
        )
