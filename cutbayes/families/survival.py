"""Censored times: a difference in survival, or in restricted mean survival time, at a horizon.

Follow-up to the horizon is cut into periods. Each subgroup and arm has its own hazard in each
period, so the treatment effect may change over time. Covariates and distortions multiply the
hazard. The likelihood records only the period of an event, which makes tied and zero times
harmless. Without subgroups or covariates, its maximum is the Kaplan-Meier estimate.
A patient who enters late is at risk from the next period on, which assumes nothing about the hazard
inside a period.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cutbayes.arguments import Array, choice, positive
from cutbayes.compat import Tensor
from cutbayes.families.base import Family, Rows
from cutbayes.families.likelihood import OUTCOME, Likelihood
from cutbayes.families.regression import BOUNDARY, Moments, Regression
from cutbayes.families.simulator import Simulator

# Where all at risk have the event, the hazard is infinite at any covariate value. It is stood in
# for by a log hazard that no covariate can offset, and capped so that all patients get the same.
CERTAIN_EVENT = 30.0
LARGEST_HAZARD = -np.log(BOUNDARY)
PERIODS = 8
# Integrals over a simulated trial's follow-up take this many equal steps to the horizon.
STEPS = 200
# 1 from a patient's first period to before their last, as (period, last · PERIODS + first).
_BETWEEN = np.fromfunction(
    lambda period, pair: 1.0 * (pair % PERIODS <= period) * (period < pair // PERIODS),
    (PERIODS, PERIODS**2),
)


@dataclass(frozen=True)
class Survival(Family):
    horizon: float
    estimand: str = "survival"
    causes: int = 1

    name = "survival"
    link_scale = "log-hazard"
    likelihood_name = "piecewise hazard regression"
    outcome_kind = "event"
    time_argument = "time"
    mean_range = (0.0, 1.0)
    periods = PERIODS

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", positive("horizon", self.horizon))
        choice("estimand", self.estimand, ("survival", "rmst"))

    @property
    def glm(self) -> Regression:
        return PiecewiseHazard(self)

    @property
    def likelihood(self) -> Likelihood:
        return PeriodOfEvent(self)

    @property
    def simulator(self) -> "Weibull":
        return Weibull(self.glm, self)

    @property
    def effect_name(self) -> str:
        return f"{self.estimand}_difference"

    @property
    def effect_label(self) -> str:
        if self.estimand == "rmst":
            return f"difference in restricted mean survival time to {self.horizon:g}"
        return f"difference in survival probability at time {self.horizon:g}"

    @property
    def largest_effect(self) -> float:
        return self.horizon if self.estimand == "rmst" else 1.0

    def trial_problem(self, outcome: Array, time: Array, treated: Array) -> str | None:
        for arm, members in (("control", ~treated), ("treated", treated)):
            last = time[members].max()
            all_had_events = outcome[members & (time == last)].all()
            if last < self.horizon and not (all_had_events and time.max() >= self.horizon):
                return (
                    f"horizon={self.horizon:g} is past the follow-up of the {arm} arm, which ends "
                    f"at {last:g}. Choose an earlier horizon, in the units of the time column"
                )
        if not outcome[time <= self.horizon].any():
            return f"no event occurs by horizon={self.horizon:g}. Check event= and the time unit"
        return None

    def edges(self, outcome: Array, time: Array, group: Array) -> Array:
        """Period limits, from the trial alone: halfway between equal lengths and equal events."""
        times, counts = np.unique(
            time[(group < 2) & (outcome > 0) & (time > 0) & (time < self.horizon)],
            return_counts=True,
        )
        progress = (np.cumsum(counts) / (counts.sum() + 1) + times / self.horizon) / 2
        steps = np.linspace(0, 1, self.periods + 1)
        return np.interp(steps, [0, *progress, 1], [0, *times, self.horizon])

    def rows(self, outcome: Array, time: Array, group: Array, entry: Array | None = None) -> Rows:
        arrays = np.broadcast_arrays(outcome, time, group, 0.0 if entry is None else entry)
        studies = zip(*arrays, strict=True)
        return Rows(*map(np.stack, zip(*(self._rows(*study) for study in studies), strict=True)))

    def _rows(self, outcome: Array, time: Array, group: Array, entry: Array) -> Rows:
        edges = self.edges(outcome, time, group)
        event = (outcome > 0) & (time <= self.horizon)
        time = np.minimum(time, self.horizon)
        last = np.searchsorted(edges[1:-1], time)
        credit, timing = np.ones(len(time)), np.full((2, self.periods), 0.5)
        first = np.searchsorted(edges[:-1], entry)
        start = np.where(first > 0, edges[first], -np.inf) if first.any() else None
        for code in np.unique(group[first <= last]):
            members = (group == code) & (first <= last)
            credit[members], position = _within_period(
                time[members], event[members], None if start is None else start[members], edges
            )
            if code < 2:
                timing[code] = position
            elif time[members].max() < edges[(final := last[members].max()) + 1]:
                # This source's follow-up stops inside a period, so it cannot speak for all of it.
                cut_short = members & (last == final)
                if not event[cut_short].all():
                    event[cut_short], credit[cut_short] = False, 0.0
        period = np.arange(self.periods)[:, None]
        size = (period < last) + (period == last) * np.where(event, 1.0, credit)
        response = (period == last) & event & (first <= last)
        return Rows(response.astype(float), size * (period >= first), self._readout(edges, timing))

    def _readout(self, edges: Array, timing: Array) -> Array:
        """Coefficients, per arm, of the survival curve at the edges."""
        readout = np.zeros((2, self.periods + 1))
        if self.estimand == "survival":
            readout[:, -1] = 1
        else:
            readout[:, :-1] += np.diff(edges) * timing
            readout[:, 1:] += np.diff(edges) * (1 - timing)
        return readout


@dataclass(frozen=True)
class PiecewiseHazard(Regression):
    family: Survival

    def link(self, mean: Array) -> Array:
        eta = np.log(-np.log1p(-np.clip(mean, BOUNDARY, 1 - BOUNDARY)))
        return np.where(mean < 1 - BOUNDARY, eta, CERTAIN_EVENT)

    def moments(self, eta: Array) -> Moments:
        hazard = np.minimum(_hazard(eta), LARGEST_HAZARD)
        mean = -np.expm1(-hazard)
        return Moments(mean, mean * np.exp(-hazard), hazard / mean)

    def log_kernel(self, eta: Array, response: Array) -> Array:
        hazard = _hazard(eta)
        return response * np.log(-np.expm1(-hazard)) - (1 - response) * hazard

    def curvature(self, eta: Array, response: Array, moments: Moments) -> Array:
        with_event = moments.gain * (1 - moments.mean) * np.maximum(moments.gain - 1, 0)
        return response * with_event + (1 - response) * moments.gain * moments.mean

    def expected(self, eta: Array, readout: Array) -> tuple[Array, Array]:
        hazard = np.minimum(_hazard(eta), LARGEST_HAZARD)
        terms = readout[..., 1:, None] * np.exp(-np.cumsum(hazard, axis=-2))
        later = np.flip(np.cumsum(np.flip(terms, -2), axis=-2), -2)
        return readout[..., :1] + later[..., 0, :], -hazard * later

    def course(self, levels: Array, cell: Array, linear: Array, periods: Array) -> Iterator[Array]:
        cumulative, risk = np.cumsum(_hazard(levels), axis=-1), _hazard(linear)
        return (np.exp(-cumulative[..., period][:, cell] * risk) for period in periods)

    def draw(self, mean: Array, size: Array, noise: Array, rng: np.random.Generator) -> Array:
        # The risk sets stay as observed.
        return (rng.random(mean.shape) < mean).astype(float)

    def redraw(
        self,
        eta: Array,
        noise: Array,
        outcome: Array,
        time: Array,
        group: Array,
        entry: Array | None,
        uniform: Array,
    ) -> tuple[Array, Array]:
        edges, hazard, target = (
            self.family.edges(outcome, time, group),
            _hazard(eta),
            -np.log(uniform),
        )
        entry = np.zeros(len(time)) if entry is None else entry
        survived = np.clip((entry - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        target = target + (hazard * survived).sum(axis=0)
        before = np.cumsum(hazard, axis=0) - hazard
        event_time = np.diff(edges) @ np.clip((target - before) / hazard, 0, 1)
        censored = np.minimum(np.where(outcome > 0, np.inf, time), self.family.horizon)
        event = (target < hazard.sum(axis=0)) & (event_time <= censored)
        return event.astype(float), np.maximum(np.where(event, event_time, censored), entry)


@dataclass(frozen=True)
class PeriodOfEvent(Likelihood):
    """The outcome is the period of the event, from 0, or `PERIODS` if none was seen."""

    family: Survival

    tally_label = "Share with an event by the horizon"
    outcome_label = f"Period of the event ({PERIODS} is none seen)"

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        event, first = response.any(axis=0), (size > 0).argmax(axis=0)
        follow_up = first + size.sum(axis=0)
        for code in np.unique(group):
            members = group == code
            follow_up[members] = _potential_follow_up(
                first[members], follow_up[members], event[members]
            )
        return {
            "observed": np.where(event, response.argmax(axis=0), PERIODS),
            "first_period": first,
            "follow_up": follow_up,
        }

    def observe(
        self,
        levels: Tensor,
        cell: Tensor,
        linear: Tensor,
        noise: Tensor,
        data: Mapping[str, Tensor],
    ) -> Tensor:
        """``P(no event to period j) = exp(−Σ exp(η_j) · share of period j under follow-up)``."""
        import pymc as pm

        return pm.CustomDist(
            OUTCOME,
            pm.math.exp(levels),
            cell,
            pm.math.exp(linear),
            data["first_period"],
            data["follow_up"],
            dist=_draw_period,
            logp=_period_logp,
            signature="(c,p),(),(),(),()->()",
            class_name="PeriodOfEvent",
            observed=data["observed"],
            dims="patient",
        )

    def expected(self, levels: Tensor, cell: Tensor, linear: Tensor, readout: Tensor) -> Tensor:
        import pytensor.tensor as pt

        hazard, risk = pt.exp(levels), pt.exp(linear)
        if self.family.estimand == "survival":
            return pt.exp(-hazard.sum(axis=-1)[cell] * risk)
        cumulative = hazard @ np.triu(np.ones((PERIODS, PERIODS)))
        return readout[0] + pt.exp(-cumulative[cell] * risk[:, None]) @ readout[1:]

    def tally(self, observed: Array) -> Array:
        return observed < PERIODS


def _draw_period(
    hazard: Tensor, cell: Tensor, risk: Tensor, first: Tensor, follow_up: Tensor, size: Tensor
) -> Tensor:
    import pymc as pm

    period = np.arange(PERIODS)
    followed = (follow_up[:, None] - period).clip(0, 1) * (first[:, None] <= period)
    endured = pm.Exponential.dist(risk, size=size)
    return ((hazard[cell] * followed).cumsum(axis=-1) < endured[..., None]).sum(axis=-1)


def _period_logp(
    period: Tensor, hazard: Tensor, cell: Tensor, risk: Tensor, first: Tensor, follow_up: Tensor
) -> Tensor:
    import pytensor.tensor as pt

    event = period < PERIODS
    last = pt.minimum(period, pt.minimum(pt.floor(follow_up), PERIODS - 1)).astype("int64")
    index, share = cell * PERIODS + last, (follow_up - last).clip(0, 1)
    before = (hazard @ _BETWEEN).ravel()[index * PERIODS + first] * risk
    during = hazard.ravel()[index] * risk
    # Both branches are differentiated, so the unused one must not see a share of 0.
    ended = pt.log1mexp(-during * pt.switch(event, share, 1))
    return pt.switch(event, ended, -during * share) - before


def _potential_follow_up(first: Array, follow_up: Array, event: Array) -> Array:
    """Those with an event get a later end of follow-up, from the curve of censoring.

    The likelihood does not depend on it. It lets replicates be censored as the patients were.
    """
    ends, curve = kaplan_meier(follow_up, ~event, np.where(first > 0, first, -np.inf))
    uniform = np.random.default_rng(0).random(len(event))
    level = uniform * curve[np.searchsorted(ends, follow_up)]
    later = np.append(ends, PERIODS)[np.searchsorted(-curve[1:], -level)]
    return np.where(event, np.maximum(later, follow_up), follow_up)


@dataclass(frozen=True)
class Weibull(Simulator):
    family: Survival

    def true_mean(self, eta: Array, shape: Array | float) -> Array:
        """Under the Weibull curve ``S(t) = exp(−e^η h (t/h)^shape)``, h the horizon."""
        from scipy.special import gamma, gammainc

        total = _hazard(eta) * self.family.horizon
        if self.family.estimand == "survival":
            return np.exp(-total)
        return (
            self.family.horizon
            * gamma(1 + 1 / shape)
            * gammainc(1 / shape, total)
            / total ** (1 / shape)
        )

    def simulate(
        self, eta: Array, time: Array, noise: Array, shape: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        scaled = rng.standard_exponential(eta.shape) / (_hazard(eta) * self.family.horizon)
        event_time = self.family.horizon * scaled ** (1 / shape)
        return (event_time <= time).astype(float), np.minimum(event_time, time)

    @property
    def midpoints(self) -> Array:
        """The times at which `events` and `variance` need the share of patients still followed."""
        return self.family.horizon * (np.arange(STEPS) + 0.5) / STEPS

    def _curve(self, eta: Array, shape: float) -> Array:
        cumulative = self.family.horizon * np.linspace(0, 1, STEPS + 1) ** shape
        return np.exp(-np.minimum(_hazard(eta)[..., None] * cumulative, LARGEST_HAZARD))

    def events(self, eta: Array, shape: float, followed: Array) -> Array:
        """The chance that an event is seen by the horizon."""
        return -np.diff(self._curve(eta, shape)) @ followed

    def variance(self, eta: Array, shape: float, followed: Array) -> Array:
        """n times the variance of the Kaplan-Meier estimand: ``∫ A(t)² d(1/S(t)) / followed(t)``.

        A is S at the horizon, or for a restricted mean the area under S from t to the horizon.
        """
        curve = self._curve(eta, shape)
        at_stake = curve[..., -1:]
        if self.family.estimand == "rmst":
            areas = (curve[..., 1:] + curve[..., :-1]) * self.family.horizon / (2 * STEPS)
            at_stake = np.cumsum(areas[..., ::-1], axis=-1)[..., ::-1] - areas / 2
        return (at_stake**2 * np.diff(1 / curve)) @ (1 / followed)

    def spike_size(self, outcome: Array, time: Array, effect: float) -> tuple[float, float]:
        """The factor on all times that comes nearest the effect. The curve has steps."""
        longest = time.max() / self.family.horizon
        factors = np.geomspace(min(1 / longest, 1), 50, 400)
        gains = [
            self.observed_mean(outcome, time * f) - self.observed_mean(outcome, time)
            for f in factors
        ]
        best = int(np.abs(np.array(gains) - effect).argmin())
        if not min(gains) <= effect <= max(gains):
            return np.nan, np.nan
        return (float(factors[best]), gains[best]) if effect else (1.0, 0.0)

    def spike(
        self, outcome: Array, time: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return outcome, time * size

    def observed_mean(self, outcome: Array, time: Array) -> float:
        times, curve = kaplan_meier(time, (outcome > 0) & (time <= self.family.horizon))
        return float(
            curve[-1]
            if self.family.estimand == "survival"
            else curve @ np.diff([0, *times, self.family.horizon])
        )


def kaplan_meier(time: Array, event: Array, start: Array | None = None) -> tuple[Array, Array]:
    """The distinct event times, and the curve before the first and after each.

    A patient is at risk after `start`, and up to `time`.
    """
    times, counts = np.unique(time[event], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    if start is not None:
        at_risk -= len(time) - np.searchsorted(np.sort(start), times)
    return times, np.concatenate([[1.0], np.cumprod(1 - counts / at_risk)])


def _hazard(eta: Array) -> Array:
    return np.exp(np.clip(eta, -100, 100))


def _within_period(
    time: Array, event: Array, start: Array | None, edges: Array
) -> tuple[Array, Array]:
    """What one group's Kaplan-Meier curve S says about the inside of each period (a, b].

    A patient censored at c counts as ``(1/S(c) − 1/S(a)) / (1/S(b) − 1/S(a))`` of a survivor, the
    share that makes the life table equal S. Also returns the mean position of each period's events.
    """
    times, curve = kaplan_meier(time, event, start)
    inverse = 1 / np.maximum(curve, BOUNDARY)
    at_edge = inverse[np.concatenate([[0], np.searchsorted(times, edges[1:], side="right")])]
    width, last = np.diff(edges), np.searchsorted(edges[1:-1], time)
    gained = inverse[np.searchsorted(times, time, side="right")] - at_edge[last]
    span = np.diff(at_edge)[last]
    credit = np.divide(gained, span, out=(time - edges[last]) / width[last], where=span > 0)

    period, drop = np.searchsorted(edges[1:-1], times), -np.diff(curve)
    total = np.bincount(period, drop, len(width))
    moment = np.bincount(period, drop * (times - edges[period]) / width[period], len(width))
    return credit, np.divide(moment, total, out=np.full(len(width), 0.5), where=total > 0)
