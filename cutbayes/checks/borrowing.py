"""How the external controls differ from the trial's, what they add, and the bias they leave."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, grade, not_run
from cutbayes.errors import listing, rounded, warn
from cutbayes.frequentist import papers
from cutbayes.harmonization import harmonizing_step
from cutbayes.model.design import Design
from cutbayes.model.glm import solve
from cutbayes.model.regression import Regression
from cutbayes.model.specification import has_one_difference
from cutbayes.study.records import Study

# A bias of 0.4 sds lowers a 95% interval's coverage to 93%.
TOLERATED_BIAS = 0.4
# Past these, wrong units or codes are the likelier cause: odds or rates 3.5 times the trial's, or a
# mean 2.5 of its sds away. Reversed codes for a risk of 0.3 give 1.7, and months for years 2.5.
LARGEST_LOG_SHIFT, LARGEST_SHIFT, LARGEST_SD_RATIO = 1.25, 2.5, 4.0


def conflict(evidence: Evidence) -> Check:
    study, distortions = evidence.study, evidence.design.distortions
    shift, se = distortions.shifts[:, 0]
    has_error = (se > 1e-10 * np.abs(shift)) & (se > 1e-14)
    used = np.flatnonzero(distortions.occupied[0].any(axis=1) & has_error)
    if not len(used):
        return not_run("conflict", "No external patient has any weight.")
    p_value = 2 * stdtr(max(distortions.noise.degrees[0, 0], 1), -np.abs(shift[used] / se[used]))
    parts = [
        f"{study.sources[s]!r} by {rounded(shift[s], 4)} (se {rounded(se[s])}, p = {p:.2g})"
        for s, p in zip(used, p_value, strict=True)
    ]
    family, records = study.outcome_family, study.records
    message = (
        f"On the {family.link_scale} scale, external controls differ from the trial's: "
        f"{'; '.join(parts)}."
    )
    trial_sd = evidence.design.trial.outcomes.std()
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


def _by_source_and_row(study: Study, columns: dict[str, Array]) -> pd.DataFrame:
    levels = [study.sources, study.subgroups]
    index = pd.MultiIndex.from_product(levels, names=["source", "subgroup"])
    return pd.DataFrame(columns, index)


def distortions_table(design: Design, study: Study) -> pd.DataFrame:
    distortions = design.distortions
    shift, se = np.where(distortions.occupied[0].ravel(), distortions.of_rows, np.nan)
    half = stdtrit(max(distortions.noise.degrees[0, 0], 1), 0.975) * se
    columns = {"estimate": shift, "se": se, "lower": shift - half, "upper": shift + half}
    return _by_source_and_row(study, columns)


def common_distortion(evidence: Evidence) -> Check:
    """It only informs, unless the model lets no row depart. Its table is the distortions."""
    distortions, study, tables = evidence.design.distortions, evidence.study, {}
    if not (evidence.is_estimate and evidence.model.lets_rows_depart):
        tables["distortions"] = distortions_table(evidence.design, study)
    name, where, model = "common_distortion", "different subgroups", evidence.model
    if not distortions.patients.overlaps:
        p_value, tests = float(distortions.p_value[0]), int(distortions.degrees[0])
    elif tests := int(np.isfinite(p_values := distortions.by_factor).sum()):
        p_value = float(-np.expm1(tests * np.log1p(-min(np.nanmin(p_values), 1 - 1e-16))))
        where = f"the levels of {list(study.factors)[np.nanargmin(p_values)]!r}"
    if not tests:
        reason = "No source has external controls in more than one subgroup."
        return not_run(name, reason)._replace(tables=tables)
    if np.isnan(p_value):
        message = "The test did not converge. Use fewer covariates or subgroups."
        status = "not_run" if model.lets_rows_depart else "warn"
        return Check(name, p_value, status, message, tables)
    test = f"The test that the distortion is the same in {where} gives p = {p_value:.2g}."
    if model.lets_rows_depart:
        message = f"{test} The model does not assume it: a subgroup that departs borrows less."
        return Check(name, p_value, "info", message, tables)
    if p_value >= 0.05:
        margin = rounded(2 * tables["distortions"]["se"].median())
        precision = f"a subgroup's distortion is known only to about ±{margin}"
        message = f"{test} That is weak evidence for it in a small trial: {precision}."
        return Check(name, p_value, "ok", message, tables)
    message = f"The external controls are distorted differently in {where} (p = {p_value:.2g}). "
    message += (
        "This analysis assumes that they are not, so subgroup effects may be badly biased. The "
        "default, borrowing='adaptive', borrows little where a subgroup departs."
    )
    return Check(name, p_value, grade(True, p_value < 0.01), message, tables)


def residual_bias(evidence: Evidence) -> Check | None:
    """What pooling leaves of a distortion that is common to the subgroups."""
    if not evidence.model.is_papers:
        return None
    name, study, method = "residual_bias", evidence.study, evidence.method
    index = pd.Index(study.subgroups, name="subgroup")
    bias = evidence.bias
    if bias is None:
        bias = _estimate_bias(evidence) if evidence.is_estimate else _cut_bias(evidence.design)
    ratio = bias / evidence.sd()[0]
    tables = {name: pd.DataFrame({"bias": bias, "in_sds": ratio}, index)}
    if not np.isfinite(ratio).any():
        return not_run(name, "It needs a converged fit, and sds above 0.")._replace(tables=tables)
    k = int(np.nanargmax(np.abs(ratio)))
    message = (
        f"The estimated common distortion leaves a bias of at most {abs(ratio[k]):.2f} sds "
        f"({rounded(bias[k])} in {study.subgroups[k]!r})."
    )
    if not (biased := abs(ratio[k]) > TOLERATED_BIAS):
        remedy = ""
    elif evidence.result.has_own_models:
        remedy = (
            " That assumes Analyst 2 pools the controls. Give it one shift per external source, "
            "and say so with borrowing='shared_shift'."
        )
    elif evidence.is_estimate and not (method.is_bias_directed and method.is_full):
        remedy = " Use the default borrowing, or direction='bias' with full harmonization."
    else:
        remedy = " The default borrowing gives each source a shift, which removes it."
    return Check(name, abs(ratio[k]), grade(biased), message + remedy, tables)


def _estimate_bias(evidence: Evidence) -> Array:
    """The harmonized estimate's error on noise-free data: ``(I − uπ') B γ`` for a linear model.

    u is found again on those data, since its sampling error is no bias.
    """
    design, method = evidence.design, evidence.method
    truth = design.distortions.by_source
    patients = replace(design.weighted_patients, response=truth.fit.moments.mean)
    refitted = Regression(patients, papers.initial(design, method).regression.terms).fit()
    error = (refitted.estimate - truth.estimate)[0]
    if papers.step_is_estimated(design, method):
        rule = None if design.rule is None else design.weighting.values[0]
        design = Design(replace(patients, weight=design.patients.weight), design.model, rule)
    return error - papers.step(design, method)[0] * (patients.prevalence[0] @ error)


def _cut_bias(design: Design) -> Array:
    """The pooled cut's error on noise-free data: Analyst 2's maximum, given the true π'θ."""
    truth, prevalence = design.distortions.by_source, design.trial.prevalence[0]
    patients = replace(
        design.weighted_patients, response=truth.fit.moments.mean, size=truth.fit.patients.size
    )
    effects = design.pooling(patients).fit()
    for _ in range(60):
        fit, error = effects.fit, (effects.estimate - truth.estimate)[0]
        gradient = prevalence @ effects.gradient[0]
        free, along = solve(fit.information[0], np.column_stack([fit.score[0], gradient])).T
        step = free - along * (prevalence @ error + gradient @ free) / (gradient @ along)
        if not step @ fit.information[0] @ step > 1e-6:
            break
        reach = 0 if patients.family.linear else np.abs(fit.glm.on_cells(step)).max()
        effects = effects.at(fit.coefficients + step / max(1.0, 2 * reach))
    return error


