"""How numbers are printed, and a result as a person reads it on the screen."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from cutbayes.results.notes import NOTE, needing_attention

Number = Callable[[float], str]
WIDTH = 100


def percent(level: float) -> str:
    return f"{level * 100:g}%"


def exact(value: float) -> str:
    """A number that the user gave, or a setting."""
    return f"{value:.6g}".replace("-", "−")


def formatter(table: pd.DataFrame, is_ratio: bool = False) -> Number:
    """Enough digits to show the narrowest interval's width to two or three figures."""
    widths = table["upper"] - table["lower"]
    widths = widths[(widths > 0) & np.isfinite(widths)]
    width = widths.min() if len(widths) else 1.0
    decimals = 1 - math.floor(math.log10(width / 4))
    if is_ratio:
        return lambda value: ratio(value, max(decimals - 1, 2))
    if abs(decimals) > 6:
        return lambda value: f"{value:.2e}".replace("-", "−")
    return lambda value: f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def ratio(value: float, decimals: int = 2) -> str:
    if value in (0, math.inf):
        return "∞" if value else "0"
    if 0.01 <= value <= 999:
        return f"{value:.{decimals if value < 100 else 0}f}"
    return "<0.01" if value < 1 else ">999"


def has_interval(table: pd.DataFrame) -> pd.Series:
    """One that says something: a ratio's may run to 0 or to infinity, but not to both."""
    return np.isfinite(table["upper"]) | (table["lower"] > 0)


def interval(row: pd.Series, number: Number) -> str:
    """Its limits, or why it has none."""
    if not has_interval(row):
        return str(row.get(NOTE) or "Not estimable")
    return f"{number(row['lower'])} to {number(row['upper'])}"


def with_interval(row: pd.Series, number: Number) -> str:
    if has_interval(row):
        return f"{number(row['estimate'])} ({interval(row, number)})"
    if np.isfinite(row["estimate"]) and np.isnan(row["upper"]):
        return f"{number(row['estimate'])} ({interval(row, number).lower()})"
    return interval(row, number)


def in_a_sentence(row: pd.Series, number: Number) -> str:
    """What follows "the effect is"."""
    text = with_interval(row, number)
    return f"not estimable ({text.lower()})" if text == interval(row, number) else text


def p_value(value: float) -> str:
    if math.isnan(value):
        return "–"
    if value > 0.995:
        return ">0.99"
    return "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def p_equals(value: float) -> str:
    text = p_value(value)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def chance(value: float) -> str:
    if math.isnan(value):
        return "–"
    if value < 0.001:
        return "<0.001"
    return ">0.999" if value > 0.999 else f"{value:.3f}"


def figures(value: float, digits: int = 3) -> str:
    """To so many significant digits, or to the nearest whole number if that has more."""
    if not math.isfinite(value):
        return "–"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return (f"{value:,.{decimals}f}" if decimals < 7 else f"{value:.1e}").replace("-", "−")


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
        lines += [title, _aligned(table, threshold, f"{percent(ci_prob)} interval"), ""]
    lines += [textwrap.fill(remark, WIDTH) for remark in remarks]
    flagged = needing_attention(checks)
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
