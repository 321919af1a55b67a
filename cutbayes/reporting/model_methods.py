"""The methods' account of the built-in model: its terms, its priors and its computation."""

from collections.abc import Iterator

from cutbayes.labels import joined
from cutbayes.model.specification import HORSESHOE, VARYING, Primary
from cutbayes.results.about import About
from cutbayes.results.adjustment import CONSTANTS, PRIOR_UNIT
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.posterior import CutFit
from cutbayes.results.printing import exact

_WEIGHTS = {
    "propensity": (
        "External patients are weighted by their propensity odds of being in the trial, scaled "
        "to a maximum of 1."
    ),
    "matching": (
        "External patients are matched to trial patients on the propensity score, within subgroups."
    ),
}
_WEIGHTS = {f"additive_{name}": words for name, words in _WEIGHTS.items()} | {
    name: f"{words} The score has subgroup × covariate terms if a likelihood-ratio test finds them."
    for name, words in _WEIGHTS.items()
}
_INTERVALS = {
    "sandwich": (
        "a sandwich variance of all the estimating equations, with a correction for leverage and "
        "Satterthwaite's degrees of freedom"
    ),
    "analytic": "the model-based variance",
    "cut": "the normal approximation to the cut distribution",
    "parametric_bootstrap": "a parametric bootstrap",
    "bootstrap": "a bootstrap of patients within subgroups, arms and sources",
}


def model_topics(result: Result) -> dict[str, Iterator[str]]:
    """The sentences of each paragraph, of which some have none."""
    return {
        "Model": _model(result),
        "Overall effect": _overall(result),
        "External controls": _sources(result),
        "Shrinkage": _shrinkage(result),
        "Computation": _computation(result),
    }


def _is_current(result: Result) -> bool:
    """Whether it has this release's default model, which a saved fit of an earlier one lacks."""
    return not result.model.is_papers and (isinstance(result, Estimate) or "runs" in result.tables)


def _constant(result: Result, name: str) -> float:
    return result.tables[CONSTANTS][name].item()


def _periods(result: Result) -> str:
    """What the model's curves run over, if it has any."""
    return result.about.wording.periods if result.model.censoring == "model" else ""


def _model(result: Result) -> Iterator[str]:
    model, about, words = result.model, result.about, result.words
    if estimator := result.settings.get("estimator"):
        yield f"The subgroups' effects come from the analyst's own estimator ({estimator})."
        return
    kind = "logistic regression" if model.censoring == "impute" else about.likelihood
    if isinstance(result, CutFit):
        kind = f"Bayesian {kind}"
    terms = "a term for each subgroup in each arm"
    if about.overlaps:
        terms = "additive terms for the factors, and for their interactions with treatment"
    yield f"The subgroups' effects come from a {kind}, with {terms}."
    if smooth := words.listed(about.smooth):
        yield f"The terms of {smooth} are piecewise linear."
    if covariates := words.listed(about.covariates):
        yield f"It is adjusted for {covariates}."
    if _is_current(result):
        yield from _flexible_terms(result)
    yield "Each arm's outcome is standardized over the trial's patients in the subgroup."
    if model.censoring == "impute":
        yield (
            f"Survival at the horizon is imputed {model.imputations} times for censored patients, "
            "from Cox models. The intervals include that uncertainty."
        )
    if isinstance(result, CutFit) and about.noise and model.noise_sd == VARYING:
        noise = "residual sd" if about.is_linear else "overdispersion"
        by = "source, arm and subgroup" if result.borrows else "arm and subgroup"
        yield (
            f"The {noise} may differ by {by}, partially pooled."
            if model.cuts_each_arm(bool(about.sources))
            else f"The {noise} may differ by source."
        )
    yield from _missing_outcomes(result)
    if about.cluster and isinstance(result, CutFit):
        spread = _in_unit(_constant(result, "cluster_spread"), about)
        yield (
            f"Each cluster of {words(about.cluster)} has a normal random level, and a random "
            "effect of treatment if it has several patients in each of two arms. Their standard "
            f"deviations are half-normal with scale {spread}."
        )


