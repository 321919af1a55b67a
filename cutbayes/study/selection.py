"""Who is analysed: the compared arms, the external controls, and those who lack a value."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, muted, suggestion, warn
from cutbayes.io.table import Column, Table, as_values, key_of, text_of
from cutbayes.io.values import decimal_marks, is_number, measurements, missing_values, natural_order
from cutbayes.study.clusters import cluster_column
from cutbayes.study.outcomes import outcome_columns, read_outcome
from cutbayes.study.records import TRIAL
from cutbayes.study.roles import Roles
from cutbayes.study.source import MISSING_CODES, Cohort, check_names, means_unknown, translated

_ARM_NAME = re.compile(
    r"(act)?arm(cd)?|trt(\d\d)?([pa]n?)?|treat(ment|ed)?([ _](arm|group))?|[rt]x"
)
_ARM_HINT = re.compile(r"(^|[\W_])(arm|trt|treat|rand|alloc|assign)|^(group|grp|drug|regimen)$")
_COMMON_WORDS = frozenset({"yes", "no", "none"})
MOST_ARMS = 20
# No allocation ratio is as uneven as this.
RARE = 5
# A p-value that chance seldom gives, though a study has ten or twenty baseline columns.
SURE_DIFFERENCE = 0.001

Arms = Sequence[list[object]]  # the labels of each arm, control first


def select_arms(cohorts: Sequence[Cohort], roles: Roles) -> Arms:
    """Remove the patients who are in no compared arm, and external ones who are not controls."""
    trial, *others = cohorts
    if roles.control is None and trial.source.control is None:
        raise InputError("control must be the label of the control arm. It is never guessed.")
    arms = _select_trial_arms(trial, roles)
    column = trial.table.column(roles.arm, "arm")
    for cohort in others:
        inherited = arms[0] if roles.control is None else roles.control
        if trial.source.control is None:
            inherited = translated(arms[0], column, cohort.table.find(roles.arm) or column)
        _select_external_controls(cohort, roles, inherited, list(chain(*arms[1:])))
    return arms


def arm_numbers(column: Column, arms: Arms) -> Array:
    """Each row's arm, or −1."""
    return np.select([column.matches(labels) for labels in arms], range(len(arms)), -1)


def apply_missing_policy(
    cohorts: Sequence[Cohort], roles: Roles, numeric: Collection[str], arms: Arms
) -> tuple[tuple[int, float], ...]:
    """Returns the randomized patients who are not analysed, as `Study.lost` holds them."""
    trial, column = cohorts[0], cohorts[0].table.column(roles.arm)
    without_arm = (part for part in trial.left_out if part.reason == f"{column.name} is missing")
    lost = [(-1, np.nan) for part in without_arm for _ in part.rows]
    (removed, outcome), *_ = (_remove_incomplete(cohort, roles, numeric) for cohort in cohorts)
    lost += zip(arm_numbers(column, arms)[removed].tolist(), outcome.tolist(), strict=True)
    return (*lost, *((arm, np.nan) for arm in _unjoined(trial, roles, arms)))


def differing_columns(
    before: Table, after: Table, roles: Roles, numeric: Collection[str]
) -> tuple[str, ...]:
    """The baseline columns in which the trial patients who were left out differ from the rest."""
    is_lost, found = ~np.isin(before.positions, after.positions), []
    if not is_lost.any():
        return ()
    from scipy.stats import chi2_contingency  # which takes half a second

    for name in (*roles.subgroup, *roles.covariates):
        column, is_measured = before.column(name), name in (*numeric, *roles.measured_factors)
        known = ~missing_values(column, words=is_measured)
        with suppress(InputError):  # a fault in the column is reported when it is read
            values = measurements(column.take(known)) if is_measured else column.distinct[0][known]
            groups = values > np.median(values) if is_measured else values
            if chi2_contingency(pd.crosstab(is_lost[known], groups)).pvalue < SURE_DIFFERENCE:
                found.append(name)
    return tuple(dict.fromkeys(found))


def _unjoined(trial: Cohort, roles: Roles, arms: Arms) -> list[int]:
    """The arms of the randomized patients who are in the joined table alone."""
    if trial.unjoined is None:
        return []
    ids, column = trial.unjoined.column(str(roles.id), "id"), trial.unjoined.find(roles.arm)
    arm = np.full(len(ids.rows), -1) if column is None else arm_numbers(column, arms)
    if (rows := (arm >= 0) | (column is None)).any():
        warn(
            f"{ids.where(rows)}: {ids.shown(rows)} is not in {trial.table.name}, so {rows.sum()} "
            "patients are not analysed. If that is meant, filter with join=Source(..., where=)."
        )
    return arm[arm >= 0].tolist()


def _without_missing(cohort: Cohort, roles: Roles, named: object, advice: str) -> Column:
    """The arm column, after the missing-data policy. A label that the user names is not missing."""
    column = cohort.table.column(roles.arm, "arm")
    absent = missing_values(column, words=True) & ~column.matches(named)
    _remove_missing(cohort, column, absent, roles.missing, advice)
    return cohort.table.column(roles.arm)


