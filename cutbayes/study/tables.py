"""What the patients look like before any model: their outcomes, and their baseline."""

from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.families.survival import Survival, kaplan_meier
from cutbayes.labels import OVERALL
from cutbayes.study.model import TRIAL, Gaps, Study

GRID = 101  # times from 0 to the horizon


def _groups(study: Study) -> list[tuple[str, str]]:
    return [(TRIAL, "control"), (TRIAL, "treated"), *((name, "control") for name in study.sources)]


def _cells(study: Study) -> pd.MultiIndex:
    cells = [(row, *group) for row in (*study.subgroups, OVERALL) for group in _groups(study)]
    return pd.MultiIndex.from_tuples(cells, names=["subgroup", "source", "arm"])


def _mean_and_sd(n: Array, total: Array, squares: Array, centre: float) -> dict[str, Array]:
    """From sums of deviations from `centre`."""
    with np.errstate(all="ignore"):
        variance = np.maximum(squares - total**2 / n, 0) / np.where(n > 1, n - 1, np.nan)
        return {"mean": centre + total / n, "sd": np.sqrt(variance)}


def observed(study: Study) -> pd.DataFrame:
    records, family = study.records, study.outcome_family

    def total(values: Array | None) -> Array:
        overall = np.bincount(records.group, values, 2 + len(study.sources))
        return np.column_stack([study.totals(values), overall]).T.ravel()

    columns = {"n": total(None)}
    if family.outcome_kind == "number":
        deviation = records.outcome - (centre := records.outcome.mean())
        columns |= _mean_and_sd(columns["n"], total(deviation), total(deviation**2), centre)
    else:
        counted = records.outcome * (records.time <= getattr(family, "horizon", np.inf))
        columns["events"] = np.rint(total(counted)).astype(int)
    if family.outcome_kind == "count":
        columns["exposure"] = total(records.time)
    return pd.DataFrame(columns, _cells(study))


def baseline(study: Study) -> pd.DataFrame:
    """A number has the level "", and a category's `mean` is its share."""
    records, groups, rows = study.records, _groups(study), {}
    sizes = np.bincount(records.group, minlength=len(groups))

    def add(variable: str, level: str, columns: dict[str, Array]) -> None:
        for index, group in enumerate(groups):
            rows[variable, level, *group] = {name: own[index] for name, own in columns.items()}

    def add_level(variable: str, level: str, n: Array, of: Array = sizes) -> None:
        add(variable, level, {"n": n, "mean": n / of, "sd": np.full(len(n), np.nan)})

    counts = study.counts
    for factor, labels in study.factors.items():
        for label in labels:
            add_level(factor, label, counts.loc[label].to_numpy())
    for covariate in (c for c in records.covariates if not isinstance(c, Gaps)):
        name = covariate.name
        for level, members in zip(covariate.levels or (), covariate.indicators, strict=True):
            own = np.bincount(records.group[members], None, len(sizes)) * ~study.is_published
            add_level(name, f"{name}: {level}", own, np.where(study.is_published, np.nan, sizes))
        if covariate.levels is None:
            known = slice(None) if covariate.known is None else covariate.known
            deviation = covariate.values[known] - (centre := covariate.values[known].mean())
            n, total, squares = (
                np.bincount(records.group[known], values, len(sizes))
                for values in (None, deviation, deviation**2)
            )
            add(name, "", {"n": n} | _mean_and_sd(n, total, squares, centre))
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "level", "source", "arm"])
    return pd.DataFrame(list(rows.values()), index)


def survival(study: Study) -> pd.DataFrame:
    """Kaplan-Meier curves on a grid, which keeps single patients' times out of saved fits."""
    assert isinstance(study.outcome_family, Survival)
    records, grid = study.records, np.linspace(0, study.outcome_family.horizon, GRID)
    members = [*(own for factor in study.partitions for own in factor.indicators), True]
    curves = []
    for member, group in product(members, range(len(_groups(study)))):
        own = np.flatnonzero(member & (records.group == group))
        curve = np.full(GRID, np.nan)
        if len(own):
            time, start = records.time[own], None if records.entry is None else records.entry[own]
            start = None if start is None else np.where(start > 0, start, -np.inf)
            times, steps = kaplan_meier(time, records.outcome[own] > 0, start)
            curve = steps[np.searchsorted(times, grid, "right")]
            curve[(grid > time.max()) & (curve > 0)] = np.nan
        curves.append(curve)
    return pd.DataFrame(curves, _cells(study), list(map(str, range(GRID))))


def descriptive(study: Study) -> dict[str, Callable[[Study], pd.DataFrame]]:
    """The tables that a fit keeps, so that it is whole without its patients."""
    tables = {"observed": observed, "baseline": baseline}
    return tables | ({"kaplan_meier": survival} if study.family == "survival" else {})
