"""Checks on the distortion of the external controls, shared by fits and estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cutbayes.arguments import Array
from cutbayes.diagnostics.check import Check, grade, not_run
from cutbayes.errors import rounded
from cutbayes.estimators.analysis import Analysis
from cutbayes.estimators.distortion import Distortions, shift_estimates
from cutbayes.estimators.effects import Effects
from cutbayes.estimators.glm import Glm, solve, source_shifts, strata_design
from cutbayes.estimators.intervals import overall_variance
from cutbayes.estimators.method import Method, Primary
from cutbayes.study.model import Study
from cutbayes.study.patients import Patients

# A bias of 0.4 sds lowers a 95% interval's coverage to 93%.
TOLERATED_BIAS = 0.4


def conflict(study: Study, distortions: Distortions) -> Check:
    shift, se = (part[0] for part in shift_estimates(distortions.by_source))
    used = np.flatnonzero(distortions.occupied[0].any(axis=1))
    if not len(used):
        return not_run("conflict", "No external patient has any weight.")
    p_value = 2 * stdtr(max(distortions.noise.degrees[0, 0], 1), -np.abs(shift[used] / se[used]))
    parts = [
        f"{study.sources[s]!r} by {rounded(shift[s], 4)} (se {rounded(se[s])}, p = {p:.2g})"
        for s, p in zip(used, p_value, strict=True)
    ]
    message = (
        f"On the {study.outcome_family.link_scale} scale, external controls differ from the "
        f"trial's: {'; '.join(parts)}. This is information: the overall effect does not use them."
    )
    return Check("conflict", float(p_value.min()), "ok", message)


def distortion_table(study: Study, distortions: Distortions) -> pd.DataFrame:
    """Each source's distortion in each subgroup, NaN where it has no patients."""
    occupied = distortions.occupied[0].ravel()
    shift, se = (
        np.where(occupied, part[0], np.nan) for part in shift_estimates(distortions.by_subgroup)
    )
    half = stdtrit(max(distortions.noise.degrees[0, 0], 1), 0.975) * se
    index = pd.MultiIndex.from_product(
        [study.sources, study.subgroups], names=["source", "subgroup"]
    )
    return pd.DataFrame(
        {"estimate": shift, "se": se, "lower": shift - half, "upper": shift + half}, index
    )


def common_distortion(distortions: Distortions, table: pd.DataFrame, assumed: bool) -> Check:
    """`assumed` is false if the model lets the distortion vary, which softens a failure."""
    name, p_value = "common_distortion", float(distortions.p_value[0])
    if distortions.degrees[0] == 0:
        return not_run(name, "No source has external controls in more than one subgroup.")
    if np.isnan(p_value):
        return Check(
            name, p_value, "warn", "The test did not converge. Use fewer covariates or subgroups."
        )
    status = grade(p_value < 0.05, p_value < 0.01 and assumed)
    if status == "ok":
        message = (
            f"No sign that the distortion differs by subgroup (p = {p_value:.2g}). This is weak "
            "evidence in a small trial: a subgroup's distortion is known only to about "
            f"±{rounded(2 * table['se'].median())}. See distortions() and "
            "sensitivity.tipping_point."
        )
    else:
        message = (
            f"The external controls are distorted differently in different subgroups (p = "
            f"{p_value:.2g}). The method cannot remove that, and subgroup effects may be badly "
            "biased. See distortions(), and report the trial-only results beside these, or instead."
        )
    return Check(name, p_value, status, message)


def _noise_free(patients: Patients, distortions: Distortions) -> tuple[Patients, Array]:
    """The patients at their expected outcomes under one shift per source, and the true θ."""
    fit = distortions.by_source
    mean = replace(fit.model, patients=patients).at(fit.coefficients).moments.mean
    return replace(patients, response=mean), Effects(fit).estimate[0]


def estimate_bias(analysis: Analysis, method: Method, distortions: Distortions) -> Array:
    """The harmonized estimate's error on noise-free data: ``(I − uπ') B γ`` for a linear model."""
    patients, truth = _noise_free(analysis.weighted_patients, distortions)
    error = (
        Effects(replace(analysis.initial(method).fit.model, patients=patients).fit()).estimate[0]
        - truth
    )
    return error - analysis.step(method)[0] * (patients.prevalence[0] @ error)


def cut_bias(patients: Patients, distortions: Distortions, shift_sd: float | None) -> Array:
    """The cut mean's error on noise-free data: Analyst 2's maximum, given the true π'θ.

    `shift_sd` is the prior sd of Analyst 2's shift per source, or None if it pools.
    """
    patients, truth = _noise_free(patients, distortions)
    if patients.family.noise_name:
        noise = distortions.noise.by_patient(patients)
        factor = patients.family.inflation(noise, patients.response, patients.size)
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


def residual_bias(study: Study, bias: Array, sd: Array, remedy: str) -> tuple[Check, pd.DataFrame]:
    ratio = bias / np.where(sd > 0, sd, np.nan)
    table = pd.DataFrame(
        {"bias": bias, "in_sds": ratio}, pd.Index(study.subgroups, name="subgroup")
    )
    if not np.isfinite(ratio).all():
        return not_run("residual_bias", "It needs a converged fit, and sds above 0."), table
    k = int(np.abs(ratio).argmax())
    message = (
        f"The estimated common distortion leaves a bias of at most {abs(ratio[k]):.2f} sds "
        f"({rounded(bias[k])} in {study.subgroups[k]!r})."
    )
    status = grade(abs(ratio[k]) > TOLERATED_BIAS)
    return Check(
        "residual_bias", abs(ratio[k]), status, message if status == "ok" else f"{message} {remedy}"
    ), table


def protocol_result(analysis: Analysis, primary: Primary) -> Check:
    """Two analyses of one trial should agree to well within their standard error."""
    estimate = analysis.overall("stratified")[0]
    se = np.sqrt(overall_variance(analysis, Method())[0])
    distance, ratio = abs(primary.estimate - estimate) / se, primary.se / se
    status = grade(distance > 1.5 or not 0.5 < ratio < 2, distance > 3 or not 0.2 < ratio < 5)
    message = (
        f"The protocol's result is {rounded(primary.estimate, 4)} (se {rounded(primary.se)}); the "
        f"trial's data give {rounded(estimate, 4)} (se {rounded(se)})."
    )
    if status != "ok":
        message += " Check its sign (treated minus control), its units and its population."
    return Check("primary", float(distance), status, message)


def distortion_slopes(study: Study, bias_matrix: Array, step: Array) -> pd.DataFrame:
    """How each effect moves with its own `distortion=`: minus the diagonal of (I − uπ')B."""
    slope = step * (study.prevalence.to_numpy() @ bias_matrix) - np.diag(bias_matrix)
    return pd.DataFrame({"slope": slope}, pd.Index(study.subgroups, name="subgroup"))
