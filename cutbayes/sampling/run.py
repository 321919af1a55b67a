"""One run of the sampler: its settings, named as in `pm.sample`, and its draws."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Self

import numpy as np

from cutbayes.arguments import Array, probability, whole
from cutbayes.compat import Dataset, InferenceData, dataset, groups_of, inference_data
from cutbayes.errors import InputError

MOST_STEPS = 1_000_000
MOST_CHAINS = 1000
# Several copies of the draws are held at once, and the sampler aborts if memory runs out.
MOST_VALUES = 200_000_000


@dataclass(frozen=True, eq=False)
class Settings:
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.8
    random_seed: int = 0

    def __post_init__(self) -> None:
        checked = {
            "draws": whole("draws", self.draws, 20, MOST_STEPS),
            "tune": whole("tune", self.tune, 20, MOST_STEPS),
            "chains": whole("chains", self.chains, 1, MOST_CHAINS),
            "cores": None if self.cores is None else whole("cores", self.cores, 1),
            "target_accept": probability("target_accept", self.target_accept),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self.require_room(0)

    @property
    def threads(self) -> int:
        return self.cores or os.cpu_count() or 1

    def require_room(self, size: int) -> None:
        """For a model with `size` numbers in each draw, beside the sampler's own statistics."""
        if (total := self.chains * (self.tune + self.draws) * (size + 40)) > MOST_VALUES:
            raise InputError(
                f"{self.chains:,} chains of {self.tune + self.draws:,} draws and tuning steps "
                f"would hold {total:,} numbers, and the limit is {MOST_VALUES:,}. Lower draws, "
                "tune or chains, or remove long Deterministics from the model."
            )


@dataclass(frozen=True, eq=False)
class Run:
    """Datasets over (chain, draw, ...). `monitored` names the variables that the sampler moved,
    and `reported` the one that the cut is about.
    """

    posterior: Dataset
    sample_stats: Dataset = field(default_factory=dataset)
    monitored: tuple[str, ...] = ()
    reported: str = "theta"
    sampler: Literal["nuts", "split_hmc", "quadratic"] = "nuts"
    tune: int = 0  # the steps that it took before the draws
    scores: Array | None = None  # (chain, draw, any): where the draws lie in fixed normal priors

    @cached_property
    def values(self) -> Array:
        return np.array(self.posterior[self.reported].transpose("chain", "draw", ...), dtype=float)

    @classmethod
    def of_array(cls, draws: Array, labels: tuple[str, ...] | None = None) -> Self:
        coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
        coords |= {} if labels is None else {"subgroup": np.array(labels)}
        return cls(dataset({cls.reported: (tuple(coords), draws)}, coords))

    @classmethod
    def of_arviz(cls, data: InferenceData, reported: str) -> Self:
        groups = groups_of(data)
        return cls(groups["posterior"], groups.get("sample_stats", dataset()), (), reported)

    @classmethod
    def of_runs(cls, runs: Sequence["Run"]) -> Self:
        """One chain per run, holding all of that run's chains end to end."""

        def joined(groups: Sequence[Dataset]) -> Dataset:
            variables = {}
            for name, first in groups[0].data_vars.items():
                stacked = np.stack([group[name].to_numpy() for group in groups])
                variables[name] = (first.dims, stacked.reshape(len(groups), -1, *first.shape[2:]))
            coords = groups[0].drop_vars(["chain", "draw"], errors="ignore").coords
            data = dataset(variables, coords)
            index = {d: np.arange(data.sizes[d]) for d in ("chain", "draw") if d in data.dims}
            return data.assign_coords(index)

        posterior = joined([run.posterior for run in runs])
        return cls(posterior, joined([run.sample_stats for run in runs]), (), runs[0].reported)

    def to_arviz(self) -> InferenceData:
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        return inference_data({name: group for name, group in groups.items() if group.data_vars})
