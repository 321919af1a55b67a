"""What printouts, plots and reports call things, in the family's words and the user's `labels=`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cutbayes.io.values import is_number
from cutbayes.labels import joined
from cutbayes.model.measures import DIFFERENCE, MEASURES, Pair
from cutbayes.results.about import About
from cutbayes.results.printing import figures


@dataclass(frozen=True)
class Words:
    about: About
    pair: Pair | None = (0, 1)  # None if the words are for several comparisons

    def between(self, pairs: Sequence[Pair]) -> "Words":
        return Words(self.about, pairs[0] if len(pairs) == 1 else None)

    def __call__(self, name: str) -> str:
        """For a column, a source or a row."""
        labels = self.about.labels
        for factor, rows in self.about.factors.items():
            if name in rows:
                return f"{labels.get(factor, factor)}: {self.level(factor, name)}"
        return labels.get(name, name)

    def listed(self, names: Iterable[str]) -> str:
        return joined([*map(self, names)])

    def level(self, factor: str, row: str) -> str:
        """A row under its factor's heading."""
        return self.about.labels.get(row, row.removeprefix(f"{factor}: "))

    def labelled(self, kind: str, names: Iterable[str]) -> list[str]:
        """Arms, visits and levels have labels apart from the rows', which may share their names."""
        return [self.about.labels.get(f"{kind} {name}", name) for name in names]

    @property
    def arms(self) -> list[str]:
        return self.labelled("arm", self.about.arms)

    @property
    def compared(self) -> tuple[str, str]:
        """The control arm, and the treated one."""
        if self.pair is None:
            return "the control", "the treatment"
        return self.arms[self.pair[0]], self.arms[self.pair[1]]

    @property
    def visits(self) -> list[str]:
        """A visit that has only a number is called one."""
        labels = self.labelled("visit", self.about.visits)
        return [f"visit {label}" if is_number(label) else label for label in labels]

    @property
    def levels(self) -> list[str]:
        return self.labelled("level", self.about.levels)

    @property
    def at_visit(self) -> str:
        return f" at {self.visits[-1]}" if self.visits else ""

    @property
    def outcome(self) -> str:
        return self(self.about.outcome)

    @property
    def horizon(self) -> str:
        """Empty if the outcome has none."""
        time, unit = self.about.horizon, self.about.time_unit
        if time is None:
            return ""
        # One that was chosen from the data has more digits than a reader wants.
        shown = f"{time:g}" if time == float(f"{time:.4g}") else figures(time)
        if not unit:
            return f"time {shown}"
        return f"1 {unit.removesuffix('s')}" if time == 1 else f"{shown} {unit}"

    def filled(self, text: str) -> str:
        """A text of the family's `Wording`."""
        return text.format(horizon=self.horizon, levels="; ".join(self.levels))

    def measure(self, measure: str = DIFFERENCE, is_conventional: bool = False) -> str:
        about, wording = self.about, self.about.wording
        outcome = self.filled(wording.outcome) + self.at_visit
        if measure == DIFFERENCE and self.horizon and about.time_unit:
            return f"difference in {outcome}"
        if measure == DIFFERENCE or not about.is_known:
            return about.effect_label + self.at_visit
        if arm := dict(zip(("control", "treated"), self.compared, strict=True)).get(measure):
            return f"{outcome} with {arm}"
        name = wording.names.get(measure, measure.replace("_", " "))
        if is_conventional:
            name = wording.conventional_names.get(measure, name)
        return self.filled(name) + self.at_visit

    def order(self, measure: str) -> str:
        control, treated = self.compared
        return f"{treated} {'minus' if measure == DIFFERENCE else 'against'} {control}"

    def comparison(self, measure: str, is_conventional: bool = False) -> str:
        """The measure, with the order of its arms."""
        name = self.measure(measure, is_conventional)
        return f"{name}, {self.order(measure)}" if MEASURES[measure].compares else name

    def benefit(self, measure: str) -> int:
        """1 if a higher value favours the treated arm, −1 if a lower one does, and 0 if unknown."""
        if self.about.higher_is_better is None or not MEASURES[measure].compares:
            return 0
        return self._direction(measure) * (1 if self.about.higher_is_better else -1)

    def _direction(self, measure: str) -> int:
        return -1 if measure in self.about.wording.falling else 1

    def sides(self, measure: str) -> list[str]:
        """What a value below the null means, and one above. An event need not be a bad thing."""
        if not (self.about.is_known and MEASURES[measure].compares):
            return []
        phrase, direction, wording = "favours", self.benefit(measure), self.about.wording
        if not direction:
            phrase, direction = f"{wording.side} with", wording.side_sign * self._direction(measure)
        return [f"{phrase} {arm}" for arm in self.compared[::direction]]

    def margin(self, measure: str, threshold: float) -> str:
        """What a margin is for."""
        kinds = {-1: "non-inferiority margin", 0: "margin", 1: "clinical importance margin"}
        return kinds[self.side_of_margin(measure, threshold)]

    def side_of_margin(self, measure: str, threshold: float) -> int:
        """1 on the null's side of benefit, −1 on that of harm, and 0 at the null or if unknown."""
        return int(self.benefit(measure) * np.sign(threshold - MEASURES[measure].null))


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def printable(text: str) -> str:
    """XML, and so Word and SVG, cannot hold control characters."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
