"""From two analysts' runs to a `CutFit`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.arguments import Array, child_seed
from cutbayes.cut.matching import condition
from cutbayes.cut.runner import Runner
from cutbayes.cut.steering import steer
from cutbayes.diagnostics import sampling
from cutbayes.diagnostics.check import Check, as_table
from cutbayes.errors import InputError
from cutbayes.progress import Progress
from cutbayes.results.base import describe, software_versions
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Tiltable
from cutbayes.sampling.settings import Settings
from cutbayes.study.model import Study

# Each step has its own stream, so none depends on which others ran.
ANALYST1, ANALYST2, TILTED, TRIAL_ONLY, IMPUTATION = range(5)
_OUR_NAMES = ("theta", "overall", "subgroup")


@dataclass(frozen=True, eq=False)
class Cut:
    """The runs behind a fit, the names of their effects, and the checks on them."""

    cut: Run
    analyst1: Run
    analyst2: Run
    checks: Sequence[Check]
    trial_only: Run | None = None
    names: Mapping[str, str] = field(
        default_factory=lambda: {"analyst1": "theta", "analyst2": "theta"}
    )

    @property
    def draws(self) -> dict[str, Array]:
        runs = {
            "cut": self.cut,
            "analyst1": self.analyst1,
            "analyst2": self.analyst2,
            "trial_only": self.trial_only,
        }
        draws = {
            key: values_of(run, self.names.get(key, "theta")) for key, run in runs.items() if run
        }
        return draws | {"analyst1": draws["analyst1"].reshape(draws["analyst1"].shape[:2])}


def values_of(run: Run, name: str) -> Array:
    return np.array(run.posterior[name].transpose("chain", "draw", ...), dtype=float)


def require_spread(role: str, draws: Array) -> None:
    if not np.isfinite(draws).all():
        raise InputError(f"{role} has missing or infinite draws.")
    if np.ptp(draws) <= 1e-14 * np.abs(draws).max():
        raise InputError(f"{role} is the same in every draw, so there is no distribution to cut.")


def sample_cut(
    analyst1: Run,
    sampler: Tiltable,
    prevalence: Array,
    labels: tuple[str, ...],
    settings: Settings,
    seed: int,
    progress: Progress,
    *,
    names: tuple[str, str] = ("theta", "theta"),
    conjugate: bool = False,
    trial_only: Run | None = None,
) -> Cut:
    """Run Analyst 2 as it is, then tilted toward Analyst 1, and match the draws."""
    target = values_of(analyst1, names[0]).reshape(analyst1.posterior.sizes["chain"], -1)
    require_spread("Analyst 1's overall effect", target)

    effects_of = partial(values_of, name=names[1])
    runner = Runner(sampler, effects_of, prevalence, settings, child_seed(seed, TILTED), progress)
    progress.step("sampling Analyst 2")
    analyst2 = sampler.run(settings, child_seed(seed, ANALYST2), progress)
    require_spread("Analyst 2's average effect", runner.averages(analyst2))
    progress.step("conditioning Analyst 2 on Analyst 1")
    tilted = steer(runner, target, runner.averages(analyst2))
    effects, overall = condition(effects_of(tilted), target, prevalence)

    progress.step("checking")
    runs = {
        "Analyst 1": (analyst1, names[0]),
        "Analyst 2": (analyst2, names[1]),
        "The tilted run": (tilted, names[1]),
    }
    runs |= {"The trial-only run": (trial_only, "theta")} if trial_only else {}
    checks = [
        sampling.convergence(runs),
        sampling.conditioning(runner.averages(tilted), runner.averages(analyst2), target),
        sampling.closed_form(effects, target, effects_of(analyst2), prevalence, conjugate),
    ]
    cut = cut_run(effects, overall, labels)
    others = _other_variables(tilted.posterior, names[1])
    cut = replace(tilted, posterior=cut.posterior.assign(others.data_vars))
    return Cut(
        cut, analyst1, analyst2, checks, trial_only, {"analyst1": names[0], "analyst2": names[1]}
    )


def cut_run(effects: Array, overall: Array, labels: tuple[str, ...]) -> Run:
    run = Run.of_array("theta", effects, labels)
    return Run(run.posterior.assign(overall=(("chain", "draw"), overall)))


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


def as_fit(
    cut: Cut,
    prevalence: Array,
    settings: Mapping[str, Any],
    study: Study | None,
    checks: Sequence[Check],
    tables: Mapping[str, pd.DataFrame],
    **fields: Any,
) -> CutFit:
    """`fields` replaces the defaults, for users' own models and draws."""
    defaults = {
        "analyst1": cut.analyst1.to_arviz(),
        "analyst2": cut.analyst2.to_arviz(),
        "_per_patient": {},
    }
    return CutFit(
        subgroups=tuple(cut.cut.posterior["subgroup"].to_numpy().tolist()),
        settings=settings,
        versions=software_versions("pymc", "pytensor", "nutpie", "arviz"),
        study=study,
        about=None if study is None else describe(study),
        idata=cut.cut.to_arviz(),
        _prevalence=tuple(prevalence.tolist()),
        _tables={**tables, "checks": as_table([*cut.checks, *checks])},
        _draws=cut.draws,
        **(defaults | fields),
    )
