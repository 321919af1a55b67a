"""Intervals and tests of effects. Each follows from a statistic z(θ) for "the effect is θ".

An interval is the θ at which z is small. A test of interaction asks whether one θ makes z small in
every level. Score statistics take their variance under θ, so they hold when a cell has no events.

A table of effects has the fields of `Effect` as its columns, and θ is a ratio's logarithm.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from cutbayes.arguments import Array
from cutbayes.conventional.effect import BINOMIAL_SCORE, WALD, Effect

Statistic = Callable[[Array | float], Array]
# The searches stop at a ratio of nine million, beyond which the score statistics lose their digits.
WIDEST_LOG_RATIO = 16.0
HALVINGS = 45  # which leave 13 digits
SMALLEST_P = np.finfo(float).tiny
_ARMS = ["control", "treated", "control_size", "treated_size"]


def has_statistic(effects: pd.DataFrame) -> Array:
    is_finite = np.isfinite(effects["estimate"]) & np.isfinite(effects["se"]) & (effects["se"] > 0)
    return (is_finite | (effects["statistic"] != WALD)).to_numpy()


def intervals(effects: pd.DataFrame, measure: str, ci_prob: float) -> pd.DataFrame:
    """`estimate`, `lower`, `upper` and `p_value`, which are NaN where they cannot be had."""
    estimate, se, degrees = (effects[name].to_numpy() for name in ("estimate", "se", "degrees"))
    is_known, is_score = has_statistic(effects), (effects["statistic"] != WALD).to_numpy()
    critical = stdtrit(degrees, (1 + ci_prob) / 2)
    limits = estimate + np.outer([-1, 1], np.where(is_known, critical * se, np.nan))
    if is_score.any():
        limits[:, is_score] = _score_limits(effects[is_score], measure, critical[is_score])
    own_test = margin_tests(statistic(effects, measure)(0.0), degrees)["p_value"]
    p_value = np.where(effects["p_value"].isna(), own_test, effects["p_value"])
    table = {"estimate": estimate, "lower": limits[0], "upper": limits[1]}
    return pd.DataFrame(table | {"p_value": np.maximum(p_value, SMALLEST_P)}, effects.index)


def margin_tests(z: Array, degrees: Array | float) -> dict[str, Array]:
    """From z(margin): the two-sided test, and 1 less the one-sided p-value for a higher effect."""
    two_sided = np.maximum(2 * stdtr(degrees, -np.abs(z)), SMALLEST_P)
    return {"p_value": two_sided, "prob_above": stdtr(degrees, z)}


def interaction(levels: pd.DataFrame, measure: str) -> float:
    """The p-value that independent levels share one effect, from the least ``Σ z(θ)²``.

    With Wald statistics that is Cochran's Q. It is NaN if fewer than two levels have a statistic.
    """
    levels = levels[has_statistic(levels)]
    if len(levels) < 2:
        return np.nan
    z = statistic(levels, measure)
    least = _least(lambda value: (z(value) ** 2).sum(), levels["estimate"].to_numpy())
    return _p_of_equality(least, levels["se"].to_numpy() ** 2, levels["degrees"].to_numpy())


def wald_interaction(
    estimates: Array,
    cov: Array,
    degrees: Array,
    others: pd.DataFrame | None,
    measure: str,
    shared_degrees: float = np.inf,
) -> float:
    """The same test for a model's correlated estimates, and `others` that are independent of them.

    The others are conventional effects, which stand in for the levels that have an empty cell.
    `shared_degrees` are those of the trial's clusters, if it has any.
    """
    others = None if others is None else others[has_statistic(others)]
    extra = np.array([]) if others is None else others["estimate"].to_numpy()
    if len(estimates) + len(extra) < 2:
        return np.nan
    if others is None or others.empty:
        # On the differences, which a cut leaves regular though it may fix the levels' average.
        contrasts = np.diff(np.eye(len(estimates)), axis=0)
        gaps, spread = contrasts @ estimates, contrasts @ cov @ contrasts.T
        wald = float(gaps @ np.linalg.pinv(spread, hermitian=True) @ gaps)
        separate = _p_of_equality(wald, np.diag(cov), degrees)
        if np.isinf(shared_degrees):
            return separate
        # Welch's test is right for levels that have clusters of their own, and Hotelling's for
        # levels that share them. Either is the stricter where it is right.
        return float(np.maximum(separate, _p_of_hotelling(wald, len(gaps), shared_degrees)))
    z, precision = statistic(others, measure), np.linalg.pinv(cov, hermitian=True)

    def misfit(value: float) -> float:
        return (estimates - value) @ precision @ (estimates - value) + (z(value) ** 2).sum()

    least = _least(misfit, np.concatenate([estimates, extra]))
    return _p_of_hotelling(least, len(estimates) + len(extra) - 1, shared_degrees)


def _p_of_hotelling(chi_square: float, contrasts: int, degrees: float) -> float:
    """If one set of clusters gave all the levels' variances. It is NaN if they are too few."""
    if np.isinf(degrees):
        return max(float(chdtrc(contrasts, chi_square)), SMALLEST_P)
    left = degrees - contrasts + 1
    p_value = fdtrc(contrasts, left, chi_square * left / (degrees * contrasts))
    return float(np.maximum(p_value, SMALLEST_P))


