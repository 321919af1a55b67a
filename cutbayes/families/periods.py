"""Censored times as periods of follow-up: the life table that the likelihood reads.

The likelihood records only the period of an event, which makes tied and zero times harmless. A
patient who enters late is at risk from the next period on, which assumes nothing about the hazard
inside a period.
"""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.base import BOUNDARY

PERIODS = 8


def kaplan_meier(time: Array, event: Array, start: Array | None = None) -> tuple[Array, Array]:
    """The distinct event times, and the curve before the first and after each.

    A patient is at risk after `start`, and up to `time`.
    """
    times, counts = np.unique(time[event], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    if start is not None:
        at_risk -= len(time) - np.searchsorted(np.sort(start), times)
    return times, np.concatenate([[1.0], np.cumprod(1 - counts / at_risk)])


def life_table(
    time: Array, event: Array, arm: Array, source: Array, entry: Array, edges: Array
) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """The response and size of each (period, patient), and each trial arm's Kaplan-Meier curve."""
    event, time = event & (time <= edges[-1]), np.minimum(time, edges[-1])
    first, last = np.searchsorted(edges[:-1], entry), np.searchsorted(edges[1:-1], time)
    start = np.where(first > 0, edges[first], -np.inf)
    n_arms, credit, curves = arm.max() + 1, np.ones(len(time)), []
    group = np.where(source > 0, n_arms + source - 1, arm)
    for code in np.unique(group[first <= last]):
        members = (group == code) & (first <= last)
        curve = kaplan_meier(time[members], event[members], start[members] if first.any() else None)
        credit[members] = _credit(time[members], *curve, edges)
        if code < n_arms:
            curves.append(curve)
        elif time[members].max() < edges[(final := last[members].max()) + 1]:
            # This source's follow-up stops inside a period, so it cannot speak for all of it.
            cut_short = members & (last == final)
            if not event[cut_short].all():
                event[cut_short], credit[cut_short] = False, 0.0
    period = np.arange(PERIODS)[:, None]
    size = (period < last) + (period == last) * np.where(event, 1.0, credit)
    response = (period == last) & event & (first <= last)
    return response.astype(float), size * (period >= first), curves


def at_edges(times: Array, curve: Array, edges: Array) -> Array:
    return curve[np.concatenate([[0], np.searchsorted(times, edges[1:], side="right")])]


def mean_by_period(values: Array, times: Array, curve: Array, edges: Array) -> Array:
    """Of one value for each event time, weighted by the curve's drops. It is 1/2 with no event."""
    period, drop = np.searchsorted(edges[1:-1], times), -np.diff(curve)
    total, moment = (np.bincount(period, weights, PERIODS) for weights in (drop, drop * values))
    return np.divide(moment, total, out=np.full(PERIODS, 0.5), where=total > 0)


def _credit(time: Array, times: Array, curve: Array, edges: Array) -> Array:
    """A patient censored at c in the period (a, b] counts as a part of a survivor:

        (1/S(c) − 1/S(a)) / (1/S(b) − 1/S(a))

    That makes the life table equal the Kaplan-Meier curve S.
    """
    inverse = 1 / np.maximum(curve, BOUNDARY)
    at_edge, last = at_edges(times, inverse, edges), np.searchsorted(edges[1:-1], time)
    gained = inverse[np.searchsorted(times, time, side="right")] - at_edge[last]
    span = np.diff(at_edge)[last]
    return np.divide(gained, span, out=(time - edges[last]) / np.diff(edges)[last], where=span > 0)


def potential_follow_up(first: Array, follow_up: Array, event: Array) -> Array:
    """Those with an event get a later end of follow-up, from the curve of censoring.

    The likelihood does not depend on it. It lets replicates be censored as the patients were.
    """
    ends, curve = kaplan_meier(follow_up, ~event, np.where(first > 0, first, -np.inf))
    uniform = np.random.default_rng(0).random(len(event))
    level = uniform * curve[np.searchsorted(ends, follow_up)]
    later = np.append(ends, PERIODS)[np.searchsorted(-curve[1:], -level)]
    return np.where(event, np.maximum(later, follow_up), follow_up)
