"""Cells as categories: their order, and how one file's match another's."""

import re
from collections.abc import Sequence

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.table import Column, key_of, text_of, with_point
from cutbayes.io.values import missing_values

MISSING = "Missing"
_BELOW = r"<=?|=<|≤|⩽|\b(?:under|below|less than|up to|younger than)\b"
_ABOVE = r">=?|=>|≥|⩾|\b(?:over|above|more than|at least|older than)\b"
_BOUNDED_NUMBER = re.compile(
    rf"\s*[(\[]?(?:({_BELOW})|({_ABOVE}))?\s*((?:(?<![\w.])-)?(?:\d+\.?\d*|\.\d+|\binf\b))", re.I
)
# In an interval such as "(50,100]" the comma separates two numbers.
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}(?!\d))(?!.*[)\]]$)")


def natural_order(value: object) -> tuple[list[tuple[str, float, int]], str]:
    """A sort key that reads the numbers within a label.

    >>> sorted(["≥65", "50-64", "<50", "other"], key=natural_order)
    ['<50', '50-64', '≥65', 'other']
    """
    text = text_of(value)
    parts = _BOUNDED_NUMBER.split(_THOUSANDS.sub("", with_point(text)).replace("\u2212", "-"))
    numbered = [
        (words, float(number), bool(above) - bool(below))
        for words, below, above, number in zip(*[iter(parts)] * 4, strict=False)
    ]
    if re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text) and text.count(".") < 2 and numbered:
        numbered, parts = [("", float(text), 0)], [""]
    return [*numbered, (parts[-1], -np.inf, 0)], text


def level_names(column: Column) -> list[str]:
    """The label of each distinct value, or "Missing"."""
    codes, uniques = column.distinct
    absent = set(np.unique(codes[missing_values(column, words=False)]).tolist())
    return [MISSING if code in absent else column.label(v) for code, v in enumerate(uniques)]


def levels(column: Column) -> tuple[Array, list[str]]:
    """Each row's level, and the levels: in a categorical's or a codebook's order, else natural."""
    codes, uniques = column.distinct
    names = level_names(column)
    if column.is_categorical:
        ordered = [column.label(value) for value in column.values.cat.categories]
    else:
        _refuse_variants(column, names)
        ordered = [column.label(value) for value in sorted(uniques, key=natural_order)]
    present = set(names)
    kept = dict.fromkeys(name for name in (*ordered, MISSING) if name in present)
    position = {name: index for index, name in enumerate(kept)}
    return np.array([position[name] for name in names], dtype=int)[codes], list(position)


def _refuse_variants(column: Column, names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if seen.setdefault(key_of(name), name) != name:
            raise InputError(
                f"{column.place} holds both {seen[key_of(name)]!r} and {name!r}, which differ only "
                "in case or spelling. Make them the same, or clearly different, in the file or "
                "with Source(..., recode=). A pandas categorical keeps them apart."
            )


def match_levels(column: Column, known: Sequence[str], reference: Column) -> Array:
    """Each row's position among the trial's levels, by label, case aside, or code; else −1."""
    keys = [key_of(name) for name in known]
    by_key = {key: i for i, key in enumerate(keys) if keys.count(key) == 1}
    exact = {name: i for i, name in enumerate(known)}

    # A code stands in only where one file has no labels: two codebooks may disagree.
    by_code = not (column.value_labels and reference.value_labels)
    by_code &= not (column.codes_clash or reference.codes_clash)

    def position(value: object, name: str) -> int:
        spellings = [name if column.value_labels or name == MISSING else text_of(value)]
        spellings += [reference.label(value)] if by_code else []
        found = (exact.get(text, by_key.get(key_of(text), -1)) for text in spellings)
        return next((index for index in found if index >= 0), -1)

    codes, uniques = column.distinct
    return np.array(list(map(position, uniques, level_names(column))), dtype=int)[codes]
