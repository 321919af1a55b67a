"""The result of `fit`, `cut_models` and `cut_draws`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice, flag, probability
from cutbayes.compat import InferenceData
from cutbayes.conventional import reasons
from cutbayes.cut.closed_form import normal_cut
from cutbayes.cut.matching import plug_in, regression_step
from cutbayes.cut.precision import cut_mean_error, mean_error
from cutbayes.errors import CutBayesError, InputError
from cutbayes.files import PathLike
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Measure, Pair, require_a_ratio
from cutbayes.results.about import TRIAL_ONLY, UNSHRUNK, About, measure_for
from cutbayes.results.base import Arms, Result
from cutbayes.results.notes import with_notes
from cutbayes.results.saving import save
from cutbayes.results.summaries import COLUMNS, View, summarize, widening

# A draw of an empty cell's ratio can be so large that its square overflows.
LARGEST_RATIO = 1e30


class ClosedForm(NamedTuple):
    """The cut's mean and V_cut if both analysts are normal, from their own moments."""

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

    idata: InferenceData
    analyst1: InferenceData
    analyst2: InferenceData
    draws: Mapping[str, Array]  # (chain, draw, ...), named as in docs/stored-format.md
    # The variables that are not saved, by attribute.
    per_patient: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    models: Any = None  # the `ModelPair` of `cut_models`, for sweeps and predictive checks

    @property
    def analyses(self) -> tuple[str, ...]:
        others = (name for name in (TRIAL_ONLY, UNSHRUNK) if name in self.draws)
        return ("cut", "plug_in", "analyst2", *others)

    @property
    def closed_form(self) -> ClosedForm:
        normal, index = normal_cut(self.draws, np.array(self.shares)), self._rows[:-1]
        index = self.comparisons().index(index)
        return ClosedForm(pd.Series(normal.mean, index), pd.DataFrame(normal.cov, index, index))

    def summary(
        self,
        analysis: str = "cut",
        *,
        ci_prob: float = 0.95,
        ci_kind: str = "eti",
        threshold: float | None = None,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """One row per subgroup, then "Overall".

        If a row has no estimate, as when the trial lacks an arm there, a column `note` says why.

        Parameters
        ----------
        analysis : {"cut", "plug_in", "analyst2", "trial_only", "unshrunk"}
            "trial_only" has no external controls and no shrinkage. A fit with shrinkage has
            "unshrunk", the main analysis without it. "plug_in" fixes the overall effect at its
            mean, so its intervals leave out that uncertainty.
        ci_prob : float
        ci_kind : {"eti", "hdi"}
            Equal-tailed, or the shortest interval.
        threshold : float
            `prob_above` is the probability of an effect above it: by default 0, or 1 for a ratio.
        measure : str
            "difference", "ratio", "odds_ratio", "win_odds" of an ordinal outcome, or
            "hazard_ratio", the average one up to the horizon. "control" and "treated" are each
            arm's expected outcome. The paper's pooled cut has only the difference.
        treated, control : arm, optional
            Any two arms. With several treated arms and no `treated`, or with a list of them, the
            table has a first index level, "treated".
        simultaneous : bool
            Widen the subgroups' intervals until they hold together, over all the arms in the table.

        Returns
        -------
        DataFrame
            `mean`, `median`, `sd`, `lower`, `upper`, `prob_above`, and the Monte Carlo errors
            `mcse_mean`, `mcse_lower` and `mcse_upper`. Report a ratio by its median.
        """
        view, lines = View(measure, threshold, ci_prob).checked(self.about), []
        compared = self.comparisons(treated, control)
        for pair in compared.pairs:
            overall, shared = self.effects(analysis, measure, pair)[1], 0.0
            if analysis == "plug_in":
                shared = mean_error(self.effects("cut", measure, pair)[1])
            lines += self._summaries(analysis, view, ci_kind, pair, np.eye(len(self.subgroups)))
            lines.append(summarize(overall, mean_error, view, ci_kind, shared))
        table = pd.DataFrame(lines, compared.index(self._rows), list(COLUMNS))
        notes = np.where(table["mean"].isna(), reasons.NOT_POSITIVE, "")
        notes = np.where(self.assessed(compared.pairs), notes, reasons.LACKS_AN_ARM)
        table[notes != ""] = np.nan
        if flag("simultaneous", simultaneous):
            self._stretch(table, self._scaled_draws(analysis, measure, compared.pairs), view)
        return with_notes(table, notes)

    def _stretch(self, table: pd.DataFrame, draws: Array, view: View) -> None:
        """The subgroups' intervals, from their medians, until they hold together."""
        measure = view.scale
        rows = (table.index.get_level_values(-1) != OVERALL) & (table["sd"] > 0).to_numpy()
        centre, *ends = measure.scaled(table.loc[rows, ["median", "lower", "upper"]].to_numpy().T)
        below, above = reach = np.array(ends) - centre
        factor = widening(draws[:, rows] - centre, below, above, view.ci_prob)
        wider = measure.unscaled(centre + factor * reach)
        table.loc[rows, ["lower", "upper"]] = np.clip(wider, *self._limits(measure)).T
        table.loc[rows, ["mcse_lower", "mcse_upper"]] *= factor

    def contrasts(
        self,
        analysis: str = "cut",
        *,
        ci_prob: float = 0.95,
        ci_kind: str = "eti",
        threshold: float | None = None,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
    ) -> pd.DataFrame:
        """`summary` for each pair of a factor's levels: "A - B", or for a ratio "A / B"."""
        view = View(measure, threshold, ci_prob).checked(self.about)

        def summarized(pair: Pair, weights: Array) -> pd.DataFrame:
            lines = self._summaries(analysis, view, ci_kind, pair, weights[:, :-1])
            table = pd.DataFrame(lines, columns=list(COLUMNS), dtype=float)
            table[weights[:, ~self.assessed([pair])].any(axis=1)] = np.nan
            return table.assign(note="")

        return self._contrasts(view, self.comparisons(treated, control), summarized)

    def curves(self, analysis: str = "cut", *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Each arm's standardized survival: `mean`, `lower` and `upper` by subgroup, arm and time.

        With competing risks it is the event's cumulative incidence. The times are the limits of the
        model's periods, and the bands are pointwise.
        """
        curves = np.concatenate(self._outcomes(analysis, "hazard_ratio"))
        curves = np.insert(curves, 0, 1.0, axis=-1)
        if self.about.causes > 1:
            curves = 1 - curves
        tails = (1 + probability("ci_prob", ci_prob) * np.array([-1, 1])) / 2
        columns = np.array([curves.mean(axis=0), *np.quantile(curves, tails, axis=0)])
        known = [self.assessed([(0, arm)]) for arm in range(len(self.arms))]
        columns[:, ~np.transpose(known)] = np.nan
        levels = [self._rows, self.arms, self.about.times]
        index = pd.MultiIndex.from_product(levels, names=["subgroup", "arm", "time"])
        table = pd.DataFrame(columns.reshape(3, -1).T, index, ["mean", "lower", "upper"])
        return with_notes(table, np.where(table["mean"].isna(), reasons.LACKS_AN_ARM, ""))

    def effects(self, analysis: str, measure: str, pair: Pair) -> tuple[Array, Array]:
        """The rows' draws, (chain, draw, row), and the overall ones: in the cut, Analyst 1's."""
        if choice("measure", measure, MEASURES) != DIFFERENCE:
            values = self._measured(analysis, measure, pair)
            # Another analysis, or one arm of several, stands beside the rest with its notes.
            if analysis == "cut" and np.isnan(values).all():
                others = [self._measured("cut", measure, p) for p in self.comparisons().pairs]
                require_a_ratio(~np.isnan(others))
            return values[..., :-1], values[..., -1]
        shares, is_plug_in = np.array(self.shares), analysis == "plug_in"
        rows = self.draws["cut" if is_plug_in else choice("analysis", analysis, self.analyses)]
        overall = self.draws["analyst1"] if is_plug_in or analysis == "cut" else rows @ shares

        def between(draws: Array) -> Array:
            """From each treated arm's difference from the control."""
            by_arm = [0, *(np.moveaxis(draws, 2, 0) if len(self.arms) > 2 else [draws])]
            return np.asarray(by_arm[pair[1]] - by_arm[pair[0]])

        rows, overall = between(rows), between(overall)
        if is_plug_in:
            return plug_in(rows, overall.mean(), shares), np.full_like(overall, overall.mean())
        return rows, overall

    def _measured(self, analysis: str, measure: str, pair: Pair) -> Array:
        """(chain, draw, row and overall), from the arms' outcomes."""
        scale, outcomes = self._measure(analysis, measure), self._outcomes(analysis, measure)
        if measure == "odds_ratio" and scale.needs == "arms":
            # The cut can move a rare draw just past certainty.
            outcomes = np.where((outcomes < 0) | (outcomes > 1), np.nan, outcomes)
        values = scale.between(outcomes, pair)
        if not scale.is_ratio:
            return values
        is_positive = not self.about.has_negative_outcomes
        return _given_a_ratio(values, is_positive).clip(1 / LARGEST_RATIO, LARGEST_RATIO)

    def _measure(self, analysis: str, name: str) -> Measure:
        is_built_in = self.kind == "fit" or "cut_arms" in self.draws
        if choice("analysis", analysis, self.analyses) == self.trial_alone:
            analysis = TRIAL_ONLY
        return measure_for(name, self.model, self.about if is_built_in else About(), analysis)

    def _outcomes(self, analysis: str, measure: str) -> Array:
        """What a measure needs, (chain, draw, row and overall, arm, ...)."""
        needs = self._measure(analysis, measure).needs
        if (rows := self.draws.get(f"{analysis}_{needs}")) is None:
            raise InputError("This fit was saved without each arm's outcome. Fit it again.")
        overall = np.tensordot(self.shares, rows, (0, 2))[:, :, None]
        last = self.draws[f"analyst1_{needs}"] if analysis == "cut" else overall
        return np.concatenate([rows, last], 2)

    def moments(
        self, analysis: str, measure: str, pairs: Sequence[Pair]
    ) -> tuple[Array, Array, Array]:
        draws = self._scaled_draws(analysis, measure, pairs)
        return draws.mean(axis=0), np.cov(draws.T), np.full(draws.shape[1], np.inf)

    def widths(self, analysis: str) -> Array:
        draws = self._scaled_draws(analysis, DIFFERENCE, self.comparisons().pairs)
        return np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)

    def _scaled_draws(self, analysis: str, measure: str, pairs: Sequence[Pair]) -> Array:
        """(draw, effect), with the overall draws repeated or cut to the number of the rows'."""
        parts = []
        for pair in pairs:
            rows, overall = self.effects(analysis, measure, pair)
            parts += [rows, np.resize(overall, rows.shape[:2])]
        return MEASURES[measure].scaled(np.concatenate(np.dstack(parts)))

    def _summaries(
        self, analysis: str, view: View, ci_kind: str, pair: Pair, weights: Array
    ) -> list[list[float]]:
        """Of weighted sums of the rows, on the scale where effects are compared."""
        measure = view.scale
        effects = self.effects(analysis, view.measure, pair)[0]
        shares = np.array(self.shares)
        error: Callable[[Array], float] = mean_error
        shared, scaled = np.zeros(len(weights)), measure.scaled(effects)
        if analysis in ("cut", "plug_in"):
            rows, first = self.effects("cut", DIFFERENCE, pair)
            if analysis == "plug_in":
                shared = np.abs(weights @ regression_step(rows, shares)) * mean_error(first)
            else:
                error = partial(cut_mean_error, averages=rows @ shares, analyst1=first)
        lines = []
        for row, extra in zip(weights, shared, strict=True):
            draws = measure.unscaled(scaled[..., row != 0] @ row[row != 0])
            lines.append(summarize(draws, error, view, ci_kind, extra))
        return lines

    def save(self, path: PathLike) -> None:
        """Write one netCDF file for `load_fit`, atomically and with no per-patient variable."""
        groups = {name: getattr(self, name) for name in ("idata", "analyst1", "analyst2")}
        save(path, self, self.draws, groups, self.per_patient)

    def priors(self) -> pd.DataFrame:
        """The `prior` of each analyst's variables, and its `meaning`."""
        if "priors" not in self.tables:
            raise CutBayesError("This fit holds no models, so its priors are not known.")
        return self.table("priors")

    def _resolution(self, table: pd.DataFrame, measure: Measure) -> pd.Series:
        return table.filter(like="mcse").max(axis=1)


def _given_a_ratio(ratios: Array, is_positive: bool) -> Array:
    """Draws (chain, draw, row) are NaN where an arm's mean has strayed to where it has no ratio.

    If the outcome `is_positive`, so are its means, and the row's posterior is conditioned on that:
    its other draws take the place of those. If not, the row has no ratio.
    """
    rows = ratios.reshape(-1, ratios.shape[-1]).T.copy()
    for draws in rows:
        strayed = np.isnan(draws)
        if is_positive and not strayed.all():
            draws[strayed] = np.resize(draws[~strayed], strayed.sum())
        elif strayed.any():
            draws[:] = np.nan
    return rows.T.reshape(ratios.shape)
