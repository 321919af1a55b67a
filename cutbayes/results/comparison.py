"""Several results side by side."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import pandas as pd

from cutbayes.errors import InputError, rounded
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.results.words import Words

Label = TypeVar("Label")


def compare(
    results: Mapping[Label, Result],
    *,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    measure: str = DIFFERENCE,
) -> pd.DataFrame:
    """Each result's main analysis in one table, which `plot_forest` also takes.

    `threshold` and `measure` are as in `CutFit.summary`. If the results group patients by
    different columns, each row is labelled with its column, as "sex: 1".

    Returns
    -------
    DataFrame
        `estimate`, `lower`, `upper` and the `flagged` checks, indexed by (analysis, subgroup).
        ``attrs["reading"]`` says in a sentence whether the conclusions agree.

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
    mixed = len({(about.get("grouped_by"), bool(about.get("factors"))) for about in abouts}) > 1
    tables, factors = {}, dict[str, dict[str, None]]()
    for label, result in named.items():
        names = _with_column(result) if mixed else {}
        own = interval_table(result, None, ci_prob, measure)
        tables[label] = own.rename(index=names).assign(flagged=result.flagged)
        for factor, rows in result.factors.items():
            factors.setdefault(factor, {}).update({names.get(row, row): None for row in rows})
    table = pd.concat(tables, names=["analysis", "subgroup"])
    effects = {about["effect_label"] for about in abouts}
    about = abouts[0].copy() if len(effects) == 1 else None
    if about:
        about["factors"] = {name: list(rows) for name, rows in factors.items() if mixed} or (
            about.get("factors", {})
        )
        about["labels"] = _labels_by_column(named.values()) if mixed else about.get("labels", {})
    if len(effects) > 1:
        reading = f"The analyses estimate different effects: {'; '.join(sorted(effects))}."
    elif len({frozenset(own.index) for own in tables.values()}) > 1:
        reading = "The analyses have different subgroups, so their rows do not correspond."
    else:
        null = MEASURES[measure].null if threshold is None else threshold
        reading = reading_of(table, "the analyses", null, Words(about))
    label = Words(about).measure(measure)
    table.attrs = {"reading": reading, "ci_prob": ci_prob, "effect_label": label}
    table.attrs |= {"measure": measure, "about": about}
    return table


def _with_column(result: Result) -> dict[str, str]:
    about = result.about
    if not about or about.get("factors") or not about.get("grouped_by"):
        return {}
    return {row: f"{about['grouped_by']}: {row}" for row in result.subgroups}


def _labels_by_column(results: Iterable[Result]) -> dict[str, str]:
    return {
        _with_column(result).get(key, key): words
        for result in results
        for key, words in (result.about.get("labels", {}) if result.about else {}).items()
    }


def reading_of(table: pd.DataFrame, across: str, threshold: float, words: Words) -> str:
    """One sentence on a table of intervals with "subgroup" in its index."""
    table = table.drop(index=OVERALL, level="subgroup")
    side = (table["lower"] > threshold).astype(int) - (table["upper"] < threshold).astype(int)
    changing = [
        f"“{words(label)}”"
        for label, count in side.groupby("subgroup", sort=False).nunique().items()
        if count > 1
    ]
    ranges = (
        table["estimate"]
        .groupby("subgroup", sort=False)
        .agg(lambda values: values.max() - values.min())
    )
    moved = f"estimates move by at most {rounded(ranges.max(), 2)} (in “{words(ranges.idxmax())}”)"
    if not changing:
        return (
            f"Across {across}, {moved}, and no subgroup's interval changes its side of "
            f"{threshold:g}."
        )
    names = ", ".join(changing[:5]) + (
        f" and {len(changing) - 5} more" if len(changing) > 5 else ""
    )
    return (
        f"Across {across}, {moved}, and whether the interval excludes {threshold:g} changes for "
        f"{names}."
    )
