"""What a fit and an estimate have in common."""

import platform
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import combinations
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from cutbayes.arguments import Array, choice
from cutbayes.configs import Config, StudyConfig
from cutbayes.errors import CutBayesError, InputError
from cutbayes.families import Survival
from cutbayes.labels import OVERALL
from cutbayes.results.heterogeneity import heterogeneity
from cutbayes.results.measures import DIFFERENCE
from cutbayes.results.plan import plan_of
from cutbayes.results.printing import as_text
from cutbayes.study.model import Study
from cutbayes.study.tables import descriptive
from cutbayes.version import __version__


@cache
def _versions(*packages: str) -> dict[str, str]:
    own = {"cutbayes": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in ("numpy", "scipy", "pandas", *packages)}


def software_versions(*packages: str) -> dict[str, str]:
    return dict(_versions(*packages))


class About(TypedDict):
    """What a report says about a study, as plain data with no patient's values."""

    family: str
    estimand: str
    effect_label: str
    link_scale: str
    likelihood: str
    noise: str | None
    outcome: str
    grouped_by: str
    arms: list[str]
    higher_is_better: bool | None
    covariates: list[str]
    sources: list[str]
    notes: list[str]
    left_out: list[list[str | int]]
    fingerprints: dict[str, str]
    # A fit saved by the first release lacks these.
    factors: NotRequired[dict[str, list[str]]]  # empty unless it was loaded with factors=
    labels: NotRequired[dict[str, str]]
    time_unit: NotRequired[str | None]
    times: NotRequired[list[float]]  # survival: the limits of the periods
    arguments: NotRequired[Mapping[str, object] | None]


