"""Which patients are in the two compared arms, and which external ones are controls."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError, suggestion, warn
from cutbayes.io.table import Column, as_values, key_of, text_of
from cutbayes.io.values import is_number, missing_values
from cutbayes.study.cleaning import Roles, remove_missing
from cutbayes.study.model import TRIAL
from cutbayes.study.source import Sieve, Source

_ARM_NAME = re.compile(
    r"(act)?arm(cd)?|trt(\d\d)?([pa]n?)?|treat(ment|ed)?([ _](arm|group))?|[rt]x"
)
_ARM_HINT = re.compile(r"(^|[\W_])(arm|trt|treat|rand|alloc|assign)|^(group|grp|drug|regimen)$")
_COMMON_WORDS = frozenset({"yes", "no", "none"})
MOST_ARMS = 20


def select_arms(
    sieves: Mapping[str, Sieve], sources: Mapping[str, Source], roles: Roles
) -> tuple[Any, Any]:
    """Remove every other patient, and return the labels of the control and the treated arm."""
    if roles.control is None and sources[TRIAL].control is None:
        raise InputError("control must be the label of the control arm. It is never guessed.")
    control, treated = _select_trial_arms(sieves[TRIAL], sources[TRIAL], roles)
    control_codes = as_values(control if roles.control is None else roles.control)
    column = sieves[TRIAL].table.column(roles.arm, "arm")
    if column.value_labels and sources[TRIAL].control is None:
        code = column.values[column.matches(control)].iloc[0]
        control_codes = [code, column.label(code)]
    for name in list(sieves)[1:]:
        _select_external_controls(sieves[name], sources[name], roles, control_codes, treated)
    return control, treated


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


def _select_trial_arms(sieve: Sieve, source: Source, roles: Roles) -> tuple[Any, Any]:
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


def _select_external_controls(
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
        _look_for_hidden_arm(sieve, roles, control_codes, treated)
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


def _look_for_hidden_arm(sieve: Sieve, roles: Roles, control: Any, treated: Any) -> None:
    """A historical trial's arm column under another name would pass its treated off as controls."""
    used = {key_of(name) for name in roles.columns}
    for column in sieve.table.columns:
        name = key_of(column.name)
        named_so, hinted = _ARM_NAME.fullmatch(name), _ARM_HINT.search(name)
        is_text = column.values.dtype.kind not in "fiub" or column.value_labels
        if name in used or not (named_so or hinted or is_text) or not (count := _n_values(column)):
            continue
        has_treated, has_control = (column.matches(arm).any() for arm in (treated, control))
        message = (
            f"{sieve.table.name} has no column {roles.arm!r}, but its column {column.name!r} looks "
            f"like an arm: it holds {column.shown()}. Use Source(..., rename={{{column.name!r}: "
            f"{roles.arm!r}}}), or all_controls=True if all are controls."
        )
        splits_controls = count > 1 and column.matches(_telling(control)).any()
        if (
            column.matches(_telling(treated)).any()
            or (named_so and (count > 1 or has_treated))
            or (hinted and splits_controls)
        ):
            raise InputError(message)
        if splits_controls or (hinted and has_treated and has_control):
            warn(f"{message} Every patient in it was taken as a control.")


def _n_values(column: Column) -> int:
    """How many arms the column could hold, or 0 if it cannot be a column of arms."""
    try:
        values = column.distinct()[1]
    except InputError:
        return 0
    return len({key_of(value) for value in values} - {""}) if len(values) <= MOST_ARMS else 0


def _telling(labels: Any) -> list[str]:
    """The labels that would not turn up in an unrelated column by chance."""
    keys = map(key_of, as_values(labels))
    return [k for k in keys if len(k) > 2 and not is_number(k) and k not in _COMMON_WORDS]
