"""Several results side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from cutbayes.errors import InputError, rounded
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.results.base import Arms, Result, noted_intervals, require_result
from cutbayes.results.conventional import CONVENTIONAL
from cutbayes.results.notes import NOTE, with_notes
from cutbayes.results.words import Words, joined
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
    abouts = [result.about for result in named.values() if result.about]
    mixed = len({(about["grouped_by"], bool(about["factors"])) for about in abouts}) > 1
    comparisons = {label: each.comparisons(treated, control) for label, each in named.items()}
    tables, factors, words = {}, dict[str, dict[str, None]](), dict[str, list[Words]]()
    for label, result in named.items():
        names, pairs = _with_column(result) if mixed else {}, comparisons[label].pairs
        words[label] = [Words(result.about, pair) for pair in pairs]
        for pair, part in zip(pairs, by_pair(result, None, ci_prob, measure, pairs), strict=True):
            arm = result.about["arm_labels"][pair[1]] if result.about else result.arms[pair[1]]
            tables[arm, label] = part.rename(index=names).assign(flagged=result.flagged)
        for factor, rows in result.factors.items():
            factors.setdefault(factor, {}).update({names.get(row, row): None for row in rows})
    table = pd.concat(tables, names=["treated", "analysis", "subgroup"])
    table = with_notes(table, table.pop(NOTE))
    if not any(each.names for each in comparisons.values()):
        table = table.droplevel("treated")
    differences = _differences(words, measure)
    about = abouts[0].copy() if abouts and "effects" not in differences else None
    if about:
        if mixed:
            about["factors"] = {name: list(rows) for name, rows in factors.items()}
            about["labels"] = _labels_by_column(named.values())
        if "outcomes" in differences:
            about["outcome"] = ""
        if len({each["higher_is_better"] for each in abouts}) > 1:
            about["higher_is_better"] = None
    first, *others = next(iter(words.values()))
    shared = Words(about, None if others or "arms" in differences else first.pair)
    if differences:
        reading = " ".join(differences.values())
    elif len({frozenset(part.index) for part in tables.values()}) > 1:
        reading = "The analyses have different subgroups, so their rows do not correspond."
    else:
        null = MEASURES[measure].null if threshold is None else threshold
        reading = reading_of(table, "the analyses", null, shared)
    totals = {_trial_totals(result) for result in named.values()} - {()}
    if len(totals) > 1 and not differences:
        reading = f"The analyses differ in the trial's patients, or in their outcomes. {reading}"
    table.attrs = {"reading": reading, "ci_prob": ci_prob, "effect_label": shared.measure(measure)}
    table.attrs |= {"measure": measure, "about": about, "pair": shared.pair}
    table.attrs["threshold"] = threshold
    table.attrs["differ"] = bool(differences) or len(totals) > 1
    return table


def by_pair(
    result: Result,
    analysis: str | None,
    ci_prob: float,
    measure: str,
    pairs: Sequence[Pair],
    threshold: float | None = None,
    simultaneous: bool = False,
) -> list[pd.DataFrame]:
    """`noted_intervals` for each of some pairs, which share a control arm."""
    if analysis == CONVENTIONAL:
        return [result.conventional_intervals(measure, pair, ci_prob, threshold) for pair in pairs]
    arms = {"control": result.arms[pairs[0][0]], "treated": [result.arms[b] for _, b in pairs]}
    table = noted_intervals(
        result, analysis, ci_prob, measure, **arms, threshold=threshold, simultaneous=simultaneous
    )
    return [table] if table.index.nlevels == 1 else [table.xs(arm) for arm in arms["treated"]]


def _differences(words: Mapping[str, list[Words]], measure: str) -> dict[str, str]:
    """A sentence for each way in which the analyses ask different questions."""
    aspects: dict[str, dict[str, str]] = {"effects": {}, "outcomes": {}, "arms": {}}
    for label, of_pairs in words.items():
        if about := of_pairs[0].about:
            aspects["effects"][label] = about["effect_label"] + of_pairs[0].at_visit
            aspects["outcomes"][label] = about["outcome"]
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
    if not result.is_described:
        return ()
    return tuple(
        result.table("observed").xs(OVERALL).xs(TRIAL).iloc[:, :2].round(6).to_numpy().flat
    )


def _with_column(result: Result) -> dict[str, str]:
    about = result.about
    if not about or about["factors"] or not about["grouped_by"]:
        return {}
    return {row: f"{about['grouped_by']}: {row}" for row in result.subgroups}


def _labels_by_column(results: Iterable[Result]) -> dict[str, str]:
    return {
        _with_column(result).get(key, key): words
        for result in results
        for key, words in (result.about["labels"] if result.about else {}).items()
    }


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
    moved = f"estimates move by at most {rounded(ranges.max(), 2)} (in {named(ranges.idxmax())})"
    if not changing:
        return (
            f"Across {across}, {moved}, and no subgroup's interval changes its side of "
            f"{threshold:g}."
        )
    names = ", ".join(changing[:5])
    if len(changing) > 5:
        names += f" and {len(changing) - 5} more"
    return (
        f"Across {across}, {moved}, and whether the interval excludes {threshold:g} changes for "
        f"{names}."
    )
