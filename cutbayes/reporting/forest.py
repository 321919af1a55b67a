"""The forest plot: a table of text, with the intervals drawn in its middle."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import transforms
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from cutbayes.arguments import Array, number
from cutbayes.errors import InputError
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.reporting import drawing
from cutbayes.reporting.effects import MODEL, Analysis, EffectTable, of_comparison, of_result
from cutbayes.results.about import CONVENTIONAL
from cutbayes.results.base import Arms, Result, require_result
from cutbayes.results.printing import exact, has_interval
from cutbayes.results.summaries import View
from cutbayes.results.words import capitalized

# In points.
FONT, LEADING, GAP, AXIS, INDENT, WIDEST_PAGE = 8, 9.6, 9, 165, 7, 650
# A ratio's axis ends this many times from the overall effect, or one empty cell would fill it.
WIDEST_RATIO = 20
# In points, before a report scales the plot down to the width of its page.
TALLEST_TABLE = 620
KEY_COLUMNS = 3
Key = list[tuple[Line2D, str]]


class TextColumn(NamedTuple):
    title: str
    cells: Sequence[str]  # by line


def plot_forest(
    result: Result | pd.DataFrame,
    *,
    ci_prob: float = 0.95,
    measure: str | None = None,
    threshold: float | None = None,
    xlim: Sequence[float] | None = None,
    analyses: Sequence[str] | None = None,
    treated: Arms = None,
    control: Arms = None,
    ax: Axes | None = None,
    figure: Figure | None = None,
) -> Axes:
    """Each subgroup's events, estimate and interval, under the trial's own test of interaction.

    A dashed line marks the overall effect.

    Parameters
    ----------
    result : CutFit, Estimate, or a table from `compare`
        Any check that needs attention is named under the plot.
    ci_prob : float
    measure : str
        As in `CutFit.summary`; by default the difference. Ratios get a log axis. A table from
        `compare` keeps its own `measure` and `ci_prob`.
    threshold : float, optional
        A margin to draw, as a value of the measure.
    xlim : (float, float), optional
        The ends of the axis, as values of the measure. An interval that runs off ends in an arrow.
    analyses : list of str, optional
        Names that `summary` takes, and "conventional". The default is the main analysis, with the
        same beside it without any shrinkage, and from the trial alone.
    treated, control : arm, optional
        As in `CutFit.summary`. By default each row shows every treated arm.
    ax, figure : optional
        Matplotlib axes to draw on, or an empty figure to size and fill. The axes are returned.
    """
    if not isinstance(result, pd.DataFrame):
        pairs = require_result(result).comparisons(treated, control).pairs
        is_conventional = set(as_values(analyses or ())) == {CONVENTIONAL} and result.about.is_known
        usual = result.about.measures[0] if is_conventional else DIFFERENCE
        view = View(measure or usual, threshold, ci_prob).checked(result.about)
        effects = of_result(result, view, analyses, pairs)
    elif any(each is not None for each in (analyses, treated, control)):
        raise InputError("analyses= and the arms pick within a result. For a table, select rows.")
    else:
        effects = of_comparison(result, ci_prob, measure, threshold)
    return draw_forest(effects, checked_xlim(xlim, effects.view.measure), ax=ax, figure=figure)


def checked_xlim(xlim: Sequence[float] | None, measure: str) -> Array | None:
    """On the scale where effects are compared."""
    if xlim is None:
        return None
    ends = np.array([number("xlim", end) for end in as_values(xlim)])
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"xlim takes the axis's two ends, the lower first, and not {xlim!r}.")
    if MEASURES[measure].is_ratio and ends[0] <= 0:
        raise InputError(
            f"The axis of measure={measure!r} is logarithmic, so xlim must be above 0."
        )
    return MEASURES[measure].scaled(ends)


def pages(effects: EffectTable) -> list[EffectTable]:
    """So that each stays legible on a sheet of paper."""
    heights = _layout(effects)[-1]
    return effects.pages(max(int(TALLEST_TABLE / heights.mean()), 4))


def _layout(effects: EffectTable) -> tuple[list[TextColumn], list[TextColumn], bool, Array]:
    """The columns left and right of the axis, whether they are stacked, and each line's height."""
    own_counts = any("\n" in cell for cells in effects.counts.values() for cell in cells.values())
    left, right = _columns(effects, stacked := len(effects.analyses) > 2 or own_counts)
    if AXIS + sum(map(_width, (*left, *right))) > WIDEST_PAGE:
        left, right = _columns(effects, stacked := True)
    lines = [[_lines(cell) for cell in column.cells] for column in (*left, *right)]
    padding = [4 if line.row is None else 3 + len(effects.analyses) for line in effects.lines]
    return left, right, stacked, LEADING * np.max(lines, axis=0) + padding


