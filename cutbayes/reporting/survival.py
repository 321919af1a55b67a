"""Each arm's survival curve, over what the patients showed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, label_of
from cutbayes.reporting import drawing
from cutbayes.results.base import Result, require_result
from cutbayes.results.posterior import CutFit
from cutbayes.results.words import Words
from cutbayes.study.model import TRIAL

_COLOURS = {"treated": drawing.COLOURS[0], "control": drawing.COLOURS[2]}
_OF_SOURCES = [drawing.COLOURS[index] for index in (1, 3, 4, 5, 6)]


def plot_survival(
    fit: Result, *, subgroups: object = None, ci_prob: float = 0.95, figure: Figure | None = None
) -> list[Axes]:
    """`fit.curves()`, over the Kaplan-Meier curves of both arms and of each source.

    The Kaplan-Meier curves are unadjusted, and are read off at a hundred equal steps of time.

    Parameters
    ----------
    fit : CutFit
    subgroups : label or list, optional
        The rows to show, a panel each. The default is all of them, and "Overall".
    ci_prob : float
    figure : optional
        An empty Matplotlib figure to size and fill.

    Returns
    -------
    list of matplotlib.axes.Axes
    """
    if not isinstance(require_result(fit), CutFit):
        raise InputError("estimate harmonizes differences only. Use fit for each arm's survival.")
    assert isinstance(fit, CutFit)
    curves, words, rows = fit.curves(ci_prob=ci_prob), Words(fit.about), [*fit.subgroups, OVERALL]
    if subgroups is not None:
        rows = [choice("subgroups", label_of(row), rows) for row in as_values(subgroups)]
    if not rows:
        raise InputError("subgroups names no row to draw.")
    axes = drawing.panels(figure, len(rows), sharey=True)
    for ax, row in zip(axes, rows, strict=True):
        _panel(ax, curves.loc[row], fit.tables["kaplan_meier"].loc[row], words, ci_prob)
        ax.set_title(drawing.wrapped(words(row), 34, 3), fontsize=9)
    whole, unit = axes[0].figure, words.time_unit
    whole.supxlabel(f"Time ({unit})" if unit else "Time", fontsize=9)
    whole.supylabel(drawing.wrapped(f"{words.outcome}: share with no event", 45), fontsize=9)
    handles = axes[0].get_lines()
    names = [str(line.get_label()) for line in handles]
    columns = 3 if len(rows) > 2 else 2
    whole.legend(
        handles, names, loc="outside upper center", ncols=columns, frameon=False, fontsize=8
    )
    drawing.keep_text_literal(whole)
    return axes


def _panel(ax: Axes, curves: pd.DataFrame, seen: pd.DataFrame, words: Words, prob: float) -> None:
    names = dict(zip(("control", "treated"), words.arms, strict=True))
    grid = np.linspace(0, curves.index.get_level_values("time").max(), seen.shape[1])
    for index, ((source, arm), steps) in enumerate(seen.iterrows()):
        if source == TRIAL:
            own, colour, name = curves.loc[arm], _COLOURS[arm], drawing.wrapped(names[arm], 26, 2)
            ax.fill_between(own.index, own["lower"], own["upper"], color=colour, alpha=0.15, lw=0)
            ax.plot(own["mean"], color=colour, lw=1.8, label=f"{name}: model, {prob * 100:g}% band")
        else:
            colour = _OF_SOURCES[(index - 2) % len(_OF_SOURCES)]
            name = drawing.wrapped(words(source), 26, 2)
        dashes, label = "-" if source == TRIAL else "--", f"{name}: Kaplan-Meier"
        ax.step(grid, steps, where="post", color=colour, lw=0.7, ls=dashes, label=label)
    ax.set(xlim=(0, grid[-1]), ylim=(0, 1.02))
