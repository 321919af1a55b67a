"""Plots of the datasets that sensitivity analyses and planning return."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.labels import label_of
from cutbayes.model.measures import MEASURES
from cutbayes.reporting import drawing
from cutbayes.results.printing import percent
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
    "delta": "Shift in the unobserved outcomes",
}
_WORDS = {
    "trial_only": "Trial alone",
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
    if not isinstance(data, xr.Dataset) or "reading" not in data.attrs or "n_sim" in data.attrs:
        raise InputError("plot_sensitivity takes the result of a function in cutbayes.sensitivity.")
    draw = _influence if "elpd" in data else _tipping if "tipping_point" in data else _paths
    return draw(arm_by_arm(data), figure)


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
    is_curve = len(dims) == 1 and data[dims[0]].dtype.kind == "f"
    data = data.sortby(dims) if is_curve else data
    values = data[["estimate", "lower", "upper"]].to_dataarray().stack(point=dims)
    points = [drawing.wrapped(label_of(point), 14) for point in values.indexes["point"]]
    x, labels = data[dims[0]].to_numpy() if is_curve else np.arange(len(points)), _labels(data)
    axes = drawing.panels(figure, len(labels), 3 if len(labels) in (5, 6, 9) else 4, sharey=True)
    for index, ax in enumerate(axes):
        estimate, lower, upper = values.to_numpy()[:, index]
        drawing.reference(ax, data.attrs["threshold"])
        ax.plot(x, estimate, linestyle="-" if is_curve else "", **drawing.style(0))
        if is_curve:
            ax.fill_between(x, lower, upper, color=drawing.COLOURS[0], alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, lower, upper, color=drawing.COLOURS[0])
            ax.set_xticks(x, points)
            ax.margins(x=0.3 / len(x))
        if dims in (["prior_scale"], ["hazard_factor"]):
            ax.set_xscale("log")
            ax.set_xticks(x, [f"{value:g}" for value in x])
            ax.minorticks_off()
        drawing.title(ax, labels[index])
    if MEASURES[data.attrs["measure"]].is_ratio:
        ends = np.log(np.append(values[1:], 1).clip(0.01, 100))
        drawing.log_axis(axes[0], "y", np.nanmin(ends) - 0.05, np.nanmax(ends) + 0.05)
    along = " / ".join(_AXIS_LABELS.get(dim, dim) for dim in dims)
    axes[0].figure.supxlabel(f"{along} ({data.attrs['group']})" if "group" in data.attrs else along)
    effect = f"{data.attrs['effect_label']}, with {percent(data.attrs['ci_prob'])} interval"
    axes[0].figure.supylabel(drawing.wrapped(capitalized(effect), 45))
    return drawing.finish(axes)


def _tipping(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
    ax = drawing.rows(figure, [drawing.wrapped(label, 50, 3) for label in _labels(data)])
    y, error = np.arange(data.sizes["subgroup"]), 1.96 * data["observed_se"]
    drawing.reference(ax, 0, vertical=True)
    seen = ax.errorbar(data["observed"], y, xerr=error, linestyle="", **drawing.style(1, 6))
    (point,) = ax.plot(data["tipping_point"], y, linestyle="", zorder=3, **drawing.style(2, 8))
    ax.set_xlabel(f"Distortion beyond the other subgroups' ({data.attrs['link_scale']} scale)")
    key = [(point, "Tipping point"), (seen, "Seen in the data, with 95% interval")]
    return drawing.finish([ax], key)


def _influence(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
    """The variables that η moves most, then each module's predictive density."""
    data = data.sortby("eta")
    span = data["estimate"].max("eta") - data["estimate"].min("eta")
    moves = (span / data["sd"].max("eta")).to_numpy()
    shown = np.sort(np.argsort(-moves, kind="stable")[:MOST_VARIABLES])
    count = len(shown) + data.sizes["module"]
    axes = drawing.panels(figure, count, {4: 2, 5: 3, 6: 3}.get(count, 4))
    x, level = np.arange(data.sizes["eta"]), f"mean and {percent(data.attrs['ci_prob'])} interval"
    for ax, index in zip(axes, shown, strict=False):
        path = data.isel(variable=index)
        ax.plot(x, path["estimate"], **drawing.style(0))
        ax.vlines(x, path["lower"], path["upper"], color=drawing.COLOURS[0], alpha=0.4, linewidth=3)
        drawing.title(ax, path["variable"].item(), level)
    for ax, module in zip(axes[len(shown) :], data["module"].to_numpy(), strict=True):
        elpd, se = (data[name].sel(module=module) for name in ("elpd", "se_difference"))
        for at in x[elpd.isnull()]:
            place = ax.get_xaxis_transform()
            ax.text(at, 0.5, "withheld", transform=place, rotation=90, ha="center", va="center")
        ax.errorbar(x, elpd - elpd.max(), 2 * se, **drawing.style(2))
        ax.yaxis.set_visible(bool(elpd.count()))
        drawing.title(ax, f"The {module} module", "elpd less its best, ± 2 standard errors")
    ticks = [f"{eta:g}" for eta in data["eta"].to_numpy()]
    for ax in axes:
        # Evenly spaced, since most of the change is often near 0.
        ax.set_xticks(x, ticks, rotation=90 if len(x) > 7 else 0)
        ax.set_xlim(-0.5, len(x) - 0.5)
    axes[0].figure.supxlabel("η (0 is the cut, and 1 is ordinary Bayes)")
    return drawing.finish(axes)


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
        return _success_bars(data, figure)
    if isinstance(data, xr.Dataset) and "n_trial_only" in data:
        return _size_panels(data, figure)
    if isinstance(data, xr.Dataset) and {"scenario", "analysis", "subgroup"} <= set(data.dims):
        shown = [*metrics, "success"] if metrics is USUAL_METRICS and "success" in data else metrics
        return _characteristics(data, subgroup, shown, figure)
    raise InputError(
        "plot_simulation takes the result of simulate, resample_trials, sample_size or next_trial."
    )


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
        data, along = data.sel(subgroup=label), "scenario"
        title = f"Scenario (results for subgroup {label})"
    axes = drawing.panels(figure, len(metrics), 4 if len(metrics) == 4 else 3)
    names, methods, key = data[along].to_numpy(), data["analysis"].to_numpy().tolist(), {}
    is_curve, ticks = names.dtype.kind in "fi", [drawing.wrapped(name, 16) for name in names]
    for ax, metric in zip(axes, metrics, strict=True):
        for index, method in enumerate(methods):
            part, dodge = data.isel(analysis=index), 0.6 * ((index + 0.5) / len(methods) - 0.5)
            x, line = (names, "-") if is_curve else (np.arange(len(names)) + dodge, "")
            values, errors = part[choice("metrics", metric, METRICS)], 2 * part[f"mcse_{metric}"]
            key[method] = ax.errorbar(x, values, errors, linestyle=line, **drawing.style(index))
        if not is_curve:
            ax.set_xticks(range(len(names)), ticks, rotation=90 if len("".join(ticks)) > 32 else 0)
        if metric in ("bias", "coverage"):
            drawing.reference(ax, 0 if metric == "bias" else data.attrs["ci_prob"])
        ax.set_title(_WORDS.get(metric, metric))
    note = drawing.wrapped(data.attrs.get("note", ""), max(40 * min(len(axes), 3), 75), 6)
    axes[0].figure.supxlabel(f"{title}\n\n{note}".strip())
    return drawing.finish(axes, [(bars, _WORDS.get(name, name)) for name, bars in key.items()])


