"""Standard errors from each patient's influence: sandwich, analytic and cut.

The estimate that borrows and the overall estimate are both linear in the same patients' errors, to
first order. Harmonizing those error terms gives P S P' without forming S, and counts shared
patients once. Where the paper's step u is estimated, its own error terms join them.
"""

from dataclasses import replace

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist import estimators
from cutbayes.frequentist.estimators import (
    bias_effects,
    component,
    loadings_of,
    overall_of,
    step,
    with_average,
)
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.harmonization import cut_covariance, harmonizing_step
from cutbayes.model.design import Design
from cutbayes.model.glm import over_periods, solve
from cutbayes.model.measures import Contrast
from cutbayes.model.noise import Noise, Residuals, estimate_noise, residuals
from cutbayes.model.regression import Effects
from cutbayes.model.specification import Primary
from cutbayes.model.terms import DEPARTURE
from cutbayes.study.patients import Patients

# Of an estimate. It costs a 95% interval half a point of coverage.
HARMLESS_SKEWNESS = 0.15
# Below this many patients a cell's variance is moderated: by default, and for the paper's method.
SMALL_CELL, PAPERS_SMALL_CELL = 20, 8
# The largest change of a linear predictor in a finite difference.
NUDGE = 1e-6


def trial_noise(design: Design, primary: str = "stratified") -> Noise:
    """From the trial's own model, unless the user declared one variance for everybody."""
    if design.noise_sd == "common" and primary == "stratified":
        return Noise(*(part[:, :1] for part in design.distortions.noise))
    return estimate_noise(design.stabilised_primary(primary).fit, design.noise_sd)


def trial_residuals(design: Design, primary: str = "stratified") -> Residuals:
    def make() -> Residuals:
        effects, stable = design.primary(primary), design.stabilised_primary(primary)
        rows = residuals(stable.fit, trial_noise(design, primary), effects.patients)
        small = SMALL_CELL if design.model.shifts_sources else PAPERS_SMALL_CELL
        return rows._replace(corrected=_moderated(rows.corrected, effects, small))

    return design.once(("residuals", primary), make)


def _moderated(corrected: Array, effects: Effects, small: int) -> Array:
    """Raise a small cell's variance toward that of its arm's other cells.

    Its events set both its estimate and its variance, which is lowest when the estimate is worst.
    """
    trial = effects.patients
    sizes = trial.by_stratum(np.ones((1, trial.n_trial)))
    if trial.family.linear or sizes.min() >= small:
        return corrected
    errors = over_periods(effects.influence * corrected[:, None])
    variance = sizes * trial.by_stratum((errors**2).sum(axis=1))
    total, patients = (
        x.reshape(len(x), trial.n_arms, -1).sum(-1) for x in (sizes * variance, sizes)
    )
    typical = np.repeat(total / np.maximum(patients, 1), trial.n_subgroups, axis=1)
    shortfall = np.maximum(typical / np.where(variance > 1e-6 * typical, variance, np.inf) - 1, 0)
    factor = np.sqrt(1 + np.maximum(1 - sizes / small, 0) * shortfall)
    return corrected * trial.by_patient(factor)[:, None]


def all_residuals(design: Design) -> Residuals:
    """External residuals are around their own source's fit: a distortion is bias, not noise."""

    def make() -> Residuals:
        patients = design.patients
        if design.model.shifts_sources:
            everyone = residuals(design.adapted.effects.fit, None, patients)
        else:
            everyone = residuals(
                design.distortions.saturated.fit, design.distortions.noise, patients
            )
        if patients.layout.published:  # a stand-in counts for a part of a patient
            everyone = Residuals(*(part / np.sqrt(patients.weight) for part in everyone))
        parts = zip(trial_residuals(design), everyone, strict=True)
        return Residuals(
            *(np.concatenate([trial, rest[..., patients.n_trial :]], -1) for trial, rest in parts)
        )

    return design.once("residuals", make) if design.patients.n_sources else trial_residuals(design)


def _errors(influence: Array, rows: Residuals, method: Method, causes: int = 1) -> Array:
    """Independent error terms, (study, effect, period or 1, patient). Overwrites `influence`."""
    if method.interval != "sandwich":
        return np.multiply(influence, rows.sd[:, None], out=influence)
    influence *= rows.corrected[:, None]
    errors = over_periods(influence)[:, :, None]
    return errors.reshape(-1, causes, *errors.shape[1:]).sum(axis=1) if causes > 1 else errors


