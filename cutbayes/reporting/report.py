"""`write_report`: one self-contained HTML file."""

import base64
import io
import json
import warnings
from collections.abc import Callable, Sequence

import jinja2
import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cutbayes.configs import EstimateConfig
from cutbayes.files import PathLike, replacing
from cutbayes.reporting import narrative
from cutbayes.reporting.covariates import plot_balance, plot_overlap
from cutbayes.reporting.curves import plot_sensitivity
from cutbayes.reporting.forest import draw_forest, forest_of
from cutbayes.reporting.text import formatter, with_interval
from cutbayes.results.base import Result
from cutbayes.sensitivity import harmonization_path, tipping_point
from cutbayes.sensitivity.tipping import has_tipping_points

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
    has_covariates = len(result.tables.get("overlap", ())) > 0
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
        borrowed=result.borrowed() if "borrowed" in result.tables else None,
        balance=_image(plot_balance, result) if has_covariates else None,
        overlap=_image(plot_overlap, result) if has_covariates else None,
        sensitivity=[(data, _image(plot_sensitivity, data)) for data in analyses],
        priors=_priors(result),
        kind=result.config.kind,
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
    config = result.config
    quick = isinstance(config, EstimateConfig) and not config.is_random
    slow = isinstance(config, EstimateConfig) and config.is_random
    fractions = (0.0, 1.0) if slow else (0.0, 0.25, 0.5, 0.75, 1.0)
    analyses = [harmonization_path(result, fractions=fractions, ci_prob=ci_prob)]
    if has_tipping_points(result) and len(result.subgroups) > 1:
        analyses.append(tipping_point(result, ci_prob=ci_prob, refit=quick))
    return analyses


def _priors(result: Result) -> pd.DataFrame | None:
    """A row for each distinct prior, with the analysts that have it."""
    if "priors" not in result.tables:
        return None
    rows = result.tables["priors"].reset_index().astype({"analyst": str})
    analysts = rows.groupby(["variable", "meaning", "prior"], sort=False)["analyst"]
    return analysts.agg(" and ".join).reset_index()


def _image(plot: Callable[..., object], data: object, **options: object) -> str:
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
