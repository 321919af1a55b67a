"""Find a tilt under which Analyst 2's average is distributed like Analyst 1's draws."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from cutbayes.arguments import Array, child_seed
from cutbayes.cut.density import Span, log_density
from cutbayes.cut.matching import gap
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Tiltable
from cutbayes.sampling.settings import Settings
from cutbayes.sampling.tilt import Tilt

WINDOWS = 7
MAX_PILOTS = 5
MAX_FULL_RUNS = 3
# Gaps, in Analyst 1's sds, at which a pilot is worth refining, and a run is good enough.
ROUGHLY_RIGHT, PILOT_GAP, FINAL_GAP = 1.0, 0.4, 0.12


class _Search:
    """The runs so far, and what they say about log p2."""

    def __init__(self, target: Array, untilted: Array) -> None:
        self.span = Span.around(target)
        self.s1, self.s2 = float(target.std()), float(untilted.std())
        normal = self.span.normal(float(target.mean()), self.s1)
        self.log_p1 = log_density(self.span, [(Tilt.none(), target)], normal, self.s1)
        self.log_p2 = self.span.normal(float(untilted.mean()), self.s2)
        self.runs: list[tuple[Tilt, Array]] = []

    def learn(self, tilt: Tilt, averages: Array) -> None:
        self.runs.append((tilt, averages.ravel()))
        self.log_p2 = log_density(self.span, self.runs, self.log_p2, self.s2)

    @property
    def tilt(self) -> Tilt:
        return self.span.tilt(self.log_p1 - self.log_p2, wall=self.s1 / 2)

    def window(self, centre: float) -> Tilt:
        """A narrow window holds the draws near `centre` however wrong the expected slope is."""
        slope = self.span.slope(self.log_p2, centre)
        return Tilt.window(centre, min(self.s1, self.s2) / 2, -slope)


def steer(
    sampler: Tiltable,
    average_of: Callable[[Run], Array],
    prevalence: Array,
    target: Array,
    untilted: Run,
    settings: Settings,
    seed: int,
    progress: Progress,
) -> Run:
    """A full run of Analyst 2 tilted by ``f ≈ log p1 − log p2``.

    The first pilot assumes that p2 is normal. If it lands far off, narrow windows across Analyst
    1's range measure log p2 where Analyst 2 has no draws. Every run then improves the estimate.
    """
    seeds = (child_seed(seed, index) for index in count())

    def draw(tilt: Tilt, using: Settings) -> tuple[Run, Array]:
        run = sampler.tilted(tilt, prevalence).run(using, next(seeds), progress)
        return run, average_of(run)

    search, pilot = _Search(target.ravel(), average_of(untilted)), _pilot(settings, 300)
    search.learn(Tilt.none(), average_of(untilted))
    for attempt in range(MAX_PILOTS):
        tilt = search.tilt
        averages = draw(tilt, pilot)[1]
        search.learn(tilt, averages)
        distance = gap(averages, target)
        if distance < PILOT_GAP:
            break
        if attempt == 0 and distance > ROUGHLY_RIGHT:
            low, high = np.quantile(target, [0.001, 0.999])
            centres = np.linspace(low, high, WINDOWS)
            for centre in centres[np.argsort(np.abs(centres - search.runs[0][1].mean()))]:
                window = search.window(centre)
                search.learn(window, draw(window, _pilot(settings, 100))[1])

    results = []
    for _ in range(MAX_FULL_RUNS):
        tilt = search.tilt
        run, averages = draw(tilt, settings)
        results.append((gap(averages, target), run))
        # Short runs differ from their target by chance alone.
        if results[-1][0] < max(FINAL_GAP, 4 / np.sqrt(averages.size)):
            break
        search.learn(tilt, averages)
    return min(results, key=lambda result: result[0])[1]


def _pilot(settings: Settings, draws: int) -> Settings:
    return replace(settings, chains=2, draws=draws, tune=max(settings.tune * 3 // 10, 100))
