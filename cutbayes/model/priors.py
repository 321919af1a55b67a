"""Prior scales, and the normal prior that they define."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from cutbayes.arguments import Array, flag, number, positive
from cutbayes.study.patients import Patients

SCALES = ("baseline", "effect", "covariates", "distortion", "spread", "departure", "noise")
# How far a log hazard may depart from its cell's level in one period, relative to the level's sd.
PERIOD_SHARE = 0.3
# Prior sds of the parts of a cell's log noise: its arm's, its subgroup's, its subgroup's within the
# source, and its own.
NOISE_PARTS = (0.35, 0.35, 0.3, 0.2)
HORSESHOE = "horseshoe"
# The horseshoe's global scale, and its widest departure's sd, in units of `Priors.spread`.
# The first is Piironen and Vehtari's, if one row in eleven departs and each has an error of 0.25.
GLOBAL_SHARE, SLAB_MULTIPLE = 0.05, 4.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Scales of the priors, on the link scale.

    The unit is the trial's outcome sd for a continuous outcome, and 1 otherwise. Baselines are
    centred on the trial's mean and the rest on 0. External data never affect a prior.

    Parameters
    ----------
    baseline, effect : float
        The sd of each subgroup's control level and treatment effect.
    covariates : float
        The sd of a coefficient, per trial sd of a numeric covariate or per category.
    distortion : float
        The sd of a source's shift, unless it is pooled.
    spread : float
        The half-normal scale of a learned spread: of the effects under `shrinkage`, and of the
        distortions under "commensurate" borrowing.
    departure : float
        Under "robust" borrowing, the sd of a subgroup's departure from its source's shift, if it
        has one. The presets leave it at 1, since a vague departure is never found.
    noise : float
        The sd of the logarithm of a residual sd, or of a count's overdispersion. Below the default
        it also narrows how far that varies between arms and subgroups.
    correlation : float
        The prior correlation between subgroups' baselines, and between their effects. It keeps the
        prior wide on what they share, so that many small subgroups do not pull the overall effect
        toward 0. With the defaults, a subgroup departs from the shared part with sd 2.5.
    raw_units : bool
        Ignore the trial's mean and sd: every prior is centred on 0, in the data's own units.
    pool_cells : bool
        For a binary outcome, Analyst 1 narrows how far subgroups depart from the shared part to
        what the trial shows. Otherwise many small cells make the overall interval too short.
        Independent priors, with ``correlation=0``, are never pooled.

    Examples
    --------
    >>> Priors(effect=1.0).scaled(2).effect
    2.0
    """

    baseline: float = 8.0
    effect: float = 8.0
    covariates: float = 2.5
    distortion: float = 8.0
    spread: float = 0.5
    departure: float = 1.0
    noise: float = 1.5
    correlation: float = 0.9
    raw_units: bool = False
    pool_cells: bool = True

    def __post_init__(self) -> None:
        for name in SCALES:
            object.__setattr__(self, name, positive(f"Priors' {name}", getattr(self, name)))
        correlation = number("Priors' correlation", self.correlation, 0, 0.999)
        object.__setattr__(self, "correlation", correlation)
        for name in ("raw_units", "pool_cells"):
            object.__setattr__(self, name, flag(name, getattr(self, name)))

    @classmethod
    def vague(cls) -> Self:
        """Independent and nearly flat on the trial's scale."""
        return cls(
            baseline=30, effect=30, covariates=30, distortion=30, spread=2, noise=5, correlation=0
        )

    @classmethod
    def paper(cls) -> Self:
        """The paper's independent normal priors, with variance 1e4 in raw units."""
        scales = dict.fromkeys(SCALES, 100.0) | {"spread": 2.0, "departure": cls.departure}
        return cls(**scales, correlation=0, raw_units=True, pool_cells=True)

    def scaled(self, factor: float) -> Self:
        """Every scale multiplied by `factor`."""
        changes = {f.name: factor * getattr(self, f.name) for f in fields(self) if f.name in SCALES}
        return replace(self, **changes)


def subgroup_factor(size: int, correlation: float) -> Array:
    """F with ``FF' = (1 − ρ) I + ρ 11'``."""
    own, shared = np.sqrt(1 - correlation), np.sqrt(1 + (size - 1) * correlation)
    return own * np.eye(size) + (shared - own) / size


def period_factor(periods: int, scale: float) -> Array:
    """F for a level shared by all periods, plus a weakly informative departure in each."""
    if periods == 1:
        return np.full((1, 1), scale)
    variance = scale**2 + period_sd(scale) ** 2
    return np.sqrt(variance) * subgroup_factor(periods, scale**2 / variance)


def period_sd(scale: float) -> float:
    return PERIOD_SHARE * min(scale, Priors.effect)


def noise_factor(patients: Patients, scale: float) -> Array:
    """F for the departures of the cells' log noise, which average 0 over a source's patients."""
    cell, source = np.arange(patients.n_strata), patients.stratum_source
    group, subgroup = np.divmod(cell, patients.n_subgroups)
    keys = (group, subgroup, source * patients.n_subgroups + subgroup, cell)
    cov = sum(sd**2 * (key[:, None] == key) for sd, key in zip(NOISE_PARTS, keys, strict=True))
    members = (source[:, None] == source) * np.bincount(patients.stratum[0], minlength=len(cell))
    centring = np.eye(len(cell)) - members / members.sum(axis=1, keepdims=True)
    return min(scale / Priors.noise, 1) * centring @ np.linalg.cholesky(cov)


NAMED_PRIORS = {"default": Priors(), "vague": Priors.vague(), "paper": Priors.paper()}
