"""What a report says of one result."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError, InputError, muted
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting import narrative, tables
from cutbayes.reporting import study_plots as plots
from cutbayes.reporting.document import Block, Grid, Heading, Paragraph, Picture
from cutbayes.reporting.effects import (
    MODEL,
    concern,
    conventional_measure,
    of_result,
    titles,
    usual_analyses,
)
from cutbayes.reporting.exhibit import Data, Exhibit
from cutbayes.reporting.findings import Comparison, findings, name_of_test, one_sided
from cutbayes.reporting.forest import draw_forest, pages
from cutbayes.reporting.methods import as_found, methods
from cutbayes.reporting.outcome_plots import plot_levels, plot_survival, plot_visits
from cutbayes.results.about import About
from cutbayes.results.base import Result
from cutbayes.results.comparison import by_pair
from cutbayes.results.conventional import CONVENTIONAL
from cutbayes.results.estimate import Estimate
from cutbayes.results.summaries import View
from cutbayes.results.words import (
    Words,
    capitalized,
    chance,
    exact,
    formatter,
    interval,
    p_value,
    with_interval,
)
from cutbayes.sensitivity import harmonization_path, tipping_point
from cutbayes.sensitivity.tipping import has_tipping_points
from cutbayes.study.records import TRIAL

Sensitivity: TypeAlias = Sequence[Data] | Data | None
PANELS_PER_PAGE, BARS_PER_PAGE = 9, 24
MOST_ANALYSIS_COLUMNS = 3  # which fit a page beside the labels, the counts and a test


@dataclass(frozen=True)
class Chapter:
    """What a report says of one fit or estimate."""

    result: Result
    view: View
    pairs: Sequence[Pair]
    analyses: Sequence[str] | None
    xlim: Array | None
    sensitivity: Sensitivity

    @property
    def words(self) -> Words:
        return Words(self.result.about, self.pairs[0])

    @cached_property
    def comparisons(self) -> list[Comparison]:
        result, (measure, threshold, ci_prob) = self.result, self.view
        # Only a margin asks whether a row's simultaneous interval holds in the trial alone.
        judged = [result.unshrunk, *([] if threshold is None else usual_analyses(result)[-1:])]
        together = {
            name: by_pair(result, name, ci_prob, measure, self.pairs, simultaneous=True)
            for name in dict.fromkeys(judged)
        }
        comparisons = []
        for at, pair in enumerate(self.pairs):
            modelled, conventional = (
                of_result(result, ci_prob, measure, None, [pair], threshold),
                None,
            )
            if usual := conventional_measure(result, pair, measure, threshold):
                conventional = of_result(result, ci_prob, usual, [CONVENTIONAL], [pair], threshold)
            wider = {name: tables[at] for name, tables in together.items()}
            comparisons.append(Comparison(pair, modelled, wider, conventional))
        return comparisons

    def _alerts(self, status: str) -> Iterator[Block]:
        checks = self.result.checks()
        lead = "Do not rely on these results yet:" if status == "fail" else "Caution:"
        if names := checks.index[checks["status"] == status].tolist():
            text = f"{'; '.join(map(concern, names))}. The appendix has the details."
            yield Paragraph(text, status, lead)

    def findings(self) -> Iterator[Block]:
        if about := self.result.about:
            by = ", ".join(map(self.words, self.result.factors))
            notes = [f"Outcome: {self.words.outcome}. Subgroups by {by}.", *about["notes"]]
            yield Paragraph(" ".join(notes), "quiet")
        yield from self._alerts("fail")
        yield from findings(self.result, self.comparisons)
        yield from self._alerts("warn")

    def details(self) -> Iterator[Block]:
        for comparison in self.comparisons:
            yield from self._effects(comparison)
        if about := self.result.about:
            for name in about["smooth"]:
                yield Heading(title := f"The effect along {self.words(name)}")
                arguments = self._arguments(*self.pairs)
                yield Picture(partial(plots.plot_modifier, self.result, name, **arguments), title)
            yield from self._arms(about)
            yield Heading("Flow of patients")
            yield tables.flow(self.result, about)
            yield from self._visits_and_clusters(about)
            if self.result.has_table("baseline"):
                yield Heading("Baseline characteristics")
                yield tables.baseline(self.result)
        yield from _borrowing(self.result)
        yield from self._sensitivities()
        yield Heading("Methods")
        yield from methods(self.result, self.pairs[0], *self.view)
        if found := as_found(self.result):
            yield Paragraph(found, lead="In these data.")

    def _visits_and_clusters(self, about: About) -> Iterator[Block]:
        if about["visits"]:
            yield Paragraph(
                "Who was left at each visit. Those still followed were seen then or later.",
                "caption",
            )
            yield tables.visits(self.result)
        if about["cluster"]:
            text = (
                f"Clusters of {self.words(about['cluster'])}. The trial has {about['clusters']:,}"
            )
            in_arms = self.result.clusters().xs(TRIAL)["clusters"].sum()
            if not about["clusters"]:
                text = "No two of the trial's patients share a cluster"
            elif in_arms > about["clusters"]:
                text += ", and one that holds several arms counts in each"
            yield Paragraph(f"{text}.", "caption")
            yield tables.clusters(self.result)

    def _arguments(self, *pairs: Pair) -> dict[str, Any]:
        treated = [self.result.arms[arm] for _, arm in pairs]
        return {
            "measure": self.view.measure,
            "ci_prob": self.view.ci_prob,
            "control": self.result.arms[pairs[0][0]],
            "treated": treated if len(treated) > 1 else treated[0],
        }

    def _effects(self, comparison: Comparison) -> Iterator[Block]:
        result, (measure, threshold, ci_prob) = self.result, self.view
        pair, effects, _, conventional = comparison
        level = f"With {ci_prob * 100:g}% intervals."
        yield Heading(f"Effects by subgroup: {effects.words.order('ratio')}")
        drawn = effects
        if self.analyses:
            drawn = of_result(result, ci_prob, measure, self.analyses, [pair], threshold)
        for page in pages(drawn):
            yield Picture(partial(draw_forest, page, self.xlim), f"Forest plot. {drawn.notes[0]}")
        yield from self._model_tables(comparison, f"{effects.notes[0]} {level}")
        if conventional:
            (table,) = conventional.tables.values()
            more: dict[str, dict[str, str]]
            if threshold is None:
                name = name_of_test(result, conventional.measure).capitalize()
                more = {f"{name}p": table["p_value"].map(p_value).to_dict()}
            else:
                more = self._margin_column(table, is_test=True)
            yield Paragraph(" ".join([*conventional.notes, level]), "caption")
            yield tables.effects(conventional, CONVENTIONAL, more)

    def _model_tables(self, comparison: Comparison, caption: str) -> Iterator[Block]:
        """The tests stand beside the analysis that they are of, or if that is too wide, apart."""
        result, effects = self.result, comparison.effects
        rows = comparison.together[result.unshrunk].drop(index=OVERALL).iterrows()
        more = {"Simultaneous interval": {row: interval(v, effects.number) for row, v in rows}}
        if self.view.threshold is not None:
            unshrunk = comparison.table(result, result.unshrunk)
            more |= self._margin_column(unshrunk, isinstance(result, Estimate))
        of_arms = replace(effects, counts=dict(list(effects.counts.items())[:2]))
        if len(effects.tables) + len(more) > MOST_ANALYSIS_COLUMNS:
            yield Paragraph(caption, "caption")
            yield tables.effects(replace(of_arms, tests={}), "results")
            whose = titles(result)[result.unshrunk].lower()
            yield Paragraph(f"The simultaneous intervals and tests: {whose}.", "caption")
            yield tables.effects(replace(effects, tables={}, counts={}), "tests", more)
            return
        if result.unshrunk != result.analyses[0]:
            caption += " The simultaneous intervals and the tests have no shrinkage."
        yield Paragraph(caption, "caption")
        after = usual_analyses(result).index(result.unshrunk)
        yield tables.effects(of_arms, "results", more, after)

    def _margin_column(self, table: pd.DataFrame, is_test: bool) -> dict[str, dict[str, str]]:
        """For an effect on the margin's good side, or if that is not known, above it."""
        assert self.view.threshold is not None
        side = self.words.benefit(self.view.measure) or 1
        claim = f"{'above' if side > 0 else 'below'} {exact(self.view.threshold)}"
        if is_test:
            p_values = table["prob_above"].map(lambda above: p_value(one_sided(above, -side)))
            return {f"One-sided p, for {claim}": p_values.to_dict()}
        chances = table["prob_above"].map(lambda above: chance(one_sided(above, side)))
        return {f"Probability {claim}": chances.to_dict()}

    def _modelled_arms(self, about: About) -> dict[str, list[str]]:
        """Each arm's outcome by row, if the model gives it, and for two arms a second measure."""
        result, first, columns = self.result, self.pairs[0], {}
        wanted = [*(("treated", pair) for pair in self.pairs), ("control", first)]
        ratio = next(name for name in about["measures"] if name != DIFFERENCE)
        if len(self.pairs) == 1 and self.view.measure != DIFFERENCE:
            wanted.append((DIFFERENCE, first))
        elif len(self.pairs) == 1 and about["outcome_kind"] != "number":
            wanted.append((ratio, first))
        with suppress(InputError), muted():
            for name, pair in wanted:
                (table,) = by_pair(result, None, self.view.ci_prob, name, [pair])
                number = formatter(table, MEASURES[name].is_ratio)
                title = capitalized(Words(about, pair).measure(name))
                columns[title] = [with_interval(row, number) for _, row in table.iterrows()]
        return columns

    def _arms(self, about: About) -> Iterator[Block]:
        result, words, columns = self.result, self.words, self._modelled_arms(about)
        if columns or result.is_described:
            yield Heading("Each arm's outcome")
        if columns:
            main, rows = titles(result)[result.analyses[0]], [*result.subgroups, OVERALL]
            how = "" if main == MODEL else f" {main.lower()}"
            caption = f"By the model{how}, for the trial's patients in each subgroup."
            yield Paragraph(caption, "caption")
            cells = list(zip(map(words, rows), *columns.values(), strict=True))
            yield Grid(["Subgroup", *columns], cells, [len(rows) - 1], name="arms")
        if result.is_described:
            until = f", up to {words.horizon}" if words.is_time_to_event else words.at_visit
            yield Paragraph(f"As observed{until}.", "caption")
            yield tables.levels(result) if about["levels"] else tables.outcomes(result)
        yield from self._pictures_of_arms(about)

    def _pictures_of_arms(self, about: About) -> Iterator[Block]:
        """Overall, and then by subgroup."""
        result, rows, size = self.result, self.result.subgroups, PANELS_PER_PAGE
        draw: Callable[..., object]
        if result.has_table("kaplan_meier"):
            what, draw = "Survival curves", partial(plot_survival, ci_prob=self.view.ci_prob)
        elif about["visits"]:
            what, draw = "Means at each visit", partial(plot_visits, ci_prob=self.view.ci_prob)
        elif about["levels"]:
            what, draw = "The outcome's levels", plot_levels
            size = max(BARS_PER_PAGE // (len(about["arms"]) + len(about["sources"])), 1)
        else:
            return
        yield Picture(partial(draw, result, subgroups=[OVERALL]), f"{what}, by arm")
        for start in range(0, len(rows) if len(rows) > 1 else 0, size):
            page = rows[start : start + size]
            yield Picture(partial(draw, result, subgroups=page), f"{what}, by arm and subgroup")

    def _sensitivities(self) -> Iterator[Block]:
        given, result = self.sensitivity, self.result
        analyses: Iterable[Data | Paragraph]
        if given is None:
            has_any = len(result.subgroups) > 1 or self._has_harmonization_path
            if not (result.borrows and MEASURES[self.view.measure].compares and has_any):
                return
            analyses = self._without_sampling()
        elif not (
            analyses := [given] if isinstance(given, xr.Dataset | pd.DataFrame) else [*given]
        ):
            return
        yield Heading("Sensitivity analyses")
        for data in analyses:
            if isinstance(data, Paragraph):
                yield data
            else:
                yield from (exhibit := Exhibit(data, self.view.ci_prob)).findings()
                margin, own = self.view.threshold, data.attrs.get("threshold")
                is_same = own == margin and data.attrs.get("measure") == self.view.measure
                if margin is not None and not is_same:
                    yield Paragraph("This analysis does not use the report's margin.", "warn")
                yield from exhibit.details()

    @property
    def _has_harmonization_path(self) -> bool:
        return self.result.kind not in ("fit", "estimate") or self.result.model.is_papers

    def _without_sampling(self) -> Iterator[Data | Paragraph]:
        result = self.result
        arguments = self._arguments(*self.pairs)
        arguments["threshold"] = self.view.threshold
        is_slow = result.settings.get("random_seed") is not None
        if self._has_harmonization_path:
            fractions = (0.0, 1.0) if is_slow else (0.0, 0.25, 0.5, 0.75, 1.0)
            yield harmonization_path(result, fractions=fractions, progressbar=False, **arguments)
        if len(result.subgroups) == 1:
            return
        if has_tipping_points(result, self.view.measure):
            yield tipping_point(result, refit=False, progressbar=False, **arguments)
        else:
            yield Paragraph(narrative.why_no_tipping_points(result))

    def appendix(self, suffix: str) -> Iterator[Block]:
        result = self.result
        yield Heading(f"Checks{suffix}", 2)
        yield tables.checks(result)
        status = result.checks()["status"]
        for name in status.index[status.isin(["warn", "fail"])]:
            if found := _evidence(result, name):
                yield Paragraph(found[0], "caption", f"Behind the {name.replace('_', ' ')} check.")
                yield found[1]
        yield Heading(f"To repeat this analysis{suffix}", 2)
        if not isinstance(result, Estimate):
            yield Paragraph(narrative.models(result), "caption")
        if "priors" in result.tables:
            yield tables.priors(result)
        if "runs" in result.tables:
            yield tables.runs(result)
        yield Paragraph("Fingerprints are SHA-256 digests of the cleaned data.", "caption")
        yield tables.provenance(result, self.view)


def _evidence(result: Result, check: str) -> tuple[str, Grid] | None:
    about, words = result.about, Words(result.about)
    if about is None:
        return None
    with suppress(CutBayesError):  # a fit from the first release lacks some tables
        match check:
            case "common_distortion" | "conflict" | "constant_distortion":
                columns = {"estimate": "Difference", "lower": "95% from", "upper": "to"}
                return (
                    f"External minus trial controls, on the {about['link_scale']} scale.",
                    tables.numbers(result.distortions(), columns, words),
                )
            case "residual_bias":
                columns = {"bias": "Bias", "in_sds": "In standard errors"}
                caption = f"The bias that may remain in the {words.measure()}."
                return caption, tables.numbers(result.residual_bias(), columns, words)
            case "overlap" | "covariate_model" if about["covariates"]:
                columns = {"unweighted": "Unweighted", "weighted": "Weighted"}
                caption = "External minus trial patients' covariates, in standard deviations."
                return caption, tables.numbers(result.balance(), columns, words)
    return None


def _borrowing(result: Result) -> Iterator[Block]:
    if not (result.about and result.borrows):
        return
    yield Heading("What borrowing gained")
    if "borrowed" in result.tables:
        columns = {"external": "External patients"}
        if result.is_weighted:
            columns |= {"weighted": "Sum of weights", "effective": "Effective number"}
        yield Paragraph(narrative.gain(result), "caption")
        columns |= {"borrowed": "Worth, in trial controls"}
        yield tables.numbers(result.borrowed(), columns, Words(result.about))
    if result.model.borrowing == "robust":
        yield Paragraph(
            "A subgroup borrows little if its external controls depart from their source's usual "
            "difference to the trial's. Before the data, the probability of that was a half."
        )
        columns = {"probability": "Probability of a departure"}
        yield tables.numbers(result.departures(), columns, Words(result.about))
    if not (result.about["covariates"] and len(result.tables.get("overlap", ()))):
        return
    yield Picture(partial(plots.plot_balance, result), "External and trial covariates")
    yield Picture(partial(plots.plot_overlap, result), "Overlap of the propensity scores")