def _flexible_terms(result: Result) -> Iterator[str]:
    about, words = result.about, result.words
    if about.covariates:
        scale = _in_unit(_constant(result, "modification_sd"), about)
        yield (
            "A covariate's slope may differ between the arms, by a normal amount. For a "
            f"standardized covariate its scale is {scale}, divided by the root of the number of "
            "slopes."
        )
    if about.strata:
        yield (
            f"The strata of {words.listed(about.strata)} have normal random levels, "
            "whose variance is estimated by the method of moments."
        )
    if not (steps := _periods(result)):
        return
    yield words.filled(about.wording.periods_model)
    if about.overlaps or about.covariates:
        terms = "factors and covariates" if about.overlaps else "covariates"
        sd = exact(_constant(result, "trend_sd"))
        yield (
            f"In each arm, the terms for {terms} may follow a linear trend over the {steps}, with "
            f"a normal prior whose standard deviation is at most {sd}."
        )
    if "score_slope_sd" in result.tables[CONSTANTS]:
        yield (
            "The baseline variables were strongly prognostic. So the slope of their fitted log "
            "hazard, taken from a regression of the trial without interactions, may differ in each "
            "subgroup and arm, with a normal prior whose standard deviation is "
            f"{exact(_constant(result, 'score_slope_sd'))}."
        )


def _missing_outcomes(result: Result) -> Iterator[str]:
    if visits := result.words.visits:
        yield (
            f"The outcome is measured at {joined(visits)}. Every randomized patient counts. "
            "Outcomes are taken to be missing at random, given the arm, the baseline variables and "
            "the earlier visits. Each visit is regressed on those, and each patient enters the "
            "model by the augmented estimate of their last outcome (Robins, Rotnitzky and Zhao, "
            "JASA 1995; 90: 106–121), so that the intervals allow for the dropout."
        )
    elif _is_current(result) and result.has_lost_outcomes:
        yield (
            "Patients without an outcome stay in the population. Their outcomes are taken to be "
            "missing at random, given the model's terms."
        )


def _overall(result: Result) -> Iterator[str]:
    primary, about, words = result.model.primary, result.about, result.words
    if isinstance(primary, Primary):
        yield "It is the protocol's own estimate, with its standard error."
        return
    columns = [*about.covariates, *(about.strata if _is_current(result) else ())]
    if primary == "stratified" and len(result.subgroups) > 1:
        columns = [*result.factors, *columns]
    names = words.listed(dict.fromkeys(columns)) if primary != "unadjusted" else ""
    how = f"adjusted for {names}" if names else "with no adjustment"
    yield f"It comes from the randomized trial alone, {how}."
    if primary == "stratified" and about.overlaps and _is_current(result):
        needs = f"{_constant(result, 'patients_per_term')} patients"
        if not about.is_linear:
            needs += f" or {_constant(result, 'events_per_term')} events"
        yield (
            f"If the factors' terms have fewer than {needs} each, they are shrunk toward 0 in "
            "that estimate, unless a factor predicts who is lost or censored."
        )
    if not result.borrows:
        yield "The subgroups' outcomes average to it, weighted by their prevalence."


def _sources(result: Result) -> Iterator[str]:
    model = result.model
    if not result.about.sources:
        return
    if model.is_papers:
        yield "They are pooled with the trial's controls."
    if result.source_terms:
        yield f"Each external source has {'; '.join(result.source_terms)}."
    if model.borrowing == "adaptive":
        yield (
            "That prior is normal. Its variance is half the squared estimate of the departure, "
            "times the number of sources that depart as far."
        )
    if weights := model.weights:
        yield _WEIGHTS.get(weights, f"External patients are weighted by the column {weights}.")
    if model.power_prior != 1:
        yield f"The external likelihood is raised to the power {model.power_prior:g}."
    if model.distortion:
        yield (
            "As a what-if analysis, the external controls are taken to be distorted by "
            f"{', '.join(map(exact, model.distortion))} in the subgroups, in their order."
        )
    yield _harmonization(result)


