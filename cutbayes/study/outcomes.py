"""A source's outcomes, follow-up, exposure and late entry. Each event code is accounted for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional.follow_up import tied
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.io.table import Column, Table, as_values, key_of, text_of
from cutbayes.io.values import (
    clock_kind,
    dates,
    days_between,
    decimal_marks,
    is_number,
    missing_values,
    numbers,
)
from cutbayes.study.records import Records
from cutbayes.study.roles import Roles
from cutbayes.study.scale import positions_on
from cutbayes.study.source import (
    MISSING_CODES,
    MOST_CODES,
    Cohort,
    Source,
    check_names,
    means_unknown,
    translated,
)

# Single precision, which Stata uses by default, keeps seven digits.
ROUND_OFF = 1e-6
_ENTRY_NAME = re.compile(r"entry|trunc|^t_?start$")
_YES = frozenset({"1", "yes", "y", "t"})
_NO = frozenset({"0", "no", "n", "f"})
_EVENT_FREE = re.compile(
    r"(\d\W+)?((right.)?censor(ed)?|alive|living|none|no[ _-]?event|event.free)"
)
_FOLLOW_UP_ENDED = re.compile(r"(\d\W+)?(censor|alive|lost|ltfu|withdr|ongoing|end of study)")
_ANOTHER_EVENT = re.compile(
    r"(?!.*free$)(\d\W+)?(dea(d|th)|died|deceased|relaps|recurr|progress|pd$|transplant)"
)
_NEGATED = re.compile(r"(?:no[nt]?|without)[ _-]?(.+)")
_RESPONSES = re.compile(r"[cp]r|[sp]d|(complete|partial) response|(stable|progressive) disease")
_CENSORING_NAME = re.compile(r"cnsr|(?<!un)(?<!not_)(?<!not)(?<!non_)censor|^(is.?)?alive$")


def read_outcomes(
    cohorts: Sequence[Cohort], roles: Roles, numeric: Sequence[str]
) -> tuple[list[set[str]], Array]:
    """Each source's decimal marks, and (outcome, time and entry, patient). The trial is first."""
    marks, read, inheriting = [], [], []
    for cohort in cohorts:
        column, *measured = map(cohort.table.column, (roles.outcome, *numeric, *roles.time))
        marks.append(decimal_marks(filter(None, [column, *measured, entry_column(cohort, roles)])))
        reference = None if cohort is cohorts[0] else cohorts[0].table.column(roles.outcome)
        outcome = read_outcome(column, cohort.source, roles, marks[-1], reference)
        time = _read_time(cohort, roles, marks[-1])
        read.append((outcome, time, _read_entry(cohort, roles, marks[-1], time)))
        if cohort.source.event is None:
            inheriting.append(column)
        else:
            check_names("event=", cohort.source.event, [column])
    if roles.status_codes["event"] is not None and inheriting:
        check_names("event=", roles.status_codes["event"], inheriting)
    return marks, np.hstack(read)


def read_outcome(
    column: Column, source: Source, roles: Roles, marks: Collection[str], trial: Column | None
) -> Array:
    """Numbers, positions on a scale, or 0 for no event, 1 for the event and 2 for a competing one.

    `trial` is the trial's own outcome column.
    """
    kind = roles.family.outcome_kind
    if column.merged:
        raise InputError(
            f"{column.place} has merged cells, so one outcome spans several rows. Keep one row per "
            "patient, each with its own outcome."
        )
    if kind == "event":
        return _status(column, source, roles, trial)
    for argument, codes in roles.status_codes.items():
        if codes is not None or getattr(source, argument) is not None:
            raise InputError(f"{argument}= does not apply to a {roles.family.name} outcome.")
    if kind == "level":
        return positions_on(roles.family.levels, column, trial)  # type: ignore[attr-defined]
    values = numbers(column, marks)
    if kind == "count":
        column.refuse((values < 0) | (values % 1 != 0), "is not a count (0, 1, 2, ...).")
    return values


def outcome_columns(cohort: Cohort, roles: Roles) -> dict[str, str]:
    """The columns that a patient's outcome needs, with their roles."""
    columns = {text_of(roles.outcome): "outcome"}
    columns |= dict.fromkeys(roles.time, str(roles.family.time_argument))
    if entry := entry_column(cohort, roles):
        columns[entry.name] = "entry"
    return columns


