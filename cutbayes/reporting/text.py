"""Numbers and names as a reader sees them."""

import math
from collections.abc import Callable

import pandas as pd

from cutbayes.results.base import Result

ANALYSIS_NAMES = {
    "cut": "Cut",
    "harmonized": "Harmonized",
    "trial_only": "Trial only",
    "analyst2": "Analyst 2 (before the cut)",
    "pooled": "Pooled",
    "weighted": "Weighted",
}


def compared_analyses(result: Result) -> list[str]:
    """The main analysis, the trial alone, and the borrowing analysis before it is corrected."""
    before = "weighted" if result.is_weighted else "pooled"
    return [
        result.analyses[0],
        *(name for name in ("trial_only", "analyst2", before) if name in result.analyses),
    ]


def formatter(table: pd.DataFrame) -> Callable[[float], str]:
    """Enough digits to show the narrowest interval's width to two or three figures."""
    widths = table["upper"] - table["lower"]
    width = widths[widths > 0].min() if (widths > 0).any() else 1.0
    decimals = 1 - math.floor(math.log10(width / 4))
    if abs(decimals) > 6:
        return lambda value: f"{value:.2e}".replace("-", "−")
    return lambda value: f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def with_interval(row: pd.Series, number: Callable[[float], str]) -> str:
    return f"{number(row['estimate'])} ({number(row['lower'])} to {number(row['upper'])})"


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]
