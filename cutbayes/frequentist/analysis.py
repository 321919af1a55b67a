"""Pooled, weighted, trial-only and harmonized point estimates for a batch of studies."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.distortion import Distortions
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.glm import Fit, Glm, source_shifts, strata_design
from cutbayes.frequentist.method import Method, Primary
from cutbayes.frequentist.noise import NoiseSd, stabilised
from cutbayes.frequentist.weights import WeightRule, as_frequencies, weighting
from cutbayes.harmonization import harmonizing_step, shift
from cutbayes.study.patients import Patients

T = TypeVar("T")


def plain_effects(patients: Patients) -> Effects:
    return Effects(Glm(patients, strata_design(patients)).fit())


class Analysis:
    """The fits that the estimators share, each made once.

    `trial` may give the trial as built without the external data, so that the overall effect
    cannot depend on them even in its last digit.
    """

    def __init__(
        self, patients: Patients, rule: WeightRule = None, trial: Patients | None = None
    ) -> None:
        self.patients, self.rule, self.trial = patients, rule, trial or patients.trial
        self.weighting = weighting(patients, rule)
        weights = patients.weight * self.weighting.values
        self.weighted_patients = patients if rule is None else replace(patients, weight=weights)
        self._made: dict[Any, Any] = {}

    def once(self, key: Any, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def primary(self, name: str) -> Effects:
        return self.once(name, lambda: plain_effects(self.trial.for_primary(name)))

    def steady_primary(self, name: str) -> Effects:
        """The primary analysis of the `stabilised` trial."""
        patients = self.primary(name).fit.patients
        steady = stabilised(patients)
        if steady is patients:
            return self.primary(name)
        return self.once(("steady", name), lambda: plain_effects(steady))

    def distortions(self, noise_sd: NoiseSd) -> Distortions:
        def make() -> Distortions:
            if self.rule is None:
                return Distortions(self.patients, noise_sd)
            return Distortions(as_frequencies(self.patients, self.weighting.values), noise_sd)

        return self.once(("distortions", noise_sd), make)

    @cached_property
    def pooled(self) -> Effects:
        return plain_effects(self.patients)

    @cached_property
    def weighted(self) -> Effects:
        return self.pooled if self.rule is None else plain_effects(self.weighted_patients)

    @cached_property
    def aligned(self) -> Effects:
        """The weighted fit with shifts between the sources that average to zero."""
        patients = self.weighted_patients
        totals = np.array([patients.weight[:, rows].sum() for rows in patients.source_slices[1:]])
        used = np.flatnonzero(totals)
        if len(used) < 2:
            return self.weighted
        contrasts = (source_shifts(patients) - totals / totals.sum())[..., used[1:]]
        return Effects(Glm(patients, strata_design(patients, contrasts)).fit())

    def trial_columns(self, model: Glm) -> Array:
        """Where the trial's coefficients lie in a model that may add shifts and external terms."""
        cells = self.primary("stratified").fit.model.n_cells
        return np.r_[:cells, model.n_cells : model.n_cells + self.trial.n_terms]

    def at_trial_fit(self, model: Glm) -> Fit:
        """A model of all the patients, at the trial-only coefficients and no shifts."""
        trial = self.steady_primary("stratified").fit
        point = np.zeros((len(trial.coefficients), model.n_cells + model.patients.n_terms))
        point[:, self.trial_columns(model)] = trial.coefficients
        return model.at(point)

    @cached_property
    def bias_effects(self) -> Effects:
        """The aligned model as B needs it, with G and W at the trial-only fit."""
        if self.patients.family.linear:
            return self.aligned
        return Effects(self.at_trial_fit(self.aligned.fit.model))

    def initial(self, method: Method) -> Effects:
        """The estimate that is harmonized."""
        return self.aligned if method.is_bias_directed else self.weighted

    def step(self, method: Method) -> Array:
        """u, (batch, subgroup)."""
        prevalence = self.patients.prevalence
        if not isinstance(method.direction, str):
            direction = prevalence @ method.direction
        elif method.direction == "identity":
            direction = prevalence
        elif method.direction == "bias":
            direction = self.bias_effects.bias_matrix.sum(axis=-1) / self.patients.n_factors
        else:
            direction = np.vecdot(self.weighted.fisher_covariance, prevalence[:, None])
            if self.patients.family.linear and method.lam < np.inf:
                # λ is in units of Σ, so the residual variance must be part of it.
                noise = self.distortions(method.noise_sd).noise
                direction = direction * noise.value[:, :1]
        return harmonizing_step(direction, prevalence, method.lam, method.fraction)

    def overall(self, primary: str | Primary) -> Array:
        if isinstance(primary, Primary):
            return np.full(self.patients.batch, primary.estimate)
        effects = self.primary(primary)
        return np.vecdot(effects.estimate, effects.fit.patients.prevalence)

    def point(self, name: str, method: Method) -> Array:
        """One analysis's effects followed by their weighted average, (batch, subgroup + 1)."""
        prevalence = self.patients.prevalence
        if name != "harmonized":
            return with_average(self.component(name).estimate, prevalence)
        overall = self.overall(method.primary)
        effects = shift(self.initial(method).estimate, overall, prevalence, self.step(method))
        rows = with_average(effects, prevalence)
        if method.is_full:
            rows[:, -1] = np.where(np.isnan(rows[:, -1]), np.nan, overall)
        return rows

    def component(self, name: str) -> Effects:
        return self.primary("stratified") if name == "trial_only" else getattr(self, name)


def with_average(effects: Array, prevalence: Array) -> Array:
    return np.concatenate([effects, np.vecdot(effects, prevalence)[..., None]], axis=-1)
