"""The arguments of `load_study` as plain data, laid out as a plan has them."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields

import numpy as np

from cutbayes.io.table import text_of
from cutbayes.study import times
from cutbayes.study.model import TRIAL
from cutbayes.study.source import Source, as_source

IN_MEMORY = "{}.csv"  # stands for a data frame


def recorded(
    sources: Mapping[str, Source], published: Iterable[str], options: Mapping[str, object]
) -> dict[str, object]:
    tables = {name: _source(name, source) for name, source in sources.items()}
    tables |= {name: tables[name] | {"aggregates": True} for name in published}
    given = {key: value for key, value in options.items() if value is not None}
    if isinstance(horizon := given.get("horizon"), times.Duration):
        given["horizon"] = {"days": times.horizon_in_days(horizon)}
    study = {key: plain for key, value in given.items() if (plain := _plain(value)) != []}
    return {TRIAL: tables.pop(TRIAL), "external": tables, "study": study}


def _source(name: str, source: Source) -> dict[str, object]:
    is_path = isinstance(source.data, str | os.PathLike)
    path = os.path.abspath(os.path.expanduser(source.data)) if is_path else IN_MEMORY.format(name)
    table: dict[str, object] = {"data": path}
    for field in fields(Source)[1:]:
        if (value := getattr(source, field.name)) is not field.default:
            is_join = field.name == "join"
            table[field.name] = (
                _source(f"{name}-join", as_source(value)) if is_join else _plain(value)
            )
    return table


def _plain(value: object) -> object:
    """TOML has no None, and an empty text means missing too."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    if hasattr(value, "items"):
        return {text_of(key): _plain(part) for key, part in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [_plain(part) for part in value]
    return text_of(value)
