"""Find a tilt under which Analyst 2's average is distributed like Analyst 1's draws."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.cut.density import Span, log_density
from cutbayes.cut.matching import gap
from cutbayes.cut.runner import Runner
from cutbayes.cut.windows import by_windows
from cutbayes.sampling.run import Run
from cutbayes.sampling.tilt import Tilt

PROBES = 7
MAX_PILOTS = 4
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


def steer(runner: Runner, target: Array, untilted: Array) -> Run:
    """A full run of Analyst 2 whose averages are close to `target`."""
    search, runs = _Search(target.ravel(), untilted), []
    search.learn(Tilt.none(), untilted)
    careful = runner.careful()
    for attempt in [runner, careful] if _pilots_succeed(runner, search, target, untilted) else []:
        tilt = search.tilt
        runs.append(attempt.run(tilt))
        averages = runner.averages(runs[-1])
        # Short runs differ from their target by chance alone.
        close = gap(averages, target) < max(FINAL_GAP, 4 / np.sqrt(averages.size))
        if close and (attempt is careful or not runs[-1].sample_stats["diverging"].any()):
            return runs[-1]
        search.learn(tilt, averages)
    runs.append(by_windows(careful, target, untilted))
    return min(runs, key=lambda run: gap(runner.averages(run), target))


def _pilots_succeed(runner: Runner, search: _Search, target: Array, untilted: Array) -> bool:
    """Refine ``f ≈ log p1 − log p2``, starting from a normal p2.

    If that lands far off, windows across Analyst 1's range probe p2 where Analyst 2 has no draws.
    """
    for attempt in range(MAX_PILOTS):
        tilt = search.tilt
        averages = runner.pilot(tilt, 300)
        search.learn(tilt, averages)
        distance = gap(averages, target)
        if distance < PILOT_GAP:
            return True
        if attempt == 0 and distance > ROUGHLY_RIGHT:
            low, high = np.quantile(target, [0.001, 0.999])
            centres = np.linspace(low, high, PROBES)
            for centre in centres[np.argsort(np.abs(centres - untilted.mean()))]:
                window = search.window(centre)
                search.learn(window, runner.pilot(window, 100))
    return False
