"""The folder of results that the command line writes."""

from pathlib import Path

from matplotlib.figure import Figure

from cutbayes.files import replacing
from cutbayes.io.values import is_number
from cutbayes.reporting.forest import plot_forest
from cutbayes.reporting.report import write_report
from cutbayes.results.base import Result
from cutbayes.results.posterior import CutFit


def spreadsheet_text(label: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    return (
        f"'{label}"
        if label.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number(label)
        else label
    )


def write_results(result: Result, folder: Path) -> None:
    """The draws go first, since they took longest to make."""
    if isinstance(result, CutFit):
        result.save(folder / "fit.nc")
    with replacing(folder / "summary.csv") as scratch:
        # The byte-order mark is what makes Excel read UTF-8.
        result.summary(result.analyses[0]).rename(index=spreadsheet_text).to_csv(
            scratch, encoding="utf-8-sig"
        )
    figure = Figure()
    plot_forest(result, figure=figure)
    with replacing(folder / "forest.png") as scratch:
        figure.savefig(scratch, dpi=150)
    write_report(result, folder / "report.html")
