"""The runs behind one cut. Each of Analyst 2's draws is moved to a near one of Analyst 1's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Dataset
from cutbayes.errors import InputError
from cutbayes.harmonization import shift
from cutbayes.sampling.run import Run

# A draw whose t is this near its target, in the target's sds, takes one last step, which leaves
# about a fiftieth of the way. Its outcomes are not evaluated again.
ARRIVED, NEARLY_ARRIVED = 1e-3, 0.1
NEWTON_STEPS, MOST_STEPS = 4, 50
_OUR_NAMES = ("theta", "overall", "subgroup")


def by_rank(averages: Array, target: Array) -> Array:
    """Draws of `target`, arranged in the same order and shape as `averages`."""
    ordered, size = np.sort(target, axis=None), averages.size
    matched = np.empty(size)
    ranks = (2 * np.arange(size) + 1) * len(ordered) // (2 * size)
    matched[np.argsort(averages, axis=None, kind="stable")] = ordered[ranks]
    return matched.reshape(averages.shape)


def gap(averages: Array, target: Array) -> float:
    """The root mean square distance between matched draws, in the target's sds."""
    return float(np.sqrt(np.mean((by_rank(averages, target) - averages) ** 2)) / target.std())


def regression_step(effects: Array, prevalence: Array) -> Array:
    """The slope of draws (..., K) on their own π'θ, which is Σπ/(π'Σπ)."""
    draws = effects.reshape(-1, len(prevalence))
    return regression(draws, (draws @ prevalence)[:, None])[0]


def condition(effects: Array, target: Array, prevalence: Array) -> tuple[Array, Array]:
    """Draws whose π'θ are exactly draws of `target`, and those draws."""
    overall = by_rank(effects @ prevalence, target)
    return shift(effects, overall, prevalence, regression_step(effects, prevalence)), overall


def paired(keys: Array, others: Array) -> Array:
    """For each row of `keys`, (draw, key), the position of a nearby row of `others`.

    Both sets are halved again and again at the median of each key in turn. With one key that pairs
    them by rank.
    """

    def arranged(values: Array) -> Array:
        order = np.arange(len(values))
        for depth in range(len(values).bit_length()):
            block = np.arange(len(values)) * 2**depth // len(values)
            order = order[np.lexsort([values[order, depth % values.shape[1]], block])]
        return order

    partners = np.empty(len(keys), int)
    partners[arranged(keys)] = arranged(others)
    return partners


def regression(values: Array, on: Array) -> Array:
    """The slopes, (predictor, value), of draws (draw, value) on draws (draw, predictor)."""
    spread = np.where(np.ptp(on, axis=0) > 0, on.std(axis=0), np.inf)
    scores = (on - on.mean(axis=0)) / spread
    inverse = np.linalg.pinv(scores.T @ scores, rcond=1e-10, hermitian=True)
    return inverse @ (scores.T @ (values - values.mean(axis=0))) / spread[:, None]


def moved(
    parameters: Array,
    overall: Array,
    target: Array,
    rows_of: Callable[[Array, Array | None], Array],
    prevalence: Array,
    link: Callable[[Array], Array],
    steps: Array,
    near: float = ARRIVED,
) -> tuple[Array, Array]:
    """Move each draw's parameters until its vector t, now `overall`, is its `target`.

    `rows_of` gives the outcomes, (draw, row, element), of which t is the average, from parameters
    and the draws that they belong to. All parameters first follow their regression on link(t). What
    is then left is made up along `steps`, (element, parameter), each of which raises one element's
    link in every row alike. Returns the parameters, and their outcomes before the last step.
    """
    wanted, now = link(target), link(overall)
    parameters = parameters + (wanted - now) @ regression(parameters, now)
    # The derivative of link(t) along the steps, at the mean draw. Where an element hardly responds,
    # as in a period without events, the floor keeps the move at most five plain steps long.
    nudged = parameters.mean(axis=0) + np.vstack([np.zeros_like(steps[0]), steps / 100])
    around = link(prevalence @ rows_of(nudged, None))
    response = 100 * (around[1:] - around[0])
    np.fill_diagonal(response, np.diag(response).clip(0.2, 1))
    active = np.arange(len(parameters))
    rows = rows_of(parameters, active)
    tolerance = near * target.std(axis=0) + 1e-12
    for step in range(MOST_STEPS):
        reached = prevalence @ rows[active]
        is_far = (np.abs(reached - target[active]) > tolerance).any(axis=1)
        # Plain steps never overshoot, so they take over from Newton's where those are slow.
        miss = wanted[active] - link(reached)
        if step < NEWTON_STEPS:
            miss = miss @ np.linalg.inv(response)
        parameters[active] += miss @ steps
        if not len(active := active[is_far]):
            break
        rows[active] = rows_of(parameters[active], active)
    return parameters, rows