def _loadings(effects: Effects, contrast: Contrast) -> Array:
    """Of a regression's own effects, (batch, effect, coefficient)."""
    trial = effects.patients.trial
    if contrast == Contrast() and trial.n_arms == 2 and trial.family.causes == 1:
        return with_average(effects.loadings, trial.prevalence)
    course, jacobian = (
        with_average(v, trial.prevalence) for v in (effects.course, effects.jacobian)
    )
    gradient = np.einsum(
        "skraq,sraqc->skrc", contrast.slopes(trial.family, course, trial.timing), jacobian
    )
    return loadings_of(effects, gradient.reshape(len(gradient), -1, gradient.shape[-1]))


def _trial_errors(design: Design, primary: str, method: Method, loadings: Array) -> Array:
    influence = design.primary(primary).fit.influence(loadings)
    return _errors(influence, trial_residuals(design, primary), method, design.trial.family.causes)


def _primary_errors(design: Design, primary: str, method: Method, contrast: Contrast) -> Array:
    def make() -> Array:
        return _trial_errors(design, primary, method, _loadings(design.primary(primary), contrast))

    return design.once(("errors", primary, method.interval, contrast), make)


def _borrowing_errors(design: Design, effects: Effects, method: Method, loadings: Array) -> Array:
    causes, n_trial = design.trial.family.causes, design.trial.n_trial
    errors = _errors(effects.fit.influence(loadings), all_residuals(design), method, causes)
    is_weighted = effects.patients is not design.patients
    if not (design.weighting.memberships and is_weighted and method.interval == "sandwich"):
        return errors
    # Stack the propensity model: log weights are linear in its coefficients.
    stacked = errors.copy()
    for rows, fit in design.weighting.memberships:
        slope = fit.glm.project(errors[..., rows] * (rows >= n_trial))
        surprise = (fit.patients.response - fit.moments.mean)[:, None]
        stacked[..., rows] += fit.glm.on_rows(slope @ fit.covariance) * surprise
    return stacked


def _regression_errors(
    design: Design, effects: Effects, method: Method, contrast: Contrast
) -> Array:
    def make() -> Array:
        return _borrowing_errors(design, effects, method, _loadings(effects, contrast))

    return design.once(("errors", effects, method.interval, contrast), make)


def _conditioned_errors(design: Design, method: Method, contrast: Contrast) -> tuple[Array, Array]:
    """The patients' error terms, and those of the departures, which are random too."""
    trial, primary = design.trial, str(design.model.primary)
    (second, course, steps), first = estimators.conditioned(design, method), design.primary(primary)
    slopes = contrast.slopes(trial.family, course, trial.timing)
    slopes = slopes.reshape(*slopes.shape[:3], 1, -1)
    of_gap = slopes @ steps[:, None]

    def through(weights: Array, jacobian: Array) -> Array:
        flat = jacobian.reshape(len(jacobian), 1, -1, weights.shape[-1], jacobian.shape[-1])
        return (weights @ flat).reshape(len(jacobian), -1, jacobian.shape[-1])

    jacobian = with_average(second.jacobian, trial.prevalence)
    loadings = loadings_of(second, through(slopes, jacobian) - through(of_gap, jacobian[:, -1]))
    errors = _borrowing_errors(design, second, method, loadings)
    of_first = loadings_of(first, through(of_gap, overall_of(first, first.jacobian)))
    errors[..., : trial.n_trial] += _trial_errors(design, primary, method, of_first)
    span = second.regression.slices.get(DEPARTURE, slice(0))
    departures = loadings[..., span] * np.sqrt(second.fit.glm.ridge[:, None, span])
    causes = trial.family.causes
    return errors, np.concatenate([departures[cause::causes] for cause in range(causes)], axis=-1)


def _papers_errors(design: Design, method: Method) -> Array:
    """Those of ``initial + u · gap``."""
    initial, trial = estimators.initial(design, method), design.trial
    primary = design.model.primary  # a protocol's result has no error terms, so these stand in
    primary = "stratified" if isinstance(primary, Primary) else primary
    errors = _regression_errors(design, initial, method, Contrast())
    of_gap = -errors[:, -1:]
    of_gap[..., : trial.n_trial] += _primary_errors(design, primary, method, Contrast())[:, -1:]
    step = with_average(estimators.step(design, method), trial.prevalence)
    errors = errors + step[..., None, None] * of_gap
    if step_is_estimated(design, method):
        gap = estimators.overall_effect(design, primary) - overall_of(initial, initial.estimate)
        rows = trial_residuals(design) if method.is_bias_directed else all_residuals(design)
        of_rows = _errors(step_influence(design, method), rows, method)
        of_step = with_average(of_rows, trial.prevalence)
        errors[..., : of_step.shape[-1]] += gap[:, None, None, None] * of_step
    return errors


