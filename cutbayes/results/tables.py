"""The tables that a result holds: of its patients, its borrowing and its checks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from cutbayes.errors import CutBayesError, InputError
from cutbayes.results.adjustment import ADJUSTMENT, adjustment_sentence
from cutbayes.results.notes import explained, flags, needing_attention
from cutbayes.results.subject import Subject
from cutbayes.study.descriptive import descriptive

_OF_THE_CUT = ("conditioning", "closed_form")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tables(Subject):
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def observed(self) -> pd.DataFrame:
        """`n` and the outcomes by subgroup, source and arm. Events count up to any horizon."""
        return self._explained("observed")

    @property
    def is_described(self) -> bool:
        """Whether it has `observed`, which a fit lacks if the first release saved it."""
        return self.has_table("observed")

    @property
    def has_lost_outcomes(self) -> bool:
        return self.is_described and "randomized" in self.table("observed")

    def baseline(self) -> pd.DataFrame:
        """`n`, `mean` and `sd` of each factor and covariate, by source and arm.

        A category's `mean` is its share.
        """
        return self._explained("baseline")

    def visits(self) -> pd.DataFrame:
        """By arm, subgroup and visit: the `n` who were seen, with their `mean` and `sd`.

        `remaining` counts those who were seen at that visit or a later one.
        """
        if not self.about.visits:
            raise InputError("visits() needs a study that was loaded with visit= or earlier=.")
        return self._explained("visits")

    def clusters(self) -> pd.DataFrame:
        """By source and arm: `clusters`, `patients`, and the `smallest`, `median` and `largest`.

        A cluster that holds several arms counts in each, with its patients of that arm.
        """
        if not self.about.cluster:
            raise InputError("clusters() needs a study that was loaded with cluster=.")
        return self.table("clusters")

    def has_table(self, name: str) -> bool:
        return name in self.tables or bool(self.study and name in descriptive(self.study))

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
        if self.study and (make := descriptive(self.study).get(name)):
            if name not in self._described:
                self._described[name] = make(self.study)
            return self._described[name].copy()
        if not self.about.is_known:
            raise CutBayesError(
                f"{name}() needs the patients. Pass study= when making this result."
            )
        if not self.about.sources:
            raise CutBayesError(f"{name}() concerns external controls, and there are none.")
        raise CutBayesError(f"This result was made without {name}(). Use fit or estimate again.")

    @cached_property
    def _described(self) -> dict[str, pd.DataFrame]:
        """Each is computed once, on demand."""
        return {}

    def remarks(self) -> list[str]:
        """What the overall effect is adjusted for, and which rows are extrapolations."""
        remarks = []
        if ADJUSTMENT in self.tables:
            remarks.append(adjustment_sentence(self.tables[ADJUSTMENT], self.words))
        if rows := "; ".join(map(self.words, self.about.extrapolated)):
            remarks.append(
                f"In {rows}, an arm has nobody left at risk at the horizon. Such a row is an "
                "extrapolation, and the overall effect rests on it in part."
            )
        return remarks

    @property
    def reported_checks(self) -> pd.DataFrame:
        """With no external controls, those of borrowing and of the cut show only if they flag."""
        checks = self.tables["checks"]
        if self.borrows or not self.is_built_in:
            return checks
        is_moot = (checks["status"] == "not_run") | checks.index.isin(_OF_THE_CUT)
        return checks[~is_moot | checks.index.isin(needing_attention(checks).index)]

    @property
    def flagged(self) -> str:
        return flags(self.tables["checks"])
