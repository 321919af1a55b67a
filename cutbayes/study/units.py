"""Units that the files themselves state, in a column such as AVALU or by holding dates."""

import re
from collections.abc import Mapping

from cutbayes.errors import listing, warn
from cutbayes.io.table import Column, Table, key_of
from cutbayes.io.values import is_missing, is_number
from cutbayes.study.roles import Roles
from cutbayes.study.source import Source
from cutbayes.study.times import is_in_days

_DAYS = {"h(ou)?rs?|h": 1 / 24, "d(ays?)?": 1, "w(ee)?ks?|w": 7, "mo(nth)?s?": 30.4375}
_DAYS |= {"y(ea)?rs?|y": 365.25}
_TIME_UNIT_COLUMNS = ("time_unit", "time_units", "avalu", "unit", "units")
# Months are converted as 30 days and as 30.4375, and weeks as a quarter of a month.
_SAME_UNIT = 1.1


def check_time_units(
    tables: Mapping[str, Table], sources: Mapping[str, Source], roles: Roles, horizon_in_days: bool
) -> None:
    stated = {"horizon= is in days": 1.0} if horizon_in_days else {}
    for name, table in tables.items():
        scale = sources[name].time_scale or 1.0
        scaled = f" times {scale:g}" if scale != 1 else ""
        time = table.column(roles.time[0], "time")
        if is_in_days(table, roles):
            stated[f"{name!r} is in days{scaled}"] = scale
        elif column := _unit_column(table, time, _TIME_UNIT_COLUMNS):
            for unit in column.counts():
                if days := _days(unit):
                    stated[f"{name!r} has {column.name} {unit!r}{scaled}"] = scale / days
        elif time.original_name and (days := _days(re.split(r"[\W_]", time.original_name)[-1])):
            stated[f"{name!r} has the column {time.original_name!r}{scaled}"] = scale / days
    if stated and max(stated.values()) > _SAME_UNIT * min(stated.values()):
        warn(
            f"The units of {roles.family.time_argument} differ: {'; '.join(stated)}. Convert "
            "with Source(..., time_scale=)."
        )


def check_units(tables: Mapping[str, Table], name: str) -> None:
    """For a measurement, whose unit is only compared by its spelling."""
    columns = [_unit_column(table, table.column(name, "")) for table in tables.values()]
    units = {
        _days(unit) or key_of(unit).replace(" ", ""): f"{unit} ({column.name} in {source})"
        for source, column in zip(tables, columns, strict=True)
        for unit in (column.counts() if column else ())
        if column and not is_missing(unit, words=True) and not is_number(unit)
    }
    if len(units) > 1:
        warn(f"{name!r} is in several units: {listing(units.values())}. Convert them to one.")


def _unit_column(table: Table, column: Column, others: tuple[str, ...] = ()) -> Column | None:
    name = key_of(column.original_name or column.name)
    names = (f"{name}u", f"{name}_unit", f"{name}_units", f"{name} unit", *others)
    found = (own for key in names for own in table.stored if own.key == key)
    return next(map(table.view, found), None)


def _days(unit: str) -> float | None:
    return next((days for name, days in _DAYS.items() if re.fullmatch(name, key_of(unit))), None)
