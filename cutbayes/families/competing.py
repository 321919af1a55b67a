"""Competing risks: a difference in the cumulative incidence of the event at a horizon.

The event (outcome 1) and all that competes with it (outcome 2) each get the survival model, in
which the other counts as censoring. If q₁ and q₂ are their chances in one period, a patient at risk
has the event with the chance ``q₁ (1 − τ q₂)``. τ is the chance that the competing event comes
first if both would come. Taking it from the arm's own curves makes the unadjusted estimate exactly
Aalen and Johansen's. The expected outcome is one minus each cause's cumulative incidence.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.conventional import times as by_time
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.errors import InputError
from cutbayes.families import periods
from cutbayes.families.base import BOUNDARY, Lookup, Observed, Responses
from cutbayes.families.hazards import LARGEST_HAZARD, from_here_on, hazard_of
from cutbayes.families.survival import Survival
from cutbayes.families.wording import Wording


@dataclass(frozen=True)
class CompetingRisks(Survival):
    likelihood_name = "piecewise regression of each cause's hazard"
    causes = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.estimand != "survival":
            raise InputError(
                "With competing=, the outcome is the event's cumulative incidence at the horizon. "
                "Leave estimand= out."
            )

    @property
    def effect_name(self) -> str:
        return "incidence_difference"

    @property
    def effect_label(self) -> str:
        return f"difference in cumulative incidence at time {self.horizon:g}"

    @property
    def wording(self) -> Wording:
        of_survival = super().wording
        return Wording(
            "cumulative incidence at {horizon}",
            {
                "ratio": "ratio of cumulative incidences at {horizon}",
                "odds_ratio": "odds ratio of the event by {horizon}",
                "hazard_ratio": "average subdistribution hazard ratio to {horizon}",
            },
            {"hazard_ratio": "cause-specific Cox hazard ratio"},
            side="fewer events",
            side_sign=-1,
            definition=f"{of_survival.definition} The cumulative incidence is the chance of having "
            "the event before any competing one, and the subdistribution hazard is that of its "
            "curve.",
            conventional_definitions={
                "hazard_ratio": "Competing events are censored there, so it is cause-specific."
            },
            periods=of_survival.periods,
            periods_model=of_survival.periods_model,
        )

    @property
    def of_one_cause(self) -> Survival:
        return Survival(self.horizon)

    def counted(self, outcome: Array, time: Array) -> dict[str, Array]:
        return super().counted(outcome, time) | {
            "competing": (outcome == 2) & (time <= self.horizon)
        }

    def _at_horizon(self, sample: Sample) -> dict[str, Effect]:
        return by_time.incidence(sample, self.horizon)

    def _encode_one(
        self, outcome: Array, time: Array, arm: Array, source: Array, entry: Array
    ) -> Responses:
        """`event_timing` holds τ."""
        edges = self.period_limits(outcome, time, source)
        # At a tied time, those who have the event are no longer at risk of the competing one.
        earlier = np.where(outcome == 1, np.nextafter(time, -np.inf), time)
        event = periods.life_table(time, outcome == 1, arm, source, entry, edges)
        competing = periods.life_table(earlier, outcome == 2, arm, source, entry, edges)
        event_timing = []
        for (times, curve), (rival_times, rival) in zip(event[2], competing[2], strict=True):
            at_edge = periods.at_edges(rival_times, rival, edges)
            period = np.searchsorted(edges[1:-1], times)
            before = at_edge[period] - rival[np.searchsorted(rival_times, times)]
            whole = -np.diff(at_edge)[period]
            share = np.divide(before, whole, out=np.full(len(times), 0.5), where=whole > 0)
            event_timing.append(periods.mean_by_period(share, times, curve, edges))
        response, size = np.stack([event[:2], competing[:2]], axis=1)
        return Responses(response, size, np.array([event_timing]))

    def expected(
        self,
        levels: Tensor,
        lookup: Lookup,
        linear: Tensor,
        event_timing: Tensor,
        xp: ModuleType = np,
    ) -> Tensor:
        spared = xp.exp(lookup(-hazard_of(levels, xp)) * hazard_of(linear, xp))
        event, rival = 1 - spared[..., 0, :, :], 1 - spared[..., 1, :, :]
        at_risk, free_of_event, curves = 1, 1, []
        for period in range(self.periods):
            first, second = event[..., period, :], rival[..., period, :]
            free_of_event = free_of_event - at_risk * first * (1 - event_timing[period] * second)
            at_risk = at_risk * spared[..., 0, period, :] * spared[..., 1, period, :]
            curves.append((free_of_event, 1 + at_risk - free_of_event))
        by_cause = [xp.stack(curve, axis=-2) for curve in zip(*curves, strict=True)]
        return xp.stack(by_cause, axis=-3)

    def expected_slope(self, eta: Array, weights: Array, event_timing: Array) -> Array:
        hazard = np.minimum(hazard_of(eta), LARGEST_HAZARD)
        chance, total = -np.expm1(-hazard), hazard.sum(axis=-3, keepdims=True)
        at_risk = np.exp(total - np.cumsum(total, axis=-2))
        overtaken = np.array([event_timing, 1 - event_timing])[..., None]
        stake = from_here_on(weights) * at_risk
        direct = stake * (1 - overtaken * np.flip(chance, -3))
        of_rival = np.flip(stake * chance * overtaken, -3)
        lost = (direct * chance).sum(axis=-3, keepdims=True)
        return hazard * (from_here_on(lost) - lost - (direct - of_rival) * (1 - chance))

    def predictor(self, expected: Array) -> Array:
        """Each period's hazard of any event, shared between the causes as their incidences are."""
        curves = expected.reshape(*expected.shape[:-1], 2, -1)
        of_any = super().predictor(curves.sum(axis=-2, keepdims=True) - 1)
        drops = np.maximum(-np.diff(curves, prepend=1), BOUNDARY)
        return (of_any + np.log(drops / drops.sum(axis=-2, keepdims=True))).reshape(expected.shape)

    def outcome(self, expected: Tensor, event_timing: Tensor) -> Tensor:
        return 1 - expected[..., self.periods - 1]

    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        raise InputError("This draws new times of one kind of event, so it cannot take competing=.")
