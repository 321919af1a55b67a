"""Follow-up and exposure, from numbers, durations or two dates."""

import datetime
from collections.abc import Collection

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.dates import clock_kind, dates, days_between
from cutbayes.io.table import Table
from cutbayes.io.values import numbers
from cutbayes.study.roles import Roles
from cutbayes.study.source import Source

Duration = datetime.timedelta | np.timedelta64
# Single precision, which Stata uses by default, keeps seven digits.
ROUND_OFF = 1e-6
_ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)


def horizon_in_days(horizon: Duration) -> float:
    try:
        return float(pd.Timedelta(horizon) / pd.Timedelta(days=1))
    except ValueError:
        raise InputError(f"horizon={horizon!r} has no fixed length. Give it in days.") from None


def is_in_days(table: Table, roles: Roles) -> bool:
    columns = [table.column(name, "time") for name in roles.time]
    return len(columns) == 2 or any(clock_kind(column) == "duration" for column in columns)


def read_time(table: Table, source: Source, roles: Roles, marks: Collection[str]) -> Array:
    """Follow-up or exposure in the study's unit, and 1 where the family has neither."""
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


def default_horizon(time: Array, arm: Array) -> float:
    """A round time at which every arm still has a tenth of its patients at risk."""
    longest_first = (np.sort(time[arm == code])[::-1] for code in np.unique(arm))
    limit = min(times[(len(times) - 1) // 10] for times in longest_first)
    if limit == 0:
        raise InputError("Nearly all of an arm's times are 0. Check time=, or give horizon=.")
    return round_time(limit)
