"""`write_report`, and the folder of results around it that the command line and plans write."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cutbayes.arguments import choice
from cutbayes.errors import CutBayesError, InputError, muted
from cutbayes.files import PathLike, replacing
from cutbayes.io.values import is_number
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.reporting import narrative, tables
from cutbayes.reporting import study_plots as plots
from cutbayes.reporting.dataset_plots import arm_by_arm, plot_sensitivity, plot_simulation
from cutbayes.reporting.document import Block, Grid, Heading, Paragraph, Picture, as_html, as_word
from cutbayes.reporting.effects import borrows, concern, of_comparison, of_result, usual_analyses
from cutbayes.reporting.forest import draw_forest, plot_forest
from cutbayes.reporting.narrative import Comparison
from cutbayes.results.base import Arms, Result, require_result
from cutbayes.results.comparison import by_pair
from cutbayes.results.conventional import CONVENTIONAL, HAZARD_RATIO
from cutbayes.results.posterior import CutFit
from cutbayes.results.words import Words, capitalized, formatter, interval, p_value, with_interval
from cutbayes.sensitivity import harmonization_path, tipping_point
from cutbayes.sensitivity.tipping import has_tipping_points

Data: TypeAlias = xr.Dataset | pd.DataFrame  # from a sensitivity analysis, compare, or planning
Sensitivity: TypeAlias = Sequence[Data] | Data | None
FORMATS = {".docx": as_word, ".html": as_html, ".htm": as_html}
LINES_PER_PAGE, PANELS_PER_PAGE = 34, 9
# A tipping point takes several regressions a row. Past this many rows, or rows times patients, the
# report shows them only on request.
MOST_ROWS, MOST_WORK = 30, 500_000


def write_report(
    result: Result | Mapping[str, Result | Data],
    path: PathLike,
    *,
    title: str = "Treatment effects by subgroup",
    sensitivity: Sensitivity | Mapping[str, Sensitivity] = None,
    ci_prob: float = 0.95,
    measure: str | Mapping[str, str] = DIFFERENCE,
    analyses: Sequence[str] | None = None,
    treated: Arms = None,
    control: Arms = None,
) -> None:
    """Write a report that a clinician can read and print. It holds no patient's values.

    Parameters
    ----------
    result : CutFit, Estimate, or a dict of them by name
        A dict may also hold the results of planning and of `compare`.
    path : path
        It ends in ".docx" for an editable Word file, or ".html" for one web page. A file already
        there is replaced, once the new one is complete.
    title : str
    sensitivity : list, or a dict of lists by the result's name, optional
        Results from `cutbayes.sensitivity`, and tables from `compare`. The default shows the
        analyses that need no more sampling.
    ci_prob : float
    measure : str, or a dict by the result's name
        As in `CutFit.summary`. If only some results have it, the others give their difference.
    analyses : list of str, optional
        Those in the forest plots, as in `plot_forest`.
    treated, control : arm, optional
        The default is each treated arm against the control.
    """
    if (render := FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"A report's name must end in .docx or .html, and {path} does not.")
    items = _by_name(result) if isinstance(result, Mapping) else {"": require_result(result)}
    if not items:
        raise InputError("There is no result to report.")
    results = {name: item for name, item in items.items() if isinstance(item, Result)}
    if not isinstance(measure, Mapping):
        able = [name for name in results if len(results) > 1 and measure in results[name].measures]
        measure = dict.fromkeys(able or results, measure)
    if not isinstance(sensitivity, Mapping) or isinstance(sensitivity, xr.Dataset):
        if sensitivity is not None and len(sensitivity) and len(results) != 1:
            raise InputError("Say whose sensitivity analyses these are, as {name: [...]}.")
        sensitivity = dict.fromkeys(results, sensitivity)
    measures, further = _by_name(measure), _by_name(sensitivity)
    for name in (*measures, *further):
        choice("A result's name", name, results)
    chapters: dict[str, Chapter | Exhibit] = {}
    for name, item in items.items():
        if isinstance(item, Result):
            pairs, scale = item.comparisons(treated, control).pairs, measures.get(name, DIFFERENCE)
            chapters[name] = Chapter(item, scale, ci_prob, pairs, analyses, further.get(name))
        else:
            chapters[name] = Exhibit(item, ci_prob)
    content = render(str(title), list(_blocks(chapters)))
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
    return {label_of(name): value for name, value in values.items()}


def _blocks(chapters: Mapping[str, "Chapter | Exhibit"]) -> Iterator[Block]:
    """Every result's findings come first, and all that is for the analyst comes last."""
    is_single, seen = list(chapters) == [""], list[tuple[Block, str]]()
    yield Heading("Result" if is_single else "Results")
    for name, chapter in chapters.items():
        yield from [Heading(name, 2)] * (not is_single)
        yield from chapter.findings()
    for name, chapter in chapters.items():
        yield from [Heading(name)] * (not is_single)
        for block in chapter.details():
            if isinstance(block, Heading):
                block = block._replace(level=2 - is_single)
            elif isinstance(block, Grid) and block.name in ("flow", "baseline"):
                seen.append((block, name))
                if (first := next(where for table, where in seen if table == block)) != name:
                    block = Paragraph(f"As for “{first}”.")
            yield block
    analysed = {name: each for name, each in chapters.items() if isinstance(each, Chapter)}
    yield from [Heading("Appendix, for the analyst")] * bool(analysed)
    for name, each in analysed.items():
        yield from each.appendix(f": {name}" * (not is_single))
    yield Paragraph(
        "This report supports a statistician's judgement, and makes no claim of regulatory "
        "compliance.",
        "quiet",
    )


