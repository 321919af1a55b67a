"""What a sensitivity analysis reads from each repeat of a result, and the dataset of answers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, number
from cutbayes.errors import InputError, warn
from cutbayes.labels import OVERALL
from cutbayes.model.measures import MEASURES
from cutbayes.model.specification import Specification
from cutbayes.progress import PATIENCE, Progress
from cutbayes.results.base import Arms, Comparisons, Result, interval_table, require_result
from cutbayes.results.comparison import reading_of
from cutbayes.results.estimate import Estimate
from cutbayes.results.words import Words
from cutbayes.study.records import Study
from cutbayes.workflow.repeating import refittable

COLUMNS = ("estimate", "lower", "upper")
Coords = Mapping[str, Sequence[object]]


@dataclass(frozen=True, eq=False)
class Question:
    """Where the intervals of one measure, between some arms, lie against a threshold."""

    result: Result
    measure: str
    treated: Arms
    control: Arms
    ci_prob: float
    threshold: float

    @classmethod
    def of(
        cls,
        result: object,
        measure: str,
        treated: Arms,
        control: Arms,
        ci_prob: float,
        threshold: float | None,
    ) -> Self:
        """Bad arguments are refused here, before anything is refitted."""
        checked = require_result(result)
        interval_table(checked, None, ci_prob, measure, treated=treated, control=control)
        threshold = MEASURES[measure].null if threshold is None else number("threshold", threshold)
        if MEASURES[measure].is_ratio and threshold <= 0:
            raise InputError(f"A ratio is never {threshold:g}. Its threshold of no effect is 1.")
        return cls(checked, measure, treated, control, ci_prob, threshold)

    @property
    def options(self) -> dict[str, Any]:
        """Those of `summary`."""
        return {name: getattr(self, name) for name in ("measure", "treated", "control", "ci_prob")}

    @cached_property
    def comparisons(self) -> Comparisons:
        return self.result.comparisons(self.treated, self.control)

    def intervals(self, result: Result, analysis: str | None = None) -> Array:
        """(estimate and ends, comparison, row and overall). A ratio is its logarithm."""
        table = interval_table(result, analysis, **self.options)
        with np.errstate(divide="ignore"):
            values = MEASURES[self.measure].scaled(table.to_numpy().T)
        return values.reshape(len(COLUMNS), len(self.comparisons.pairs), -1)

    @cached_property
    def words(self) -> Words:
        pairs = self.comparisons.pairs
        return Words(self.result.about, pairs[0] if len(pairs) == 1 else None)

    @property
    def arms(self) -> list[str]:
        """The treated arm of each comparison, as a sentence calls it."""
        return [self.words.arms[arm] for _, arm in self.comparisons.pairs]

    def of_each(
        self, results: Iterator[Result], count: int, progressbar: bool
    ) -> tuple[list[Array], list[str]]:
        """The intervals and the flagged checks of refits, which are made in turn and not kept."""
        intervals, flagged = [], []
        delay = PATIENCE if isinstance(self.result, Estimate) else 0
        with Progress(progressbar, steps=count, delay=delay) as progress:
            for done in range(count):
                progress.step(f"refitting, {done + 1} of {count}")
                result = next(results)
                intervals.append(self.intervals(result))
                flagged.append(result.flagged)
        warn_of_sampling(flagged)
        return intervals, flagged

    def refits(
        self, coords: Coords, results: Iterator[Result], across: str, progressbar: bool
    ) -> xr.Dataset:
        """The `path` of the results, one for each combination of coordinates."""
        shape = [len(values) for values in coords.values()]
        intervals, flagged = self.of_each(results, math.prod(shape), progressbar)
        data = self.path(coords, intervals, across)
        return data.assign(flagged=(tuple(coords), np.reshape(flagged, shape)))

    def path(
        self, coords: Coords, intervals: Sequence[Array], across: str, **others: Array
    ) -> xr.Dataset:
        """From the `intervals` at each point. `others` are (point, comparison, row and overall)."""
        values = MEASURES[self.measure].unscaled(np.stack(intervals, axis=1))
        shape = (len(self.arms), *map(len, coords.values()), -1)
        variables = {
            name: array.swapaxes(0, 1).reshape(shape)
            for name, array in (dict(zip(COLUMNS, values, strict=True)) | others).items()
        }
        data = self.dataset(variables, coords, [*self.result.subgroups, OVERALL])
        named = data.assign_coords(treated=self.arms) if self.comparisons.names else data
        reading = reading_of(named.to_dataframe(), across, self.threshold, self.words)
        return data.assign_attrs(reading=reading)

    def dataset(self, variables: dict[str, Array], coords: Coords, rows: list[str]) -> xr.Dataset:
        """From (comparison, *coords, row). The coordinate `label` holds a study's `labels=`."""
        dims = ("treated", *coords, "subgroup")
        data = xr.Dataset(
            {name: (dims, values) for name, values in variables.items()},
            {name: list(values) for name, values in coords.items()} | {"subgroup": rows},
        )
        if (labels := list(map(self.words, rows))) != rows:
            data = data.assign_coords(label=("subgroup", labels))
        if self.comparisons.names is None:
            data = data.squeeze("treated")
        else:
            data = data.assign_coords(treated=list(self.comparisons.names))
        control = self.words.arms[self.comparisons.pairs[0][0]]
        return data.assign_attrs(
            ci_prob=self.ci_prob,
            threshold=self.threshold,
            measure=self.measure,
            effect_label=self.words.measure(self.measure),
            comparison=f"{' or '.join(self.arms)} against {control}",
        )


def require_patients(result: Result, name: str) -> Study:
    if result.study is None:
        raise InputError(
            f"{name} refits, so it needs the patients: use load_fit(path, study=study)."
        )
    return result.study


def require_fit(result: object, name: str, external: bool = False) -> tuple[Study, Specification]:
    if not isinstance(result, Result) or result.kind != "fit":
        raise InputError(
            f"{name} needs a result of fit. For your own models, use sensitivity.sweep."
        )
    study = require_patients(result, name)
    if external and not study.sources:
        raise InputError(f"{name} concerns external controls, and this study has none.")
    return study, refittable(result)


def warn_of_sampling(flagged: Sequence[str]) -> None:
    """From each refit's `flagged`."""
    count = sum("convergence" in names or "conditioning" in names for names in flagged)
    if count:
        warn(
            f"{count} of {len(flagged)} refits warned on convergence or conditioning, so their "
            "intervals may be off. Repeat the fit with more draws or a higher target_accept."
        )
