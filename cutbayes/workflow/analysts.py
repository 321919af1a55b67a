"""The built-in analysts of one study: their PyMC models, and their draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed
from cutbayes.compat import Model
from cutbayes.cut.matching import Cut, Thinning, regression
from cutbayes.cut.steering import Runner
from cutbayes.families import Family
from cutbayes.frequentist.estimators import component
from cutbayes.model import graph
from cutbayes.model.design import Design
from cutbayes.model.distortion import by_precision
from cutbayes.model.graph import COEFFICIENTS, COURSE, STACKED, Analyst
from cutbayes.model.merging import thinned
from cutbayes.model.regression import Model as Terms
from cutbayes.model.specification import Primary, Specification
from cutbayes.model.terms import DEPARTURE
from cutbayes.progress import Progress
from cutbayes.sampling.density import Density, tiltable
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.study.patients import Patients
from cutbayes.study.records import Study
from cutbayes.workflow import cutting
from cutbayes.workflow.cutting import ANALYST1, ANALYST2, TRIAL_ONLY, Draws

# Distinct external rows. Up to here, thinning would save less than it costs.
LARGE = 1500
GROWTH = (1, 8)
# The sd of the log-likelihood's error over the posterior. To first order, no mean is off by more
# posterior sds than this, which is about the Monte Carlo error of a default fit.
TOLERANCE = 0.02
DRAWS_CHECKED = 30  # of each run
# Tuning steps. A whitened posterior with only normal priors has little left to learn.
SHORT_TUNING = 150
# The least `target_accept` at which a horseshoe or a spike seldom diverges.
CAREFUL = 0.9
_plain_samplers: dict[type[Family], Sampler] = {}


def sampler_of(analyst: Analyst, rows: Patients, tilted: bool = False) -> Sampler:
    """For a model with only normal priors, the family's first sampler serves every later study."""
    is_plain = not tilted and len(analyst.spans) == len(analyst.parts)
    if not (sampler := _plain_samplers.get(type(analyst.family)) if is_plain else None):
        model = graph.stacked_model(analyst, rows, tilted)
        density = Density.of(model, graph.weighted_logp(model))
        if tilted:
            density = tiltable(density, COURSE, len(analyst.level_steps))
        sampler = Sampler.of(density, COURSE if tilted else STACKED, trusted=True)
    if is_plain:
        _plain_samplers[type(analyst.family)] = sampler
    data = analyst.stacked_data(rows)
    data["patient"] = np.array(len(data["weight"]))
    return replace(
        sampler, density=sampler.density.starting_at(STACKED, analyst.start).with_data(data)
    )


def draws_of(analyst: Analyst, run: Run) -> Draws:
    """From a run of the stacked model, with every variable of the named one."""
    standard, (mean, loadings) = run.posterior[STACKED].to_numpy(), analyst.prior
    if COEFFICIENTS in run.posterior:
        coefficients = run.posterior[COEFFICIENTS].to_numpy()
    else:
        coefficients = mean + standard @ loadings.T
    shape, shared, fixed = standard.shape[:2], {}, []
    for term, part in analyst.parts[: len(analyst.spans)]:
        scores = standard[..., analyst.spans[part.name]]
        fixed += [scores] * (term.name != DEPARTURE and not term.on_noise)
        if part is not term.prior[-1]:
            values = part.sd * scores.reshape(*shape, *analyst.shape(part))
            shared[part.name] = (("chain", "draw", *analyst.dims(part)), values)
    posterior = run.posterior.drop_vars([STACKED, COEFFICIENTS, COURSE], errors="ignore")
    run = replace(
        run,
        posterior=posterior.assign(analyst.labelled(shared).data_vars),
        monitored=tuple(name for name in run.monitored if name != STACKED),
        scores=np.concatenate(fixed, axis=-1),
    )
    return Draws.of(analyst, run, coefficients.reshape(*shape, analyst.family.causes, -1))


