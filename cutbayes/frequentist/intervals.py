"""Standard errors from each patient's influence: sandwich, analytic and cut.

The pooled and the overall estimate are both linear in the same patients' errors, to first order.
Harmonizing those error terms gives P S P' without forming S, and counts shared patients once.
Where the step u is estimated, its own error terms join them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from cutbayes.arguments import Array
from cutbayes.frequentist.analysis import Analysis, with_average
from cutbayes.frequentist.direction import step_influence, step_is_estimated
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.glm import over_periods
from cutbayes.frequentist.method import Method, Primary
from cutbayes.frequentist.noise import Noise, NoiseSd, Residuals, estimate_noise, residuals
from cutbayes.harmonization import cut_covariance
from cutbayes.study.patients import Patients

# Of an estimate. It costs a 95% interval half a point of coverage.
HARMLESS_SKEWNESS = 0.15
SMALL_CELL = 8


@dataclass(frozen=True, eq=False)
class Estimates:
    """Subgroup effects and their average, each (batch, subgroup + 1)."""

    estimate: Array
    se: Array
    degrees: Array | float = np.inf
    replicates: Array | None = None  # (replicate, batch, subgroup + 1)
    cov: Array | None = None  # of one study's subgroup effects

    def half_width(self, ci_prob: float) -> Array:
        """A t interval's, or half the distance between the bootstrap's quantiles."""
        if self.replicates is None:
            return stdtrit(self.degrees, (1 + ci_prob) / 2) * self.se
        # The (R + 1)p rule: NumPy's default lies too far inside when replicates are few.
        tails = [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
        lower, upper = np.nanquantile(self.replicates, tails, axis=0, method="weibull")
        return (upper - lower) / 2


def trial_noise(analysis: Analysis, primary: str, noise_sd: NoiseSd) -> Noise:
    """From the trial's own model, unless the user declared one variance for everybody."""
    if noise_sd == "common" and primary == "stratified":
        return Noise(*(part[:, :1] for part in analysis.distortions(noise_sd).noise))
    return estimate_noise(analysis.steady_primary(primary).fit, noise_sd)


def trial_residuals(analysis: Analysis, primary: str, noise_sd: NoiseSd) -> Residuals:
    def make() -> Residuals:
        fit, observed = analysis.steady_primary(primary).fit, analysis.primary(primary).fit.patients
        rows = residuals(fit, trial_noise(analysis, primary, noise_sd), observed)
        return rows._replace(corrected=_moderated(rows.corrected, analysis.primary(primary)))

    return analysis.once(("residuals", primary, noise_sd), make)


def _moderated(corrected: Array, effects: Effects) -> Array:
    """Raise a small cell's variance toward that of its arm's other cells.

    Its events set both its estimate and its variance, which is lowest when the estimate is worst.
    """
    trial = effects.fit.patients
    sizes = trial.by_stratum(np.ones((1, trial.n_trial)))
    if trial.family.linear or sizes.min() >= SMALL_CELL:
        return corrected
    errors = over_periods(effects.influence * corrected[:, None])
    own = sizes * trial.by_stratum((errors**2).sum(axis=1))
    total, patients = (x.reshape(len(x), 2, -1).sum(axis=-1) for x in (sizes * own, sizes))
    typical = np.repeat(total / np.maximum(patients, 1), trial.n_subgroups, axis=1)
    shortfall = np.maximum(typical / np.where(own > 1e-6 * typical, own, np.inf) - 1, 0)
    factor = np.sqrt(1 + np.maximum(1 - sizes / SMALL_CELL, 0) * shortfall)
    return corrected * trial.by_patient(factor)[:, None]


def all_residuals(analysis: Analysis, noise_sd: NoiseSd) -> Residuals:
    """External residuals are around their own stratum's mean: a distortion is bias, not noise."""

    def make() -> Residuals:
        distortions, n_trial = analysis.distortions(noise_sd), analysis.patients.n_trial
        everyone = residuals(distortions.saturated, distortions.noise, analysis.patients)
        if analysis.patients.published:  # a stand-in counts for a part of a patient
            everyone = Residuals(*(part / np.sqrt(analysis.patients.weight) for part in everyone))
        parts = zip(trial_residuals(analysis, "stratified", noise_sd), everyone, strict=True)
        return Residuals(*(np.concatenate([own, rest[..., n_trial:]], -1) for own, rest in parts))

    return analysis.once(("residuals", noise_sd), make)


