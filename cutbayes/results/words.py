"""What plots and reports call things, in the user's `labels=`, and how they print numbers."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cutbayes.io.values import is_number
from cutbayes.labels import OVERALL
from cutbayes.labels import joined as joined
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.results.about import About
from cutbayes.results.conventional import HAZARD_RATIO
from cutbayes.results.notes import NOTE

Number = Callable[[float], str]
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
    pair: Pair | None = (0, 1)  # None if the words are for several comparisons

    def __call__(self, name: str) -> str:
        """For a column, a source or a row."""
        if self.about is None:
            return name
        for factor, rows in self.about["factors"].items():
            if name in rows:
                return f"{self._label(factor, factor)}: {self.level(factor, name)}"
        return self._label(name, name)

    def _label(self, key: str, default: str) -> str:
        return self.about["labels"].get(key, default) if self.about else default

    def level(self, factor: str, row: str) -> str:
        """A row under its factor's heading."""
        return self._label(row, row.removeprefix(f"{factor}: "))

    @property
    def arms(self) -> tuple[str, ...]:
        names = self.about["arms"] if self.about else ("control", "treated")
        return tuple(self._label(f"arm {name}", name) for name in names)

    @property
    def compared(self) -> tuple[str, str]:
        """The control arm, and the treated one."""
        if self.pair is None:
            return "the control", "the treatment"
        return self.arms[self.pair[0]], self.arms[self.pair[1]]

    @property
    def has_competing(self) -> bool:
        return bool(self.about and self.about["causes"] > 1)

    @property
    def is_time_to_event(self) -> bool:
        return bool(self.about and self.about["horizon"] is not None)

    @property
    def is_ordinal(self) -> bool:
        return bool(self.about and self.about["levels"])

    @property
    def visits(self) -> list[str]:
        """A visit that has only a number is called one."""
        labels = map(self.visit, self.about["visits"] if self.about else ())
        return [f"visit {label}" if is_number(label) else label for label in labels]

    def visit(self, name: str) -> str:
        return self._label(f"visit {name}", name)

    @property
    def levels(self) -> list[str]:
        """Of an ordinal outcome, lowest first."""
        names = self.about["levels"] if self.about else ()
        return [self._label(f"level {name}", name) for name in names]

    @property
    def at_visit(self) -> str:
        return f" at {self.visits[-1]}" if self.visits else ""

    @property
    def outcome(self) -> str:
        return self(self.about["outcome"]) if self.about else ""

    @property
    def time_unit(self) -> str | None:
        return self.about["time_unit"] if self.about else None

    @property
    def horizon(self) -> str:
        if self.about is None or self.about["horizon"] is None:
            return ""
        time, unit = self.about["horizon"], self.time_unit
        # One that was chosen from the data has more digits than a reader wants.
        shown = f"{time:g}" if time == float(f"{time:.4g}") else figures(time)
        if not unit:
            return f"time {shown}"
        return f"1 {unit.removesuffix('s')}" if time == 1 else f"{shown} {unit}"

    def measure(self, measure: str = DIFFERENCE, is_conventional: bool = False) -> str:
        if self.about is None:
            return "effect"
        outcome, ratio = (name.format(self.horizon) for name in _OUTCOMES[self.about["estimand"]])
        if measure == DIFFERENCE:
            if self.is_time_to_event and self.time_unit:
                return f"difference in {outcome}"
            return self.about["effect_label"] + self.at_visit
        if measure == HAZARD_RATIO:
            if is_conventional:
                return (
                    "cause-specific Cox hazard ratio" if self.has_competing else "Cox hazard ratio"
                )
            kind = "subdistribution hazard" if self.has_competing else "hazard"
            return f"average {kind} ratio to {self.horizon}"
        if self.is_ordinal:
            outcome = "mean level"
        return {
            "control": f"{outcome}{self.at_visit} with {self.compared[0]}",
            "treated": f"{outcome}{self.at_visit} with {self.compared[1]}",
            "ratio": ratio + self.at_visit,
            "odds_ratio": self._odds_ratio(is_conventional),
        }.get(measure, measure.replace("_", " "))

    def _odds_ratio(self, is_conventional: bool) -> str:
        if self.is_ordinal:
            kind = "proportional" if is_conventional else "cumulative"
            return f"{kind} odds ratio of a higher level"
        if self.has_competing:
            return f"odds ratio of the event by {self.horizon}"
        if self.is_time_to_event:
            return f"odds ratio of survival at {self.horizon}"
        return "odds ratio"

    def order(self, measure: str) -> str:
        control, treated = self.compared
        return f"{treated} {'minus' if measure == DIFFERENCE else 'against'} {control}"

    def comparison(self, measure: str) -> str:
        """The measure, with the order of its arms."""
        if not MEASURES[measure].compares:
            return self.measure(measure)
        return f"{self.measure(measure)}, {self.order(measure)}"

    def benefit(self, measure: str) -> int:
        """1 if a higher value favours the treated arm, −1 if a lower one does, and 0 if unknown."""
        better = self.about["higher_is_better"] if self.about else None
        if better is None or not MEASURES[measure].compares:
            return 0
        return self._direction(measure) if better else -self._direction(measure)

    def _direction(self, measure: str) -> int:
        """A hazard ratio falls as survival rises. Every other measure rises with the outcome."""
        return -1 if measure == HAZARD_RATIO and not self.has_competing else 1

    def sides(self, measure: str) -> tuple[str, ...]:
        """What a value below the null means, and one above. An event need not be a bad thing."""
        if self.about is None or not MEASURES[measure].compares:
            return ()
        if direction := self.benefit(measure):
            phrase = "favours {}"
        elif self.about["outcome_kind"] in ("number", "level"):
            phrase, direction = "higher with {}", 1
        else:
            is_survival = self.is_time_to_event and not self.has_competing
            phrase = "fewer events with {}"
            direction = self._direction(measure) if is_survival else -1
        return tuple(phrase.format(arm) for arm in self.compared[::direction])

    def margin(self, measure: str, threshold: float) -> str:
        """What a margin is for. That depends on which side of the null it lies."""
        side = self.benefit(measure) * np.sign(threshold - MEASURES[measure].null)
        kind = {-1: "non-inferiority margin", 0: "margin", 1: "clinical importance margin"}
        return kind[int(side)]


