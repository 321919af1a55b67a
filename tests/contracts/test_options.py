"""Every option of every public function changes the result, or is refused.

The options come from the signatures. A new one needs another value to try, in `OTHER_VALUES` or in
its function's `Contract`, and a new function needs a `Contract`.
"""

import inspect
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure

import cutbayes as cb
from cutbayes import modular, sensitivity, theory
from tests import studies
from tests.contracts.shown import shown
from tests.release import inputs

pytestmark = pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")


class Other:
    """A value that is not the default. `given` holds the other arguments that it needs to act."""

    def __init__(self, value, /, **given):
        self.value, self.given = value, given


@dataclass
class Contract:
    """One route through a function. A cached function among `arguments` stands for its result."""

    arguments: dict
    others: dict[str, Other] = field(default_factory=dict)
    call: Callable | None = None  # if the function's own result does not show what it did
    costly: bool = False


# The inputs.

SAMPLING = {"draws": 40, "tune": 60, "chains": 2, "random_seed": 1, "progressbar": False}
SIMULATING = {"n_sim": 4, "random_seed": 1, "cores": 1, "progressbar": False}
TRIAL = inputs.TRIAL.assign(
    score=lambda rows: rows["score"] + 5,
    code=lambda rows: rows["died"] * (1 + rows["id"] % 2),
    entered=lambda rows: rows["years"] * (rows["id"] % 2) / 2,
)
REGISTRY = inputs.REGISTRY.assign(score=lambda rows: rows["score"] + 5)
THREE_ARMS = TRIAL.assign(arm=TRIAL["arm"].mask(TRIAL.index >= 150, "low"))
SOURCES = {"first": REGISTRY[:120], "second": REGISTRY[120:]}
COLUMNS = {"trial": TRIAL, "family": "continuous", "outcome": "score", **inputs.DESIGN}
TIMES = {"family": "survival", **inputs.OUTCOMES["survival"]}
VISITED = pd.concat([TRIAL.assign(week=1, score=TRIAL["years"]), TRIAL.assign(week=2)])
VISITS = {"trial": VISITED.assign(backwards=3 - VISITED["week"]), "id": "id", "visit": "week"}
SHARES = {"a": 0.5, "b": 0.25, "c": 0.25}
PLANNED = {"family": "continuous", "n_control": [20, 30], "n_treated": 30, "n_external": 40}
PLANNED_LEVELS = {"family": "ordinal", "control_shares": [1, 1, 1]}
PLANNED_TIMES = {"family": "survival", "horizon": 1.0}


@cache
def study():
    return inputs.load("continuous", TRIAL, SOURCES)


@cache
def survival_study():
    return inputs.load("survival")


@cache
def three_arms():
    return inputs.load("continuous", THREE_ARMS, SOURCES)


@cache
def estimate():
    return cb.estimate(three_arms())


@cache
def survival_estimate():
    return cb.estimate(inputs.load("survival", THREE_ARMS))


@cache
def incomplete_estimate():
    column = inputs.OUTCOMES["binary"]["outcome"]
    trial = THREE_ARMS.assign(**{column: TRIAL[column].mask(TRIAL.index % 5 == 0)})
    return cb.estimate(inputs.load("binary", trial, missing="keep"))


@cache
def smooth_estimate():
    options = {"subgroup": None, "smooth": "age", "covariates": ()}
    return cb.estimate(inputs.load("continuous", THREE_ARMS, None, **options))


@cache
def fit():
    return cb.fit(three_arms(), **SAMPLING)


@cache
def shifted_estimate():
    """With no departures, every row has a tipping point."""
    return cb.estimate(three_arms(), borrowing="shared_shift")


@cache
def shifted_fit():
    return cb.fit(three_arms(), borrowing="shared_shift", **SAMPLING)


@cache
def two_arm_fit():
    return cb.fit(study(), **SAMPLING)


@cache
def survival_fit():
    return cb.fit(survival_study(), **SAMPLING)


@cache
def built_fit():
    return cb.cut_models(*cb.build_models(three_arms()), three_arms().prevalence, **SAMPLING)


@cache
def scenario():
    return cb.Scenario(**PLANNED, effect=1.0, distortion=0.3)


@cache
def simulation():
    return cb.simulate(scenario(), **SIMULATING)


@cache
def path():
    return sensitivity.harmonization_path(estimate())


