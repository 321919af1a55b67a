"""A report's opening: the overall effect, whether the subgroups agree with it, and any margin."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cutbayes.labels import OVERALL
from cutbayes.model.measures import MEASURES, Pair
from cutbayes.reporting.document import Paragraph
from cutbayes.reporting.effects import EffectTable, p_interaction, stratified_by, usual_analyses
from cutbayes.results.base import Result
from cutbayes.results.conventional import CONVENTIONAL, HAZARD_RATIO
from cutbayes.results.estimate import Estimate
from cutbayes.results.words import (
    capitalized,
    chance,
    exact,
    has_interval,
    in_a_sentence,
    interval,
    joined,
    p_equals,
)

MOST_NAMED = 4  # more rows or factors than this are counted, and left to the table
UNTESTED = "Whether the effect is consistent between subgroups cannot be tested."


class Comparison(NamedTuple):
    """One pair of arms in a report."""

    pair: Pair
    effects: EffectTable  # of the `usual_analyses`
    together: Mapping[str, pd.DataFrame]  # simultaneous intervals, by analysis, with no shrinkage
    conventional: EffectTable | None

    def table(self, result: Result, analysis: str) -> pd.DataFrame:
        return list(self.effects.tables.values())[usual_analyses(result).index(analysis)]


def findings(result: Result, comparisons: Sequence[Comparison]) -> Iterator[Paragraph]:
    effects = comparisons[0].effects
    has_rows = MEASURES[effects.measure].compares and len(result.subgroups) > 1
    for each in comparisons:
        verdict, reasons = _consistency(result, each) if has_rows else ("", "")
        if len(comparisons) > 1:
            verdict = f"{each.effects.words.order('ratio')}. {verdict}".strip()
        yield Paragraph(_overall_effect(result, each), lead=verdict)
        if reasons:
            yield Paragraph(reasons)
        if effects.threshold is not None:
            yield _against_the_margin(result, each, effects.threshold)
    yield Paragraph(" ".join(_how_to_read(result, comparisons, has_rows)), "quiet")


def _how_to_read(
    result: Result, comparisons: Sequence[Comparison], has_rows: bool
) -> Iterator[str]:
    level = f"{comparisons[0].effects.ci_prob * 100:g}%"
    kind = "confidence intervals" if isinstance(result, Estimate) else "credible intervals"
    if not isinstance(result, Estimate) and comparisons[0].conventional:
        kind += ", or confidence intervals for the conventional analysis"
    if isinstance(result, Estimate) and result.model.shrinkage:
        kind += ", or credible intervals where there is shrinkage"
    yield f"Ranges in brackets are {level} {kind}."
    if has_rows:
        tables = (each.together[result.unshrunk].drop(OVERALL) for each in comparisons)
        count = sum(has_interval(table).sum() for table in tables)
        yield (
            f"Simultaneous intervals are widened so that the {count} subgroups' intervals "
            f"hold together, at {level}. Tests of interaction often miss a real difference, so "
            "consistency is no proof that the effects are equal."
        )
    if result.borrows:
        yield _basis(result)


def _side(table: pd.DataFrame | pd.Series, value: float) -> np.ndarray:
    """1 where an interval lies above the value, −1 where it lies below, and otherwise 0."""
    return np.select([table["lower"] > value, table["upper"] < value], [1, -1])


def _overall_effect(result: Result, comparison: Comparison) -> str:
    effects, conventional = comparison.effects, comparison.conventional
    words, overall = effects.words, comparison.table(result, result.analyses[0]).loc[OVERALL]
    what = words.comparison(effects.measure)
    if MEASURES[effects.measure].compares:
        what += ","
    text = f"Overall, the {what} is {in_a_sentence(overall, effects.number)}"
    side = _side(overall, MEASURES[effects.measure].null)
    if side and (meanings := words.sides(effects.measure)):
        meaning = meanings[int(side > 0)]
        text += f", which {meaning}" if words.benefit(effects.measure) else f": {meaning}"
    if conventional is None:
        return f"{text}."
    ((title, estimand),), measure = conventional.estimands.items(), conventional.measure
    usual = conventional.tables[title].loc[OVERALL]
    p = result.conventional_intervals(measure, comparison.pair, 0.95, None)["p_value"][OVERALL]
    if measure == HAZARD_RATIO:
        estimand += " over all follow-up"
    if strata := stratified_by(result, measure):
        estimand += f", stratified by {strata},"
    test = "" if np.isnan(p) else f", with {name_of_test(result, measure)}{p_equals(p)}"
    figures = in_a_sentence(usual, conventional.number)
    return f"{text}. In the conventional analysis, the {estimand} is {figures}{test}."


def name_of_test(result: Result, measure: str) -> str:
    """What stands before the conventional analysis's "p". With clusters it is Wald's."""
    is_clustered = bool(result.about and result.about["clusters"])
    return "log-rank " if measure == HAZARD_RATIO and not is_clustered else ""


def _listed(effects: EffectTable, table: pd.DataFrame) -> str:
    if len(table) > MOST_NAMED:
        return f"{len(table)} subgroups"
    words, number = effects.words, effects.number
    return "; ".join(f"“{words(k)}”, at {in_a_sentence(v, number)}" for k, v in table.iterrows())


def _tested(p_values: Mapping[str, float], word: str = "and") -> str:
    return joined([f"{name} ({p_equals(p)})" for name, p in p_values.items()], word)


def _interactions(
    result: Result, comparison: Comparison, analysis: str, measure: str
) -> tuple[dict[str, float], dict[str, float]]:
    """The factors that have a test, and those whose test holds after Bonferroni's correction."""
    found = p_interaction(result, analysis, measure, comparison.pair)
    words, alpha = comparison.effects.words, 1 - comparison.effects.ci_prob
    tests = {words(name): p for name, p in found.items() if not np.isnan(p)}
    return tests, {name: p for name, p in tests.items() if p * len(tests) < alpha}


