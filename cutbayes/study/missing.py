"""Patients who lack a value: refused, left out and counted, or kept with indicators."""

from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.linalg import orth

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, muted, warn
from cutbayes.io.table import Column, text_of
from cutbayes.io.values import decimal_marks, missing_values
from cutbayes.study.outcomes import read_outcome
from cutbayes.study.records import TRIAL, Gaps, Records
from cutbayes.study.roles import Roles
from cutbayes.study.source import Cohort, Source
from cutbayes.study.times import entry_column


def remove_missing(
    cohort: Cohort, column: Column, absent: Array, policy: str, advice: str = ""
) -> None:
    if absent.any() and policy == "error":
        written = listing(filter(None, column.counts(absent)))
        missing = f"missing ({written})" if written else "missing"
        raise InputError(
            f"{column.where(absent)}: the value is {missing}. Fill it in, or pass missing='drop' "
            f"to leave such patients out.{advice}{_flag_advice(column, absent)}"
        )
    cohort.remove(absent, f"{column.name} is missing", advice=advice)


def _flag_advice(column: Column, absent: Array) -> str:
    if len(column.counts(~absent)) != 1:
        return ""
    recode = {column.original_name or column.name: {"": "N"}}
    return (
        f" Every other row holds {column.shown(~absent)}. If a blank means no, say so with "
        f"Source(..., recode={recode})."
    )


def remove_incomplete(
    cohort: Cohort, roles: Roles, numeric: Collection[str]
) -> tuple[Array, Array]:
    """Apply the missing-data policy. Returns the rows removed, and their outcomes where known."""
    table = cohort.table
    needs = {text_of(roles.outcome): "outcome"}
    if roles.missing != "keep":
        needs |= dict.fromkeys(roles.strata if cohort.name == TRIAL else (), "stratum")
        needs |= dict.fromkeys(roles.subgroup, "subgroup")
        needs |= dict.fromkeys(roles.covariates, "covariate")
    needs |= dict.fromkeys(roles.time, str(roles.family.time_argument))
    if entry := entry_column(cohort, roles):
        needs[entry.name] = "entry"
    columns = {name: table.column(name, role) for name, role in needs.items()}
    categories = _baseline(roles) - {*numeric, *roles.measured_factors}
    absent = {name: missing_values(columns[name], words=name not in categories) for name in needs}
    removed = np.zeros(len(table.rows), dtype=bool)
    if not any(rows.any() for rows in absent.values()):
        return removed, np.zeros(0)
    column, unknown = columns[text_of(roles.outcome)], absent[text_of(roles.outcome)]
    outcome = _known_outcomes(column, unknown, cohort.source, roles)
    if roles.family.outcome_kind == "event":
        if unknown.any() and (outcome[~unknown] == 1).all() and (~unknown).sum() > 1:
            raise InputError(
                f"{column.where(unknown)}: the value is missing, and leaving these patients out "
                f"would leave only events.{_flag_advice(column, unknown)}"
            )
        for name in roles.time:
            _check_missing_times(columns[name], absent[name], outcome)
    for name, role in needs.items():
        keep = " missing='keep' keeps them." if name in _baseline(roles) else ""
        if (rows := absent[name][~removed]).any():
            remove_missing(cohort, cohort.table.column(name, role), rows, roles.missing, keep)
        removed |= absent[name]
    return removed, outcome[removed]


def _baseline(roles: Roles) -> set[str]:
    return {*roles.subgroup, *roles.covariates, *roles.strata} - set(roles.time)


def _known_outcomes(column: Column, unknown: Array, source: Source, roles: Roles) -> Array:
    """NaN where unreadable. Faults are reported later, and only among the patients who stay."""
    outcome = np.full(len(unknown), np.nan)
    known = column.take(~unknown)
    try:
        with muted():
            outcome[~unknown] = read_outcome(known, source, roles, decimal_marks([known]), None)
    except InputError:
        pass
    return outcome


