"""`resample_trials`: the paper's in-silico trials, drawn from real patients."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import xarray as xr

from cutbayes.arguments import Array, Seed, child_seed, flag, whole
from cutbayes.errors import InputError, listing
from cutbayes.families.base import Observed
from cutbayes.files import PathLike
from cutbayes.io.table import check_rows
from cutbayes.labels import BySubgroup, by_source, by_subgroup
from cutbayes.model.design import Design
from cutbayes.model.distortion import Distortions
from cutbayes.model.specification import Specification
from cutbayes.simulation.execution import Execution, Workers
from cutbayes.simulation.finished_trial import controls_of, require_simulable
from cutbayes.simulation.methods import Methods, Rule
from cutbayes.simulation.running import Simulation
from cutbayes.simulation.trials import Trials, generator_of
from cutbayes.study.columns import covariate_terms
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
        Whether a subgroup's distortion may differ from its source's. By default external outcomes
        are drawn afresh, with the part of each departure that exceeds chance. False keeps none.
        True keeps the real outcomes, as the paper did, so that chance departures show as bias.
    """
    execution = Execution.of(executor, cores, checkpoint, progressbar)
    simulation = Simulation(methods, rule, n_sim, random_seed, ci_prob, keep_estimates, execution)
    study = require_simulable(require_study(study), "resample_trials").with_outcomes
    if study.records.overlapping or not study.sources:
        raise InputError(
            "resample_trials adds an effect to each subgroup and resamples the sources, so it "
            "needs external controls, and subgroups that do not overlap: subgroup=, or one factor "
            "that is not smooth."
        )
    if study.cluster or study.visits:
        raise InputError(
            "resample_trials draws single patients with one outcome each, and this study has "
            f"{'clusters' if study.cluster else 'visits'}. Simulate from Scenario.from_fit."
        )
    if study.published:
        raise InputError(
            "resample_trials draws real patients, and a published table has none. Leave out "
            f"{study.published[0]!r}, or simulate from Scenario.from_fit."
        )
    external = by_source("n_external", n_external, study.sources, None)
    wanted = zip(study.counts.sum().items(), [n_control, n_treated, *external], strict=True)
    sizes = [int(real) if n is None else whole(f"The size of {k}", n, 1) for (k, real), n in wanted]
    check_rows("Each resampled trial", sum(sizes))
    effects = by_subgroup("effect", effect, study.subgroups, fill=0.0)
    if empty := [row for row, arms in study.unassessed.items() if "control" in arms]:
        raise InputError(f"The trial has no controls to resample in {listing(empty)}.")
    controls = controls_of(study)
    real = [controls.take(row).observed for row in controls.membership]
    effect_sizes, truth = np.array([*map(generator_of(study).effect_size, real, effects)]).T
    if beyond := list(compress(study.subgroups, np.isnan(truth))):
        raise InputError(
            f"The control arm's outcomes leave no room for that effect in {listing(beyond)}."
        )
    if departures is not None:
        departures = flag("departures", departures)
    model = None if departures else _external_model(study, keeps_excess=departures is None)
    template = replace(study, removed=(), notes=("Resampled from a real study.",))
    resampler = Resampler(template, np.array(sizes), real, effect_sizes, truth, departures, model)
    result = simulation.run({"resampled": resampler})
    return result.assign_attrs(note=f"{_NOTES[departures]} {result.attrs.get('note', '')}".strip())


def _external_model(study: Study, keeps_excess: bool) -> tuple[Array, Array]:
    """Each patient's linear predictors and noise: the control arm's regression, plus distortion."""
    design, source = Design.of(study, Specification(borrowing="pooled")), study.records.source
    controls = replace(design.patients, weight=(study.groups == 0)[None].astype(float))
    distortions = design.distortions
    offsets = np.zeros((1 + len(study.sources), len(study.subgroups)))
    offsets[1:] = distortions.shifts[0, 0, :, None]
    if keeps_excess:
        offsets[1:] += _excess_departures(distortions)
    eta = design.pooling(controls).fit().fit.eta[0]
    eta = eta + offsets[source, study.records.factors[0].values]
    return eta, distortions.noise.value[0, source]