@cache
def overall_model():
    with pm.Model() as model:
        pm.Deterministic("twice", 2 * pm.Normal("theta"))
    return model


@cache
def effects_model():
    with pm.Model() as model:
        pm.Deterministic("twice", 2 * pm.Normal("theta", shape=3))
    return model


@cache
def two_modules():
    with pm.Model() as model:
        phi, theta = pm.Normal("phi"), pm.Normal("theta")
        pm.Normal("z", phi, observed=[0.1, -0.3, 0.5])
        pm.Normal("y", phi + theta, observed=[1.2, 0.4, 0.9])
    return model


@cache
def modular_fit():
    return modular.sample(two_modules(), "y", **SAMPLING)


@cache
def labelled_figure():
    figure = Figure()
    figure.set_label("the user's own")
    return figure


@cache
def labelled_axes():
    return labelled_figure.__wrapped__().subplots()


def draws_of(*shape):
    theta = np.random.default_rng(len(shape)).normal(size=(2, 200, *shape))
    dims = ("chain", "draw", "theta_dim_0")[: theta.ndim]
    return xr.Dataset({"theta": (dims, theta), "twice": (dims, 2 * theta)})


# What shows the effect of a function that returns nothing, or only prepares another call.


def analysed(**arguments):
    loaded = cb.load_study(**arguments)
    result = cb.estimate(loaded)
    return [loaded, result, result.conventional(), cb.plot_forest(result)]


@cache
def estimate_with_visits():
    return cb.estimate(studies.beat_the_blues())


@cache
def ordinal_estimate():
    return cb.estimate(studies.streptomycin())


def summarized(**arguments):
    result = cb.estimate(cb.study_from_summary(**arguments))
    return [result, cb.plot_forest(result)]


def reported(**arguments):
    with mock.patch("cutbayes.reporting.report.PATIENCE", 0):
        cb.write_report(path="report.html", **arguments)
    return Path("report.html")


def with_checks(function):
    return lambda **arguments: [result := function(**arguments), result.checks()]


def drawn_and_judged(**arguments):
    planned = cb.Scenario(**arguments)
    options = {"methods": "trial_only", "rule": cb.Rule(0.6), **SIMULATING}
    if arguments.get("effect") == 2:  # large enough to size
        return cb.sample_size(planned, subgroup=1, **SIMULATING | {"n_sim": 20})
    return [planned.draw(1), cb.simulate(planned, **options | {"n_sim": 25})]


def judged(**arguments):
    rule, positive = cb.Rule(**arguments), cb.Scenario(**PLANNED, baseline=5, effect=0.5)
    return cb.simulate(positive, methods="trial_only", rule=rule, **SIMULATING | {"n_sim": 25})


def reopened(**arguments):
    fit().save("fit.nc")
    return cb.load_fit("fit.nc", **arguments).study


def compared(**arguments):
    table = cb.compare({"one": estimate(), "two": estimate()}, **arguments)
    return [table, table.attrs["reading"]]


def simulated_method(study, **arguments):
    """A dict of `estimate`'s arguments takes a route of its own in the simulator."""
    return cb.resample_trials(study, methods={"own": arguments}, **SIMULATING | {"n_sim": 2})


OTHER_VALUES = {
    # The model.
    "borrowing": Other("shared_shift"),
    "weights": Other("propensity"),
    "power_prior": Other(0.5),
    "shrinkage": Other(True),
    "primary": Other("unadjusted"),
    "priors": Other(cb.Priors(effect=0.5)),
    "noise_sd": Other(3.0),
    "distortion": Other([0.5, 0, 0]),
    "slopes": Other("common"),
    "shift_over_time": Other(False, study=survival_study),
    "censoring": Other("impute", study=survival_study, imputations=2),
    "imputations": Other(3, study=survival_study, censoring="impute", imputations=2),
    "lam": Other(1.0),
    "fraction": Other(0.5),
    "direction": Other("identity"),
    # The run.
    "draws": Other(30),
    "tune": Other(50),
    "chains": Other(1),
    "target_accept": Other(0.95),
    "random_seed": Other(2),
    "n_sim": Other(5),
    "keep_estimates": Other(True),
    "methods": Other(["pooled"]),
    "rule": Other(cb.Rule(0.6)),
    "progressbar": Other(True),
    "checkpoint": Other("checkpoint"),
    "cores": Other(2),
    "executor": Other(ThreadPoolExecutor(1)),
    # What is read from a result.
    "analysis": Other("trial_only"),
    "analyses": Other(["trial_only"]),
    "ci_prob": Other(0.5),
    "ci_kind": Other("hdi"),
    "measure": Other("ratio"),
    "treated": Other("low"),
    "control": Other("low"),
    "threshold": Other(0.3),
    "xlim": Other((-3, 4)),
    "simultaneous": Other(True),
    "var_names": Other(["phi"]),
    "figure": Other(labelled_figure),
    "ax": Other(labelled_axes),
}
# These say where the work is done, and must leave the result as it is.
WITHOUT_EFFECT = ("cores", "executor")

