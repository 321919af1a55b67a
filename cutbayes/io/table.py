"""A file's columns as they were read, where each row came from, and where its header is."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.labels import label_of

_WHOLE_NUMBER = re.compile(r"(-?\d+)[.,]0{1,2}|(-?\d+)[.,]0{4,}")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad"))
_NO_NUMBER = ("", ".", "NA", "N/A", "#N/A", "NULL", "null")
SEARCH_ROWS = 50  # in which to look for the header, below any titles and notes
# Past these, a file is far more likely a mistake than a study, and would exhaust the memory.
MAX_ROWS = 2_000_000
MAX_UNPACKED_MB = 512


def text_of(value: object) -> str:
    """A cell as a label: spaces tidied, "1.0" as "1", and an empty string if it is missing."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, float) and abs(value) < 1e7 and float(np.float32(value)) == value:
        value = np.float32(value)  # single precision turns 0.1 into 0.10000000149
    if not isinstance(value, str):
        missing = pd.api.types.is_scalar(value) and pd.isna(value)
        return "" if missing else label_of(value)
    text = " ".join(unicodedata.normalize("NFC", value).translate(_INVISIBLE).split())
    whole = _WHOLE_NUMBER.fullmatch(text)
    return (whole[1] or whole[2]) if whole else text


def with_point(text: str) -> str:
    """A decimal comma as a point. Other text is unchanged."""
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def key_of(value: object) -> str:
    """What two spellings of one label have in common: no case or width, one form of number."""
    text = with_point(text_of(value).translate(FULL_WIDTH).casefold())
    text = {"false": "0", "true": "1"}.get(text, text)
    try:
        return text_of(float(text)) if text[-1:].isdigit() and "_" not in text else text
    except ValueError:
        return text


def as_values(values: object) -> list[object]:
    """One value or several, as a list."""
    if isinstance(values, Iterable) and not isinstance(values, str | bytes):
        return list(values)
    return [values]


