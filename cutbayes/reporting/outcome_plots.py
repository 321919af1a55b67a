"""Each arm's outcome as it was observed: curves of survival, courses over visits, and levels."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import stdtrit

from cutbayes.arguments import Array, choice, probability
from cutbayes.errors import InputError
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, label_of
from cutbayes.reporting import drawing
from cutbayes.results.base import Result, by_pair, require_result
from cutbayes.results.posterior import CutFit
from cutbayes.results.printing import percent
from cutbayes.results.summaries import View
from cutbayes.study.records import TRIAL

# By arm, with the control first, and then by source.
_COLOURS = [drawing.COLOURS[index] for index in (2, 0, 3, 4, 5, 6, 1)]
# In points: how far below a panel its counts begin, their spacing, and the gap to their names.
COUNTS_BELOW, LEADING, NAME_GAP = 38, 10, 18
# A level with a smaller share of its bar than this has no room for its percentage.
LEAST_LABELLED = 0.045


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _rows(result: Result, subgroups: object) -> list[str]:
    rows = [*result.subgroups, OVERALL]
    if subgroups is not None:
        rows = [choice("subgroups", label_of(row), rows) for row in as_values(subgroups)]
    if not rows:
        raise InputError("subgroups names no row to draw.")
    return rows


def plot_survival(
    fit: Result, *, subgroups: object = None, ci_prob: float = 0.95, figure: Figure | None = None
) -> list[Axes]:
    """The Kaplan-Meier curves of each arm and source, with the numbers at risk.

    With competing risks they are Aalen-Johansen curves of cumulative incidence. They are
    unadjusted, and are read off at a hundred equal steps of time. A fit adds its own `curves()`.
    Each of `subgroups` has a panel: by default every row, and "Overall". As in all the plots,
    `figure` may be an empty Matplotlib figure to size and fill. Returns the axes.
    """
    if not require_result(fit).has_table("kaplan_meier"):
        raise InputError("plot_survival needs a result with family='survival', and its curves.")
    about, words, rows, model = fit.about, fit.words, _rows(fit, subgroups), None
    ci_prob, seen = probability("ci_prob", ci_prob), fit.table("kaplan_meier")
    if isinstance(fit, CutFit):
        with suppress(InputError):  # not every model gives each arm's outcome
            model = fit.curves(ci_prob=ci_prob)
    at_risk = fit.table("at_risk") if fit.has_table("at_risk") else None
    names = [*words.arms, *map(words, about.sources)]
    estimator, what = "Kaplan-Meier", "share with no event"
    if about.causes > 1:
        estimator, what = "Aalen-Johansen", "cumulative incidence"
    banded = f"model, {percent(ci_prob)} band"
    dashes = ["-" if index < len(words.arms) else "--" for index in range(len(names))]
    key = [(Line2D([], [], c=_colour(at), ls=dashes[at]), name) for at, name in enumerate(names)]
    key.append((Line2D([], [], c="black", lw=0.8), estimator))
    if model is not None:
        key.append((Line2D([], [], c="black", lw=1.8), banded.capitalize()))
    along = f"Time ({about.time_unit})" if about.time_unit else "Time"
    axes = _panels(figure, [*map(words, rows)], names, key, along, f"{words.outcome}: {what}")
    grid = np.linspace(0, about.times[-1], seen.shape[1])
    for ax, row in zip(axes, rows, strict=True):
        for index, ((source, arm), steps) in enumerate(seen.xs(row).iterrows()):
            colour, label = _colour(index), f"{names[index]}: {estimator}"
            ax.step(grid, steps, dashes[index], where="post", c=colour, lw=0.8, label=label)
            if source == TRIAL and model is not None:
                curve = model.xs(row).xs(arm)
                ax.fill_between(curve.index, curve["lower"], curve["upper"], fc=colour, alpha=0.12)
                ax.plot(curve["mean"], color=colour, lw=1.8, label=f"{names[index]}: {banded}")
        if at_risk is not None:
            times = at_risk.columns.astype(float)
            ax.set_xticks(times, at_risk.columns)
            _counts_below(ax, "At risk", names, times, at_risk.xs(row).to_numpy())
        ax.set_xlim(-0.04 * grid[-1], 1.02 * grid[-1])
    axes[0].set_ylim(0, None if about.causes > 1 else 1.02)
    drawing.keep_text_literal(axes[0].figure)
    return axes


def plot_visits(
    result: Result,
    *,
    subgroups: object = OVERALL,
    ci_prob: float = 0.95,
    figure: Figure | None = None,
) -> list[Axes]:
    """Each arm's mean at each visit among those who were seen, with their number.

    Those who stay may differ from those who leave. So beside the last visit stands the model's mean
    for all who were randomized. Each of `subgroups` has a panel, and None gives every row one.
    Returns the axes.
    """
    table, words = require_result(result).visits(), result.words
    rows, ci_prob = _rows(result, subgroups), probability("ci_prob", ci_prob)
    modelled: list[pd.DataFrame] = []
    with suppress(InputError):  # not every model gives each arm's outcome
        pairs = result.comparisons().pairs
        modelled = by_pair(result, result.unshrunk, View("control", None, ci_prob), pairs[:1])
        modelled += by_pair(result, result.unshrunk, View("treated", None, ci_prob), pairs)
    level = f"{percent(ci_prob)} interval"
    key = [(Line2D([], [], c=_colour(at)), name) for at, name in enumerate(words.arms)]
    key.append((Line2D([], [], c="black", marker="o", ms=4), f"Those seen, {level}"))
    if modelled:
        diamond = Line2D([], [], c="black", marker="D", mfc="white", ls="")
        key.append((diamond, "All randomized, by the model"))
    along, visits = _shared_word(words.labelled("visit", result.about.visits))
    # With a column for each visit, the outcome's own name is that of the last.
    up = "Mean" if words.outcome == result.about.visits[-1] else f"{words.outcome}: mean"
    axes = _panels(figure, [*map(words, rows)], words.arms, key, along, up)
    room = 0.9 * 72 * axes[0].bbox.width / axes[0].figure.dpi / len(visits)
    x, step = np.arange(len(visits)), 0.24 / len(result.arms)
    for ax, row in zip(axes, rows, strict=True):
        courses = [table.xs(arm).xs(row) for arm in result.arms]
        for index, course in enumerate(courses):
            shift, n = step * (index - (len(courses) - 1) / 2), course["n"].to_numpy()
            reach = stdtrit(n - 1, (1 + ci_prob) / 2) * course["sd"] / np.sqrt(n)
            style: dict[str, Any] = {"c": _colour(index), "lw": 1.2, "ms": 4}
            ax.errorbar(x + shift, course["mean"], reach, marker="o", elinewidth=0.8, **style)
            if modelled:
                at, mean = x[-1] + 0.4 + shift, modelled[index].loc[row]
                ax.vlines(at, mean["lower"], mean["upper"], _colour(index), lw=0.8)
                ax.plot(at, mean["estimate"], "D", mfc="white", **style)
        ax.set_xticks(x, visits, size=_fitting(visits, room, drawing.FONT))
        ax.set_xlim(-0.3, x[-1] + 0.7)
        size = _fitting([f"{table['n'].max():,.0f}"], room, 8)
        _counts_below(ax, "Seen", words.arms, x, np.array([each["n"] for each in courses]), size)
    drawing.keep_text_literal(axes[0].figure)
    return axes


def plot_levels(
    result: Result, *, subgroups: object = OVERALL, figure: Figure | None = None
) -> Axes:
    """For an ordinal outcome, a stacked bar of each arm's levels, in percent of its patients.

    Each of `subgroups` has a bar for each arm and source, and None gives every row its bars.
    Returns the axes.
    """
    about, words = require_result(result).about, result.words
    if not about.levels:
        raise InputError("plot_levels needs a study with family='ordinal'.")
    rows, counts = _rows(result, subgroups), result.observed().filter(regex="^level ")
    names = [*words.arms, *map(words, about.sources)]
    order = [*range(1, len(words.arms)), 0, *range(len(words.arms), len(names))]  # control last
    tallies = np.vstack([counts.xs(row).to_numpy(float)[order] for row in rows])
    totals = tallies.sum(axis=1)
    labels = [
        f"{words(row)}, {names[at]}" if rows != [OVERALL] else names[at]
        for row in rows
        for at in order
    ]
    labels = [
        drawing.wrapped(f"{label} (n\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{n:,.0f})", 44, 2)
        for label, n in zip(labels, totals, strict=True)
    ]
    y = np.arange(len(labels)) + 0.5 * (np.arange(len(labels)) // len(names))
    ax = drawing.rows(figure, labels)
    ax.set(yticks=y, yticklabels=labels, ylim=(y[-1] + 0.6, -0.6), xlim=(0, 100))
    shares = tallies / np.maximum(totals, 1e-12)[:, None]
    starts, key = np.cumsum(shares, axis=1) - shares, []
    for at, level in enumerate(words.levels):
        depth = 0.08 + 0.87 * at / (len(about.levels) - 1)
        colour, share = colormaps["Blues"](depth), shares[:, at]
        bars = ax.barh(y, 100 * share, 0.8, left=100 * starts[:, at], fc=colour, ec="0.3", lw=0.4)
        key.append((bars[0], level))
        middles, ink = 100 * (starts[:, at] + share / 2), "white" if depth > 0.6 else "k"
        for line in np.flatnonzero(share >= LEAST_LABELLED):
            x = middles[line]
            ax.text(x, y[line], f"{100 * share[line]:.0f}", c=ink, ha="center", va="center")
    better = {None: "", True: "; higher is better", False: "; lower is better"}
    along = f"{words.outcome}: percent of patients, lowest level first"
    ax.set_xlabel(drawing.wrapped(along + better[about.higher_is_better], 80))
    return drawing.finish([ax], key)[0]


def _shared_word(visits: Sequence[str]) -> tuple[str, list[str]]:
    """The axis's label, and its ticks'. "Week 2" and "Week 4" are 2 and 4 along "Week"."""
    first, _, rest = zip(*(visit.partition(" ") for visit in visits), strict=True)
    if len(set(first)) == 1 and all(rest):
        return _short(first[0]), [*map(_short, rest)]
    return "Visit", [*map(_short, visits)]


def _fitting(texts: Sequence[str], room: float, size: float) -> float:
    """The size of type, up to this one, at which each text has room. All are in points."""
    return min(size, room / max(drawing.text_width(text, 1) for text in texts))


def _short(name: str) -> str:
    return drawing.wrapped(name if len(name) <= 24 else f"{name[:12]}…{name[-11:]}")


def _panels(
    figure: Figure | None,
    titles: Sequence[str],
    names: Sequence[str],
    key: Sequence[tuple[Any, str]],
    along: str,
    up: str,
) -> list[Axes]:
    """With room for a line of counts under each panel, for each of `names`.

    The margins are worked out here, in points, since Matplotlib would take seconds to find them.
    """
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    lines = -(-len(titles) // columns)
    titles, up = [drawing.wrapped(title, 34, 3) for title in titles], drawing.wrapped(up, 45)
    widest = max(drawing.text_width(_short(name), 8) for name in names)
    left = max(widest + NAME_GAP, 40) + 8 + 12 * (1 + up.count("\n"))
    panel = np.array([310, 170] if len(titles) == 1 else [185, 120])
    above = 10 + 11 * max(1 + title.count("\n") for title in titles)
    below, gap = COUNTS_BELOW + LEADING * len(names) + 2, 22
    width = left + columns * (panel[0] + gap)
    figure = drawing.new_figure(figure, width / 72, 1)
    figure.set_layout_engine("none")
    top = drawing.add_key(figure, key, "upper center")
    height = top + lines * (above + panel[1] + below)
    figure.set_figheight(height / 72)
    spacing = {
        "left": left / width,
        "right": 1 - gap / width,
        "top": 1 - (top + above) / height,
        "bottom": below / height,
        "wspace": gap / panel[0],
        "hspace": (above + below) / panel[1],
    }
    places, axes = figure.add_gridspec(lines, columns, **spacing), list[Axes]()
    for at, title in enumerate(titles):
        ax = figure.add_subplot(places[at], sharey=axes[0] if axes else None)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=drawing.FONT, labelleft=at % columns == 0)
        ax.set_title(title, size=drawing.FONT, y=1)
        ax.set_xlabel(along, size=8)
        ax.xaxis.set_label_coords(0.5, -18 / panel[1])
        ax.yaxis.set_label_coords(0, 0.5)  # or Matplotlib would measure the ticks to place it
        axes.append(ax)
    middle = (spacing["top"] + spacing["bottom"]) / 2
    figure.supylabel(up, x=5 / width, y=middle, size=drawing.FONT)
    return axes


def _counts_below(
    ax: Axes, title: str, names: Sequence[str], x: Any, counts: Array, size: float = 8
) -> None:
    """A line for each name, of which only the first column of panels has the names."""
    depths = [-COUNTS_BELOW - LEADING * line for line in range(-1, len(names))]
    is_first = ax.get_subplotspec().is_first_col()  # type: ignore[union-attr]
    beside = [drawing.moved(ax, ax.transAxes, -NAME_GAP, depth) for depth in depths]
    if is_first:
        ax.text(0, 0, title, transform=beside[0], style="italic", ha="right", size=8)
    for line, (name, numbers) in enumerate(zip(names, counts, strict=True)):
        colour = _colour(line)
        under = drawing.moved(ax, ax.get_xaxis_transform(), 0, depths[line + 1])
        if is_first:
            ax.text(0, 0, _short(name), transform=beside[line + 1], c=colour, ha="right", size=8)
        for at, number in zip(x, numbers, strict=True):
            ax.text(at, 0, f"{number:,.0f}", transform=under, ha="center", c=colour, size=size)
