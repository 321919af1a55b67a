"""The lines, columns and notes that the forest plot and the report's tables of effects share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from math import ceil, isnan
from typing import NamedTuple, Self

import pandas as pd

from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting.counts import count_columns
from cutbayes.results.about import TRIAL_ONLY, UNSHRUNK, checked_threshold
from cutbayes.results.base import Result
from cutbayes.results.comparison import by_pair
from cutbayes.results.conventional import CONVENTIONAL, HAZARD_RATIO
from cutbayes.results.words import (
    Number,
    Words,
    capitalized,
    formatter,
    joined,
    p_value,
    with_interval,
)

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


@dataclass(frozen=True)
class EffectTable:
    tables: Mapping[str, pd.DataFrame]  # by title, the main analysis first
    estimands: Mapping[str, str]  # what each estimates, by title
    lines: Sequence[Line]  # the overall effect last
    words: Words
    measure: str
    ci_prob: float
    notes: Sequence[str]
    cautions: str
    threshold: float | None = None
    counts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by title, then row
    tests: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by title, then factor

    @cached_property
    def number(self) -> Number:
        return formatter(pd.concat(self.tables.values()), MEASURES[self.measure].is_ratio)

    def text(self, title: str, row: str | None) -> str:
        table = self.tables[title]
        return with_interval(table.loc[row], self.number) if row in table.index else ""

    @property
    def is_stacked(self) -> bool:
        """Whether each analysis needs a line of its own in a row."""
        own_counts = any("\n" in cell for cells in self.counts.values() for cell in cells.values())
        return len(self.tables) > 2 or own_counts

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


def lines_of(factors: Mapping[str, Sequence[str]], words: Words) -> list[Line]:
    lines = []
    for factor, rows in factors.items():
        lines.append(Line(factor, None, words(factor) if words.about else "Subgroups"))
        lines += [Line(factor, row, words.level(factor, row)) for row in rows]
    return [*lines, Line("", OVERALL, OVERALL)]


def titles(result: Result) -> dict[str, str]:
    """Of the analyses."""
    is_shrunk, external = bool(result.model.shrinkage), "With external controls"
    if result.about is None:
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
        result.analyses[0]: main,
    }
    if result.trial_alone == UNSHRUNK or result.is_always_shrunk:  # as earlier releases saved it
        names |= {TRIAL_ONLY: "Trial alone, with shrinkage", UNSHRUNK: "Trial alone, no shrinkage"}
    return names


def usual_analyses(result: Result) -> list[str]:
    """The main one, then without any shrinkage, and then without any external controls."""
    names = [result.analyses[0], result.unshrunk]
    if result.borrows and result.trial_alone in result.analyses:
        names.append(result.trial_alone)
    return list(dict.fromkeys(names))


def conventional_measure(
    result: Result, pair: Pair, measure: str, threshold: float | None
) -> str | None:
    """That of the conventional analysis which a report shows beside the model, if it has one.

    It is the one that a paper prints, such as Cox's hazard ratio, unless a margin is on another.
    """
    if result.about is None or not MEASURES[measure].compares:
        return None
    is_free = threshold is None and (measure == DIFFERENCE or Words(result.about).is_time_to_event)
    usual = result.about["measures"][0] if is_free else measure
    return usual if result.has_conventional(usual, pair) else None


def concern(check: str) -> str:
    return CONCERNS.get(check, f"the {check.replace('_', ' ')} check did not pass")


def _cautions(flagged: str) -> str:
    """From `Result.flagged`."""
    return "; ".join(map(concern, re.findall(r"(\w+) \((?:warn|fail)\)", flagged)))


def p_interaction(result: Result, analysis: str, measure: str, pair: Pair) -> dict[str, float]:
    """By factor."""
    if analysis == CONVENTIONAL:
        return result.conventional_interactions(measure, pair)
    control, treated = (result.arms[arm] for arm in pair)
    table = result.heterogeneity(analysis, measure=measure, treated=treated, control=control)
    return table["p_value"].to_dict()


def of_result(
    result: Result,
    ci_prob: float,
    measure: str | None,
    analyses: Sequence[str] | None = None,
    pairs: Sequence[Pair] = ((0, 1),),
    threshold: float | None = None,
) -> EffectTable:
    """With one test of interaction: the conventional one if that analysis is first, and otherwise
    the model's, from the trial alone and with no shrinkage.
    """
    known, usual, names = [*result.analyses, CONVENTIONAL], usual_analyses(result), titles(result)
    shown = [choice("analyses", name, known) for name in as_values(analyses or usual)]
    shown = list(dict.fromkeys(shown))
    usual_measure = DIFFERENCE
    if shown == [CONVENTIONAL] and result.about:
        usual_measure = result.about["measures"][0]
    measure = choice("measure", measure or usual_measure, MEASURES)
    threshold = checked_threshold(threshold, measure)
    words = Words(result.about, pairs[0] if len(pairs) == 1 else None)
    found = {name: by_pair(result, name, ci_prob, measure, pairs, threshold) for name in shown}
    tested = CONVENTIONAL if shown[0] == CONVENTIONAL else usual[-1]
    tables, estimands, tests = {}, {}, {}
    for number, pair in enumerate(pairs):
        arm = [words.arms[pair[1]]] if len(pairs) > 1 else []
        for name in shown:
            title = ": ".join(arm if arm and names[name] == MODEL else [*arm, names[name]])
            tables[title] = found[name][number]
            estimands[title] = words.measure(measure, name == CONVENTIONAL)
        if MEASURES[measure].compares:
            whose = [] if shown == [tested] else [names[tested].lower()]
            tests[", ".join(["p for interaction", *arm, *whose])] = {
                factor: "Too few levels" if isnan(p) else p_value(p)
                for factor, p in p_interaction(result, tested, measure, pair).items()
            }
    return EffectTable(
        tables,
        estimands,
        lines_of(result.factors, words),
        words,
        measure,
        ci_prob,
        _notes(result, pairs, shown, measure),
        _cautions(result.flagged),
        threshold,
        count_columns(result, pairs, shown, measure),
        tests,
    )


def _notes(result: Result, pairs: Sequence[Pair], shown: Sequence[str], measure: str) -> list[str]:
    """What a reader must know to read the numbers rightly. The first says what they are."""
    about, words = result.about, Words(result.about, pairs[0] if len(pairs) == 1 else None)
    if about is None:
        return ["The effect, treated minus control."]
    is_modelled = set(shown) != {CONVENTIONAL}
    orders = joined([Words(about, pair).order(measure) for pair in pairs])
    what = words.measure(measure, not is_modelled) + f", {orders}" * MEASURES[measure].compares
    notes = [f"{words.outcome}: {what}."]
    if words.is_time_to_event and (is_modelled or measure != HAZARD_RATIO):
        has_cox = CONVENTIONAL in shown and measure == HAZARD_RATIO
        events = "The model's events" if has_cox else "Events"
        notes.append(f"{events} are counted up to {words.horizon}.")
    if is_modelled and result.is_described and "randomized" in result.observed():
        notes.append(
            f"n counts the patients with an outcome{words.at_visit}. The model's rows are for "
            "all who were randomized, whose number is in brackets."
        )
    adjusted = ["the other factors"] * (len(result.factors) > 1)
    if is_modelled and (adjusted := adjusted + list(map(words, about["covariates"]))):
        notes.append(
            f"The model's rows are adjusted for {joined(adjusted)}, so they can differ from what "
            "the raw figures suggest."
        )
    if is_modelled:
        notes += result.remarks(words)
    if about["cluster"]:
        notes.append(f"The intervals allow for the clusters of {words(about['cluster'])}.")
    smooth = joined(list(map(words, about["smooth"])))
    if is_modelled and smooth:
        notes.append(
            f"The rows of {smooth} are points on a curve: a patient is shared between the two "
            "nearest, so those counts are rounded."
        )
    if CONVENTIONAL in shown:
        span = ", over all follow-up" * (measure == HAZARD_RATIO)
        how = "unadjusted"
        if result.conventional_effects(measure, pairs[0])["is_adjusted"].any():
            how = f"adjusted for {joined(list(map(words, about['covariates'])))}"
        notes.append(f"The conventional rows are {how}, and from the trial alone{span}.")
        notes += [f"For {smooth}, they take the patients nearest each value."] * bool(smooth)
        if strata := stratified_by(result, measure):
            notes.append(f"Their overall row is stratified by {strata}.")
    return notes


def stratified_by(result: Result, measure: str) -> str:
    """The strata of the conventional overall row. Kaplan-Meier estimates have none."""
    about = result.about
    if about is None or (Words(about).is_time_to_event and measure != HAZARD_RATIO):
        return ""
    return joined(list(map(Words(about), about["strata"])))


def of_comparison(
    table: pd.DataFrame, ci_prob: float, measure: str | None = None, threshold: float | None = None
) -> EffectTable:
    columns, levels = {"estimate", "lower", "upper", "flagged"}, list(table.index.names)
    if levels[-2:] != ["analysis", "subgroup"] or not columns <= set(table):
        raise InputError("Expected a fit, an estimate, or a table from compare.")
    held, about = table.attrs.get("measure", DIFFERENCE), table.attrs.get("about") or {}
    if measure not in (None, held):
        raise InputError(f"This table holds the {held}. Use compare(..., measure={measure!r}).")
    parts = table.groupby(levels[:-1], sort=False)
    tables = {": ".join(key): part.droplevel(levels[:-1]) for key, part in parts}
    flagged = table["flagged"].groupby("analysis", sort=False).first()
    cautions = "; ".join(f"in “{k}”, {_cautions(v)}" for k, v in flagged.items() if v)
    rows = table.index.unique("subgroup").drop(OVERALL, errors="ignore")
    factors = {k: [row for row in v if row in rows] for k, v in about.get("factors", {}).items()}
    if sum(map(len, factors.values())) != len(rows):
        factors = {about.get("grouped_by") or "subgroup": list(rows)}
    words = Words(table.attrs.get("about"), table.attrs.get("pair"))
    lines = lines_of({name: rows for name, rows in factors.items() if rows}, words)
    what = words.comparison(held)
    notes = [f"{words.outcome}: {what}." if words.outcome else f"{capitalized(what)}."]
    notes += [table.attrs["reading"]] if table.attrs.get("differ") else []
    estimands = dict.fromkeys(tables, words.measure(held))
    ci_prob = table.attrs.get("ci_prob", ci_prob)
    margin = checked_threshold(
        table.attrs.get("threshold") if threshold is None else threshold, held
    )
    return EffectTable(tables, estimands, lines, words, held, ci_prob, notes, cautions, margin)
