"""`estimate`: subgroup effects that agree with the trial's overall effect, without sampling."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cutbayes.arguments import Seed, child_seed, resolve_seed
from cutbayes.checks.borrowing import borrowing_tables, distortions_table
from cutbayes.checks.check import Evidence, raise_warnings
from cutbayes.checks.checklist import checked
from cutbayes.errors import CutBayesError, InputError
from cutbayes.frequentist import papers
from cutbayes.frequentist.bootstrap import harmonize_estimator, with_intervals
from cutbayes.frequentist.estimators import ANALYSES, UNSHRUNK, Estimators, estimators_of
from cutbayes.frequentist.imputation import combine, imputed_study
from cutbayes.frequentist.method import (
    Direction,
    Estimates,
    Estimator,
    Interval,
    Method,
    checked_options,
    default_borrowing,
    options_of,
)
from cutbayes.harmonization import require_step
from cutbayes.labels import BySubgroup
from cutbayes.model.design import Design
from cutbayes.model.measures import Contrast
from cutbayes.model.specification import (
    Borrowing,
    Censoring,
    NoiseSd,
    Primary,
    Slopes,
    Specification,
    as_settings,
    from_settings,
)
from cutbayes.progress import announced
from cutbayes.results.about import describe, software_versions
from cutbayes.results.adjustment import model_tables
from cutbayes.results.estimate import Estimate
from cutbayes.study.records import Study
from cutbayes.threads import one_blas_thread

_OF_FIT = ("power_prior", "priors")


def estimate(
    study: Study,
    *,
    borrowing: Borrowing | None = None,
    shrinkage: bool | str = Specification.shrinkage,
    direction: Direction | ArrayLike | None = None,
    lam: float | None = None,
    fraction: float | None = None,
    interval: Interval = "sandwich",
    weights: str | None = None,
    primary: str | Primary = Specification.primary,
    distortion: BySubgroup | None = None,
    slopes: Slopes | None = None,
    shift_over_time: bool | None = None,
    estimator: Estimator | None = None,
    noise_sd: NoiseSd = Specification.noise_sd,
    censoring: Censoring = "model",
    imputations: int = Specification.imputations,
    n_bootstrap: int = Method.n_bootstrap,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Estimate:
    """The frequentist counterpart of `fit`, with the same model, in a fraction of a second.

    With no `borrowing`, any of `direction`, `lam`, `fraction`, `estimator` and the last three
    intervals asks for the paper's harmonized estimator, as ``borrowing="pooled"`` does.

    Parameters
    ----------
    study : Study
    borrowing : {"adaptive", "shared_shift", "pooled"}
        As in `fit`. The default is "adaptive".
    shrinkage : bool or "horseshoe"
        The priors of `fit` that draw the subgroups' effects together, with no sampling. The
        analysis "unshrunk" is then the same without them.
    direction : {"bias", "variance", "identity"} or array, (K, K)
        "bias", the paper's default, removes a distortion common to the subgroups. "variance" gives
        the mean of the pooled cut.
    lam, fraction : float
        How far to harmonize, as in `harmonize`.
    interval : {"sandwich", "bootstrap", "analytic", "cut", "parametric_bootstrap"}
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
    slopes, shift_over_time
        As in `fit`.
    censoring : {"model", "impute"}
        Survival: model the hazard, or analyse `imputations` binary outcomes at the horizon.
    n_bootstrap : int
    random_seed : int, optional
        Only bootstraps and imputations are random.
    progressbar : bool
        Whether to show progress, once it has taken two seconds.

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
    model = Specification(
        borrowing=borrowing or default_borrowing(interval, direction, lam, fraction, estimator),
        slopes=slopes,
        shift_over_time=shift_over_time,
        weights=weights,
        distortion=distortion,
        primary=primary,
        noise_sd=noise_sd,
        censoring=censoring,
        imputations=imputations,
        shrinkage=shrinkage,
    )
    method = Method(
        direction=direction,
        lam=Method.lam if lam is None else lam,
        fraction=fraction,
        interval=interval,
        estimator=estimator,
        n_bootstrap=n_bootstrap,
        random_seed=resolve_seed(random_seed),
    )
    with announced(progressbar, "estimating"):
        result = estimate_with(study, model, method)
    raise_warnings(result.checks())
    if method.is_resampled:  # each other measure or analysis is resampled when it is asked for
        return replace(result, compute=partial(_resampled, result.compute, progressbar))
    return result


