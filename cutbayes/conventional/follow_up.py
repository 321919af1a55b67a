"""Who is at risk at each time, and the Kaplan-Meier and Aalen-Johansen curves."""

from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array

# Of the mean time. It is that of R's survival package.
TIED_WITHIN = float(np.sqrt(np.finfo(float).eps))


def tied(times: Array) -> Array:
    """Times that differ only by round-off all become the least of them."""
    distinct, position = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > TIED_WITHIN * distinct.mean()
    return distinct[is_new][np.cumsum(is_new) - 1][position].reshape(times.shape)


class FollowUp(NamedTuple):
    time: Array
    status: Array
    entry: Array
    weight: Array  # membership of the row

    def take(self, chosen: Array) -> "FollowUp":
        return FollowUp(*(values[chosen] for values in self))

    def at_risk(self, times: Array) -> Array:
        """After entry, and up to the patient's time."""
        start = np.where(self.entry > 0, self.entry, -np.inf)
        return self._from(self.time, times) - self._from(start, times)

    def while_at_risk(self, times: Array, values: Array) -> Array:
        """Each patient's sum of the `values` over those `times` at which they were at risk."""
        sums, start = np.append(0, np.cumsum(values)), np.where(self.entry > 0, self.entry, -np.inf)
        return np.diff(sums[np.searchsorted(times, [start, self.time], "right")], axis=0)[0]

    def on_event(self, times: Array, values: Array, status: int = 1) -> Array:
        """Each patient's value at the time of their event, or 0 if it is not among the `times`."""
        has_value = (self.status == status) & np.isin(self.time, times)
        return np.where(has_value, np.append(values, 0)[np.searchsorted(times, self.time)], 0)

    def _from(self, values: Array, times: Array) -> Array:
        """The weight of the patients whose value is not below each time."""
        order = np.argsort(values)
        later = np.append(np.cumsum(self.weight[order][::-1])[::-1], 0)
        return later[np.searchsorted(values[order], times)]

    def steps(self) -> tuple[Array, ...]:
        """Each time, the number at risk, the hazards of the event and of any, and S before it."""
        times, step = np.unique(self.time, return_inverse=True)
        at_risk = self.at_risk(times)
        hazard, of_any = (
            np.bincount(step, self.weight * events) / np.where(at_risk > 0, at_risk, np.inf)
            for events in (self.status == 1, self.status > 0)
        )
        before = np.append(1.0, np.cumprod(np.maximum(1 - of_any, 0)))[:-1]
        return times, at_risk, hazard, of_any, before

    @staticmethod
    def ends_before(time: Array | float, steps: tuple[Array, ...]) -> Array:
        """Whether follow-up has ended by then, with some patients still free of any event."""
        times, _, _, of_any, before = steps
        return (time > times[-1]) & (before[-1] * (1 - of_any[-1]) > 1e-12)

    def curve(self, grid: Array, incidence: bool) -> Array:
        """Kaplan-Meier survival, or the event's Aalen-Johansen incidence. NaN past follow-up."""
        if not len(self.time):
            return np.full(len(grid), np.nan)
        times, _, hazard, of_any, before = steps = self.steps()
        free = np.append(before, before[-1] * max(1 - of_any[-1], 0))
        values = np.append(0.0, np.cumsum(before * hazard)) if incidence else free
        curve = values[np.searchsorted(times, grid, "right")]
        return np.where(self.ends_before(grid, steps), np.nan, curve)
