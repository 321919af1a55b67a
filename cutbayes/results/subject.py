"""What a result is of: its rows, its arms, and the settings that would repeat it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from cutbayes.arguments import Array
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.io.table import as_values
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.measures import Measure, Pair
from cutbayes.model.specification import Specification
from cutbayes.results.about import TRIAL_ONLY, About
from cutbayes.results.words import Words
from cutbayes.study.records import Study

Arms = str | int | Iterable[str | int] | None
_PLAN_HEADER = (
    "# A relative path stands for a data frame: save it under that name, beside this plan.\n\n"
)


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
class Subject:
    kind: str  # the function that made it
    subgroups: tuple[str, ...]
    model: Specification
    settings: dict[str, Any]  # the arguments, as plain data
    versions: Mapping[str, str]
    study: Study | None
    about: About
    shares: tuple[float, ...]  # the prevalence, over the number of factors
    # Its analysis with no borrowing and no shrinkage. Shrunken fits of release 0.3 have "unshrunk".
    trial_alone: str = TRIAL_ONLY
    source_terms: tuple[str, ...] = ()  # what the model lets each external source have, in words
    is_tempered: bool = False  # whether the trial's likelihood had the small-sample correction
    retired: str | None = None  # what a saved fit's model had that this release's lacks

    @property
    def words(self) -> Words:
        return Words(self.about)

    @property
    def prevalence(self) -> pd.Series:
        return pd.Series(self.shares, self._rows[:-1], name="prevalence") * len(self.factors)

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        """Each factor's rows. Crossed columns count as one factor."""
        if self.about.factors:
            return {name: tuple(rows) for name, rows in self.about.factors.items()}
        return {self.about.grouped_by or "subgroup": self.subgroups}

    @property
    def arms(self) -> tuple[str, ...]:
        """The names that `treated=` and `control=` take, with the control first."""
        return tuple(self.about.arm_keys)

    @property
    def effect_label(self) -> str:
        return self.about.effect_label

    @property
    def borrows(self) -> bool:
        """Whether external controls enter the main analysis, as they may in a user's own model."""
        has_sources = bool(self.about.sources) or not self.about.is_known
        return has_sources and self.model.power_prior > 0

    @property
    def has_own_models(self) -> bool:
        return self.kind not in ("fit", "estimate")

    @property
    def is_built_in(self) -> bool:
        return not (self.has_own_models or self.settings.get("estimator"))

    @property
    def is_weighted(self) -> bool:
        return self.model.weights is not None

    @property
    def _rows(self) -> pd.Index:
        return pd.Index([*self.subgroups, OVERALL], name="subgroup")

    @property
    def _is_level(self) -> Array:
        """A row for missing values is no level of its factor, and nor is the overall row."""
        return ~self._rows.isin([OVERALL, *self.about.missing_rows])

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
        known = self.about.arm_labels
        for names in (self.arms, known, self.about.arms):
            if label_of(name) in names:
                return names.index(label_of(name))
        raise InputError(
            f"{role}={name!r} is not an arm of this result.{suggestion(name, known)} It has "
            f"{listing(known)}."
        )

    def assessed(self, pairs: Sequence[Pair]) -> Array:
        """For each pair's rows, and then its overall one: whether the trial has the arms there."""
        lacking = self.about.unassessed
        needed = [{self.arms[arm] for arm in (0, *pair)} for pair in pairs]
        known = [arms.isdisjoint(lacking.get(r, ())) for arms in needed for r in self._rows]
        return np.array(known)

    def _limits(self, measure: Measure) -> tuple[float, float]:
        return measure.limits(*self.about.outcome_range)

    def plan(self) -> str:
        """The text of a plan that repeats this result, seed included. See `run_plan`."""
        if not self.is_built_in:
            raise InputError(
                "A plan holds no code, so it cannot repeat your own model or estimator."
            )
        arguments = self.study.arguments if self.study else self.about.arguments
        if not arguments:
            raise InputError(
                "A plan names files, and this result does not know any. That needs a study from "
                "load_study."
            )
        unused = ("weights_fingerprint", "cores")
        settings = {k: v for k, v in self.settings.items() if v is not None and k not in unused}
        plan = {key: part for key, part in arguments.items() if part}
        plan |= {"analyses": {"main": {"method": self.kind, **settings}}}
        return _PLAN_HEADER + tomli_w.dumps(plan | {"fingerprints": self.about.fingerprints})
