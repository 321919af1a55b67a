"""What is said of a name that matches nothing, and of a value that means unknown."""

import re
from collections.abc import Sequence

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import listing, suggestion, warn
from cutbayes.io.table import Column, as_values, key_of, text_of
from cutbayes.io.values import missing_values

MISSING_CODES = (-9999, -999, -99, -9, 99, 999, 9999, 99999)
_UNKNOWN = re.compile(
    r"\W*(|unk\w*|uk|nk|nd|ne|ni|nask|asku|navu?|msk|missing|pending|refused|lost\b.*|withdr\w+"
    r"|don.?t know|not[ _](known|done|asked|avail|applic|assess|eval|record|report|collect)\w*)\W*"
)


def means_unknown(label: str) -> bool:
    return bool(_UNKNOWN.fullmatch(label.casefold()))


def unknown_rows(column: Column) -> Array:
    codes, uniques = column.distinct
    return np.array([means_unknown(column.label(value)) for value in uniques], dtype=bool)[codes]


def named_rows(column: Column, names: object) -> Array:
    """The rows that a user's names pick. None and "" stand for a missing value."""
    rows = column.matches(names)
    if any(not text_of(name) for name in as_values(names)):
        rows = rows | missing_values(column, words=False)
    return rows


def check_names(argument: str, names: object, columns: Sequence[Column]) -> None:
    """Warn of a name that none of the columns holds, or that could mean two of its values."""
    for name in filter(text_of, as_values(names)):
        if not any(column.matches(name).any() for column in columns):
            held = dict.fromkeys(label for column in columns for label in column.counts())
            warn(
                f"{argument} names {text_of(name)!r}, which {columns[0].place} never holds."
                f"{suggestion(text_of(name), held)} It holds {listing(held, 20)}."
            )
        for column in columns:
            other = column.value_labels.get(key_of(name), name)
            is_label = key_of(name) in map(key_of, column.value_labels.values())
            if is_label and key_of(other) != key_of(name):
                warn(
                    f"{column.place}: {argument} names {text_of(name)!r}, which is a value label "
                    f"and also the code of the label {other!r}. It was taken as the label."
                )


def translated(names: object, trial: Column, other: Column) -> object:
    """The trial's names as they apply to another file, whose codebook may differ."""
    if not trial.value_labels:
        return names
    values = trial.take(np.flatnonzero(trial.matches(names))).distinct[1]
    spellings: list[object] = [trial.label(value) for value in values]
    spellings += [n for n in as_values(names) if key_of(n) not in trial.value_labels]
    if not other.value_labels and not trial.codes_clash:
        spellings += values
    return spellings if other.matches(spellings).any() or trial.codes_clash else names
