"""The choices that define a harmonized estimate."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

from cutbayes.arguments import MOST_RESAMPLES, Array, choice, number, positive, whole
from cutbayes.errors import InputError
from cutbayes.families import Family
from cutbayes.frequentist.noise import NoiseSd, check_noise_sd
from cutbayes.harmonization import check_covariance, check_strength

PRIMARIES = ("stratified", "adjusted", "unadjusted")
DIRECTIONS = ("bias", "variance", "identity")
INTERVALS = ("sandwich", "analytic", "cut", "parametric_bootstrap", "bootstrap")


@dataclass(frozen=True)
class Primary:
    """The protocol's own estimate of the overall effect, treated minus control.

    Parameters
    ----------
    estimate, se : float
    estimand : str
        What was estimated. It must be the study's `estimand`: "mean_difference",
        "risk_difference", "rate_difference", "survival_difference" or "rmst_difference".
    """

    estimate: float
    se: float
    estimand: str

    def __init__(self, estimate: float, se: float, *, estimand: str) -> None:
        object.__setattr__(self, "estimate", number("Primary's estimate", estimate))
        object.__setattr__(self, "se", positive("Primary's se", se))
        object.__setattr__(self, "estimand", str(estimand))


def check_protocol_result(primary: Primary, family: Family) -> None:
    words = set(primary.estimand.lower().replace("_", " ").replace("-", " ").split())
    words -= {"difference", "in", "of", "probability"}
    if {word.removesuffix("s") for word in words} - {family.effect_name.split("_")[0]}:
        raise InputError(
            f"Primary has estimand={primary.estimand!r}, but this study's estimand is "
            f"{family.effect_name!r}. Ratios, such as a hazard ratio or an odds ratio, do not "
            "average over subgroups and cannot be used. Give the difference, or use "
            "primary='stratified'."
        )
    if max(abs(primary.estimate), primary.se) > family.largest_effect:
        raise InputError(
            f"Primary({primary.estimate:g}, {primary.se:g}) is impossible for a "
            f"{family.effect_label}, which is at most {family.largest_effect:g} in size. "
            "Percentages must be divided by 100."
        )


@dataclass(frozen=True, eq=False)
class Method:
    direction: str | Array = "bias"
    lam: float = math.inf
    fraction: float | None = None
    interval: str = "sandwich"
    primary: str | Primary = "stratified"
    noise_sd: NoiseSd = "by_source"
    n_bootstrap: int = 1000

    @property
    def is_bias_directed(self) -> bool:
        return isinstance(self.direction, str) and self.direction == "bias"

    @property
    def is_full(self) -> bool:
        return self.lam == math.inf and self.fraction in (None, 1)


M = TypeVar("M", bound=Method)


def check_method(method: M, family: Family, subgroups: tuple[str, ...]) -> M:
    check_strength(method.lam, method.fraction)
    choice("interval", method.interval, INTERVALS)
    if isinstance(method.primary, Primary) and method.interval != "cut":
        raise InputError(
            "With a Primary, pass interval='cut'. The other intervals need the covariance of the "
            "protocol's estimate with the subgroup estimates, which is unknown."
        )
    direction = method.direction
    if isinstance(direction, str):
        choice("direction", direction, DIRECTIONS)
    else:
        direction = check_covariance("direction", direction, len(subgroups), subgroups)
        if direction.ndim != 2:
            raise InputError("direction must be one matrix, not a batch of them.")
    return replace(
        method,
        direction=direction,
        noise_sd=check_noise_sd(method.noise_sd, family),
        n_bootstrap=whole("n_bootstrap", method.n_bootstrap, 50, MOST_RESAMPLES),
    )
