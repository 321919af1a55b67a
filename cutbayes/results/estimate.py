"""The result of `estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cutbayes.arguments import Array, choice, flag, probability
from cutbayes.errors import InputError
from cutbayes.frequentist.method import Estimates, Method
from cutbayes.model.measures import DIFFERENCE, MEASURES, Contrast, Pair
from cutbayes.results.base import Arms, Result, measure_for

# Normal draws that find the simultaneous level, to an error of about 0.001.
DRAWS = 50_000
# A log ratio past this is that of an arm with no events.
AT_LIMIT = 20.0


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

        A ratio's interval is symmetric on the log scale, and its `se` is that of its logarithm.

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
        assessed, levels = self.assessed(comparisons.pairs), np.full(result.se.shape[1], level)
        if flag("simultaneous", simultaneous):
            is_row = np.tile(
                np.arange(len(self._rows)) < len(self.subgroups), len(comparisons.pairs)
            )
            levels[is_row] = _level_of_each(result, is_row & assessed, level)
        half = np.choose(levels != level, [result.half_width(p)[0] for p in (level, levels.max())])
        return self._table(result, half, measure, assessed).set_axis(comparisons.index(self._rows))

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
            labels, weights, assessed = self._contrasts(MEASURES[measure], pair)
            parts = weights**2 * np.diag(cov)
            inverse = (parts**2 / degrees).sum(axis=1) / np.maximum(parts.sum(axis=1) ** 2, 1e-300)
            se = np.sqrt(np.vecdot(weights @ cov, weights))
            result = Estimates((weights @ effects)[None], se[None], 1 / np.maximum(inverse, 1e-12))
            half = result.half_width(probability("ci_prob", ci_prob))[0]
            tables.append(self._table(result, half, measure, assessed, bounded=False))
        return pd.concat(tables).set_axis(comparisons.index(labels))

    def estimates(self, analysis: str, measure: str, pairs: Sequence[Pair]) -> Estimates:
        measure_for(measure, self.model, self.about, choice("analysis", analysis, self.analyses))
        if measure == "ratio" and self.about and self.about["family"] == "continuous":
            for arm in ("control", "treated"):  # refused where a fit's draws would reach 0
                means = self.estimates(analysis, arm, pairs)
                lowest = (means.estimate - 3.5 * means.se)[0, self.assessed(pairs)]
                MEASURES[measure].of(np.column_stack([lowest, lowest]))
        contrast = Contrast(measure, tuple(pairs))
        if (analysis, contrast) not in self._computed:
            self._computed[analysis, contrast] = self.compute(analysis, contrast)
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

    def _table(
        self, result: Estimates, half: Array, name: str, assessed: Array, bounded: bool = True
    ) -> pd.DataFrame:
        measure, point, se = MEASURES[name], result.estimate[0], result.se[0]
        values = np.array([point, point - half, point + half])
        if measure.is_ratio:
            is_limit = (np.abs(point) > AT_LIMIT) | (se > AT_LIMIT)
            edge = np.where(np.abs(point) > AT_LIMIT, np.copysign(np.inf, point), np.nan)
            values[:, is_limit] = np.broadcast_arrays(edge[is_limit], -np.inf, np.inf)
            se = np.where(is_limit, np.inf, se)
        estimate, *ends = measure.unscaled(values)
        lower, upper = np.clip(ends, *self._limits(measure)) if bounded else ends
        table = pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper})
        return table.where(np.broadcast_to(assessed[:, None], table.shape))

    def _printed(self, treated: str) -> pd.DataFrame:
        return self.summary(treated=treated).assign(resolution=lambda table: table["se"] / 10)


def _level_of_each(result: Estimates, included: Array, level: float) -> float:
    """The level that each interval needs, for all of them to hold together at `level`."""
    assert result.cov is not None
    included = included & (result.se[0] > 0) & np.isfinite(result.se[0])
    cov, se = result.cov[np.ix_(included, included)], np.sqrt(np.diag(result.cov)[included])
    variance, axes = np.linalg.eigh(cov / se / se[:, None])
    scores = np.random.default_rng(0).standard_normal((DRAWS, len(se)))
    largest = np.abs(scores @ (axes * np.sqrt(variance.clip(0))).T).max(axis=1, initial=0)
    return max(level, float(2 * ndtr(np.quantile(largest, level)) - 1))
