"""From the two analysts' draws to the cut's, and from there to a `CutFit`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cutbayes.arguments import Array, child_seed
from cutbayes.cut.matching import ARRIVED, NEARLY_ARRIVED, Cut, moved, paired, require_spread
from cutbayes.cut.steering import Runner, aim, steer
from cutbayes.model.analyst import Analyst
from cutbayes.model.measures import readings
from cutbayes.model.specification import Specification
from cutbayes.model.standardizing import averaged_to
from cutbayes.progress import Progress
from cutbayes.results.about import About, describe, software_versions
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.study.records import Study

# Each step has its own stream, so none depends on which others ran.
ANALYST1, ANALYST2, TILTED, TRIAL_ONLY, IMPUTATION, PATIENTS = range(6)
# Analyst 2 is tilted if Analyst 1's mean lies more of its sds away than this. A shorter move stays
# among its own draws.
WIDEST_GAP = 1.0


def runner_of(sampler: Sampler, weights: Array, settings: Settings, progress: Progress) -> Runner:
    progress.step("matching the subgroups to the overall effect")
    return Runner(sampler, weights, settings, child_seed(settings.random_seed, TILTED), progress)


def sample_cut(
    analyst1: Run,
    sampler: Sampler,
    prevalence: Array,
    labels: tuple[str, ...],
    settings: Settings,
    progress: Progress,
) -> Cut:
    """The cut on π'θ, for any Analyst 2: run it as it is, then tilted, and match the draws."""
    target = analyst1.values.reshape(len(analyst1.values), -1)
    require_spread("Analyst 1's overall effect", target)
    progress.step("sampling Analyst 2")
    analyst2 = sampler.run(settings, child_seed(settings.random_seed, ANALYST2), progress)
    untilted = analyst2.values @ prevalence
    require_spread("Analyst 2's average effect", untilted)
    tilted = steer(runner_of(sampler, prevalence, settings, progress), target, untilted)
    return Cut.matched(analyst1, analyst2, tilted, prevalence, labels)


class Draws(NamedTuple):
    """One run of a built-in model."""

    analyst: Analyst
    run: Run  # whose posterior has every term by name, and the rows' effects as "theta"
    coefficients: Array  # (chain, draw, cause, coefficient)
    expected: Array  # (chain, draw, row, arm, cause and period)
    frequencies: Array | None  # (draw, patient): how each draw weighs the trial's patients

    @classmethod
    def sampled(cls, analyst: Analyst, run: Run, coefficients: Array, seed: int) -> "Draws":
        """`seed` is that of the run."""
        coefficients = analyst.widened(coefficients)
        flat = np.concatenate(coefficients)
        frequencies = analyst.population.frequencies(len(flat), child_seed(seed, PATIENTS))
        expected = analyst.population.expected(flat, frequencies)
        return cls.of(analyst, run, coefficients, expected, frequencies)

    @classmethod
    def of(
        cls,
        analyst: Analyst,
        run: Run,
        coefficients: Array,
        expected: Array,
        frequencies: Array | None,
    ) -> "Draws":
        expected = expected.reshape(*coefficients.shape[:2], *expected.shape[1:])
        effects = analyst.labelled({"theta": differences(analyst, expected, "subgroup")})
        named = analyst.named(coefficients)
        posterior = run.posterior.assign({**named.data_vars, **effects.data_vars})
        run = replace(run, posterior=posterior, reported="theta")
        return cls(analyst, run, coefficients, expected, frequencies)

    @property
    def overall(self) -> Array:
        """t, (chain, draw, arm, cause and period)."""
        return np.tensordot(self.analyst.patients.prevalence[0], self.expected, (0, 2))

    def readings(self, analysis: str, expected: Array | None = None) -> dict[str, Array]:
        event_timing = self.analyst.patients.event_timing[0]
        expected = self.expected if expected is None else expected
        values = readings(self.analyst.family, expected, event_timing)
        return {f"{analysis}_{name}": each for name, each in values.items()}

    def as_first(self) -> Run:
        """With the overall effect as "theta"."""
        overall = self.analyst.labelled({"theta": differences(self.analyst, self.overall)})
        posterior = self.run.posterior.assign(subgroup_theta=self.run.posterior["theta"])
        posterior = posterior.assign(overall.data_vars)
        return replace(self.run, posterior=posterior)


# Makes a runner of Analyst 2 with some weights on t, has a function run it, and reads that run.
Tilted = Callable[[Array, Callable[[Runner], Run]], Draws]


def differences(analyst: Analyst, expected: Array, *dims: str) -> tuple[tuple[str, ...], Array]:
    """Each treated arm's outcome less the control's, with its dimensions."""
    arms = analyst.family.outcome(expected, analyst.patients.event_timing[0])
    if arms.shape[-1] == 2:
        return ("chain", "draw", *dims), arms[..., 1] - arms[..., 0]
    return ("chain", "draw", "treated", *dims), np.moveaxis(arms[..., 1:] - arms[..., :1], -1, 2)