@dataclass(frozen=True)
class Exhibit:
    """A result of planning, of `compare`, or of a sensitivity analysis."""

    data: Data
    ci_prob: float

    def __post_init__(self) -> None:
        if not isinstance(self.data, xr.Dataset | pd.DataFrame):
            raise InputError(
                "A report takes the results of fit, estimate, compare, planning and sensitivity "
                f"analyses, not a {type(self.data).__name__}."
            )

    def findings(self) -> Iterator[Block]:
        facts = self.data.attrs
        what = ", ".join(facts[key] for key in ("effect_label", "comparison") if key in facts)
        lead = f"{capitalized(what)}." * bool(what)
        yield Paragraph(facts.get("reading") or narrative.planning(self.data), lead=lead)

    def details(self) -> Iterator[Block]:
        data = self.data
        if "prob_success" in data or "n_sim" in data.attrs:
            yield Picture(partial(plot_simulation, data), "The results of planning")
            if isinstance(data, xr.Dataset) and "n_treated" in data:
                yield tables.sizes(data)
        elif isinstance(data, pd.DataFrame):
            compared = of_comparison(data, self.ci_prob)
            yield Paragraph(compared.notes[0], "caption")
            for start in range(0, len(compared.tables), 4):
                some = dict(list(compared.tables.items())[start : start + 4])
                yield tables.effects(replace(compared, tables=some))
            if compared.cautions:
                yield Paragraph(f"{compared.cautions}.", "warn", "Caution:")
        elif "tipping_point" not in data or data["tipping_point"].notnull().any():
            if explanation := narrative.explanation(data):
                yield Paragraph(explanation, "caption")
            data, size = arm_by_arm(data), LINES_PER_PAGE if "tipping_point" in data else 12
            for start in range(0, data.sizes.get("subgroup", 1), size):
                page = data.isel(subgroup=slice(start, start + size), missing_dims="ignore")
                yield Picture(partial(plot_sensitivity, page), data.attrs["reading"])


