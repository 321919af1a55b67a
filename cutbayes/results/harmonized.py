"""The result of `estimate`."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from cutbayes.arguments import choice, probability
from cutbayes.configs import EstimateConfig
from cutbayes.estimators.intervals import Estimates
from cutbayes.results.base import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Result):
    """Harmonized estimates of the subgroup effects, with their checks."""

    config: EstimateConfig
    estimates: Mapping[str, Estimates]

    @property
    def analyses(self) -> tuple[str, ...]:
        return tuple(self.estimates)

    def summary(self, analysis: str = "harmonized", *, ci_prob: float = 0.95) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each subgroup, then "Overall".

        Parameters
        ----------
        analysis : {"harmonized", "pooled", "weighted", "trial_only"}
            "weighted" equals "pooled" if there are no weights. With a user's `estimator`,
            "pooled" is its own result.
        ci_prob : float
        """
        result = self.estimates[choice("analysis", analysis, self.estimates)]
        point, half = result.estimate[0], result.half_width(probability("ci_prob", ci_prob))[0]
        columns = {
            "estimate": point,
            "se": result.se[0],
            "lower": point - half,
            "upper": point + half,
        }
        return pd.DataFrame(columns, self._rows, copy=True)

    def _printed(self) -> pd.DataFrame:
        return self.summary().assign(resolution=lambda table: table["se"] / 10)
