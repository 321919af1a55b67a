"""The report's sentences: the result in plain words, and the methods."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cutbayes.labels import OVERALL
from cutbayes.reporting.text import formatter, with_interval
from cutbayes.results.base import Result
from cutbayes.results.harmonized import Estimate

_BORROWING = {
    "pooled": "treated the external controls as if they were trial controls",
    "shared_shift": (
        "let each external source differ from the trial's controls by one shift, common to all "
        "subgroups"
    ),
    "commensurate": (
        "let each external source differ from the trial's controls by a shift that varies among "
        "subgroups, with a learned spread"
    ),
}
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
_INTERVALS = {
    "sandwich": "a stacked sandwich variance with a small-sample correction",
    "analytic": "the model-based variance",
    "cut": "the normal approximation to the cut distribution",
    "parametric_bootstrap": "a parametric bootstrap",
    "bootstrap": "a bootstrap of patients within subgroups, arms and sources",
}


def findings(result: Result, table: pd.DataFrame, ci_prob: float) -> list[str]:
    """Paragraphs on the overall effect, the subgroups, and what they rest on."""
    about = result.about or {}
    control, treated = about.get("arms", ("control", "treatment"))
    number, subgroups = formatter(table), table.drop(index=OVERALL)
    partial = result.settings.get("fraction") not in (None, 1) or result.settings.get(
        "lam", float("inf")
    ) < float("inf")
    origin = (
        "Harmonization was partial, so the external controls still influence this figure."
        if partial
        else "This figure comes from the randomized trial alone."
    )
    kind = "confidence" if isinstance(result, Estimate) else "credible"
    paragraphs = [
        f"Overall, the {about.get('effect_label', 'effect')}, {treated} minus {control}, is "
        f"{with_interval(table.loc[OVERALL], number)}. Ranges in brackets are {ci_prob * 100:g}% "
        f"{kind} intervals. {origin}"
    ]
    better = about.get("higher_is_better")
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
        if result.settings.get("power_prior") == 0
        else "The subgroup figures borrow from external controls, and assume that any bias in "
        "those controls is alike in all subgroups."
    )
    paragraphs.append(
        "That one subgroup's interval excludes 0 and another's does not is no proof that they "
        f"differ, and no allowance is made for looking at several. {basis}"
    )
    return paragraphs


def methods(result: Result) -> str:
    settings, about = result.settings, result.about or {}
    if isinstance(result, Estimate):
        parts = _estimate_methods(settings, about)
    elif "priors" in settings:
        parts = _fit_methods(settings, about)
    else:
        how = (
            "sampling a tilted copy of the second model"
            if "draws" in settings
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
    if weights := settings.get("weights"):
        parts.append(
            _WEIGHTS.get(weights, f"External patients were weighted by the column {weights}.")
        )
    if settings.get("distortion"):
        parts.append(
            "As a what-if analysis, a known distortion of the external controls was "
            "assumed; see the settings."
        )
    if settings.get("censoring") == "impute":
        parts.append(
            f"Survival at the horizon was imputed {settings['imputations']} times for censored "
            "patients, from Cox models, and analysed by logistic regression; the intervals "
            "include that uncertainty."
        )
    parts.append(
        "The method is that of Schwartz, Saha, Ventz and Trippa (arXiv:2308.05073), computed with "
        f"cutbayes {result.versions['cutbayes']}."
    )
    return " ".join(parts)


def _regression(about: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    covariates = f", adjusted for {', '.join(about['covariates'])}" if about["covariates"] else ""
    kind = "logistic regression" if settings["censoring"] == "impute" else about["likelihood"]
    return (
        f"{kind} of the trial and the external controls{covariates}, standardized over the trial's "
        "patients"
    )


def _overall(settings: Mapping[str, Any]) -> str:
    if isinstance(settings["primary"], Mapping):
        return "The overall effect was the protocol's own estimate, with its standard error."
    return (
        "The overall effect was estimated from the trial alone, by "
        f"{_PRIMARY[settings['primary']]}."
    )


def _estimate_methods(settings: Mapping[str, Any], about: Mapping[str, Any]) -> list[str]:
    first = (
        f"the analyst's own estimator ({settings['estimator']})"
        if settings["estimator"]
        else _regression(about, settings)
    )
    direction = (
        f"the {settings['direction']}" if isinstance(settings["direction"], str) else "a supplied"
    )
    return [
        _overall(settings),
        f"Subgroup effects were first estimated by {first}.",
        f"They were then moved along {direction} direction, toward agreement between their "
        "prevalence-weighted average and the overall effect (harmonization).",
        f"Intervals are from {_INTERVALS[settings['interval']]}.",
    ]


def _fit_methods(settings: Mapping[str, Any], about: Mapping[str, Any]) -> list[str]:
    parts = [
        _overall(settings),
        f"Subgroup effects were estimated by a separate Bayesian {_regression(about, settings)}. "
        f"That model {_BORROWING[settings['borrowing']]}.",
    ]
    if settings["shrinkage"]:
        parts.append("A hierarchical prior drew the subgroup effects toward one another.")
    if settings["power_prior"] != 1:
        parts.append(
            f"The external likelihood was raised to the power {settings['power_prior']:g}."
        )
    return [
        *parts,
        "Its posterior was conditioned on the prevalence-weighted average effect, and that "
        "average was given the posterior of the overall effect (a cut distribution).",
        f"Each model was sampled with the No-U-Turn sampler, in {settings['chains']} chains of "
        f"{settings['draws']} draws after {settings['tune']} tuning steps.",
    ]


def prior_rows(result: Result) -> list[tuple[str, str]]:
    """Each prior that the fit used, in words."""
    settings, about = result.settings, result.about
    if about is None or "priors" not in settings:
        return []
    priors = settings["priors"]
    scaled = about["link_scale"] == "outcome" and not priors["raw_units"]
    unit = "trial outcome sds" if scaled else f"on the {about['link_scale']} scale"
    linked = f"correlation {priors['correlation']:g} between subgroups"
    centre = "0" if priors["raw_units"] else "the trial's mean"
    rows = [
        (
            "Control level of a subgroup",
            f"Normal around {centre}, sd {priors['baseline']:g} {unit}; {linked}",
        ),
        (
            "Treatment effect in a subgroup",
            f"Normal around 0, sd {priors['effect']:g} {unit}; {linked}",
        ),
    ]
    if about["covariates"]:
        per = "unit" if priors["raw_units"] else "trial sd"
        rows.append(
            (
                "Covariate slope",
                f"Normal around 0, sd {priors['covariates']:g} {unit}, per {per} or category",
            )
        )
    if settings["borrowing"] != "pooled":
        rows.append(("Shift of a source", f"Normal around 0, sd {priors['distortion']:g} {unit}"))
    if settings["borrowing"] == "commensurate" or settings["shrinkage"]:
        rows.append(("Learned spread", f"Half-normal, scale {priors['spread']:g} {unit}"))
    if about["noise"] and isinstance(settings["noise_sd"], str):
        rows.append(
            (
                f"Noise ({about['noise']})",
                f"Log-normal, scale {priors['noise']:g}; {settings['noise_sd'].replace('_', ' ')}",
            )
        )
    return rows
