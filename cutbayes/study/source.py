"""One input with its own filter, names and codes."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, flag, positive
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.io.levels import natural_order
from cutbayes.io.readers import Data, read_table
from cutbayes.io.table import Column, Table, as_values, key_of, text_of
from cutbayes.io.values import is_missing, is_number
from cutbayes.study.codes import check_names, named_rows
from cutbayes.study.identifiers import identifiers, keys_of, positions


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
    event, competing, no_event, control : optional
        This source's own codes, in place of the study's.
    time_scale : float, optional
        Multiplies this source's time or exposure: 30.4375 turns months into days.
    all_controls : bool
        Declares that every patient here received the control treatment.
    sheet, encoding, decimal : str, optional
        The Excel sheet or R data frame, text encoding or decimal mark, where the file leaves them
        in doubt.
    """

    data: Data
    _: KW_ONLY
    where: Mapping[str, object] | None = None
    join: "Data | Source | None" = None
    rename: Mapping[str, str] | None = None
    recode: Mapping[str, Mapping[object, object]] | None = None
    event: object = None
    competing: object = None
    no_event: object = None
    control: object = None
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


def as_source(data: Data | Source) -> Source:
    return data if isinstance(data, Source) else Source(data)


class LeftOut(NamedTuple):
    """Rows of one source that the analysis does not use."""

    source: str
    reason: str
    rows: tuple[object, ...]


class Sieve:
    """A source's table, with a record of every row that is removed from it."""

    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        self.left_out: list[LeftOut] = []
        self.unjoined: Table | None = None  # patients that only the joined table holds

    def remove(self, mask: Array, reason: str, advice: str = "") -> None:
        if mask.all():
            raise InputError(f"{self.table.name} is left with no rows. Reason: {reason}.{advice}")
        if mask.any():
            self.left_out.append(LeftOut(self.name, reason, tuple(self.table.rows[mask].tolist())))
            self.table = self.table.keep(~mask)


def open_source(source: Source, name: str, wanted: Collection[str], id: str | None) -> Sieve:
    """Read, join, filter, recode and rename."""
    names = [*wanted, *(source.rename or {}), *(source.where or {})]
    table = read_table(source.data, name, names, sheet=source.sheet, encoding=source.encoding)
    if len(table.rows) == 0:
        raise InputError(f"{table.name} has no rows of data.")
    if source.decimal:
        table = replace(table, stored=[replace(c, decimal=source.decimal) for c in table.stored])
    sieve = Sieve(name, table)
    _remove_second_header(sieve, names)
    if source.join is not None:
        _join(sieve, source, names, id)
    whole = sieve.table
    for argument, titles in (("where", source.where), ("recode", source.recode)):
        for title in titles or {}:
            whole.column(_own_name(whole, source, title), f"in {argument}=")
    for title, values in (source.where or {}).items():
        column = sieve.table.column(_own_name(whole, source, title), "in where=")
        keep = named_rows(column, values)
        shown = listing(text_of(value) or "missing" for value in as_values(values))
        advice = ""
        if not keep.any():
            advice = f"{suggestion(shown, column.counts())} That column holds {column.shown()}."
        sieve.remove(~keep, f"{column.name} is not {shown}", advice)
        check_names("where=", values, [whole.column(column.name, "")])
    for title, codes in (source.recode or {}).items():
        check_names("recode=", list(codes), [whole.column(_own_name(whole, source, title), "")])
    for old in source.rename or {}:
        whole.column(old, "in rename=")
    sieve.table = _in_study_terms(sieve.table, source)
    return sieve


def _remove_second_header(sieve: Sieve, wanted: Collection[str]) -> None:
    """A first row of words above columns of numbers, none of which recurs, is no patient."""
    table, keys = sieve.table, {key_of(name) for name in wanted}
    columns = [table.view(column) for column in table.stored if column.key in keys]
    if len(table.rows) < 3 or any(is_number(column.values.iloc[0]) for column in columns):
        return
    worded = [c.take(slice(200)) for c in columns if not is_missing(c.values.iloc[0], words=True)]
    above_numbers = any(all(map(_is_number_or_missing, c.values[1:])) for c in worded)
    if above_numbers and all(c.matches(c.values[:1]).sum() == 1 for c in worded):
        cells = listing(text_of(column.values.iloc[0]) for column in worded)
        warn(f"{table.name}, row {table.rows[0]}, holds labels or units: {cells}. It was left out.")
        sieve.remove(np.arange(len(table.rows)) == 0, "labels or units, not a patient")


