"""What a trial is sized for, and its population at other sizes and with no effect."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.simulation.methods import Rule
from cutbayes.simulation.population import Population
from cutbayes.study.clusters import FEWEST_IN_AN_ARM


@dataclass(frozen=True, eq=False)
class Goal:
    """That one row of a population meets a rule with some power."""

    population: Population
    label: str
    power: float
    rule: Rule

    def __post_init__(self) -> None:
        rule, effect = self.rule, self._effect(self.population.truth.treated_level)
        if abs(effect) <= 1e-12:  # round-off
            effect = 0.0
        if rule.margin(effect) <= 0:
            raise InputError(
                f"The true effect in {self.label!r} is {effect:.3g}, which is not {rule.direction} "
                f"{rule.threshold:g}, so no trial of any size has that power. Set the scenario's "
                "effect or its ratio, or the rule's direction."
            )
        if self.power <= (chance := 1 - rule.prob):
            raise InputError(f"power={self.power:g} is no more than chance gives, {chance:g}.")

    def __str__(self) -> str:
        return f"“{self.label}” a power of {self.power:.0%} for {self.rule}"

    @property
    def rows(self) -> Array:
        """Which kinds of patient belong to the row."""
        is_row = [self.label in (k, OVERALL) for k in self.population.template.subgroups]
        return self.population.members[is_row].any(axis=0)

    def size_for(self, smallest_cell: int) -> int:
        population, arms = self.population, self.population.sizes[:2]
        size = smallest_cell * arms.sum() / population.row_counts.min()
        if population.profiles:  # whose rows have their sizes only on average
            size *= 3
        if population.clusters:
            fewest = FEWEST_IN_AN_ARM * population.clusters.size + len(population.members)
            size = max(size, fewest * arms.sum() / arms.min())
        return math.ceil(size)

    def resized(self, n: int) -> Population:
        """With n trial patients. The cells with the largest remainders are rounded up."""
        counts = self.population.counts.copy()
        cells, remainder = np.divmod(n * counts[:2].ravel(), counts[:2].sum())
        cells[np.argsort(-remainder, kind="stable")[: n - cells.sum()]] += 1
        counts[:2] = cells.reshape(2, -1)
        return replace(self.population, counts=counts)

    def _effect(self, treated: Array, population: Population | None = None) -> float:
        """The true one on the rule's measure, given the treated arm's linear predictors."""
        population = population or self.population
        measure = self.rule.measure_in(population.template)
        if measure.needs == "curves":
            outcomes = population.generator.curves(population.levels(treated))
        else:
            outcomes = population.means(treated)
        return float(measure.of(self.average(outcomes, population)))

    def average(self, values: Array, population: Population) -> Array:
        """Of values by subgroup, over the row's trial patients."""
        return np.average(values[self.rows], 0, population.mix.sum(axis=0)[self.rows])

    def at_threshold(self, population: Population, drift: float = 0) -> Population:
        """With the row's true effect on the rule's threshold."""
        threshold, baseline = self.rule.threshold, population.baseline
        if self.rule.measure == DIFFERENCE:
            effect = np.full(len(baseline), threshold)
        elif self.rule.measure == "ratio":
            effect = population.truth.control_mean * (threshold - 1)
        else:  # these do not average over subgroups, so one shift on the link scale is sought
            shift = brentq(lambda x: self._effect(baseline + x, population) - threshold, -15, 15)
            effect = np.diff(population.means(baseline + shift))[:, 0]
        effect = np.where(self.rows, effect, population.effect)
        distortion = population.distortion + np.where(self.rows, drift, 0)
        generator = replace(population.generator, link_effect=None)
        return replace(population, effect=effect, generator=generator, distortion=distortion)

    def log_rank_size(self) -> float | None:
        """``n = (z_α + z_β)² V / μ²``, for a score with mean μ and null variance V per patient."""
        population, rule = self.population, self.rule
        score = population.generator.log_rank(population.levels(), population.mix.T)
        if score is None or population.clusters:
            return None
        excess, variance = (by_subgroup[self.rows].sum() for by_subgroup in score)
        if rule.threshold != MEASURES[rule.measure].null or (excess < 0) != rule.wants_higher:
            return math.nan
        z = ndtri(rule.prob) + ndtri(self.power)
        return float(np.ceil(population.counts[:2].sum() * z**2 * variance / excess**2))
