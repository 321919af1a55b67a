"""Point estimates for a batch of studies: the default's, the paper's, and their ingredients."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.method import Method
from cutbayes.harmonization import harmonizing_step, shift
from cutbayes.model import terms
from cutbayes.model.design import Design
from cutbayes.model.glm import solve
from cutbayes.model.measures import Contrast
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import Primary

ANALYSES: tuple[str, ...] = ("harmonized", "pooled", "weighted", "trial_only")


def with_average(values: Array, prevalence: Array) -> Array:
    """(study, row, ...), with the rows' weighted average as one more."""
    flat = prevalence[:, None] @ values.reshape(*values.shape[:2], -1)
    return np.concatenate([values, flat.reshape(len(flat), 1, *values.shape[2:])], axis=1)


def overall_of(effects: Effects, values: Array) -> Array:
    return with_average(values, effects.patients.prevalence)[:, -1]


def loadings_of(effects: Effects, gradient: Array) -> Array:
    """``gradient (M'WM)⁻¹``, with the causes moved from its last axis to the batch."""
    information = effects.fit.information
    by_cause = gradient.reshape(*gradient.shape[:2], -1, information.shape[-1]).swapaxes(1, 2)
    return solve(information, by_cause.reshape(-1, *by_cause.shape[2:]).mT).mT


def component(design: Design, name: str) -> Effects:
    """The regression behind "trial_only", "pooled" or "weighted"."""
    if name == "trial_only" or not design.patients.n_sources:
        return design.primary()
    patients = design.patients if name == "pooled" else design.weighted_patients
    return design.once(patients, lambda: design.pooling(patients).fit())


def point(design: Design, name: str, method: Method, contrast: Contrast) -> Array:
    """One analysis's effects, (study, effect), laid out as in `Estimates`."""
    trial = design.trial
    if name == "harmonized" and not design.model.shifts_sources:
        return _papers_point(design, method)
    if name == "harmonized":
        course = conditioned(design, method).course
    else:
        course = with_average(component(design, name).course, trial.prevalence)
    return contrast.of(trial.family, course, trial.timing).reshape(len(course), -1)


class Conditioned(NamedTuple):
    effects: Effects
    course: Array  # (study, row and overall, arm, cause and period)
    steps: Array  # U, (study, row and overall, t, t), where t runs over the arms and their course


def conditioned(design: Design, method: Method) -> Conditioned:
    """The default estimator: ``m + U (t₁ − Π'm)``, with ``U = ΣΠ (Π'ΣΠ)⁻¹``.

    m and Σ are the rows' courses and their covariance, from the regression that borrows. t₁ is the
    arms' overall course from the trial alone.
    """

    def make() -> Conditioned:
        first, prevalence = design.primary(str(design.model.primary)), design.trial.prevalence
        second = design.adapted.effects if design.patients.n_sources else design.primary()
        course = with_average(second.course, prevalence)
        jacobian = with_average(second.jacobian, prevalence)
        jacobian = jacobian.reshape(*course.shape[:2], -1, jacobian.shape[-1])
        size = jacobian.shape[2]
        loadings = loadings_of(second, jacobian[:, -1])
        loadings = loadings.reshape(len(course), -1, *loadings.shape[1:]).swapaxes(1, 2)
        covariance = jacobian @ loadings.reshape(len(course), 1, size, -1).mT
        # A period without events has no variance, and must not divide another's.
        floor = 1e-12 * np.trace(covariance[:, -1], axis1=1, axis2=2)[:, None, None] * np.eye(size)
        steps = solve((covariance[:, -1] + floor)[:, None], covariance.mT).mT
        steps[:, -1] = np.eye(size)
        steps *= 1.0 if method.fraction is None else method.fraction
        overall = overall_of(first, first.course)
        gap = (overall - course[:, -1]).reshape(len(course), 1, size, 1)
        course = course + (steps @ gap).reshape(course.shape)
        if method.is_full:
            course[:, -1] = np.where(np.isnan(course[:, -1]), np.nan, overall)
        return Conditioned(second, course, steps)

    return design.once(("conditioned", method.fraction), make)


# The paper's estimator, which harmonizes a pooled regression's differences.


def _papers_point(design: Design, method: Method) -> Array:
    prevalence, overall = design.trial.prevalence, overall_effect(design)
    effects = shift(initial(design, method).estimate, overall, prevalence, step(design, method))
    rows = with_average(effects, prevalence)
    if method.is_full:
        rows[:, -1] = np.where(np.isnan(rows[:, -1]), np.nan, overall)
    return rows


def overall_effect(design: Design, primary: str | Primary | None = None) -> Array:
    primary = primary or design.model.primary
    if isinstance(primary, Primary):
        return np.full(design.patients.batch, primary.estimate)
    effects = design.primary(primary)
    return np.vecdot(effects.estimate, effects.patients.prevalence)


def initial(design: Design, method: Method) -> Effects:
    """The estimate that is harmonized."""
    if not method.is_bias_directed:
        return component(design, "weighted")
    return design.once("aligned", lambda: _aligned(design))


def _aligned(design: Design) -> Effects:
    """The weighted fit with shifts between the sources that average to zero."""
    patients = design.weighted_patients
    totals = np.array([patients.weight[:, rows].sum() for rows in patients.source_slices[1:]])
    if len(used := np.flatnonzero(totals)) < 2:
        return component(design, "weighted")
    term = terms.shift(patients)
    columns = term.columns - (totals / totals.sum())[:, None, None] * term.columns.sum(axis=0)
    return design.pooling(patients).plus(replace(term, columns=columns[used[1:]])).fit()


def at_trial_fit(design: Design, model: Regression) -> Effects:
    """A model of all the patients, at the trial-only coefficients and no shifts."""
    return Effects(model, model.glm.at(model.taking(design.stabilised_primary())))


def bias_effects(design: Design) -> Effects:
    """The aligned model as B needs it, with G and W at the trial-only fit."""
    aligned = initial(design, Method("bias"))
    if design.patients.family.linear:
        return aligned
    return design.once("bias", lambda: at_trial_fit(design, aligned.regression))


def step(design: Design, method: Method) -> Array:
    """u, (study, row)."""
    prevalence = design.trial.prevalence
    if not isinstance(method.direction, str):
        direction = prevalence @ method.direction
    elif method.direction == "identity":
        direction = prevalence
    elif method.direction == "bias":
        direction = bias_effects(design).bias_matrix.sum(axis=-1) / design.patients.n_factors
    else:
        direction = np.vecdot(component(design, "weighted").fisher_covariance, prevalence[:, None])
        if design.patients.family.linear and method.lam < np.inf:
            # λ is in units of Σ, so the residual variance must be part of it.
            direction = direction * design.distortions.noise.value[:, :1]
    return harmonizing_step(direction, prevalence, method.lam, method.fraction)
