"""The paper's estimators, which harmonize a pooled regression's differences, and their errors.

Harmonizing the patients' error terms gives P S P' without forming S. Where the step u is estimated,
its own error terms join them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.influence import (
    Derivative,
    Errors,
    over_causes,
    overall_of,
    with_average,
    with_estimated_weights,
)
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.frequentist.variance import normal_estimates, t_estimates
from cutbayes.harmonization import cut_covariance, harmonizing_step, shift
from cutbayes.model.columns import over_periods
from cutbayes.model.design import Design
from cutbayes.model.glm import solve
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import Residuals
from cutbayes.model.regression import Effects
from cutbayes.model.specification import Primary
from cutbayes.model.trial_fit import TrialFit

# The largest change of a linear predictor in a finite difference.
NUDGE = 1e-6


def component(design: Design, name: str) -> Effects:
    """The regression behind "trial_only", "pooled" or "weighted"."""
    if name == "trial_only" or not design.patients.n_sources:
        return design.trial_fit.effects
    return design.pooled if name == "pooled" else design.weighted


def overall_effect(design: Design) -> Array:
    if isinstance(primary := design.model.primary, Primary):
        return np.full(design.patients.batch, primary.estimate)
    return design.primary_fit.overall


def initial(design: Design, method: Method) -> Effects:
    """The estimate that is harmonized."""
    if not method.is_bias_directed:
        return component(design, "weighted")
    return design.aligned


def step(design: Design, method: Method) -> Array:
    """u, (study, row)."""
    prevalence = design.trial.prevalence
    if not isinstance(method.direction, str):
        direction = prevalence @ method.direction
    elif method.direction == "identity":
        direction = prevalence
    elif method.direction == "bias":
        direction = design.aligned_at_trial.bias_matrix.sum(axis=-1) / design.patients.n_factors
    else:
        direction = np.vecdot(component(design, "weighted").fisher_covariance, prevalence[:, None])
        if design.patients.family.linear and method.lam < np.inf:
            # λ is in units of Σ, so the residual variance must be part of it.
            direction = direction * design.distortions.noise.value[:, :1]
    return harmonizing_step(direction, prevalence, method.lam, method.fraction)


class PapersEstimators:
    """Their errors are for the trial's own patients: no term counts the sampling of covariates."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._errors: dict[tuple[Effects, str, Contrast], Array] = {}  # which analyses share

    def point(self, name: str, method: Method, contrast: Contrast) -> Array:
        trial, prevalence = self.design.trial, self.design.trial.prevalence
        if name != "harmonized":
            expected = with_average(component(self.design, name).expected, prevalence)
            effects = contrast.of(trial.family, expected, trial.event_timing)
            return effects.reshape(len(effects), -1)
        start, overall = initial(self.design, method), overall_effect(self.design)
        effects = shift(start.estimate, overall, prevalence, step(self.design, method))
        rows = with_average(effects, prevalence)
        if method.is_full:
            rows[:, -1] = np.where(np.isnan(rows[:, -1]), np.nan, overall)
        return rows

    def estimates(self, name: str, method: Method, contrast: Contrast) -> Estimates:
        """One analysis with "sandwich", "analytic" or "cut" standard errors."""
        values, patients = self.point(name, method, contrast), self.design.patients
        if name == "trial_only":
            errors = self._trial_errors(self.design.trial_fit, method, contrast)
            patients = self.design.trial
        elif name != "harmonized":
            errors = self._regression_errors(component(self.design, name), method, contrast)
        elif method.interval == "cut":
            errors = self._regression_errors(initial(self.design, method), method, contrast)[:, :-1]
            flat, overall = errors.reshape(*errors.shape[:2], -1), self.overall_variance(method)
            return cut_interval(values, flat @ flat.mT, overall, patients.prevalence)
        else:
            errors = self.harmonized_errors(method)
        terms = Errors(errors, np.zeros((*errors.shape[:2], 0)))
        if method.interval == "sandwich":
            trial = self.design.trial_fit
            own = partial(Derivative.of, trial.effects, contrast)
            return t_estimates(values, terms, patients, trial, own)
        return normal_estimates(values, terms)

    def harmonized_errors(self, method: Method) -> Array:
        """Those of ``initial + u · gap``."""
        design = self.design
        start, trial, primary = initial(design, method), design.trial, design.primary_fit
        errors = self._regression_errors(start, method, Contrast())
        of_gap = -errors[:, -1:]
        of_gap[..., : trial.n_trial] += self._trial_errors(primary, method, Contrast())[:, -1:]
        steps = with_average(step(design, method), trial.prevalence)
        errors = errors + steps[..., None, None] * of_gap
        if step_is_estimated(design, method):
            gap = primary.overall - overall_of(start, start.estimate)
            residuals = design.trial_fit.residuals if method.is_bias_directed else design.residuals
            of_rows = _errors(step_influence(design, method), residuals, method)
            of_step = with_average(of_rows, trial.prevalence)
            errors[..., : of_step.shape[-1]] += gap[:, None, None, None] * of_step
        return errors

    def overall_variance(self, method: Method) -> Array:
        if isinstance(primary := self.design.model.primary, Primary):
            return np.array([primary.se**2])
        errors = self._trial_errors(self.design.primary_fit, method, Contrast())
        return (errors[:, -1] ** 2).sum(axis=(1, 2))

    def _trial_errors(self, fit: TrialFit, method: Method, contrast: Contrast) -> Array:
        key = (fit.effects, method.interval, contrast)
        if key not in self._errors:
            self._errors[key] = _own_errors(fit.effects, fit.residuals, method, contrast)
        return self._errors[key]

    def _regression_errors(self, effects: Effects, method: Method, contrast: Contrast) -> Array:
        design, key = self.design, (effects, method.interval, contrast)
        if key not in self._errors:
            errors = _own_errors(effects, design.residuals, method, contrast)
            if effects.patients is not design.patients and method.interval == "sandwich":
                errors = with_estimated_weights(design, errors)
            self._errors[key] = errors
        return self._errors[key]


