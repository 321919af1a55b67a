"""The conventional analysis of a study: the trial alone, row by row, as a paper prints it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice
from cutbayes.conventional import inference, reasons
from cutbayes.conventional.effect import Effect, Sample
from cutbayes.errors import InputError
from cutbayes.families import Family
from cutbayes.labels import OVERALL
from cutbayes.model.measures import Pair, require_a_ratio
from cutbayes.results.about import CONVENTIONAL, HAZARD_RATIO, count_clusters
from cutbayes.results.notes import NOTE, with_notes
from cutbayes.results.subject import Arms
from cutbayes.results.summaries import View
from cutbayes.results.tables import Tables
from cutbayes.study.columns import covariate_terms
from cutbayes.study.records import Records, Study

INTERACTION = "p_interaction"
_NEEDS_PATIENTS = "This conventional analysis needs the patients. Pass study=."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Conventional(Tables):
    def conventional(
        self,
        measure: str | None = None,
        *,
        treated: Arms = None,
        control: Arms = None,
        ci_prob: float = 0.95,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """The trial alone, row by row, as a protocol would analyse it.

        It has `estimate`, `lower`, `upper`, `p_value`, and each factor's `p_interaction`. If a
        figure is missing or infinite, a further column, `note`, says why. The default measure is
        the difference. For survival it is Cox's hazard ratio over all follow-up, with the log-rank
        test, which is cause-specific if events compete. For an ordinal outcome it is the
        proportional odds ratio. The study's `strata` stratify the overall row, and its covariates
        adjust a continuous outcome. With visits each row is a mixed model, and with clusters its
        variance is robust. docs/reports.md has the methods.

        With a `threshold`, `p_value` is the two-sided test of that value of the measure, and
        `prob_above` is as in `Estimate.summary`.
        """
        comparisons, tables = self.comparisons(treated, control), []
        view = View(self._conventional_measure(measure), threshold, ci_prob).checked(self.about)
        for pair in comparisons.pairs:
            table = self.conventional_intervals(view, pair)
            by_factor = self.conventional_interactions(view.measure, pair)
            tests = {row: by_factor[name] for name, rows in self.factors.items() for row in rows}
            untested = {row: reasons.TOO_FEW_LEVELS for row, p in tests.items() if np.isnan(p)}
            notes = [
                ". ".join(filter(None, [note, untested.get(row)]))
                for row, note in table.pop(NOTE).items()
            ]
            tables.append(table.assign(p_interaction=pd.Series(tests), note=notes))
        table = pd.concat(tables).set_axis(comparisons.index(self._rows))
        if table[NOTE].str.startswith(reasons.NOT_POSITIVE).any():
            require_a_ratio(table["estimate"].notna().to_numpy())
        return with_notes(table, table.pop(NOTE))

    def conventional_intervals(self, view: View, pair: Pair) -> pd.DataFrame:
        """`conventional` for one pair, with a `note` and with no test of interaction."""
        (measure, threshold, ci_prob), scale = view, view.scale
        effects = self.conventional_effects(measure, pair)
        table = inference.intervals(effects, measure, ci_prob)
        for column in ("estimate", "lower", "upper"):
            table[column] = scale.unscaled(table[column].to_numpy()).clip(*self._limits(scale))
        if threshold is not None:
            z = inference.statistic(effects, measure)(scale.scaled(np.array(threshold)))
            table = table.assign(**inference.margin_tests(z, effects["degrees"].to_numpy()))
        is_unbounded = (effects[NOTE] == "") & np.isinf(table["upper"])
        return table.assign(note=effects[NOTE].mask(is_unbounded, reasons.TOO_FEW_PATIENTS))

    def conventional_interactions(self, measure: str, pair: Pair) -> dict[str, float]:
        """Each factor's p-value."""
        effects = self.conventional_effects(measure, pair)
        if INTERACTION in effects:
            return {factor: effects[INTERACTION][rows[0]] for factor, rows in self.factors.items()}
        return {
            factor: inference.interaction(effects[self._rows.isin(rows) & self._is_level], measure)
            for factor, rows in self.factors.items()
        }

    def has_conventional(self, measure: str, pair: Pair) -> bool:
        """A saved fit has it only against the control arm, and the earliest ones not at all."""
        is_known = self.study is not None or pair[0] in self._conventional
        return is_known and measure in self.about.measures

    def conventional_effects(self, measure: str, pair: Pair) -> pd.DataFrame:
        """Each row's `Effect`, with its counts."""
        table = self._conventional_against(pair[0]).xs(self._conventional_measure(measure))
        return table.xs(self.arms[pair[1]]).loc[self._rows]

    def _conventional_measure(self, measure: str | None) -> str:
        if not (known := self.about.measures):
            raise InputError(_NEEDS_PATIENTS)
        return choice("The conventional measure", measure or known[0], known)

    def _conventional_against(self, control: int) -> pd.DataFrame:
        """It is computed once, on demand."""
        if control not in self._conventional:
            if not self.study:
                raise InputError(_NEEDS_PATIENTS)
            self._conventional[control] = conventional_effects(self.study, control)
        return self._conventional[control]

    def table(self, name: str) -> pd.DataFrame:
        if name == CONVENTIONAL and self.study:
            return self._conventional_against(0).copy()
        return super().table(name)

    @cached_property
    def _conventional(self) -> dict[int, pd.DataFrame]:
        """By control arm."""
        return {0: self.tables[CONVENTIONAL]} if CONVENTIONAL in self.tables else {}


