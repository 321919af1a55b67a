"""Cells as numbers, labels and events. Whatever is ambiguous is refused."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing
from cutbayes.io.table import FULL_WIDTH, Column, key_of, text_of, with_point

# Missing where a number is expected. Among other words they are labels: "NA" may be a region.
_MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>", "."})
_YES = frozenset({"1", "yes", "y", "t"})
_NO = frozenset({"0", "no", "n", "f"})


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.A)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_GROUPING = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _tidy(text: str) -> str:
    return " ".join(text.translate(FULL_WIDTH).replace("\u2212", "-").split())


def _read(value: Any, decimal: str) -> float | None:
    if not isinstance(value, str):
        try:
            return float(value) if isinstance(value, Real | np.bool_) else float(str(value))
        except (ValueError, OverflowError):
            return None
    text = _tidy(value)
    return float(text.translate(_GROUPING[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(value: Any) -> bool:
    return _read(value, ".") is not None or _read(value, ",") is not None


def _is_missing_word(value: Any) -> bool:
    return (
        value.strip() if isinstance(value, str) else text_of(value)
    ).casefold() in _MISSING_WORDS


def _is_plain_numeric(column: Column) -> bool:
    return column.values.dtype.kind in "fiub"


def missing_values(column: Column, *, words: bool) -> Array:
    """Blank cells, and words such as NA if `words` is set or all other cells are numbers."""
    if _is_plain_numeric(column):
        return column.values.isna().to_numpy()
    codes, uniques = column.distinct()
    absent = [_is_missing_word(value) for value in uniques]
    others = [value for value, gone in zip(uniques, absent, strict=True) if not gone]
    if not words and not (others and all(map(is_number, others))):
        absent = [not text_of(value) for value in uniques]
    return np.array(absent, dtype=bool)[codes]


def decimal_marks(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that some cell in these columns cannot be read without."""
    marks: set[str] = set()
    for column in columns:
        if _is_plain_numeric(column):
            continue
        for value in column.distinct()[1][:2000]:
            if isinstance(value, str):
                readable = [mark for mark in _NUMBER if _NUMBER[mark].fullmatch(_tidy(value))]
                marks.update(readable if len(readable) == 1 else ())
    return marks


def numbers(column: Column, file_marks: set[str] | None = None, advice: str = "") -> Array:
    """The column as finite floats. Missing rows must have been removed."""
    if _is_plain_numeric(column):
        values = column.values.to_numpy(dtype=float)
    else:
        codes, uniques = column.distinct()
        decimal = _decimal_mark(column, codes, uniques, file_marks or set())
        read = [_read(value, decimal) for value in uniques]
        values = np.array([math.nan if value is None else value for value in read])[codes]
    if (bad := ~(np.abs(values) < 1e100)).any():
        raise InputError(
            f"{column.where(bad)}: {column.shown(bad)} cannot be read as a number. Correct it, "
            f"leave it blank, or replace it with Source(..., recode=).{advice}"
        )
    return values


def _decimal_mark(column: Column, codes: Array, uniques: list[Any], file_marks: set[str]) -> str:
    if column.decimal in _NUMBER:
        return str(column.decimal)
    marks = decimal_marks([column]) or file_marks
    if len(marks) == 1:
        return next(iter(marks))
    doubtful = ".," if column.decimal == "?" else ","
    unclear = np.array(
        [isinstance(v, str) and is_number(v) and any(m in v for m in doubtful) for v in uniques]
    )
    if unclear.any():
        raise InputError(
            f"{column.where(unclear[codes])}: in {uniques[unclear.argmax()]!r} the mark could be a "
            "decimal or a thousands separator. Write the column one way, and say which with "
            "Source(..., decimal=',') or decimal='.'."
        )
    return "."


def holds_numbers(column: Column) -> bool:
    """Whether a covariate is numeric. One number is enough: "<5" must not make categories."""
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        return False
    if _is_plain_numeric(column) and not column.value_labels:
        return column.values.dtype.kind != "b"
    present = [value for value in column.distinct()[1] if not _is_missing_word(value)]
    if all(key_of(value) in column.value_labels for value in present):
        return False
    return any(is_number(value) and not isinstance(value, bool) for value in present)


def levels(column: Column) -> tuple[Array, list[str]]:
    """Each row's level, and the levels: in a categorical's or a codebook's order, else sorted."""
    codes, uniques = column.distinct()
    names = [column.label(value) for value in uniques]
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        ordered = [column.label(value) for value in column.values.cat.categories]
    else:
        _refuse_variants(column, names)
        ordered = [column.label(value) for value in sorted(uniques, key=_sort_key)]
    present = set(names)
    position = {name: i for i, name in enumerate(dict.fromkeys(n for n in ordered if n in present))}
    return np.array([position[name] for name in names], dtype=int)[codes], list(position)


def _sort_key(value: Any) -> tuple[bool, float, str]:
    text = text_of(value)
    number = _read(with_point(text), ".")
    return number is None, number or 0.0, text


def _refuse_variants(column: Column, names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if seen.setdefault(key_of(name), name) != name:
            raise InputError(
                f"{column.place} holds both {seen[key_of(name)]!r} and {name!r}, which differ only "
                "in case or spelling. Make them the same, or clearly different, in the file or "
                "with Source(..., recode=). A pandas categorical keeps them apart."
            )


def match_levels(column: Column, known: Sequence[str], reference: Column) -> Array:
    """Each row's position among the trial's levels, by label, case aside, or code; else −1."""
    keys = [key_of(name) for name in known]
    by_key = {key: i for i, key in enumerate(keys) if keys.count(key) == 1}
    exact = {name: i for i, name in enumerate(known)}

    def position(value: Any) -> int:
        # A code stands in only where one file has no labels: two codebooks may disagree.
        if not column.value_labels:
            spellings = [text_of(value), reference.label(value)]
        else:
            spellings = [column.label(value), *([] if reference.value_labels else [text_of(value)])]
        found = (exact.get(name, by_key.get(key_of(name), -1)) for name in spellings)
        return next((index for index in found if index >= 0), -1)

    codes, uniques = column.distinct()
    return np.array([position(value) for value in uniques], dtype=int)[codes]


def yes_or_no(column: Column) -> Array:
    """Events in a column coded 0/1, true/false or yes/no."""
    codes, uniques = column.distinct()
    for spell in (lambda value: key_of(column.label(value)), key_of):
        keys = [spell(value) for value in uniques]
        if set(keys) <= _YES | _NO:
            return np.array([key in _YES for key in keys], dtype=bool)[codes]
    shown = listing(sorted(column.label(value) for value in uniques))
    raise InputError(
        f"{column.place} holds {shown}, not 0/1, true/false or yes/no. Say which values mean an "
        "event, with event=."
    )
