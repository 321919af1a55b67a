"""The PyMC model of either analyst: a regression with a baseline and an effect per subgroup."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from cutbayes.analysts.inputs import Inputs
from cutbayes.families.base import Family, Tensor


def add_priors(data: Mapping[str, Tensor], size: int, blocks: Mapping[str, int]) -> Tensor:
    """The parameters, in the coordinates of `decorrelation`. `blocks` sizes the learned spreads."""
    parameters, z_mean = data["centre"], data["z_mean"]
    for index, (name, length) in enumerate(blocks.items()):
        spread = pm.HalfNormal(f"{name}_scaled", 1.0)
        # Centred where the data are strong and non-centred where they are weak, for any spread.
        widening = pt.sqrt(1 + data[f"precision_{index}"] * spread**2)
        offset = data[f"pull_{index}"] * spread / widening
        standard = pm.Normal(f"{name}_z", -offset, widening, shape=length)
        coefficients = spread * (standard + offset) / widening
        z_mean = z_mean + data[f"drift_{index}"] @ coefficients
        parameters = parameters + data[f"loading_{index}"] @ coefficients
    return parameters + data["basis"] @ pm.Normal("z", z_mean, data["z_sd"], shape=size)


def add_likelihood(
    family: Family, parameters: Tensor, ends: Sequence[Any], data: Mapping[str, Tensor]
) -> Tensor:
    """Add the likelihood, and return the effects standardized over the trial's patients."""
    beta, log_noise = parameters[: ends[0]], parameters[ends[0] : ends[1]]
    control, treated = parameters[ends[2] : ends[3]], parameters[ends[3] : ends[4]]
    strata, linear = parameters[ends[2] :], beta @ data["covariates"]
    pm.Potential("likelihood", family.log_likelihood(strata, linear, log_noise, data))
    if family.linear:
        return data["profile_share"] @ (treated - control)
    profile = (data["profile_subgroup"], beta @ data["profile_covariates"])
    readout = data.get("readout", (None, None))
    without = family.expected_tensor(control, *profile, readout[0])
    return data["profile_share"] @ (family.expected_tensor(treated, *profile, readout[1]) - without)


def readable_model(inputs: Inputs, coords: Mapping[str, Any], effects_var: str) -> pm.Model:
    """The model with one `pm.Data` per array, and every readable variable."""
    spec, arrays = inputs.spec, inputs.arrays
    with pm.Model(model=None) as model:
        data = {name: pm.Data(name, values) for name, values in arrays.items()}
        blocks = {name: len(arrays[f"pull_{i}"]) for i, name in enumerate(inputs.spreads)}
        parameters = add_priors(data, len(arrays["z_mean"]), blocks)
        effects = add_likelihood(spec.patients.family, parameters, inputs.ends, data)
        variables = inputs.named(parameters, pt.exp) | {effects_var: (effects, ("subgroup",))}
        for name in inputs.spreads:
            variables[name] = (model[f"{name}_scaled"] * spec.spread_unit, ())
        for name, (values, dims) in variables.items():
            model.add_coords({dim: list(coords[dim]) for dim in dims})
            pm.Deterministic(name, values, dims=dims or None)
    return model
