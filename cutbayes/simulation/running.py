"""`simulate`: operating characteristics of the methods over many trials."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from cutbayes.arguments import Seed, probability, resolve_seed, whole
from cutbayes.errors import InputError, listing, warn
from cutbayes.files import PathLike
from cutbayes.labels import OVERALL, label_of
from cutbayes.simulation.execution import Execution, Workers
from cutbayes.simulation.methods import (
    Methods,
    Resolved,
    Rule,
    all_batched,
    by_name,
    default_methods,
    directed,
    resolve,
)
from cutbayes.simulation.scenario import Scenario, population_of
from cutbayes.simulation.tally import Task, characteristics
from cutbayes.simulation.trials import TrialSource

# Limits on the trial patients, and on all patients, in one batch. They keep its arrays to some MB.
BATCH_TRIAL_ROWS = 25_000
MOST_BATCH_ROWS = 600_000
MOST_LAYERS = 40  # periods times rows, past which a batch has fewer patients
MOST_TASKS = 400  # of each scenario, and so the most files in its checkpoint
MOST_TRIALS = 10_000_000  # of each scenario
MOST_KEPT_ESTIMATES = 50_000_000  # 400 MB
ONE_SUBGROUP = (
    "With one subgroup the method borrows nothing, since the overall effect comes from the trial "
    "alone. Any gain of 'pooled' assumes that there is no distortion."
)

Name = TypeVar("Name", bound=Hashable)


def simulate(
    scenarios: Scenario | Mapping[Name, Scenario],
    *,
    methods: Methods | None = None,
    rule: Rule | None = None,
    n_sim: int = 2000,
    random_seed: Seed = None,
    executor: Workers | None = None,
    cores: int | None = None,
    checkpoint: PathLike | None = None,
    ci_prob: float | None = 0.95,
    keep_estimates: bool = False,
    progressbar: bool = True,
) -> xr.Dataset:
    """Simulate trials, and measure how each method does.

    Parameters
    ----------
    scenarios : Scenario or dict of them
        Scenarios that differ only in distortion share their trial data.
    methods : list or dict, optional
        Names, which docs/planning.md lists: by default "adaptive", which is `estimate` with its
        defaults, "trial_only" and the paper's "pooled", "oracle", "bd" and "vd". A dict of
        `estimate`'s arguments runs batched. A function takes a study and returns a result, a
        summary table or K effects. If it takes a `random_seed`, it gets one per trial.
    rule : Rule, optional
        Adds `success`, and `any_false_success`: the chance that some subgroup succeeds whose true
        effect is not beyond the threshold. Only these follow the rule's measure. The paper's
        methods have no ratios, so with a rule for one they are left out of the default.
    n_sim : int
        Trials of each scenario, up to 10 million.
    random_seed : int, optional
        One seed gives identical results on any number of workers.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Without one, long runs use `cores` local processes, by default all.
    checkpoint : path, optional
        A folder for finished work. The same call resumes from it.
    ci_prob : float or None
        None skips the intervals and the check, for bias, sd and RMSE in under half the time.
    keep_estimates : bool
        Also return every trial's `estimate`, up to 50 million numbers in all.

    Returns
    -------
    xarray.Dataset
        `bias`, `sd`, `rmse`, `coverage`, `width` and `power` (the interval excludes 0), each with
        an `mcse_`, and `truth` and `failed`, over (scenario, analysis, subgroup). Also each
        scenario's `common_distortion_power`, and for survival the trial's `expected_events` by the
        horizon. Select a method with ``.sel(analysis="adaptive")``.
    """
    execution = Execution.of(executor, cores, checkpoint, progressbar)
    simulation = Simulation(methods, rule, n_sim, random_seed, ci_prob, keep_estimates, execution)
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if not named or not all(isinstance(scenario, Scenario) for scenario in named.values()):
        raise InputError("scenarios must be a Scenario, or a dict of them by name.")
    return simulation.run({name: population_of(each) for name, each in named.items()})


@dataclass(frozen=True, eq=False)
class Simulation:
    """The arguments of `simulate` that the other functions share."""

    methods: Methods | None
    rule: Rule | None
    n_sim: int
    random_seed: Seed
    ci_prob: float | None
    keep_estimates: bool
    execution: Execution

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_sim", whole("n_sim", self.n_sim, 2, MOST_TRIALS))
        if self.ci_prob is not None:
            object.__setattr__(self, "ci_prob", probability("ci_prob", self.ci_prob))

    def run(self, sources: Mapping[Name, TrialSource]) -> xr.Dataset:
        n_sim, seed, store = self.n_sim, resolve_seed(self.random_seed), self.execution.checkpoint
        templates = [source.template for source in sources.values()]
        rule = None if self.rule is None else directed(self.rule, *templates)
        given = default_methods(rule, templates) if self.methods is None else self.methods
        methods = by_name(given)
        plans = [(source, resolve(methods, source.template, rule)) for source in sources.values()]
        if self.keep_estimates:
            _check_kept(plans, n_sim)
        if store:
            settings = {
                "scenarios": [source.description() for source in sources.values()],
                "methods": list(methods.items()),
                "n_sim": n_sim,
                "ci_prob": self.ci_prob,
                "keep_estimates": self.keep_estimates,
                "rule": rule,
            }
            seed = store.open(settings, seed, self.random_seed is not None)
        tallies = self.execution.tallies([self._tasks(*plan, seed, rule) for plan in plans])
        datasets = []
        for source, tally in zip(sources.values(), tallies, strict=True):
            data = characteristics(tally, list(methods), source.template.subgroups, n_sim)
            if (events := source.expected_events()) is not None:
                overall = events.sum() / len(source.template.factors)
                data["expected_events"] = ("subgroup", np.append(events, overall))
            datasets.append(data)
        result = _combined(datasets, list(sources))
        _report_failures(result, n_sim, next((tally.error for tally in tallies if tally.error), ""))
        result.attrs = {"n_sim": n_sim, "random_seed": seed, "ci_prob": self.ci_prob or np.nan}
        result.attrs |= store.notes() if store else {}
        if rule:
            result.attrs["rule"] = str(rule)
            _report_unjudged(result)
        if any(len(study.subgroups) == 1 and study.sources for study in templates):
            result.attrs["note"] = ONE_SUBGROUP
            warn(ONE_SUBGROUP)
        return result

    def _tasks(
        self, source: TrialSource, methods: Mapping[str, Resolved], seed: int, rule: Rule | None
    ) -> list[Task]:
        """A task is a run of whole batches. Checkpoints rely on this division staying as it is."""
        batch, sizes = 1, source.sizes.tolist()
        if all_batched(methods):
            batch = min(BATCH_TRIAL_ROWS // sum(sizes[:2]), MOST_BATCH_ROWS // sum(sizes))
            study, store = source.template, self.execution.checkpoint
            periods = parts = study.outcome_family.periods
            if not (store and store.version < 4):
                parts = min(periods, math.ceil(periods * (len(study.subgroups) + 1) / MOST_LAYERS))
            batch = max(batch // parts, 1)
        length = batch * math.ceil(self.n_sim / (batch * MOST_TASKS))
        starts = range(0, self.n_sim, length)
        spans = [range(start, min(start + length, self.n_sim), batch) for start in starts]
        options = (seed, self.ci_prob, self.keep_estimates, rule)
        return [Task(source, methods, span, *options) for span in spans]


def _check_kept(plans: list[tuple[TrialSource, dict[str, Resolved]]], n_sim: int) -> None:
    rows = 1 + len({label for source, _ in plans for label in source.template.subgroups})
    each = rows * sum(len(methods) for _, methods in plans)
    if n_sim * each > MOST_KEPT_ESTIMATES:
        raise InputError(
            f"keep_estimates=True would keep {n_sim * each:,} numbers, and the limit is "
            f"{MOST_KEPT_ESTIMATES:,}. Lower n_sim to {MOST_KEPT_ESTIMATES // each:,}, or keep "
            "fewer methods or scenarios. The other results do not need the estimates."
        )


def _combined(datasets: list[xr.Dataset], names: list[Name]) -> xr.Dataset:
    """Scenarios may have different subgroups. Those that a scenario lacks are NaN."""
    rows = dict.fromkeys(row for data in datasets for row in data["subgroup"].values[:-1].tolist())
    aligned = [d.reindex(subgroup=[*rows, OVERALL], fill_value={"failed": 0}) for d in datasets]
    is_number = all(isinstance(name, int | float | np.number) for name in names)
    labels = names if is_number else [*map(label_of, names)]
    return xr.concat(aligned, "scenario").assign_coords(scenario=labels)


def _report_unjudged(result: xr.Dataset) -> None:
    unjudged = result["success"].isnull().all("subgroup") & result["bias"].notnull().any("subgroup")
    if names := result["analysis"][unjudged.any("scenario")].to_numpy().tolist():
        warn(
            f"The rule cannot judge {listing(names)}, whose success is NaN. Return the result of "
            "fit or estimate, or a table of intervals with ci_prob = 2 × the rule's prob − 1."
        )


def _report_failures(result: xr.Dataset, n_sim: int, example: str) -> None:
    failed = result["failed"].max("subgroup").to_series()
    if failed.any():
        cases = [
            f"{number} of {method} in {scenario}"
            for (scenario, method), number in failed[failed > 0].items()
        ]
        cause = f"One error was {example}" if example else "Usually a subgroup lacked an arm."
        warn(
            f"Of {n_sim} trials, these fits failed: {listing(cases)}. They are counted in "
            f"'failed', and the other figures describe the remaining trials. {cause}"
        )