def _check_missing_times(column: Column, absent: Array, outcome: Array) -> None:
    """Files often give a time, or a date of death, only to those who had the event."""
    censored, events = absent[outcome == 0], absent[outcome > 0]
    if not (len(censored) and len(events)) or max(censored.sum(), events.sum()) < 5:
        return
    problem = (
        f"{column.where(absent)}: the value is missing for {censored.mean():.0%} of the censored "
        f"patients and {events.mean():.0%} of those with an event, so leaving them out biases "
        "survival. A censored patient needs the time of last contact."
    )
    if censored.all():
        raise InputError(problem)
    if abs(censored.mean() - events.mean()) > 0.25:
        warn(problem)


def gap_indicators(
    records: Records, absent: Mapping[str, Array], sources: Sequence[str], subgroups: Sequence[str]
) -> tuple[Gaps, ...]:
    """For each incomplete covariate, an indicator per source and subgroup.

    Patients who lack a value differ from the rest by an amount that depends on their subgroup and
    source. One coefficient for them all would leave a bias that harmonization cannot remove.
    """
    names = [name for name, rows in absent.items() if rows.any()]
    if not names:
        return ()
    if records.overlapping:
        return _by_factor(records, {name: absent[name] for name in names}, sources)
    cell = records.source * len(subgroups) + records.factors[0].values
    labels = [f"{source}, {subgroup}" for source in sources for subgroup in subgroups]
    codes = {name: np.where(absent[name], cell + 1, 0) for name in names}
    unadjusted: dict[str, list[str]] = {}
    for code in np.unique(cell):
        members = np.flatnonzero(cell == code)
        arms = records.arm[members] == np.unique(records.arm[members])[:, None]
        design = arms.astype(float)
        for name in names:
            rows = absent[name][members]
            if not rows.any():
                continue
            if _adds_to(design, rows):
                design = np.vstack([design, rows])
                continue
            # An indicator that repeats the arm, or those before it, has no coefficient of its own.
            codes[name][members] = 0
            if not _adds_to(arms, rows):
                unadjusted.setdefault(name, []).append(labels[code])
    for name, cells in unadjusted.items():
        warn(
            f"{name!r} is missing for a whole arm or source in {listing(cells)}. Those patients "
            "are not adjusted for it, which can bias that subgroup. Consider leaving it out."
        )
    return tuple(Gaps(f"{name} missing", codes[name], ("no", *labels), name) for name in names)


def _by_factor(
    records: Records, absent: Mapping[str, Array], sources: Sequence[str]
) -> tuple[Gaps, ...]:
    """The same for each level of each factor, where that adds to the source's other terms."""
    levels = np.vstack([factor.indicators for factor in records.factors])
    design = np.vstack([levels * (records.arm == arm) for arm in np.unique(records.arm)])
    found = []
    bases = [
        orth(design[:, records.source == code].T.astype(float)) for code in range(len(sources))
    ]
    for (name, rows), factor in product(absent.items(), records.factors):
        cells = list(product(sources, factor.levels or ()))
        nearest = factor.indicators.argmax(axis=0)
        codes = rows * (1 + records.source * len(factor.levels or ()) + nearest)
        for code in np.unique(codes[rows]):
            source = sources.index(cells[code - 1][0])
            term = codes[records.source == source] == code
            rest = term - bases[source] @ (term @ bases[source])
            if (length := np.linalg.norm(rest)) > 1e-6:
                bases[source] = np.column_stack([bases[source], rest / length])
            else:
                codes[codes == code] = 0
        labels = (f"{source}, {factor.name}: {level}" for source, level in cells)
        found.append(Gaps(f"{name} missing, by {factor.name}", codes, ("no", *labels), name))
    return tuple(found)


def _adds_to(design: Array, term: Array) -> bool:
    terms = np.vstack([design, term]).astype(float)
    return bool(np.linalg.matrix_rank(terms @ terms.T) == len(terms))
