"""`write_report`: its arguments, and the order of a report's parts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from cutbayes.arguments import choice, flag
from cutbayes.errors import InputError
from cutbayes.files import PathLike, replacing
from cutbayes.labels import label_of
from cutbayes.model.measures import DIFFERENCE
from cutbayes.progress import PATIENCE, Progress
from cutbayes.reporting.appendix import appendix
from cutbayes.reporting.chapter import Chapter
from cutbayes.reporting.document import Block, Grid, Heading, Paragraph, as_html, as_word
from cutbayes.reporting.exhibit import Data, Exhibit
from cutbayes.reporting.forest import checked_xlim
from cutbayes.results.about import About
from cutbayes.results.base import Arms, Result, require_result
from cutbayes.results.summaries import View
from cutbayes.results.words import Words, printable

Sensitivity: TypeAlias = Sequence[Data] | Data | None
FORMATS = {".docx": as_word, ".html": as_html, ".htm": as_html}
STEPS_PER_CHAPTER = 12  # about as many as it has headings


def write_report(
    result: Result | Mapping[str, Result | Data],
    path: PathLike,
    *,
    title: str = "Treatment effects by subgroup",
    sensitivity: Sensitivity | Mapping[str, Sensitivity] = None,
    ci_prob: float = 0.95,
    measure: str | Mapping[str, str] = DIFFERENCE,
    threshold: float | Mapping[str, float] | None = None,
    xlim: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    analyses: Sequence[str] | None = None,
    treated: Arms = None,
    control: Arms = None,
    progressbar: bool = True,
) -> None:
    """Write a report that a clinician can read and print. It holds no patient's values.

    Parameters
    ----------
    result : CutFit, Estimate, or a dict of them by name
        A dict may also hold the results of planning and of `compare`.
    path : path
        It ends in ".docx" for an editable Word file, or ".html" for one web page. A file already
        there is replaced, once the new one is complete.
    title : str
    sensitivity : list, or a dict of lists by the result's name, optional
        Results from `cutbayes.sensitivity`, and tables from `compare`. The default shows the
        analyses that need no more sampling.
    ci_prob : float
    measure : str, or a dict by the result's name
        As in `CutFit.summary`. If only some results have it, the others give their difference.
    threshold : float, or a dict by the result's name, optional
        A margin, as a value of the measure. The conclusion, the tables, the forest plot and the
        tipping points then use it. By the study's `higher_is_better`, it is a margin of
        non-inferiority on the side of harm, and of clinical importance on the side of benefit.
    xlim : (float, float), or a dict by the result's name, optional
        The ends of the forest plot's axis.
    analyses : list of str, optional
        Those in the forest plots, as in `plot_forest`.
    treated, control : arm, optional
        The default is each treated arm against the control.
    progressbar : bool
        It shows once the report has taken two seconds.
    """
    if (render := FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"A report's name must end in .docx or .html, and {path} does not.")
    items = _by_name(result) if isinstance(result, Mapping) else {"": require_result(result)}
    if not items:
        raise InputError("There is no result to report.")
    results = {name: item for name, item in items.items() if isinstance(item, Result)}
    if not isinstance(measure, Mapping):
        able = [name for name in results if len(results) > 1 and measure in results[name].measures]
        measure = dict.fromkeys(able or results, measure)
    if not isinstance(sensitivity, Mapping) or isinstance(sensitivity, xr.Dataset):
        if sensitivity is not None and len(sensitivity) and len(results) != 1:
            raise InputError("Say whose sensitivity analyses these are, as {name: [...]}.")
        sensitivity = dict.fromkeys(results, sensitivity)
    measures, further = _by_name(measure), _by_name(sensitivity)
    for name in (*measures, *further):
        choice("A result's name", name, results)
    measures = dict.fromkeys(results, DIFFERENCE) | measures
    scales = {name: (results[name].about, measure) for name, measure in measures.items()}
    margins, ends = on_scale("threshold", threshold, scales), on_scale("xlim", xlim, scales)
    chapters: dict[str, Chapter | Exhibit] = {}
    for name, item in items.items():
        if not isinstance(item, Result):
            chapters[name] = Exhibit(item, ci_prob)
            continue
        view = View(measures[name], margins.get(name), ci_prob).checked(item.about)
        pairs = item.comparisons(treated, control).pairs
        axis = checked_xlim(ends.get(name), view.measure)
        if (given := further.get(name)) is not None:
            given = [given] if isinstance(given, Data) else list(given)
        chapters[name] = Chapter(item, view, pairs, analyses, axis, given)
    steps = STEPS_PER_CHAPTER * len(chapters)
    with Progress(flag("progressbar", progressbar), steps=steps, delay=PATIENCE) as progress:
        content = render(str(title), _followed(_blocks(chapters), progress))
        with replacing(path) as scratch:
            scratch.write_bytes(content)


def on_scale(option: str, given: Any, scales: Mapping[str, tuple[About, str]]) -> dict[str, Any]:
    """An option in a measure's units, by result. `scales` has each one's study and measure."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return {choice(f"A name in {option}", k, scales): v for k, v in _by_name(given).items()}
    kinds = {(about.outcome, Words(about).measure(measure)) for about, measure in scales.values()}
    if len(kinds) != 1:
        raise InputError(
            f"{option} is a value of one outcome's measure, and this report has "
            f"{len(kinds) or 'none'}. Say whose it is, as {{name: value}}."
        )
    return dict.fromkeys(scales, given)


def _followed(blocks: Iterable[Block], progress: Progress) -> Iterator[Block]:
    """Each is computed and drawn before the next is asked for, so a heading names the work."""
    for block in blocks:
        if isinstance(block, Heading):
            progress.step(f"report: {printable(block.text)[:40]}")
        progress.tick()
        yield block


def _by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
    return {label_of(name): value for name, value in values.items()}


def _blocks(chapters: Mapping[str, Chapter | Exhibit]) -> Iterator[Block]:
    """Every result's findings come first, and all that is for the analyst comes last."""
    is_single, seen = list(chapters) == [""], list[tuple[Block, str]]()
    yield Heading("Result" if is_single else "Results")
    for name, chapter in chapters.items():
        if not is_single:
            yield Heading(name, 2)
        yield from chapter.findings()
    for name, chapter in chapters.items():
        if not is_single:
            yield Heading(name)
        for block in chapter.details():
            if isinstance(block, Heading):
                block = block._replace(level=1 if is_single else 2)
            elif isinstance(block, Grid) and block.name in ("flow", "baseline"):
                seen.append((block, name))
                if (first := next(where for table, where in seen if table == block)) != name:
                    block = Paragraph(f"As for “{first}”.")
            yield block
    analysed = {name: each for name, each in chapters.items() if isinstance(each, Chapter)}
    if analysed:
        yield Heading("Appendix, for the analyst")
    for name, each in analysed.items():
        yield from appendix(each.result, each.view, "" if is_single else f": {name}")
    yield Paragraph(
        "This report supports a statistician's judgement, and makes no claim of regulatory "
        "compliance.",
        "quiet",
    )