_POOLED = {"study": study, "borrowing": "pooled"}
_OF_POOLED = {"slopes": Other("by_source"), "shift_over_time": Other(True, study=survival_study)}
_OF_ESTIMATE = {
    "progressbar": Other(False),
    "interval": Other("bootstrap", n_bootstrap=50),
    "n_bootstrap": Other(60, interval="bootstrap", n_bootstrap=50),
    "random_seed": Other(2, interval="bootstrap", n_bootstrap=50),
    "estimator": Other(inputs.stratum_means, n_bootstrap=50),
    "noise_sd": Other(3.0, interval="analytic"),
}
_THEORY = {"n_control": 50, "n_external": [30, 60, 90], "prevalence": [0.5, 0.25, 0.25]}
_DIRECTIONS = {
    "cov": Other(np.diag([1.0, 2, 3]), cov=np.eye(3), bias_direction=None),
    "bias_direction": Other([1.0, 2, 3]),
}
_OWN_MODELS = {
    "overall_var": Other("twice"),
    "effects_var": Other("twice"),
    "study": Other(study),
    "borrowing": Other("adaptive", study=study),
}
_THIRDS = {"prevalence": dict.fromkeys("abc", 1 / 3)}
_MODULES = {"model": two_modules, "suspect": "y", **SAMPLING}
_SUMMARY = pd.DataFrame(
    {
        "source": ["trial"] * 6 + ["registry"] * 3,
        "arm": ["control"] * 3 + ["treated"] * 3 + ["control"] * 3,
        "subgroup": list("abc") * 3,
        "n": 40,
        "events": [10, 12, 14, 20, 15, 30, 11, 15, 13],
    }
)
_MISSING = {"deltas": [2.0], "imputations": 2, "progressbar": False}
_CENSORING = {"factors": [2.0], "imputations": 2, "progressbar": False}


def of_fit(others=None, **arguments):
    return Contract({"fit": fit, "progressbar": False} | arguments, others or {}, costly=True)


