"""A report's opening: the overall effect, whether the subgroups agree with it, and any margin."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cutbayes.labels import OVERALL, joined
from cutbayes.model.measures import Pair
from cutbayes.reporting.document import Paragraph
from cutbayes.reporting.effects import EffectTable, stratified_by
from cutbayes.results.about import CONVENTIONAL, HAZARD_RATIO
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.printing import chance, exact, has_interval, in_a_sentence, interval, p_equals
from cutbayes.results.summaries import View
from cutbayes.results.words import capitalized

MOST_NAMED = 4  # more rows or factors than this are counted, and left to the table
UNTESTED = "Whether the effect is consistent between subgroups cannot be tested."
Tests = Mapping[str, float]  # p-values, by the factor's label


class Comparison(NamedTuple):
    """One pair of arms in a report."""

    result: Result
    pair: Pair
    effects: EffectTable  # of the `usual_analyses`
    together: Mapping[str, pd.DataFrame]  # the rows' simultaneous intervals, by analysis
    conventional: EffectTable | None

    def table(self, analysis: str) -> pd.DataFrame:
        return self.effects.analyses[self.result.usual_analyses.index(analysis)].table

    def interactions(self, analysis: str, measure: str) -> tuple[Tests, Tests]:
        """The factors that have a test, and those whose test holds after Bonferroni's rule."""
        found = self.result.interactions(analysis, measure, self.pair)
        tests = {self.result.words(name): p for name, p in found.items() if not np.isnan(p)}
        alpha = 1 - self.effects.view.ci_prob
        return tests, {name: p for name, p in tests.items() if p * len(tests) < alpha}

    def standing_out(self, analysis: str) -> pd.DataFrame:
        measure, _, ci_prob = self.effects.view
        rows = self.result.standing_out(analysis, measure, self.pair, ci_prob)
        return self.table(analysis).loc[rows]


def findings(result: Result, view: View, comparisons: Sequence[Comparison]) -> Iterator[Paragraph]:
    has_rows = view.scale.compares and len(result.subgroups) > 1
    for each in comparisons:
        verdict, reasons = _consistency(each) if has_rows else ("", "")
        if len(comparisons) > 1:
            verdict = f"{each.effects.words.order('ratio')}. {verdict}".strip()
        yield Paragraph(" ".join(_overall_effect(each)), lead=verdict)
        if reasons:
            yield Paragraph(reasons)
        if view.threshold is not None:
            yield _against_the_margin(each, view.threshold)
    notes = [f"Ranges in brackets are {view.level} {_kind_of_intervals(comparisons[0])}."]
    count = sum(has_interval(each.together[result.unshrunk]).sum() for each in comparisons)
    if has_rows and count:
        notes.append(
            f"Simultaneous intervals are widened so that the {count} subgroups' intervals hold "
            f"together, at {view.level}. Tests of interaction often miss a real difference, so "
            "consistency is no proof that the effects are equal."
        )
    if result.borrows:
        notes.append(_basis(result))
    yield Paragraph(" ".join(notes), "quiet")


def _kind_of_intervals(comparison: Comparison) -> str:
    if isinstance(comparison.result, Estimate):
        kind, other = "confidence intervals", ", or credible intervals where there is shrinkage"
        return kind + other if comparison.result.model.shrinkage else kind
    kind, other = "credible intervals", ", or confidence intervals for the conventional analysis"
    return kind + other if comparison.conventional else kind


def _side(table: pd.DataFrame | pd.Series, value: float) -> np.ndarray:
    """1 where an interval lies above the value, −1 where it lies below, and otherwise 0."""
    return np.select([table["lower"] > value, table["upper"] < value], [1, -1])


def _overall_effect(comparison: Comparison) -> Iterator[str]:
    result, pair, effects, _, conventional = comparison
    words, view, overall = effects.words, effects.view, comparison.table(result.main).loc[OVERALL]
    what = words.comparison(view.measure) + ("," if view.scale.compares else "")
    text = f"Overall, the {what} is {in_a_sentence(overall, effects.number)}"
    if (side := _side(overall, view.scale.null)) and (meanings := words.sides(view.measure)):
        meaning = meanings[int(side > 0)]
        text += f", which {meaning}" if words.benefit(view.measure) else f": {meaning}"
    yield f"{text}."
    if conventional:
        (_, estimand, table, _), measure = conventional.analyses[0], conventional.view.measure
        p = result.conventional_intervals(View(measure), pair)["p_value"][OVERALL]
        if measure == HAZARD_RATIO:
            estimand += " over all follow-up"
        if strata := stratified_by(words, measure):
            estimand += f", stratified by {strata},"
        test = "" if np.isnan(p) else f", with {name_of_test(result, measure)}{p_equals(p)}"
        figures = in_a_sentence(table.loc[OVERALL], conventional.number)
        yield f"In the conventional analysis, the {estimand} is {figures}{test}."


def name_of_test(result: Result, measure: str) -> str:
    """What stands before the conventional analysis's "p". With clusters it is Wald's."""
    return "log-rank " if measure == HAZARD_RATIO and not result.about.clusters else ""


def _listed(effects: EffectTable, table: pd.DataFrame) -> str:
    if len(table) > MOST_NAMED:
        return f"{len(table)} subgroups"
    words, number = effects.words, effects.number
    return "; ".join(f"“{words(k)}”, at {in_a_sentence(v, number)}" for k, v in table.iterrows())


def _tested(p_values: Tests, word: str = "and") -> str:
    return joined([f"{name} ({p_equals(p)})" for name, p in p_values.items()], word)


