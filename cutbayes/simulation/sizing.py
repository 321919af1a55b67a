"""`sample_size`: short pilots, a power curve, and a run that confirms the size."""

import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cutbayes.arguments import (
    Array,
    Seed,
    child_seed,
    choice,
    finite_array,
    probability,
    resolve_seed,
    whole,
)
from cutbayes.errors import CutBayesError, InputError, muted, rounded, warn
from cutbayes.families.survival import STEPS
from cutbayes.files import PathLike
from cutbayes.labels import OVERALL, label_of
from cutbayes.model.measures import DIFFERENCE, MEASURES
from cutbayes.progress import Progress
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.methods import (
    Given,
    Rule,
    ci_prob_of,
    margin,
    resolve,
    settled,
    wants_higher,
)
from cutbayes.simulation.running import MOST_TRIALS, Simulation, Workers, report_outdated
from cutbayes.simulation.scenario import Population, Scenario
from cutbayes.simulation.trials import population_mean

ALONE = "trial_only"
CURVE_POINTS = 6
CONFIRMING = 2  # times n_sim
MOST_ROUNDS = 10
# Patients in the smallest cell: the fewest that give it a variance, and where the pilots begin.
SMALLEST_CELL, FIRST_CELL = 2, 15
# Sizes this far from the answer on a log scale count for 0.6 in the curve that is fitted there.
BANDWIDTH = 0.4
_WORDS = {
    "adaptive": "borrowing",
    "fit": "borrowing",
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
        `n_treated` and for survival `expected_events` are by subgroup. For survival, `n_log_rank`
        is the size that a log-rank test over all follow-up needs with no external data, or NaN if
        the rule has a margin, which that test has not. ``attrs["reading"]`` sums up, and
        `plot_simulation` draws it.
    """
    simulation = Simulation.of(locals())
    if not isinstance(scenario, Scenario):
        raise InputError(f"sample_size needs one Scenario, not a {type(scenario).__name__}.")
    population = Population.checked(scenario)
    rule = settled(rule, population.template)
    label = choice("subgroup", label_of(subgroup), (*population.template.subgroups, OVERALL))
    power, drifts = probability("power", power), finite_array("drift", drift).ravel()
    n_sim, max_n = whole("n_sim", n_sim, 20, MOST_TRIALS // CONFIRMING), whole("max_n", max_n, 10)
    _require_reachable(population, label, power, rule, len(drifts))
    name = method if isinstance(method, str) else getattr(method, "__name__", "method")
    methods, seed = {ALONE: ALONE} | {name: method}, resolve_seed(random_seed)
    resolve(methods, population.template, rule)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store:
        settings = {
            "scenario": population.description(),
            "method": method,
            "subgroup": label,
            "power": power,
            "rule": rule,
            "n_sim": n_sim,
        }
        seed = store.open(settings, seed, random_seed is not None)
    with Progress(progressbar, n_sim * (CURVE_POINTS + CONFIRMING + 1 + len(drifts))) as progress:
        simulation = replace(simulation, rule=rule, progressbar=progress)
        search = Search(population, label, power, max_n, methods, simulation, seed, store, progress)
        curves, sizes = search.curves(name)
        n, confirmed = search.confirmed(name, sizes[name])
        progress.step("counting false successes")
        planned = search.resized(n)
        nulls = {
            index: _at_threshold(planned, label, rule, extra)
            for index, extra in enumerate([0.0, *drifts])
        }
        with muted():
            errors = search.simulate(nulls, [name], n_sim, ("drift", *drifts)).isel(analysis=0)
    is_alone = np.allclose(curves["power"].sel(analysis=name), curves["power"][0], 0, 1 / n_sim)
    alone = sizes[ALONE]._replace(n=n) if is_alone else sizes[ALONE]
    data = curves.assign(n=n, mcse_n=sizes[name].mcse)
    data = data.assign(n_trial_only=alone.n, mcse_n_trial_only=alone.mcse)
    for prefix in ("", "mcse_"):
        data[f"{prefix}achieved_power"] = confirmed[f"{prefix}success"].item()
        data[f"{prefix}type_one_error"] = errors[f"{prefix}success"].to_numpy()[0]
        data[f"{prefix}false_success"] = ("drift", errors[f"{prefix}success"].to_numpy()[1:])
    data["n_control"], data["n_treated"] = (("subgroup", row) for row in planned.counts[:2])
    if (events := planned.expected_events()) is not None:
        data["expected_events"] = ("subgroup", events)
    data = data.assign_coords(drift=drifts, subgroup=list(population.template.subgroups))
    _warn_of_false_successes(data, name, rule, n_sim)
    if store and store.outdated:
        data.attrs["checkpoint"] = report_outdated(store)
    if population.censoring:
        data["n_log_rank"] = _log_rank_size(population, label, power, rule)
    reading = f"{_reading(data, name, label, power, rule)} {confirmed.attrs.get('note', '')}"
    return data.assign_attrs(
        reading=reading.strip(),
        power=power,
        rule=str(rule),
        level=1 - rule.prob,
        link_scale=population.template.outcome_family.link_scale,
        n_sim=n_sim,
        random_seed=seed,
    )


def _reading(data: xr.Dataset, name: str, label: str, power: float, rule: Rule) -> str:
    n, rivals = data["n"].item(), [data["n_trial_only"].item()]
    goal = f"{n:,} patients give “{label}” a power of {power:.0%} for {rule}"
    borrows = name != ALONE and n != rivals[0]
    if borrows:
        reading = f"With {_WORDS.get(name, name)}, {goal}. The trial alone needs {rivals[0]:,}."
    else:
        reading = f"{goal}, as they do with no external data."
    if np.isfinite(log_rank := data.get("n_log_rank", np.nan)):
        rivals.append(int(log_rank))
        reading += f" A log-rank test of the trial alone, over all follow-up, needs {rivals[1]:,}."
    if borrows and min(rivals) <= n + 2 * np.nan_to_num(data["mcse_n"].item()):
        reading += " So the external controls save no patients."
    return reading


def _is_in(population: Population, label: str) -> Array:
    return np.array([label in (name, OVERALL) for name in population.template.subgroups])


def _log_rank_size(population: Population, label: str, power: float, rule: Rule) -> float:
    """``n = (z_α + z_β)² V / μ²``, with μ and V the score's mean and null variance per patient.

    Both are sums over the events that are expected in small steps of time, within each subgroup.
    """
    follow_up = population.censoring[0]
    edges = np.linspace(0, follow_up.accrual + follow_up.follow_up, STEPS + 1)
    curves = np.insert(population.curves(edges[1:]), 0, 1.0, axis=-1)
    followed = population.counts[:2].T[..., None] * follow_up.followed(edges[1:] - edges[1] / 2)
    at_risk, events = (
        followed * (curves[..., 1:] + curves[..., :-1]) / 2,
        -followed * np.diff(curves),
    )
    share = at_risk[:, 1] / np.maximum(at_risk.sum(axis=1), 1e-300)
    rows, total = _is_in(population, label), events.sum(axis=1)
    excess = (events[:, 1] - share * total)[rows].sum()
    variance = (share * (1 - share) * total)[rows].sum()
    if rule.threshold != MEASURES[rule.measure].null or (excess < 0) != wants_higher(rule):
        return math.nan
    z = ndtri(rule.prob) + ndtri(power)
    return float(np.ceil(population.n_trial * z**2 * variance / excess**2))


def _true_effect(population: Population, label: str, measure: str, treated: Array) -> float:
    """On any measure, given the treated arm's linear predictors."""
    family, shares = population.template.outcome_family, population.counts[:2].sum(axis=0)
    if MEASURES[measure].needs == "curves":
        arms = population.true_curves(treated)
    else:
        levels = zip((population.baseline, treated), population.shapes, strict=True)
        arms = np.column_stack(
            [population_mean(family, e, population.spread, s) for e, s in levels]
        )
    return float(MEASURES[measure].of(np.average(arms, 0, shares * _is_in(population, label))))


def _require_reachable(
    population: Population, label: str, power: float, rule: Rule, drifts: int
) -> None:
    effect = _true_effect(population, label, rule.measure, population.arms().treated)
    effect *= abs(effect) > 1e-12
    if margin(rule, effect) <= 0:
        raise InputError(
            f"The true effect in {label!r} is {effect:.3g}, which is not {rule.direction} "
            f"{rule.threshold:g}, so no trial of any size has that power. Set the scenario's "
            "effect or hazard_ratio, or the rule's direction."
        )
    if power <= 1 - rule.prob:
        raise InputError(f"power={power:g} is no more than chance gives, {1 - rule.prob:g}.")
    if drifts and (label == OVERALL or not population.template.sources):
        raise InputError(
            "drift distorts one subgroup's external controls, so it needs a subgroup and a source."
        )


def _at_threshold(population: Population, label: str, rule: Rule, drift: float = 0) -> Population:
    """With this row's true effect on the rule's threshold."""
    rows, arms, family = (
        _is_in(population, label),
        population.arms(),
        population.template.outcome_family,
    )
    if rule.measure == DIFFERENCE:
        effect = np.full(len(rows), rule.threshold)
    elif rule.measure == "ratio":
        effect = arms.control_mean * (rule.threshold - 1)
    else:  # these do not average over subgroups, so one shift on the link scale is sought
        from scipy.optimize import brentq

        def miss(shift: float) -> float:
            treated = population.baseline + shift
            return _true_effect(population, label, rule.measure, treated) - rule.threshold

        treated = population.baseline + brentq(miss, -15, 15)
        effect = population_mean(family, treated, population.spread, population.shapes[1])
        effect -= arms.control_mean
    return replace(
        population,
        effect=np.where(rows, effect, population.effect),
        log_ratio=None,
        distortion=population.distortion + drift * rows,
    )


def _warn_of_false_successes(data: xr.Dataset, name: str, rule: Rule, n_sim: int) -> None:
    level, found = 1 - rule.prob, data["type_one_error"].item()
    if found > 1.5 * level + 3 * np.sqrt(level * rule.prob / n_sim):
        warn(
            f"At this size {name!r} also succeeds in {found:.1%} of trials with no effect in that "
            f"subgroup, where the rule allows {level:.1%}. Some of its power is bias, or comes "
            "from intervals that are too narrow, so n is too small."
        )


class Size(NamedTuple):
    n: int
    mcse: float
    slope: float  # of the power's probit in √n


@dataclass(frozen=True, eq=False)
class Search:
    population: Population
    label: str
    power: float
    max_n: int
    methods: Mapping[str, Given]
    simulation: Simulation
    seed: int
    store: Checkpoint | None
    progress: Progress

    @property
    def n_sim(self) -> int:
        return self.simulation.n_sim

    @property
    def rule(self) -> Rule:
        assert self.simulation.rule
        return self.simulation.rule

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
        simulation = replace(
            self.simulation,
            methods={name: self.methods[name] for name in names},
            n_sim=n_sim,
            random_seed=child_seed(self.seed, stream),
            checkpoint=self.store and self.store.stage(f"{stage[0]}-{stream}"),
            ci_prob=ci_prob_of(self.rule) if stage[0] == "pilot" else None,
            progressbar=self.progress if counted else False,
        )
        result = simulation.run(populations).sel(subgroup=self.label)
        if result["success"].isnull().any():
            raise CutBayesError(
                "The method gave no interval that the rule could judge. Run simulate on this "
                "scenario, with the same method and rule, to see why."
            )
        return result

    def pilot(self, name: str, limit: int) -> int:
        """Rescale by the normal formula, with a short run's bias and sd, until it agrees."""
        smallest, null = (
            self.size_for(SMALLEST_CELL),
            _at_threshold(self.population, self.label, self.rule),
        )
        shares = null.counts[:2].sum(axis=0) * _is_in(null, self.label)
        threshold = np.average(null.effect, weights=shares)  # the rule's, as a difference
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
            effects = truth + np.array([0, bias * (abs(bias) > 3 * error)])
            unbiased, biased = (effects - threshold) * (1 if wants_higher(self.rule) else -1)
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
                coords = {"analysis": list(self.methods), "patients": grid}
                return xr.Dataset(variables, coords), sizes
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
