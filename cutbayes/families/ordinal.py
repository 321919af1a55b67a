"""Ordered levels: a difference in the mean level, the win odds and a cumulative odds ratio.

The chance of stopping at a level, given that it was reached, is a hazard. So the steps between
levels are periods, and an arm's expected outcome is its chance of lying above each level.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.conventional import ordinal
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.errors import InputError
from cutbayes.families.base import Observed, Responses
from cutbayes.families.generator import Generator
from cutbayes.families.hazards import Hazards, hazard_of

# Each level adds a coefficient to every cell. A longer scale is as well taken for continuous.
MOST_LEVELS = 30


@dataclass(frozen=True)
class Ordinal(Hazards):
    """A patient's outcome is the position of their level, from 0."""

    levels: tuple[str, ...]
    scores: tuple[float, ...]  # in the mean level: the numbers themselves, or 1, 2, 3 for words

    name = "ordinal"
    likelihood_name = "continuation-ratio regression"
    outcome_kind = "level"
    tally_label = "Mean position on the scale"
    outcome_label = "Position on the scale, from 0"
    shape_words = "distribution over the levels"
    shift_scale = "log-odds"
    effect_name = "mean_difference"
    effect_label = "difference in mean level"
    measures = ("odds_ratio", "difference", "win_odds")
    generator = Generator

    def __post_init__(self) -> None:
        if not 3 <= len(self.levels) <= MOST_LEVELS:
            other = "binary" if len(self.levels) < 3 else "continuous"
            raise InputError(
                f"An ordinal outcome needs 3 to {MOST_LEVELS} levels, and this one has "
                f"{len(self.levels)}. Use family={other!r}."
            )

    @property
    def periods(self) -> int:  # type: ignore[override]
        return len(self.levels) - 1

    @property
    def outcome_range(self) -> tuple[float, float]:
        return min(self.scores), max(self.scores)

    def counted(self, outcome: Array, time: Array) -> dict[str, Array]:
        return {f"level {level}": outcome == at for at, level in enumerate(self.levels)}

    def conventional(self, sample: Sample) -> dict[str, Effect]:
        return ordinal.effects(sample, np.array(self.scores))

    def encode(
        self, outcome: Array, time: Array, arm: Array, source: Array, entry: Array | None = None
    ) -> Responses:
        level, step = outcome[:, None], np.arange(self.periods)[:, None]
        no_timing = np.zeros((1, arm.max() + 1, 0))
        return Responses(1.0 * (level == step), 1.0 * (level >= step), no_timing)

    def outcome(self, expected: Tensor, event_timing: Tensor) -> Tensor:
        return self.scores[0] + (expected * np.diff(self.scores)).sum(axis=-1)

    def data(self, response: Array, size: Array, group: Array) -> dict[str, Array]:
        return {
            "observed": (size - response).sum(axis=0).astype(int),
            "first_period": np.zeros(len(group), int),
            "follow_up": np.full(len(group), float(self.periods)),
        }

    def redraw(
        self, eta: Array, noise: Array, observed: Observed, uniform: Array
    ) -> tuple[Array, Array]:
        above = np.exp(-np.cumsum(hazard_of(eta), axis=0))
        return (uniform < above).sum(axis=0).astype(float), observed.time

    def shifted(self, eta: Array, uniform: Array, delta: float) -> tuple[Array, Array]:
        """Lowering the draw's log-odds raises those of lying above every level alike."""
        return eta, expit(logit(uniform) - delta)

    def observed_mean(self, outcome: Array, time: Array) -> float:
        return float(np.take(self.scores, outcome.astype(int)).mean())
