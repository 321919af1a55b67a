"""The forest plot: a table of text, with the intervals drawn in its middle."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import transforms
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.labels import OVERALL
from cutbayes.model.measures import MEASURES
from cutbayes.reporting import drawing
from cutbayes.reporting.effects import EffectTable, of_comparison, of_result
from cutbayes.reporting.text import capitalized
from cutbayes.results.base import Result

# In points.
FONT, LEADING, GAP, AXIS, INDENT, WIDEST_PAGE = 8, 9.6, 9, 165, 7, 650
# A ratio's axis ends this many times from the overall effect, or one empty cell would fill it.
WIDEST_RATIO = 20


class Column(NamedTuple):
    title: str
    cells: Sequence[str]  # by line


def plot_forest(
    result: Result | pd.DataFrame,
    *,
    ci_prob: float = 0.95,
    measure: str | None = None,
    analyses: Sequence[str] | None = None,
    ax: Axes | None = None,
    figure: Figure | None = None,
) -> Axes:
    """Each subgroup's events, estimate and interval, under its factor's test of interaction.

    Parameters
    ----------
    result : CutFit, Estimate, or a table from `compare`
        Any check that needs attention is named under the plot.
    ci_prob : float
    measure : str
        As in `CutFit.summary`; by default the difference. Ratios get a log axis. A table from
        `compare` keeps its own `measure` and `ci_prob`.
    analyses : list of str, optional
        Names that `summary` takes. The default is the main analysis and the trial's own.
    ax, figure : optional
        Matplotlib axes to draw on, or an empty figure to size and fill.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(result, pd.DataFrame):
        return draw_forest(of_result(result, ci_prob, measure, analyses), ax=ax, figure=figure)
    if analyses is not None:
        raise InputError("analyses= picks among one result's. For a table, select its rows.")
    return draw_forest(of_comparison(result, ci_prob, measure), ax=ax, figure=figure)


