"""The methods that a simulation compares, applied to a batch of trials."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import MOST_RESAMPLES, Array, child_seed, choice, whole
from cutbayes.errors import InputError, listing
from cutbayes.frequentist.analysis import Analysis, with_average
from cutbayes.frequentist.bootstrap import estimates_for
from cutbayes.frequentist.intervals import Estimates, linearized, treated_means
from cutbayes.frequentist.method import PRIMARIES, Method, check_method
from cutbayes.frequentist.weights import ESTIMATED
from cutbayes.labels import by_subgroup
from cutbayes.model.borrowing import BORROWING, POOLED
from cutbayes.results.base import Result, interval_table
from cutbayes.simulation.batch import Trials
from cutbayes.study.model import Study

DEFAULT_METHODS = ("trial_only", "pooled", "oracle", "bd", "vd")
_NAMED: dict[str, dict[str, str]] = {
    "trial_only": {"analysis": "trial_only"},
    "pooled": {"analysis": "pooled"},
    "weighted": {"analysis": "weighted", "weights": "propensity"},
    "oracle": {"analysis": "oracle"},
    "bd": {},
    "vd": {"direction": "variance"},
}
_FITS = {"fit" if method is POOLED else name: name for name, method in BORROWING.items()}

Function = Callable[..., object]
Given = str | Mapping[str, object] | Function
Methods = Given | Iterable[str | Function] | Mapping[str, Given]


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """A method that runs on whole batches."""

    analysis: str
    weights: str | None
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
    options, known = dict(method), [field.name for field in fields(Method)]
    analysis = choice(
        "analysis",
        options.pop("analysis", "harmonized"),
        ("harmonized", "pooled", "weighted", "trial_only", "oracle"),
    )
    if (weights := options.pop("weights", None)) is not None:
        choice("A batched method's weights", weights, ESTIMATED)
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"A batched method cannot take {listing(unknown)}. It takes analysis, weights, "
            f"{', '.join(known)}. For anything else, pass a function of the study."
        )
    choice("primary", options.get("primary", "stratified"), PRIMARIES)
    if template.target_prevalence and options.get("primary", "stratified") != "stratified":
        raise InputError("A study with its own prevalence= needs primary='stratified'.")
    if "n_bootstrap" in options:
        whole("n_bootstrap", options["n_bootstrap"], 2, MOST_RESAMPLES)
    checked = check_method(Method(**options), template.outcome_family, template.subgroups)
    if not template.sources and analysis != "oracle":
        if checked.primary != "stratified":
            raise InputError("With n_external=0, a batched method needs primary='stratified'.")
        analysis, weights = "trial_only", None
    return ClosedForm(analysis, weights, checked)


class Evaluation:
    """One batch of trials, and the fits that its methods share.

    `levels` are the probabilities of the intervals to compute, with None for one to skip.
    """

    def __init__(self, trials: Trials, levels: Sequence[float | None], seed: int) -> None:
        self.trials = trials
        self.patients = trials.patients()
        self.levels = levels
        self.seed = seed
        self._analyses: dict[str | None, Analysis] = {}
        self.errors: list[str] = []

    def analysis(self, weights: str | None) -> Analysis:
        if weights not in self._analyses:
            self._analyses[weights] = Analysis(self.patients, weights)
        return self._analyses[weights]

    def intervals(self, method: Resolved) -> Array:
        """The estimate and each level's ends, each (trial, subgroup + 1). NaN is a failure."""
        if not isinstance(method, ClosedForm):
            return np.stack([self._one(method, index) for index in range(len(self.trials))], axis=1)
        if method.analysis == "oracle":
            means = treated_means(self.analysis(None))
            known = with_average(
                np.broadcast_to(self.trials.control_mean, means.estimate[:, :-1].shape),
                self.patients.prevalence,
            )
            return self._ends(replace(means, estimate=means.estimate - known))
        if not any(self.levels):
            point = self.analysis(method.weights).point(method.analysis, method.method)
            return self._ends(Estimates(point, np.zeros(1)))
        if "bootstrap" not in method.method.interval:
            return self._ends(
                linearized(self.analysis(method.weights), method.analysis, method.method)
            )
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
        analysis = Analysis(self.patients.select(np.array([index])), method.weights)
        if not np.isfinite(analysis.point(method.analysis, method.method)).all():
            return self._failure()[:, None]
        rng = np.random.default_rng(child_seed(self.seed, index))
        return self._ends(
            estimates_for(analysis, [method.analysis], method.method, rng)[method.analysis]
        )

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
