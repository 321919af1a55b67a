"""The forest plot."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cutbayes.errors import InputError
from cutbayes.labels import OVERALL
from cutbayes.reporting import drawing
from cutbayes.reporting.text import (
    ANALYSIS_NAMES,
    capitalized,
    compared_analyses,
    formatter,
    with_interval,
)
from cutbayes.results.base import Result, interval_table, require_result


class Forest(NamedTuple):
    tables: Mapping[str, pd.DataFrame]  # by analysis
    about: Mapping[str, Any]
    counts: Mapping[str, str]
    flags: str
    ci_prob: float


def plot_forest(
    result: Result | pd.DataFrame,
    *,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
    figure: Figure | None = None,
) -> Axes:
    """Each subgroup's interval, and the overall one, under each analysis.

    Parameters
    ----------
    result : CutFit, Estimate, or a table from `compare`
        A result is shown beside the trial alone and the uncorrected borrowing analysis, with its
        patient counts and any check that needs attention.
    ci_prob : float
        A table from `compare` keeps its own.
    ax, figure : optional
        Matplotlib axes to draw on, or an empty figure to size and fill.

    Returns
    -------
    matplotlib.axes.Axes
    """
    forest = (
        forest_of(result, ci_prob)
        if not isinstance(result, pd.DataFrame)
        else _of_comparison(result, ci_prob)
    )
    every = (label for table in forest.tables.values() for label in table.index if label != OVERALL)
    return draw_forest(forest, list(dict.fromkeys(every)), ax=ax, figure=figure)


def forest_of(result: Result, ci_prob: float) -> Forest:
    names = compared_analyses(require_result(result))
    tables = {ANALYSIS_NAMES[name]: interval_table(result, name, ci_prob) for name in names}
    about = result.about or {"effect_label": "effect"}
    return Forest(tables, about, _counts(result), result.flagged, ci_prob)


def _of_comparison(table: pd.DataFrame, ci_prob: float) -> Forest:
    if list(table.index.names) != ["analysis", "subgroup"] or not {
        "estimate",
        "lower",
        "upper",
        "flagged",
    } <= set(table):
        raise InputError("plot_forest takes a fit, an estimate, or a table from compare.")
    tables = {
        name: part.droplevel("analysis") for name, part in table.groupby("analysis", sort=False)
    }
    flagged = {name: part["flagged"].iloc[0] for name, part in tables.items()}
    flags = "; ".join(f"{name}: {checks}" for name, checks in flagged.items() if checks)
    about = {"effect_label": table.attrs.get("effect_label", "effect")}
    return Forest(tables, about, {}, flags, table.attrs.get("ci_prob", ci_prob))


def draw_forest(
    forest: Forest,
    subgroups: Sequence[str],
    *,
    ax: Axes | None = None,
    figure: Figure | None = None,
) -> Axes:
    """Some of the subgroups, on the scale of all, so that a report can split a long plot."""
    tables, about, counts, flags, ci_prob = forest
    rows = [*subgroups, OVERALL]
    labels = [drawing.wrapped(label) for label in rows]
    if ax is None:
        height = drawing.row_height(labels, 0.1 + 0.155 * len(tables))
        ax = drawing.new_figure(figure, 9.5, 1.5 + height * len(rows)).subplots()
    drawing.label_rows(ax, labels)
    ax.get_yticklabels()[-1].set_fontweight("bold")
    handles = _draw_intervals(ax, tables, rows)
    _side_columns(ax, counts, rows, ci_prob)
    if heading := about.get("grouped_by"):
        _beside(ax, drawing.wrapped(heading), -0.5, -4, side=0, ha="right", va="bottom")
    label = _axis_label(about)
    ax.set_xlabel(label, fontsize=9)
    if flags:
        note = drawing.wrapped(f"Checks needing attention: {flags}", 80)
        ax.annotate(
            note,
            (0.5, 0),
            (0, -4),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            ha="center",
            va="top",
            color="#B00020",
            fontsize=9,
        )
    titles = [drawing.wrapped(name, 26) for name in tables]
    ax.legend(
        handles,
        titles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=min(len(titles), 3),
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handletextpad=0.1,
    )
    drawing.keep_text_literal(ax)
    return ax


def _counts(result: Result) -> dict[str, str]:
    if result.about is None:
        return {}
    counts = result.counts()
    table = counts[["treated", "control"]].assign(external=counts.iloc[:, 2:].sum(axis=1))
    table.loc[OVERALL] = table.sum()
    return {label: " / ".join(f"{n:,}" for n in row) for label, row in table.iterrows()}


def _draw_intervals(ax: Axes, tables: Mapping[str, pd.DataFrame], rows: list[str]) -> list[Line2D]:
    number, handles = formatter(pd.concat(tables.values())), []
    ax.axvline(0, color="0.3", linewidth=0.8, linestyle=":")
    ax.axhline(len(rows) - 1.5, color="0.3", linewidth=0.8)
    for row in range(0, len(rows) - 1, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.96", zorder=0, linewidth=0)
    for index, whole in enumerate(tables.values()):
        ax.update_datalim([(whole["lower"].min(), 0), (whole["upper"].max(), 0)])
        table = whole[whole.index.isin(rows)]
        style = drawing.style(index)
        y = np.array([rows.index(label) for label in table.index]) + 0.8 * (
            (index + 0.5) / len(tables) - 0.5
        )
        ax.hlines(
            y, table["lower"], table["upper"], color=style["color"], linewidth=1.3 if index else 2.2
        )
        handles += ax.plot(
            table["estimate"], y, linestyle="", markersize=5 if index else 6.5, **style
        )
        for position, (_, values) in zip(y, table.iterrows(), strict=True):
            _beside(
                ax,
                with_interval(values, number),
                position,
                8,
                color=style["color"],
                fontweight="normal" if index else "bold",
            )
    return handles


def _side_columns(ax: Axes, counts: Mapping[str, str], rows: list[str], ci_prob: float) -> None:
    offset = 20 + 5.2 * max(len(text.get_text()) for text in ax.texts)
    _beside(ax, f"Estimate ({ci_prob * 100:g}% interval)", -0.5, 8, va="bottom")
    if counts:
        _beside(ax, "Treated / control /\nexternal", -0.5, max(offset, 130), va="bottom")
        for position, label in enumerate(rows):
            _beside(ax, counts[label], position, max(offset, 130))


def _beside(ax: Axes, text: str, y: float, offset: float, side: int = 1, **options: Any) -> None:
    options = {"va": "center", "fontsize": 8, **options}
    ax.annotate(
        text,
        (side, y),
        (offset, 0),
        xycoords=("axes fraction", "data"),
        textcoords="offset points",
        annotation_clip=False,
        **options,
    )


def _axis_label(about: Mapping[str, Any]) -> str:
    control, treated = about.get("arms", ("control", "treated"))
    label = drawing.wrapped(f"{capitalized(about['effect_label'])}, {treated} minus {control}", 75)
    if about.get("higher_is_better") is None:
        return label
    left, right = (
        ("control", "treatment") if about["higher_is_better"] else ("treatment", "control")
    )
    return f"{label}\nBelow 0 favours {left}; above 0 favours {right}"
