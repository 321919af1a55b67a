"""`write_report`: one self-contained HTML file."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cutbayes.files import PathLike, replacing
from cutbayes.reporting import narrative
from cutbayes.reporting.covariates import plot_balance, plot_overlap
from cutbayes.reporting.curves import plot_sensitivity
from cutbayes.reporting.forest import draw_forest, forest_of
from cutbayes.reporting.text import formatter, with_interval
from cutbayes.results.base import Result
from cutbayes.results.harmonized import Estimate
from cutbayes.sensitivity import harmonization_path, tipping_point

ROWS_PER_PAGE = 12


def write_report(
    result: Result,
    path: PathLike,
    *,
    title: str = "Treatment effects by subgroup",
    sensitivity: Sequence[xr.Dataset] | None = None,
    ci_prob: float = 0.95,
) -> None:
    """Write a report that a clinician can read and print. It holds no patient's values.

    Parameters
    ----------
    result : CutFit or Estimate
    path : path
        A file already there is replaced, once the new one is complete.
    title : str
    sensitivity : list of datasets, optional
        Results from `cutbayes.sensitivity`. The default shows those that need no more sampling.
    ci_prob : float
    """
    forest = forest_of(result, ci_prob)
    tables = forest.tables
    pages = np.array_split(np.array(result.subgroups), -(-len(result.subgroups) // ROWS_PER_PAGE))
    number = formatter(pd.concat(tables.values()))
    if isinstance(sensitivity, xr.Dataset):
        sensitivity = [sensitivity]
    analyses = _instant_sensitivity(result, ci_prob) if sensitivity is None else sensitivity
    has_covariates = bool(result.about and result.about["covariates"])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cutbayes.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        title=title,
        result=result,
        about=result.about,
        findings=narrative.findings(result, next(iter(tables.values())), ci_prob),
        checks=result.checks(),
        forests=[_image(draw_forest, forest, subgroups=page.tolist()) for page in pages],
        results=pd.DataFrame(
            {name: t.apply(with_interval, axis=1, number=number) for name, t in tables.items()}
        ),
        percent=f"{ci_prob * 100:g}%",
        borrowed=result.borrowed() if "borrowed" in result._tables else None,
        balance=_image(plot_balance, result) if has_covariates else None,
        overlap=_image(plot_overlap, result) if has_covariates and len(result.overlap()) else None,
        sensitivity=[(data, _image(plot_sensitivity, data)) for data in analyses],
        priors=narrative.prior_rows(result),
        methods=narrative.methods(result),
        settings={
            name: json.dumps(value, ensure_ascii=False)
            for name, value in result.settings.items()
            if value is not None
        },
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _instant_sensitivity(result: Result, ci_prob: float) -> list[xr.Dataset]:
    settings = result.settings
    resamples = "bootstrap" in settings.get("interval", "") or settings.get("estimator")
    quick = isinstance(result, Estimate) and not resamples and settings["censoring"] == "model"
    fractions = (
        (0.0, 1.0) if isinstance(result, Estimate) and not quick else (0.0, 0.25, 0.5, 0.75, 1.0)
    )
    analyses = [harmonization_path(result, fractions=fractions, ci_prob=ci_prob)]
    if (
        "distortion_slopes" in result._tables
        and settings["censoring"] == "model"
        and len(result.subgroups) > 1
    ):
        analyses.append(tipping_point(result, ci_prob=ci_prob, refit=quick))
    return analyses


def _image(plot: Callable[..., Any], data: Any, **options: Any) -> str:
    """An SVG data URI. Its text stays text, so the browser's own fonts cover every script."""
    figure, stream = Figure(), io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "cutbayes"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        plot(data, figure=figure, **options)
        figure.savefig(
            stream, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()
