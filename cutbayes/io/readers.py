"""Open a data frame, or a file of any supported format, as a `Table`."""

import os
import warnings
from collections.abc import Collection, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.errors import CutBayesError, InputError, listing, suggestion
from cutbayes.io.delimited import (
    HEADER_SEARCH_ROWS,
    header_score,
    read_delimited,
    table_from_lines,
)
from cutbayes.io.limits import MAX_ROWS, check_rows
from cutbayes.io.table import Column, Table, key_of, text_of

_BY_SUFFIX = {
    ".xlsx": "excel",
    ".xlsm": "excel",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".xpt": "xport",
    ".sas7bdat": "sas7bdat",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
}
_BY_CONTENT = {
    b"PK\x03\x04": "excel",
    b"PAR1": "parquet",
    b"HEADER RECORD*": "xport",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"\xd0\xcf\x11\xe0": "xls",
}


def read_table(
    data: Any,
    role: str,
    wanted: Collection[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read `data`. `wanted` names columns that help to find the header and the sheet."""
    if isinstance(data, pd.DataFrame):
        return _from_frame(f"the {role} data frame", data, data.index.to_numpy())
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The {role} data must be a path, a pandas DataFrame or a Source, not a "
            f"{type(data).__name__}."
        )
    path, name = Path(data).expanduser(), str(data)
    if not os.path.exists(path):
        nearby = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        raise InputError(f"The {role} file {name} does not exist.{suggestion(path.name, nearby)}")
    kind = _BY_SUFFIX.get(path.suffix.lower(), "text")
    try:
        if kind == "text":
            content = path.read_bytes()
            kind = next((k for mark, k in _BY_CONTENT.items() if content.startswith(mark)), kind)
        if kind == "text":
            return read_delimited(name, content, wanted, encoding)
        if kind == "xls":
            raise InputError(f"{name} is an old or encrypted workbook. Save it as plain .xlsx.")
        if kind == "excel":
            return _read_excel(name, path, wanted, sheet)
        if kind == "parquet":
            return _read_parquet(name, path)
        return _read_statistical(name, path, kind, encoding)
    except (CutBayesError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"{name} could not be read as {kind}: {error}") from error


def _from_frame(
    name: str, frame: pd.DataFrame, rows: Any, labels: Mapping[str, Mapping[Any, str]] | None = None
) -> Table:
    check_rows(name, len(frame))
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for position, title in enumerate(frame.columns):
        codes = (labels or {}).get(title, {})
        value_labels = {key_of(code): text_of(text) for code, text in codes.items()}
        values = frame.iloc[:, position].reset_index(drop=True).copy()
        columns.append(Column(text_of(title), values, rows, name, value_labels))
    return Table(name, columns, rows).keep(frame.notna().any(axis=1).to_numpy())


def _read_parquet(name: str, path: Path) -> Table:
    from pyarrow import parquet

    check_rows(name, parquet.read_metadata(path).num_rows)
    frame = pd.read_parquet(path)
    return _from_frame(name, frame, np.arange(1, len(frame) + 1))


def _read_statistical(name: str, path: Path, kind: str, encoding: str | None) -> Table:
    """SAS, Stata and SPSS. User-defined missing values arrive as missing."""
    import pyreadstat

    options: dict[str, Any] = {"encoding": encoding, "disable_datetime_conversion": True}
    reader = getattr(pyreadstat, f"read_{kind}")
    try:
        check_rows(name, reader(str(path), metadataonly=True, **options)[1].number_rows or 0)
        frame, meta = reader(str(path), row_limit=MAX_ROWS + 1, **options)
    except UnicodeDecodeError:
        options["encoding"] = "WINDOWS-1252"  # transport files do not record theirs
        frame, meta = reader(str(path), row_limit=MAX_ROWS + 1, **options)
    labels = meta.variable_value_labels
    if kind == "sas7bdat":
        catalogs = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
        if catalog := next(filter(Path.exists, catalogs), None):
            formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            labels = {
                title: formats.get(form, {}) for title, form in meta.variable_to_label.items()
            }
    return _from_frame(name, frame, np.arange(1, len(frame) + 1), labels)


def _read_excel(name: str, path: Path, wanted: Collection[str], sheet: str | None) -> Table:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        for page in sheets.values():
            page.reset_dimensions()  # some programs record a size that is too small
        title = _choose_sheet(name, sheets, wanted) if sheet is None else sheet
        if title not in sheets:
            raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(sheets)}.")
        lines = list(enumerate(islice(sheets[title].values, MAX_ROWS + HEADER_SEARCH_ROWS), 1))
    width = max((len(cells) for _, cells in lines), default=0)
    padded = ((number, (*cells, *[None] * (width - len(cells)))) for number, cells in lines)
    return table_from_lines(f"{name} (sheet {title})" if sheet else name, padded, wanted, None)


def _choose_sheet(name: str, sheets: Mapping[str, Any], wanted: Collection[str]) -> str:
    def score(page: Any) -> int:
        head = islice(page.values, HEADER_SEARCH_ROWS)
        return max((header_score(cells, wanted)[0] for cells in head), default=-1)

    scores = {title: score(page) for title, page in sheets.items()}
    best = [title for title in scores if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{name} has the study's columns on several sheets: {listing(best)}. Choose one with "
            "Source(..., sheet=)."
        )
    return best[0]
