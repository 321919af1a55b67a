"""How the external controls may differ from the trial's. `BORROWING` is the only list of ways."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.frequentist.glm import source_shifts, subgroup_shifts
from cutbayes.model.design import Design

if TYPE_CHECKING:
    import xarray as xr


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
    # Whether a subgroup's external controls lose their influence as they move away.
    gives_way: ClassVar[bool] = False
    accept: ClassVar[float] = 0.0  # the least `target_accept` at which it seldom diverges

    def add_shifts(self, design: Design) -> Tensor | None:
        """Add the priors, and return the shift of each source and subgroup."""
        return None

    def linearized(self, design: Design) -> list[Shifts]:
        return []

    def spreads(self, posterior: "xr.Dataset") -> dict[str, Array]:
        """Those that `linearized` names and that are not variables of the model."""
        return {}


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


class Robust(SharedShift):
    """``shift[s, k] = distortion[s] + departure[s, k]``, where each departure is 0 with probability
    1/2, and otherwise ``Normal(0, departure_sd)``.
    """

    name = "robust"
    description = (
        "let each external source differ from the trial's controls by one shift, from which each "
        "subgroup may depart with a prior probability of one half, so that a subgroup whose "
        "external controls are out of line borrows little"
    )
    meanings: ClassVar[Mapping[str, str]] = {
        **SharedShift.meanings,
        "departure_latent": (
            "A subgroup's departure from its source's shift: 0 with probability one half, and "
            "otherwise normal with sd {departure_sd}"
        ),
    }
    assumes_common_distortion = False
    gives_way = True
    accept = 0.9

    def add_shifts(self, design: Design) -> Tensor:
        import pymc as pm

        from cutbayes.sampling.spike import spike_and_slab

        dims, sd = ("source", "subgroup"), design.priors.departure * design.unit
        departure = pm.Data("departure_sd", sd) * spike_and_slab("departure", 0.5, dims)
        return super().add_shifts(design) + pm.Deterministic("departure", departure, dims=dims)

    def linearized(self, design: Design) -> list[Shifts]:
        departures = subgroup_shifts(design.patients) * design.priors.spread * design.unit
        return [*super().linearized(design), Shifts(departures, "departure_size")]

    def spreads(self, posterior: "xr.Dataset") -> dict[str, Array]:
        """The normal prior that stands in for a departure's has its posterior mean square."""
        size = np.sqrt((posterior["departure"].to_numpy() ** 2).mean(axis=(0, 1)))
        return {"departure_size": np.maximum(size, 1e-4 * size.max() or 1e-12)}


POOLED = Borrowing()
BORROWING = {method.name: method for method in (POOLED, SharedShift(), Commensurate(), Robust())}
