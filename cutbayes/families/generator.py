"""How a family's outcomes are simulated, for a `Scenario` or from a finished trial.

The simulator makes the patients and their linear predictors η. A family's `Generator` turns those
into outcomes, and knows the true value of whatever is estimated from them. Arm 0 is the control.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cutbayes.arguments import Array, Rng, finite_array
from cutbayes.errors import InputError
from cutbayes.families.base import Family, Observed
from cutbayes.labels import by_subgroup

Given = Mapping[str, Any]  # arguments by name, of which None is the default
Labels = Sequence[str]
Outcomes = tuple[Array, Array]  # with their times or exposures

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
# Every mean short of its limit has a linear predictor within ±40, and 60 halvings of that range
# reach round-off.
WIDEST_LINK, BISECTIONS = 40.0, 60


class Levels(NamedTuple):
    """A population's linear predictors, (subgroup, arm), to which each patient adds N(0, sd²)."""

    eta: Array
    sd: float


class Finished(NamedTuple):
    """A finished study, as the next one is planned from it."""

    sources: Sequence[Observed]  # the trial first
    cell: Array  # of each trial patient: a number for their subgroup and arm
    noise: Array  # by source, as the regression estimates it


@dataclass(frozen=True, eq=False)
class Generator:
    """Outcomes that need nothing but their mean. Other families extend it."""

    family: Family
    noise: Array = field(default_factory=lambda: np.zeros(1))  # by source, the trial first
    link_effect: Array | None = None  # by subgroup, if an argument sets it in place of `effect`

    arguments: ClassVar[tuple[str, ...]] = ()  # those of `Scenario` that only some families take

    def refuse_others(self, given: Given) -> None:
        for name, value in given.items():
            if value is not None and name not in self.arguments:
                raise InputError(f"{name}= does not apply to family={self.family.name!r}.")

    def configured(self, given: Given, subgroups: Labels, sources: Labels) -> Self:
        """With the values of its `arguments`, and "patient_sd". The trial is the first source."""
        return type(self)(self.family, np.zeros(len(sources)))

    def description(self) -> dict[str, object]:
        """What a checkpoint stores of those values."""
        return {"noise": self.noise, "log_ratio": self.link_effect}

    def draw(self, eta: Array, arm: Array, source: int, rng: Rng) -> Outcomes:
        """The outcomes and times of one source's patients. `eta` is (trial, patient)."""
        time = self._times(eta.shape, rng)
        return self.family.draw(self.patient_mean(eta, 0), time, self.noise[source], rng), time

    def at_quantiles(self, eta: Array, arm: Array, uniform: Array, rng: Rng) -> Outcomes:
        """As `draw` gives them in the trial, by inversion of `uniform`."""
        time = self._times(eta.shape, rng)
        observed = Observed(np.zeros(0), time, np.zeros(0))
        return self.family.redraw(eta[None], self.noise[0], observed, uniform)

    def _times(self, shape: tuple[int, ...], rng: Rng) -> Array:
        return np.ones((1, shape[1]))

    # The truth.

    def patient_mean(self, eta: Array, arm: int) -> Array:
        return self.family.moments(eta).mean

    def mean(self, eta: Array, arm: int, sd: float) -> Array:
        """Over patients whose linear predictors are N(eta, sd²)."""
        return over_patients(lambda each: self.patient_mean(each, arm), eta, sd)

    def link_for(self, mean_at: Callable[[Array], Array], target: Array, name: str) -> Array:
        """The linear predictor at which a monotone `mean_at` is the target that `name` set."""
        if self.family.linear:
            return target - mean_at(np.zeros_like(target))
        low, high = np.full_like(target, -WIDEST_LINK), np.full_like(target, WIDEST_LINK)
        at_low, at_high = mean_at(low), mean_at(high)
        impossible = (target - at_low) * (target - at_high) >= 0
        if impossible.any():
            arm = "treated" if name == "effect" else "control"
            raise InputError(
                f"{name} is on the outcome's scale, and would make a {arm} mean of "
                f"{target[impossible][0]:.3g}, which is impossible for a {self.family.name} "
                "outcome."
            )
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            lies_above = (mean_at(middle) < target) == (at_low < at_high)
            low, high = np.where(lies_above, middle, low), np.where(lies_above, high, middle)
        return (low + high) / 2

    def baseline(self, sd: float) -> Array | None:
        """The controls' linear predictors, if one of its `arguments` sets them."""
        return None

    def curves(self, levels: Levels) -> Array:
        """(subgroup, arm, point), in a family with a measure that needs curves."""
        raise NotImplementedError

    def event_chances(self, levels: Levels) -> Array | None:
        """(subgroup, arm): that a trial patient's event is seen, if trials are sized by events."""
        return None

    def log_rank(self, levels: Levels, counts: Array) -> tuple[Array, Array] | None:
        """By subgroup, the mean and null variance of the log-rank score, if there is one."""
        return None

    # From a finished trial.

    def arguments_like(self, study: Finished) -> dict[str, Any]:
        """The arguments of a `Scenario` like it. An array holds a value for each source."""
        return {}

    def distortions_like(self, study: Finished, shifts: Array) -> Array:
        """From the sources' shifts in the regression."""
        return shifts

    def patient_information(
        self, study: Finished, means: Array, measure: str, given: Given
    ) -> Array:
        """The variance of a new patient's outcome in arms with these means.

        For a measure of curves it is the inverse of that, on the measure's log scale: for a hazard
        ratio, the chance of a seen event. `given` changes the follow-up.
        """
        family, time = self.family, study.sources[0].time
        moments = family.moments(family.link(means))
        inflation = family.inflation(study.noise[0], moments.mean, time @ time / time.sum())
        return np.asarray(moments.variance * inflation / time.mean())

    def effect_size(self, controls: Observed, effect: float) -> tuple[float, float]:
        """What `with_effect` needs to add `effect` to real patients, and the effect it achieves.

        Both are NaN if the effect is out of reach.
        """
        return effect, effect

    def with_effect(self, outcome: Array, time: Array, size: Array, rng: Rng) -> Outcomes:
        """Real outcomes and times, with a treatment effect added."""
        return outcome + size, time

    def resampled_curves(self, controls: Observed, size: float) -> Array:
        """`curves` for one subgroup of real patients, without and with the effect."""
        raise NotImplementedError

    def resampled_event_chances(self, controls: Observed, size: float) -> Array | None:
        """`event_chances` for the same."""
        return None


def over_patients(function: Callable[[Array], Array], eta: Array, sd: float) -> Array:
    """``E[function(eta + sd · Z)]`` for a standard normal Z, by Gauss-Hermite quadrature."""
    if sd == 0:
        return function(eta)
    return function(eta[..., None] + sd * _NODES) @ _WEIGHTS / _WEIGHTS.sum()


def positive_by_subgroup(name: str, given: Given, subgroups: Labels) -> Array | None:
    if given[name] is None:
        return None
    values = by_subgroup(name, given[name], subgroups)
    if (values <= 0).any():
        raise InputError(f"{name} must be greater than 0.")
    return values


def positive_pair(name: str, value: object) -> Array:
    """From one number or two. The default is 1."""
    pair = finite_array(name, 1.0 if value is None else value)
    if pair.shape not in ((), (2,)) or (pair <= 0).any():
        raise InputError(f"{name} must be one positive number, or two.")
    return np.broadcast_to(pair, 2)