@dataclass(frozen=True, eq=False)
class Analysts:
    study: Study
    model: Specification

    @cached_property
    def design(self) -> Design:
        return Design.of(self.study, self.model)

    def _analyst(self, terms: Terms) -> Analyst:
        noise_sd = self.model.noise_sd
        return Analyst(terms, None if isinstance(noise_sd, str) else noise_sd)

    @cached_property
    def first(self) -> Analyst | None:
        """None for the protocol's own result."""
        return None if self.design.first is None else self._analyst(self.design.first)

    @cached_property
    def second(self) -> Analyst:
        return self._analyst(self.design.second)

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
        """Laid out as `prior_table` does for any PyMC model."""
        rows = [(2, *row) for row in graph.described(self.second)]
        if isinstance(primary := self.model.primary, Primary):
            prior = graph.normal(primary.estimate, primary.se)
            rows.insert(0, (1, "theta", "The protocol's overall effect", prior))
        elif self.first:
            rows = [(1, *row) for row in graph.described(self.first)] + rows
        table = pd.DataFrame(rows, columns=["analyst", "variable", "meaning", "prior"])
        return table.set_index(["analyst", "variable"])

    @property
    def _cuts_each_arm(self) -> bool:
        return self.model.cuts_each_arm(bool(self.study.sources))

    def sample(self, settings: Settings, tune: int | None, progress: Progress) -> Cut:
        """`tune` is None unless the user chose it."""

        def settings_for(analyst: Analyst, tilted: bool = False) -> Settings:
            kinds = {part.kind for _, part in analyst.parts}
            steps = tune or (SHORT_TUNING if kinds == {"normal"} and not tilted else Settings.tune)
            accept = max(settings.target_accept, CAREFUL * bool(kinds & {"horseshoe", "spike"}))
            return replace(settings, tune=steps, target_accept=accept)

        def run(analyst: Analyst, rows: Patients, stream: int) -> Run:
            seed = child_seed(settings.random_seed, stream)
            return sampler_of(analyst, rows).run(settings_for(analyst), seed, progress)

        def alone(analyst: Analyst, stream: int = TRIAL_ONLY) -> Draws:
            return draws_of(analyst, run(analyst, analyst.rows, stream))

        progress.step("sampling Analyst 1")
        first = alone(self.first, ANALYST1) if self.first else None
        is_same = first is not None and self.model.primary == "stratified"
        unshrunk = first if first and is_same else alone(self._analyst(self.design.alone()))
        trial_only, shrinkage = unshrunk, self.model.shrinkage
        derived = {}
        if shrinkage:
            trial_only = alone(self._analyst(self.design.alone(shrinkage=shrinkage)))
            derived = {"unshrunk": unshrunk.run.values} | unshrunk.readings("unshrunk")
        analyst1, target = (
            (first.as_first(), first.overall) if first else self._protocol(unshrunk, settings)
        )
        derived |= trial_only.readings("trial_only") | unshrunk.readings(
            "analyst1", target[:, :, None]
        )

        def cut_on(rows: Patients, runs: list[Draws]) -> Cut:
            def tilted(weights: Array, search: Callable[[Runner], Run]) -> Draws:
                sampler = sampler_of(self.second, rows, True)
                careful = settings_for(self.second, True)
                steered = search(cutting.runner_of(sampler, weights, careful, progress))
                runs.append(draws_of(self.second, steered))
                return runs[-1]

            second = trial_only
            if self.study.sources:
                runs.append(second := draws_of(self.second, run(self.second, rows, ANALYST2)))
            if self._cuts_each_arm:
                return cutting.cut_on_arms(analyst1, target, second, tilted)
            return cutting.cut_on_difference(analyst1, second, tilted)

        progress.step("sampling Analyst 2")
        total, thinning = len(self.second.rows.weight[0]), None
        for rows in self._fewer_rows():
            cut = cut_on(rows, runs := list[Draws]())
            if rows is not self.second.rows:
                thinning = Thinning(len(rows.weight[0]), total, self._error(rows, runs))
                if thinning.error <= TOLERANCE:
                    break
                thinning = thinning._replace(used=total)
        derived |= cut.derived
        return replace(cut, trial_only=trial_only.run, derived=derived, thinning=thinning)

    def noise(self, run: Run) -> Array | None:
        """Each stratum's, by a run of Analyst 2, if the family has one."""
        if self.study.outcome_family.noise_name is None:
            return None
        terms = self.second.model
        logs = self.second.coefficients(run.posterior, {})[:, :, 0].mean(axis=(0, 1))
        columns = terms.by_stratum(on_noise=True)[:, 0]
        return np.exp(columns @ logs[len(logs) - columns.shape[1] :]) * (
            self.second.known_noise or 1
        )

    def _fewer_rows(self) -> Iterator[Patients]:
        """A large registry thinned, then less thinned, and at last all the rows."""
        rows, design = self.second.rows, self.design
        if (
            not rows.family.linear
            and rows.family.causes == 1
            and sum(rows.source_sizes[1:]) > LARGE
        ):
            if self.model.shifts_sources:
                near = design.adapted.effects
            else:
                near = by_precision(component(design, "weighted"), design.noise_sd)
            eta = replace(near.fit.model, patients=rows).at(near.fit.coefficients).eta[0]
            for growth in GROWTH:
                if 2 * (few := thinned(rows, eta, growth)).weight.size < rows.weight.size:
                    yield few
        yield rows

    def _error(self, few: Patients, runs: list[Draws]) -> float:
        """The sd, over some draws, of the thinned log-likelihood less the full one."""
        analyst, errors = self.second, []
        for draws in runs:
            points = np.concatenate(draws.coefficients)[:, 0]
            for point in points[np.linspace(0, len(points) - 1, DRAWS_CHECKED).astype(int)]:
                errors.append(
                    analyst.log_likelihood(analyst.rows, point) - analyst.log_likelihood(few, point)
                )
        return float(np.std(errors, ddof=1))

    def _protocol(self, trial: Draws, settings: Settings) -> tuple[Run, Array]:
        """Shuffled normal quantiles, so that the overall row repeats the protocol's numbers.

        The protocol's result has no arms, so the trial's own are moved to agree with it.
        """
        primary = self.model.primary
        family = trial.analyst.family
        size = settings.chains * settings.draws
        assert isinstance(primary, Primary)
        scores = ndtri((np.arange(size) + 0.5) / size)
        np.random.default_rng(child_seed(settings.random_seed, ANALYST1)).shuffle(scores)
        effects = primary.estimate + primary.se * scores / scores.std(ddof=1)
        course = np.concatenate(trial.overall)
        course = course[
            np.argsort(self._difference(trial, course))[np.argsort(np.argsort(effects))]
        ]
        levels = family.levels(course)
        slopes = regression(levels.reshape(size, -1), self._difference(trial, course)[:, None])
        for _ in range(200):
            miss = effects - self._difference(trial, course)
            if np.abs(miss).max() < 1e-12 * primary.se:
                break
            levels += np.multiply.outer(miss / 2, slopes.reshape(levels.shape[1:]))
            course = trial.analyst.course_at(levels)
        shape = (settings.chains, settings.draws)
        return Run.of_array(effects.reshape(shape)), course.reshape(*shape, *course.shape[1:])

    @staticmethod
    def _difference(trial: Draws, course: Array) -> Array:
        return cutting.differences(trial.analyst, course)[1]
