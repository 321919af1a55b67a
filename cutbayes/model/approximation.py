"""An analyst's posterior mode as a penalized regression, from which the checks get derivatives.

Every parameter is a linear map of independent normals, which are its coefficients.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.glm import Fit, Glm, strata_design
from cutbayes.model.borrowing import Borrowing
from cutbayes.model.design import Design
from cutbayes.model.priors import period_factor, period_sd
from cutbayes.study.patients import Patients

Block = tuple[Array, str | None]  # (stratum, period, coefficient), and any learned spread's name


class Mode(NamedTuple):
    fit: Fit  # to the merged rows
    fixed: Array  # the prior's precision where that is fixed, and 0 where its spread is learned
    unmerged: Fit


def posterior_mode(design: Design, borrowing: Borrowing, means: Mapping[str, Array]) -> Mode:
    """Given the noise and the learned spreads, which are taken from the posterior `means`."""
    patients, blocks = design.merged, _blocks(design, borrowing)
    scale, size = design.priors.spread * design.unit, patients.own_terms.start // 2

    def precision(name: str | None, width: int) -> Array:
        spread = scale if name is None else means[name]
        if name == "effect_spread":
            spread = means.get("effect_scale", spread)
        return np.repeat((scale / spread) ** 2, width // np.size(spread))

    ridges = [precision(name, columns.shape[-1]) for columns, name in blocks]
    learned = [name is not None for _, name in blocks]
    if levels := patients.levels:
        wide = design.level_sd(design.priors.effect)
        own = means.get("effect_scale", means.get("effect_spread", wide))
        ridges.append(np.full(size, design.level_sd(design.priors.baseline) ** -2))
        ridges.append(1 / (levels.contrasts.T**2 * own**2).sum(axis=1))
        learned += [False, bool(design.shrinkage)]
    ridges.append(np.ones(design.n_slopes))
    model = Glm(
        patients,
        np.concatenate([columns for columns, _ in blocks], axis=-1),
        ridge=np.concatenate(ridges),
        offset=np.repeat(design.typical_level[:, None], patients.n_strata, axis=1),
    )
    is_learned = np.repeat([*learned, False], [len(own) for own in ridges])
    noise, point = _noise(design, means), np.zeros((1, len(is_learned)))

    def on(rows: Patients, coefficients: Array) -> Glm:
        slope_sd = np.r_[np.ones(2 * size), design.slope_sd / design.covariate_sd]
        rows = replace(rows, covariates=rows.covariates * slope_sd[:, None])
        mean = replace(model, patients=rows).at(coefficients).moments.mean
        factor = rows.family.glm.inflation(rows.by_patient(noise[None, None]), mean, rows.size)
        return replace(model, patients=replace(rows, size=rows.size / factor))

    # A count's variance depends on its mean, so the weights are found again at each fit.
    for _ in range(3 if patients.family.noise_name else 1):
        fit = on(patients, point).fit(point)
        point = fit.coefficients
    return Mode(fit, model.ridge * ~is_learned, on(design.patients, point).at(point))


def _noise(design: Design, means: Mapping[str, Array]) -> Array:
    """Each cell's residual variance, or overdispersion."""
    family, size = design.patients.family, design.patients.n_strata
    if family.noise_name is None:
        return np.zeros(size)
    if isinstance(design.noise_sd, str):
        noise = means[family.noise_name][design.noise_source]
    else:
        noise = np.full(size, design.noise_sd)
    noise = noise * np.exp(means.get("noise_departure", 0.0))
    return noise**2 if family.linear else noise


def _blocks(design: Design, borrowing: Borrowing) -> list[Block]:
    patients, priors = design.merged, design.priors
    size, periods = patients.n_subgroups, patients.family.periods
    plain = strata_design(patients)
    control, treated, over_time = np.split(plain, [size * periods, 2 * size * periods], axis=-1)
    baseline, effect = (np.linalg.cholesky(design.across(name)) for name in ("baseline", "effect"))

    def normal(over_subgroups: Array, scale: float) -> Array:
        return np.kron(over_subgroups, design.unit * period_factor(periods, scale))

    blocks: list[Block] = [((control + treated) @ normal(baseline, priors.baseline), None)]
    if design.shrinkage and not patients.levels:
        blocks.append((treated @ normal(np.ones((size, 1)), priors.effect), None))
        blocks.append((treated @ normal(np.eye(size), priors.spread), "effect_spread"))
    else:
        blocks.append((treated @ normal(effect, priors.effect), None))
    blocks.append((over_time * period_sd(priors.distortion), None))
    for loadings, spread in borrowing.linearized(design):
        blocks.append((strata_design(patients, loadings)[..., plain.shape[-1] :], spread))
    return blocks
