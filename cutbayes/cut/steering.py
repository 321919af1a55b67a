"""Find a tilt that brings Analyst 2's draws of t to Analyst 1's, by learning t's density there.

With p1 and p2 the analysts' densities of t, the tilt ``f = log p1 − log p2`` would do it exactly.
Any tilt leaves θ given t as it was, so the constants here affect only how close the draws land.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
import xarray as xr
from scipy.special import ndtr

from cutbayes.arguments import Array, child_seed
from cutbayes.cut.matching import gap
from cutbayes.cut.precision import effective_size
from cutbayes.progress import Progress
from cutbayes.sampling.density import KNOTS, Tilt, basis
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.whitening import laplace

# Prior sd of the change in curvature from one knot to the next, relative to the whole curvature.
ROUGHNESS = 0.1
MOST_PILOTS = 4
PROBES = 7  # windows across Analyst 1's range, about one to an sd
# Gaps, in Analyst 1's sds, at which a pilot is worth refining, and a run is good enough.
ROUGHLY_RIGHT, PILOT_GAP, FINAL_GAP = 1.0, 0.4, 0.12
# For a vector: pilots, the longest step, and the last one, in sds by Mahalanobis's distance.
MOST_AIMS_OF_VECTOR, LONGEST_AIM, NEAR_ENOUGH = 15, 5.0, 1.5
# For the fallback: its windows, the pilots that aim each, and the draws made for each one kept.
SLICES, MOST_AIMS, MOST_THINNING = 20, 8, 20


@dataclass(frozen=True)
class Span:
    """The range that the spline's knots cover."""

    origin: float
    spacing: float

    @classmethod
    def around(cls, draws: Array) -> "Span":
        """Wide enough that the sampler seldom meets the stiff walls beyond it."""
        low, high = np.quantile(draws, [0.001, 0.999]) + np.array([-1.5, 1.5]) * draws.std()
        return cls(low, (high - low) / (KNOTS - 1))

    def position(self, average: Array) -> Array:
        return (average - self.origin) / self.spacing

    def slope(self, coefficients: Array, average: float) -> float:
        ends = basis(self.position(np.array(average)) + np.array([-1e-3, 1e-3])) @ coefficients
        return float((ends[1] - ends[0]) / (2e-3 * self.spacing))

    def normal(self, mean: float, sd: float) -> Array:
        """The spline coefficients of a normal log density."""
        precision = (self.spacing / sd) ** 2
        centre = (mean - self.origin) / self.spacing
        return np.concatenate([[precision * centre, -precision / 2], np.zeros(KNOTS)])

    def tilt(self, coefficients: Array, wall: float) -> Tilt:
        """This spline inside the span, and curvature −1/wall² outside, so any target is proper."""
        outside, walled = -0.5 * (self.spacing / wall) ** 2, coefficients.copy()
        walled[1], walled[2] = outside, coefficients[1] + coefficients[2] - outside
        walled[-1] = outside - walled[1:-1].sum()
        return Tilt(self.origin, self.spacing, walled)


def log_density(span: Span, runs: Sequence[tuple[Tilt, Array]], guess: Array, sd: float) -> Array:
    """Spline coefficients of log p, from runs that each drew t from ``p(t) exp(f(t))``.

    This is penalized maximum likelihood, with every run normalized over its own range. The penalty
    favours a normal p, whose standard deviation is about `sd`.
    """
    parts = [part for tilt, draws in runs if (part := _Part.of(span, tilt, draws)) is not None]
    roughness = ROUGHNESS * (span.spacing / sd) ** 2
    # The line and the parabola are nearly free, and the spline does not bend at its end knots.
    precision = np.array([1e-4, 1e-2, 1e6, *[1.0] * (KNOTS - 2), 1e6]) / roughness**2
    centre = np.concatenate([guess[:2], np.zeros(KNOTS)])

    def penalized(point: Array) -> tuple[Array, Array]:
        value, score = -precision @ (point - centre) ** 2 / 2, -precision * (point - centre)
        for part in parts:
            of_value, of_score = part.log_likelihood(point)
            value, score = value + of_value, score + of_score
        return value, score

    information = precision + sum(part.count * part.grid.var(axis=0) for part in parts)
    return laplace(penalized, guess, np.diag(information**-0.5)).mode


