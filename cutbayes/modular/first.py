"""The first stage: draws of the shared variables, and whether the modules conflict about them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import softmax

from cutbayes.arguments import Array, child_seed
from cutbayes.checks.check import Check, grade, not_run
from cutbayes.checks.sampling import mixing
from cutbayes.cut.precision import mean_error, rhat
from cutbayes.modular.stages import ETA, Stage
from cutbayes.progress import Progress
from cutbayes.sampling.laplace import Laplace, laplace
from cutbayes.sampling.modes import climb, jittered
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.settings import Settings
from cutbayes.threads import one_blas_thread

POSITION = "position"
CAREFUL_ACCEPTANCE = 0.95
CONFLICT_LEVEL = 0.01
# A shift is judged against at least this share of the cut's variance, so that one too small to
# matter is not called a conflict.
LEAST_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class FirstDraws:
    rows: Array  # (chain, draw, column)
    run: Run | None  # if anything was sampled
    other_modes: float | None = None  # their share of the mass, if they were sought

    def checks(self, label: str = "The first stage") -> list[Check]:
        if self.run is None:
            reason = "There was no continuous variable to sample in this stage."
            return [not_run("convergence", reason), not_run("modes", reason)]
        return [mixing({label: self.run}), self._modes()]

    def _modes(self) -> Check:
        if (share := self.other_modes) is None:
            reason = "The first stage was supplied, is too large to search, or has no smooth mode."
            return not_run("modes", reason)
        if share < 0.01:
            message = "A search from several starts found no second mode that matters."
            return Check("modes", share, "ok", message)
        message = (
            f"The first stage has several modes. Its chains started in the heaviest, and may have "
            f"missed the others, which hold about {share:.0%} of the mass. Order or constrain the "
            "variables, or sample that stage by another method and pass it as upstream=."
        )
        return Check("modes", share, grade(True, share > 0.1), message)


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
        sampler = self.sampler.with_data(data)
        origin, other_modes = start[self.stage.columns], None
        if thorough and sampler.whitens:
            modes, masses = _modes(sampler, origin)
            if modes:
                origin = modes[masses.argmax()].mode
                other_modes = float(1 - softmax(masses).max())
        sampler = replace(sampler, density=replace(sampler.density, start=origin))
        run = sampler.run(settings, seed, progress)
        if (
            thorough
            and run.sample_stats["diverging"].any()
            and settings.target_accept < CAREFUL_ACCEPTANCE
        ):
            run = sampler.run(replace(settings, target_accept=CAREFUL_ACCEPTANCE), seed, progress)
        rows = self.stage.filled(rows, run.values, child_seed(seed, 0), data)
        return FirstDraws(rows, run, other_modes)


def _modes(sampler: Sampler, start: Array) -> tuple[list[Laplace], Array]:
    """The modes that a search finds, and their log masses.

    A conflict between modules can make one mode in which the trusted data prevail and another in
    which the suspect data do, so one climb starts from where the suspect data would lead.
    """
    data = sampler.density.data
    gradient = sampler.gradient.bind(data)
    starts = [start, *jittered(sampler.density.start)]
    with one_blas_thread():
        if ETA in data:
            overruled = sampler.gradient.bind({**data, ETA: np.array(100.0)})
            starts.insert(1, laplace(overruled, start, np.eye(len(start))).mode)
        modes, most_arrived = climb(gradient, starts)
    modes = modes if most_arrived else []
    return modes, np.array([mode.log_mass(gradient) for mode in modes])


def conflict(cut: Array, bayes: Array) -> Check:
    """Do the suspect data move φ further than chance would? Both are (chain, draw, element).

    If the model is right, the difference of the two means has variance V_cut − V_Bayes, as in
    Hausman's (1978) test. It is taken along the axes on which both covariances are diagonal, or
    with few draws along the elements' own.
    """
    varies = np.ptp(cut, axis=(0, 1)) > 0
    if not varies.any():
        return not_run("conflict", "The shared variables do not vary under the cut.")
    cut, bayes = cut[..., varies], bayes[..., varies]
    size, centre, scale = cut.shape[-1], cut.mean(axis=(0, 1)), cut.std(axis=(0, 1))
    cut, bayes = (cut - centre) / scale, (bayes - centre) / scale
    if max(rhat(x) if np.ptp(x) else 1 for x in np.moveaxis(bayes, -1, 0)[:: size // 10 + 1]) > 1.1:
        return not_run("conflict", "It needs ordinary Bayes, whose chains did not converge.")
    moved = float(np.abs(bayes.mean(axis=(0, 1))).max())
    if 20 * size <= cut[..., 0].size:
        values, vectors = np.linalg.eigh(_covariance(cut))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-12))
        axes = whiten @ np.linalg.eigh(_covariance(bayes @ whiten))[1]
        cut, bayes = cut @ axes, bayes @ axes
    noise = [mean_error(cut[..., k]) ** 2 + mean_error(bayes[..., k]) ** 2 for k in range(size)]
    variance = np.maximum(np.abs(1 - bayes.var(axis=(0, 1))), LEAST_VARIANCE) + noise
    scores = bayes.mean(axis=(0, 1)) ** 2 / variance
    tails = stats.chi2.sf(scores.sum(), size), size * stats.chi2.sf(scores.max(), 1)
    p = min(1.0, min(tails) * min(size, 2))
    message = (
        f"Ordinary Bayes moves a shared variable by up to {moved:.1f} of its sds under the cut "
        f"({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})."
    )
    if p < CONFLICT_LEVEL:
        message += (
            " The modules disagree, so at least one is misspecified. The cut protects the shared "
            "variables, and the others still rest on the suspect module."
        )
    return Check("conflict", moved, grade(p < CONFLICT_LEVEL), message)


def _covariance(draws: Array) -> Array:
    return np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1]), rowvar=False))
