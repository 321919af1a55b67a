"""SAS, Stata and SPSS files. User-defined missing values arrive as missing."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from io import BytesIO
from pathlib import Path

import numpy as np
import pyreadstat

from cutbayes.errors import InputError
from cutbayes.io.dates import from_count
from cutbayes.io.delimited import decoded
from cutbayes.io.limits import MAX_ROWS, check_rows
from cutbayes.io.table import Column, key_of, text_of

# A display format is all that marks a date or a duration: its pattern, seconds per unit, and epoch.
_SAS = (
    (r"DATETIME|DATEAMPM|MDYAMPM|DT\w+|(E|B|IS)8601D[TNZ]|NLDATM\w*", 1, "1960-01-01"),
    (
        r"DATE|(YYMMDD|DDMMYY|MMDDYY|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN"
        r"|(WORD|WEEK)DAT[EX]|(E|B|IS)8601DA|NLDATE\w*|EURDFDE",
        86400,
        "1960-01-01",
    ),
    (r"TIME|HHMM|HOUR|MMSS", 1, None),
)
_SPSS = ((r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", 1, "1582-10-14"), (r"[DM]?TIME", 1, None))
_STATA = ((r"%-?T?D.*", 86400, "1960-01-01"), (r"%-?TC.*", 0.001, "1960-01-01"))
_CLOCKS = {"xport": _SAS, "sas7bdat": _SAS, "sav": _SPSS, "dta": _STATA}


def read_statistical(
    name: str, content: bytes, path: Path, kind: str, encoding: str | None
) -> list[Column]:
    read = getattr(pyreadstat, f"read_{kind}")
    declared = None
    with suppress(UnicodeError, pyreadstat.ReadstatError):
        about = read(BytesIO(content), metadataonly=True)[1]
        check_rows(name, about.number_rows or 0)
        declared = about.file_encoding
    # Fixed widths cut characters in half, so each value is decoded alone, from its own bytes.
    raw = "ISO-8859-1" if encoding or declared in (None, "UTF-8") else None

    @cache
    def text(value: object) -> object:
        if not raw or not isinstance(value, str) or value.isascii():
            return value
        return decoded(name, value.encode("latin-1"), encoding)

    frame, meta = read(
        BytesIO(content), encoding=raw, row_limit=MAX_ROWS + 1, disable_datetime_conversion=True
    )
    if kind == "xport":
        _check_transport(name, content, len(frame), sum(meta.variable_storage_width.values()))
    formats = {title: _bare(form) for title, form in meta.original_variable_types.items()}
    labels = meta.variable_value_labels
    catalogs = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if kind == "sas7bdat" and (catalog := next(filter(Path.exists, catalogs), None)):
        known = pyreadstat.read_sas7bcat(str(catalog), encoding=raw)[1].value_labels
        known = {_bare(form): codes for form, codes in known.items()}
        labels = {title: known.get(form, {}) for title, form in formats.items()}
    rows, columns = np.arange(len(frame)) + 1, []
    for title, values in frame.items():
        if values.dtype.kind == "O" and meta.readstat_variable_types[title] == "string":
            values = values.map(text)
        elif clock := [c for c in _CLOCKS[kind] if re.fullmatch(c[0], formats.get(title, ""))]:
            values = from_count(values, *clock[0][1:])
        codebook = value_labels(labels.get(title, {}), text)
        columns.append(Column(text_of(text(title)), values, rows, name, codebook))
    return columns


def value_labels(
    labels: Mapping[object, object], text: Callable[[object], object] = lambda value: value
) -> dict[str, str]:
    return {key_of(text(code)): text_of(text(label)) for code, label in labels.items()}


def _bare(form: str | None) -> str:
    """A format without its width."""
    return (form or "").upper().rstrip("0123456789.")


def _check_transport(name: str, content: bytes, rows: int, width: int) -> None:
    """The reader stops wherever the bytes do. Only version 8 records its number of rows."""
    headers = list(re.finditer(rb"HEADER RECORD\*{7}OBS(?:  |V8) +HEADER RECORD!{7}", content))
    if len(headers) > 1:
        raise InputError(f"{name} holds {len(headers)} data sets. Export each to its own file.")
    partial = (len(content) - headers[0].start() - 80) % width
    stated = content[headers[0].end() :][:15].strip()
    too_few = stated.isdigit() and rows < int(stated)
    if too_few or len(content) % 80 or content[len(content) - partial :].strip(b" \0"):
        raise InputError(f"{name} is truncated: it ends before its last record. Copy it again.")