def has_outcome(cohort: Cohort, roles: Roles) -> Array:
    columns = [cohort.table.column(name) for name in outcome_columns(cohort, roles)]
    absent = np.any([missing_values(column, words=True) for column in columns], axis=0)
    if absent.all():
        raise InputError(f"{columns[0].place}: no patient has a whole outcome.")
    return ~absent


def _name(column: Column) -> str:
    return key_of(column.name_in_file)


def _codes(argument: str, source: Source, roles: Roles) -> list[object]:
    """A source with its own event= has its own coding, and takes no code from the study."""
    codes = getattr(source, argument)
    if codes is None and source.event is None:
        codes = roles.status_codes[argument]
    return [] if codes is None else as_values(codes)


def _status(column: Column, source: Source, roles: Roles, trial: Column | None) -> Array:
    event, competing, no_event = (_codes(name, source, roles) for name in roles.status_codes)
    if competing and roles.status_codes["competing"] is None:
        raise InputError("A Source has competing=, so load_study needs competing= too.")
    if _name(column) == "cnsr" and [key_of(value) for value in event] != ["0"] and not no_event:
        raise InputError(
            f"{column.place}: in CDISC data CNSR is 0 for an event and 1 or more for a censored "
            "patient. Pass event=0, or confirm another coding with no_event=."
        )
    if not event and (roles.family.time_argument or no_event):
        raise InputError(
            f"{column.place} holds {column.shown()}. Say which values mean an event, with "
            "event=. Files disagree on this, so it is never guessed."
        )
    if not event:
        return _yes_or_no(column).astype(float)
    if source.event is None and _name(column) != column.key:
        raise InputError(
            f"{column.place} was renamed to {column.name!r} and may be coded differently. It holds "
            f"{column.shown()}. Give this source its own Source(..., event=)."
        )
    if (count := len({key_of(value) for value in column.distinct[1]})) > MOST_CODES:
        raise InputError(
            f"{column.place} has {count:,} different values, so it looks like a measurement and "
            "not a record of events. Check outcome= and family=, or make a yes-or-no column."
        )
    reference = trial if source.event is None else None
    events, rivals, without = (
        column.matches(codes if reference is None else translated(codes, reference, column))
        for codes in (event, competing, no_event)
    )
    twice = np.sum([events, rivals, without], axis=0) > 1
    column.refuse(twice, "is named in more than one of event=, competing= and no_event=.")
    if reference is not None:
        _require_trial_codes(column, events, rivals | without, event, reference)
    elif not events.any():
        raise InputError(
            f"{column.place} never holds the event value {listing(event)}."
            f"{suggestion(listing(event), column.counts())} It holds {column.counted()}."
        )
    if not no_event:
        _check_direction(column, events, roles)
    _refuse_unnamed(column, events, ~(events | rivals | without), roles, bool(no_event))
    return events + 2.0 * rivals


def _require_trial_codes(
    column: Column, events: Array, named: Array, event: object, trial: Column
) -> None:
    """An external source must use the trial's codes, with the trial's meanings."""
    labels = list(trial.counts(~trial.matches(event)))
    codes = [] if trial.codes_clash else trial.take(~trial.matches(event)).distinct[1]
    strange = np.where(events, column.matches(labels), ~column.matches([*labels, *codes]) & ~named)
    if strange.any() and "cnsr" not in column.key:
        raise InputError(
            f"{column.where(strange)}: {column.counted(strange)} is not among the trial's codes, "
            f"{trial.shown()}, or has another meaning there. Give this source its own "
            "Source(..., event=), with competing= and no_event= as needed, or use recode=."
        )


def _yes_or_no(column: Column) -> Array:
    codes, uniques = column.distinct
    labels = [key_of(column.label(value)) for value in uniques]
    for keys in (labels, [key_of(value) for value in uniques]):
        if set(keys) <= _YES | _NO:
            return np.array([key in _YES for key in keys], dtype=bool)[codes]
        if column.codes_clash:
            break
    raise InputError(
        f"{column.place} holds {column.shown()}, not 0/1, true/false or yes/no. Say which values "
        "mean an event, with event=."
    )