def error_terms(design: Design, method: Method, contrast: Contrast) -> Array:
    """The harmonized estimate's, (study, effect, period or 1, patient)."""
    if design.model.shifts_sources:
        return _conditioned_errors(design, method, contrast)[0]
    return _papers_errors(design, method)


def linearized(design: Design, name: str, method: Method, contrast: Contrast) -> Estimates:
    """One analysis with "sandwich", "analytic" or "cut" standard errors."""
    point, patients = estimators.point(design, name, method, contrast), design.patients
    if name == "trial_only":
        errors = _primary_errors(design, "stratified", method, contrast)
        return _with_errors(design, point, errors, design.trial, method)
    if name != "harmonized":
        errors = _regression_errors(design, estimators.component(design, name), method, contrast)
        return _with_errors(design, point, errors, patients, method)
    if method.interval == "cut":
        initial = estimators.initial(design, method)
        errors = _regression_errors(design, initial, method, contrast)[:, :-1]
        flat, overall = errors.reshape(*errors.shape[:2], -1), overall_variance(design, method)
        return cut_interval(point, flat @ flat.mT, overall, patients.prevalence)
    if not design.model.shifts_sources:
        return _with_errors(design, point, _papers_errors(design, method), patients, method)
    errors, departures = _conditioned_errors(design, method, contrast)
    result = _with_errors(design, point, errors, patients, method, departures)
    return _with_trials_overall(design, result, method, contrast) if method.is_full else result


def _with_trials_overall(
    design: Design, result: Estimates, method: Method, contrast: Contrast
) -> Estimates:
    """The same errors, summed without the external patients, who could change their last digit."""
    primary, pairs = str(design.model.primary), len(contrast.pairs)
    trial = design.primary(primary).patients
    overall = _loadings(design.primary(primary), contrast)[:, trial.n_rows :: trial.n_rows + 1]
    errors = _trial_errors(design, primary, method, overall)
    alone = _with_errors(design, np.zeros((1, pairs)), errors, trial, method)
    se, degrees, rows = result.se.copy(), np.array(result.degrees), design.trial.n_rows
    se[:, rows :: rows + 1], degrees[:, rows :: rows + 1] = alone.se, alone.degrees
    return replace(result, se=se, degrees=degrees)


def _outcome_skewness(design: Design) -> Array | float:
    """Of the trial's residuals, which a cell's own mean makes less skewed than its outcomes."""
    trial = design.trial
    if trial.family.noise_name is None:
        return 0.0
    rows = trial_residuals(design)
    scores = (rows.corrected / np.where(rows.sd > 0, rows.sd, np.inf))[:, 0]
    sizes = np.maximum(trial.by_stratum(np.ones((1, trial.n_trial))), 2)
    kept = ((sizes - 2) / np.sqrt(1 - 1 / sizes)).sum(axis=1)
    squares = scores * scores
    spread = np.maximum(squares.mean(axis=1), 1e-12) ** 1.5
    return (np.vecdot(squares, scores) / spread / np.maximum(kept, 1))[:, None]


def _with_errors(
    design: Design,
    point: Array,
    errors: Array,
    patients: Patients,
    method: Method,
    known: Array | None = None,
) -> Estimates:
    """With Welch-Satterthwaite degrees of freedom over the strata. `known` terms cost none.

    With skewed outcomes, an estimate and its error are low together. By the Edgeworth expansion of
    a t statistic, a skewness g of the estimate costs a 95% interval as much as adding 0.9 g² to the
    inverse of its degrees of freedom. One outlier can overstate g, so that term is capped.
    """
    known = np.zeros((*errors.shape[:2], 0)) if known is None else known
    squares = over_periods(errors**2)
    variances = patients.by_stratum(squares)
    total = variances.sum(axis=-1) + np.vecdot(known, known)
    flat = errors[0].reshape(errors.shape[1], -1)
    cov = flat @ flat.T + known[0] @ known[0].T if len(errors) == 1 else None
    if method.interval != "sandwich":
        return Estimates(point, np.sqrt(total), cov=cov)
    if patients.overlaps:  # a small level hides in its stratum, but shows as a few large errors
        degrees = 3 * total**2 / np.maximum(np.vecdot(squares, squares), 1e-300) - 2
        return Estimates(point, np.sqrt(total), np.clip(degrees, 2, squares.shape[-1]), cov=cov)
    share = variances / np.where(total > 0, total, 1)[..., None]
    sizes = patients.by_stratum(np.ones((1, errors.shape[-1])))[:, None]
    inverse = (share**2 / np.maximum(sizes - 1, 1)).sum(axis=-1)
    sign = np.where(patients.stratum_arm > 0, 1, -1)
    skewness = (sign * share * np.sqrt(share / np.maximum(sizes, 1))).sum(axis=-1)
    skewness *= _outcome_skewness(design)
    inverse += np.clip(0.9 * (skewness**2 - HARMLESS_SKEWNESS**2), 0, 0.2)
    return Estimates(point, np.sqrt(total), 1 / np.maximum(inverse, 1e-12), cov=cov)


