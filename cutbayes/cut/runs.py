"""The runs behind one cut, and how they are matched."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from cutbayes.arguments import Array
from cutbayes.cut.matching import condition
from cutbayes.errors import InputError
from cutbayes.sampling.run import Run

_OUR_NAMES = ("theta", "overall", "subgroup")


class Thinning(NamedTuple):
    """Analyst 2 was sampled on `used` of its rows: all of them, if fewer were too rough."""

    used: int
    total: int
    error: float  # the sd over the posterior of the thinned log-likelihood, less the full one


@dataclass(frozen=True, eq=False)
class Cut:
    cut: Run
    analyst1: Run
    analyst2: Run
    prevalence: Array
    tilted: Run | None = None  # None if Analyst 2's own draws were moved
    trial_only: Run | None = None
    derived: Mapping[str, Array] = field(default_factory=dict)  # more draws, kept with the result
    thinning: Thinning | None = None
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
        posterior = Run.of_array(effects, labels).posterior.assign(
            overall=(("chain", "draw"), overall)
        )
        cut = Run(posterior)
        if tilted:
            others = _other_variables(tilted.posterior, tilted.reported)
            cut = replace(
                cut, posterior=posterior.assign(others.data_vars), sample_stats=tilted.sample_stats
            )
        return cls(cut, analyst1, analyst2, prevalence, tilted)

    @property
    def target(self) -> Array:
        """Analyst 1's overall effect, (chain, draw), and with several treated arms by arm."""
        values = self.analyst1.values
        return values[..., 0] if values.shape[2:] == (1,) else values

    @property
    def sampled(self) -> dict[str, Run]:
        runs = {
            "Analyst 1": self.analyst1,
            "Analyst 2": self.analyst2,
            "The tilted run": self.tilted,
            "The trial-only run": self.trial_only,
        }
        distinct = {id(run.sample_stats): label for label, run in reversed(runs.items()) if run}
        return {label: run for label, run in runs.items() if run and label in distinct.values()}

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


def _other_variables(posterior: xr.Dataset, effects_var: str) -> xr.Dataset:
    """Analyst 2's other variables, renamed where they would collide with the cut's."""
    dim = posterior[effects_var].dims[-1]
    others = posterior.drop_vars([effects_var, dim], errors="ignore")
    taken = [
        name
        for name in _OUR_NAMES
        if name != dim and (name in others.variables or name in others.dims)
    ]
    others = others.rename({name: f"analyst2_{name}" for name in taken})
    return others.rename({dim: "subgroup"}) if dim in others.dims and dim != "subgroup" else others
