"""Sampler settings, named as in `pm.sample`."""

from dataclasses import dataclass

from cutbayes.arguments import probability, whole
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

    def require_room(self, size: int) -> None:
        """For a model with `size` numbers in each draw, beside the sampler's own statistics."""
        if (total := self.chains * (self.tune + self.draws) * (size + 40)) > MOST_VALUES:
            raise InputError(
                f"{self.chains:,} chains of {self.tune + self.draws:,} draws and tuning steps "
                f"would hold {total:,} numbers, and the limit is {MOST_VALUES:,}. Lower draws, "
                "tune or chains, or remove long Deterministics from the model."
            )
