"""The search behind `sample_size`: short pilots, a power curve, and a confirming run."""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cutbayes.arguments import Array, child_seed
from cutbayes.errors import CutBayesError, InputError, muted, rounded
from cutbayes.progress import Progress
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.executors import Workers
from cutbayes.simulation.generating import Population
from cutbayes.simulation.methods import Given
from cutbayes.simulation.rule import Rule, ci_prob_of, margin
from cutbayes.simulation.running import run

ALONE = "trial_only"
CURVE_POINTS = 6
CONFIRMING = 2  # times n_sim
MOST_ROUNDS = 10
# Patients in the smallest cell: the fewest that give it a variance, and where the pilots begin.
SMALLEST_CELL, FIRST_CELL = 2, 15
# Sizes this far from the answer on a log scale count for 0.6 in the curve that is fitted there.
BANDWIDTH = 0.4


class Size(NamedTuple):
    n: int
    mcse: float
    slope: float  # of the power's probit in √n


@dataclass(frozen=True, eq=False)
class Search:
    population: Population
    label: str
    power: float
    rule: Rule
    methods: Mapping[str, Given]
    n_sim: int
    max_n: int
    seed: int
    executor: Workers | None
    cores: int | None
    store: Checkpoint | None
    progress: Progress

    def size_for(self, cell: int) -> int:
        return math.ceil(cell * self.population.n_trial / self.population.counts[:2].min())

    def resized(self, n: int) -> Population:
        """With n trial patients. The cells with the largest remainders are rounded up."""
        counts = self.population.counts.copy()
        cells, remainder = np.divmod(n * counts[:2].ravel(), self.population.n_trial)
        cells[np.argsort(-remainder, kind="stable")[: n - cells.sum()]] += 1
        counts[:2] = cells.reshape(2, -1)
        return replace(self.population, counts=counts)

    def simulate(
        self,
        populations: Mapping[int, Population],
        names: Iterable[str],
        n_sim: int,
        stage: Sequence[object],
        counted: bool = True,
    ) -> xr.Dataset:
        """The subgroup's results. Each `stage` has its own random stream and checkpoint."""
        key = "-".join(map(str, [*stage, *populations]))
        stream = zlib.crc32(key.encode())
        result = run(
            populations,
            {name: self.methods[name] for name in names},
            self.rule,
            n_sim,
            child_seed(self.seed, stream),
            self.executor,
            self.cores,
            self.store and Checkpoint(self.store.folder / f"{stage[0]}-{stream}", self.store),
            ci_prob_of(self.rule) if stage[0] == "pilot" else None,
            False,
            self.progress if counted else False,
        ).sel(subgroup=self.label)
        if result["success"].isnull().any():
            raise CutBayesError(
                "The method gave no interval that the rule could judge. Run simulate on this "
                "scenario, with the same method and rule, to see why."
            )
        return result

    def pilot(self, name: str, limit: int) -> int:
        """Rescale by the normal formula, with a short run's bias and sd, until it agrees."""
        smallest = self.size_for(SMALLEST_CELL)
        n = max(min(self.size_for(FIRST_CELL), limit), smallest)
        for _ in range(MOST_ROUNDS):
            self.progress.step(f"trying {n:,} patients")
            with muted():
                found = self.simulate(
                    {n: self.resized(n)}, [name], max(self.n_sim // 10, 20), ("pilot", name), False
                )
            truth, bias, error, sd, width = (
                found[key].item() for key in ("truth", "bias", "mcse_bias", "sd", "width")
            )
            needed = max(width / 2 + ndtri(self.power) * sd, 0)
            unbiased, biased = margin(
                self.rule, truth + np.array([0, bias * (abs(bias) > 3 * error)])
            )
            factor = (needed / biased) ** 2 if biased > 0 else math.inf
            # A bias fades as the trial outgrows its sources, so only the rest can be extrapolated.
            least = n * (needed / max(unbiased, biased, 1e-100)) ** 2
            if least > 1.3 * limit or (n >= limit and factor > 1.3):
                raise self._too_large(name, max(least, limit))
            wanted = n * min(factor, 4) if biased < unbiased else n * factor
            n, before = int(np.clip(wanted, smallest, max(limit, smallest))), n
            if 0.7 < n / before < 1.4:
                break
        return n

    def _too_large(self, name: str, least: float) -> InputError:
        return InputError(
            f"With {name!r}, that power needs some {float(rounded(least, 2)):,.0f} patients or "
            f"more, and max_n is {self.max_n:,}. Check the effect and its unit, or raise max_n."
        )

    def curves(self, name: str) -> tuple[xr.Dataset, dict[str, Size]]:
        """Every method's power at sizes around where the pilots put it, and where it is reached."""
        limits = {name: self.max_n} | ({} if name == ALONE else {ALONE: 4 * self.max_n})
        guesses = {each: self.pilot(each, limit) for each, limit in limits.items()}
        wanted = np.geomspace(
            0.6 * min(guesses.values()), 1.4 * max(guesses.values()), CURVE_POINTS
        )
        smallest, runs = self.size_for(SMALLEST_CELL), dict[int, xr.Dataset]()
        for turn in range(MOST_ROUNDS):
            for n in sorted({max(round(size), smallest) for size in wanted} - set(runs)):
                self.progress.step(f"{n:,} patients")
                with muted():
                    runs[n] = self.simulate(
                        {n: self.resized(n)}, self.methods, self.n_sim, ["curve"], turn == 0
                    )
            grid = np.array(sorted(runs))
            power, error = (
                np.array([runs[n][key].to_numpy()[0] for n in grid]).T
                for key in ("success", "mcse_success")
            )
            sizes = {
                each: self._crossing(grid, curve, guesses[each], smallest)
                for each, curve in zip(self.methods, power, strict=True)
            }
            if sizes[name].n > self.max_n:
                raise self._too_large(name, sizes[name].n)
            guesses = {each: size.n for each, size in sizes.items()}
            outside = [n for n in guesses.values() if not grid[0] <= n <= grid[-1]]
            if not outside:
                dims = ("analysis", "patients")
                variables = {"power": (dims, power), "mcse_power": (dims, error)}
                return xr.Dataset(
                    variables, {"analysis": list(self.methods), "patients": grid}
                ), sizes
            wanted = np.outer(outside, [0.85, 1.2]).ravel()
        raise CutBayesError("The power curve did not settle. Raise n_sim.")

    def _crossing(self, grid: Array, power: Array, guess: float, smallest: int) -> Size:
        """A local line through the probit of the power against √n, which for a z test is exact."""
        share = (power * self.n_sim + 0.5) / (self.n_sim + 1)
        probit, design = ndtri(share), np.column_stack([np.ones(len(grid)), np.sqrt(grid)])
        se = np.sqrt(2 * np.pi * share * (1 - share) / self.n_sim) * np.exp(probit**2 / 2)
        for _ in range(3):
            root = np.exp(-((np.log(grid / guess) / BANDWIDTH) ** 2) / 4) / se
            loadings = np.linalg.pinv(design * root[:, None]) * root
            level, slope = loadings @ probit
            if slope * np.ptp(design[:, 1]) < se.min():
                enough = grid[power >= self.power]
                return Size(int(enough[0]) if len(enough) else 2 * int(grid[-1]), math.nan, 0.0)
            crossing = max((ndtri(self.power) - level) / slope, 0)
            guess = np.clip(crossing**2, max(smallest, grid[0] / 2), 2 * grid[-1])
        error = np.linalg.norm(np.array([1, np.sqrt(guess)]) @ loadings * se)
        return Size(math.ceil(guess), float(2 * np.sqrt(guess) * error / slope), float(slope))

    def confirmed(self, name: str, size: Size) -> tuple[int, xr.Dataset]:
        """Go up from the curve's size while it falls short: a discrete outcome's power has dips."""
        n = size.n
        for turn in range(MOST_ROUNDS):
            self.progress.step(f"confirming {n:,} patients")
            found = self.simulate(
                {n: self.resized(n)}, [name], CONFIRMING * self.n_sim, ["confirming"], turn == 0
            )
            achieved = found["success"].item()
            if achieved + 2 * found["mcse_success"].item() >= self.power:
                return n, found
            gap = ndtri(self.power) - ndtri(max(achieved, 0.01))
            step = gap / size.slope / 2 if size.slope else math.inf
            n = math.ceil(min((math.sqrt(n) + step) ** 2, 1.25 * n))
            if n > self.max_n:
                raise self._too_large(name, n)
        raise CutBayesError(f"The power stays at {achieved:.2f} as the trial grows to {n:,}.")
