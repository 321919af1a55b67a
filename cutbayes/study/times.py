"""Follow-up, exposure and late entry, from numbers, durations or dates."""

import datetime
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import product

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing
from cutbayes.io.dates import clock_kind, dates, days_between
from cutbayes.io.table import Column, Table, key_of
from cutbayes.io.values import missing_values, numbers
from cutbayes.study.records import Records, Study
from cutbayes.study.roles import Roles
from cutbayes.study.source import Cohort

Duration = datetime.timedelta | np.timedelta64
# Single precision, which Stata uses by default, keeps seven digits.
ROUND_OFF = 1e-6
_ENTRY_NAME = re.compile(r"entry|trunc|^t_?start$")
_ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)


def horizon_in_days(horizon: Duration) -> float:
    try:
        return float(pd.Timedelta(horizon) / pd.Timedelta(days=1))
    except ValueError:
        raise InputError(f"horizon={horizon!r} has no fixed length. Give it in days.") from None


def is_in_days(table: Table, roles: Roles) -> bool:
    columns = [table.column(name, "time") for name in roles.time]
    return len(columns) == 2 or any(clock_kind(column) == "duration" for column in columns)


def read_time(cohort: Cohort, roles: Roles, marks: Collection[str]) -> Array:
    """Follow-up or exposure in the study's unit, and 1 where the family has neither."""
    table, source = cohort.table, cohort.source
    if not roles.time:
        if source.time_scale is not None:
            raise InputError("time_scale needs a study with time= or exposure=.")
        return np.ones(len(table.rows))
    role = str(roles.family.time_argument)
    columns = [table.column(name, role) for name in roles.time]
    last = columns[-1]
    if len(columns) == 2:
        values = days_between(*dates(columns))
    else:
        advice = f" For dates, pass {role}=(start, end)." if clock_kind(last) == "date" else ""
        values = numbers(last, marks, advice)
    may_be_zero = roles.family.outcome_kind == "event"
    if (bad := values < 0 if may_be_zero else values <= 0).any():
        limit = "0 or more" if may_be_zero else "greater than 0"
        problem = f"{role} must be {limit}, not {last.shown(bad)}"
        if len(columns) == 2:
            problem = f"{last.shown(bad)} does not come after {columns[0].name!r}"
        raise InputError(f"{last.where(bad)}: {problem}.")
    return values * (source.time_scale or 1.0)


def round_time(limit: float) -> float:
    """The latest round time that is not after `limit`."""
    power = int(np.floor(np.log10(limit)))
    times = (float(f"{digits}e{power + shift}") for digits in _ROUND for shift in (-1, 0, 1))
    return max(time for time in times if time <= limit * (1 + ROUND_OFF / 2))


def default_horizon(records: Records) -> float:
    """A round time at which every arm still has a tenth of its patients at risk."""
    time, arm = records.time[records.source == 0], records.arm[records.source == 0]
    longest_first = (np.sort(time[arm == code])[::-1] for code in np.unique(arm))
    limit = min(times[(len(times) - 1) // 10] for times in longest_first)
    if limit == 0:
        raise InputError("Nearly all of an arm's times are 0. Check time=, or give horizon=.")
    return round_time(limit)


def rounded_to(horizon: float, records: Records) -> Records:
    """So that round-off moves no event across the horizon."""
    time = np.where(np.abs(records.time - horizon) <= ROUND_OFF * horizon, horizon, records.time)
    entry = None if records.entry is None else np.minimum(records.entry, time)
    return replace(records, time=time, entry=entry)


def entry_column(cohort: Cohort, roles: Roles) -> Column | None:
    """None if the source lacks the column, or leaves it wholly blank."""
    named = cohort.source.entry
    if named is not None:
        return None if named is False else cohort.table.column(str(named), "entry")
    column = None if roles.entry is None else cohort.table.find(roles.entry)
    return None if column is None or missing_values(column, words=True).all() else column


def check_entry_columns(cohorts: Sequence[Cohort], roles: Roles) -> None:
    """A registry's late entry must not be lost because its column has another name."""
    lacking = [cohort for cohort in cohorts if entry_column(cohort, roles) is None]
    if roles.family.time_argument != "time" and len(lacking) < len(cohorts):
        raise InputError(f"entry= does not apply to family={roles.family.name!r}.")
    if roles.entry is None:
        return
    if len(lacking) == len(cohorts):
        raise InputError(f"entry names {roles.entry!r}, but no source has values in such a column.")
    # A trial is followed from randomization, so entry= was meant for some external source.
    none_has_it = all(cohort in lacking for cohort in cohorts[1:])
    used, key = set(map(key_of, roles.columns)), key_of(roles.entry)
    for cohort in cohorts[1:]:
        spare = {c.key: c.name for c in cohort.table.stored if c.key not in used}
        near = get_close_matches(key, spare, cutoff=0.8)
        alike = [name for k, name in spare.items() if k in near or _ENTRY_NAME.search(k)]
        if cohort in lacking and cohort.source.entry is None and (alike or none_has_it):
            hint = f" It has {listing(alike)}." if alike else ""
            raise InputError(
                f"{cohort.table.name} has no entry times in a column {roles.entry!r}.{hint} Name "
                "its column with Source(..., entry=), or pass Source(..., entry=False) if everyone "
                "in it was followed from time 0."
            )


def read_entry(cohort: Cohort, roles: Roles, marks: Collection[str], time: Array) -> Array:
    """On the scale of `time`. A date before the start of follow-up is an entry at 0."""
    table, source = cohort.table, cohort.source
    if (column := entry_column(cohort, roles)) is None:
        return np.zeros(len(time))
    if clock_kind(column) != "date":
        values = numbers(column, marks)
    elif len(roles.time) == 2:
        start, _, entered = dates([*(table.column(name, "time") for name in roles.time), column])
        values = np.maximum(days_between(start, entered), 0)
    else:
        raise InputError(f"{column.place} holds dates, so time= must be two dates, (start, end).")
    values = values * (source.time_scale or 1.0)
    if (bad := (values < 0) | (values > time * (1 + ROUND_OFF))).any():
        raise InputError(
            f"{column.where(bad)}: entry must lie between 0 and the patient's time, not at "
            f"{column.shown(bad)}. Both count from the same origin, in the same unit."
        )
    return np.minimum(values, time)


def require_risk_sets(study: Study) -> None:
    """A hazard is unknown where nobody is at risk, and so is survival from then on."""
    records, groups, n_arms = study.records, study.groups, len(study.arms)
    if records.entry is None:
        return
    arrays = (records.outcome, records.time, records.arm, records.source, records.entry)
    at_risk = study.outcome_family.rows(*(values[None] for values in arrays)).size[0] > 0
    cells = {"all": np.ones(len(groups), dtype=bool)}
    if not records.overlapping:
        cells = dict(zip(study.subgroups, study.membership, strict=True))
    for (code, arm), (label, cell) in product(enumerate(study.arms), cells.items()):
        members = cell & (groups == code)
        seen = at_risk[:, members].any(axis=1)
        if records.entry[members].any() and (not seen[0] or (seen[1:] > seen[:-1]).any()):
            raise InputError(
                f"For a time before its last entry, nobody is at risk in arm {arm!r} of subgroup "
                f"{label!r}, so its survival from time 0 is unknown. Count time from "
                "randomization, or from a landmark that every cell has patients at."
            )
    for code, name in enumerate(study.sources, n_arms):
        members = groups == code
        if records.entry[members].any() and not at_risk[:, members].any():
            raise InputError(
                f"Nobody in {name!r} enters early enough to say anything before the horizon. "
                "Check the unit and the origin of entry=."
            )
