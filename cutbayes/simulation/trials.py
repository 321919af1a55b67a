"""Batches of simulated trials, what draws them, and the parts that every source of them shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from cutbayes.arguments import Array, number
from cutbayes.errors import InputError
from cutbayes.families import Family, Survival
from cutbayes.study.patients import Columns, Layout, Patients
from cutbayes.study.records import Covariate, Records, Study
from cutbayes.study.validation import validate

FOLLOW_UP_HORIZONS = 1.5
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


@dataclass(frozen=True, eq=False)
class Trials:
    """Arrays over (trial, patient), trial patients first. A first axis of length 1 is shared."""

    template: Study  # the labels, and any real patients that are resampled
    sizes: Array  # of the two arms, and then of the sources
    subgroup: Array
    outcome: Array
    time: Array
    terms: Array  # (trial, term, patient)
    term_names: tuple[str, ...]
    effect: Array  # the true one, by subgroup
    control_mean: Array  # by subgroup, which the oracle knows
    rows: Array | None = None  # among the template's patients

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def group(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def _arm_and_source(self) -> tuple[Array, Array]:
        return 1 * (self.group == 1), np.maximum(self.group - 1, 0)

    def patients(self) -> Patients:
        family, size = self.template.outcome_family, len(self.template.subgroups)
        n_trial, total = int(self.sizes[:2].sum()), self.sizes.sum()
        entry = self.template.records.entry
        entry = None if entry is None else entry[self.rows]
        rows = family.rows(self.outcome, self.time, *self._arm_and_source, entry)
        counts = (self.subgroup[:, :n_trial, None] == np.arange(size)).sum(axis=1)
        target, terms = self.template.target_prevalence, np.ones(len(self.term_names))
        layout = Layout(
            rows=self.template.subgroups,
            factor=np.zeros(size, int),
            arms=self.template.arm_keys,
            sources=self.template.sources,
            covariates=Columns(self.term_names, self.terms[0], 0 * terms, terms),
            lacking=np.zeros((2, size), bool),
        )
        return Patients(
            family=family,
            layout=layout,
            n_subgroups=size,
            source_sizes=(n_trial, *self.sizes[2:].tolist()),
            stratum=self.group * size + self.subgroup,
            covariates=self.terms - self.terms[..., :n_trial].mean(axis=-1, keepdims=True),
            response=rows.response,
            size=rows.size,
            weight=np.ones((1, total)),
            offset=np.zeros((1, total)),
            overlap=np.zeros((1, 0, total)),
            timing=rows.timing,
            prevalence=counts / n_trial if target is None else np.array([target]),
        )

    def study(self, index: int) -> Study:
        """One trial, validated like a real one."""
        subgroup, outcome, time, terms = (
            values[index % len(values)].copy()
            for values in (self.subgroup, self.outcome, self.time, self.terms)
        )
        arm, source = self._arm_and_source
        if self.rows is None:
            covariates = tuple(map(Covariate, self.term_names, terms))
            factors = (Covariate("subgroup", subgroup, self.template.subgroups),)
            records = Records(arm, source, outcome, time, np.arange(len(arm)), factors, covariates)
        else:
            real = self.template.records.take(self.rows[index])
            records = replace(real, arm=arm, source=source, outcome=outcome, time=time)
        return validate(replace(self.template, records=records))


class TrialSource(Protocol):
    """A scenario, or a real study that is resampled."""

    @property
    def template(self) -> Study: ...

    @property
    def sizes(self) -> Array: ...

    def description(self) -> dict[str, object]:
        """The settings that a checkpoint stores and compares. The keys belong to its format."""

    def expected_events(self) -> Array | None:
        """Survival: the events that a trial sees by the horizon, in each subgroup."""

    def true_curves(self) -> Array:
        """Survival: (subgroup, arm, time), on a fine grid to the horizon."""

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Batch number `index` of the run with this seed."""


@dataclass(frozen=True)
class Censoring:
    """Patients drop out at `rate`. They enter evenly over `accrual`, and `follow_up` comes next."""

    rate: float
    accrual: float
    follow_up: float

    @classmethod
    def checked(cls, horizon: float, rate: object, accrual: object, follow_up: object) -> Self:
        if accrual is None and follow_up is None:
            follow_up = FOLLOW_UP_HORIZONS * horizon
        given = {"censoring_rate": rate, "accrual": accrual, "follow_up": follow_up}
        made = cls(*(number(name, 0 if v is None else v, 0) for name, v in given.items()))
        if made.follow_up < horizon and made.accrual + made.follow_up <= horizon:
            raise InputError(
                f"accrual and follow_up add up to {made.accrual + made.follow_up:g}, so nobody is "
                f"followed to the horizon, {horizon:g}. Give all three in the same unit of time."
            )
        return made

    def followed(self, time: Array) -> Array:
        """The share not censored before each time."""
        left = (self.accrual + self.follow_up - time) / max(self.accrual, 1e-100)
        return np.exp(-self.rate * time) * np.where(time <= self.follow_up, 1, left.clip(0, 1))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        dropout = rng.standard_exponential(shape) / max(self.rate, 1e-100)
        early = rng.uniform(0, self.accrual, shape) if self.accrual else 0.0
        return np.minimum(dropout, self.follow_up + early)


def fine_grid(family: Family) -> Array:
    """The ends of the steps whose `midpoints` a survival family has."""
    assert isinstance(family, Survival)
    return family.midpoints + family.midpoints[0]


def population_mean(family: Family, eta: Array, spread: float, shape: float) -> Array:
    """The mean outcome when covariates add a normal term, of sd `spread`, to `eta`."""
    return family.true_mean(eta[..., None] + spread * _NODES, shape) @ _WEIGHTS / _WEIGHTS.sum()


def solve_link(mean_at: Callable[..., Array], target: Array, family: Family, name: str) -> Array:
    """The linear predictor at which a monotone `mean_at` is the target that `name` set."""
    if family.linear:
        return target - mean_at(np.zeros_like(target))
    low, high = np.full_like(target, -40.0), np.full_like(target, 40.0)
    at_low, at_high = mean_at(low), mean_at(high)
    if (impossible := (target - at_low) * (target - at_high) >= 0).any():
        arm = "treated" if name == "effect" else "control"
        raise InputError(
            f"{name} is on the outcome's scale, and would make a {arm} mean of "
            f"{target[impossible][0]:.3g}, which is impossible for a {family.name} outcome."
        )
    for _ in range(60):
        middle = (low + high) / 2
        above = (mean_at(middle) < target) == (at_low < at_high)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (low + high) / 2
