"""All that a user sees of a result, as lines of text that two calls can be compared by.

Settings and attributes are left out, since they repeat an argument whether or not it was used.
"""

import re
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.lines import Line2D
from matplotlib.text import Text

import cutbayes as cb
from cutbayes.compat import groups_of, is_inference_data


def shown(value):
    match value:
        case cb.Estimate() | cb.CutFit():
            return shown([value.summary(name) for name in value.analyses])
        case cb.modular.ModularFit():
            return shown(value.summary())
        case cb.Study():
            return shown([repr(value), value.data, value.prevalence])
        case pd.DataFrame() | pd.Series():
            return value.to_csv(float_format="%.9g").splitlines()
        case xr.Dataset():
            variables = {name: each.to_numpy() for name, each in value.data_vars.items()}
            return shown([variables, value.attrs.get("reading")])
        case pm.Model():
            data = {each.name: each.get_value() for each in value.data_vars}
            return shown([sorted(value.named_vars), data])
        case Axes():
            return _drawn(value)
        case Path():
            return _written(value)
        case np.ndarray() if value.dtype.kind == "f":
            return [" ".join(f"{number:.9g}" for number in value.ravel())]
        case np.ndarray():
            return shown(value.ravel().tolist())
        case Mapping():
            return shown(list(value.items()))
        case list() | tuple():
            return [line for part in value for line in shown(part)]
        case str() | int() | float() | None:
            return str(value).splitlines()
        case xr.DataArray():
            return shown(value.to_numpy())
    assert is_inference_data(value), f"There is no way to show a {type(value).__name__}."
    return shown(groups_of(value))


def _drawn(ax):
    figure = ax.figure
    parts = [figure.get_label(), np.array([*ax.get_xlim(), *ax.get_ylim()])]
    parts += [text.get_text() for text in figure.findobj(Text)]
    parts += [np.asarray(line.get_xydata(), float) for line in ax.findobj(Line2D)]
    for collection in ax.findobj(Collection):
        parts += [path.vertices for path in collection.get_paths()]
    return shown(parts)


def _written(report):
    """The text of a page, with a checksum for each picture, and without the time of writing."""
    page = report.read_text(encoding="utf-8")
    page = re.sub(r"<img[^>]*>", lambda tag: str(zlib.crc32(tag[0].encode())), page)
    text = re.sub(r"(?s)<style.*?</style>|<[^>]*>", "\n", page)
    text = re.sub(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d\S*", "", text)
    return [line.strip() for line in text.splitlines() if line.strip()]