def _size_panels(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
    """The power curves, and beside them any false successes."""
    axes = drawing.panels(figure, 1 + bool(data.sizes["drift"]))
    names = data["analysis"].to_numpy().tolist()
    if names[-1] == "adaptive" and not data.attrs["n_sources"]:  # it is the trial alone
        names = names[:1]
    for index, (name, size) in enumerate(zip(names[::-1], ("n", "n_trial_only"), strict=False)):
        curve, n = data.sel(analysis=name), data[size].item()
        style, x = drawing.style(index), curve["patients"]
        label = f"{_WORDS.get(name, name)}: {n:,}"
        axes[0].errorbar(x, curve["power"], 2 * curve["mcse_power"], label=label, **style)
        axes[0].axvline(n, color=style["color"], linewidth=0.8, linestyle="--")
    axes[0].legend(loc="lower right", edgecolor="white", framealpha=1)
    axes[0].set(xlabel="Patients in the trial", ylabel="Power")
    drawing.reference(axes[0], data.attrs["power"])
    if len(axes) > 1:
        drift, first = np.unique(np.append(data["drift"], 0), return_index=True)
        chance, error = (
            np.append(data[f"{prefix}false_success"], data[f"{prefix}type_one_error"])[first]
            for prefix in ("", "mcse_")
        )
        axes[1].errorbar(drift, chance, 2 * error, **drawing.style(0))
        drawing.reference(axes[1], data.attrs["level"])
        along = f"Drift in that subgroup ({data.attrs['link_scale']} scale)"
        axes[1].set(xlabel=along, ylabel="Chance of a false success", ylim=(0, None))
        axes[1].locator_params(axis="x", nbins=5)
    axes[0].figure.suptitle(drawing.wrapped(data.attrs["reading"], 80, 5))
    return drawing.finish(axes)


def _success_bars(table: pd.DataFrame, figure: Figure | None) -> list[Axes]:
    labels = [drawing.wrapped(f"{row} ({share:.0%})", 40) for row, share in table["share"].items()]
    ax = drawing.rows(figure, labels)
    bars = ax.barh(range(len(table)), table["prob_success"], 0.6, color=drawing.COLOURS[0])
    ax.bar_label(bars, fmt="%.2f", padding=3)
    ax.set_title("Enrolled, with the share of patients eligible", loc="left")
    goal = " of {n:,} patients shows {rule}".format(**table.attrs) if table.attrs else " succeeds"
    ax.set(xlim=(0, 1), xlabel=f"Probability that a new trial{goal}")
    return drawing.finish([ax])
