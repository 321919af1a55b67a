"""An analyst's model as numbers: every parameter is a linear map of independent normals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cutbayes.analysts.priors import Priors, period_factor, subgroup_factor
from cutbayes.arguments import Array
from cutbayes.estimators.glm import Fit, Glm, source_shifts, strata_design, subgroup_shifts
from cutbayes.estimators.noise import Noise, NoiseSd, estimate_noise, precision_weighted
from cutbayes.study.compression import compress
from cutbayes.study.patients import Patients, Terms

BORROWING = ("pooled", "shared_shift", "commensurate")


@dataclass(frozen=True)
class Options:
    borrowing: str = "pooled"
    shrinkage: bool = False
    noise_sd: NoiseSd = "by_source"
    priors: Priors = Priors()  # noqa: RUF009


class Block(NamedTuple):
    """Coefficients with a standard normal prior, times a learned spread if `spread` names one."""

    design: Array  # (stratum, period, coefficient)
    spread: str | None = None


@dataclass(frozen=True, eq=False)
class Specification:
    """`mode` is on the prior's scale: its coefficients are the blocks', then the covariates'."""

    options: Options
    patients: Patients  # compressed, with covariates in the data's units
    term_centre: Array  # what was added to the trial-centred covariates
    blocks: tuple[Block, ...]
    centre: Array  # (period, stratum)
    term_scale: Array
    unit: float
    mode: Fit
    noise: Noise

    @property
    def n_noise(self) -> int:
        if self.patients.family.noise_name is None or not isinstance(self.options.noise_sd, str):
            return 0
        return 1 if self.options.noise_sd == "common" else 1 + self.patients.n_sources

    @property
    def n_shifts(self) -> int:
        return 0 if self.options.borrowing == "pooled" else self.patients.n_sources

    @property
    def spread_unit(self) -> float:
        return self.options.priors.spread * self.unit

    @property
    def centred_patients(self) -> Patients:
        return replace(
            self.patients, covariates=self.patients.covariates - self.term_centre[:, None]
        )

    def _by_coefficient(self, of_block: Callable[[Block], float]) -> Array:
        parts = [np.full(block.design.shape[-1], of_block(block)) for block in self.blocks]
        return np.concatenate([*parts, np.ones(self.patients.n_terms)])

    @property
    def fixed(self) -> Array:
        """1 for the coefficients whose prior is fixed, and 0 where its spread is learned."""
        return self._by_coefficient(lambda block: block.spread is None)

    def mode_given(self, spreads: Mapping[str | None, float]) -> Fit:
        """The mode when each learned spread is this multiple of its prior scale."""
        ridge = self._by_coefficient(lambda block: spreads.get(block.spread, 1.0) ** -2)
        return replace(self.mode.model, ridge=ridge).fit(self.mode.coefficients)


def specify(patients: Patients, terms: Terms, options: Options) -> Specification:
    priors, family, count = options.priors, patients.family, patients.n_terms
    trial = patients.trial
    unit = 1.0 if priors.raw_units else family.link_unit(trial.response[0, 0], trial.weight[0])
    term_scale = np.full(count, priors.covariates * unit)
    centre = np.zeros((family.periods, patients.n_strata))
    term_centre = terms.centre[:count] * priors.raw_units
    if priors.raw_units:
        patients = replace(patients, covariates=patients.covariates + term_centre[:, None])
    else:
        term_scale /= terms.scale[:count]
        centre += _typical_level(trial)[:, None]
    patients = compress(patients)
    blocks = _blocks(patients, options, unit)
    scaled = replace(patients, covariates=patients.covariates * term_scale[:, None])
    design = np.concatenate([block.design for block in blocks], axis=-1)
    mode, noise = _mode(Glm(scaled, design, 1.0, centre), options.noise_sd)
    return Specification(
        options, patients, term_centre, blocks, centre, term_scale, unit, mode, noise
    )


def _typical_level(trial: Patients) -> Array:
    """The trial's mean in each period on the link scale, steadied by the mean over all periods."""
    events, mass = (trial.mass * trial.response)[0].sum(axis=1), trial.mass[0].sum(axis=1)
    extra = mass.mean() / 20
    return trial.family.link((events + extra * events.sum() / mass.sum()) / (mass + extra))


def _blocks(patients: Patients, options: Options, unit: float) -> tuple[Block, ...]:
    priors, size, periods = options.priors, patients.n_subgroups, patients.family.periods
    control, treated = np.split(strata_design(patients), 2, axis=-1)
    across = subgroup_factor(size, priors.correlation)
    baseline = (control + treated) @ np.kron(across, unit * period_factor(periods, priors.baseline))
    over_time = unit * period_factor(periods, priors.effect)
    fixed, learned = [baseline], []
    if options.shrinkage:
        fixed.append(treated @ np.kron(np.ones((size, 1)), over_time))
        own = np.kron(np.eye(size), unit * period_factor(periods, priors.spread))
        learned.append(Block(treated @ own, "effect_spread"))
    else:
        fixed.append(treated @ np.kron(across, over_time))
    cells = 2 * size * periods
    if options.borrowing != "pooled":
        shifts = strata_design(patients, source_shifts(patients))[..., cells:]
        fixed.append(shifts * priors.distortion * unit)
    if options.borrowing == "commensurate":
        shifts = strata_design(patients, subgroup_shifts(patients))[..., cells:]
        learned.append(Block(shifts * priors.spread * unit, "distortion_spread"))
    return Block(np.concatenate(fixed, axis=-1)), *learned


def _mode(model: Glm, noise_sd: NoiseSd) -> tuple[Fit, Noise]:
    """The posterior mode, with spreads at their prior scale. It only guides the sampler."""
    patients = model.patients
    size = patients.size
    if patients.family.linear:
        size = (
            size
            / patients.family.link_unit(patients.trial.response[0, 0], patients.trial.weight[0])
            ** 2
        )
    point = np.zeros((1, model.n_cells + patients.n_terms))
    fit = replace(model, patients=replace(patients, size=size)).fit(point)
    for _ in range(3 if patients.family.noise_name else 0):
        unweighted = model.at(fit.coefficients)
        weighted = precision_weighted(unweighted, estimate_noise(unweighted, noise_sd))
        fit = replace(model, patients=weighted).fit(fit.coefficients)
    return fit, estimate_noise(model.at(fit.coefficients), noise_sd)
