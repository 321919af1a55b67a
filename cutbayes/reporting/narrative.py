"""The report's sentences: the result in plain words, and the methods."""

import pandas as pd

from cutbayes.configs import EstimateConfig, FitConfig, ModelsConfig, StudyConfig
from cutbayes.estimators.method import Primary
from cutbayes.estimators.noise import VARYING
from cutbayes.labels import OVERALL
from cutbayes.reporting.text import formatter, with_interval
from cutbayes.results.base import About, Result
from cutbayes.results.harmonized import Estimate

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


def findings(result: Result, table: pd.DataFrame, ci_prob: float) -> list[str]:
    """Paragraphs on the overall effect, the subgroups, and what they rest on."""
    about, config = result.about, result.config
    control, treated = about["arms"] if about else ("control", "treatment")
    number, subgroups = formatter(table), table.drop(index=OVERALL)
    partial = isinstance(config, EstimateConfig) and not config.is_full
    origin = (
        "Harmonization was partial, so the external controls still influence this figure."
        if partial
        else "This figure comes from the randomized trial alone."
    )
    kind = "confidence" if isinstance(result, Estimate) else "credible"
    paragraphs = [
        f"Overall, the {result.effect_label}, {treated} minus {control}, is "
        f"{with_interval(table.loc[OVERALL], number)}. Ranges in brackets are {ci_prob * 100:g}% "
        f"{kind} intervals. {origin}"
    ]
    better = about["higher_is_better"] if about else None
    meanings = {None: ("", ""), True: (treated, control), False: (control, treated)}[better]
    sentences = []
    sides = (("above", subgroups["lower"] > 0), ("below", subgroups["upper"] < 0))
    for (side, chosen), favoured in zip(sides, meanings, strict=True):
        if chosen.any():
            names = "; ".join(f"“{label}”" for label in subgroups.index[chosen][:6])
            more = f"; and {chosen.sum() - 6} more" if chosen.sum() > 6 else ""
            favours = f", which favours {favoured}," if favoured else ""
            sentences.append(
                f"The interval lies wholly {side} 0{favours} in {chosen.sum()} of "
                f"{len(subgroups)} subgroups: {names}{more}."
            )
    if unclear := int((~sides[0][1] & ~sides[1][1]).sum()):
        rest = "one" if unclear == 1 else unclear
        which = f"the other {rest}" if sentences else "every subgroup"
        sentences.append(
            f"In {which} it includes 0, so the data leave the direction of the effect open."
        )
    paragraphs.append(" ".join(sentences))
    basis = (
        "The external controls were given no weight."
        if isinstance(config, FitConfig) and config.power_prior == 0
        else "The subgroup figures borrow from external controls, and assume that any bias in "
        "those controls is alike in all subgroups."
    )
    paragraphs.append(
        "That one subgroup's interval excludes 0 and another's does not is no proof that they "
        f"differ, and no allowance is made for looking at several. {basis}"
    )
    return paragraphs


def methods(result: Result) -> str:
    config, about = result.config, result.about
    if isinstance(config, EstimateConfig) and about:
        parts = [*_estimate_methods(config, about), *_options(config)]
    elif isinstance(config, FitConfig) and about:
        parts = [*_fit_methods(config, about), *_options(config)]
    else:
        how = (
            "sampling a tilted copy of the second model"
            if isinstance(config, ModelsConfig)
            else "shifting the second model's draws linearly"
        )
        parts = [
            (
                "The analyst supplied one model for the overall effect and one for the subgroup "
                "effects."
            ),
            "The subgroup posterior was conditioned on its prevalence-weighted average, by "
            f"{how}, and that average was given the first model's posterior (a cut distribution).",
        ]
    parts.append(
        "The method is that of Schwartz, Saha, Ventz and Trippa (arXiv:2308.05073), computed with "
        f"cutbayes {result.versions['cutbayes']}."
    )
    return " ".join(parts)


def _options(config: StudyConfig) -> list[str]:
    parts = []
    if weights := config.weights:
        parts.append(
            _WEIGHTS.get(weights, f"External patients were weighted by the column {weights}.")
        )
    if config.slopes == "by_source":
        parts.append("Each external source had covariate slopes of its own.")
    if config.shift_over_time:
        parts.append("A source's hazard ratio to the trial's controls could change over time.")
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


def _regression(about: About, config: StudyConfig) -> str:
    covariates = f", adjusted for {', '.join(about['covariates'])}" if about["covariates"] else ""
    kind = "logistic regression" if config.censoring == "impute" else about["likelihood"]
    return (
        f"{kind} of the trial and the external controls{covariates}, standardized over the trial's "
        "patients"
    )


def _overall(config: StudyConfig) -> str:
    if isinstance(config.primary, Primary):
        return "The overall effect was the protocol's own estimate, with its standard error."
    return f"The overall effect was estimated from the trial alone, by {_PRIMARY[config.primary]}."


def _estimate_methods(config: EstimateConfig, about: About) -> list[str]:
    first = (
        f"the analyst's own estimator ({config.settings['estimator']})"
        if config.estimator
        else _regression(about, config)
    )
    direction = f"the {config.direction}" if isinstance(config.direction, str) else "a supplied"
    return [
        _overall(config),
        f"Subgroup effects were first estimated by {first}.",
        f"They were then moved along {direction} direction, toward agreement between their "
        "prevalence-weighted average and the overall effect (harmonization).",
        f"Intervals are from {_INTERVALS[config.interval]}.",
    ]


def _fit_methods(config: FitConfig, about: About) -> list[str]:
    parts = [
        _overall(config),
        f"Subgroup effects were estimated by a separate Bayesian {_regression(about, config)}. "
        f"That model {config.borrowing_method.description}.",
    ]
    if about["noise"] and config.noise_sd == VARYING:
        noise = "residual sd" if about["noise"] == "noise_sd" else "overdispersion"
        parts.append(f"The {noise} could differ by source, arm and subgroup, partially pooled.")
    if config.shrinkage:
        parts.append("A hierarchical prior drew the subgroup effects toward one another.")
    if config.power_prior != 1:
        parts.append(f"The external likelihood was raised to the power {config.power_prior:g}.")
    return [
        *parts,
        "Its posterior was conditioned on the prevalence-weighted average effect, and that "
        "average was given the posterior of the overall effect (a cut distribution).",
        f"Each model was sampled with the No-U-Turn sampler, in {config.chains} chains of "
        f"{config.draws} draws after {config.tune} tuning steps.",
    ]
