"""Several results side by side."""

from collections.abc import Mapping
from typing import TypeVar

import pandas as pd

from cutbayes.errors import InputError, rounded
from cutbayes.labels import OVERALL, label_of
from cutbayes.results.base import Result, interval_table, require_result

Label = TypeVar("Label")


def compare(
    results: Mapping[Label, Result], *, ci_prob: float = 0.95, threshold: float = 0
) -> pd.DataFrame:
    """Each result's main analysis in one table, which `plot_forest` also takes.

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
    effects = {result.about["effect_label"] for result in named.values() if result.about}
    tables = {
        label: interval_table(result, None, ci_prob).assign(flagged=result.flagged)
        for label, result in named.items()
    }
    table = pd.concat(tables, names=["analysis", "subgroup"])
    if len(effects) > 1:
        reading = f"The analyses estimate different effects: {'; '.join(sorted(effects))}."
    elif len({frozenset(result.subgroups) for result in named.values()}) > 1:
        reading = "The analyses have different subgroups, so their rows do not correspond."
    else:
        reading = reading_of(table, "the analyses", threshold)
    table.attrs = {
        "reading": reading,
        "ci_prob": ci_prob,
        "effect_label": effects.pop() if len(effects) == 1 else "effect",
    }
    return table


def reading_of(table: pd.DataFrame, across: str, threshold: float) -> str:
    """One sentence on a table of intervals with "subgroup" in its index."""
    table = table.drop(index=OVERALL, level="subgroup")
    side = (table["lower"] > threshold).astype(int) - (table["upper"] < threshold).astype(int)
    changing = [
        f"“{label}”"
        for label, count in side.groupby("subgroup", sort=False).nunique().items()
        if count > 1
    ]
    ranges = (
        table["estimate"]
        .groupby("subgroup", sort=False)
        .agg(lambda values: values.max() - values.min())
    )
    moved = f"estimates move by at most {rounded(ranges.max(), 2)} (in “{ranges.idxmax()}”)"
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
