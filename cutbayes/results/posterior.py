"""The result of `fit`, `cut_models` and `cut_draws`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice
from cutbayes.compat import InferenceData
from cutbayes.configs import CutConfig
from cutbayes.cut.closed_form import closed_form_moments
from cutbayes.cut.matching import plug_in, regression_step
from cutbayes.cut.precision import cut_mean_error, mean_error
from cutbayes.errors import CutBayesError
from cutbayes.files import PathLike
from cutbayes.results.base import Result
from cutbayes.results.summaries import COLUMNS, checked_options, summarize

if TYPE_CHECKING:
    from cutbayes.cut.pair import ModelPair


class ClosedForm(NamedTuple):
    """The VD harmonized mean and V_cut, from the two analysts' untilted moments."""

    mean: pd.Series
    cov: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CutFit(Result):
    """The cut posterior of the subgroup effects, with its checks.

    Attributes
    ----------
    idata
        A native ArviZ object. Its posterior holds the cut's `theta` and `overall`, and Analyst 2's
        other variables from the same draws.
    analyst1, analyst2
        Each analyst's own ArviZ object, before any cut.
    closed_form
        `.mean` and `.cov`.
    """

    config: CutConfig
    idata: InferenceData
    analyst1: InferenceData
    analyst2: InferenceData
    draws: Mapping[str, Array]  # (chain, draw, ...) of cut, analyst1, analyst2 and trial_only
    # The variables that are not saved, by attribute.
    per_patient: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    models: "ModelPair | None" = None  # the user's own, for sweeps and predictive checks

    @property
    def analyses(self) -> tuple[str, ...]:
        return (
            "cut",
            "plug_in",
            "analyst2",
            *(["trial_only"] if "trial_only" in self.draws else []),
        )

    @property
    def closed_form(self) -> ClosedForm:
        weights, index = np.array(self.shares), self._rows[:-1]
        mean, cov = closed_form_moments(self.draws["analyst1"], self.draws["analyst2"], weights)
        return ClosedForm(pd.Series(mean, index), pd.DataFrame(cov, index, index))

    def summary(
        self,
        analysis: str = "cut",
        *,
        ci_prob: float = 0.95,
        ci_kind: str = "eti",
        threshold: float = 0,
    ) -> pd.DataFrame:
        """One row per subgroup, then "Overall".

        Parameters
        ----------
        analysis : {"cut", "plug_in", "analyst2", "trial_only"}
            "plug_in" fixes the overall effect at Analyst 1's mean, so its intervals leave out that
            uncertainty.
        ci_prob : float
        ci_kind : {"eti", "hdi"}
            Equal-tailed, or the shortest interval.
        threshold : float
            `prob_above` is the probability that the effect exceeds it.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower`, `upper`, `prob_above`, and the Monte Carlo errors `mcse_mean`,
            `mcse_lower` and `mcse_upper`.
        """
        options = checked_options(ci_prob, ci_kind, threshold)
        rows = self._summaries(analysis, np.eye(len(self.subgroups)), options)
        analyst1 = self.draws["analyst1"]
        if analysis == "cut":
            overall = summarize(analyst1, mean_error, *options)
        elif analysis == "plug_in":
            value, error = analyst1.mean(), mean_error(analyst1)
            overall = [value, 0.0, value, value, float(value > threshold), error, error, error]
        else:
            overall = summarize(self.draws[analysis] @ np.array(self.shares), mean_error, *options)
        return pd.DataFrame([*rows, overall], self._rows, list(COLUMNS))

    def contrasts(
        self,
        analysis: str = "cut",
        *,
        ci_prob: float = 0.95,
        ci_kind: str = "eti",
        threshold: float = 0,
    ) -> pd.DataFrame:
        """`summary` for the difference between each pair of subgroups, labelled "A - B"."""
        pairs, unit = list(combinations(range(len(self.subgroups)), 2)), np.eye(len(self.subgroups))
        weights = np.array([unit[a] - unit[b] for a, b in pairs]).reshape(-1, len(unit))
        rows = self._summaries(analysis, weights, checked_options(ci_prob, ci_kind, threshold))
        labels = [f"{self.subgroups[a]} - {self.subgroups[b]}" for a, b in pairs]
        return pd.DataFrame(rows, pd.Index(labels, name="contrast"), list(COLUMNS), dtype=float)

    def _summaries(
        self, analysis: str, weights: Array, options: tuple[float, str, float]
    ) -> list[list[float]]:
        choice("analysis", analysis, self.analyses)
        cut, analyst1, prevalence = (
            self.draws["cut"],
            self.draws["analyst1"],
            np.array(self.shares),
        )
        error: Callable[[Array], float] = mean_error
        shared = np.zeros(len(weights))
        if analysis == "plug_in":
            draws = plug_in(cut, analyst1.mean(), prevalence)
            shared = np.abs(weights @ regression_step(cut, prevalence)) * mean_error(analyst1)
        else:
            draws = self.draws[analysis]
        if analysis == "cut":
            error = partial(cut_mean_error, averages=cut @ prevalence, analyst1=analyst1)
        return [
            summarize(draws @ row, error, *options, extra)
            for row, extra in zip(weights, shared, strict=True)
        ]

    def save(self, path: PathLike) -> None:
        """Write one netCDF file for `load_fit`, atomically and with no per-patient variable."""
        from cutbayes.results.saving import save

        save(self, path)

    def priors(self) -> pd.DataFrame:
        """The `prior` of each analyst's variables, read from the models, and its `meaning`."""
        if "priors" not in self.tables:
            raise CutBayesError("This fit holds no models, so its priors are not known.")
        return self._table("priors")

    def _printed(self) -> pd.DataFrame:
        table = self.summary().rename(columns={"mean": "estimate"})
        return table.assign(resolution=table.filter(like="mcse").max(axis=1))
