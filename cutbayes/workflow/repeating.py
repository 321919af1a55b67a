"""Repeat an analysis with something changed. PyMC is imported only for a fit."""

from typing import Any, TypeVar, cast

from cutbayes.errors import InputError, muted
from cutbayes.model.specification import Specification
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.study.records import Study
from cutbayes.workflow.estimation import estimate_with

R = TypeVar("R", bound=Result)


def refittable(result: Result) -> Specification:
    if retired := getattr(result, "retired", None):
        raise InputError(
            f"This fit was saved by an earlier release, whose model had {retired}. That model is "
            "gone, so it cannot be refitted. Use fit again, and vary that result."
        )
    return result.model


def repeat(result: R, study: Study | None = None, *, data_checks: bool = True, **changes: Any) -> R:
    """Quietly, with the same seed, and `changes` to the arguments."""
    study, arguments = study or result.study, result.settings | vars(refittable(result)) | changes
    assert study is not None
    with muted():
        if isinstance(result, Estimate):
            arguments = arguments | vars(result.method) | changes
            return cast(R, estimate_with(study, arguments, data_checks))
        if result.kind == "cut_models":
            from cutbayes.workflow.custom_models import with_distortion

            return cast(R, with_distortion(cast(Any, result), **changes))
        from cutbayes.workflow.fitting import fit_with

        return cast(R, fit_with(study, arguments, data_checks))
