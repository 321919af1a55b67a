"""Open a data frame, or a file of any supported format, as a `Table`."""

import os
from collections.abc import Collection
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.io.common import get_handle, infer_compression
from pyarrow import parquet

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError, InputError, suggestion
from cutbayes.io.delimited import read_delimited
from cutbayes.io.formats import format_of
from cutbayes.io.limits import MAX_UNPACKED_MB, check_rows
from cutbayes.io.table import Column, Table, text_of

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def read_table(
    data: Data,
    role: str,
    wanted: Collection[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read `data`. `wanted` names columns that help to find the header and the sheet."""
    if isinstance(data, pd.DataFrame):
        name = f"the {role} data frame"
        return _table(name, _from_frame(name, data.copy(), data.index.to_numpy()))
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The {role} data must be a path, a pandas DataFrame or a Source, not a "
            f"{type(data).__name__}."
        )
    path, name = Path(data).expanduser(), str(data)
    if not os.path.exists(path):
        nearby = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        raise InputError(f"The {role} file {name} does not exist.{suggestion(path.name, nearby)}")
    kind = "a file"
    try:
        content = _unpacked(name, path)
        kind = format_of(name, path, content)
        if kind == "text":
            columns = read_delimited(name, content, wanted, encoding)
        elif kind == "parquet":
            columns = _read_parquet(name, content)
        elif kind == "excel":
            from cutbayes.io.workbook import read_workbook

            columns = read_workbook(name, content, wanted, sheet)
        elif kind == "R":
            from cutbayes.io.r import read_r

            columns = read_r(name, content, wanted, sheet)
        else:
            from cutbayes.io.statistical import read_statistical

            columns = read_statistical(name, content, path, kind, encoding)
    except (CutBayesError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(
            f"{name} could not be read as {kind}. It may be incomplete, or in another format or "
            f"encoding: {str(error)[:200]}"
        ) from error
    return _table(name, columns)


def _unpacked(name: str, path: Path) -> bytes:
    if infer_compression(path, "infer") in (None, "zstd"):
        return path.read_bytes()
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        content = b"".join(islice(iter(lambda: file.handle.read(2**20), b""), MAX_UNPACKED_MB))
        if file.handle.read(1):
            raise InputError(f"{name} unpacks to more than {MAX_UNPACKED_MB} MB. Unpack it first.")
    return content


def _read_parquet(name: str, content: bytes) -> list[Column]:
    file = parquet.ParquetFile(BytesIO(content))
    check_rows(name, file.metadata.num_rows)
    frame = pd.read_parquet(BytesIO(content))
    # pyarrow restores only the categories that are text.
    for about in (file.schema_arrow.pandas_metadata or {}).get("columns", ()):
        if about["pandas_type"] == "categorical" and about["name"] in frame:
            frame[about["name"]] = frame[about["name"]].astype("category")
    return _from_frame(name, frame, np.arange(len(frame)) + 1)


def _from_frame(name: str, frame: pd.DataFrame, rows: Array) -> list[Column]:
    named = any(level is not None and level not in frame.columns for level in frame.index.names)
    frame = frame.reset_index(drop=not named, allow_duplicates=True)
    return [Column(text_of(title), values, rows, name) for title, values in frame.items()]


def _table(name: str, columns: list[Column]) -> Table:
    """Without its empty rows."""
    rows = columns[0].rows if columns else np.arange(0)
    check_rows(name, len(rows))
    empty = np.ones(len(rows), dtype=bool)
    for column in columns:
        cells = column.values[empty]
        if column.is_text:
            empty[empty] = (cells.fillna("").str.strip() == "").to_numpy(dtype=bool)
        elif cells.dtype == object:
            empty[empty] = cells.isna() | cells.map(lambda c: isinstance(c, str) and not c.strip())
        else:
            empty[empty] = cells.isna()
        if not empty.any():
            break
    return Table(columns[0].origin if columns else name, columns, rows).keep(~empty)
