"""The two built-in analysts of one study: as samplers for `fit`, and as models for the user."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import ndtri

from cutbayes.analysts.compilation import sampler_for
from cutbayes.analysts.graph import readable_model
from cutbayes.analysts.inputs import inputs_of
from cutbayes.analysts.priors import Priors
from cutbayes.analysts.specification import Specification, specify
from cutbayes.arguments import child_seed
from cutbayes.estimators.method import Primary
from cutbayes.estimators.noise import NoiseSd
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.study.model import TRIAL, Study
from cutbayes.workflow.cutting import ANALYST1, TRIAL_ONLY, Cut, sample_cut
from cutbayes.workflow.preparation import Prepared
from cutbayes.workflow.request import Request


class Analysts:
    """`first` is built from the trial's rows alone, and is None for a `Primary`."""

    def __init__(self, study: Study, request: Request) -> None:
        self.study, self.request = study, request
        self.prepared = prepared = Prepared(
            study, request.weights, request.distortion, request.noise_sd
        )
        self.first: Specification | None = None
        if isinstance(request.primary, str):
            self.first = self._of_trial(request.primary, shrinkage=False)
        patients = prepared.analysis.weighted_patients
        power = np.where(patients.stratum < 2 * patients.n_subgroups, 1.0, request.power_prior)
        self.second = specify(
            replace(patients, weight=patients.weight * power), prepared.terms, request.options
        )

    def _of_trial(self, primary: str, shrinkage: bool) -> Specification:
        options = replace(self.request.options, borrowing="pooled", shrinkage=shrinkage)
        return specify(self.prepared.trial.for_primary(primary), self.prepared.trial_terms, options)

    def coords(self, spec: Specification) -> dict[str, Any]:
        study, patients = self.study, spec.patients
        terms = self.prepared.terms if patients.n_sources else self.prepared.trial_terms
        common = spec.options.noise_sd == "common" and patients.n_sources
        return {
            "subgroup": study.subgroups
            if patients.n_subgroups == len(study.subgroups)
            else ("all",),
            "period": range(patients.family.periods),
            "covariate": terms.names,
            "noise_source": ("all",) if common else (TRIAL, *study.sources)[: spec.n_noise],
            "source": study.sources,
        }

    def _run(self, spec: Specification, role: str, stream: int, progress: Progress) -> Run:
        sampler = sampler_for(spec, self.coords(spec), role, progress)
        progress.step(f"sampling {role}")
        return sampler.run(
            self.request.sampling, child_seed(self.request.random_seed, stream), progress
        )

    def _trial_runs(self, progress: Progress) -> tuple[Run, Run]:
        """Analyst 1, and Analyst 2's model on the trial alone. By default they are one run."""
        request = self.request
        if self.first is None:
            analyst1 = self._protocol_draws()
        else:
            run = self._run(self.first, "Analyst 1", ANALYST1, progress)
            overall = run.posterior["theta"].to_numpy() @ self.first.patients.prevalence[0]
            posterior = run.posterior.rename(theta="subgroup_theta").assign(
                theta=(("chain", "draw"), overall)
            )
            analyst1 = replace(run, posterior=posterior)
            if request.primary == "stratified" and not request.shrinkage:
                return analyst1, Run(run.posterior)
        spec = self._of_trial("stratified", request.shrinkage)
        return analyst1, self._run(spec, "the trial-only model", TRIAL_ONLY, progress)

    def _protocol_draws(self) -> Run:
        """Shuffled normal quantiles, so that the overall row repeats the protocol's numbers."""
        primary, settings = self.request.primary, self.request.sampling
        assert isinstance(primary, Primary)
        size = settings.chains * settings.draws
        scores = ndtri((np.arange(size) + 0.5) / size)
        np.random.default_rng(child_seed(self.request.random_seed, ANALYST1)).shuffle(scores)
        draws = primary.estimate + primary.se * scores / scores.std(ddof=1)
        return Run.of_array("theta", draws.reshape(settings.chains, -1))

    def sample(self, progress: Progress, trial_runs: tuple[Run, Run] | None = None) -> Cut:
        request, spec = self.request, self.second
        analyst1, trial_only = trial_runs or self._trial_runs(progress)
        return sample_cut(
            analyst1,
            sampler_for(spec, self.coords(spec), "Analyst 2", progress),
            self.study.prevalence.to_numpy(),
            self.study.subgroups,
            request.sampling,
            request.random_seed,
            progress,
            conjugate=spec.patients.family.linear and not spec.n_noise and len(spec.blocks) == 1,
            trial_only=trial_only,
        )

    def model(self, spec: Specification, effects_var: str) -> pm.Model:
        return readable_model(inputs_of(spec), self.coords(spec), effects_var)


def build_models(
    study: Study,
    *,
    borrowing: str = "pooled",
    weights: str | None = None,
    power_prior: float = 1.0,
    shrinkage: bool = False,
    primary: str | Primary = "stratified",
    priors: Priors | None = None,
    noise_sd: NoiseSd = "by_source",
    distortion: Any = None,
) -> tuple[pm.Model, pm.Model]:
    """The two PyMC models that `fit` samples, to inspect, extend and pass to `cut_models`.

    The arguments are those of `fit`. `theta` is the overall effect in the first model and the
    subgroup effects in the second. `baseline`, `effect`, `beta` and `distortion` are on the link
    scale, and are linear in one decorrelated normal vector, `z`.
    """
    request = Request.checked(
        study,
        borrowing=borrowing,
        weights=weights,
        power_prior=power_prior,
        shrinkage=shrinkage,
        primary=primary,
        priors=priors,
        noise_sd=noise_sd,
        distortion=distortion,
    )
    analysts = Analysts(study, request)
    if analysts.first is None:
        assert isinstance(primary, Primary)
        with pm.Model(model=None) as first:
            pm.Deterministic("theta", primary.estimate + primary.se * pm.Normal("z"))
    else:
        with analysts.model(analysts.first, "subgroup_theta") as first:
            pm.Deterministic(
                "theta", first["subgroup_theta"] @ analysts.first.patients.prevalence[0]
            )
    return first, analysts.model(analysts.second, "theta")
