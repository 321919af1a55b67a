"""Posterior summaries with their Monte Carlo errors, and a result as a person reads it."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, number, probability
from cutbayes.compat import Dataset
from cutbayes.cut.precision import mean_error, quantile_error
from cutbayes.results.notes import NOTE

ERRORS = ("mcse_mean", "mcse_lower", "mcse_upper")
COLUMNS = ("mean", "median", "sd", "lower", "upper", "prob_above", *ERRORS)
BLOCKS = 10
WIDTH = 100


def _shortest(draws: Array, ci_prob: float) -> Array:
    ordered = np.sort(draws, axis=None)
    span = min(int(ci_prob * len(ordered)), len(ordered) - 1)
    start = int((ordered[span:] - ordered[: len(ordered) - span]).argmin())
    return ordered[[start, start + span]]


def summarize(
    draws: Array,
    error_of_mean: Callable[[Array], float],
    ci_prob: float,
    ci_kind: str,
    threshold: float,
    shared_error: float = 0.0,
) -> list[float]:
    """One row of `COLUMNS` for (chain, draw). `shared_error` moves every draw together."""
    if np.isnan(draws).any():
        return [np.nan] * len(COLUMNS)
    if ci_kind == "eti":
        ends, floor = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2]), np.zeros(2)
    else:
        # The shortest interval's position settles only at the cube-root rate.
        blocks = [_shortest(block, ci_prob) for block in np.array_split(draws.ravel(), BLOCKS)]
        ends, floor = _shortest(draws, ci_prob), np.std(blocks, axis=0, ddof=1) / BLOCKS ** (1 / 3)
    below = [(draws <= end).astype(float) for end in ends]
    of_ends = np.maximum([quantile_error(draws, b.mean(), error_of_mean(b)) for b in below], floor)
    errors = np.hypot([error_of_mean(draws), *of_ends], shared_error)
    mean, sd = (draws.mean(), draws.std(ddof=1)) if np.ptp(draws) else (draws.flat[0], 0.0)
    return [mean, np.median(draws), sd, *ends, (draws > threshold).mean(), *errors]


def robust_departures(posterior: Dataset, distortions: Mapping[Any, float]) -> pd.DataFrame:
    """The chance that each row of each source departs. It is NaN where `distortions` is."""
    departs = posterior["departure"].isel(cause=0, missing_dims="ignore") != 0
    departs = departs.astype(float).stack(cell=("source", "subgroup"))
    rows = [(each.mean(), mean_error(each)) for each in np.moveaxis(departs.to_numpy(), -1, 0)]
    table = pd.DataFrame(rows, departs.indexes["cell"], ["probability", "mcse"])
    table[np.isnan([distortions.get(cell, 0.0) for cell in table.index])] = np.nan
    return table


def checked_options(ci_prob: float, ci_kind: str, threshold: float) -> tuple[float, str, float]:
    return (
        probability("ci_prob", ci_prob),
        choice("ci_kind", ci_kind, ("eti", "hdi")),
        number("threshold", threshold),
    )


def as_text(
    tables: Mapping[str, pd.DataFrame], checks: pd.DataFrame, remarks: Sequence[str] = ()
) -> str:
    """By title. Each has `estimate`, `lower`, `upper`, `resolution` and perhaps `prob_above`."""
    lines = [line for title, table in tables.items() for line in (title, _aligned(table), "")]
    lines += [textwrap.fill(remark, WIDTH) for remark in remarks]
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
        if note := row.get(NOTE):
            rows[label] = dict.fromkeys(rows[label], "") | {"95% interval": note.lower()}
            rows[label]["estimate"] = estimate if math.isfinite(row["estimate"]) else ""
    return pd.DataFrame.from_dict(rows, orient="index").to_string(col_space=12)


def _to_resolution(value: float, resolution: float) -> str:
    """The last digit shown is the resolution's first."""
    if not (0 < resolution < math.inf and math.isfinite(value)):
        return f"{value:.4g}"
    decimals = -math.floor(math.log10(resolution))
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def _probability(value: float) -> str:
    return "<0.01" if value < 0.01 else ">0.99" if value > 0.99 else f"{value:.2f}"
