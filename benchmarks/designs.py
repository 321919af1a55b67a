"""Synthetic designs with known effects, sound and untidy, for `benchmarks.coverage`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

import cutbayes as cb

CONTROL, EXTERNAL = np.array([20, 47, 10, 23]), np.array([162, 180, 114, 144])
SIZES = {"n_control": CONTROL, "n_treated": 2 * CONTROL, "n_external": EXTERNAL}
GROUP = np.concatenate([np.repeat(range(4), sizes) for sizes in SIZES.values()])
TREATED, OUTSIDE = np.repeat([0, 1, 0], [100, 200, 600]), np.arange(900) >= 300
DISTORTION, EFFECT = 0.5, 0.3
FAMILIES = {
    "continuous": {"effect": EFFECT},
    "binary": {"effect": 0.1},
    "count": {"effect": EFFECT, "baseline": 0.5, "dispersion": 0.6},
    "survival": {"effect": 0.1, "horizon": 1, "baseline": -0.3, "censoring_rate": 0.3},
}
# The Weibull shapes make the subgroups fail at different times.
SHAPES, CONTROL_HAZARD, HAZARD_RATIO = np.array([0.5, 1.0, 2.5, 1.5]), 0.8, 0.7


@dataclass(frozen=True)
class Design:
    """`loading` and `remedy` are what the checks name, for `load_study` and for the analysis."""

    draw: Callable[..., cb.Study]
    effect: float = EFFECT
    loading: dict = field(default_factory=dict)
    remedy: dict = field(default_factory=dict)


def _study(family, columns, **options):
    rows = pd.DataFrame({"group": GROUP, "arm": TREATED, **columns})
    roles = {"outcome": "y", "arm": "arm", "control": 0, "subgroup": "group"}
    return cb.load_study(rows[~OUTSIDE], rows[OUTSIDE], family=family, **roles, **options)


def _linear(x):
    return 0.8 * x


def _threshold(x):
    return 1.2 * np.maximum(x, 0)


def _halved_outside(x):
    return np.where(OUTSIDE, 0.4, 0.8) * x


def continuous(seed, curve=_linear, moved=0.0, sd=1.0, **options):
    """The subgroups differ in a covariate, which is `moved` in the registry."""
    x, noise = np.random.default_rng(seed).normal(size=(2, len(GROUP)))
    x += np.array([-1, 0, 1, 0.5])[GROUP] + moved * OUTSIDE
    y = curve(x) + EFFECT * TREATED + DISTORTION * OUTSIDE + sd * noise
    return _study("continuous", {"x": x, "y": y}, covariates="x", **options)


def gamma(seed):
    mean = np.array([4, 5, 12, 6])[GROUP] + EFFECT * TREATED + DISTORTION * OUTSIDE
    return _study("continuous", {"y": np.random.default_rng(seed).gamma(2, mean / 2)})


def survival(seed, early=1.0, latest_entry=0.0, **options):
    """The registry has `early` times the hazard until time 0.3, or is entered late."""
    rng, shape = np.random.default_rng(seed), SHAPES[GROUP]
    rate = CONTROL_HAZARD * HAZARD_RATIO**TREATED * np.exp(DISTORTION * OUTSIDE)
    entry = rng.uniform(0, latest_entry, len(GROUP)) * OUTSIDE
    clock = entry**shape + rng.standard_exponential(len(GROUP)) / rate
    factor = np.where(OUTSIDE, early, 1.0)
    clock = np.maximum(clock / factor, clock - (factor - 1) * 0.3**shape)
    event, censored = clock ** (1 / shape), entry + rng.exponential(1 / 0.3, len(GROUP))
    columns = {"y": event <= censored, "time": np.minimum(event, censored), "entry": entry}
    return _study("survival", columns, event=True, time="time", horizon=1, **options)


def _scenario(family, **sizes):
    options = {"distortion": DISTORTION} | FAMILIES[family] | sizes
    return Design(cb.Scenario(family=family, **options).draw, options["effect"])


def _equal(subgroups, per_cell, external=50):
    sizes = {"n_control": per_cell, "n_treated": per_cell, "n_external": external}
    return {name: [size] * subgroups for name, size in sizes.items()}


_SURVIVAL_EFFECT = np.exp(-CONTROL_HAZARD * HAZARD_RATIO) - np.exp(-CONTROL_HAZARD)
_OPPOSITE = np.array([0.7, -0.7, -0.7, 0.7])[GROUP]
_SPLINE = {"splines": ["x"]}

SOUND = {"continuous": Design(continuous)} | {
    family: _scenario(family, **SIZES) for family in list(FAMILIES)[1:]
}
UNTIDY = {
    "noisy subgroup": Design(partial(continuous, sd=np.array([1, 1, 2, 1])[GROUP])),
    "gamma outcomes": Design(gamma),
    "noisy controls": Design(partial(continuous, sd=np.where(TREATED, 1, 1.5))),
    "half the slope": Design(
        partial(continuous, curve=_halved_outside), remedy={"slopes": "by_source"}
    ),
    "threshold": Design(partial(continuous, curve=_threshold, moved=0.7), loading=_SPLINE),
    "opposite shifts": Design(
        partial(continuous, curve=_threshold, moved=_OPPOSITE), loading=_SPLINE
    ),
    "early hazard": Design(
        partial(survival, early=2.5), _SURVIVAL_EFFECT, remedy={"shift_over_time": True}
    ),
    "late entry": Design(partial(survival, latest_entry=0.6), _SURVIVAL_EFFECT, {"entry": "entry"}),
    "binary, 12 a cell": _scenario("binary", **_equal(8, 12)),
    "the paper's": _scenario("continuous", **_equal(10, 5), distortion=1.0, effect=0.0),
}
SPARSE = {f"{name}, 5 a cell": _scenario(name, **_equal(10, 5)) for name in list(FAMILIES)[1:]}
SPARSE["survival, 5 a cell, few survive"] = _scenario("survival", **_equal(10, 5), baseline=0.5)
DESIGNS = SOUND | UNTIDY | SPARSE

FIVE = list("abcde")
LINK_EFFECTS = {"continuous": 0.3, "binary": 0.5, "count": 0.3, "survival": -0.4}


def overlapping_patients(seed, departure=0.0, interaction=0.0):
    """Five correlated factors, whose mix differs in the registry, and each control's predictor."""
    rng, outside = np.random.default_rng(seed), np.arange(1200) >= 300
    latent = 0.6 * rng.normal(size=(1, 1200)) + 0.8 * rng.normal(size=(6, 1200))
    latent += np.outer([0.4, -0.3, 0.3, 0, 0.2, 0.3], outside)
    limits = ([0], [0.4], [-0.3], [-0.5, 0.5], [0.2])
    rows = pd.DataFrame(dict(zip(FIVE, map(np.digitize, latent, limits), strict=False)))
    eta = rows @ np.array([0.5, -0.4, 0.3, 0.2, 0]) + 0.3 * latent[5] - 0.6
    eta += interaction * rows["a"] * rows["b"] + (DISTORTION + departure * rows["c"]) * outside
    arm = (np.arange(1200) % 3 > 0) & ~outside
    return rows.assign(x=latent[5], arm=arm.astype(int), outside=outside, eta=eta), rng


