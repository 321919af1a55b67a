"""How the external controls differ from the trial's, by source and by subgroup."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from cutbayes.arguments import Array
from cutbayes.estimators.glm import Fit, Glm, source_shifts, strata_design, subgroup_shifts
from cutbayes.estimators.noise import NoiseSd, estimate_noise, precision_weighted, stabilised
from cutbayes.study.patients import Patients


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
        """The likelihood-ratio test of a common distortion: an F test if noise was estimated."""
        ratio = np.maximum(2 * (self.by_subgroup.objective - self.by_source.objective), 0)
        degrees, residual = np.maximum(self.degrees, 1), np.maximum(self.noise.degrees[:, 0], 1)
        known = np.isinf(residual).all()
        p_value = chdtrc(degrees, ratio) if known else fdtrc(degrees, residual, ratio / degrees)
        usable = (self.degrees > 0) & self.by_subgroup.converged & self.by_source.converged
        return np.where(usable, p_value, np.nan)


def shift_estimates(fit: Fit) -> tuple[Array, Array]:
    """The shift coefficients of a `strata_design` and their standard errors."""
    shifts = slice(2 * fit.patients.n_subgroups * fit.patients.family.periods, fit.model.n_cells)
    return fit.coefficients[:, shifts], np.sqrt(np.diagonal(fit.covariance, 0, 1, 2)[:, shifts])