def _require_arm(column: Column, label: object, role: str) -> Array:
    for value in as_values(label):
        if not column.matches(value).any():
            raise InputError(
                f"{column.place} has no {role} arm {text_of(value)!r}."
                f"{suggestion(value, column.counts())} It holds {column.shown()}."
            )
    return column.matches(label)


def _remove_other_arms(
    cohort: Cohort, column: Column, other: Array, reason: str, advice: str
) -> None:
    """Leave them out, with a warning if one is unknown, or is rare and spelled like a kept arm."""
    kept, counts = column.counts(~other), column.counts(other)
    shown = column.counted(other) if 1 < len(counts) <= MOST_ARMS else column.shown(other)
    cohort.remove(other, reason, f"{reason} ({column.name} is {shown})", advice)
    doubtful = [
        label
        for label, n in list(counts.items())[: 10 * MOST_ARMS]
        if means_unknown(label)
        or any(4 * n < kept[near] for near in get_close_matches(label, kept, cutoff=0.8))
    ]
    if (rows := column.matches(doubtful) & other).any():
        warn(
            f"{column.where(rows)}: {column.counted(rows)} was left out as another arm. If it is a "
            "misspelling or means missing, correct it with Source(..., recode=)."
        )


def arm_name(column: Column, labels: Sequence[object]) -> str:
    """For display. A bare code gets its column's name, so that no effect reads "1 minus 0"."""
    names = map(column.label, labels)
    return " + ".join(f"{column.name}={name}" if is_number(name) else name for name in names)


def _select_trial_arms(cohort: Cohort, roles: Roles) -> Arms:
    source = cohort.source
    if source.all_controls:
        raise InputError("all_controls=True describes external data, but was set on the trial.")
    control = as_values(roles.control if source.control is None else source.control)
    treated = [] if roles.treated is None else [as_values(arm) for arm in as_values(roles.treated)]
    advice = " Delete any row of units, totals or notes."
    column = _without_missing(cohort, roles, [*control, *chain(*treated)], advice)
    is_control = _require_arm(column, control, "control")
    check_names("control=", control, [column])
    if not all(treated):
        raise InputError("treated= holds an empty list. Name each arm to compare.")
    arms = treated or _other_arms(column, ~is_control)
    named = np.sum([is_control, *(_require_arm(column, arm, "treated") for arm in arms)], axis=0)
    if (named > 1).any():
        raise InputError(f"control and treated name {column.shown(named > 1)} more than once.")
    _remove_other_arms(cohort, column, named == 0, "in another arm", "")
    check_names("treated=", list(chain(*treated)), [column])
    return [control, *arms]


def _other_arms(column: Column, rows: Array) -> list[list[object]]:
    """Every arm but the control, unless one of the labels seems to be no arm."""
    others = column.take(rows)
    values = sorted(others.distinct[1], key=natural_order)
    if others.is_categorical:
        values = list(others.values.cat.remove_unused_categories().cat.categories)
    labels = list({key_of(column.label(value)): column.label(value) for value in values}.values())
    if not 0 < len(labels) < MOST_ARMS:
        advice = "Name the arms to compare with treated=" if labels else "A trial needs two arms"
        raise InputError(f"{column.place} holds {column.shown()}. {advice}.")
    sizes = [column.matches(label).sum() for label in labels]
    spellings = [re.sub(r"[ _.]|-(?=\w)", "", key_of(label)) for label in labels]
    counts = column.counts()
    for label, size, spelling in zip(labels, sizes, spellings, strict=True):
        alike = get_close_matches(label, counts, cutoff=0.8)
        if len(labels) > 1 and (
            means_unknown(label)
            or spelling in map(str, MISSING_CODES)
            or RARE * size <= max(sizes)
            or any(3 * size < counts[other] for other in alike)
            or (spellings.count(spelling) > 1 and not any(map(str.isdigit, spelling)))
        ):
            raise InputError(
                f"{column.place} holds {column.counted()}, and {label!r} may be a misspelling or "
                "mean unknown. Name the arms to compare with treated=, or correct it with "
                "Source(..., recode=)."
            )
    return [[label] for label in labels]


def _select_external_controls(
    cohort: Cohort, roles: Roles, inherited: object, treated: object
) -> None:
    source = cohort.source
    column = cohort.table.find(roles.arm)
    if source.all_controls:
        if column is not None and (count := column.matches(treated).sum()):
            warn(
                f"{column.place} marks {count} patients as treated, but "
                "all_controls=True uses them."
            )
        return
    if column is None:
        if source.control is not None:
            cohort.table.column(roles.arm, "arm, since this Source has control=")
        _look_for_hidden_arm(cohort, roles, inherited, treated)
        return
    control = inherited if source.control is None else source.control
    advice = " If everyone here is a control, use Source(..., all_controls=True)."
    column = _without_missing(cohort, roles, control, advice)
    other = ~column.matches(control)
    advice = f" Name this source's control arm with Source(..., control=).{advice}"
    _remove_other_arms(cohort, column, other, "not a control", advice)
    check_names("control=", () if source.control is None else control, [column])


