"""The result of `estimate`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, probability
from cutbayes.configs import EstimateConfig
from cutbayes.errors import InputError
from cutbayes.frequentist.intervals import Estimates
from cutbayes.results.base import Result
from cutbayes.results.measures import DIFFERENCE, measure_for


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """Harmonized estimates of the subgroup effects, with their checks."""

    config: EstimateConfig
    estimates: Mapping[str, Estimates]

    @property
    def analyses(self) -> tuple[str, ...]:
        return tuple(self.estimates)

    def summary(
        self, analysis: str = "harmonized", *, ci_prob: float = 0.95, measure: str = DIFFERENCE
    ) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each subgroup, then "Overall".

        Parameters
        ----------
        analysis : {"harmonized", "pooled", "weighted", "trial_only"}
            "weighted" equals "pooled" if there are no weights. With a user's `estimator`,
            "pooled" is its own result.
        ci_prob : float
        measure : "difference"
            The other measures need `fit`.
        """
        measure_for(measure, self.config, self.about)
        return _table(self._of(analysis), ci_prob, self._rows)

    def contrasts(self, analysis: str = "harmonized", *, ci_prob: float = 0.95) -> pd.DataFrame:
        """`summary` for the difference between each pair of a factor's levels, labelled "A - B"."""
        (labels, weights), (effects, cov, degrees) = (
            self._pairs,
            self._moments(analysis, DIFFERENCE),
        )
        parts = weights**2 * np.diag(cov)
        inverse = (parts**2 / degrees).sum(axis=1) / parts.sum(axis=1) ** 2
        se = np.sqrt(np.vecdot(weights @ cov, weights))
        pairs = Estimates((weights @ effects)[None], se[None], 1 / np.maximum(inverse, 1e-12))
        return _table(pairs, ci_prob, labels)

    def _of(self, analysis: str) -> Estimates:
        return self.estimates[choice("analysis", analysis, self.estimates)]

    def _moments(self, analysis: str, measure: str) -> tuple[Array, Array, Array]:
        measure_for(measure, self.config, self.about)
        result = self._of(analysis)
        assert result.cov is not None
        return (
            result.estimate[0, :-1],
            result.cov,
            np.broadcast_to(result.degrees, result.se.shape)[0, :-1],
        )

    def curves(self) -> pd.DataFrame:
        raise InputError("estimate harmonizes differences only. Use fit for each arm's survival.")

    def _printed(self) -> pd.DataFrame:
        return self.summary().assign(resolution=lambda table: table["se"] / 10)


def _table(result: Estimates, ci_prob: float, index: pd.Index) -> pd.DataFrame:
    point, half = result.estimate[0], result.half_width(probability("ci_prob", ci_prob))[0]
    columns = {"estimate": point, "se": result.se[0], "lower": point - half, "upper": point + half}
    return pd.DataFrame(columns, index, copy=True)
