"""The result of `estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cutbayes.arguments import Array, choice, flag, probability
from cutbayes.conventional.effect import (
    ARM_HAS_NO_EVENTS,
    EMPTY_CELLS,
    LACKS_AN_ARM,
    NO_SPREAD,
    NOT_POSITIVE,
    TOO_FEW_PATIENTS,
)
from cutbayes.errors import InputError
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Contrast, Measure, Pair, require_a_ratio
from cutbayes.results.base import AT_LIMIT, Arms, Result, at_limit, measure_for
from cutbayes.results.notes import LEVEL_HAS_NO_INTERVAL, NOTE, with_notes

# Normal draws that find the simultaneous level, to an error of about 0.001.
DRAWS = 50_000
# An outcome that can be negative has a ratio where both means lie this many standard errors above
# 0, which is about where a fit's draws stop reaching it.
CLEARLY_POSITIVE = 3.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """Subgroup effects that agree with the trial's overall one, and their checks."""

    method: Method
    names: tuple[str, ...]
    compute: Callable[[str, Contrast], Estimates]
    _computed: dict[tuple[str, Contrast], Estimates] = field(default_factory=dict)

    @property
    def analyses(self) -> tuple[str, ...]:
        return self.names

    def summary(
        self,
        analysis: str = "harmonized",
        *,
        ci_prob: float = 0.95,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each subgroup, then "Overall".

        A ratio's interval is symmetric on the log scale, and its `se` is that of its logarithm. If
        a figure is missing or infinite, a further column, `note`, says why.

        Parameters
        ----------
        analysis : {"harmonized", "pooled", "weighted", "trial_only"}
            "pooled" takes the external controls for the trial's, and "weighted" does so with the
            weights. With a user's `estimator`, "pooled" is its own result.
        ci_prob, measure, treated, control, simultaneous
            As in `CutFit.summary`.
        """
        comparisons, level = self.comparisons(treated, control), probability("ci_prob", ci_prob)
        result = self.estimates(analysis, measure, comparisons.pairs)
        notes = np.concatenate([self._notes(analysis, measure, p) for p in comparisons.pairs])
        half, index = result.half_width(level)[0], comparisons.index(self._rows)
        if flag("simultaneous", simultaneous):
            is_row = (index.get_level_values(-1) != OVERALL) & (notes == "")
            # In the order of their names, so that the order of the factors changes no draw.
            rows = np.array([at for at in index.argsort() if is_row[at]], int)
            half = np.where(is_row, result.half_width(_level_of_each(result, rows, level))[0], half)
        table = _table(result, half, MEASURES[measure], notes).set_axis(index)
        ends = table[["lower", "upper"]].clip(*self._limits(MEASURES[measure]))
        notes = table.pop(NOTE)
        return with_notes(table.assign(**ends), notes)

    def _notes(self, analysis: str, measure: str, pair: Pair) -> Array:
        """For each row, why it has no interval."""
        result, scale = self.estimates(analysis, measure, [pair]), MEASURES[measure]
        point, se = result.estimate[0], result.se[0]
        notes = np.full(len(point), "", object)
        if (is_irregular := at_limit(point, se, scale)).any():
            is_infinite = scale.is_ratio & (np.fmax(np.abs(point), se) > AT_LIMIT)
            is_measured = self.about is None or self.about["outcome_kind"] == "number"
            reasons = np.where(
                is_infinite, NOT_POSITIVE if is_measured else ARM_HAS_NO_EVENTS, NO_SPREAD
            )
            if is_infinite.any() and self.has_conventional(measure, pair):  # it knows which cell
                known = self.conventional_effects(measure, pair)[NOTE].to_numpy()
                reasons = np.where(is_infinite & np.isin(known, EMPTY_CELLS), known, reasons)
            notes[is_irregular] = reasons[is_irregular]
        notes[np.isnan(se)] = "Too few replicates succeeded"
        notes[np.isnan(point)] = NOT_POSITIVE if measure == "ratio" else "The model has no estimate"
        notes[~self.assessed([pair])] = LACKS_AN_ARM
        return notes

    def contrasts(
        self,
        analysis: str = "harmonized",
        *,
        ci_prob: float = 0.95,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
    ) -> pd.DataFrame:
        """`summary` for each pair of a factor's levels: "A - B", or for a ratio "A / B"."""
        comparisons, tables = self.comparisons(treated, control), []
        for pair in comparisons.pairs:
            effects, cov, degrees = self.moments(analysis, measure, [pair])
            # A row that has no interval must spoil only its own contrasts.
            is_known = self._notes(analysis, measure, pair) == ""
            effects, degrees = np.where(is_known, effects, 0), np.where(is_known, degrees, np.inf)
            cov = np.where(np.outer(is_known, is_known), cov, 0)
            labels, weights = self._contrasts(MEASURES[measure])
            parts = weights**2 * np.diag(cov)
            inverse = (parts**2 / degrees).sum(axis=1) / np.maximum(parts.sum(axis=1) ** 2, 1e-300)
            se = np.sqrt(np.vecdot(weights @ cov, weights).clip(0))
            result = Estimates((weights @ effects)[None], se[None], 1 / np.maximum(inverse, 1e-12))
            half = result.half_width(probability("ci_prob", ci_prob))[0]
            lacks_one = weights[:, ~is_known].any(axis=1)
            notes = np.where(lacks_one, LEVEL_HAS_NO_INTERVAL, "")
            tables.append(_table(result, half, MEASURES[measure], notes))
        table = pd.concat(tables).set_axis(comparisons.index(labels))
        return with_notes(table, table.pop(NOTE))

    def estimates(self, analysis: str, measure: str, pairs: Sequence[Pair]) -> Estimates:
        measure_for(measure, self.model, self.about, choice("analysis", analysis, self.analyses))
        contrast = Contrast(measure, tuple(pairs))
        if (analysis, contrast) not in self._computed:
            result = self.compute(analysis, contrast)
            if measure == "ratio" and self.about and self.about["has_negative_outcomes"]:
                arms = [self.estimates(analysis, arm, pairs) for arm in ("control", "treated")]
                has_ratio = np.all([a.estimate > CLEARLY_POSITIVE * a.se for a in arms], axis=0)
                result = replace(result, estimate=np.where(has_ratio, result.estimate, np.nan))
            # Another analysis, or one arm of several, stands beside the rest with its notes.
            is_whole = analysis == self.analyses[0] and contrast.pairs == self.comparisons().pairs
            if measure == "ratio" and is_whole:
                require_a_ratio(~np.isnan(result.estimate) & self.assessed(pairs))
            self._computed[analysis, contrast] = result
        return self._computed[analysis, contrast]

    def moments(
        self, analysis: str, measure: str, pairs: Sequence[Pair]
    ) -> tuple[Array, Array, Array]:
        result = self.estimates(analysis, measure, pairs)
        assert result.cov is not None
        return result.estimate[0], result.cov, np.broadcast_to(result.degrees, result.se.shape)[0]

    def widths(self, analysis: str) -> Array:
        result = self.estimates(analysis, DIFFERENCE, self.comparisons().pairs)
        return 2 * result.half_width(0.95)[0]

    def curves(self) -> pd.DataFrame:
        raise InputError("Use fit for each arm's curves, with their bands.")

    def _printed(self, treated: str) -> pd.DataFrame:
        return self.summary(treated=treated).assign(resolution=lambda table: table["se"] / 10)


def _table(result: Estimates, half: Array, measure: Measure, notes: Array) -> pd.DataFrame:
    """A ratio that an empty cell makes 0 or infinite is unbounded. Other noted rows are NaN."""
    point, se = result.estimate[0], np.where(notes == "", result.se[0], np.nan)
    values = np.where(notes == "", [point, point - half, point + half], np.nan)
    values[0, notes == NO_SPREAD] = point[notes == NO_SPREAD]
    if measure.is_ratio:
        empty = np.isin(notes, EMPTY_CELLS)
        limit = np.where(np.abs(point) > AT_LIMIT, np.copysign(np.inf, point), np.nan)
        values[:, empty], se[empty] = np.broadcast_arrays(limit[empty], -np.inf, np.inf), np.inf
    estimate, lower, upper = measure.unscaled(values)
    # With next to no degrees of freedom, a ratio's limit can overflow.
    notes = np.where((notes == "") & np.isinf(upper), TOO_FEW_PATIENTS, notes)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, NOTE: notes}
    return pd.DataFrame(columns)


def _level_of_each(result: Estimates, rows: Array, level: float) -> float:
    """The level that each of these intervals needs, for all of them to hold together at `level`."""
    assert result.cov is not None
    cov, se = result.cov[np.ix_(rows, rows)], np.sqrt(np.diag(result.cov)[rows])
    variance, axes = np.linalg.eigh(cov / se / se[:, None])
    # The symmetric root, since round-off can turn the axes themselves.
    root = (axes * np.sqrt(variance.clip(0))) @ axes.T
    scores = np.random.default_rng(0).standard_normal((DRAWS, len(se)))
    largest = np.abs(scores @ root).max(axis=1, initial=0)
    return max(level, float(2 * ndtr(np.quantile(largest, level)) - 1))
