"""Runs whose checkpoints are stored half finished."""

from functools import partial

import cutbayes as cb
from tests.release import inputs
from tests.release.inputs import scenario

PRIORS = cb.Priors(effect=2.0)
SHRINK = 0.9


def shrunk(study):
    return SHRINK * cb.estimate(study, direction="bias").summary()["estimate"].to_numpy()[:-1]


def _simulate(scenarios, **options):
    return partial(cb.simulate, scenarios, **options)


_DICTS = {
    "partial": {"direction": [[2, 0], [0, 1]], "lam": 3, "interval": "analytic", "noise_sd": 1},
    "matched": {"weights": "matching", "fraction": 0.5, "primary": "adjusted", "n_bootstrap": 60},
}
_OWN_FIT = partial(
    cb.fit,
    borrowing="shared_shift",
    priors=PRIORS,
    primary=cb.Primary(0.05, 0.05, estimand="risk_difference"),
)
_FAMILIES = {family: scenario(family) for family in inputs.OUTCOMES}
_KEPT = {"n_sim": 2, "keep_estimates": True}

# Each is a function that gives the call, so that importing this module loads no study.
RUNS = {
    "named": lambda: _simulate(_FAMILIES, methods=["oracle", "weighted", "bd", "vd"], n_sim=20),
    "dicts": lambda: _simulate(scenario("continuous"), methods=_DICTS, n_sim=130, ci_prob=0.9),
    "resampled": lambda: partial(
        cb.resample_trials, inputs.two_sources("binary"), effect=0.1, n_sim=130
    ),
    "resampled-survival": lambda: partial(
        cb.resample_trials,
        inputs.load("survival", prevalence={"a": 0.5, "b": 0.25, "c": 0.25}),
        n_sim=20,
        ci_prob=None,
    ),
    "function": lambda: _simulate(scenario("binary"), methods=[shrunk], **_KEPT),
    "fits": lambda: _simulate(
        scenario("binary"), methods={"named": "shared_shift", "own": _OWN_FIT}, **_KEPT
    ),
}


def run(name, folder, **changes):
    return RUNS[name]()(checkpoint=folder, cores=1, progressbar=False, **changes)
