"""From TOML to arguments. Every key is checked against the function that will take it."""

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from cutbayes import sensitivity
from cutbayes.analysts.priors import Priors
from cutbayes.arguments import choice, flag, positive
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.estimators.method import Primary
from cutbayes.files import PathLike
from cutbayes.results.comparison import compare
from cutbayes.study.aggregates import Aggregates
from cutbayes.study.loading import load_study
from cutbayes.study.model import TRIAL
from cutbayes.study.source import Source
from cutbayes.workflow.estimation import estimate
from cutbayes.workflow.fitting import fit

Arguments = dict[str, Any]
METHODS: Mapping[str, Callable[..., Any]] = {"fit": fit, "estimate": estimate}
# `sweep` needs the user's own models, which are code.
SENSITIVITY = {name: getattr(sensitivity, name) for name in sensitivity.__all__ if name != "sweep"}
NAMED_PRIORS = {"default": Priors(), "vague": Priors.vague(), "paper": Priors.paper()}
_SECTIONS = (TRIAL, "external", "study", "analyses", "sensitivity", "report", "fingerprints")
_REPORT = ("files", "analysis", "title", "measure", "ci_prob")


class Step(NamedTuple):
    method: str
    arguments: Arguments
    of: list[str]  # for a sensitivity analysis, the analyses that it reads
    study: Arguments  # for an analysis, its changes to [study]


@dataclass(frozen=True)
class Plan:
    trial: Source
    external: dict[str, Source | Aggregates]
    study: Arguments
    analyses: dict[str, Step]
    sensitivity: dict[str, Step]
    report: Arguments | None
    fingerprints: dict[str, str]


def read_toml(path: PathLike) -> Arguments:
    try:
        return tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} could not be read as TOML, in UTF-8: {error}.") from error


def table_of(
    where: str, table: object, known: Collection[str] | None = None, needed: Collection[str] = ()
) -> Arguments:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    for key in table:
        if known is not None and key not in known:
            hint = suggestion(key, known) or f" It takes {listing(known, 30)}."
            raise InputError(f"{where} has the unknown key {key!r}.{hint}")
    if absent := [key for key in needed if key not in table]:
        raise InputError(f"{where} lacks {listing(absent)}.")
    return dict(table)


def _keywords(function: Callable[..., Any]) -> list[str]:
    """A plan holds data, never code."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "estimator"]


def external_of(where: str, table: object, folder: Path) -> Source | Aggregates:
    table = {"data": table} if isinstance(table, str) else table
    options = table_of(where, table, ["data", "aggregates", *_keywords(Source)])
    is_published = flag("aggregates", options.pop("aggregates", False))
    source = source_of(where, options, folder)
    return Aggregates(source) if is_published else source


def source_of(where: str, table: object, folder: Path) -> Source:
    """A relative path starts at `folder`."""
    table = {"data": table} if isinstance(table, str) else table
    options = table_of(where, table, ["data", *_keywords(Source)], ["data"])
    if not isinstance(path := options.pop("data"), str):
        raise InputError(f"In {where}, data must be the name of a file.")
    if "join" in options:
        options["join"] = source_of(f"{where}'s join", options["join"], folder)
    return Source(folder / Path(path).expanduser(), **options)


def read_plan(path: PathLike) -> Plan:
    plan = table_of("The plan", read_toml(path), _SECTIONS, (TRIAL, "study", "analyses"))
    folder = Path(path).expanduser().parent

    def section(name: str) -> Arguments:
        return table_of(f"[{name}]", plan.get(name, {}))

    analyses = {name: _analysis(name, own) for name, own in section("analyses").items()}
    if not analyses:
        raise InputError("The plan has no analysis. Add a table such as [analyses.main].")
    names = list(analyses)
    further = {name: _sensitivity(name, own, names) for name, own in section("sensitivity").items()}
    _check_names([*analyses, *further])
    external = {
        name: external_of(f"[external.{name}]", own, folder)
        for name, own in section("external").items()
    }
    return Plan(
        trial=source_of("[trial]", plan[TRIAL], folder),
        external=external,
        study=_study("[study]", plan["study"], ("outcome", "family", "arm", "control")),
        analyses=analyses,
        sensitivity=further,
        report=_report(plan["report"], names) if "report" in plan else None,
        fingerprints=table_of("[fingerprints]", section("fingerprints"), [TRIAL, *external]),
    )


def _check_names(names: list[str]) -> None:
    """They become the names of files."""
    for name in names:
        if not re.fullmatch(r"\w([\w ,+-]{0,78}\w)?", name):
            raise InputError(f"{name!r} cannot name an analysis. Use letters, digits and spaces.")
        if sum(other.casefold() == name.casefold() for other in names) > 1:
            raise InputError(f"Two analyses of the plan are called {name!r}.")


def _study(where: str, table: object, needed: Collection[str] = ()) -> Arguments:
    options = table_of(where, table, _keywords(load_study), needed)
    if isinstance(horizon := options.get("horizon"), dict):
        days = table_of(f"{where}'s horizon", horizon, ["days"], ["days"])["days"]
        options["horizon"] = timedelta(days=positive("The horizon's days", days))
    return options


def _method(where: str, table: object, methods: Collection[str]) -> str:
    """A misspelling of the key itself is named too."""
    keys = table_of(where, table)
    if "method" not in keys:
        hint = suggestion("method", keys).replace("Did you mean", "Is it the key")
        raise InputError(f"{where} lacks method, which is one of {listing(methods)}.{hint}")
    return choice(f"The method of {where}", keys["method"], methods)


def _analysis(name: str, table: object) -> Step:
    method = _method(where := f"[analyses.{name}]", table, METHODS)
    options = table_of(where, table, ["method", "study", *_keywords(METHODS[method])])
    del options["method"]
    if isinstance(priors := options.get("priors"), str):
        options["priors"] = NAMED_PRIORS[choice(f"The priors of {where}", priors, NAMED_PRIORS)]
    elif priors is not None:
        scales = table_of(f"{where}'s priors", priors, _keywords(Priors))
        options["priors"] = replace(NAMED_PRIORS["default"], **scales)
    if isinstance(primary := options.get("primary"), dict):
        keys = ("estimate", "se", "estimand")
        options["primary"] = Primary(**table_of(f"{where}'s primary", primary, keys, keys))
    study = _study(f"[analyses.{name}.study]", options.pop("study", {}))
    return Step(method, options, [], study)


def _sensitivity(name: str, table: object, analyses: list[str]) -> Step:
    method = _method(where := f"[sensitivity.{name}]", table, [*SENSITIVITY, "compare"])
    key = "analyses" if method == "compare" else "analysis"
    options = table_of(where, table, ["method", key, *_keywords(SENSITIVITY.get(method, compare))])
    del options["method"]
    of = options.pop(key, analyses if method == "compare" else analyses[0])
    of = of if isinstance(of, list) and of and method == "compare" else [of]
    return Step(method, options, [choice(f"The {key} of {where}", own, analyses) for own in of], {})


def _report(table: object, analyses: list[str]) -> Arguments:
    options = {"files": ["report.html", "report.docx"], "analysis": analyses[0]}
    options |= table_of("[report]", table, _REPORT)
    choice("The analysis of [report]", options["analysis"], analyses)
    files = options["files"] if isinstance(options["files"], list) else [options["files"]]
    for name in files:
        if not re.fullmatch(r"[^/\\:]+\.(html|docx)", str(name), re.IGNORECASE):
            raise InputError(f"[report] names {name!r}. Give NAME.html or NAME.docx, in no folder.")
    return options | {"files": files}
