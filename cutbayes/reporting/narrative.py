"""The report's findings and methods, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.errors import InputError
from cutbayes.labels import OVERALL
from cutbayes.model.measures import MEASURES, Pair
from cutbayes.model.specification import HORSESHOE, VARYING, Primary, Specification
from cutbayes.reporting.document import Paragraph
from cutbayes.reporting.effects import (
    EffectTable,
    borrows,
    p_interaction,
    stratified_by,
    usual_analyses,
)
from cutbayes.results.about import About
from cutbayes.results.base import Result
from cutbayes.results.conventional import CONVENTIONAL, HAZARD_RATIO
from cutbayes.results.estimate import Estimate
from cutbayes.results.posterior import CutFit
from cutbayes.results.words import (
    Words,
    capitalized,
    has_interval,
    in_a_sentence,
    interval,
    joined,
    p_value,
)

MOST_NAMED = 4  # more rows than this are counted, and left to the table
_ALONG = {
    "fraction": (
        "At 1 the subgroups average to the trial's overall effect, which is the result. At 0 the "
        "external controls are used without that correction."
    ),
    "power_prior": "At 0 the external controls are ignored, and at 1 they count in full.",
    "prior_scale": "The priors are narrower to the left of 1, and wider to its right.",
    "hazard_factor": "At 1, censored patients go on to fare as those still followed did.",
    "delta": "At 0, patients without an outcome fared as like patients who have one.",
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


class Comparison(NamedTuple):
    """One pair of arms in a report."""

    pair: Pair
    effects: EffectTable  # the main analysis, and then any of the trial alone
    together: Sequence[pd.DataFrame]  # the same, with simultaneous intervals
    conventional: EffectTable | None


def findings(result: Result, comparisons: Sequence[Comparison]) -> Iterator[Paragraph]:
    """The overall effect and the subgroups for each pair of arms, and what they rest on."""
    effects = comparisons[0].effects
    measure, level = MEASURES[effects.measure], f"{effects.ci_prob * 100:g}%"
    has_rows = measure.compares and len(result.subgroups) > 1
    for each in comparisons:
        parts = [_overall_effect(result, each, len(comparisons) == 1)]
        parts += [_subgroups(result, each), _interactions(result, each)] if has_rows else []
        if len(comparisons) > 1:
            yield Paragraph(" ".join(parts), lead=f"{each.effects.words.order('ratio')}.")
        else:
            yield from map(Paragraph, parts)
    kind = "confidence" if isinstance(result, Estimate) else "credible"
    notes = [f"Ranges in brackets are {level} {kind} intervals"]
    if kind == "credible" and comparisons[0].conventional:
        notes[0] += ", or confidence intervals for the conventional analysis"
    if has_rows:
        count = sum(has_interval(each.together[0]).drop(OVERALL).sum() for each in comparisons)
        notes += [
            f"Simultaneous intervals are widened so that all {count} of the subgroups' intervals "
            f"hold together, at {level}",
            f"That one subgroup's interval excludes {measure.null:g} and another's does not is no "
            "proof that they differ",
            "Tests of interaction often miss a real difference",
        ]
    yield Paragraph(f"{'. '.join(notes)}. {_basis(result)}")


def _p(value: float) -> str:
    text = p_value(value)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def _overall_effect(result: Result, comparison: Comparison, names_arms: bool) -> str:
    effects, conventional = comparison.effects, comparison.conventional
    what = effects.words.measure(effects.measure)
    if names_arms and MEASURES[effects.measure].compares:
        what += f", {effects.words.order(effects.measure)},"
    overall = next(iter(effects.tables.values())).loc[OVERALL]
    text = f"Overall, the {what} is {in_a_sentence(overall, effects.number)}."
    if conventional is None:
        return text
    ((title, estimand),), measure = conventional.estimands.items(), conventional.measure
    usual = conventional.tables[title].loc[OVERALL]
    p = usual["p_value"]
    is_cox, strata = measure == HAZARD_RATIO, stratified_by(result, measure)
    how = " over all follow-up" * is_cox + f", stratified by {strata}," * bool(strata)
    test = "" if np.isnan(p) else f", with {'log-rank ' * is_cox}{_p(p)}"
    figures = in_a_sentence(usual, conventional.number)
    return f"{text} In the conventional analysis, the {estimand}{how} is {figures}{test}."


def _subgroups(result: Result, comparison: Comparison) -> str:
    """A row is picked out only by its simultaneous interval, and with what that rests on."""
    effects, sentences = comparison.effects, []
    words, null = effects.words, MEASURES[effects.measure].null
    rows, alone = (comparison.together[at].drop(index=OVERALL) for at in (0, -1))
    side, unaided = ((t["lower"] > null).astype(int) - (t["upper"] < null) for t in (rows, alone))

    def listed(table: pd.DataFrame) -> str:
        texts = [f"“{words(k)}”, {in_a_sentence(v, effects.number)}" for k, v in table.iterrows()]
        return f": {'; '.join(texts)}" * (len(texts) <= MOST_NAMED)

    meanings = [f" ({meaning})" for meaning in words.sides(effects.measure)] or ["", ""]
    for sign, word, meaning in zip((-1, 1), ("below", "above"), meanings, strict=True):
        if len(chosen := rows[side == sign]):
            sentences.append(
                f"The simultaneous interval lies {word} {null:g}{meaning} in {len(chosen)} of "
                f"{len(rows)} subgroups{listed(chosen)}."
            )
    if not sentences and has_interval(rows).any():
        sentences.append(f"No subgroup's simultaneous interval excludes {null:g}.")
    if (helped := (side != 0) & (side != unaided)).any():
        aids = ["the external controls"] * borrows(result)
        aids += ["shrinkage"] * ("unshrunk" in result.analyses)
        sentences.append(
            f"In {helped.sum()} of these that depends on {' or '.join(aids)}, and does not hold in "
            f"the trial's own analysis{listed(alone[helped])}."
        )
    lacking: dict[str, list[str]] = {}
    for row, values in rows[~has_interval(rows)].iterrows():
        lacking.setdefault(interval(values, effects.number).lower(), []).append(f"“{words(row)}”")
    sentences += [f"There is no interval for {joined(v)} ({why})." for why, v in lacking.items()]
    return " ".join(sentences)


def _interactions(result: Result, comparison: Comparison) -> str:
    analysis, effects = usual_analyses(result)[-1], comparison.effects
    found = p_interaction(result, analysis, effects.measure, comparison.pair)
    tests = {effects.words(name): p for name, p in found.items() if not np.isnan(p)}
    small = {name: p for name, p in tests.items() if p < 0.05}

    def listed(p_values: Mapping[str, float]) -> str:
        return joined([f"{name} ({_p(p)})" for name, p in p_values.items()])

    whose = (
        "In the trial alone, " if analysis == result.trial_alone else "With the external controls, "
    )
    whose = whose * borrows(result) + "with no shrinkage, " * (analysis == "unshrunk")
    sentences = []
    if small:
        text = f"a test of interaction suggests that the effect differs by {listed(small)}"
        if len(tests) > 1:
            text += f", with no allowance for testing {len(tests)} factors"
        sentences.append(capitalized(f"{whose}{text}."))
    elif tests:
        text = f"tests of interaction show no clear difference in the effect by {listed(tests)}"
        sentences.append(capitalized(f"{whose}{text}."))
    if untested := [effects.words(name) for name, p in found.items() if np.isnan(p)]:
        sentences.append(
            f"The model has no test of interaction by {joined(untested)}, since fewer than two "
            "levels have an estimate."
        )
    if conventional := comparison.conventional:
        usual = p_interaction(result, CONVENTIONAL, conventional.measure, comparison.pair)
        others = {effects.words(name): p for name, p in usual.items() if p < 0.05}
        if others := {name: p for name, p in others.items() if name not in small}:
            sentences.append(
                f"The conventional test suggests that the effect differs by {listed(others)}."
            )
    return " ".join(sentences)


def _basis(result: Result) -> str:
    if not borrows(result):
        return "No external controls were used."
    if result.kind not in ("fit", "estimate"):
        return "The overall figure comes from the first of the analyst's own two models."
    overall = "The overall figures come from the randomized trial alone."
    if isinstance(result, Estimate) and not result.method.is_full:
        overall = "Harmonization was partial, so external controls influence the overall figure."
    how = "assume that any bias in those controls is alike in all subgroups"
    if result.model.lets_rows_depart:
        how = "allow any bias in those controls to differ between subgroups"
    if result.model.gives_way:
        how = "borrow less where a subgroup's external controls are out of line with the others'"
    return f"{overall} The subgroup figures borrow from external controls, and {how}."


def planning(data: xr.Dataset | pd.DataFrame) -> str:
    """For the results of planning that bring no sentence of their own."""
    if "prob_success" in data and "rule" in data.attrs:
        chances = [f"{p:.2f} in “{row}”" for row, p in data["prob_success"].items()]
        goal = "a new trial of {n:,} patients shows {rule}".format(**data.attrs)
        return f"The probability that {goal} is {joined(chances)}."
    if "n_sim" not in data.attrs:
        raise InputError("This table is no result of planning, compare or a sensitivity analysis.")
    return f"Each analysis was run on {data.attrs['n_sim']:,} simulated trials of each scenario."


def gain(result: Result) -> str:
    """How the intervals of the differences compare with the trial's own."""
    sentence = (
        "The table gives the number of further trial controls that would narrow each subgroup's "
        "interval as much as the external controls did."
    )
    if "trial_only" not in result.analyses:
        return sentence
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = result.widths(result.analyses[0]) / result.widths("trial_only")
    pairs, is_row = result.comparisons().pairs, [True] * len(result.subgroups) + [False]
    ratio = ratio[result.assessed(pairs) & np.tile(is_row, len(pairs)) & np.isfinite(ratio)]
    if not len(ratio):
        return sentence
    return (
        f"With the external controls, the intervals of the {Words(result.about).measure()} are "
        f"{ratio.min():.0%} to {ratio.max():.0%} as wide as the trial's own. {sentence}"
    )