def _excess_departures(distortions: Distortions) -> Array:
    """(source, row): each row's distortion about its source's mean, times ``1 − df/Q`` or 0.

    Q is the sum of their squared z scores, which chance alone makes df on average.
    """
    estimate, se = distortions.of_rows.reshape(2, distortions.patients.n_sources, -1)
    known = distortions.occupied[0] & np.isfinite(se)
    estimate, precision = np.where(known, estimate, 0), np.where(known, se, np.inf) ** -2.0
    mean = np.average(estimate, 1, precision + 1e-300, keepdims=True)
    departures = np.where(known, estimate - mean, 0)
    squares = np.maximum(np.vecdot(precision, departures**2), 1e-300)
    return departures * np.maximum(1 - (known.sum(axis=1) - 1) / squares, 0)[:, None]


@dataclass(frozen=True, eq=False)
class Resampler:
    template: Study
    sizes: Array
    controls: list[Observed]  # the real trial's, by subgroup
    effect_sizes: Array  # what the generator needs to achieve `effect`
    effect: Array
    departures: bool | None
    external_model: tuple[Array, Array] | None  # None keeps the real outcomes

    @cached_property
    def control_mean(self) -> Array:
        family = self.template.outcome_family
        return np.array([family.observed_mean(cell.outcome, cell.time) for cell in self.controls])

    def description(self) -> dict[str, object]:
        study = self.template
        return {
            "outcome": [study.family, study.estimand],
            "patients": hashlib.sha256(study.data.to_csv(lineterminator="\n").encode()).hexdigest(),
            "prevalence": study.prevalence,
            "sizes": self.sizes,
            "effect": self.effect,
            "control_mean": self.control_mean,
            "departures": self.departures,
        }

    def expected_events(self) -> Array | None:
        generator = generator_of(self.template)
        chances = [*map(generator.resampled_event_chances, self.controls, self.effect_sizes)]
        if chances[0] is None:
            return None
        patients = np.array([len(cell.outcome) for cell in self.controls])
        return np.array(chances) @ self.sizes[:2] * patients / patients.sum()

    @property
    def true_curves(self) -> Array:
        generator = generator_of(self.template)
        return np.array([*map(generator.resampled_curves, self.controls, self.effect_sizes)])

    def trials(self, count: int, seed: int, index: int) -> Trials:
        study, rng = self.template, np.random.default_rng(child_seed(seed, 0, index))
        family, records, n_trial = study.outcome_family, study.records, self.sizes[:2].sum()
        groups = (0, 0, *range(2, len(self.sizes)))  # both arms come from the real controls
        pools = [np.flatnonzero(study.groups == group) for group in groups]
        rows = np.hstack(
            [rng.choice(pool, (count, n)) for pool, n in zip(pools, self.sizes, strict=True)]
        )
        subgroup = records.factors[0].values[rows]
        outcome, time = records.outcome[rows], records.time[rows]
        treated, external = np.s_[:, self.sizes[0] : n_trial], np.s_[:, n_trial:]
        outcome[treated], time[treated] = generator_of(study).with_effect(
            outcome[treated], time[treated], self.effect_sizes[subgroup[treated]], rng
        )
        real_trial = np.flatnonzero(records.source == 0)
        if self.external_model:
            # The trial's patients go first, since their events set a survival outcome's periods.
            chosen = np.r_[real_trial, rows[external].ravel()]
            observed, (eta, noise) = records.take(chosen).observed, self.external_model
            uniform = rng.uniform(1e-300, 1, len(chosen))
            drawn = np.array(family.redraw(eta[:, chosen], noise[chosen], observed, uniform))
            outcome[external], time[external] = drawn[:, len(real_trial) :].reshape(2, count, -1)
        columns = covariate_terms(records.covariates, len(real_trial), len(records.source))
        # The real trial's sds stand for each resampled one's.
        values, scale = columns.values[:, rows].swapaxes(0, 1), columns.scale[None]
        patients = (subgroup, outcome, time, columns._replace(values=values, scale=scale))
        return Trials(study, self.sizes, *patients, self.effect, self.control_mean, rows)
