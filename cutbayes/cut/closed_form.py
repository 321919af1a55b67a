"""The cut's moments if both posteriors are normal, and the error of comparing draws with them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.cut.precision import mean_error


@dataclass(frozen=True, eq=False)
class NormalCut:
    """From Analyst 2's `effects` θ, and both analysts' draws of t, each (chain, draw, element).

        mean = m + U (m₁ − m₂)        V_cut = Σ + U (S₁ − S₂) U'

    m and Σ are the moments of θ, m₁, S₁, m₂ and S₂ those of t, and U = cov(θ, t) S₂⁻¹. The paper's
    formulas are the case in which t is the one number π'θ.
    """

    effects: Array
    first: Array
    second: Array

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """Each analyst's t, (draw, element), in coordinates where Analyst 2's is standard."""
        first, second = np.concatenate(self.first), np.concatenate(self.second)
        scale = np.where(np.ptp(second, axis=0) > 0, second.std(axis=0), np.inf)
        first, second = ((t - second.mean(axis=0)) / scale for t in (first, second))
        variance, axes = np.linalg.eigh(second.T @ second / len(second))
        turn = axes[:, variance > 1e-8] / np.sqrt(variance[variance > 1e-8])
        return first @ turn, second @ turn

    @cached_property
    def _steps(self) -> Array:
        """U', which is cov(t, θ) where S₂ is the identity.

        It shares no code with the step that moves the draws, or it could not catch a fault there.
        """
        effects, scores = np.concatenate(self.effects), self._scores[1]
        return scores.T @ (effects - effects.mean(axis=0)) / len(scores)

    @property
    def mean(self) -> Array:
        return self.effects.mean(axis=(0, 1)) + self._scores[0].mean(axis=0) @ self._steps

    @property
    def cov(self) -> Array:
        first, second = (np.cov((t @ self._steps).T) for t in self._scores)
        return np.atleast_2d(np.cov(np.concatenate(self.effects).T) + first - second)

    def errors(self, k: int) -> Array:
        """Monte Carlo errors of effect k's mean and variance, by the delta method."""
        (first, second), step = self._scores, self._steps[:, k]
        effect, explained = self.effects[..., k].ravel(), first @ step
        rest = effect - effect.mean() - second @ step
        of_mean = rest * (1 + second @ first.mean(axis=0))
        of_variance = rest**2 + 2 * rest * (second @ np.atleast_2d(np.cov(first.T)) @ step)
        of_first = explained, (explained - explained.mean()) ** 2
        return np.hypot(
            [mean_error(each.reshape(self.second.shape[:2])) for each in (of_mean, of_variance)],
            [mean_error(each.reshape(self.first.shape[:2])) for each in of_first],
        )

    @property
    def curvature(self) -> Array:
        """How far the means and sds may be off, (2, effect), by Analyst 2's own draws.

        The closed form has each effect linear in t, with a constant variance about the line.
        Quadratics in place of both say how much that matters where Analyst 1 lies.
        """
        effects, size = np.concatenate(self.effects), 1 + self._scores[1].shape[1]
        target, sampled = (np.column_stack([np.ones(len(t)), t, t**2]) for t in self._scores)
        inverse, straight = np.linalg.pinv(sampled), np.linalg.pinv(sampled[:, :size])
        curve, line, centre = inverse @ effects, straight @ effects, target.mean(axis=0)
        rest = effects - sampled @ curve
        of_mean = centre @ curve - centre[:size] @ line
        of_variance = (centre - sampled.mean(axis=0)) @ inverse @ rest**2
        of_variance += (target @ curve).var(axis=0) - (target[:, :size] @ line).var(axis=0)
        of_variance -= (sampled @ curve).var(axis=0) - (sampled[:, :size] @ line).var(axis=0)
        # The quadratics are themselves uncertain, the more so the farther they are carried.
        noise = 3 * np.linalg.norm(centre @ inverse - centre[:size] @ straight) * rest.std(axis=0)
        sd = np.sqrt(np.maximum(np.diag(self.cov), 0))
        return np.abs([of_mean, of_variance / np.maximum(2 * sd, 1e-300)]) + noise


def normal_cut(draws: Mapping[str, Array], prevalence: Array) -> NormalCut:
    """From a fit's draws. With several treated arms, the effects run over arms and then rows."""
    effects = draws["analyst2"].reshape(*draws["analyst2"].shape[:2], -1)
    if "analyst1_course" in draws:
        return NormalCut(effects, draws["analyst1_course"], draws["analyst2_course"])
    return NormalCut(effects, draws["analyst1"][..., None], (effects @ prevalence)[..., None])
