"""Repeat an analysis with one thing changed, and collect the repeats."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.errors import InputError, warn
from cutbayes.model.specification import Specification
from cutbayes.progress import Progress
from cutbayes.results.base import Result, interval_table
from cutbayes.results.comparison import reading_of
from cutbayes.results.words import Words
from cutbayes.study.model import Study
from cutbayes.workflow.repeating import refittable


def numbers_in(
    name: str, values: object, check: Callable[..., float], *limits: float
) -> list[float]:
    if not isinstance(values, Iterable) or not (
        checked := [check(name, v, *limits) for v in values]
    ):
        raise InputError(f"{name} must be a list of numbers.")
    return checked


def require_fit(result: object, name: str, external: bool = False) -> tuple[Study, Specification]:
    """The study and the configuration of a result of `fit`."""
    if not isinstance(result, Result) or result.kind != "fit":
        raise InputError(
            f"{name} needs a result of fit. For your own models, use sensitivity.sweep."
        )
    if result.study is None:
        raise InputError(
            f"{name} refits, so it needs the patients: use load_fit(path, study=study)."
        )
    if external and not result.study.sources:
        raise InputError(f"{name} concerns external controls, and this study has none.")
    return result.study, refittable(result)


def sampling_problems(flagged: Sequence[str]) -> None:
    """From each refit's `flagged`."""
    count = sum("convergence" in names or "conditioning" in names for names in flagged)
    if count:
        warn(
            f"{count} of {len(flagged)} refits warned on convergence or conditioning, so their "
            "intervals may be off. Repeat the fit with more draws or a higher target_accept."
        )


def collect(
    original: Result,
    coords: Mapping[str, Sequence[object]],
    make: Callable[..., Result],
    across: str,
    ci_prob: float,
    threshold: float,
    progressbar: bool,
) -> xr.Dataset:
    """`make` at every combination of the coordinates."""
    original.summary(original.analyses[0], ci_prob=ci_prob)
    grid, results = pd.MultiIndex.from_product(list(coords.values())), []
    with Progress(progressbar, steps=len(grid)) as progress:
        for number, point in enumerate(grid, 1):
            progress.step(f"refitting, {number} of {len(grid)}")
            results.append(make(*point))
    sampling_problems([result.flagged for result in results])
    tables = [interval_table(result, None, ci_prob) for result in results]
    data = as_dataset(original, coords, tables, across, ci_prob, threshold)
    flags = np.array([result.flagged for result in results]).reshape(
        [len(v) for v in coords.values()]
    )
    return data.assign(flagged=(tuple(coords), flags))


def as_dataset(
    original: Result,
    coords: Mapping[str, Sequence[object]],
    tables: Sequence[pd.DataFrame],
    across: str,
    ci_prob: float,
    threshold: float,
) -> xr.Dataset:
    shape, dims = [*map(len, coords.values()), -1], (*coords, "subgroup")
    stacked = pd.concat(dict(enumerate(tables)), names=["repeat", "subgroup"])
    reading = reading_of(stacked, across, threshold, Words(original.about))
    return xr.Dataset(
        {
            name: (dims, stacked[name].to_numpy().reshape(shape))
            for name in ("estimate", "lower", "upper")
        },
        {name: list(values) for name, values in coords.items()}
        | rows_of(original, list(tables[0].index)),
        attributes(original, reading, ci_prob, threshold),
    )


def rows_of(original: Result, rows: list[str]) -> dict[str, object]:
    """The coordinates along "subgroup". `label` is for plots, if the study has `labels=`."""
    labels = list(map(Words(original.about), rows))
    return {"subgroup": rows} | ({} if labels == rows else {"label": ("subgroup", labels)})


def attributes(
    original: Result, reading: str, ci_prob: float, threshold: float
) -> dict[str, object]:
    label = Words(original.about).measure()
    return {"reading": reading, "ci_prob": ci_prob, "threshold": threshold, "effect_label": label}
