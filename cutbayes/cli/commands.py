"""Turn flags into calls, and results into output."""

import inspect
import os
import sys
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import cutbayes as cb
from cutbayes.arguments import choice
from cutbayes.configs import EstimateConfig, FitConfig
from cutbayes.errors import InputError
from cutbayes.files import RESULT_FILES, free_folder
from cutbayes.model.priors import NAMED_PRIORS
from cutbayes.plans.inputs import external_of, read_toml, source_of, table_of
from cutbayes.results.base import Result, describe
from cutbayes.results.measures import DIFFERENCE, measure_for
from cutbayes.results.printing import WIDTH
from cutbayes.study.model import RESERVED_SOURCE_NAMES, TRIAL

_DEFAULT_FOLDERS = {"fit": "cutbayes-results", "run": "cutbayes-results", "demo": "cutbayes-demo"}


class Output(NamedTuple):
    folder: Path | None
    reports: list[str]
    measure: str


def _folder(options: dict[str, Any]) -> str | None:
    """By default a new one, so that no earlier result is lost."""
    if "out" in options or (name := _DEFAULT_FOLDERS.get(options["command"])) is None:
        return options.pop("out", None)
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(path for path in names if options.get("overwrite") or not os.path.exists(path))


def output_of(options: dict[str, Any]) -> Output:
    out, overwrite = _folder(options), options.pop("overwrite", False)
    reports = ["report.html", *["report.docx"] * options.pop("word", False)]
    if out is None and len(reports) > 1:
        raise InputError("--word writes a report, so it needs --out.")
    folder = None if out is None else free_folder(out, [*RESULT_FILES, *reports], overwrite)
    return Output(folder, reports, options.pop("measure", DIFFERENCE))


def run(options: dict[str, Any]) -> None:
    folder = _folder(options)
    del options["command"]
    for name, result in cb.run_plan(options.pop("plan"), out=folder, **options).items():
        text = _as_text(result) if isinstance(result, Result) else result.attrs["reading"]
        _print(f"{name}: {text}\n")
    print(f"cutbayes: wrote the results to {folder}", file=sys.stderr)


def analyse(options: dict[str, Any], measure: str) -> Result:
    command = options.pop("command")
    _convert(options)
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
    if measure != DIFFERENCE:
        kind = EstimateConfig if command == "estimate" else FitConfig
        measure_for(measure, kind.of({"borrowing": None} | options).checked(study), describe(study))
    return cb.estimate(study, **options) if command == "estimate" else cb.fit(study, **options)


def _print(text: str) -> None:
    """A closed pipe must not stop the files from being written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def deliver(result: Result, output: Output) -> None:
    """Print first, in case writing fails."""
    _print(_as_text(result, output.measure))
    if (folder := output.folder) is None:
        return
    from cutbayes.reporting.export import write_results  # Matplotlib is slow to import

    write_results(result, folder, output.reports, output.measure)
    print(f"cutbayes: wrote the results to {folder}", file=sys.stderr)
    if result.config.kind == "estimate" and (folder / "fit.nc").exists():
        print(f"cutbayes: warning: {folder / 'fit.nc'} belongs to an earlier fit", file=sys.stderr)


def _as_text(result: Result, measure: str = DIFFERENCE) -> str:
    status = result.checks()["status"]
    passed = ", ".join(status.index[status == "ok"]) or "none"
    passed = textwrap.fill(f"Checks passed: {passed}", WIDTH, subsequent_indent="  ")
    if measure == DIFFERENCE:
        return f"{result}\n{passed}"
    from cutbayes.reporting.export import as_text

    return f"{result}\n{passed}\n\n{as_text(result, measure)}"


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def _texts(flag: str, items: Sequence[str], last: bool = True) -> dict[str, str]:
    """LABEL=VALUE. The label may hold an equals sign if `last`, and otherwise the value may."""
    pairs = {}
    for item in items:
        label, equals, value = item.rpartition("=") if last else item.partition("=")
        if not equals or label in pairs:
            raise InputError(f"{flag} takes LABEL=VALUE, once for each label, not {item!r}.")
        pairs[label] = value
    return pairs


def _pairs(flag: str, items: Sequence[str]) -> dict[str, float]:
    return {label: _number(flag, value) for label, value in _texts(flag, items).items()}


def _convert(options: dict[str, Any]) -> None:
    if "prevalence" in options:
        options["prevalence"] = _pairs("--prevalence", options["prevalence"])
    if "labels" in options:
        options["labels"] = _texts("--labels", options["labels"], last=False)
    if "cuts" in options:
        options["cuts"] = {
            column: [_number("--cuts", limit) for limit in limits.split(",")]
            for column, limits in _texts("--cuts", options["cuts"]).items()
        }
    if options.pop("horseshoe", False):
        options["shrinkage"] = "horseshoe"
    if items := options.get("distortion"):
        for_all = len(items) == 1 and "=" not in items[0]
        options["distortion"] = (
            _number("--distortion", items[0]) if for_all else _pairs("--distortion", items)
        )
    with suppress(KeyError, ValueError):
        options["noise_sd"] = float(options["noise_sd"])
    if "primary_result" in options:
        if "primary" in options:
            raise InputError("Give --primary or --primary-result, not both.")
        *numbers, estimand = options.pop("primary_result")
        estimate, se = (_number("--primary-result", text) for text in numbers)
        options["primary"] = cb.Primary(estimate, se, estimand=estimand)
    if "priors" in options:
        first, *rest = (
            options["priors"]
            if "=" not in options["priors"][0]
            else ["default", *options["priors"]]
        )
        known = [field.name for field in fields(cb.Priors) if field.type is float]
        scales: dict[str, Any] = {
            choice("A prior's name", k, known): v for k, v in _pairs("--priors", rest).items()
        }
        options["priors"] = replace(NAMED_PRIORS[choice("--priors", first, NAMED_PRIORS)], **scales)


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
        table = table_of(where := f"[{name}] of {sources}", tables.get(name, {}))
        if "data" in table:
            raise InputError(f"{where} has the key 'data', but the command names the files.")
        table |= {"data": os.path.abspath(os.path.expanduser(path))}
        table |= {"aggregates": True} if name in published else {}
        read = source_of if name == TRIAL else external_of
        inputs[name] = read(where, table, Path(sources).parent)
    return inputs.pop(TRIAL), inputs or None
