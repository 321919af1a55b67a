"""Warnings about data that can be analysed, but are more likely a mistake."""

import re
from itertools import combinations

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import rounded, warn
from cutbayes.io.table import Column, Table
from cutbayes.io.values import decimal_marks, missing_values, numbers
from cutbayes.study.codes import MISSING_CODES, unknown_rows
from cutbayes.study.model import TRIAL, Gaps, Records, Study
from cutbayes.study.roles import Roles

_PLACE_NAME = re.compile(r"region|continent|country|geo")  # where NA is North America or Namibia
# Shorter runs of patients can be equal, or far from a code such as 99, by chance.
FEWEST_PATIENTS = 10


def compare_with_trial(study: Study, name: str, trial: Records, members: Array) -> None:
    """Warn of differences too large to be distortion."""
    family, outcome, time = study.outcome_family, study.records.outcome, study.records.time
    control = study.groups == 0
    if min(members.sum(), control.sum()) < FEWEST_PATIENTS:
        return
    if family.time_argument and _apart(time[members].mean(), trial.time.mean(), 5):
        warn(
            f"Mean {family.time_argument} is {rounded(time[members].mean())} in {name!r} and "
            f"{rounded(trial.time.mean())} in the trial. If the time units differ, convert with "
            "Source(..., time_scale=)."
        )
    theirs, ours = outcome[members], outcome[control]
    if family.outcome_kind == "event":
        theirs, ours = theirs == 1, ours == 1
        odds = [(part.sum() + 2) / (len(part) - part.sum() + 2) for part in (theirs, ours)]
        if _apart(odds[0], odds[1], 8):
            warn(
                f"{theirs.mean():.0%} of {name!r} had an event, against {ours.mean():.0%} of the "
                "trial's controls. Check that event= is not reversed for either, and that the "
                "endpoint and the length of follow-up are the same."
            )
    elif family.outcome_kind == "count":
        rates = [(outcome[part].sum() + 2) / time[part].sum() for part in (members, control)]
        if _apart(rates[0], rates[1], 5):
            warn(
                f"The event rate in {name!r} is {rounded(rates[0] / rates[1])} times that of the "
                "trial's controls. Check the exposure's units (time_scale=) and what is counted."
            )
    elif _apart(theirs.std(), trial.outcome.std(), 8):
        warn(
            f"The outcome's sd is {rounded(theirs.std())} in {name!r} and "
            f"{rounded(trial.outcome.std())} in the trial. Check the units, and look for codes "
            "such as 999 that mean missing."
        )


def _apart(first: float, second: float, factor: float) -> bool:
    return first > factor * second or second > factor * first


def look_for_copies(study: Study) -> None:
    """Two inputs with the same controls, patient for patient, would count each of them twice."""
    records = study.records
    columns = [records.outcome, records.time]
    columns += [covariate.values for covariate in (*records.factors, *records.covariates)]
    groups = [
        (TRIAL, 0),
        *((name, code) for code, name in enumerate(study.sources, len(study.arms))),
    ]
    for (first, one), (second, other) in combinations(groups, 2):
        left, right = study.groups == one, study.groups == other
        if left.sum() == right.sum() >= 2 * FEWEST_PATIENTS and all(
            np.array_equal(values[left], values[right]) for values in columns
        ):
            warn(
                f"The controls of {first!r} and {second!r} have the same values, row for row. If "
                "they are the same patients they count twice, and the intervals are too narrow."
            )


def inspect_source(study: Study, name: str, table: Table, roles: Roles, time_scale: float) -> None:
    """Look for missing values that were written as codes, and so were read as data."""
    records = study.records
    members = records.source == (TRIAL, *study.sources).index(name)
    numbered = (*roles.cuts, *roles.smooth)
    measured, categories = {}, [name for name in roles.subgroup if name not in numbered]
    for title in numbered:
        column = table.column(title, "")
        known = column.take(~missing_values(column, words=True))
        if (codes := _outlying_codes(numbers(known, decimal_marks([known])))).any():
            _report(known, codes, "a measurement, far from all the others")
    if roles.family.outcome_kind != "event":
        measured[roles.outcome] = records.outcome[members]
    for covariate in records.covariates:
        if covariate.levels is None:
            measured[covariate.name] = covariate.values[members]
        elif not isinstance(covariate, Gaps):
            categories.append(covariate.name)
    if len(roles.time) == 1:
        measured[roles.time[0]] = (records.time[members] / time_scale).round(9)
    for title in categories:
        _inspect_categories(table.column(title, ""))
    for title, values in measured.items():
        column = table.column(title, "")
        if (codes := _outlying_codes(values)).any():
            _report(column, codes, "a measurement, far from all the others")
        elif column.value_labels:
            unknown = unknown_rows(column) & ~missing_values(column, words=True)
            if unknown.any():
                _report(column, unknown, "a measurement, by its code")


def _inspect_categories(column: Column) -> None:
    if column.is_categorical or column.value_labels or _PLACE_NAME.search(column.key):
        return
    words = missing_values(column, words=True) & ~missing_values(column, words=False)
    if words.any():
        _report(column, words, "a category of its own")


def _outlying_codes(values: Array) -> Array:
    """Codes such as 999 or −9, where they lie further from the other values than those spread."""
    codes = np.isin(values, MISSING_CODES)
    rest = values[~codes]
    if len(rest) < FEWEST_PATIENTS:
        return np.zeros_like(codes)
    low, high = rest.min(), rest.max()
    far = (values > 2 * high - low) | (values < 2 * low - high) | ((values < 0) & (low >= 0))
    return codes & far


def _report(column: Column, rows: Array, reading: str) -> None:
    warn(
        f"{column.where(rows)}: {column.shown(rows)} was read as {reading}. If it means missing, "
        "map it to None with Source(..., recode=), or leave those cells blank."
    )
