"""`fit`: the cut posterior of a study, from the built-in models."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cutbayes.arguments import Seed, child_seed, resolve_seed
from cutbayes.checks.borrowing import borrowing_tables
from cutbayes.checks.check import Evidence, raise_warnings
from cutbayes.checks.checklist import CHECKS, OF_DRAWS, checked
from cutbayes.compat import Model
from cutbayes.cut.matching import Cut
from cutbayes.errors import InputError
from cutbayes.frequentist.imputation import imputed_study
from cutbayes.labels import BySubgroup
from cutbayes.model.posteriors import CLUSTER_TERMS, is_tempered
from cutbayes.model.specification import (
    VARYING,
    Borrowing,
    Censoring,
    NoiseSd,
    Primary,
    Priors,
    Slopes,
    Specification,
    as_settings,
)
from cutbayes.model.weights import weights_fingerprint
from cutbayes.progress import Progress
from cutbayes.results.adjustment import model_tables
from cutbayes.results.posterior import CutFit
from cutbayes.results.summaries import robust_departures
from cutbayes.sampling.run import Run, Settings
from cutbayes.study.records import Study
from cutbayes.threads import one_blas_thread
from cutbayes.workflow.analysts import Analysts
from cutbayes.workflow.cutting import IMPUTATION, as_fit

# A cluster may be one patient's two eyes, so its level is not saved.
_OF_CLUSTERS = tuple(name + ending for name in CLUSTER_TERMS for ending in ("", "_z"))


def fit(
    study: Study,
    *,
    borrowing: Borrowing = "adaptive",
    weights: str | None = None,
    power_prior: float = Specification.power_prior,
    shrinkage: bool | str = Specification.shrinkage,
    primary: str | Primary = Specification.primary,
    priors: Priors | None = None,
    noise_sd: NoiseSd = VARYING,
    distortion: BySubgroup | None = None,
    slopes: Slopes | None = None,
    shift_over_time: bool | None = None,
    censoring: Censoring = "model",
    imputations: int = Specification.imputations,
    draws: int = Settings.draws,
    tune: int | None = None,
    chains: int = Settings.chains,
    cores: int | None = None,
    target_accept: float = Settings.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> CutFit:
    """Sample the subgroups' effects, with each arm's overall outcome from the trial alone.

    Parameters
    ----------
    study : Study
    borrowing : {"adaptive", "shared_shift", "pooled", "commensurate", "robust"}
        "adaptive" gives each source a shift, and lets each row depart from it as far as the data
        suggest: see `CutFit.departures`. "shared_shift" lets no row depart. "pooled" is the paper's
        model, with no shift and a cut on the difference alone. The last two are for subgroups that
        do not overlap: departures with a learned spread, or each with a probability of 1/2.
    weights : "propensity", "matching" or a column of the external data, optional
    power_prior : float
        The exponent on the external likelihood, from 0 to 1.
    shrinkage : bool or "horseshoe"
        A hierarchical prior that draws the subgroups' effects together. The horseshoe shrinks
        most of them harder, and one that stands out less. It raises `target_accept` to 0.9.
    primary : {"stratified", "adjusted", "unadjusted"} or Primary
        The overall effect is adjusted for the subgroups, covariates and strata, for all but the
        subgroups, or for none of them. Or it is the protocol's result.
    priors : Priors, optional
    noise_sd : "varying", "by_source", "common" or float
        The residual sd of a continuous outcome. "varying" lets it, or a count's overdispersion,
        differ by source, arm and subgroup, partially pooled. With "pooled" borrowing it does so in
        the trial alone, and the model with external controls has one for each source.
    distortion : float, sequence or dict, optional
        A known link-scale offset of the external controls, by subgroup. A dict's default is 0.
    slopes : {"common", "by_source"}
        Whether each source has covariate slopes of its own. It has, unless it is pooled.
    shift_over_time : bool
        Survival: a source's shift may differ between the periods of follow-up. It may, unless
        the source is pooled.
    censoring : {"model", "impute"}
        Survival: model the hazard, or fit `imputations` binary outcomes at the horizon and mix
        their posteriors, one chain each.
    draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `pm.sample`. One seed gives the same draws whatever `cores` is. By default a run
        tunes for 150 steps, or for 500 if it is tilted or learns a spread. A large study's run
        may need no tuning: docs/models.md says when.

    Returns
    -------
    CutFit
        Each check that warns or fails also raises a `CutBayesWarning`.

    References
    ----------
    Schwartz, Saha, Ventz and Trippa, arXiv:2308.05073. The cut is Plummer's (2015), Statistics and
    Computing 25, 37–43.
    """
    model = Specification(
        borrowing=borrowing,
        slopes=slopes,
        shift_over_time=shift_over_time,
        weights=weights,
        distortion=distortion,
        primary=primary,
        noise_sd=noise_sd,
        censoring=censoring,
        imputations=imputations,
        power_prior=power_prior,
        shrinkage=shrinkage,
        priors=Priors() if priors is None else priors,
    )
    steps = Settings.tune if tune is None else tune
    sampling = Settings(draws, steps, chains, cores, target_accept, resolve_seed(random_seed))
    result = fit_with(study, model, sampling, is_tune_given=tune is not None, shown=progressbar)
    raise_warnings(result.checks())
    return result


def build_models(
    study: Study,
    *,
    borrowing: Borrowing = "adaptive",
    weights: str | None = None,
    power_prior: float = Specification.power_prior,
    shrinkage: bool | str = Specification.shrinkage,
    primary: str | Primary = Specification.primary,
    priors: Priors | None = None,
    noise_sd: NoiseSd = VARYING,
    distortion: BySubgroup | None = None,
    slopes: Slopes | None = None,
    shift_over_time: bool | None = None,
) -> tuple[Model, Model]:
    """The two PyMC models that `fit` samples, to inspect, change and pass to `cut_models`.

    The arguments are those of `fit`. Each term is a named variable on the link scale, such as
    `baseline`, `effect`, `beta` and `distortion`, and the observed variable is `outcome`. `theta`
    is the overall effect in the first model and the subgroup effects in the second. The priors'
    means and scales are `pm.Data`, and ``pm.do`` puts another prior in place of one.

    The potential `weighting` raises each patient's likelihood to their `weight`, if any is not 1.
    """
    model = Specification(
        borrowing=borrowing,
        slopes=slopes,
        shift_over_time=shift_over_time,
        weights=weights,
        distortion=distortion,
        primary=primary,
        noise_sd=noise_sd,
        power_prior=power_prior,
        shrinkage=shrinkage,
        priors=Priors() if priors is None else priors,
    )
    return Analysts(study, checked_model(model, study)).models


def checked_model(model: Specification, study: Study) -> Specification:
    model = model.checked(study)
    if study.outcome_family.linear and model.noise_sd in (VARYING, "by_source"):
        for code, name in enumerate(study.sources, 1):
            if np.ptp(study.records.outcome[study.records.source == code]) == 0:
                raise InputError(
                    f"The outcome does not vary in {name!r}, so its residual sd would be 0. Check "
                    "the column, or use noise_sd='common'."
                )
    return model


def fit_with(
    study: Study,
    model: Specification,
    sampling: Settings,
    *,
    is_tune_given: bool,
    data_checks: bool = True,
    shown: bool = False,
) -> CutFit:
    """Without `data_checks`, only the draws are checked."""
    model, seed = checked_model(model, study), sampling.random_seed
    tune = sampling.tune if is_tune_given else None
    settings = as_settings(sampling, model) | {"tune": tune}
    settings["weights_fingerprint"] = weights_fingerprint(study, model.weights)
    analysts = Analysts(study, model, sampling.threads)
    sampled = [(analysts, sampling)]
    if model.censoring == "impute":
        seeds = (child_seed(seed, IMPUTATION, index) for index in range(model.imputations))
        sampled = [
            (
                replace(analysts, study=imputed_study(study, child_seed(each, IMPUTATION))),
                replace(sampling, random_seed=each),
            )
            for each in seeds
        ]
    with one_blas_thread(), Progress(shown, steps=2 * len(sampled) + 1) as progress:
        cuts = [each.sample(its_settings, tune, progress) for each, its_settings in sampled]
        progress.step("checking")
        result = as_fit(cuts[0] if len(cuts) == 1 else _mixed(cuts), "fit", model, settings, study)
        runs = pd.DataFrame(list(cuts[0].run_settings.values()), list(cuts[0].run_settings))
        result = replace(
            result,
            tables={"priors": sampled[0][0].priors, "runs": runs.rename_axis("model")}
            | model_tables(study, analysts.design),
            source_terms=analysts.design.source_terms,
            is_tempered=is_tempered(analysts.design),
            per_patient=dict.fromkeys(("idata", "analyst1", "analyst2"), _OF_CLUSTERS),
        )
        if not data_checks:
            return checked(result, Evidence(result, cuts=cuts), OF_DRAWS)
        evidence = Evidence(result, analysts.design, cuts, analysts.rigid_noise(cuts[0].analyst2))
        result = checked(result, evidence, CHECKS)
        tables = {**result.tables, **borrowing_tables(evidence)}
        if model.borrowing == "robust" and study.sources:
            posterior = (cuts[0].tilted or cuts[0].analyst2).posterior
            tables["departures"] = robust_departures(posterior, tables["distortions"]["estimate"])
        return replace(result, tables=tables)


def _mixed(cuts: list[Cut]) -> Cut:
    """Each imputation becomes one chain."""
    cut, first, second, alone = (
        Run.of_runs([getattr(each, name) for each in cuts])
        for name in ("cut", "analyst1", "analyst2", "trial_only")
    )
    derived = {
        name: np.array([np.concatenate(cut.derived[name]) for cut in cuts])
        for name in cuts[0].derived
    }
    return Cut(cut, first, second, cuts[0].prevalence, trial_only=alone, derived=derived)
