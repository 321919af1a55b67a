"""What a check looks at, and its verdict."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.cut.matching import Cut
from cutbayes.errors import warn
from cutbayes.frequentist.influence import with_average
from cutbayes.frequentist.method import Method
from cutbayes.model.design import Design
from cutbayes.model.measures import DIFFERENCE, MEASURES, Contrast
from cutbayes.model.regression import Effects
from cutbayes.model.specification import Specification
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.notes import needing_attention
from cutbayes.study.records import Study

SEVERITY = ("not_run", "info", "ok", "warn", "fail")


@dataclass(frozen=True, eq=False)
class Evidence:
    result: Result
    shared_design: Design | None = None  # the analysis's, so that nothing is fitted twice
    cuts: Sequence[Cut] = ()  # one, or one for each imputation
    noise: Array | None = None  # by cell, of a built-in fit whose draws are not widened
    bias: Array | None = None  # that a common distortion leaves in a user's estimator

    @cached_property
    def design(self) -> Design:
        return self.shared_design or Design.of(self.study, self.result.model)

    @property
    def study(self) -> Study:
        assert self.result.study is not None
        return self.result.study

    @property
    def model(self) -> Specification:
        return self.result.model

    @property
    def is_estimate(self) -> bool:
        return isinstance(self.result, Estimate)

    @property
    def is_costly(self) -> bool:
        """Whether the result was sampled, so that no check or side table is worth losing it."""
        return bool(self.cuts)

    @cached_property
    def method(self) -> Method:
        """An estimate's own, or that of the estimate which is nearest to a fit."""
        if isinstance(self.result, Estimate):
            return self.result.method
        return Method("variance" if self.result.model.is_papers else None)

    def contrast(self, measure: str = DIFFERENCE) -> Contrast:
        return Contrast(measure, self.result.comparisons().pairs)

    def sd(self, measure: str = DIFFERENCE) -> Array:
        """Of the main analysis, (pair, row), in the study's order. NaN where a row lacks an arm."""
        result, pairs = self.result, self.contrast().pairs
        variance = np.diag(result.moments(result.main, measure, pairs)[1])
        sd = np.where(result.assessed(pairs) & (variance > 0), variance, np.nan) ** 0.5
        return sd.reshape(len(pairs), -1)[:, [*map(result.subgroups.index, self.study.subgroups)]]

    def moves(self, before: Effects, after: Effects) -> Array:
        """How far each row moves beside the overall effect: the most, in sds, on any measure."""
        trial, moves = self.design.trial, []
        both = [with_average(effects.expected, trial.prevalence) for effects in (before, after)]
        # A normal mean can reach 0, where its ratio means nothing.
        measures = [DIFFERENCE] if trial.family.linear else self.result.measures
        for measure in (name for name in measures if MEASURES[name].compares):
            contrast = self.contrast(measure)
            first, second = (
                contrast.of(trial.family, each, trial.event_timing)[0] for each in both
            )
            change = second - first
            moves.append(np.abs(change[:, :-1] - change[:, -1:]) / self.sd(measure))
        return np.nan_to_num(moves).max(axis=(0, 1))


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


def graded(
    name: str, value: float, message: str, advice: str, warns: bool, fails: bool = False
) -> Check:
    """The advice follows only if the check warns or fails."""
    return Check(name, value, grade(warns, fails), f"{message} {advice}" if warns else message)


def of_problems(
    name: str, value: float, problems: Sequence[str], advice: str, sound: str, fails: bool = False
) -> Check:
    """It warns or fails with the problems and the advice, and with no problem it says `sound`."""
    if not problems:
        return Check(name, value, "ok", sound)
    return Check(name, value, grade(True, fails), " ".join([*problems, advice]))


def worst(checks: Iterable[Check]) -> Check | None:
    return max(checks, key=lambda check: (SEVERITY.index(check.status), check.value), default=None)


def as_table(checks: Iterable[Check]) -> pd.DataFrame:
    rows = pd.DataFrame([check[:4] for check in checks], None, ["check", *Check._fields[1:4]])
    return rows.astype({"value": float}).set_index("check")


def raise_warnings(table: pd.DataFrame) -> None:
    for name, row in needing_attention(table).iterrows():
        warn(f"The {name} check {row['status']}s. {row['message']}")
