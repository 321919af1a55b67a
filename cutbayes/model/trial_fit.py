"""A regression of the trial alone, with the residuals on which its intervals rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.columns import over_periods
from cutbayes.model.noise import Noise, Residuals, estimate_noise, residuals, stabilised
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import NoiseSd

# Below this many patients a cell's variance is moderated. With twelve a cell, that raised the
# coverage of simultaneous intervals from 0.90 to 0.94.
SMALL_CELL = 20
# A curve that ends near 0 has next to no variance there, which its earlier errors cannot make up.
MOST_RAISED = 4


@dataclass(frozen=True, eq=False)
class TrialFit:
    regression: Regression
    noise_sd: NoiseSd
    shared_noise: Noise | None = None  # if the user declared one variance for everybody

    @cached_property
    def effects(self) -> Effects:
        return self.regression.fit()

    @property
    def overall(self) -> Array:
        """The overall difference, (study,)."""
        return np.vecdot(self.effects.estimate, self.effects.patients.prevalence)

    @cached_property
    def stabilised(self) -> Effects:
        """The same regression, with half an event in each cell that has none."""
        patients = stabilised(self.regression.patients)
        if patients is self.regression.patients:
            return self.effects
        return Regression(patients, self.regression.terms).fit()

    @cached_property
    def noise(self) -> Noise:
        return self.shared_noise or estimate_noise(self.stabilised.fit, self.noise_sd)

    @cached_property
    def residuals(self) -> Residuals:
        plain = residuals(self.stabilised.fit, self.noise, self.regression.patients)
        return plain._replace(corrected=self._moderated(plain.corrected))

    def _moderated(self, corrected: Array) -> Array:
        """Raise a small cell's variance toward that of its arm's other cells.

        Its events set both its estimate and its variance, which is lowest when the estimate is
        worst.
        """
        trial = self.regression.patients
        sizes = trial.cells.sum(1.0 * trial.size[:1].any(axis=1))
        if trial.family.linear or sizes.min() >= SMALL_CELL:
            return corrected

        def by_arm(values: Array) -> Array:
            return values.reshape(len(values), trial.n_arms, -1).sum(axis=-1)

        errors = over_periods(self.effects.influence * corrected[:, None])
        variance = sizes * trial.cells.sum((errors**2).sum(axis=1))
        typical = by_arm(sizes * variance) / np.maximum(by_arm(sizes), 1)
        typical = np.repeat(typical, trial.n_subgroups, axis=1)
        own = np.where(variance > 1e-6 * typical, variance, np.inf)
        shortfall = np.maximum(typical / own - 1, 0)
        raised = 1 + np.maximum(1 - sizes / SMALL_CELL, 0) * shortfall
        factor = np.sqrt(raised.clip(max=MOST_RAISED) if trial.family.has_periods else raised)
        return corrected * trial.cells.lookup(factor)[:, None]