def clustered_interaction(levels: list[Effect], overall: Effect, measure: str) -> float:
    """Levels that share clusters are correlated."""
    by_wald = [level for level in levels if level.errors is not None]
    rest = [level for level in levels if level.errors is None]
    others = pd.DataFrame(rest) if rest else None
    errors = pd.DataFrame([pd.Series(level.errors) for level in by_wald]).fillna(0).to_numpy()
    estimates, degrees = np.reshape([(each.estimate, each.degrees) for each in by_wald], (-1, 2)).T
    cov = errors @ errors.T
    return wald_interaction(estimates, cov, degrees, others, measure, overall.degrees)


def _least(misfit: Callable[[float], float], estimates: Array) -> float:
    """The best common effect lies between the levels' own."""
    from scipy.optimize import minimize_scalar

    estimates = np.nan_to_num(estimates, posinf=WIDEST_LOG_RATIO, neginf=-WIDEST_LOG_RATIO)
    low, width = estimates.min(), np.ptp(estimates)
    if width == 0:
        return 0.0
    options = {"xatol": 1e-9}
    return minimize_scalar(lambda at: misfit(low + at * width), bounds=(0, 1), options=options).fun


def _p_of_equality(chi_square: float, variances: Array, degrees: Array) -> float:
    """With estimated variances, by the F approximation of Welch (1951), Biometrika 38, 330–336."""
    size, p_value = len(degrees), chdtrc(len(degrees) - 1, chi_square)
    if np.isfinite(degrees).any():
        weights = (1 / variances) / (1 / variances).sum()
        correction = ((1 - weights) ** 2 / degrees).sum() / (size**2 - 1)
        if correction > 1e-9:
            ratio = chi_square / (size - 1) / (1 + 2 * (size - 2) * correction)
            p_value = fdtrc(size - 1, 1 / (3 * correction), ratio)
    return max(float(p_value), SMALLEST_P)


def statistic(effects: pd.DataFrame, measure: str) -> Statistic:
    """Each row's z, which falls as θ rises."""
    estimate, se = effects["estimate"].to_numpy(), effects["se"].to_numpy()
    kinds, arms = effects["statistic"].to_numpy(), effects[_ARMS].to_numpy(float).T
    is_wald, is_binomial = kinds == WALD, kinds == BINOMIAL_SCORE
    is_poisson, is_known = ~is_wald & ~is_binomial, has_statistic(effects)

    @np.errstate(all="ignore")
    def z(value: Array | float) -> Array:
        found = (estimate - value) / se
        for rows, score in ((is_binomial, _binomial_score), (is_poisson, _poisson_score)):
            if rows.any():
                excess, variance = score(measure, value, *arms)
                found = np.where(rows, np.where(excess == 0, 0, excess / np.sqrt(variance)), found)
        return np.where(is_known, found, np.nan)

    return z


