"""An ordinal outcome: the levels of its scale, their scores, and each patient's place on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing
from cutbayes.io.table import Column, as_values, key_of, text_of
from cutbayes.io.values import holds_numbers, is_number, measurements, missing_values
from cutbayes.study.source import translated


def listed_scale(levels: object) -> dict[str, tuple]:
    """Rising numbers are their own scores. Any other levels score 1, 2, 3 and so on."""
    labels = tuple(map(text_of, as_values(levels)))
    keys = [key_of(label) for label in labels]
    if isinstance(levels, set | frozenset | dict) or "" in keys or len(set(keys)) < len(keys):
        raise InputError(f"levels must list each level once, lowest first, not {listing(labels)}.")
    are_rising = all(map(is_number, keys)) and (np.diff([*map(float, keys)]) > 0).all()
    scores = keys if are_rising else range(1, len(labels) + 1)
    return {"levels": labels, "scores": tuple(map(float, scores))}


def with_scale(family: Any, columns: Sequence[Column]) -> Any:
    """The family with the levels that the outcome columns imply, the trial's first."""
    trial = columns[0].take(~missing_values(columns[0], words=True))
    if trial.is_categorical and trial.values.cat.ordered:
        return replace(family, **listed_scale(map(trial.label, trial.values.cat.categories)))
    if not all(map(is_number, trial.distinct[1])):
        raise InputError(
            f"{trial.place} holds {trial.shown()}, whose order is not known. List the levels, "
            "lowest first, with levels=."
        )
    numbered = [trial, *filter(holds_numbers, columns[1:])]
    scores = np.unique(np.concatenate([measurements(column) for column in numbered]))
    scores = scores[~np.isnan(scores)].tolist()
    return replace(family, levels=tuple(map(trial.label, scores)), scores=tuple(scores))


def positions_on(levels: Sequence[str], column: Column, trial: Column | None) -> Array:
    """Each row's level, counted from 0. `trial` is the trial's column, if this is another's."""
    position = np.full(len(column.rows), np.nan)
    for index, level in enumerate(levels):
        spellings = level if trial is None else translated(level, trial, column)
        position[column.matches(spellings)] = index
    column.refuse(
        np.isnan(position),
        f"is not among the levels, {listing(levels, 30)}. Add it to levels=, or map it to a level "
        "or to None with Source(..., recode=).",
    )
    return position
