"""Does the posterior sd match how much the same estimate would vary from trial to trial?"""

import numpy as np
from scipy.special import chdtri, ndtr

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, grade, not_run
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import FitConfig
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.intervals import all_residuals, trial_residuals
from cutbayes.frequentist.noise import VARYING
from cutbayes.harmonization import harmonizing_step
from cutbayes.labels import OVERALL
from cutbayes.model.approximation import Mode
from cutbayes.study.model import Study
from cutbayes.study.patients import Patients

# An interval this much too narrow covers 88%. The sandwich is too noisy for a closer limit.
NARROWEST = 0.8


def calibration(evidence: Evidence) -> Check | None:
    """The sandwich is of the cut's mean, linearized in each patient's outcome."""
    config, regressions = evidence.config, evidence.regressions
    if not (isinstance(config, FitConfig) and regressions and evidence.modes):
        return None
    if config.censoring == "impute":
        return not_run("calibration", "Imputed outcomes have no sandwich.")
    (first, second), analysis, cut = evidence.modes, regressions.analysis, evidence.cuts[0]
    errors = _errors(second, all_residuals(analysis, regressions.noise_sd).corrected)
    cov = Effects(second.fit).fisher_covariance[0]
    step = harmonizing_step(cov @ cut.prevalence, cut.prevalence)
    errors = np.vstack([errors - np.outer(step, cut.prevalence @ errors), 0 * errors[0]])
    step, sd = np.append(step, 1), np.append(cut.cut.values.std(axis=(0, 1)), cut.target.std())
    if first is None:
        variance = (errors**2).sum(axis=1) + (step * sd[-1]) ** 2
    else:
        own = trial_residuals(analysis, str(config.primary), regressions.noise_sd).corrected
        overall = first.fit.patients.prevalence[0] @ _errors(first, own)
        errors[:, : len(overall)] += np.outer(step, overall)
        variance = (errors**2).sum(axis=1)
    ratios = sd / np.sqrt(np.maximum(variance, 1e-300))
    if not np.isfinite(ratios).all():
        return not_run("calibration", "The posterior mode could not be found.")
    too_narrow = ratios < _limits(analysis.patients)
    row = np.where(too_narrow | ~too_narrow.any(), ratios, np.inf).argmin()
    ratio, label = float(ratios[row]), (*regressions.study.subgroups, OVERALL)[row]
    message = (
        f"At its narrowest, in {label!r}, the posterior sd is {ratio:.2f} times the error that the "
        "patients' own residuals imply."
    )
    if narrow := bool(too_narrow[row]):
        remedy = _remedy(config, regressions.study)
        message += (
            f" Its 95% interval may cover only {2 * ndtr(1.96 * ratio) - 1:.0%}, because outcomes "
            f"vary more there than the model allows. {remedy}, whose intervals allow for that."
        )
    return Check("calibration", ratio, grade(narrow), message)


def _limits(patients: Patients) -> Array:
    """Lower in a row so small that its sandwich would pass NARROWEST by chance."""
    sizes = patients.by_cell(patients.weight)[0].reshape(-1, patients.n_rows)[:2].sum(axis=0)
    degrees = np.maximum(np.append(sizes, patients.n_trial) - 2, 1)
    return np.minimum(NARROWEST, np.sqrt(degrees / chdtri(degrees, 0.05)))


def _remedy(config: FitConfig, study: Study) -> str:
    if not study.outcome_family.noise_name or config.subgroup_noise(study.sources) == VARYING:
        return "Look for outliers, and report estimate"
    shift = " and borrowing='shared_shift'" * (not config.knows_arms(study.sources))
    return f"Use noise_sd='varying'{shift}"


def _errors(mode: Mode, residuals: Array) -> Array:
    """(subgroup, patient)."""
    return (mode.unmerged.influence(Effects(mode.fit).loadings) * residuals[:, None])[0].sum(axis=1)