def explanation(data: xr.Dataset) -> str:
    """How to read a sensitivity analysis."""
    if "tipping_point" not in data:
        return next((text for dim, text in _ALONG.items() if dim in data.dims), "")
    return (
        "A tipping point is the extra bias, in one subgroup's external controls, that would change "
        "its ordinary interval's conclusion. The data cannot rule out one that lies "
        "inside its subgroup's grey interval. A subgroup with no triangle has none."
    ) + " These are approximations, with no refitting." * (not data.attrs["refit"])


def why_no_tipping_points(result: Result) -> str:
    if isinstance(result, CutFit) and result.retired:
        reason = "they need a model that only an earlier release had"
    elif result.kind not in ("fit", "estimate") or result.settings.get("estimator"):
        reason = "they need the built-in model, and this is the analyst's own"
    elif result.model.censoring != "model":
        reason = "they need a model of the hazard, and here censored outcomes were imputed"
    elif result.study is None:
        reason = (
            "they need the patients, whom a saved fit does not hold. The analyst can reopen it "
            "with its study, and add them"
        )
    else:
        reason = "this model needs further sampling for them. The analyst can add them"
    return (
        "A tipping point shows how much bias in one subgroup's external controls would change its "
        f"conclusion. None were computed, since {reason}."
    )


