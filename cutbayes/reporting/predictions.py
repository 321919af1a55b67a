"""The plot of a posterior predictive check."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.arguments import Array, probability
from cutbayes.errors import InputError
from cutbayes.families.base import OUTCOME
from cutbayes.reporting import drawing
from cutbayes.results.posterior import CutFit

REPLICATES = 400
# Replicates times patients, so that a large registry still fits in memory.
MOST_REPLICATED = 40_000_000
GRID = 100


def plot_predictive(
    fit: CutFit, analyst: int = 2, *, ci_prob: float = 0.95, figure: Figure | None = None
) -> list[Axes]:
    """The data against an analyst's replicates of them, for each arm and source.

    On the left is each subgroup's mean. On the right, unless the outcome is binary, is its whole
    distribution. Data outside the replicates' interval show where the model does not fit.
    Returns the axes.
    """
    from cutbayes.workflow.prediction import model_and_posterior, replicates

    if not isinstance(fit, CutFit) or fit.kind != "fit":
        raise InputError(
            "plot_predictive needs a result of fit. For your own models, plot predictive(fit) "
            "with ArviZ."
        )
    tails = (1 + probability("ci_prob", ci_prob) * np.array([-1, 1])) / 2
    total = min(
        REPLICATES, MOST_REPLICATED // int(fit.counts().to_numpy().sum() // len(fit.factors))
    )
    model, posterior = model_and_posterior(fit, analyst, -(-total // fit.settings["chains"]))
    observed = model["observed"].get_value()
    drawn = replicates(model, posterior, fit.settings["random_seed"])[OUTCOME].reshape(
        -1, len(observed)
    )

    assert fit.study is not None
    study, likelihood = fit.study, fit.study.outcome_family
    rows = study.membership[:, : len(observed)]
    names = [f"Trial: {study.arms[0]}", f"Trial: {study.arms[1]}", *study.sources]
    codes = np.flatnonzero(~study.is_published[: study.groups[: len(observed)].max() + 1])
    names = [names[code] for code in codes]
    labels = [drawing.wrapped(label, 30, 2) for label in study.subgroups]
    height = max(0.7 + drawing.row_height(labels, 0.25) * len(labels), 2.0)
    columns = 1 if likelihood.outcome_label is None else 2
    figure = drawing.new_figure(figure, 3.5 + 3 * columns, 0.4 + height * len(names))
    axes = figure.subplots(len(names), columns, squeeze=False, sharex="col")
    for code, name, row in zip(codes, names, axes, strict=True):
        members = study.groups[: len(observed)] == code
        outcomes = observed[members], drawn[:, members]
        row[0].set_title(drawing.wrapped(name, 50, 2), fontsize=10, loc="left")
        drawing.label_rows(row[0], labels)
        own, replicated = map(likelihood.tally, outcomes)
        _draw_means(row[0], rows[:, members], own, replicated, tails)
        if columns == 2:
            _draw_distribution(row[1], *outcomes, tails)
    for ax, label in zip(
        axes[-1], (likelihood.tally_label, likelihood.outcome_label), strict=False
    ):
        ax.set_xlabel(label, fontsize=9)
    legend = ["Observed", f"{ci_prob * 100:g}% of Analyst {analyst}'s replicates"]
    handles = [axes[0, 0].lines[0], axes[0, 0].collections[0]]
    figure.legend(handles, legend, loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    drawing.keep_text_literal(figure)
    return list(axes.flat)


def _draw_means(ax: Axes, rows: Array, observed: Array, drawn: Array, tails: Array) -> None:
    present = np.flatnonzero(rows.any(axis=1))
    ends = [np.quantile(drawn[:, rows[k]].mean(axis=1), tails) for k in present]
    ax.hlines(present, *np.transpose(ends), color=drawing.COLOURS[0], alpha=0.35, linewidth=7)
    ax.plot([observed[rows[k]].mean() for k in present], present, "o", color="black", ms=4)
    ax.tick_params(axis="x", labelsize=9, labelbottom=True)


def _draw_distribution(ax: Axes, observed: Array, drawn: Array, tails: Array) -> None:
    levels = np.linspace(0.001, 0.999, GRID)
    grid = np.unique([np.quantile(part, levels, method="nearest") for part in (observed, drawn)])
    curves = np.array([np.searchsorted(np.sort(row), grid, "right") for row in (observed, *drawn)])
    curves = curves / len(observed)
    low, high = np.quantile(curves[1:], tails, axis=0)
    ax.fill_between(grid, low, high, step="post", color=drawing.COLOURS[0], alpha=0.35, linewidth=0)
    ax.step(grid, curves[0], where="post", color="black", linewidth=1)
    ax.set_ylabel("Share at or below", fontsize=9)
    ax.tick_params(labelsize=9, labelbottom=True)
    ax.spines[["top", "right"]].set_visible(False)
