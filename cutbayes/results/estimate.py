"""The result of `estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from cutbayes.arguments import Array, choice, flag
from cutbayes.conventional import reasons
from cutbayes.conventional.effect import satterthwaite
from cutbayes.conventional.inference import margin_tests
from cutbayes.errors import InputError
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Contrast, Measure, Pair, require_a_ratio
from cutbayes.results.about import measure_for
from cutbayes.results.base import AT_LIMIT, Arms, Comparisons, Result, at_limit
from cutbayes.results.notes import NOTE, with_notes
from cutbayes.results.summaries import View, level_of_each

# An outcome that can be negative has a ratio where both means lie this many standard errors above
# 0, which is about where a fit's draws stop reaching it.
CLEARLY_POSITIVE = 3.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """Subgroup effects that agree with the trial's overall one, and their checks."""

    method: Method
    names: tuple[str, ...]
    compute: Callable[[str, Contrast], Estimates]
    distortions_table: Callable[[], pd.DataFrame] | None = None  # which takes a fit for each factor
    _computed: dict[tuple[str, Contrast], Estimates] = field(default_factory=dict)

    @property
    def analyses(self) -> tuple[str, ...]:
        return self.names

    def table(self, name: str) -> pd.DataFrame:
        if name == "distortions" and self.distortions_table:
            return self.distortions_table()
        return super().table(name)

    def summary(
        self,
        analysis: str = "harmonized",
        *,
        ci_prob: float = 0.95,
        threshold: float | None = None,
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
        analysis : {"harmonized", "pooled", "weighted", "trial_only", "unshrunk"}
            "trial_only" has no external controls and no shrinkage, and "unshrunk" no shrinkage.
            "pooled" takes the external controls for the trial's, and "weighted" does so with the
            weights. With a user's `estimator`, "pooled" is its own result.
        threshold : float, optional
            A margin, as a value of the measure. It adds `p_value`, the two-sided test of that
            value, and `prob_above`, the level at which a one-sided interval lies just above it. So
            the one-sided p-value for a higher effect is 1 less `prob_above`, and that for a lower
            one is `prob_above` itself. Neither allows for the number of rows.
        ci_prob, measure, treated, control, simultaneous
            As in `CutFit.summary`.
        """
        view = View(measure, threshold, ci_prob).checked(self.about)
        compared = self.comparisons(treated, control)
        table = self._of_rows(analysis, view, compared)
        if flag("simultaneous", simultaneous):
            is_row = (table.index.get_level_values(-1) != OVERALL) & np.isfinite(table["se"].values)
            # In the order of their names, so that the order of the factors changes no draw.
            rows = np.array([at for at in table.index.argsort() if is_row[at]], int)
            cov = self.moments(analysis, measure, compared.pairs)[1]
            wider = view._replace(ci_prob=level_of_each(cov[np.ix_(rows, rows)], view.ci_prob))
            table.loc[is_row] = self._of_rows(analysis, wider, compared).loc[is_row]
        return with_notes(table, table.pop(NOTE))

    def _of_rows(self, analysis: str, view: View, compared: Comparisons) -> pd.DataFrame:
        measure, pairs = view.measure, compared.pairs
        result = self.estimates(analysis, measure, pairs)
        points, errors = (np.split(each[0], len(pairs)) for each in (result.estimate, result.se))
        notes = [self._notes(measure, *each) for each in zip(pairs, points, errors, strict=True)]
        table = _table(result, view, np.concatenate(notes)).set_axis(compared.index(self._rows))
        return table.assign(**table[["lower", "upper"]].clip(*self._limits(view.scale)))

    def _notes(self, measure: str, pair: Pair, point: Array, se: Array) -> Array:
        """For each row, why it has no interval."""
        scale, notes = MEASURES[measure], np.full(len(point), "", object)
        notes[at_limit(point, se, scale)] = reasons.NO_SPREAD
        if scale.is_ratio and (is_infinite := np.fmax(np.abs(point), se) > AT_LIMIT).any():
            by_kind = {"number": reasons.NOT_POSITIVE, "level": reasons.SEPARATED}
            notes[is_infinite] = by_kind.get(self.about.outcome_kind, reasons.ARM_HAS_NO_EVENTS)
            if self.has_conventional(measure, pair):  # it knows which cell is empty
                known = self.conventional_effects(measure, pair)[NOTE].to_numpy()
                notes = np.where(is_infinite & np.isin(known, reasons.EMPTY_CELLS), known, notes)
        is_resampled = self.method.is_resampled
        notes[np.isnan(se)] = reasons.FEW_REPLICATES if is_resampled else reasons.SHORT_FOLLOW_UP
        notes[np.isnan(point)] = reasons.NOT_POSITIVE if measure == "ratio" else reasons.NO_ESTIMATE
        notes[~self.assessed([pair])] = reasons.LACKS_AN_ARM
        return notes

    def contrasts(
        self,
        analysis: str = "harmonized",
        *,
        ci_prob: float = 0.95,
        threshold: float | None = None,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
    ) -> pd.DataFrame:
        """`summary` for each pair of a factor's levels: "A - B", or for a ratio "A / B"."""
        view = View(measure, threshold, ci_prob).checked(self.about)
        summarized = partial(self._of_contrasts, analysis, view)
        return self._contrasts(view, self.comparisons(treated, control), summarized)

    def _of_contrasts(self, analysis: str, view: View, pair: Pair, weights: Array) -> pd.DataFrame:
        effects, cov, degrees = self.moments(analysis, view.measure, [pair])
        # A row that has no interval must spoil only its own contrasts.
        own = self.estimates(analysis, view.measure, [pair])
        is_known = self._notes(view.measure, pair, effects, own.se[0]) == ""
        notes = np.where(weights[:, ~is_known].any(axis=1), reasons.LEVEL_HAS_NO_INTERVAL, "")
        weights, cov = weights[:, is_known], cov[np.ix_(is_known, is_known)]
        se = np.sqrt(np.vecdot(weights @ cov, weights).clip(0))
        degrees = satterthwaite(weights**2 * np.diag(cov), degrees[is_known])
        contrasts = Estimates((weights @ effects[is_known])[None], se[None], degrees)
        return _table(contrasts, view, notes)

    def estimates(self, analysis: str, measure: str, pairs: Sequence[Pair]) -> Estimates:
        measure_for(measure, self.model, self.about, choice("analysis", analysis, self.analyses))
        contrast = Contrast(measure, tuple(pairs))
        if (analysis, contrast) not in self._computed:
            result = self._without_unknowable(self.compute(analysis, contrast), MEASURES[measure])
            if measure == "ratio" and self.about.has_negative_outcomes:
                arms = [self.estimates(analysis, arm, pairs) for arm in ("control", "treated")]
                has_ratio = np.all([a.estimate > CLEARLY_POSITIVE * a.se for a in arms], axis=0)
                result = replace(result, estimate=np.where(has_ratio, result.estimate, np.nan))
            # Another analysis, or one arm of several, stands beside the rest with its notes.
            is_whole = analysis == self.main and contrast.pairs == self.comparisons().pairs
            if measure == "ratio" and is_whole:
                require_a_ratio(~np.isnan(result.estimate) & self.assessed(pairs))
            self._computed[analysis, contrast] = result
        return self._computed[analysis, contrast]

    def _without_unknowable(self, result: Estimates, measure: Measure) -> Estimates:
        """If no event came while a row was followed, nothing says how it follows the others.

        Its extrapolation then has no interval: its error is far beyond the measure's range.
        """
        low, high = self._limits(measure)
        is_known = ~(result.se > AT_LIMIT * (high - low))
        if is_known.all() or result.cov is None:
            return result
        se = np.where(is_known, result.se, np.nan)
        return replace(result, se=se, cov=result.cov * is_known * is_known.T)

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

    def _resolution(self, table: pd.DataFrame, measure: Measure) -> pd.Series:
        return table["se"] * table["estimate"] / 10 if measure.is_ratio else table["se"] / 10


def _table(result: Estimates, view: View, notes: Array) -> pd.DataFrame:
    """A ratio that an empty cell makes 0 or infinite is unbounded. Other noted rows are NaN."""
    measure, half = view.scale, result.half_width(view.ci_prob)[0]
    point, se = result.estimate[0], np.where(notes == "", result.se[0], np.nan)
    values = np.where(notes == "", [point, point - half, point + half], np.nan)
    has_point = np.isin(notes, (reasons.NO_SPREAD, reasons.SHORT_FOLLOW_UP))
    values[0, has_point] = point[has_point]
    if measure.is_ratio:
        empty = np.isin(notes, (*reasons.EMPTY_CELLS, reasons.SEPARATED))
        limit = np.where(np.abs(point) > AT_LIMIT, np.copysign(np.inf, point), np.nan)
        values[:, empty], se[empty] = np.broadcast_arrays(limit[empty], -np.inf, np.inf), np.inf
    estimate, lower, upper = measure.unscaled(values)
    # With next to no degrees of freedom, a ratio's limit can overflow.
    notes = np.where((notes == "") & np.isinf(upper), reasons.TOO_FEW_PATIENTS, notes)
    table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper})
    if view.threshold is not None:
        distance = np.where(notes == "", point - measure.scaled(np.array(view.threshold)), np.nan)
        table = table.assign(**_margin_tests(result, distance))
    return table.assign(note=notes)


def _margin_tests(result: Estimates, distance: Array) -> dict[str, Array]:
    """Those that agree with the intervals of every level. `distance` is from the margin."""
    if result.replicates is None:
        degrees = np.broadcast_to(result.degrees, result.se.shape)[0]
        return margin_tests(distance / result.se[0], degrees)
    levels = 2 * ndtr(np.linspace(0, ndtri(1 - 1 / (len(result.replicates) + 1)), 200)) - 1
    halves = np.vstack([result.half_width(level) for level in levels])
    held = [np.interp(abs(each), halves[:, at], levels) for at, each in enumerate(distance)]
    return margin_tests(np.copysign(ndtri((1 + np.array(held)) / 2), distance), np.inf)
