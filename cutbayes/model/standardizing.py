"""From a model's coefficients to each row's outcome, had all its patients been in one arm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.families import Family
from cutbayes.study.patients import Patients


class Profiles(NamedTuple):
    """The trial's patients, had they all been in one arm."""

    columns: Tensor  # (batch, column, patient)
    lookup: Callable[[Tensor], Tensor]  # from cells to these patients
    shares: Tensor  # (batch, row, patient), summing to 1 in each row
    event_timing: Tensor
    used: Tensor  # where the columns lie among the slopes
    n_trends: int = 0  # of the columns, as in `Patients`

    def expected(
        self, family: Family, levels: Tensor, slopes: Tensor, xp: ModuleType = np
    ) -> Tensor:
        """Each patient's, (batch, cause and period, patient).

        `levels` are (batch, cause, period, cell), and `slopes` are (batch, cause, column).
        """
        lookup, columns, slopes = self.lookup, self.columns, slopes[..., self.used]
        if count := self.n_trends:
            trend = (slopes[..., -count:] @ columns[..., -count:, :])[..., None, :]
            positions = family.period_positions.astype(trend.dtype)
            levels = lookup(levels) + trend * positions[:, None]
            slopes, columns = slopes[..., :-count], columns[..., :-count, :]
            lookup = _as_they_are
        expected = family.expected(
            levels, lookup, (slopes @ columns)[..., None, :], self.event_timing, xp
        )
        return expected.reshape((expected.shape[0], -1, expected.shape[-1]))


def standardized(
    family: Family,
    levels: Tensor,
    slopes: Tensor,
    arms: Sequence[Profiles],
    xp: ModuleType = np,
    frequencies: Array | None = None,
) -> Tensor:
    """Each row's mean expected outcome under each arm, (batch, row, arm, cause and period).

    With `frequencies`, (batch, patient), the means are weighted ones.
    """
    means = []
    for arm in arms:
        expected = arm.expected(family, levels, slopes, xp)
        if frequencies is not None:
            expected = expected * frequencies[:, None]
        means.append(arm.shares @ expected.swapaxes(1, 2))
    if frequencies is None:
        return xp.stack(means, axis=2)
    return np.stack(means, axis=2) / (frequencies @ arms[0].shares[0].T)[..., None, None]


def _as_they_are(values: Tensor) -> Tensor:
    return values


@dataclass(frozen=True)
class CellLookup:
    """Where an arm is one cell, it need be listed only once, and its level is broadcast."""

    cells: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        return values[..., self.cells]


def averaged_to(patients: Patients, rows: Array, overall: Array) -> Array:
    """Outcomes, (any, row, element), moved so that each factor averages to `overall`.

    A row takes more of the move the further it is from the outcome's bounds, and none passes
    them.
    """
    same_factor = patients.layout.factor[:, None] == patients.layout.factor
    averaging = same_factor * patients.prevalence[:, None] * patients.n_factors
    low, high = patients.family.mean_range

    def shared_out(rows: Array, room: Array) -> Array:
        room = room + 1e-100
        return rows + room * (overall[:, None] - averaging @ rows) / (averaging @ room)

    def distance(rows: Array, bound: float) -> Array:
        return np.abs(rows - bound) if np.isfinite(bound) else np.ones_like(rows)

    rows = rows.clip(low, high)
    rows = shared_out(rows, distance(rows, low) * distance(rows, high))
    if not ((rows < low) | (rows > high)).any():
        return rows
    rows = rows.clip(low, high)
    must_rise = overall[:, None] > averaging @ rows
    return shared_out(rows, np.where(must_rise, distance(rows, high), distance(rows, low)))
