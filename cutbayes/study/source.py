"""One input with its own filter, names and codes, and the rows that are kept of it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from difflib import SequenceMatcher
from itertools import product

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, flag, positive
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.io.readers import Data, read_table
from cutbayes.io.table import Column, Table, as_values, key_of, text_of
from cutbayes.io.values import (
    is_missing,
    is_number,
    is_number_or_missing,
    missing_values,
    natural_order,
)
from cutbayes.study.identifiers import identifiers, keys_of, positions
from cutbayes.study.records import TRIAL, LeftOut

MOST_CODES = 20  # a column with more values holds measurements or identifiers
_NEGATIVE_CODES = (-9999, -999, -99, -98, -88, -77, -9)
_LARGE_CODES = (99, 777, 888, 997, 998, 999, 999.9, 999.99, 7777, 8888, 9998, 9999, 99999, 999999)
MISSING_CODES = (*_NEGATIVE_CODES, *_LARGE_CODES)
_UNKNOWN = re.compile(
    r"\W*(|unk\w*|uk|nk|nd|ne|ni|nask|asku|navu?|msk|missing|pending|refused|lost\b.*|withdr\w+"
    r"|don.?t know|not[ _](known|done|asked|avail|applic|assess|eval|record|report|collect)\w*)\W*"
)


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
        Column to a dict of old to new values. A new value of ``None`` means missing, and a value
        recoded to itself is confirmed as data.
    event, competing, no_event, control : optional
        This source's own codes, in place of the study's.
    time_scale : float, optional
        Multiplies this source's time or exposure: 30.4375 turns months into days. 1 confirms
        that the unit is the study's.
    scale : dict, optional
        The same for measurements, by column: ``{"weight": 0.4536}`` turns pounds into kilograms.
    entry : str or False, optional
        This source's column of entry times, or False if everyone was followed from time 0.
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
    scale: Mapping[str, float] | None = None
    entry: str | bool | None = None
    all_controls: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name in ("where", "rename", "recode", "scale"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name} must be a dict whose keys are column names.")
        if not all(isinstance(codes, Mapping) for codes in (self.recode or {}).values()):
            raise InputError("recode must look like {'sex': {'M': 'male', 'F': 'female'}}.")
        if self.time_scale is not None:
            positive("time_scale", self.time_scale)
        for name, factor in (self.scale or {}).items():
            positive(f"The scale of {name}", factor)
        if self.entry is True:
            raise InputError("A Source's entry is the name of a column, or False.")
        if self.decimal is not None:
            choice("decimal", self.decimal, (".", ","))
        flag("all_controls", self.all_controls)


@dataclass(frozen=True, eq=False)
class Aggregates:
    """An external source of `load_study` that is known only from a published table.

    Within a subgroup, its patients are taken to come from the trial's population of covariates.

    Parameters
    ----------
    table : path, DataFrame or Source
        A row per subgroup, with the columns ``subgroup``, ``n``, and ``events`` for a binary
        outcome or ``mean`` and ``sd`` for a continuous one. With an ``arm`` column only "control"
        is used, and with a ``source`` column of several names only this source's.
    """

    table: Data | Source


def as_source(data: Data | Source) -> Source:
    return data if isinstance(data, Source) else Source(data)


@dataclass(eq=False)
class Cohort:
    """A source's table, with a record of every row that is removed from it."""

    name: str
    source: Source
    table: Table
    left_out: list[LeftOut] = field(default_factory=list)
    unjoined: Table | None = None  # patients that only the joined table holds
    earlier: tuple[str, ...] = ()  # the columns of the visits before the one analysed
    notes: list[str] = field(default_factory=list)  # on how it was read

    @property
    def in_prose(self) -> str:
        return "the trial" if self.name == TRIAL else f"the source “{self.name}”"

    def remove(self, mask: Array, reason: str, detail: str = "", advice: str = "") -> None:
        if mask.all():
            raise InputError(
                f"{self.table.name} is left with no rows. Reason: {detail or reason}.{advice}"
            )
        if mask.any():
            rows = tuple(self.table.rows[mask].tolist())
            self.left_out.append(LeftOut(self.name, reason, rows, detail))
            self.table = self.table.keep(~mask)