@one_blas_thread()
def estimate_with(
    study: Study, model: Specification, method: Method, data_checks: bool = True
) -> Estimate:
    model, method = checked_options(model, method, study)
    seed = resolve_seed(method.random_seed)
    is_random = method.is_resampled or model.censoring == "impute"
    method = replace(method, random_seed=seed if is_random else None)
    design, names, bias = Design.of(study, model), ANALYSES, None
    if model.shrinkage:
        names = (*names, UNSHRUNK)
    if method.estimator is not None:
        rng = np.random.default_rng(seed)
        results, step, unit_bias = harmonize_estimator(method.estimator, study, design, method, rng)
        sizes = np.array(design.patients.source_sizes[1:])
        error = unit_bias * (design.distortions.shifts[0, 0] @ sizes / sizes.sum())
        names, bias = tuple(results), error - step * (study.shares @ error)
        compute = partial(_looked_up, results)
    elif model.censoring == "impute":
        each = replace(method, n_bootstrap=max(method.n_bootstrap // 5, 50))
        copies = [
            (
                _usable(Design.of(imputed_study(study, child_seed(seed, index, 0)), model), method),
                replace(each, random_seed=child_seed(seed, index, 1)),
            )
            for index in range(model.imputations)
        ]
        compute = partial(computed, copies)
    else:
        compute = partial(computed, [(_usable(design, method), method)])
    result = Estimate(
        kind="estimate",
        subgroups=study.subgroups,
        model=model,
        settings={k: v for k, v in as_settings(model, method).items() if k not in _OF_FIT},
        versions=software_versions(),
        study=study,
        about=describe(study),
        shares=tuple(study.shares.tolist()),
        source_terms=design.source_terms,
        tables=model_tables(study, design),
        method=method,
        names=names,
        compute=compute,
        distortions_table=partial(distortions_table, design, study) if study.sources else None,
    )
    evidence = Evidence(result, design, bias=bias)
    if not data_checks:
        return checked(result, evidence, ())
    return checked(
        replace(result, tables={**result.tables, **borrowing_tables(evidence)}), evidence
    )


def specification_for(kind: str, arguments: Mapping[str, Any], study: Study) -> Specification:
    """Of a call to "fit" or "estimate", so that a refusal can come before any sampling."""
    if kind == "estimate":
        return options_of(arguments, study)[0]
    return from_settings(Specification, arguments).checked(study)


@one_blas_thread()
def computed(
    copies: Sequence[tuple[Estimators, Method]], name: str, contrast: Contrast
) -> Estimates:
    """Of one study, or of its imputed copies."""
    results = [with_intervals(each, name, method, contrast) for each, method in copies]
    return combine(results) if len(results) > 1 else results[0]


def _resampled(compute: Callable[..., Estimates], shown: bool, *analysis: object) -> Estimates:
    with announced(shown, "resampling"):
        return compute(*analysis)


def _looked_up(results: Mapping[str, Estimates], name: str, contrast: Contrast) -> Estimates:
    if contrast != Contrast():
        raise InputError("Your own estimator gives only the difference, treated minus control.")
    return results[name]


def _usable(design: Design, method: Method) -> Estimators:
    external = slice(design.patients.n_trial if design.patients.n_sources else 0, None)
    if not design.weighting.values[0, external].any():
        raise InputError("No external patient is close enough to a trial patient to be matched.")
    if not design.patients.size[..., external].any():
        raise InputError(
            "External follow-up is too short to say anything before the horizon. Check its time "
            "unit, and convert it with Source(..., time_scale=)."
        )
    is_papers = design.model.is_papers
    borrowing = design.trial_fit.effects
    if design.patients.n_sources:
        borrowing = papers.initial(design, method) if is_papers else design.adapted.effects
    regressions = (design.trial_fit.effects, design.primary_fit.effects, borrowing)
    if not all(effects.fit.converged.all() for effects in regressions):
        raise CutBayesError(
            "The regression did not converge. Use fewer covariates, look for extreme values among "
            "them, or use fit, whose priors keep it stable."
        )
    if is_papers:
        require_step(papers.step(design, method))
    return estimators_of(design)
