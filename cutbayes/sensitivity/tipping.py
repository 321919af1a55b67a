"""How differently one subgroup's external controls must be distorted to change its conclusion."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.arguments import Array, choice, number
from cutbayes.errors import InputError, rounded
from cutbayes.families import FAMILIES
from cutbayes.io.table import as_values
from cutbayes.labels import label_of
from cutbayes.progress import Progress
from cutbayes.results.base import Result, require_result
from cutbayes.results.estimate import Estimate
from cutbayes.results.words import Words
from cutbayes.sensitivity.repeating import (
    attributes,
    require_fit,
    rows_of,
    sampling_problems,
)
from cutbayes.workflow.repeating import repeat

# On a log scale the search stops here: odds or rates 150 times the others'.
WIDEST_LOG_DISTORTION = 5.0
# Where robust borrowing is tried, in standard errors from the distortion that the data show.
SCANNED = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -8, 8, -16, 16])


def tipping_point(
    result: Result,
    *,
    subgroups: object = None,
    threshold: float = 0,
    ci_prob: float = 0.95,
    refit: bool = True,
    progressbar: bool = True,
) -> xr.Dataset:
    """The distortion, in one subgroup alone, at which its interval's nearer end is `threshold`.

    Parameters
    ----------
    result : CutFit or Estimate
    subgroups : label or list, optional
        The default is all of them.
    refit : bool
        Search by refitting, which takes a fit or more a subgroup. Otherwise extrapolate along a
        straight line, which is instant, and rough for a large distortion on a log scale. Robust
        borrowing follows no line, so it needs the refits, about 15 a subgroup.

    Returns
    -------
    xarray.Dataset
        Over `subgroup`: the `tipping_point`, to pass as ``distortion={label: value}``, or NaN if
        no distortion gets there; the `end` that moves; the departure from the other subgroups that
        the data show, `observed`, with `observed_se`; and a sentence, `reading`.
    """
    config = require_result(result).model
    if not _varies_distortion(result):
        raise InputError(
            "tipping_point varies distortion=, so it needs fit or estimate, with external "
            "controls, the built-in model and censoring='model'. "
            "For your own models, use sensitivity.sweep."
        )
    if not (refit or has_tipping_points(result)):
        raise InputError(
            "Under robust borrowing an effect follows a distortion and then lets go of it, so no "
            "straight line gives its tipping point. Use refit=True."
        )
    if refit and result.kind == "fit":
        require_fit(result, "tipping_point")
    threshold = number("threshold", threshold)
    wanted = (
        result.subgroups
        if subgroups is None
        else [label_of(label) for label in as_values(subgroups)]
    )
    labels = [choice("subgroups", label, result.subgroups) for label in wanted]
    assert result.about is not None
    limit = math.inf if FAMILIES[result.about["family"]].linear else WIDEST_LOG_DISTORTION
    table, refits = result.summary(result.analyses[0], ci_prob=ci_prob), list[Result]()
    base = dict(zip(result.subgroups, config.distortion or [0.0] * len(table), strict=False))

    def miss(label: str, end: str, extra: float) -> float:
        distortion = base | {label: base[label] + extra}
        refits.append(repeat(result, data_checks=False, distortion=distortion))
        return refits[-1].summary(result.analyses[0], ci_prob=ci_prob).loc[label, end] - threshold

    rows = []
    shown = progressbar and refit and not isinstance(result, Estimate)
    with Progress(shown, steps=len(labels)) as progress:
        for label in labels:
            progress.step(f"searching in {label}")
            row = table.loc[label]
            end = (
                "lower"
                if abs(row["lower"] - threshold) <= abs(row["upper"] - threshold)
                else "upper"
            )
            slopes, extra = result.tables.get("distortion_slopes"), math.nan
            slope = 1.0 if slopes is None else slopes.loc[label, "slope"]
            if (
                result.distortions().xs(label, level="subgroup")["se"].notna().any()
                and config.power_prior
                and len(base) > 1
                and abs(slope) > 1e-8
            ):
                own, at_zero = partial(miss, label, end), row[end] - threshold
                tolerance = row.get(f"mcse_{end}", 1e-7 * (row["upper"] - row["lower"]))
                extra = -at_zero / slope
                if not has_tipping_points(result):
                    observed, se = _observed(result, label, 0.0)
                    trials = np.clip(observed + se * SCANNED, -limit, limit)
                    extra = _nearest_root(own, at_zero, trials[np.isfinite(trials)], tolerance)
                elif refit:
                    extra = _root(own, at_zero, extra, limit, tolerance)
            extra = extra if abs(extra) <= limit else math.nan
            named = Words(result.about)(label)
            sentence = _sentence(named, extra, threshold, result.about["link_scale"], refit)
            rows.append(
                (base[label] + extra, end, *_observed(result, label, base[label]), sentence)
            )
    sampling_problems([each.flagged for each in refits])
    columns = ["tipping_point", "end", "observed", "observed_se", "reading"]
    data = xr.Dataset(
        {n: ("subgroup", list(v)) for n, v in zip(columns, zip(*rows, strict=True), strict=True)},
        rows_of(result, labels),
    )
    distances = np.abs(data["tipping_point"].to_numpy() - [base[label] for label in labels])
    nearest = rows[int(np.nan_to_num(distances, nan=np.inf).argmin())][-1]
    return data.assign_attrs(
        attributes(result, nearest, ci_prob, threshold),
        link_scale=result.about["link_scale"],
        refit=int(refit),
    )


def has_tipping_points(result: Result) -> bool:
    """Whether they can be had without refitting."""
    return _varies_distortion(result) and "distortion_slopes" in result.tables


def _varies_distortion(result: Result) -> bool:
    is_built_in = (
        result.kind in ("fit", "estimate")
        or "borrowed" in result.tables
        or bool(result.source_terms)
    )
    has_sources = bool(result.about and result.about["sources"])
    return (
        is_built_in
        and has_sources
        and result.model.censoring == "model"
        and not result.settings.get("estimator")
    )


def _root(
    miss: Callable[[float], float], at_zero: float, guess: float, limit: float, tolerance: float
) -> float:
    """Secant steps outward until the sign changes, then within the bracket. NaN if never."""
    if abs(at_zero) <= tolerance:
        return guess
    inner, outer, trial = (0.0, at_zero), None, float(np.clip(guess, -limit, limit))
    previous = inner
    for _ in range(15):
        point = (trial, miss(trial))
        if abs(point[1]) <= tolerance:
            return trial
        # If the tangent missed by a share r, the secant's slope is off by about r too.
        if trial == guess and point[1] ** 2 / abs(at_zero) < tolerance / 2:
            return _secant(previous, point)
        if point[1] * at_zero < 0:
            outer = point
        elif outer is None and (
            abs(trial) >= limit or abs(point[1]) > abs(inner[1]) + 3 * tolerance
        ):
            return math.nan
        else:
            inner = point
        trial, previous = _secant(previous, point), point
        if outer is None:
            growth = trial / point[0] if trial / point[0] > 1 else 2.0
            trial = float(np.clip(point[0] * min(growth, 3.0), -limit, limit))
        elif not min(inner[0], outer[0]) < trial < max(inner[0], outer[0]):
            trial = (inner[0] + outer[0]) / 2
    return math.nan if outer is None else _secant(inner, outer)


def _nearest_root(
    miss: Callable[[float], float], at_zero: float, trials: Array, tolerance: float
) -> float:
    """For a curve that turns back: try outward on both sides, then within the first bracket."""
    inner = dict.fromkeys((False, True), (0.0, at_zero))
    for trial in sorted(set(trials.tolist()), key=abs):
        (start, before), after = inner[trial > 0], miss(trial)
        if abs(after) <= tolerance:
            return trial
        if after * at_zero < 0:
            guess = _secant((start, before), (trial, after))
            found = miss(guess)
            other = (start, before) if found * at_zero < 0 else (trial, after)
            return _secant(other, (guess, found))
        inner[trial > 0] = (trial, after)
    return math.nan


def _secant(first: Sequence[float], second: Sequence[float]) -> float:
    rise = second[1] - first[1]
    return second[0] - second[1] * (second[0] - first[0]) / rise if rise else math.nan


def _observed(result: Result, label: str, known: float) -> tuple[float, float]:
    """This subgroup's distortion minus the others', pooled over sources by precision."""
    differences = []
    table = result.distortions().dropna()
    factor = next(rows for rows in result.factors.values() if label in rows)
    for _, source in table[table.index.isin(factor, "subgroup")].groupby("source"):
        own = source.index.get_level_values("subgroup") == label
        if own.any() and not own.all():
            mine, others = _pooled(source[own]), _pooled(source[~own])
            differences.append((mine[0] - others[0], math.hypot(mine[1], others[1])))
    if not differences:
        return math.nan, math.nan
    estimate, se = _pooled(pd.DataFrame(differences, columns=["estimate", "se"]))
    return known + estimate, se


def _pooled(rows: pd.DataFrame) -> tuple[float, float]:
    precision = rows["se"] ** -2
    return rows["estimate"] @ precision / precision.sum(), precision.sum() ** -0.5


def _sentence(label: str, extra: float, threshold: float, scale: str, exact: bool) -> str:
    if math.isnan(extra):
        return (
            "No plausible distortion of its external controls brings an end of the interval for "
            f"“{label}” to {threshold:g}."
        )
    size = f"{'' if exact else 'about '}{rounded(abs(extra), 2)} {'more' if extra > 0 else 'less'}"
    return (
        f"The interval for “{label}” ends at {threshold:g} if its external controls are distorted "
        f"by {size} than the others', on the {scale} scale."
    )