def _errors(influence: Array, rows: Residuals, method: Method) -> Array:
    """Independent error terms, (batch, effect, period or 1, patient). Overwrites `influence`."""
    influence *= (rows.corrected if method.interval == "sandwich" else rows.sd)[:, None]
    return over_periods(influence)[:, :, None] if method.interval == "sandwich" else influence


def _primary_errors(analysis: Analysis, primary: str, method: Method) -> Array:
    def make() -> Array:
        rows = trial_residuals(analysis, primary, method.noise_sd)
        return _errors(analysis.primary(primary).influence, rows, method)

    return analysis.once(("errors", primary, method.interval, method.noise_sd), make)


def _borrowing_errors(analysis: Analysis, effects: Effects, method: Method) -> Array:
    def make() -> Array:
        errors = _errors(effects.influence, all_residuals(analysis, method.noise_sd), method)
        if method.interval != "sandwich" or effects is analysis.pooled:
            return errors
        # Stack the propensity model: log weights are linear in its coefficients.
        stacked, n_trial = errors.copy(), analysis.patients.n_trial
        for rows, fit in analysis.weighting.memberships:
            slope = fit.model.project(errors[..., rows] * (rows >= n_trial))
            surprise = (fit.patients.response - fit.moments.mean)[:, None]
            stacked[..., rows] += fit.model.on_rows(slope @ fit.covariance) * surprise
        return stacked

    return analysis.once(("errors", effects, method.interval, method.noise_sd), make)


def _average(errors: Array, prevalence: Array) -> Array:
    flat = prevalence[:, None] @ errors.reshape(*errors.shape[:2], -1)
    return flat.reshape(len(flat), 1, *errors.shape[2:])


def _overall_errors(analysis: Analysis, primary: str, method: Method) -> Array:
    prevalence = analysis.primary(primary).fit.patients.prevalence
    return _average(_primary_errors(analysis, primary, method), prevalence)


def _step_errors(analysis: Analysis, method: Method) -> Array:
    if method.is_bias_directed:
        rows = trial_residuals(analysis, "stratified", method.noise_sd)
    else:
        rows = all_residuals(analysis, method.noise_sd)
    return _errors(step_influence(analysis, method), rows, method)


def _harmonized_errors(analysis: Analysis, method: Method) -> Array:
    """Those of ``initial + u · gap``."""
    initial, prevalence = analysis.initial(method), analysis.patients.prevalence
    errors = _borrowing_errors(analysis, initial, method)
    of_gap = -_average(errors, prevalence)
    of_overall = _overall_errors(analysis, str(method.primary), method)
    of_gap[..., : analysis.patients.n_trial] += of_overall
    errors = errors + analysis.step(method)[..., None, None] * of_gap
    if step_is_estimated(analysis, method):
        gap = analysis.overall(method.primary) - np.vecdot(initial.estimate, prevalence)
        of_step = _step_errors(analysis, method)
        errors[..., : of_step.shape[-1]] += gap[:, None, None, None] * of_step
    return errors


def linearized(analysis: Analysis, name: str, method: Method) -> Estimates:
    """One analysis with "sandwich", "analytic" or "cut" standard errors."""
    point, patients = analysis.point(name, method), analysis.patients
    if name == "trial_only":
        errors, patients = _primary_errors(analysis, "stratified", method), analysis.trial
    elif name != "harmonized":
        errors = _borrowing_errors(analysis, analysis.component(name), method)
    elif method.interval == "cut":
        errors = _borrowing_errors(analysis, analysis.initial(method), method)
        flat, overall = errors.reshape(*errors.shape[:2], -1), overall_variance(analysis, method)
        return cut_interval(point, flat @ flat.mT, overall, patients.prevalence)
    else:
        errors = _harmonized_errors(analysis, method)
    return _with_errors(point, errors, patients, method, _outcome_skewness(analysis, method))