def conventional_effects(study: Study, control: int = 0) -> pd.DataFrame:
    """Every measure's `Effect` of each arm in each row, with each arm's patients and events."""
    family, trial, lines = study.outcome_family, study.records.of_source(0), {}
    for treated in (arm for arm in range(len(study.arms)) if arm != control):
        everyone = _sample(trial, treated)
        is_seen = trial.has_outcome | ~np.isnan(everyone.earlier).all(axis=1)
        is_compared = np.isin(trial.arm, (control, treated)) & is_seen
        samples = {
            row: everyone._replace(stratum=strata).take(members & is_compared)
            for row, members, strata in _rows(study, trial)
        }
        effects = {row: _effects(family, sample) for row, sample in samples.items()}
        for measure in family.measures:
            by_row = {row: each[measure] for row, each in effects.items()}
            tests = _clustered_interactions(study, by_row, measure) if everyone.is_clustered else {}
            for row, effect in by_row.items():
                line = effect._asdict() | _counts(family, samples[row], measure)
                lines[measure, study.arm_keys[treated], row] = line | tests.get(row, {})
    index = pd.MultiIndex.from_tuples(lines, names=["measure", "treated", "subgroup"])
    return pd.DataFrame(list(lines.values()), index).drop(columns="errors")


def _sample(trial: Records, treated: int) -> Sample:
    size = len(trial.arm)
    return Sample(
        treated=trial.arm == treated,
        outcome=trial.outcome,
        time=trial.time,
        entry=np.zeros(size) if trial.entry is None else trial.entry,
        stratum=np.zeros(size, int),
        covariates=covariate_terms(trial.covariates, size, size).values.T,
        earlier=np.zeros((size, 0)) if trial.earlier is None else trial.earlier,
        clusters=np.asarray(trial.cluster) if count_clusters(trial) else np.zeros(0, int),
    )


def _clustered_interactions(
    study: Study, effects: dict[str, Effect], measure: str
) -> dict[str, dict[str, float]]:
    """They are kept with each factor's rows, since nothing about a cluster is stored."""
    tests: dict[str, dict[str, float]] = {}
    for rows in study.factors.values():
        levels = [effects[row] for row in rows if row not in study.missing_rows]
        p_value = inference.clustered_interaction(levels, effects[OVERALL], measure)
        tests |= {row: {INTERACTION: p_value} for row in rows}
    return tests


def _rows(study: Study, trial: Records) -> Iterator[tuple[str, Array, Array]]:
    """Each row's patients and strata. A smooth factor's rows take those nearest their peaks."""
    everyone = np.ones(len(trial.arm), bool)
    for factor, rows in zip(trial.factors, study.factors.values(), strict=True):
        nearest = factor.indicators.argmax(axis=0)
        yield from ((row, nearest == level, everyone) for level, row in enumerate(rows))
    yield OVERALL, everyone, everyone if trial.strata is None else trial.strata


@np.errstate(all="ignore")  # an arm with no events has an infinite log
def _effects(family: Family, sample: Sample) -> dict[str, Effect]:
    measures, last = family.measures, sample.take(~np.isnan(sample.outcome))
    if last.treated.all() or not last.treated.any():
        return dict.fromkeys(measures, Effect(note=reasons.LACKS_AN_ARM))
    if not last.totals().all(axis=0).any():
        return dict.fromkeys(measures, Effect(note=reasons.NO_SHARED_STRATUM))
    otherwise = dict.fromkeys(measures, Effect(note=reasons.NOT_CONVENTIONAL))
    return otherwise | family.conventional(sample)


def _counts(family: Family, sample: Sample, measure: str) -> dict[str, float]:
    """A hazard ratio uses all follow-up, so its events are not counted only to the horizon."""
    time = np.zeros_like(sample.time) if measure == HAZARD_RATIO else sample.time
    events, counts = family.counted(sample.outcome, time).get("events"), {}
    for name, arm in (("control", ~sample.treated), ("treated", sample.treated)):
        counts[f"n_{name}"] = arm.sum()
        if events is not None:
            counts[f"events_{name}"] = events[arm].sum()
    return counts
