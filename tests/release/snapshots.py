"""Results as plain data, and their comparison with what the first release gave."""

import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cutbayes as cb

STORED = Path(__file__).parent / "stored"
TABLES = ("counts", "distortions", "residual_bias", "borrowed", "balance", "overlap")
# Sentences may be reworded, and a new check may be flagged.
PROSE = ("message", "reason", "reading", "flagged")


@cache
def released(topic):
    return json.loads((STORED / f"{topic}.json").read_text(encoding="utf-8"))


def without(snapshot, *paths):
    """Less the parts that were corrected, such as "checks/rows/conflict"."""
    kept = dict(snapshot)
    for key, _, rest in (path.partition("/") for path in paths):
        if key in kept and rest:
            kept[key] = without(kept[key], rest)
        else:
            kept.pop(key, None)
    return kept


def plain(value):
    match value:
        case cb.Estimate() | cb.CutFit():
            return plain(_result(value))
        case pd.Series():
            return plain({"index": value.index.tolist(), "values": value.tolist()})
        case pd.DataFrame():
            values = {name: column.tolist() for name, column in value.items() if name not in PROSE}
            return plain(layout(value) | {"index": value.index.tolist(), "values": values})
        case xr.Dataset():
            values = {k: v.to_numpy() for k, v in value.variables.items() if k not in PROSE}
            return plain(layout(value) | {"values": values})
        case Mapping():
            return {str(key): plain(part) for key, part in value.items()}
        case np.ndarray() | np.generic():
            return plain(value.tolist())
        case list() | tuple():
            return [plain(part) for part in value]
    return value


def layout(value):
    """A table's or dataset's names, without its numbers."""
    if isinstance(value, pd.DataFrame):  # a summary has since gained its median
        return {
            "columns": [c for c in value.columns if c != "median"],
            "index_names": list(value.index.names),
        }
    return {
        "dims": {name: list(variable.dims) for name, variable in value.variables.items()},
        "attrs": dict.fromkeys(value.attrs, True),
    }


def tables_of(result):
    """Every table that this kind of result has."""
    tables = {f"summary {name}": result.summary(name) for name in result.analyses}
    for name in TABLES:
        try:
            tables[name] = getattr(result, name)()
        except cb.CutBayesError:
            continue
    return tables


def _result(result):
    checks = result.checks()
    return tables_of(result) | {
        "subgroups": result.subgroups,
        "prevalence": result.prevalence,
        "analyses": result.analyses,
        "settings": result.settings,
        "checks": layout(checks) | {"rows": checks[["value", "status"]].to_dict("index")},
    }


def assert_kept(actual, expected, where="result"):
    """Dicts may gain keys. Lists keep their length and order, and numbers six digits."""
    if isinstance(expected, dict):
        assert not (lost := expected.keys() - actual.keys()), f"{where} lost {lost}"
        for key, part in expected.items():
            assert_kept(actual[key], part, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), f"{where} is {actual}, but was {expected}"
        for position, pair in enumerate(zip(actual, expected, strict=True)):
            assert_kept(*pair, f"{where}[{position}]")
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True), where
    else:
        assert actual == expected, where
