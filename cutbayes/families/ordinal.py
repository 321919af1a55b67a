"""Ordered levels: a difference in the mean level, the win odds and a cumulative odds ratio.

The chance of stopping at a level, given that it was reached, is a hazard. So the steps between
levels are periods, and an arm's expected outcome is its chance of lying above each level.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array, Rng, finite_array
from cutbayes.compat import Tensor
from cutbayes.conventional import ordinal
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.errors import InputError
from cutbayes.families.base import Observed, Responses
from cutbayes.families.generator import (
    Finished,
    Generator,
    Given,
    Labels,
    Levels,
    Outcomes,
    over_patients,
    positive_by_subgroup,
)
from cutbayes.families.hazards import Hazards, hazard_of
from cutbayes.families.wording import Wording

# Each level adds a coefficient to every cell. A longer scale is as well taken for continuous.
MOST_LEVELS = 30
_WORDING = Wording(
    "mean level",
    {"odds_ratio": "cumulative odds ratio of a higher level"},
    {"odds_ratio": "proportional odds ratio of a higher level"},
    definition="The levels, lowest first, are {levels}.",
    definitions={
        "difference": "Levels that are numbers count as such, and others as 1, 2, 3 and so on.",
        "control": "Each arm's outcome is its mean level.",
        "treated": "Each arm's outcome is its mean level.",
        "win_odds": "The win odds are the odds that a treated patient has a higher level than a "
        "control, with ties split evenly.",
        "odds_ratio": "The cumulative odds ratio pools the odds ratios of all the splits of the "
        "scale, as Mantel and Haenszel's does. It does not assume proportional odds, and equals "
        "the common odds ratio if they hold.",
    },
    periods="levels",
    periods_model="It models the chance of stopping at each level, having reached it, with a "
    "complementary log-log link. Each arm has its own chance at each level.",
)


@dataclass(frozen=True, eq=False)
class OrdinalGenerator(Generator):
    """Proportional odds: the log-odds of lying above a level are its threshold plus η."""

    family: Any  # `Ordinal`
    thresholds: Array = field(default_factory=lambda: np.zeros(0))

    arguments = ("control_shares", "odds_ratio")

    def configured(self, given: Given, subgroups: Labels, sources: Labels) -> Self:
        """`control_shares` hold over all covariates, where the baseline is 0."""
        shares = np.zeros(0) if given["control_shares"] is None else given["control_shares"]
        shares, count = finite_array("control_shares", shares), len(self.family.levels)
        if shares.shape != (count,) or shares.min() < 0 or np.count_nonzero(shares) < 2:
            raise InputError(
                f"control_shares needs the controls' share at each of the {count} levels, lowest "
                "first. None may be negative, and at least two must be above 0."
            )
        above = (1 - shares.cumsum()[:-1] / shares.sum()).clip(1e-9, 1 - 1e-9)
        averaged = partial(over_patients, expit, sd=given["patient_sd"])
        ratio = positive_by_subgroup("odds_ratio", given, subgroups)
        return replace(
            self,
            noise=np.zeros(len(sources)),
            link_effect=None if ratio is None else np.log(ratio),
            thresholds=self.link_for(averaged, above, "control_shares"),
        )

    def description(self) -> dict[str, object]:
        return super().description() | {"levels": [self.thresholds, self.family.scores]}

    def draw(self, eta: Array, arm: Array, source: int, rng: Rng) -> Outcomes:
        return self.at_quantiles(eta, arm, rng.random(eta.shape), rng)

    def at_quantiles(self, eta: Array, arm: Array, uniform: Array, rng: Rng) -> Outcomes:
        position = np.searchsorted(-self.thresholds, eta + logit(uniform))
        return position.astype(float), self._times(eta.shape, rng)

    def patient_mean(self, eta: Array, arm: int) -> Array:
        return self.family.outcome(expit(eta[..., None] + self.thresholds), None)

    def curves(self, levels: Levels) -> Array:
        return over_patients(expit, levels.eta[..., None] + self.thresholds, levels.sd)

    def _shares(self, outcome: Array) -> Array:
        return np.bincount(outcome.astype(int), minlength=len(self.family.levels)) / len(outcome)

    def arguments_like(self, study: Finished) -> dict[str, Any]:
        """The shape is that of the whole trial, and each subgroup's `control_mean` shifts it."""
        shares = self._shares(study.sources[0].outcome)
        return {"levels": self.family.levels, "control_shares": shares.tolist()}

    def distortions_like(self, study: Finished, shifts: Array) -> Array:
        """The mean change in the log-odds, when the hazards of stopping are multiplied."""
        above = (1 - self._shares(study.sources[0].outcome).cumsum()[:-1]).clip(1e-3, 1 - 1e-3)
        changes = logit(above ** np.exp(shifts[:, None])) - logit(above)
        return np.average(changes, 1, above * (1 - above))

    def patient_information(
        self, study: Finished, means: Array, measure: str, given: Given
    ) -> Array:
        """From the trial's shares, shifted to each mean.

        The ratios follow Whitehead (1993), Statistics in Medicine 12, 2257–2271.
        """
        of_trial = self._shares(study.sources[0].outcome)
        above = (1 - of_trial.cumsum()[:-1]).clip(1e-9, 1 - 1e-9)
        curves = expit(np.linspace(-10, 10, 401)[:, None] + logit(above))
        shares, scores = -np.diff(curves, prepend=1, append=0), np.array(self.family.scores)
        untied = 1 - (shares**3).sum(axis=1)
        values = {"odds_ratio": untied / 3, "win_odds": 3 / (4 * untied)}
        variance = shares @ scores**2 - (shares @ scores) ** 2
        return np.asarray(np.interp(means, shares @ scores, values.get(measure, variance)))

    def effect_size(self, controls: Observed, effect: float) -> tuple[float, float]:
        """The share of patients to move up a level, or if negative, down."""
        mean = partial(self.family.observed_mean, time=controls.time)
        room = abs(mean(self._moved(controls.outcome, np.sign(effect))) - mean(controls.outcome))
        return (effect / max(room, 1e-300), effect) if abs(effect) <= room else (np.nan, np.nan)

    def _moved(self, outcome: Array, step: Array) -> Array:
        return np.clip(outcome + step, 0, self.family.periods)

    def with_effect(self, outcome: Array, time: Array, size: Array, rng: Rng) -> Outcomes:
        moves = rng.random(outcome.shape) < np.abs(size)
        return self._moved(outcome, np.where(moves, np.sign(size), 0)), time

    def resampled_curves(self, controls: Observed, size: float) -> Array:
        before = self._shares(controls.outcome)
        moved = self._shares(self._moved(controls.outcome, np.sign(size)))
        return 1 - np.cumsum([before, before + abs(size) * (moved - before)], axis=1)[:, :-1]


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
    wording = _WORDING
    generator = OrdinalGenerator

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

    def scored(self, outcome: Array) -> Array:
        return np.take(self.scores, outcome.astype(int))