def _consistency(result: Result, comparison: Comparison) -> tuple[str, str]:
    """The verdict and its reasons. It rests on the trial alone, with no shrinkage."""
    effects, alone = comparison.effects, usual_analyses(result)[-1]
    if result.is_always_shrunk:
        return UNTESTED, "This fit was saved with shrinkage alone, which hides any difference."
    tests, clear = _interactions(result, comparison, alone, effects.measure)
    apart = result.standing_out(alone, effects.measure, comparison.pair, effects.ci_prob)
    verdict = "The subgroups are consistent with the overall effect."
    if clear or apart:
        verdict = "The effect appears to differ between subgroups."
    elif not tests:
        verdict = UNTESTED
    sentences = [*_of_factors(tests, clear, 1 - effects.ci_prob)]
    if apart:
        rows = _listed(effects, comparison.table(result, alone).loc[apart])
        sentences.append(
            f"Allowing for their number, these differ from the overall effect: {rows}."
        )
    elif tests and not clear:
        sentences.append("No subgroup differs clearly from the overall effect.")
    conditions = ["in the trial alone"] if result.borrows and alone == result.trial_alone else []
    if result.unshrunk != result.analyses[0]:
        conditions.append("without shrinkage")
    if sentences and conditions:
        first = sentences[0]
        sentences[0] = f"{capitalized(joined(conditions))}, {first[0].lower()}{first[1:]}"
    sentences += _elsewhere(result, comparison, apart, clear)
    sentences += _lacking(result, comparison, tests)
    return verdict, " ".join(sentences)


def _of_factors(
    tests: Mapping[str, float], clear: Mapping[str, float], alpha: float
) -> Iterator[str]:
    allowing = f"allowing for the {len(tests)} factors that were tested"
    nominal = {name: p for name, p in tests.items() if p < alpha and name not in clear}
    if clear:
        text = f"A test of interaction shows a difference by {_tested(clear)}"
        yield f"{text}, even {allowing}." if len(tests) > 1 else f"{text}."
    if nominal:
        yield f"The interaction with {_tested(nominal)} could be chance, {allowing}."
    if clear or nominal or not tests:
        return
    if len(tests) <= MOST_NAMED:
        yield f"There is no clear interaction with {_tested(tests, 'or')}."
    else:
        least = min(tests, key=tests.__getitem__)
        yield (
            f"There is no clear interaction with any of the {len(tests)} factors. The strongest is "
            f"with {_tested({least: tests[least]})}."
        )


def _elsewhere(
    result: Result, comparison: Comparison, apart: Sequence[str], clear: Mapping[str, float]
) -> Iterator[str]:
    """What another analysis in the report finds, and the trial's own does not."""
    effects = comparison.effects
    if result.unshrunk != usual_analyses(result)[-1]:
        found = result.standing_out(
            result.unshrunk, effects.measure, comparison.pair, effects.ci_prob
        )
        if further := [row for row in found if row not in apart]:
            rows = _listed(effects, comparison.table(result, result.unshrunk).loc[further])
            yield f"These differ from the overall effect only with the external controls: {rows}."
    if conventional := comparison.conventional:
        usual = _interactions(result, comparison, CONVENTIONAL, conventional.measure)[1]
        if others := {name: p for name, p in usual.items() if name not in clear}:
            (estimand,) = conventional.estimands.values()
            yield f"But in the conventional analysis, the {estimand} differs by {_tested(others)}."


