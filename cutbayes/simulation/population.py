"""A checked `Scenario` as arrays: its true effects, and the trials drawn from it."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array, Rng, child_seed
from cutbayes.families.generator import Generator, Levels
from cutbayes.simulation.dependence import Clusters, Visits
from cutbayes.simulation.profiles import Profiles
from cutbayes.simulation.trials import Trials
from cutbayes.study.columns import Columns
from cutbayes.study.records import Study


class Truth(NamedTuple):
    """By kind of patient."""

    control_mean: Array
    treated_level: Array  # the linear predictor
    effect: Array


@dataclass(frozen=True, eq=False)
class Population:
    """Patients come in *kinds*: the subgroups, or with overlapping factors their `profiles`.

    A patient's linear predictor is the level of their kind in their arm or source, plus their
    covariates' part. The family's `generator` does the rest.
    """

    template: Study
    generator: Generator
    counts: Array  # (group, subgroup or 1), where the groups are the two arms and then the sources
    baseline: Array
    effect: Array
    distortion: Array  # (source, kind)
    slopes: Array
    covariate_means: Array  # (source, covariate), trial first
    simple_randomization: bool
    fixed_covariates: bool
    profiles: Profiles | None = None
    clusters: Clusters | None = None
    visits: Visits | None = None

    @property
    def sizes(self) -> Array:
        return self.counts.sum(axis=1)

    @property
    def mix(self) -> Array:
        """(arm, kind): the trial's expected patients."""
        return self.counts[:2] * self.profiles.shares if self.profiles else self.counts[:2]

    @property
    def members(self) -> Array:
        """(row, kind)."""
        return self.profiles.members if self.profiles else np.eye(len(self.baseline), dtype=bool)

    @property
    def row_counts(self) -> Array:
        """(arm, row)."""
        return self.mix @ self.members.T

    def by_row(self, values: Array) -> Array:
        """The means of (kind, ...) in each row."""
        if self.profiles is None:
            return values
        weights = self.members * self.profiles.shares
        return np.tensordot(weights / weights.sum(axis=1, keepdims=True), values, 1)

    @property
    def patient_sd(self) -> float:
        """Of the linear predictor, among the patients of one kind and arm."""
        return float(np.linalg.norm(self.slopes))

    def description(self) -> dict[str, object]:
        """A new key must be left out while it has its default, or stored runs would not match."""
        study = self.template
        description = {
            "outcome": [study.family, study.estimand, study.horizon],
            "labels": [study.subgroups, study.sources],
            "counts": self.counts,
            "baseline": self.baseline,
            "effect": self.effect,
            "distortion": self.distortion,
            "covariates": [self.slopes, self.covariate_means, self.fixed_covariates],
            "simple_randomization": self.simple_randomization,
            "higher_is_better": study.higher_is_better,
            # The format has these three for every family.
            "hazard_shape": [1, 1],
            "exposure": [1, 1],
            "censoring": [],
        } | self.generator.description()
        if profiles := self.profiles:
            description["factors"] = [profiles.shares, *(f.values for f in profiles.factors)]
        for name, part in (("clusters", self.clusters), ("visits", self.visits)):
            if part:
                description[name] = astuple(part)
        return description

    @cached_property
    def truth(self) -> Truth:
        return self._truth_among(None, None)

    def _truth_among(self, kind: Array | None, of_covariates: Array | None) -> Truth:
        """The population, or trial patients of these kinds and with these covariates."""
        generator = self.generator

        def mean(eta: Array, arm: int = 1) -> Array:
            if kind is None:
                return generator.mean(eta, arm, self.patient_sd)
            means = generator.patient_mean(eta[kind] + of_covariates, arm)
            return np.bincount(kind, means) / np.bincount(kind)

        control = mean(self.baseline, arm=0)
        if generator.link_effect is None:
            treated = generator.link_for(mean, control + self.effect, "effect")
            return Truth(control, treated, self.effect)
        treated = self.baseline + generator.link_effect
        return Truth(control, treated, mean(treated) - control)

    def levels(self, treated: Array | None = None) -> Levels:
        """Perhaps with other linear predictors for the treated."""
        treated = self.truth.treated_level if treated is None else treated
        return Levels(np.column_stack([self.baseline, treated]), self.patient_sd)

    def means(self, treated: Array) -> Array:
        """(kind, arm), at these linear predictors of the treated."""
        mean, sd = self.generator.mean, self.patient_sd
        return np.column_stack([mean(self.baseline, 0, sd), mean(treated, 1, sd)])

    @cached_property
    def true_curves(self) -> Array:
        return self.by_row(self.generator.curves(self.levels()))

    def expected_events(self) -> Array | None:
        chances = self.generator.event_chances(self.levels())
        return None if chances is None else self.members @ np.vecdot(chances, self.mix.T)

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Each source has its own random stream, so the trial does not depend on the others."""
        cells = np.repeat(np.arange(self.counts.size), self.counts.ravel())
        source_starts = self.sizes.cumsum()[1:-1]
        parts, cluster, earlier, truth = [], None, None, self.truth
        for source, members in enumerate(np.split(cells, source_starts)):
            rng = np.random.default_rng(child_seed(seed, 0, index, source))
            group, kind = np.divmod(members[None], self.counts.shape[1])
            if self.profiles or (self.simple_randomization and source == 0):
                shares = self.mix.sum(axis=0) / self.sizes[:2].sum()
                kind = rng.choice(len(shares), (count, len(members)), p=shares)
            if self.fixed_covariates:
                fixed = np.random.default_rng(child_seed(seed, 1, source))
                covariates = self._covariates(source, 1, len(members), fixed)
            else:
                covariates = self._covariates(source, count, len(members), rng)
            of_covariates = self.slopes @ covariates
            if source == 0 and self.fixed_covariates and not self.simple_randomization:
                truth = self._truth_among(kind[0], of_covariates[0])
            external = self.baseline + self.distortion
            levels = np.vstack([self.baseline, truth.treated_level, external])
            eta = np.broadcast_to(levels[group, kind] + of_covariates, (count, len(members)))
            arm = (group[0] == 1).astype(int)
            if self.clusters and source == 0:
                cluster = self.clusters.members(self.sizes[:2], rng)
                uniform = self.clusters.uniforms(cluster, count, rng)
                outcome, time = self.generator.at_quantiles(eta, arm, uniform, rng)
            else:
                outcome, time = self.generator.draw(eta, arm, source, rng)
            if self.visits and source == 0:
                sd = np.sqrt(self.generator.noise[0])
                seen = self.visits.outcomes(outcome, eta, sd, arm, rng)
                outcome, earlier = seen[..., -1], seen[..., :-1]
            parts.append((kind, outcome, time, covariates))
        kind, outcome, time, covariates = map(_side_by_side, zip(*parts, strict=True))
        names = tuple(f"x{term + 1}" for term in range(len(self.slopes)))
        sd = covariates[..., : self.sizes[:2].sum()].std(axis=-1)
        return Trials(
            self.template,
            self.sizes,
            *(kind, outcome, time, Columns(names, covariates, np.zeros(len(names)), sd)),
            *(self.by_row(truth.effect), self.by_row(truth.control_mean)),
            profiles=self.profiles,
            cluster=cluster,
            earlier=earlier,
        )

    def _covariates(self, source: int, trials: int, size: int, rng: Rng) -> Array:
        shape = (trials if len(self.slopes) else 1, len(self.slopes), size)
        return rng.standard_normal(shape) + self.covariate_means[source, :, None]


def _side_by_side(parts: Sequence[Array]) -> Array:
    batch = max(len(part) for part in parts)
    filled = [np.broadcast_to(part, (batch, *part.shape[1:])) for part in parts]
    return np.concatenate(filled, axis=-1)
