"""How the data move the paper's step u, which a nonlinear family estimates from the outcomes.

An error in u is multiplied by the gap between the overall and the pooled estimate. Under a
distortion that gap does not shrink with the trial, so the error belongs in the standard error.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.estimators import bias_effects, component, step
from cutbayes.frequentist.method import Method
from cutbayes.harmonization import harmonizing_step
from cutbayes.model.design import Design
from cutbayes.model.glm import solve
from cutbayes.model.regression import Effects

# The largest change of a linear predictor in a finite difference.
NUDGE = 1e-6


def step_is_estimated(design: Design, method: Method) -> bool:
    from_model = isinstance(method.direction, str) and method.direction != "identity"
    return from_model and not design.patients.family.linear


def step_influence(design: Design, method: Method) -> Array:
    """u's derivative in each response: (batch, subgroup, period, patient).

    For the bias direction these are the trial's patients alone.
    """
    prevalence = design.patients.prevalence
    if method.is_bias_directed:
        fit, effects = design.steady_primary().fit, bias_effects(design)
        direction, jacobian = _bias_direction(effects)
        jacobian = jacobian[..., effects.model.shared_with(design.primary().model)[0]]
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
    external = np.arange(patients.stratum.shape[1]) >= patients.n_trial
    totals = fit.model.project((fit.row_information * external)[:, None])
    v = solve(fit.information, totals.mT).mT
    jacobian = _curvature(effects, v) + _reweighting(effects, external - fit.model.on_rows(v))
    return np.vecdot(effects.gradient, v), jacobian


def _variance_direction(effects: Effects, prevalence: Array) -> tuple[Array, Array]:
    """Σπ = Gv and its derivative in the coefficients, where v = (M'WM)⁻¹G'π."""
    v = prevalence[:, None] @ effects.loadings
    through_v = [
        prevalence[:, None] @ _curvature(effects, row)
        for row in np.split(effects.loadings, prevalence.shape[1], axis=1)
    ]
    jacobian = _curvature(effects, v) + np.concatenate(through_v, axis=1)
    jacobian -= _reweighting(effects, effects.fit.model.on_rows(v))
    return np.vecdot(effects.gradient, v), jacobian


def _curvature(effects: Effects, along: Array) -> Array:
    """G's derivative along one vector of coefficients, (batch, 1, coefficient)."""
    model = effects.fit.model
    reach = np.abs(model.on_rows(along)).max(axis=(2, 3))
    length = NUDGE / np.where(reach > 0, reach, 1)
    moved = effects.at(effects.fit.coefficients + length * along[:, 0])
    return (moved.gradient - effects.gradient) / length[..., None]


def _reweighting(effects: Effects, rows: Array) -> Array:
    """The derivative of G (M'WM)⁻¹ M'W `rows` that comes from the last W."""
    fit = effects.fit
    nudged = replace(fit.patients, offset=fit.patients.offset + NUDGE)
    moved = replace(fit.model, patients=nudged).at(fit.coefficients)
    slope = (moved.row_information - fit.row_information) / NUDGE
    return fit.model.project(fit.model.on_rows(effects.loadings) * (slope[:, None] * rows))
