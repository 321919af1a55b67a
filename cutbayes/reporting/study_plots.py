"""Plots of the patients: a smooth factor, their covariates, and their replicates."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.arguments import Array, choice, probability
from cutbayes.errors import InputError
from cutbayes.families.base import OUTCOME
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.progress import announced
from cutbayes.reporting import drawing
from cutbayes.reporting.effects import titles
from cutbayes.reporting.forest import axis_ends
from cutbayes.results.base import Arms, Result, by_pair, require_result
from cutbayes.results.posterior import CutFit
from cutbayes.results.printing import percent
from cutbayes.results.summaries import View
from cutbayes.results.words import Words

CONVENTIONAL_IMBALANCE = 0.1
REPLICATES = 400
# Replicates times patients, so that a large registry still fits in memory.
MOST_REPLICATED = 40_000_000
GRID = 100


def plot_modifier(
    result: Result,
    name: str,
    *,
    measure: str = DIFFERENCE,
    ci_prob: float = 0.95,
    treated: Arms = None,
    control: Arms = None,
    figure: Figure | None = None,
) -> list[Axes]:
    """The effect along a smooth factor, with a panel for each treated arm. Returns the axes.

    Each point is a row of `summary`: the effect among the patients near that value. With it are
    its pointwise band, the trial's own curve, the overall effect, and where the patients lie.
    """
    about = require_result(result).about
    if not about.smooth:
        raise InputError("plot_modifier needs a study that was loaded with smooth=.")
    peaks = about.smooth[choice("name", name, about.smooth)]
    rows, spread = list(result.factors[name][: len(peaks)]), result.table("spread").xs(name)
    pairs, analyses = result.comparisons(treated, control).pairs, result.usual_analyses
    view = View(measure, None, ci_prob)
    curves = [by_pair(result, analysis, view, pairs) for analysis in analyses]
    axes = drawing.panels(figure, len(pairs), sharey=True, below=0.6)
    for ax, pair, tables in zip(axes, pairs, zip(*curves, strict=True), strict=True):
        words, key = Words(about, pair), list[tuple[object, str]]()
        for index, (analysis, table) in enumerate(zip(analyses, tables, strict=True)):
            curve, style = table.loc[rows], drawing.style(index)
            (line,) = ax.plot(peaks, curve["estimate"], ls="--" if index else "-", **style)
            key.append((line, f"{titles(result)[analysis]}, with {view.level} band"))
            if index:
                ax.plot(peaks, curve[["lower", "upper"]], color=style["color"], lw=0.6, ls="--")
            else:
                ax.fill_between(peaks, curve["lower"], curve["upper"], fc=style["color"], alpha=0.2)
        overall = tables[0].loc[OVERALL, "estimate"]
        key.append((ax.axhline(overall, color=drawing.COLOURS[2], lw=1), "Overall"))
        heights, widths = 0.12 * spread["share"] / spread["share"].max(), spread.eval("high - low")
        floor: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "zorder": 0}
        bars = ax.bar(spread["low"], heights, widths, align="edge", color="0.8", **floor)
        key.append((bars[0], "The trial's patients"))
        drawing.title(ax, words.order(measure))
        ax.set_xlabel(drawing.wrapped(words(name), 40))
        if MEASURES[measure].compares:
            drawing.reference(ax, MEASURES[measure].null)
    shown = pd.concat([table.loc[[*rows, OVERALL]] for tables in curves for table in tables])
    low, high = axis_ends(shown, view)
    low -= 0.14 * (high - low)  # room for the patients
    if MEASURES[measure].is_ratio:
        drawing.log_axis(axes[0], "y", low, high)
    else:
        axes[0].set_ylim(low, high)
    what = words.between(pairs).measure(measure)
    axes[0].set_ylabel(drawing.wrapped(f"{words.outcome}: {what}", 40))
    return drawing.finish(axes, key)


def plot_balance(result: Result, *, figure: Figure | None = None) -> Axes:
    """Standardized mean differences, before and after any weighting. Returns the axes.

    Small marks show each subgroup's own.
    """
    table = require_result(result).balance()
    table = table[table["unweighted"].notna().groupby("source").transform("any")]
    if table.empty:
        raise InputError("This study has no external covariates, so there is no balance to plot.")
    words, several = result.words, len(table.index.unique("source")) > 1
    labels = [
        f"{words(name)} ({words(of)})" if several else words(name) for of, name in table.index
    ]
    ax, key = drawing.rows(figure, [drawing.wrapped(label, 40) for label in labels]), []
    ax.axvspan(-CONVENTIONAL_IMBALANCE, CONVENTIONAL_IMBALANCE, color="0.93", zorder=0)
    drawing.reference(ax, 0, vertical=True)
    series = {"unweighted": 2, "weighted": 0} if result.is_weighted else {"unweighted": 2}
    within = result.tables.get("subgroup_balance") if len(result.subgroups) > 1 else None
    for index, (column, look) in enumerate(series.items()):
        y = np.arange(len(table)) + 0.3 * (index - (len(series) - 1) / 2)
        (line,) = ax.plot(table[column], y, linestyle="", **drawing.style(look, 6))
        key.append((line, column.capitalize()))
        if within is not None:
            rows = table.index.get_indexer(within.index.droplevel("subgroup"))
            marks = within[column][rows >= 0], y[rows[rows >= 0]]
            (line,) = ax.plot(*marks, "|", color=drawing.COLOURS[look])
            key.append((line, f"{column.capitalize()}, in a subgroup"))
    ax.set_xlabel("Standardized mean difference, external minus trial (±0.1 shaded)")
    return drawing.finish([ax], key)[0]


def plot_overlap(result: Result, *, figure: Figure | None = None) -> list[Axes]:
    """Histograms of the covariates' propensity score, one panel per source. Returns the axes."""
    table = require_result(result).overlap()
    if table.empty:
        raise InputError("This study has no external covariates, so there is no overlap to plot.")
    sources = table.groupby("source", sort=False)
    axes = drawing.panels(figure, sources.ngroups)
    series = [("external", 2, "-")] + ([("weighted", 0, "--")] if result.is_weighted else [])
    for ax, (name, bins) in zip(axes, sources, strict=True):
        edges = np.append(bins["low"], bins["high"].iloc[-1])
        key = [(ax.stairs(bins["trial"], edges, fill=True, color="0.8"), "Trial")]
        for column, look, dashes in series:
            steps = ax.stairs(bins[column], edges, color=drawing.COLOURS[look], ls=dashes, lw=1.5)
            key.append((steps, column.capitalize()))
        drawing.title(ax, result.words(name))
    axes[0].set_ylabel("Share of patients")
    axes[0].figure.supxlabel("Propensity score's log-odds, in sds from the trial's mean")
    return drawing.finish(axes, key)