@dataclass(frozen=True, eq=False)
class _Part:
    """One run's likelihood."""

    count: int
    mean: Array
    grid: Array
    tilt: Array

    @classmethod
    def of(cls, span: Span, tilt: Tilt, draws: Array) -> "_Part | None":
        low, high = span.origin, span.origin + (KNOTS - 1) * span.spacing
        inside = draws[(draws > low) & (draws < high)]
        if len(inside) < 10 or np.ptp(inside) == 0:
            return None
        margin = 2 * inside.std()
        edges = np.linspace(max(inside.min() - margin, low), min(inside.max() + margin, high), 201)
        grid = (edges[1:] + edges[:-1]) / 2
        mean = basis(span.position(inside)).mean(axis=0)
        return cls(len(inside), mean, basis(span.position(grid)), tilt(grid))

    def log_likelihood(self, point: Array) -> tuple[float, Array]:
        """With its gradient."""
        log_mass = self.grid @ point + self.tilt
        mass = np.exp(log_mass - log_mass.max())
        value = self.mean @ point - log_mass.max() - np.log(mass.sum())
        return self.count * value, self.count * (self.mean - mass @ self.grid / mass.sum())


@dataclass(frozen=True, eq=False)
class Runner:
    """Tilted runs of Analyst 2, each with a fresh seed."""

    sampler: Sampler
    weights: Array
    settings: Settings
    seed: int
    progress: Progress
    _numbers: "count[int]" = field(default_factory=count)

    def averages(self, run: Run) -> Array:
        return run.values @ self.weights

    def run(self, tilt: Tilt, **changes: int) -> Run:
        seed = child_seed(self.seed, next(self._numbers))
        settings = replace(self.settings, **changes)
        return self.sampler.run(settings, seed, self.progress, tilt.as_data(self.weights))

    def with_small_steps(self) -> "Runner":
        """For the curved ridges that a strong tilt can make."""
        accept = max(self.settings.target_accept, 0.95)
        return replace(self, settings=replace(self.settings, target_accept=accept))

    def pilot(self, tilt: Tilt, draws: int) -> Array:
        """The averages of a short run."""
        tune = max(self.settings.tune * 3 // 10, 100)
        return self.averages(self.run(tilt, chains=2, draws=draws, tune=tune))


def aim(runner: Runner, target: Array, untilted: Array) -> Run:
    """A full run under the tilt ``a't`` that gives the vector t the `target`'s mean.

    The mean's derivative in a is t's covariance, so pilots find a by Newton's method. A wide window
    keeps a heavy tail from running away.
    """
    first, draws, slopes = np.concatenate(target), np.concatenate(untilted), runner.weights
    for _ in range(MOST_AIMS_OF_VECTOR):
        cov, miss = np.cov(draws.T), first.mean(axis=0) - draws.mean(axis=0)
        step = np.linalg.solve(cov + np.eye(len(cov)) * np.diag(cov).max() / 1e4, miss)
        distance = np.sqrt(step @ miss)
        slopes = slopes + step * min(LONGEST_AIM / distance, 1)
        sums, runner = first @ slopes, replace(runner, weights=slopes)
        tilt = Tilt.window(sums.mean(), 3 * sums.std(), 1.0)
        if distance < NEAR_ENOUGH:
            break
        draws = np.concatenate(runner.run(tilt, chains=2, draws=300, tune=150).values)
    return runner.run(tilt)


class _TiltSearch:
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
    search, runs = _TiltSearch(target.ravel(), untilted), []
    search.learn(Tilt.none(), untilted)
    careful = runner.with_small_steps()
    attempts = [runner, careful] if _pilots_succeed(runner, search, target, untilted) else []
    for attempt in attempts:
        tilt = search.tilt
        runs.append(attempt.run(tilt))
        averages = runner.averages(runs[-1])
        # Short runs differ from their target by chance alone.
        close = gap(averages, target) < max(FINAL_GAP, 4 / np.sqrt(averages.size))
        if close and (attempt is careful or not runs[-1].sample_stats["diverging"].any()):
            return runs[-1]
        search.learn(tilt, averages)
    runs.append(_by_windows(careful, target, untilted))
    return min(runs, key=lambda run: gap(runner.averages(run), target))


def _pilots_succeed(runner: Runner, search: _TiltSearch, target: Array, untilted: Array) -> bool:
    """Refine ``f ≈ log p1 − log p2``, starting from a normal p2.

    If that lands far off, windows across Analyst 1's range probe p2 where Analyst 2 has no draws.
    """
    for attempt in range(MOST_PILOTS):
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


def _by_windows(runner: Runner, target: Array, untilted: Array) -> Run:
    """The fallback: one narrow run for each slice of Analyst 1's draws, joined and shuffled.

    Rare events and a large registry give p2 a cliff that no smooth tilt cancels. A narrow window
    needs only to be aimed, since θ given t is right wherever its draws land.
    """
    draws, chains = runner.settings.draws, runner.settings.chains
    ends = np.unique(np.rint(draws * ndtr(np.linspace(-2.7, 2.7, SLICES - 1))).astype(int))
    slices = np.split(np.sort(target, axis=None), ends[(ends > 0) & (ends < draws)] * chains)
    start = int(np.argmin([abs(part.mean() - untilted.mean()) for part in slices]))
    slopes: dict[int, float] = {}
    runs = []
    # Outward from where Analyst 2 has draws, so that each aim starts from its neighbour's.
    for index in [*range(start, len(slices)), *range(start - 1, -1, -1)]:
        centre, width = slices[index].mean(), max(1.5 * slices[index].std(), target.std() / 10)
        guess = slopes.get(index - 1 if index > start else index + 1, 0.0)
        slopes[index] = _aim_window(runner, centre, width, guess)
        window = Tilt.window(centre, width, slopes[index])
        runs.append(_independent(runner, window, len(slices[index]) // chains))
    order = np.random.default_rng(runner.seed).permutation(draws)

    def joined(groups: list[xr.Dataset]) -> xr.Dataset:
        return xr.concat(groups, "draw").isel(draw=order).assign_coords(draw=np.arange(draws))

    return replace(
        runs[0],
        posterior=joined([run.posterior for run in runs]),
        sample_stats=joined([run.sample_stats for run in runs]),
    )


def _aim_window(runner: Runner, centre: float, width: float, slope: float) -> float:
    """The window's slope that puts its mean at `centre`. The mean's derivative is the variance."""
    for _ in range(MOST_AIMS):
        averages = runner.pilot(Tilt.window(centre, width, slope), 60)
        miss = centre - averages.mean()
        slope += miss / max(averages.var(), (width / 10) ** 2)
        if abs(miss) < width:
            break
    return slope


def _independent(runner: Runner, tilt: Tilt, wanted: int) -> Run:
    """Thinned to about its effective size, because shuffling will hide any autocorrelation."""
    length, tune = max(3 * wanted, 100), max(runner.settings.tune // 2, 100)
    run = runner.run(tilt, draws=length, tune=tune)
    series = np.moveaxis(run.values, -1, 0)
    effective = min((effective_size(s) for s in series if np.ptp(s) > 0), default=1.0)
    if (shortfall := wanted * runner.settings.chains / effective) > 1.2:
        length = int(min(length * shortfall, max(MOST_THINNING * wanted, length)))
        run = runner.run(tilt, draws=length, tune=tune)
    kept = np.arange(wanted) * length // wanted
    diverging = np.logical_or.reduceat(run.sample_stats["diverging"].to_numpy(), kept, axis=1)
    stats = run.sample_stats.isel(draw=kept).assign(diverging=(("chain", "draw"), diverging))
    return replace(run, posterior=run.posterior.isel(draw=kept), sample_stats=stats)
