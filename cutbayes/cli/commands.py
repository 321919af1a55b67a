"""Turn flags into calls, and results into output."""

import inspect
import os
import sys
import textwrap
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from itertools import count
from pathlib import Path
from typing import Any

import cutbayes as cb
from cutbayes.arguments import choice, flag
from cutbayes.errors import InputError
from cutbayes.results.base import Result
from cutbayes.results.printing import WIDTH
from cutbayes.study.model import RESERVED_SOURCE_NAMES, TRIAL

RESULT_FILES = ("summary.csv", "forest.png", "report.html", "fit.nc")
_DEFAULT_FOLDERS = {"fit": "cutbayes-results", "demo": "cutbayes-demo"}


def output_folder(options: dict[str, Any]) -> Path | None:
    """Settled before the analysis, so that a long run cannot end in a refusal."""
    out, overwrite = options.pop("out", None), options.pop("overwrite", False)
    if out is None:
        if (name := _DEFAULT_FOLDERS.get(options["command"])) is None:
            return None
        names = (Path(name if number == 1 else f"{name}-{number}") for number in count(1))
        out = next(path for path in names if overwrite or not path.exists())
    folder = Path(out).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")
    if not overwrite and (earlier := [name for name in RESULT_FILES if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Choose another --out, or "
            "pass --overwrite."
        )
    return folder


def analyse(options: dict[str, Any]) -> Result:
    command = options.pop("command")
    _convert(options)
    if command == "demo":
        study = cb.example_study()
        options.setdefault("random_seed", 1)
    else:
        trial, external = _inputs(
            options.pop("trial"),
            options.pop("external"),
            options.pop("sources", None),
            options.pop("aggregates", ()),
        )
        names = [name for name in inspect.signature(cb.load_study).parameters if name in options]
        study = cb.load_study(trial, external, **{name: options.pop(name) for name in names})
    print(study, end="\n\n", file=sys.stderr)
    return cb.estimate(study, **options) if command == "estimate" else cb.fit(study, **options)


def deliver(result: Result, folder: Path | None) -> None:
    """Print first, in case writing fails. A closed pipe must not stop the files either."""
    try:
        print(_as_text(result), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if folder is None:
        return
    from cutbayes.reporting.export import write_results

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from error
    write_results(result, folder)
    print(f"cutbayes: wrote the results to {folder}", file=sys.stderr)
    if result.config.kind == "estimate" and (folder / "fit.nc").exists():
        print(f"cutbayes: warning: {folder / 'fit.nc'} belongs to an earlier fit", file=sys.stderr)


def _as_text(result: Result) -> str:
    status = result.checks()["status"]
    passed = ", ".join(status.index[status == "ok"]) or "none"
    return f"{result}\n" + textwrap.fill(f"Checks passed: {passed}", WIDTH, subsequent_indent="  ")


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def _pairs(flag: str, items: Sequence[str]) -> dict[str, float]:
    """LABEL=VALUE, where the label may itself hold an equals sign."""
    pairs = {}
    for item in items:
        label, equals, value = item.rpartition("=")
        if not equals or label in pairs:
            raise InputError(f"{flag} takes LABEL=VALUE, once for each label, not {item!r}.")
        pairs[label] = _number(flag, value)
    return pairs


def _convert(options: dict[str, Any]) -> None:
    if "prevalence" in options:
        options["prevalence"] = _pairs("--prevalence", options["prevalence"])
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
        named = {"default": cb.Priors(), "vague": cb.Priors.vague(), "paper": cb.Priors.paper()}
        first, *rest = (
            options["priors"]
            if "=" not in options["priors"][0]
            else ["default", *options["priors"]]
        )
        known = [field.name for field in fields(cb.Priors) if field.type is float]
        scales: dict[str, Any] = {
            choice("A prior's name", k, known): v for k, v in _pairs("--priors", rest).items()
        }
        options["priors"] = replace(named[choice("--priors", first, named)], **scales)


def _inputs(
    trial: str, external: Sequence[str], sources: str | None, published: Sequence[str]
) -> tuple[Any, dict[str, Any]]:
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
    settings = {} if sources is None else _read_sources(sources, list(paths))
    inputs = {name: _input(path, **settings.get(name, {})) for name, path in paths.items()}
    for name in published:
        if not isinstance(inputs[choice("--aggregates", name, list(paths)[1:])], cb.Aggregates):
            inputs[name] = cb.Aggregates(inputs[name])
    return inputs.pop(TRIAL), inputs


def _input(data: str, aggregates: object = False, **options: Any) -> Any:
    source = cb.Source(data, **options)
    return cb.Aggregates(source) if flag("aggregates", aggregates) else source


def _read_sources(path: str, names: list[str]) -> dict[str, Any]:
    try:
        settings = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"--sources {path} could not be read as TOML: {error}.") from error
    known = [field.name for field in fields(cb.Source) if field.name != "data"] + ["aggregates"]
    for name, table in settings.items():
        choice(f"A table in {path}", name, names)
        if not isinstance(table, dict):
            raise InputError(f"In {path}, {name} must be a table: [{name}].")
        for key in table:
            choice(f"An option of [{name}] in {path}", key, known)
        if isinstance(table.get("join"), str):
            table["join"] = Path(path).parent / table["join"]
    return settings
