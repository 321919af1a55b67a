"""`fit`: the cut posterior of a study, from the built-in models."""

from dataclasses import replace
from typing import Any

from cutbayes.analysts.priors import Priors
from cutbayes.arguments import Seed, child_seed
from cutbayes.diagnostics import assumptions, support
from cutbayes.diagnostics.check import raise_warnings, worst
from cutbayes.estimators.effects import Effects
from cutbayes.estimators.imputation import imputed_study
from cutbayes.estimators.method import Primary
from cutbayes.estimators.noise import NoiseSd
from cutbayes.harmonization import harmonizing_step
from cutbayes.progress import Progress
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.run import Run
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study
from cutbayes.threads import one_blas_thread
from cutbayes.workflow.analysts import Analysts
from cutbayes.workflow.cutting import IMPUTATION, Cut, as_fit
from cutbayes.workflow.reopening import weights_fingerprint
from cutbayes.workflow.request import Request, arguments_of

SPARSE = "The prior matters there. Check it with sensitivity.prior_path, or merge small subgroups."
REMEDY = (
    "The external controls are spread over the subgroups differently from the trial's. Use "
    "borrowing='shared_shift', with a wide distortion prior, which removes this bias."
)


def fit(
    study: Study,
    *,
    borrowing: str = "pooled",
    weights: str | None = None,
    power_prior: float = 1.0,
    shrinkage: bool = False,
    primary: str | Primary = "stratified",
    priors: Priors | None = None,
    noise_sd: NoiseSd = "by_source",
    distortion: Any = None,
    censoring: str = "model",
    imputations: int = 20,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.8,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CutFit:
    """Sample both analysts, and give Analyst 2's average effect Analyst 1's posterior.

    Parameters
    ----------
    study : Study
    borrowing : {"pooled", "shared_shift", "commensurate"}
        External controls share the trial controls' model; or each source has one distortion; or
        that distortion also varies by subgroup, with a learned spread.
    weights : "propensity", "matching" or a column of the external data, optional
    power_prior : float
        The exponent on the external likelihood, from 0 to 1.
    shrinkage : bool
        Gives Analyst 2 a hierarchical prior across the subgroup effects.
    primary : {"stratified", "adjusted", "unadjusted"} or Primary
        Analyst 1 uses subgroups and covariates, covariates only, neither, or the protocol's result.
    priors : Priors, optional
    noise_sd : "by_source", "common" or float
        The residual sd of a continuous outcome.
    distortion : float, sequence or dict, optional
        A known link-scale offset of the external controls, by subgroup. A dict's default is 0.
    censoring : {"model", "impute"}
        Survival: model the hazard, or fit `imputations` binary outcomes at the horizon and mix
        their posteriors, one chain each.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`. One seed gives the same draws whatever `cores` is.

    Returns
    -------
    CutFit
        Each check that warns or fails also raises a `CutBayesWarning`.
    """
    request = Request.checked(
        study,
        borrowing=borrowing,
        weights=weights,
        power_prior=power_prior,
        shrinkage=shrinkage,
        primary=primary,
        priors=priors,
        noise_sd=noise_sd,
        distortion=distortion,
        censoring=censoring,
        imputations=imputations,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        target_accept=target_accept,
        random_seed=random_seed,
    )
    result = _fit(study, request, progressbar)
    raise_warnings(result.checks())
    return result


def refit(previous: CutFit, study: Study | None = None, **changes: Any) -> CutFit:
    """Repeat a fit, quietly, with some arguments or the external data changed.

    The trial's own draws are reused unless something that they depend on has changed.
    """
    study = require_study(study or previous.study)
    request = Request.checked(study, **arguments_of(previous.settings) | changes)
    same_trial = set(changes) <= {"power_prior", "distortion", "borrowing", "weights"}
    if (
        not same_trial
        or request.censoring == "impute"
        or not study.prevalence.equals(previous.prevalence)
    ):
        return _fit(study, request, False)
    trial_only = Run.of_array("theta", previous._draws["trial_only"], study.subgroups)
    return _fit(study, request, False, (Run.of_arviz(previous.analyst1), trial_only))


def _fit(
    study: Study, request: Request, shown: bool, trial_runs: tuple[Run, Run] | None = None
) -> CutFit:
    with one_blas_thread():
        analysts = Analysts(study, request)
        with Progress(shown) as progress:
            if request.censoring == "impute":
                cut = _over_imputations(study, request, progress)
            else:
                cut = analysts.sample(progress, trial_runs)
            checks, tables = _findings(analysts, cut)
    settings = request.as_settings() | {
        "weights_fingerprint": weights_fingerprint(study, request.weights)
    }
    return as_fit(cut, study.prevalence.to_numpy(), settings, study, checks, tables)


def _findings(analysts: Analysts, cut: Cut) -> tuple[list[Any], dict[str, Any]]:
    request, prepared, spec = analysts.request, analysts.prepared, analysts.second
    shift_sd = None if request.borrowing == "pooled" else request.priors.distortion * spec.unit
    checks, tables = prepared.findings(
        assumptions.cut_bias(spec.centred_patients, prepared.distortions, shift_sd),
        cut.draws["cut"].std(axis=(0, 1)),
        remedy=REMEDY,
        sparse=SPARSE,
        primary=request.primary,
        assumes_common=request.borrowing != "commensurate",
        borrows=request.power_prior > 0,
    )
    posterior = cut.analyst2.posterior
    spreads = {
        b.spread: float(posterior[b.spread].mean()) / spec.spread_unit for b in spec.blocks[1:]
    }
    mode = spec.mode_given(spreads)
    first = None if analysts.first is None else analysts.first.mode
    checks.append(support.prior_influence(first, mode, spec.fixed, prepared.study.subgroups))
    effects, prevalence = Effects(mode), spec.patients.prevalence[0]
    step = harmonizing_step(effects.fisher_covariance[0] @ prevalence, prevalence)
    tables["distortion_slopes"] = assumptions.distortion_slopes(
        prepared.study, effects.bias_matrix[0], step
    )
    weights = prepared.weights * request.power_prior
    return checks, tables | {
        "borrowed": support.borrowed(prepared.study, prepared.analysis.patients, weights, mode)
    }


def _over_imputations(study: Study, request: Request, progress: Progress) -> Cut:
    """One cut per imputed data set. Each is checked by itself, and becomes one chain."""
    cuts = []
    for index in range(request.imputations):
        seed = child_seed(request.random_seed, IMPUTATION, index)
        own = replace(request, random_seed=seed, censoring="model")
        cuts.append(
            Analysts(imputed_study(study, child_seed(seed, IMPUTATION)), own).sample(progress)
        )

    def mixed(name: str) -> Run:
        return Run.of_runs([getattr(cut, name) for cut in cuts])

    checks = [worst(same) for same in zip(*(cut.checks for cut in cuts), strict=True)]
    return Cut(mixed("cut"), mixed("analyst1"), mixed("analyst2"), checks, mixed("trial_only"))
