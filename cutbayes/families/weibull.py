"""Simulated survival times: ``S(t) = exp(−e^η h (t/h)^shape)``, where h is the horizon."""

from dataclasses import astuple, dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.special import gamma, gammainc

from cutbayes.arguments import Array, Rng, number
from cutbayes.errors import InputError
from cutbayes.families.base import BOUNDARY, Observed
from cutbayes.families.generator import (
    Finished,
    Generator,
    Given,
    Labels,
    Levels,
    Outcomes,
    over_patients,
    positive_by_subgroup,
    positive_pair,
)
from cutbayes.families.periods import kaplan_meier
from cutbayes.labels import by_source

FOLLOW_UP_HORIZONS = 1.5  # by default, so that patients remain at risk at the horizon
STEPS = 200  # of equal length, in an integral over follow-up


@dataclass(frozen=True)
class Censoring:
    """Patients drop out at `rate`. They enter evenly over `accrual`, and `follow_up` comes next."""

    rate: float
    accrual: float
    follow_up: float

    @classmethod
    def checked(cls, horizon: float, rate: object, accrual: object, follow_up: object) -> Self:
        if accrual is None and follow_up is None:
            follow_up = FOLLOW_UP_HORIZONS * horizon
        given = {"censoring_rate": rate, "accrual": accrual, "follow_up": follow_up}
        made = cls(*(number(name, 0 if v is None else v, 0) for name, v in given.items()))
        if made.follow_up < horizon and made.end <= horizon:
            raise InputError(
                f"accrual and follow_up add up to {made.end:g}, so nobody is followed to the "
                f"horizon, {horizon:g}. Give all three in the same unit of time."
            )
        return made

    @property
    def end(self) -> float:
        return self.accrual + self.follow_up

    def followed(self, time: Array) -> Array:
        """The share not censored before each time."""
        entered_in_time = ((self.end - time) / max(self.accrual, 1e-100)).clip(0, 1)
        return np.exp(-self.rate * time) * np.where(time <= self.follow_up, 1, entered_in_time)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        dropout = rng.standard_exponential(shape) / max(self.rate, 1e-100)
        head_start = rng.uniform(0, self.accrual, shape) if self.accrual else 0.0
        return np.minimum(dropout, self.follow_up + head_start)


