"""Standardized effects of a fitted model, and how the data move them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.glm import Fit, over_periods, solve


class Effects:
    """θ_k: treated minus control expected outcome, averaged over subgroup k's trial patients."""

    def __init__(self, fit: Fit, control_weight: float = 1.0) -> None:
        """With a `control_weight` of 0, these are the treated arm's means."""
        self.fit = fit
        trial, size = fit.patients.trial, fit.patients.n_subgroups
        members = replace(trial, stratum=trial.stratum % size)

        def by_row(values: Array) -> Array:
            return members.by_cell(values)[..., : trial.n_rows]

        total = by_row(trial.weight)
        total = np.where(total > 0, total, 1)
        strata = fit.model.on_strata(fit.coefficients) + fit.model.offset
        means, gradients = [], []
        for arm in (0, 1):
            cells, terms = slice(arm * size, (arm + 1) * size), trial.in_arm(arm)
            linear = fit.coefficients[:, None, fit.model.n_cells :] @ terms
            eta = members.by_patient(strata[..., cells]) + linear
            value, slope = trial.family.glm.expected(eta, trial.readout[:, arm])
            slope = slope * trial.weight[:, None]
            on_cells = np.einsum("bjk,kjc->bkc", by_row(slope), fit.model.design[cells])
            on_terms = by_row(over_periods(slope)[:, None] * terms).mT
            means.append(by_row(value * trial.weight) / total)
            gradients.append(np.concatenate([on_cells, on_terms], axis=-1) / total[..., None])
        both_arms = (trial.by_cell(trial.weight) > 1e-9).all(axis=1)
        usable = (fit.converged & both_arms)[:, None]
        self.estimate: Array = np.where(usable, means[1] - control_weight * means[0], np.nan)
        self.gradient: Array = gradients[1] - control_weight * gradients[0]

    @cached_property
    def loadings(self) -> Array:
        """G (M'WM)⁻¹, (batch, subgroup, coefficient)."""
        return solve(self.fit.information, self.gradient.mT).mT

    @property
    def fisher_covariance(self) -> Array:
        """G (M'WM)⁻¹ G'."""
        return self.loadings @ self.gradient.mT

    @property
    def influence(self) -> Array:
        """Each effect's derivative in each response: (batch, subgroup, period, patient)."""
        return self.fit.influence(self.loadings)

    @cached_property
    def bias_matrix(self) -> Array:
        """``B = G (M'WM)⁻¹ M'W M₂``, where M₂ marks the external patients of each subgroup."""
        fit, patients = self.fit, self.fit.patients
        weight = fit.row_information
        if patients.levels:
            rows = over_periods(fit.model.on_rows(self.loadings) * weight[:, None])
            return rows * (patients.stratum[:, None] > 1) @ patients.membership.mT
        by_cell = fit.model.on_strata(self.loadings) * patients.by_stratum(weight)[:, None]
        terms = patients.by_stratum(over_periods(weight)[:, None] * patients.covariates)
        by_stratum = by_cell.sum(axis=2) + self.loadings[..., fit.model.n_cells :] @ terms
        size = patients.n_subgroups
        return by_stratum.reshape(len(by_stratum), size, -1, size)[:, :, 2:].sum(axis=2)
