"""`simulate`: operating characteristics of the methods over many trials."""

import math
from collections.abc import Hashable, Mapping
from contextlib import closing, nullcontext
from functools import partial
from itertools import count
from typing import TypeVar

import numpy as np
import xarray as xr

from cutbayes.arguments import Seed, probability, resolve_seed, whole
from cutbayes.errors import InputError, listing, warn
from cutbayes.files import PathLike
from cutbayes.labels import label_of
from cutbayes.progress import Progress
from cutbayes.simulation.batch import Generator
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.executors import Workers, check_executor, completed
from cutbayes.simulation.generating import Population
from cutbayes.simulation.methods import Methods, Resolved, all_batched, by_name, resolve
from cutbayes.simulation.rule import Rule, rule_or_default
from cutbayes.simulation.scenario import Scenario
from cutbayes.simulation.tally import Task, characteristics, total

# Limits on the trial patients, and on all patients, in one batch.
BATCH_TRIAL_ROWS = 25_000
MOST_BATCH_ROWS = 600_000
MOST_TASKS = 400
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
        The default is "trial_only", "pooled", "oracle", "bd" and "vd". Other names are "weighted",
        and the full fits "fit", "shared_shift", "commensurate" and "robust". A dict of `estimate`'s
        arguments runs batched. A function takes a study and returns a result, a summary table or K
        effects; if it has a `random_seed` argument, it is given one per trial.
    rule : Rule, optional
        Adds `success`, and `any_false_success`: the chance that some subgroup succeeds whose true
        effect is not beyond the threshold.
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
        horizon. Select a method with ``.sel(analysis="bd")``.
    """
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if not named or not all(isinstance(scenario, Scenario) for scenario in named.values()):
        raise InputError("scenarios must be a Scenario, or a dict of them by name.")
    generators = {name: Population.checked(scenario) for name, scenario in named.items()}
    return run(
        generators,
        methods,
        rule,
        n_sim,
        random_seed,
        executor,
        cores,
        checkpoint,
        ci_prob,
        keep_estimates,
        progressbar,
    )


def run(
    generators: Mapping[Name, Generator],
    methods: Methods | None,
    rule: Rule | None,
    n_sim: int,
    random_seed: Seed,
    executor: Workers | None,
    cores: int | None,
    checkpoint: PathLike | Checkpoint | None,
    ci_prob: float | None,
    keep_estimates: bool,
    progressbar: bool | Progress,
) -> xr.Dataset:
    """`progressbar` may be the progress of a longer job that this run is part of."""
    rule_or_default(rule)
    n_sim = whole("n_sim", n_sim, 2, MOST_TRIALS)
    ci_prob = None if ci_prob is None else probability("ci_prob", ci_prob)
    cores, seed = None if cores is None else whole("cores", cores, 1), resolve_seed(random_seed)
    check_executor(executor)
    methods = by_name(methods)
    plans = [(generator, resolve(methods, generator.template)) for generator in generators.values()]
    if keep_estimates:
        _check_kept(plans, n_sim)
    store = None
    if checkpoint is not None:
        store = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
        settings = {
            "scenarios": [generator.description() for generator in generators.values()],
            "methods": list(methods.items()),
            "n_sim": n_sim,
            "ci_prob": ci_prob,
            "keep_estimates": keep_estimates,
            "rule": rule,
        }
        seed = store.open(settings, seed, random_seed is not None)
    numbers = count()
    groups = [
        {next(numbers): task for task in _tasks(*plan, n_sim, seed, ci_prob, keep_estimates, rule)}
        for plan in plans
    ]
    tasks = {index: task for group in groups for index, task in group.items()}
    done = store.resume(groups, partial(completed, executor=executor, cores=cores)) if store else {}
    waiting = {index: task for index, task in tasks.items() if index not in done}
    with (
        nullcontext(progressbar)
        if isinstance(progressbar, Progress)
        else Progress(progressbar, n_sim * len(plans)) as progress,
        closing(completed(waiting, executor, cores)) as results,
    ):
        progress.advance(sum(tasks[index].n_trials for index in done))
        for index, tally in results:
            done[index] = tally
            if store:
                store.save(index, tally)
            progress.advance(tasks[index].n_trials)

    # Adding in task order makes the sums the same whichever worker finished first.
    datasets, example = [], ""
    for (generator, resolved), group in zip(plans, groups, strict=True):
        tally = total(done.pop(index) for index in group)
        example = example or tally.error
        data = characteristics(tally, list(resolved), generator.template.subgroups, n_sim)
        if (events := generator.expected_events()) is not None:
            data["expected_events"] = ("subgroup", np.append(events, events.sum()))
        datasets.append(data)
    result = _combined(datasets, list(generators))
    _report_failures(result, n_sim, example)
    attrs: dict[str, object] = {"n_sim": n_sim, "random_seed": seed, "ci_prob": ci_prob or np.nan}
    if store and store.outdated:
        attrs["checkpoint"] = report_outdated(store)
    if rule:
        attrs["rule"] = str(rule)
        _report_unjudged(result)
    if any(borrows_in_vain(generator) for generator in generators.values()):
        attrs["note"] = ONE_SUBGROUP
        warn(ONE_SUBGROUP)
    return result.assign_attrs(attrs)


def report_outdated(store: Checkpoint) -> str:
    note = f"{store.outdated} These are the stored results. Use a new folder for today's."
    warn(note)
    return note


def borrows_in_vain(generator: Generator) -> bool:
    return len(generator.template.subgroups) == 1 and bool(generator.template.sources)


def _check_kept(plans: list[tuple[Generator, dict[str, Resolved]]], n_sim: int) -> None:
    rows = 1 + len({label for generator, _ in plans for label in generator.template.subgroups})
    each = rows * sum(len(methods) for _, methods in plans)
    if n_sim * each > MOST_KEPT_ESTIMATES:
        raise InputError(
            f"keep_estimates=True would keep {n_sim * each:,} numbers, and the limit is "
            f"{MOST_KEPT_ESTIMATES:,}. Lower n_sim to {MOST_KEPT_ESTIMATES // each:,}, or keep "
            "fewer methods or scenarios. The other results do not need the estimates."
        )


def _tasks(
    generator: Generator,
    methods: Mapping[str, Resolved],
    n_sim: int,
    seed: int,
    ci_prob: float | None,
    keep: bool,
    rule: Rule | None,
) -> list[Task]:
    periods = generator.template.outcome_family.periods
    size = (
        min(BATCH_TRIAL_ROWS // generator.n_trial, MOST_BATCH_ROWS // generator.n_patients)
        // periods
    )
    size = max(size, 1) if all_batched(methods) else 1
    each = size * math.ceil(n_sim / (size * MOST_TASKS))
    return [
        Task(
            generator,
            methods,
            range(start, min(start + each, n_sim), size),
            seed,
            ci_prob,
            keep,
            rule,
        )
        for start in range(0, n_sim, each)
    ]


def _combined(datasets: list[xr.Dataset], names: list[Name]) -> xr.Dataset:
    """Scenarios may have different subgroups. Those that a scenario lacks are NaN."""
    labels = list(
        dict.fromkeys(label for data in datasets for label in data["subgroup"].to_numpy()[:-1])
    )
    labels.append(datasets[0]["subgroup"].to_numpy()[-1])
    aligned = [data.reindex(subgroup=labels, fill_value={"failed": 0}) for data in datasets]
    is_number = all(isinstance(name, int | float | np.number) for name in names)
    if any("expected_events" in data for data in aligned):
        unknown = {"expected_events": ("subgroup", np.full(len(labels), np.nan))}
        aligned = [data if "expected_events" in data else data.assign(unknown) for data in aligned]
    return xr.concat(aligned, "scenario").assign_coords(
        scenario=names if is_number else [*map(label_of, names)]
    )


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
