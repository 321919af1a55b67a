"""Turn flags into calls, and results into output."""

import errno
import inspect
import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import cutbayes as cb
from cutbayes.arguments import choice, probability
from cutbayes.cli.parser import DEFAULT_FOLDERS
from cutbayes.errors import InputError
from cutbayes.files import RESULT_FILES, free_folder, rewriting
from cutbayes.model.measures import DIFFERENCE
from cutbayes.plans.inputs import check_options, read_toml, source_of, table_of
from cutbayes.results.about import checked_threshold, describe
from cutbayes.results.base import Result
from cutbayes.results.printing import WIDTH
from cutbayes.results.summaries import View
from cutbayes.study.records import RESERVED_SOURCE_NAMES, TRIAL


class Output(NamedTuple):
    folder: Path | None
    reports: list[str]
    view: View
    progressbar: bool


def _folder(options: dict[str, Any]) -> str | None:
    """By default a new one, so that no earlier result is lost."""
    name = DEFAULT_FOLDERS.get(options["command"])
    if "out" in options or name is None:
        return options.pop("out", None)
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(path for path in names if options.get("overwrite") or not os.path.exists(path))


def output_of(options: dict[str, Any]) -> Output:
    out, overwrite = _folder(options), options.pop("overwrite", False)
    reports = ["report.html"]
    if options.pop("word", False):
        if out is None:
            raise InputError("--word writes a report, so it needs --out.")
        reports.append("report.docx")
    folder = None if out is None else free_folder(out, [*RESULT_FILES, *reports], overwrite)
    measure = options.pop("measure", DIFFERENCE)
    threshold = checked_threshold(options.pop("threshold", None), measure)
    view = View(measure, threshold, probability("--ci-prob", options.pop("ci_prob", 0.95)))
    return Output(folder, reports, view, options.get("progressbar", True))


def run(options: dict[str, Any]) -> list[Result]:
    from cutbayes.plans.running import carry_out

    folder = _folder(options)
    overwrite, progressbar = options.get("overwrite", False), options.get("progressbar", True)
    results, views = carry_out(options["plan"], folder, overwrite, progressbar)
    for name, result in results.items():
        text = _as_text(result, views[name]) if name in views else result.attrs["reading"]
        _print(f"{name}: {text}\n")
    print(f"cutbayes: wrote the results to {folder}", file=sys.stderr)
    return [result for result in results.values() if isinstance(result, Result)]


def any_failed(results: Iterable[Result]) -> bool:
    return any((result.checks()["status"] == "fail").any() for result in results)


def analyse(options: dict[str, Any], view: View) -> Result:
    command = options.pop("command")
    if command == "demo":
        study = cb.example_study()
        options.setdefault("random_seed", 1)
    else:
        trial, external = _inputs(
            options.pop("trial"),
            options.pop("external", []),
            options.pop("sources", ""),
            options.pop("aggregates", ()),
        )
        names = [name for name in inspect.signature(cb.load_study).parameters if name in options]
        study = cb.load_study(trial, external, **{name: options.pop(name) for name in names})
    print(study, end="\n\n", file=sys.stderr)
    measure = view.checked(describe(study)).measure
    if measure != DIFFERENCE:
        check_options("estimate" if command == "estimate" else "fit", options, study, [measure])
    return cb.estimate(study, **options) if command == "estimate" else cb.fit(study, **options)


def _print(text: str) -> None:
    """A closed pipe must not stop the files from being written."""
    try:
        print(text, flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def deliver(result: Result, output: Output) -> None:
    """Print first, in case writing fails."""
    _print(_as_text(result, output.view))
    if (folder := output.folder) is None:
        return
    from cutbayes.reporting.folder import write_results  # Matplotlib is slow to import

    with rewriting(folder, ["report.html", "report.docx", *RESULT_FILES]):
        write_results(result, folder, output.reports, output.view, output.progressbar)
    print(f"cutbayes: wrote the results to {folder}", file=sys.stderr)


def _as_text(result: Result, view: View) -> str:
    status = result.reported_checks["status"]
    passed = ", ".join(status.index[status == "ok"]) or "none"
    passed = textwrap.fill(f"Checks passed: {passed}", WIDTH, subsequent_indent="  ")
    return f"{result.printout(view)}\n{passed}"


def _inputs(
    trial: str, external: Sequence[str], sources: str, published: Sequence[str]
) -> tuple[Any, Any]:
    paths = {TRIAL: trial}
    for item in external:
        name, equals, path = item.partition("=")
        if not equals or os.path.exists(item):
            name, path = Path(item).stem, item
            name = "external" if name.casefold() in RESERVED_SOURCE_NAMES else name
        if name in paths:
            raise InputError(
                f"Two inputs would be called {name!r}. Name the external files with NAME=FILE."
            )
        paths[name] = path
    tables = table_of(sources, read_toml(sources), paths) if sources else {}
    for name in published:
        choice("--aggregates", name, list(paths)[1:])
    inputs = {}
    for name, path in paths.items():
        where = f"[{name}] of {sources}"
        table = table_of(where, tables.get(name, {}))
        if "data" in table:
            raise InputError(f"{where} has the key 'data', but the command names the files.")
        given: dict[str, object] = {"data": os.path.abspath(os.path.expanduser(path))}
        if name in published:
            given["aggregates"] = True
        inputs[name] = source_of(where, table, Path(sources).parent, given)
    return inputs.pop(TRIAL), inputs or None