def exact(value: float) -> str:
    """A number that the user gave, or a setting."""
    return f"{value:.6g}".replace("-", "−")


def formatter(table: pd.DataFrame, is_ratio: bool = False) -> Number:
    """Enough digits to show the narrowest interval's width to two or three figures."""
    widths = table["upper"] - table["lower"]
    widths = widths[(widths > 0) & np.isfinite(widths)]
    width = widths.min() if len(widths) else 1.0
    decimals = 1 - math.floor(math.log10(width / 4))
    if is_ratio:
        return lambda value: _ratio(value, max(decimals - 1, 2))
    if abs(decimals) > 6:
        return lambda value: f"{value:.2e}".replace("-", "−")
    return lambda value: f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def _ratio(value: float, decimals: int) -> str:
    if value in (0, math.inf):
        return "∞" if value else "0"
    if 0.01 <= value <= 999:
        return f"{value:.{decimals if value < 100 else 0}f}"
    return "<0.01" if value < 1 else ">999"


def has_interval(table: pd.DataFrame) -> pd.Series:
    """One that says something: a ratio's may run to 0 or to infinity, but not to both."""
    return np.isfinite(table["upper"]) | (table["lower"] > 0)


def interval(row: pd.Series, number: Number) -> str:
    """Its limits, or why it has none."""
    if not has_interval(row):
        return str(row.get(NOTE) or "Not estimable")
    return f"{number(row['lower'])} to {number(row['upper'])}"


def with_interval(row: pd.Series, number: Number) -> str:
    if has_interval(row):
        return f"{number(row['estimate'])} ({interval(row, number)})"
    if np.isfinite(row["estimate"]) and np.isnan(row["upper"]):
        return f"{number(row['estimate'])} ({interval(row, number).lower()})"
    return interval(row, number)


def in_a_sentence(row: pd.Series, number: Number) -> str:
    """What follows "the effect is"."""
    text = with_interval(row, number)
    return f"not estimable ({text.lower()})" if text == interval(row, number) else text


def p_value(value: float) -> str:
    if math.isnan(value):
        return "–"
    if value > 0.995:
        return ">0.99"
    return "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def p_equals(value: float) -> str:
    text = p_value(value)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"


def chance(value: float) -> str:
    if math.isnan(value):
        return "–"
    if value < 0.001:
        return "<0.001"
    return ">0.999" if value > 0.999 else f"{value:.3f}"


def conventional_sentence(table: pd.DataFrame, words: Words) -> str:
    """Of the overall hazard ratio, for a printout."""
    overall = table.loc[OVERALL]
    text = in_a_sentence(overall, lambda value: _ratio(value, 2))
    if not math.isnan(overall["p_value"]):
        text += f", {p_equals(overall['p_value'])}"
    what = f"{words.measure(HAZARD_RATIO, True)}, {words.order(HAZARD_RATIO)},"
    return f"Overall, the {what} is {text}."


def figures(value: float, digits: int = 3) -> str:
    """To so many significant digits, or to the nearest whole number if that has more."""
    if not math.isfinite(value):
        return "–"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)
    return (f"{value:,.{decimals}f}" if decimals < 7 else f"{value:.1e}").replace("-", "−")


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """XML, and so Word and SVG, cannot hold control characters."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
