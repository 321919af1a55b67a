"""A file's columns as they were read, and where each row came from."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.labels import label_of

_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0{1,2}|(-?\d+)[.,]0{4,}")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))


def text_of(value: Any) -> str:
    """A cell as a label: spaces tidied, "1.0" as "1", and an empty string if it is missing."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if not isinstance(value, str):
        missing = pd.api.types.is_scalar(value) and pd.isna(value)
        return "" if missing else label_of(value)
    visible = _COLOUR_CODE.sub("", unicodedata.normalize("NFC", value)).translate(_INVISIBLE)
    text = " ".join(visible.split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return (whole[1] or whole[2]) if whole else text


def with_point(text: str) -> str:
    """A decimal comma as a point. Other text is unchanged."""
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def key_of(value: Any) -> str:
    """What two spellings of one label have in common: no case or width, one form of number."""
    text = with_point(text_of(value).translate(FULL_WIDTH).casefold())
    text = {"false": "0", "true": "1"}.get(text, text)
    try:
        return label_of(float(text)) if text[-1:].isdigit() and "_" not in text else text
    except ValueError:
        return text


def as_values(values: Any) -> list[Any]:
    """One value or several, as a list."""
    many = isinstance(values, Iterable) and not isinstance(values, str | bytes)
    return list(values) if many else [values]


@dataclass(frozen=True)
class Column:
    """One column. `value_labels` maps the keys of a statistics package's codes to their text."""

    name: str
    values: pd.Series
    rows: Array
    origin: str
    value_labels: Mapping[str, str] = field(default_factory=dict)
    original_name: str = ""
    decimal: str | None = None  # "." or "," if known, "?" if the file's dialect allows either

    @property
    def place(self) -> str:
        return f"{self.origin}, column {self.original_name or self.name!r}"

    def take(self, index: Array) -> "Column":
        values = self.values.iloc[index].reset_index(drop=True)
        return replace(self, values=values, rows=self.rows[index])

    def distinct(self) -> tuple[Array, list[Any]]:
        """Each row's position in the list of distinct values, so that work is done once each."""
        try:
            codes, uniques = pd.factorize(self.values, use_na_sentinel=False)
        except TypeError:
            raise InputError(f"{self.place} holds lists or other compound values.") from None
        return codes, list(uniques)

    def label(self, value: Any) -> str:
        # Outside a file with decimal commas, "1,2" is a list, such as two stages.
        text = with_point(text_of(value)) if self.decimal in (",", "?") else text_of(value)
        return self.value_labels.get(key_of(value)) or text

    def matches(self, wanted: Any) -> Array:
        """Rows equal to any wanted value, by code or by label, ignoring case."""
        keys = {key_of(value) for value in as_values(wanted)}
        codes, uniques = self.distinct()
        found = [key_of(value) in keys or key_of(self.label(value)) in keys for value in uniques]
        return np.array(found, dtype=bool)[codes]

    def shown(self, mask: Array | None = None) -> str:
        """The distinct labels, for a message."""
        column = self if mask is None else self.take(np.flatnonzero(mask))
        return listing(sorted({self.label(value) for value in column.distinct()[1]}))

    def where(self, mask: Array) -> str:
        rows = self.rows[mask].tolist()
        return f"{self.place}, row{'s' * (len(rows) > 1)} {listing(rows, 5)}"


@dataclass(frozen=True)
class Table:
    """Columns of equal length. `rows` holds line numbers, or a data frame's index."""

    name: str
    columns: Sequence[Column]
    rows: Array

    def find(self, name: str) -> Column | None:
        """The column of that name, or failing that the only one that differs in case."""
        found = [column for column in self.columns if column.name == text_of(name)]
        found = found or [column for column in self.columns if key_of(column.name) == key_of(name)]
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} columns that could be {name!r}: "
                f"{listing(column.name for column in found)}. Rename or remove one."
            )
        return found[0] if found else None

    def column(self, name: str, role: str) -> Column:
        column = self.find(name)
        if column is None:
            names = [column.name for column in self.columns if column.name]
            raise InputError(
                f"{self.name} has no column {name!r} ({role}).{suggestion(name, names)} Its "
                f"columns are {listing(names, 20)}. If it goes by another name there, use "
                "Source(..., rename=)."
            )
        return column

    def keep(self, mask: Array) -> "Table":
        if mask.all():
            return self
        index = np.flatnonzero(mask)
        return Table(self.name, [column.take(index) for column in self.columns], self.rows[index])

    def replacing(self, old: Column, new: Column) -> "Table":
        return replace(self, columns=[new if column is old else column for column in self.columns])