def open_source(source: Source, name: str, wanted: Collection[str], id: str | None) -> Cohort:
    """Read, join, filter, recode and rename."""
    keys = set(map(key_of, (*wanted, *(source.rename or {}), *(source.where or {}))))
    table = read_table(source.data, name, keys, sheet=source.sheet, encoding=source.encoding)
    if len(table.rows) == 0:
        raise InputError(f"{table.name} has no rows of data.")
    if source.decimal:
        table = replace(table, stored=[replace(c, decimal=source.decimal) for c in table.stored])
    cohort = Cohort(name, source, table)
    _remove_second_header(cohort, keys)
    if source.join is not None:
        _join(cohort, as_source(source.join), keys, id)
    whole = cohort.table
    for old in source.rename or {}:
        whole.column(old, "in rename=")
    for argument in ("where", "recode", "scale"):
        for title in getattr(source, argument) or {}:
            whole.column(_name_in_file(whole, source, title), f"in {argument}=")
    for title, values in (source.where or {}).items():
        column = cohort.table.column(_name_in_file(whole, source, title))
        keep = _named_rows(column, values)
        shown = listing(text_of(value) or "missing" for value in as_values(values))
        advice = ""
        if not keep.any():
            advice = f"{suggestion(shown, column.counts())} That column holds {column.shown()}."
        cohort.remove(
            ~keep, f"not selected by {column.name}", f"{column.name} is not {shown}", advice
        )
        check_names("where=", values, [whole.column(column.name)])
    for title, codes in (source.recode or {}).items():
        check_names("recode=", codes, [whole.column(_name_in_file(whole, source, title))])
    cohort.table = _in_study_terms(cohort.table, source)
    return cohort


def _remove_second_header(cohort: Cohort, keys: set[str]) -> None:
    """A first row of words above columns of numbers, none of which recurs, is no patient."""
    table = cohort.table
    columns = [table.view(column) for column in table.stored if column.key in keys]
    if len(table.rows) < 3 or any(is_number(column.values.iloc[0]) for column in columns):
        return
    worded = [c.take(slice(200)) for c in columns if not is_missing(c.values.iloc[0], words=True)]
    above_numbers = any(all(map(is_number_or_missing, c.values[1:])) for c in worded)
    if above_numbers and all(c.matches(c.values[:1]).sum() == 1 for c in worded):
        cells = listing(text_of(column.values.iloc[0]) for column in worded)
        warn(f"{table.name}, row {table.rows[0]}, holds labels or units: {cells}. It was left out.")
        cohort.remove(np.arange(len(table.rows)) == 0, "labels or units, not a patient")


def _name_in_file(table: Table, source: Source, title: str) -> str:
    """The source's name for a column that may have been given by the study's name."""
    if table.find_stored(title) is not None and title in (source.rename or {}):
        return title
    olds = (old for old, new in (source.rename or {}).items() if key_of(new) == key_of(title))
    return next((old for old in olds if table.find_stored(old) is not None), title)


def _in_study_terms(table: Table, source: Source) -> Table:
    """Recode, scale and rename those of the columns that `table` has."""
    for title, codes in (source.recode or {}).items():
        if old := table.find_stored(_name_in_file(table, source, title)):
            table = table.exchange(old, _recoded(old, codes))
    for title, factor in (source.scale or {}).items():
        if old := table.find_stored(_name_in_file(table, source, title)):
            table = table.exchange(old, replace(old, scale=factor))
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
    confirmed = frozenset(map(key_of, recode.values()))
    return replace(column, values=values, value_labels={}, typed=False, confirmed=confirmed)


