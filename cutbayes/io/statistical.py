"""SAS, Stata, SPSS and R files. User-defined missing values arrive as missing."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat
import rdata

from cutbayes.errors import InputError
from cutbayes.io.delimited import decoded
from cutbayes.io.table import (
    MAX_ROWS,
    Column,
    check_rows,
    choose_sheet,
    header_score,
    key_of,
    text_of,
)

# A display format is all that marks a date or a duration: its pattern, seconds per unit, and epoch.
_SAS = (
    (
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TNZ]|NLDATM\w*",
        1,
        "1960-01-01",
    ),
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
Attributes = Mapping[str, Any]  # rdata gives whatever R held
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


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
        return decoded(value.encode("latin-1"), encoding)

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
        else:
            for pattern, seconds, epoch in _CLOCKS[kind]:
                if re.fullmatch(pattern, formats.get(title, "")):
                    values = _from_count(values, seconds, epoch)
                    break
        codebook = _value_labels(labels.get(title, {}), text)
        columns.append(Column(text_of(text(title)), values, rows, name, codebook))
    return columns


def _from_count(values: pd.Series, seconds: float, epoch: str | None) -> pd.Series:
    """Units of so many `seconds` as dates since `epoch`, or as durations if there is none."""
    ticks = np.rint(values.to_numpy(dtype=float, na_value=np.nan) * (seconds * 1e6))
    spans = np.where(np.abs(ticks) < 1e18, ticks, np.nan).astype("timedelta64[us]")
    return pd.Series(spans if epoch is None else np.datetime64(epoch) + spans)


def _value_labels(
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


class _Frame(list[tuple[str, pd.Series]]):
    """Titled columns. Unlike rdata's data frame, it shows that a name is repeated."""


class _Converter(rdata.conversion.SimpleConverter):
    """It passes over the code in a workspace, and keeps the names of a vector of text."""

    def _convert_next(self, data: rdata.parser.RData | rdata.parser.RObject) -> Any:
        kind = data.info.type.name if isinstance(data, rdata.parser.RObject) else ""
        if kind in ("CLO", "ENV", "PROM", "LANG", "BCODE", "S4"):
            return None
        value = super()._convert_next(data)
        if kind == "STR" and isinstance(data, rdata.parser.RObject) and not data.info.object:
            names = rdata.conversion.convert_attrs(data, self._convert_next).get("names")
            return value if names is None else pd.Series(value, names)
        return value


def read_r(name: str, content: bytes, wanted: Collection[str], sheet: str | None) -> list[Column]:
    with warnings.catch_warnings(action="ignore"):  # about classes that add nothing, as tibble's
        parsed = rdata.parser.parse_data(content)
        converter = _Converter(_CLASSES, default_encoding=parsed.extra.encoding or "utf_8")
        saved = converter.convert(parsed)
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(title): item for title, item in objects.items() if isinstance(item, _Frame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    scores = {title: header_score([n for n, _ in frames[title]], wanted)[0] for title in frames}
    frame = frames[choose_sheet(name, scores, sheet)]
    rows = np.arange(len(frame[0][1]) if frame else 0) + 1
    return [
        Column(text_of(title), values, rows, name, _value_labels(values.attrs.get("labels", {})))
        for title, values in frame
    ]


def _series(vector: object) -> pd.Series:
    if isinstance(vector, pd.Series):
        return vector.reset_index(drop=True)
    return pd.Series(np.asanyarray(vector).ravel())


def _frame(columns: Attributes, attributes: Attributes) -> _Frame:
    """A column that holds a list or a matrix is no variable, and is skipped."""
    vectors = ((title, columns[title]) for title in attributes["names"])
    return _Frame(
        (str(title), _series(vector))
        for title, vector in vectors
        if getattr(vector, "shape", None) is not None and vector.size == len(vector)
    )


def _factor(codes: object, attributes: Attributes) -> pd.Series:
    levels = pd.Series(attributes["levels"], index=range(1, len(attributes["levels"]) + 1))
    return _series(codes).map(levels).astype(pd.CategoricalDtype(levels.dropna().to_numpy()))


def _labelled(codes: object, attributes: Attributes) -> pd.Series:
    values = _series(codes)
    values = values.mask(values.isin(attributes.get("na_values", [])))
    if "na_range" in attributes:
        values = values.mask(values.between(*attributes["na_range"]))
    labels = attributes.get("labels", ())
    labels = labels.to_series() if hasattr(labels, "to_series") else labels
    if isinstance(labels, pd.Series):
        values.attrs["labels"] = {code: label for label, code in labels.dropna().items()}
    return values


def _moments(seconds: object, attributes: Attributes) -> pd.Series:
    moments = _from_count(_series(seconds), 1, "1970-01-01")
    if zone := str(attributes.get("tzone", [""])[0]):
        return moments.dt.tz_localize("UTC").dt.tz_convert(zone)
    # With no zone, dates are the maker's midnights: one time of day, or two with summer time.
    if moments.dt.time.nunique() <= 2:
        return (moments + pd.Timedelta(hours=13)).dt.floor("D")
    return moments


def _integer64(bits: object, _: Attributes) -> pd.Series:
    values = pd.Series(np.asarray(bits).view(np.int64), dtype="Int64")
    return values.mask(values == np.iinfo(np.int64).min)


_CLASSES: dict[str | bytes, Callable[[Any, Attributes], object]] = {
    "data.frame": _frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, _: _from_count(_series(days), 86400, "1970-01-01"),
    "POSIXct": _moments,
    "difftime": lambda n, about: _from_count(_series(n), _SECONDS[about["units"][0]], None),
    "Duration": lambda seconds, _: _from_count(_series(seconds), 1, None),
}
