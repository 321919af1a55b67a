"""Many simulated trials of the same size, as arrays."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families import Family
from cutbayes.study.model import Covariate, Records, Study
from cutbayes.study.patients import Columns, Layout, Patients
from cutbayes.study.validation import validate


@dataclass(frozen=True, eq=False)
class Trials:
    """Arrays over (trial, patient), trial patients first. A first axis of length 1 is shared."""

    template: Study  # the labels, with no patients
    source_sizes: tuple[int, ...]
    group: Array
    subgroup: Array
    outcome: Array
    time: Array
    terms: Array  # (trial, term, patient)
    term_names: tuple[str, ...]
    truth: Array  # (trial, subgroup)
    control_mean: Array  # (trial, subgroup), which the oracle knows
    origin: tuple[Study, Array] | None = None  # the real study and rows, if these were resampled
    entry: Array | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    def patients(self) -> Patients:
        family, size = self.template.outcome_family, len(self.template.subgroups)
        n_trial = self.source_sizes[0]
        rows = family.rows(self.outcome, self.time, *_arm_and_source(self.group), self.entry)
        counts = (self.subgroup[:, :n_trial, None] == np.arange(size)).sum(axis=1)
        target = self.template.target_prevalence
        total, terms = sum(self.source_sizes), np.ones(len(self.term_names))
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
            source_sizes=self.source_sizes,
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
        group, subgroup, outcome, time, terms = (
            values[index % len(values)].copy()
            for values in (self.group, self.subgroup, self.outcome, self.time, self.terms)
        )
        arm, source = _arm_and_source(group)
        if self.origin is None:
            covariates = tuple(map(Covariate, self.term_names, terms))
            factors = (Covariate("subgroup", subgroup, self.template.subgroups),)
            records = Records(arm, source, outcome, time, np.arange(len(arm)), factors, covariates)
        else:
            real = self.origin[0].records.take(self.origin[1][index])
            records = replace(real, arm=arm, source=source, outcome=outcome, time=time)
        return validate(replace(self.template, records=records))


def _arm_and_source(group: Array) -> tuple[Array, Array]:
    """A simulated trial has two arms, and its groups are those and then the sources."""
    return 1 * (group == 1), np.maximum(group - 1, 0)


def empty_study(family: Family, subgroups: tuple[str, ...], sources: tuple[str, ...]) -> Study:
    nobody = np.zeros(0, dtype=int)
    factors = (Covariate("subgroup", nobody, subgroups),)
    records = Records(nobody, nobody, nobody, nobody, nobody, factors)
    return Study(family, subgroups, sources, records, notes=("These data are synthetic.",))


class Generator(Protocol):
    """A source of simulated trials."""

    @property
    def template(self) -> Study: ...

    @property
    def n_trial(self) -> int: ...

    @property
    def n_patients(self) -> int: ...

    def description(self) -> dict[str, object]:
        """The settings that a checkpoint stores and compares. The keys belong to its format."""
        ...

    def expected_events(self) -> Array | None:
        """Survival: the events that a trial sees by the horizon, in each subgroup."""
        ...

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Batch number `index` of the run with this seed."""
        ...