def _check_direction(column: Column, events: Array, roles: Roles) -> None:
    if not roles.family.time_argument and "cnsr" not in _name(column):
        return
    keys = [key_of(label) for label in column.counts(events)]
    flagged = _CENSORING_NAME.search(_name(column)) and _YES.intersection(keys)
    if flagged or any(map(_EVENT_FREE.fullmatch, keys)):
        raise InputError(
            f"{column.place} is {'named' if flagged else 'labelled'} for censoring, but "
            f"{column.shown(events)} was named as an event. If it marks censored patients, event= "
            "is reversed. If not, confirm it by naming the other values in no_event=."
        )


def _refuse_unnamed(column: Column, events: Array, rest: Array, roles: Roles, listed: bool) -> None:
    """Each value must be named, or plainly the opposite. `listed`: no_event= was given."""
    named = {key_of(label) for label in column.counts(events)}
    others = {key_of(label) for label in column.counts(rest)}
    censoring = bool(_CENSORING_NAME.search(_name(column))) and named <= {"0"}
    is_opposite = _is_censored if roles.family.time_argument else _is_opposite
    only = len(others) == 1 and not listed
    if strays := [key for key in others if not is_opposite(key, named, only, censoring)]:
        rows = column.matches(strays) & rest
        choices = "no_event= if it means that there was none"
        if roles.family.time_argument:
            choices = "competing= if it rules the event out, or in no_event= if it means censored"
        raise InputError(
            f"{column.where(rows)}: nothing says what {column.counted(rows)} means. Name it in "
            f"event= if it is an event, in {choices}. If it means missing, map it to None with "
            "Source(..., recode=)."
        )


def _is_censored(key: str, named: Collection[str], only: bool, censoring: bool) -> bool:
    """Beside an event coded 1, a 2 may be a competing event, or the event itself as in R."""
    if _ANOTHER_EVENT.match(key) or (key.isdigit() and int(key) > 1 and "1" in named):
        return False
    return bool(_FOLLOW_UP_ENDED.match(key)) or _is_opposite(key, named, only, censoring)


def _is_opposite(key: str, named: Collection[str], only: bool, censoring: bool) -> bool:
    """`only` says that it is the one value not named. A censoring flag has a code per reason."""
    if is_number(key) and key in map(str, (*MISSING_CODES, 9)):
        return False
    if censoring and key.isdigit():
        return True
    if key in (_YES if _NO.intersection(named) else _NO):
        return True
    if _EVENT_FREE.fullmatch(key) or _RESPONSES.fullmatch(key):
        return True
    if (negated := _NEGATED.fullmatch(key)) and negated[1] in named:
        return True
    alike = all(is_number(name) == is_number(key) for name in named)
    is_flag = not is_number(key) and bool((_YES | _NO).intersection(named))
    return only and alike and not is_flag and not means_unknown(key)


def is_in_days(table: Table, roles: Roles) -> bool:
    columns = [table.column(name, "time") for name in roles.time]
    return len(columns) == 2 or any(clock_kind(column) == "duration" for column in columns)


def _read_time(cohort: Cohort, roles: Roles, marks: Collection[str]) -> Array:
    """Follow-up or exposure in the study's unit, and 1 where the family has neither."""
    table, source = cohort.table, cohort.source
    if not roles.time:
        if source.time_scale is not None:
            raise InputError("time_scale needs a study with time= or exposure=.")
        return np.ones(len(table.rows))
    role = str(roles.family.time_argument)
    columns = [table.column(name, role) for name in roles.time]
    last = columns[-1]
    if len(columns) == 2:
        values = days_between(*dates(columns))
    else:
        advice = f" For dates, pass {role}=(start, end)." if clock_kind(last) == "date" else ""
        values = numbers(last, marks, advice)
    may_be_zero = roles.family.outcome_kind == "event"
    if (bad := values < 0 if may_be_zero else values <= 0).any():
        limit = "0 or more" if may_be_zero else "greater than 0"
        problem = f"{role} must be {limit}, not {last.shown(bad)}"
        if len(columns) == 2:
            problem = f"{last.shown(bad)} does not come after {columns[0].name!r}"
        raise InputError(f"{last.where(bad)}: {problem}.")
    return values * (source.time_scale or 1.0)


