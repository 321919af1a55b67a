"""Repeat an analysis with something changed. PyMC is imported only for a fit."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

from cutbayes.errors import InputError, muted
from cutbayes.frequentist.estimators import estimators_of
from cutbayes.frequentist.method import Method
from cutbayes.model.design import Design
from cutbayes.model.specification import HORSESHOE, VARYING, Primary, Specification, from_settings
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.study.records import Study
from cutbayes.workflow.estimation import computed, estimate_with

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


def at_fractions(result: Estimate, fractions: Iterable[float]) -> Iterator[Estimate]:
    """Harmonized by each. The default estimator's regressions are the same for all of them."""
    if result.model.is_papers or result.model.censoring != "model":
        yield from (repeat(result, lam=math.inf, fraction=fraction) for fraction in fractions)
        return
    assert result.study is not None
    estimators = estimators_of(Design.of(result.study, result.model))
    for fraction in fractions:
        method = replace(result.method, fraction=fraction)
        compute = partial(computed, [(estimators, method)])
        yield replace(result, method=method, compute=compute, _computed={})


def needs_sampling(result: Result) -> bool:
    return result.model.borrowing in ("robust", "commensurate")


def can_estimate(result: Result) -> bool:
    return not (result.study is None or getattr(result, "retired", None) or needs_sampling(result))


def estimable(model: Specification) -> Specification:
    """The nearest that `estimate` has."""
    if model.is_papers:
        model = replace(model, shrinkage=False)
    elif isinstance(model.primary, Primary):
        model = replace(model, primary="stratified")
    return replace(model, noise_sd="by_source") if model.noise_sd == VARYING else model


def direct_method(result: Result) -> Method:
    """With an interval that needs no resampling."""
    if not isinstance(result, Estimate):
        return Method("variance", interval="cut") if result.model.is_papers else Method()
    method = result.method
    return replace(method, interval="sandwich") if method.is_resampled else method


def as_estimate(result: Result, **changes: Any) -> Estimate:
    """The same model in `estimate`."""
    assert result.study is not None
    model = estimable(replace(result.model, **changes))
    with muted():
        return estimate_with(result.study, model, direct_method(result), data_checks=False)


def for_prediction(result: Result, shrinkage: bool | str | None) -> Result:
    """With that shrinkage, by `estimate` if it has another. None asks for some.

    A model of the user's own is taken as it is, since it may pool the rows already.
    """
    is_built_in = result.kind in ("fit", "estimate") and not result.settings.get("estimator")
    if shrinkage is None:
        # One spread leaves the best of 15 equal rows twice the lead that the horseshoe does.
        can_shrink = is_built_in and len(result.subgroups) > 1
        shrinkage = result.model.shrinkage or (HORSESHOE if can_shrink else False)
    if shrinkage == result.model.shrinkage:
        return result
    model = replace(result.model, shrinkage=shrinkage)
    if model.is_papers or needs_sampling(result):
        model = Specification(shrinkage=shrinkage, distortion=model.distortion)
    assert result.study is not None
    with muted():
        return estimate_with(result.study, estimable(model), Method(random_seed=0), False)