def describe(study: Study) -> About:
    family, records = study.outcome_family, study.records
    return {
        "family": family.name,
        "estimand": study.estimand,
        "effect_label": family.effect_label,
        "link_scale": family.link_scale,
        "likelihood": family.likelihood_name,
        "noise": family.noise_name,
        "outcome": study.outcome,
        "grouped_by": study.grouped_by,
        "arms": list(study.arms),
        "higher_is_better": study.higher_is_better,
        "covariates": list(study.covariates),
        "sources": list(study.sources),
        "notes": list(study.notes),
        "left_out": [[part.source, part.reason, len(part.rows)] for part in study.removed],
        "fingerprints": dict(study.fingerprints),
        "factors": {name: list(rows) for name, rows in study.factors.items() if study.as_factors},
        "labels": dict(study.labels),
        "time_unit": study.time_unit,
        "times": family.edges(records.outcome, records.time, records.group).tolist()
        if isinstance(family, Survival)
        else [],
        "arguments": study.arguments,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    subgroups: tuple[str, ...]
    config: Config
    versions: Mapping[str, str]
    study: Study | None
    about: About | None
    shares: tuple[float, ...]  # the prevalence, over the number of factors
    tables: Mapping[str, pd.DataFrame]

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments, as plain data."""
        return self.config.settings

    @property
    def prevalence(self) -> pd.Series:
        return pd.Series(self.shares, self._rows[:-1], name="prevalence") * len(self.factors)

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        """Each factor's rows. Crossed columns count as one factor."""
        if self.about and (factors := self.about.get("factors")):
            return {name: tuple(rows) for name, rows in factors.items()}
        return {(self.about and self.about.get("grouped_by")) or "subgroup": self.subgroups}

    @property
    def effect_label(self) -> str:
        return self.about["effect_label"] if self.about else "effect"

    @property
    def is_weighted(self) -> bool:
        return isinstance(self.config, StudyConfig) and self.config.weights is not None

    @property
    def _rows(self) -> pd.Index:
        return pd.Index([*self.subgroups, OVERALL], name="subgroup")

    @property
    def analyses(self) -> tuple[str, ...]:
        """The names that `summary` takes. The first is the main analysis."""
        raise NotImplementedError

    def summary(
        self, analysis: str = "", *, ci_prob: float = 0.95, measure: str = DIFFERENCE
    ) -> pd.DataFrame:
        raise NotImplementedError

    def heterogeneity(
        self, analysis: str | None = None, *, measure: str = DIFFERENCE
    ) -> pd.DataFrame:
        """For each factor, a Wald test that its levels share one effect.

        Beside the `p_value` is the prevalence-weighted `sd` of the estimated effects. Ratios are
        compared as logs, and equal ratios can have unequal differences. Shrinkage makes the test
        conservative.
        """
        analysis = choice("analysis", analysis or self.analyses[0], self.analyses)
        return heterogeneity(self.factors, self.prevalence, *self._moments(analysis, measure))

    def _moments(self, analysis: str, measure: str) -> tuple[Array, Array, Array]:
        """The subgroups' effects, their covariance, and their degrees of freedom."""
        raise NotImplementedError

    @property
    def _pairs(self) -> tuple[pd.Index, Array]:
        """The contrasts within each factor, and their weights on the rows."""
        pairs = [pair for rows in self.factors.values() for pair in combinations(rows, 2)]
        rows = np.array(self.subgroups)
        weights = np.reshape([1.0 * (rows == a) - (rows == b) for a, b in pairs], (-1, len(rows)))
        return pd.Index([f"{a} - {b}" for a, b in pairs], name="contrast"), weights

    def observed(self) -> pd.DataFrame:
        """`n` and the outcomes by subgroup, source and arm. Events count up to any horizon."""
        return self._table("observed")

    def baseline(self) -> pd.DataFrame:
        """`n`, `mean` and `sd` of each factor and covariate, by source and arm.

        A category's `mean` is its share.
        """
        return self._table("baseline")

    def plan(self) -> str:
        """The text of a plan that repeats this result, seed included. See `run_plan`."""
        return plan_of(self.config, self.about)

    def checks(self) -> pd.DataFrame:
        """Each check's `value`, `status` ("ok", "warn", "fail" or "not_run") and `message`."""
        return self._table("checks")

    def counts(self) -> pd.DataFrame:
        """Patients by subgroup, in each arm and source."""
        return self._table("counts")

    def distortions(self) -> pd.DataFrame:
        """External minus trial controls by source and subgroup, on the link scale, at 95%."""
        return self._table("distortions")

    def residual_bias(self) -> pd.DataFrame:
        """The bias that the estimated common distortion leaves in each subgroup."""
        return self._table("residual_bias")

    def borrowed(self) -> pd.DataFrame:
        """External patients per subgroup.

        `external` counts them, `weighted` sums their weights, and `effective` is Kish's effective
        number. `borrowed` is how many further trial controls would narrow the subgroup's 95%
        interval as much as the external patients did. It is 0 if they did not, and at most
        `effective`.
        """
        return self._table("borrowed")

    def balance(self) -> pd.DataFrame:
        """Standardized mean differences, external minus trial, before and after weighting."""
        return self._table("balance")

    def subgroup_balance(self) -> pd.DataFrame:
        """`balance` within each subgroup, in the same units. `se` is the unweighted one's."""
        if "balance" in self.tables and "subgroup_balance" not in self.tables:
            raise CutBayesError("This fit was saved without subgroup_balance(). Fit it again.")
        return self._table("subgroup_balance")

    def overlap(self) -> pd.DataFrame:
        """Shares of patients in bins of the covariates' propensity score, per source."""
        return self._table("overlap")

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            if self.study and (make := descriptive(self.study).get(name)):
                return make(self.study)
            if self.about and not self.about["sources"]:
                raise CutBayesError(f"{name}() concerns external controls, and there are none.")
            raise CutBayesError(
                f"{name}() needs the patients. Pass study= when making this result."
            )
        return self.tables[name].copy()

    @property
    def flagged(self) -> str:
        status = self.tables["checks"]["status"]
        return ", ".join(
            f"{name} ({word})" for name, word in status.items() if word in ("warn", "fail")
        )

    def __repr__(self) -> str:
        title = f"{self.analyses[0].capitalize()} {self.effect_label}"
        if self.about:
            title += ", {1} minus {0}".format(*self.about["arms"])
        return as_text(title, self._printed(), self.tables["checks"])

    def _printed(self) -> pd.DataFrame:
        """The main analysis, with the `resolution` past which its digits mean nothing."""
        raise NotImplementedError


def require_result(result: object) -> Result:
    if getattr(getattr(result, "config", None), "kind", None) == "modular":
        raise InputError(
            "This needs a trial's subgroup effects, and a result of modular.sample has none. Use "
            "its summary() and checks(), or give its idata to ArviZ."
        )
    if not isinstance(result, Result):
        raise InputError(f"Expected the result of fit or estimate, not a {type(result).__name__}.")
    return result


def interval_table(
    result: Result, analysis: str | None, ci_prob: float, measure: str = DIFFERENCE
) -> pd.DataFrame:
    """`estimate`, `lower` and `upper` from a fit or an estimate; by default its main analysis."""
    table = result.summary(analysis or result.analyses[0], ci_prob=ci_prob, measure=measure)
    return table.rename(columns={"mean": "estimate"})[["estimate", "lower", "upper"]]