def _errors(influence: Array, residuals: Residuals, method: Method, causes: int = 1) -> Array:
    """Independent error terms, (study, effect, period or 1, patient). Overwrites `influence`."""
    if method.interval != "sandwich":
        return np.multiply(influence, residuals.sd[:, None], out=influence)
    return over_causes(over_periods(influence * residuals.corrected[:, None]), causes)


def _own_errors(
    effects: Effects, residuals: Residuals, method: Method, contrast: Contrast
) -> Array:
    trial = effects.patients.trial
    if contrast == Contrast() and trial.n_arms == 2 and trial.family.causes == 1:
        loadings = with_average(effects.loadings, trial.prevalence)  # which needs no Jacobian
    else:
        loadings = Derivative.of(effects, contrast).loadings
    return _errors(effects.fit.influence(loadings), residuals, method, trial.family.causes)


def cut_interval(point: Array, cov: Array, overall: Array, prevalence: Array) -> Estimates:
    """The paper's cut interval: V_cut around the harmonized estimate."""
    cov = with_average(cut_covariance(cov, overall, prevalence), prevalence)
    cov = with_average(cov.mT, prevalence)
    cov[:, -1, -1] = overall
    return Estimates(point, np.sqrt(np.diagonal(cov, 0, 1, 2)), cov=cov[0])


def step_is_estimated(design: Design, method: Method) -> bool:
    from_model = isinstance(method.direction, str) and method.direction != "identity"
    return from_model and not design.patients.family.linear


def step_influence(design: Design, method: Method) -> Array:
    """u's derivative in each response: (batch, subgroup, period, patient).

    For the bias direction these are the trial's patients alone.
    """
    prevalence = design.patients.prevalence
    if method.is_bias_directed:
        fit, effects = design.trial_fit.stabilised.fit, design.aligned_at_trial
        direction, jacobian = _bias_direction(effects)
        jacobian = jacobian[..., effects.regression.shared_with(design.trial_fit.regression)[0]]
    else:
        fit = component(design, "weighted").fit
        direction, jacobian = _variance_direction(component(design, "weighted"), prevalence)
    scale = np.vecdot(step(design, method), prevalence) / np.vecdot(direction, prevalence)
    unscaled = harmonizing_step(direction, prevalence, method.lam)[..., None]
    jacobian = scale[:, None, None] * (jacobian - unscaled * (prevalence[:, None] @ jacobian))
    return fit.influence(solve(fit.information, jacobian.mT).mT)


def _bias_direction(effects: Effects) -> tuple[Array, Array]:
    """b = Gv and its derivative in the coefficients. v regresses being external on the design."""
    fit, patients = effects.fit, effects.fit.patients
    external = np.arange(patients.cell.shape[1]) >= patients.n_trial
    totals = fit.glm.project((fit.working_weights * external)[:, None])
    v = solve(fit.information, totals.mT).mT
    jacobian = _curvature(effects, v) + _reweighting(effects, external - fit.glm.predictor(v))
    return np.vecdot(effects.gradient, v), jacobian


def _variance_direction(effects: Effects, prevalence: Array) -> tuple[Array, Array]:
    """Σπ = Gv and its derivative in the coefficients, where v = (M'WM)⁻¹G'π."""
    v = prevalence[:, None] @ effects.loadings
    through_v = [
        prevalence[:, None] @ _curvature(effects, row)
        for row in np.split(effects.loadings, prevalence.shape[1], axis=1)
    ]
    jacobian = _curvature(effects, v) + np.concatenate(through_v, axis=1)
    jacobian -= _reweighting(effects, effects.fit.glm.predictor(v))
    return np.vecdot(effects.gradient, v), jacobian


def _curvature(effects: Effects, along: Array) -> Array:
    """G's derivative along one vector of coefficients, (batch, 1, coefficient)."""
    model = effects.fit.glm
    reach = np.abs(model.predictor(along)).max(axis=(2, 3))
    length = NUDGE / np.where(reach > 0, reach, 1)
    moved = effects.at(effects.fit.coefficients + length * along[:, 0])
    return (moved.gradient - effects.gradient) / length[..., None]


def _reweighting(effects: Effects, rows: Array) -> Array:
    """The derivative of G (M'WM)⁻¹ M'W `rows` that comes from the last W."""
    fit = effects.fit
    nudged = replace(fit.patients, offset=fit.patients.offset + NUDGE)
    moved = replace(fit.glm, patients=nudged).at(fit.coefficients)
    slope = (moved.working_weights - fit.working_weights) / NUDGE
    return fit.glm.project(fit.glm.predictor(effects.loadings) * (slope[:, None] * rows))