def default_horizon(trial: Records) -> float:
    """The last time at which every arm still has a tenth of its patients at risk.

    It is not rounded, so it is the end of a fixed follow-up, and the same in any unit.
    """
    longest_first = (np.sort(trial.time[trial.arm == arm])[::-1] for arm in np.unique(trial.arm))
    if not (limit := min(times[(len(times) - 1) // 10] for times in longest_first)):
        raise InputError("Nearly all of an arm's times are 0. Check time=, or give horizon=.")
    return float(limit)


def rounded_to(horizon: float, records: Records) -> Records:
    """So that round-off moves no event across the horizon, and breaks no tie within a source."""
    time = np.where(np.abs(records.time - horizon) <= ROUND_OFF * horizon, horizon, records.time)
    entry = np.zeros(len(time)) if records.entry is None else np.minimum(records.entry, time)
    given = np.column_stack([time, entry])
    sources = np.split(given, np.flatnonzero(np.diff(records.source)) + 1)
    times = np.concatenate([tied(part) for part in sources])
    return replace(
        records,
        time=times[:, 0].copy(),
        entry=None if records.entry is None else times[:, 1].copy(),
        round_off=given - times if (given != times).any() else None,
    )


def entry_column(cohort: Cohort, roles: Roles) -> Column | None:
    """None if the source lacks the column, or leaves it wholly blank."""
    named = cohort.source.entry
    if named is not None:
        return None if named is False else cohort.table.column(str(named), "entry")
    column = None if roles.entry is None else cohort.table.find(roles.entry)
    return None if column is None or missing_values(column, words=True).all() else column


def check_entry_columns(cohorts: Sequence[Cohort], roles: Roles) -> None:
    """A registry's late entry must not be lost because its column has another name."""
    lacking = [cohort for cohort in cohorts if entry_column(cohort, roles) is None]
    if roles.family.time_argument != "time" and len(lacking) < len(cohorts):
        raise InputError(f"entry= does not apply to family={roles.family.name!r}.")
    if roles.entry is None:
        return
    if len(lacking) == len(cohorts):
        raise InputError(f"entry names {roles.entry!r}, but no source has values in such a column.")
    # A trial is followed from randomization, so entry= was meant for some external source.
    none_has_it = all(cohort in lacking for cohort in cohorts[1:])
    used, key = set(map(key_of, roles.columns)), key_of(roles.entry)
    for cohort in cohorts[1:]:
        spare = {c.key: c.name for c in cohort.table.stored if c.key not in used}
        near = get_close_matches(key, spare, cutoff=0.8)
        alike = [name for k, name in spare.items() if k in near or _ENTRY_NAME.search(k)]
        if cohort in lacking and cohort.source.entry is None and (alike or none_has_it):
            hint = f" It has {listing(alike)}." if alike else ""
            raise InputError(
                f"{cohort.table.name} has no entry times in a column {roles.entry!r}.{hint} Name "
                "its column with Source(..., entry=), or pass Source(..., entry=False) if everyone "
                "in it was followed from time 0."
            )


def _read_entry(cohort: Cohort, roles: Roles, marks: Collection[str], time: Array) -> Array:
    """On the scale of `time`. A date before the start of follow-up is an entry at 0."""
    table, source = cohort.table, cohort.source
    if (column := entry_column(cohort, roles)) is None:
        return np.zeros(len(time))
    if clock_kind(column) != "date":
        values = numbers(column, marks)
    elif len(roles.time) == 2:
        start, _, entered = dates([*(table.column(name, "time") for name in roles.time), column])
        values = np.maximum(days_between(start, entered), 0)
    else:
        raise InputError(f"{column.place} holds dates, so time= must be two dates, (start, end).")
    values = values * (source.time_scale or 1.0)
    if (bad := (values < 0) | (values > time * (1 + ROUND_OFF))).any():
        raise InputError(
            f"{column.where(bad)}: entry must lie between 0 and the patient's time, not at "
            f"{column.shown(bad)}. Both count from the same origin, in the same unit."
        )
    return np.minimum(values, time)
