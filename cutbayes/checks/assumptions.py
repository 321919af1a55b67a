"""Checks on the distortion of the external controls, shared by fits and estimates."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from cutbayes.checks.check import Check, grade, not_run
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import CutConfig, EstimateConfig, FitConfig, StudyConfig
from cutbayes.errors import listing, rounded
from cutbayes.frequentist.bias import distortion_table
from cutbayes.frequentist.distortion import shift_estimates
from cutbayes.frequentist.intervals import overall_variance
from cutbayes.frequentist.method import Method, Primary
from cutbayes.frequentist.regressions import Regressions
from cutbayes.model.borrowing import POOLED, Borrowing

# A bias of 0.4 sds lowers a 95% interval's coverage to 93%.
TOLERATED_BIAS = 0.4
# Past these, wrong units or codes are the likelier cause: odds or rates 3.5 times the trial's, or a
# mean 2.5 of its sds away. Reversed codes for a risk of 0.3 give 1.7, and months for years 2.5.
LARGEST_LOG_SHIFT, LARGEST_SHIFT, LARGEST_SD_RATIO = 1.25, 2.5, 4.0


def conflict(_: Evidence, regressions: Regressions) -> Check:
    study, distortions = regressions.study, regressions.distortions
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
        f"trial's: {'; '.join(parts)}."
    )
    family, records = study.outcome_family, study.records
    trial_sd = records.outcome[records.source == 0].std()
    limit = LARGEST_SHIFT * trial_sd if family.linear else LARGEST_LOG_SHIFT
    far = (np.abs(shift[used]) - se[used] > limit) & (p_value < 0.001)
    for s in used if family.linear else ():
        ratio = max(records.outcome[records.source == s + 1].std() / trial_sd, 1e-12)
        if distortions.noise.degrees[0, s + 1] >= 10 and max(ratio, 1 / ratio) > LARGEST_SD_RATIO:
            message += f" The sd in {study.sources[s]!r} is {rounded(ratio, 2)} times the trial's."
            far[used == s] = True
    if far.any():
        message += (
            f" That is more than populations usually differ, so check that "
            f"{listing([study.sources[s] for s in used[far]])} has the trial's units, codes and "
            "definition of the outcome. Source(..., event=, recode=, time_scale=) converts them."
        )
    else:
        message += " This is information: the overall effect does not use them."
    return Check("conflict", float(p_value.min()), grade(bool(far.any())), message)


def common_distortion(evidence: Evidence, regressions: Regressions) -> Check:
    config, table = evidence.config, distortion_table(regressions.study, regressions.distortions)
    borrowing = config.borrowing_method if isinstance(config, CutConfig) else POOLED
    check = _common_distortion(regressions, table, borrowing)
    return check._replace(tables={"distortions": table})


def _common_distortion(
    regressions: Regressions, table: pd.DataFrame, borrowing: Borrowing
) -> Check:
    """A model that lets the distortion vary softens a failure."""
    name, distortions, where = "common_distortion", regressions.distortions, "different subgroups"
    if not distortions.patients.levels:
        p_value, tests = float(distortions.p_value[0]), int(distortions.degrees[0])
    elif tests := int(np.isfinite(p_values := distortions.by_factor).sum()):
        p_value = float(-np.expm1(tests * np.log1p(-min(np.nanmin(p_values), 1 - 1e-16))))
        where = f"the levels of {list(regressions.study.factors)[np.nanargmin(p_values)]!r}"
    if not tests:
        return not_run(name, "No source has external controls in more than one subgroup.")
    if np.isnan(p_value):
        return Check(
            name, p_value, "warn", "The test did not converge. Use fewer covariates or subgroups."
        )
    status = grade(p_value < 0.05, p_value < 0.01 and borrowing.assumes_common_distortion)
    if status == "ok":
        message = (
            f"No sign that the distortion differs by subgroup (p = {p_value:.2g}). This is weak "
            "evidence in a small trial: a subgroup's distortion is known only to about "
            f"±{rounded(2 * table['se'].median())}. See distortions() and "
            "sensitivity.tipping_point."
        )
        return Check(name, p_value, status, message)
    message = f"The external controls are distorted differently in {where} (p = {p_value:.2g}). "
    if borrowing.gives_way:
        message += (
            "Robust borrowing gives way to that, but can leave some bias. See departures(), and "
            "report the trial-only results beside these."
        )
    else:
        alone = " and that factor as subgroup=" * bool(distortions.patients.levels)
        message += (
            "This analysis cannot remove that, and subgroup effects may be badly biased. Use fit "
            f"with borrowing='robust'{alone}, which borrows little where a subgroup departs. See "
            "distortions(), and report the trial-only results beside these, or instead."
        )
    return Check(name, p_value, status, message)


def residual_bias(evidence: Evidence, regressions: Regressions) -> Check:
    study, bias, sd = regressions.study, evidence.bias, evidence.sd
    assert bias is not None and sd is not None
    ratio = bias / np.where(sd > 0, sd, np.nan)
    index = pd.Index(study.subgroups, name="subgroup")
    tables = {"residual_bias": pd.DataFrame({"bias": bias, "in_sds": ratio}, index)}
    if not np.isfinite(ratio).all():
        reason = "It needs a converged fit, and sds above 0."
        return not_run("residual_bias", reason)._replace(tables=tables)
    k = int(np.abs(ratio).argmax())
    message = (
        f"The estimated common distortion leaves a bias of at most {abs(ratio[k]):.2f} sds "
        f"({rounded(bias[k])} in {study.subgroups[k]!r})."
    )
    biased = abs(ratio[k]) > TOLERATED_BIAS
    message += f" {_remedy_for_bias(evidence)}" * bool(biased)
    return Check("residual_bias", abs(ratio[k]), grade(biased), message, tables)


def _remedy_for_bias(evidence: Evidence) -> str:
    match evidence.config:
        case FitConfig():
            return (
                "The external controls are spread over the subgroups differently from the trial's. "
                "Use borrowing='shared_shift', with a wide distortion prior, which removes this "
                "bias."
            )
        case EstimateConfig(is_bias_directed=True, is_full=True):
            return (
                "The bias direction removes only the linear part of a distortion this large. Use "
                "fit with borrowing='shared_shift'."
            )
        case EstimateConfig():
            return (
                "Use direction='bias' with full harmonization, or fit with "
                "borrowing='shared_shift'."
            )
    return (
        "That assumes Analyst 2 pools the controls. Give it one shift per external source, and say "
        "so with borrowing='shared_shift'."
    )


def primary(evidence: Evidence) -> Check | None:
    """Two analyses of one trial should agree to well within their standard error."""
    config, regressions = evidence.config, evidence.regressions
    if not (
        isinstance(config, StudyConfig) and isinstance(config.primary, Primary) and regressions
    ):
        return None
    analysis, primary = regressions.analysis, config.primary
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
