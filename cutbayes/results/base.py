"""What a fit and an estimate have in common.

A `Result` is built up by its jobs: its `Subject`, its `Tables`, the `Conventional` analysis, and
here the model's effects. Draws and normal estimates each answer the questions that raise
NotImplementedError below, and every summary is written from their answers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cutbayes.arguments import Array, choice
from cutbayes.conventional import inference, reasons
from cutbayes.conventional.effect import satterthwaite
from cutbayes.errors import InputError
from cutbayes.labels import OVERALL
from cutbayes.model.measures import DIFFERENCE, MEASURES, Measure, Pair
from cutbayes.results import printing
from cutbayes.results.about import CONVENTIONAL, HAZARD_RATIO, TRIAL_ONLY, UNSHRUNK
from cutbayes.results.conventional import Conventional
from cutbayes.results.notes import NOTE, with_notes
from cutbayes.results.subject import Arms as Arms
from cutbayes.results.subject import Comparisons as Comparisons
from cutbayes.results.summaries import View, level_of_each
from cutbayes.results.words import capitalized

# A log ratio past this is that of an arm with no events.
AT_LIMIT = 20.0
# Of a log ratio, or beside the largest: a standard error below this is round-off.
NO_ERROR = 1e-5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Conventional):
    @property
    def analyses(self) -> tuple[str, ...]:
        """The names that `summary` takes. The first is the main analysis."""
        raise NotImplementedError

    def summary(self, *analysis: Any, **options: Any) -> pd.DataFrame:
        raise NotImplementedError

    def moments(
        self, analysis: str, measure: str, pairs: Sequence[Pair]
    ) -> tuple[Array, Array, Array]:
        """The effects of each pair in turn, their covariance, and their degrees of freedom.

        Each pair has its rows and then the overall one. A ratio is its logarithm.
        """
        raise NotImplementedError

    def widths(self, analysis: str) -> Array:
        """Of the 95% intervals of the differences, laid out as in `moments`."""
        raise NotImplementedError

    def _resolution(self, table: pd.DataFrame, measure: Measure) -> pd.Series:
        """For each line of a summary, the size past which its digits mean nothing."""
        raise NotImplementedError

    @property
    def measures(self) -> tuple[str, ...]:
        """Those that the main analysis can give."""

        def has(measure: str) -> bool:
            try:
                self.moments(self.main, measure, self.comparisons().pairs)
            except InputError:
                return False
            return True

        return tuple(filter(has, MEASURES))

    @property
    def main(self) -> str:
        return self.analyses[0]

    @property
    def unshrunk(self) -> str:
        """The name of the main analysis, or of the one without its shrinkage."""
        return UNSHRUNK if UNSHRUNK in self.analyses else self.main

    @property
    def unaided(self) -> str:
        """The same without any external controls too, if the result has such an analysis."""
        has_it = self.borrows and self.trial_alone in self.analyses
        return self.trial_alone if has_it else self.unshrunk

    @property
    def usual_analyses(self) -> list[str]:
        """Those that plots and reports show, unless they are asked for others."""
        return list(dict.fromkeys([self.main, self.unshrunk, self.unaided]))

    @property
    def is_always_shrunk(self) -> bool:
        """The first release saved a fit with shrinkage with no analysis that lacks it."""
        return bool(self.model.shrinkage) and UNSHRUNK not in self.analyses

    @property
    def with_and_without_borrowing(self) -> tuple[str, str]:
        """Two analyses that differ in nothing else. Release 0.3 shrank its "trial_only" too."""
        return self.unshrunk if self.trial_alone == TRIAL_ONLY else self.main, TRIAL_ONLY

    def _contrasts(
        self, view: View, compared: Comparisons, summarized: Callable[[Pair, Array], pd.DataFrame]
    ) -> pd.DataFrame:
        """Of each two levels of a factor. `summarized` takes weights, (contrast, row)."""
        levels = [each for rows in self.factors.values() for each in combinations(rows, 2)]
        weights = np.zeros((len(levels), len(self._rows)))
        for line, rows in zip(weights, levels, strict=True):
            line[self._rows.get_indexer(rows)] = 1, -1
        sign = " / " if view.scale.is_ratio else " - "
        labels = pd.Index([sign.join(rows) for rows in levels], name="contrast")
        table = pd.concat(summarized(pair, weights) for pair in compared.pairs)
        notes = np.where(table["upper"].isna(), reasons.LEVEL_HAS_NO_INTERVAL, table.pop(NOTE))
        return with_notes(table.set_axis(compared.index(labels)), notes)

    def heterogeneity(
        self,
        analysis: str | None = None,
        *,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
    ) -> pd.DataFrame:
        """For each factor, a Wald test that its levels share one effect.

        Beside the `p_value` is the prevalence-weighted `sd` of the estimated effects. Ratios are
        compared as logs, and equal ratios can have unequal differences. A row for missing values is
        no level, and is left out. The default `analysis` has no shrinkage, which would hide the
        differences that are tested. A log ratio is far from normal in a level with an empty cell,
        which therefore enters by its score statistic.
        """
        compared, lines = self.comparisons(treated, control), []
        choice("measure", measure, MEASURES)
        for pair in compared.pairs:
            lines += self._heterogeneity(analysis or self.unshrunk, measure, pair)
        index = compared.index(pd.Index(list(self.factors), name="factor"))
        table = pd.DataFrame(lines, index, ["p_value", "sd"])
        notes = np.where(table["sd"].isna(), "Too few finite effects for an sd", "")
        return with_notes(table, np.where(table["p_value"].isna(), reasons.TOO_FEW_LEVELS, notes))

    def interactions(self, analysis: str, measure: str, pair: Pair) -> dict[str, float]:
        """Each factor's p-value, in any of the `analyses` or in the conventional one."""
        if analysis == CONVENTIONAL:
            return self.conventional_interactions(measure, pair)
        lines = self._heterogeneity(analysis, measure, pair)
        return {factor: p_value for factor, (p_value, _) in zip(self.factors, lines, strict=True)}

    def _heterogeneity(self, analysis: str, measure: str, pair: Pair) -> list[tuple[float, float]]:
        effects, cov, degrees = self.moments(analysis, measure, [pair])
        is_level, is_finite, is_normal = self._testable(analysis, measure, pair)
        lines, of_clusters = [], degrees[-1] if self.about.clusters else np.inf
        for rows in self.factors.values():
            members = self._rows.isin(rows) & is_level
            by_wald, by_score = members & is_normal, None
            if (members & ~is_normal).any() and self.has_conventional(measure, pair):
                by_score = self.conventional_effects(measure, pair)[members & ~is_normal]
            moments = effects[by_wald], cov[np.ix_(by_wald, by_wald)], degrees[by_wald]
            p_value = inference.wald_interaction(*moments, by_score, measure, of_clusters)
            finite = np.flatnonzero(members & is_finite)
            lines.append((p_value, _weighted_sd(effects[finite], np.take(self.shares, finite))))
        return lines

    def standing_out(self, analysis: str, measure: str, pair: Pair, level: float) -> list[str]:
        """The rows that differ from the overall effect, by tests that hold together at `level`.

        A row is set against the prevalence-weighted mean of its factor's. For a difference that is
        the overall effect. An overall ratio is no such mean, and can differ from rows that agree.
        """
        effects, cov, degrees = self.moments(analysis, measure, [pair])
        is_level, _, is_normal = self._testable(analysis, measure, pair)
        used = np.flatnonzero(is_level & is_normal)
        factor = {row: name for name, rows in self.factors.items() for row in rows}
        of_used = np.array([factor[row] for row in self._rows[used]])
        shares = np.where(of_used[:, None] == of_used, np.take(self.shares, used), 0.0)
        weights = np.eye(len(used)) - shares / shares.sum(axis=1, keepdims=True)
        has_others = np.count_nonzero(shares, axis=1) > 1
        if not has_others.any():
            return []
        weights, cov = weights[has_others], cov[np.ix_(used, used)]
        of_contrasts = weights @ cov @ weights.T
        z = np.abs(weights @ effects[used]) / np.sqrt(np.diag(of_contrasts))
        degrees = satterthwaite(weights**2 * np.diag(cov), degrees[used])
        limit = stdtrit(degrees, (1 + level_of_each(of_contrasts, level)) / 2)
        return self._rows[used[has_others][z > limit]].tolist()

    def _testable(self, analysis: str, measure: str, pair: Pair) -> tuple[Array, Array, Array]:
        """For each row: whether it is a level with an estimate, a finite one, and a normal one."""
        effects, cov, _ = self.moments(analysis, measure, [pair])
        is_level = self.assessed([pair]) & self._is_level & ~np.isnan(effects)
        is_finite = ~at_limit(effects, np.sqrt(np.diag(cov)), MEASURES[measure])
        return is_level, is_finite, is_finite & ~self._has_empty_cell(analysis, measure, pair)

    def _has_empty_cell(self, analysis: str, measure: str, pair: Pair) -> Array:
        """For each row's ratio, unless external controls or shrinkage fill the cell."""
        unaided = [self.trial_alone] if self.borrows else [self.trial_alone, self.unshrunk]
        is_unaided = analysis in unaided
        if not (is_unaided and MEASURES[measure].is_ratio and self.has_conventional(measure, pair)):
            return np.zeros(len(self._rows), bool)
        return self.conventional_effects(measure, pair)[NOTE].isin(reasons.EMPTY_CELLS).to_numpy()

    def printout(self, view: View) -> str:
        """The main analysis as a person reads it, with the checks that need attention."""
        tables, remarks = {}, []
        for pair in self.comparisons().pairs:
            words = self.words.between([pair])
            what = words.comparison(view.measure) if self.about.is_known else "effect"
            for analysis, how in self._printed_as.items():
                (table,) = by_pair(self, analysis, view, [pair])
                table["resolution"] = self._resolution(table, view.scale)
                tables[capitalized(what) + how] = table.rename(index=words)
            if self.has_conventional(HAZARD_RATIO, pair):
                remarks.append(self._overall_hazard_ratio(pair, view.ci_prob))
        remarks += self.remarks()
        return printing.as_text(tables, self.checks(), remarks, view.reference, view.ci_prob)

    def _overall_hazard_ratio(self, pair: Pair, ci_prob: float) -> str:
        overall = self.conventional_intervals(View(HAZARD_RATIO, None, ci_prob), pair).loc[OVERALL]
        text = printing.in_a_sentence(overall, printing.ratio)
        if not np.isnan(overall["p_value"]):
            text += f", {printing.p_equals(overall['p_value'])}"
        what = self.words.between([pair]).comparison(HAZARD_RATIO, is_conventional=True)
        return f"Overall, the {what}, is {text}."

    @property
    def _printed_as(self) -> dict[str, str]:
        """What the titles add, for the main analysis and for any without its shrinkage."""
        if UNSHRUNK not in self.analyses:
            return {self.main: ": with shrinkage" if self.is_always_shrunk else ""}
        is_alone = self.trial_alone == UNSHRUNK and self.borrows
        without = ": trial alone" if is_alone else ": without shrinkage"
        return {self.main: ": with shrinkage", UNSHRUNK: without}

    def __repr__(self) -> str:
        return self.printout(View())


