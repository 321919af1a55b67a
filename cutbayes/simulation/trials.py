"""Batches of simulated trials, and what a source of them must answer."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cutbayes.arguments import Array
from cutbayes.families.generator import Generator
from cutbayes.model.visits import completed
from cutbayes.simulation.profiles import Profiles
from cutbayes.study.columns import Columns
from cutbayes.study.patients import Layout, Patients
from cutbayes.study.records import Covariate, Records, Study
from cutbayes.study.validation import validate


@dataclass(frozen=True, eq=False)
class Trials:
    """Arrays over (trial, patient), trial patients first. A first axis of length 1 is shared."""

    template: Study  # the labels, and any real patients that are resampled
    sizes: Array  # of the two arms, and then of the sources
    subgroup: Array  # or the profile
    outcome: Array
    time: Array
    covariates: Columns  # whose values are (trial, column, patient), and scale (trial, column)
    effect: Array  # the true one, by subgroup
    control_mean: Array  # by subgroup, which the oracle knows
    resampled: Array | None = None  # each patient's position among the template's
    profiles: Profiles | None = None  # of overlapping factors
    cluster: Array | None = None  # each trial patient's, which the batch shares
    earlier: Array | None = None  # (trial, trial patient, visit)

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def group(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def _arm_and_source(self) -> tuple[Array, Array]:
        return (self.group == 1).astype(int), np.maximum(self.group - 1, 0)

    @property
    def _clusters(self) -> Array | None:
        """With one for each external patient."""
        if self.cluster is None:
            return None
        return np.r_[self.cluster, self.cluster.max() + 1 + np.arange(self.sizes[2:].sum())]

    def shares(self, patients: Patients) -> Array:
        """(trial, row): what averages the rows' true effects to the overall one."""
        if self.profiles is None:
            return patients.prevalence
        return (self.profiles.members @ self.profiles.shares)[None] / len(self.profiles.factors)

    def patients(self) -> Patients:
        family, size = self.template.outcome_family, len(self.template.subgroups)
        n_trial, total = int(self.sizes[:2].sum()), self.sizes.sum()
        entry = self.template.records.entry
        entry = None if entry is None else entry[self.resampled]
        rows = family.encode(self.outcome, self.time, *self._arm_and_source, entry)
        if self.profiles:
            overlap = 1.0 * np.ascontiguousarray(self.profiles.members.T[self.subgroup].mT)
            counts = overlap[..., :n_trial].sum(axis=-1) / len(self.profiles.factors)
            n_subgroups, cell = 1, self.group[None]
        else:
            counts = (self.subgroup[:, :n_trial, None] == np.arange(size)).sum(axis=1)
            overlap, n_subgroups = np.zeros((1, 0, total)), size
            cell = self.group * size + self.subgroup
        target, columns = self.template.target_prevalence, self.covariates
        # A prior on a slope is per trial sd. A batch shares its layout, so it is put in that unit.
        centred = columns.values - columns.values[..., :n_trial].mean(axis=-1, keepdims=True)
        standard, ones = centred / columns.scale[..., None], np.ones(len(columns.names))
        factors = self.template.factors
        layout = Layout(
            rows=self.template.subgroups,
            factor=np.repeat(range(len(factors)), [*map(len, factors.values())]),
            arms=self.template.arm_keys,
            sources=self.template.sources,
            covariates=columns._replace(values=standard[0], centre=np.zeros_like(ones), scale=ones),
            lacking=np.zeros((2, size), bool),
            clusters=self._clusters,
        )
        patients = Patients(
            family=family,
            layout=layout,
            n_subgroups=n_subgroups,
            source_sizes=(n_trial, *self.sizes[2:].tolist()),
            cell=cell,
            covariates=standard,
            response=rows.response,
            size=rows.size,
            weight=np.ones((1, total)),
            offset=np.zeros((1, total)),
            overlap=overlap,
            event_timing=rows.event_timing,
            prevalence=counts / n_trial if target is None else np.array([target]),
        )
        if self.earlier is None:
            return patients
        seen = replace(patients, size=1.0 * ~np.isnan(rows.response))
        return completed(seen, self.earlier)

    def one(self, patients: Patients, index: int) -> Patients:
        """Of the batch's `patients`, with its own strata."""
        one, strata = patients.select(np.array([index])), self.template.records.strata
        if strata is None or self.resampled is None:
            return one
        own = strata[self.resampled[index, : one.n_trial]]
        return replace(one, layout=one.layout._replace(strata=own))

    def study(self, index: int) -> Study:
        """One trial, validated like a real one."""
        subgroup, outcome, time, terms = (
            values[index % len(values)].copy()
            for values in (self.subgroup, self.outcome, self.time, self.covariates.values)
        )
        arm, source = self._arm_and_source
        if self.resampled is None:
            covariates = tuple(map(Covariate, self.covariates.names, terms))
            factors = tuple(replace(f, values=subgroup) for f in self.template.records.factors)
            if self.profiles:
                factors = tuple(factor.take(subgroup) for factor in self.profiles.factors)
            time = np.where(np.isnan(outcome), 0, time)
            records = Records(arm, source, outcome, time, np.arange(len(arm)), factors, covariates)
            records = replace(records, cluster=self._clusters)
            if self.earlier is not None:
                external = ((0, self.sizes[2:].sum()), (0, 0))
                earlier = np.pad(self.earlier[index], external, constant_values=np.nan)
                records = replace(records, earlier=earlier)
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

    @property
    def true_curves(self) -> Array:
        """(subgroup, arm, point), for a measure that needs curves."""

    def trials(self, count: int, seed: int, index: int) -> Trials:
        """Batch number `index` of the run with this seed."""


def generator_of(study: Study) -> Generator:
    return study.outcome_family.generator(study.outcome_family)
