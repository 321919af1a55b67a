"""A result as a person reads it on the screen."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from cutbayes.results.notes import NOTE
from cutbayes.results.words import chance, p_value

WIDTH = 100


def as_text(
    tables: Mapping[str, pd.DataFrame],
    checks: pd.DataFrame,
    remarks: Sequence[str] = (),
    threshold: float = 0.0,
    ci_prob: float = 0.95,
) -> str:
    """By title. Each has `estimate`, `lower`, `upper`, `resolution` and perhaps `prob_above`."""
    lines = []
    for title, table in tables.items():
        lines += [title, _aligned(table, threshold, f"{ci_prob * 100:g}% interval"), ""]
    lines += [textwrap.fill(remark, WIDTH) for remark in remarks]
    flagged = checks[checks["status"].isin(["warn", "fail"])]
    lines.append("Checks needing attention: none" if flagged.empty else "Checks needing attention:")
    for name, check in flagged.iterrows():
        text = f"{name} ({check['status']}): {check['message']}"
        lines.append(textwrap.fill(text, WIDTH, initial_indent="  ", subsequent_indent="    "))
    return "\n".join(lines)


def _aligned(table: pd.DataFrame, threshold: float, interval: str) -> str:
    lines = []
    for _, row in table.iterrows():
        estimate, lower, upper = (
            _to_resolution(row[name], row["resolution"]) for name in ("estimate", "lower", "upper")
        )
        line = {"estimate": estimate, interval: f"{lower} to {upper}"}
        if "p_value" in row:  # of an estimate, whose `prob_above` is no probability
            line[f"p against {threshold:g}"] = p_value(row["p_value"])
        elif "prob_above" in row:
            line[f"P(above {threshold:g})"] = chance(row["prob_above"])
        if note := row.get(NOTE):
            line = dict.fromkeys(line, "") | {interval: note.lower()}
            line["estimate"] = estimate if math.isfinite(row["estimate"]) else ""
        lines.append(line)
    return pd.DataFrame(lines, list(table.index)).to_string(col_space=12)


def _to_resolution(value: float, resolution: float) -> str:
    """The last digit shown is the resolution's first."""
    if not (0 < resolution < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = -math.floor(math.log10(resolution))
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