def methods(result: Result) -> str:
    config, about = result.model, result.about
    if isinstance(result, Estimate) and about:
        parts = [*_estimate_methods(result, about), *_options(config)]
    elif isinstance(result, CutFit) and result.kind == "fit" and about:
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
    if retired := getattr(result, "retired", None):
        parts.append(f"The fit is from an earlier release, whose model had {retired}.")
    parts.append(
        "The method builds on Schwartz, Saha, Ventz and Trippa (arXiv:2308.05073), and was "
        f"computed with cutbayes {result.versions['cutbayes']}."
    )
    return " ".join(parts)


def measures(result: Result, comparison: Comparison) -> str:
    """How the effects, their tests and the conventional analysis are defined."""
    words, measure, parts = comparison.effects.words, comparison.effects.measure, []
    if words.is_time_to_event:
        parts.append(
            "An average hazard ratio (Kalbfleisch and Prentice, Biometrika 1981; 68: 105–112) is "
            "the odds that, of a treated and a control patient, the treated one has the event "
            f"first, if either has it by {words.horizon}. It does not assume proportional hazards, "
            "and equals the hazard ratio if they are proportional."
        )
    if words.has_competing:
        parts.append(
            "The cumulative incidence is the chance of having the event before any competing one, "
            "and the subdistribution hazard is that of its curve."
        )
    if MEASURES[measure].is_ratio:
        centre = "" if isinstance(result, Estimate) else ", and are given by their posterior median"
        parts.append(f"Ratios are of the arms' standardized outcomes{centre}.")
    if MEASURES[measure].compares:
        scale = "differences"
        if MEASURES[measure].is_ratio:
            scale = "log ratios, in which a level with an empty cell had its score statistic"
        parts.append(f"Interaction was assessed by a Wald test on each factor's {scale}.")
    if (conventional := comparison.conventional) and result.about:
        methods = result.conventional_effects(conventional.measure, comparison.pair)["method"]
        of_rows = [method for method in methods.drop(OVERALL).unique() if method]
        how = f", with {', or '.join(of_rows)}" if of_rows else ""
        parts.append(f"The conventional analysis took each row's trial patients alone{how}.")
        if methods[OVERALL] not in ("", *of_rows):
            parts.append(f"Its overall row used {methods[OVERALL]}.")
        if words.has_competing:
            parts.append("Competing events were censored there, so it is cause-specific.")
    return " ".join(parts)


