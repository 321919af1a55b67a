"""The columns and codes that `load_study` was given."""

from collections.abc import Mapping
from dataclasses import dataclass

from cutbayes.errors import InputError, listing
from cutbayes.families import Family
from cutbayes.io.table import text_of


@dataclass(frozen=True)
class Roles:
    family: Family
    outcome: str
    arm: str
    control: object
    treated: object
    subgroup: tuple[str, ...]
    covariates: tuple[str, ...]
    categorical: tuple[str, ...]
    event: object
    time: tuple[str, ...]  # no column, one of times or exposures, or a start and an end
    id: str | None
    missing: str
    splines: tuple[str, ...]
    entry: str | None
    as_factors: bool  # whether the subgroup columns overlap, or cross
    cuts: Mapping[str, tuple[float, ...]]
    smooth: tuple[str, ...]
    strata: tuple[str, ...]
    competing: object
    no_event: object

    def __post_init__(self) -> None:
        if not self.subgroup:
            raise InputError("Name at least one column in subgroup= or factors=.")
        for name, column in (("outcome", self.outcome), ("arm", self.arm)):
            if not isinstance(column, str | int):
                raise InputError(f"{name} must name one column, not {column!r}.")
        if self.entry is not None and self.family.time_argument != "time":
            raise InputError(f"entry= does not apply to family={self.family.name!r}.")
        if not isinstance(self.entry, str | int | None):
            raise InputError(f"entry must name one column, not {self.entry!r}.")
        if stray := [name for name in self.cuts if name not in self.subgroup]:
            raise InputError(f"cuts names {listing(stray)}, which is not a subgroup or a factor.")
        if both := [name for name in self.smooth if name in (*self.cuts, *self.categorical)]:
            raise InputError(f"smooth names {listing(both)}, which is also cut or categorical.")
        if taken := [name for name in self.strata if name in (self.outcome, self.arm, *self.time)]:
            raise InputError(f"strata names {listing(taken)}, which is not a baseline column.")
        # A start date may also adjust for calendar time, and a cut column for its own value.
        twice = {*(self.time[:1] if len(self.time) == 2 else ()), *self.cuts, *self.smooth}
        keys = [text_of(name) for name in self.columns]
        repeated = [k for k in keys if keys.count(k) > 1 + (k in twice and k in self.covariates)]
        if repeated:
            raise InputError(
                f"The column {repeated[0]!r} is given twice. A column has one role, and the "
                "subgroup is already in the model."
            )
        if stray := [n for n in self.categorical if n not in (*self.covariates, *self.subgroup)]:
            raise InputError(
                f"categorical names {listing(stray)}, which is not among the covariates or factors."
            )

    @property
    def columns(self) -> list[str]:
        names = (self.outcome, self.arm, *self.subgroup, *self.covariates, *self.time, self.id)
        return [name for name in (*names, self.entry) if name is not None]