def borrowing_tables(evidence: Evidence) -> dict[str, pd.DataFrame]:
    """For the built-in model: what was borrowed, and how it follows the external controls."""
    try:
        return _borrowing_tables(evidence)
    except Exception as error:
        if not evidence.is_costly:
            raise
        what = "its tables of what was borrowed"
        warn(f"The fit lacks {what}, which raised {error!r}. Report a bug.")
        return {}


def _borrowing_tables(evidence: Evidence) -> dict[str, pd.DataFrame]:
    design, study, model = evidence.design, evidence.study, evidence.model
    if not study.sources:
        return {}
    tables = {"borrowed": _borrowed(evidence)} if "trial_only" in evidence.result.analyses else {}
    if model.borrowing == "adaptive":
        adapted = design.adapted
        known = np.where(np.isfinite(adapted.variance[0]), 1, np.nan)
        prior, variance = adapted.prior_variance[0], adapted.variance[0] * known
        columns = {"estimate": adapted.estimate[0] * known, "se": variance**0.5}
        columns |= {"prior_sd": prior**0.5 * known, "gave_way": prior / (prior + variance)}
        tables["departures"] = table = _by_source_and_row(study, columns)
        if "borrowed" in tables:
            tables["borrowed"]["gave_way"] = table["gave_way"].groupby("subgroup").mean()
    if has_one_difference(study) and not (model.gives_way or evidence.method.estimator):
        tables["distortion_slopes"] = _distortion_slopes(evidence)
    return tables