def _join(cohort: Cohort, second: Source, keys: set[str], id: str | None) -> None:
    """Add the second table's columns, and report the identifiers that only one side has."""
    if id is None:
        raise InputError("Source(join=) matches rows by patient, so load_study needs id=.")
    table, source = cohort.table, cohort.source
    other = open_source(second, "joined", keys, id).table
    theirs = other.column(_name_in_file(other, source, id), "id")
    ours = table.column(_name_in_file(table, source, id), "id")
    position = positions(keys_of(ours), identifiers(theirs))
    if (position < 0).all():
        raise InputError(
            f"No identifier in {ours.place} appears in {other.name}. The first holds "
            f"{ours.shown()}, and the second {theirs.shown()}."
        )
    selected = _selected(table, source)
    if (alone := (position < 0) & selected).any() and not second.where:
        warn(
            f"{ours.where(alone)}: {ours.shown(alone)} is not in {other.name}, so {alone.sum()} "
            "rows lack that table's columns."
        )
    spare = ~np.isin(np.arange(len(other.rows)), position) & _selected(other, source)
    cohort.unjoined = _in_study_terms(other.keep(spare), source) if spare.any() else None
    stored = np.full(len(table.stored[0].rows), -1)
    stored[table.positions] = np.where(position < 0, -1, other.positions[position])
    # A column that is blank for these patients gives way to the joined one of its name.
    patients = table.keep(selected) if selected.any() else table
    shared = {column.key for column in other.stored} & keys
    kept = [
        column
        for column in table.stored
        if column.key not in shared or not missing_values(patients.view(column), words=True).all()
    ]
    present = {column.key for column in kept}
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
    cohort.table = replace(table, stored=[*kept, *added])


def _selected(table: Table, source: Source) -> Array:
    """The rows that pass the filters on this table's own columns."""
    selected = np.ones(len(table.rows), dtype=bool)
    for title, values in (source.where or {}).items():
        if column := table.find(_name_in_file(table, source, title)):
            selected &= _named_rows(column, values)
    return selected


def means_unknown(label: str) -> bool:
    return bool(_UNKNOWN.fullmatch(label.casefold()))


def _named_rows(column: Column, names: object) -> Array:
    """The rows that a user's names pick. None and "" stand for a missing value."""
    rows = column.matches(names)
    if any(not text_of(name) for name in as_values(names)):
        rows = rows | missing_values(column, words=False)
    return rows


def check_names(argument: str, names: object, columns: Sequence[Column]) -> None:
    """Report a name that none of the columns holds, or that could mean two of its values."""
    given = {key_of(name): text_of(name) for name in as_values(names) if text_of(name)}
    held = {key_of(label): label for column in columns for label in column.counts()}
    codes = {key_of(value) for c in columns if c.value_labels for value in c.distinct[1]}
    if absent := [name for key, name in given.items() if key not in held and key not in codes]:
        problem = f"{argument} names {listing(absent)}, which {columns[0].place} never holds."
        contents = f" It holds {listing(held.values(), 20)}."
        unnamed = [label for key, label in held.items() if key not in given]
        for name, label in product(absent, unnamed) if len(held) <= MOST_CODES else ():
            if argument in ("event=", "where=") and _is_misspelling(name, label):
                raise InputError(
                    f"{problem} Did you mean {label!r}? If not, take {name!r} out of {argument}."
                )
        warn(f"{problem}{suggestion(absent[0], held.values())}{contents}")
    for column in columns:
        for key in given.keys() & map(key_of, column.value_labels.values()):
            if key_of(other := column.value_labels.get(key, key)) != key:
                warn(
                    f"{column.place}: {argument} names {given[key]!r}, which is a value label "
                    f"and also the code of the label {other!r}. It was taken as the label."
                )


def _is_misspelling(name: str, label: str) -> bool:
    """Words that differ by a slip. Those that differ in a number, Roman or not, are two values."""
    first, second = (re.sub(r"[ _.]", "", key_of(text)) for text in (name, label))
    numbers = [re.findall(r"\d+|\b[ivx]+\b", key_of(text)) for text in (name, label)]
    alike = sorted(first) == sorted(second) or SequenceMatcher(None, first, second).ratio() > 0.85
    return alike and numbers[0] == numbers[1]


def translated(names: object, trial: Column, other: Column) -> object:
    """The trial's names as they apply to another file, whose codebook may differ."""
    if not trial.value_labels:
        return names
    values = trial.take(trial.matches(names)).distinct[1]
    spellings: list[object] = [trial.label(value) for value in values]
    spellings += [n for n in as_values(names) if key_of(n) not in trial.value_labels]
    if not other.value_labels and not trial.codes_clash:
        spellings += values
    return spellings if other.matches(spellings).any() or trial.codes_clash else names
