"""One input with its own filter, names and codes."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, flag, positive
from cutbayes.errors import InputError, listing
from cutbayes.io.readers import read_table
from cutbayes.io.table import Column, Table, as_values, key_of, text_of
from cutbayes.io.values import missing_values


@dataclass(frozen=True, eq=False)
class Source:
    """An input to `load_study` that needs preparing.

    Parameters
    ----------
    data : path or DataFrame
    where : dict, optional
        Column to the value, or values, to keep. ``None`` stands for a missing value.
    join : path, DataFrame or Source, optional
        A second table, one row per patient, whose columns are added by the study's `id`.
    rename : dict, optional
        This source's column names to the study's.
    recode : dict, optional
        Column to a dict of old to new values. A new value of ``None`` means missing.
    event, control : optional
        This source's own codes, in place of the study's.
    time_scale : float, optional
        Multiplies this source's time or exposure: 30.4375 turns months into days.
    all_controls : bool
        Declares that every patient here received the control treatment.
    sheet, encoding, decimal : str, optional
        The Excel sheet, text encoding or decimal mark, where the file leaves them in doubt.
    """

    data: Any
    _: KW_ONLY
    where: Mapping[str, Any] | None = None
    join: Any = None
    rename: Mapping[str, str] | None = None
    recode: Mapping[str, Mapping[Any, Any]] | None = None
    event: Any = None
    control: Any = None
    time_scale: float | None = None
    all_controls: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name in ("where", "rename", "recode"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name} must be a dict whose keys are column names.")
        if not all(isinstance(codes, Mapping) for codes in (self.recode or {}).values()):
            raise InputError("recode must look like {'sex': {'M': 'male', 'F': 'female'}}.")
        if self.time_scale is not None:
            positive("time_scale", self.time_scale)
        if self.decimal is not None:
            choice("decimal", self.decimal, (".", ","))
        flag("all_controls", self.all_controls)


class LeftOut(NamedTuple):
    """Rows of one source that the analysis does not use."""

    source: str
    reason: str
    rows: tuple[Any, ...]


class Sieve:
    """A source's table, with a record of every row that is removed from it."""

    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        self.left_out: list[LeftOut] = []

    def remove(self, mask: Array, reason: str, advice: str = "") -> None:
        if mask.all():
            raise InputError(f"{self.table.name} is left with no rows. Reason: {reason}.{advice}")
        if mask.any():
            self.left_out.append(LeftOut(self.name, reason, tuple(self.table.rows[mask].tolist())))
            self.table = self.table.keep(~mask)


def open_source(source: Source, name: str, wanted: Collection[str], id: str | None) -> Sieve:
    """Read, rename, join, filter and recode."""
    names = [*wanted, *(source.rename or {}), *(source.where or {})]
    table = read_table(source.data, name, names, sheet=source.sheet, encoding=source.encoding)
    if len(table.rows) == 0:
        raise InputError(f"{table.name} has no rows of data.")
    if source.decimal:
        table = replace(table, columns=[replace(c, decimal=source.decimal) for c in table.columns])
    if source.join is not None:
        table = _joined(table, source, names, id)
    sieve = Sieve(name, table)
    for title, values in (source.where or {}).items():
        column = sieve.table.column(_own_name(sieve.table, source, title), "in where=")
        keep = column.matches(values)
        if any(not text_of(value) for value in as_values(values)):
            keep |= missing_values(column, words=False)
        wanted_values = listing(text_of(value) or "missing" for value in as_values(values))
        advice = f" That column holds {column.shown()}." if not keep.any() else ""
        sieve.remove(~keep, f"{column.name} is not {wanted_values}", advice)
    for title, codes in (source.recode or {}).items():
        column = sieve.table.column(_own_name(sieve.table, source, title), "in recode=")
        sieve.table = sieve.table.replacing(column, _recoded(column, codes))
    sieve.table = _renamed(sieve.table, source.rename or {})
    return sieve


def _own_name(table: Table, source: Source, title: str) -> str:
    """The source's name for a column that may have been given by the study's name."""
    if table.find(title) is not None and title in (source.rename or {}):
        return title
    olds = (old for old, new in (source.rename or {}).items() if key_of(new) == key_of(title))
    return next((old for old in olds if table.find(old) is not None), title)


def _renamed(table: Table, rename: Mapping[str, str]) -> Table:
    moved = [(table.column(old, "in rename="), text_of(new)) for old, new in rename.items()]
    taken = {key_of(new) for _, new in moved}
    rest = [
        column
        for column in table.columns
        if key_of(column.name) not in taken and not any(column is old for old, _ in moved)
    ]
    renamed = [replace(column, name=new, original_name=column.name) for column, new in moved]
    return replace(table, columns=[*renamed, *rest])


def _recoded(column: Column, recode: Mapping[Any, Any]) -> Column:
    codes, uniques = column.distinct()
    spellings = [(text_of(value), column.label(value)) for value in uniques]
    exact = {text_of(old): new for old, new in recode.items()}
    present = {text for pair in spellings for text in pair}
    loose = {key_of(old): new for old, new in exact.items() if old not in present}
    recoded = np.empty(len(uniques), dtype=object)
    for index, (value, pair) in enumerate(zip(uniques, spellings, strict=True)):
        found = [exact[text] for text in pair if text in exact]
        found += [loose[key_of(text)] for text in pair if key_of(text) in loose]
        recoded[index] = found[0] if found else column.value_labels.get(key_of(value), value)
    return replace(column, values=pd.Series(recoded[codes], dtype=object), value_labels={})


def identifiers(column: Column) -> pd.Index:
    """Patient identifiers as text, each present and used once."""
    ids = pd.Index([text_of(value) for value in column.values], dtype=object)
    if (blank := np.asarray(ids == "")).any():
        raise InputError(f"{column.where(blank)}: the patient identifier is missing.")
    if (repeated := ids.duplicated(keep=False)).any():
        raise InputError(
            f"{column.where(repeated)}: the identifier {column.shown(repeated)} is repeated. Each "
            "patient needs exactly one row. If the file has a row per endpoint or visit, keep one "
            "with Source(..., where=)."
        )
    return ids


def _joined(table: Table, source: Source, wanted: Collection[str], id: str | None) -> Table:
    if id is None:
        raise InputError("Source(join=) matches rows by patient, so load_study needs id=.")
    second = source.join if isinstance(source.join, Source) else Source(source.join)
    other = open_source(second, "joined", wanted, id).table
    known = identifiers(other.column(_own_name(other, source, id), "id"))
    own = table.column(_own_name(table, source, id), "id")
    position = known.get_indexer([text_of(value) for value in own.values])
    if (position < 0).all():
        raise InputError(f"No identifier in {own.place} appears in {other.name}.")
    present = {key_of(column.name) for column in table.columns}
    added = [
        replace(
            column,
            values=column.values.reindex(position).reset_index(drop=True),
            rows=table.rows,
            origin=f"{table.name} joined to {other.name}",
        )
        for column in other.columns
        if key_of(column.name) not in present
    ]
    return replace(table, columns=[*table.columns, *added])
