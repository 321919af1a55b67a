"""Excel workbooks."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from io import BytesIO
from itertools import islice

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import range_boundaries
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from cutbayes.io.table import SEARCH_ROWS, Column, choose_sheet, header_row, header_score, text_of


def read_workbook(
    name: str, content: bytes, wanted: Collection[str], sheet: str | None
) -> list[Column]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
        book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
        scores = {page.title: _score(page, wanted) for page in book.worksheets}
        page = book[choose_sheet(name, scores, sheet)]
        lines = dict(_lines(page))
    name = f"{name} (sheet {sheet})" if sheet else name
    merges = list(_merges(page, lines))
    for position, first, below in merges:
        for number in below:
            lines[number][position] = lines[first].get(position)
    head = {number: list(lines[number].values()) for number in islice(lines, SEARCH_ROWS)}
    top = header_row(name, head, wanted)
    rows = np.array([number for number in lines if number > top], dtype=int)
    merged = {position for position, first, below in merges if below and first > top}
    columns = []
    for position, title in sorted(lines[top].items()):
        values = pd.Series([lines[number].get(position) for number in rows], dtype=object)
        columns.append(Column(text_of(title), values, rows, name, merged=position in merged))
    return columns


def _lines(page: ReadOnlyWorksheet) -> Iterator[tuple[int, dict[int, object]]]:
    """Only the cells that hold something: formatting can reach the sheet's far corner."""
    page.reset_dimensions()  # some programs record a size that is too small
    for number, row in enumerate(page.values, 1):
        if row.count(None) < len(row):
            cells = (unescape(cell) if isinstance(cell, str) else cell for cell in row)
            yield number, {at: cell for at, cell in enumerate(cells, 1) if cell is not None}


def _score(page: ReadOnlyWorksheet, wanted: Collection[str]) -> float:
    """A hidden sheet ranks below any visible one that has a wanted column."""
    head = islice(_lines(page), SEARCH_ROWS)
    named = max((header_score(list(row.values()), wanted)[0] for _, row in head), default=-1)
    return named if page.sheet_state == "visible" else named / (len(wanted) + 1)


def _merges(
    page: ReadOnlyWorksheet, filled: Collection[int]
) -> Iterator[tuple[int, int, Sequence[int]]]:
    """Each merged cell's column, its first row, and the other rows of data that it spans."""
    # openpyxl lists them only after building every cell of the workbook.
    with page._get_source() as xml:
        spans = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml.read())
    for position, first, _, last in (range_boundaries(span.decode()) for span in spans):
        if first in filled:
            yield position, first, [n for n in range(first + 1, last + 1) if n in filled]
