"""The events and patients that stand beside the estimates of a forest plot or a table."""

from collections.abc import Sequence
from itertools import product

import pandas as pd

from cutbayes.labels import OVERALL
from cutbayes.model.measures import Pair
from cutbayes.results.about import CONVENTIONAL
from cutbayes.results.base import Result
from cutbayes.study.records import TRIAL

EXTERNAL = ""  # the key of all the sources together, which no arm can have


def count_columns(
    result: Result, pairs: Sequence[Pair], shown: Sequence[str], measure: str
) -> dict[str, dict[str, str]]:
    """By title, and then by row.

    The conventional analysis has its own follow-up, and its own rows of a smooth factor. If that
    changes a count, every cell has a line for each analysis of each pair, in the order shown.
    """
    if not result.about.is_known:
        return {}
    modelled, by_analysis = _of_model(result), []
    for pair, name in product(pairs, shown):
        if name == CONVENTIONAL:
            by_analysis.append(_of_conventional(result, pair, measure))
        else:
            keys = (result.arms[pair[0]], result.arms[pair[1]], EXTERNAL)
            by_analysis.append({key: table for key, table in modelled.items() if key in keys})
    arms = [*(treated for _, treated in pairs), pairs[0][0]]
    names = {result.arms[arm]: result.words.arms[arm] for arm in arms}
    if result.borrows and any(EXTERNAL in each for each in by_analysis):
        names[EXTERNAL] = "External"
    tables = {key: [each[key] for each in by_analysis if key in each] for key in names}
    is_shared = all(_agree(each) for each in tables.values())
    columns = {}
    for key, name in names.items():
        fullest = max(tables[key], key=lambda table: table.shape[1])
        lines = [fullest] if is_shared else [each.get(key) for each in by_analysis]
        texts = [{} if table is None else _texts(table, key) for table in lines]
        unit = "events/n" if "events" in fullest else "n"
        if "randomized" in fullest:
            unit += " (of all)"
        columns[f"{name}\n{unit}"] = {
            row: "\n".join(each.get(row, " ") for each in texts) for row in fullest.index
        }
    return columns


def _of_model(result: Result) -> dict[str, pd.DataFrame]:
    """`randomized` is there only if some outcomes were lost."""
    if not result.is_described:  # saved by the first release
        counts = result.counts()
        counts.loc[OVERALL] = counts.sum()
        return {arm: counts[arm].to_frame("n") for arm in result.arms}
    observed = result.observed().filter(["events", "n", "randomized"]).reset_index()
    groups = observed.groupby(observed["arm"].where(observed["source"] == TRIAL, EXTERNAL))
    sums = {str(key): part.groupby("subgroup").sum(numeric_only=True) for key, part in groups}
    if EXTERNAL in sums:
        sums[EXTERNAL] = sums[EXTERNAL].filter(["events", "n"])
    return sums


def _of_conventional(result: Result, pair: Pair, measure: str) -> dict[str, pd.DataFrame]:
    rows, tables = result.conventional_effects(measure, pair), {}
    for arm, side in zip(pair, ("control", "treated"), strict=True):
        names = {f"events_{side}": "events", f"n_{side}": "n"}
        tables[result.arms[arm]] = rows.filter(names).rename(columns=names)
    return tables


def _agree(tables: Sequence[pd.DataFrame]) -> bool:
    first, *others = (table.filter(["events", "n"]).sort_index().round() for table in tables)
    return all((first.to_numpy() == other.to_numpy()).all() for other in others)


def _texts(table: pd.DataFrame, key: str) -> dict[str, str]:
    texts = {}
    for row, counts in table.to_dict("index").items():
        text = "/".join(f"{counts[name]:,.0f}" for name in ("events", "n") if name in counts)
        texts[row] = f"{text} ({counts['randomized']:,.0f})" if "randomized" in counts else text
    if key == EXTERNAL:  # they have no part in the overall effect
        texts[OVERALL] = "–"
    return texts
