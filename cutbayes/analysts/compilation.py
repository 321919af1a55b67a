"""One compiled model per family and size class, kept for the life of the process.

Compiling takes far longer than sampling, and nutpie's share of it grows with each `pm.Data`. So
the arrays travel in two packed vectors, and the free variables are padded to a power of two with
standard normals that nothing depends on. Other patients, subgroups, covariates, sources and
priors then need no compilation, and both analysts usually share one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from cutbayes.analysts.graph import add_likelihood, add_priors
from cutbayes.analysts.inputs import Inputs, inputs_of
from cutbayes.analysts.specification import Specification
from cutbayes.arguments import Array
from cutbayes.families.base import Family, Tensor
from cutbayes.progress import Progress
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler, compile_model
from cutbayes.sampling.settings import Settings
from cutbayes.sampling.tilt import Tilt

SMALLEST_CLASS = 16


@dataclass(frozen=True)
class SizeClass:
    """Everything that the graph depends on."""

    family: Family
    size: int
    blocks: tuple[int, ...]

    @property
    def n_effects(self) -> int:
        return self.size // (2 * self.family.periods)


_compiled: dict[SizeClass, Sampler] = {}


@dataclass(frozen=True, eq=False)
class AnalystSampler:
    """Runs a compiled class on one analyst's data, and removes the padding from the draws."""

    sampler: Sampler
    size_class: SizeClass
    inputs: Inputs
    coords: Mapping[str, Any]

    def tilted(self, tilt: Tilt, prevalence: Array) -> "AnalystSampler":
        padded = _pad(prevalence, self.size_class.n_effects)
        return replace(self, sampler=self.sampler.tilted(tilt, padded))

    def run(self, settings: Settings, seed: int, progress: Progress) -> Run:
        raw, spec = self.sampler.run(settings, seed, progress), self.inputs.spec
        variables = self.inputs.named(raw.posterior["parameters"].to_numpy(), np.exp)
        effects = raw.posterior["theta"].to_numpy()[..., : spec.patients.n_subgroups]
        variables["theta"] = (effects, ("subgroup",))
        for index, name in enumerate(self.inputs.spreads):
            scaled = raw.posterior[f"spread_{index}_scaled"].to_numpy()
            variables[name] = (scaled * spec.spread_unit, ())
        coords = {dim: list(self.coords[dim]) for _, dims in variables.values() for dim in dims}
        posterior = xr.Dataset(
            {
                name: (("chain", "draw", *dims), values)
                for name, (values, dims) in variables.items()
            },
            {**raw.sample_stats.coords, **coords},
        )
        return Run(posterior, raw.sample_stats, tuple(variables))


def sampler_for(
    spec: Specification, coords: Mapping[str, Any], role: str, progress: Progress
) -> AnalystSampler:
    inputs = inputs_of(spec)
    blocks = tuple(_round_up(len(inputs.arrays[f"pull_{i}"])) for i in range(len(inputs.spreads)))
    size_class = SizeClass(
        spec.patients.family.for_compilation(), _round_up(inputs.ends[-1]), blocks
    )
    arrays = _padded(inputs, size_class)
    packed = _pack(arrays, inputs.ends)
    if size_class not in _compiled:
        progress.step(f"compiling {role}, which later fits of this kind skip")
        model = _packed_model(size_class, arrays, packed)
        _compiled[size_class] = compile_model(model, "theta", size_class.n_effects)
    return AnalystSampler(_compiled[size_class].with_data(packed), size_class, inputs, coords)


def _round_up(size: int) -> int:
    return max(SMALLEST_CLASS, 1 << (size - 1).bit_length())


def _pad(values: Array, *shape: int, fill: float = 0.0) -> Array:
    widths = [(0, new - old) for new, old in zip(shape, values.shape, strict=True)]
    return np.pad(values, widths, constant_values=fill)


def _padded(inputs: Inputs, size_class: SizeClass) -> dict[str, Array]:
    arrays, size, periods = dict(inputs.arrays), size_class.size, size_class.family.periods
    length = len(arrays["centre"])
    length += periods * -(-max(size - length, 0) // periods)  # whole strata
    arrays["centre"], arrays["basis"] = (
        _pad(arrays["centre"], length),
        _pad(arrays["basis"], length, size),
    )
    arrays["z_mean"], arrays["z_sd"] = (
        _pad(arrays["z_mean"], size),
        _pad(arrays["z_sd"], size, fill=1),
    )
    share = arrays["profile_share"]
    arrays["profile_share"] = _pad(share, size_class.n_effects, share.shape[1])
    for index, block in enumerate(size_class.blocks):
        for name, rows in (
            ("precision", ()),
            ("pull", ()),
            ("drift", (size,)),
            ("loading", (length,)),
        ):
            arrays[f"{name}_{index}"] = _pad(arrays[f"{name}_{index}"], *rows, block)
    return arrays


def _pack(arrays: Mapping[str, Array], ends: list[int]) -> dict[str, Array]:
    """`integers` starts with the ends, then each array's start, stop and number of rows."""
    parts: dict[str, list[Array]] = {"i": [], "f": []}
    position, header = {"i": len(ends) + 3 * len(arrays), "f": 0}, list(ends)
    for values in arrays.values():
        kind = values.dtype.kind
        header += [position[kind], position[kind] + values.size, len(values)]
        position[kind] += values.size
        parts[kind].append(values.ravel())
    return {"integers": np.concatenate([header, *parts["i"]]), "reals": np.concatenate(parts["f"])}


def _packed_model(
    size_class: SizeClass, arrays: Mapping[str, Array], packed: Mapping[str, Array]
) -> pm.Model:
    """Only the names, ranks and types of `arrays` enter the graph, and starting points are zero."""
    blocks = {f"spread_{index}": length for index, length in enumerate(size_class.blocks)}
    with pm.Model(check_bounds=False, model=None) as model:
        integers, reals = (pm.Data(name, packed[name]) for name in ("integers", "reals"))
        data: dict[str, Tensor] = {}
        for index, (name, values) in enumerate(arrays.items()):
            start, stop, rows = (integers[5 + 3 * index + part] for part in range(3))
            flat = (integers if values.dtype.kind == "i" else reals)[start:stop]
            data[name] = flat if values.ndim == 1 else flat.reshape((rows, -1))
        parameters = add_priors(data, size_class.size, blocks)
        effects = add_likelihood(
            size_class.family, parameters, [integers[i] for i in range(5)], data
        )
        pm.Deterministic("parameters", parameters[: size_class.size])
        pm.Deterministic("theta", effects)
    model.set_initval(model["z"], np.zeros(size_class.size))
    for name, length in blocks.items():
        model.set_initval(model[f"{name}_z"], np.zeros(length))
    return model
