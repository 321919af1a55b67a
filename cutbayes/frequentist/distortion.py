"""How the external controls differ from the trial's, by source and by subgroup."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from cutbayes.arguments import Array
from cutbayes.frequentist.flexibility import with_terms
from cutbayes.frequentist.glm import (
    Fit,
    Glm,
    first_shift,
    source_shifts,
    strata_design,
    subgroup_shifts,
)
from cutbayes.frequentist.noise import NoiseSd, estimate_noise, precision_weighted, stabilised
from cutbayes.frequentist.score import patient_scores, score_test
from cutbayes.study.patients import Patients

# A stratum's variance takes this many degrees of freedom from its source's, to steady small ones.
LENT_DEGREES = 2.0


class Distortions:
    """Two nested models: a shift per source, and a shift per source and subgroup.

    The patients' weights must be frequencies.
    """

    def __init__(self, patients: Patients, noise_sd: NoiseSd) -> None:
        self.patients = stabilised(patients)
        self.saturated = Glm(
            self.patients, strata_design(patients, subgroup_shifts(patients))
        ).fit()
        self.noise = estimate_noise(self.saturated, noise_sd)
        self._unequal = patients.family.linear and noise_sd == "by_source"

    @cached_property
    def by_subgroup(self) -> Fit:
        weighted = precision_weighted(self.saturated, self.noise)
        if weighted is self.patients:
            return self.saturated
        return Glm(weighted, self.saturated.model.design).fit(self.saturated.coefficients)

    @cached_property
    def by_source(self) -> Fit:
        patients = self.by_subgroup.patients
        return Glm(patients, strata_design(patients, source_shifts(patients))).fit()

    @property
    def of_rows(self) -> Array:
        """One study's shifts and their errors, (2, source and row). Factors are fitted in turn."""
        if not self.patients.levels:
            return np.array(shift_estimates(self.by_subgroup))[:, 0]
        patients, parts = self.by_source.patients, []
        for terms in self._level_terms:
            added = terms.reshape(-1, terms.shape[-1])
            fit = Glm(with_terms(patients, added), strata_design(patients)).fit()
            pair = np.array([fit.coefficients[0], np.sqrt(np.diag(fit.covariance[0]))])
            parts.append(pair[:, -len(added) :].reshape(2, *terms.shape[:2]))
        return np.concatenate(parts, axis=-1).reshape(2, -1)

    @property
    def by_factor(self) -> Array:
        """For each overlapping factor, the p-value that its levels are distorted alike."""
        scores = (
            [patient_scores(self.by_source, term[None]) for source in terms for term in source]
            for terms in self._level_terms
        )
        return np.array([score_test(np.array(own)) for own in scores])

    @property
    def _level_terms(self) -> Iterator[Array]:
        """For each factor, who is in each (source, level)."""
        patients, levels = self.patients, self.patients.levels
        assert levels is not None
        sources = patients.stratum[0] == 2 + np.arange(patients.n_sources)[:, None, None]
        for factor in range(patients.n_factors):
            yield sources * patients.membership[0, levels.factor == factor]

    @property
    def occupied(self) -> Array:
        """Which (batch, source, subgroup) have any external patient."""
        patients = self.patients
        counts = patients.by_stratum(patients.weight)
        return counts.reshape(len(counts), -1, patients.n_subgroups)[:, 2:] > 0

    @property
    def degrees(self) -> Array:
        return np.maximum(self.occupied.sum(axis=-1) - 1, 0).sum(axis=-1)

    @property
    def p_value(self) -> Array:
        """The test of a common distortion: by likelihood ratio, F if noise was estimated."""
        fits, degrees = (self.by_subgroup, self.by_source), np.maximum(self.degrees, 1)
        residual, divisor = np.maximum(self.noise.degrees[:, 0], 1), degrees
        if self._unequal:
            fits, residual, divisor = self._welch(degrees)
        ratio = np.maximum(2 * (fits[0].objective - fits[1].objective), 0)
        known = np.isinf(residual).all()
        p_value = chdtrc(degrees, ratio) if known else fdtrc(degrees, residual, ratio / divisor)
        usable = (self.degrees > 0) & fits[0].converged & fits[1].converged
        return np.where(usable, p_value, np.nan)

    def _welch(self, degrees: Array) -> tuple[tuple[Fit, Fit], Array, Array]:
        """Both fits with a variance per stratum, and the F distribution of their ratio.

        This is Welch's test in the general form of Johansen (1980), Biometrika 67, 85–92.
        """
        patients, fit = self.patients, self.saturated

        def total(rows: Array) -> Array:
            return patients.by_stratum(rows[:, 0])

        squares = total(patients.mass * (patients.response - fit.moments.mean) ** 2)
        room = np.maximum(total(patients.mass) - total(fit.leverage), 0) + LENT_DEGREES
        variance = (squares + LENT_DEGREES * self.noise.value[:, patients.stratum_source]) / room
        weighted = replace(patients, size=patients.size / patients.by_patient(variance)[:, None])
        full, common = (
            Glm(weighted, strata_design(patients, shifts(patients))).fit()
            for shifts in (subgroup_shifts, source_shifts)
        )
        a = np.maximum((total(full.leverage - common.leverage) ** 2 / room).sum(axis=1), 1e-12)
        divisor = degrees + 2 * a - 6 * a / (degrees + 2)
        return (full, common), degrees * (degrees + 2) / (3 * a), divisor


def shift_estimates(fit: Fit) -> tuple[Array, Array]:
    """The shift coefficients of a `strata_design` and their standard errors."""
    shifts = slice(first_shift(fit.patients), fit.model.n_cells)
    return fit.coefficients[:, shifts], np.sqrt(np.diagonal(fit.covariance, 0, 1, 2)[:, shifts])
