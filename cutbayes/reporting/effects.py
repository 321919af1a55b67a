"""The lines, columns and notes that the forest plot and the report's tables of effects share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isnan
from typing import NamedTuple, Self

import pandas as pd

from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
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
from cutbayes.study.records import TRIAL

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
    counts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by title, then row
    tests: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by title, then factor

    @cached_property
    def number(self) -> Number:
        return formatter(pd.concat(self.tables.values()), MEASURES[self.measure].is_ratio)

    def text(self, title: str, row: str | None) -> str:
        table = self.tables[title]
        return with_interval(table.loc[row], self.number) if row in table.index else ""

    def pages(self, most: int) -> list[Self]:
        """Each repeats the overall effect. A factor is split only if it fills a page alone."""
        blocks: list[list[Line]] = []
        for line in self.lines[:-1]:
            if line.row is None or len(blocks[-1]) == most:
                blocks.append([] if line.row is None else blocks[-1][:1])
            blocks[-1].append(line)
        pages = blocks[:1]
        for block in blocks[1:]:
            if len(pages[-1]) + len(block) > most:
                pages.append([])
            pages[-1] += block
        return [replace(self, lines=[*page, self.lines[-1]]) for page in pages]


def lines_of(factors: Mapping[str, Sequence[str]], words: Words) -> list[Line]:
    lines = []
    for factor, rows in factors.items():
        lines.append(Line(factor, None, words(factor) if words.about else "Subgroups"))
        lines += [Line(factor, row, words.level(factor, row)) for row in rows]
    return [*lines, Line("", OVERALL, OVERALL)]


def borrows(result: Result) -> bool:
    has_sources = result.about is None or bool(result.about["sources"])
    return has_sources and result.model.power_prior > 0


def titles(result: Result) -> dict[str, str]:
    """Of the analyses."""
    main = "With shrinkage" if "unshrunk" in result.analyses else "Model"
    if borrows(result):
        main = "With external controls" if result.about else "Cut"
    return {
        "trial_only": "Trial only",
        "unshrunk": "Trial only, no shrinkage",
        "analyst2": "Borrowing, uncorrected",
        "plug_in": "Overall effect held fixed",
        "pooled": "Pooled",
        "weighted": "Weighted",
        CONVENTIONAL: "Conventional",
        result.analyses[0]: main,
    }


def usual_analyses(result: Result) -> list[str]:
    """The main one, and then the trial's own if borrowing or shrinkage makes that differ."""
    differs = borrows(result) or "unshrunk" in result.analyses
    alone = [name for name in [result.trial_alone] if name in result.analyses and differs]
    return [result.analyses[0], *alone[-1:]]


def concern(check: str) -> str:
    return CONCERNS.get(check, f"the {check.replace('_', ' ')} check did not pass")


def _cautions(flagged: str) -> str:
    """From `Result.flagged`."""
    return "; ".join(map(concern, re.findall(r"(\w+) \((?:warn|fail)\)", flagged)))


def p_interaction(result: Result, analysis: str, measure: str, pair: Pair) -> dict[str, float]:
    """By factor."""
    control, treated = (result.arms[arm] for arm in pair)
    if analysis == CONVENTIONAL:
        tests = result.conventional(measure, treated=treated, control=control)["p_interaction"]
        return {factor: tests[rows[0]] for factor, rows in result.factors.items()}
    table = result.heterogeneity(analysis, measure=measure, treated=treated, control=control)
    return table["p_value"].to_dict()