def overall_variance(design: Design, method: Method, primary: str | Primary | None = None) -> Array:
    primary = primary or design.model.primary
    if isinstance(primary, Primary):
        return np.array([primary.se**2])
    return (_primary_errors(design, primary, method, Contrast())[:, -1] ** 2).sum(axis=(1, 2))


def cut_interval(point: Array, cov: Array, overall: Array, prevalence: Array) -> Estimates:
    """The paper's cut interval: V_cut around the harmonized estimate."""
    cov = with_average(cut_covariance(cov, overall, prevalence), prevalence)
    cov = with_average(cov.mT, prevalence)
    cov[:, -1, -1] = overall
    return Estimates(point, np.sqrt(np.diagonal(cov, 0, 1, 2)), cov=cov[0])


def step_is_estimated(design: Design, method: Method) -> bool:
    from_model = isinstance(method.direction, str) and method.direction != "identity"
    return from_model and not design.patients.family.linear


def step_influence(design: Design, method: Method) -> Array:
    """u's derivative in each response: (batch, subgroup, period, patient).

    For the bias direction these are the trial's patients alone.
    """
    prevalence = design.patients.prevalence
    if method.is_bias_directed:
        fit, effects = design.stabilised_primary().fit, bias_effects(design)
        direction, jacobian = _bias_direction(effects)
        jacobian = jacobian[..., effects.regression.shared_with(design.primary().regression)[0]]
    else:
        fit = component(design, "weighted").fit
        direction, jacobian = _variance_direction(component(design, "weighted"), prevalence)
    scale = np.vecdot(step(design, method), prevalence) / np.vecdot(direction, prevalence)
    unscaled = harmonizing_step(direction, prevalence, method.lam)[..., None]
    jacobian = scale[:, None, None] * (jacobian - unscaled * (prevalence[:, None] @ jacobian))
    return fit.influence(solve(fit.information, jacobian.mT).mT)


def _bias_direction(effects: Effects) -> tuple[Array, Array]:
    """b = Gv and its derivative in the coefficients. v regresses being external on the design."""
    fit, patients = effects.fit, effects.fit.patients
    external = np.arange(patients.stratum.shape[1]) >= patients.n_trial
    totals = fit.glm.project((fit.row_information * external)[:, None])
    v = solve(fit.information, totals.mT).mT
    jacobian = _curvature(effects, v) + _reweighting(effects, external - fit.glm.on_rows(v))
    return np.vecdot(effects.gradient, v), jacobian


def _variance_direction(effects: Effects, prevalence: Array) -> tuple[Array, Array]:
    """Σπ = Gv and its derivative in the coefficients, where v = (M'WM)⁻¹G'π."""
    v = prevalence[:, None] @ effects.loadings
    through_v = [
        prevalence[:, None] @ _curvature(effects, row)
        for row in np.split(effects.loadings, prevalence.shape[1], axis=1)
    ]
    jacobian = _curvature(effects, v) + np.concatenate(through_v, axis=1)
    jacobian -= _reweighting(effects, effects.fit.glm.on_rows(v))
    return np.vecdot(effects.gradient, v), jacobian


def _curvature(effects: Effects, along: Array) -> Array:
    """G's derivative along one vector of coefficients, (batch, 1, coefficient)."""
    model = effects.fit.glm
    reach = np.abs(model.on_rows(along)).max(axis=(2, 3))
    length = NUDGE / np.where(reach > 0, reach, 1)
    moved = effects.at(effects.fit.coefficients + length * along[:, 0])
    return (moved.gradient - effects.gradient) / length[..., None]


def _reweighting(effects: Effects, rows: Array) -> Array:
    """The derivative of G (M'WM)⁻¹ M'W `rows` that comes from the last W."""
    fit = effects.fit
    nudged = replace(fit.patients, offset=fit.patients.offset + NUDGE)
    moved = replace(fit.glm, patients=nudged).at(fit.coefficients)
    slope = (moved.row_information - fit.row_information) / NUDGE
    return fit.glm.project(fit.glm.on_rows(effects.loadings) * (slope[:, None] * rows))
