"""What one analyst's model is made from: patients, labels, and the scales of the priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.noise import NoiseSd
from cutbayes.model.priors import Priors
from cutbayes.study.compression import compress
from cutbayes.study.model import TRIAL
from cutbayes.study.patients import Patients, Terms


@dataclass(frozen=True, eq=False)
class Design:
    """Every scale and centre comes from the trial alone."""

    centred: Patients  # with covariates centred on the trial
    terms: Terms
    subgroups: tuple[str, ...]
    sources: tuple[str, ...]
    priors: Priors
    shrinkage: bool | str
    noise_sd: NoiseSd
    pooled: Mapping[str, Array] = field(default_factory=dict)  # in place of `across`'s default

    @cached_property
    def patients(self) -> Patients:
        """With covariates as the model takes them."""
        centre = self.terms.centre[: self.n_slopes] * self.priors.raw_units
        origin = np.r_[np.zeros(self.centred.own_terms.start), centre]
        return replace(self.centred, covariates=self.centred.covariates + origin[:, None])

    @cached_property
    def merged(self) -> Patients:
        """Fewer rows, with the same likelihood."""
        return compress(self.patients)

    @property
    def n_slopes(self) -> int:
        return self.centred.n_terms - self.centred.own_terms.start

    @property
    def covariate_sd(self) -> Array:
        return self.terms.scale[: self.n_slopes]

    @cached_property
    def unit(self) -> float:
        """Of the priors, on the link scale."""
        trial = self.centred.trial
        own = trial.family.glm.link_unit(trial.response[0, 0], trial.weight[0])
        return 1.0 if self.priors.raw_units else own

    @property
    def slope_sd(self) -> Array:
        """The prior sd of each slope, per trial sd of its covariate."""
        per_sd = self.covariate_sd if self.priors.raw_units else np.ones(self.n_slopes)
        return self.priors.covariates * self.unit * per_sd

    @cached_property
    def typical_level(self) -> Array:
        """The trial's mean in each period on the link scale, steadied by the mean of them all."""
        trial = self.centred.trial
        if self.priors.raw_units:
            return np.zeros(trial.family.periods)
        events, mass = (trial.mass * trial.response)[0].sum(axis=1), trial.mass[0].sum(axis=1)
        extra = mass.mean() / 20
        return trial.family.glm.link((events + extra * events.sum() / mass.sum()) / (mass + extra))

    def across(self, name: str) -> Array:
        """The prior covariance of "baseline" or "effect" between subgroups, in units of its sd."""
        size, correlation = self.centred.n_subgroups, self.priors.correlation
        return self.pooled.get(name, (1 - correlation) * np.eye(size) + correlation)

    def level_sd(self, scale: float) -> float:
        """Of a level's term: as far as a subgroup departs from what all subgroups share."""
        return float(scale * np.sqrt(1 - self.priors.correlation) * self.unit)

    @property
    def noise_source(self) -> Array:
        """Which noise parameter each cell has."""
        return self.centred.stratum_source * (self.noise_sd != "common")

    @property
    def cell_dims(self) -> tuple[str, ...]:
        first = "population" if self.centred.levels else "subgroup"
        return (first, "period") if self.centred.family.periods > 1 else (first,)

    @property
    def coords(self) -> dict[str, tuple[str | int, ...]]:
        patients, is_common = self.centred, self.noise_sd == "common" and self.sources
        subgroups = self.subgroups if patients.n_subgroups == len(self.subgroups) else ("all",)
        groups = ("control", "treated", *self.sources)
        labels: dict[str, tuple[str | int, ...]] = {
            "subgroup": self.subgroups if patients.levels else subgroups,
            "population": subgroups if patients.levels else (),
            "cells": tuple(f"{label} ({group})" for group in groups for label in subgroups),
            "period": tuple(range(patients.family.periods)),
            "covariate": self.terms.names[: self.n_slopes],
            "source": self.sources,
            "noise_source": ("all",) if is_common else (TRIAL, *self.sources),
        }
        return {dim: own for dim, own in labels.items() if own}
