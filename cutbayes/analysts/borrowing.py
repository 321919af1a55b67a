"""How the external controls may differ from the trial's. `BORROWING` is the only list of ways."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from cutbayes.analysts.design import Design
from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.estimators.glm import source_shifts, subgroup_shifts


class Shifts(NamedTuple):
    """Normal terms as the checks see them. `spread` names the learned sd that scales them."""

    loadings: Array  # (source, subgroup, standard normal term), at the prior's scale
    spread: str | None = None


class Borrowing:
    """Pooling: ``shift = 0``."""

    name: ClassVar[str] = "pooled"
    description: ClassVar[str] = "treated the external controls as if they were trial controls"
    meanings: ClassVar[Mapping[str, str]] = {}  # of its priors, for reports
    shifts_sources: ClassVar[bool] = False
    assumes_common_distortion: ClassVar[bool] = True

    def add_shifts(self, design: Design) -> Tensor | None:
        """Add the priors, and return the shift of each source and subgroup."""
        return None

    def linearized(self, design: Design) -> list[Shifts]:
        return []


class SharedShift(Borrowing):
    """``shift[s, k] = distortion[s]``."""

    name = "shared_shift"
    description = (
        "let each external source differ from the trial's controls by one shift, common to all "
        "subgroups"
    )
    meanings: ClassVar[Mapping[str, str]] = {"distortion": "Shift of a source"}
    shifts_sources = True

    def add_shifts(self, design: Design) -> Tensor:
        import pymc as pm

        sd = pm.Data("distortion_sd", design.priors.distortion * design.unit)
        return pm.Normal("distortion", 0, sd, dims="source")[:, None]

    def linearized(self, design: Design) -> list[Shifts]:
        return [Shifts(source_shifts(design.patients) * design.priors.distortion * design.unit)]


class Commensurate(SharedShift):
    """``shift[s, k] = distortion[s] + distortion_spread · distortion_z[s, k]``."""

    name = "commensurate"
    description = (
        "let each external source differ from the trial's controls by a shift that varies among "
        "subgroups, with a learned spread"
    )
    meanings: ClassVar[Mapping[str, str]] = {
        **SharedShift.meanings,
        "distortion_spread": "Spread of a source's shifts among subgroups",
        "distortion_z": "A subgroup's departure from its source's shift, in spreads",
    }
    assumes_common_distortion = False

    def add_shifts(self, design: Design) -> Tensor:
        import pymc as pm

        scale = pm.Data("distortion_spread_scale", design.priors.spread * design.unit)
        spread = pm.HalfNormal("distortion_spread", scale)
        departure = pm.Normal("distortion_z", dims=("source", "subgroup"))
        return super().add_shifts(design) + spread * departure

    def linearized(self, design: Design) -> list[Shifts]:
        departures = subgroup_shifts(design.patients) * design.priors.spread * design.unit
        return [*super().linearized(design), Shifts(departures, "distortion_spread")]


POOLED = Borrowing()
BORROWING = {method.name: method for method in (POOLED, SharedShift(), Commensurate())}
