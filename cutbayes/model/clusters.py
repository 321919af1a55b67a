"""Patients whose outcomes go together: sums by cluster, and the correction for few of them.

Bell and McCaffrey (2002), Survey Methodology 28, 169–181.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional.linear import Blocks, bell_mccaffrey_degrees, by_size
from cutbayes.model.glm import Fit

# A cluster that alone decides a coefficient has no residual left to scale up.
LEAST_ROOM = 0.01


def _gathered(values: Array, members: Array) -> Array:
    """From (batch, any, period, patient) to (batch, cluster, period and patient, any)."""
    values = values[..., members].transpose(0, 3, 2, 4, 1)
    return values.reshape(*values.shape[:2], -1, values.shape[-1])


@dataclass(frozen=True, eq=False)
class ClusterLeverage:
    """Of the trial's patients, and of external ones who share a cluster."""

    fit: Fit

    @cached_property
    def _by_size(self) -> list[tuple[Array, Blocks]]:
        """For the clusters of each size: their patients, (cluster, patient), and their blocks."""
        fit, patients = self.fit, self.fit.patients
        codes = patients.clusters.of_patient[0]
        used = np.flatnonzero((np.bincount(codes)[codes] > 1) | (patients.source == 0))
        scale = np.sqrt(np.diagonal(fit.covariance, 0, 1, 2).clip(1e-300))[..., None]
        variance, axes = np.linalg.eigh(fit.covariance / scale / scale.mT)
        root, groups = scale * axes * np.sqrt(variance.clip(0))[:, None], []
        for alike in by_size(codes[used]):
            members = used[alike.ravel()]
            z = replace(fit.glm, patients=patients.take(members)).predictor(root.mT)
            z *= np.sqrt(fit.working_weights[:, None][..., members])
            local = np.arange(len(members)).reshape(alike.shape)
            groups.append((members[local], Blocks.of(_gathered(z, local), LEAST_ROOM)))
        return groups

    def corrected(self, residuals: Array) -> Array:
        """Residuals, (batch, period, patient), scaled up by their cluster's leverage (CR2)."""
        root = np.sqrt(self.fit.working_weights)
        unit = np.divide(self.fit.score_weight, root, out=np.zeros_like(root), where=root > 0)
        scaled = residuals * unit
        for members, blocks in self._by_size:
            adjusted = blocks.adjusted(_gathered(scaled[:, None], members))
            shape = (len(adjusted), len(members), -1, members.shape[1])
            scaled[..., members] = adjusted.reshape(shape).swapaxes(1, 2)
        return np.divide(scaled, unit, out=np.zeros_like(scaled), where=unit > 0)

    def degrees(self, loadings: Array) -> Array:
        """Satterthwaite's for each effect's variance, (batch, effect), if the model were right."""
        weights = self.fit.glm.predictor(loadings) * np.sqrt(self.fit.working_weights[:, None])
        adjusted = [each.adjusted(_gathered(weights, members)) for members, each in self._by_size]
        return bell_mccaffrey_degrees([blocks for _, blocks in self._by_size], adjusted)


def robust_variance(fit: Fit, loadings: Array, residuals: Array) -> Array:
    """(batch, any), from `loadings` (batch, any, coefficient), with no correction."""
    errors = fit.patients.clusters.sum(fit.errors(loadings, residuals))
    return np.vecdot(errors, errors)