def _score_limits(effects: pd.DataFrame, measure: str, critical: Array) -> Array:
    """(lower and upper, row), by halving the distance from the estimate to the end of the range."""
    z, estimate = statistic(effects, measure), effects["estimate"].to_numpy()
    sides, reach = np.array([[-1.0], [1.0]]), np.full(len(effects), WIDEST_LOG_RATIO)
    if measure == "difference":
        control, treated, *sizes = effects[_ARMS].to_numpy(float).T
        # By Wilson's interval, a rate is below twice the sum of its estimate and z² / exposure.
        of_rates = 2 * (control + treated + critical**2 / np.minimum(*sizes))
        reach = np.where(effects["statistic"] == BINOMIAL_SCORE, 1.0, of_rates)
    inside, outside = estimate.clip(-reach, reach) + 0 * sides, sides * reach
    for _ in range(HALVINGS):
        middle = (inside + outside) / 2
        is_rejected = -sides * z(middle) > critical
        inside, outside = np.where(is_rejected, [inside, middle], [middle, outside])
    return np.where(estimate == sides * np.inf, estimate, outside)


def _binomial_score(
    measure: str, value: Array | float, p0: Array, p1: Array, n0: Array, n1: Array
) -> tuple[Array, Array]:
    """The score and its variance, of Miettinen and Nurminen (1985), Statistics in Medicine 4,
    213–226. r₀ and r₁ are the likeliest risks that have this effect.
    """
    total, cases = n0 + n1, n0 * p0 + n1 * p1
    correction = total / (total - 1)
    if measure == "difference":
        r0 = _likeliest_control_risk(value, p0, p1, n0, n1)
        r1 = (r0 + value).clip(0, 1)
        return p1 - p0 - value, correction * (r0 * (1 - r0) / n0 + r1 * (1 - r1) / n1)
    ratio = np.exp(value)
    if measure == "ratio":
        slope = n1 * (ratio + p1) + n0 * (1 + ratio * p0)
        r0 = _first_root(-total * ratio, slope, cases).clip(0, 1)
        r1 = (ratio * r0).clip(0, 1)
        return p1 - ratio * p0, correction * (ratio**2 * r0 * (1 - r0) / n0 + r1 * (1 - r1) / n1)
    r0 = _first_root(n0 * (ratio - 1), n1 * ratio + n0 - cases * (ratio - 1), cases)
    r1 = ratio * r0 / (1 + (ratio - 1) * r0)
    return n1 * (p1 - r1), correction / (1 / (n0 * r0 * (1 - r0)) + 1 / (n1 * r1 * (1 - r1)))


def _likeliest_control_risk(
    gap: Array | float, p0: Array, p1: Array, n0: Array, n1: Array
) -> Array:
    """Given the difference in risks: the root in range of ``r³ + b r² + c r + d``."""
    total, x0, cases = n0 + n1, n0 * p0, n0 * p0 + n1 * p1
    b = ((n1 + 2 * n0) * gap - total - cases) / total
    c = ((n0 * gap - total - 2 * x0) * gap + cases) / total
    d = x0 * gap * (1 - gap) / total
    radius = np.sqrt(np.maximum(b**2 / 9 - c / 3, 1e-100))
    cosine = (b**3 / 27 - b * c / 6 + d / 2) / radius**3
    return (2 * radius * np.cos((np.pi + np.arccos(cosine.clip(-1, 1))) / 3) - b / 3).clip(0, 1)


def _poisson_score(
    measure: str, value: Array | float, m0: Array, m1: Array, t0: Array, t1: Array
) -> tuple[Array, Array]:
    """The same for two rates m, with the exposures t."""
    cases = m0 * t0 + m1 * t1
    if measure != "difference":
        return m1 - np.exp(value) * m0, np.exp(value) * cases / (t0 * t1)
    half = (cases / (t0 + t1) - value) / 2
    r0 = half + np.sqrt(np.maximum(half**2 + value * m0 * t0 / (t0 + t1), 0))
    return m1 - m0 - value, r0 / t0 + (r0 + value) / t1


def _first_root(a: Array, b: Array, c: Array) -> Array:
    """The least positive x with ``a x² + b x = c``, in a form that allows a = 0."""
    return 2 * c / (b + np.sqrt(np.maximum(b**2 + 4 * a * c, 0)))
