"""Text files. Every cell stays text until its column is used."""

import csv
import re
from collections.abc import Collection
from itertools import islice
from json import detect_encoding  # which of the UTFs, for text that starts in ASCII
from statistics import mode

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from bs4 import UnicodeDammit

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.table import SEARCH_ROWS, Column, check_rows, header_row, header_score, text_of


def decoded(content: bytes, encoding: str | None) -> str:
    if encoding:
        return content.decode(encoding)
    likely = [detect_encoding(content), "cp1252"]
    return UnicodeDammit(content, user_encodings=likely).unicode_markup or ""


def read_delimited(
    name: str, content: bytes, wanted: Collection[str], encoding: str | None
) -> list[Column]:
    check_rows(name, content.count(b"\n") - SEARCH_ROWS)
    csv.field_size_limit(2**31 - 1)
    text = decoded(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"{name} is not text, or holds NUL bytes. If it is text, save it as UTF-8 or pass "
            "Source(..., encoding=). If not, give it its format's extension."
        )
    text = re.sub("\r\n?", "\n", text) if "\r" in text else text
    delimiter = max(",;\t| ", key=lambda delimiter: _delimiter_score(text, delimiter, wanted))
    if delimiter != " ":
        text = re.sub(f'[{delimiter}] +"', f'{delimiter}"', text) if " " in text else text
    elif len({len(cells) for cells in _head(text, delimiter).values()}) > 1:
        text = re.sub(" +", " ", re.sub("(?m)^ +| +$", "", text))  # aligned columns
    head = _head(text, delimiter)
    top = header_row(name, head, wanted)
    titles = list(head[top])
    widths = [len(cells) for number, cells in head.items() if number > top]
    width = max(len(titles), mode(widths or [0]))
    body, regular = _body(name, text, delimiter, top, width)
    spans_lines = '"' in text and text.count("\n", 0, -1) >= top + len(body)
    rows = (
        _line_numbers(name, body, delimiter, top) if spans_lines else top + 1 + np.arange(len(body))
    )
    if width == len(titles) + 1 and regular and _has_row_names(body):
        titles.insert(0, "")
    for extra in body.columns[len(titles) :]:
        is_filled = pc.not_equal(pc.utf8_trim_whitespace(extra), "")
        if (row := pc.index(is_filled, True).as_py()) >= 0:
            raise _ragged(name, rows[row], width, len(titles))
    cells = (pd.Series(pd.arrays.ArrowExtensionArray(column)) for column in body.columns)
    decimal = "?" if delimiter == ";" else None
    return [
        Column(text_of(title), values, rows, name, decimal=decimal, typed=False)
        for title, values in zip(titles, cells, strict=False)
    ]


def _head(text: str, delimiter: str) -> dict[int, list[str]]:
    """The first records, by the line on which each ends."""
    reader = csv.reader((line[0] for line in re.finditer(".*\n?", text)), delimiter=delimiter)
    filled = ((reader.line_num, cells) for cells in reader if any(map(str.strip, cells)))
    return dict(islice(filled, SEARCH_ROWS))


def _delimiter_score(text: str, delimiter: str, wanted: Collection[str]) -> tuple[int, bool, int]:
    scores = (header_score(cells, wanted) for cells in _head(text, delimiter).values())
    named, filled = max(scores, default=(0, 0))
    return named, filled > 1 and delimiter != " ", filled


def _body(name: str, text: str, delimiter: str, top: int, width: int) -> tuple[pa.Table, bool]:
    """The records below line `top`, and whether all had `width` fields. Short ones are padded."""
    ragged: dict[int, list[str]] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number - top - 1] = next(csv.reader([row.text], delimiter=delimiter))
        return "skip"

    text = text if text.endswith("\n") else text + "\n"
    names = [str(position) for position in range(width)]
    body = pyarrow.csv.read_csv(
        pa.BufferReader(pa.scalar(text, pa.large_string()).as_buffer()),
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=2**26, skip_rows=top, column_names=names
        ),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values='"' in text,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )
    if not ragged:
        return body, True
    for position, cells in ragged.items():
        # Between spaces, nothing says which field a short row lacks.
        if any(map(str.strip, cells if delimiter == " " else cells[width:])):
            raise _ragged(name, top + 1 + position, len(cells), width)
    padded = zip(*((cells + [""] * width)[:width] for cells in ragged.values()), strict=True)
    body = pa.concat_tables([body, pa.table(list(map(list, padded)), names=names)])
    positions = np.r_[np.delete(np.arange(len(body)), list(ragged)), list(ragged)]
    return body.take(np.argsort(positions)), not any(map(any, ragged.values()))


def _line_numbers(name: str, body: pa.Table, delimiter: str, top: int) -> Array:
    """Where each record starts. A stray quote swallows lines, and their patients with them."""
    lines, swallowed = np.ones(len(body), dtype=int), np.zeros(len(body), dtype=bool)
    for column in body.columns:
        breaks = pc.count_substring(column, "\n").to_numpy()
        lines += breaks
        for row in np.flatnonzero(breaks):
            marks = max(line.count(delimiter) for line in column[row].as_py().split("\n")[1:])
            swallowed[row] |= marks >= max(body.num_columns - 1, 2)
    starts = top + 1 + np.cumsum(lines) - lines
    if swallowed.any():
        raise InputError(
            f"{name}: the quote that opens on line {starts[swallowed][0]} is not closed."
        )
    return starts


def _has_row_names(body: pa.Table) -> bool:
    """R gives its row names, which never repeat, no title."""
    first, last = (column.filter(pc.not_equal(column, "")) for column in (body[0], body[-1]))
    has_values = bool("".join(last.to_pylist()).strip())  # and is no trailing delimiter
    return has_values and len(first.unique()) == len(first) >= len(last)


def _ragged(name: str, row: int, fields: int, width: int) -> InputError:
    return InputError(
        f"{name}, row {row}, has {fields} fields but the header has {width}. Quote any value that "
        "holds the delimiter, such as a decimal comma."
    )
