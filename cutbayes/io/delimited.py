"""Text files: encoding, delimiter, and finding the header under a title."""

import codecs
import csv
import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.errors import InputError
from cutbayes.io.limits import check_rows
from cutbayes.io.table import Column, Table, key_of, text_of

HEADER_SEARCH_ROWS = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Line = tuple[int, Sequence[Any]]


def read_delimited(
    name: str, content: bytes, wanted: Collection[str], encoding: str | None
) -> Table:
    check_rows(name, content.count(b"\n") - HEADER_SEARCH_ROWS)
    text = _decode(name, content, encoding).rstrip("\x1a")
    delimiter = max(",;\t|", key=lambda mark: _header_score(text, mark, wanted))
    try:
        return table_from_lines(
            name, _lines(text, delimiter), wanted, "?" if delimiter == ";" else None
        )
    except csv.Error as error:
        raise InputError(f"{name} is not a readable text table: {error}.") from None


def _decode(name: str, content: bytes, encoding: str | None) -> str:
    candidates = [encoding] if encoding else [c for mark, c in _MARKS if content.startswith(mark)]
    if not candidates and content[:200].count(0) > len(content[:200]) // 4:
        candidates = [
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        ]
    for candidate in candidates[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = content.decode(candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"{encoding!r} is not the name of an encoding.") from None
        if "\0" not in text:
            return text
    raise InputError(
        f"{name} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. If it is text, save "
        "it as UTF-8 or pass Source(..., encoding=). If not, give it its format's extension."
    )


def _lines(text: str, delimiter: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    start = 1
    for cells in reader:
        # A stray quote swallows the lines after it, and their patients with them.
        if reader.line_num > start and any(_holds_rows(c, delimiter, len(cells)) for c in cells):
            raise csv.Error(f"the quote that opens on line {start} is not closed")
        yield start, cells
        start = reader.line_num + 1


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(line.count(delimiter) >= max(width - 1, 2) for line in cell.splitlines()[1:])


def _header_score(text: str, delimiter: str, wanted: Collection[str]) -> tuple[int, int]:
    try:
        head = islice(_lines(text[:200_000], delimiter), HEADER_SEARCH_ROWS)
        return max((header_score(cells, wanted) for _, cells in head), default=(0, 0))
    except csv.Error:
        return max(header_score(line.split(delimiter), wanted) for line in text.splitlines()[:5])


def header_score(cells: Sequence[Any], wanted: Collection[str]) -> tuple[int, int]:
    """How many of the wanted names a row holds, then how many cells it fills."""
    keys = [key for key in map(key_of, cells) if key]
    return len(set(keys) & {key_of(name) for name in wanted}), len(keys)


def table_from_lines(
    name: str, lines: Iterable[Line], wanted: Collection[str], decimal: str | None
) -> Table:
    """The table under the row that looks most like the header, without its empty rows."""
    filled = []
    for line in lines:
        if any(cell is not None and str(cell).strip() for cell in line[1]):
            filled.append(line)
            check_rows(name, len(filled) - HEADER_SEARCH_ROWS)
    if not filled:
        raise InputError(f"{name} is empty.")
    scores = [header_score(cells, wanted) for _, cells in filled[:HEADER_SEARCH_ROWS]]
    top = max(
        range(len(scores)), key=lambda i: scores[i] if scores[i][0] else (0, min(scores[i][1], 2))
    )
    header, body = filled[top][1], filled[top + 1 :]
    for number, cells in body:
        if len(cells) > len(header) and any(map(text_of, cells[len(header) :])):
            raise InputError(
                f"{name}, row {number}, has {len(cells)} fields but the header has {len(header)}. "
                "Quote any value that holds the delimiter, such as a decimal comma."
            )
    rows = np.array([number for number, _ in body], dtype=int)
    fields = zip_longest(header, *(cells for _, cells in body))
    columns = [
        Column(text_of(title), pd.Series(values, dtype=object), rows, name, decimal=decimal)
        for title, *values in islice(fields, len(header))
    ]
    return Table(name, columns, rows)
