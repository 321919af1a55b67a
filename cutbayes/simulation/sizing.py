"""`sample_size`: how large a trial must be for one subgroup to succeed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from cutbayes.arguments import Seed, choice, finite_array, probability, resolve_seed, whole
from cutbayes.errors import InputError, muted, warn
from cutbayes.files import PathLike
from cutbayes.labels import OVERALL, label_of
from cutbayes.progress import Progress
from cutbayes.simulation.checkpoint import Checkpoint
from cutbayes.simulation.executors import Workers
from cutbayes.simulation.generating import Population
from cutbayes.simulation.methods import Given, resolve
from cutbayes.simulation.rule import Rule, margin, rule_or_default
from cutbayes.simulation.running import MOST_TRIALS, report_outdated
from cutbayes.simulation.scenario import Scenario
from cutbayes.simulation.size_search import ALONE, CONFIRMING, CURVE_POINTS, Search


def sample_size(
    scenario: Scenario,
    *,
    subgroup: object,
    power: float = 0.8,
    rule: Rule | None = None,
    method: Given = "bd",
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
        By default a 95% interval above 0.
    method : str, dict or function
        One of `simulate`'s methods.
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
        `n_treated` and for survival `expected_events` are by subgroup. ``attrs["reading"]`` sums
        up, and `plot_simulation` draws it.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"sample_size needs one Scenario, not a {type(scenario).__name__}.")
    population, rule = Population.checked(scenario), rule_or_default(rule)
    label = choice("subgroup", label_of(subgroup), (*population.template.subgroups, OVERALL))
    power, drifts = probability("power", power), finite_array("drift", drift).ravel()
    n_sim, max_n = whole("n_sim", n_sim, 20, MOST_TRIALS // CONFIRMING), whole("max_n", max_n, 10)
    _require_reachable(population, label, power, rule, len(drifts))
    name = method if isinstance(method, str) else getattr(method, "__name__", "method")
    methods, seed = {ALONE: ALONE} | {name: method}, resolve_seed(random_seed)
    resolve(methods, population.template)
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
        search = Search(
            population,
            label,
            power,
            rule,
            methods,
            n_sim,
            max_n,
            seed,
            executor,
            cores,
            store,
            progress,
        )
        curves, sizes = search.curves(name)
        n, confirmed = search.confirmed(name, sizes[name])
        progress.step("counting false successes")
        planned = search.resized(n)
        nulls = {
            index: _without_effect(planned, label, rule, extra)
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
    reading = (
        f"With {name}, {n:,} patients give “{label}” a power of {power:.0%} for {rule}. The trial "
        f"alone needs {alone.n:,}. {confirmed.attrs.get('note', '')}"
    )
    return data.assign_attrs(
        reading=reading.strip(),
        power=power,
        rule=str(rule),
        level=1 - rule.prob,
        link_scale=population.template.outcome_family.link_scale,
        n_sim=n_sim,
        random_seed=seed,
    )


def _require_reachable(
    population: Population, label: str, power: float, rule: Rule, drifts: int
) -> None:
    overall = np.average(population.effect, weights=population.counts[:2].sum(axis=0))
    effects = np.append(population.effect, overall if abs(overall) > 1e-12 else 0)
    effect = effects[(*population.template.subgroups, OVERALL).index(label)]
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


def _without_effect(population: Population, label: str, rule: Rule, drift: float) -> Population:
    own = np.array([label in (name, OVERALL) for name in population.template.subgroups])
    return replace(
        population,
        effect=np.where(own, rule.threshold, population.effect),
        log_ratio=None,
        distortion=population.distortion + drift * own,
    )


def _warn_of_false_successes(data: xr.Dataset, name: str, rule: Rule, n_sim: int) -> None:
    level, found = 1 - rule.prob, data["type_one_error"].item()
    if found > 1.5 * level + 3 * np.sqrt(level * rule.prob / n_sim):
        warn(
            f"At this size {name!r} also succeeds in {found:.1%} of trials with no effect in that "
            f"subgroup, where the rule allows {level:.1%}. Some of its power is bias, or comes "
            "from intervals that are too narrow, so n is too small."
        )
