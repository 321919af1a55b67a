"""What plots and reports call things: the user's `labels=`, or else the study's own names."""

from dataclasses import dataclass

from cutbayes.model.measures import DIFFERENCE
from cutbayes.results.base import About

# By estimand: an arm's outcome, and the ratio of two.
_OUTCOMES = {
    "mean_difference": ("mean", "ratio of means"),
    "risk_difference": ("risk", "risk ratio"),
    "rate_difference": ("rate", "rate ratio"),
    "survival_difference": ("survival probability at {}", "ratio of survival probabilities at {}"),
    "incidence_difference": ("cumulative incidence at {}", "ratio of cumulative incidences at {}"),
    "rmst_difference": (
        "restricted mean survival time to {}",
        "ratio of restricted mean survival times to {}",
    ),
}


@dataclass(frozen=True)
class Words:
    about: About | None

    def __call__(self, name: str) -> str:
        """For a column, a source or a row."""
        if self.about is None:
            return name
        for factor, rows in self.about.get("factors", {}).items():
            if name in rows:
                return f"{self._label(factor, factor)}: {self.level(factor, name)}"
        return self._label(name, name)

    def _label(self, key: str, default: str) -> str:
        return self.about.get("labels", {}).get(key, default) if self.about else default

    def level(self, factor: str, row: str) -> str:
        """A row under its factor's heading."""
        return self._label(row, row.removeprefix(f"{factor}: "))

    @property
    def arms(self) -> tuple[str, ...]:
        names = self.about["arms"] if self.about else ("control", "treated")
        return tuple(self._label(f"arm {name}", name) for name in names)

    @property
    def outcome(self) -> str:
        return self(self.about["outcome"]) if self.about else ""

    @property
    def time_unit(self) -> str | None:
        return self.about.get("time_unit") if self.about else None

    @property
    def horizon(self) -> str:
        time = self.about["effect_label"].split()[-1] if self.about else ""
        unit = self.time_unit
        return f"{time} {unit.removesuffix('s' * (time == '1'))}" if unit else f"time {time}"

    def measure(self, measure: str = DIFFERENCE) -> str:
        if self.about is None:
            return "effect"
        outcome, ratio = (name.format(self.horizon) for name in _OUTCOMES[self.about["estimand"]])
        is_survival, difference = self.about["family"] == "survival", self.about["effect_label"]
        return {
            DIFFERENCE: f"difference in {outcome}"
            if is_survival and self.time_unit
            else difference,
            "control": f"{outcome} with {self.arms[0]}",
            "treated": f"{outcome} with {self.arms[1]}",
            "ratio": ratio,
            "odds_ratio": "odds ratio" + f" of survival at {self.horizon}" * is_survival,
            "hazard_ratio": f"average hazard ratio to {self.horizon}",
        }[measure]

    def comparison(self, measure: str) -> str:
        """The measure, with the order of its arms."""
        if measure in ("control", "treated"):
            return self.measure(measure)
        control, treated = self.arms
        order = "minus" if measure == DIFFERENCE else "against"
        return f"{self.measure(measure)}, {treated} {order} {control}"

    def sides(self, measure: str) -> tuple[str, ...]:
        """What a value below the null means, and one above. An event need not be a bad thing."""
        if self.about is None or measure in ("control", "treated"):
            return ()
        higher = self.arms[::-1] if measure == "hazard_ratio" else self.arms
        better, family = self.about["higher_is_better"], self.about["family"]
        if better is not None:
            phrase = "favours {}"
        elif family == "continuous":
            phrase, better = "higher with {}", True
        else:
            phrase, better = "fewer events with {}", family == "survival"
        return tuple(phrase.format(arm) for arm in (higher if better else higher[::-1]))