@dataclass(frozen=True)
class Chapter:
    """What a report says of one fit or estimate."""

    result: Result
    measure: str
    ci_prob: float
    pairs: Sequence[Pair]
    analyses: Sequence[str] | None
    sensitivity: Sensitivity

    @property
    def words(self) -> Words:
        return Words(self.result.about, self.pairs[0])

    @cached_property
    def comparisons(self) -> list[Comparison]:
        result, comparisons = self.result, []
        effects = partial(of_result, result, self.ci_prob)
        together = [
            by_pair(result, name, self.ci_prob, self.measure, self.pairs, simultaneous=True)
            for name in usual_analyses(result)
        ]
        # Cox's hazard ratio is what a paper prints for survival, whatever the model's measure.
        usual = HAZARD_RATIO if self.words.is_time_to_event else self.measure
        is_shown = MEASURES[self.measure].compares and result.has_conventional(usual, self.pairs[0])
        for pair, wider in zip(self.pairs, zip(*together, strict=True), strict=True):
            modelled = effects(self.measure, None, [pair])
            conventional = effects(usual, [CONVENTIONAL], [pair]) if is_shown else None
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
        yield from narrative.findings(self.result, self.comparisons)
        yield from self._alerts("warn")

    def details(self) -> Iterator[Block]:
        for comparison in self.comparisons:
            yield from self._effects(comparison)
        if about := self.result.about:
            for name in about["smooth"]:
                yield Heading(title := f"The effect along {self.words(name)}")
                arguments = self._arguments(*self.pairs)
                yield Picture(partial(plots.plot_modifier, self.result, name, **arguments), title)
            yield from self._arms()
            yield Heading("Flow of patients")
            yield tables.flow(self.result, about)
            if self.result.study or "baseline" in self.result.tables:
                yield Heading("Baseline characteristics")
                yield tables.baseline(self.result)
        yield from _borrowing(self.result)
        yield from self._sensitivities()
        yield Heading("Methods")
        yield Paragraph(narrative.methods(self.result))
        yield Paragraph(narrative.measures(self.result, self.comparisons[0]))

    def _arguments(self, *pairs: Pair) -> dict[str, Any]:
        treated = [self.result.arms[arm] for _, arm in pairs]
        return {
            "measure": self.measure,
            "ci_prob": self.ci_prob,
            "control": self.result.arms[pairs[0][0]],
            "treated": treated if len(treated) > 1 else treated[0],
        }

    def _effects(self, comparison: Comparison) -> Iterator[Block]:
        pair, effects, (together, *_), conventional = comparison
        level = f"With {self.ci_prob * 100:g}% intervals."
        yield Heading(f"Effects by subgroup: {effects.words.order('ratio')}")
        drawn = effects
        if self.analyses:
            drawn = of_result(self.result, self.ci_prob, self.measure, self.analyses, [pair])
        for page in drawn.pages(LINES_PER_PAGE):
            yield Picture(partial(draw_forest, page), f"Forest plot. {drawn.notes[0]}")
        rows = together.drop(index=OVERALL).iterrows()
        wider = {row: interval(values, effects.number) for row, values in rows}
        yield Paragraph(f"{effects.notes[0]} {level}", "caption")
        of_arms = replace(effects, counts=dict(list(effects.counts.items())[:2]))
        yield tables.effects(of_arms, "results", **{"Simultaneous interval": wider})
        if conventional:
            (table,) = conventional.tables.values()
            tests = table["p_value"].map(p_value).to_dict()
            name = "Log-rank p" if conventional.measure == HAZARD_RATIO else "p"
            yield Paragraph(" ".join([*conventional.notes, level]), "caption")
            yield tables.effects(conventional, CONVENTIONAL, **{name: tests})

    def _arms(self) -> Iterator[Block]:
        """Each arm's outcome: by the model, if it gives that, and as observed."""
        result, words, columns = self.result, self.words, {}
        assert result.about is not None
        rows = [*result.subgroups, OVERALL]
        wanted = [*(("treated", pair) for pair in self.pairs), ("control", self.pairs[0])]
        if len(self.pairs) == 1 and self.measure != DIFFERENCE:
            wanted.append((DIFFERENCE, self.pairs[0]))
        elif len(self.pairs) == 1 and result.about["outcome_kind"] != "number":
            wanted.append((HAZARD_RATIO if words.is_time_to_event else "ratio", self.pairs[0]))
        with suppress(InputError), muted():
            for name, pair in wanted:
                (table,) = by_pair(result, None, self.ci_prob, name, [pair])
                number = formatter(table, MEASURES[name].is_ratio)
                title = capitalized(Words(result.about, pair).measure(name))
                columns[title] = [with_interval(table.loc[row], number) for row in rows]
        yield from [Heading("Each arm's outcome")] * bool(columns or result.is_described)
        if columns:
            yield Paragraph("By the model, for the trial's patients in each subgroup.", "caption")
            cells = list(zip(map(words, rows), *columns.values(), strict=True))
            yield Grid(["Subgroup", *columns], cells, [len(rows) - 1], name="arms")
        if result.is_described:
            until = f", up to {words.horizon}" if words.is_time_to_event else ""
            yield Paragraph(f"As observed{until}.", "caption")
            yield tables.outcomes(result)
        if plots.has_curves(result):
            draw = partial(plots.plot_survival, result, ci_prob=self.ci_prob)
            yield Picture(partial(draw, subgroups=[OVERALL]), "Survival curves by arm")
            for start in range(0, len(result.subgroups), PANELS_PER_PAGE):
                page = result.subgroups[start : start + PANELS_PER_PAGE]
                yield Picture(partial(draw, subgroups=page), "Survival curves by arm and subgroup")

    def _sensitivities(self) -> Iterator[Block]:
        given = self._without_sampling() if self.sensitivity is None else self.sensitivity
        analyses = [given] if isinstance(given, xr.Dataset | pd.DataFrame) else list(given)
        yield from [Heading("Sensitivity analyses")] * bool(analyses)
        for data in analyses:
            if isinstance(data, Paragraph):
                yield data
            else:
                yield from (exhibit := Exhibit(data, self.ci_prob)).findings()
                yield from exhibit.details()

    def _without_sampling(self) -> Iterator[Data | Paragraph]:
        result, arguments = self.result, self._arguments(*self.pairs)
        if not (borrows(result) and MEASURES[self.measure].compares):
            return
        is_slow = result.settings.get("random_seed") is not None
        if result.kind not in ("fit", "estimate") or result.model.is_papers:
            fractions = (0.0, 1.0) if is_slow else (0.0, 0.25, 0.5, 0.75, 1.0)
            yield harmonization_path(result, fractions=fractions, **arguments)
        rows, patients = len(result.subgroups), len(result.study.groups if result.study else ())
        if rows == 1:
            return
        if not has_tipping_points(result, self.measure):
            yield Paragraph(narrative.why_no_tipping_points(result))
        elif rows <= MOST_ROWS and rows * patients <= MOST_WORK:
            yield tipping_point(result, refit=False, **arguments)
        else:
            yield Paragraph(
                "Tipping points were not computed, since that is slow in a study of this size. "
                "They show how much bias in one subgroup's external controls would change its "
                "conclusion, and the analyst can add them to this report."
            )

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
        yield Paragraph(narrative.models(result), "caption")
        yield from [tables.priors(result)] if "priors" in result.tables else []
        yield Paragraph("Fingerprints are SHA-256 digests of the cleaned data.", "caption")
        yield tables.provenance(result)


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
    if not (result.about and borrows(result)):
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


def spreadsheet_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a label as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not is_number(str(cell)) else cell


def write_table(table: pd.DataFrame, path: Path) -> None:
    with replacing(path) as scratch:
        # The byte-order mark is what makes Excel read UTF-8.
        table.reset_index().map(spreadsheet_text).to_csv(scratch, index=False, encoding="utf-8-sig")


def write_results(
    result: Result,
    folder: Path,
    reports: Iterable[str] = ("report.html",),
    measure: str = DIFFERENCE,
    threshold: float | None = None,
    ci_prob: float = 0.95,
) -> None:
    """The draws go first, since they took longest to make."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {folder}: {error.strerror}.") from error
    if isinstance(result, CutFit):
        result.save(folder / "fit.nc")
    summary = result.summary(
        result.analyses[0], ci_prob=ci_prob, measure=measure, threshold=threshold
    )
    write_table(summary, folder / "summary.csv")
    figure = Figure()
    plot_forest(result, ci_prob=ci_prob, measure=measure, figure=figure)
    with replacing(folder / "forest.png") as scratch:
        figure.savefig(scratch, dpi=200)
    for name in reports:
        write_report(result, folder / name, ci_prob=ci_prob, measure=measure)
