"""Plots of sensitivity analyses and of planning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.labels import label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.reporting import drawing
from cutbayes.results.words import capitalized

MOST_VARIABLES = 6  # in the plot of `modular.path`
METRICS = ("bias", "sd", "rmse", "coverage", "width", "power", "success")
USUAL_METRICS = ("bias", "rmse", "coverage")
_AXIS_LABELS = {
    "fraction": "Fraction harmonized (0 is uncorrected)",
    "power_prior": "Power prior (0 is the trial alone)",
    "prior_scale": "Multiple of the prior scales",
    "sample": "Sampled prevalence",
    "left_out": "Source left out",
    "hazard_factor": "Multiple of the hazard after censoring",
}
_WORDS = {
    "trial_only": "Trial only",
    "adaptive": "With external controls",
    "fit": "Bayesian fit",
    "bd": "Bias-directed",
    "vd": "Variance-directed",
    "pooled": "Pooled",
    "oracle": "Bias known",
    "sd": "standard deviation",
    "rmse": "root mean squared error",
}


def plot_sensitivity(data: xr.Dataset, *, figure: Figure | None = None) -> list[Axes]:
    """Draw the result of any function in `cutbayes.sensitivity`, or of `modular.path`.

    Returns the axes.
    """
    if not isinstance(data, xr.Dataset) or "reading" not in data.attrs:
        raise InputError("plot_sensitivity takes the result of a function in cutbayes.sensitivity.")
    data = arm_by_arm(data)
    if "elpd" in data:
        axes = _influence_panels(data, figure)
    else:
        axes = [_tipping(data, figure)] if "tipping_point" in data else _paths(data, figure)
    drawing.keep_text_literal(axes[0].figure)
    return axes


def arm_by_arm(data: xr.Dataset) -> xr.Dataset:
    """Each comparison's rows in turn, named with its treated arm."""
    if "treated" not in data.dims:
        return data
    parts = [
        data.sel(treated=arm, drop=True).assign_coords(
            label=("subgroup", [f"{label}, with {arm}" for label in _labels(data)])
        )
        for arm in data["treated"].to_numpy()
    ]
    return xr.concat(parts, "subgroup", data_vars="all")


def _labels(data: xr.Dataset) -> list[str]:
    return data.coords.get("label", data["subgroup"]).to_numpy().tolist()


