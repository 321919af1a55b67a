"""What a report says of one result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.errors import InputError, muted
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting import tables
from cutbayes.reporting.document import Block, Grid, Heading, Paragraph, Picture
from cutbayes.reporting.effects import MODEL, concerns, conventional_measure, of_result, titles
from cutbayes.reporting.exhibit import Data, Exhibit
from cutbayes.reporting.findings import Comparison, findings, good_side, name_of_test
from cutbayes.reporting.forest import draw_forest, pages
from cutbayes.reporting.methods import as_found, methods
from cutbayes.reporting.outcome_plots import plot_levels, plot_survival, plot_visits
from cutbayes.reporting.study_plots import plot_balance, plot_modifier, plot_overlap
from cutbayes.results.about import CONVENTIONAL, TRIAL_ONLY
from cutbayes.results.base import Result, by_pair
from cutbayes.results.estimate import Estimate
from cutbayes.results.printing import chance, exact, formatter, interval, p_value, with_interval
from cutbayes.results.summaries import View
from cutbayes.results.words import capitalized
from cutbayes.sensitivity import harmonization_path, tipping_point
from cutbayes.sensitivity.tipping import has_tipping_points

PANELS_PER_PAGE, BARS_PER_PAGE = 9, 24
MOST_ANALYSIS_COLUMNS = 3  # which fit a page beside the labels, the counts and a test


@dataclass(frozen=True)
class Chapter:
    result: Result
    view: View
    pairs: Sequence[Pair]
    analyses: Sequence[str] | None
    xlim: Array | None
    sensitivity: Sequence[Data] | None  # None for those that need no sampling

    @cached_property
    def comparisons(self) -> list[Comparison]:
        result, view, comparisons = self.result, self.view, []
        # Only a margin asks whether a row's simultaneous interval holds in the trial alone.
        judged = {result.unshrunk} if view.threshold is None else {result.unshrunk, result.unaided}
        plain, pairs = view._replace(threshold=None), self.pairs
        wider = {name: by_pair(result, name, plain, pairs, simultaneous=True) for name in judged}
        for at, pair in enumerate(pairs):
            modelled, conventional = of_result(result, view, None, [pair]), None
            if usual := conventional_measure(result, view, pair):
                its_view = view._replace(measure=usual)
                conventional = of_result(result, its_view, [CONVENTIONAL], [pair])
            together = {name: wider[name][at].drop(index=OVERALL) for name in judged}
            comparisons.append(Comparison(result, pair, modelled, together, conventional))
        return comparisons

    def _alerts(self, status: str, lead: str) -> Iterator[Block]:
        checks = self.result.checks()
        if names := checks.index[checks["status"] == status].tolist():
            yield Paragraph(f"{concerns(names)}. The appendix has the details.", status, lead)

    def findings(self) -> Iterator[Block]:
        about, words = self.result.about, self.result.words
        if about.is_known:
            by = ", ".join(map(words, self.result.factors))
            notes = [f"Outcome: {words.outcome}. Subgroups by {by}.", *about.notes]
            yield Paragraph(" ".join(notes), "quiet")
        yield from self._alerts("fail", "Do not rely on these results yet:")
        yield from findings(self.result, self.view, self.comparisons)
        yield from self._alerts("warn", "Caution:")

    def details(self) -> Iterator[Block]:
        result = self.result
        for comparison in self.comparisons:
            yield from self._effects(comparison)
        for name in result.about.smooth:
            yield Heading(title := f"The effect along {result.words(name)}")
            yield Picture(partial(plot_modifier, result, name, **self._arguments), title)
        if result.about.is_known:
            yield from self._arms()
            yield from tables.patients(result)
            if result.borrows:
                yield from _borrowing(result)
        yield from self._sensitivities()
        yield Heading("Methods")
        yield from methods(result, self.view, self.pairs[0])
        if found := " ".join(as_found(result)):
            yield Paragraph(found, lead="In these data.")

    @property
    def _arguments(self) -> dict[str, Any]:
        """The report's, for a plot or a sensitivity analysis."""
        treated = [self.result.arms[arm] for _, arm in self.pairs]
        return {
            "measure": self.view.measure,
            "ci_prob": self.view.ci_prob,
            "control": self.result.arms[self.pairs[0][0]],
            "treated": treated if len(treated) > 1 else treated[0],
        }

    def _effects(self, comparison: Comparison) -> Iterator[Block]:
        result, pair, effects, _, conventional = comparison
        level = f"With {self.view.level} intervals."
        yield Heading(f"Effects by subgroup: {effects.words.order('ratio')}")
        drawn = of_result(result, self.view, self.analyses, [pair]) if self.analyses else effects
        for page in pages(drawn):
            yield Picture(partial(draw_forest, page, self.xlim), f"Forest plot. {drawn.notes[0]}")
        yield from self._model_tables(comparison, f"{effects.notes[0]} {level}")
        if conventional:
            table = conventional.analyses[0].table
            name = name_of_test(result, conventional.view.measure).capitalize()
            of_no_effect = {f"{name}p": table["p_value"].map(p_value)}
            tests = self._margin_column(table, is_test=True) or of_no_effect
            yield Paragraph(" ".join([*conventional.notes, level]), "caption")
            yield tables.effects(conventional, CONVENTIONAL, tests)

    def _model_tables(self, comparison: Comparison, caption: str) -> Iterator[Block]:
        """The tests stand beside the analysis that they are of, or if that is too wide, apart."""
        result, effects = self.result, comparison.effects
        rows = comparison.together[result.unshrunk].iterrows()
        more = {"Simultaneous interval": {row: interval(v, effects.number) for row, v in rows}}
        more |= self._margin_column(comparison.table(result.unshrunk), isinstance(result, Estimate))
        of_arms = replace(effects, counts=dict(list(effects.counts.items())[:2]))
        if len(effects.analyses) + len(more) > MOST_ANALYSIS_COLUMNS:
            yield Paragraph(caption, "caption")
            yield tables.effects(replace(of_arms, tests={}), "results")
            whose = titles(result)[result.unshrunk].lower()
            yield Paragraph(f"The simultaneous intervals and tests: {whose}.", "caption")
            yield tables.effects(replace(effects, analyses=[], counts={}), "tests", more)
            return
        if result.unshrunk != result.main:
            caption += " The simultaneous intervals and the tests have no shrinkage."
        yield Paragraph(caption, "caption")
        after = result.usual_analyses.index(result.unshrunk)
        yield tables.effects(of_arms, "results", more, after)

    def _margin_column(self, table: pd.DataFrame, is_test: bool) -> dict[str, pd.Series]:
        measure, margin, _ = self.view
        if margin is None:
            return {}
        side, share = good_side(table["prob_above"], self.result.words.benefit(measure))
        if is_test:
            return {f"One-sided p, for {side} {exact(margin)}": (1 - share).map(p_value)}
        return {f"Probability {side} {exact(margin)}": share.map(chance)}

    def _modelled_arms(self) -> dict[str, list[str]]:
        """Each arm's outcome by row, if the model gives it, and for two arms a second measure."""
        result, first, columns = self.result, self.pairs[0], {}
        wanted = [*(("treated", pair) for pair in self.pairs), ("control", first)]
        ratio = next(name for name in result.about.measures if name != DIFFERENCE)
        if len(self.pairs) == 1 and self.view.measure != DIFFERENCE:
            wanted.append((DIFFERENCE, first))
        elif len(self.pairs) == 1 and result.about.outcome_kind != "number":
            wanted.append((ratio, first))
        with suppress(InputError), muted():
            for name, pair in wanted:
                (table,) = by_pair(result, result.main, View(name, None, self.view.ci_prob), [pair])
                number = formatter(table, MEASURES[name].is_ratio)
                title = capitalized(result.words.between([pair]).measure(name))
                columns[title] = [with_interval(row, number) for _, row in table.iterrows()]
        return columns

    def _arms(self) -> Iterator[Block]:
        result, columns = self.result, self._modelled_arms()
        if columns or result.is_described:
            yield Heading("Each arm's outcome")
        if columns:
            main = titles(result)[result.main]
            rows = [*map(result.words, result.subgroups), OVERALL]
            how = "" if main == MODEL else f" {main.lower()}"
            caption = f"By the model{how}, for the trial's patients in each subgroup."
            yield Paragraph(caption, "caption")
            yield Grid.of_columns({"Subgroup": rows, **columns}, [len(rows) - 1], "arms")
        if result.is_described:
            yield from tables.observed(result)
        yield from self._pictures_of_arms()

    def _pictures_of_arms(self) -> Iterator[Block]:
        """Overall, and then by subgroup."""
        result, about = self.result, self.result.about
        rows, size = result.subgroups, PANELS_PER_PAGE
        draw: Callable[..., object]
        if result.has_table("kaplan_meier"):
            what, draw = "Survival curves", partial(plot_survival, ci_prob=self.view.ci_prob)
        elif about.visits:
            what, draw = "Means at each visit", partial(plot_visits, ci_prob=self.view.ci_prob)
        elif about.levels:
            what, draw = "The outcome's levels", plot_levels
            size = max(BARS_PER_PAGE // (len(about.arms) + len(about.sources)), 1)
        else:
            return
        yield Picture(partial(draw, result, subgroups=[OVERALL]), f"{what}, by arm")
        for start in range(0, len(rows) if len(rows) > 1 else 0, size):
            page = rows[start : start + size]
            yield Picture(partial(draw, result, subgroups=page), f"{what}, by arm and subgroup")

    def _sensitivities(self) -> Iterator[Block]:
        result, (measure, margin, ci_prob) = self.result, self.view
        has_path = result.has_own_models or result.model.is_papers
        has_rows = len(result.subgroups) > 1
        has_usual = result.borrows and self.view.scale.compares and (has_path or has_rows)
        if not (has_usual if self.sensitivity is None else self.sensitivity):
            return
        yield Heading("Sensitivity analyses")
        for data in self.sensitivity or self._without_sampling(has_path, has_rows):
            exhibit = Exhibit(data, ci_prob)
            yield from exhibit.findings()
            is_same = data.attrs.get("threshold") == margin and data.attrs.get("measure") == measure
            if margin is not None and not is_same:
                yield Paragraph("This analysis does not use the report's margin.", "warn")
            yield from exhibit.details()
        if self.sensitivity is None and has_rows and not has_tipping_points(result, measure):
            yield Paragraph(_why_no_tipping_points(result))

    def _without_sampling(self, has_path: bool, has_rows: bool) -> Iterator[Data]:
        arguments: dict[str, Any] = {"threshold": self.view.threshold, "progressbar": False}
        arguments |= self._arguments
        if has_path:
            is_slow = self.result.settings.get("random_seed") is not None
            fractions = (0.0, 1.0) if is_slow else (0.0, 0.25, 0.5, 0.75, 1.0)
            yield harmonization_path(self.result, fractions=fractions, **arguments)
        if has_rows and has_tipping_points(self.result, self.view.measure):
            yield tipping_point(self.result, refit=False, **arguments)


def _why_no_tipping_points(result: Result) -> str:
    if result.retired:
        reason = "they need a model that only an earlier release had"
    elif not result.is_built_in:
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


def _borrowing(result: Result) -> Iterator[Block]:
    yield Heading("What borrowing gained")
    if "borrowed" in result.tables:
        columns = {"external": "External patients"}
        if result.is_weighted:
            columns |= {"weighted": "Sum of weights", "effective": "Effective number"}
        yield Paragraph(" ".join(_gain(result)), "caption")
        columns |= {"borrowed": "Worth, in trial controls"}
        yield tables.numbers(result.borrowed(), columns, result.words)
    if result.model.borrowing == "robust":
        yield Paragraph(
            "A subgroup borrows little if its external controls depart from their source's usual "
            "difference to the trial's. Before the data, the probability of that was a half."
        )
        columns = {"probability": "Probability of a departure"}
        yield tables.numbers(result.departures(), columns, result.words)
    if result.about.covariates and len(result.tables.get("overlap", ())):
        yield Picture(partial(plot_balance, result), "External and trial covariates")
        yield Picture(partial(plot_overlap, result), "Overlap of the propensity scores")


def _gain(result: Result) -> Iterator[str]:
    """How the intervals of the differences compare with the trial's own."""
    if TRIAL_ONLY in result.analyses:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.divide(*map(result.widths, result.with_and_without_borrowing))
        pairs, is_row = result.comparisons().pairs, [True] * len(result.subgroups) + [False]
        ratio = ratio[result.assessed(pairs) & np.tile(is_row, len(pairs)) & np.isfinite(ratio)]
        if len(ratio):
            yield (
                f"With the external controls, the intervals of the {result.words.measure()} are "
                f"{ratio.min():.0%} to {ratio.max():.0%} as wide as in the trial alone."
            )
    yield (
        "The table gives the number of further trial controls that would narrow each subgroup's "
        "interval as much as the external controls did."
    )
