"""Finding the header under a title, and the sheet that holds the data."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache

from cutbayes.errors import InputError, listing
from cutbayes.io.table import key_of

SEARCH_ROWS = 50


def header_score(cells: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """How many of the wanted names a row holds, then how many cells it fills."""
    line = unicodedata.normalize("NFKC", "\0".join([str(c) for c in cells if c is not None]))
    keys = [key for cell in line.casefold().split("\0") if (key := cell.strip(' "\t\n\ufeff'))]
    return len(_keys(*wanted).intersection(keys)), len(keys)


@lru_cache(1, typed=True)
def _keys(*names: str) -> frozenset[str]:
    return frozenset(map(key_of, names))


def header_row(name: str, head: Mapping[int, Sequence[object]], wanted: Collection[str]) -> int:
    scores = {number: header_score(cells, wanted) for number, cells in head.items()}
    if not any(filled for _, filled in scores.values()):
        raise InputError(f"{name} is empty.")
    return max(scores, key=lambda n: scores[n] if scores[n][0] else (0, min(scores[n][1], 2)))


def choose_sheet(name: str, scores: Mapping[str, float], sheet: str | None) -> str:
    """The named sheet or data frame, or else the one that holds most of the wanted columns."""
    if sheet is not None and sheet not in scores:
        raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {listing(scores)}.")
    best = [title for title in scores if scores[title] == max(scores.values())]
    if sheet is None and len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{name} has the study's columns on several sheets: {listing(best)}. Choose one with "
            "Source(..., sheet=)."
        )
    return best[0] if sheet is None else sheet
