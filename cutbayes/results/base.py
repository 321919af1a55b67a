"""What a fit and an estimate have in common."""

import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from itertools import combinations
from typing import Any, TypedDict

import numpy as np
import pandas as pd
import tomli_w

from cutbayes.arguments import Array, choice, probability
from cutbayes.conventional import inference
from cutbayes.conventional.effect import EMPTY_CELLS, NOT_POSITIVE, TOO_FEW_LEVELS, TOO_FEW_PATIENTS
from cutbayes.errors import CutBayesError, InputError, listing, suggestion
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES, Measure, Pair, require_a_ratio
from cutbayes.model.specification import Specification
from cutbayes.results.adjustment import ADJUSTMENT, adjustment_sentence
from cutbayes.results.conventional import CONVENTIONAL, conventional_effects
from cutbayes.results.notes import NOTE, explained, with_notes
from cutbayes.results.summaries import as_text
from cutbayes.study.descriptive import descriptive
from cutbayes.study.records import Study
from cutbayes.version import __version__

OF_TRIAL = ("trial_only", "unshrunk")  # the analyses that no external patient affects
Arms = str | int | Iterable[str | int] | None
_PLAN_HEADER = (
    "# A relative path stands for a data frame: save it under that name, beside this plan.\n\n"
)
_NEEDS_PATIENTS = "This conventional analysis needs the patients. Pass study=."
# A log ratio past this is that of an arm with no events.
AT_LIMIT = 20.0
# Of a log ratio, or beside the largest: a standard error below this is round-off.
NO_ERROR = 1e-5
_version = cache(version)  # which searches the disk


def software_versions(*packages: str) -> dict[str, str]:
    ours = {"cutbayes": __version__, "python": platform.python_version()}
    return ours | {name: _version(name) for name in ("numpy", "scipy", "pandas", *packages)}


class About(TypedDict):
    """What a report says about a study, as plain data with no patient's values."""

    family: str
    estimand: str
    outcome_kind: str  # "number", "event" or "count"
    outcome_range: list[float]  # of an arm's outcome
    measures: list[str]  # that compare two arms, with the conventional default first
    is_linear: bool
    causes: int  # more than 1 if events compete
    horizon: float | None  # of a time to an event
    effect_label: str
    link_scale: str
    likelihood: str
    noise: str | None
    outcome: str
    has_negative_outcomes: bool  # in the trial
    grouped_by: str
    arms: list[str]
    arm_keys: list[str]
    arm_labels: list[str]
    higher_is_better: bool | None
    covariates: list[str]
    strata: list[str]
    sources: list[str]
    notes: list[str]
    left_out: list[list[str | int]]
    fingerprints: dict[str, str]
    factors: dict[str, list[str]]  # empty unless it was loaded with factors=
    smooth: dict[str, list[float]]
    unassessed: dict[str, list[str]]
    extrapolated: dict[str, list[str]]
    missing_rows: list[str]
    labels: dict[str, str]
    time_unit: str | None
    times: list[float]  # survival: the limits of the periods
    arguments: Mapping[str, object] | None


def describe(study: Study) -> About:
    family, records = study.outcome_family, study.records
    times = family.period_limits(records.outcome, records.time, records.source).tolist()
    return {
        "family": family.name,
        "estimand": study.estimand,
        "outcome_kind": family.outcome_kind,
        "outcome_range": list(family.outcome_range),
        "measures": list(family.measures),
        "is_linear": family.linear,
        "causes": family.causes,
        "horizon": study.horizon,
        "effect_label": family.effect_label,
        "link_scale": family.link_scale,
        "likelihood": family.likelihood_name,
        "noise": family.noise_name,
        "outcome": study.outcome,
        "has_negative_outcomes": bool((records.of_source(0).outcome < 0).any()),
        "grouped_by": study.grouped_by,
        "arms": list(study.arms),
        "arm_keys": list(study.arm_keys),
        "arm_labels": list(study.arm_labels),
        "higher_is_better": study.higher_is_better,
        "covariates": list(study.covariates),
        "strata": list(study.strata),
        "sources": list(study.sources),
        "notes": list(study.notes),
        "left_out": [[part.source, part.reason, len(part.rows)] for part in study.removed],
        "fingerprints": dict(study.fingerprints),
        "factors": {name: list(rows) for name, rows in study.factors.items() if study.as_factors},
        "smooth": {name: list(peaks) for name, peaks in study.smooth.items()},
        "unassessed": {row: list(arms) for row, arms in study.unassessed.items()},
        "extrapolated": {row: list(arms) for row, arms in study.extrapolated.items()},
        "missing_rows": list(study.missing_rows),
        "labels": dict(study.labels),
        "time_unit": study.time_unit,
        "times": times,
        "arguments": study.shareable_arguments,
    }


