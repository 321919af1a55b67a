"""What may be reported of two arms' outcomes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.families import Family

DIFFERENCE = "difference"
Pair = tuple[int, int]  # the control arm and the treated arm of a comparison

# Where an estimated curve falls to 0, that period's hazard is infinite, and so would the hazard
# ratio's error be. It is held to this, which under 1% of those at risk survive.
LARGEST_ESTIMATED_HAZARD = 5.0


def average_hazard_ratio(curves: Array, largest_hazard: float = np.inf) -> Array:
    """``∫ S0 dF1 / ∫ S1 dF0`` for (..., arm, period), with proportional hazards within a period.

    Kalbfleisch and Prentice (1981), Biometrika 68, 105–112.
    """
    hazards = np.maximum(np.diff(-np.log(np.maximum(curves, 1e-300)), prepend=0), 1e-15)
    hazards = np.minimum(hazards, largest_hazard)
    first = -np.diff(curves.prod(axis=-2), prepend=1) / hazards.sum(axis=-2)
    return _ratio(np.maximum((first[..., None, :] * hazards).sum(axis=-1), 1e-300))


def _ratio(arms: Array) -> Array:
    """NaN where an arm's mean is not positive."""
    is_positive = (arms.real > 0).all(axis=-1)
    return np.where(is_positive, arms[..., 1] / np.where(is_positive, arms[..., 0], 1), np.nan)


def require_a_ratio(has_ratio: Array) -> None:
    """One row that has none must not take the others with it."""
    if not has_ratio.any():
        raise InputError(
            "A ratio needs both arms' means to be positive, and in every row one may be 0 or less. "
            "Use measure='difference'."
        )


def _odds_ratio(arms: Array) -> Array:
    return _ratio(np.maximum(arms, 1e-300) / np.maximum(1 - arms, 1e-16))


def cumulative_odds_ratio(above: Array) -> Array:
    """``Σ G₁(1 − G₀) / Σ (1 − G₁) G₀``, where G, (..., arm, level), is the chance of a higher one.

    It is the common odds ratio if odds are proportional, and stays finite if a level is empty.
    """
    return _ratio(np.maximum((above * (1 - np.flip(above, -2))).sum(axis=-1), 1e-300))


def win_odds(above: Array) -> Array:
    """The odds that a treated patient has a higher level than a control, with ties split."""
    ends = np.ones_like(above[..., :1])
    from_top, to_bottom = np.concatenate([ends, above], -1), np.concatenate([above, 0 * ends], -1)
    at_level, above_its_middle = from_top - to_bottom, (from_top + to_bottom) / 2
    return _ratio(np.maximum((np.flip(at_level, -2) * above_its_middle).sum(axis=-1), 1e-300))


class Measure(NamedTuple):
    of: Callable[[Array], Array]  # of (..., control and treated), or of their curves
    is_ratio: bool = False
    needs: Literal["arms", "curves"] = "arms"
    compares: bool = True
    requires: str = "another kind of outcome"  # for a family that lacks it
    falls: bool = False  # as the treated arm's mean or curve rises
    of_estimates: Callable[[Array], Array] | None = None  # if `estimate` needs another than `of`
    of_levels: Callable[[Array], Array] | None = None  # of an ordinal outcome's curves, if other

    def for_kind(self, outcome_kind: str) -> "Measure":
        """What is computed for such an outcome. The rest of a measure is the same for all."""
        if outcome_kind == "level" and self.of_levels:
            return self._replace(of=self.of_levels, needs="curves")
        return self

    @property
    def null(self) -> float:
        return float(self.is_ratio)

    def between(self, values: Array, pair: Pair) -> Array:
        """From all the arms' outcomes, (..., arm), or their curves, (..., arm, period)."""
        return self.of(np.take(values, pair, axis=-1 if self.needs == "arms" else -2))

    def scaled(self, values: Array) -> Array:
        """On the scale where effects are compared."""
        return np.log(values) if self.is_ratio else values

    def unscaled(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values) if self.is_ratio else values

    def limits(self, low: float, high: float) -> tuple[float, float]:
        """Its range, from that of an arm's outcome."""
        if self.is_ratio:
            return 0.0, np.inf
        if self.needs == "curves":
            return -np.inf, np.inf
        ends = self.of(np.array([[high, low], [low, high]], float))
        return float(ends.min()), float(ends.max())


MEASURES: dict[str, Measure] = {
    DIFFERENCE: Measure(lambda arms: arms[..., 1] - arms[..., 0]),
    "control": Measure(lambda arms: arms[..., 0], compares=False),
    "treated": Measure(lambda arms: arms[..., 1], compares=False),
    "ratio": Measure(_ratio, True),
    "odds_ratio": Measure(
        _odds_ratio,
        True,
        requires="a probability: a binary or ordinal outcome, or survival at the horizon",
        of_levels=cumulative_odds_ratio,
    ),
    "win_odds": Measure(win_odds, True, "curves", requires="family='ordinal'"),
    "hazard_ratio": Measure(
        average_hazard_ratio,
        True,
        "curves",
        requires="family='survival' with censoring='model'",
        falls=True,
        of_estimates=partial(average_hazard_ratio, largest_hazard=LARGEST_ESTIMATED_HAZARD),
    ),
}


def readings(family: Family, expected: Array, event_timing: Array) -> dict[str, Array]:
    """What the measures need, from an expected outcome, (..., arm, cause and period).

    "curves" are the chance of being free of the event, or above each level, and "competing" that of
    being free of a competing event.
    """
    values = {"arms": family.outcome(expected, event_timing)}
    if family.has_periods:
        curves = np.split(expected, family.causes, axis=-1)
        values |= dict(zip(("curves", "competing"), curves, strict=False))
    return values


class Contrast(NamedTuple):
    """A measure between some pairs of arms, on the scale where effects are compared."""

    measure: str = DIFFERENCE
    pairs: tuple[Pair, ...] = ((0, 1),)

    def of(self, family: Family, expected: Array, event_timing: Array) -> Array:
        """From (study, row, arm, cause and period) to (study, pair, row)."""
        measure = MEASURES[self.measure].for_kind(family.outcome_kind)
        values = readings(family, expected, event_timing[:, None])[measure.needs]
        if measure.is_ratio and not family.linear:  # an arm with no events is at its limit
            values = np.where(values.real > 0, values, values - values.real + 1e-15)
        measure = measure._replace(of=measure.of_estimates or measure.of)
        with np.errstate(invalid="ignore"):
            return np.stack([measure.scaled(measure.between(values, p)) for p in self.pairs], 1)

    def slopes(self, family: Family, expected: Array, event_timing: Array) -> Array:
        """Its derivative in each row's expected outcome, (study, pair, row, arm, cause and period).

        A small imaginary step gives it exactly, with no formula for each measure.
        """
        studies, rows, *shape = expected.shape
        steps = 1e-100j * np.eye(math.prod(shape)).reshape(-1, 1, *shape)
        stepped = (expected[:, None] + steps).reshape(studies, -1, *shape)
        slopes = self.of(family, stepped, event_timing).imag
        slopes = slopes.reshape(studies, len(self.pairs), len(steps), rows).mT
        return 1e100 * slopes.reshape(*slopes.shape[:-1], *expected.shape[2:])
