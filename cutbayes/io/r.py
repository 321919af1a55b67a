"""R's .rds and .rda files."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import rdata

from cutbayes.errors import InputError
from cutbayes.io.dates import from_count
from cutbayes.io.header import choose_sheet, header_score
from cutbayes.io.statistical import value_labels
from cutbayes.io.table import Column, text_of

Attributes = Mapping[str, Any]  # rdata gives whatever R held
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


class _Frame(list[tuple[str, pd.Series]]):
    """Titled columns. Unlike rdata's data frame, it shows that a name is repeated."""


def read_r(name: str, content: bytes, wanted: Collection[str], sheet: str | None) -> list[Column]:
    with warnings.catch_warnings(action="ignore"):  # about classes that add nothing, as tibble's
        parsed = rdata.parser.parse_data(content)
        saved = rdata.conversion.convert(
            parsed, _CLASSES, default_encoding=parsed.extra.encoding or "utf_8"
        )
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(title): item for title, item in objects.items() if isinstance(item, _Frame)}
    if not frames:
        raise InputError(f"{name} holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    scores = {title: header_score([n for n, _ in frames[title]], wanted)[0] for title in frames}
    frame = frames[choose_sheet(name, scores, sheet)]
    rows = np.arange(len(frame[0][1]) if frame else 0) + 1
    return [
        Column(text_of(title), values, rows, name, value_labels(values.attrs.get("labels", {})))
        for title, values in frame
    ]


def _series(vector: object) -> pd.Series:
    return vector if isinstance(vector, pd.Series) else pd.Series(np.asanyarray(vector).ravel())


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
    if hasattr(labels := attributes.get("labels", ()), "to_series"):
        values.attrs["labels"] = {
            code: label for label, code in labels.to_series().dropna().items()
        }
    return values


def _moments(seconds: object, attributes: Attributes) -> pd.Series:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return from_count(_series(seconds), 1, "1970-01-01").dt.tz_localize("UTC").dt.tz_convert(zone)


def _integer64(bits: object, _: Attributes) -> pd.Series:
    values = pd.Series(np.asarray(bits).view(np.int64), dtype="Int64")
    return values.mask(values == np.iinfo(np.int64).min)


_CLASSES: dict[str | bytes, Callable[[Any, Attributes], object]] = {
    "data.frame": _frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, _: from_count(_series(days), 86400, "1970-01-01"),
    "POSIXct": _moments,
    "difftime": lambda count, own: from_count(_series(count), _SECONDS[own["units"][0]], None),
    "Duration": lambda seconds, _: from_count(_series(seconds), 1, None),
}