def _outcome_skewness(analysis: Analysis, method: Method) -> Array | float:
    """Of the trial's residuals, which a cell's own mean makes less skewed than its outcomes."""
    trial = analysis.trial
    if trial.family.noise_name is None or method.interval != "sandwich":
        return 0.0
    rows = trial_residuals(analysis, "stratified", method.noise_sd)
    scores = (rows.corrected / np.where(rows.sd > 0, rows.sd, np.inf))[:, 0]
    sizes = np.maximum(trial.by_stratum(np.ones((1, trial.n_trial))), 2)
    kept = ((sizes - 2) / np.sqrt(1 - 1 / sizes)).sum(axis=1)
    squares = scores * scores
    spread = np.maximum(squares.mean(axis=1), 1e-12) ** 1.5
    return (np.vecdot(squares, scores) / spread / np.maximum(kept, 1))[:, None]


def skewness(analysis: Analysis, method: Method) -> Array | None:
    """Of the harmonized effects, (batch, subgroup), if the family gives its rows' skewness."""
    patients, distortions = analysis.patients, analysis.distortions(method.noise_sd)
    noise, mean = distortions.noise.by_patient(patients), distortions.saturated.moments.mean
    if (of_rows := patients.family.glm.skewness(noise, mean, patients.size)) is None:
        return None
    errors = _harmonized_errors(analysis, replace(method, interval="analytic"))
    return (errors**3 * of_rows[:, None]).sum(axis=(2, 3)) / (errors**2).sum(axis=(2, 3)) ** 1.5


def treated_means(analysis: Analysis) -> Estimates:
    """The treated arm's standardized means: all that an oracle has left to estimate."""
    means, method = Effects(analysis.primary("stratified").fit, control_weight=0), Method()
    rows = trial_residuals(analysis, "stratified", method.noise_sd)
    errors = _errors(means.influence, rows, method)
    return _with_errors(
        with_average(means.estimate, analysis.trial.prevalence), errors, analysis.trial, method
    )


def _with_errors(
    point: Array, errors: Array, patients: Patients, method: Method, skew: Array | float = 0.0
) -> Estimates:
    rows = (errors, _average(errors, patients.prevalence))
    parts = [_spread(part, patients, skew) for part in rows]
    se, degrees = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
    flat = errors[0].reshape(errors.shape[1], -1)
    cov = flat @ flat.T if len(errors) == 1 else None
    return Estimates(point, se, degrees if method.interval == "sandwich" else np.inf, cov=cov)


def _spread(errors: Array, patients: Patients, skew: Array | float) -> tuple[Array, Array]:
    """Standard errors, and Welch-Satterthwaite degrees of freedom over the strata.

    With skewed outcomes, an estimate and its error are low together. By the Edgeworth expansion of
    a t statistic, a skewness g of the estimate costs a 95% interval as much as adding 0.9 g² to the
    inverse of its degrees of freedom. One outlier can overstate g, so that term is capped.
    """
    squares = over_periods(errors**2)
    variances = patients.by_stratum(squares)
    total = variances.sum(axis=-1)
    if patients.levels:  # a small level hides in its stratum, but shows as a few large errors
        degrees = 3 * total**2 / np.maximum(np.vecdot(squares, squares), 1e-300) - 2
        return np.sqrt(total), np.clip(degrees, 2, squares.shape[-1])
    share = variances / np.where(total > 0, total, 1)[..., None]
    sizes = patients.by_stratum(np.ones((1, errors.shape[-1])))[:, None]
    inverse = (share**2 / np.maximum(sizes - 1, 1)).sum(axis=-1)
    sign = np.where(np.arange(patients.n_strata) // patients.n_subgroups == 1, 1, -1)
    of_estimate = skew * (sign * share * np.sqrt(share / np.maximum(sizes, 1))).sum(axis=-1)
    inverse = inverse + np.clip(0.9 * (of_estimate**2 - HARMLESS_SKEWNESS**2), 0, 0.2)
    return np.sqrt(total), 1 / np.maximum(inverse, 1e-12)


def overall_variance(analysis: Analysis, method: Method) -> Array:
    if isinstance(method.primary, Primary):
        return np.array([method.primary.se**2])
    return (_overall_errors(analysis, method.primary, method) ** 2).sum(axis=(1, 2, 3))


def cut_interval(point: Array, cov: Array, overall: Array, prevalence: Array) -> Estimates:
    """The paper's cut interval: V_cut around the harmonized estimate."""
    cov = cut_covariance(cov, overall, prevalence)
    variances = np.column_stack([np.diagonal(cov, 0, 1, 2), np.broadcast_to(overall, len(cov))])
    return Estimates(point, np.sqrt(variances), cov=cov[0])
