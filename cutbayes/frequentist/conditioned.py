"""The default estimator: the rows of one regression, moved to the overall outcomes of another."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.influence import (
    Derivative,
    Errors,
    by_cause,
    overall_of,
    with_average,
)
from cutbayes.frequentist.method import Estimates
from cutbayes.frequentist.variance import t_estimates
from cutbayes.model.design import Design
from cutbayes.model.glm import solve
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import Residuals
from cutbayes.model.regression import Effects
from cutbayes.model.shrinkage import Shrunken
from cutbayes.model.standardizing import averaged_to
from cutbayes.model.trial_fit import TrialFit


@dataclass(frozen=True, eq=False)
class Conditioned:
    """``m + U (t₁ − Π'm)``, with ``U = ΣΠ (Π'ΣΠ)⁻¹``.

    m and Σ are the rows' expected outcomes and their covariance. t₁ is the arms' overall one,
    from the trial alone.
    """

    design: Design
    overall: TrialFit  # which gives t₁
    borrows: bool
    fraction: float = 1.0  # of the way to t₁
    shrinks: bool = False

    @cached_property
    def rows(self) -> Effects:
        """The regression that gives m."""
        design = self.design
        plain = design.adapted.effects if self.borrows else design.trial_fit.effects
        return Shrunken(plain, self._residuals, design.model) if self.shrinks else plain

    @property
    def _residuals(self) -> Residuals:
        return self.design.residuals if self.borrows else self.design.trial_fit.residuals

    @property
    def _moves(self) -> bool:
        return self.rows is not self.overall.effects

    @cached_property
    def steps(self) -> Array:
        """U: (study, row and overall, t, t), where t runs over the arms, causes and periods."""
        jacobian, prevalence = self.rows.jacobian, self.design.trial.prevalence
        overall = jacobian.overall(prevalence)
        studies, size, _ = overall.shape
        loadings = self.rows.loadings_of(by_cause(self.rows, overall))
        of_causes = loadings.mT.reshape(studies, -1, size)
        covariance = with_average(jacobian.times(of_causes), prevalence)
        # A period without events has no variance, and must not divide another's.
        floor = 1e-12 * np.trace(covariance[:, -1], axis1=1, axis2=2)[:, None, None] * np.eye(size)
        steps = solve((covariance[:, -1] + floor)[:, None], covariance.mT).mT
        steps[:, -1] = np.eye(size)
        return self.fraction * steps

    @cached_property
    def expected(self) -> Array:
        """(study, row and overall, arm, cause and period)."""
        trial = self.design.trial
        expected = with_average(self.rows.expected, trial.prevalence)
        if not self._moves:
            return expected
        overall = overall_of(self.overall.effects, self.overall.effects.expected)
        gap = (overall - expected[:, -1]).reshape(len(expected), 1, -1, 1)
        moved = expected.reshape(*expected.shape[:2], -1) + (self.steps @ gap)[..., 0]
        # A straight step can carry a rare row's risk below 0.
        low, high = trial.family.mean_range
        is_outside = ((moved < low) | (moved > high)).any(axis=(1, 2), keepdims=True)
        if is_outside.any():
            inside = averaged_to(trial, moved[:, :-1], moved[:, -1].clip(low, high))
            moved[:, :-1] = np.where(is_outside, inside, moved[:, :-1])
        expected = moved.reshape(expected.shape)
        if self.fraction == 1:
            expected[:, -1] = np.where(np.isnan(expected[:, -1]), np.nan, overall)
        return expected

    def point(self, contrast: Contrast) -> Array:
        trial = self.design.trial
        effects = contrast.of(trial.family, self.expected, trial.event_timing)
        return effects.reshape(len(effects), -1)

    def derivatives(self, contrast: Contrast) -> tuple[Derivative, Derivative]:
        """In the regression of the rows, and in that of t₁."""
        trial = self.design.trial
        slopes = contrast.slopes(trial.family, self.expected, trial.event_timing)
        slopes = slopes.reshape(*slopes.shape[:3], -1)
        in_gap = (slopes[..., None, :] @ self.steps[:, None])[..., 0, :]
        in_overall = -in_gap
        in_overall[:, :, -1] += slopes[:, :, -1]
        of_rows = Derivative(self.rows, in_overall, slopes[:, :, :-1])
        return of_rows, Derivative(self.overall.effects, in_gap)

    def errors(self, contrast: Contrast) -> Errors:
        if not self._moves:
            return Derivative.of(self.rows, contrast).errors(self.overall.residuals)
        of_rows, of_overall = self.derivatives(contrast)
        errors = of_rows.errors(self._residuals, self.design if self.borrows else None)
        return errors.plus_trial(of_overall.errors(self.overall.residuals))

    def estimates(self, contrast: Contrast) -> Estimates:
        patients, trial_fit = self.rows.patients, self.design.trial_fit
        own = partial(Derivative.of, trial_fit.effects, contrast)
        result = t_estimates(self.point(contrast), self.errors(contrast), patients, trial_fit, own)
        if self.fraction < 1:
            return result
        # The same errors again, without the external patients, who could change their last digit.
        alone, size = self._overall_alone(contrast), self.design.trial.n_rows
        se, degrees = result.se.copy(), np.array(result.degrees)
        se[:, size :: size + 1], degrees[:, size :: size + 1] = alone.se, alone.degrees
        return replace(result, se=se, degrees=degrees)

    def _overall_alone(self, contrast: Contrast) -> Estimates:
        effects = self.overall.effects
        slopes = Derivative.of(effects, contrast).in_overall[:, :, -1:]
        own = Derivative(effects, slopes)
        errors, point = own.errors(self.overall.residuals), np.zeros(slopes.shape[:2])
        return t_estimates(point, errors, effects.patients, self.overall, lambda: own)
