"""The regression on the arm, strata and covariates, and its variance if patients are clustered.

To first order every effect errs as the arm's coefficient does in such a regression, of some
*pseudo-outcome*. So one cluster-robust variance serves all of them: that of Bell and McCaffrey
(2002), Survey Methodology 28, 169–181, with its degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.conventional import reasons
from cutbayes.conventional.effect import WALD, Effect, Sample

# What is left of a column, as a share of it, when other columns determine it.
ROUND_OFF = 1e-10
NO_ROOM = 1e-8  # a leverage this close to 1 leaves a cluster no residual


@dataclass(frozen=True, eq=False)
class Linear:
    """Least squares, in which each patient's line is multiplied by `root`, that of their weight."""

    sample: Sample
    root: Array

    @classmethod
    def of(cls, sample: Sample, weights: Array | float = 1.0) -> "Linear":
        return cls(sample, np.sqrt(weights * np.ones(len(sample.outcome))))

    @cached_property
    def _in_stratum(self) -> Array:
        """Each patient's entry in their stratum's column, which has length 1."""
        stratum = self.sample.stratum
        return self.root / np.sqrt(np.bincount(stratum, self.root**2))[stratum]

    def _within_strata(self, values: Array) -> Array:
        stratum, weighted = self.sample.stratum, self.root * values
        along = np.bincount(stratum, self._in_stratum * weighted)
        return weighted - self._in_stratum * along[stratum]

    @cached_property
    def covariates(self) -> Array:
        """(term, patient): an orthonormal basis of what the covariates add to the strata."""
        columns = [each / np.linalg.norm(each) for each in self.sample.covariates.T if each.any()]
        within = np.reshape([self._within_strata(each) for each in columns], (-1, len(self.root)))
        _, spans, axes = np.linalg.svd(within, full_matrices=False)
        return axes[spans > ROUND_OFF]

    def partialled_out(self, values: Array) -> Array:
        """The residuals on the strata and covariates."""
        within = self._within_strata(values)
        return within - self.covariates @ within @ self.covariates

    @cached_property
    def arm(self) -> Array:
        return self.partialled_out(self.sample.treated)

    @property
    def n_terms(self) -> int:
        return self.sample.stratum.max() + 1 + len(self.covariates) + 1

    def fit(self, values: Array) -> tuple[float, Array]:
        """The arm's coefficient, and the residuals."""
        values = self.partialled_out(values)
        slope = self.arm @ values / (self.arm @ self.arm)
        return slope, values - slope * self.arm

    def by_influence(self, effect: Effect, influence: Array) -> Effect:
        """`robust`, for the pseudo-outcome that gives each patient this influence on the effect."""
        if not self.sample.is_clustered:
            return effect
        weight = self.root * self.arm / (self.arm @ self.arm)
        return self.robust(effect, np.where(np.abs(self.arm) > ROUND_OFF, influence / weight, 0))

    def robust(self, effect: Effect, pseudo_outcome: Array) -> Effect:
        """The effect with the variance that its clusters give it, if it has any."""
        if np.isnan(effect.estimate) or not self.sample.is_clustered:
            return effect
        plain = Effect(effect.estimate)
        if self.arm @ self.arm < ROUND_OFF or self._adjusted is None:
            return plain._replace(note=reasons.TOO_FEW_CLUSTERS)
        (weights, degrees), residuals = self._adjusted, self.fit(pseudo_outcome)[1]
        if effect.statistic != WALD:
            return self._with_fewer_patients(effect, residuals)
        errors = np.bincount(self.sample.clusters, weights * residuals)
        if np.abs(errors).max() <= ROUND_OFF * np.abs(weights * self.root * pseudo_outcome).max():
            return plain._replace(note=effect.note or reasons.NO_SPREAD)
        return plain._replace(se=np.linalg.norm(errors), degrees=degrees, errors=errors)

    def _with_fewer_patients(self, effect: Effect, residuals: Array) -> Effect:
        """A score interval, for an empty cell, has its sizes divided by the design effect.

        Where no outcome varies that cannot be estimated, and each cluster counts as one patient.
        """
        assert self._adjusted is not None
        weights, degrees = self._adjusted
        influence = weights * (residuals if np.abs(residuals).max() > ROUND_OFF else self.root)
        errors = np.bincount(self.sample.clusters, influence)
        design_effect = max(errors @ errors / (influence @ influence), 1.0)
        return effect._replace(
            control_size=effect.control_size / design_effect,
            treated_size=effect.treated_size / design_effect,
            degrees=degrees,
            p_value=np.nan,
        )

    @cached_property
    def _adjusted(self) -> tuple[Array, float] | None:
        """Each patient's weight in the effect times ``(I − H)^(−1/2)`` of their cluster, and the
        degrees of freedom. It is None if one cluster alone decides the effect.
        """
        sample, length = self.sample, np.linalg.norm(self.arm)
        strata = np.eye(sample.stratum.max() + 1)[sample.stratum] * self._in_stratum[:, None]
        z = np.column_stack([strata, *self.covariates, self.arm / length])
        weights, groups, adjusted = self.arm[:, None] / length**2, [], []
        for members in by_size(sample.clusters):
            groups.append(blocks := Blocks.of(z[members], NO_ROOM))
            along = blocks.axes.mT @ weights[members]
            if np.abs(along[blocks.room <= NO_ROOM]).max(initial=0) > 1e-6 / length:
                return None
            adjusted.append(blocks.adjusted(weights[members]))
            weights[members] = adjusted[-1]
        return weights[:, 0], bell_mccaffrey_degrees(groups, adjusted).item()


