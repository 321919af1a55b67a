"""`estimate`: the paper's harmonized estimators, without sampling."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cutbayes.arguments import Array, Seed, child_seed, choice, resolve_seed, whole
from cutbayes.diagnostics import assumptions, support
from cutbayes.diagnostics.check import as_table, raise_warnings
from cutbayes.diagnostics.intervals import interval_checks, range_checks, skewness_checks
from cutbayes.errors import CutBayesError, InputError
from cutbayes.estimators.analysis import Analysis
from cutbayes.estimators.bootstrap import estimates_for
from cutbayes.estimators.custom import Estimator, harmonize_estimator
from cutbayes.estimators.distortion import shift_estimates
from cutbayes.estimators.effects import Effects
from cutbayes.estimators.imputation import combine, imputed_study
from cutbayes.estimators.intervals import Estimates
from cutbayes.estimators.method import Method, Primary, check_method
from cutbayes.estimators.noise import NoiseSd
from cutbayes.harmonization import require_step
from cutbayes.results.base import describe, software_versions
from cutbayes.results.harmonized import Estimate
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study
from cutbayes.workflow.preparation import Prepared, check_censoring, check_distortion, check_primary

_SPARSE = (
    "Estimates there are the limits of the fit, such as a risk of exactly 0, and their intervals "
    "are rough. Merge small subgroups, or use fit, whose priors handle this."
)


def estimate(
    study: Study,
    *,
    direction: Any = "bias",
    lam: float = math.inf,
    fraction: float | None = None,
    interval: str = "sandwich",
    weights: str | None = None,
    primary: str | Primary = "stratified",
    distortion: Any = None,
    estimator: Estimator | None = None,
    noise_sd: NoiseSd = "by_source",
    censoring: str = "model",
    imputations: int = 20,
    n_bootstrap: int = 1000,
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
    censoring : {"model", "impute"}
        Survival: model the hazard, or analyse `imputations` binary outcomes at the horizon.
    n_bootstrap : int
    random_seed : int, optional
        Only bootstraps and imputations are random.

    Examples
    --------
    >>> import cutbayes as cb
    >>> study = cb.example_study()
    >>> table = cb.estimate(study).summary()["estimate"]
    >>> bool(abs(study.prevalence @ table[:-1] - table["Overall"]) < 1e-12)
    True
    """
    require_study(study)
    arguments: dict[str, Any] = {
        "weights": weights,
        "distortion": check_distortion(distortion, study),
        "estimator": estimator,
        "censoring": censoring,
        "imputations": imputations,
        "random_seed": resolve_seed(random_seed),
    }
    check_censoring(censoring, imputations, study, distortion)
    if estimator is not None:
        interval = _interval_for_estimator(estimator, interval, weights, distortion, censoring)
    method = Method(
        direction,
        lam,
        fraction,
        interval,
        check_primary(primary, study),
        noise_sd,
        whole("n_bootstrap", n_bootstrap, 50),
    )
    method = check_method(method, study.outcome_family, study.subgroups)
    result = _estimate(study, method, **arguments)
    raise_warnings(result.checks())
    return result


def _interval_for_estimator(
    estimator: Any, interval: str, weights: Any, distortion: Any, censoring: str
) -> str:
    if not callable(estimator):
        raise InputError("estimator must be a function from a Study to one effect per subgroup.")
    if weights is not None or distortion is not None or censoring != "model":
        raise InputError(
            "weights=, distortion= and censoring= configure the built-in estimator. With "
            "estimator=, apply them inside your function."
        )
    choice("With estimator=, interval", interval, ("sandwich", "bootstrap", "cut"))
    return "bootstrap" if interval == "sandwich" else interval