def _borrowed(evidence: Evidence) -> pd.DataFrame:
    """If its n controls make up a share f of a row's own variance, m more would remove
    ``f · m / (n + m)`` of it. That is solved for m, which cannot exceed the external patients.
    """
    design, study, result = evidence.design, evidence.study, evidence.result
    patients, trial, size = design.patients, design.trial, len(study.subgroups)
    weights = design.weighting.values * design.model.power_prior
    weighted, squares = (patients.by_row(w)[0, trial.n_arms :] for w in (weights, weights**2))
    effective = (weighted**2 / np.maximum(squares, 1e-300)).sum(axis=0)
    errors = design.trial_fit.stabilised.influence * design.trial_fit.residuals.sd[:, None]
    by_cell = trial.cells.sum((errors**2).sum(axis=2)).sum(axis=0)
    by_arm = by_cell.reshape(size, trial.n_arms, -1).sum(axis=-1)
    # The influence is on the treated arms' mean, so one comparison has more variance than it shows.
    share = by_arm[:, 0] / (by_arm[:, 0] + by_arm[:, 1:].sum(axis=1) * (trial.n_arms - 1) + 1e-300)
    widths = [
        result.widths(name).reshape(-1, size + 1)[:, :-1]
        for name in result.with_and_without_borrowing
    ]
    with np.errstate(divide="ignore", invalid="ignore"):  # a row with no spread has no width
        gain = np.maximum(1 - (widths[0] / widths[1]).mean(axis=0) ** 2, 0)
    counts = study.counts
    further = counts["control"] * gain / np.maximum(share - gain, 1e-12)
    table = {
        "external": counts[list(study.sources)].sum(axis=1).round().astype(int),
        "weighted": weighted.sum(axis=0),
        "effective": effective,
        "borrowed": np.minimum(further, effective),
    }
    return pd.DataFrame(table)


def _distortion_slopes(evidence: Evidence) -> pd.DataFrame:
    """How each effect moves with its own `distortion=`: minus the diagonal of (I − uπ')B."""
    design, shares = evidence.design, evidence.design.trial.prevalence[0]
    if not design.model.is_papers:
        effects = design.adapted.effects
        step = harmonizing_step(effects.fisher_covariance[0] @ shares, shares)
    else:
        effects = design.at_trial_fit(papers.initial(design, evidence.method).regression)
        step = papers.step(design, evidence.method)[0]
    slope = step * (shares @ effects.bias_matrix[0]) - np.diag(effects.bias_matrix[0])
    return pd.DataFrame({"slope": slope}, pd.Index(evidence.study.subgroups, name="subgroup"))
