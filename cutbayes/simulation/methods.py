"""The methods that a simulation compares, and the `Rule` that judges them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, child_seed, choice, number, positive, probability
from cutbayes.errors import InputError, listing
from cutbayes.frequentist.bootstrap import with_intervals
from cutbayes.frequentist.estimators import ANALYSES, Estimators, estimators_of
from cutbayes.frequentist.influence import with_average
from cutbayes.frequentist.method import Estimates, Method, options_of
from cutbayes.labels import OVERALL, by_subgroup
from cutbayes.model.design import Design
from cutbayes.model.measures import DIFFERENCE, MEASURES, Contrast, Measure, require_a_ratio
from cutbayes.model.specification import PRIMARIES, Specification, has_one_difference
from cutbayes.model.weights import ESTIMATED
from cutbayes.results.about import checked_threshold, describe, measure_for
from cutbayes.results.base import AT_LIMIT, Result, interval_table
from cutbayes.simulation.trials import Trials
from cutbayes.study.records import Study

_PAPERS = {"borrowing": "pooled"}
_NAMED: dict[str, dict[str, Any]] = {
    "adaptive": {},
    "shrunken": {"shrinkage": True},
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
    *("borrowing", "slopes", "shift_over_time", "weights", "primary", "noise_sd", "shrinkage"),
    *("direction", "lam", "fraction", "interval", "n_bootstrap"),
)

Function = Callable[..., object]
Given = str | Mapping[str, object] | Function
Methods = Given | Iterable[str | Function] | Mapping[str, Given]


@dataclass(frozen=True)
class Rule:
    """A row succeeds if its effect lies beyond `threshold` with probability at least `prob`.

    Parameters
    ----------
    prob : float
        The posterior probability, or the one-sided confidence. The default matches a 95% interval.
    threshold : float, optional
        A value of the measure. The default is no effect: 0, or 1 for a ratio.
    direction : {"above", "below"}, optional
        The default is toward a benefit, by the study's or the scenario's `higher_is_better`. If
        that is not given, a higher mean, risk, rate or survival succeeds, as does a lower hazard.
    measure : {"difference", "ratio", "odds_ratio", "hazard_ratio", "win_odds"}
        Of the treated arm against the control, as in `summary`.

    Examples
    --------
    >>> print(Rule(0.9, -0.05, "below"))
    P(effect < -0.05) ≥ 0.9
    >>> print(Rule(measure="hazard_ratio"))
    P(hazard ratio < 1) ≥ 0.975
    """

    prob: float = 0.975
    threshold: float = None  # type: ignore[assignment]  # the measure's null takes its place
    direction: str | None = None
    measure: str = field(default=DIFFERENCE, kw_only=True)

    def __post_init__(self) -> None:
        comparing = [name for name, measure in MEASURES.items() if measure.compares]
        measure = MEASURES[choice("Rule's measure", self.measure, comparing)]
        threshold = measure.null if self.threshold is None else self.threshold
        check = positive if measure.is_ratio else number
        object.__setattr__(self, "threshold", check("Rule's threshold", threshold))
        object.__setattr__(self, "prob", probability("Rule's prob", self.prob))
        if self.direction is not None:
            choice("Rule's direction", self.direction, ("above", "below"))
        if self.prob <= 0.5:
            raise InputError(
                f"Rule's prob must be above 0.5, not {self.prob:g}. For a one-sided level of "
                "2.5%, it is 0.975."
            )

    def __str__(self) -> str:
        effect = "effect" if self.measure == DIFFERENCE else self.measure.replace("_", " ")
        sign = ">" if (self.direction or self._toward(higher=True)) == "above" else "<"
        return f"P({effect} {sign} {self.threshold:g}) ≥ {self.prob:g}"

    def _toward(self, higher: bool) -> str:
        """Where the measure lies if the treated arm's outcome is higher, or if it is lower."""
        return "below" if higher == MEASURES[self.measure].falls else "above"

    @property
    def wants_higher(self) -> bool:
        """Whether a higher outcome in the treated arm, such as longer survival, succeeds."""
        return self.direction == self._toward(higher=True)

    @property
    def ci_prob(self) -> float:
        """Of the interval that lies wholly beyond the threshold when the rule is met."""
        return 2 * self.prob - 1

    def measure_in(self, study: Study) -> Measure:
        return MEASURES[self.measure].for_kind(study.outcome_family.outcome_kind)

    def margin(self, effect: Array | float) -> Array:
        """How far beyond the threshold. An effect that misses it only by rounding lies on it."""
        above = np.subtract(effect, self.threshold)
        beyond = above if self.direction == "above" else -above
        return np.where(abs(beyond) <= 1e-9 * abs(self.threshold), 0.0, beyond)


