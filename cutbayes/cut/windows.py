"""The fallback: one narrow run for each slice of Analyst 1's draws.

Rare events and a large registry give p2 a cliff that no smooth tilt cancels. A narrow window needs
only to be aimed, since θ given π'θ is right wherever its draws land.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import ndtr

from cutbayes.arguments import Array
from cutbayes.cut.precision import effective_size
from cutbayes.cut.runner import Runner
from cutbayes.sampling.run import Run
from cutbayes.sampling.tilt import Tilt

SLICES = 20
MAX_AIMS = 8
MOST_THINNING = 20


def by_windows(runner: Runner, target: Array, untilted: Array) -> Run:
    """A run of the usual shape, whose chains are joined from the windows' and shuffled."""
    draws, chains = runner.settings.draws, runner.settings.chains
    ends = np.unique(np.rint(draws * ndtr(np.linspace(-2.7, 2.7, SLICES - 1))).astype(int))
    slices = np.split(np.sort(target, axis=None), ends[(ends > 0) & (ends < draws)] * chains)
    start = int(np.argmin([abs(part.mean() - untilted.mean()) for part in slices]))
    pulls, runs = dict[int, float](), []
    # Outward from where Analyst 2 has draws, so that each aim starts from its neighbour's.
    for index in [*range(start, len(slices)), *range(start - 1, -1, -1)]:
        centre, width = slices[index].mean(), max(1.5 * slices[index].std(), target.std() / 10)
        guess = pulls.get(index - 1 if index > start else index + 1, 0.0)
        pulls[index] = _aim(runner, centre, width, guess)
        runs.append(
            _independent(
                runner, Tilt.window(centre, width, pulls[index]), len(slices[index]) // chains
            )
        )
    order = np.random.default_rng(runner.seed).permutation(draws)

    def joined(groups: list[xr.Dataset]) -> xr.Dataset:
        return xr.concat(groups, "draw").isel(draw=order).assign_coords(draw=np.arange(draws))

    return replace(
        runs[0],
        posterior=joined([run.posterior for run in runs]),
        sample_stats=joined([run.sample_stats for run in runs]),
    )


def _aim(runner: Runner, centre: float, width: float, pull: float) -> float:
    """The window's slope that puts its mean at `centre`. The mean's derivative is the variance."""
    for _ in range(MAX_AIMS):
        averages = runner.pilot(Tilt.window(centre, width, pull), 60)
        miss = centre - averages.mean()
        pull += miss / max(averages.var(), (width / 10) ** 2)
        if abs(miss) < width:
            break
    return pull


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
