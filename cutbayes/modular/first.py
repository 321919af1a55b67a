"""Sample the first stage, from the heaviest of the modes that a search finds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cutbayes.arguments import Array, child_seed
from cutbayes.modular.stages import ETA, Stage
from cutbayes.progress import Progress
from cutbayes.sampling.laplace import Laplace, laplace
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.settings import Settings
from cutbayes.threads import one_blas_thread

POSITION = "position"
RANDOM_STARTS = 6
CAREFUL = 0.95
# Two searches that end fewer sds apart than this have found the same mode.
SAME_MODE = 2.0


@dataclass(frozen=True, eq=False)
class FirstDraws:
    rows: Array  # (chain, draw, column)
    run: Run | None  # if anything was sampled
    elsewhere: float | None = None  # the share of the mass in other modes, if they were sought


@dataclass(frozen=True, eq=False)
class FirstStage:
    stage: Stage
    sampler: Sampler

    @classmethod
    def of(cls, stage: Stage) -> Self:
        density = replace(
            stage.joint.density,
            position=stage.position,
            logp=stage.logp,
            variables={POSITION: stage.position},
            layout={POSITION: slice(0, len(stage.columns))},
            shapes={POSITION: stage.columns.shape},
            start=stage.joint.density.start[stage.columns],
            dims={POSITION: ()},
        )
        return cls(stage, Sampler.of(density, POSITION))

    def completed(self, row: Array, free: Array) -> Array:
        """`row` with the columns `free` at their mode given the rest, if they have one."""
        columns, row = self.stage.columns, row.copy()
        if self.sampler.whitens and (moves := np.isin(columns, free)).any():
            gradient = self.sampler.gradient.bind(self.sampler.density.data)
            with one_blas_thread():
                normal = laplace(gradient, row[columns], np.eye(len(columns))[:, moves])
            if normal.converged:
                row[columns] = normal.mode
        return row

    def draw(
        self,
        data: Mapping[str, Array],
        start: Array,
        settings: Settings,
        seed: int,
        progress: Progress,
        thorough: bool = True,
    ) -> FirstDraws:
        """`start` is a row. If `thorough`, seek other modes, and repeat a run that diverges."""
        shape = (settings.chains, settings.draws)
        rows = np.broadcast_to(start, (*shape, len(start)))
        if not len(self.stage.columns):
            return FirstDraws(self.stage.filled(rows, np.empty((*shape, 0)), seed, data), None)
        sampler, elsewhere = self.sampler.with_data(data), None
        origin = start[self.stage.columns]
        if thorough and (modes := _modes(sampler, origin)):
            masses = np.array([mass for mass, _ in modes])
            origin, elsewhere = modes[0][1].mode, float(1 - 1 / np.exp(masses - masses[0]).sum())
        sampler = replace(sampler, density=replace(sampler.density, start=origin))
        run = sampler.run(settings, seed, progress)
        if thorough and run.sample_stats["diverging"].any() and settings.target_accept < CAREFUL:
            run = sampler.run(replace(settings, target_accept=CAREFUL), seed, progress)
        rows = self.stage.filled(rows, run.values, child_seed(seed, 0), data)
        return FirstDraws(rows, run, elsewhere)


def _modes(sampler: Sampler, start: Array) -> Sequence[tuple[float, Laplace]]:
    """Each mode with its log mass by Laplace's method, heaviest first.

    A conflict between modules can make one mode in which the trusted data prevail and another in
    which the suspect data do, so one search starts from where the suspect data would lead.
    """
    if not sampler.whitens:
        return []
    data, unit = sampler.density.data, np.eye(len(start))
    gradient = sampler.gradient.bind(data)
    jitter = np.random.default_rng(0).uniform(-2, 2, (RANDOM_STARTS // 2, len(start)))
    with one_blas_thread():
        # In a symmetric model the start can be a saddle.
        attempts = (laplace(gradient, point, unit) for point in (start, start + jitter[0] / 10))
        if (first := next((each for each in attempts if each.converged), None)) is None:
            return []
        starts = [*(sampler.density.start + jitter), *(sampler.density.start - jitter)]
        if ETA in data:
            swayed = sampler.gradient.bind({**data, ETA: np.array(100.0)})
            starts.append(laplace(swayed, first.mode, first.root).mode)
        found = [first]
        for point in starts:
            other = laplace(gradient, point, unit)
            if other.converged and all(_distance(other, known) > SAME_MODE for known in found):
                found.append(other)
    masses = [float(gradient(m.mode)[0] + np.linalg.slogdet(m.root)[1]) for m in found]
    return sorted(zip(masses, found, strict=True), key=lambda pair: -pair[0])


def _distance(one: Laplace, other: Laplace) -> float:
    return float(np.linalg.norm(np.linalg.solve(other.root, one.mode - other.mode)))