def cut_on_difference(analyst1: Run, second: Draws, tilted: Tilted) -> Cut:
    """The paper's cut, of a model that pools the controls."""
    patients, size = second.analyst.patients, second.expected[0, 0, 0].size
    units = np.eye(size).reshape(size, 1, *second.expected.shape[3:])
    constant = differences(second.analyst, 0 * units)[1][0, 0]
    weights = differences(second.analyst, units)[1][:, 0] - constant
    untilted = second.overall.reshape(*second.expected.shape[:2], -1) @ weights
    run = tilted(weights, lambda runner: steer(runner, analyst1.values - constant, untilted)).run
    return Cut.matched(analyst1, second.run, run, patients.prevalence[0], patients.layout.rows)


def cut_on_arms(analyst1: Run, target: Array, second: Draws, tilted: Tilted) -> Cut:
    """Condition on t, each arm's overall expected outcome. `target` is Analyst 1's draws of it."""
    analyst, shape = second.analyst, second.coefficients.shape
    prevalence = analyst.patients.prevalence[0]
    first, untilted = (t.reshape(*shape[:2], -1) for t in (target, second.overall))
    source, gap = second, _gap(first, untilted)
    if gap > WIDEST_GAP:
        source = tilted(np.zeros(first.shape[-1]), lambda runner: aim(runner, first, untilted))
        gap = _gap(first, source.overall.reshape(first.shape))
    cut = moved_to(source, target) if gap else source
    overall = cut.run.posterior["theta"].dims[:-1], cut.run.values @ prevalence
    posterior = cut.run.posterior
    if "overall" in posterior:  # a user's own variable
        posterior = posterior.rename(overall="analyst2_overall")
    derived = cut.readings("cut") | second.readings("analyst2")
    return Cut(
        replace(cut.run, posterior=posterior.assign(overall=overall)),
        analyst1,
        second.run,
        prevalence,
        tilted=None if source is second else source.run,
        derived=derived | {"analyst1_course": first, "analyst2_course": untilted},
        gap=gap,
    )


def _gap(first: Array, second: Array) -> float:
    """The largest distance between the means of t, in Analyst 2's sds.

    An element that hardly varies, as in a period without events, counts against the typical sd.
    """
    sd = second.std(axis=(0, 1))
    distance = np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1)))
    return float((distance / np.maximum(sd, sd.max() / 10)).max())


def moved_to(draws: Draws, target: Array) -> Draws:
    """Each draw moved to the draw of t in `target` whose arms' outcomes are nearest."""
    analyst, family, shape = draws.analyst, draws.analyst.family, draws.coefficients.shape
    patients, now = analyst.patients, np.concatenate(draws.overall)
    prevalence, count = patients.prevalence[0], len(now)
    target = np.concatenate(target)
    target = target[paired(*(family.outcome(t, patients.event_timing[0]) for t in (now, target)))]

    def rows_of(coefficients: Array, index: Array | None) -> Array:
        is_plain = index is None or draws.frequencies is None
        frequencies = None if is_plain else np.asarray(draws.frequencies)[index]
        expected = analyst.population.expected(coefficients.reshape(-1, *shape[2:]), frequencies)
        return expected.reshape(*expected.shape[:2], -1)

    def link(t: Array) -> Array:
        return family.predictor(t.reshape(len(t), patients.n_arms, -1)).reshape(t.shape)

    steps, wanted = analyst.population.level_steps, target.reshape(count, -1)
    coefficients, rows = moved(
        draws.coefficients.reshape(count, -1),
        now.reshape(count, -1),
        wanted,
        rows_of,
        prevalence,
        link,
        steps.reshape(len(steps), -1),
        # Overlapping rows have nearly one shape of curve, so sharing out more keeps each falling.
        NEARLY_ARRIVED if patients.overlaps else ARRIVED,
    )
    # What the search left is shared out, so that each factor averages to t exactly.
    expected = averaged_to(patients, rows, wanted).reshape(count, *draws.expected.shape[2:])
    return Draws.of(analyst, draws.run, coefficients.reshape(shape), expected, draws.frequencies)


def as_fit(
    cut: Cut, kind: str, model: Specification, settings: Mapping[str, Any], study: Study | None
) -> CutFit:
    """With no checks yet."""
    return CutFit(
        subgroups=tuple(cut.cut.posterior["subgroup"].to_numpy().tolist()),
        kind=kind,
        model=model,
        settings=dict(settings),
        versions=software_versions("pymc", "pytensor", "nutpie", "arviz"),
        study=study,
        about=About() if study is None else describe(study),
        shares=tuple(cut.prevalence.tolist()),
        idata=cut.cut.to_arviz(),
        analyst1=cut.analyst1.to_arviz(),
        analyst2=cut.analyst2.to_arviz(),
        draws=cut.draws,
    )
