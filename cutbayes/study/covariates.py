"""Covariates: the trial defines them and their splines, and external sources are matched to it."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, warn
from cutbayes.io.dates import clock_kind, dates, days_between
from cutbayes.io.table import Column, key_of
from cutbayes.io.values import (
    MISSING,
    holds_numbers,
    is_number,
    level_names,
    levels,
    match_levels,
    missing_values,
    numbers,
)
from cutbayes.study.records import MAX_LEVELS, Covariate
from cutbayes.study.source import MOST_CODES

FEWEST_TO_NAME = 5
# Harrell (2015), Regression Modeling Strategies, section 2.4.6.
QUANTILES = (0.05, 0.275, 0.5, 0.725, 0.95)


def is_numeric(column: Column) -> bool:
    """Whether the trial's column makes a slope. Zeros in front, as in 001, mark codes."""
    if not holds_numbers(column):
        return False
    texts = [value for value in column.take(slice(20_000)).distinct[1] if isinstance(value, str)]
    codes = [text.strip() for text in texts if is_number(text)]
    if not codes or not all(code.isdigit() for code in codes):
        return True
    padded = any(re.match(r"0\d", code) for code in codes)
    if padded and len(codes) <= MOST_CODES:
        return False
    if padded or (column.typed and 2 < len(codes) <= MOST_CODES):
        warn(
            f"{column.place} holds text such as {codes[0]!r}, which was read as a number. If these "
            f"are codes, pass categorical=[{column.name!r}]. If not, store them as plain numbers."
        )
    return True


def numeric_covariate(
    name: str, columns: Sequence[Column], marks: Sequence[Collection[str]]
) -> tuple[Covariate, Array]:
    """The covariate, with the trial's mean where it is missing, and those rows."""
    absent = [missing_values(column, words=True) for column in columns]
    known = [_known(column, rows) for column, rows in zip(columns, absent, strict=True)]
    if clock_kind(known[0]) == "date":
        parts = [days_between(np.datetime64("1970-01-01"), *dates([column])) for column in known]
    else:
        advice = f" If these are categories, pass categorical=[{name!r}]."
        parts = [numbers(column, mark, advice) for column, mark in zip(known, marks, strict=True)]
    missing = np.concatenate(absent)
    values = np.full(len(missing), parts[0].mean() if np.ptp(parts[0]) else parts[0][0])
    values[~missing] = np.concatenate(parts)
    return Covariate(name, values, known=~missing if missing.any() else None), missing


def _known(column: Column, absent: Array) -> Column:
    if absent.all():
        raise InputError(f"{column.place} is missing for every patient. Leave the covariate out.")
    return column.take(~absent) if absent.any() else column


def categorical_covariate(name: str, columns: Sequence[Column]) -> tuple[Covariate, Array]:
    """The covariate, and its missing rows.

    Levels that only external patients have come last, so they never alter the trial's coding.
    """
    absent = [missing_values(column, words=False) for column in columns]
    trial, *others = map(_known, columns, absent)
    _limit_levels(trial, len(trial.distinct[1]), min(MAX_LEVELS, max(len(trial.rows) // 2, 2)))
    codes, known = levels(trial)
    parts, extra = [codes], dict[str, str]()
    for column in others:
        matched = match_levels(column, known, trial)
        if (new := matched < 0).any():
            strays = column.take(new)
            _limit_levels(column, len(known) + len(extra) + len(strays.distinct[1]), MAX_LEVELS)
            _report_new_levels(column, new, known)
            names = level_names(strays)
            extra |= {key_of(text): text for text in names if key_of(text) not in extra}
            added = [len(known) + list(extra).index(key_of(text)) for text in names]
            matched[new] = np.array(added)[strays.distinct[0]]
        parts.append(matched)
    # Levels reach reports, and one that a few external patients have may be a remark about them.
    sizes = np.bincount(np.concatenate(parts))[len(known) :]
    names = known + [
        text if size >= FEWEST_TO_NAME else f"rare value {number}"
        for number, (text, size) in enumerate(zip(extra.values(), sizes, strict=True), 1)
    ]
    missing = np.concatenate(absent)
    values = np.full(len(missing), len(names))
    values[~missing] = np.concatenate(parts)
    if missing.any():
        names.append(f"{MISSING} (blank)" if MISSING in names else MISSING)
    return Covariate(name, values, tuple(names)), missing


def _limit_levels(column: Column, count: int, most: int) -> None:
    if count > most:
        sample = next((v for v in column.distinct[1] if not is_number(v)), column.values.iloc[0])
        raise InputError(
            f"{column.place} would have {count:,} categories, such as {str(sample)!r}, and the "
            f"limit here is {most}. If it is a measurement, write plain numbers with no unit. "
            "Otherwise merge rare categories."
        )


def _report_new_levels(column: Column, new: Array, known: Sequence[str]) -> None:
    problem = f"{column.place} holds {column.shown(new)}, but the trial has {listing(known)}."
    advice = "If they mean the same, match them with Source(..., recode=)."
    if new.all():
        raise InputError(f"{problem} {advice}")
    warn(f"{problem} These {new.sum()} patients say little about the trial's controls. {advice}")


def knots_of(name: str, values: Array) -> tuple[float, ...]:
    """Quantiles of the trial's values, or of its distinct values if ties would merge knots."""
    distinct = np.unique(values)
    if len(distinct) <= len(QUANTILES):
        raise InputError(
            f"splines names {name!r}, which takes only {len(distinct)} values in the trial. Pass "
            "it in categorical= instead."
        )
    knots = np.quantile(values, QUANTILES)
    if not np.diff(knots).all():
        knots = np.quantile(distinct, QUANTILES)
    return tuple(knots.tolist())


def bends(values: Array, knots: tuple[float, ...], n_trial: int) -> Array:
    """The spline's terms beyond the straight line, (term, patient), linear past the outer knots.

        d_j − d_(J−1),   d_j = ((x − k_j)₊³ − (x − k_J)₊³) / (k_J − k_j)

    In the trial they are made uncorrelated, with x's own sd, so that one prior suits them all.
    """
    at = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    x = (values - knots[0]) / (knots[-1] - knots[0])
    cubes = np.maximum(x - at[:, None], 0) ** 3
    divided = (cubes[:-1] - cubes[-1]) / (1 - at[:-1, None])
    basis = np.vstack([np.ones(len(x)), x, divided[:-1] - divided[-1]])
    for index in range(2, len(basis)):
        own = basis[:, :n_trial]
        rest = basis[index] - np.linalg.lstsq(own[:index].T, own[index])[0] @ basis[:index]
        spread = rest[:n_trial].std()
        basis[index] = rest / spread if spread > 1e-10 else 0
    return basis[2:] * values[:n_trial].std()
