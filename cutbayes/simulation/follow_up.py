"""How long patients are followed: dropout, and the calendar."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cutbayes.arguments import Array, number
from cutbayes.errors import InputError

FOLLOW_UP_HORIZONS = 1.5


@dataclass(frozen=True)
class Censoring:
    """Patients drop out at `rate`. They enter evenly over `accrual`, and `follow_up` comes next."""

    rate: float
    accrual: float
    follow_up: float

    @classmethod
    def checked(cls, horizon: float, rate: object, accrual: object, follow_up: object) -> Self:
        if accrual is None and follow_up is None:
            follow_up = FOLLOW_UP_HORIZONS * horizon
        given = {"censoring_rate": rate, "accrual": accrual, "follow_up": follow_up}
        made = cls(*(number(name, 0 if v is None else v, 0) for name, v in given.items()))
        if made.follow_up < horizon and made.accrual + made.follow_up <= horizon:
            raise InputError(
                f"accrual and follow_up add up to {made.accrual + made.follow_up:g}, so nobody is "
                f"followed to the horizon, {horizon:g}. Give all three in the same unit of time."
            )
        return made

    def followed(self, time: Array) -> Array:
        """The share not censored before each time."""
        left = (self.accrual + self.follow_up - time) / max(self.accrual, 1e-100)
        return np.exp(-self.rate * time) * np.where(time <= self.follow_up, 1, left.clip(0, 1))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        dropout = rng.standard_exponential(shape) / max(self.rate, 1e-100)
        early = rng.uniform(0, self.accrual, shape) if self.accrual else 0.0
        return np.minimum(dropout, self.follow_up + early)
