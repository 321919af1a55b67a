"""From TOML to arguments. Every key is checked against the function that will take it."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from cutbayes import sensitivity
from cutbayes.arguments import choice, positive, whole
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.files import PathLike
from cutbayes.io.table import as_values
from cutbayes.model.specification import NAMED_PRIORS, Primary, Priors
from cutbayes.plans import endpoints
from cutbayes.plans.inputs import Arguments, keywords, read_toml, source_keys, source_of, table_of
from cutbayes.reporting.report import write_report
from cutbayes.results.comparison import compare
from cutbayes.simulation.methods import Rule
from cutbayes.simulation.scenario import Scenario
from cutbayes.simulation.sizing import sample_size
from cutbayes.study.loading import load_study
from cutbayes.study.records import TRIAL
from cutbayes.study.roles import PLAN_VERSION
from cutbayes.study.source import Aggregates, Source
from cutbayes.workflow.estimation import estimate
from cutbayes.workflow.fitting import fit

METHODS: Mapping[str, Callable[..., Any]] = {"fit": fit, "estimate": estimate}
# `sweep` needs the user's own models, which are code.
SENSITIVITY = {name: getattr(sensitivity, name) for name in sensitivity.__all__ if name != "sweep"}
_INPUTS = (TRIAL, "external", "study", "fingerprints")
_STEPS = ("analyses", "sensitivity", "sample_size", "report")
_REPORT = {"files", "analysis", "show", *keywords(write_report)}
_REPORT -= {"analyses", "sensitivity", "progressbar"}
_OUTCOME = ("outcome", "time", "event", "family", "at")


Sources = tuple[Source, dict[str, Source | Aggregates]]  # the trial, and the rest


class Step(NamedTuple):
    method: str
    arguments: Arguments
    of: Sequence[str] = ()  # for a sensitivity analysis, the analyses that it reads
    study: Arguments | None = None  # for an analysis that changes [study], the whole of its own
    sources: Sources | None = None  # for an analysis that changes them


class Plan(NamedTuple):
    sources: Sources
    study: Arguments
    analyses: dict[str, Step]
    sensitivity: dict[str, Step]
    sizes: dict[str, Step]
    report: Arguments
    fingerprints: dict[str, str]


def read_plan(path: PathLike) -> Plan:
    known, needed = ("version", *_INPUTS, *_STEPS), (TRIAL, "study", "analyses")
    plan = table_of("The plan", read_toml(path), known, needed)
    if "version" not in plan and "fingerprints" in plan:
        _upgrade(plan)
    elif whole("The plan's version", plan.get("version", PLAN_VERSION), 1) > PLAN_VERSION:
        raise InputError(f"This plan has version {plan['version']}. Upgrade cutbayes to run it.")
    folder = Path(path).expanduser().parent

    def section(name: str) -> Arguments:
        return table_of(f"[{name}]", plan.get(name, {}))

    def steps(kind: str, read: Callable[..., Step], *context: object) -> dict[str, Step]:
        return {name: read(f"[{kind}.{name}]", t, *context) for name, t in section(kind).items()}

    tables = {TRIAL: source_keys(f"[{TRIAL}]", plan[TRIAL])}
    for name, table in section("external").items():
        tables[f"external.{name}"] = source_keys(f"[external.{name}]", table)
    study = _study("[study]", plan["study"], ("outcome", "family", "arm", "control"))
    sources = _sources(tables, folder)
    if not (analyses := steps("analyses", _analysis, tables | {"study": study}, folder)):
        raise InputError("The plan has no analysis. Add a table such as [analyses.main].")
    further = steps("sensitivity", _sensitivity, list(analyses))
    sizes = steps("sample_size", _sample_size)
    _check_names([*analyses, *further, *sizes])
    report = _report(plan["report"], analyses, study) if "report" in plan else {}
    prints = table_of("[fingerprints]", section("fingerprints"), [TRIAL, *section("external")])
    return Plan(sources, study, analyses, further, sizes, report, prints)


def _sources(tables: Mapping[str, Arguments], folder: Path) -> Sources:
    """From their tables, by heading."""
    read = {name: source_of(f"[{name}]", table, folder) for name, table in tables.items()}
    return read.pop(TRIAL), {name.removeprefix("external."): read[name] for name in read}


def _upgrade(plan: Arguments) -> None:
    """Write out what a plan meant before plans had a version, so that it repeats its analysis."""
    shared = plan["study"] = _with_pooled_arms("[study]", plan["study"])
    analyses = plan["analyses"] = table_of("[analyses]", plan["analyses"])
    for name, table in analyses.items():
        options = table_of(where := f"[analyses.{name}]", table)
        changes = _with_pooled_arms(f"[analyses.{name}.study]", options.get("study", {}))
        has_factors = "factors" in (changes if changes.keys() & endpoints.GROUPINGS else shared)
        former = {"slopes": "common", "shift_over_time": False, "borrowing": "pooled"}
        if options.get("method") == "fit" and has_factors:
            former["borrowing"] = "shared_shift"
        if isinstance(options.get("priors"), dict):
            options["priors"].pop("pool_cells", None)
        if options.get("weights") in ("additive_propensity", "additive_matching"):
            raise InputError(
                f"{where} has weights = {options['weights']!r}, whose propensity model ignored how "
                "the sources differ within a subgroup, and has been removed. This plan cannot be "
                "repeated. 'propensity' or 'matching' is the nearest analysis."
            )
        analyses[name] = former | options | {"study": changes}


def _with_pooled_arms(where: str, table: object) -> Arguments:
    options = table_of(where, table)
    is_list = isinstance(options.get("treated"), list)
    return options | {"treated": [options["treated"]]} if is_list else options


def _check_names(names: list[str]) -> None:
    """They become the names of files."""
    for name in names:
        if not re.fullmatch(r"\w([\w ,+-]{0,78}\w)?", name):
            raise InputError(f"{name!r} cannot name an analysis. Use letters, digits and spaces.")
        if sum(other.casefold() == name.casefold() for other in names) > 1:
            raise InputError(f"Two analyses of the plan are called {name!r}.")


def _study(where: str, table: object, needed: Collection[str] = ()) -> Arguments:
    options = table_of(where, table, keywords(load_study), needed)
    if isinstance(horizon := options.get("horizon"), dict):
        days = table_of(f"{where}'s horizon", horizon, ["days"], ["days"])["days"]
        options["horizon"] = timedelta(days=positive("The horizon's days", days))
    return options


@contextmanager
def within(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In {where}: {error}") from error


def _method(where: str, table: object, methods: Collection[str]) -> tuple[str, Arguments]:
    """And the other keys. A misspelling of the key itself is named too."""
    keys = table_of(where, table)
    if "method" not in keys:
        hint = suggestion("method", keys).replace("Did you mean", "Is it the key")
        raise InputError(f"{where} lacks method, which is one of {listing(methods)}.{hint}")
    return choice(f"The method of {where}", keys.pop("method"), methods), keys


def _analysis(where: str, table: object, shared: endpoints.Tables, folder: Path) -> Step:
    method, options = _method(where, table, METHODS)
    table_of(where, options, ["study", TRIAL, "external", *keywords(METHODS[method])])
    if isinstance(priors := options.get("priors"), str):
        options["priors"] = NAMED_PRIORS[choice(f"The priors of {where}", priors, NAMED_PRIORS)]
    elif priors is not None:
        options["priors"] = _built(Priors, f"{where}'s priors", priors)
    if isinstance(primary := options.get("primary"), dict):
        options["primary"] = _built(Primary, f"{where}'s primary", primary)
    changes = _study(f"{where}'s study", options.pop("study", {}))
    external = table_of(f"{where}'s external", options.pop("external", {}))
    given = {f"external.{source}": table for source, table in external.items()}
    sources = [name for name in shared if name != "study"]
    given = table_of(where, given | {TRIAL: options.pop(TRIAL, {})}, sources)
    given = {name: table_of(f"{where}'s {name}", given.get(name, {})) for name in sources}
    with within(where):
        tables = endpoints.inherited(shared, given | {"study": changes})
    study = tables.pop("study")
    own_sources = _sources(tables, folder) if any(given.values()) else None
    return Step(method, options, (), study if study != shared["study"] else None, own_sources)


def _sample_size(where: str, table: object) -> Step:
    known = {"scenario", *keywords(sample_size)} - {"executor"}
    options = table_of(where, table, known, ["scenario", "subgroup"])
    for key, kind in (("scenario", Scenario), ("rule", Rule)):
        if key in options:
            options[key] = _built(kind, f"{where}'s {key}", options[key])
    return Step("sample_size", options)


def _sensitivity(where: str, table: object, analyses: list[str]) -> Step:
    method, options = _method(where, table, [*SENSITIVITY, "compare"])
    key = "analyses" if method == "compare" else "analysis"
    table_of(where, options, [key, *keywords(SENSITIVITY.get(method, compare))])
    of = options.pop(key, analyses if method == "compare" else analyses[0])
    of = of if isinstance(of, list) and of and method == "compare" else [of]
    return Step(method, options, [choice(f"The {key} of {where}", each, analyses) for each in of])


def _report(table: object, analyses: Mapping[str, Step], study: Arguments) -> Arguments:
    """By default it has the first analysis of each endpoint."""
    first: dict[str, str] = {}
    for name, step in analyses.items():
        first.setdefault(repr([*map((step.study or study).get, _OUTCOME), step.sources]), name)
    options = {"files": ["report.html", "report.docx"], "analysis": list(first.values())}
    options |= table_of("[report]", table, sorted(_REPORT))
    names = as_values(options["analysis"]) or [None]
    options["analysis"] = [choice("The analysis of [report]", name, analyses) for name in names]
    files = list(map(str, as_values(options["files"])))
    for name in files:
        if not re.fullmatch(r"[^/\\:]+\.(html|docx)", name, re.IGNORECASE):
            raise InputError(f"[report] names {name!r}. Give NAME.html or NAME.docx, in no folder.")
    return options | {"files": files}


def _built(kind: Callable[..., Any], where: str, table: object) -> Any:
    """An object from a table of its arguments."""
    parameters = inspect.signature(kind).parameters
    needed = [name for name, p in parameters.items() if p.default is p.empty]
    return kind(**table_of(where, table, parameters, needed))