def _harmonization(result: Result) -> str:
    if isinstance(result, CutFit):
        target = "the prevalence-weighted average effect"
        if "analyst1_course" in result.draws:
            target = f"each arm's overall {'curve' if result.about.times else 'outcome'}"
        return (
            f"The posterior is conditioned on {target}, which is given its posterior from the "
            "trial alone (a cut distribution)."
        )
    assert isinstance(result, Estimate)
    if not result.model.is_papers:
        return (
            "The subgroups' estimates are then moved, in proportion to their variances, until each "
            "arm's overall outcome is the trial's own (harmonization)."
        )
    direction = result.method.direction
    along = f"the {direction}" if isinstance(direction, str) else "a supplied"
    return (
        f"The subgroups' estimates are then moved along {along} direction, toward agreement "
        "between their prevalence-weighted average and the overall effect (harmonization)."
    )


def _in_unit(scale: float, about: About, raw_units: bool = False) -> str:
    """A prior's scale. Only a linear model's has a unit."""
    if about.is_linear and not raw_units:
        times = "" if scale == 1 else f"{exact(scale)} times "
        return f"{times}the outcome's standard deviation"
    return exact(scale)


def _shrinkage(result: Result) -> Iterator[str]:
    model, priors, about = result.model, result.model.priors, result.about
    if not model.shrinkage:
        return
    if PRIOR_UNIT not in result.tables:  # saved by an earlier release
        prior = "regularized horseshoe" if model.shrinkage == HORSESHOE else "hierarchical"
        yield f"A {prior} prior draws the effects toward one another. The appendix has its scales."
        return

    def scale(multiple: float) -> str:
        return _in_unit(multiple * priors.spread, about, priors.raw_units)

    link = "log-odds" if model.censoring == "impute" else about.link_scale
    yield f"On the {link} scale, each subgroup departs from a shared effect by a normal amount."
    if model.shrinkage == HORSESHOE:
        common, cap = (scale(_constant(result, name)) for name in ("global_share", "slab_multiple"))
        yield (
            "Its mean is 0, and its standard deviation is τλ/√(1 + (τλ/c)²): the regularized "
            "horseshoe of Piironen and Vehtari (Electronic Journal of Statistics 2017; 11: "
            f"5018–5051). The common τ is half-Cauchy with scale {common}, each "
            f"subgroup's λ is half-Cauchy with scale 1, and c is {cap}."
        )
    else:
        yield f"Its mean is 0, and its standard deviation is half-normal with scale {scale(1)}."
    if steps := _periods(result):
        yield (
            f"How that departure changes over the {steps} is normal, with standard deviation "
            f"{exact(_constant(result, 'period_sd'))}."
        )
    if isinstance(result, Estimate):
        yield (
            "The posterior is found without sampling, from a normal approximation to the "
            "likelihood, so a shrunken subgroup's interval is a credible one."
        )
    yield (
        "The overall effect is not shrunk. A subgroup that truly differs is drawn too far toward "
        "the others, so the estimates without shrinkage are reported too, and all tests use those."
    )


def _computation(result: Result) -> Iterator[str]:
    settings, about = result.settings, result.about
    if isinstance(result, Estimate):
        interval = _INTERVALS[result.method.interval]
        if result.method.is_resampled:
            interval += f", with {settings['n_bootstrap']:,} replicates"
        yield f"Intervals are from {interval}."
        if about.cluster:
            unit = f"the clusters of {result.words(about.cluster)}"
            yield (
                f"They take {unit} as the independent units."
                if result.method.is_resampled
                else f"It is summed within {unit}, with the correction of Bell and McCaffrey "
                "(Survey Methodology 2002; 28: 169–181)."
            )
        return
    chains = "1 chain" if settings["chains"] == 1 else f"{settings['chains']} chains"
    sampler = "Hamiltonian Monte Carlo" if "runs" in result.tables else "The No-U-Turn sampler"
    yield f"{sampler} draws {chains} of {settings['draws']:,} from each posterior."
    if result.is_tempered:
        yield (
            "As a small-sample correction, each trial patient's likelihood is raised to the power "
            "(1 − h)/(1 + h), and at least 1/3, where h is the mean leverage in their cell of the "
            "design."
        )
    if _is_current(result) and (about.covariates or len(about.factors) > 1):
        yield "Each draw reweights the trial's patients by a Bayesian bootstrap."
    if _is_current(result) and about.noise and result.model.is_corrected:
        yield "Where residuals vary more than modelled, a sandwich variance widens the draws."
