"""Repeat an analysis with something changed. PyMC is imported only for a fit."""

from dataclasses import replace
from typing import Any, TypeVar, cast

from cutbayes.errors import InputError, muted
from cutbayes.model.specification import Specification, from_settings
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
    study, model = study or result.study, refittable(result)
    assert study is not None
    with muted():
        if isinstance(result, Estimate):
            of_method = {name: changes.pop(name) for name in changes.keys() & vars(result.method)}
            model, method = replace(model, **changes), replace(result.method, **of_method)
            return cast(R, estimate_with(study, model, method, data_checks))
        if result.kind == "cut_models":
            from cutbayes.workflow.custom_models import with_distortion

            return cast(R, with_distortion(cast(Any, result), **changes))
        from cutbayes.sampling.run import Settings
        from cutbayes.workflow.fitting import fit_with

        again = fit_with(
            study,
            replace(model, **changes),
            from_settings(Settings, result.settings),
            is_tune_given=result.settings["tune"] is not None,
            data_checks=data_checks,
        )
        return cast(R, again)
