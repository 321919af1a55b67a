"""The report's methods, from a result's configuration and its model's own descriptions."""

from cutbayes.model.measures import MEASURES
from cutbayes.model.specification import HORSESHOE, VARYING, Primary, Specification
from cutbayes.results.base import About, Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.words import Words

_PRIMARY = {
    "stratified": "a model with the subgroups and any covariates, averaged by prevalence",
    "adjusted": "a model with any covariates but no subgroups",
    "unadjusted": "a comparison of the two arms with no subgroups or covariates",
}
_WEIGHTS = {
    "propensity": (
        "External patients were weighted by their propensity odds of being in the trial, scaled "
        "to a maximum of 1."
    ),
    "matching": (
        "External patients were matched to trial patients on the propensity score, within "
        "subgroups."
    ),
}
_WEIGHTS = {f"additive_{name}": words for name, words in _WEIGHTS.items()} | {
    name: f"{words} The score had subgroup × covariate terms if a likelihood-ratio test found them."
    for name, words in _WEIGHTS.items()
}
_INTERVALS = {
    "sandwich": "a stacked sandwich variance with a small-sample correction",
    "analytic": "the model-based variance",
    "cut": "the normal approximation to the cut distribution",
    "parametric_bootstrap": "a parametric bootstrap",
    "bootstrap": "a bootstrap of patients within subgroups, arms and sources",
}


def methods(result: Result, measure: str) -> str:
    config, about = result.model, result.about
    if isinstance(result, Estimate) and about:
        parts = [*_estimate_methods(result, about), *_options(config)]
    elif result.kind == "fit" and about:
        parts = [*_fit_methods(result, about), *_options(config)]
    else:
        how = (
            "sampling a tilted copy of the second model"
            if result.kind == "cut_models"
            else "shifting the second model's draws linearly"
        )
        parts = [
            "The analyst supplied a model for the overall effect and one for the subgroup effects.",
            "The subgroup posterior was conditioned on its prevalence-weighted average, by "
            f"{how}, and that average was given the first model's posterior (a cut distribution).",
        ]
    if MEASURES[measure].is_ratio:
        parts.append("Ratios were taken in each draw, of the arms' standardized outcomes.")
    if measure == "hazard_ratio":
        parts.append("The average hazard ratio does not assume that hazards are proportional.")
    if MEASURES[measure].compares:
        scale = "log ratios" if MEASURES[measure].is_ratio else "differences"
        parts.append(f"Interaction was assessed by a Wald test on each factor's {scale}.")
    parts.append(
        "The method is that of Schwartz, Saha, Ventz and Trippa (arXiv:2308.05073), computed with "
        f"cutbayes {result.versions['cutbayes']}."
    )
    return " ".join(parts)


def models(result: Result) -> str:
    """What introduces the table of priors."""
    if isinstance(result, Estimate):
        return "These are frequentist estimates, with no priors."
    if "priors" not in result.tables:
        return "The analyst supplied the models and their priors, which are not recorded here."
    if result.kind == "fit":
        return "The priors are on the regression's own scale, and use no external data."
    return "The analyst supplied the overall model and the subgroup model, with these priors."


def _options(config: Specification) -> list[str]:
    parts = []
    if weights := config.weights:
        parts.append(
            _WEIGHTS.get(weights, f"External patients were weighted by the column {weights}.")
        )
    if config.distortion:
        parts.append(
            "As a what-if analysis, a known distortion of the external controls was "
            "assumed; see the settings."
        )
    if config.censoring == "impute":
        parts.append(
            f"Survival at the horizon was imputed {config.imputations} times for censored "
            "patients, from Cox models, and analysed by logistic regression; the intervals "
            "include that uncertainty."
        )
    return parts


def _regression(about: About, config: Specification) -> str:
    words = Words(about)
    adjusted = ", ".join(map(words, about["covariates"]))
    kind = "logistic regression" if config.censoring == "impute" else about["likelihood"]
    text = f"{kind} of the trial" + " and the external controls" * bool(about["sources"])
    if len(factors := about.get("factors", {})) > 1:
        text += f", with additive terms for {', '.join(map(words, factors))}, and for their "
        text += "interactions with treatment"
    text += f", adjusted for {adjusted}" * bool(adjusted)
    return f"{text}, standardized over the trial's patients"


def _overall(config: Specification) -> str:
    if isinstance(config.primary, Primary):
        return "The overall effect was the protocol's own estimate, with its standard error."
    return f"The overall effect was estimated from the trial alone, by {_PRIMARY[config.primary]}."


def _sources(result: Result, about: About) -> list[str]:
    parts = ["The external controls were pooled with the trial's."] * (
        not result.model.shifts_sources
    )
    if result.source_terms:
        parts.append(f"Each external source had {'; '.join(result.source_terms)}.")
    return parts if about["sources"] else []


def _estimate_methods(result: Estimate, about: About) -> list[str]:
    config, method = result.model, result.method
    first = (
        f"the analyst's own estimator ({result.settings['estimator']})"
        if method.estimator
        else _regression(about, config)
    )
    direction = f"the {method.direction}" if isinstance(method.direction, str) else "a supplied"
    return [
        _overall(config),
        f"Subgroup effects were first estimated by {first}.",
        *_sources(result, about),
        "They were then moved, in proportion to their variances, until each arm's overall outcome "
        "was the trial's own (harmonization)."
        if config.shifts_sources
        else f"They were then moved along {direction} direction, toward agreement between their "
        "prevalence-weighted average and the overall effect (harmonization).",
        f"Intervals are from {_INTERVALS[method.interval]}.",
    ]


def _fit_methods(result: Result, about: About) -> list[str]:
    config = result.model
    parts = [
        _overall(config),
        f"Subgroup effects were estimated by a separate Bayesian {_regression(about, config)}.",
    ]
    parts += _sources(result, about)
    if about["noise"] and config.noise_sd == VARYING:
        noise = "residual sd" if about["noise"] == "noise_sd" else "overdispersion"
        parts.append(
            f"The {noise} could differ by source, arm and subgroup, partially pooled."
            if config.cuts_each_arm(bool(about["sources"]))
            else f"The {noise} could differ by source in that model."
        )
    if config.shrinkage:
        prior = "regularized horseshoe" if config.shrinkage == HORSESHOE else "hierarchical"
        parts.append(
            f"A {prior} prior drew the subgroup effects toward one another, which makes tests of "
            "interaction conservative."
        )
    if config.power_prior != 1:
        parts.append(f"The external likelihood was raised to the power {config.power_prior:g}.")
    return [
        *parts,
        "Its posterior was conditioned on the prevalence-weighted average effect, and that "
        "average was given the posterior of the overall effect (a cut distribution).",
        f"Each model was sampled with the No-U-Turn sampler, in {result.settings['chains']} "
        f"chains of {result.settings['draws']} draws.",
    ]
