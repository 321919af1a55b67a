"""Numbers as a reader sees them."""

import math
import re
from collections.abc import Callable

import pandas as pd

Number = Callable[[float], str]


def formatter(table: pd.DataFrame, is_ratio: bool = False) -> Number:
    """Enough digits to show the narrowest interval's width to two or three figures."""
    widths = table["upper"] - table["lower"]
    width = widths[widths > 0].min() if (widths > 0).any() else 1.0
    decimals = 1 - math.floor(math.log10(width / 4))
    if is_ratio:
        return lambda value: _ratio(value, max(decimals - 1, 2))
    if abs(decimals) > 6:
        return lambda value: f"{value:.2e}".replace("-", "−")
    return lambda value: f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def _ratio(value: float, decimals: int) -> str:
    if 0.01 <= value <= 999:
        return f"{value:.{decimals if value < 100 else 0}f}"
    return "<0.01" if value < 1 else ">999"


def with_interval(row: pd.Series, number: Number) -> str:
    return f"{number(row['estimate'])} ({number(row['lower'])} to {number(row['upper'])})"


def p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def figures(value: float, digits: int = 3) -> str:
    """To so many significant digits, or to the nearest whole number if that has more."""
    if not math.isfinite(value):
        return "–"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return (f"{value:,.{decimals}f}" if decimals < 7 else f"{value:.1e}").replace("-", "−")


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """XML, and so Word and SVG, cannot hold control characters."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