CONTRACTS = {
    cb.load_study: Contract(
        COLUMNS,
        {
            "external": Other(REGISTRY),
            "subgroup": Other("sex"),
            "factors": Other(["marker", "sex"], subgroup=None, factors=["marker"]),
            "cuts": Other({"age": [60]}, subgroup="age", cuts={"age": [55]}),
            "treated": Other("drug", trial=THREE_ARMS),
            "covariates": Other(["age"]),
            "categorical": Other(["site"], covariates=["site"]),
            "splines": Other(["age"], covariates=["age"]),
            "event": Other(0, **TIMES),
            "time": Other("followed", **TIMES | {"horizon": 1.5}),
            "entry": Other("entered", **TIMES),
            "horizon": Other(1.0, **TIMES),
            "estimand": Other("rmst", **TIMES),
            "competing": Other([2, 0], **TIMES | {"outcome": "code", "competing": 2}),
            "no_event": Other(0, **TIMES | {"outcome": "code", "no_event": [0, 2]}),
            "time_unit": Other("years", **TIMES),
            "exposure": Other("followed", family="count", outcome="attacks"),
            "higher_is_better": Other(False),
            "prevalence": Other(SHARES),
            "id": Other("site"),
            "missing": Other(
                "keep",
                trial=TRIAL.assign(age=TRIAL["age"].mask(TRIAL.index % 20 == 0)),
                covariates=["age"],
                missing="drop",
            ),
            "labels": Other({"marker: a": "Absent"}),
            "smooth": Other(["age"], subgroup=None, factors=["marker"]),
            "strata": Other(["sex"]),
            "visit": Other("backwards", **VISITS),
            "at": Other(1, **VISITS),
            "earlier": Other(["years"]),
            "cluster": Other("ward", trial=TRIAL.assign(ward=TRIAL.index // 4)),
            "levels": Other([2, 1, 0], family="ordinal", outcome="code"),
        },
        analysed,
    ),
    cb.study_from_summary: Contract(
        {"table": _SUMMARY, "family": "binary"},
        {"prevalence": Other(SHARES), "higher_is_better": Other(False)},
        summarized,
    ),
    cb.example_study: Contract({}),
    cb.estimate: Contract(
        {"study": study, "borrowing": "adaptive", "random_seed": 1}, _OF_ESTIMATE
    ),
    (cb.estimate, "paper"): Contract(_POOLED | {"random_seed": 1}, _OF_ESTIMATE | _OF_POOLED),
    (cb.estimate, "simulated"): Contract(
        {"study": study, "borrowing": "adaptive"}, _OF_ESTIMATE, simulated_method
    ),
    cb.build_models: Contract({"study": study}),
    (cb.build_models, "paper"): Contract(_POOLED, _OF_POOLED),
    cb.fit: Contract({"study": study, **SAMPLING}, costly=True),
    (cb.fit, "paper"): Contract(_POOLED | SAMPLING, _OF_POOLED, costly=True),
    cb.Priors: Contract(
        {},
        {name: Other(0.3) for name in ("baseline", "effect", "covariates", "distortion")}
        | {name: Other(0.3) for name in ("spread", "departure", "noise", "correlation")}
        | {"raw_units": Other(True)},
        lambda **scales: cb.build_models(
            study(), priors=cb.Priors(**scales), borrowing="robust", shrinkage=True
        ),
    ),
    cb.cut_draws: Contract(
        {"analyst1": draws_of(), "analyst2": draws_of(3), **_THIRDS},
        _OWN_MODELS,
        with_checks(cb.cut_draws),
    ),
    cb.cut_models: Contract(
        {"analyst1": overall_model, "analyst2": effects_model, **_THIRDS, **SAMPLING},
        _OWN_MODELS,
        with_checks(cb.cut_models),
        costly=True,
    ),
    cb.load_fit: Contract({}, {"study": Other(three_arms)}, reopened, costly=True),
    cb.predictive: Contract(
        {"fit": two_arm_fit, "random_seed": 1, "progressbar": False},
        {"analyst": Other(1)},
        costly=True,
    ),
    # Reading a result.
    cb.Estimate.summary: Contract({"self": estimate}),
    cb.Estimate.contrasts: Contract({"self": estimate}),
    cb.Estimate.heterogeneity: Contract({"self": estimate}),
    cb.Estimate.conventional: Contract({"self": estimate}),
    cb.Estimate.comparisons: Contract(
        {"self": estimate}, call=lambda self, **arms: self.comparisons(**arms).pairs
    ),
    cb.CutFit.summary: Contract({"self": fit}, costly=True),
    cb.CutFit.contrasts: Contract({"self": fit}, costly=True),
    cb.CutFit.curves: Contract({"self": survival_fit}, costly=True),
    cb.compare: Contract({}, call=compared),
    cb.plot_forest: Contract({"result": estimate}),
    cb.describe_methods: Contract({"result": estimate}),
    cb.plot_visits: Contract({"result": estimate_with_visits}, {"subgroups": Other(None)}),
    cb.plot_levels: Contract({"result": ordinal_estimate}, {"subgroups": Other(None)}),
    cb.plot_balance: Contract({"result": estimate}),
    cb.plot_overlap: Contract({"result": estimate}),
    cb.plot_modifier: Contract({"result": smooth_estimate, "name": "age"}),
    cb.plot_sensitivity: Contract({"data": path}),
    cb.plot_simulation: Contract(
        {"data": simulation}, {"subgroup": Other("2"), "metrics": Other(["width"])}
    ),
    cb.plot_survival: Contract({"fit": survival_fit}, {"subgroups": Other(["a"])}, costly=True),
    cb.plot_predictive: Contract(
        {"fit": two_arm_fit, "progressbar": False}, {"analyst": Other(1)}, costly=True
    ),
    cb.write_report: Contract(
        {"result": estimate, "sensitivity": [], "progressbar": False},
        {"title": Other("Another"), "sensitivity": Other(path)},
        reported,
        costly=True,
    ),
    # Sensitivity analyses.
    sensitivity.harmonization_path: Contract(
        {"result": estimate, "fractions": [0, 1], "progressbar": False}, {"fractions": Other([0.5])}
    ),
    sensitivity.tipping_point: Contract(
        {"result": shifted_estimate, "subgroups": "b", "progressbar": False, "refit": False},
        {
            "subgroups": Other("a"),
            "refit": Other(True, result=shifted_fit, treated="drug"),
            "progressbar": Other(True, result=shifted_fit, refit=True, treated="drug"),
        },
        costly=True,
    ),
    sensitivity.censoring_path: Contract(
        {"result": survival_estimate, "group": "drug", **_CENSORING},
        {"group": Other("control"), "factors": Other([3.0]), "imputations": Other(3)},
    ),
    sensitivity.missing_path: Contract(
        {"result": incomplete_estimate, "group": "drug", **_MISSING},
        {"group": Other("control"), "deltas": Other([3.0]), "imputations": Other(3)},
    ),
    sensitivity.borrowing_path: of_fit({"powers": Other([0.5])}, powers=[1.0]),
    sensitivity.prior_path: of_fit({"factors": Other([0.1])}, factors=[1.0]),
    sensitivity.prevalence_uncertainty: of_fit({"n_samples": Other(3)}, n_samples=2),
    sensitivity.leave_one_source_out: of_fit(),
    sensitivity.sweep: of_fit(fit=built_fit, values={"effect_sd": [1.0]}),
    # Planning.
    cb.Scenario: Contract(
        PLANNED,
        {
            "n_external": Other(50),
            "effect": Other(0.5),
            "baseline": Other(0.5),
            "control_mean": Other(0.5),
            "distortion": Other(0.5),
            "n_subgroups": Other(3, n_control=20, n_subgroups=2),
            "subgroups": Other(["low", "high"]),
            "covariate_effect": Other([0.5]),
            "covariate_shift": Other(0.5, covariate_effect=[0.5]),
            "fixed_covariates": Other(True, covariate_effect=[0.5]),
            "randomization": Other("simple"),
            "higher_is_better": Other(False, effect=0.5),
            "dispersion": Other(0.5, family="count"),
            "exposure": Other(2.0, family="count"),
            "horizon": Other(0.5, **PLANNED_TIMES),
            "estimand": Other("rmst", **PLANNED_TIMES),
            "censoring_rate": Other(0.2, **PLANNED_TIMES),
            "hazard_shape": Other(2.0, **PLANNED_TIMES),
            "control_median": Other(2.0, **PLANNED_TIMES),
            "hazard_ratio": Other(0.5, **PLANNED_TIMES),
            "accrual": Other(2.0, **PLANNED_TIMES),
            "follow_up": Other(1.2, **PLANNED_TIMES),
            "factors": Other({name: {0: 1, 1: 1} for name in "ab"}, n_control=30),
            "levels": Other([1, 2, 4], **PLANNED_LEVELS),
            "control_shares": Other([1, 2, 1], **PLANNED_LEVELS),
            "odds_ratio": Other(2.0, **PLANNED_LEVELS),
            **{
                name: Other(value, cluster_size=4, icc=0.1)
                for name, value in {"cluster_size": 5, "cluster_cv": 0.5, "icc": 0.3}.items()
            },
            **{
                name: Other(value, visits=2, visit_correlation=0.5)
                for name, value in {"visits": 3, "visit_correlation": 0.8, "dropout": 0.2}.items()
            },
            "eligible": Other(0.5, effect=2.0),
        },
        drawn_and_judged,
    ),
    cb.Rule: Contract(
        {},
        {
            "prob": Other(0.6),
            "direction": Other("below"),
            "measure": Other("ratio", threshold=0.9),
        },
        judged,
    ),
    cb.simulate: Contract({"scenarios": scenario, **SIMULATING}),
    cb.resample_trials: Contract(
        {"study": study, **SIMULATING},
        {name: Other(100) for name in ("n_control", "n_treated", "n_external")}
        | {"effect": Other(0.5), "departures": Other(True)},
    ),
    cb.sample_size: Contract(
        {"scenario": scenario, "subgroup": 1, **SIMULATING, "n_sim": 20},
        {
            "power": Other(0.5),
            "method": Other("bd"),
            "drift": Other([0.5]),
            "n_sim": Other(30),
            "max_n": Other(10),
        },
    ),
    cb.next_trial: Contract(
        {"fit": survival_fit, "n": 100},
        {
            "enrol": Other({"either": ["a", "b"]}),
            "share_treated": Other(0.7),
            "censoring_rate": Other(0.5),
            "accrual": Other(3.0),
            "follow_up": Other(1.0, accrual=3.0),
        },
        costly=True,
    ),
    # Formulas, and cuts of any model.
    cb.harmonize: Contract(
        {"effects": [1, 2, 3], "overall": 0, **_THIRDS, "bias_direction": [1, 1, 1]}, _DIRECTIONS
    ),
    theory.balanced: Contract({"n_subgroups": 3, "n_control": 50, "n_external": 90}),
    theory.stratified: Contract(_THEORY | {"n_treated": 50}),
    theory.mse_gain: Contract(_THEORY),
    theory.general: Contract(
        {"bias_matrix": np.eye(3), "joint_cov": np.eye(4), **_THIRDS}, _DIRECTIONS
    ),
    modular.sample: Contract(
        _MODULES,
        {
            "eta": Other(0.5),
            "shared": Other(["phi", "theta"]),
            "upstream": Other({"phi": np.linspace(-1, 1, 40)}),
        },
        costly=True,
    ),
    modular.path: Contract(
        _MODULES | {"etas": [1.0]},
        {"etas": Other([0.0]), "shared": Other(["phi", "theta"], etas=[0.0])},
        costly=True,
    ),
    modular.ModularFit.summary: Contract({"self": modular_fit}, costly=True),
}
# Their options concern files, and are tested with those.
OF_FILES = (cb.run_plan, cb.Source, cb.Aggregates, modular.ModularFit.save)
# On these routes the option is refused. On any other it must act.
REFUSED = {
    cb.load_study: {"id", "no_event"},
    cb.estimate: {"direction", "lam", "estimator", "noise_sd"},
    (cb.estimate, "simulated"): {
        *("direction", "lam", "estimator", "noise_sd"),
        *("distortion", "censoring", "imputations", "random_seed", "progressbar"),
    },
    (cb.estimate, "paper"): {"shrinkage"},
    cb.sample_size: {"max_n"},
}


def options_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.default is not each.empty]


def function_of(route):
    return route[0] if isinstance(route, tuple) else route


def cases():
    for route, contract in CONTRACTS.items():
        function, marks = function_of(route), [pytest.mark.example] if contract.costly else []
        name = function.__qualname__ if route is function else f"{function.__name__}-{route[1]}"
        for option in options_of(function):
            yield pytest.param(route, option, marks=marks, id=f"{name}-{option}")


def test_every_public_function_has_a_contract():
    public = [cb.Scenario, cb.Priors, cb.Rule, cb.Source, cb.Aggregates]
    for home in (cb, sensitivity, modular, theory):
        public += filter(inspect.isfunction, (getattr(home, name) for name in home.__all__))
    for result in (cb.Estimate, cb.CutFit, modular.ModularFit):
        methods = inspect.getmembers(result, inspect.isfunction)
        public += [method for name, method in methods if not name.startswith("_")]
    covered = {*CONTRACTS, *OF_FILES}
    assert [each for each in public if options_of(each) and each not in covered] == []


def outcome(route, arguments, capfd):
    """What the call returns, whether it shows progress, and whether it leaves a checkpoint."""
    values = {
        name: value() if hasattr(value, "cache_info") else value
        for name, value in arguments.items()
    }
    capfd.readouterr()
    result = (CONTRACTS[route].call or function_of(route))(**values)
    return [*shown(result), "cutbayes [" in capfd.readouterr().err, Path("checkpoint").exists()]


_by_default = {}


@pytest.mark.parametrize(("route", "option"), list(cases()))
def test_an_option_changes_the_result_or_is_refused(route, option, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "cutbayes.progress.monotonic", itertools.count(step=10).__next__
    )  # slow work
    labelled_figure.cache_clear()
    contract = CONTRACTS[route]
    other = contract.others.get(option) or OTHER_VALUES.get(option)
    assert other, f"Give {option} another value to try."
    usual = contract.arguments | other.given
    changed = usual | {option: other.value}
    if option in REFUSED.get(route, ()):
        with pytest.raises(cb.InputError):
            outcome(route, changed, capfd)
        return
    key = (route, option if other.given else None)
    if key not in _by_default:
        _by_default[key] = outcome(route, usual, capfd)
        assert outcome(route, usual, capfd) == _by_default[key], "The call does not repeat."
    is_same = outcome(route, changed, capfd) == _by_default[key]
    assert is_same == (option in WITHOUT_EFFECT)
