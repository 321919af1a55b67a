"""Every check, in the order of `checks()`. One that does not apply to an analysis returns None."""

from collections.abc import Callable, Sequence

import pandas as pd

from cutbayes.checks import assumptions, intervals, sampling, specification, support
from cutbayes.checks.attrition import attrition
from cutbayes.checks.calibration import calibration
from cutbayes.checks.check import Check, as_table, not_run
from cutbayes.checks.evidence import Evidence
from cutbayes.frequentist.regressions import Regressions

Checker = Callable[[Evidence], Check | None]


def _of_patients(check: Callable[[Evidence, Regressions], Check | None]) -> Checker:
    def run(evidence: Evidence) -> Check | None:
        if evidence.regressions is None:
            return not_run(check.__name__, "It needs the patients: pass study=.")
        return check(evidence, evidence.regressions)

    return run


def _of_external(check: Callable[[Evidence, Regressions], Check | None]) -> Checker:
    def run(evidence: Evidence) -> Check | None:
        if evidence.regressions and not evidence.regressions.study.sources:
            return not_run(check.__name__, "There are no external controls.")
        return _of_patients(check)(evidence)

    return run


def _of_borrowing(check: Callable[[Evidence, Regressions], Check | None]) -> Checker:
    def run(evidence: Evidence) -> Check | None:
        found = _of_external(check)(evidence)
        if found is None or evidence.borrows:
            return found
        return not_run(found.name, "Nothing is borrowed.")._replace(tables=found.tables)

    return run


def _attrition(evidence: Evidence) -> Check | None:
    return attrition(evidence.regressions.study) if evidence.regressions else None


OF_DRAWS: Sequence[Checker] = (sampling.convergence, sampling.conditioning, sampling.closed_form)
CHECKS: Sequence[Checker] = (
    *OF_DRAWS,
    _of_external(assumptions.conflict),
    _of_borrowing(assumptions.common_distortion),
    _of_borrowing(assumptions.residual_bias),
    _of_borrowing(support.overlap),
    _of_patients(support.sparse_cells),
    _attrition,
    assumptions.primary,
    intervals.interval,
    intervals.within_range,
    intervals.skewness,
    support.priors,
    _of_borrowing(specification.covariate_model),
    _of_borrowing(specification.constant_distortion),
    calibration,
    sampling.large_registry,
)


def findings(evidence: Evidence, checklist: Sequence[Checker] = CHECKS) -> dict[str, pd.DataFrame]:
    """The table "checks", and the tables behind it."""
    checks = [check for run in checklist if (check := run(evidence))]
    tables = {name: table for check in checks for name, table in check.tables.items()}
    return tables | {"checks": as_table(checks)}
