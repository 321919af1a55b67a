"""Synthetic designs with known effects, sound and untidy, for `benchmarks.coverage`.

Each function draws a study. With ``truth=True`` it also returns what each trial patient would
expect in each arm: (arm, patient), and for times the chance of no event, (arm, patient, time).
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import cutbayes as cb

CONTROL, EXTERNAL = np.array([20, 47, 10, 23]), np.array([162, 180, 114, 144])
SIZES = {"n_control": CONTROL, "n_treated": 2 * CONTROL, "n_external": EXTERNAL}
GROUP = np.concatenate([np.repeat(range(4), sizes) for sizes in SIZES.values()])
TREATED, OUTSIDE = np.repeat([0, 1, 0], [100, 200, 600]), np.arange(900) >= 300
DISTORTION, EFFECT = 0.5, 0.3
LINK_EFFECTS = {"continuous": 0.3, "binary": 0.5, "count": 0.3, "survival": -0.4}
FAMILIES = list(LINK_EFFECTS)
TIMES = np.linspace(0, 1, 201)
FIVE = list("abcde")
MEANS = {
    "continuous": lambda eta: 4 + eta,
    "binary": expit,
    "count": lambda eta: 2 * np.exp(eta),
    "survival": lambda eta: np.exp(-np.exp(eta)[..., None] * TIMES),
}


def loaded(rows, expected, truth, external=True, **options):
    """`expected` runs over all the rows, of which `outside` marks the registry's."""
    outside = rows["outside"].to_numpy()
    registry = rows[outside] if external else None
    study = cb.load_study(rows[~outside], registry, outcome="y", arm="arm", control=0, **options)
    return (study, expected[:, ~outside]) if truth else study


def drawn(rows, family, eta, gains, rng, truth=False, lost=False, **options):
    """Outcomes of a family, from a control's predictor and what each arm adds, (arm, patient)."""
    expected = MEANS[family](eta + gains)
    eta = eta + np.broadcast_to(gains, expected.shape[:2])[rows["arm"], np.arange(len(rows))]
    if family == "continuous":
        rows["y"] = 4 + rng.normal(eta)
    elif family == "binary":
        rows["y"] = rng.logistic(eta) > 0
    elif family == "count":
        rows["y"] = rng.poisson(2 * np.exp(eta) * rng.gamma(3, 1 / 3, len(eta)))
    else:
        event, censored = rng.exponential(np.exp(-eta)), rng.exponential(4, len(eta))
        rows = rows.assign(y=event <= censored, time=np.minimum(event, censored))
        options |= {"time": "time", "event": True, "horizon": 1}
    if np.any(lost):
        rows["y"] = rows["y"].astype(float).mask(lost)
    return loaded(rows, expected, truth, family=family, **options)


# Four unequal subgroups, with 100 controls, 200 treated and 600 external patients.


def _rows(**columns):
    return pd.DataFrame({"group": GROUP, "arm": TREATED, "outside": OUTSIDE, **columns})


def _linear(x):
    return 0.8 * x


def _threshold(x):
    return 1.2 * np.maximum(x, 0)


def _halved_outside(x):
    return np.where(OUTSIDE, 0.4, 0.8) * x


def continuous(seed, curve=_linear, moved=0.0, sd=1.0, departure=0.0, truth=False, **options):
    """The subgroups differ in a covariate, which is `moved` in the registry."""
    x, noise = np.random.default_rng(seed).normal(size=(2, len(GROUP)))
    x += np.array([-1, 0, 1, 0.5])[GROUP] + moved * OUTSIDE
    control = curve(x) + (DISTORTION + departure * (GROUP == 0)) * OUTSIDE
    rows = _rows(x=x, y=control + EFFECT * TREATED + sd * noise)
    roles = {"family": "continuous", "subgroup": "group", "covariates": "x"}
    return loaded(rows, control + np.array([[0], [EFFECT]]), truth, **roles, **options)