def plot_predictive(
    fit: CutFit,
    analyst: int = 2,
    *,
    ci_prob: float = 0.95,
    figure: Figure | None = None,
    progressbar: bool = True,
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
    patients = int(fit.counts().to_numpy().sum() // len(fit.factors))
    total = min(REPLICATES, MOST_REPLICATED // patients)
    model, posterior = model_and_posterior(fit, analyst, -(-total // fit.settings["chains"]))
    observed = model["observed"].get_value()
    with announced(progressbar, "predicting"):
        drawn = replicates(model, posterior, fit.settings["random_seed"])[OUTCOME]
    drawn = drawn.reshape(-1, len(observed))
    assert fit.study is not None
    study, family = fit.study.with_outcomes, fit.study.outcome_family
    # With competing risks, the patients stand once for each cause.
    size, words = len(observed) // family.causes, fit.words
    rows, groups = study.membership[:, :size], study.groups[:size]
    names = [*(f"Trial: {arm}" for arm in words.arms), *map(words, study.sources)]
    causes = [", the event", ", competing events"] if family.causes > 1 else [""]
    codes = np.flatnonzero(~study.is_published[: groups.max() + 1])
    parts = list(product(codes, enumerate(causes)))
    labels = [drawing.wrapped(words(label), 30, 2) for label in study.subgroups]
    height = max(0.7 + drawing.rows_height(labels, 0.25), 2.0)
    columns = 1 if family.outcome_label is None else 2
    figure = drawing.new_figure(figure, 3.5 + 3 * columns, 0.4 + height * len(parts))
    axes = figure.subplots(len(parts), columns, squeeze=False, sharex="col")
    for (code, (cause, which)), row in zip(parts, axes, strict=True):
        members = np.flatnonzero(groups == code)
        outcomes = observed[cause * size + members], drawn[:, cause * size + members]
        row[0].set_title(drawing.wrapped(names[code] + which, 50, 2), loc="left")
        drawing.label_rows(row[0], labels)
        _draw_means(row[0], rows[:, members], tails, *map(family.tally, outcomes))
        if columns == 2:
            _draw_distribution(row[1], *outcomes, tails)
    for ax, label in zip(axes[-1], (family.tally_label, family.outcome_label), strict=False):
        ax.set_xlabel(label)
    band = (
        f"{percent(ci_prob)} of the {'overall' if analyst == 1 else 'subgroup'} model's replicates"
    )
    key = [(axes[0, 0].lines[0], "Observed"), (axes[0, 0].collections[0], band)]
    return drawing.finish(list(axes.flat), key)


def _draw_means(ax: Axes, rows: Array, tails: Array, observed: Array, drawn: Array) -> None:
    present = np.flatnonzero(rows.any(axis=1))
    weights = rows[present].T / rows[present].sum(axis=1)
    ends = np.quantile(drawn @ weights, tails, axis=0)
    ax.hlines(present, *ends, color=drawing.COLOURS[0], alpha=0.35, linewidth=7)
    ax.plot(observed @ weights, present, "o", color="black", ms=4)
    ax.tick_params(axis="x", labelbottom=True)


def _draw_distribution(ax: Axes, observed: Array, drawn: Array, tails: Array) -> None:
    levels = np.linspace(0.001, 0.999, GRID)
    grid = np.unique([np.quantile(part, levels, method="nearest") for part in (observed, drawn)])
    curves = np.array([np.searchsorted(np.sort(row), grid, "right") for row in (observed, *drawn)])
    curves = curves / len(observed)
    low, high = np.quantile(curves[1:], tails, axis=0)
    ax.fill_between(grid, low, high, step="post", color=drawing.COLOURS[0], alpha=0.35, linewidth=0)
    ax.step(grid, curves[0], where="post", color="black", linewidth=1)
    ax.set_ylabel("Share at or below")
    ax.tick_params(labelbottom=True)
    ax.spines[["top", "right"]].set_visible(False)
