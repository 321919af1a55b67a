"""Each patient's error in an estimate, to first order.

Every estimate here is a smooth function of one or two regressions, and so is linear in the same
patients' errors. Adding their errors patient by patient counts those who are in both once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import Residuals
from cutbayes.model.regression import Effects


def with_average(values: Array, prevalence: Array) -> Array:
    """(study, row, ...), with the rows' weighted average as one more."""
    flat = prevalence[:, None] @ values.reshape(*values.shape[:2], -1)
    return np.concatenate([values, flat.reshape(len(flat), 1, *values.shape[2:])], axis=1)


def overall_of(effects: Effects, values: Array) -> Array:
    return with_average(values, effects.patients.prevalence)[:, -1]


def by_cause(effects: Effects, gradient: Array) -> Array:
    """From (study, any, cause and coefficient) to (batch, any, coefficient)."""
    size = effects.coefficients.shape[1]
    gradient = gradient.reshape(*gradient.shape[:2], -1, size).swapaxes(1, 2)
    return gradient.reshape(-1, *gradient.shape[2:])


class Errors(NamedTuple):
    """Independent terms, whose squares sum to each effect's variance."""

    of_patients: Array  # (study, effect, any, patient)
    of_priors: Array  # (study, effect, any): of what only a prior says, such as a departure

    def plus_trial(self, other: Self) -> "Errors":
        """With the errors of a regression of the trial alone. Overwrites its own."""
        own, (*_, terms, size) = self.of_patients, other.of_patients.shape
        if own.shape[2] < terms:
            own = np.concatenate([own, np.zeros_like(own)], axis=2)
        own[..., :terms, :size] += other.of_patients
        return Errors(own, np.concatenate([self.of_priors, other.of_priors], axis=-1))


@dataclass(frozen=True, eq=False)
class Derivative:
    """How some effects move with one regression's outcomes.

    Effects run over the pairs of arms, and within a pair over the rows and the overall effect. t
    runs over the arms and their expected outcome.
    """

    effects: Effects
    in_overall: Array  # (study, pair, effect, t): in the regression's overall expected outcome
    in_row: Array | None = None  # (study, pair, row, t): in that of the effect's own row

    @classmethod
    def of(cls, effects: Effects, contrast: Contrast) -> Self:
        """Of the regression's own effects."""
        trial = effects.patients.trial
        expected = with_average(effects.expected, trial.prevalence)
        slopes = contrast.slopes(trial.family, expected, trial.event_timing)
        slopes = slopes.reshape(*slopes.shape[:3], -1)
        in_overall = np.zeros_like(slopes)
        in_overall[:, :, -1] = slopes[:, :, -1]
        return cls(effects, in_overall, slopes[:, :, :-1])

    @cached_property
    def gradient(self) -> Array:
        """(batch, effect, coefficient)."""
        jacobian = self.effects.jacobian
        gradient = self.in_overall @ jacobian.overall(self.effects.patients.prevalence)[:, None]
        if self.in_row is not None:
            jacobian.add_to(gradient[:, :, :-1], self.in_row)
        return by_cause(self.effects, gradient.reshape(len(gradient), -1, gradient.shape[-1]))

    @cached_property
    def loadings(self) -> Array:
        return self.effects.loadings_of(self.gradient)

    @property
    def sampling_errors(self) -> Array | float:
        """(study, effect, trial patient): each prediction less its row's mean, times its share.

        They make the interval one for the population. Subgroups that do not overlap keep their
        shares of it, and overlapping levels are sampled like any covariate.
        """
        effects, trial = self.effects, self.effects.patients.trial
        if not effects.fit.patients.n_columns:
            return 0.0
        predictions = effects.predictions.reshape(len(effects.predictions), -1, trial.n_trial)
        shares, means = effects.regression.shares, predictions @ effects.regression.shares.mT
        if trial.overlaps:
            centres = means @ trial.prevalence[..., None]
        else:
            centres = means @ trial.membership
        of_overall = (predictions - centres) * (trial.prevalence[:, None] @ shares)
        errors = self.in_overall @ of_overall[:, None]
        if self.in_row is not None:
            of_rows = self.in_row @ predictions[:, None]
            of_rows -= np.vecdot(self.in_row, means.mT[:, None])[..., None]
            errors[:, :, :-1] += of_rows * shares[:, None]
        return errors.reshape(len(errors), -1, trial.n_trial)

    @property
    def prior_errors(self) -> Array:
        errors = self.effects.unknowns(self.gradient, self.loadings)
        causes = self.effects.patients.family.causes
        return np.concatenate([errors[cause::causes] for cause in range(causes)], axis=-1)

    def errors(self, residuals: Residuals, design: Design | None = None) -> Errors:
        """By the sandwich. With the `design`, they include the error of its estimated weights."""
        fit, causes = self.effects.fit, self.effects.patients.family.causes

        def of(values: Array) -> Array:
            errors = over_causes(fit.errors(self.loadings, values), causes)
            return errors if design is None else with_estimated_weights(design, errors)

        errors = of(residuals.corrected)
        if residuals.assumed.any():
            # An sd is positive, so in one sum it would cancel part of a survivor's residuals.
            assumed = of(residuals.corrected * (residuals.assumed > 0))
            errors = np.concatenate([errors - assumed, assumed], axis=2)
        errors[..., 0, : self.effects.patients.n_trial] += self.sampling_errors
        return Errors(errors, self.prior_errors)


def over_causes(errors: Array, causes: int) -> Array:
    """From (batch, effect, patient) to (study, effect, 1, patient)."""
    errors = errors[:, :, None]
    return errors.reshape(-1, causes, *errors.shape[1:]).sum(axis=1) if causes > 1 else errors


def with_estimated_weights(design: Design, errors: Array) -> Array:
    """Stack each propensity model: log weights are linear in its coefficients."""
    stacked = errors.copy() if design.weighting.memberships else errors
    for members, fit in design.weighting.memberships:
        slope = fit.glm.project(errors[..., members] * (members >= design.trial.n_trial))
        stacked[..., members] += fit.glm.predictor(slope @ fit.covariance) * fit.residuals[:, None]
    return stacked
