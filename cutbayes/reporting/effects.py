"""The lines, columns and notes that the forest plot and the report's tables of effects share."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby, product
from math import ceil, isnan
from typing import NamedTuple, Self

import pandas as pd

from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, joined
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting.counts import count_columns
from cutbayes.results.about import CONVENTIONAL, HAZARD_RATIO, TRIAL_ONLY, UNSHRUNK, About
from cutbayes.results.base import Result, by_pair
from cutbayes.results.printing import Number, formatter, p_value, with_interval
from cutbayes.results.summaries import View
from cutbayes.results.words import Words, capitalized

Columns = Mapping[str, Mapping[str, str]]  # by title, and then by row or by factor
MODEL = "Model"  # the title of an analysis that has no external controls and no shrinkage
# What it means to a reader when a check does not pass. Its own message is for the analyst.
CONCERNS = {
    "convergence": "the computation may not have settled",
    "conditioning": "the subgroups had to be moved far to agree with the overall effect",
    "closed_form": "two ways of computing the result disagree",
    "conflict": "the external controls differ greatly from the trial's",
    "common_distortion": "the external controls' bias differs between subgroups",
    "residual_bias": "some of the external controls' bias may remain",
    "overlap": "the external patients match the trial's poorly",
    "sparse_cells": "some groups have very few patients or events",
    "attrition": "patients who were left out may bias the result",
    "primary": "the protocol's result does not match these data",
    "interval": "the intervals may be too narrow",
    "range": "an estimate lies outside the possible range",
    "skewness": "a few large counts make the intervals rough",
    "priors": "the priors largely decide some results",
    "covariate_model": "the model may miss how the covariates or factors act",
    "constant_distortion": "the external controls' bias changes over time",
    "calibration": "the outcomes vary more than the model allows",
}


class Line(NamedTuple):
    factor: str
    row: str | None  # None for the factor's heading
    label: str


class Analysis(NamedTuple):
    title: str
    estimand: str
    table: pd.DataFrame
    arm: str = ""  # if there are several treated arms, each of which has its own overall effect


@dataclass(frozen=True)
class EffectTable:
    analyses: Sequence[Analysis]  # the main one first
    lines: Sequence[Line]  # the overall effect last
    words: Words
    view: View
    notes: Sequence[str]  # the first says what the numbers are
    cautions: str
    counts: Columns = field(default_factory=dict)
    tests: Columns = field(default_factory=dict)

    @cached_property
    def all_intervals(self) -> pd.DataFrame:
        return pd.concat(analysis.table for analysis in self.analyses)

    @cached_property
    def number(self) -> Number:
        return formatter(self.all_intervals, self.view.scale.is_ratio)

    def texts(self, analysis: Analysis) -> list[str]:
        """Its estimates and intervals, by line."""
        rows = analysis.table.to_dict("index").items()
        return self.by_line({row: with_interval(values, self.number) for row, values in rows})

    def by_line(self, cells: Mapping[str, str]) -> list[str]:
        return [cells.get(line.row or "", "") for line in self.lines]

    def by_heading(self, cells: Mapping[str, str]) -> list[str]:
        return ["" if line.row else cells[line.factor] for line in self.lines]

    def pages(self, most: int) -> list[Self]:
        """As few as hold `most` lines each, evenly filled. Each repeats the overall effect."""
        blocks = []
        for _, lines in groupby(self.lines[:-1], lambda line: line.factor):
            heading, *rows = lines  # a factor is split only if it fills a page alone
            size = ceil(len(rows) / ceil(len(rows) / (most - 1)))
            blocks += [[heading, *rows[at : at + size]] for at in range(0, len(rows), size)]
        layouts = [_filled(blocks, size) for size in range(max(map(len, blocks)), most + 1)]
        return [replace(self, lines=[*page, self.lines[-1]]) for page in min(layouts, key=len)]


def _filled(blocks: Sequence[list[Line]], size: int) -> list[list[Line]]:
    pages: list[list[Line]] = [[]]
    for block in blocks:
        if len(pages[-1]) + len(block) > size:
            pages.append([])
        pages[-1] += block
    return pages


def _lines(factors: Mapping[str, Sequence[str]], words: Words) -> list[Line]:
    lines = []
    for factor, rows in factors.items():
        lines.append(Line(factor, None, words(factor) if words.about.is_known else "Subgroups"))
        lines += [Line(factor, row, words.level(factor, row)) for row in rows]
    return [*lines, Line("", OVERALL, OVERALL)]


def titles(result: Result) -> dict[str, str]:
    """Of the analyses."""
    is_shrunk, external = bool(result.model.shrinkage), "With external controls"
    if not result.about.is_known:
        main = "Cut"
    elif result.borrows:
        main = f"{external} and shrinkage" if is_shrunk else external
    else:
        main = "With shrinkage" if is_shrunk else MODEL
    names = {
        TRIAL_ONLY: "Trial alone",
        UNSHRUNK: f"{external}, no shrinkage" if result.borrows else "No shrinkage",
        "analyst2": f"{external}, uncorrected" if result.borrows else "Subgroup model",
        "plug_in": "Overall effect held fixed",
        "pooled": "Pooled",
        "weighted": "Weighted",
        CONVENTIONAL: "Conventional",
        result.main: main,
    }
    if result.trial_alone == UNSHRUNK or result.is_always_shrunk:  # as earlier releases saved it
        names |= {TRIAL_ONLY: "Trial alone, with shrinkage", UNSHRUNK: "Trial alone, no shrinkage"}
    return names


def conventional_measure(result: Result, view: View, pair: Pair) -> str | None:
    """That of the conventional analysis which a report shows beside the model, if it has one.

    It is the one that a paper prints, such as Cox's hazard ratio, unless a margin is on another.
    """
    if not (result.about.measures and view.scale.compares):
        return None
    usual = result.about.measures[0]
    is_free = view.threshold is None and (view.measure == DIFFERENCE or usual == HAZARD_RATIO)
    measure = usual if is_free else view.measure
    return measure if result.has_conventional(measure, pair) else None


def concerns(checks: Sequence[str]) -> str:
    otherwise = "the {} check did not pass".format
    return "; ".join(CONCERNS.get(name) or otherwise(name.replace("_", " ")) for name in checks)


def _cautions(flagged: str) -> str:
    """From `Result.flagged`."""
    return concerns(re.findall(r"(\w+) \((?:warn|fail)\)", flagged))


def of_result(
    result: Result,
    view: View,
    analyses: Sequence[str] | None = None,
    pairs: Sequence[Pair] = ((0, 1),),
) -> EffectTable:
    """With one test of interaction: the conventional one if that analysis is first, and otherwise
    the model's, from the trial alone and with no shrinkage.
    """
    known, names = [*result.analyses, CONVENTIONAL], titles(result)
    wanted = as_values(analyses or result.usual_analyses)
    shown = list(dict.fromkeys(choice("analyses", name, known) for name in wanted))
    words, measure = result.words.between(pairs), view.measure
    found = {name: by_pair(result, name, view, pairs) for name in shown}
    tested = CONVENTIONAL if shown[0] == CONVENTIONAL else result.unaided
    whose = "" if shown == [tested] else names[tested].lower()
    arms = [words.arms[treated] if len(pairs) > 1 else "" for _, treated in pairs]
    drawn, tests = [], {}
    for (at, arm), name in product(enumerate(arms), shown):
        title = arm if arm and names[name] == MODEL else ": ".join(filter(None, [arm, names[name]]))
        estimand = words.measure(measure, name == CONVENTIONAL)
        drawn.append(Analysis(title, estimand, found[name][at], arm))
    for arm, pair in zip(arms, pairs, strict=True) if view.scale.compares else ():
        tests[", ".join(filter(None, ["p for interaction", arm, whose]))] = {
            factor: "Too few levels" if isnan(p) else p_value(p)
            for factor, p in result.interactions(tested, measure, pair).items()
        }
    lines, notes = _lines(result.factors, words), list(_notes(result, pairs, shown, measure))
    counts = count_columns(result, pairs, shown, measure)
    return EffectTable(drawn, lines, words, view, notes, _cautions(result.flagged), counts, tests)


def _notes(
    result: Result, pairs: Sequence[Pair], shown: Sequence[str], measure: str
) -> Iterator[str]:
    """What a reader must know to read the numbers rightly."""
    about, words = result.about, result.words.between(pairs)
    if not about.is_known:
        yield "The effect, treated minus control."
        return
    is_modelled, smooth = set(shown) != {CONVENTIONAL}, words.listed(about.smooth)
    has_cox = CONVENTIONAL in shown and measure == HAZARD_RATIO
    what = words.measure(measure, not is_modelled)
    if MEASURES[measure].compares:
        what += f", {joined([Words(about, pair).order(measure) for pair in pairs])}"
    yield f"{words.outcome}: {what}."
    if words.horizon and (is_modelled or not has_cox):
        events = "The model's events" if has_cox else "Events"
        yield f"{events} are counted up to {words.horizon}."
    if is_modelled:
        yield from _notes_of_model(result)
    if about.cluster:
        yield f"The intervals allow for the clusters of {words(about.cluster)}."
    if is_modelled and smooth:
        yield (
            f"The rows of {smooth} are points on a curve: a patient is shared between the two "
            "nearest, so those counts are rounded."
        )
    if CONVENTIONAL in shown:
        is_adjusted = result.conventional_effects(measure, pairs[0])["is_adjusted"].any()
        how = f"adjusted for {words.listed(about.covariates)}" if is_adjusted else "unadjusted"
        span = ", over all follow-up" if has_cox else ""
        yield f"The conventional rows are {how}, and from the trial alone{span}."
        if smooth:
            yield f"For {smooth}, they take the patients nearest each value."
        if strata := stratified_by(words, measure):
            yield f"Their overall row is stratified by {strata}."


def _notes_of_model(result: Result) -> Iterator[str]:
    if result.has_lost_outcomes:
        yield (
            f"n counts the patients with an outcome{result.words.at_visit}. The model's rows are "
            "for all who were randomized, whose number is in brackets."
        )
    others = ["the other factors"] if len(result.factors) > 1 else []
    if adjusted := joined([*others, *map(result.words, result.about.covariates)]):
        yield (
            f"The model's rows are adjusted for {adjusted}, so they can differ from what the raw "
            "figures suggest."
        )
    yield from result.remarks()


def stratified_by(words: Words, measure: str) -> str:
    """The strata of the conventional overall row. Estimates at a horizon have none."""
    return "" if words.horizon and measure != HAZARD_RATIO else words.listed(words.about.strata)


def of_comparison(
    table: pd.DataFrame, ci_prob: float, measure: str | None = None, threshold: float | None = None
) -> EffectTable:
    columns, levels = {"estimate", "lower", "upper", "flagged"}, list(table.index.names)
    if levels[-2:] != ["analysis", "subgroup"] or not columns <= set(table):
        raise InputError("Expected a fit, an estimate, or a table from compare.")
    facts = table.attrs
    held, about = facts.get("measure", DIFFERENCE), About.of(facts.get("about"))
    if measure not in (None, held):
        raise InputError(f"This table holds the {held}. Use compare(..., measure={measure!r}).")
    margin = facts.get("threshold") if threshold is None else threshold
    view = View(held, margin, facts.get("ci_prob", ci_prob)).checked()
    words, analyses = Words(about, facts.get("pair")), []
    for key, part in table.groupby(levels[:-1], sort=False):
        own, arm = part.droplevel(levels[:-1]), key[0] if words.pair is None else ""
        analyses.append(Analysis(": ".join(key), words.measure(held), own, arm))
    flagged = table["flagged"].groupby("analysis", sort=False).first()
    cautions = "; ".join(f"in “{k}”, {_cautions(v)}" for k, v in flagged.items() if v)
    rows = table.index.unique("subgroup").drop(OVERALL, errors="ignore")
    factors = {k: [row for row in v if row in rows] for k, v in about.factors.items()}
    if sum(map(len, factors.values())) != len(rows):
        factors = {about.grouped_by or "subgroup": list(rows)}
    lines = _lines({name: rows for name, rows in factors.items() if rows}, words)
    what = words.comparison(held)
    notes = [f"{words.outcome}: {what}." if words.outcome else f"{capitalized(what)}."]
    notes += [facts["reading"]] if facts.get("differ") else []
    return EffectTable(analyses, lines, words, view, notes, cautions)