@dataclass(frozen=True, eq=False)
class WeibullGenerator(Generator):
    family: Any  # `Survival`, whose module imports this one
    shapes: Array = field(default_factory=lambda: np.ones(2))  # by arm
    censoring: tuple[Censoring, ...] = ()  # by source
    control_median: Array | None = None

    arguments = (
        *("censoring_rate", "accrual", "follow_up"),
        *("hazard_shape", "control_median", "hazard_ratio"),
    )

    @property
    def horizon(self) -> float:
        return self.family.horizon

    @property
    def midpoints(self) -> Array:
        """Of the steps up to the horizon."""
        return self.horizon * (np.arange(STEPS) + 0.5) / STEPS

    @property
    def step_ends(self) -> Array:
        return self.midpoints + self.midpoints[0]

    def configured(self, given: Given, subgroups: Labels, sources: Labels) -> Self:
        shapes = positive_pair("hazard_shape", given["hazard_shape"])
        ratio = positive_by_subgroup("hazard_ratio", given, subgroups)
        if ratio is not None and shapes[0] != shapes[1]:
            raise InputError(
                "With two hazard_shape values the hazard ratio changes over time. Give effect "
                "instead."
            )
        of_trial, *external = by_source("censoring_rate", given["censoring_rate"], sources, 0.0)
        # The trial's calendar does not bind the external sources.
        censoring = (
            Censoring.checked(self.horizon, of_trial, given["accrual"], given["follow_up"]),
            *(Censoring.checked(self.horizon, rate, None, None) for rate in external),
        )
        return replace(
            self,
            noise=np.zeros(len(sources)),
            link_effect=None if ratio is None else np.log(ratio),
            shapes=shapes,
            censoring=censoring,
            control_median=positive_by_subgroup("control_median", given, subgroups),
        )

    def description(self) -> dict[str, object]:
        censoring = [astuple(each) for each in self.censoring]
        return super().description() | {"hazard_shape": self.shapes, "censoring": censoring}

    def draw(self, eta: Array, arm: Array, source: int, rng: Rng) -> Outcomes:
        censored_at = self.censoring[source].draw(eta.shape, rng)
        return self._seen(eta, arm, rng.standard_exponential(eta.shape), censored_at)

    def at_quantiles(self, eta: Array, arm: Array, uniform: Array, rng: Rng) -> Outcomes:
        return self._seen(eta, arm, -np.log(uniform), self.censoring[0].draw(eta.shape, rng))

    def _seen(self, eta: Array, arm: Array, endured: Array, censored_at: Array) -> Outcomes:
        """Each patient has the event when their cumulative hazard reaches `endured`."""
        scaled = endured / (np.exp(eta) * self.horizon)
        event_at = self.horizon * scaled ** (1 / self.shapes[arm])
        return (event_at <= censored_at).astype(float), np.minimum(event_at, censored_at)

    def patient_mean(self, eta: Array, arm: int) -> Array:
        cumulative, inverse = np.exp(eta) * self.horizon, 1 / self.shapes[arm]
        if self.family.estimand == "survival":
            return np.exp(-cumulative)
        area = self.horizon * gamma(1 + inverse) * gammainc(inverse, cumulative)
        return area / cumulative**inverse

    def baseline(self, sd: float) -> Array | None:
        """The log cumulative hazard at which half survive, carried from the median to h."""
        if self.control_median is None:
            return None
        half = np.full(len(self.control_median), 0.5)
        at_median = self.link_for(partial(over_patients, _survival, sd=sd), half, "control_median")
        to_horizon = self.shapes[0] * np.log(self.horizon / self.control_median)
        return at_median + to_horizon - np.log(self.horizon)

    def curves(self, levels: Levels, times: Array | None = None) -> Array:
        """Survival, by default at the ends of the steps up to the horizon."""
        times = self.step_ends if times is None else times
        of_time = self.shapes[:, None] * np.log(times / self.horizon) + np.log(self.horizon)
        distinct, kind = np.unique(levels.eta, axis=0, return_inverse=True)
        curves = [over_patients(_survival, eta[:, None] + of_time, levels.sd) for eta in distinct]
        return np.array(curves)[kind.ravel()]

    def event_chances(self, levels: Levels) -> Array:
        """By the horizon."""
        return -np.diff(self.curves(levels), prepend=1) @ self.censoring[0].followed(self.midpoints)

    def log_rank(self, levels: Levels, counts: Array) -> tuple[Array, Array]:
        """Sums over the events that are expected in small steps of all follow-up."""
        edges = np.linspace(0, self.censoring[0].end, STEPS + 1)
        curves = np.insert(self.curves(levels, edges[1:]), 0, 1.0, axis=-1)
        followed = counts[..., None] * self.censoring[0].followed(edges[1:] - edges[1] / 2)
        at_risk = followed * (curves[..., 1:] + curves[..., :-1]) / 2
        events = -followed * np.diff(curves)
        share_treated = at_risk[:, 1] / np.maximum(at_risk.sum(axis=1), 1e-300)
        expected = share_treated * events.sum(axis=1)
        return (events[:, 1] - expected).sum(axis=1), ((1 - share_treated) * expected).sum(axis=1)

    def arguments_like(self, study: Finished) -> dict[str, Any]:
        trial, *external = study.sources
        of_trial = self._censoring_like(trial, may_accrue=True)
        rates = [self._censoring_like(each, may_accrue=False).rate for each in external]
        arguments = {
            "horizon": self.horizon,
            "estimand": self.family.estimand,
            "hazard_shape": self._shape_like(study),
            "censoring_rate": np.array([of_trial.rate, *rates]),
        }
        if of_trial.accrual:
            arguments |= {"accrual": of_trial.accrual, "follow_up": of_trial.follow_up}
        return arguments

    def _shape_like(self, study: Finished) -> float:
        """The shape of greatest likelihood up to the horizon, with a scale for each cell."""
        trial, cell = study.sources[0], study.cell
        event = (trial.outcome > 0) & (trial.time <= self.horizon)
        time = (trial.time / self.horizon).clip(1e-3, 1)  # an event at 0 has no likelihood

        def profile(shape: float) -> float:
            exposure = np.bincount(cell, time**shape)
            return np.log(shape * time[event] ** shape / exposure[cell[event]]).sum()

        return float(max(np.geomspace(0.25, 4, 101), key=profile))

    def _followed(self, patients: Observed) -> Array:
        """The reverse Kaplan-Meier curve at the midpoints, and at least one patient."""
        start = None if patients.entry is None else np.where(patients.entry > 0, patients.entry, -1)
        times, curve = kaplan_meier(patients.time, patients.outcome == 0, start)
        return curve[np.searchsorted(times, self.midpoints)].clip(1 / len(patients.time))

    def _censoring_like(self, patients: Observed, may_accrue: bool) -> Censoring:
        """The nearest to `_followed` on a log scale. Accrual must at least halve the misfit."""
        time, seen = self.midpoints, self._followed(patients)

        def with_dropout(accrual: float, follow_up: float) -> tuple[float, Censoring]:
            rest = np.log(Censoring(0, accrual, follow_up).followed(time) / seen)
            rate = max(float((seen * time) @ rest / ((seen * time) @ time)), 0.0)
            misfit = float(seen @ (rest - rate * time) ** 2)
            return 2 * misfit if accrual else misfit, Censoring(rate, accrual, follow_up)

        options = [with_dropout(0.0, FOLLOW_UP_HORIZONS * self.horizon)]
        if may_accrue:
            in_horizons = product(np.linspace(0, 0.95, 20), 1 + np.geomspace(0.01, 3, 25))
            for shortest, longest in in_horizons:  # of the patients' follow-up
                accrual = float(longest - shortest) * self.horizon
                options.append(with_dropout(accrual, float(shortest) * self.horizon))
        return min(options, key=lambda option: option[0])[1]

    def patient_information(
        self, study: Finished, means: Array, measure: str, given: Given
    ) -> Array:
        """The variance is Kaplan-Meier's: ``∫ A(t)² d(1/S(t)) / followed(t)``.

        A is S at the horizon, or for a restricted mean the area under S from t to the horizon.
        """
        followed = self._followed(study.sources[0])
        if any(value is not None for value in given.values()):
            calendar = (given["censoring_rate"], given["accrual"], given["follow_up"])
            followed = Censoring.checked(self.horizon, *calendar).followed(self.midpoints)
        # A table of curves, from almost nobody surviving to almost everybody.
        shape, eta = self._shape_like(study), np.linspace(3, -10, 400) - np.log(self.horizon)
        cumulative = np.outer(np.exp(eta), self.horizon * np.linspace(0, 1, STEPS + 1) ** shape)
        curves = np.maximum(np.exp(-cumulative), BOUNDARY)
        if measure == "hazard_ratio":
            values = -np.diff(curves) @ followed
        else:
            at_stake = curves[:, -1:]
            if self.family.estimand == "rmst":
                areas = (curves[:, 1:] + curves[:, :-1]) * self.horizon / (2 * STEPS)
                at_stake = np.cumsum(areas[:, ::-1], axis=1)[:, ::-1] - areas / 2
            values = (at_stake**2 * np.diff(1 / curves)) @ (1 / followed)
        tabulated = replace(self, shapes=np.full(2, shape)).patient_mean(eta, 0)
        return np.asarray(np.interp(means, tabulated, values))

    def effect_size(self, controls: Observed, effect: float) -> tuple[float, float]:
        """The factor on all times that comes nearest the effect. The curve has steps."""
        mean, time = partial(self.family.observed_mean, controls.outcome), controls.time
        factors = np.geomspace(min(self.horizon / time.max(), 1), 50, 400)
        gains = np.array([mean(time * factor) for factor in factors]) - mean(time)
        if not gains.min() <= effect <= gains.max():
            return np.nan, np.nan
        best = np.abs(gains - effect).argmin()
        return (factors[best], gains[best]) if effect else (1.0, 0.0)

    def with_effect(self, outcome: Array, time: Array, size: Array, rng: Rng) -> Outcomes:
        return outcome, time * size

    def resampled_curves(self, controls: Observed, size: float) -> Array:
        times, curve = kaplan_meier(controls.time, controls.outcome > 0)
        return curve[np.searchsorted(times, [self.step_ends, self.step_ends / size], "right")]

    def resampled_event_chances(self, controls: Observed, size: float) -> Array:
        in_time = np.outer([1, size], controls.time) <= self.horizon
        return (in_time & (controls.outcome > 0)).mean(axis=1)


def _survival(log_cumulative_hazard: Array) -> Array:
    return np.exp(-np.exp(log_cumulative_hazard))
