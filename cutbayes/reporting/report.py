"""`write_report`."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from cutbayes.files import PathLike, replacing
from cutbayes.model.measures import DIFFERENCE
from cutbayes.reporting import sections
from cutbayes.reporting.effects import borrows, of_result
from cutbayes.reporting.html import as_html
from cutbayes.reporting.sections import Sensitivity
from cutbayes.reporting.word import as_word
from cutbayes.results.base import Result
from cutbayes.sensitivity import harmonization_path, tipping_point
from cutbayes.sensitivity.tipping import has_tipping_points

# A search for each subgroup refits them all, so its time grows as their square.
MOST_SEARCHED = 12


def write_report(
    result: Result,
    path: PathLike,
    *,
    title: str = "Treatment effects by subgroup",
    sensitivity: Sequence[Sensitivity] | Sensitivity | None = None,
    ci_prob: float = 0.95,
    measure: str = DIFFERENCE,
) -> None:
    """Write a report that a clinician can read and print. It holds no patient's values.

    Parameters
    ----------
    result : CutFit or Estimate
    path : path
        A name that ends in ".docx" gets an editable Word file, and any other one page of HTML. A
        file already there is replaced, once the new one is complete.
    title : str
    sensitivity : list, optional
        Results from `cutbayes.sensitivity`, and tables from `compare`. The default shows the
        analyses that need no more sampling.
    ci_prob : float
    measure : str
        As in `CutFit.summary`.
    """
    effects = of_result(result, ci_prob, measure)
    if isinstance(sensitivity, xr.Dataset | pd.DataFrame):
        sensitivity = [sensitivity]
    analyses = instant_sensitivity(result, ci_prob) if sensitivity is None else list(sensitivity)
    render = as_word if Path(path).suffix.lower() == ".docx" else as_html
    content = render(str(title), sections.report(result, effects, analyses))
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def instant_sensitivity(result: Result, ci_prob: float) -> list[xr.Dataset]:
    if not borrows(result):
        return []
    slow = result.settings.get("random_seed") is not None
    quick = result.kind == "estimate" and not slow
    fractions = (0.0, 1.0) if slow else (0.0, 0.25, 0.5, 0.75, 1.0)
    analyses = [harmonization_path(result, fractions=fractions, ci_prob=ci_prob)]
    if has_tipping_points(result) and len(result.subgroups) > 1:
        refit = quick and len(result.subgroups) <= MOST_SEARCHED
        analyses.append(tipping_point(result, ci_prob=ci_prob, refit=refit))
    return analyses
