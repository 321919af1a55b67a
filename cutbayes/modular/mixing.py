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
from cutbayes.checks.check import Check, grade, not_run

CONVERGENCE, START = "second_stage_convergence", "second_stage_start"

# A mixed copy's gradient averages 0. This many of its own sds away, the copy has not mixed.
LARGEST_GRADIENT = 2.5
FEWEST_EFFECTIVE = 6.0
FALSE_ALARMS = 0.001
# Running only the copies that failed selects on their draws, which is harmless if they are few.
MOST_SELECTED = 0.01


@dataclass(frozen=True, eq=False)
class Mixing:
    """Statistics of the latest chain of each copy, which `record` fills in."""

    gradient: Array  # |mean| / sd of the gradient, in the worst coordinate
    side: Array  # ±1, by coordinate: after tuning, was the copy on the side that it started on?
    drift: Array  # second half minus first, in sds, by coordinate and for the log density
    effective: Array  # draws, from the lag-one autocorrelation, by coordinate
    diverging: Array  # the share of its chain's steps
    batch_size: Array  # the number of copies in its chain

    @classmethod
    def of_size(cls, copies: int, size: int) -> Self:
        shapes = [(), (size,), (size + 1,), (size,), (), ()]
        return cls(*(np.zeros((copies, *shape)) for shape in shapes))

    def of_copies(self, copies: Array) -> Self:
        return type(self)(*(values[copies] for values in vars(self).values()))

    def record(self, copies: Array, centres: Array, trace: Mapping[str, Array]) -> None:
        z, gradient = trace["z"], trace["gradient"]
        ratio = np.abs(gradient.mean(axis=1)) / gradient.std(axis=1)
        is_still = np.ptp(z, axis=1) == 0
        self.gradient[copies] = np.where(is_still, np.inf, np.nan_to_num(ratio)).max(axis=1)
        self.side[copies] = trace["side"] * np.sign(z[:, 0] - centres)
        series = np.concatenate([z, trace["logp"][..., None]], axis=-1)
        early, late = (half.mean(axis=1) for half in np.array_split(series, 2, axis=1))
        self.drift[copies] = np.nan_to_num((late - early) / series.std(axis=1), posinf=0, neginf=0)
        # 1 − ρ is half the mean squared jump, in variances.
        jump = np.nan_to_num((np.diff(z, axis=1) ** 2).mean(axis=1) / z.var(axis=1) / 2)
        self.effective[copies] = z.shape[1] * np.minimum(jump, 1) / (2 - np.minimum(jump, 1))
        self.diverging[copies] = trace["diverging"].mean()
        self.batch_size[copies] = len(copies)

    @property
    def unmixed(self) -> Array:
        return self.gradient > LARGEST_GRADIENT

    @property
    def fewest_effective(self) -> float:
        """In the slowest coordinate, of a typical copy."""
        return float(np.median(self.effective, axis=0).min())

    @property
    def divergences(self) -> float:
        """How many to expect if each copy took one step alone. Any copy can stop a whole chain."""
        return float((-np.log1p(-np.minimum(self.diverging, 0.999)) / self.batch_size).sum())

    @property
    def is_hopeless(self) -> bool:
        """Clearly more copies are unmixed or divergent than the checks allow."""
        return bool(self.unmixed.sum() + self.divergences > 2 * MOST_SELECTED * len(self.gradient))

    @property
    def start_score(self) -> float:
        """The largest z-score for staying on the starting side, or for drifting. Both are
        symmetric about 0 once the chain is stationary, whatever the module.
        """
        scores = np.hstack([self.side, self.drift])
        spread = np.sqrt((scores**2).sum(axis=0))
        return float((np.abs(scores.sum(axis=0)) / np.where(spread > 0, spread, 1)).max())

    @property
    def start_limit(self) -> float:
        return float(-ndtri(FALSE_ALARMS / 2 / (self.side.shape[1] + self.drift.shape[1])))

    def checks(self, pilot_rhat: float, abandoned: bool) -> list[Check]:
        return [_convergence(self, pilot_rhat, abandoned), _start(self)]

    def to_repeat(self) -> Array:
        """The copies that need a longer chain."""
        everyone = (
            self.unmixed.mean() > MOST_SELECTED
            or self.fewest_effective < FEWEST_EFFECTIVE
            or self.start_score > self.start_limit
            or self.divergences >= 1
        )
        return np.flatnonzero(self.unmixed | everyone)


def gelman_rubin(chains: Array) -> float:
    """Gelman and Rubin's R-hat, in the worst coordinate of (chain, draw, coordinate)."""
    if len(chains) < 2:
        return 1.0
    between, within = chains.mean(axis=1).var(axis=0, ddof=1), chains.var(axis=1).mean(axis=0)
    return float(np.sqrt(1 + np.nan_to_num(between / within, nan=np.inf).max()))


def not_sampled(reason: str) -> list[Check]:
    return [not_run(CONVERGENCE, reason), not_run(START, reason)]


def _convergence(copies: Mixing, pilot_rhat: float, abandoned: bool) -> Check:
    count, unmixed = len(copies.unmixed), int(copies.unmixed.sum())
    size = copies.fewest_effective
    findings = {
        f"{unmixed:,} of its {count:,} copies did not mix": unmixed > 0,
        f"a typical copy made only {size:.1f} effective draws": size < FEWEST_EFFECTIVE,
        f"about {copies.divergences:.0f} draws diverged": copies.divergences >= 1,
        f"chains from different starts disagree (R-hat {pilot_rhat:.2f}), as with several modes": (
            pilot_rhat > 1.2
        ),
        "the longest chains were abandoned, since too many of the first failed": abandoned,
    }
    if not (found := [finding for finding, present in findings.items() if present]):
        message = f"All {count:,} copies mixed, and chains from different starts agree."
        return Check(CONVERGENCE, pilot_rhat, "ok", message)
    fails = max(unmixed, copies.divergences) > MOST_SELECTED * count or size < 3 or pilot_rhat > 2
    message = (
        f"In the second stage, {'; '.join(found)}. Reparameterize the suspect module, as by "
        "non-centring a hierarchy, or raise tune, which limits the length of its chains."
    )
    return Check(CONVERGENCE, pilot_rhat, grade(True, fails or abandoned), message)


def _start(copies: Mixing) -> Check:
    score, limit = copies.start_score, copies.start_limit
    if score <= limit:
        return Check(START, score, "ok", "The copies neither recall their starts nor drift.")
    message = (
        f"The second stage's copies recall their starts or still drift (z = {score:.1f}), so the "
        "suspect module's variables may be wrong. Raise tune, or reparameterize that module."
    )
    return Check(START, score, grade(True, score > 2 * limit), message)
