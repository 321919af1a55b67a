"""The methods, in enough detail to repeat them.

They are in the present tense, so that an analysis plan can quote them. What the data themselves
decided stands apart, in `as_found`.
"""

from collections.abc import Iterator

import pandas as pd

from cutbayes.arguments import choice, probability
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting.document import Paragraph
from cutbayes.reporting.effects import conventional_measure
from cutbayes.reporting.model_methods import is_tempered, model_topics
from cutbayes.results.about import About, checked_threshold
from cutbayes.results.adjustment import ADJUSTMENT, PRIOR_UNIT, adjustment_sentence
from cutbayes.results.base import Result, require_result
from cutbayes.results.conventional import HAZARD_RATIO
from cutbayes.results.estimate import Estimate
from cutbayes.results.words import Words, exact, figures, joined

_SAMPLERS = {
    "nuts": "the No-U-Turn sampler",
    "split_hmc": "split Hamiltonian Monte Carlo, which is exact",
    "quadratic": (
        "the No-U-Turn sampler, on the subgroups' departures and their scales alone. It uses a "
        "quadratic log-likelihood that matches the posterior without shrinkage, and the other "
        "coefficients follow from their normal conditional distribution"
    ),
}


def describe_methods(
    result: Result,
    *,
    measure: str = DIFFERENCE,
    threshold: float | None = None,
    ci_prob: float = 0.95,
) -> str:
    """The methods of a result's report, as paragraphs for a statistical analysis plan.

    They quote no outcome, so the result may come from blinded or simulated data. The options are as
    in `write_report`.

    Examples
    --------
    >>> import cutbayes as cb
    >>> print(describe_methods(cb.estimate(cb.example_study())))  # doctest: +ELLIPSIS
    Estimand. The effect is the risk difference...
    """
    pair = require_result(result).comparisons().pairs[0]
    result.moments(result.analyses[0], choice("measure", measure, MEASURES), [pair])  # or refuse
    margin, level = checked_threshold(threshold, measure), probability("ci_prob", ci_prob)
    paragraphs = methods(result, pair, measure, margin, level)
    return "\n\n".join(f"{each.lead} {each.text}" for each in paragraphs)


def methods(
    result: Result, pair: Pair, measure: str, threshold: float | None, ci_prob: float
) -> list[Paragraph]:
    about = result.about
    topics: dict[str, Iterator[str]] = {}
    if about:
        topics["Estimand"] = _estimand(result, about, measure)
    if about and result.kind in ("fit", "estimate"):
        topics |= model_topics(result, about)
    else:
        topics["Models"] = _own_models(result)
    topics["Tests"] = _tests(result, measure, threshold, ci_prob)
    topics["Conventional analysis"] = _conventional(result, pair, measure, threshold)
    topics["Software"] = _software(result)
    texts = {topic: " ".join(sentences) for topic, sentences in topics.items()}
    return [Paragraph(text, lead=f"{topic}.") for topic, text in texts.items() if text]


def as_found(result: Result) -> str:
    """What the rules of the methods came to, in these data."""
    about, words = result.about, Words(result.about)
    parts = result.remarks(words)
    if ADJUSTMENT in result.tables and (result.tables[ADJUSTMENT]["share"] == 1).all():
        parts.remove(adjustment_sentence(result.tables[ADJUSTMENT], words))  # as the rule said
    if about and words.is_time_to_event and about["times"] and result.model.censoring == "model":
        ends = "; ".join(figures(time) for time in about["times"][1:])
        parts.append(f"The periods end at {ends} {words.time_unit or 'units of time'}.")
    if about and about["smooth"]:
        for name, peaks in about["smooth"].items():
            parts.append(f"The knots of {words(name)} are at {'; '.join(map(figures, peaks))}.")
    if (
        about
        and about["is_linear"]
        and PRIOR_UNIT in result.tables
        and not result.model.priors.raw_units
    ):
        unit = figures(result.tables[PRIOR_UNIT]["value"].item())
        parts.append(f"The standard deviation of the outcome, which scales the priors, is {unit}.")
    if "runs" in result.tables:
        parts.append(_samplers(result.tables["runs"]))
    if about and is_tempered(result, about) and "runs" in result.tables:
        runs = result.tables["runs"]
        powers = dict.fromkeys(
            f"{p:.3f}" for p in (runs["least_power"].min(), runs["most_power"].max())
        )
        parts.append(f"The power of the trial's likelihood is {' to '.join(powers)}.")
    return " ".join(parts)


