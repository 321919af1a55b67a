"""The verdict of one check."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import pandas as pd

from cutbayes.errors import warn

SEVERITY = ("not_run", "ok", "warn", "fail")


class Check(NamedTuple):
    name: str
    value: float
    status: str
    message: str
    tables: Mapping[str, pd.DataFrame] = MappingProxyType({})


def not_run(name: str, reason: str) -> Check:
    return Check(name, math.nan, "not_run", reason)


def grade(warns: bool, fails: bool = False) -> str:
    return "fail" if fails else "warn" if warns else "ok"


def worst(checks: Iterable[Check]) -> Check | None:
    return max(checks, key=lambda check: (SEVERITY.index(check.status), check.value), default=None)


def as_table(checks: Iterable[Check]) -> pd.DataFrame:
    rows = pd.DataFrame([check[:4] for check in checks], None, ["check", *Check._fields[1:4]])
    return rows.astype({"value": float}).set_index("check")


def raise_warnings(table: pd.DataFrame) -> None:
    for name, row in table[table["status"].isin(["warn", "fail"])].iterrows():
        warn(f"The {name} check {row['status']}s. {row['message']}")
