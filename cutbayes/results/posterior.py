"""The result of `fit`, `cut_models` and `cut_draws`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, probability
from cutbayes.compat import InferenceData, groups_of
from cutbayes.configs import CutConfig
from cutbayes.cut.closed_form import closed_form_moments
from cutbayes.cut.matching import plug_in, regression_step
from cutbayes.cut.precision import cut_mean_error, mean_error
from cutbayes.errors import CutBayesError, InputError, listing, warn
from cutbayes.files import PathLike
from cutbayes.results.base import Result
from cutbayes.results.measures import DIFFERENCE, MEASURES, OF_TRIAL, measure_for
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
    analyst1
        Analyst 1's own ArviZ object.
    analyst2
        Analyst 2's, before any cut.
    closed_form
        `.mean` and `.cov`.
    """

    config: CutConfig
    idata: InferenceData
    analyst1: InferenceData
    analyst2: InferenceData
    draws: Mapping[str, Array]  # (chain, draw, ...), named as in docs/stored-format.md
    # The variables that are not saved, by attribute.
    per_patient: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    models: "ModelPair | None" = None  # the user's own, for sweeps and predictive checks

    @property
    def analyses(self) -> tuple[str, ...]:
        of_trial = (name for name in OF_TRIAL if name in self.draws)
        return ("cut", "plug_in", "analyst2", *of_trial)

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
        threshold: float | None = None,
        measure: str = DIFFERENCE,
    ) -> pd.DataFrame:
        """One row per subgroup, then "Overall".

        Parameters
        ----------
        analysis : {"cut", "plug_in", "analyst2", "trial_only", "unshrunk"}
            "plug_in" fixes the overall effect at Analyst 1's mean, so its intervals leave out that
            uncertainty. A fit with shrinkage has "unshrunk", the trial alone without it.
        ci_prob : float
        ci_kind : {"eti", "hdi"}
            Equal-tailed, or the shortest interval.
        threshold : float
            `prob_above` is the probability of an effect above it: by default 0, or 1 for a ratio.
        measure : {"difference", "control", "treated", "ratio", "odds_ratio", "hazard_ratio"}
            "control" and "treated" are each arm's expected outcome, and the hazard ratio is the
            average one up to the horizon. All but the difference need a shift for each source.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower`, `upper`, `prob_above`, and the Monte Carlo errors `mcse_mean`,
            `mcse_lower` and `mcse_upper`.
        """
        null = measure_for(measure, self.config, self.about, analysis).null
        options = checked_options(ci_prob, ci_kind, null if threshold is None else threshold)
        if measure != DIFFERENCE:
            return self._of_measure(analysis, measure, options)
        rows = self._summaries(analysis, np.eye(len(self.subgroups)), options)
        analyst1 = self.draws["analyst1"]
        if analysis == "cut":
            overall = summarize(analyst1, mean_error, *options)
        elif analysis == "plug_in":
            value, error = analyst1.mean(), mean_error(analyst1)
            overall = [value, 0.0, value, value, float(value > options[2]), error, error, error]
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
        """`summary` for the difference between each pair of a factor's levels, labelled "A - B"."""
        labels, weights = self._pairs
        rows = self._summaries(analysis, weights, checked_options(ci_prob, ci_kind, threshold))
        return pd.DataFrame(rows, labels, list(COLUMNS), dtype=float)

    def curves(self, analysis: str = "cut", *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Each arm's standardized survival: `mean`, `lower` and `upper` by subgroup, arm and time.

        The times are the limits of the model's periods, and the bands are pointwise.
        """
        needs = measure_for("hazard_ratio", self.config, self.about, analysis).needs
        curves = np.concatenate(self._derived(analysis, needs))
        tails = (1 + probability("ci_prob", ci_prob) * np.array([-1, 1])) / 2
        columns = np.array([curves.mean(axis=0), *np.quantile(curves, tails, axis=0)])
        columns = np.insert(columns, 0, 1.0, axis=-1).reshape(3, -1)
        assert self.about is not None
        levels = [self._rows, ["control", "treated"], self.about["times"]]
        index = pd.MultiIndex.from_product(levels, names=["subgroup", "arm", "time"])
        return pd.DataFrame(columns.T, index, ["mean", "lower", "upper"])

    def _derived(self, analysis: str, name: str) -> Array:
        """(chain, draw, row, ...), with the overall row last. The cut's is the trial's own."""
        key = f"{choice('analysis', analysis, self.analyses)}_{name}"
        if key not in self.draws or f"analyst1_{name}" not in self.draws:
            raise InputError("The first release did not save each arm's outcome. Fit it again.")
        overall = np.einsum("r,cdr...->cd...", self.shares, self.draws[key])[:, :, None]
        overall = self.draws[f"analyst1_{name}"] if analysis == "cut" else overall
        return np.concatenate([self.draws[key], overall], axis=2)

    def _of_measure(
        self, analysis: str, name: str, options: tuple[float, str, float]
    ) -> pd.DataFrame:
        measure = MEASURES[name]
        *rows, overall = np.moveaxis(measure.of(self._derived(analysis, measure.needs)), -1, 0)
        summaries = [summarize(row, self._error(analysis), *options) for row in rows]
        table = pd.DataFrame(
            [*summaries, summarize(overall, mean_error, *options)], self._rows, list(COLUMNS)
        )
        if len(wild := table.index[measure.is_ratio & (table["mcse_mean"] > table["mean"] / 10)]):
            warn(
                f"A few draws decide the mean {name} in {listing(wild)}, where an arm has few "
                "events. Report its interval alone, or use shrinkage or measure='difference'."
            )
        return table

    def _moments(self, analysis: str, measure: str) -> tuple[Array, Array, Array]:
        own = measure_for(measure, self.config, self.about, analysis)
        if measure == DIFFERENCE:
            draws = self._effects(analysis)
        else:
            draws = own.scaled(own.of(self._derived(analysis, own.needs)))[..., :-1]
        draws = np.concatenate(draws)
        return draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)), np.full(len(draws.T), np.inf)

    def _effects(self, analysis: str) -> Array:
        if choice("analysis", analysis, self.analyses) != "plug_in":
            return self.draws[analysis]
        return plug_in(self.draws["cut"], self.draws["analyst1"].mean(), np.array(self.shares))

    def _error(self, analysis: str) -> Callable[[Array], float]:
        if analysis != "cut":
            return mean_error
        averages = self.draws["cut"] @ np.array(self.shares)
        return partial(cut_mean_error, averages=averages, analyst1=self.draws["analyst1"])

    def _summaries(
        self, analysis: str, weights: Array, options: tuple[float, str, float]
    ) -> list[list[float]]:
        draws, error, shared = (
            self._effects(analysis),
            self._error(analysis),
            np.zeros(len(weights)),
        )
        if analysis == "plug_in":
            step = regression_step(self.draws["cut"], np.array(self.shares))
            shared = np.abs(weights @ step) * mean_error(self.draws["analyst1"])
        return [
            summarize(draws @ row, error, *options, extra)
            for row, extra in zip(weights, shared, strict=True)
        ]

    def departures(self) -> pd.DataFrame:
        """Under "robust" borrowing, the `probability` that each subgroup of each source departs
        from that source's shift, and its Monte Carlo error `mcse`.

        The prior probability is 1/2, and a subgroup with no patients in the source is NaN. The
        shift is estimated too, so if the subgroups split into two camps either may be the one that
        departs. `distortions` has the sizes.
        """
        posterior = groups_of(self.idata)["posterior"]
        if not (self.config.borrowing_method.gives_way and "departure_latent" in posterior):
            raise InputError(
                "departures() needs a fit with external controls and borrowing='robust'. For any "
                "other, see distortions()."
            )
        departs = (posterior["departure"] != 0).astype(float).stack(cell=("source", "subgroup"))
        rows = [(own.mean(), mean_error(own)) for own in np.moveaxis(departs.to_numpy(), -1, 0)]
        table = pd.DataFrame(rows, departs.indexes["cell"], ["probability", "mcse"])
        if "distortions" in self.tables:
            table[self.distortions()["estimate"].reindex(table.index).isna()] = np.nan
        return table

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
