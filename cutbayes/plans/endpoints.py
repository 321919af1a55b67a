"""What an analysis inherits from the tables that the plan's analyses share."""

from collections.abc import Collection, Mapping
from typing import Any

import tomli_w

from cutbayes.errors import InputError, listing
from cutbayes.io.table import as_values
from cutbayes.labels import label_of
from cutbayes.plans.inputs import Arguments
from cutbayes.study.records import TRIAL

Tables = Mapping[str, Arguments]  # [study] and the sources', by heading
GROUPINGS = frozenset({"subgroup", "factors"})  # in an analysis, either replaces the other
_OF_DESIGN = ("arm", "covariates", "strata", "smooth", "cluster", "visit", *GROUPINGS)
ROLES = ("outcome", "time", "exposure", "earlier", *_OF_DESIGN)
# What describes an outcome, and so never passes to another: its meaning, its codes, its columns.
_MEANING = ("higher_is_better", "competing")
_CODES = (*_MEANING, "event", "no_event")
_COLUMNS = (*_CODES, "time", "exposure", "earlier", "levels")
_OF_FAMILY = (*_COLUMNS, "entry", "horizon", "estimand", "time_unit", "visit", "at")
# What must be said again, by what an analysis changes. None stands for the rows that it reads.
_RESTATED = {"outcome": _COLUMNS, "event": _CODES, None: _MEANING}
# Tables with an entry for each column. An analysis's entries join the shared ones.
_BY_COLUMN = ("labels", "cuts", "categorical", "recode")


def inherited(shared: Tables, changes: Tables) -> dict[str, Arguments]:
    """An analysis's own tables. What [study] says of a column lapses when the analysis drops it."""
    study, own = shared["study"], changes["study"]
    new = next((key for key in ("family", "outcome", "event") if _differs(key, study, own)), None)
    reads_other_rows = _picks_other_rows(shared[TRIAL], changes[TRIAL])
    if new == "family":
        study = {key: value for key, value in study.items() if key not in _OF_FAMILY}
    elif new or reads_other_rows:
        _require_restated("study", study, own, _RESTATED[new])
    if reads_other_rows or _differs("event", study, own):
        study = without(study, "labels", named(study, "outcome"))
    tables = {"study": _added(_without_dropped_columns(study, own), own)}
    for name in (name for name in shared if name != "study"):
        _require_restated(name, shared[name], changes[name], _CODES if new else ())
        tables[name] = _added(shared[name], changes[name])
    return tables


def _picks_other_rows(shared: Arguments, changes: Arguments) -> bool:
    """Of [trial]: another file, or another value of a filtered column such as ADaM's PARAMCD.

    A filter on a further column picks a population, and keeps the outcome.
    """
    filters = shared.get("where"), changes.get("where")
    if isinstance(filters[0], dict) and isinstance(filters[1], dict):
        both = filters[0].keys() & filters[1].keys()
        if any(_differs(column, filters[0], filters[1]) for column in both):
            return True
    return any(_differs(key, shared, changes) for key in ("data", "sheet"))


def _differs(key: str, shared: Arguments, changes: Arguments) -> bool:
    return key in changes and named(changes, key) != named(shared, key)


def _require_restated(
    table: str, shared: Arguments, changes: Arguments, keys: Collection[str]
) -> None:
    """Neither guess is safe: to inherit can reverse a benefit, and to forget can change a code."""
    if silent := [key for key in keys if key in shared and key not in changes]:
        lines = [f"{table}.{tomli_w.dumps({key: shared[key]})}" for key in silent]
        raise InputError(
            f"This analysis has another outcome, which does not inherit {listing(silent)} from "
            f"[{table}]. Add to it, with the values that are right for that outcome, or [] for "
            "none:\n" + "\n".join(" ".join(line.split()) for line in lines)
        )


def _added(shared: Arguments, changes: Arguments) -> Arguments:
    options = shared | changes
    for key in _BY_COLUMN:
        tables = shared.get(key), changes.get(key)
        if isinstance(tables[0], dict) and isinstance(tables[1], dict):
            options[key] = tables[0] | tables[1]
        elif key == "categorical" and tables[0] and tables[1]:
            # A list names columns, and a table also orders their levels.
            orders = {k: v for each in tables if isinstance(each, dict) for k, v in each.items()}
            options[key] = {name: [] for name in named(shared, key) | named(changes, key)} | orders
    return {key: value for key, value in options.items() if not (key in _COLUMNS and value == [])}


def _without_dropped_columns(shared: Arguments, changes: Arguments) -> Arguments:
    kept, unsmoothed = dict(shared), named(changes, "cuts")
    if changes.keys() & GROUPINGS:
        kept = {key: value for key, value in shared.items() if key not in GROUPINGS}
        unsmoothed |= named(shared, "smooth") - named(changes, "factors")
    kept = without(kept, "smooth", unsmoothed)
    used = kept | changes
    may_be_cut = named(used, *GROUPINGS, "strata") - named(changes, "smooth")
    may_have_levels = named(used, *GROUPINGS, "covariates", "visit")
    lapsed = {
        "cuts": named(shared, "cuts") - may_be_cut,
        "categorical": named(shared, "categorical") - may_have_levels,
        "splines": named(shared, *ROLES) - named(used, *ROLES),
    }
    for key, names in lapsed.items():
        kept = without(kept, key, names)
    return kept


def named(options: Mapping[str, Any], *keys: str) -> set[str]:
    return {label_of(name) for key in keys for name in as_values(options.get(key, []))}


def without(options: Arguments, key: str, names: set[str]) -> Arguments:
    """Less some names in one of its lists or tables."""
    if key not in options:
        return options
    kept = [name for name in as_values(options[key]) if label_of(name) not in names]
    is_table = isinstance(options[key], dict)
    return options | {key: {name: options[key][name] for name in kept} if is_table else kept}
