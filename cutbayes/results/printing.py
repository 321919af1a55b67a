"""A result as a person reads it."""

import math
import textwrap
from collections.abc import Mapping

import pandas as pd

WIDTH = 100


def as_text(tables: Mapping[str, pd.DataFrame], checks: pd.DataFrame) -> str:
    """By title. Each has `estimate`, `lower`, `upper`, `resolution` and perhaps `prob_above`."""
    lines = [line for title, table in tables.items() for line in (title, _aligned(table), "")]
    flagged = checks[checks["status"].isin(["warn", "fail"])]
    lines.append("Checks needing attention:" + " none" * flagged.empty)
    for name, check in flagged.iterrows():
        text = f"{name} ({check['status']}): {check['message']}"
        lines.append(textwrap.fill(text, WIDTH, initial_indent="  ", subsequent_indent="    "))
    return "\n".join(lines)


def _aligned(table: pd.DataFrame) -> str:
    rows = {}
    for label, row in table.iterrows():
        estimate, lower, upper = (
            _to_resolution(row[name], row["resolution"]) for name in ("estimate", "lower", "upper")
        )
        rows[label] = {"estimate": estimate, "95% interval": f"{lower} to {upper}"}
        if "prob_above" in row:
            rows[label]["P(above 0)"] = _probability(row["prob_above"])
        if row.isna().all():
            rows[label] = dict.fromkeys(rows[label], "") | {"95% interval": "lacks an arm"}
    return pd.DataFrame.from_dict(rows, orient="index").to_string(col_space=12)


def _to_resolution(value: float, resolution: float) -> str:
    """The last digit shown is the resolution's first."""
    if not (0 < resolution < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = -math.floor(math.log10(resolution))
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def _probability(value: float) -> str:
    return "<0.01" if value < 0.01 else ">0.99" if value > 0.99 else f"{value:.2f}"
