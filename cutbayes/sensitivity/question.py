"""What a sensitivity analysis reads from each repeat of a result, and the dataset of answers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cutbayes.arguments import Array
from cutbayes.errors import InputError, warn
from cutbayes.labels import OVERALL
from cutbayes.model.measures import MEASURES
from cutbayes.progress import PATIENCE, Progress
from cutbayes.results.base import Arms, Result, interval_table, require_result
from cutbayes.results.comparison import reading_of
from cutbayes.results.estimate import Estimate
from cutbayes.results.summaries import View
from cutbayes.study.records import Study

COLUMNS = ("estimate", "lower", "upper")
Coords = Mapping[str, Sequence[object]]


class Question:
    """Where the intervals of one measure, between some arms, lie against a threshold.

    Bad arguments are refused here, before anything is refitted.
    """

    def __init__(
        self,
        result: Result,
        measure: str,
        treated: Arms,
        control: Arms,
        ci_prob: float,
        threshold: float | None,
    ) -> None:
        self.result, self.measure, self.ci_prob = require_result(result), measure, ci_prob
        self.options: dict[str, Any] = {"measure": measure, "treated": treated, "control": control}
        interval_table(result, None, ci_prob, **self.options)
        self.scale = MEASURES[measure]
        self.threshold = View(measure, threshold).checked(result.about).reference
        self.z = ndtri((1 + ci_prob) / 2)
        comparisons = result.comparisons(treated, control)
        self.pairs, self.names = comparisons.pairs, comparisons.names  # names only if several
        self.words = result.words.between(self.pairs)
        self.arms = [self.words.arms[treated] for _, treated in self.pairs]  # as in a sentence

    def intervals(self, result: Result, analysis: str | None = None) -> Array:
        """(estimate and ends, comparison, row and overall). A ratio is its logarithm."""
        table = interval_table(result, analysis, self.ci_prob, **self.options)
        with np.errstate(divide="ignore"):
            values = self.scale.scaled(table.to_numpy().T)
        return values.reshape(len(COLUMNS), len(self.pairs), -1)

    def margins(self, intervals: Array) -> Array:
        """Their ends, less the threshold."""
        return intervals[1:] - self.scale.scaled(np.array(self.threshold))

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
        values = self.scale.unscaled(np.stack(intervals, axis=1))
        shape = (len(self.arms), *map(len, coords.values()), -1)
        variables = {
            name: array.swapaxes(0, 1).reshape(shape)
            for name, array in (dict(zip(COLUMNS, values, strict=True)) | others).items()
        }
        data = self.dataset(variables, coords, [*self.result.subgroups, OVERALL])
        named = data.assign_coords(treated=self.arms) if self.names else data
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
        data = (
            data.assign_coords(treated=list(self.names)) if self.names else data.squeeze("treated")
        )
        control = self.words.arms[self.pairs[0][0]]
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


def warn_of_sampling(flagged: Sequence[str]) -> None:
    """From each refit's `flagged`."""
    count = sum("convergence" in names or "conditioning" in names for names in flagged)
    if count:
        warn(
            f"{count} of {len(flagged)} refits warned on convergence or conditioning, so their "
            "intervals may be off. Repeat the fit with more draws or a higher target_accept."
        )
