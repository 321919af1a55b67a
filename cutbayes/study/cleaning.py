"""Patients who lack a value: refused, or left out and remembered."""

from collections.abc import Collection

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, muted, warn
from cutbayes.io.table import Column, text_of
from cutbayes.io.values import decimal_marks, missing_values
from cutbayes.study.entry import entry_column
from cutbayes.study.model import TRIAL
from cutbayes.study.outcomes import read_outcome
from cutbayes.study.roles import Roles
from cutbayes.study.source import Sieve, Source


def remove_missing(
    sieve: Sieve, column: Column, absent: Array, policy: str, advice: str = ""
) -> None:
    if absent.any() and policy == "error":
        written = listing(filter(None, column.counts(absent)))
        missing = f"missing ({written})" if written else "missing"
        raise InputError(
            f"{column.where(absent)}: the value is {missing}. Fill it in, or pass missing='drop' "
            f"to leave such patients out.{advice}{_flag_advice(column, absent)}"
        )
    sieve.remove(absent, f"{column.name} is missing", advice)


def _flag_advice(column: Column, absent: Array) -> str:
    if len(column.counts(~absent)) != 1:
        return ""
    recode = {column.original_name or column.name: {"": "N"}}
    return (
        f" Every other row holds {column.shown(~absent)}. If a blank means no, say so with "
        f"Source(..., recode={recode})."
    )


def remove_incomplete(
    sieve: Sieve, source: Source, roles: Roles, numeric: Collection[str]
) -> tuple[Array, Array]:
    """Apply the missing-data policy. Returns the rows removed, and their outcomes where known."""
    table = sieve.table
    needs = {text_of(roles.outcome): "outcome"}
    if roles.missing != "keep":
        needs |= dict.fromkeys(roles.strata if sieve.name == TRIAL else (), "stratum")
        needs |= dict.fromkeys(roles.subgroup, "subgroup")
        needs |= dict.fromkeys(roles.covariates, "covariate")
    needs |= dict.fromkeys(roles.time, str(roles.family.time_argument))
    if entry_column(table, roles):
        needs[text_of(roles.entry)] = "entry"
    columns = {name: table.column(name, role) for name, role in needs.items()}
    categories = _baseline(roles) - {*numeric, *roles.cuts, *roles.smooth}
    absent = {name: missing_values(columns[name], words=name not in categories) for name in needs}
    removed = np.zeros(len(table.rows), dtype=bool)
    if not any(rows.any() for rows in absent.values()):
        return removed, np.zeros(0)
    column, unknown = columns[text_of(roles.outcome)], absent[text_of(roles.outcome)]
    outcome = _known_outcomes(column, unknown, source, roles)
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
            remove_missing(sieve, sieve.table.column(name, role), rows, roles.missing, keep)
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
