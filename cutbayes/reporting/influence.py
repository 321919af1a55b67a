"""The plot of `modular.path`."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cutbayes.reporting import drawing

MOST_VARIABLES = 6


def influence_panels(data: xr.Dataset, figure: Figure | None) -> list[Axes]:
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
