"""What the report says, in order."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import pandas as pd
import xarray as xr

from cutbayes.errors import CutBayesError, InputError, muted
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.reporting import narrative, tables
from cutbayes.reporting.covariates import plot_balance, plot_overlap
from cutbayes.reporting.curves import plot_sensitivity
from cutbayes.reporting.document import Block, Heading, Paragraph, Picture, Table
from cutbayes.reporting.effects import EffectTable, borrows, of_comparison
from cutbayes.reporting.forest import draw_forest
from cutbayes.reporting.methods import methods, models
from cutbayes.reporting.survival import plot_survival
from cutbayes.reporting.text import capitalized, formatter, with_interval
from cutbayes.results.base import Result, interval_table
from cutbayes.results.words import Words

Sensitivity: TypeAlias = xr.Dataset | pd.DataFrame
LINES_PER_PAGE, PANELS_PER_PAGE = 34, 12
_USUAL_RATIO = {"survival": "hazard_ratio", "binary": "ratio", "count": "ratio"}


def report(result: Result, effects: EffectTable, analyses: Sequence[Sensitivity]) -> list[Block]:
    return [
        *_result(result, effects),
        *_effects(result, effects),
        *_arms(result, effects),
        *_warnings(result),
        *_patients(result),
        *_borrowing(result),
        *_sensitivities(result, analyses, effects.ci_prob),
        Heading("Methods"),
        Paragraph(methods(result, effects.measure)),
        Paragraph(models(result)),
        *([tables.priors(result)] if "priors" in result.tables else []),
        Heading("All checks"),
        tables.checks(result),
        Heading("To repeat this analysis"),
        tables.provenance(result),
        Paragraph(
            "Fingerprints are SHA-256 digests of the cleaned data. This report supports a "
            "statistician's judgement, and makes no claim of regulatory compliance.",
            "quiet",
        ),
    ]


def _alerts(result: Result, status: str) -> dict[str, Paragraph]:
    checks, words = result.checks(), Words(result.about)
    lead = {
        "fail": "Do not rely on these results yet: the {} check failed.",
        "warn": "Caution from the {} check.",
    }[status]
    return {
        name: Paragraph(narrative.plain(text, words), status, lead.format(name.replace("_", " ")))
        for name, text in checks["message"][checks["status"] == status].items()
    }


def _result(result: Result, effects: EffectTable) -> Iterator[Block]:
    if about := result.about:
        by = ", ".join(map(effects.words, result.factors))
        notes = [f"Outcome: {effects.words.outcome}. Subgroups by {by}.", *about["notes"]]
        yield Paragraph(" ".join(notes), "quiet")
    yield Heading("Result")
    yield from _alerts(result, "fail").values()
    yield from map(Paragraph, narrative.findings(result, effects))
    yield from _alerts(result, "warn").values()


def _effects(result: Result, effects: EffectTable) -> Iterator[Block]:
    yield Heading("Forest plot")
    for page in effects.pages(LINES_PER_PAGE):
        yield Picture(partial(draw_forest, page), "Forest plot of the effects in the next table")
    yield Heading(f"Effects, with {effects.ci_prob * 100:g}% intervals")
    yield tables.effects(effects, "results")
    note = f"{capitalized(effects.words.comparison(effects.measure))}."
    if result.about and result.about["family"] == "survival":
        note += f" Events are counted up to {effects.words.horizon}."
    if effects.p_values:
        note += " The p for interaction tests that a factor's subgroups share one effect."
    yield Paragraph(note, "quiet")


def _arms(result: Result, effects: EffectTable) -> Iterator[Block]:
    """Each arm's outcome, if this analysis gives it."""
    ratio, columns = _USUAL_RATIO.get(result.about["family"] if result.about else ""), {}
    for name in ("treated", "control", ratio if effects.measure == DIFFERENCE else DIFFERENCE):
        with suppress(InputError), muted():
            table = interval_table(result, None, effects.ci_prob, name or "")
            columns[str(name)] = table, formatter(table, MEASURES[str(name)].is_ratio)
    if "treated" not in columns:
        return
    words = effects.words
    yield Heading("Each arm's outcome")
    yield Paragraph("These are the model's figures, for the trial's patients in each subgroup.")
    rows = [*result.subgroups, OVERALL]
    cells = [
        [words(row), *(with_interval(own.loc[row], number) for own, number in columns.values())]
        for row in rows
    ]
    header = ["Subgroup", *(capitalized(words.measure(name)) for name in columns)]
    yield Table(header, cells, [len(rows) - 1], name="arms")
    if "kaplan_meier" in result.tables and result.settings["censoring"] == "model":
        for start in range(0, len(rows), PANELS_PER_PAGE):
            page = rows[start : start + PANELS_PER_PAGE]
            draw = partial(plot_survival, result, subgroups=page, ci_prob=effects.ci_prob)
            yield Picture(draw, "Survival curves by arm and subgroup")


