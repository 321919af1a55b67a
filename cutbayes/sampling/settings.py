"""Sampler settings, named as in `pm.sample`."""

from dataclasses import dataclass

from cutbayes.arguments import probability, whole


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.8

    def __post_init__(self) -> None:
        for name, least in (("draws", 20), ("tune", 20), ("chains", 1), ("cores", 1)):
            if name != "cores" or self.cores is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), least))
        object.__setattr__(self, "target_accept", probability("target_accept", self.target_accept))