def _paths(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
    dims = [str(dim) for dim in data["estimate"].dims if dim != "subgroup"]
    flat = data[["estimate", "lower", "upper"]].stack(point=dims)
    points = flat.indexes["point"].tolist()
    is_curve = len(dims) == 1 and data[dims[0]].dtype.kind == "f"
    x = data[dims[0]].to_numpy() if is_curve else np.arange(len(points))
    order, labels = np.argsort(x), _labels(data)
    axes = drawing.panels(figure, len(labels), 3 if len(labels) in (5, 6, 9) else 4, sharey=True)
    for index, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        estimate, lower, upper = (
            flat[name].to_numpy()[index] for name in ("estimate", "lower", "upper")
        )
        drawing.reference(ax, data.attrs["threshold"])
        ax.plot(
            x[order],
            estimate[order],
            linestyle="-" if is_curve else "",
            markersize=4,
            **drawing.style(0),
        )
        if is_curve:
            ax.fill_between(
                x[order],
                lower[order],
                upper[order],
                color=drawing.COLOURS[0],
                alpha=0.2,
                linewidth=0,
            )
        else:
            ax.vlines(x, lower, upper, color=drawing.COLOURS[0])
            ax.set_xticks(
                x, [drawing.wrapped(label_of(point), 14) for point in points], parse_math=False
            )
            ax.margins(x=0.3 / len(x))
        if dims in (["prior_scale"], ["hazard_factor"]):
            ax.set_xscale("log")
            ax.set_xticks(x, [f"{value:g}" for value in x])
            ax.minorticks_off()
        ax.set_title(drawing.wrapped(label, 34, 3), fontsize=9)
    if MEASURES[data.attrs.get("measure", DIFFERENCE)].is_ratio:
        ends = np.log(np.append(flat[["lower", "upper"]].to_dataarray(), 1).clip(0.01, 100))
        drawing.log_axis(axes[0], "y", np.nanmin(ends) - 0.05, np.nanmax(ends) + 0.05)
    along = " / ".join(_AXIS_LABELS.get(dim, dim) for dim in dims)
    along += f" ({data.attrs['group']})" if "group" in data.attrs else ""
    axes[0].figure.supxlabel(along, fontsize=9)
    effect = (
        f"{capitalized(data.attrs['effect_label'])}, with {data.attrs['ci_prob'] * 100:g}% interval"
    )
    axes[0].figure.supylabel(drawing.wrapped(effect, 45), fontsize=9)
    return axes


def _tipping(data: xr.Dataset, figure: Figure | None) -> Axes:
    labels = [drawing.wrapped(label, 50, 3) for label in _labels(data)]
    ax = drawing.new_figure(
        figure, 7.5, 1.4 + drawing.row_height(labels, 0.3) * len(labels)
    ).subplots()
    drawing.label_rows(ax, labels)
    y = np.arange(len(labels))
    drawing.reference(ax, 0, vertical=True)
    ax.errorbar(
        data["observed"],
        y,
        xerr=1.96 * data["observed_se"],
        linestyle="",
        label="Seen in the data, with 95% interval",
        **drawing.style(1),
    )
    ax.plot(
        data["tipping_point"],
        y,
        linestyle="",
        markersize=8,
        zorder=3,
        label="Tipping point",
        **drawing.style(2),
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    ax.set_xlabel(
        f"Distortion beyond the other subgroups' ({data.attrs['link_scale']} scale)", fontsize=9
    )
    return ax


def plot_simulation(
    data: xr.Dataset | pd.DataFrame,
    *,
    subgroup: object = None,
    metrics: Sequence[str] = USUAL_METRICS,
    figure: Figure | None = None,
) -> list[Axes]:
    """Draw the result of `simulate`, `resample_trials`, `sample_size` or `next_trial`.

    Bars are ±2 Monte Carlo errors. One scenario is shown across its subgroups. Several are shown
    for one `subgroup`, by default the first. After a `rule`, a panel of `success` joins the default
    `metrics`. Returns the axes.
    """
    if isinstance(data, pd.DataFrame) and "prob_success" in data:
        axes = _success_bars(data, figure)
    elif isinstance(data, xr.Dataset) and "n_trial_only" in data:
        axes = _size_panels(data, figure)
    elif isinstance(data, xr.Dataset) and {"scenario", "analysis", "subgroup"} <= set(data.dims):
        shown = [*metrics, "success"] if metrics is USUAL_METRICS and "success" in data else metrics
        axes = _characteristics(data, subgroup, shown, figure)
    else:
        raise InputError(
            "plot_simulation takes the result of simulate, resample_trials, sample_size or "
            "next_trial."
        )
    drawing.keep_text_literal(axes[0].figure)
    return axes


def _characteristics(
    data: xr.Dataset, subgroup: object, metrics: Sequence[str], figure: Figure | None
) -> list[Axes]:
    if "success" in metrics and "success" not in data:
        raise InputError("The metric 'success' needs a simulation with rule=.")
    labels = data["subgroup"].to_numpy().tolist()
    if data.sizes["scenario"] == 1 and subgroup is None:
        data, along, title = data.isel(scenario=0), "subgroup", "Subgroup"
    else:
        label = labels[0] if subgroup is None else choice("subgroup", label_of(subgroup), labels)
        data, along, title = (
            data.sel(subgroup=label),
            "scenario",
            f"Scenario (results for subgroup {label})",
        )
    axes, names = (
        drawing.panels(figure, len(metrics), 4 if len(metrics) == 4 else 3),
        data[along].to_numpy(),
    )
    is_curve, count = names.dtype.kind in "fi", data.sizes["analysis"]
    for ax, metric in zip(axes, metrics, strict=True):
        handles = []
        for index in range(count):
            part = data.isel(analysis=index)
            x = names if is_curve else np.arange(len(names)) + 0.6 * ((index + 0.5) / count - 0.5)
            values, errors = part[choice("metrics", metric, METRICS)], 2 * part[f"mcse_{metric}"]
            handles.append(
                ax.errorbar(
                    x,
                    values,
                    errors,
                    linestyle="-" if is_curve else "",
                    markersize=4,
                    **drawing.style(index),
                )
            )
        if not is_curve:
            ticks = [drawing.wrapped(name, 16) for name in names]
            ax.set_xticks(
                range(len(names)),
                ticks,
                parse_math=False,
                rotation=90 * (sum(map(len, ticks)) > 32),
            )
        if metric in ("bias", "coverage"):
            drawing.reference(ax, 0 if metric == "bias" else data.attrs["ci_prob"])
        ax.set_title(_WORDS.get(metric, metric), fontsize=10)
    drawn = axes[0].figure
    drawn.legend(  # type: ignore[call-overload]  # Matplotlib's stubs omit error bars
        handles,
        [_WORDS.get(name, name) for name in data["analysis"].to_numpy().tolist()],
        loc="outside upper center",
        ncols=min(count, 2 * min(len(axes), 3)),
        frameon=False,
        fontsize=9,
    )
    note = drawing.wrapped(data.attrs.get("note", ""), max(40 * min(len(axes), 3), 75), 6)
    drawn.supxlabel(f"{title}\n\n{note}".strip(), fontsize=9)
    return axes


def _influence_panels(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
    """The variables that η moves most, then each module's predictive density."""
    data = data.sortby("eta")
    span = data["estimate"].max("eta") - data["estimate"].min("eta")
    moves = (span / data["sd"].max("eta")).to_numpy()
    shown = np.sort(np.argsort(-moves, kind="stable")[:MOST_VARIABLES])
    count = len(shown) + data.sizes["module"]
    axes = drawing.panels(figure, count, {4: 2, 5: 3, 6: 3}.get(count, 4))
    x = np.arange(data.sizes["eta"])
    for ax, index in zip(axes, shown, strict=False):
        own = data.isel(variable=index)
        ax.plot(x, own["estimate"], markersize=4, **drawing.style(0))
        ax.vlines(x, own["lower"], own["upper"], color=drawing.COLOURS[0], alpha=0.4, linewidth=3)
        name = drawing.wrapped(own["variable"].item(), 34, 3)
        ax.set_title(f"{name}\nmean and {data.attrs['ci_prob'] * 100:g}% interval", fontsize=9)
    for ax, module in zip(axes[len(shown) :], data["module"].to_numpy(), strict=True):
        _predictive(ax, data.sel(module=module))
        ax.set_title(f"The {module} module\nelpd less its best, ± 2 standard errors", fontsize=9)
    for ax in axes:
        # Evenly spaced, since most of the change is often near 0.
        ax.set_xticks(x, [f"{eta:g}" for eta in data["eta"].to_numpy()], rotation=90 * (len(x) > 7))
        ax.set_xlim(-0.5, len(x) - 0.5)
    axes[0].figure.supxlabel("η (0 is the cut, and 1 is ordinary Bayes)", fontsize=9)
    return axes


def _predictive(ax: Axes, data: xr.Dataset) -> None:
    elpd = data["elpd"].to_numpy()
    for x in np.flatnonzero(np.isnan(elpd)).tolist():
        place = ax.get_xaxis_transform()
        ax.text(x, 0.5, "withheld", transform=place, rotation=90, ha="center", va="center", size=9)
    if np.isnan(elpd).all():
        ax.set_yticks([])
        return
    shortfall, error = elpd - np.nanmax(elpd), 2 * data["se_difference"]
    ax.errorbar(np.arange(len(elpd)), shortfall, error, markersize=4, **drawing.style(2))


def _size_panels(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
    """The power curves, and beside them any false successes."""
    axes = drawing.panels(figure, 1 + bool(data.sizes["drift"]))
    names = data["analysis"].to_numpy().tolist()
    for name, look, size in zip(names[::-1], (0, 1), ("n", "n_trial_only"), strict=False):
        curve, n = data.sel(analysis=name), data[size].item()
        axes[0].errorbar(
            curve["patients"],
            curve["power"],
            2 * curve["mcse_power"],
            markersize=4,
            label=f"{_WORDS.get(name, name)}: {n:,}",
            **drawing.style(look),
        )
        axes[0].axvline(n, color=drawing.COLOURS[look], linewidth=0.8, linestyle="--")
    axes[0].legend(loc="lower right", fontsize=9, edgecolor="white", framealpha=1)
    _finish(axes[0], data.attrs["power"], "Patients in the trial", "Power")
    if len(axes) > 1:
        drift, first = np.unique(np.append(data["drift"], 0), return_index=True)
        chance, error = (
            np.append(data[f"{prefix}false_success"], data[f"{prefix}type_one_error"])[first]
            for prefix in ("", "mcse_")
        )
        axes[1].errorbar(drift, chance, 2 * error, markersize=4, **drawing.style(0))
        along = f"Drift in that subgroup ({data.attrs['link_scale']} scale)"
        _finish(axes[1], data.attrs["level"], along, "Chance of a false success")
        axes[1].set_ylim(bottom=0)
        axes[1].locator_params(axis="x", nbins=5)
    axes[0].figure.suptitle(drawing.wrapped(data.attrs["reading"], 80, 5), fontsize=9)
    return axes


def _finish(ax: Axes, level: float, along: str, title: str) -> None:
    drawing.reference(ax, level)
    ax.set_xlabel(along, fontsize=9)
    ax.set_ylabel(title, fontsize=9)


def _success_bars(table: pd.DataFrame, figure: Figure | None) -> list[Axes]:
    labels = [
        drawing.wrapped(f"{label} ({share:.0%})", 40) for label, share in table["share"].items()
    ]
    height = 1.2 + drawing.row_height(labels, 0.3) * len(labels)
    ax = drawing.new_figure(figure, 7, height).subplots()
    bars = ax.barh(range(len(table)), table["prob_success"], 0.6, color=drawing.COLOURS[0])
    ax.bar_label(bars, fmt="%.2f", padding=3, fontsize=9)
    drawing.label_rows(ax, labels)
    ax.set_xlim(0, 1)
    ax.set_title("Enrolled, with the share of patients eligible", fontsize=9, loc="left")
    goal = " of {n:,} patients shows {rule}".format(**table.attrs) if table.attrs else " succeeds"
    ax.set_xlabel(f"Probability that a new trial{goal}", fontsize=9)
    return [ax]