def _warnings(result: Result) -> Iterator[Block]:
    """The tables behind the checks that did not pass."""
    behind = {
        name: found
        for name in _alerts(result, "fail") | _alerts(result, "warn")
        if (found := _evidence(result, name))
    }
    if behind:
        yield Heading("The figures behind the warnings")
    for name, (caption, table) in behind.items():
        yield Paragraph(caption, lead=f"The {name.replace('_', ' ')} check.")
        yield table


def _evidence(result: Result, check: str) -> tuple[str, Table] | None:
    about, words = result.about, Words(result.about)
    if about is None:
        return None
    with suppress(CutBayesError):  # a fit from the first release lacks some tables
        match check:
            case "common_distortion" | "conflict" | "constant_distortion":
                columns = {"estimate": "Difference", "lower": "95% from", "upper": "to"}
                return (
                    f"External minus trial controls, on the {about['link_scale']} scale. The "
                    "method allows for a difference that is alike in all of a source's subgroups.",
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
            case "attrition":
                return "Who was left out, and why.", tables.flow(result, about)._replace(name="")
            case "sparse_cells" | "priors" | "skewness" | "range" | "calibration":
                return "The outcomes as observed.", tables.outcomes(result)._replace(name="")
    return None


def _patients(result: Result) -> Iterator[Block]:
    if result.about is None:
        return
    yield Heading("Flow of patients")
    yield tables.flow(result, result.about)
    if result.study or "baseline" in result.tables:
        yield Heading("Baseline characteristics and observed outcomes")
        yield tables.baseline(result)
        yield tables.outcomes(result)


def _borrowing(result: Result) -> Iterator[Block]:
    if not (result.about and borrows(result)):
        return
    yield Heading("What borrowing gained")
    if "borrowed" in result.tables:
        columns = {"external": "External patients"}
        if result.is_weighted:
            columns |= {"weighted": "Sum of weights", "effective": "Effective number"}
        yield Paragraph(narrative.gain(result))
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
        yield Paragraph("No external covariates were used, so their balance was not assessed.")
        return
    yield Picture(partial(plot_balance, result), "Covariates of external against trial patients")
    yield Picture(partial(plot_overlap, result), "Overlap of external and trial patients")


def _sensitivities(
    result: Result, analyses: Sequence[Sensitivity], ci_prob: float
) -> Iterator[Block]:
    yield Heading("Sensitivity analyses")
    for analysis in analyses:
        yield from _sensitivity(analysis, ci_prob)
    if not analyses:
        yield Paragraph("No sensitivity analysis was included.")
    gives_way = result.model.borrowing == "robust"
    if gives_way and not any("tipping_point" in analysis for analysis in analyses):
        yield Paragraph(
            "Tipping points are not shown. With this kind of borrowing they need further fits.",
            "quiet",
        )


def _sensitivity(data: Sensitivity, ci_prob: float) -> Iterator[Block]:
    if isinstance(data, pd.DataFrame):
        compared = of_comparison(data, ci_prob)
        what = capitalized(compared.words.comparison(compared.measure))
        yield Paragraph(data.attrs.get("reading", ""), lead=f"{what}.")
        for start in range(0, len(compared.tables), 4):
            some = dict(list(compared.tables.items())[start : start + 4])
            yield tables.effects(replace(compared, tables=some))
        if compared.flags:
            yield Paragraph(f"Checks needing attention: {compared.flags}", "warn")
        return
    if not isinstance(data, xr.Dataset) or "reading" not in data.attrs:
        raise InputError("sensitivity takes results of cutbayes.sensitivity, and compare tables.")
    yield Paragraph(data.attrs["reading"])
    if explanation := narrative.explanation(data):
        yield Paragraph(explanation, "quiet")
    size = LINES_PER_PAGE if "tipping_point" in data else PANELS_PER_PAGE
    for start in range(0, data.sizes.get("subgroup", 1), size):
        page = data.isel(subgroup=slice(start, start + size), missing_dims="ignore")
        yield Picture(partial(plot_sensitivity, page), data.attrs["reading"])
