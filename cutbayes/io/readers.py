"""Open a data frame, or a file of any supported format, as a `Table`."""

import os
import re
import tarfile
import zipfile
from collections.abc import Collection
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import pandas as pd
from pandas.io.common import get_handle, infer_compression
from pyarrow import parquet

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError, InputError, listing, suggestion
from cutbayes.io.delimited import read_delimited
from cutbayes.io.table import MAX_UNPACKED_MB, Column, Table, check_rows, text_of

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]
# What an archive holds beside its table.
_SYSTEM_FILE = re.compile(r"(^|[/\\])(__MACOSX/|\.[^./]|~\$|(thumbs\.db|desktop\.ini)$)", re.I)
_DOCUMENT = re.compile(
    r"(read.?me|licen[cs]e)[^/]*$|\.(pdf|docx?|rtf|md|html?|png|r|do|sas)$", re.I
)
_AS_XLSX = "Open it and save it as plain .xlsx"
_AS_CSV = "Export the table from it as CSV"
_OF_R = " If it holds more than data, save the data frame alone with saveRDS."
_UNPACK = "Unpack it, or name it for its compression: .gz, .bz2, .xz or .zip"
# Each format's extensions, and its first bytes.
_FORMATS: dict[str, tuple[str, tuple[bytes, ...]]] = {
    "excel": (".xlsx .xlsm", (b"PK\x03\x04",)),
    "parquet": (".parquet .pq", (b"PAR1",)),
    "xport": (".xpt", (b"HEADER RECORD*",)),
    "sas7bdat": (".sas7bdat", (bytes(12) + b"\xc2\xea\x81\x60",)),
    "dta": (".dta", (b"<stata_dta>",)),
    "sav": (".sav .zsav", (b"$FL2", b"$FL3")),
    "R": (".rds .rda .rdata", (b"RDX2\n", b"RDX3\n", b"X\n\0")),
}
_REFUSED: dict[tuple[str, str], tuple[str, tuple[bytes, ...]]] = {
    ("an old or encrypted workbook", _AS_XLSX): ("", (b"\xd0\xcf\x11\xe0",)),
    ("an OpenDocument, Numbers or binary workbook", _AS_XLSX): (".ods .numbers .xlsb", ()),
    ("PROC CPORT output", "Restore it with PROC CIMPORT, to .sas7bdat"): ("", (b"**COMPRESSED**",)),
    ("a SAS format catalog", "Give the .sas7bdat file beside it"): (".sas7bcat", ()),
    ("an SPSS portable file", "Save it from SPSS or PSPP as .sav"): (".por", ()),
    ("a Feather file", "Pass pandas.read_feather(path)"): (".feather .arrow", (b"ARROW1",)),
    ("a pickle", "If you trust it, pass pandas.read_pickle(path)"): (".pkl .pickle", ()),
    ("JSON", "Pass pandas.read_json(path)"): (".json .jsonl .ndjson", ()),
    ("HTML or XML", _AS_CSV): (".html .htm .xml", (b"<?xml", b"<html", b"<!DOCTYPE")),
    ("a PDF or Word document", _AS_CSV): (".docx .rtf", (b"%PDF",)),
    ("an SQLite, Access or dBase database", _AS_CSV): (".mdb .accdb .dbf", (b"SQLite format",)),
    ("an HDF5, MATLAB or JMP file", _AS_CSV): (".mat .jmp", (b"\x89HDF",)),
    ("an fst or qs file", "Save it from R with saveRDS"): (".fst .qs .qs2", ()),
    ("compressed", _UNPACK): (".7z .rar .zst .lz4", ()),
}


def read_table(
    data: Data,
    role: str,
    wanted: Collection[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read `data`. `wanted` has the keys of columns that help to find the header and the sheet."""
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
        inner, content = _unpacked(name, path)
        if not content:
            raise InputError(f"{name} is empty.")
        kind = _format_of(name, inner, content)
        if kind == "text":
            columns = read_delimited(name, content, wanted, encoding)
        elif kind == "parquet":
            columns = _read_parquet(name, content)
        elif kind == "excel":
            from cutbayes.io.workbook import read_workbook

            columns = read_workbook(name, content, wanted, sheet)
        elif kind == "R":
            from cutbayes.io.statistical import read_r

            columns = read_r(name, content, wanted, sheet)
        else:
            from cutbayes.io.statistical import read_statistical

            columns = read_statistical(name, content, path, kind, encoding)
    except (CutBayesError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        advice = _OF_R if kind == "R" else ""
        raise InputError(
            f"{name} could not be read as {kind}. It may be incomplete, or in another format or "
            f"encoding ({str(error)[:200] or type(error).__name__}).{advice}"
        ) from error
    return _table(name, columns)


def _unpacked(name: str, path: Path) -> tuple[Path, bytes]:
    """The table's own file name, and its bytes."""
    compression = infer_compression(path, "infer")
    if compression in (None, "zstd"):
        return path, path.read_bytes()
    if compression == "zip":
        with zipfile.ZipFile(path) as zipped:
            member = _only_table(name, [i.filename for i in zipped.infolist() if not i.is_dir()])
            return Path(member), _limited(name, zipped.open(member))
    if compression == "tar":
        with tarfile.open(path) as tar:
            member = _only_table(name, [item.name for item in tar if item.isfile()])
            return Path(member), _limited(name, tar.extractfile(member) or BytesIO())
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        return path, _limited(name, file.handle)


def _only_table(name: str, members: Collection[str]) -> str:
    files = [member for member in members if not _SYSTEM_FILE.search(member)]
    tables = [member for member in files if not _DOCUMENT.search(member)] or files
    if len(tables) != 1:
        raise InputError(
            f"{name} holds {len(tables)} files that could be the table: {listing(tables)}. Unpack "
            "it, and name one."
        )
    return tables[0]


def _limited(name: str, file: IO[bytes]) -> bytes:
    content = b"".join(islice(iter(lambda: file.read(2**20), b""), MAX_UNPACKED_MB))
    if file.read(1):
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
        if not empty.any():
            break
        cells = column.take(empty).values
        if column.is_text:
            empty[empty] = (cells.fillna("").str.strip() == "").to_numpy(dtype=bool)
        elif cells.dtype == object:
            empty[empty] = cells.isna() | cells.map(lambda c: isinstance(c, str) and not c.strip())
        else:
            empty[empty] = cells.isna()
    return Table(columns[0].origin if columns else name, columns, rows).keep(~empty)


def _format_of(name: str, path: Path, content: bytes) -> str:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    suffix = next((s for s in reversed(suffixes) if s not in (".gz", ".bz2", ".xz", ".zip")), "")
    for (what, remedy), (extensions, marks) in _REFUSED.items():
        if suffix in extensions.split() or content.startswith(marks):
            raise InputError(f"{name} is {what}, which is not read. {remedy}.")
    kinds = [kind for kind, (extensions, _) in _FORMATS.items() if suffix in extensions.split()]
    kinds += [kind for kind, (_, marks) in _FORMATS.items() if content.startswith(marks)]
    if not kinds and content.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ")):
        raise InputError(f"{name} is compressed. {_UNPACK}.")
    return kinds[0] if kinds else "text"
