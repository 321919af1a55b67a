"""Tilted runs of Analyst 2, each with a fresh seed."""

from dataclasses import dataclass, field, replace
from itertools import count

from cutbayes.arguments import Array, child_seed
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.settings import Settings
from cutbayes.sampling.tilt import Tilt


@dataclass(frozen=True, eq=False)
class Runner:
    sampler: Sampler
    prevalence: Array
    settings: Settings
    seed: int
    progress: Progress
    _numbers: "count[int]" = field(default_factory=count)

    def averages(self, run: Run) -> Array:
        return run.values @ self.prevalence

    def run(self, tilt: Tilt, **changes: int) -> Run:
        seed = child_seed(self.seed, next(self._numbers))
        settings = replace(self.settings, **changes)
        return self.sampler.run(settings, seed, self.progress, tilt.as_data(self.prevalence))

    def careful(self) -> "Runner":
        """With small steps, for the curved ridges that a strong tilt can make."""
        accept = max(self.settings.target_accept, 0.95)
        return replace(self, settings=replace(self.settings, target_accept=accept))

    def pilot(self, tilt: Tilt, draws: int) -> Array:
        """The averages of a short run."""
        tune = max(self.settings.tune * 3 // 10, 100)
        return self.averages(self.run(tilt, chains=2, draws=draws, tune=tune))
