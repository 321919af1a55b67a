"""A PyMC model compiled once by nutpie, then run on any data and under any tilt."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr
from numba import NumbaPerformanceWarning
from pymc.model.fgraph import clone_model

from cutbayes.arguments import Array
from cutbayes.compat import groups_of
from cutbayes.errors import CutBayesError
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.sampling.settings import Settings
from cutbayes.sampling.tilt import KNOTS, Tilt, potential
from cutbayes.threads import one_blas_thread

TILT = "cutbayes__tilt"
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
}


class Tiltable(Protocol):
    """What the cut needs of Analyst 2."""

    def tilted(self, tilt: Tilt, prevalence: Array) -> "Tiltable": ...

    def run(self, settings: Settings, seed: int, progress: Progress) -> Run: ...


@dataclass(frozen=True, eq=False)
class Sampler:
    compiled: Any
    model: Any  # the private copy that was compiled
    dims: Mapping[str, tuple[str | None, ...]]
    free: tuple[str, ...]
    coords: Mapping[str, Any]

    def with_data(self, data: Mapping[str, Array]) -> "Sampler":
        """nutpie checks no bounds, so the data must fit the shapes the model was compiled for."""
        compiled = self.compiled
        for name, values in data.items():
            with suppress(KeyError):  # data that no density or output depends on
                compiled = compiled.with_data(**{name: values})
        return replace(self, compiled=compiled)

    def tilted(self, tilt: Tilt, prevalence: Array) -> "Sampler":
        return replace(self, compiled=self.compiled.with_data(**{TILT: tilt.as_data(prevalence)}))

    def run(self, settings: Settings, seed: int, progress: Progress) -> Run:
        groups = groups_of(self._sample(settings, seed, progress))
        variables = {}
        for name, dims in self.dims.items():
            values = groups["posterior"][name].to_numpy()
            named = (*dims, *[None] * (values.ndim - 2 - len(dims)))
            axes = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
            variables[name] = (("chain", "draw", *axes), values)
        index = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {dim: list(labels) for dim, labels in self.coords.items() if dim in used}
        stats = groups["sample_stats"]
        kept = {new: (("chain", "draw"), stats[old].to_numpy()) for old, new in _STATISTICS.items()}
        return Run(xr.Dataset(variables, coords | index), xr.Dataset(kept, index), self.free)

    def _sample(self, settings: Settings, seed: int, progress: Progress) -> Any:
        with one_blas_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "More chains", UserWarning)
            # In blocking mode nutpie answers Ctrl-C with a partial trace, not an exception.
            running = nutpie.sample(
                self.compiled,
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=min(settings.cores or os.cpu_count() or 1, settings.chains),
                target_accept=settings.target_accept,
                seed=seed,
                save_warmup=False,
                progress_bar=False,
                blocking=False,
            )
            while True:
                try:
                    return running.wait(timeout=0.5)
                except TimeoutError:
                    progress.tick()
                except RuntimeError as error:
                    raise CutBayesError(
                        f"The sampler could not run: {str(error).splitlines()[0]} For your own "
                        "model, model.debug() shows where its density is not finite."
                    ) from error
                except KeyboardInterrupt:
                    running.cancel()
                    raise


def compile_model(model: Any, effects_var: str | None = None, size: int = 0) -> Sampler:
    """Compile a copy of `model`, with a tilt on the length-`size` variable `effects_var`."""
    copy, starts = _clone(model)
    if effects_var is not None:
        with copy:
            data = pm.Data(TILT, np.zeros(KNOTS + 3 + size))
            pm.Potential(f"{TILT}_potential", potential(copy.named_vars[effects_var], data))
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    try:
        # With fast math, code loaded from the disk cache rounds differently from fresh code.
        with pytensor.config.change_flags(numba__fastmath=False), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)
            compiled = nutpie.compile_pymc_model(copy, initial_points=starts)
    except (NotImplementedError, TypeError) as error:
        raise CutBayesError(
            f"The model could not be compiled with gradients: {error}. Sample it with pm.sample "
            "and pass the draws to cut_draws."
        ) from error
    dims = {name: tuple(model.named_vars_to_dims.get(name, ())) for name in names}
    coords = {dim: _plain(labels) for dim, labels in model.coords.items() if labels is not None}
    return Sampler(compiled, copy, dims, tuple(rv.name for rv in model.free_RVs), coords)


def _plain(labels: Any) -> list[Any]:
    """Labels that netCDF can hold."""
    values = list(labels)
    is_number = all(isinstance(value, int | float | np.number) for value in values)
    return values if is_number else [str(value) for value in values]


def _clone(model: Any) -> tuple[Any, dict[str, Any]]:
    """`clone_model` refuses initial values, so it is shown a stand-in without them."""
    starts = {
        rv.name: value.eval() if hasattr(value, "eval") else value
        for rv, value in model.rvs_to_initial_values.items()
        if value is not None
    }
    stand_in = object.__new__(type(model))
    vars(stand_in).update(vars(model), rvs_to_initial_values=dict.fromkeys(model.free_RVs))
    return clone_model(stand_in), starts
