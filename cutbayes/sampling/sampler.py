"""A density compiled once, then run on any data and under any tilt."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from cutbayes.arguments import Array
from cutbayes.errors import CutBayesError
from cutbayes.progress import Progress
from cutbayes.sampling import nuts, rotation
from cutbayes.sampling.compilation import Bound, Function
from cutbayes.sampling.density import Density
from cutbayes.sampling.run import Run, Settings
from cutbayes.sampling.spike import Jumps, Spike, spike_of
from cutbayes.sampling.whitening import CENTRE, ROOT, Block, Laplace, blocks_of, laplace, whitenable
from cutbayes.threads import one_blas_thread

# Past this many coordinates, whitening an unknown model may cost more than it gains.
LARGEST_WHITENED = 300
# A gradient that errs by more than its own size is a worse guide than the sampler's own tuning.
WORST_MISFIT = 1.0


@dataclass(frozen=True, eq=False)
class Sampler:
    """`trusted` says that the posterior is known to have one mode, which describes it well."""

    density: Density
    reported: str
    gradient: Function
    blocks: Sequence[Block]
    spike: Spike | None
    whitens: bool
    trusted: bool
    is_direct: bool  # its only variable is the position itself, and needs no compiled function

    @classmethod
    def of(cls, density: Density, reported: str, trusted: bool = False) -> Self:
        whitens = trusted or len(density.start) <= LARGEST_WHITENED
        is_direct = list(density.variables.values()) == [density.position]
        blocks = blocks_of(density) if whitens else []
        if spike := spike_of(density) if whitens else None:
            density = spike.straightenable(density)
        for block in blocks:
            density = block.recentrable(density)
        if whitens:
            density = whitenable(density)
        try:
            gradient = Function(density.position, [density.logp], True, density.check_bounds)
        except (NotImplementedError, TypeError) as error:
            raise CutBayesError(
                f"The model could not be compiled with gradients: {error}. Sample it with "
                "pm.sample and pass the draws to cut_draws."
            ) from error
        return cls(density, reported, gradient, blocks, spike, whitens, trusted, is_direct)

    @cached_property
    def variables(self) -> Function:
        outputs = list(self.density.variables.values())
        return Function(self.density.position, outputs, False, self.density.check_bounds)

    def with_data(self, data: Mapping[str, Array]) -> Self:
        """Compiled code checks no index, so the data must be ones that the model can read."""
        return replace(self, density=self.density.with_data(data))

    def run(
        self,
        settings: Settings,
        seed: int,
        progress: Progress,
        tilt: Mapping[str, Array] | None = None,
    ) -> Run:
        coordinates, jumps = self._guides
        data = {**self.density.data, **coordinates, **(tilt or {})}
        origin = np.zeros_like(self.density.start) if coordinates else self.density.start

        def start(seed: int) -> Array:
            return origin + np.random.default_rng(seed).uniform(-1, 1, len(origin))

        variables = None if self.is_direct else self.variables.bind(data)
        settings.require_room(sum(map(np.size, variables(origin))) if variables else len(origin))
        gradient = self.gradient.bind(data)
        rotated = None
        if self.trusted and self.is_direct and not tilt:
            rotated = rotation.sample(gradient, len(origin), settings, seed, progress)
        positions, stats = rotated or nuts.sample(gradient, start, settings, seed, progress)
        if jumps:
            positions = jumps.applied(positions, gradient, seed)
        index = {"chain": np.arange(settings.chains), "draw": np.arange(settings.draws)}
        sample_stats = {name: (tuple(index), values) for name, values in stats.items()}
        if variables:
            draws = self._evaluated(variables, positions)
        else:
            values = data[CENTRE] + positions @ data[ROOT].T if coordinates else positions
            draws = {self.reported: values}
        posterior = self.density.labelled(draws).assign_coords(index)
        free = tuple(self.density.layout)
        run = Run(posterior, xr.Dataset(sample_stats, index), free, self.reported)
        if rotated:
            return replace(run, sampler="split_hmc", tune=rotation.WARM_UP)
        return replace(run, tune=settings.tune)

    @cached_property
    def _guides(self) -> tuple[dict[str, Array], Jumps | None]:
        """The data that whiten the posterior, or none if its mode is a poor guide to it."""
        if not self.whitens:
            return {}, None
        density, size, spike = self.density, len(self.density.start), self.spike
        spreads, is_other = np.zeros(size, bool), np.ones(size, bool)
        for block in self.blocks:
            for name in block.spreads:
                spreads[density.layout[name]] = True
            is_other[density.layout[block.scores]] = False
        is_other &= ~spreads
        as_is = {CENTRE: np.zeros(size), ROOT: np.eye(size)}
        smooth = {**density.data, **as_is, **(spike.as_normal if spike else {})}

        def approximate(data: Mapping[str, Array]) -> tuple[Bound, Laplace]:
            gradient = self.gradient.bind({**smooth, **data})
            with one_blas_thread():
                return gradient, laplace(gradient, density.start, np.eye(size)[:, ~spreads])

        gradient, normal = approximate({})
        if not self.trusted and not (normal.converged and normal.misfit(gradient) < WORST_MISFIT):
            return {}, None
        data: dict[str, Array] = {}
        if spike:
            is_other[spike.span] = False
            data = spike.data(normal)
            normal = approximate(data)[1]
        for block in self.blocks:
            data |= block.data(density, normal, is_other)
        if self.blocks:
            normal = approximate(data)[1]
        root = np.eye(size)
        root[:, ~spreads] = normal.root
        if not spike:
            return data | {CENTRE: normal.mode, ROOT: root}, None
        jumps = Jumps.of(spike.span, float(density.data[spike.edge]), normal)
        return data | {CENTRE: normal.mode, ROOT: spike.apart(root)}, jumps

    def _evaluated(self, variables: Bound, positions: Array) -> dict[str, Array]:
        with one_blas_thread():
            draws = [variables(position) for chain in positions for position in chain]
        return {
            name: np.reshape(each, (*positions.shape[:2], *np.shape(each[0])))
            for name, each in zip(self.density.variables, zip(*draws, strict=True), strict=True)
        }
