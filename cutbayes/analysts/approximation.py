"""An analyst's posterior mode as a penalized regression, from which the checks get derivatives.

Every parameter is a linear map of independent standard normals, which are its coefficients.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cutbayes.analysts.borrowing import Borrowing
from cutbayes.analysts.design import Design
from cutbayes.analysts.priors import period_factor, subgroup_factor
from cutbayes.arguments import Array
from cutbayes.estimators.glm import Fit, Glm, strata_design
from cutbayes.estimators.noise import estimate_noise, precision_weighted

Block = tuple[Array, str | None]  # (stratum, period, coefficient), and any learned spread's name


class Mode(NamedTuple):
    fit: Fit
    fixed: Array  # 1 for the coefficients whose prior is fixed, and 0 where its spread is learned


def posterior_mode(design: Design, borrowing: Borrowing, spreads: Mapping[str, float]) -> Mode:
    """`spreads` are the values of the learned spreads."""
    patients, blocks = design.merged, _blocks(design, borrowing)
    slope_sd = design.slope_sd / design.covariate_sd
    model = Glm(
        replace(patients, covariates=patients.covariates * slope_sd[:, None]),
        np.concatenate([columns for columns, _ in blocks], axis=-1),
        ridge=1.0,
        offset=np.repeat(design.typical_level[:, None], patients.n_strata, axis=1),
    )
    names = [name for columns, name in blocks for _ in range(columns.shape[-1])]
    names += [None] * patients.n_terms
    scale = design.priors.spread * design.unit
    ridge = np.array([1.0 if name is None else (scale / spreads[name]) ** 2 for name in names])
    fit = _with_noise(model, design)
    fixed = np.array([name is None for name in names], dtype=float)
    return Mode(replace(fit.model, ridge=ridge).fit(fit.coefficients), fixed)


def _blocks(design: Design, borrowing: Borrowing) -> list[Block]:
    patients, priors = design.merged, design.priors
    size, periods = patients.n_subgroups, patients.family.periods
    control, treated = np.split(strata_design(patients), 2, axis=-1)
    across = subgroup_factor(size, priors.correlation)

    def normal(over_subgroups: Array, scale: float) -> Array:
        return np.kron(over_subgroups, design.unit * period_factor(periods, scale))

    blocks: list[Block] = [((control + treated) @ normal(across, priors.baseline), None)]
    if design.shrinkage:
        blocks.append((treated @ normal(np.ones((size, 1)), priors.effect), None))
        blocks.append((treated @ normal(np.eye(size), priors.spread), "effect_spread"))
    else:
        blocks.append((treated @ normal(across, priors.effect), None))
    for loadings, spread in borrowing.linearized(design):
        blocks.append((strata_design(patients, loadings)[..., 2 * size * periods :], spread))
    return blocks


def _with_noise(model: Glm, design: Design) -> Fit:
    """Alternate between the coefficients and moment estimates of the noise."""
    patients, trial = model.patients, model.patients.trial
    unit = patients.family.glm.link_unit(trial.response[0, 0], trial.weight[0])
    start = np.zeros((1, model.n_cells + patients.n_terms))
    fit = replace(model, patients=replace(patients, size=patients.size / unit**2)).fit(start)
    for _ in range(3 if patients.family.noise_name else 0):
        unweighted = model.at(fit.coefficients)
        weighted = precision_weighted(unweighted, estimate_noise(unweighted, design.noise_sd))
        fit = replace(model, patients=weighted).fit(fit.coefficients)
    return fit
