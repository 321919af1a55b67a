"""The built-in analysts of one study: their designs, their models, and their draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed
from cutbayes.compat import Model
from cutbayes.configs import FitConfig
from cutbayes.cut.matching import by_rank
from cutbayes.cut.runs import Cut
from cutbayes.frequentist.method import Primary
from cutbayes.frequentist.noise import NoiseSd
from cutbayes.frequentist.regressions import Regressions
from cutbayes.labels import BySubgroup
from cutbayes.model.arms import Arms
from cutbayes.model.borrowing import POOLED
from cutbayes.model.design import Design
from cutbayes.model.merging import sampler_of
from cutbayes.model.model import overall_model, protocol_model, subgroup_model
from cutbayes.model.pooling import with_pooled_cells
from cutbayes.model.priors import Priors
from cutbayes.model.registry import cut_with_registry
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.study.model import Study
from cutbayes.workflow.cutting import ANALYST1, TRIAL_ONLY, sample_cut


def build_models(
    study: Study,
    *,
    borrowing: str | None = None,
    weights: str | None = None,
    power_prior: float = FitConfig.power_prior,
    shrinkage: bool | str = FitConfig.shrinkage,
    primary: str | Primary = FitConfig.primary,
    priors: Priors | None = None,
    noise_sd: NoiseSd = FitConfig.noise_sd,
    distortion: BySubgroup | None = None,
    slopes: str = FitConfig.slopes,
    shift_over_time: bool = FitConfig.shift_over_time,
) -> tuple[Model, Model]:
    """The two PyMC models that `fit` samples, to inspect, change and pass to `cut_models`.

    The arguments are those of `fit`. Each model has named priors and the observed variable
    `outcome`. `theta` is the overall effect in the first and the subgroup effects in the second.
    `baseline`, `effect`, `beta` and `distortion` are on the link scale. The priors' means and
    scales are `pm.Data`, and ``pm.do`` puts another prior in place of one.

    With weights or a power prior, a potential raises each patient's likelihood to their weight.
    """
    return Analysts(study, FitConfig.of(locals()).checked(study)).models


class TrialRuns(NamedTuple):
    """The draws that no external patient affects."""

    analyst1: Run
    trial_only: Run
    derived: Mapping[str, Array]


def _of(analysis: str, draws: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{analysis}_{name}": own for name, own in draws.items()}


@dataclass(frozen=True, eq=False)
class Analysts:
    study: Study
    config: FitConfig

    @cached_property
    def regressions(self) -> Regressions:
        return self.config.regressions(self.study)

    @cached_property
    def second(self) -> Design:
        config, patients = self.config, self.regressions.analysis.weighted_patients
        power = np.where(patients.stratum < 2 * patients.n_subgroups, 1.0, config.power_prior)
        return Design(
            centred=replace(patients, weight=patients.weight * power),
            terms=self.regressions.model_terms,
            subgroups=self.study.subgroups,
            sources=self.study.sources,
            priors=config.priors,
            shrinkage=config.shrinkage,
            noise_sd=config.subgroup_noise(self.study.sources),
        )

    @cached_property
    def trial_only(self) -> Design:
        """Analyst 2's design, built from the trial's rows alone."""
        return replace(
            self.second,
            centred=self.regressions.trial,
            terms=self.regressions.trial_terms,
            sources=(),
            noise_sd=self.config.noise_sd,
        )

    @cached_property
    def first(self) -> Design | None:
        """None for the protocol's own result."""
        if isinstance(primary := self.config.primary, Primary):
            return None
        trial = self.regressions.trial.for_primary(primary)
        return with_pooled_cells(replace(self.trial_only, centred=trial, shrinkage=False))

    @cached_property
    def models(self) -> tuple[Model, Model]:
        first = overall_model(self.first) if self.first else protocol_model(self._protocol)
        return first, subgroup_model(self.second, self.config.borrowing_method)

    def sample(self, progress: Progress, trial: TrialRuns | None = None) -> Cut:
        """`trial` is given if an earlier fit has it."""
        analyst1, trial_only, derived = trial or self._with_arms(*self._trial_runs(progress))
        progress.step("preparing Analyst 2")
        shares, labels = self.study.shares, self.study.subgroups
        accept = max(self.config.target_accept, self.config.borrowing_method.accept)
        settings = replace(self.config, target_accept=accept)
        cut = cut_with_registry(
            self.models[1],
            self.second.merged,
            self.config.borrowing_method,
            lambda sampler: sample_cut(analyst1, sampler, shares, labels, settings, progress),
        )
        cut = replace(cut, trial_only=trial_only, derived=derived)
        return (
            self._with_moved_parameters(cut) if self.config.knows_arms(self.study.sources) else cut
        )

    def _with_arms(self, analyst1: Run, trial_only: Run, unshrunk: Run) -> TrialRuns:
        """The protocol's result has no arms, so the trial's own are moved to agree with it."""
        arms, shares = Arms(self.trial_only), self.study.shares
        first = alone = arms.of(trial_only.posterior)
        if self.first is None:
            averages = trial_only.values @ shares
            target = by_rank(averages, analyst1.values)
            first = arms.of(arms.moved(trial_only.posterior, averages, target))
        elif analyst1.posterior is not trial_only.posterior:
            first, shares = (
                Arms(self.first).of(analyst1.posterior),
                self.first.centred.prevalence[0],
            )
        overall = {
            name: np.einsum("r,cdr...->cd...", shares, own)[:, :, None]
            for name, own in first.items()
        }
        derived = _of("analyst1", overall) | _of("trial_only", alone)
        if self.config.shrinkage:
            derived |= {"unshrunk": unshrunk.values} | _of("unshrunk", arms.of(unshrunk.posterior))
        return TrialRuns(analyst1, trial_only, derived)

    def _with_moved_parameters(self, cut: Cut) -> Cut:
        """So that treated minus control is θ in every draw, and a risk stays a risk."""
        assert cut.tilted is not None
        arms, overall = Arms(self.second), cut.cut.posterior["overall"].to_numpy()
        posterior = arms.moved(cut.cut.posterior, cut.tilted.values @ cut.prevalence, overall)
        own = arms.of(posterior)
        effects = np.diff(own["arms"])[..., 0]
        effects += (overall - effects @ cut.prevalence)[..., None]  # what the search left
        own["arms"][..., 1] = own["arms"][..., 0] + effects
        posterior = posterior.assign(theta=(posterior["theta"].dims, effects))
        derived = _of("cut", own) | _of("analyst2", arms.of(cut.analyst2.posterior))
        return replace(
            cut, cut=replace(cut.cut, posterior=posterior), derived={**cut.derived, **derived}
        )

    def _trial_runs(self, progress: Progress) -> tuple[Run, Run, Run]:
        """Analyst 1, the trial alone, and that with no shrinkage. Equal models share a run."""
        config, unshrunk = self.config, None

        def run(model: Model, design: Design, effects: str, stream: int) -> Run:
            seed = child_seed(config.random_seed, stream)
            return sampler_of(model, design.merged, effects).run(config, seed, progress)

        def alone(design: Design) -> Run:
            return run(subgroup_model(design, POOLED), design, "theta", TRIAL_ONLY)

        progress.step("sampling Analyst 1")
        if self.first is None:
            analyst1 = self._protocol_draws()
        else:
            own = run(self.models[0], self.first, "subgroup_theta", ANALYST1)
            analyst1 = replace(own, reported="theta")
            if config.primary == "stratified" and not self.first.pooled:
                unshrunk = Run(own.posterior, reported=own.reported)
        unshrunk = unshrunk or alone(replace(self.trial_only, shrinkage=False))
        return analyst1, alone(self.trial_only) if config.shrinkage else unshrunk, unshrunk

    @property
    def _protocol(self) -> Primary:
        assert isinstance(self.config.primary, Primary)
        return self.config.primary

    def _protocol_draws(self) -> Run:
        """Shuffled normal quantiles, so that the overall row repeats the protocol's numbers."""
        primary, config = self._protocol, self.config
        size = config.chains * config.draws
        scores = ndtri((np.arange(size) + 0.5) / size)
        np.random.default_rng(child_seed(config.random_seed, ANALYST1)).shuffle(scores)
        draws = primary.estimate + primary.se * scores / scores.std(ddof=1)
        return Run.of_array(draws.reshape(config.chains, -1))
