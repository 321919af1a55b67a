"""Data that could be analysed, but are far more likely a mistake: codes and units.

Where the evidence is strong they are refused, and the message names the argument that settles it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, rounded, warn
from cutbayes.io.table import Column, Table, key_of
from cutbayes.io.values import (
    clock_kind,
    days_in,
    is_missing,
    is_number,
    measurements,
    missing_values,
)
from cutbayes.study.outcomes import is_in_days
from cutbayes.study.records import TRIAL, Records, Study
from cutbayes.study.roles import Duration, Roles
from cutbayes.study.source import MISSING_CODES, Cohort, means_unknown

_PLACE_NAME = re.compile(r"region|continent|country|geo")  # where NA is North America or Namibia
# Shorter runs of patients can be equal, or far from a code such as 99, by chance.
FEWEST_PATIENTS = 10
_TIME_UNIT_COLUMNS = ("time_unit", "time_units", "avalu", "unit", "units")
# Months are converted as 30 days and as 30.4375, and weeks as a quarter of a month.
_SAME_UNIT = 1.1


def inspect_sources(study: Study, cohorts: Sequence[Cohort], roles: Roles) -> None:
    trial = cohorts[0]
    measured = [c.name for c in study.records.covariates if c.levels is None]
    measured += [name for name in roles.measured_factors if name not in measured]
    outcome = [roles.outcome] if roles.family.outcome_kind != "event" else []
    time = roles.time if len(roles.time) == 1 else ()
    categories = [n for n in (*roles.subgroup, *roles.covariates) if n not in measured]
    if roles.time:
        _check_time_units(cohorts, roles)
    for name, cohort in product(categories, cohorts):
        if not trial.table.column(name).is_categorical:
            _check_missing_words(cohort.table.column(name))
    for name in (*outcome, *measured, *time):
        columns = [cohort.table.column(name) for cohort in cohorts]
        if any(map(clock_kind, columns)):
            continue
        values = [_as_written(column) for column in columns]
        for column, numbers in zip(columns, values, strict=True):
            _check_missing_codes(column, numbers)
        if name not in time:
            _check_stated_units(cohorts, name)
        if name in measured:
            _check_magnitudes(columns, values)
    for column in map(trial.table.column, trial.earlier):
        _check_missing_codes(column, _as_written(column))
    compare_with_trial(study, {cohort.name: cohort for cohort in cohorts})


def _as_written(column: Column) -> Array:
    """Before any scale. They were read once already, so a mark that is unclear here is no fault."""
    try:
        return measurements(replace(column, scale=None) if column.scale else column)
    except InputError:
        return np.full(len(column.rows), np.nan)


def _check_missing_words(column: Column) -> None:
    if column.is_categorical or column.value_labels or _PLACE_NAME.search(column.key):
        return
    words = missing_values(column, words=True) & ~missing_values(column, words=False)
    _refuse_code(column, words, "a category")


def _check_missing_codes(column: Column, values: Array) -> None:
    """Codes such as 999 or −9, where they lie further from the other values than those spread."""
    if column.value_labels:
        unknown = column.each(lambda value: means_unknown(column.label(value)))
        _refuse_code(column, unknown & ~np.isnan(values), "a measurement")
    codes = np.isin(values.astype(np.float32), np.array([*MISSING_CODES, -1], np.float32))
    rest = values[~codes & ~np.isnan(values)]
    if len(rest) < FEWEST_PATIENTS:
        return
    low, high = rest.min(), rest.max()
    # A skewed measurement can reach 99 once, and a change can just reach −1.
    if (values == 99).sum() == 1 and high > 99 / 5:
        codes &= values != 99
    if low <= 1 or (values == -1).sum() < 3:
        codes &= values != -1
    far = (values > 2 * high - low) | (values < 2 * low - high) | ((values < 0) & (low >= 0))
    _refuse_code(column, codes & far, "a measurement, far from all the others")


def _refuse_code(column: Column, rows: Array, reading: str) -> None:
    if rows.any() and (rows := rows & ~column.matches(column.confirmed)).any():
        name, code = column.name_in_file, next(iter(column.counts(rows)))
        raise InputError(
            f"{column.where(rows)}: {column.shown(rows)} may mean missing, and would be read as "
            f"{reading}. Pass Source(..., recode={ {name: {code: None}} }) if it is missing, or "
            f"recode={ {name: {code: code}} } if it is real."
        )


def _check_magnitudes(columns: Sequence[Column], values: Sequence[Array]) -> None:
    """A baseline measurement whose bulk lies wholly elsewhere, by a large factor."""
    known = [v[~np.isnan(v)] * (c.scale or 1) for c, v in zip(columns, values, strict=True)]
    for column, theirs in zip(columns[1:], known[1:], strict=True):
        if min(len(theirs), len(known[0])) < FEWEST_PATIENTS or column.scale or columns[0].scale:
            continue
        thinned = (part[:: len(part) // 20_000 + 1] for part in (known[0], theirs))
        ours, other = (np.quantile(part, (0.1, 0.5, 0.9)) for part in thinned)
        lower, upper = sorted((ours, other), key=lambda quantiles: quantiles[1])
        if lower[0] > 0 and upper[0] > 2 * lower[2] and _apart(lower[1], upper[1], 5):
            raise InputError(
                f"{column.place} has a median of {rounded(other[1])}, and the trial's is "
                f"{rounded(ours[1])}. {_scale_advice(column.name)}"
            )


def _scale_advice(name: str) -> str:
    return (
        f"Convert the unit with Source(..., scale={{{name!r}: ...}}), where 1 confirms that it is "
        "the trial's."
    )


def compare_with_trial(study: Study, cohorts: Mapping[str, Cohort]) -> None:
    """Differences too large to be distortion. A published table is only warned of."""
    trial, kind = study.records.of_source(0).with_outcomes, study.outcome_family.outcome_kind
    controls = trial.take(trial.arm == 0)
    for code, name in enumerate(study.sources, 1):
        theirs = study.records.of_source(code)
        if min(len(theirs.arm), len(controls.arm)) < FEWEST_PATIENTS:
            continue
        pair = [cohorts[TRIAL], cohorts[name]] if name in cohorts else []
        if study.outcome_family.time_argument:
            _compare_times(name, theirs, controls, pair, kind == "count")
        if kind == "event":
            _compare_events(name, theirs, controls, pair)
        elif kind == "number":
            spreads = theirs.outcome.std(), trial.outcome.std()
            scaled = any(cohort.table.column(study.outcome).scale for cohort in pair)
            if _apart(*spreads, 8) and not scaled:
                _report(
                    f"The outcome's sd is {rounded(spreads[0])} in {name!r} and "
                    f"{rounded(spreads[1])} in the trial. {_scale_advice(study.outcome)}",
                    refuse=bool(pair),
                )


def _compare_times(
    name: str, theirs: Records, controls: Records, pair: Sequence[Cohort], counts: bool
) -> None:
    """Another unit changes the length of follow-up, and the rate of events in inverse ratio."""
    scales = [cohort.source.time_scale for cohort in pair]
    if 1 in scales or not (theirs.time.any() and controls.time.any()):
        return
    length = theirs.time.mean() / controls.time.mean()
    rates = [(part.outcome.sum() + 2) / part.time.sum() for part in (theirs, controls)]
    if _apart(length, 1, 5) and _apart(rates[0], rates[1], 4):
        _report(
            f"Mean follow-up is {rounded(theirs.time.mean())} in {name!r} and "
            f"{rounded(controls.time.mean())} among the trial's controls, and the rates of events "
            "differ as much. Convert the unit with Source(..., time_scale=), where 1 confirms that "
            "it is the trial's.",
            refuse=not any(scales),
        )
    elif counts and _apart(rates[0], rates[1], 5):
        warn(
            f"The event rate in {name!r} is {rounded(rates[0] / rates[1])} times that of the "
            "trial's controls. Check the exposure's units (time_scale=) and what is counted."
        )


def _compare_events(name: str, theirs: Records, controls: Records, pair: Sequence[Cohort]) -> None:
    """Strong evidence is that the reverse would agree with the trial, over a like follow-up."""
    events = [part.outcome == 1 for part in (theirs, controls)]
    odds = [(part.sum() + 2) / ((~part).sum() + 2) for part in events]
    if _apart(odds[0], odds[1], 8) and not (pair and pair[1].source.no_event is not None):
        alike = not _apart(theirs.time.mean(), controls.time.mean(), 1.5)
        _report(
            f"{events[0].mean():.0%} of {name!r} had an event, against {events[1].mean():.0%} of "
            "the trial's controls. Check that event= is not reversed for either, and that the "
            "endpoint and the length of follow-up are the same. Source(..., event=, no_event=) "
            "states this source's coding.",
            refuse=bool(pair) and alike and not _apart(1 / odds[0], odds[1], 2),
        )


def _report(message: str, *, refuse: bool) -> None:
    if refuse:
        raise InputError(message)
    warn(message)


def _apart(first: float, second: float, factor: float) -> bool:
    return bool(first > factor * second or second > factor * first)


def _check_time_units(cohorts: Collection[Cohort], roles: Roles) -> None:
    """The units that the files state: in a column such as AVALU, in a name, or by holding dates."""
    stated = {"horizon= is in days": 1.0} if isinstance(roles.given["horizon"], Duration) else {}
    for cohort in (cohort for cohort in cohorts if cohort.source.time_scale != 1):
        name, table, scale = cohort.name, cohort.table, cohort.source.time_scale or 1.0
        scaled = f" times {scale:g}" if scale != 1 else ""
        time = table.column(roles.time[0], "time")
        if is_in_days(table, roles):
            stated[f"{name!r} is in days{scaled}"] = scale
        elif column := _unit_column(table, time, _TIME_UNIT_COLUMNS):
            for unit in column.counts():
                if days := days_in(unit):
                    stated[f"{name!r} has {column.name} {unit!r}{scaled}"] = scale / days
        elif time.original_name and (days := days_in(re.split(r"[\W_]", time.original_name)[-1])):
            stated[f"{name!r} has the column {time.original_name!r}{scaled}"] = scale / days
    if stated and max(stated.values()) > _SAME_UNIT * min(stated.values()):
        raise InputError(
            f"The units of {roles.family.time_argument} differ: {'; '.join(stated)}. Convert with "
            "Source(..., time_scale=), where 1 confirms that a source's unit is the study's."
        )


def _check_stated_units(cohorts: Collection[Cohort], name: str) -> None:
    """A measurement's unit is compared by its spelling."""
    units = {}
    for cohort in cohorts:
        measured = cohort.table.column(name)
        if measured.scale is None and (column := _unit_column(cohort.table, measured)):
            for unit in column.counts():
                if not is_missing(unit, words=True) and not is_number(unit):
                    key = days_in(unit) or key_of(unit).replace(" ", "")
                    units[key] = f"{unit} ({column.name} in {cohort.name})"
    if len(units) > 1:
        problem = f"{name!r} is in several units: {listing(units.values())}."
        raise InputError(f"{problem} {_scale_advice(name)}")


def _unit_column(table: Table, column: Column, others: tuple[str, ...] = ()) -> Column | None:
    name = key_of(column.name_in_file)
    names = (f"{name}u", f"{name}_unit", f"{name}_units", f"{name} unit", *others)
    found = (stored for key in names for stored in table.stored if stored.key == key)
    return next(map(table.view, found), None)
