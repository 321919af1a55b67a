"""Patients whose outcomes go together: sums by cluster, and the correction for few of them.

Bell and McCaffrey (2002), Survey Methodology 28, 169–181.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional.linear import bell_mccaffrey_degrees, by_size
from cutbayes.model.glm import Fit

# A cluster that alone decides a coefficient has no residual left to scale up.
LEAST_ROOM = 0.01


class _Alike(NamedTuple):
    """The clusters of one size. Z is the design, scaled so that ZZ' is the hat matrix."""

    members: Array  # (cluster, patient)
    z: Array  # (batch, cluster, period and patient, coefficient)
    axes: Array  # of each cluster's block of the hat matrix
    stretch: Array  # (1 − h)^(−1/2) − 1, along each

    def gathered(self, values: Array) -> Array:
        """From (batch, any, period, patient) to (batch, cluster, period and patient, any)."""
        values = values[..., self.members].transpose(0, 3, 2, 4, 1)
        return values.reshape(*values.shape[:2], -1, values.shape[-1])

    def adjusted(self, values: Array) -> Array:
        """``(I − H)^(−1/2)`` times gathered values."""
        return values + self.axes @ (self.stretch[..., None] * (self.axes.mT @ values))


@dataclass(frozen=True, eq=False)
class ClusterLeverage:
    """Of the trial's patients, and of external ones who share a cluster."""

    fit: Fit

    @cached_property
    def _by_size(self) -> list[_Alike]:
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
            z = _Alike(local, z, z, z).gathered(z)
            axes, singular, _ = np.linalg.svd(z, full_matrices=False)
            stretch = np.maximum(1 - singular**2, LEAST_ROOM) ** -0.5 - 1
            groups.append(_Alike(members[local], z, axes, stretch))
        return groups

    def corrected(self, residuals: Array) -> Array:
        """Residuals, (batch, period, patient), scaled up by their cluster's leverage (CR2)."""
        root = np.sqrt(self.fit.working_weights)
        unit = np.divide(self.fit.score_weight, root, out=np.zeros_like(root), where=root > 0)
        scaled = residuals * unit
        for group in self._by_size:
            adjusted = group.adjusted(group.gathered(scaled[:, None]))
            shape = (len(adjusted), len(group.members), -1, group.members.shape[1])
            scaled[..., group.members] = adjusted.reshape(shape).swapaxes(1, 2)
        return np.divide(scaled, unit, out=np.zeros_like(scaled), where=unit > 0)

    def degrees(self, loadings: Array) -> Array:
        """Satterthwaite's for each effect's variance, (batch, effect), if the model were right."""
        weights = self.fit.glm.predictor(loadings) * np.sqrt(self.fit.working_weights[:, None])
        adjusted = [(group, group.adjusted(group.gathered(weights))) for group in self._by_size]
        own = np.hstack([(a**2).sum(axis=2) for _, a in adjusted]).mT
        b = np.hstack([group.z.mT @ a for group, a in adjusted]).transpose(0, 3, 1, 2)
        return bell_mccaffrey_degrees(own, b)


def robust_variance(fit: Fit, loadings: Array, residuals: Array) -> Array:
    """(batch, any), from `loadings` (batch, any, coefficient), with no correction."""
    errors = fit.patients.clusters.sum(fit.errors(loadings, residuals))
    return np.vecdot(errors, errors)
