"""The methods, in enough detail to repeat them.

They are in the present tense, so that an analysis plan can quote them. What the data themselves
decided stands apart, in `as_found`.
"""

from collections.abc import Iterator

import pandas as pd

from cutbayes.labels import OVERALL, joined
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting.document import Paragraph
from cutbayes.reporting.effects import conventional_measure
from cutbayes.reporting.model_methods import model_topics
from cutbayes.results.adjustment import ADJUSTMENT, PRIOR_UNIT
from cutbayes.results.base import Result, require_result
from cutbayes.results.estimate import Estimate
from cutbayes.results.printing import exact, figures
from cutbayes.results.summaries import View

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
    pair, view = require_result(result).comparisons().pairs[0], View(measure, threshold, ci_prob)
    result.moments(result.main, view.checked(result.about).measure, [pair])  # or refuse
    return "\n\n".join(f"{each.lead} {each.text}" for each in methods(result, view, pair))


def methods(result: Result, view: View, pair: Pair) -> list[Paragraph]:
    topics = {"Estimand": _estimand(result, view.measure)} if result.about.is_known else {}
    topics |= {"Models": _own_models(result)} if result.has_own_models else model_topics(result)
    topics["Tests"] = _tests(result, view)
    topics["Conventional analysis"] = _conventional(result, view, pair)
    topics["Software"] = _software(result)
    texts = {topic: " ".join(filter(None, sentences)) for topic, sentences in topics.items()}
    return [Paragraph(text, lead=f"{topic}.") for topic, text in texts.items() if text]


def as_found(result: Result) -> Iterator[str]:
    """What the rules of the methods came to, in these data."""
    about, tables = result.about, result.tables
    is_as_planned = ADJUSTMENT in tables and (tables[ADJUSTMENT]["share"] == 1).all()
    remarks = result.remarks()  # of which the adjustment's is the first
    yield from remarks[1:] if is_as_planned else remarks
    if about.times and result.model.censoring == "model":
        ends = "; ".join(map(figures, about.times[1:]))
        yield f"The periods end at {ends} {about.time_unit or 'units of time'}."
    for name, peaks in about.smooth.items():
        yield f"The knots of {result.words(name)} are at {'; '.join(map(figures, peaks))}."
    if about.is_linear and PRIOR_UNIT in tables and not result.model.priors.raw_units:
        unit = figures(tables[PRIOR_UNIT]["value"].item())
        of = "outcome's augmented estimates" if len(about.visits) > 1 else "outcome"
        yield f"The standard deviation of the {of}, which scales the priors, is {unit}."
    if (runs := tables.get("runs")) is not None:
        yield _samplers(runs)
        if result.is_tempered:
            extremes = runs["least_power"].min(), runs["most_power"].max()
            powers = dict.fromkeys(f"{power:.3f}" for power in extremes)
            yield f"The power of the trial's likelihood is {' to '.join(powers)}."


def _samplers(runs: pd.DataFrame) -> str:
    models: dict[str, list[str]] = {}
    for model, run in runs.iterrows():
        models.setdefault(_SAMPLERS[run.get("sampler", "nuts")], []).append(str(model))
    if len(models) == 1:
        return f"Sampling is by {next(iter(models))}."
    return " ".join(f"For {joined(names)}, sampling is by {how}." for how, names in models.items())


def _estimand(result: Result, measure: str) -> Iterator[str]:
    words, wording = result.words.between(result.comparisons().pairs), result.about.wording
    yield f"The effect is the {words.comparison(measure)}, for the outcome {words.outcome}."
    yield f"It is estimated overall, and in the subgroups by {words.listed(result.factors)}."
    yield words.filled(wording.definition)
    yield words.filled(wording.definitions.get(measure, ""))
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


def _tests(result: Result, view: View) -> Iterator[str]:
    (measure, threshold, ci_prob), level, scale = view, view.level, view.scale
    yield f"Intervals are two-sided, at {level}."
    if scale.compares and len(result.subgroups) > 1:
        on = "log ratios, in which a level with an empty cell enters by its score statistic"
        whose = " in the trial alone," if result.borrows and result.about.is_known else ""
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
        margin = result.words.margin(measure, threshold)
        yield (
            f"The {margin} is {exact(threshold)}. The overall effect is judged against it by its "
            f"{level} interval, and the subgroups by their simultaneous intervals."
        )


def _conventional(result: Result, view: View, pair: Pair) -> Iterator[str]:
    if (usual := conventional_measure(result, view, pair)) is None:
        return
    used = result.conventional_effects(usual, pair)["method"]
    of_rows = [method for method in used.drop(OVERALL).unique() if method]
    how = f", with {', or '.join(of_rows)}" if of_rows else ""
    yield f"It takes each subgroup's trial patients alone{how}."
    if used[OVERALL] not in ("", *of_rows):
        yield f"Its overall row uses {used[OVERALL]}."
    yield result.words.filled(result.about.wording.conventional_definitions.get(usual, ""))


def _software(result: Result) -> Iterator[str]:
    yield f"The analysis uses cutbayes {result.versions['cutbayes']}."
    if result.retired:
        yield f"That is an earlier release, whose model had {result.retired}."
    if result.borrows:
        yield "The method builds on Schwartz, Saha, Ventz and Trippa (arXiv:2308.05073)."