def grouped(seed, family, departure=0.0, truth=False):
    """The first subgroup's external controls lie `departure` beyond the others', on the link."""
    eta = np.array([-0.3, 0, 0.3, -0.1])[GROUP] + (DISTORTION + departure * (GROUP == 0)) * OUTSIDE
    gains, rng = np.array([[0], [LINK_EFFECTS[family]]]), np.random.default_rng(seed)
    return drawn(_rows(), family, eta - 0.2, gains, rng, truth, subgroup="group")


def two_sources(seed, departure=0.0, truth=False):
    """Half of the registry is a second source. Both depart in the first subgroup."""
    rng = np.random.default_rng(seed)
    second = OUTSIDE & (np.arange(len(GROUP)) % 2 == 0)
    control = (DISTORTION + departure * (GROUP == 0)) * OUTSIDE - second
    rows = _rows(y=4 + rng.normal(control + EFFECT * TREATED))
    sources = {"first": rows[OUTSIDE & ~second], "second": rows[second]}
    roles = {"outcome": "y", "family": "continuous", "arm": "arm", "subgroup": "group"}
    study = cb.load_study(rows[~OUTSIDE], sources, control=0, **roles)
    return (study, np.outer([4, 4 + EFFECT], np.ones(300))) if truth else study


def gamma(seed, truth=False):
    control = np.array([4, 5, 12, 6])[GROUP] + DISTORTION * OUTSIDE
    rows = _rows(y=np.random.default_rng(seed).gamma(2, (control + EFFECT * TREATED) / 2))
    expected = control + np.array([[0], [EFFECT]])
    return loaded(rows, expected, truth, family="continuous", subgroup="group")


def survival(seed, early=1.0, latest_entry=0.0, truth=False, **options):
    """The subgroups fail at different times. The registry has `early` times the hazard until time
    0.3, or is entered late.
    """
    rng, shape = np.random.default_rng(seed), np.array([0.5, 1.0, 2.5, 1.5])[GROUP]
    rates = 0.8 * np.array([[1], [0.7]]) * np.exp(DISTORTION * OUTSIDE)
    entry = rng.uniform(0, latest_entry, len(GROUP)) * OUTSIDE
    clock = entry**shape + rng.standard_exponential(len(GROUP)) / np.choose(TREATED, rates)
    factor = np.where(OUTSIDE, early, 1.0)
    clock = np.maximum(clock / factor, clock - (factor - 1) * 0.3**shape)
    event, censored = clock ** (1 / shape), entry + rng.exponential(1 / 0.3, len(GROUP))
    rows = _rows(y=event <= censored, time=np.minimum(event, censored), entry=entry)
    expected = np.exp(-rates[..., None] * TIMES ** shape[:, None])
    roles = {"family": "survival", "subgroup": "group", "event": True, "time": "time", "horizon": 1}
    return loaded(rows, expected, truth, **roles, **options)


def competing(seed, truth=False):
    """The registry has more of the event, and fewer competing events."""
    rng, level = np.random.default_rng(seed), np.array([-0.3, 0, 0.3, -0.1])[GROUP]
    event = 0.6 * np.exp(level + DISTORTION * OUTSIDE + np.array([[0], [-0.4]]))
    rival = 0.4 * np.exp(-level - 0.6 * OUTSIDE + np.array([[0], [0.2]]))
    times = [rng.exponential(4, len(GROUP))]
    times += [rng.exponential(1 / np.choose(TREATED, rates)) for rates in (event, rival)]
    rows = _rows(y=np.argmin(times, axis=0), time=np.min(times, axis=0))
    total = (event + rival)[..., None]
    expected = 1 - event[..., None] / total * -np.expm1(-total * TIMES)
    roles = {"family": "survival", "subgroup": "group", "time": "time", "horizon": 1}
    return loaded(rows, expected, truth, **roles, event=1, competing=2)


def several_arms(seed, family="binary", arms=3, truth=False):
    """Each arm has the 100 patients of the usual control arm."""
    group = np.concatenate([np.repeat(range(4), n) for n in (*[CONTROL] * arms, EXTERNAL)])
    arm = np.repeat([*range(arms), 0], [100] * arms + [600])
    rows = pd.DataFrame({"group": group, "arm": arm, "outside": np.arange(len(arm)) >= 100 * arms})
    eta = np.array([-0.3, 0, 0.3, -0.1])[group] + DISTORTION * rows["outside"].to_numpy() - 0.2
    gains = LINK_EFFECTS[family] * np.linspace(0, 1, arms)[:, None]
    return drawn(rows, family, eta, gains, np.random.default_rng(seed), truth, subgroup="group")


