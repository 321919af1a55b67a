"""Tilted runs of Analyst 2, each with a fresh seed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

from cutbayes.arguments import Array, child_seed
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Tiltable
from cutbayes.sampling.settings import Settings
from cutbayes.sampling.tilt import Tilt


@dataclass(frozen=True, eq=False)
class Runner:
    sampler: Tiltable
    effects_of: Callable[[Run], Array]
    prevalence: Array
    settings: Settings
    seed: int
    progress: Progress
    _numbers: "count[int]" = field(default_factory=count)

    def averages(self, run: Run) -> Array:
        return self.effects_of(run) @ self.prevalence

    def run(self, tilt: Tilt, **changes: Any) -> Run:
        seed, settings = (
            child_seed(self.seed, next(self._numbers)),
            replace(self.settings, **changes),
        )
        return self.sampler.tilted(tilt, self.prevalence).run(settings, seed, self.progress)

    def careful(self) -> "Runner":
        """With small steps, for the curved ridges that a strong tilt can make."""
        accept = max(self.settings.target_accept, 0.95)
        return replace(self, settings=replace(self.settings, target_accept=accept))

    def pilot(self, tilt: Tilt, draws: int) -> Array:
        """The averages of a short run."""
        tune = max(self.settings.tune * 3 // 10, 100)
        return self.averages(self.run(tilt, chains=2, draws=draws, tune=tune))
