"""`resample_trials`: the paper's in-silico trials, drawn from real patients."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, Seed, child_seed, flag, whole
from cutbayes.errors import InputError, listing
from cutbayes.families import Survival
from cutbayes.files import PathLike
from cutbayes.io.table import check_rows
from cutbayes.labels import BySubgroup, by_subgroup
from cutbayes.simulation.batch import Trials
from cutbayes.simulation.departures import CommonDistortion
from cutbayes.simulation.executors import Workers
from cutbayes.simulation.methods import Methods
from cutbayes.simulation.rule import Rule
from cutbayes.simulation.running import run
from cutbayes.study.model import Study
from cutbayes.study.patients import covariate_terms
from cutbayes.study.validation import require_study

_NOTES = {
    True: "The sample's chance departures from a common distortion count as true here, and show as "
    "bias. departures=False removes them.",
    False: "External outcomes follow the control arm's regression and one shift a source, so the "
    "method's assumption holds by construction.",
}


def resample_trials(
    study: Study,
    *,
    n_control: int | None = None,
    n_treated: int | None = None,
    n_external: int | Mapping[str, int] | None = None,
    effect: BySubgroup = 0.0,
    departures: bool = True,
    methods: Methods | None = None,
    rule: Rule | None = None,
    n_sim: int = 1000,
    random_seed: Seed = None,
    executor: Workers | None = None,
    cores: int | None = None,
    checkpoint: PathLike | None = None,
    ci_prob: float | None = 0.95,
    keep_estimates: bool = False,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draw both arms from the real control arm, and external controls from the real sources.

    The true effects are then known, while covariates, outcomes and distortions are real. The
    result and the remaining arguments are those of `simulate`.

    Parameters
    ----------
    study : Study
    n_control, n_treated, n_external : int, optional
        Total patients, drawn with replacement; by default as many as the study has. `n_external`
        is per source, and may be a dict by source.
    effect : float, sequence or dict
        Effects to add to the treated arm, on the outcome's scale. Survival times are stretched,
        which reaches the effect only to within a step of the Kaplan-Meier curve; `truth` in the
        result is what was achieved.
    departures : bool
        By chance alone, a sample's distortion differs between subgroups. With True those departures
        count as the truth in every trial, which shows as bias and can overstate power. With False,
        external patients keep their covariates and follow-up, and their outcomes are drawn from the
        control arm's regression plus one shift a source, so the method's assumption holds.
    """
    if require_study(study).records.overlapping or not study.sources:
        raise InputError(
            "resample_trials adds an effect to each subgroup and resamples the sources, so it "
            "needs external controls, and subgroups that do not overlap: one factor, or subgroup=."
        )
    if study.published:
        raise InputError(
            "resample_trials draws real patients, and a published table has none. Leave out "
            f"{study.published[0]!r}, or simulate from Scenario.from_fit."
        )
    counts, family = study.counts.sum(), study.outcome_family
    external = (
        n_external if isinstance(n_external, Mapping) else dict.fromkeys(study.sources, n_external)
    )
    if unknown := [name for name in external if name not in study.sources]:
        raise InputError(
            f"n_external names {listing(unknown)}, but the sources are {listing(study.sources)}."
        )
    wanted = {"control": n_control, "treated": n_treated, **external}
    sizes = [
        int(n) if wanted.get(name) is None else whole(f"The size of {name}", wanted[name], 1)
        for name, n in counts.items()
    ]
    check_rows("Each resampled trial", sum(sizes))
    records, effects = study.records, by_subgroup("effect", effect, study.subgroups, fill=0.0)
    if records.entry is not None and records.entry[study.groups == 0].any():
        raise InputError(
            "Some of the trial's controls enter late, so they are no sample of patients followed "
            "from time 0. resample_trials takes entry= only for the external sources."
        )
    cells = [(study.groups == 0) & (records.factors[0].values == k) for k in range(len(effects))]
    real = [(records.outcome[cell], records.time[cell]) for cell in cells]
    spikes, truth = np.array(
        [family.spike_size(*cell, e) for cell, e in zip(real, effects, strict=True)]
    ).T
    if np.isnan(truth).any():
        where = [
            label for label, value in zip(study.subgroups, truth, strict=True) if np.isnan(value)
        ]
        raise InputError(
            f"The control arm's outcomes leave no room for that effect in {listing(where)}."
        )
    means = np.array([family.observed_mean(*cell) for cell in real])
    common = None if flag("departures", departures) else CommonDistortion.of(study)
    generators = {"resampled": Resampler(study, tuple(sizes), spikes, truth, means, common)}
    result = run(
        generators,
        methods,
        rule,
        n_sim,
        random_seed,
        executor,
        cores,
        checkpoint,
        ci_prob,
        keep_estimates,
        progressbar,
    )
    return result.assign_attrs(note=f"{_NOTES[departures]} {result.attrs.get('note', '')}".strip())