def of_result(
    result: Result,
    ci_prob: float,
    measure: str | None,
    analyses: Sequence[str] | None = None,
    pairs: Sequence[Pair] = ((0, 1),),
) -> EffectTable:
    """The test of interaction is the trial's own, whichever of the model's analyses are shown."""
    known, usual, names = [*result.analyses, CONVENTIONAL], usual_analyses(result), titles(result)
    shown = [choice("analyses", name, known) for name in as_values(analyses or usual)]
    is_cox = shown == [CONVENTIONAL] and Words(result.about).is_time_to_event
    measure = choice("measure", measure or (HAZARD_RATIO if is_cox else DIFFERENCE), MEASURES)
    words = Words(result.about, pairs[0] if len(pairs) == 1 else None)
    found = {name: by_pair(result, name, ci_prob, measure, pairs) for name in shown}
    tested = dict.fromkeys(name if name == CONVENTIONAL else usual[-1] for name in shown)
    tables, estimands, tests = {}, {}, {}
    for number, pair in enumerate(pairs):
        arm = [words.arms[pair[1]]] * (len(pairs) > 1)
        for name in shown:
            title = ": ".join(arm + [names[name]] * (names[name] != "Model" or not arm))
            tables[title] = found[name][number]
            estimands[title] = words.measure(measure, name == CONVENTIONAL)
        for name in tested if MEASURES[measure].compares else ():
            whose = [names[name].lower()] * (names[name] != "Model" or len(tested) > 1)
            p_values = p_interaction(result, name, measure, pair)
            title = ", ".join(["p for interaction", *arm, *whose])
            tests[title] = {
                factor: "Too few levels" if isnan(p) else p_value(p)
                for factor, p in p_values.items()
            }
    lines, counts = lines_of(result.factors, words), _counts(result, pairs, shown, measure)
    notes, cautions = _notes(result, pairs, shown, measure), _cautions(result.flagged)
    return EffectTable(
        tables, estimands, lines, words, measure, ci_prob, notes, cautions, counts, tests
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
        notes.append(f"Events are counted up to {words.horizon}.")
    if is_modelled and result.is_described and "randomized" in result.observed():
        notes.append(
            "n counts the patients with an outcome. The model's rows are for all who were "
            "randomized, whose number is in brackets."
        )
    adjusted = ["the other factors"] * (len(result.factors) > 1)
    if is_modelled and (adjusted := adjusted + list(map(words, about["covariates"]))):
        notes.append(
            f"The model's rows are adjusted for {joined(adjusted)}, so they can differ from what "
            "the raw figures suggest."
        )
    if is_modelled:
        notes += result.remarks(words)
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


def of_comparison(table: pd.DataFrame, ci_prob: float, measure: str | None = None) -> EffectTable:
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
    return EffectTable(tables, estimands, lines, words, held, ci_prob, notes, cautions)


def _counts(
    result: Result, pairs: Sequence[Pair], shown: Sequence[str], measure: str
) -> dict[str, dict[str, str]]:
    """Events and patients in each arm, and outside the trial, whose key is ""."""
    if result.about is None:
        return {}
    if result.is_described:
        observed = result.observed().filter(["events", "n", "randomized"]).reset_index()
        groups = observed.groupby(observed["arm"].where(observed["source"] == TRIAL, ""))
        sums = {group: part.groupby("subgroup").sum(numeric_only=True) for group, part in groups}
    else:  # saved by the first release
        counts = result.counts()
        counts.loc[OVERALL] = counts.sum()
        sums = {arm: counts[arm].to_frame("n") for arm in result.arms}
    arms = [*(treated for _, treated in pairs), pairs[0][0]]
    names = {result.arms[arm]: Words(result.about).arms[arm] for arm in arms}
    if list(shown) == [CONVENTIONAL]:  # it has its own follow-up, and its own smooth rows
        for pair in pairs:
            rows = result.conventional_effects(measure, pair)
            for arm, side in zip(pair, ("control", "treated"), strict=True):
                sums[result.arms[arm]] = rows.filter([f"events_{side}", f"n_{side}"])
    elif "" in sums:
        names[""] = "External"
    columns = {}
    for group, name in names.items():
        texts = sums[group].map("{:,.0f}".format)
        of_outcomes = texts.drop(columns="randomized", errors="ignore")
        unit = "events/n" if of_outcomes.shape[1] > 1 else "n"
        counted = of_outcomes.agg("/".join, axis=1)
        if group and "randomized" in texts:  # some outcomes were lost
            unit, counted = f"{unit} (of all)", counted + " (" + texts["randomized"] + ")"
        cells = counted.to_dict()
        columns[f"{name}\n{unit}"] = cells | ({} if group else {OVERALL: "–"})
    return columns
