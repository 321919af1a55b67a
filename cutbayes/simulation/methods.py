"""The methods that a simulation compares, applied to a batch of trials."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, child_seed, choice
from cutbayes.errors import InputError, listing
from cutbayes.frequentist import estimators
from cutbayes.frequentist.bootstrap import with_intervals
from cutbayes.frequentist.estimators import ANALYSES, with_average
from cutbayes.frequentist.method import Estimates, Method, options_of
from cutbayes.labels import by_subgroup
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast
from cutbayes.model.specification import PRIMARIES, Specification
from cutbayes.model.weights import ESTIMATED
from cutbayes.results.base import Result, interval_table
from cutbayes.simulation.batch import Trials
from cutbayes.study.model import Study

DEFAULT_METHODS = ("trial_only", "pooled", "oracle", "bd", "vd")
_PAPERS = {"borrowing": "pooled"}
_NAMED: dict[str, dict[str, str]] = {
    "adaptive": {},
    "trial_only": {"analysis": "trial_only"},
    "oracle": {"analysis": "oracle"},
    "pooled": _PAPERS | {"analysis": "pooled"},
    "weighted": _PAPERS | {"analysis": "weighted", "weights": "propensity"},
    "bd": _PAPERS,
    "vd": {"direction": "variance"},
}
_FITS: dict[str, Any] = {"fit": "adaptive", "pooled_fit": "pooled"} | {
    name: name for name in ("shared_shift", "commensurate", "robust")
}
_BATCHED = (
    *("borrowing", "slopes", "shift_over_time", "weights", "primary", "noise_sd"),
    *("direction", "lam", "fraction", "interval", "n_bootstrap"),
)

Function = Callable[..., object]
Given = str | Mapping[str, object] | Function
Methods = Given | Iterable[str | Function] | Mapping[str, Given]


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """A method that runs on whole batches."""

    analysis: str
    model: Specification
    method: Method


Resolved = ClosedForm | Function


def all_batched(methods: Mapping[str, Resolved]) -> bool:
    return all(
        isinstance(m, ClosedForm) and "bootstrap" not in m.method.interval for m in methods.values()
    )


def by_name(methods: Methods | None) -> dict[str, Any]:
    if methods is None:
        methods = DEFAULT_METHODS
    if not isinstance(methods, Mapping):
        given = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        names = [
            m if isinstance(m, str) else getattr(getattr(m, "func", m), "__name__", "")
            for m in given
        ]
        if len(set(names) - {""}) < len(names):
            raise InputError("Give the methods distinct names, in a dict: {'mine': function}.")
        methods = dict(zip(names, given, strict=True))
    if not methods:
        raise InputError("methods is empty.")
    return {str(name): method for name, method in methods.items()}


def resolve(methods: Methods | None, template: Study) -> dict[str, Resolved]:
    return {name: _resolve_one(method, template) for name, method in by_name(methods).items()}


def _resolve_one(method: object, template: Study) -> Resolved:
    if callable(method):
        return method
    if isinstance(method, str):
        if choice("A method", method, [*_NAMED, *_FITS]) in _FITS:
            from cutbayes.workflow.fitting import fit

            return partial(fit, borrowing=_FITS[method])
        method = _NAMED[method]
    if not isinstance(method, Mapping):
        raise InputError(
            f"A method is a name, a dict of estimate's arguments or a function, not {method!r}."
        )
    options = dict(method)
    analysis = choice("analysis", options.pop("analysis", "harmonized"), (*ANALYSES, "oracle"))
    if unknown := [name for name in options if name not in _BATCHED]:
        raise InputError(
            f"A batched method cannot take {listing(unknown)}. It takes analysis, "
            f"{', '.join(_BATCHED)}. For anything else, pass a function of the study."
        )
    if options.get("weights") is not None:
        choice("A batched method's weights", options["weights"], ESTIMATED)
    if (
        choice("primary", options.get("primary", "stratified"), PRIMARIES) != "stratified"
        and not template.sources
    ):
        raise InputError("With n_external=0, a batched method needs primary='stratified'.")
    if not template.sources:
        analysis, options["weights"] = analysis if analysis == "oracle" else "trial_only", None
    if analysis != "harmonized":  # these share the paper's regressions
        options.setdefault("borrowing", "pooled")
    return ClosedForm(analysis, *options_of(options, template))


class Evaluation:
    """One batch of trials, and the fits that its methods share.

    `levels` are the probabilities of the intervals to compute, with None for one to skip.
    """

    def __init__(self, trials: Trials, levels: Sequence[float | None], seed: int) -> None:
        self.trials = trials
        self.patients = trials.patients()
        self.levels = levels
        self.seed = seed
        self._designs: dict[str, Design] = {}
        self.errors: list[str] = []

    def design(self, model: Specification) -> Design:
        if repr(model) not in self._designs:
            self._designs[repr(model)] = Design(self.patients, model, model.weights)
        return self._designs[repr(model)]

    @property
    def common_distortion(self) -> Array:
        """The p-value of that check, from regressions that a method has made if there are any."""
        plain = Specification(borrowing="pooled").checked(self.trials.template)
        return self.design(plain).distortions.p_value

    def intervals(self, method: Resolved) -> Array:
        """The estimate and each level's ends, each (trial, subgroup + 1). NaN is a failure."""
        if not isinstance(method, ClosedForm):
            return np.stack([self._one(method, index) for index in range(len(self.trials))], axis=1)
        design = self.design(method.model)
        if method.analysis == "oracle":
            means = with_intervals(design, "trial_only", Method(), Contrast("treated"))
            known = np.broadcast_to(self.trials.control_mean, means.estimate[:, :-1].shape)
            known = with_average(known, self.patients.prevalence)
            return self._ends(replace(means, estimate=means.estimate - known))
        if not any(self.levels):
            point = estimators.point(design, method.analysis, method.method, Contrast())
            return self._ends(Estimates(point, np.zeros(1)))
        if "bootstrap" not in method.method.interval:
            return self._ends(with_intervals(design, method.analysis, method.method, Contrast()))
        return np.concatenate(
            [self._bootstrap(method, index) for index in range(len(self.trials))], axis=1
        )

    def _ends(self, result: Estimates) -> Array:
        ends, usable = [result.estimate], np.isfinite(result.estimate).all(axis=1)
        for level in self.levels:
            half = np.nan if level is None else result.half_width(level)
            ends += [result.estimate - half, result.estimate + half]
            usable &= level is None or np.isfinite(ends[-2:]).all(axis=(0, 2))
        return np.where(usable[:, None] | (not any(self.levels)), ends, np.nan)

    def _failure(self) -> Array:
        return np.full((1 + 2 * len(self.levels), self.patients.n_subgroups + 1), np.nan)

    def _bootstrap(self, method: ClosedForm, index: int) -> Array:
        design = Design(self.patients.select(np.array([index])), method.model, method.model.weights)
        if not np.isfinite(
            estimators.point(design, method.analysis, method.method, Contrast())
        ).all():
            return self._failure()[:, None]
        seeded = replace(method.method, random_seed=child_seed(self.seed, index))
        return self._ends(with_intervals(design, method.analysis, seeded, Contrast()))

    def _one(self, function: Function, index: int) -> Array:
        try:
            study = self.trials.study(index)
            result = function(study, **_run_options(function, child_seed(self.seed, index)))
            own = self.levels[0] or 0.95
            ends = [_read(result, study, own)]
            for level in self.levels[1:]:
                # A table has only its own intervals.
                known = level and (isinstance(result, Result) or np.isclose(level, own))
                ends.append(_read(result, study, level or own)[1:] * (1 if known else np.nan))
            return np.vstack(ends)
        except Exception as error:  # any failure of a user's function is counted and shown
            self.errors.append(f"{type(error).__name__}: {error}")
            return self._failure()


