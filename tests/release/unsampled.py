"""Calls that need no sampler, whose numbers every release must repeat."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import cutbayes as cb
from tests.release import inputs
from tests.release.inputs import OUTCOMES, REGISTRY, THREE_ARMS, TRIAL, load, scenario, study

SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}
COV = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
RESAMPLES = {"n_bootstrap": 50, "random_seed": 1}
QUIET = {"random_seed": 1, "progressbar": False}
PRIOR_SCALES = ("baseline", "effect", "covariates", "distortion", "spread", "noise", "correlation")


def fingerprinted(study):
    return {"study": study, "fingerprints": study.fingerprints}


def every_loading_option():
    return load(
        "survival",
        THREE_ARMS,
        REGISTRY.assign(age=REGISTRY["age"].where(REGISTRY.index != 5)),
        treated="drug",
        subgroup=["marker", "sex"],
        covariates=["age", "site"],
        categorical=["site"],
        estimand="rmst",
        higher_is_better=True,
        id="id",
        missing="drop",
    )


def every_source_option():
    foreign = REGISTRY.assign(
        arm="témoin",
        died=REGISTRY["died"].map({0: "vivant", 1: "décédé"}),
        years=REGISTRY["years"] * 4,
        marker=REGISTRY["marker"].str.upper(),
    )
    with TemporaryDirectory() as folder:
        text, book = Path(folder, "registry.csv"), Path(folder, "cohort.xlsx")
        foreign = foreign.drop(columns="age").rename(columns={"years": "trimestres"})
        foreign.to_csv(text, sep=";", decimal=",", encoding="cp1252", index=False)
        with pd.ExcelWriter(book) as writer:
            REGISTRY.head(9).to_excel(writer, sheet_name="pilot", index=False)
            inputs.COHORT.assign(arm="usual care").to_excel(writer, sheet_name="all", index=False)
        registry = cb.Source(
            text,
            where={"site": [1, 2]},
            join=REGISTRY[["id", "age"]],
            rename={"trimestres": "years"},
            recode={"marker": {"A": "a", "B": "b", "C": "c"}},
            event="décédé",
            control="témoin",
            time_scale=0.25,
            encoding="cp1252",
            decimal=",",
        )
        cohort = cb.Source(book, sheet="all", all_controls=True)
        return load("survival", external={"registry": registry, "cohort": cohort}, id="id")


def from_summary(family, **statistics):
    patients = pd.concat({"trial": TRIAL, "registry": REGISTRY}, names=["source"])
    patients["arm"] = patients["arm"].map({"placebo": "control", "drug": "treated"})
    cells = patients.rename(columns={"marker": "subgroup"}).groupby(["source", "arm", "subgroup"])
    table = cells[OUTCOMES[family]["outcome"]].agg(n="size", **statistics).reset_index()
    made = cb.study_from_summary(table, family=family, prevalence=SHARES, higher_is_better=False)
    return {"study": made, "summary": cb.estimate(made).summary()}


def estimated(family, **options):
    return cb.estimate(study(family), **options)


def summaries(family, **options):
    result = estimated(family, **options)
    return {name: result.summary(name, ci_prob=0.9) for name in result.analyses}


def priors():
    own = cb.Priors(**dict.fromkeys(PRIOR_SCALES, 0.5), raw_units=True)
    made = [cb.Priors(), cb.Priors.vague(), cb.Priors.paper(), own, own.scaled(factor=3)]
    return [asdict(each) for each in made]


def simulated_on_threads():
    methods = {
        "partial": {"direction": "identity", "lam": 2.0, "interval": "analytic"},
        "matched": {"analysis": "weighted", "weights": "matching"},
        "weighted": "weighted",
        "own": inputs.stratum_means,
    }
    scenarios = {shift: scenario("continuous", distortion=shift) for shift in (0.0, 0.5)}
    options = {"n_sim": 4, "ci_prob": 0.8, "keep_estimates": True}
    with ThreadPoolExecutor(2) as executor:
        return cb.simulate(scenarios, methods=methods, executor=executor, **options, **QUIET)


def resampled(family):
    sizes = {"n_control": 80, "n_treated": 100, "n_external": {"registry": 150}}
    options = {"effect": {"b": 0.1}, "methods": ["pooled", "bd"], "n_sim": 10, "cores": 1}
    return cb.resample_trials(study(family), **sizes, **options, **QUIET)


def resampled_on_threads():
    options = {"n_sim": 3, "ci_prob": None, "keep_estimates": True}
    with ThreadPoolExecutor(2) as executor:
        return cb.resample_trials(
            inputs.two_sources("binary"), executor=executor, **options, **QUIET
        )


def tipped(**options):
    return cb.sensitivity.tipping_point(estimated("continuous"), progressbar=False, **options)


def compared():
    results = {name: estimated("binary", direction=name) for name in ("bias", "variance")}
    return cb.compare(results, ci_prob=0.9, threshold=0.05)


_PLANNED = {"n_control": 60, "distortion": [0.1, 0.4, 0.2], "noise_sd": 2.0}
_UNEQUAL = _PLANNED | {"prevalence": SHARES, "n_external": [100, 20, 300]}
_BALANCED = _PLANNED | {"n_subgroups": 3, "n_external": 300}
_GENERAL = {
    "bias_matrix": -COV / 4,
    "joint_cov": np.eye(4) + 0.2,
    "prevalence": SHARES,
    "distortion": [0.1, 0.4, 0.2],
}
_EFFECTS = ([1.0, 3.0, -1.0], 0.5, [0.5, 0.3, 0.2])
_PROTOCOL = cb.Primary(0.1, 0.05, estimand="risk_difference")
_ESTIMATES = {
    "variance": ("binary", {"direction": "variance"}),
    "identity": ("count", {"direction": "identity", "lam": 5.0}),
    "matrix": ("continuous", {"direction": COV, "fraction": 0.5}),
    "analytic": ("continuous", {"interval": "analytic", "noise_sd": "common"}),
    "known sd": ("continuous", {"interval": "analytic", "noise_sd": 1.2}),
    "cut": ("survival", {"interval": "cut", "direction": "variance"}),
    "parametric": ("count", {"interval": "parametric_bootstrap", **RESAMPLES}),
    "bootstrap": ("binary", {"interval": "bootstrap", **RESAMPLES}),
    "propensity": ("binary", {"weights": "propensity"}),
    "matching": ("continuous", {"weights": "matching"}),
    "own weights": ("survival", {"weights": "weight"}),
    "adjusted": ("binary", {"primary": "adjusted"}),
    "unadjusted": ("count", {"primary": "unadjusted"}),
    "protocol": ("binary", {"primary": _PROTOCOL, "interval": "cut"}),
    "distortion": ("binary", {"distortion": {"b": 0.4}}),
    "estimator": ("continuous", {"estimator": inputs.stratum_means, **RESAMPLES}),
    "imputed": ("survival", {"censoring": "impute", "imputations": 3, "random_seed": 1}),
}

CALLS = {
    "load_study options": lambda: fingerprinted(every_loading_option()),
    "load_study prevalence": lambda: cb.estimate(load("binary", prevalence=SHARES)).summary(),
    "Source options": lambda: fingerprinted(every_source_option()),
    "study_from_summary binary": partial(from_summary, "binary", events="sum"),
    "study_from_summary continuous": partial(from_summary, "continuous", mean="mean", sd="std"),
    "example_study": lambda: fingerprinted(cb.example_study()),
    "example_study seed": lambda: cb.example_study(random_seed=3),
    "estimate two sources": lambda: cb.estimate(inputs.two_sources("binary"), weights="propensity"),
    "estimate rmst": lambda: cb.estimate(every_loading_option()).summary(),
    "Priors": priors,
    "Primary": lambda: asdict(_PROTOCOL),
    "compare": compared,
    "harmonize cov": partial(cb.harmonize, *_EFFECTS, cov=COV, lam=2.0),
    "harmonize bias": partial(cb.harmonize, *_EFFECTS, bias_direction=[3, 1, 2], fraction=0.7),
    "balanced lam": partial(cb.theory.balanced, **_BALANCED, lam=4.0),
    "balanced fraction": partial(cb.theory.balanced, **_BALANCED, fraction=0.5),
    "stratified lam": partial(cb.theory.stratified, **_UNEQUAL, n_treated=90, direction=COV, lam=1),
    "stratified fraction": partial(cb.theory.stratified, **_UNEQUAL, n_treated=90, fraction=0.5),
    "general cov": partial(cb.theory.general, **_GENERAL, cov=COV, lam=3.0),
    "general bias": partial(cb.theory.general, **_GENERAL, bias_direction=[3, 1, 2], fraction=0.5),
    "mse_gain": partial(cb.theory.mse_gain, **_UNEQUAL),
    "tipping_point": partial(tipped, subgroups=["c"], threshold=0.1, ci_prob=0.9),
    "tipping_point line": partial(tipped, refit=False),
    "harmonization_path": lambda: cb.sensitivity.harmonization_path(
        estimated("binary"), fractions=[0.0, 0.4, 1.0], ci_prob=0.9, threshold=0.05
    ),
    "draw sources": lambda: fingerprinted(
        cb.Scenario(
            family="binary", n_control=9, n_treated=9, n_external={"x": 20, "y": 9}, n_subgroups=3
        ).draw(random_seed=2)
    ),
    "simulate options": simulated_on_threads,
    "resample_trials options": resampled_on_threads,
}
for _name, (_family, _options) in _ESTIMATES.items():
    CALLS[f"estimate {_name}"] = partial(summaries, _family, **_options)
for _family in OUTCOMES:
    CALLS[f"load_study {_family}"] = lambda f=_family: fingerprinted(study(f))
    CALLS[f"estimate {_family}"] = partial(estimated, _family)
    CALLS[f"draw {_family}"] = lambda f=_family: scenario(f).draw(1)
    CALLS[f"simulate {_family}"] = lambda f=_family: cb.simulate(scenario(f), n_sim=20, **QUIET)
    CALLS[f"resample_trials {_family}"] = partial(resampled, _family)
