"""The distortions of the external controls, and the bias that they leave in the effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cutbayes.arguments import Array
from cutbayes.frequentist.analysis import Analysis
from cutbayes.frequentist.direction import step_is_estimated
from cutbayes.frequentist.distortion import Distortions
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.glm import Glm, solve, source_shifts, strata_design
from cutbayes.frequentist.method import Method
from cutbayes.study.model import Study
from cutbayes.study.patients import Patients


def distortion_table(study: Study, distortions: Distortions) -> pd.DataFrame:
    """Each source's distortion in each subgroup, NaN where it has no patients."""
    patients = distortions.patients
    occupied = patients.by_cell(patients.weight)[0, 2 * patients.n_rows :] > 1e-9
    shift, se = (np.where(occupied, part, np.nan) for part in distortions.of_rows)
    half = stdtrit(max(distortions.noise.degrees[0, 0], 1), 0.975) * se
    index = pd.MultiIndex.from_product(
        [study.sources, study.subgroups], names=["source", "subgroup"]
    )
    return pd.DataFrame(
        {"estimate": shift, "se": se, "lower": shift - half, "upper": shift + half}, index
    )


def _noise_free(patients: Patients, distortions: Distortions) -> tuple[Patients, Array]:
    """The patients at their expected outcomes under one shift per source, and the true θ."""
    fit = distortions.by_source
    mean = replace(fit.model, patients=patients).at(fit.coefficients).moments.mean
    return replace(patients, response=mean), Effects(fit).estimate[0]


def estimate_bias(analysis: Analysis, method: Method, distortions: Distortions) -> Array:
    """The harmonized estimate's error on noise-free data: ``(I − uπ') B γ`` for a linear model.

    u is found again on those data, since its sampling error is no bias.
    """
    patients, truth = _noise_free(analysis.weighted_patients, distortions)
    error = (
        Effects(replace(analysis.initial(method).fit.model, patients=patients).fit()).estimate[0]
        - truth
    )
    if step_is_estimated(analysis, method):
        unweighted = replace(patients, weight=analysis.patients.weight)
        analysis = Analysis(
            unweighted, None if analysis.rule is None else analysis.weighting.values[0]
        )
    return error - analysis.step(method)[0] * (patients.prevalence[0] @ error)


def cut_bias(patients: Patients, distortions: Distortions, shift_sd: float | None) -> Array:
    """The cut mean's error on noise-free data: Analyst 2's maximum, given the true π'θ.

    `shift_sd` is the prior sd of Analyst 2's shift per source, or None if it pools.
    """
    patients, truth = _noise_free(patients, distortions)
    if patients.family.noise_name:
        noise = distortions.noise.by_patient(patients)
        factor = patients.family.glm.inflation(noise, patients.response, patients.size)
        patients = replace(patients, size=patients.size / factor)
    design = strata_design(patients, None if shift_sd is None else source_shifts(patients))
    ridge = np.zeros(design.shape[-1] + patients.n_terms)
    if shift_sd is not None:
        ridge[design.shape[-1] - patients.n_sources : design.shape[-1]] = shift_sd**-2
    model, prevalence = Glm(patients, design, ridge), patients.prevalence[0]
    fit = model.fit()
    for _ in range(60):
        effects = Effects(fit)
        error, gradient = effects.estimate[0] - truth, prevalence @ effects.gradient[0]
        free, along = solve(fit.information[0], np.column_stack([fit.score[0], gradient])).T
        step = free - along * (prevalence @ error + gradient @ free) / (gradient @ along)
        if not step @ fit.information[0] @ step > 1e-6:
            break
        reach = 0 if patients.family.linear else np.abs(model.on_strata(step)).max()
        fit = model.at(fit.coefficients + step / max(1.0, 2 * reach))
    return error


def distortion_slopes(study: Study, bias_matrix: Array, step: Array) -> pd.DataFrame:
    """How each effect moves with its own `distortion=`: minus the diagonal of (I − uπ')B."""
    slope = step * (study.shares @ bias_matrix) - np.diag(bias_matrix)
    return pd.DataFrame({"slope": slope}, pd.Index(study.subgroups, name="subgroup"))
