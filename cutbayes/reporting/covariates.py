"""Plots of how the external patients' covariates compare with the trial's."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.errors import InputError
from cutbayes.reporting import drawing
from cutbayes.results.base import Result, require_result
from cutbayes.results.words import Words

CONVENTIONAL_IMBALANCE = 0.1


def plot_balance(result: Result, *, figure: Figure | None = None) -> Axes:
    """Standardized mean differences, before and after any weighting. Returns the axes.

    Small marks show each subgroup's own.
    """
    table = require_result(result).balance()
    table = table[table["unweighted"].notna().groupby("source").transform("any")]
    if table.empty:
        raise InputError("This study has no external covariates, so there is no balance to plot.")
    several = table.index.get_level_values("source").nunique() > 1
    words = Words(result.about)
    labels = [
        drawing.wrapped(words(name) + f" ({words(source)})" * several, 40)
        for source, name in table.index
    ]
    ax = drawing.new_figure(
        figure, 7.5, 1.5 + drawing.row_height(labels, 0.3) * len(labels)
    ).subplots()
    drawing.label_rows(ax, labels)
    ax.axvspan(-CONVENTIONAL_IMBALANCE, CONVENTIONAL_IMBALANCE, color="0.93", zorder=0)
    ax.axvline(0, color="0.3", linewidth=0.8, linestyle=":")
    series = {"unweighted": 2, "weighted": 0} if result.is_weighted else {"unweighted": 2}
    within = result.tables.get("subgroup_balance") if len(result.subgroups) > 1 else None
    for index, (column, look) in enumerate(series.items()):
        y = np.arange(len(table)) + 0.3 * (index - (len(series) - 1) / 2)
        ax.plot(table[column], y, linestyle="", label=column.capitalize(), **drawing.style(look))
        if within is not None:
            rows = table.index.get_indexer(within.index.droplevel("subgroup"))
            within, rows = within[rows >= 0], rows[rows >= 0]
            label = f"{column.capitalize()}, in a subgroup"
            ax.plot(within[column], y[rows], "|", color=drawing.COLOURS[look], label=label)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    ax.set_xlabel("Standardized mean difference, external minus trial (±0.1 shaded)", fontsize=9)
    drawing.keep_text_literal(ax)
    return ax


def plot_overlap(result: Result, *, figure: Figure | None = None) -> list[Axes]:
    """Histograms of the covariates' propensity score, one panel per source. Returns the axes."""
    table = require_result(result).overlap()
    if table.empty:
        raise InputError("This study has no external covariates, so there is no overlap to plot.")
    sources = table.groupby("source", sort=False)
    axes = drawing.panels(figure, sources.ngroups)
    for ax, (name, bins) in zip(axes, sources, strict=True):
        edges = np.append(bins["low"], bins["high"].iloc[-1])
        ax.stairs(bins["trial"], edges, fill=True, color="0.8", label="Trial")
        ax.stairs(
            bins["external"], edges, color=drawing.COLOURS[2], linewidth=1.5, label="External"
        )
        if result.is_weighted:
            ax.stairs(
                bins["weighted"],
                edges,
                color=drawing.COLOURS[0],
                linestyle="--",
                linewidth=1.5,
                label="Weighted",
            )
        ax.set_title(drawing.wrapped(Words(result.about)(name)), fontsize=10)
    axes[0].legend(frameon=False, fontsize=9)
    axes[0].set_ylabel("Share of patients", fontsize=9)
    axes[0].figure.supxlabel(
        "Propensity score's log-odds, in sds from the trial's mean", fontsize=9
    )
    drawing.keep_text_literal(axes[0].figure)
    return axes
