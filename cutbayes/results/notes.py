"""What a table says beside its figures: why one is missing, and which checks need attention."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

NOTE = "note"


def with_notes(table: pd.DataFrame, notes: ArrayLike) -> pd.DataFrame:
    """A table that needs no note stays one of numbers alone."""
    texts = np.asarray(notes, dtype=str)
    return table.assign(note=texts.tolist()) if (texts != "").any() else table


def needing_attention(checks: pd.DataFrame) -> pd.DataFrame:
    return checks[checks["status"].isin(["warn", "fail"])]


def flags(checks: pd.DataFrame) -> str:
    statuses = needing_attention(checks)["status"]
    return ", ".join(f"{name} ({status})" for name, status in statuses.items())


def _of_cells(table: pd.DataFrame) -> ArrayLike:
    return np.where(table["n"] == 1, "One patient has no sd", "No patient has a value")


def _of_baseline(table: pd.DataFrame) -> ArrayLike:
    has_share = (table.index.get_level_values("level") != "") & table["mean"].notna()
    return np.where(has_share, "", _of_cells(table))  # a category has no sd to lack


_NO_CONTROLS = "Too few trial or external controls"
_NO_BALANCE = "Too few patients, or the covariate does not vary"
# For the tables that describe the data: why a line that is not finite is so.
_REASONS: Mapping[str, str | Callable[[pd.DataFrame], ArrayLike]] = {
    "observed": _of_cells,
    "visits": _of_cells,
    "baseline": _of_baseline,
    "distortions": _NO_CONTROLS,
    "departures": _NO_CONTROLS,
    "borrowed": _NO_CONTROLS,
    "residual_bias": "The row has no standard error",
    "balance": _NO_BALANCE,
    "subgroup_balance": _NO_BALANCE,
}


def explained(name: str, table: pd.DataFrame) -> pd.DataFrame:
    if (reason := _REASONS.get(name)) is None:
        return table
    is_finite = np.isfinite(table.select_dtypes("number")).all(axis=1)
    notes = reason if isinstance(reason, str) else reason(table)
    return with_notes(table, np.where(is_finite, "", notes))