def _look_for_hidden_arm(cohort: Cohort, roles: Roles, control: object, treated: object) -> None:
    """A historical trial's arm column under another name would pass its treated off as controls."""
    used = {key_of(name) for name in roles.columns}
    telling = [*_telling(control), *_telling(treated)]
    for stored in cohort.table.stored:
        named_so, hinted = _ARM_NAME.fullmatch(stored.key), _ARM_HINT.search(stored.key)
        if stored.key in used or not (named_so or hinted or _holds_words(stored)):
            continue
        column = cohort.table.view(stored)
        count = _n_values(column)
        if not (count and (named_so or hinted or column.matches(telling).any())):
            continue
        has_treated, has_control = (column.matches(arm).any() for arm in (treated, control))
        message = (
            f"{cohort.table.name} has no column {roles.arm!r}, but its column {column.name!r} "
            f"looks like an arm: it holds {column.shown()}. Use Source(..., rename="
            f"{{{column.name!r}: {roles.arm!r}}}), or all_controls=True if all are controls."
        )
        splits_controls = count > 1 and column.matches(_telling(control)).any()
        if (
            column.matches(_telling(treated)).any()
            or (named_so and (count > 1 or has_treated))
            or (hinted and (splits_controls or (has_treated and has_control)))
        ):
            raise InputError(message)
        if splits_controls:
            warn(f"{message} Every patient in it was taken as a control.")


def _holds_words(column: Column) -> bool:
    if column.is_text:
        return not is_number(column.values.array[0]) or not is_number(column.values.array[-1])
    return column.values.dtype.kind == "O" or bool(column.value_labels)


def _n_values(column: Column) -> int:
    """How many arms the column could hold, or 0 if it cannot be a column of arms."""
    parts = [column.take(slice(200)), column] if len(column.rows) > 10_000 else [column]
    try:
        if any(len(part.distinct[1]) > MOST_ARMS for part in parts):
            return 0
    except InputError:
        return 0
    return len({key_of(value) for value in column.distinct[1]} - {""})


def _telling(labels: object) -> list[str]:
    """The labels that would not turn up in an unrelated column by chance."""
    keys = map(key_of, as_values(labels))
    return [k for k in keys if len(k) > 2 and not is_number(k) and k not in _COMMON_WORDS]


def _remove_missing(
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
    recode = {column.name_in_file: {"": "N"}}
    return (
        f" Every other row holds {column.shown(~absent)}. If a blank means no, say so with "
        f"Source(..., recode={recode})."
    )


def _remove_incomplete(
    cohort: Cohort, roles: Roles, numeric: Collection[str]
) -> tuple[Array, Array]:
    """Returns the rows removed, and their outcomes where known."""
    table = cohort.table
    needs = outcome_columns(cohort, roles)
    if roles.missing != "keep":
        if cluster_column(cohort, roles):
            needs[str(roles.cluster)] = "cluster"
        needs |= dict.fromkeys(roles.strata if cohort.name == TRIAL else (), "stratum")
        needs |= dict.fromkeys(roles.subgroup, "subgroup")
        needs |= dict.fromkeys(roles.covariates, "covariate")
    columns = {name: table.column(name, role) for name, role in needs.items()}
    baseline = {*roles.subgroup, *roles.covariates, *roles.strata, roles.cluster} - set(roles.time)
    categories = baseline - {*numeric, *roles.cuts, *roles.smooth}
    absent = {name: missing_values(columns[name], words=name not in categories) for name in needs}
    removed = np.zeros(len(table.rows), dtype=bool)
    if not any(rows.any() for rows in absent.values()):
        return removed, np.zeros(0)
    column, unknown = columns[text_of(roles.outcome)], absent[text_of(roles.outcome)]
    outcome, known = np.full(len(unknown), np.nan), column.take(~unknown)
    # Faults in the outcome are reported later, and only among the patients who stay.
    with suppress(InputError), muted():
        outcome[~unknown] = read_outcome(known, cohort.source, roles, decimal_marks([known]), None)
    if roles.family.outcome_kind == "event":
        if unknown.any() and (outcome[~unknown] == 1).all() and (~unknown).sum() > 1:
            raise InputError(
                f"{column.where(unknown)}: the value is missing, and leaving these patients out "
                f"would leave only events.{_flag_advice(column, unknown)}"
            )
        for name in roles.time:
            _check_missing_times(columns[name], absent[name], outcome)
    if cohort.name == TRIAL and roles.missing == "keep":
        return removed, np.zeros(0)
    if roles.has_visits:  # a missed visit needs no policy
        del needs[text_of(roles.outcome)]
        if cohort.name != TRIAL:
            cohort.remove(unknown, "no outcome at the visit analysed")
            removed |= unknown
    for name, role in needs.items():
        keep = " missing='keep' keeps them." if name in baseline or cohort.name == TRIAL else ""
        if (rows := absent[name][~removed]).any():
            _remove_missing(cohort, cohort.table.column(name, role), rows, roles.missing, keep)
        removed |= absent[name]
    return removed, outcome[removed]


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
