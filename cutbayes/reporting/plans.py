"""Plots of `sample_size` and `next_trial`."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.reporting import drawing


def size_panels(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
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
            label=f"{name}: {n:,}",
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
    ax.axhline(level, color="0.3", linewidth=0.8, linestyle=":")
    ax.set_xlabel(along, fontsize=9)
    ax.set_ylabel(title, fontsize=9)


def success_bars(table: pd.DataFrame, figure: Figure | None) -> list[Axes]:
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
