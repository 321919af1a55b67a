"""`estimate`: the paper's harmonized estimators, without sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cutbayes.arguments import Array, Seed, child_seed
from cutbayes.checks.check import raise_warnings
from cutbayes.checks.checklist import findings
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import EstimateConfig
from cutbayes.errors import CutBayesError, InputError
from cutbayes.frequentist.analysis import Analysis
from cutbayes.frequentist.bias import distortion_slopes, estimate_bias
from cutbayes.frequentist.bootstrap import estimates_for
from cutbayes.frequentist.custom import Estimator, harmonize_estimator
from cutbayes.frequentist.distortion import shift_estimates
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.gain import borrowed
from cutbayes.frequentist.imputation import combine, imputed_study
from cutbayes.frequentist.intervals import Estimates
from cutbayes.frequentist.method import Method, Primary
from cutbayes.frequentist.noise import NoiseSd
from cutbayes.frequentist.regressions import Regressions
from cutbayes.harmonization import require_step
from cutbayes.labels import BySubgroup
from cutbayes.results.base import describe, software_versions
from cutbayes.results.harmonized import Estimate
from cutbayes.study.model import Study


def estimate(
    study: Study,
    *,
    direction: str | ArrayLike = EstimateConfig.direction,
    lam: float = EstimateConfig.lam,
    fraction: float | None = None,
    interval: str = EstimateConfig.interval,
    weights: str | None = None,
    primary: str | Primary = EstimateConfig.primary,
    distortion: BySubgroup | None = None,
    slopes: str = EstimateConfig.slopes,
    shift_over_time: bool = EstimateConfig.shift_over_time,
    estimator: Estimator | None = None,
    noise_sd: NoiseSd = EstimateConfig.noise_sd,
    censoring: str = EstimateConfig.censoring,
    imputations: int = EstimateConfig.imputations,
    n_bootstrap: int = EstimateConfig.n_bootstrap,
    random_seed: Seed = None,
) -> Estimate:
    """Harmonize pooled subgroup estimates to the trial's overall estimate.

    Parameters
    ----------
    study : Study
    direction : {"bias", "variance", "identity"} or array, (K, K)
        "bias" removes a distortion common to the subgroups, one per source. "variance" gives the
        mean of the pooled cut.
    lam, fraction : float
        How far to harmonize, as in `harmonize`.
    interval : {"sandwich", "analytic", "cut", "parametric_bootstrap", "bootstrap"}
    weights : "propensity", "matching" or a column of the external data, optional
    primary : {"stratified", "adjusted", "unadjusted"} or Primary
        The overall estimate. A `Primary` allows only ``interval="cut"``.
    distortion : float, sequence or dict, optional
        A known link-scale offset of the external controls, by subgroup. A dict's default is 0.
    estimator : callable, optional
        Your own function from a study to K effects. It has no estimating equations, so the default
        interval becomes "bootstrap".
    noise_sd : "by_source", "common" or float
        The residual sd of a continuous outcome, for model-based intervals and the checks.
    slopes : {"common", "by_source"}
        Whether each source has covariate slopes of its own.
    shift_over_time : bool
        Survival: a source's shift may differ between the periods of follow-up.
    censoring : {"model", "impute"}
        Survival: model the hazard, or analyse `imputations` binary outcomes at the horizon.
    n_bootstrap : int
    random_seed : int, optional
        Only bootstraps and imputations are random.

    References
    ----------
    Schwartz, Saha, Ventz and Trippa, arXiv:2308.05073.

    Examples
    --------
    >>> import cutbayes as cb
    >>> study = cb.example_study()
    >>> table = cb.estimate(study).summary()["estimate"]
    >>> bool(abs(study.prevalence @ table[:-1] - table["Overall"]) < 1e-12)
    True
    """
    result = estimate_with(study, EstimateConfig.of(locals()))
    raise_warnings(result.checks())
    return result


def estimate_with(study: Study, config: EstimateConfig, checks: bool = True) -> Estimate:
    config = config.checked(study)
    regressions = config.regressions(study)
    analysis, bias = regressions.analysis, None
    if config.estimator is not None:
        rng = np.random.default_rng(config.random_seed)
        results, step, unit_bias = harmonize_estimator(
            config.estimator, study, analysis, config, rng
        )
        sizes = np.array(analysis.patients.source_sizes[1:])
        shifts = shift_estimates(regressions.distortions.by_source)[0][0]
        error = unit_bias * (shifts @ sizes / sizes.sum())
        bias = error - step * (analysis.patients.prevalence[0] @ error)
    elif config.censoring == "impute":
        results = _imputed(study, config)
    else:
        results = _built_in(analysis, config, config.random_seed)
    return Estimate(
        subgroups=study.subgroups,
        config=config,
        versions=software_versions(),
        study=study,
        about=describe(study),
        shares=tuple(study.shares.tolist()),
        tables=_tables(regressions, config, results, bias)
        if checks
        else findings(Evidence(config), ()),
        estimates=results,
    )


def _tables(
    regressions: Regressions,
    config: EstimateConfig,
    results: dict[str, Estimates],
    bias: Array | None,
) -> dict[str, pd.DataFrame]:
    """`bias` is that of a user's estimator."""
    study, analysis = regressions.study, regressions.analysis
    harmonized = results["harmonized"]
    if not study.sources:
        return findings(Evidence(config, regressions, harmonized.se[0, :-1], harmonized=harmonized))
    with np.errstate(divide="ignore", invalid="ignore"):  # cells with no spread have no width
        width = harmonized.half_width(0.95) / results["trial_only"].half_width(0.95)
    tables = {"borrowed": borrowed(regressions, width[0, :-1])}
    if bias is None:
        model = analysis.at_trial_fit(analysis.initial(config).fit.model)
        bias = estimate_bias(analysis, config, regressions.distortions)
        bias_matrix, step = Effects(model).bias_matrix[0], analysis.step(config)[0]
        tables["distortion_slopes"] = distortion_slopes(study, bias_matrix, step)
    evidence = Evidence(config, regressions, harmonized.se[0, :-1], bias, harmonized=harmonized)
    return tables | findings(evidence)


def _built_in(analysis: Analysis, method: Method, seed: int) -> dict[str, Estimates]:
    for name in ("trial_only", "pooled", "weighted"):
        if not analysis.component(name).fit.converged.all():
            raise CutBayesError(
                f"The {name} regression did not converge. Use fewer covariates, look for extreme "
                "values among them, or use fit, whose priors keep it stable."
            )
    external = slice(analysis.patients.n_trial if analysis.patients.n_sources else 0, None)
    if not analysis.weighting.values[0, external].any():
        raise InputError("No external patient is close enough to a trial patient to be matched.")
    if not analysis.patients.size[..., external].any():
        raise InputError(
            "External follow-up is too short to say anything before the horizon. Check its time "
            "unit, and convert it with Source(..., time_scale=)."
        )
    require_step(analysis.step(method))
    names = ("harmonized", "pooled", "weighted", "trial_only")
    return estimates_for(analysis, names, method, np.random.default_rng(seed))


def _imputed(study: Study, config: EstimateConfig) -> dict[str, Estimates]:
    each = replace(config, n_bootstrap=max(config.n_bootstrap // 5, 50))
    results = []
    for index in range(config.imputations):
        imputed = imputed_study(study, child_seed(config.random_seed, index, 0))
        analysis = config.regressions(imputed).analysis
        results.append(_built_in(analysis, each, child_seed(config.random_seed, index, 1)))
    return {name: combine([result[name] for result in results]) for name in results[0]}