def draw_forest(
    effects: EffectTable, xlim: Array | None, ax: Axes | None = None, figure: Figure | None = None
) -> Axes:
    """The y axis counts points down the page, so that each line is as tall as its text."""
    left, right, stacked, heights = _layout(effects)
    edges = np.append(0, np.cumsum(heights))
    starts, ends = (np.cumsum([0, *map(_width, side)]) for side in (left[::-1], right))
    notes = _notes(effects, starts[-1] + AXIS + ends[-1])
    if ax is None:
        top = 10 + LEADING * max(_lines(column.title) for column in (*left, *right))
        bottom = 30 + LEADING * sum(_lines(note) + 0.4 for note in notes)
        bottom += 2.2 * LEADING * math.ceil((len(effects.analyses) + 2) / KEY_COLUMNS)
        bottom += LEADING * max(map(_lines, _sides(effects)), default=0)
        size = np.array([starts[-1] + AXIS + ends[-1] + 2 * GAP, top + edges[-1] + bottom])
        figure = drawing.new_figure(figure, *size / 72)
        figure.set_layout_engine("none")
        box = np.array([starts[-1] + GAP, bottom, AXIS, edges[-1]]) / np.tile(size, 2)
        ax = figure.add_axes(tuple(box))
    ax.set_ylim(edges[-1], 0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    middles = (edges[1:] + edges[:-1]) / 2
    ax.set_yticks([])
    _write(ax, left[0].title, (0, 0), (-starts[-1], 4), va="bottom")
    for line, text, y in zip(effects.lines, left[0].cells, middles, strict=True):
        indent, weight = (0, "bold") if line.row in (None, OVERALL) else (INDENT, "normal")
        _write(ax, text.rstrip(), (0, y), (indent - starts[-1], 0), fontweight=weight)
    for column, start in zip(left[:0:-1], starts, strict=False):
        _column(ax, column, middles, 0, -start - GAP)
    for column, end in zip(right, ends[1:], strict=True):
        _column(ax, column, middles, 1, end)
    _rules(ax, effects, edges, starts[-1], ends[-1])
    _scale(ax, effects, xlim)
    key = _intervals(ax, effects, middles, LEADING if stacked else 5.5)
    _footer(ax, effects, key + _references(ax, effects), notes, starts[-1])
    drawing.keep_text_literal(ax)
    return ax


def _lines(text: str) -> int:
    return text.count("\n") + 1


def _width(column: TextColumn) -> float:
    return GAP + max(drawing.text_width(text, FONT) for text in (column.title, *column.cells))


def _columns(effects: EffectTable, stacked: bool) -> tuple[list[TextColumn], list[TextColumn]]:
    """Those left of the axis, and right of it. Stacked analyses share a column, a line each."""
    labels = [drawing.wrapped(line.label, 30) for line in effects.lines]
    left = [TextColumn("Subgroup", [label + "   " for label in labels])]  # room for the indent
    for title, counts in effects.counts.items():
        name, _, unit = title.rpartition("\n")
        left.append(TextColumn(f"{drawing.wrapped(name, 12, 3)}\n{unit}", effects.by_line(counts)))
    analyses, right = effects.analyses, []
    if stacked:
        together = zip(effects.lines, *map(effects.texts, analyses), strict=True)
        cells = ["\n".join(parts) if line.row else "" for line, *parts in together]
        right.append(TextColumn(_heading(analyses, effects.view), cells))
    else:
        for each in analyses:
            heading = _heading([each], effects.view)
            if len(analyses) > 1 or each.title != MODEL:
                heading = f"{drawing.wrapped(each.title, 22, 3)}\n{heading}"
            right.append(TextColumn(heading, effects.texts(each)))
    for title, tests in effects.tests.items():
        right.append(TextColumn(drawing.wrapped(title, 12, 6), effects.by_heading(tests)))
    return left, right


def _heading(analyses: Iterable[Analysis], view: View) -> str:
    estimands = ", or ".join(dict.fromkeys(each.estimand for each in analyses))
    return f"{drawing.wrapped(capitalized(estimands), 21, 6)}\n({view.level} interval)"


def _write(
    ax: Axes, text: str, at: tuple[float, float], offset: tuple[float, float], **style: Any
) -> None:
    """`at` is a share of the axis's width, and a height in the table."""
    if text.strip():
        place = drawing.moved(ax, ax.get_yaxis_transform(), *offset)
        ax.text(*at, text, transform=place, **{"va": "center", "fontsize": FONT, **style})


def _column(ax: Axes, column: TextColumn, middles: Array, side: int, end: float) -> None:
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


def axis_ends(table: pd.DataFrame, view: View) -> Array:
    """For these intervals, the null and any margin, on the scale where effects are compared."""
    measure, threshold = view.scale, view.threshold
    with np.errstate(divide="ignore"):
        values = measure.scaled(_drawable(table).to_numpy())
    estimates, values = (each[np.isfinite(each)] for each in (values[:, 0], values))
    ends = np.array([values.min(), values.max()] if len(values) else [-1, 1])
    if measure.is_ratio and len(estimates):
        middle = np.median(estimates)
        ends = ends.clip(middle - np.log(WIDEST_RATIO), middle + np.log(WIDEST_RATIO))
    marks = [0.0] if measure.compares else []
    if threshold is not None:
        marks.append(float(measure.scaled(np.array(threshold))))
    ends = np.array([min([ends[0], *marks]), max([ends[1], *marks])])
    return ends + (np.ptp(ends) or 1) * np.array([-0.05, 0.05])


def _drawable(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[has_interval(table), ["estimate", "lower", "upper"]]


def _scale(ax: Axes, effects: EffectTable, xlim: Array | None) -> None:
    measure = effects.view.scale
    if xlim is None:
        xlim = axis_ends(effects.all_intervals, effects.view)
    low, high = xlim
    if measure.compares:
        ax.axvline(measure.null, color="0.2", linewidth=0.7)
    ax.tick_params(axis="x", labelsize=FONT)
    ax.locator_params(axis="x", nbins=5)
    if measure.is_ratio:
        drawing.log_axis(ax, "x", low, high)
    else:
        ax.set_xlim(low, high)


def _intervals(ax: Axes, effects: EffectTable, middles: Array, step: float) -> Key:
    key, (low, high) = [], ax.get_xlim()
    for index, analysis in enumerate(effects.analyses):
        table = _drawable(analysis.table)
        shown = [at for at, line in enumerate(effects.lines) if line.row in table.index]
        estimate, lower, upper = table.loc[[effects.lines[at].row for at in shown]].to_numpy().T
        y = middles[shown] + step * (index - (len(effects.analyses) - 1) / 2)
        style = drawing.style(index, 3 if index else 4.5)
        ends = lower.clip(low, high), upper.clip(low, high)
        ax.hlines(y, *ends, style["color"], linewidth=0.9 if index else 1.6)
        on_axis = np.where((low <= estimate) & (estimate <= high), estimate, np.nan)
        key.append((ax.plot(on_axis, y, ls="", **style)[0], analysis.title))
        for beyond, end, arrow in ((lower < low, low, "<"), (upper > high, high, ">")):
            x = np.full(beyond.sum(), end)
            ax.plot(x, y[beyond], arrow, color=style["color"], markersize=3.5, clip_on=False)
    return key if len(key) > 1 else []


def _references(ax: Axes, effects: EffectTable) -> Key:
    """The lines at the overall effect and at any margin, with their names."""
    key, drawn = [], set()
    for index, (_, _, table, arm) in enumerate(effects.analyses):
        overall = _drawable(table)["estimate"].get(OVERALL)
        if arm not in drawn and overall is not None:
            drawn.add(arm)
            line = ax.axvline(overall, c=drawing.style(index)["color"], lw=0.7, ls="--", zorder=1)
            key.append((line, "Overall effect"))
    key = key[:1]
    if (margin := effects.view.threshold) is not None:
        name = f"{capitalized(effects.words.margin(effects.view.measure, margin))}, {exact(margin)}"
        key.append((ax.axvline(margin, color=drawing.ALERT, lw=1.1, ls=":", zorder=1), name))
    return key


def _sides(effects: EffectTable) -> list[str]:
    sides = effects.words.sides(effects.view.measure)
    return [drawing.wrapped(capitalized(side), 22, 3) for side in sides]


def _notes(effects: EffectTable, width: float) -> list[str]:
    notes = [" ".join(effects.notes)]
    if effects.cautions:
        notes.append(f"Caution: {effects.cautions}.")
    return [drawing.wrapped(note, int(width / (0.56 * FONT)), 12) for note in notes]


def _footer(ax: Axes, effects: EffectTable, key: Key, notes: list[str], left: float) -> None:
    floor, down, sides = ax.get_ylim()[0], 20.0, _sides(effects)
    if sides:
        null, _ = (ax.transScale + ax.transLimits).transform((effects.view.scale.null, 0))
        null = float(np.clip(null, 0, 1))
        _write(ax, sides[0], (null, floor), (-14, -down), ha="right", va="top")
        _write(ax, sides[1], (null, floor), (14, -down), ha="left", va="top")
        _write(ax, "← →", (null, floor), (0, -down), ha="center", va="top")
        down += LEADING * max(map(_lines, sides)) + 6
    for note, colour in zip(notes, ("black", drawing.ALERT), strict=False):
        _write(ax, note, (0, floor), (-left, -down), va="top", color=colour)
        down += LEADING * (_lines(note) + 0.4)
    corner = drawing.moved(ax, ax.transAxes, -left, -down)
    ax.legend(
        [handle for handle, _ in key],
        [drawing.wrapped(title, 30, 2) for _, title in key],
        loc="upper left",
        bbox_to_anchor=(0, 0),
        bbox_transform=corner,
        ncols=KEY_COLUMNS,
        frameon=False,
        fontsize=FONT,
        borderaxespad=0,
        borderpad=0,
        handletextpad=0.4,
    )