def draw_forest(
    effects: EffectTable, *, ax: Axes | None = None, figure: Figure | None = None
) -> Axes:
    """The y axis counts points down the page, so that each line is as tall as its text."""
    left, right = _columns(effects, stacked := len(effects.tables) > 2)
    if AXIS + sum(map(_width, (*left, *right))) > WIDEST_PAGE:
        left, right = _columns(effects, stacked := True)
    lines = [[_lines(cell) for cell in column.cells] for column in (*left, *right)]
    padding = [4 if line.row is None else 3 + len(effects.tables) for line in effects.lines]
    edges = np.append(0, np.cumsum(LEADING * np.max(lines, axis=0) + padding))
    starts, ends = (np.cumsum([0, *map(_width, side)]) for side in (left[::-1], right))
    notes = _notes(effects, starts[-1] + AXIS + ends[-1])
    if ax is None:
        top = 10 + LEADING * max(_lines(column.title) for column in (*left, *right))
        bottom = 30 + LEADING * sum(_lines(note) + 0.4 for note in notes)
        bottom += 2.2 * LEADING * -(-len(effects.tables) // 3)
        bottom += LEADING * max(map(_lines, _sides(effects)), default=0)
        size = np.array([starts[-1] + AXIS + ends[-1] + 2 * GAP, top + edges[-1] + bottom])
        figure = drawing.new_figure(figure, *size / 72)
        figure.set_layout_engine("none")
        box = np.array([starts[-1] + GAP, bottom, AXIS, edges[-1]]) / np.tile(size, 2)
        ax = figure.add_axes(tuple(box))
    ax.set_ylim(edges[-1], 0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    middles = (edges[1:] + edges[:-1]) / 2
    _labels(ax, effects, left[0], middles, starts[-1])
    for column, start in zip(left[:0:-1], starts, strict=False):
        _column(ax, column, middles, 0, -start - GAP)
    for column, end in zip(right, ends[1:], strict=True):
        _column(ax, column, middles, 1, end)
    _rules(ax, effects, edges, starts[-1], ends[-1])
    _scale(ax, effects)
    _footer(
        ax, effects, _intervals(ax, effects, edges, LEADING if stacked else 5.5), notes, starts[-1]
    )
    drawing.keep_text_literal(ax)
    return ax


def _lines(text: str) -> int:
    return text.count("\n") + 1


def _width(column: Column) -> float:
    return GAP + max(drawing.text_width(text, FONT) for text in (column.title, *column.cells))


def _columns(effects: EffectTable, stacked: bool) -> tuple[list[Column], list[Column]]:
    """Those left of the axis, and right of it. Stacked analyses share a column, a line each."""
    rows, interval = [line.row for line in effects.lines], f"{effects.ci_prob * 100:g}% interval"
    labels = [drawing.wrapped(line.label, 30) for line in effects.lines]
    left = [Column("Subgroup", [label + "   " for label in labels])]  # room for the indent
    for title, cells in effects.counts.items():
        name, _, unit = title.rpartition("\n")
        cells_by_line = [cells.get(row or "", "") for row in rows]
        left.append(Column(f"{drawing.wrapped(name, 12, 3)}\n{unit}", cells_by_line))
    right = [
        Column(
            f"{drawing.wrapped(title, 16, 3)}\n({interval})",
            [effects.text(title, row) for row in rows],
        )
        for title in effects.tables
    ]
    if stacked:
        together = zip(rows, *(column.cells for column in right), strict=True)
        texts = ["\n".join(parts) if row else "" for row, *parts in together]
        right = [Column(f"Estimate\n({interval})", texts)]
    if effects.p_values:
        tests = ["" if line.row else effects.p_values[line.factor] for line in effects.lines]
        right.append(Column("p for\ninteraction", tests))
    return left, right


def _write(
    ax: Axes, text: str, at: tuple[float, float], offset: tuple[float, float], **style: Any
) -> None:
    """`at` is a share of the axis's width, and a height in the table."""
    if text.strip():
        ax.annotate(
            text,
            at,
            offset,
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            annotation_clip=False,
            **{"va": "center", "fontsize": FONT, **style},
        )


def _labels(ax: Axes, effects: EffectTable, column: Column, middles: Array, width: float) -> None:
    ax.set_yticks([])
    _write(ax, column.title, (0, 0), (-width, 4), va="bottom")
    for line, text, y in zip(effects.lines, column.cells, middles, strict=True):
        is_level = line.row not in (None, OVERALL)
        weight = "normal" if is_level else "bold"
        _write(ax, text.rstrip(), (0, y), (INDENT * is_level - width, 0), fontweight=weight)


def _column(ax: Axes, column: Column, middles: Array, side: int, end: float) -> None:
    _write(ax, column.title, (side, 0), (end, 4), ha="right", va="bottom")
    for text, y in zip(column.cells, middles, strict=True):
        _write(ax, text, (side, y), (end, 0), ha="right")


def _rules(ax: Axes, effects: EffectTable, edges: Array, left: float, right: float) -> None:
    """Lines and bands across the whole table."""
    across = transforms.blended_transform_factory(ax.transAxes, ax.transData)
    style: dict[str, Any] = {"transform": across, "clip_on": False, "in_layout": False}
    points = ax.bbox.width * 72 / ax.figure.dpi
    start, stop = -(left + 3) / points, 1 + (right + 3) / points
    for y in edges[[0, -2, -1]]:
        ax.add_artist(Line2D([start, stop], [y, y], color="0.2", linewidth=0.7, **style))
    headings = [at for at, line in enumerate(effects.lines) if line.row is None]
    limits = edges[[*headings, -2]]
    for top, bottom in zip(limits[1::2], limits[2::2], strict=False):
        band = Rectangle((start, top), stop - start, bottom - top, color="0.95", zorder=0, **style)
        ax.add_artist(band)


def _scale(ax: Axes, effects: EffectTable) -> None:
    measure, table = MEASURES[effects.measure], pd.concat(effects.tables.values())
    ends = measure.scaled(np.array([table["lower"].min(), table["upper"].max()]))
    if measure.is_ratio:
        middle = np.log(table["estimate"].median())
        ends = ends.clip(middle - np.log(WIDEST_RATIO), middle + np.log(WIDEST_RATIO))
    if measure.compares:
        ends = np.array([min(ends[0], 0), max(ends[1], 0)])
        ax.axvline(measure.null, color="0.2", linewidth=0.7)
    ends += np.ptp(ends) * np.array([-0.05, 0.05])
    ax.tick_params(axis="x", labelsize=FONT)
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlim(*(np.exp(ends) if measure.is_ratio else ends))
    if measure.is_ratio:
        ax.set_xscale("log")
        ax.set_xticks(ticks := _ratio_ticks(*ends), [f"{tick:g}" for tick in ticks])
        ax.minorticks_off()


def _ratio_ticks(low: float, high: float) -> list[float]:
    """1, and then the roundest numbers that have room, between these logs."""
    leading = (1, 2, 5, 3, 1.5, 7, 1.2, 8, 1.1, 9, 1.05, 9.5, 1.02, 9.8, 1.01, 9.9)
    ticks = [1.0]
    for tick in (first * 10.0**power for first in leading for power in range(-4, 5)):
        if (
            low < np.log(tick) < high
            and min(abs(np.log(tick / np.array(ticks)))) > (high - low) / 7
        ):
            ticks.append(tick)
    return sorted(ticks)


def _intervals(ax: Axes, effects: EffectTable, edges: Array, step: float) -> list[Line2D]:
    handles, (low, high) = [], ax.get_xlim()
    for index, table in enumerate(effects.tables.values()):
        shown = [at for at, line in enumerate(effects.lines) if line.row in table.index]
        own, style = table.loc[[effects.lines[at].row for at in shown]], drawing.style(index)
        y = (edges[1:] + edges[:-1])[shown] / 2 + step * (index - (len(effects.tables) - 1) / 2)
        ax.hlines(y, own["lower"], own["upper"], style["color"], linewidth=0.9 if index else 1.6)
        handles += ax.plot(own["estimate"], y, ls="", markersize=3 if index else 4.5, **style)
        for beyond, end, arrow in (
            (own["lower"] < low, low, "<"),
            (own["upper"] > high, high, ">"),
        ):
            x = np.full(beyond.sum(), end)
            ax.plot(x, y[beyond], arrow, color=style["color"], markersize=3.5, clip_on=False)
    return handles


def _sides(effects: EffectTable) -> list[str]:
    return [drawing.wrapped(capitalized(s), 22, 3) for s in effects.words.sides(effects.measure)]


def _notes(effects: EffectTable, width: float) -> list[str]:
    words, letters = effects.words, int(width / (0.56 * FONT))
    what = words.comparison(effects.measure)
    notes = [f"{words.outcome}: {what}" if words.outcome else capitalized(what)]
    notes += [f"Checks needing attention: {effects.flags}"] * bool(effects.flags)
    return [drawing.wrapped(note, letters) for note in notes]


def _footer(
    ax: Axes, effects: EffectTable, handles: list[Line2D], notes: list[str], left: float
) -> None:
    floor, down, sides = ax.get_ylim()[0], 20.0, _sides(effects)
    if sides:
        null = ax.transAxes.inverted().transform(
            ax.transData.transform((MEASURES[effects.measure].null, 0))
        )[0]
        _write(ax, sides[0], (null, floor), (-14, -down), ha="right", va="top")
        _write(ax, sides[1], (null, floor), (14, -down), ha="left", va="top")
        _write(ax, "← →", (null, floor), (0, -down), ha="center", va="top")
        down += LEADING * max(map(_lines, sides)) + 6
    for note, colour in zip(notes, ("black", "#B00020"), strict=False):
        _write(ax, note, (0, floor), (-left, -down), va="top", color=colour)
        down += LEADING * (_lines(note) + 0.4)
    corner = transforms.offset_copy(ax.transAxes, ax.figure.figure, -left, -down, "points")
    ax.legend(
        handles,
        [drawing.wrapped(title, 26, 2) for title in effects.tables],
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=corner,
        ncols=3,
        frameon=False,
        fontsize=FONT,
        borderaxespad=0,
        borderpad=0,
        handletextpad=0.1,
    ).set_visible(len(handles) > 1)
