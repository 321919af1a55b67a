"""Every check, in the order of `checks()`. One that does not apply to an analysis returns None."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import TypeVar

from cutbayes.checks import borrowing, intervals, overlap, sampling, specification, trial
from cutbayes.checks.check import Check, Evidence, as_table, not_run
from cutbayes.results.base import Result

Checker = Callable[[Evidence], Check | None]
R = TypeVar("R", bound=Result)


def _of_patients(check: Checker, external: bool = False, borrowed: bool = False) -> Checker:
    @wraps(check)
    def run(evidence: Evidence) -> Check | None:
        if evidence.result.study is None:
            return not_run(check.__name__, "It needs the patients: pass study=.")
        if (external or borrowed) and not evidence.study.sources:
            return not_run(check.__name__, "There are no external controls.")
        found = check(evidence)
        if found and borrowed and evidence.model.power_prior == 0:
            return not_run(found.name, "Nothing is borrowed.")._replace(tables=found.tables)
        return found

    return run


OF_DRAWS: Sequence[Checker] = (sampling.convergence, sampling.conditioning, sampling.closed_form)
CHECKS: Sequence[Checker] = (
    *OF_DRAWS,
    _of_patients(borrowing.conflict, external=True),
    _of_patients(borrowing.common_distortion, borrowed=True),
    _of_patients(borrowing.residual_bias, borrowed=True),
    _of_patients(overlap.overlap, borrowed=True),
    _of_patients(trial.sparse_cells),
    trial.attrition,
    trial.primary,
    intervals.interval,
    intervals.within_range,
    intervals.skewness,
    intervals.calibration,
    intervals.priors,
    _of_patients(specification.covariate_model, borrowed=True),
    _of_patients(specification.constant_distortion, borrowed=True),
    sampling.large_registry,
)


def _attempted(run: Checker, evidence: Evidence) -> Check | None:
    try:
        return run(evidence)
    except Exception as error:
        if not evidence.is_costly:
            raise
        message = f"It could not be computed, and raised {error!r}. Report a bug."
        return Check(run.__name__, math.nan, "warn", message)


def checked(result: R, evidence: Evidence, checklist: Sequence[Checker] = CHECKS) -> R:
    """With the table "checks", and the tables behind it."""
    checks = [check for run in checklist if (check := _attempted(run, evidence))]
    tables = {name: table for check in checks for name, table in check.tables.items()}
    return replace(result, tables={**result.tables, **tables, "checks": as_table(checks)})
