"""The draws of one sampler run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from cutbayes.arguments import Array
from cutbayes.compat import InferenceData, groups_of, inference_data


@dataclass(frozen=True, eq=False)
class Run:
    """Datasets over (chain, draw, ...). `monitored` names the variables that the sampler moved,
    and `reported` the one that the cut is about.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    monitored: tuple[str, ...] = ()
    reported: str = "theta"
    scores: Array | None = None  # (chain, draw, any): where the draws lie in fixed normal priors

    @cached_property
    def values(self) -> Array:
        return np.array(self.posterior[self.reported].transpose("chain", "draw", ...), dtype=float)

    @classmethod
    def of_array(cls, draws: Array, labels: tuple[str, ...] | None = None) -> Self:
        coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
        coords |= {} if labels is None else {"subgroup": np.array(labels)}
        return cls(xr.Dataset({cls.reported: (tuple(coords), draws)}, coords))

    @classmethod
    def of_arviz(cls, data: InferenceData, reported: str) -> Self:
        groups = groups_of(data)
        return cls(groups["posterior"], groups.get("sample_stats", xr.Dataset()), (), reported)

    @classmethod
    def of_runs(cls, runs: Sequence["Run"]) -> Self:
        """One chain per run, holding all of that run's chains end to end."""

        def joined(groups: Sequence[xr.Dataset]) -> xr.Dataset:
            variables = {}
            for name, first in groups[0].data_vars.items():
                stacked = np.stack([group[name].to_numpy() for group in groups])
                variables[name] = (first.dims, stacked.reshape(len(groups), -1, *first.shape[2:]))
            data = xr.Dataset(
                variables, groups[0].drop_vars(["chain", "draw"], errors="ignore").coords
            )
            return data.assign_coords(
                {d: np.arange(data.sizes[d]) for d in ("chain", "draw") if d in data.dims}
            )

        posterior = joined([run.posterior for run in runs])
        return cls(posterior, joined([run.sample_stats for run in runs]), (), runs[0].reported)

    def to_arviz(self) -> InferenceData:
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        return inference_data({name: group for name, group in groups.items() if group.data_vars})
