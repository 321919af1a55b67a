"""`resample_trials`: the paper's in-silico trials, drawn from real patients."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, Seed, child_seed, flag, whole
from cutbayes.errors import InputError, listing
from cutbayes.families import Survival
from cutbayes.families.base import Observed
from cutbayes.families.periods import kaplan_meier
from cutbayes.files import PathLike
from cutbayes.io.table import check_rows
from cutbayes.labels import BySubgroup, by_subgroup
from cutbayes.model.design import Design
from cutbayes.model.distortion import Distortions
from cutbayes.model.specification import Specification
from cutbayes.simulation.checkpoint import has_former_defaults
from cutbayes.simulation.finished import require_simulable
from cutbayes.simulation.methods import Methods, Rule
from cutbayes.simulation.running import Simulation, Workers
from cutbayes.simulation.trials import Trials, fine_grid
from cutbayes.study.patients import covariate_terms
from cutbayes.study.records import Study
from cutbayes.study.validation import require_study

_NOTES = {
    None: "External outcomes follow the control arm's regression, each source's shift, and the "
    "part of its subgroups' departures from that shift which exceeds chance.",
    True: "The sample's chance departures from a common distortion count as true here, and show as "
    "bias. Leave out departures= to remove them.",
    False: "External outcomes follow the control arm's regression and one shift a source, so that "
    "no subgroup departs.",
}


def resample_trials(
    study: Study,
    *,
    n_control: int | None = None,
    n_treated: int | None = None,
    n_external: int | Mapping[str, int] | None = None,
    effect: BySubgroup = 0.0,
    departures: bool | None = None,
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

    The true effects are then known, while the patients and their sources' distortions are real. The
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
    departures : bool, optional
        By chance alone, a sample's distortion differs between subgroups. So by default external
        patients keep their covariates and follow-up, and their outcomes are drawn from the control
        arm's regression, plus their source's shift, plus the part of each subgroup's departure that
        exceeds chance. False keeps no departure. True keeps the real outcomes, as the paper did, so
        that chance departures count as true in every trial and show as bias.
    """
    simulation = Simulation.of(locals())
    require_simulable(require_study(study), "resample_trials")
    if study.records.overlapping or not study.sources:
        raise InputError(
            "resample_trials adds an effect to each subgroup and resamples the sources, so it "
            "needs external controls, and subgroups that do not overlap: subgroup=, or one factor "
            "that is not smooth."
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
    if empty := [row for row, arms in study.unassessed.items() if "control" in arms]:
        raise InputError(f"The trial has no controls to resample in {listing(empty)}.")
    cells = [(study.groups == 0) & (records.factors[0].values == k) for k in range(len(effects))]
    real = [(records.outcome[cell], records.time[cell]) for cell in cells]
    spikes, truth = np.array(
        [family.spike_size(*cell, e) for cell, e in zip(real, effects, strict=True)]
    ).T
    if beyond := list(compress(study.subgroups, np.isnan(truth))):
        raise InputError(
            f"The control arm's outcomes leave no room for that effect in {listing(beyond)}."
        )
    means = np.array([family.observed_mean(*cell) for cell in real])
    if departures is not None:
        departures = flag("departures", departures)
    elif has_former_defaults(checkpoint):
        departures = True
    model = None if departures else ExternalModel.of(study, keeps_excess=departures is None)
    resampler = Resampler(study, tuple(sizes), spikes, truth, means, departures, model)
    result = simulation.run({"resampled": resampler})
    return result.assign_attrs(note=f"{_NOTES[departures]} {result.attrs.get('note', '')}".strip())


@dataclass(frozen=True, eq=False)
class ExternalModel:
    """The regression of the trial's control arm, plus each source's estimated distortions."""

    study: Study
    eta: Array  # (period, patient)
    noise: Array  # (patient,)

    @classmethod
    def of(cls, study: Study, keeps_excess: bool) -> Self:
        design, source = Design.of(study, Specification(borrowing="pooled")), study.records.source
        controls = replace(design.patients, weight=1.0 * (study.groups == 0)[None])
        distortions = design.distortions
        offsets = np.zeros((1 + len(study.sources), len(study.subgroups)))
        offsets[1:] = distortions.shifts[0, 0, :, None]
        if keeps_excess:
            offsets[1:] += _excess_departures(distortions)
        eta = design.pooling(controls).fit().fit.eta[0]
        eta = eta + offsets[source, study.records.factors[0].values]
        return cls(study, eta, distortions.noise.value[0, source])

    def outcomes(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A fresh (outcome, time) for each of these external patients, of any shape."""
        records = self.study.records
        # The trial's patients go first, since their events set the periods of a survival outcome.
        index = np.r_[np.flatnonzero(records.source == 0), rows.ravel()]
        chosen = records.take(index)
        observed = Observed(chosen.outcome, chosen.time, chosen.source, chosen.entry)
        uniform = rng.uniform(1e-300, 1, len(index))
        outcome, time = self.study.outcome_family.redraw(
            self.eta[:, index], self.noise[index], observed, uniform
        )
        return outcome[-rows.size :].reshape(rows.shape), time[-rows.size :].reshape(rows.shape)


def _excess_departures(distortions: Distortions) -> Array:
    """(source, row): each row's distortion about its source's mean, times ``1 − df/Q`` or 0.

    Q is the sum of their squared z scores, which chance alone makes df on average.
    """
    estimate, se = distortions.of_rows.reshape(2, distortions.patients.n_sources, -1)
    known = distortions.occupied[0] & np.isfinite(se)
    estimate, precision = np.where(known, estimate, 0), np.where(known, se, np.inf) ** -2.0
    mean = np.average(estimate, 1, precision + 1e-300, keepdims=True)
    departures = (estimate - mean) * known
    squares = np.maximum(np.vecdot(precision, departures**2), 1e-300)
    return departures * np.maximum(1 - (known.sum(axis=1) - 1) / squares, 0)[:, None]


@dataclass(frozen=True, eq=False)
class Resampler:
    template: Study
    sizes: tuple[int, ...]  # by group
    spikes: Array
    truth: Array
    control_mean: Array
    departures: bool | None
    external: ExternalModel | None  # None keeps the real outcomes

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
            "departures": self.departures,
        }

    def expected_events(self) -> Array | None:
        family, records = self.template.outcome_family, self.template.records
        if not isinstance(family, Survival):
            return None
        controls = records.take(np.flatnonzero(self.template.groups == 0))
        times = np.array([controls.time, controls.time * self.spikes[controls.factors[0].values]])
        seen = np.array(self.sizes[:2]) @ (controls.outcome * (times <= family.horizon))
        return np.bincount(controls.factors[0].values, seen) / len(seen)

    def true_curves(self) -> Array:
        records, curves = self.template.records, []
        grid = fine_grid(self.template.outcome_family)
        for row, stretch in enumerate(self.spikes):
            cell = (self.template.groups == 0) & (records.factors[0].values == row)
            times, curve = kaplan_meier(records.time[cell], records.outcome[cell] > 0)
            curves.append(curve[np.searchsorted(times, [grid, grid / stretch], "right")])
        return np.array(curves)

    def trials(self, count: int, seed: int, index: int) -> Trials:
        records, rng = self.template.records, np.random.default_rng(child_seed(seed, 0, index))
        groups = (0, 0, *range(2, len(self.sizes)))  # both arms come from the real controls
        pools = [np.flatnonzero(self.template.groups == group) for group in groups]
        rows = np.hstack(
            [rng.choice(pool, (count, n)) for pool, n in zip(pools, self.sizes, strict=True)]
        )
        subgroup = records.factors[0].values[rows]
        outcome, time = records.outcome[rows], records.time[rows]
        treated = np.s_[:, self.sizes[0] : self.n_trial]
        outcome[treated], time[treated] = self.template.outcome_family.spike(
            outcome[treated], time[treated], self.spikes[subgroup[treated]], rng
        )
        if self.external:
            external = np.s_[:, self.n_trial :]
            outcome[external], time[external] = self.external.outcomes(rows[external], rng)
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
