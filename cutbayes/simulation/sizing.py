"""`sample_size`: short pilots, a power curve, and a run that confirms the size."""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cutbayes import arguments as check
from cutbayes.arguments import Array, Seed, child_seed, resolve_seed
from cutbayes.errors import CutBayesError, InputError, muted, rounded, warn
from cutbayes.files import PathLike
from cutbayes.labels import OVERALL, joined, label_of
from cutbayes.progress import Progress
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.execution import Execution, Workers
from cutbayes.simulation.goal import Goal
from cutbayes.simulation.methods import Given, Rule, directed, resolve
from cutbayes.simulation.population import Population
from cutbayes.simulation.running import MOST_TRIALS, Simulation
from cutbayes.simulation.scenario import Scenario, population_of

ALONE = "trial_only"
CURVE_POINTS = 6
CONFIRMING = 2  # times n_sim, in the run that confirms the size
MOST_ROUNDS = 10
# Patients in the smallest cell: the fewest that give it a variance, and where the pilots begin.
SMALLEST_CELL, FIRST_CELL = 2, 15
# Sizes this far from the answer on a log scale count for 0.6 in the curve that is fitted there.
BANDWIDTH = 0.4
PILOT_ERROR = 1.3  # the factor by which a pilot of a tenth of the trials may misjudge the size
_WORDS = {
    "adaptive": "borrowing",
    "fit": "borrowing",
    "shrunken": "shrinkage",
    "bd": "the paper's bias-directed estimator",
    "vd": "the paper's variance-directed estimator",
    "pooled": "pooled controls",
}


