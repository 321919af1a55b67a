"""Cells as dates and durations, both counted in days."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.table import Column, text_of

_DAY = np.timedelta64(1, "D")
_CLOCK = r"(?:[ T:]\d\d?:\d\d.*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLEAR = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?[- ]?{_MONTH}[- ]?\d{{4}}|{_MONTH} \d\d?,? \d{{4}})"
    + _CLOCK,
    re.I,
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}})({_CLOCK})")
_SHORT_YEAR = re.compile(rf"\d\d?([-/])\d\d?\1\d\d|\d\d?[- ]?{_MONTH}[- ]?\d\d", re.I)
_DURATION = re.compile(r"-?[\d.]+ days?( \+?\d\d:\d\d:[\d.]+)?|P\d+D")


def from_count(values: pd.Series, seconds: float, epoch: str | None) -> pd.Series:
    """Units of so many `seconds` as dates since `epoch`, or as durations if there is none."""
    ticks = np.rint(values.to_numpy(dtype=float, na_value=np.nan) * (seconds * 1e6))
    spans = np.where(np.abs(ticks) < 1e18, ticks, np.nan).astype("timedelta64[us]")
    return pd.Series(spans if epoch is None else np.datetime64(epoch) + spans)


def _kind(value: object) -> str | None:
    if isinstance(value, str):
        if any(pattern.fullmatch(value.strip()) for pattern in (_CLEAR, _YEAR_LAST, _SHORT_YEAR)):
            return "date"
        return "duration" if _DURATION.fullmatch(value.strip()) else None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "duration"
    return "date" if isinstance(value, datetime.date | np.datetime64) and pd.notna(value) else None


def clock_kind(column: Column) -> str | None:
    """Whether a column holds a "date" or a "duration". One such cell is enough."""
    if column.values.dtype.kind in "Mm":
        return "date" if column.values.dtype.kind == "M" else "duration"
    if column.plain is not None:
        return None
    return next(filter(None, map(_kind, column.distinct[1][:2000])), None)


def durations(column: Column) -> Array:
    """Days. Missing rows must have been removed."""
    if column.values.dtype.kind == "m":
        return column.values.to_numpy(dtype="timedelta64[us]") / _DAY
    codes, uniques = column.distinct
    spans = pd.to_timedelta(
        [v if _kind(v) == "duration" else None for v in uniques], errors="coerce"
    )
    days = (spans.to_numpy() / _DAY)[codes]
    if (bad := np.isnan(days)).any():
        raise InputError(
            f"{column.where(bad)}: {column.shown(bad)} is not a duration, as others are."
        )
    return days


def dates(columns: Sequence[Column]) -> list[Array]:
    """Local dates and times. The columns of one file share an order of day and month."""
    written = [column for column in columns if column.values.dtype.kind != "M"]
    day_first = _day_first(written)
    return [_dates(column, day_first) for column in columns]


def days_between(start: Array | np.datetime64, end: Array) -> Array:
    return (end - start) / _DAY


def _day_first(columns: Sequence[Column]) -> bool:
    found = [
        (column, parts)
        for column in columns
        for value in column.distinct[1]
        if (parts := _YEAR_LAST.fullmatch(text_of(value))) and int(parts[1]) != int(parts[3])
    ]
    day_first = any(int(parts[1]) > 12 or parts[2] == "." for _, parts in found)
    if found and day_first == any(int(parts[3]) > 12 for _, parts in found):
        column, parts = found[0]
        raise InputError(
            f"{column.where(column.matches(parts[0]))}: in dates such as {parts[0]!r}, either the "
            "day or the month could come first. Write them as 2024-01-31."
        )
    return day_first


def _dates(column: Column, day_first: bool) -> Array:
    if column.values.dtype.kind == "M":
        return pd.DatetimeIndex(column.values).tz_localize(None).to_numpy("datetime64[us]")
    codes, uniques = column.distinct
    read = np.array([_date(value, day_first) for value in uniques], dtype="datetime64[us]")[codes]
    if (bad := np.isnat(read)).any():
        raise InputError(
            f"{column.where(bad)}: {column.shown(bad)} cannot be read as a date. Write the whole "
            "date, as 2024-01-31: part of a date, or a count of days, is not enough."
        )
    return read


def _date(value: object, day_first: bool) -> np.datetime64 | None:
    text = text_of(value)
    if parts := _YEAR_LAST.fullmatch(text):
        day, month = (parts[1], parts[3]) if day_first else (parts[3], parts[1])
        text = f"{parts[4]}-{month:0>2}-{day:0>2}{parts[5]}"
    if not (_CLEAR.fullmatch(text) or re.fullmatch(r"(19|20)\d{6}", text)):
        return None
    try:
        # SAS joins a date to its time with a colon.
        return pd.Timestamp(re.sub(r"(?<=\d{4}):", " ", text)).tz_localize(None).to_datetime64()
    except ValueError:
        return None