def _consistency(comparison: Comparison) -> tuple[str, str]:
    """The verdict and its reasons. It rests on the trial alone, with no shrinkage."""
    result, effects = comparison.result, comparison.effects
    if result.is_always_shrunk:
        return UNTESTED, "This fit was saved with shrinkage alone, which hides any difference."
    tests, clear = comparison.interactions(result.unaided, effects.view.measure)
    apart = comparison.standing_out(result.unaided)
    verdict = "The subgroups are consistent with the overall effect." if tests else UNTESTED
    if clear or len(apart):
        verdict = "The effect appears to differ between subgroups."
    sentences = [*_of_factors(tests, clear, 1 - effects.view.ci_prob)]
    if len(apart):
        rows = _listed(effects, apart)
        sentences += [f"Allowing for their number, these differ from the overall effect: {rows}."]
    elif tests and not clear:
        sentences.append("No subgroup differs clearly from the overall effect.")
    is_alone = result.borrows and result.unaided == result.trial_alone
    conditions = ["in the trial alone"] if is_alone else []
    if result.unshrunk != result.main:
        conditions.append("without shrinkage")
    if sentences and conditions:
        first = sentences[0]
        sentences[0] = f"{capitalized(joined(conditions))}, {first[0].lower()}{first[1:]}"
    sentences += _elsewhere(comparison, apart.index, clear)
    return verdict, " ".join([*sentences, *_lacking(comparison, tests)])


def _of_factors(tests: Tests, clear: Tests, alpha: float) -> Iterator[str]:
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


def _elsewhere(comparison: Comparison, apart: pd.Index, clear: Tests) -> Iterator[str]:
    """What another analysis in the report finds, and the trial's own does not."""
    result, _, effects, _, conventional = comparison
    if result.unshrunk != result.unaided:
        further = comparison.standing_out(result.unshrunk).drop(apart, errors="ignore")
        if rows := _listed(effects, further):
            yield f"These differ from the overall effect only with the external controls: {rows}."
    if conventional:
        usual = comparison.interactions(CONVENTIONAL, conventional.view.measure)[1]
        if others := {name: p for name, p in usual.items() if name not in clear}:
            estimand = conventional.analyses[0].estimand
            yield f"But in the conventional analysis, the {estimand} differs by {_tested(others)}."


def _lacking(comparison: Comparison, tests: Tests) -> Iterator[str]:
    result, effects, words = comparison.result, comparison.effects, comparison.result.words
    rows = comparison.table(result.main).drop(index=OVERALL)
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


def _against_the_margin(comparison: Comparison, margin: float) -> Paragraph:
    result, _, effects, _, conventional = comparison
    words, measure = effects.words, effects.view.measure
    overall, benefit = comparison.table(result.main).loc[OVERALL], words.benefit(measure)
    side = int(_side(overall, margin))
    name = f"the {words.margin(measure, margin)} of {exact(margin)}"
    of_rows = [*_rows_against(comparison, margin)] if len(result.subgroups) > 1 else []
    if not has_interval(overall):
        lacking = f"The overall effect has no interval to compare with {name}."
        return Paragraph(" ".join([lacking, *of_rows]))
    relation = {1: "lies above", 0: "includes", -1: "lies below"}
    text = f"The overall interval {relation[side]} {name}"
    direction, share = good_side(overall["prob_above"], benefit)
    if not isinstance(result, Estimate):
        text += f". The probability of an effect {direction} it is {chance(share)}"
    elif benefit:
        text += f" (one-sided {p_equals(1 - share)})"
    sentences = [f"{text}."]
    if conventional and has_interval(usual := conventional.analyses[0].table.loc[OVERALL]):
        its_side = int(_side(usual, margin))
        differs = f"But the conventional analysis's interval {relation[its_side]} it."
        sentences.append("The conventional analysis agrees." if its_side == side else differs)
    sentences += of_rows
    if not benefit and effects.view.scale.compares:
        sentences.append(
            "The study does not say which direction is better, so this is not read as "
            "non-inferiority or as clinical importance."
        )
    claims = {-1: "Non-inferiority", 0: "Superiority", 1: "A clinically important benefit"}
    verdicts = {1: "is shown", 0: "is not shown", -1: "is ruled out"}
    lead = f"{claims[words.side_of_margin(measure, margin)]} {verdicts[side * benefit]} overall."
    return Paragraph(" ".join(sentences), lead=lead if benefit else "")


def good_side(prob_above: Any, benefit: int) -> tuple[str, Any]:
    """A margin's side of benefit, or if that is not known its upper side, and the share there."""
    return ("above", prob_above) if benefit >= 0 else ("below", 1 - prob_above)


def _rows_against(comparison: Comparison, margin: float) -> Iterator[str]:
    """By their simultaneous intervals with no shrinkage, and with what that rests on."""
    result, together = comparison.result, comparison.together
    rows = together[result.unshrunk]
    side, unaided = _side(rows, margin), _side(together[result.unaided], margin)
    whose = "The simultaneous interval"
    if result.unshrunk != result.main:
        whose = "Without shrinkage, the simultaneous interval"

    def named(chosen: np.ndarray) -> str:
        names = [f"“{result.words(row)}”" for row in rows.index[chosen]]
        return f": {joined(names)}" if len(names) <= MOST_NAMED and not chosen.all() else ""

    for word, there in (("below", side < 0), ("above", side > 0)):
        if there.any():
            yield f"{whose} lies {word} it in {there.sum()} of {len(rows)} subgroups{named(there)}."
    if not side.any():
        yield f"{whose} excludes it in no subgroup."
    if (helped := (side != 0) & (side != unaided)).any():
        yield (
            f"In {helped.sum()} of these that depends on the external controls, and does not hold "
            f"in the trial alone{named(helped)}."
        )


def _basis(result: Result) -> str:
    if result.has_own_models:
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
