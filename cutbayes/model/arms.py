"""Each arm's expected outcome in each row, from draws of a built-in model's parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from cutbayes.arguments import Array
from cutbayes.model.design import Design
from cutbayes.model.profiles import Profiles, profiles_of

# They enter the linear predictor as they are, so they may be moved along a line.
LINEAR = ("baseline", "effect", "beta", "level_baseline", "level_effect")
ALSO_MOVED = ("typical_effect", "beta_scaled", "distortion")
AT_ONCE = 500_000  # draws times profiles
SECANT_STEPS = 3


@dataclass(frozen=True, eq=False)
class Arms:
    design: Design

    def of(self, posterior: xr.Dataset) -> dict[str, Array]:
        """Their means as "arms", (chain, draw, row, arm), and in survival "curves" by period."""
        periods = np.arange(self.design.centred.family.periods)
        course = self._course(_flat(posterior, LINEAR), periods)
        course = course.reshape(posterior.sizes["chain"], -1, *course.shape[1:])
        curves = {"curves": course} if len(periods) > 1 else {}
        return {"arms": self._means(course, periods), **curves}

    def moved(self, posterior: xr.Dataset, averages: Array, target: Array) -> xr.Dataset:
        """Move the parameters along their regression on π'θ, until each draw's is its target's."""
        draws, averages = _flat(posterior, LINEAR + ALSO_MOVED), averages.ravel()
        centred, gap = averages - averages.mean(), target.ravel() - averages
        slopes = {
            name: np.tensordot(centred / (centred @ centred), own, 1) for name, own in draws.items()
        }
        readout = self.design.centred.readout[0]
        periods = np.flatnonzero(readout[:, 1:].any(axis=0)) if readout.size else np.zeros(1, int)

        def at(step: Array) -> dict[str, Array]:
            return {
                name: own + np.multiply.outer(step, slopes[name]) for name, own in draws.items()
            }

        step, before, missed = gap, 0 * gap, gap
        for _ in range(0 if self.design.centred.family.linear else SECANT_STEPS):
            effects = np.diff(self._means(self._course(at(step), periods), periods))[..., 0]
            miss = target.ravel() - effects @ self.design.centred.prevalence[0]
            rise = np.where(np.abs(missed - miss) > 1e-14, missed - miss, np.inf)
            step, before, missed = step + miss * (step - before) / rise, step, miss
            step = np.clip(step, -10 * np.abs(gap), 10 * np.abs(gap))
        return posterior.assign(
            {
                name: (posterior[name].dims, own.reshape(posterior[name].shape))
                for name, own in at(step).items()
            }
        )

    @cached_property
    def _profiles(self) -> Profiles:
        return profiles_of(self.design.patients.trial)

    def _course(self, draws: Mapping[str, Array], periods: Array) -> Array:
        """(draw, row, arm, period)."""
        profiles, family, total = self._profiles, self.design.centred.family, len(draws["effect"])
        course = np.empty((total, len(profiles.share), 2, len(periods)))
        size = max(AT_ONCE // len(profiles.subgroup), 1)
        for start, arm in ((s, a) for s in range(0, total, size) for a in (0, 1)):
            part = {name: own[start : start + size] for name, own in draws.items()}
            levels = part["baseline"] + arm * part["effect"]
            linear = part["beta"] @ profiles.x.T if "beta" in part else np.zeros((1, 1))
            if profiles.member is not None:
                linear = (
                    linear
                    + (part["level_baseline"] + arm * part["level_effect"]) @ profiles.member.T
                )
            levels = levels.reshape(*levels.shape[:2], -1)
            for at, own in enumerate(family.glm.course(levels, profiles.subgroup, linear, periods)):
                course[start : start + size, :, arm, at] = own @ profiles.share.T
        return course

    def _means(self, course: Array, periods: Array) -> Array:
        readout = self.design.centred.readout[0]
        if not readout.size:
            return course[..., 0]
        return readout[:, 0] + (course * readout[:, 1 + periods]).sum(axis=-1)


def _flat(posterior: xr.Dataset, names: tuple[str, ...]) -> dict[str, Array]:
    return {
        name: posterior[name].to_numpy().reshape(-1, *posterior[name].shape[2:])
        for name in names
        if name in posterior
    }
