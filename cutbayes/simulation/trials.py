"""Batches of simulated trials, and what a source of them must answer."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.generator import Generator
from cutbayes.study.columns import Columns
from cutbayes.study.patients import Layout, Patients
from cutbayes.study.records import Covariate, Records, Study
from cutbayes.study.validation import validate


@dataclass(frozen=True, eq=False)
class Trials:
    """Arrays over (trial, patient), trial patients first. A first axis of length 1 is shared."""

    template: Study  # the labels, and any real patients that are resampled
    sizes: Array  # of the two arms, and then of the sources
    subgroup: Array
    outcome: Array
    time: Array
    covariates: Columns  # whose values are (trial, column, patient), and scale (trial, column)
    effect: Array  # the true one, by subgroup
    control_mean: Array  # by subgroup, which the oracle knows
    resampled: Array | None = None  # each patient's position among the template's

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def group(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def _arm_and_source(self) -> tuple[Array, Array]:
        return (self.group == 1).astype(int), np.maximum(self.group - 1, 0)

    def patients(self) -> Patients:
        family, size = self.template.outcome_family, len(self.template.subgroups)
        n_trial, total = int(self.sizes[:2].sum()), self.sizes.sum()
        entry = self.template.records.entry
        entry = None if entry is None else entry[self.resampled]
        rows = family.encode(self.outcome, self.time, *self._arm_and_source, entry)
        counts = (self.subgroup[:, :n_trial, None] == np.arange(size)).sum(axis=1)
        target, columns = self.template.target_prevalence, self.covariates
        # A prior on a slope is per trial sd. A batch shares its layout, so it is put in that unit.
        centred = columns.values - columns.values[..., :n_trial].mean(axis=-1, keepdims=True)
        standard, ones = centred / columns.scale[..., None], np.ones(len(columns.names))
        layout = Layout(
            rows=self.template.subgroups,
            factor=np.zeros(size, int),
            arms=self.template.arm_keys,
            sources=self.template.sources,
            covariates=columns._replace(values=standard[0], centre=np.zeros_like(ones), scale=ones),
            lacking=np.zeros((2, size), bool),
        )
        return Patients(
            family=family,
            layout=layout,
            n_subgroups=size,
            source_sizes=(n_trial, *self.sizes[2:].tolist()),
            cell=self.group * size + self.subgroup,
            covariates=standard,
            response=rows.response,
            size=rows.size,
            weight=np.ones((1, total)),
            offset=np.zeros((1, total)),
            overlap=np.zeros((1, 0, total)),
            event_timing=rows.event_timing,
            prevalence=counts / n_trial if target is None else np.array([target]),
        )

    def study(self, index: int) -> Study:
        """One trial, validated like a real one."""
        subgroup, outcome, time, terms = (
            values[index % len(values)].copy()
            for values in (self.subgroup, self.outcome, self.time, self.covariates.values)
        )
        arm, source = self._arm_and_source
        if self.resampled is None:
            covariates = tuple(map(Covariate, self.covariates.names, terms))
            factors = (Covariate("subgroup", subgroup, self.template.subgroups),)
            records = Records(arm, source, outcome, time, np.arange(len(arm)), factors, covariates)
        else:
            real = self.template.records.take(self.resampled[index])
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
        """Those that a trial sees in each subgroup, if trials are sized by their events."""

    def true_curves(self) -> Array:
        """(subgroup, arm, point), for a measure that needs curves."""

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Batch number `index` of the run with this seed."""


def generator_of(study: Study) -> Generator:
    return study.outcome_family.generator(study.outcome_family)