def sample_size(
    scenario: Scenario,
    *,
    subgroup: object,
    power: float = 0.8,
    rule: Rule | None = None,
    method: Given = "adaptive",
    drift: Iterable[float] = (),
    n_sim: int = 2000,
    max_n: int = 20_000,
    random_seed: Seed = None,
    executor: Workers | None = None,
    cores: int | None = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Scale the trial, with its mix and allocation, until `subgroup` succeeds with this `power`.

    The external sources stay as they are. A curve is fitted to simulations at several sizes, and a
    fresh simulation confirms the size at which it reaches `power`.

    Parameters
    ----------
    scenario : Scenario
    subgroup : label or "Overall"
    power : float
    rule : Rule, optional
        By default a 95% interval that shows a benefit.
    method : str, dict or function
        One of `simulate`'s methods. The default is that of `estimate`, which stands in for `fit`.
    drift : list of float
        Distortions of this subgroup's external controls beyond the scenario's, on the link scale.
    n_sim : int
        Trials at each size. The search simulates about ten times as many in all.
    max_n : int
        A goal that needs more patients is refused.
    random_seed, executor, cores, checkpoint, progressbar
        As in `simulate`.

    Returns
    -------
    xarray.Dataset
        `n`, the trial's total size, and `n_trial_only`, what it would be with no borrowing; the
        `power` curves over (analysis, patients); and the `achieved_power` at `n`. With the
        subgroup's effect moved to the threshold, the chance of a success at `n` is
        `type_one_error`, and `false_success` under each `drift`. Each has an `mcse_`. `n_control`,
        `n_treated` and for survival `expected_events` are by subgroup. `n_screened`, and where
        they apply `n_events` and `n_clusters`, are totals. `n_log_rank` is the size that a
        log-rank test of the trial alone needs, or NaN if the rule has a margin.
        ``attrs["reading"]`` sums up, and `plot_simulation` draws it.
    """
    n_sim = check.whole("n_sim", n_sim, 20, MOST_TRIALS // CONFIRMING)
    execution = Execution.of(executor, cores, checkpoint, progressbar)
    if not isinstance(scenario, Scenario):
        raise InputError(f"sample_size needs one Scenario, not a {type(scenario).__name__}.")
    population = population_of(scenario)
    study, store = population.template, execution.checkpoint
    rule = directed(rule, study)
    label = check.choice("subgroup", label_of(subgroup), (*study.subgroups, OVERALL))
    goal = Goal(population, label, check.probability("power", power), rule)
    drifts = check.finite_array("drift", drift).ravel()
    if len(drifts) and (label == OVERALL or not study.sources):
        raise InputError(
            "drift distorts one subgroup's external controls, so it needs a subgroup and a source."
        )
    max_n, seed = check.whole("max_n", max_n, 10), resolve_seed(random_seed)
    name = method if isinstance(method, str) else getattr(method, "__name__", "method")
    methods = {ALONE: ALONE} | {name: method}
    resolve(methods, study, rule)
    if store:
        settings = {"scenario": population.description(), "method": method, "n_sim": n_sim}
        of_goal = {"subgroup": label, "power": goal.power, "rule": rule}
        seed = store.open(settings | of_goal, seed, random_seed is not None)
    with Progress(progressbar, n_sim * (CURVE_POINTS + CONFIRMING + 1 + len(drifts))) as progress:
        search = Search(goal, max_n, methods, n_sim, execution, seed, progress)
        data, sizes = search.curves(name)
        n, confirmed = search.confirmed(name, sizes[name])
        progress.step("counting false successes")
        planned = goal.resized(n)
        nulls = {i: goal.at_threshold(planned, extra) for i, extra in enumerate([0.0, *drifts])}
        errors = search.simulate(nulls, [name], n_sim, ("drift", *drifts)).isel(analysis=0)
    is_alone = np.allclose(data["power"].sel(analysis=name), data["power"][0], 0, 1 / n_sim)
    data["n"], data["mcse_n"] = n, sizes[name].mcse
    data["n_trial_only"] = n if is_alone else sizes[ALONE].n
    data["mcse_n_trial_only"] = sizes[ALONE].mcse
    data.attrs["n_sources"] = len(study.sources)
    for prefix in ("", "mcse_"):
        data[f"{prefix}achieved_power"] = confirmed[f"{prefix}success"].item()
        data[f"{prefix}type_one_error"] = errors[f"{prefix}success"].to_numpy()[0]
        data[f"{prefix}false_success"] = ("drift", errors[f"{prefix}success"].to_numpy()[1:])
    data["n_control"], data["n_treated"] = (("subgroup", row) for row in planned.row_counts)
    if (events := planned.expected_events()) is not None:
        data["expected_events"] = ("subgroup", events)
        data["n_events"] = round(events.sum() / len(study.factors))
    if planned.clusters:
        data["n_clusters"] = planned.clusters.count(planned.sizes[:2]).sum()
    data["n_screened"] = math.ceil(round(n / scenario.eligible, 6))
    if (n_log_rank := goal.log_rank_size()) is not None:
        data["n_log_rank"] = n_log_rank
    level, found = 1 - rule.prob, data["type_one_error"].item()
    # Half as high again as the rule allows, beyond three Monte Carlo errors.
    if found > 1.5 * level + 3 * np.sqrt(level * rule.prob / n_sim):
        warn(
            f"At this size {name!r} also succeeds in {found:.1%} of trials with no effect in that "
            f"subgroup, where the rule allows {level:.1%}. Some of its power is bias, or comes "
            "from intervals that are too narrow, so n is too small."
        )
    return data.assign_coords(drift=drifts, subgroup=list(study.subgroups)).assign_attrs(
        store.notes() if store else {},
        reading=f"{_reading(data, name, str(goal))} {confirmed.attrs.get('note', '')}".strip(),
        power=goal.power,
        rule=str(rule),
        level=level,
        n_factors=len(study.factors),
        link_scale=study.outcome_family.shift_scale,
        n_sim=n_sim,
        random_seed=seed,
    )


def _reading(data: xr.Dataset, name: str, goal: str) -> str:
    n, rivals = data["n"].item(), [data["n_trial_only"].item()]
    goal = f"{n:,} patients give {goal}"
    borrows = name != ALONE and n != rivals[0]
    if borrows:
        reading = f"With {_WORDS.get(name, name)}, {goal}. The trial alone needs {rivals[0]:,}."
    elif data.attrs["n_sources"]:
        reading = f"{goal}, as they do with no external data."
    else:
        reading = f"{goal}."
    if np.isfinite(log_rank := data.get("n_log_rank", np.nan)):
        rivals.append(int(log_rank))
        reading += f" A log-rank test of the trial alone, over all follow-up, needs {rivals[1]:,}."
    if borrows and min(rivals) <= n:
        saver = "shrinkage saves" if name == "shrunken" else "the external controls save"
        reading += f" So {saver} no patients."
    elif borrows and min(rivals) <= n + 2 * data["mcse_n"].item():
        reading += " That saving is within Monte Carlo error."
    needs = {
        "n_clusters": "randomizes {:,} clusters",
        "n_events": "sees {:,} events by the horizon",
    }
    if data.get("n_screened", n) > n:
        needs["n_screened"] = "screens {:,} patients"
    if parts := [text.format(data[key].item()) for key, text in needs.items() if key in data]:
        reading += f" A trial of {n:,} {joined(parts)}."
    return reading


class Size(NamedTuple):
    n: int
    mcse: float
    slope: float  # of the power's probit in √n


@dataclass(frozen=True, eq=False)
class Search:
    goal: Goal
    max_n: int
    methods: Mapping[str, Given]
    n_sim: int
    execution: Execution
    seed: int
    progress: Progress

    def simulate(
        self,
        populations: Mapping[int, Population],
        names: Iterable[str],
        n_sim: int,
        stage: Sequence[object],
        counted: bool = True,
    ) -> xr.Dataset:
        """The row's results. Each `stage` has its own random stream and checkpoint."""
        stream = zlib.crc32("-".join(map(str, [*stage, *populations])).encode())
        store, rule = self.execution.checkpoint, self.goal.rule
        store = store and Checkpoint(store.folder / f"{stage[0]}-{stream}", store)
        execution = replace(self.execution, checkpoint=store, progress=counted and self.progress)
        methods, seed = {name: self.methods[name] for name in names}, child_seed(self.seed, stream)
        ci_prob = rule.ci_prob if stage[0] == "pilot" else None  # only a pilot reads the widths
        simulation = Simulation(methods, rule, n_sim, seed, ci_prob, False, execution)
        with nullcontext() if stage[0] == "confirming" else muted():
            result = simulation.run(populations).sel(subgroup=self.goal.label)
        if result["success"].isnull().any():
            raise CutBayesError(
                "The method gave no interval that the rule could judge. Run simulate on this "
                "scenario, with the same method and rule, to see why."
            )
        return result

    def pilot(self, name: str, limit: int) -> int:
        """Rescale by the normal formula, with a short run's bias and sd, until it agrees."""
        goal, n_sim = self.goal, max(self.n_sim // 10, 20)
        smallest, null = goal.size_for(SMALLEST_CELL), goal.at_threshold(goal.population)
        threshold = goal.average(null.effect, null)  # the rule's, as a difference
        n = max(min(goal.size_for(FIRST_CELL), limit), smallest)
        for _ in range(MOST_ROUNDS):
            self.progress.step(f"trying {n:,} patients")
            found = self.simulate({n: goal.resized(n)}, [name], n_sim, ("pilot", name), False)
            truth, bias, error, sd, width = (
                found[key].item() for key in ("truth", "bias", "mcse_bias", "sd", "width")
            )
            needed = max(width / 2 + ndtri(goal.power) * sd, 0)
            if abs(bias) <= 3 * error:  # it may be chance
                bias = 0.0
            sign = 1 if goal.rule.wants_higher else -1
            unbiased, biased = sign * (truth - threshold), sign * (truth + bias - threshold)
            factor = (needed / biased) ** 2 if biased > 0 else math.inf
            # A bias fades as the trial outgrows its sources, so only the rest can be extrapolated.
            least = n * (needed / max(unbiased, biased, 1e-100)) ** 2
            if least > PILOT_ERROR * limit or (n >= limit and factor > PILOT_ERROR):
                raise self._too_large(name, max(least, limit))
            wanted = n * min(factor, 4) if biased < unbiased else n * factor
            n, before = int(np.clip(wanted, smallest, max(limit, smallest))), n
            if 0.7 < n / before < 1.4:  # as near as the curve's sizes will reach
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
        low, high = 0.6 * min(guesses.values()), 1.4 * max(guesses.values())
        wanted, runs = np.geomspace(low, high, CURVE_POINTS), dict[int, xr.Dataset]()
        smallest, n_sim = self.goal.size_for(SMALLEST_CELL), self.n_sim
        for turn in range(MOST_ROUNDS):
            for n in sorted({max(round(size), smallest) for size in wanted} - set(runs)):
                self.progress.step(f"{n:,} patients")
                sized = {n: self.goal.resized(n)}
                runs[n] = self.simulate(sized, self.methods, n_sim, ["curve"], turn == 0)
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
                coords = {"analysis": list(self.methods), "patients": grid}
                return xr.Dataset(variables, coords), sizes
            wanted = np.outer(outside, [0.85, 1.2]).ravel()
        raise CutBayesError("The power curve did not settle. Raise n_sim.")

    def _crossing(self, grid: Array, power: Array, guess: float, smallest: int) -> Size:
        """A local line through the probit of the power against √n, which for a z test is exact."""
        n_sim, wanted = self.n_sim, self.goal.power
        share = (power * n_sim + 0.5) / (n_sim + 1)
        probit, design = ndtri(share), np.column_stack([np.ones(len(grid)), np.sqrt(grid)])
        se = np.sqrt(2 * np.pi * share * (1 - share) / n_sim) * np.exp(probit**2 / 2)
        for _ in range(3):
            root = np.exp(-((np.log(grid / guess) / BANDWIDTH) ** 2) / 4) / se
            loadings = np.linalg.pinv(design * root[:, None]) * root
            level, slope = loadings @ probit
            if slope * np.ptp(design[:, 1]) < se.min():
                enough = grid[power >= wanted]
                return Size(int(enough[0]) if len(enough) else 2 * int(grid[-1]), math.nan, 0.0)
            crossing = max((ndtri(wanted) - level) / slope, 0)
            guess = np.clip(crossing**2, max(smallest, grid[0] / 2), 2 * grid[-1])
        error = np.linalg.norm(np.array([1, np.sqrt(guess)]) @ loadings * se)
        return Size(math.ceil(guess), float(2 * np.sqrt(guess) * error / slope), float(slope))

    def confirmed(self, name: str, size: Size) -> tuple[int, xr.Dataset]:
        """Go up from the curve's size while it falls short: a discrete outcome's power has dips."""
        n, goal, n_sim = size.n, self.goal, CONFIRMING * self.n_sim
        for turn in range(MOST_ROUNDS):
            self.progress.step(f"confirming {n:,} patients")
            found = self.simulate({n: goal.resized(n)}, [name], n_sim, ["confirming"], turn == 0)
            achieved = found["success"].item()
            if achieved + 2 * found["mcse_success"].item() >= goal.power:
                return n, found
            gap = ndtri(goal.power) - ndtri(max(achieved, 0.01))
            step = gap / size.slope / 2 if size.slope else math.inf
            n = math.ceil(min((math.sqrt(n) + step) ** 2, 1.25 * n))
            if n > self.max_n:
                raise self._too_large(name, n)
        raise CutBayesError(f"The power stays at {achieved:.2f} as the trial grows to {n:,}.")