def plug_in(cut: Array, value: float, prevalence: Array) -> Array:
    """Draws given π'θ = `value`: the nearest half of each chain, less the trend in π'θ.

    The trend is quadratic and is fitted to all the draws, so that it adds little error of its own.
    """
    distance = cut @ prevalence - value
    powers = np.vander(distance.ravel() / distance.std(), 3)
    trend = np.linalg.lstsq(powers, cut.reshape(len(powers), -1))[0]
    flat = cut - (powers[:, :2] @ trend[:2]).reshape(cut.shape)
    nearest = np.argsort(np.abs(distance), axis=1, kind="stable")[:, : cut.shape[1] // 2]
    draws = np.take_along_axis(flat, np.sort(nearest, axis=1)[..., None], axis=1)
    return shift(draws, value, prevalence, np.ones(len(prevalence)))


class Thinning(NamedTuple):
    """Analyst 2 was sampled on `used` of its rows: all of them, if fewer were too rough."""

    used: int
    total: int
    error: float  # the sd over the posterior of the thinned log-likelihood, less the full one


class RunSettings(NamedTuple):
    """How a model was really sampled. The powers are those of the trial patients' likelihood."""

    sampler: str
    tune: int
    target_accept: float
    least_power: float
    most_power: float


@dataclass(frozen=True, eq=False)
class Cut:
    cut: Run
    analyst1: Run
    analyst2: Run
    prevalence: Array
    tilted: Run | None = None  # None if Analyst 2's own draws were moved
    trial_only: Run | None = None
    derived: Mapping[str, Array] = field(default_factory=dict)  # more draws, kept with the result
    thinnings: Sequence[Thinning] = ()
    run_settings: Mapping[str, RunSettings] = field(default_factory=dict)  # of the built-in models
    gap: float | None = None  # that a move closed, if the cut is on each arm's course

    @classmethod
    def matched(
        cls,
        analyst1: Run,
        analyst2: Run,
        tilted: Run | None,
        prevalence: Array,
        labels: tuple[str, ...],
    ) -> Self:
        """Give Analyst 2's draws, the tilted ones if there are any, Analyst 1's averages."""
        effects, overall = condition((tilted or analyst2).values, analyst1.values, prevalence)
        posterior = Run.of_array(effects, labels).posterior
        posterior["overall"] = ("chain", "draw"), overall
        cut = Run(posterior)
        if tilted:
            others = _other_variables(tilted.posterior, tilted.reported)
            cut = Run(posterior.assign(others.data_vars), tilted.sample_stats)
        return cls(cut, analyst1, analyst2, prevalence, tilted)

    @property
    def target(self) -> Array:
        """Analyst 1's overall effect, (chain, draw), and with several treated arms by arm."""
        values = self.analyst1.values
        return values[..., 0] if values.shape[2:] == (1,) else values

    @property
    def sampled(self) -> dict[str, Run]:
        is_built_in = self.trial_only is not None
        runs = {
            "The overall model" if is_built_in else "Analyst 1": self.analyst1,
            "The subgroup model" if is_built_in else "Analyst 2": self.analyst2,
            "The tilted run": self.tilted,
            "The run of the trial alone": self.trial_only,
        }
        distinct: dict[str, Run] = {}
        for label, run in runs.items():  # one run may serve in two roles
            if run and all(run.sample_stats is not seen.sample_stats for seen in distinct.values()):
                distinct[label] = run
        return distinct

    @property
    def draws(self) -> dict[str, Array]:
        draws = {"cut": self.cut.values, "analyst1": self.target, "analyst2": self.analyst2.values}
        alone = {"trial_only": self.trial_only.values} if self.trial_only else {}
        return {**draws, **alone, **self.derived}


def require_spread(role: str, draws: Array) -> None:
    if not np.isfinite(draws).all():
        raise InputError(f"{role} has missing or infinite draws.")
    if np.ptp(draws) <= 1e-14 * np.abs(draws).max():
        raise InputError(f"{role} is the same in every draw, so there is no distribution to cut.")


def name_in_cut(name: str) -> str:
    """Of one of Analyst 2's other variables, which must not collide with the cut's own."""
    return f"analyst2_{name}" if name in _OUR_NAMES else name


def _other_variables(posterior: Dataset, effects_var: str) -> Dataset:
    dim = posterior[effects_var].dims[-1]
    others = posterior.drop_vars([effects_var, dim], errors="ignore")
    taken = {str(name) for name in (*others.variables, *others.dims)}.intersection(_OUR_NAMES)
    others = others.rename({name: name_in_cut(name) for name in taken - {dim}})
    return others.rename({dim: "subgroup"}) if dim in others.dims and dim != "subgroup" else others
