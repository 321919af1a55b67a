"""Covariates, their splines and their gaps. The trial defines them, and sources are matched."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress, product

import numpy as np
from scipy.sparse import csr_array

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, warn
from cutbayes.io.table import Column, key_of
from cutbayes.io.values import (
    MISSING,
    clock_kind,
    dates,
    days_between,
    holds_numbers,
    is_number,
    level_names,
    levels,
    match_levels,
    missing_values,
    numbers,
)
from cutbayes.study.records import MAX_LEVELS, Covariate, Gaps, Records
from cutbayes.study.source import MOST_CODES
from cutbayes.study.validation import independent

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
    name: str,
    columns: Sequence[Column],
    marks: Sequence[Collection[str]],
    is_spline: bool,
    has_outcome: Array,
) -> Covariate:
    """Where it is missing, it takes the mean of the trial's patients who have an outcome."""
    present, known = _without_gaps(columns, words=True)
    if clock_kind(present[0]) == "date":
        parts = [days_between(np.datetime64("1970-01-01"), *dates([column])) for column in present]
    else:
        advice = f" If these are categories, pass categorical=[{name!r}]."
        parts = [numbers(column, mark, advice) for column, mark in zip(present, marks, strict=True)]
    typical = parts[0][has_outcome[known[: len(has_outcome)]]]
    if not len(typical):
        raise InputError(f"{columns[0].place} is missing for everyone who has an outcome.")
    values = np.full(len(known), typical.mean() if np.ptp(typical) else typical[0])
    values[known] = np.concatenate(parts)
    knots = _knots(name, parts[0]) if is_spline else ()
    return Covariate(name, values, knots=knots, known=None if known.all() else known)


def _without_gaps(columns: Sequence[Column], words: bool) -> tuple[list[Column], Array]:
    """Each source's known values, and which of all the patients have one."""
    known = [~missing_values(column, words=words) for column in columns]
    if blank := [column for column, rows in zip(columns, known, strict=True) if not rows.any()]:
        raise InputError(f"{blank[0].place} is missing for every patient. Leave the covariate out.")
    return list(map(Column.take, columns, known)), np.concatenate(known)


def categorical_covariate(name: str, columns: Sequence[Column]) -> Covariate:
    """Levels that only external patients have come last, so they never alter the trial's coding."""
    (trial, *others), has_value = _without_gaps(columns, words=False)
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
    values = np.full(len(has_value), len(names))
    values[has_value] = np.concatenate(parts)
    if has_value.all():
        return Covariate(name, values, tuple(names))
    blank = f"{MISSING} (blank)" if MISSING in names else MISSING
    return Covariate(name, values, (*names, blank), known=has_value)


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


def _knots(name: str, values: Array) -> tuple[float, ...]:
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


def gap_indicators(records: Records, sources: Sequence[str], as_factors: bool) -> tuple[Gaps, ...]:
    """For each incomplete covariate, an indicator per source and level of each factor.

    Patients who lack a value differ from the rest by an amount that depends on their subgroup and
    source. One coefficient for them all would leave a bias that harmonization cannot remove.
    """
    absent = {c.name: ~c.known for c in records.covariates if c.known is not None}
    gaps = []
    for (name, rows), factor in product(absent.items(), records.factors):
        by = f", by {factor.name}" if records.overlapping else ""
        prefix = f"{factor.name}: " if as_factors else ""
        labels = [f"{source}, {prefix}{row}" for source in sources for row in factor.levels or ()]
        cell = records.source * len(factor.levels or ()) + factor.indicators.argmax(axis=0)
        gaps.append(Gaps(f"{name} missing{by}", rows * (1 + cell), ("no", *labels), name))
    if not (terms := [(gap, code) for gap in gaps for code in np.unique(gap.values) if code]):
        return ()
    indicators = csr_array(np.array([gap.values == code for gap, code in terms]), dtype=float)
    in_turn, alone = independent(records, indicators)
    for name in absent:
        whole = [(gap, code) for gap, code in compress(terms, ~alone) if gap.of == name]
        if len({gap for gap, _ in whole}) == len(records.factors):
            cells = listing((gap.levels or ())[code] for gap, code in whole)
            warn(
                f"{name!r} is missing for a whole arm or source in {cells}. Those patients are not "
                "adjusted for it, which can bias that subgroup. Consider leaving it out."
            )
    # An indicator that repeats the arm, or those before it, has no coefficient of its own.
    kept = [[code for each, code in compress(terms, in_turn) if each is gap] for gap in gaps]
    return tuple(
        replace(gap, values=gap.values * np.isin(gap.values, codes))
        for gap, codes in zip(gaps, kept, strict=True)
    )