def directed(rule: object, *studies: Study) -> Rule:
    """The rule, or the default one, with the direction that it has in these studies."""
    if not isinstance(rule := Rule() if rule is None else rule, Rule):
        raise InputError(f"rule must be a cb.Rule, such as Rule(prob=0.975), not {rule!r}.")
    for study in studies:
        measure_for(rule.measure, Specification(), about := describe(study))
        checked_threshold(rule.threshold, rule.measure, about)
    directions = {rule.direction or rule._toward(s.higher_is_better is not False) for s in studies}
    if len(directions) > 1:
        raise InputError("The scenarios differ in higher_is_better, so give the Rule a direction.")
    return replace(rule, direction=directions.pop())


@dataclass(frozen=True, eq=False)
class Batched:
    """A method that runs on whole batches."""

    analysis: str
    model: Specification
    method: Method


Resolved = Batched | Function


def all_batched(methods: Mapping[str, Resolved]) -> bool:
    return all(
        isinstance(m, Batched) and "bootstrap" not in m.method.interval for m in methods.values()
    )


def _suits_papers(study: Study) -> bool:
    return has_one_difference(study) and not study.cluster


def default_methods(rule: Rule | None, studies: Sequence[Study]) -> tuple[str, ...]:
    if any(study.records.overlapping for study in studies):
        return ("trial_only", "adaptive", "shrunken")
    wants_difference = rule is None or rule.measure == DIFFERENCE  # all that the paper's give
    if not (wants_difference and all(map(_suits_papers, studies))):
        return ("trial_only", "adaptive")
    return ("trial_only", "pooled", "oracle", "bd", "vd", "adaptive")


def by_name(methods: Methods) -> dict[str, Any]:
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


def resolve(methods: Mapping[str, Given], study: Study, rule: Rule | None) -> dict[str, Resolved]:
    resolved = {name: _resolve_one(method, study) for name, method in methods.items()}
    lacking = [name for name, method in resolved.items() if _has_only_differences(method)]
    if lacking and rule and rule.measure != DIFFERENCE:
        raise InputError(
            f"A Rule with measure={rule.measure!r} cannot judge {listing(lacking)}: the "
            "paper's methods give only differences. Use 'adaptive', 'fit' or 'trial_only'."
        )
    return resolved


def _has_only_differences(method: Resolved) -> bool:
    if isinstance(method, Batched):
        return method.analysis != "trial_only" and method.model.is_papers
    return bool(getattr(method, "keywords", {}).get("borrowing") == "pooled")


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
    primary = choice("primary", options.get("primary", "stratified"), PRIMARIES)
    if primary != "stratified" and not template.sources:
        raise InputError("With n_external=0, a batched method needs primary='stratified'.")
    if not template.sources:
        options["weights"] = None
        if analysis != "oracle" and not options.get("shrinkage"):
            analysis = "trial_only"
    if analysis not in ("harmonized", "trial_only"):  # these share the paper's regressions
        options.setdefault("borrowing", "pooled")
    return Batched(analysis, *options_of(options, template))