@dataclass(frozen=True, eq=False)
class Resampler:
    template: Study
    sizes: tuple[int, ...]  # by group
    spikes: Array
    truth: Array
    control_mean: Array
    common: CommonDistortion | None

    @property
    def n_trial(self) -> int:
        return sum(self.sizes[:2])

    @property
    def n_patients(self) -> int:
        return sum(self.sizes)

    def description(self) -> dict[str, object]:
        study = self.template
        return {
            "outcome": [study.family, study.estimand],
            "patients": hashlib.sha256(study.data.to_csv(lineterminator="\n").encode()).hexdigest(),
            "prevalence": study.prevalence,
            "sizes": self.sizes,
            "effect": self.truth,
            "control_mean": self.control_mean,
            "departures": self.common is None,
        }

    def expected_events(self) -> Array | None:
        family, records = self.template.outcome_family, self.template.records
        if not isinstance(family, Survival):
            return None
        controls = records.take(np.flatnonzero(self.template.groups == 0))
        times = np.array([controls.time, controls.time * self.spikes[controls.factors[0].values]])
        seen = np.array(self.sizes[:2]) @ (controls.outcome * (times <= family.horizon))
        return np.bincount(controls.factors[0].values, seen) / len(seen)

    def trials(self, count: int, seed: int, index: int) -> Trials:
        records, rng = self.template.records, np.random.default_rng(child_seed(seed, 0, index))
        pools = [
            np.flatnonzero(self.template.groups == (code != 1) * code)
            for code in range(len(self.sizes))
        ]
        rows = np.hstack(
            [rng.choice(pool, (count, n)) for pool, n in zip(pools, self.sizes, strict=True)]
        )
        subgroup, outcome, time = (
            records.factors[0].values[rows],
            records.outcome[rows],
            records.time[rows],
        )
        treated = np.s_[:, self.sizes[0] : self.n_trial]
        outcome[treated], time[treated] = self.template.outcome_family.spike(
            outcome[treated], time[treated], self.spikes[subgroup[treated]], rng
        )
        if self.common:
            external = np.s_[:, self.n_trial :]
            outcome[external], time[external] = self.common.outcomes(rows[external], rng)
        terms = covariate_terms(
            records.covariates, int((records.source == 0).sum()), len(records.source)
        )
        return Trials(
            template=replace(self.template, removed=(), notes=("Resampled from a real study.",)),
            source_sizes=(self.n_trial, *self.sizes[2:]),
            group=np.repeat(np.arange(len(self.sizes)), self.sizes)[None],
            subgroup=subgroup,
            outcome=outcome,
            time=time,
            terms=terms.values[:, rows].swapaxes(0, 1),
            term_names=terms.names,
            truth=self.truth[None],
            control_mean=self.control_mean[None],
            origin=(self.template, rows),
            entry=None if records.entry is None else records.entry[rows],
        )