def _is_number_or_missing(value: object) -> bool:
    return is_number(value) or is_missing(value, words=True)


def _own_name(table: Table, source: Source, title: str) -> str:
    """The source's name for a column that may have been given by the study's name."""
    if table.find_stored(title) is not None and title in (source.rename or {}):
        return title
    olds = (old for old, new in (source.rename or {}).items() if key_of(new) == key_of(title))
    return next((old for old in olds if table.find_stored(old) is not None), title)


def _in_study_terms(table: Table, source: Source) -> Table:
    """Recode and rename those of the columns that `table` has."""
    for title, codes in (source.recode or {}).items():
        old = table.find_stored(_own_name(table, source, title))
        table = replace(table, stored=[_recoded(c, codes) if c is old else c for c in table.stored])
    moved = {table.find_stored(old): text_of(new) for old, new in (source.rename or {}).items()}
    renamed = [replace(c, name=new, original_name=c.name) for c, new in moved.items() if c]
    taken = {column.key for column in renamed}
    rest = [column for column in table.stored if column.key not in taken and column not in moved]
    return replace(table, stored=[*renamed, *rest])


def _recoded(column: Column, recode: Mapping[object, object]) -> Column:
    codes, uniques = column.distinct
    labels = {text_of(label) for label in column.value_labels.values()}
    spellings = [
        {column.label(value): None} | dict.fromkeys({text_of(value)} - labels) for value in uniques
    ]
    exact = {text_of(old): new for old, new in recode.items()}
    present = {text for texts in spellings for text in texts}
    loose = {key_of(old): new for old, new in exact.items() if old not in present}
    recoded = np.empty(len(uniques), dtype=object)
    untouched = []
    for index, (value, texts) in enumerate(zip(uniques, spellings, strict=True)):
        found = [exact[text] for text in texts if text in exact]
        found += [loose[key_of(text)] for text in texts if key_of(text) in loose]
        found += [exact[""]] if "" in exact and is_missing(value, words=False) else []
        label = column.value_labels.get(key_of(value))
        recoded[index] = found[0] if found else label or value
        untouched += [] if found else [recoded[index]]
    values = pd.Series(recoded[codes], dtype=object)
    if column.is_categorical and any(map(is_number, filter(text_of, untouched))):
        # Categories that are numbers must not turn into a slope.
        kept = sorted(values.dropna().unique(), key=natural_order)
        values = values.astype(pd.CategoricalDtype(kept))
    return replace(column, values=values, value_labels={}, typed=False)


def _join(sieve: Sieve, source: Source, wanted: Collection[str], id: str | None) -> None:
    """Add the second table's columns, and report the identifiers that only one side has."""
    if id is None or source.join is None:
        raise InputError("Source(join=) matches rows by patient, so load_study needs id=.")
    table, second = sieve.table, as_source(source.join)
    other = open_source(second, "joined", wanted, id).table
    theirs = other.column(_own_name(other, source, id), "id")
    own = table.column(_own_name(table, source, id), "id")
    position = positions(keys_of(own), identifiers(theirs))
    if (position < 0).all():
        raise InputError(
            f"No identifier in {own.place} appears in {other.name}. The first holds "
            f"{own.shown()}, and the second {theirs.shown()}."
        )
    if (alone := (position < 0) & _selected(table, source)).any() and not second.where:
        warn(
            f"{own.where(alone)}: {own.shown(alone)} is not in {other.name}, so {alone.sum()} rows "
            "lack that table's columns."
        )
    spare = ~np.isin(np.arange(len(other.rows)), position) & _selected(other, source)
    sieve.unjoined = _in_study_terms(other.keep(spare), source) if spare.any() else None
    stored = np.full(len(table.stored[0].rows), -1)
    found = position if other.kept is None else np.where(position < 0, -1, other.kept[position])
    stored[slice(None) if table.kept is None else table.kept] = found
    present = {column.key for column in table.stored}
    added = [
        replace(
            column,
            values=column.values.reindex(stored).reset_index(drop=True),
            rows=table.stored[0].rows,
            origin=f"{table.name} joined to {other.name}",
        )
        for column in other.stored
        if column.key not in present
    ]
    sieve.table = replace(table, stored=[*table.stored, *added])


def _selected(table: Table, source: Source) -> Array:
    """The rows that pass the filters on this table's own columns."""
    selected = np.ones(len(table.rows), dtype=bool)
    for title, values in (source.where or {}).items():
        if column := table.find(_own_name(table, source, title)):
            selected &= named_rows(column, values)
    return selected