class Evaluation:
    """One batch of trials, and the fits that its methods share."""

    def __init__(self, trials: Trials, ci_prob: float | None, rule: Rule | None, seed: int) -> None:
        self.trials = trials
        self.patients = trials.patients()
        self.ci_prob = ci_prob
        self.rule = rule
        self.seed = seed
        self._estimators: dict[str, Estimators] = {}
        self.errors: list[str] = []

    def estimators(self, model: Specification) -> Estimators:
        if repr(model) not in self._estimators:
            design = Design(self.patients, model, model.weights)
            self._estimators[repr(model)] = estimators_of(design)
        return self._estimators[repr(model)]

    def distortion_p_values(self, methods: Iterable[Resolved]) -> Array:
        """Of the `common_distortion` check, which never warns if every method lets a row depart."""
        departs = all(
            isinstance(m, Batched) and m.analysis == "harmonized" and m.model.lets_rows_depart
            for m in methods
        )
        study = self.trials.template
        if departs or not (self.ci_prob and study.sources and _suits_papers(study)):
            return np.zeros(0)
        pooled = Specification(borrowing="pooled").checked(study)
        return self.estimators(pooled).design.distortions.p_value

    def intervals(self, method: Resolved) -> Array:
        """The difference, its ends and any rule's, each (trial, subgroup + 1). NaN is a failure."""
        each = range(len(self.trials))
        if not isinstance(method, Batched):
            return np.stack([self._called(method, index) for index in each], axis=1)
        # A batch cannot share its strata, so each of its trials needs a design of its own.
        if self.trials.template.strata and not method.model.is_papers:
            return np.concatenate([self._by_itself(method, index) for index in each], axis=1)
        estimators = self.estimators(method.model)
        if method.analysis == "oracle":
            means = with_intervals(estimators, "trial_only", Method(), Contrast("treated"))
            known = np.broadcast_to(self.trials.control_mean, means.estimate[:, :-1].shape)
            known = with_average(known, self.trials.shares(self.patients))
            return self._ends(lambda _: replace(means, estimate=means.estimate - known))
        if "bootstrap" in method.method.interval and (self.ci_prob or self.rule):
            return np.concatenate([self._by_itself(method, index) for index in each], axis=1)
        return self._ends(partial(self._estimates, estimators, method.analysis, method.method))

    def _estimates(
        self, estimators: Estimators, analysis: str, method: Method, contrast: Contrast
    ) -> Estimates:
        """With errors of 0 if nobody will read them."""
        if self.ci_prob or (self.rule and self.rule.measure == contrast.measure):
            return with_intervals(estimators, analysis, method, contrast)
        point = estimators.point(analysis, method, contrast)
        return Estimates(point, np.zeros_like(point))

    def _ends(self, estimates: Callable[[Contrast], Estimates]) -> Array:
        result = estimates(Contrast())
        half = result.half_width(self.ci_prob or 0.95)
        usable = np.isfinite(result.estimate + half).all(axis=1, keepdims=True)
        if not self.ci_prob:
            half = np.full_like(half, np.nan)
        ends = [result.estimate, result.estimate - half, result.estimate + half]
        if self.rule:
            measure = MEASURES[self.rule.measure]
            if self.rule.measure != DIFFERENCE:
                result = estimates(Contrast(self.rule.measure))
                require_a_ratio(~(usable & np.isnan(result.estimate)))
            half = result.half_width(self.rule.ci_prob)
            if measure.is_ratio:  # as in a summary, an arm with no events leaves it unbounded
                half = np.where(np.abs(result.estimate) > AT_LIMIT, np.inf, half)
            ends += [measure.unscaled(result.estimate + side * half) for side in (-1, 1)]
        return np.where(usable, ends, np.nan)

    def _failure(self) -> Array:
        return np.full((5 if self.rule else 3, self.patients.n_rows + 1), np.nan)

    def _by_itself(self, method: Batched, index: int) -> Array:
        patients = self.trials.one(self.patients, index)
        estimators = estimators_of(Design(patients, method.model, method.model.weights))
        point = estimators.point(method.analysis, method.method, Contrast())
        if not np.isfinite(point).all():
            return self._failure()[:, None]
        seeded = replace(method.method, random_seed=child_seed(self.seed, index))
        return self._ends(partial(self._estimates, estimators, method.analysis, seeded))

    def _called(self, function: Function, index: int) -> Array:
        ends, level = self._failure(), self.ci_prob or 0.95
        try:
            study = self.trials.study(index)
            result = function(study, **_run_options(function, child_seed(self.seed, index)))
            ends[:3] = _read(result, study, level)
            if self.rule and isinstance(result, Result):
                table = interval_table(result, None, self.rule.ci_prob, self.rule.measure)
                ends[3:] = table.to_numpy().T[1:]
            elif self.rule and self.rule.measure == DIFFERENCE:  # a table has only its own level
                ends[3:] = ends[1:3] if np.isclose(self.rule.ci_prob, level) else np.nan
        except Exception as error:  # any failure of a user's function is counted and shown
            self.errors.append(f"{type(error).__name__}: {error}")
            return self._failure()
        return ends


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
    rows, prevalence = [*study.subgroups, OVERALL], study.shares
    if isinstance(result, pd.DataFrame):
        table = result.rename(columns={"mean": "estimate"})[["estimate", "lower", "upper"]]
        if isinstance(table.index, pd.RangeIndex):
            table = table.set_axis(rows[: len(table)])
        values = table.reindex(rows).to_numpy(dtype=float, copy=True).T
    else:
        values = np.full((3, len(rows)), np.nan)
        values[0, :-1] = by_subgroup("The method's result", result, study.subgroups)
    if not np.isfinite(values[0, :-1]).all():
        raise ArithmeticError("the method gave no finite estimate for some subgroup")
    if np.isnan(values[0, -1]):
        values[0, -1] = values[0, :-1] @ prevalence
    return values
