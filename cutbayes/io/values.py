"""Cells as numbers, dates, durations, categories or missing. Whatever is ambiguous is refused."""

import datetime
import re
from collections.abc import Collection, Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.table import FULL_WIDTH, Column, key_of, text_of, with_point

# What programs write for no value: SAS's and Stata's dots, NaN, and a spreadsheet's errors.
_NO_VALUE = re.compile(r"|\.[a-z_]?|nan|<na>|#n/a|#nv|#[a-z/0]+[!?]|err:\d+")
# Missing where a number is expected. Among other words they are labels: "NA" may be a region.
_MISSING_WORDS = frozenset({"na", "n/a", "null", "nat"})
MISSING = "Missing"
# Distinct values that settle a column's kind quickly. A later cell of another kind is refused.
VALUES_INSPECTED = 2000
_BELOW = r"<=?|=<|≤|⩽|\b(?:under|below|less than|up to|younger than)\b"
_ABOVE = r">=?|=>|≥|⩾|\b(?:over|above|more than|at least|older than)\b"
_BOUNDED_NUMBER = re.compile(
    rf"\s*[(\[]?(?:({_BELOW})|({_ABOVE}))?\s*((?:(?<![\w.])-)?(?:\d+\.?\d*|\.\d+|\binf\b))", re.I
)
# In an interval such as "(50,100]" the comma separates two numbers.
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))(?!.*[)\]]$)")
_DAY = np.timedelta64(1, "D")
_DAYS = {"h(ou)?rs?|h": 1 / 24, "d(ays?)?": 1, "w(ee)?ks?|w": 7, "mo(nth)?s?": 30.4375}
_DAYS |= {"y(ea)?rs?|y": 365.25}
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


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.A)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_GROUPING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _tidy(text: str) -> str:
    return " ".join(text.translate(FULL_WIDTH).replace("\u2212", "-").split())