def models(result: Result) -> str:
    """What introduces the table of priors."""
    if isinstance(result, Estimate):
        return "These are frequentist estimates, with no priors."
    if "priors" not in result.tables:
        return "The analyst supplied the models and their priors, which are not recorded here."
    if result.kind == "fit":
        is_adapted = result.model.borrowing == "adaptive" and borrows(result)
        uses = "Only that of a departure uses" if is_adapted else "They use no"
        return f"The priors are on the regression's own scale. {uses} external data."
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
    trial = "the trial" if len(about["arms"]) == 2 else f"the trial's {len(about['arms'])} arms"
    text = f"{kind} of {trial}" + " and the external controls" * bool(about["sources"])
    if len(factors := about["factors"]) > 1:
        text += f", with additive terms for {joined(list(map(words, factors)))}, and for their "
        text += "interactions with treatment"
    if smooth := joined(list(map(words, about["smooth"]))):
        text += f" ({smooth} as piecewise linear)"
    text += f", adjusted for {adjusted}" * bool(adjusted)
    return f"{text}, standardized over the trial's patients"


def _overall(result: Result) -> str:
    if isinstance(primary := result.model.primary, Primary):
        return "The overall effect was the protocol's own estimate, with its standard error."
    how = f"The overall effect was estimated from the trial alone, by {_PRIMARY[primary]}."
    return " ".join([how, *result.remarks(Words(result.about))])


def _sources(result: Result, about: About) -> list[str]:
    is_pooled = result.model.is_papers
    parts = ["The external controls were pooled with the trial's."] * is_pooled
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
    intervals = f"Intervals are from {_INTERVALS[method.interval]}."
    if not about["sources"] and config.primary == "stratified" and not method.estimator:
        return [f"The effects were estimated by {first}.", intervals]
    direction = f"the {method.direction}" if isinstance(method.direction, str) else "a supplied"
    return [
        _overall(result),
        f"Subgroup effects were first estimated by {first}.",
        *_sources(result, about),
        "They were then moved, in proportion to their variances, until each arm's overall outcome "
        "was the trial's own (harmonization)."
        if not config.is_papers
        else f"They were then moved along {direction} direction, toward agreement between their "
        "prevalence-weighted average and the overall effect (harmonization).",
        intervals,
    ]


def _fit_methods(result: CutFit, about: About) -> list[str]:
    config = result.model
    parts = [
        _overall(result),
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
        parts.append(f"A {prior} prior drew the subgroup effects toward one another (shrinkage).")
    if config.power_prior != 1:
        parts.append(f"The external likelihood was raised to the power {config.power_prior:g}.")
    cuts_arms = "analyst1_course" in result.draws
    is_current = cuts_arms or not result.versions["cutbayes"].startswith(("0.1.", "0.2."))
    if is_current and config.priors.correlation and not about["noise"]:
        parts.append(
            "As a small-sample correction, the trial's likelihood was raised to a power a little "
            "below 1."
        )
    target = "the prevalence-weighted average effect"
    if cuts_arms:
        target = f"each arm's overall {'curve' if about['times'] else 'outcome'}"
    return [
        *parts,
        f"The subgroup model's posterior was conditioned on {target}, which was given its "
        "posterior from the trial alone (a cut distribution).",
        f"Each model was sampled with the No-U-Turn sampler, in {result.settings['chains']} "
        f"chain{'s' * (result.settings['chains'] > 1)} of {result.settings['draws']} draws.",
    ]
