"""`fit`: the cut posterior of a study, from the built-in models."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, Seed, child_seed
from cutbayes.checks.check import raise_warnings
from cutbayes.checks.checklist import OF_DRAWS, findings
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import FitConfig
from cutbayes.cut.runs import Cut
from cutbayes.frequentist.bias import cut_bias, distortion_slopes
from cutbayes.frequentist.effects import Effects
from cutbayes.frequentist.gain import borrowed
from cutbayes.frequentist.imputation import imputed_study
from cutbayes.frequentist.method import Primary
from cutbayes.frequentist.noise import NoiseSd
from cutbayes.harmonization import harmonizing_step
from cutbayes.labels import BySubgroup
from cutbayes.model.approximation import posterior_mode
from cutbayes.model.borrowing import POOLED
from cutbayes.model.model import MEANINGS
from cutbayes.model.priors import Priors
from cutbayes.progress import Progress
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.description import prior_table
from cutbayes.sampling.run import Run
from cutbayes.study.compression import compress
from cutbayes.study.model import Study
from cutbayes.threads import one_blas_thread
from cutbayes.workflow.analysts import Analysts, TrialRuns
from cutbayes.workflow.cutting import IMPUTATION, as_fit

# Changing any other argument changes the trial's own draws.
_OF_EXTERNAL_DATA = (
    *("power_prior", "distortion", "borrowing", "slopes", "shift_over_time"),
    *("weights", "weights_fingerprint"),
)


def fit(
    study: Study,
    *,
    borrowing: str | None = None,
    weights: str | None = None,
    power_prior: float = FitConfig.power_prior,
    shrinkage: bool | str = FitConfig.shrinkage,
    primary: str | Primary = FitConfig.primary,
    priors: Priors | None = None,
    noise_sd: NoiseSd = FitConfig.noise_sd,
    distortion: BySubgroup | None = None,
    slopes: str = FitConfig.slopes,
    shift_over_time: bool = FitConfig.shift_over_time,
    censoring: str = FitConfig.censoring,
    imputations: int = FitConfig.imputations,
    draws: int = FitConfig.draws,
    tune: int = FitConfig.tune,
    chains: int = FitConfig.chains,
    cores: int | None = None,
    target_accept: float = FitConfig.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CutFit:
    """Sample both analysts, and give Analyst 2's average effect Analyst 1's posterior.

    Parameters
    ----------
    study : Study
    borrowing : {"pooled", "shared_shift", "commensurate", "robust"}
        External controls share the trial controls' model; or each source has one distortion; or
        that distortion also varies by subgroup, with a learned spread; or each subgroup may depart
        from it, with probability 1/2: see `CutFit.departures`. The default is "pooled" for
        `subgroup=`, and "shared_shift" for `factors=`, which refuses the last two. "robust" raises
        Analyst 2's `target_accept` to 0.9.
    weights : "propensity", "matching" or a column of the external data, optional
    power_prior : float
        The exponent on the external likelihood, from 0 to 1.
    shrinkage : bool or "horseshoe"
        Gives Analyst 2 a hierarchical prior across the subgroup effects. The horseshoe shrinks
        most of them harder, and one that stands out less. It raises `target_accept` to 0.9.
    primary : {"stratified", "adjusted", "unadjusted"} or Primary
        Analyst 1 uses subgroups and covariates, covariates only, neither, or the protocol's result.
    priors : Priors, optional
    noise_sd : "varying", "by_source", "common" or float
        The residual sd of a continuous outcome. "varying" lets it, or a count's overdispersion,
        differ by source, arm and subgroup, partially pooled. With "pooled" borrowing it does so in
        Analyst 1 only, and Analyst 2 has one for each source.
    distortion : float, sequence or dict, optional
        A known link-scale offset of the external controls, by subgroup. A dict's default is 0.
    slopes : {"common", "by_source"}
        Whether each source has covariate slopes of its own.
    shift_over_time : bool
        Survival: a source's shift may differ between the periods of follow-up.
    censoring : {"model", "impute"}
        Survival: model the hazard, or fit `imputations` binary outcomes at the horizon and mix
        their posteriors, one chain each.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`. One seed gives the same draws whatever `cores` is.

    Returns
    -------
    CutFit
        Each check that warns or fails also raises a `CutBayesWarning`.

    References
    ----------
    Schwartz, Saha, Ventz and Trippa, arXiv:2308.05073. The cut is Plummer's (2015), Statistics and
    Computing 25, 37–43.
    """
    config = FitConfig.of(locals()).checked(study)
    result = _fit(study, config, progressbar)
    raise_warnings(result.checks())
    return result


def refit(
    previous: CutFit, study: Study, config: FitConfig, data_checks: bool = True, reuse: bool = True
) -> CutFit:
    """Repeat a fit, quietly, with other arguments or other external data.

    The trial's own draws are reused unless something that they depend on has changed.
    """
    config = config.checked(study)
    changed = {name for name, value in config.settings.items() if value != previous.settings[name]}
    trial_runs = None
    if (
        reuse
        and changed.issubset(_OF_EXTERNAL_DATA)
        and config.censoring == "model"
        and study.prevalence.equals(previous.prevalence)
    ):
        trial_only = Run.of_array(previous.draws["trial_only"], study.subgroups)
        of_trial = ("analyst1_", "trial_only_", "unshrunk")
        derived = {name: own for name, own in previous.draws.items() if name.startswith(of_trial)}
        trial_runs = TrialRuns(Run.of_arviz(previous.analyst1, "theta"), trial_only, derived)
    return _fit(study, config, False, trial_runs, data_checks)


def _fit(
    study: Study,
    config: FitConfig,
    shown: bool,
    trial_runs: TrialRuns | None = None,
    data_checks: bool = True,
) -> CutFit:
    analysts = Analysts(study, config)
    sampled = _imputations(study, config) if config.censoring == "impute" else [analysts]
    with one_blas_thread(), Progress(shown, steps=4 * len(sampled) + 1) as progress:
        cuts = [each.sample(progress, trial_runs) for each in sampled]
        cut = cuts[0] if len(cuts) == 1 else _mixed(cuts)
        progress.step("checking")
        if not data_checks:
            return as_fit(cut, config, study, findings(Evidence(config, cuts=cuts), OF_DRAWS))
        priors = prior_table(sampled[0].models, {**MEANINGS, **config.borrowing_method.meanings})
        return as_fit(cut, config, study, _tables(analysts, cut, cuts) | {"priors": priors})


def _tables(analysts: Analysts, cut: Cut, cuts: list[Cut]) -> dict[str, pd.DataFrame]:
    config, regressions, design = analysts.config, analysts.regressions, analysts.second
    borrowing = config.borrowing_method
    means = _means(cut.analyst2) | borrowing.spreads(cut.analyst2.posterior)
    mode = posterior_mode(design, borrowing, means)
    first = analysts.first
    overall = posterior_mode(first, POOLED, _means(cut.analyst1)) if first else None
    shift_sd = config.priors.distortion * design.unit if borrowing.shifts_sources else None
    evidence = Evidence(
        config,
        regressions,
        sd=cut.cut.values.std(axis=(0, 1)),
        bias=cut_bias(compress(design.centred), regressions.distortions, shift_sd)
        if design.sources
        else None,
        cuts=cuts,
        modes=(overall, mode),
    )
    study, effects = analysts.study, Effects(mode.fit)
    if not study.sources:
        return findings(evidence)
    step = harmonizing_step(effects.fisher_covariance[0] @ cut.prevalence, cut.prevalence)
    assert cut.trial_only is not None
    ends = [np.quantile(run.values, [0.025, 0.975], (0, 1)) for run in (cut.cut, cut.trial_only)]
    width = np.ptp(ends[0], axis=0) / np.ptp(ends[1], axis=0)
    return findings(evidence) | {
        "distortion_slopes": distortion_slopes(study, effects.bias_matrix[0], step),
        "borrowed": borrowed(regressions, width, config.power_prior),
    }


def _means(run: Run) -> dict[str, Array]:
    return {str(name): own.to_numpy().mean(axis=(0, 1)) for name, own in run.posterior.items()}


def _imputations(study: Study, config: FitConfig) -> list[Analysts]:
    seeds = [
        child_seed(config.random_seed, IMPUTATION, index) for index in range(config.imputations)
    ]
    return [
        Analysts(
            imputed_study(study, child_seed(seed, IMPUTATION)), replace(config, random_seed=seed)
        )
        for seed in seeds
    ]


def _mixed(cuts: list[Cut]) -> Cut:
    """Each imputation becomes one chain."""
    names = ("cut", "analyst1", "analyst2", "trial_only")
    runs = {name: Run.of_runs([getattr(cut, name) for cut in cuts]) for name in names}
    derived = {
        name: np.array([np.concatenate(cut.derived[name]) for cut in cuts])
        for name in cuts[0].derived
    }
    return Cut(prevalence=cuts[0].prevalence, derived=derived, thinning=None, **runs)