def _read(value: object, decimal: str) -> float | None:
    if not isinstance(value, str):
        try:
            return float(value) if isinstance(value, Real | np.bool_) else float(str(value))
        except (ValueError, TypeError, OverflowError):
            return None
    text = _tidy(value)
    return float(text.translate(_GROUPING[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(value: object) -> bool:
    return _read(value, ".") is not None or _read(value, ",") is not None


def is_missing(value: object, *, words: bool) -> bool:
    text = text_of(value).casefold()
    return bool(_NO_VALUE.fullmatch(text)) or (words and text in _MISSING_WORDS)


def is_number_or_missing(value: object) -> bool:
    return is_number(value) or is_missing(value, words=True)


def missing_values(column: Column, *, words: bool) -> Array:
    """Cells with no value, and words such as NA if `words` is set or all others are numbers."""
    if column.values.dtype.kind in "Mm":
        return column.values.isna().to_numpy()
    if column.plain is not None:
        return np.isnan(column.plain)
    words = words or all(map(is_number_or_missing, column.distinct[1]))
    return column.each(lambda value: is_missing(value, words=words))


def decimal_marks(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that some cell in these columns cannot be read without."""
    marks = set()
    for column in (column for column in columns if column.values.dtype.kind not in "fiubMm"):
        for value in column.take(slice(10 * VALUES_INSPECTED)).distinct[1][:VALUES_INSPECTED]:
            if isinstance(value, str) and not value.isdigit():
                readable = [mark for mark in _NUMBER if _NUMBER[mark].fullmatch(_tidy(value))]
                if len(readable) == 1:
                    marks.add(readable[0])
                    break
    return marks


def numbers(column: Column, file_marks: Collection[str] = (), advice: str = "") -> Array:
    """The column as finite floats, a duration in days. Missing rows must have been removed."""
    if clock_kind(column) == "duration":
        return _durations(column)
    labels = column.value_labels.items()
    if any(key_of(text) != code for code, text in labels if is_number(text)):
        values = _labelled_numbers(column)
    else:
        values = _written_numbers(column, file_marks)
    column.refuse(
        ~(np.abs(values) < 1e100),
        "cannot be read as a number. Correct it, leave it blank, or replace it with "
        f"Source(..., recode=).{advice}",
    )
    return values if column.scale is None else values * column.scale


def measurements(column: Column, advice: str = "") -> Array:
    """The same, with NaN where a value is missing."""
    absent = missing_values(column, words=True)
    known, values = column.take(~absent), np.full(len(absent), np.nan)
    values[~absent] = numbers(known, decimal_marks([known]), advice)
    return values


def _labelled_numbers(column: Column) -> Array:
    """The value labels, where they are numbers that differ from their codes."""
    read = column.each(lambda v: _read(key_of(column.value_labels.get(key_of(v))), "."), float)
    if (bad := np.isnan(read)).any():
        raise InputError(
            f"{column.where(bad)}: this column keeps its numbers in its value labels, but "
            f"{column.shown(bad)} has no number for a label. Give it one with Source(..., recode=)."
        )
    return read


def _written_numbers(column: Column, file_marks: Collection[str]) -> Array:
    if column.plain is not None and not column.is_text:
        return column.plain
    decimal = _decimal_mark(column, file_marks)
    if column.plain is not None and not _holds(column, "," if decimal == "." else "."):
        return column.plain
    return column.each(lambda value: _read(value, decimal), float)


def _holds(column: Column, marks: str) -> bool:
    """False only if no cell holds any of these characters."""
    if not column.is_text:
        return True
    # One search of all the cells' bytes rules out most marks, far faster than a search of each.
    cells = pa.array(column.values)
    parts = (part for chunk in getattr(cells, "chunks", [cells]) for part in chunk.buffers()[2:])
    text = b"".join(filter(None, parts))
    suspects = (mark for mark in marks if mark.encode() in text)
    return any(column.values.str.contains(mark, regex=False).any() for mark in suspects)


def _decimal_mark(column: Column, file_marks: Collection[str]) -> str:
    if column.decimal in _NUMBER:
        return str(column.decimal)
    marks = decimal_marks([column]) or file_marks
    if len(marks) == 1:
        return next(iter(marks))
    ambiguous = ".," if column.decimal == "?" else ","
    if not _holds(column, ambiguous):
        return "."
    unclear = column.each(
        lambda v: isinstance(v, str) and is_number(v) and any(mark in v for mark in ambiguous)
    )
    if unclear.any():
        raise InputError(
            f"{column.where(unclear)}: in {column.values.iloc[unclear.argmax()]!r} the mark could "
            "be a decimal or a thousands separator. Write the column one way, and say which with "
            "Source(..., decimal=',') or decimal='.'."
        )
    return "."


def holds_numbers(column: Column) -> bool:
    """Whether a column is a measurement. One number is enough: "<5" must not make categories."""
    if column.is_categorical:
        return False
    if column.plain is not None and not column.value_labels:
        return column.values.dtype.kind != "b"
    if clock_kind(column):
        return True
    present = [value for value in column.distinct[1] if not is_missing(value, words=True)]
    if all(key_of(value) in column.value_labels for value in present):
        return False
    return any(is_number(value) and not isinstance(value, bool) for value in present)


def natural_order(value: object) -> tuple[list[tuple[str, float, int]], str]:
    """A sort key that reads the numbers within a label.

    >>> sorted(["≥65", "50-64", "<50", "other"], key=natural_order)
    ['<50', '50-64', '≥65', 'other']
    """
    text = text_of(value)
    parts = _BOUNDED_NUMBER.split(_THOUSANDS.sub("", with_point(text)).replace("\u2212", "-"))
    numbered = []
    for start in range(0, len(parts) - 1, 4):
        words, below, above, number = parts[start : start + 4]
        numbered.append((words, float(number), bool(above) - bool(below)))
    if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text) and text.count(".") < 2 and numbered:
        numbered, parts = [("", float(text), 0)], [""]
    return [*numbered, (parts[-1], -np.inf, 0)], text


def level_names(column: Column) -> list[str]:
    """The label of each distinct value, or "Missing"."""
    codes, uniques = column.distinct
    absent = set(np.unique(codes[missing_values(column, words=False)]).tolist())
    return [MISSING if code in absent else column.label(v) for code, v in enumerate(uniques)]


def levels(column: Column) -> tuple[Array, list[str]]:
    """Each row's level, and the levels: in a categorical's or a codebook's order, else natural."""
    codes, uniques = column.distinct
    names = level_names(column)
    if column.is_categorical:
        ordered = [column.label(value) for value in column.values.cat.categories]
    else:
        spellings: dict[str, str] = {}
        for name in names:
            if (first := spellings.setdefault(key_of(name), name)) != name:
                raise InputError(
                    f"{column.place} holds both {first!r} and {name!r}, which differ only in case "
                    "or spelling. Make them the same, or clearly different, in the file or with "
                    "Source(..., recode=). A pandas categorical keeps them apart."
                )
        ordered = [column.label(value) for value in sorted(uniques, key=natural_order)]
    present = set(names)
    kept = dict.fromkeys(name for name in (*ordered, MISSING) if name in present)
    position = {name: index for index, name in enumerate(kept)}
    return np.array([position[name] for name in names], dtype=int)[codes], list(position)


def match_levels(column: Column, known: Sequence[str], reference: Column) -> Array:
    """Each row's position among the trial's levels, by label, case aside, or code; else −1."""
    keys = [key_of(name) for name in known]
    by_key = {key: i for i, key in enumerate(keys) if keys.count(key) == 1}
    exact = {name: i for i, name in enumerate(known)}

    # A code stands in only where one file has no labels: two codebooks may disagree.
    by_code = not (column.value_labels and reference.value_labels)
    by_code &= not (column.codes_clash or reference.codes_clash)

    def position(value: object, name: str) -> int:
        spellings = [name if column.value_labels or name == MISSING else text_of(value)]
        if by_code:
            spellings.append(reference.label(value))
        found = (exact.get(text, by_key.get(key_of(text), -1)) for text in spellings)
        return next((index for index in found if index >= 0), -1)

    codes, uniques = column.distinct
    return np.array(list(map(position, uniques, level_names(column))), dtype=int)[codes]


def _clock_kind(value: object) -> str | None:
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
    return next(filter(None, map(_clock_kind, column.distinct[1][:VALUES_INSPECTED])), None)


def _durations(column: Column) -> Array:
    """Days. Missing rows must have been removed."""
    if column.values.dtype.kind == "m":
        return column.values.to_numpy(dtype="timedelta64[us]") / _DAY
    codes, uniques = column.distinct
    spans = pd.to_timedelta(
        [v if _clock_kind(v) == "duration" else None for v in uniques], errors="coerce"
    )
    days = (spans.to_numpy() / _DAY)[codes]
    column.refuse(np.isnan(days), "is not a duration, as others are.")
    return days


def dates(columns: Sequence[Column]) -> list[Array]:
    """Local dates and times. The columns of one file share an order of day and month."""
    day_first = _day_first([column for column in columns if column.values.dtype.kind != "M"])
    return [_dates(column, day_first) for column in columns]


def days_in(unit: str) -> float | None:
    """None if the word is no unit of time."""
    return next((days for name, days in _DAYS.items() if re.fullmatch(name, key_of(unit))), None)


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
    month_first = any(int(parts[3]) > 12 for _, parts in found)
    if found and day_first == month_first:
        column, parts = found[0]
        raise InputError(
            f"{column.where(column.matches(parts[0]))}: in dates such as {parts[0]!r}, either the "
            "day or the month could come first. Write them as 2024-01-31."
        )
    return day_first


def _dates(column: Column, day_first: bool) -> Array:
    if column.values.dtype.kind == "M":
        return pd.DatetimeIndex(column.values).tz_localize(None).to_numpy("datetime64[us]")
    read = column.each(lambda value: _date(value, day_first), "datetime64[us]")
    column.refuse(
        np.isnat(read),
        "cannot be read as a date. Write the whole date, as 2024-01-31: part of a date, or a count "
        "of days, is not enough.",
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
