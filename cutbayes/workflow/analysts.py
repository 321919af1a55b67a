"""The built-in analysts of one study: their PyMC models, and their draws."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed
from cutbayes.compat import Model
from cutbayes.cut.matching import Cut, RunSettings, Thinning, paired, regression
from cutbayes.cut.steering import Runner
from cutbayes.families import Family
from cutbayes.model import graph, posteriors
from cutbayes.model.analyst import COEFFICIENTS, STACKED, Analyst, compressed
from cutbayes.model.design import Design
from cutbayes.model.distortion import by_precision
from cutbayes.model.graph import OVERALL_EXPECTED
from cutbayes.model.merging import thinned
from cutbayes.model.regression import Effects, Regression
from cutbayes.model.specification import VARYING, Primary, Specification
from cutbayes.model.terms import DEPARTURE
from cutbayes.progress import Progress
from cutbayes.sampling.density import Density, tiltable
from cutbayes.sampling.inspection import as_prior_table
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.study.patients import Patients
from cutbayes.study.records import Study
from cutbayes.workflow import cutting, quadratic
from cutbayes.workflow.cutting import ANALYST1, ANALYST2, TILTED, TRIAL_ONLY, Draws

# Distinct external rows. Up to here, thinning would save less than it costs.
LARGE = 1500
GROWTH = (1, 8)
# The sd of the log-likelihood's error over the posterior. To first order, no mean is off by more
# posterior sds than this, which is about the Monte Carlo error of a default fit.
TOLERANCE = 0.02
DRAWS_CHECKED = 30
# Tuning steps. A whitened posterior with only normal priors has little left to learn.
SHORT_TUNING = 150
# The least `target_accept` at which a horseshoe or a spike seldom diverges.
ROUGH_TARGET_ACCEPT = 0.9
_RUNS = {
    ANALYST1: "the overall effect",
    TRIAL_ONLY: "the subgroups in the trial alone",
    ANALYST2: "the subgroups with external controls",
    TILTED: "the subgroups, tilted toward the overall effect",
}


def _compiled(model: Model, t_size: int = 0) -> Sampler:
    """Of a stacked model. With the size of t, it can be tilted."""
    density = Density.of(model, graph.weighted_logp(model))
    if t_size:
        density = tiltable(density, OVERALL_EXPECTED, t_size)
    return Sampler.of(density, OVERALL_EXPECTED if t_size else STACKED, trusted=True)


@lru_cache(16)
def _plain_sampler(family: Family, layout: tuple[tuple[str, int, np.dtype], ...]) -> Sampler:
    """On blank data, since the model takes longer to build than a small study does to sample."""
    blank = {name: np.full((2,) * ndim, 2, dtype) for name, ndim, dtype in layout}
    return _compiled(graph.plain_model(family, blank))


def sampler_of(analyst: Analyst, patients: Patients, tilted: bool = False) -> Sampler:
    data = analyst.stacked_data(patients)
    if analyst.is_normal and not tilted:
        data = compressed(data) if analyst.family.causes == 1 else data
        layout = tuple((name, values.ndim, values.dtype) for name, values in data.items())
        sampler = _plain_sampler(analyst.family, layout)
    else:
        t_size = len(analyst.population.level_steps) if tilted else 0
        sampler = _compiled(graph.stacked_model(analyst, patients, tilted), t_size)
    data["patient"] = np.array(len(data["weight"]))
    density = sampler.density.starting_at(STACKED, analyst.start)
    return replace(sampler, density=density.with_data(data))


def draws_of(analyst: Analyst, run: Run, seed: int) -> Draws:
    """From a run of the stacked model, with every variable of the named one."""
    standard = run.posterior[STACKED].to_numpy()
    coefficients = analyst.stacked_coefficients(run.posterior)
    shape, shared, fixed = standard.shape[:2], {}, []
    for term, part in analyst.parts[: len(analyst.spans)]:
        scores = standard[..., analyst.spans[part.name]]
        smooths = analyst.is_for_population and "period" in analyst.dims(part)
        if not (term.name == DEPARTURE or part.penalty is not None or smooths or term.on_noise):
            fixed.append(scores)  # the priors that are meant to say nothing
        if part is not term.prior[-1]:
            values = part.sd * scores.reshape(*shape, *analyst.shape(part))
            shared[part.name] = (("chain", "draw", *analyst.dims(part)), values)
    posterior = run.posterior.drop_vars([STACKED, COEFFICIENTS, OVERALL_EXPECTED], errors="ignore")
    run = replace(
        run,
        posterior=posterior.assign(analyst.labelled(shared).data_vars),
        monitored=tuple(name for name in run.monitored if name != STACKED),
        scores=np.concatenate(fixed, axis=-1),
    )
    return Draws.sampled(analyst, run, coefficients, seed)


def _of_all_causes(analyst: Analyst, runs: list[Run]) -> Run:
    """A run of each cause as one run of them all, with the worst of their statistics."""
    scores = [
        run.posterior[STACKED].to_numpy()[..., span]
        for span in analyst.by_cause[0].spans.values()
        for run in runs
    ]
    posterior = analyst.labelled({STACKED: (("chain", "draw", "part"), np.dstack(scores))})
    each = xr.concat([run.sample_stats for run in runs], "cause")
    stats = each.max("cause").assign(
        energy=each["energy"].sum("cause"), step_size=each["step_size"].min("cause")
    )
    return replace(runs[0], posterior=posterior.drop_vars("part"), sample_stats=stats)


@dataclass(frozen=True, eq=False)
class _Sampling:
    """The runs of one fit. `tune` is None unless the user chose it."""

    design: Design
    settings: Settings
    tune: int | None
    progress: Progress
    thinnings: list[Thinning] = field(default_factory=list)
    used: dict[str, RunSettings] = field(default_factory=dict)

    def draws(self, analyst: Analyst, stream: int) -> Draws:
        settings, seed = self._settings(analyst), child_seed(self.settings.random_seed, stream)

        def run(sampler: Sampler, cause: int) -> Run:
            return sampler.run(settings, seed + cause, self.progress)

        runs = [
            self._on_fewer_patients(each, partial(run, cause=cause), cause)
            for cause, each in enumerate(analyst.by_cause)
        ]
        whole = runs[0] if len(runs) == 1 else _of_all_causes(analyst, runs)
        self._record(analyst, stream, settings, whole)
        return draws_of(analyst, whole, seed)

    def shrunken(self, analyst: Analyst, plain: Draws, stream: int) -> Draws:
        """`plain` is of the same model without shrinkage."""
        if not quadratic.is_close(plain):
            return self.draws(analyst, stream)
        settings, seed = self._settings(analyst), child_seed(self.settings.random_seed, stream)
        run = quadratic.sample(analyst, plain, settings, seed, self.progress)
        self._record(analyst, stream, settings, run)
        return draws_of(analyst, run, seed)

    def tilted(self, analyst: Analyst, weights: Array, search: Callable[[Runner], Run]) -> Draws:
        settings = self._settings(analyst, tilted=True)

        def run(sampler: Sampler) -> Run:
            return search(cutting.runner_of(sampler, weights, settings, self.progress))

        whole = self._on_fewer_patients(analyst, run, tilted=True)
        self._record(analyst, TILTED, settings, whole)
        return draws_of(analyst, whole, child_seed(self.settings.random_seed, TILTED))

    def _record(self, analyst: Analyst, stream: int, settings: Settings, run: Run) -> None:
        name = _RUNS[stream]
        if any(part.name == "effect" and part.kind != "normal" for _, part in analyst.parts):
            name += ", with shrinkage"
        powers = analyst.patients.weight[0, : analyst.patients.n_trial]
        self.used[name] = RunSettings(
            run.sampler, run.tune, settings.target_accept, powers.min(), powers.max()
        )

    def _settings(self, analyst: Analyst, tilted: bool = False) -> Settings:
        steps = self.tune or (SHORT_TUNING if analyst.is_normal and not tilted else Settings.tune)
        is_rough = any(part.kind in ("horseshoe", "spike") for _, part in analyst.parts)
        accept = self.settings.target_accept
        if is_rough:
            accept = max(accept, ROUGH_TARGET_ACCEPT)
        return replace(self.settings, tune=steps, target_accept=accept)

    def _on_fewer_patients(
        self, analyst: Analyst, run: Callable[[Sampler], Run], cause: int = 0, tilted: bool = False
    ) -> Run:
        """On a large registry thinned, then less thinned, and failing both on all its rows."""
        patients, error = analyst.merged, None
        total = patients.weight.size
        can_thin = not patients.family.linear and patients.family.causes == 1
        if can_thin and total - patients.n_trial > LARGE:
            near = _borrowing_fit(self.design)
            point = analyst.regression.start_from(near)[[cause]]
            of_cells = slice(near.fit.glm.n_cell_terms)  # whose terms may have other names
            point[0, of_cells] = near.fit.coefficients[cause, of_cells]
            eta = replace(near.fit.glm, patients=patients).predictor(point[:, None])[0, 0]
            eta += patients.offset
            for few in (thinned(patients, eta, growth) for growth in GROWTH):
                if 2 * few.weight.size < total:
                    result = run(sampler_of(analyst, few, tilted))
                    if (error := _thinning_error(analyst, few, result)) <= TOLERANCE:
                        self.thinnings.append(Thinning(few.weight.size, total, error))
                        return result
        if error is not None:
            self.thinnings.append(Thinning(total, total, error))
        return run(sampler_of(analyst, patients, tilted))


def _borrowing_fit(design: Design) -> Effects:
    if not design.model.is_papers:
        return design.adapted.effects
    return by_precision(design.weighted, design.noise_sd)


def _thinning_error(analyst: Analyst, few: Patients, run: Run) -> float:
    """The sd, over some draws, of the thinned log-likelihood less the full one."""
    points = np.concatenate(analyst.stacked_coefficients(run.posterior))[:, 0]
    errors = [
        analyst.log_likelihood(analyst.merged, point) - analyst.log_likelihood(few, point)
        for point in points[np.linspace(0, len(points) - 1, DRAWS_CHECKED).astype(int)]
    ]
    return float(np.std(errors, ddof=1))


@dataclass(frozen=True, eq=False)
class Analysts:
    study: Study
    model: Specification
    threads: int = 1

    @cached_property
    def design(self) -> Design:
        return Design.of(self.study, self.model)

    def _analyst(self, regression: Regression) -> Analyst:
        model, family = self.model, self.study.outcome_family
        has_free_noise = model.noise_sd == VARYING if family.linear else bool(family.noise_name)
        return Analyst(
            regression,
            known_noise=None if isinstance(model.noise_sd, str) else model.noise_sd,
            is_for_population=not model.is_papers,
            is_widened=model.is_corrected and has_free_noise,
            threads=self.threads,
        )

    @cached_property
    def first(self) -> Analyst | None:
        """None for the protocol's own result."""
        if isinstance(self.model.primary, Primary):
            return None
        return self._analyst(posteriors.of_trial(self.design, self.design.primary_fit))

    @cached_property
    def second(self) -> Analyst:
        return self._analyst(posteriors.of_everybody(self.design))

    @property
    def models(self) -> tuple[Model, Model]:
        """Each carries a note of where it came from, which survives `pm.do`."""
        second = graph.named_model(self.second)
        second["observed"].tag.built_as = (self, self.second)
        if isinstance(self.model.primary, Primary):
            return graph.protocol_model(self.model.primary), second
        assert self.first is not None
        first = graph.named_model(self.first, overall=True)
        first["observed"].tag.built_as = (self, self.first)
        return first, second

    @property
    def priors(self) -> pd.DataFrame:
        primary = self.model.primary
        if isinstance(primary, Primary):
            prior = graph.normal(primary.estimate, primary.se)
            first = [("theta", "The protocol's overall effect", prior)]
        else:
            first = list(graph.described(self.first)) if self.first else []
        return as_prior_table([first, graph.described(self.second)])

    def sample(self, settings: Settings, tune: int | None, progress: Progress) -> Cut:
        design = self.design
        sampling = _Sampling(design, settings, tune, progress)

        def alone(shrinkage: bool | str = False) -> Analyst:
            return self._analyst(posteriors.of_trial(design, design.trial_fit, shrinkage))

        def cut_of(analysts: Analysts, second: Draws) -> Cut:
            tilted = partial(sampling.tilted, analysts.second)
            if self.model.cuts_each_arm(bool(self.study.sources)):
                return cutting.cut_on_arms(analyst1, target, second, tilted)
            return cutting.cut_on_difference(analyst1, second, tilted)

        progress.step("sampling the trial alone")
        first = sampling.draws(self.first, ANALYST1) if self.first else None
        is_same = design.primary_fit is design.trial_fit
        trial_only = first if first and is_same else sampling.draws(alone(), TRIAL_ONLY)
        if first and self.model.primary == "stratified" and trial_only is not first:
            trial_only = cutting.moved_to(trial_only, first.overall)
        analyst1, target = (
            (first.as_first(), first.overall) if first else self._protocol(trial_only, settings)
        )
        derived = trial_only.readings("trial_only")
        derived |= trial_only.readings("analyst1", target[:, :, None])
        progress.step("sampling with external controls" if self.study.sources else "subgroups")
        plain, second = self, trial_only
        if self.model.shrinkage:
            plain = replace(self, model=replace(self.model, shrinkage=False))
        if self.study.sources:
            second = sampling.draws(plain.second, ANALYST2)
        cut = cut_of(plain, second)
        if shrinkage := self.model.shrinkage:
            of_cut = {name: v for name, v in cut.draws.items() if name.split("_")[0] == "cut"}
            derived |= {name.replace("cut", "unshrunk"): v for name, v in of_cut.items()}
            if self.study.sources:
                cut = cut_of(self, sampling.shrunken(self.second, second, ANALYST2))
            else:
                cut = cut_of(self, sampling.shrunken(alone(shrinkage), second, TRIAL_ONLY))
        derived |= cut.derived
        return replace(
            cut,
            trial_only=trial_only.run,
            derived=derived,
            thinnings=sampling.thinnings,
            run_settings=sampling.used,
        )

    def rigid_noise(self, run: Run) -> Array | None:
        """Each cell's, by a run of Analyst 2, if the family has one and the draws rely on it."""
        if self.study.outcome_family.noise_name is None or self.second.is_widened:
            return None
        logs = self.second.coefficients(run.posterior, {})[:, :, 0].mean(axis=(0, 1))
        return self.second.noise(logs)

    def _protocol(self, trial: Draws, settings: Settings) -> tuple[Run, Array]:
        """Shuffled normal quantiles, so that the overall row repeats the protocol's numbers.

        The protocol's result has no arms, so the trial's own are moved to agree with it.
        """
        primary, analyst = self.model.primary, trial.analyst
        assert isinstance(primary, Primary)

        def difference(expected: Array) -> Array:
            return cutting.differences(analyst, expected)[1]

        shape, size = (settings.chains, settings.draws), settings.chains * settings.draws
        scores = ndtri((np.arange(size) + 0.5) / size)
        np.random.default_rng(child_seed(settings.random_seed, ANALYST1)).shuffle(scores)
        effects = primary.estimate + primary.se * scores / scores.std(ddof=1)
        expected = np.concatenate(trial.overall)
        expected = expected[paired(effects[:, None], difference(expected)[:, None])]
        levels = analyst.family.predictor(expected)
        slopes = regression(levels.reshape(size, -1), difference(expected)[:, None])
        for _ in range(200):
            miss = effects - difference(expected)
            if np.abs(miss).max() < 1e-12 * primary.se:
                break
            levels += np.multiply.outer(miss / 2, slopes.reshape(levels.shape[1:]))
            expected = analyst.population.expected_at(levels)
        return Run.of_array(effects.reshape(shape)), expected.reshape(*shape, *expected.shape[1:])