def _lacking(result: Result, comparison: Comparison, tests: Mapping[str, float]) -> Iterator[str]:
    effects, words = comparison.effects, comparison.effects.words
    rows = comparison.table(result, result.analyses[0]).drop(index=OVERALL)
    reasons: dict[str, list[str]] = {}
    for row, values in rows[~has_interval(rows)].iterrows():
        reasons.setdefault(interval(values, effects.number).lower(), []).append(f"“{words(row)}”")
    for why, names in reasons.items():
        yield f"There is no interval for {joined(names)} ({why})."
    if untested := [words(name) for name in result.factors if words(name) not in tests]:
        yield (
            f"There is no test of interaction by {joined(untested)}, since fewer than two levels "
            "have an estimate."
        )


def _against_the_margin(result: Result, comparison: Comparison, margin: float) -> Paragraph:
    effects, words = comparison.effects, comparison.effects.words
    overall = comparison.table(result, result.analyses[0]).loc[OVERALL]
    side, benefit = int(_side(overall, margin)), words.benefit(effects.measure)
    name = f"the {words.margin(effects.measure, margin)} of {exact(margin)}"
    if not has_interval(overall):
        return Paragraph(f"The overall effect has no interval to compare with {name}.")
    relation = {1: "lies above", 0: "includes", -1: "lies below"}
    text = f"The overall interval {relation[side]} {name}"
    if benefit and isinstance(result, Estimate):
        text += f" (one-sided {p_equals(one_sided(overall['prob_above'], -benefit))})"
    elif not isinstance(result, Estimate):
        above = benefit >= 0
        text += (
            f". The probability of an effect {'above' if above else 'below'} it is "
            f"{chance(one_sided(overall['prob_above'], 1 if above else -1))}"
        )
    sentences = [f"{text}."]
    if conventional := comparison.conventional:
        (usual,) = conventional.tables.values()
        if has_interval(usual.loc[OVERALL]):
            its_side = int(_side(usual.loc[OVERALL], margin))
            sentences.append(
                "The conventional analysis agrees."
                if its_side == side
                else f"But the conventional analysis's interval {relation[its_side]} it."
            )
    if len(result.subgroups) > 1:
        sentences += _rows_against(result, comparison, margin)
    if not benefit and MEASURES[effects.measure].compares:
        sentences.append(
            "The study does not say which direction is better, so this is not read as "
            "non-inferiority or as clinical importance."
        )
    beyond_null = benefit * np.sign(margin - MEASURES[effects.measure].null)
    return Paragraph(" ".join(sentences), lead=_conclusion(beyond_null, side * benefit, benefit))


def one_sided(prob_above: float, side: int) -> float:
    """The share that lies above a margin if `side` is 1, and below it if −1."""
    return prob_above if side > 0 else 1 - prob_above


def _conclusion(beyond_null: float, outcome: int, benefit: int) -> str:
    """`outcome` is 1 if the interval is on the margin's good side, and −1 if on its bad side."""
    if not benefit:
        return ""
    claim = {-1: "Non-inferiority", 0: "Superiority", 1: "A clinically important benefit"}
    verdict = {1: "is shown overall", 0: "is not shown overall", -1: "is ruled out overall"}
    return f"{claim[int(beyond_null)]} {verdict[outcome]}."


def _rows_against(result: Result, comparison: Comparison, margin: float) -> Iterator[str]:
    """By their simultaneous intervals with no shrinkage, and with what that rests on."""
    words = comparison.effects.words
    rows, alone = (
        comparison.together[name].drop(index=OVERALL)
        for name in (result.unshrunk, usual_analyses(result)[-1])
    )
    side, unaided = _side(rows, margin), _side(alone, margin)
    whose = "The simultaneous interval"
    if result.unshrunk != result.analyses[0]:
        whose = "Without shrinkage, the simultaneous interval"

    def named(chosen: np.ndarray) -> str:
        names = [f"“{words(row)}”" for row in rows.index[chosen]]
        return f": {joined(names)}" if len(names) <= MOST_NAMED and not chosen.all() else ""

    for sign, word in ((-1, "below"), (1, "above")):
        if (chosen := side == sign).any():
            yield (
                f"{whose} lies {word} it in {chosen.sum()} of {len(rows)} subgroups{named(chosen)}."
            )
    if not side.any():
        yield f"{whose} excludes it in no subgroup."
    if (helped := (side != 0) & (side != unaided)).any():
        yield (
            f"In {helped.sum()} of these that depends on the external controls, and does not hold "
            f"in the trial alone{named(helped)}."
        )


def _basis(result: Result) -> str:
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