def small_cells(seed, family, subgroups, per_cell, truth=False):
    group = np.concatenate([np.repeat(range(subgroups), n) for n in (per_cell, per_cell, 50)])
    arm = np.repeat([0, 1, 0], np.array([per_cell, per_cell, 50]) * subgroups)
    outside = np.arange(len(arm)) >= 2 * per_cell * subgroups
    rows = pd.DataFrame({"group": group, "arm": arm, "outside": outside})
    gains, rng = np.array([[0], [LINK_EFFECTS[family]]]), np.random.default_rng(seed)
    return drawn(rows, family, DISTORTION * outside, gains, rng, truth, subgroup="group")


# Overlapping rows, with 100 controls, 200 treated and 900 external patients.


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


def overlapping(seed, family, external=True, effect=1.0, further=0.0, truth=False, **changes):
    """On the link scale the effect is `effect` times the usual, plus `further` where a is 1."""
    rows, rng = overlapping_patients(seed, **changes)
    gains = np.outer([0, 1], effect * LINK_EFFECTS[family] + further * rows["a"])
    roles = {"factors": FIVE, "covariates": "x", "external": external}
    return drawn(rows, family, rows["eta"].to_numpy(), gains, rng, truth, **roles)


def smooth(seed, shape, family="continuous", truth=False):
    """The effect along a measurement is constant, linear or stepped."""
    rows, rng = overlapping_patients(seed)
    gain = {
        "constant": 1 + 0 * rows["x"],
        "linear": 1 + rows["x"],
        "stepped": 2.0 * (rows["x"] > 0),
    }
    eta = (0.5 * rows["a"] + 0.3 * rows["x"] + DISTORTION * rows["outside"] - 0.4).to_numpy()
    gains = np.outer([0, LINK_EFFECTS[family]], gain[shape])
    return drawn(rows, family, eta, gains, rng, truth, factors=["a", "x"], smooth=["x"])


SOUND = {
    "continuous": continuous,
    **{family: partial(grouped, family=family) for family in FAMILIES[1:]},
    **{f"{family}, five factors": partial(overlapping, family=family) for family in FAMILIES},
    "binary, three arms": several_arms,
    "competing risks": competing,
    **{f"smooth, {s} effect": partial(smooth, shape=s) for s in ("constant", "linear", "stepped")},
}
UNTIDY = {
    "noisy subgroup": partial(continuous, sd=np.array([1, 1, 2, 1])[GROUP]),
    "gamma outcomes": gamma,
    "noisy controls": partial(continuous, sd=np.where(TREATED, 1, 1.5)),
    "half the slope": partial(continuous, curve=_halved_outside),
    "threshold": partial(continuous, curve=_threshold, moved=0.7),
    "opposite shifts": partial(
        continuous, curve=_threshold, moved=np.array([0.7, -0.7, -0.7, 0.7])[GROUP]
    ),
    "early hazard": partial(survival, early=2.5),
    "late entry, not declared": partial(survival, latest_entry=0.6),
    "two factors interact": partial(overlapping, family="continuous", interaction=1.0),
    "binary, 12 a cell": partial(small_cells, family="binary", subgroups=8, per_cell=12),
    "continuous, 5 a cell": partial(small_cells, family="continuous", subgroups=10, per_cell=5),
}
DEPARTING = {
    **{f"by {d:g} sds": partial(continuous, departure=d) for d in (0.25, 0.5, 0.75, 1, 2, 5)},
    **{
        f"{family}, by {d:g}": partial(grouped, family=family, departure=d)
        for family in ("binary", "survival")
        for d in (0.75, 2)
    },
    **{f"in two sources, by {d:g} sds": partial(two_sources, departure=d) for d in (0, 0.5, 1, 2)},
    "a level of five factors, by 0.4 sds": partial(overlapping, family="continuous", departure=0.4),
}
