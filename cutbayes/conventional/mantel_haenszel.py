"""Mantel and Haenszel's sums over strata, which proportions, rates and hazards share.

`events` and `sizes` are (arm, stratum), with the control first. Every stratum has both arms.
"""

import numpy as np
from scipy.special import chdtrc

from cutbayes.arguments import Array
from cutbayes.conventional import reasons
from cutbayes.conventional.effect import POISSON_SCORE, Effect, by_score


def weights(sizes: Array) -> Array:
    """``n₀ n₁ / (n₀ + n₁)``."""
    return sizes.prod(axis=0) / sizes.sum(axis=0)


def weighted_arms(events: Array, sizes: Array) -> tuple[Array, Array]:
    """Each arm's weighted risk or rate, and the size of one stratum that would be as precise."""
    shares = weights(sizes) / weights(sizes).sum()
    return (events / sizes) @ shares, 1 / ((1 / sizes) @ shares**2)


def ratio(above: float, below: float, spread: float) -> Effect:
    """``θ = R / S``, where ``R − θS`` has the variance ``θW``, and so log θ has ``W / RS``.

    If R or S is 0, the one finite limit solves ``(R − θS)² = z² θW``, as in Sato (1990), Biometrics
    46, 71–80. That is the score interval of two Poisson rates, R and S.
    """
    if above > 0 and below > 0:
        return Effect(np.log(above / below), np.sqrt(spread / (above * below)))
    if above == below == 0:
        return Effect(note=reasons.NO_EVENTS)
    sizes = np.full(2, (above + below) / spread)
    return by_score(np.inf if above else -np.inf, POISSON_SCORE, np.array([below, above]), sizes)


def rate_ratio(events: Array, sizes: Array, dispersion: float = 1.0) -> Effect:
    """With the variance of Greenland and Robins (1985), Biometrics 41, 55–68."""
    below, above = (events / sizes) @ weights(sizes)
    spread = weights(sizes) @ (events.sum(axis=0) / sizes.sum(axis=0))
    return ratio(above, below, dispersion * spread)


def p_value(events: Array, sizes: Array) -> float:
    """Of the Cochran-Mantel-Haenszel test, with no correction for continuity.

    With a stratum for each time of an event, it is the log-rank test.
    """
    cases, total = events.sum(axis=0), sizes.sum(axis=0)
    excess = (events[1] - cases * sizes[1] / total).sum()
    variance = weights(sizes) @ (cases * (total - cases) / (total * (total - 1)))
    return float(chdtrc(1, excess**2 / variance)) if variance > 0 else 1.0
