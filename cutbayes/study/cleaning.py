"""The arm, outcome and time of one source."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.families import Family
from cutbayes.study.source import Sieve, Source
from cutbayes.study.table import Column, as_values, key_of, text_of
from cutbayes.study.values import is_number, missing_values, numbers, yes_or_no

_ARM_NAME = re.compile(
    r"(act)?arm(cd)?|trt(\d\d)?([pa]n?)?|treat(ment|ed)?([ _](arm|group))?|[rt]x"
)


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


def _missing_arm(column: Column, *labels: Any) -> Array:
    named = [value for label in labels if label is not None for value in as_values(label)]
    return missing_values(column, words=True) & ~column.matches(named)


def _require_arm(column: Column, label: Any, role: str) -> Array:
    for value in as_values(label):
        if not column.matches(value).any():
            options = [column.label(other) for other in column.distinct()[1]]
            raise InputError(
                f"{column.place} has no {role} arm "
                f"{text_of(value)!r}.{suggestion(value, options)} It holds {column.shown()}."
            )
    return column.matches(label)


def arm_name(column: Column, labels: Any) -> str:
    """For display. A bare code gets its column's name, so that no effect reads "1 minus 0"."""
    names = [column.label(value) for value in as_values(labels)]
    return " + ".join(f"{column.name}={name}" if is_number(name) else name for name in names)


def select_trial_arms(sieve: Sieve, source: Source, roles: Roles) -> tuple[Any, Any]:
    """Keep the two compared arms, and return their labels."""
    if source.all_controls:
        raise InputError("all_controls=True describes external data, but was set on the trial.")
    control = roles.control if source.control is None else source.control
    column = sieve.table.column(roles.arm, "arm")
    absent = _missing_arm(column, control, roles.treated)
    remove_missing(
        sieve, column, absent, roles.missing, " Delete any row of units, totals or notes."
    )
    column = sieve.table.column(roles.arm, "arm")
    is_control = _require_arm(column, control, "control")
    treated = roles.treated
    if treated is None:
        others = column.take(np.flatnonzero(~is_control)).distinct()[1]
        labels = {key_of(column.label(value)): column.label(value) for value in others}
        if len(labels) != 1:
            advice = "Name the arm to compare with treated=" if labels else "A trial needs two arms"
            raise InputError(f"{column.place} holds {column.shown()}. {advice}.")
        (treated,) = labels.values()
    is_treated = _require_arm(column, treated, "treated")
    if (is_treated & is_control).any():
        raise InputError(f"control and treated both name {column.shown(is_treated & is_control)}.")
    other = ~(is_treated | is_control)
    sieve.remove(other, f"in another arm ({column.shown(other)})")
    return control, treated


def select_external_controls(
    sieve: Sieve, source: Source, roles: Roles, control_codes: list[Any], treated: Any
) -> None:
    column = sieve.table.find(roles.arm)
    if source.all_controls:
        if column is not None and (count := column.matches(treated).sum()):
            warn(
                f"{column.place} marks {count} patients as treated, but "
                "all_controls=True uses them."
            )
        return
    if column is None:
        if source.control is not None:
            sieve.table.column(roles.arm, "arm, since this Source has control=")
        _refuse_hidden_arm(sieve, roles, treated)
        return
    control = source.control
    if control is None:
        # The trial's code for its control arm may mean something else in another codebook.
        control = control_codes[-1:] if column.value_labels else control_codes
        control = control if column.matches(control).any() else roles.control
    advice = " If everyone here is a control, use Source(..., all_controls=True)."
    remove_missing(sieve, column, _missing_arm(column, control), roles.missing, advice)
    column = sieve.table.column(roles.arm, "arm")
    other = ~column.matches(control)
    advice = f" Name this source's control arm with Source(..., control=).{advice}"
    sieve.remove(other, f"not a control ({column.name} is {column.shown(other)})", advice)


def _refuse_hidden_arm(sieve: Sieve, roles: Roles, treated: Any) -> None:
    """A historical trial's arm column under another name would pass its treated off as controls."""
    plain_words = {"yes", "no"}
    keys = (key_of(label) for label in as_values(treated))
    telling = [
        key for key in keys if len(key) > 2 and not is_number(key) and key not in plain_words
    ]
    used = {key_of(name) for name in roles.columns}
    for column in sieve.table.columns:
        named_so = _ARM_NAME.fullmatch(key_of(column.name))
        is_text = column.values.dtype.kind not in "fiub" or column.value_labels
        if key_of(column.name) in used or not (named_so or (telling and is_text)):
            continue
        try:
            values = column.distinct()[1]
        except InputError:
            continue
        several = len({key_of(value) for value in values[:50]} - {""}) > 1
        if len(values) <= 20 and ((named_so and several) or column.matches(telling).any()):
            raise InputError(
                f"{sieve.table.name} has no column {roles.arm!r}, but its column {column.name!r} "
                f"looks like an arm: it holds {column.shown()}. Use Source(..., rename="
                f"{{{column.name!r}: {roles.arm!r}}}), or all_controls=True if all are controls."
            )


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