def _estimate(study: Study, method: Method, **arguments: Any) -> Estimate:
    prepared = Prepared(study, arguments["weights"], arguments["distortion"], method.noise_sd)
    analysis, seed = prepared.analysis, arguments["random_seed"]
    if arguments["estimator"] is not None:
        rng = np.random.default_rng(seed)
        results, step, unit_bias = harmonize_estimator(
            arguments["estimator"], study, analysis, method, rng
        )
        sizes = np.array(analysis.patients.source_sizes[1:])
        error = unit_bias * (
            shift_estimates(prepared.distortions.by_source)[0][0] @ sizes / sizes.sum()
        )
        bias: Array = error - step * (analysis.patients.prevalence[0] @ error)
    else:
        if arguments["censoring"] == "impute":
            results = _imputed(study, method, arguments["weights"], arguments["imputations"], seed)
        else:
            results = _built_in(analysis, method, seed)
        bias = assumptions.estimate_bias(analysis, method, prepared.distortions)
    sd = results["harmonized"].se[0, :-1]
    checks, tables = prepared.findings(
        bias, sd, remedy=_remedy(method), sparse=_SPARSE, primary=method.primary
    )
    checks += interval_checks(
        analysis, method, results["harmonized"], arguments["estimator"] is None
    )
    checks += range_checks(study, results["harmonized"])
    model = analysis.at_trial_fit(analysis.initial(method).fit.model)
    tables["borrowed"] = support.borrowed(study, analysis.patients, prepared.weights, model)
    if arguments["estimator"] is None:
        checks += skewness_checks(study, analysis, method)
        slopes = assumptions.distortion_slopes(
            study, Effects(model).bias_matrix[0], analysis.step(method)[0]
        )
        tables["distortion_slopes"] = slopes
    arguments |= vars(method)
    return Estimate(
        subgroups=study.subgroups,
        settings=_settings(arguments),
        versions=software_versions(),
        study=study,
        about=describe(study),
        _prevalence=tuple(study.prevalence),
        _tables=tables | {"checks": as_table(checks)},
        _estimates=results,
        _arguments=arguments,
    )


def _remedy(method: Method) -> str:
    if method.is_bias_directed and method.is_full:
        return (
            "The bias direction removes only the linear part of a distortion this large. Use fit "
            "with borrowing='shared_shift'."
        )
    return "Use direction='bias' with full harmonization, or fit with borrowing='shared_shift'."


def _built_in(analysis: Analysis, method: Method, seed: int) -> dict[str, Estimates]:
    for name in ("trial_only", "pooled", "weighted"):
        if not analysis.component(name).fit.converged.all():
            raise CutBayesError(
                f"The {name} regression did not converge. Use fewer covariates, look for extreme "
                "values among them, or use fit, whose priors keep it stable."
            )
    if not analysis.weighting.values[0, analysis.patients.n_trial :].any():
        raise InputError("No external patient is close enough to a trial patient to be matched.")
    if not analysis.patients.size[..., analysis.patients.n_trial :].any():
        raise InputError(
            "External follow-up is too short to say anything before the horizon. Check its time "
            "unit, and convert it with Source(..., time_scale=)."
        )
    require_step(analysis.step(method))
    names = ("harmonized", "pooled", "weighted", "trial_only")
    return estimates_for(analysis, names, method, np.random.default_rng(seed))


def _imputed(
    study: Study, method: Method, weights: str | None, count: int, seed: int
) -> dict[str, Estimates]:
    each = replace(method, n_bootstrap=max(method.n_bootstrap // 5, 50))
    results = []
    for index in range(count):
        prepared = Prepared(
            imputed_study(study, child_seed(seed, index, 0)), weights, None, method.noise_sd
        )
        results.append(_built_in(prepared.analysis, each, child_seed(seed, index, 1)))
    return {name: combine([result[name] for result in results]) for name in results[0]}


def _settings(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments as plain data. A seed that nothing used is left out."""
    settings = {k: v.item() if isinstance(v, np.generic) else v for k, v in arguments.items()}
    if isinstance(settings["primary"], Primary):
        settings["primary"] = asdict(settings["primary"])
    if not isinstance(settings["direction"], str):
        settings["direction"] = settings["direction"].tolist()
    if settings["estimator"] is not None:
        settings["estimator"] = getattr(settings["estimator"], "__name__", "a callable")
    elif "bootstrap" not in settings["interval"] and settings["censoring"] == "model":
        settings["random_seed"] = None
    return settings
