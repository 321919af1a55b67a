"""What plans and the command share: TOML tables, sources, and options checked in advance."""

import inspect
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from cutbayes.arguments import flag
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.files import PathLike
from cutbayes.results.about import describe, measure_for
from cutbayes.study.records import WITHHELD, Study
from cutbayes.study.source import Aggregates, Source
from cutbayes.workflow.estimation import specification_for

Arguments = dict[str, Any]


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


def keywords(function: Callable[..., Any]) -> list[str]:
    """A plan holds data, never code."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "estimator"]


def source_keys(where: str, table: object) -> Arguments:
    """The name of a file alone stands for a table that has only its `data`."""
    return table_of(where, {"data": table} if isinstance(table, str) else table)


def source_of(where: str, table: object, folder: Path, changes: Arguments | None = None) -> Any:
    """A `Source`, or `Aggregates` of one. A relative path starts at `folder`."""
    options = source_keys(where, table) | (changes or {})
    table_of(where, options, ["data", "aggregates", *keywords(Source)], ["data"])
    is_published = flag("aggregates", options.pop("aggregates", False))
    if not isinstance(path := options.pop("data"), str):
        raise InputError(f"In {where}, data must be the name of a file.")
    if withheld := [key for key in ("where", "recode") if options.get(key) == WITHHELD]:
        raise InputError(
            f"{where} needs its {' and its '.join(withheld)}, which a saved fit withholds since it "
            "can name patients. Write it in, or take the plan from the result before it is saved."
        )
    if "join" in options:
        options["join"] = source_of(f"{where}'s join", options["join"], folder)
    source = Source(folder / Path(path).expanduser(), **options)
    return Aggregates(source) if is_published else source


def check_options(method: str, options: Arguments, study: Study, measures: Collection[str]) -> None:
    """Refuse, without any sampling, what `fit` or `estimate` or the reading of its result would."""
    model = specification_for(method, options, study)
    for measure in measures:
        measure_for(measure, model, describe(study))