def at_limit(effects: Array, se: Array, measure: Measure) -> Array:
    """Where a normal approximation says nothing, as for the ratio of an arm with no events."""
    if measure.is_ratio:
        return (np.abs(effects) > AT_LIMIT) | (se > AT_LIMIT) | (se < NO_ERROR)
    return se <= NO_ERROR * np.nan_to_num(se, posinf=np.inf).max()


def _weighted_sd(values: Array, weights: Array) -> float:
    if len(values) < 2:
        return np.nan
    shares = weights / weights.sum()
    return float(np.sqrt(shares @ (values - shares @ values) ** 2))


def require_result(result: object) -> Result:
    if type(result).__name__ == "ModularFit":
        raise InputError(
            "This needs a trial's subgroup effects, and a result of modular.sample has none. Use "
            "its summary() and checks(), or give its idata to ArviZ."
        )
    if not isinstance(result, Result):
        raise InputError(f"Expected the result of fit or estimate, not a {type(result).__name__}.")
    return result


def _with_estimate(summary: pd.DataFrame, measure: str) -> pd.DataFrame:
    """A fit's `estimate` is its mean, or for a ratio its median, which inverts with the arms."""
    return summary.rename(columns={"median" if MEASURES[measure].is_ratio else "mean": "estimate"})


def interval_table(
    result: Result, analysis: str | None, ci_prob: float, measure: str = DIFFERENCE, **arms: Arms
) -> pd.DataFrame:
    """`estimate`, `lower` and `upper` of an analysis, by default the main one."""
    table = result.summary(analysis or result.main, ci_prob=ci_prob, measure=measure, **arms)
    return _with_estimate(table, measure)[["estimate", "lower", "upper"]]


def by_pair(
    result: Result, analysis: str, view: View, pairs: Sequence[Pair], simultaneous: bool = False
) -> list[pd.DataFrame]:
    """A summary for each of some pairs that share a control arm, with `estimate` and `note`."""
    if analysis == CONVENTIONAL:
        return [result.conventional_intervals(view, pair) for pair in pairs]
    arms = {"control": result.arms[pairs[0][0]], "treated": [result.arms[arm] for _, arm in pairs]}
    table = result.summary(analysis, simultaneous=simultaneous, **arms, **view._asdict())
    table = _with_estimate(table, view.measure).assign(note=table.get(NOTE, ""))
    return [table] if table.index.nlevels == 1 else [table.xs(arm) for arm in arms["treated"]]
