"""`entry=`: patients who came under observation after time 0."""

from collections.abc import Collection
from itertools import product

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.io.dates import clock_kind, dates, days_between
from cutbayes.io.table import Column, Table
from cutbayes.io.values import missing_values, numbers
from cutbayes.study.model import Study
from cutbayes.study.roles import Roles
from cutbayes.study.source import Source
from cutbayes.study.times import ROUND_OFF


def entry_column(table: Table, roles: Roles) -> Column | None:
    """None if the source lacks the column, or leaves it wholly blank."""
    column = None if roles.entry is None else table.find(roles.entry)
    return None if column is None or missing_values(column, words=True).all() else column


def read_entry(
    table: Table, source: Source, roles: Roles, marks: Collection[str], time: Array
) -> Array:
    """On the scale of `time`. A date before the start of follow-up is an entry at 0."""
    if (column := entry_column(table, roles)) is None:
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


def require_risk_sets(study: Study) -> None:
    """A hazard is unknown where nobody is at risk, and so is survival from then on."""
    records, groups, n_arms = study.records, study.groups, len(study.arms)
    if records.entry is None:
        return
    # The periods come from the groups below 2.
    kind = np.where(records.source > 0, records.source + 1, records.arm > 0)
    arrays = (records.outcome, records.time, kind, records.entry)
    at_risk = study.outcome_family.rows(*(values[None] for values in arrays)).size[0] > 0
    cells = {"all": np.ones(len(groups), dtype=bool)}
    if not records.overlapping:
        cells = dict(zip(study.subgroups, study.membership, strict=True))
    for (code, arm), (label, cell) in product(enumerate(study.arms), cells.items()):
        members = cell & (groups == code)
        seen = at_risk[:, members].any(axis=1)
        if records.entry[members].any() and (not seen[0] or (seen[1:] > seen[:-1]).any()):
            raise InputError(
                f"For a time before its last entry, nobody is at risk in arm {arm!r} of subgroup "
                f"{label!r}, so its survival from time 0 is unknown. Count time from "
                "randomization, or from a landmark that every cell has patients at."
            )
    for code, name in enumerate(study.sources, n_arms):
        members = groups == code
        if records.entry[members].any() and not at_risk[:, members].any():
            raise InputError(
                f"Nobody in {name!r} enters early enough to say anything before the horizon. "
                "Check the unit and the origin of entry=."
            )