def overlapping_members(seed):
    """The trial's patients, and the weights that average them in each row of a summary."""
    rows, _ = overlapping_patients(seed)
    rows = rows[~rows["outside"]]
    members = pd.get_dummies(rows[FIVE], columns=FIVE).assign(overall=True).to_numpy(float)
    return rows, (members / members.sum(axis=0)).T


def overlapping(seed, family, external=True, effect=1.0, further=0.0, **changes):
    """On the link scale the effect is `effect` times the usual, plus `further` where a is 1."""
    rows, rng = overlapping_patients(seed, **changes)
    gain = effect * LINK_EFFECTS[family] + further * rows["a"]
    eta, options = (rows["eta"] + gain * rows["arm"]).to_numpy(), {}
    if family == "continuous":
        rows["y"] = 4 + rng.normal(eta)
    elif family == "binary":
        rows["y"] = rng.logistic(eta) > 0
    elif family == "count":
        rows["y"] = rng.poisson(2 * np.exp(eta) * rng.gamma(3, 1 / 3, len(eta)))
    else:
        event, censored = rng.exponential(np.exp(-eta)), rng.exponential(4, len(eta))
        rows = rows.assign(y=event <= censored, time=np.minimum(event, censored))
        options = {"time": "time", "event": True, "horizon": 1}
    roles = {"outcome": "y", "arm": "arm", "control": 0, "factors": FIVE, "covariates": "x"}
    registry = rows[rows["outside"]] if external else None
    return cb.load_study(rows[~rows["outside"]], registry, family=family, **roles, **options)