def _samplers(runs: pd.DataFrame) -> str:
    models: dict[str, list[str]] = {}
    for model, run in runs.iterrows():
        models.setdefault(_SAMPLERS[run.get("sampler", "nuts")], []).append(str(model))
    if len(models) == 1:
        return f"Sampling is by {next(iter(models))}."
    return " ".join(f"For {joined(names)}, sampling is by {how}." for how, names in models.items())


def _estimand(result: Result, about: About, measure: str) -> Iterator[str]:
    words = Words(about, (0, 1) if len(about["arms"]) == 2 else None)
    by = joined([words(factor) for factor in result.factors])
    yield f"The effect is the {words.comparison(measure)}, for the outcome {words.outcome}."
    yield f"It is estimated overall, and in the subgroups by {by}."
    if about["levels"]:
        yield f"The levels, lowest first, are {'; '.join(words.levels)}."
        yield {
            DIFFERENCE: "Levels that are numbers count as such, and others as 1, 2, 3 and so on.",
            "win_odds": (
                "The win odds are the odds that a treated patient has a higher level than a "
                "control, with ties split evenly."
            ),
            "odds_ratio": (
                "The cumulative odds ratio pools the odds ratios of all the splits of the scale, "
                "as Mantel and Haenszel's does. It does not assume proportional odds, and equals "
                "the common odds ratio if they hold."
            ),
        }.get(measure, "Each arm's outcome is its mean level.")
    if words.is_time_to_event:
        yield (
            "An average hazard ratio (Kalbfleisch and Prentice, Biometrika 1981; 68: 105–112) is "
            "the odds that, of a treated and a control patient, the treated one has the event "
            f"first, if either has it by {words.horizon}. It does not assume proportional hazards, "
            "and equals the hazard ratio if they are proportional."
        )
    if words.has_competing:
        yield (
            "The cumulative incidence is the chance of having the event before any competing one, "
            "and the subdistribution hazard is that of its curve."
        )
    if MEASURES[measure].is_ratio:
        centre = "" if isinstance(result, Estimate) else ", and are given by their posterior median"
        yield f"Ratios are of the arms' standardized outcomes{centre}."


def _own_models(result: Result) -> Iterator[str]:
    how = "shifting the second model's draws linearly"
    if result.kind == "cut_models":
        how = "sampling a tilted copy of the second model"
    yield "The analyst supplied a model for the overall effect and one for the subgroup effects."
    yield (
        f"The subgroup posterior is conditioned on its prevalence-weighted average, by {how}, and "
        "that average is given the first model's posterior (a cut distribution)."
    )


def _tests(result: Result, measure: str, threshold: float | None, ci_prob: float) -> Iterator[str]:
    level, scale = f"{ci_prob * 100:g}%", MEASURES[measure]
    yield f"Intervals are two-sided, at {level}."
    if scale.compares and len(result.subgroups) > 1:
        on = "log ratios, in which a level with an empty cell enters by its score statistic"
        whose = " in the trial alone," if result.borrows and result.about else ""
        yield (
            f"Interaction is assessed{whose} by a Wald test on each factor's "
            f"{on if scale.is_ratio else 'differences'}."
        )
        if len(result.factors) > 1:
            yield "Each comparison of arms allows for the number of factors, by Bonferroni's rule."
        yield (
            "A subgroup is said to differ from the overall effect if it differs from the "
            "prevalence-weighted mean of its factor's subgroups, at a family-wise level of "
            f"{(1 - ci_prob) * 100:.4g}%."
        )
    if threshold is not None:
        margin = Words(result.about).margin(measure, threshold)
        yield (
            f"The {margin} is {exact(threshold)}. The overall effect is judged against it by its "
            f"{level} interval, and the subgroups by their simultaneous intervals."
        )


def _conventional(
    result: Result, pair: Pair, measure: str, threshold: float | None
) -> Iterator[str]:
    if (usual := conventional_measure(result, pair, measure, threshold)) is None:
        return
    used = result.conventional_effects(usual, pair)["method"]
    of_rows = [method for method in used.drop(OVERALL).unique() if method]
    how = f", with {', or '.join(of_rows)}" if of_rows else ""
    yield f"It takes each subgroup's trial patients alone{how}."
    if used[OVERALL] not in ("", *of_rows):
        yield f"Its overall row uses {used[OVERALL]}."
    if Words(result.about).has_competing and usual == HAZARD_RATIO:
        yield "Competing events are censored there, so it is cause-specific."


def _software(result: Result) -> Iterator[str]:
    yield f"The analysis uses cutbayes {result.versions['cutbayes']}."
    if retired := getattr(result, "retired", None):
        yield f"That is an earlier release, whose model had {retired}."
    if result.borrows:
        yield "The method builds on Schwartz, Saha, Ventz and Trippa (arXiv:2308.05073)."