@dataclass(frozen=True, eq=False)
class Column:
    """One column. `value_labels` maps the keys of a statistics package's codes to their text."""

    name: str
    values: pd.Series
    rows: Array
    origin: str
    value_labels: Mapping[str, str] = field(default_factory=dict)
    original_name: str = ""
    decimal: str | None = None  # "." or "," if known, "?" if the file's dialect allows either
    typed: bool = True  # whether its format tells text from numbers
    merged: bool = False  # whether some rows share one cell of a workbook
    confirmed: frozenset[str] = frozenset()  # the keys of the values that the user recoded to
    scale: float | None = None  # converts its numbers to the study's unit

    @property
    def name_in_file(self) -> str:
        return self.original_name or self.name

    @property
    def place(self) -> str:
        return f"{self.origin}, column {self.name_in_file!r}"

    @cached_property
    def key(self) -> str:
        return key_of(self.name)

    @cached_property
    def is_text(self) -> bool:
        return self.values.dtype != object and pd.api.types.is_string_dtype(self.values.dtype)

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.values.dtype, pd.CategoricalDtype)

    @property
    def codes_clash(self) -> bool:
        """Whether one code's label is another code, so that only labels can be trusted."""
        labels = self.value_labels
        return any(key_of(text) in labels.keys() - {code} for code, text in labels.items())

    def take(self, index: Array | slice) -> "Column":
        if isinstance(index, np.ndarray) and index.dtype == bool and index.all():
            return self  # with all that it has worked out
        values = self.values.iloc[index].reset_index(drop=True)
        return replace(self, values=values, rows=self.rows[index])

    def each(self, function: Callable[[object], object], dtype: DTypeLike = bool) -> Array:
        """The function of every row, called once for each distinct value."""
        codes, uniques = self.distinct
        return np.array([function(value) for value in uniques], dtype)[codes]

    @cached_property
    def distinct(self) -> tuple[Array, list[object]]:
        """Each row's position in the list of distinct values, so that work is done once each."""
        if self.is_text:
            codes, texts = self.values.array.factorize(use_na_sentinel=False)
            return codes, pa.array(texts).to_pylist()
        try:
            codes, uniques = pd.factorize(self.values, use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise InputError(f"{self.place} holds lists or other compound values.") from None
        return codes, uniques.tolist()

    @cached_property
    def plain(self) -> Array | None:
        """Floats, NaN where missing, if every cell is a bare number. Any mark is a decimal one."""
        if self.values.dtype.kind in "fiub":
            return self.values.to_numpy(dtype=float, na_value=np.nan)
        if not self.is_text:
            return None
        cells = pa.array(self.values)
        with suppress(pa.ArrowInvalid):
            _as_floats(cells[:20])  # a long column of words is slow to fail
            return _as_floats(cells)
        return None

    def label(self, value: object) -> str:
        # Outside a file with decimal commas, "1,2" is a list, such as two stages.
        text = with_point(text_of(value)) if self.decimal in (",", "?") else text_of(value)
        return self.value_labels.get(key_of(value)) or text

    def matches(self, wanted: object) -> Array:
        """Rows equal to any wanted value, ignoring case: by label, or failing that by code."""
        keys = {key_of(value) for value in as_values(wanted)}
        spare = keys - {key_of(text) for text in self.value_labels.values()}
        return self.each(lambda value: key_of(self.label(value)) in keys or key_of(value) in spare)

    def counts(self, mask: Array | None = None) -> dict[str, int]:
        """Rows by label, in sorted order."""
        codes, uniques = self.distinct
        tally = np.bincount(codes if mask is None else codes.compress(mask))
        counts = Counter[str]()
        for code in np.flatnonzero(tally):
            counts[self.label(uniques[code])] += int(tally[code])
        return dict(sorted(counts.items()))

    def shown(self, mask: Array | None = None) -> str:
        """The distinct labels, for a message."""
        return listing(self.counts(mask))

    def counted(self, mask: Array | None = None) -> str:
        """Every label with its number of rows, for a message."""
        return ", ".join(f"{listing([label])} ({n:,})" for label, n in self.counts(mask).items())

    def where(self, mask: Array) -> str:
        rows = self.rows[mask].tolist()
        return f"{self.place}, {'rows' if len(rows) > 1 else 'row'} {listing(rows, 5)}"

    def refuse(self, mask: Array, problem: str) -> None:
        """If there are such rows, name them and their values, followed by `problem`."""
        if mask.any():
            raise InputError(f"{self.where(mask)}: {self.shown(mask)} {problem}")


def _as_floats(cells: pa.Array) -> Array:
    with suppress(pa.ArrowInvalid):  # most columns need no more than this
        cells[:1000].cast(pa.float64())
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    cells = pc.if_else(pc.is_in(cells, pa.array(_NO_NUMBER, cells.type)), None, cells)
    if "," in "".join(filter(None, cells[:1000].to_pylist())):
        cells = pc.replace_substring(cells, ",", ".")
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length. `rows` holds line numbers, or a data frame's index.

    `stored` keeps every row of the file. Only a column that is asked for is cut down to `kept`.
    """

    name: str
    stored: Sequence[Column]
    rows: Array
    kept: Array | None = None
    _views: dict[Column, Column] = field(default_factory=dict, init=False)

    @property
    def positions(self) -> Array:
        """Of the kept rows among the stored ones."""
        return np.arange(len(self.rows)) if self.kept is None else self.kept

    def view(self, column: Column) -> Column:
        """A stored column's kept rows."""
        if self.kept is not None and column not in self._views:
            self._views[column] = column.take(self.kept)
        return self._views.get(column, column)

    def find_stored(self, name: str) -> Column | None:
        """The column of that name, or failing that the only one that differs in case."""
        key = key_of(name)
        found = [column for column in self.stored if column.key == key]
        found = [column for column in found if column.name == text_of(name)] or found
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} columns that could be {name!r}: "
                f"{listing(column.name for column in found)}. Rename or remove one."
            )
        return found[0] if found else None

    def find(self, name: str) -> Column | None:
        column = self.find_stored(name)
        return column and self.view(column)

    def column(self, name: str, role: str = "") -> Column:
        if (column := self.find(name)) is None:
            names = [column.name for column in self.stored if column.name]
            raise InputError(
                f"{self.name} has no column {name!r} ({role}).{suggestion(name, names)} Its "
                f"columns are {listing(names, 20)}. If it goes by another name there, use "
                "Source(..., rename=)."
            )
        return column

    def exchange(self, old: Column, new: Column) -> "Table":
        return replace(self, stored=[new if column is old else column for column in self.stored])

    def keep(self, mask: Array) -> "Table":
        if mask.all():
            return self
        return replace(self, rows=self.rows[mask], kept=self.positions[mask])


def header_score(cells: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """How many of the wanted keys a row holds, then how many cells it fills."""
    line = unicodedata.normalize("NFKC", "\0".join([str(c) for c in cells if c is not None]))
    keys = [key for cell in line.casefold().split("\0") if (key := cell.strip(' "\t\n\ufeff'))]
    return len(set(keys).intersection(wanted)), len(keys)


def header_row(name: str, head: Mapping[int, Sequence[object]], wanted: Collection[str]) -> int:
    scores = {number: header_score(cells, wanted) for number, cells in head.items()}
    if not any(filled for _, filled in scores.values()):
        raise InputError(f"{name} is empty.")
    best = max(scores, key=scores.__getitem__)
    if scores[best][0]:
        return best
    # No wanted column is there. For the error message, take the first row that is no lone title.
    return max(scores, key=lambda number: min(scores[number][1], 2))


def choose_sheet(name: str, scores: Mapping[str, float], sheet: str | None) -> str:
    """The named sheet or data frame, or else the one that holds most of the wanted columns."""
    if sheet is not None and sheet not in scores:
        raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(scores)}.")
    best = [title for title in scores if scores[title] == max(scores.values())]
    if sheet is None and len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{name} has the study's columns on several sheets: {listing(best)}. Choose one with "
            "Source(..., sheet=)."
        )
    return best[0] if sheet is None else sheet


def check_rows(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(
            f"{name} has more than {MAX_ROWS:,} rows, the limit. Keep one row per patient, and "
            "only the patients who could have entered the trial."
        )
