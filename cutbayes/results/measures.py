"""What may be reported of two arms' outcomes. Ratios are taken draw by draw."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cutbayes.arguments import Array, choice
from cutbayes.configs import Config, EstimateConfig, FitConfig
from cutbayes.errors import InputError

if TYPE_CHECKING:
    from cutbayes.results.base import About

DIFFERENCE = "difference"
OF_TRIAL = ("trial_only", "unshrunk")  # the analyses that no external patient affects


def average_hazard_ratio(curves: Array) -> Array:
    """``∫ S0 dF1 / ∫ S1 dF0`` for (..., arm, period), with proportional hazards within a period.

    Kalbfleisch and Prentice (1981), Biometrika 68, 105–112.
    """
    hazards = np.maximum(np.diff(-np.log(np.maximum(curves, 1e-300)), prepend=0), 1e-300)
    first = -np.diff(curves.prod(axis=-2), prepend=1) / hazards.sum(axis=-2)
    return np.vecdot(first, hazards[..., 1, :]) / np.vecdot(first, hazards[..., 0, :])


def _ratio(arms: Array) -> Array:
    if (arms <= 0).any():
        raise InputError(
            "A ratio needs both arms' means to be positive, and here one may be 0 or less. Use "
            "measure='difference'."
        )
    return arms[..., 1] / arms[..., 0]


def _odds_ratio(arms: Array) -> Array:
    return _ratio(np.maximum(arms, 1e-300) / np.maximum(1 - arms, 1e-16))


class Measure(NamedTuple):
    of: Callable[[Array], Array]
    is_ratio: bool = False
    needs: str = "arms"  # or "curves"
    compares: bool = True

    @property
    def null(self) -> float:
        return float(self.is_ratio)

    def scaled(self, values: Array) -> Array:
        """On the scale where effects are compared."""
        return np.log(values) if self.is_ratio else values


MEASURES = {
    DIFFERENCE: Measure(lambda arms: arms[..., 1] - arms[..., 0]),
    "control": Measure(lambda arms: arms[..., 0], compares=False),
    "treated": Measure(lambda arms: arms[..., 1], compares=False),
    "ratio": Measure(_ratio, True),
    "odds_ratio": Measure(_odds_ratio, True),
    "hazard_ratio": Measure(average_hazard_ratio, True, "curves"),
}


def measure_for(name: str, config: Config, about: "About | None", analysis: str = "cut") -> Measure:
    """The measure, unless this analysis cannot give it."""
    if choice("measure", name, MEASURES) == DIFFERENCE:
        return MEASURES[name]
    if isinstance(config, EstimateConfig):
        reason = "estimate harmonizes differences only. Use fit, with borrowing='shared_shift'"
    elif not isinstance(config, FitConfig) or about is None:
        reason = "your own models give only the difference"
    elif analysis == "plug_in":
        reason = "the plug-in distribution has only the difference"
    elif analysis not in OF_TRIAL and not config.knows_arms(about["sources"]):
        reason = (
            "a pooled cut fixes only the difference, and leaves the external controls' bias in "
            "both arms. Use borrowing='shared_shift'"
        )
    elif name == "odds_ratio" and about["estimand"] not in (
        "risk_difference",
        "survival_difference",
    ):
        reason = "odds need a probability: a binary outcome, or survival at the horizon"
    elif name == "hazard_ratio" and (about["family"] != "survival" or config.censoring != "model"):
        reason = "that needs family='survival' with censoring='model'"
    else:
        return MEASURES[name]
    raise InputError(f"Each arm's outcome, as measure={name!r} needs it, is not known: {reason}.")