def _is_offered(name: str, model: Specification, about: About) -> bool:
    if MEASURES[name].needs == "curves" and model.censoring != "model":
        return False
    return name in about["measures"] or not MEASURES[name].compares


def measure_for(
    name: str, model: Specification, about: About | None, analysis: str = ""
) -> Measure:
    """The measure, unless this analysis of the built-in model cannot give it."""
    if choice("measure", name, MEASURES) == DIFFERENCE:
        return MEASURES[name]
    if about is None:
        reason = "your own models give only the difference"
    elif analysis == "plug_in":
        reason = "the plug-in distribution has only the difference"
    elif analysis not in OF_TRIAL and not model.cuts_each_arm(bool(about["sources"])):
        reason = (
            "the paper's method fixes only the difference, and leaves the pooled controls' bias "
            "in both arms. Use the default borrowing"
        )
    elif not _is_offered(name, model, about):
        reason = f"that needs {MEASURES[name].requires}"
    else:
        return MEASURES[name].for_kind(about["outcome_kind"])
    raise InputError(f"Each arm's outcome, as measure={name!r} needs it, is not known: {reason}.")


@dataclass(frozen=True)
class Comparisons:
    """The pairs of arms in a table. With `names`, it has a first level for the treated arm."""

    pairs: tuple[Pair, ...]
    names: tuple[str, ...] | None

    def index(self, rows: pd.Index) -> pd.Index:
        if self.names is None:
            return rows
        return pd.MultiIndex.from_product([self.names, rows], names=["treated", rows.name])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    kind: str  # the function that made it
    subgroups: tuple[str, ...]
    model: Specification
    settings: dict[str, Any]  # the arguments, as plain data
    versions: Mapping[str, str]
    study: Study | None
    about: About | None
    shares: tuple[float, ...]  # the prevalence, over the number of factors
    source_terms: tuple[str, ...] = ()  # what the model lets each external source have, in words
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def prevalence(self) -> pd.Series:
        return pd.Series(self.shares, self._rows[:-1], name="prevalence") * len(self.factors)

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        """Each factor's rows. Crossed columns count as one factor."""
        if self.about and self.about["factors"]:
            return {name: tuple(rows) for name, rows in self.about["factors"].items()}
        return {(self.about and self.about["grouped_by"]) or "subgroup": self.subgroups}

    @property
    def arms(self) -> tuple[str, ...]:
        """The names that `treated=` and `control=` take, with the control first."""
        return tuple(self.about["arm_keys"]) if self.about else ("control", "treated")

    @property
    def effect_label(self) -> str:
        return self.about["effect_label"] if self.about else "effect"

    @property
    def is_weighted(self) -> bool:
        return self.model.weights is not None

    @property
    def _rows(self) -> pd.Index:
        return pd.Index([*self.subgroups, OVERALL], name="subgroup")

    @property
    def _missing_rows(self) -> list[str]:
        return self.about["missing_rows"] if self.about else []

    @property
    def analyses(self) -> tuple[str, ...]:
        """The names that `summary` takes. The first is the main analysis."""
        raise NotImplementedError

    @property
    def measures(self) -> tuple[str, ...]:
        """Those that the main analysis can give."""

        def has(measure: str) -> bool:
            try:
                self.moments(self.analyses[0], measure, self.comparisons().pairs)
            except InputError:
                return False
            return True

        return tuple(filter(has, MEASURES))

    def summary(
        self,
        analysis: str = "",
        *,
        ci_prob: float = 0.95,
        measure: str = DIFFERENCE,
        treated: Arms = None,
        control: Arms = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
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

    def comparisons(self, treated: Arms = None, control: Arms = None) -> Comparisons:
        """By default, each treated arm against the control."""
        against = 0 if control is None else self._arm(control, "control")
        if treated is None:
            arms = [arm for arm in range(1, len(self.arms)) if arm != against] or [0]
        else:
            arms = list(dict.fromkeys(self._arm(name, "treated") for name in as_values(treated)))
        if against in arms or not arms:
            raise InputError("treated= must name one or more arms, other than the control.")
        is_one = len(self.arms) == 2 or isinstance(treated, str) or np.isscalar(treated)
        names = None if is_one else tuple(self.arms[arm] for arm in arms)
        return Comparisons(tuple((against, arm) for arm in arms), names)

    def _arm(self, name: object, role: str) -> int:
        spellings = [
            self.arms,
            *([self.about["arm_labels"], self.about["arms"]] if self.about else []),
        ]
        for names in spellings:
            if label_of(name) in names:
                return names.index(label_of(name))
        known = spellings[min(1, len(spellings) - 1)]
        raise InputError(
            f"{role}={name!r} is not an arm of this result.{suggestion(name, known)} It has "
            f"{listing(known)}."
        )

    def assessed(self, pairs: Sequence[Pair]) -> Array:
        """For each pair's rows, and then its overall one: whether the trial has the arms there."""
        lacking = self.about["unassessed"] if self.about else {}
        needed = [{self.arms[arm] for arm in (0, *pair)} for pair in pairs]
        known = [arms.isdisjoint(lacking.get(r, ())) for arms in needed for r in self._rows]
        return np.array(known)

    def _limits(self, measure: Measure) -> tuple[float, float]:
        low, high = self.about["outcome_range"] if self.about else (-np.inf, np.inf)
        return measure.limits(low, high)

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
        no level, and is left out. Shrinkage makes the test conservative. A log ratio is far from
        normal in a level with an empty cell, which therefore enters by its score statistic.
        """
        comparisons, lines = self.comparisons(treated, control), []
        analysis, scale = (
            analysis or self.analyses[0],
            MEASURES[choice("measure", measure, MEASURES)],
        )
        for pair in comparisons.pairs:
            effects, cov, degrees = self.moments(analysis, measure, [pair])
            is_level = self.assessed([pair]) & ~self._rows.isin(self._missing_rows)
            is_level &= ~np.isnan(effects)
            is_finite = ~at_limit(effects, np.sqrt(np.diag(cov)), scale)
            is_normal = is_finite & ~self._has_empty_cell(analysis, measure, pair)
            for rows in self.factors.values():
                members = self._rows.isin(rows) & is_level
                by_wald, by_score = members & is_normal, None
                if (members & ~is_normal).any() and self.has_conventional(measure, pair):
                    by_score = self.conventional_effects(measure, pair)[members & ~is_normal]
                moments = effects[by_wald], cov[np.ix_(by_wald, by_wald)], degrees[by_wald]
                p_value = inference.wald_interaction(*moments, by_score, measure)
                finite = np.flatnonzero(members & is_finite)
                lines.append((p_value, _weighted_sd(effects[finite], np.take(self.shares, finite))))
        index = comparisons.index(pd.Index(list(self.factors), name="factor"))
        table = pd.DataFrame(lines, index, ["p_value", "sd"])
        notes = np.where(table["sd"].isna(), "Too few finite effects for an sd", "")
        return with_notes(table, np.where(table["p_value"].isna(), TOO_FEW_LEVELS, notes))

    def _has_empty_cell(self, analysis: str, measure: str, pair: Pair) -> Array:
        """For each row's ratio, unless external controls or shrinkage fill the cell."""
        is_alone = analysis == "trial_only" or not (self.about and self.about["sources"])
        is_unaided = analysis == "unshrunk" or (is_alone and not self.model.shrinkage)
        if not (is_unaided and MEASURES[measure].is_ratio and self.has_conventional(measure, pair)):
            return np.zeros(len(self._rows), bool)
        return self.conventional_effects(measure, pair)[NOTE].isin(EMPTY_CELLS).to_numpy()

    def conventional(
        self,
        measure: str | None = None,
        *,
        treated: Arms = None,
        control: Arms = None,
        ci_prob: float = 0.95,
    ) -> pd.DataFrame:
        """The trial alone, row by row, as a protocol would analyse it.

        It has `estimate`, `lower`, `upper`, `p_value`, and each factor's `p_interaction`. If a
        figure is missing or infinite, a further column, `note`, says why. The default measure is
        the difference, or for survival Cox's hazard ratio over all follow-up, with the log-rank
        test. That is cause-specific if events compete. The study's `strata` stratify the overall
        row, and its covariates adjust a continuous outcome. docs/reports.md has the methods.
        """
        comparisons, tables = self.comparisons(treated, control), []
        measure, lacks_a_ratio = self._conventional_measure(measure), False
        for pair in comparisons.pairs:
            table = self.conventional_intervals(measure, pair, ci_prob)
            effects, tests = self.conventional_effects(measure, pair), dict[str, float]()
            lacks_a_ratio |= (effects[NOTE] == NOT_POSITIVE).any()
            for rows in self.factors.values():
                levels = effects[self._rows.isin(rows) & ~self._rows.isin(self._missing_rows)]
                tests |= dict.fromkeys(rows, inference.interaction(levels, measure))
            untested = {row: TOO_FEW_LEVELS for row, p_value in tests.items() if np.isnan(p_value)}
            notes = [
                ". ".join(filter(None, [note, untested.get(row)]))
                for row, note in table.pop(NOTE).items()
            ]
            tables.append(table.assign(p_interaction=pd.Series(tests), note=notes))
        table = pd.concat(tables).set_axis(comparisons.index(self._rows))
        if lacks_a_ratio:
            require_a_ratio(table["estimate"].notna().to_numpy())
        return with_notes(table, table.pop(NOTE))

    def conventional_intervals(self, measure: str, pair: Pair, ci_prob: float) -> pd.DataFrame:
        """`conventional` for one pair, with a `note` and with no test of interaction."""
        effects, scale = self.conventional_effects(measure, pair), MEASURES[measure]
        table = inference.intervals(effects, measure, probability("ci_prob", ci_prob))
        for column in ("estimate", "lower", "upper"):
            table[column] = scale.unscaled(table[column].to_numpy()).clip(*self._limits(scale))
        is_unbounded = (effects[NOTE] == "") & np.isinf(table["upper"])
        return table.assign(note=effects[NOTE].mask(is_unbounded, TOO_FEW_PATIENTS))

    def has_conventional(self, measure: str, pair: Pair) -> bool:
        """A saved fit has it only against the control arm, and the earliest ones not at all."""
        is_known = self.study is not None or pair[0] in self._conventional
        return bool(is_known and self.about and measure in self.about["measures"])

    def conventional_effects(self, measure: str, pair: Pair) -> pd.DataFrame:
        """Each row's `Effect`, with its counts."""
        table = self._conventional_against(pair[0]).xs(self._conventional_measure(measure))
        return table.xs(self.arms[pair[1]]).loc[self._rows]

    def _conventional_measure(self, measure: str | None) -> str:
        if self.about is None:
            raise InputError(_NEEDS_PATIENTS)
        known = self.about["measures"]
        return choice("The conventional measure", measure or known[0], known)

    def _conventional_against(self, control: int) -> pd.DataFrame:
        """It is computed once, on demand."""
        if control not in self._conventional:
            if not self.study:
                raise InputError(_NEEDS_PATIENTS)
            self._conventional[control] = conventional_effects(self.study, control)
        return self._conventional[control]

    @cached_property
    def _conventional(self) -> dict[int, pd.DataFrame]:
        """By control arm."""
        return {0: self.tables[CONVENTIONAL]} if CONVENTIONAL in self.tables else {}

    def _contrasts(self, measure: Measure) -> tuple[pd.Index, Array]:
        """The contrasts within each factor, and their weights on the rows."""
        pairs = [each for rows in self.factors.values() for each in combinations(rows, 2)]
        rows = np.array(self._rows)
        weights = np.reshape([1.0 * (rows == a) - (rows == b) for a, b in pairs], (-1, len(rows)))
        sign = "/" if measure.is_ratio else "-"
        labels = pd.Index([f"{a} {sign} {b}" for a, b in pairs], name="contrast")
        return labels, weights

    def observed(self) -> pd.DataFrame:
        """`n` and the outcomes by subgroup, source and arm. Events count up to any horizon."""
        return self._explained("observed")

    @property
    def is_described(self) -> bool:
        """Whether it has `observed`, which a fit lacks if the first release saved it."""
        return self.study is not None or "observed" in self.tables

    def baseline(self) -> pd.DataFrame:
        """`n`, `mean` and `sd` of each factor and covariate, by source and arm.

        A category's `mean` is its share.
        """
        return self._explained("baseline")

    def checks(self) -> pd.DataFrame:
        """Each check's `value`, `status` and `message`.

        The status is "ok", "warn", "fail", "not_run", or "info" for a figure that cannot fail.
        """
        return self.table("checks")

    def counts(self) -> pd.DataFrame:
        """Patients by subgroup, in each arm and source."""
        return self.table("counts")

    def distortions(self) -> pd.DataFrame:
        """External minus trial controls by source and subgroup, on the link scale, at 95%."""
        return self._explained("distortions")

    def departures(self) -> pd.DataFrame:
        """How far each subgroup of each source departs from that source's shift.

        Under the default borrowing: the departure's `estimate` on the link scale with its `se`, the
        `prior_sd` that it was then given, and the share of it by which the model `gave_way`.

        Under "robust": the `probability` of a departure, which starts at 1/2, and its Monte Carlo
        error `mcse`. If the subgroups split into two camps, either may be the one that departs.
        """
        if "departures" not in self.tables:
            raise InputError(
                "departures() needs external controls, with the default borrowing or 'robust'. "
                "For any other, see distortions()."
            )
        return self._explained("departures")

    def residual_bias(self) -> pd.DataFrame:
        """The bias that the estimated common distortion leaves in each subgroup."""
        if not self.model.is_papers and "residual_bias" not in self.tables:
            raise InputError(
                "residual_bias() is for borrowing='pooled'. Any other model gives each source a "
                "shift, which takes up a common distortion: see distortions() and departures()."
            )
        return self._explained("residual_bias")

    def borrowed(self) -> pd.DataFrame:
        """External patients per subgroup.

        `external` counts them, `weighted` sums their weights, and `effective` is Kish's effective
        number. `borrowed` is how many further trial controls would narrow the subgroup's 95%
        interval as much as the external patients did. It is 0 if they did not, and at most
        `effective`. Under the default borrowing, `gave_way` is the mean of that in `departures`.
        """
        return self._explained("borrowed")

    def balance(self) -> pd.DataFrame:
        """Standardized mean differences, external minus trial, before and after weighting."""
        return self._explained("balance")

    def subgroup_balance(self) -> pd.DataFrame:
        """`balance` within each subgroup, in the same units. `se` is the unweighted one's."""
        return self._explained("subgroup_balance")

    def overlap(self) -> pd.DataFrame:
        """Shares of patients in bins of the covariates' propensity score, per source."""
        return self.table("overlap")

    def _explained(self, name: str) -> pd.DataFrame:
        return explained(name, self.table(name))

    def table(self, name: str) -> pd.DataFrame:
        """One that the result holds, or that describes its study."""
        if name in self.tables:
            return self.tables[name].copy()
        if self.study and name == CONVENTIONAL:
            return self._conventional_against(0).copy()
        if self.study and (make := descriptive(self.study).get(name)):
            return make(self.study)
        if self.about is None:
            raise CutBayesError(
                f"{name}() needs the patients. Pass study= when making this result."
            )
        if not self.about["sources"]:
            raise CutBayesError(f"{name}() concerns external controls, and there are none.")
        raise CutBayesError(f"This result was made without {name}(). Use fit or estimate again.")

    def plan(self) -> str:
        """The text of a plan that repeats this result, seed included. See `run_plan`."""
        if self.kind not in ("fit", "estimate") or self.settings.get("estimator"):
            raise InputError(
                "A plan holds no code, so it cannot repeat your own model or estimator."
            )
        arguments = self.study.arguments if self.study else self.about and self.about["arguments"]
        if not (self.about and arguments):
            raise InputError(
                "A plan names files, and this result does not know any. That needs a study from "
                "load_study."
            )
        unused = ("weights_fingerprint", "cores")
        settings = {k: v for k, v in self.settings.items() if v is not None and k not in unused}
        plan = {key: part for key, part in arguments.items() if part}
        plan |= {"analyses": {"main": {"method": self.kind, **settings}}}
        return _PLAN_HEADER + tomli_w.dumps(plan | {"fingerprints": self.about["fingerprints"]})

    def remarks(self, label: Callable[[str], str] = str) -> list[str]:
        """What the overall effect is adjusted for, and which rows are extrapolations."""
        remarks = []
        if ADJUSTMENT in self.tables:
            remarks.append(adjustment_sentence(self.tables[ADJUSTMENT], label))
        if self.about and (rows := self.about["extrapolated"]):
            remarks.append(
                f"In {'; '.join(map(label, rows))}, an arm has nobody left at risk at the horizon. "
                "Such a row is an extrapolation, and the overall effect rests on it in part."
            )
        return remarks

    @property
    def flagged(self) -> str:
        status = self.tables["checks"]["status"]
        return ", ".join(
            f"{name} ({word})" for name, word in status.items() if word in ("warn", "fail")
        )

    def __repr__(self) -> str:
        tables, title = {}, f"{self.analyses[0].capitalize()} {self.effect_label}"
        names = self.about["arms"] if self.about else None
        for number, arm in enumerate(self.arms[1:], 1):
            order = f", {names[number]} minus {names[0]}" if names else ""
            tables[title + order] = self._printed(arm)
        return as_text(tables, self.tables["checks"], self.remarks())

    def _printed(self, treated: str) -> pd.DataFrame:
        """The main analysis, with the `resolution` past which its digits mean nothing."""
        raise NotImplementedError


def at_limit(effects: Array, se: Array, measure: Measure) -> Array:
    """Where a normal approximation says nothing, as for the ratio of an arm with no events."""
    if measure.is_ratio:
        return (np.abs(effects) > AT_LIMIT) | (se > AT_LIMIT) | (se < NO_ERROR)
    return se <= NO_ERROR * np.nanmax(se)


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


def noted_intervals(
    result: Result, analysis: str | None, ci_prob: float, measure: str = DIFFERENCE, **options: Any
) -> pd.DataFrame:
    """`estimate`, `lower`, `upper` and `note` of an analysis, by default the main one.

    A fit's estimate is its mean, or for a ratio its median, which inverts when the arms swap.
    """
    name = analysis or result.analyses[0]
    table = result.summary(name, ci_prob=ci_prob, measure=measure, **options)
    centre = "median" if MEASURES[measure].is_ratio else "mean"
    table = table.rename(columns={centre: "estimate"})
    return table[["estimate", "lower", "upper"]].assign(note=table.get(NOTE, ""))


def interval_table(
    result: Result, analysis: str | None, ci_prob: float, measure: str = DIFFERENCE, **options: Any
) -> pd.DataFrame:
    """The numbers of `noted_intervals`."""
    return noted_intervals(result, analysis, ci_prob, measure, **options).drop(columns=NOTE)
