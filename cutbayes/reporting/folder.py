"""The folder of results that the command line and plans write."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from cutbayes.errors import InputError
from cutbayes.files import replacing
from cutbayes.io.values import is_number
from cutbayes.reporting.forest import plot_forest
from cutbayes.reporting.report import write_report
from cutbayes.results.base import Result
from cutbayes.results.posterior import CutFit
from cutbayes.results.summaries import View


def spreadsheet_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not is_number(str(cell)) else cell


def write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as scratch:
        # The byte-order mark is what makes Excel read UTF-8.
        table.reset_index().map(spreadsheet_text).to_csv(scratch, index=False, encoding="utf-8-sig")


def write_results(
    result: Result, folder: Path, reports: Iterable[str], view: View, progressbar: bool = False
) -> None:
    """The draws go first, since they took longest to make."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from error
    if isinstance(result, CutFit):
        result.save(folder / "fit.nc")
    options = view._asdict()
    summary = result.summary(result.main, **options)
    given = {name: value for name, value in options.items() if value is not None}
    write_table(summary.assign(**given), folder / "summary.csv")
    figure = Figure()
    plot_forest(result, figure=figure, **options)
    with replacing(folder / "forest.png") as scratch:
        figure.savefig(scratch, dpi=200)
    for name in reports:
        write_report(result, folder / name, progressbar=progressbar, **options)
