"""The roles of the columns, and the outcome and time of one source."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing
from cutbayes.families import Family
from cutbayes.io.table import Column, as_values, key_of
from cutbayes.io.values import numbers, yes_or_no
from cutbayes.study.source import Sieve, Source

# More codes than this make a measurement, not a yes-or-no outcome.
MOST_OUTCOME_CODES = 20


@dataclass(frozen=True)
class Roles:
    """The columns and codes that `load_study` was given."""

    family: Family
    outcome: str
    arm: str
    control: Any
    treated: Any
    subgroup: tuple[str, ...]
    covariates: tuple[str, ...]
    categorical: tuple[str, ...]
    event: Any
    time: str | None
    id: str | None
    missing: str

    @property
    def columns(self) -> list[str]:
        names = (self.outcome, self.arm, *self.subgroup, *self.covariates, self.time, self.id)
        return [name for name in names if name is not None]


def remove_missing(
    sieve: Sieve, column: Column, absent: Array, policy: str, advice: str = ""
) -> None:
    if absent.any() and policy == "error":
        raise InputError(
            f"{column.where(absent)}: the value is missing. Fill it in, or pass missing='drop' to "
            f"leave such patients out.{advice}"
        )
    sieve.remove(absent, f"{column.name} is missing", advice)


def read_outcome(
    column: Column, source: Source, roles: Roles, marks: set[str], trial: Column | None
) -> Array:
    """The outcome as numbers, or events as 0 and 1. `trial` is the trial's own outcome column."""
    kind = roles.family.outcome_kind
    if kind == "event":
        return _events(column, source, roles, trial).astype(float)
    if source.event is not None or roles.event is not None:
        raise InputError(f"event= does not apply to a {roles.family.name} outcome.")
    values = numbers(column, marks)
    if kind == "count" and (bad := (values < 0) | (values != np.rint(values))).any():
        raise InputError(f"{column.where(bad)}: {column.shown(bad)} is not a count (0, 1, 2, ...).")
    return values


def _events(column: Column, source: Source, roles: Roles, trial: Column | None) -> Array:
    event = roles.event if source.event is None else source.event
    is_cnsr = key_of(column.original_name or column.name) == "cnsr"
    if is_cnsr and (event is None or [key_of(value) for value in as_values(event)] != ["0"]):
        raise InputError(
            f"{column.place}: in CDISC data CNSR is 0 for an event and 1 or more for a censored "
            "patient. Pass event=0."
        )
    if event is None:
        if roles.family.time_argument:
            raise InputError(
                f"{column.place} holds {column.shown()}. Say which values mean an event, with "
                "event=. Files disagree on this, so it is never guessed."
            )
        return yes_or_no(column)
    inherited = source.event is None
    if inherited and column.original_name and key_of(column.original_name) != key_of(column.name):
        raise InputError(
            f"{column.place} was renamed to {column.name!r} and may be coded differently. It holds "
            f"{column.shown()}. Give this source its own Source(..., event=)."
        )
    if (count := len({key_of(value) for value in column.distinct()[1]})) > MOST_OUTCOME_CODES:
        raise InputError(
            f"{column.place} has {count:,} different values, so it looks like a measurement and "
            "not a record of events. Check outcome= and family=, or make a yes-or-no column."
        )
    events = column.matches(event)
    if not events.any() and (trial is None or not inherited):
        raise InputError(
            f"{column.place} never holds the event value {listing(as_values(event))}. It holds "
            f"{column.shown()}."
        )
    if trial is not None and inherited and not is_cnsr:
        known = trial.distinct()[1]
        strange = ~events & ~column.matches([*known, *map(trial.label, known)])
        if strange.any():
            raise InputError(
                f"{column.where(strange)}: {column.shown(strange)} is not among the trial's codes, "
                f"{trial.shown()}. Give this source its own Source(..., event=)."
            )
    return events


def read_time(sieve: Sieve, source: Source, roles: Roles, marks: set[str]) -> Array:
    """Follow-up or exposure in the study's unit, and 1 where the family has neither."""
    if roles.time is None:
        if source.time_scale is not None:
            raise InputError("time_scale needs a study with time= or exposure=.")
        return np.ones(len(sieve.table.rows))
    role = str(roles.family.time_argument)
    column = sieve.table.column(roles.time, role)
    values = numbers(column, marks)
    may_be_zero = roles.family.outcome_kind == "event"
    if (bad := values < 0 if may_be_zero else values <= 0).any():
        limit = "0 or more" if may_be_zero else "greater than 0"
        raise InputError(f"{column.where(bad)}: {role} must be {limit}, not {column.shown(bad)}.")
    return values * (source.time_scale or 1.0)