def _run_options(function: Function, seed: int) -> dict[str, object]:
    """A seed for each trial, and one quiet core, for a function that takes them."""
    takes, bound = signature(function).parameters, getattr(function, "keywords", {})
    options = {"random_seed": seed, "progressbar": False, "cores": 1}
    return {name: value for name, value in options.items() if name in takes and name not in bound}


def _read(result: object, study: Study, ci_prob: float) -> Array:
    """From a result, a table like its summary, or K estimates with no intervals."""
    if isinstance(result, Result):
        if result.checks()["status"].get("convergence") == "fail":
            raise ArithmeticError("the convergence check failed")
        result = interval_table(result, None, ci_prob)
    rows, prevalence = [*study.subgroups, "Overall"], study.prevalence.to_numpy()
    if isinstance(result, pd.DataFrame):
        table = result.rename(columns={"mean": "estimate"})[["estimate", "lower", "upper"]]
        table = (
            table.set_axis(rows[: len(table)]) if isinstance(table.index, pd.RangeIndex) else table
        )
        values = table.reindex(rows).to_numpy(dtype=float, copy=True).T
    else:
        values = np.full((3, len(rows)), np.nan)
        values[0, :-1] = by_subgroup("The method's result", result, study.subgroups)
    if not np.isfinite(values[0, :-1]).all():
        raise ArithmeticError("the method gave no finite estimate for some subgroup")
    values[0, -1] = values[0, :-1] @ prevalence if np.isnan(values[0, -1]) else values[0, -1]
    return values
