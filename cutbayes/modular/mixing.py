"""Whether the copies of the second stage have mixed and forgotten their starts.

A copy's chain is short, so it is judged alone only on a gross failure. Subtler ones are found by
pooling the copies, which are independent. The tests are cutbayes's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtri

from cutbayes.arguments import Array

# A mixed copy's gradient averages 0. This many of its own sds away, the copy has not mixed.
LARGEST_SLOPE = 2.5
FEWEST_EFFECTIVE = 6.0
FALSE_ALARMS = 0.001
# Running only the copies that failed selects on their draws, which is harmless if they are few.
MOST_SELECTED = 0.01


@dataclass(frozen=True, eq=False)
class Mixing:
    """Statistics of the latest chain of each copy, which `record` fills in."""

    slope: Array  # |mean| / sd of the gradient, in the worst coordinate
    side: Array  # ±1, by coordinate: after tuning, was the copy on the side that it started on?
    drift: Array  # second half minus first, in sds, by coordinate and for the log density
    effective: Array  # draws, from the lag-one autocorrelation, by coordinate
    diverging: Array  # the share of its chain's steps
    company: Array  # the number of copies in its chain

    @classmethod
    def of_size(cls, copies: int, size: int) -> Self:
        shapes = [(), (size,), (size + 1,), (size,), (), ()]
        return cls(*(np.zeros((copies, *shape)) for shape in shapes))

    def of_copies(self, copies: Array) -> Self:
        return type(self)(*(values[copies] for values in vars(self).values()))

    def record(self, copies: Array, centres: Array, trace: Mapping[str, Array]) -> None:
        z, slope = trace["z"], trace["slope"]
        ratio = np.abs(slope.mean(axis=1)) / slope.std(axis=1)
        is_still = np.ptp(z, axis=1) == 0
        self.slope[copies] = np.where(is_still, np.inf, np.nan_to_num(ratio)).max(axis=1)
        self.side[copies] = trace["side"] * np.sign(z[:, 0] - centres)
        series = np.concatenate([z, trace["logp"][..., None]], axis=-1)
        early, late = (half.mean(axis=1) for half in np.array_split(series, 2, axis=1))
        self.drift[copies] = np.nan_to_num((late - early) / series.std(axis=1), posinf=0, neginf=0)
        # 1 − ρ is half the mean squared jump, in variances.
        jump = np.nan_to_num((np.diff(z, axis=1) ** 2).mean(axis=1) / z.var(axis=1) / 2)
        self.effective[copies] = z.shape[1] * np.minimum(jump, 1) / (2 - np.minimum(jump, 1))
        self.diverging[copies] = trace["diverging"].mean()
        self.company[copies] = len(copies)

    @property
    def unmixed(self) -> Array:
        return self.slope > LARGEST_SLOPE

    @property
    def fewest_effective(self) -> float:
        """In the slowest coordinate, of a typical copy."""
        return float(np.median(self.effective, axis=0).min())

    @property
    def divergences(self) -> float:
        """How many to expect if each copy took one step alone. Any copy can stop a whole chain."""
        return float((-np.log1p(-np.minimum(self.diverging, 0.999)) / self.company).sum())

    @property
    def is_hopeless(self) -> bool:
        """Clearly more copies are unmixed or divergent than the checks allow."""
        return bool(self.unmixed.sum() + self.divergences > 2 * MOST_SELECTED * len(self.slope))

    @property
    def memory(self) -> float:
        """The largest z-score for staying on the starting side, or for drifting. Both are
        symmetric about 0 once the chain is stationary, whatever the module.
        """
        scores = np.hstack([self.side, self.drift])
        spread = np.sqrt((scores**2).sum(axis=0))
        return float((np.abs(scores.sum(axis=0)) / np.where(spread > 0, spread, 1)).max())

    @property
    def most_memory(self) -> float:
        return float(-ndtri(FALSE_ALARMS / 2 / (self.side.shape[1] + self.drift.shape[1])))

    def to_repeat(self) -> Array:
        """The copies that need a longer chain."""
        everyone = (
            self.unmixed.mean() > MOST_SELECTED
            or self.fewest_effective < FEWEST_EFFECTIVE
            or self.memory > self.most_memory
            or self.divergences >= 1
        )
        return np.flatnonzero(self.unmixed | everyone)


def disagreement(chains: Array) -> float:
    """Gelman and Rubin's R-hat, in the worst coordinate of (chain, draw, coordinate)."""
    if len(chains) < 2:
        return 1.0
    between, within = chains.mean(axis=1).var(axis=0, ddof=1), chains.var(axis=1).mean(axis=0)
    return float(np.sqrt(1 + np.nan_to_num(between / within, nan=np.inf).max()))
