"""What the patients look like before any model: their outcomes, and their baseline."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.conventional.follow_up import FollowUp
from cutbayes.labels import OVERALL
from cutbayes.study.records import TRIAL, Covariate, Gaps, Study

GRID = 101  # times from 0 to the horizon
BINS = 20  # of a smooth factor's histogram


def _groups(study: Study) -> list[tuple[str, str]]:
    return [(TRIAL, arm) for arm in study.arm_keys] + [(name, "control") for name in study.sources]


def _cells(study: Study) -> pd.MultiIndex:
    cells = [(row, *group) for row in (*study.subgroups, OVERALL) for group in _groups(study)]
    return pd.MultiIndex.from_tuples(cells, names=["subgroup", "source", "arm"])


def _mean_and_sd(values: Array, total: Callable[[Array], Array]) -> dict[str, Array]:
    """With `n`, in each of the groups over which `total` sums. NaN is left out."""
    n, centre = total(~np.isnan(values)), np.nanmean(values)
    deviation = np.nan_to_num(values - centre)
    sums, squares = total(deviation), total(deviation**2)
    with np.errstate(all="ignore"):
        variance = np.maximum(squares - sums**2 / n, 0) / np.where(n > 1, n - 1, np.nan)
        return {"n": n, "mean": centre + sums / n, "sd": np.sqrt(variance)}


def _totals(study: Study, values: Array | None = None) -> Array:
    """In the order of `_cells`."""
    overall = np.bincount(study.groups, values, len(_groups(study)))
    return np.column_stack([study.totals(values), overall]).T.ravel()


def observed(study: Study) -> pd.DataFrame:
    """`n` counts those with an outcome. If any was lost, `randomized` counts everyone."""
    complete = study.with_outcomes
    records, family, total = complete.records, study.outcome_family, partial(_totals, complete)
    columns = {"n": total()}
    counted = family.counted(records.outcome, records.time)
    for name, values in counted.items():
        columns[name] = total(values).astype(float if name == "exposure" else columns["n"].dtype)
    if not counted:
        columns = _mean_and_sd(records.outcome, total) | columns
    if complete is not study:
        columns["randomized"] = _totals(study)
    return pd.DataFrame(columns, _cells(study))


def baseline(study: Study) -> pd.DataFrame:
    """A number has the level "", and a category's `mean` is its share."""
    records, groups, counts = study.records, _groups(study), study.counts
    total = partial(np.bincount, study.groups, minlength=len(groups))
    sizes, parts = np.where(study.is_published, np.nan, total()), {}
    numbers = []
    for factor, labels in zip(records.factors, study.factors.values(), strict=True):
        if factor.knots:
            numbers.append(Covariate(factor.name, factor.values))
        for label in () if factor.knots else labels:
            n = counts.loc[label].to_numpy()
            parts[factor.name, label] = {"n": n, "mean": n / total(), "sd": np.nan}
    for covariate in (c for c in (*numbers, *records.covariates) if not isinstance(c, Gaps)):
        name, known = covariate.name, True if covariate.known is None else covariate.known
        for level, members in zip(covariate.levels or (), covariate.indicators, strict=True):
            n = np.where(study.is_published, 0, total(members))
            parts[name, f"{name}: {level}"] = {"n": n, "mean": n / sizes, "sd": np.nan}
        if covariate.levels is None:
            parts[name, ""] = _mean_and_sd(np.where(known, covariate.values, np.nan), total)
    cells = [(*part, *group) for part in parts for group in groups]
    index = pd.MultiIndex.from_tuples(cells, names=["variable", "level", "source", "arm"])
    return pd.concat(map(pd.DataFrame, parts.values())).astype({"n": int}).set_axis(index)


def _patients_by_cell(study: Study) -> Iterator[FollowUp]:
    """In the order of `_cells`."""
    records, weights = study.records, (*study.membership, np.ones(len(study.groups)))
    entry = np.zeros(len(records.time)) if records.entry is None else records.entry
    for weight, group in product(weights, range(len(_groups(study)))):
        index = np.flatnonzero((weight > 0) & (study.groups == group) & records.has_outcome)
        share = weight[index].astype(float)
        yield FollowUp(records.time[index], records.outcome[index], entry[index], share)


