"""The lines and columns that the forest plot and the report's table of effects share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import pandas as pd

from cutbayes.errors import InputError
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.reporting.text import Number, formatter, p_value, with_interval
from cutbayes.results.base import OF_TRIAL, Result, interval_table, require_result
from cutbayes.results.words import Words
from cutbayes.study.model import TRIAL

_TITLES = {
    "trial_only": "Trial only",
    "unshrunk": "Trial only, no shrinkage",
    "analyst2": "Borrowing, uncorrected",
    "plug_in": "Overall effect held fixed",
    "pooled": "Pooled",
    "weighted": "Weighted",
}


class Line(NamedTuple):
    factor: str
    row: str | None  # None for the factor's heading
    label: str


@dataclass(frozen=True)
class EffectTable:
    tables: Mapping[str, pd.DataFrame]  # by title, the main analysis first
    lines: Sequence[Line]  # the overall effect last
    words: Words
    measure: str
    ci_prob: float
    flags: str
    counts: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by title, then row
    p_values: Mapping[str, str] = field(default_factory=dict)  # by factor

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


def of_result(
    result: Result, ci_prob: float, measure: str | None, analyses: Sequence[str] | None = None
) -> EffectTable:
    words, measure, main = Words(require_result(result).about), measure or DIFFERENCE, "Estimate"
    if borrows(result):
        main = "With external controls" if result.about else "Cut"
    elif "unshrunk" in result.analyses:
        main = "With shrinkage"
    if not analyses:
        alone = [name for name in OF_TRIAL if name in result.analyses and main != "Estimate"]
        analyses = [result.analyses[0], *alone[-1:]]
    analyses = [analyses] if isinstance(analyses, str) else analyses
    tables = {
        _TITLES.get(name, main): interval_table(result, name, ci_prob, measure) for name in analyses
    }
    tests = {}
    if MEASURES[measure].compares:
        tests = result.heterogeneity(analyses[0], measure=measure)["p_value"].map(p_value).to_dict()
    lines, counts = lines_of(result.factors, words), _counts(result, words)
    return EffectTable(tables, lines, words, measure, ci_prob, result.flagged, counts, tests)


def of_comparison(table: pd.DataFrame, ci_prob: float, measure: str | None = None) -> EffectTable:
    columns = {"estimate", "lower", "upper", "flagged"}
    if list(table.index.names) != ["analysis", "subgroup"] or not columns <= set(table):
        raise InputError("Expected a fit, an estimate, or a table from compare.")
    own = table.attrs.get("measure", DIFFERENCE)
    if measure not in (None, own):
        raise InputError(f"This table holds the {own}. Use compare(..., measure={measure!r}).")
    parts = table.groupby("analysis", sort=False)
    tables = {name: part.droplevel("analysis") for name, part in parts}
    flags = "; ".join(f"{name}: {own}" for name, own in parts["flagged"].first().items() if own)
    about, rows = table.attrs.get("about") or {}, table.index.unique("subgroup")
    rows = rows.drop(OVERALL, errors="ignore")
    factors = {k: [row for row in v if row in rows] for k, v in about.get("factors", {}).items()}
    if sum(map(len, factors.values())) != len(rows):
        factors = {about.get("grouped_by") or "subgroup": list(rows)}
    words = Words(table.attrs.get("about"))
    lines = lines_of({name: rows for name, rows in factors.items() if rows}, words)
    return EffectTable(tables, lines, words, own, table.attrs.get("ci_prob", ci_prob), flags)


def _counts(result: Result, words: Words) -> dict[str, dict[str, str]]:
    """Events and patients in each arm, and outside the trial."""
    if result.about is None:
        return {}
    if result.study or "observed" in result.tables:
        observed = result.observed().filter(["events", "n"]).reset_index()
        observed["group"] = observed["arm"].where(observed["source"] == TRIAL, "external")
        sums = observed.groupby(["group", "subgroup"]).sum(numeric_only=True)
    else:  # saved by the first release
        counts = result.counts()
        counts = counts.iloc[:, :2].assign(external=counts.iloc[:, 2:].sum(axis=1))
        counts.loc[OVERALL] = counts.sum()
        sums = counts.unstack().to_frame("n")
    sums = sums.astype(int).map("{:,}".format).agg("/".join, axis=1)
    unit = "events/n" if "/" in sums.iloc[0] else "n"
    titles = {"treated": words.arms[1], "control": words.arms[0], "external": "External"}
    columns = {
        f"{title}\n{unit}": sums[group].to_dict()
        for group, title in titles.items()
        if group in sums
    }
    if "external" in sums:
        columns[f"External\n{unit}"][OVERALL] = "–"
    return columns