class Blocks(NamedTuple):
    """The blocks of the hat matrix H = ZZ' that belong to the clusters of one size."""

    z: Array  # (..., cluster, line of the design, coefficient)
    axes: Array
    room: Array  # 1 − h, along each axis

    @classmethod
    def of(cls, z: Array, least_room: float) -> "Blocks":
        axes, singular, _ = np.linalg.svd(z, full_matrices=False)
        return cls(z, axes, np.maximum(1 - singular**2, least_room))

    def adjusted(self, values: Array) -> Array:
        """``(I − H)^(−1/2)`` times values, (..., cluster, line, any)."""
        stretch = self.room[..., None] ** -0.5 - 1
        return values + self.axes @ (stretch * (self.axes.mT @ values))


def by_size(cluster: Array) -> list[Array]:
    """For each size of cluster, the patients as (cluster, patient)."""
    order = np.argsort(cluster, kind="stable")
    sizes = np.bincount(cluster)[cluster[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def bell_mccaffrey_degrees(groups: Sequence[Blocks], adjusted: Sequence[Array]) -> Array:
    """Satterthwaite's for each effect's cluster-robust variance, if the working model were right.

    It is ``tr(Ω)²/tr(Ω²)``, with ``Ω = diag(own) − BB'``. If a holds a cluster's `adjusted` weights
    in the effect, its `own` is a'a, and its row of B is Z'a.
    """
    own = np.concatenate([(a**2).sum(axis=-2) for a in adjusted], axis=-2).mT
    rows = [blocks.z.mT @ a for blocks, a in zip(groups, adjusted, strict=True)]
    b = np.moveaxis(np.concatenate(rows, axis=-3), -1, -3)  # (..., effect, cluster, coefficient)
    unit = own.max(axis=-1, keepdims=True) + 1e-300  # an effect at its limit has enormous weights
    own, b = own / unit, b / np.sqrt(unit)[..., None]
    fitted = np.vecdot(b, b)
    gram = b.mT @ b if b.shape[-1] < b.shape[-2] else b @ b.mT
    squares = (own**2 - 2 * own * fitted).sum(axis=-1) + (gram**2).sum(axis=(-2, -1))
    return np.maximum((own - fitted).sum(axis=-1) ** 2 / np.maximum(squares, 1e-300), 1)