def survival(study: Study) -> pd.DataFrame:
    """Curves on a grid, which keeps single patients' times out of saved fits."""
    assert study.horizon is not None
    grid, has_rivals = np.linspace(0, study.horizon, GRID), study.outcome_family.causes > 1
    curves = [cell.curve(grid, has_rivals) for cell in _patients_by_cell(study)]
    return pd.DataFrame(curves, _cells(study), list(map(str, range(GRID))))


def _round_time(limit: float) -> float:
    """The latest round time that is not after `limit`, but for round-off."""
    power = int(np.floor(np.log10(limit)))
    digits = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9, 10)
    times = (float(f"{each}e{power}") for each in digits)
    return max(time for time in times if time <= limit * (1 + 1e-6))


def at_risk(study: Study) -> pd.DataFrame:
    """At three to seven round times, the last of them the horizon if it has a round fraction."""
    horizon = study.horizon
    assert horizon is not None
    steps = [horizon / n for n in (5, 4, 6, 3)]
    even = [step for step in steps if np.isclose(_round_time(step), step) or step % 1 == 0]
    power = 10.0 ** np.floor(np.log10(horizon / 7))
    plain = [power * each for each in (1, 2, 5, 2.5, 10) if 2.8 <= horizon / (power * each) < 7]
    step = min(even or plain, key=lambda s: len(f"{s:g}".strip("0.")))
    times = np.array([float(f"{k * step:.12g}") for k in range(int(horizon / step + 1e-9) + 1)])
    counts = np.array([cell.at_risk(times) for cell in _patients_by_cell(study)])
    return pd.DataFrame(np.rint(counts).astype(int), _cells(study), [f"{t:g}" for t in times])


def spread(study: Study) -> pd.DataFrame:
    """A histogram of each smooth factor in the trial, between its outer peaks."""
    parts, in_trial = {}, study.records.source == 0
    for factor in (factor for factor in study.records.factors if factor.knots):
        edges = np.linspace(factor.knots[0], factor.knots[-1], BINS + 1)
        share = np.histogram(factor.values[in_trial], edges)[0] / in_trial.sum()
        columns = {"low": edges[:-1], "high": edges[1:], "share": share}
        parts[factor.name] = pd.DataFrame(columns, list(map(str, range(BINS))))
    return pd.concat(parts, names=["factor", "bin"])


def visits(study: Study) -> pd.DataFrame:
    """The trial by row, arm and visit: `n` were seen then, and `remaining` then or later."""
    trial, parts = study.records.of_source(0), {}
    assert trial.earlier is not None
    outcomes = np.column_stack([trial.earlier, trial.outcome])
    remains = np.logical_or.accumulate(~np.isnan(outcomes)[:, ::-1], axis=1)[:, ::-1]
    rows = np.vstack([trial.membership, np.ones(len(outcomes))])
    for code, arm in enumerate(study.arm_keys):
        total = partial(np.matmul, rows * (trial.arm == code))
        summary = _mean_and_sd(outcomes, total)
        columns = {"n": summary["n"], "remaining": total(remains)} | summary
        index = pd.MultiIndex.from_product([[*study.subgroups, OVERALL], study.visits])
        parts[arm] = pd.DataFrame({key: columns[key].ravel() for key in columns}, index)
    return pd.concat(parts, names=["arm", "subgroup", "visit"])


def clusters(study: Study) -> pd.DataFrame:
    """How many clusters each arm and source has patients in, and how many patients it has there."""
    assert study.records.cluster is not None
    lines = []
    for code in range(len(_groups(study))):
        sizes = np.unique(study.records.cluster[study.groups == code], return_counts=True)[1]
        lines.append((len(sizes), sizes.sum(), sizes.min(), np.median(sizes), sizes.max()))
    index = pd.MultiIndex.from_tuples(_groups(study), names=["source", "arm"])
    return pd.DataFrame(lines, index, ["clusters", "patients", "smallest", "median", "largest"])


def descriptive(study: Study) -> dict[str, Callable[[Study], pd.DataFrame]]:
    """The tables that a fit keeps, so that it is whole without its patients."""
    tables = {"observed": observed, "baseline": baseline}
    if study.horizon is not None:
        tables |= {"kaplan_meier": survival, "at_risk": at_risk}
    if study.records.earlier is not None:
        tables["visits"] = visits
    if study.records.cluster is not None:
        tables["clusters"] = clusters
    return tables | ({"spread": spread} if study.smooth else {})
