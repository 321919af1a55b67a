"""Censored times: a difference in survival, or in restricted mean survival time, at a horizon.

Follow-up to the horizon is cut into periods. Each arm has its own hazard in each period, so the
treatment effect may change over time. Covariates and distortions multiply the hazard. Without
subgroups or covariates, the likelihood's maximum is the Kaplan-Meier estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cutbayes.arguments import Array, choice, positive
from cutbayes.compat import Tensor
from cutbayes.conventional import times as by_time
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.families import periods
from cutbayes.families.base import Observed, Responses
from cutbayes.families.hazards import Hazards, hazard_of
from cutbayes.families.periods import PERIODS, kaplan_meier
from cutbayes.families.weibull import WeibullGenerator
from cutbayes.families.wording import Wording

_WORDING = Wording(
    "survival probability at {horizon}",
    {
        "ratio": "ratio of survival probabilities at {horizon}",
        "odds_ratio": "odds ratio of survival at {horizon}",
        "hazard_ratio": "average hazard ratio to {horizon}",
    },
    {"hazard_ratio": "Cox hazard ratio"},
    side="fewer events",
    falling=["hazard_ratio"],
    definition="An average hazard ratio (Kalbfleisch and Prentice, Biometrika 1981; 68: 105–112) "
    "is the odds that, of a treated and a control patient, the treated one has the event first, if "
    "either has it by {horizon}. It does not assume proportional hazards, and equals the hazard "
    "ratio if they are proportional.",
    periods="periods",
    periods_model=f"Follow-up to {{horizon}} is split into {PERIODS} periods, halfway between "
    "equal lengths and equal numbers of the trial's events. Each arm has its own hazard in each.",
)


@dataclass(frozen=True)
class Survival(Hazards):
    horizon: float
    estimand: str = "survival"

    name = "survival"
    likelihood_name = "piecewise hazard regression"
    outcome_kind = "event"
    tally_label = "Share with an event by the horizon"
    outcome_label = f"Period of the event ({PERIODS} is none seen)"
    time_argument = "time"
    periods = PERIODS
    shape_words = "course over time"
    is_censored = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", positive("horizon", self.horizon))
        choice("estimand", self.estimand, ("survival", "rmst"))

    @property
    def effect_name(self) -> str:
        return f"{self.estimand}_difference"

    @property
    def effect_label(self) -> str:
        if self.estimand == "rmst":
            return f"difference in restricted mean survival time to {self.horizon:g}"
        return f"difference in survival probability at time {self.horizon:g}"

    @property
    def wording(self) -> Wording:
        if self.estimand == "survival":
            return _WORDING
        names = {**_WORDING.names, "ratio": "ratio of restricted mean survival times to {horizon}"}
        return replace(_WORDING, outcome="restricted mean survival time to {horizon}", names=names)

    @property
    def outcome_range(self) -> tuple[float, float]:
        return 0.0, self.horizon if self.estimand == "rmst" else 1.0

    def trial_problem(self, outcome: Array, time: Array, arms: Mapping[str, Array]) -> str | None:
        for arm, members in arms.items():
            last = time[members].max()
            all_had_events = outcome[members & (time == last)].all()
            if last < self.horizon and not (all_had_events and time.max() >= self.horizon):
                return (
                    f"horizon={self.horizon:g} is past the follow-up of the {arm} arm, which ends "
                    f"at {last:g}. Choose an earlier horizon, in the units of the time column"
                )
        if not (outcome[time <= self.horizon] == 1).any():
            return f"no event occurs by horizon={self.horizon:g}. Check event= and the time unit"
        return None

    def period_limits(self, outcome: Array, time: Array, source: Array) -> Array:
        """Period limits, from the trial alone: halfway between equal lengths and equal events."""
        times, counts = np.unique(
            time[(source == 0) & (outcome > 0) & (time > 0) & (time < self.horizon)],
            return_counts=True,
        )
        progress = (np.cumsum(counts) / (counts.sum() + 1) + times / self.horizon) / 2
        steps = np.linspace(0, 1, self.periods + 1)
        return np.interp(steps, [0, *progress, 1], [0, *times, self.horizon])

    def encode(
        self, outcome: Array, time: Array, arm: Array, source: Array, entry: Array | None = None
    ) -> Responses:
        arrays = np.broadcast_arrays(outcome, time, arm, source, 0.0 if entry is None else entry)
        studies = [self._encode_one(*study) for study in zip(*arrays, strict=True)]
        return Responses(*map(np.concatenate, zip(*studies, strict=True)))

    def _encode_one(
        self, outcome: Array, time: Array, arm: Array, source: Array, entry: Array
    ) -> Responses:
        """`event_timing` holds the weights of the survival curve's points in the restricted mean.

        They place a period's events where the arm's Kaplan-Meier curve does.
        """
        edges = self.period_limits(outcome, time, source)
        response, size, curves = periods.life_table(time, outcome > 0, arm, source, entry, edges)
        weights, lengths = np.zeros((len(curves), self.periods + 1)), np.diff(edges)
        for of_arm, (times, curve) in zip(weights, curves, strict=True):
            period = np.searchsorted(edges[1:-1], times)
            elapsed = (times - edges[period]) / lengths[period]
            position = periods.mean_by_period(elapsed, times, curve, edges)
            of_arm[:-1] += lengths * position
            of_arm[1:] += lengths * (1 - position)
        return Responses(response[None], size[None], weights[None])

    @property
    def measures(self) -> tuple[str, ...]:  # type: ignore[override]
        odds = ("odds_ratio",) if self.estimand == "survival" else ()
        return ("hazard_ratio", "difference", "ratio", *odds)

    def counted(self, outcome: Array, time: Array) -> dict[str, Array]:
        return {"events": (outcome == 1) & (time <= self.horizon)}

    def conventional(self, sample: Sample) -> dict[str, Effect]:
        return by_time.hazard_ratio(sample) | self._at_horizon(sample)

    def _at_horizon(self, sample: Sample) -> dict[str, Effect]:
        analyse = by_time.restricted_mean if self.estimand == "rmst" else by_time.survival
        return analyse(sample, self.horizon)

    def outcome(self, expected: Tensor, event_timing: Tensor) -> Tensor:
        if self.estimand == "survival":
            return expected[..., -1]
        return event_timing[..., 0] + (expected * event_timing[..., 1:]).sum(axis=-1)

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        """The outcome is the period of the event, from 0, or `PERIODS` if none was seen."""
        event, first = response.any(axis=0), (size > 0).argmax(axis=0)
        follow_up = first + size.sum(axis=0)
        for code in np.unique(group):
            members = group == code
            follow_up[members] = periods.potential_follow_up(
                first[members], follow_up[members], event[members]
            )
        return {
            "observed": np.where(event, response.argmax(axis=0), PERIODS),
            "first_period": first,
            "follow_up": follow_up,
        }

    def tally(self, observed: Array) -> Array:
        return observed < PERIODS

    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        outcome, time, source, entry = observed
        edges, hazard = self.period_limits(outcome, time, source), hazard_of(eta)
        entry = np.zeros(len(time)) if entry is None else entry
        survived = np.clip((entry - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        target = -np.log(uniform) + (hazard * survived).sum(axis=0)
        before = np.cumsum(hazard, axis=0) - hazard
        event_time = np.diff(edges) @ np.clip((target - before) / hazard, 0, 1)
        censored = np.minimum(np.where(outcome > 0, np.inf, time), self.horizon)
        event = (target < hazard.sum(axis=0)) & (event_time <= censored)
        return event.astype(float), np.maximum(np.where(event, event_time, censored), entry)

    generator = WeibullGenerator

    def observed_mean(self, outcome: Array, time: Array) -> float:
        times, curve = kaplan_meier(time, (outcome > 0) & (time <= self.horizon))
        if self.estimand == "survival":
            return float(curve[-1])
        return float(curve @ np.diff([0, *times, self.horizon]))
