"""Several results side by side."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from cutbayes.errors import InputError, rounded
from cutbayes.labels import OVERALL, joined, label_of
from cutbayes.model.measures import DIFFERENCE
from cutbayes.results.about import About
from cutbayes.results.base import Arms, Result, by_pair, require_result
from cutbayes.results.notes import NOTE, with_notes
from cutbayes.results.summaries import View
from cutbayes.results.words import Words
from cutbayes.study.records import TRIAL

Label = TypeVar("Label")


def compare(
    results: Mapping[Label, Result],
    *,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
) -> pd.DataFrame:
    """Each result's main analysis in one table, which `plot_forest` also takes.

    The options are as in `CutFit.summary`. If the results group patients by different columns,
    each row is labelled with its column, as "sex: 1".

    Returns
    -------
    DataFrame
        `estimate`, `lower`, `upper` and the `flagged` checks, indexed by (analysis, subgroup).
        Several treated arms add a first level. ``attrs["reading"]`` says whether the conclusions
        agree, or why they cannot be compared.

    Examples
    --------
    >>> import cutbayes as cb
    >>> study = cb.example_study()
    >>> compare({d: cb.estimate(study, direction=d) for d in ("bias", "variance")}).shape
    (10, 4)
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("compare takes a dict of labels to results.")
    named = {label_of(label): require_result(result) for label, result in results.items()}
    if len(named) < len(results):
        raise InputError("The labels given to compare must differ as text.")
    view, abouts = View(measure, threshold, ci_prob), _abouts(named.values())
    is_mixed = len({(about.grouped_by, bool(about.factors)) for about in abouts}) > 1
    comparisons = {label: each.comparisons(treated, control) for label, each in named.items()}
    tables, words = {}, dict[str, list[Words]]()
    for label, result in named.items():
        view.checked(result.about)
        names, pairs = _with_column(result) if is_mixed else {}, comparisons[label].pairs
        words[label] = [Words(result.about, pair) for pair in pairs]
        parts = by_pair(result, result.main, View(measure, None, ci_prob), pairs)
        for (_, arm), part in zip(pairs, parts, strict=True):
            part = part[["estimate", "lower", "upper", NOTE]].assign(flagged=result.flagged)
            tables[result.about.arm_labels[arm], label] = part.rename(index=names)
    table = pd.concat(tables, names=["treated", "analysis", "subgroup"])
    table = with_notes(table, table.pop(NOTE))
    if not any(each.names for each in comparisons.values()):
        table = table.droplevel("treated")
    differences = _differences(words, measure)
    about = _in_common(named.values(), differences, is_mixed)
    first, *others = next(iter(words.values()))
    shared = Words(about, None if others or "arms" in differences else first.pair)
    if differences:
        reading = " ".join(differences.values())
    elif len({frozenset(part.index) for part in tables.values()}) > 1:
        reading = "The analyses have different subgroups, so their rows do not correspond."
    else:
        reading = reading_of(table, "the analyses", view.reference, shared)
    totals = {_trial_totals(result) for result in named.values() if result.is_described}
    if len(totals) > 1 and not differences:
        reading = f"The analyses differ in the trial's patients, or in their outcomes. {reading}"
    table.attrs = view._asdict() | {"reading": reading, "effect_label": shared.measure(measure)}
    table.attrs |= {"about": about.stored(), "pair": shared.pair}
    table.attrs["differ"] = bool(differences) or len(totals) > 1
    return table


def _abouts(results: Iterable[Result]) -> list[About]:
    return [result.about for result in results if result.about.is_known]


def _in_common(results: Collection[Result], differences: Collection[str], is_mixed: bool) -> About:
    """What may be said of all the results' studies at once."""
    if not (abouts := _abouts(results)) or "effects" in differences:
        return About()
    about = replace(abouts[0], outcome="") if "outcomes" in differences else abouts[0]
    if len({each.higher_is_better for each in abouts}) > 1:
        about = replace(about, higher_is_better=None)
    if not is_mixed:
        return about
    factors, labels = dict[str, list[str]](), dict[str, str]()
    for result in results:
        names = _with_column(result)
        labels |= {names.get(key, key): label for key, label in result.about.labels.items()}
        for factor, rows in result.factors.items():
            rows_so_far = (*factors.get(factor, ()), *(names.get(row, row) for row in rows))
            factors[factor] = list(dict.fromkeys(rows_so_far))
    return replace(about, factors=factors, labels=labels)


def _differences(words: Mapping[str, list[Words]], measure: str) -> dict[str, str]:
    """A sentence for each way in which the analyses ask different questions."""
    aspects: dict[str, dict[str, str]] = {"effects": {}, "outcomes": {}, "arms": {}}
    for label, of_pairs in words.items():
        if (about := of_pairs[0].about).is_known:
            aspects["effects"][label] = about.effect_label + of_pairs[0].at_visit
            aspects["outcomes"][label] = about.outcome
            aspects["arms"][label] = joined([each.order(measure) for each in of_pairs])
    return {
        aspect: f"The analyses concern different {aspect}: "
        + "; ".join(f"{text} (“{label}”)" for label, text in texts.items())
        + "."
        for aspect, texts in aspects.items()
        if len(set(texts.values())) > 1
    }


def _trial_totals(result: Result) -> tuple[float, ...]:
    """Two endpoints may share a column's name, as when a file has a row for each."""
    totals = result.table("observed").xs(OVERALL).xs(TRIAL).iloc[:, :2]
    return tuple(totals.round(6).to_numpy().flat)


def _with_column(result: Result) -> dict[str, str]:
    if result.about.factors or not result.about.grouped_by:
        return {}
    return {row: f"{result.about.grouped_by}: {row}" for row in result.subgroups}


def reading_of(table: pd.DataFrame, across: str, threshold: float, words: Words) -> str:
    """One sentence on a table of intervals with "subgroup" in its index."""
    table = table.drop(index=OVERALL, level="subgroup")
    table = table[np.isfinite(table[["estimate", "lower", "upper"]]).all(axis=1)]
    if table.empty:
        return f"No subgroup has a finite interval to compare across {across}."
    side = (table["lower"] > threshold).astype(int) - (table["upper"] < threshold).astype(int)
    levels = [name for name in ("subgroup", "treated") if name in table.index.names]

    def named(key: str | tuple[str, str]) -> str:
        return f"“{words(key)}”" if isinstance(key, str) else f"“{words(key[0])}” with {key[1]}"

    sides = side.groupby(level=levels, sort=False).nunique()
    changing = list(map(named, sides.index[sides > 1]))
    estimates = table["estimate"].groupby(level=levels, sort=False)
    ranges = (estimates.max() - estimates.min()).fillna(0)
    most, where = rounded(ranges.max(), 2), named(ranges.idxmax())
    start = f"Across {across}, estimates move by at most {most} (in {where})"
    if not changing:
        return f"{start}, and no subgroup's interval changes its side of {threshold:g}."
    names = ", ".join(changing[:5])
    if len(changing) > 5:
        names += f" and {len(changing) - 5} more"
    return f"{start}, and whether the interval excludes {threshold:g} changes for {names}."
