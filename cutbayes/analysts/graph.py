"""The PyMC model of either analyst."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from cutbayes.analysts.inputs import Structure
from cutbayes.arguments import Array
from cutbayes.families.base import Tensor


def dimensions(structure: Structure) -> dict[str, range]:
    sizes = {
        "subgroup": structure.n_subgroups,
        "period": structure.family.periods if structure.family.periods > 1 else 0,
        "covariate": structure.n_terms,
        "noise_source": structure.n_noise,
        "source": structure.n_shifts,
    }
    return {name: range(size) for name, size in sizes.items() if size}


def build(
    structure: Structure,
    arrays: Mapping[str, Array],
    coords: Mapping[str, Any],
    *,
    effects_var: str = "theta",
) -> pm.Model:
    """A regression with a baseline and an effect per subgroup, and standardized effects θ."""
    family, size = structure.family, structure.n_subgroups
    cells = size * family.periods
    with pm.Model(coords=coords, check_bounds=False, model=None) as model:
        data = {name: pm.Data(name, values) for name, values in arrays.items()}
        parameters = _parameters(structure, data)
        ends = np.cumsum([structure.n_terms, structure.n_noise, structure.n_shifts]).tolist()
        beta, log_noise = parameters[: ends[0]], parameters[ends[0] : ends[1]]
        strata = parameters[ends[2] :]
        control, treated = strata[:cells], strata[cells : 2 * cells]

        for name, values in (("baseline", control), ("effect", treated - control)):
            if family.periods == 1:
                pm.Deterministic(name, values, dims="subgroup")
            else:
                pm.Deterministic(
                    name, values.reshape((size, family.periods)), dims=("subgroup", "period")
                )
        if structure.n_terms:
            pm.Deterministic("beta", beta, dims="covariate")
        if structure.n_noise:
            pm.Deterministic(family.noise_name, pt.exp(log_noise), dims="noise_source")
        if structure.n_shifts:
            pm.Deterministic("distortion", parameters[ends[1] : ends[2]], dims="source")

        def linear(name: str) -> Tensor:
            return beta @ data[name] if structure.n_terms else pt.constant(0.0, dtype="float64")

        log_noise = data.get("known_log_noise", log_noise)
        pm.Potential(
            "likelihood", family.log_likelihood(strata, linear("covariates"), log_noise, data)
        )

        effects = treated - control
        if not family.linear:
            profile = (data["profile_subgroup"], linear("profile_covariates"))
            readout = data.get("readout", (None, None))
            without = family.expected_tensor(control, *profile, readout[0])
            effects = data["profile_share"] @ (
                family.expected_tensor(treated, *profile, readout[1]) - without
            )
        pm.Deterministic(effects_var, effects, dims="subgroup")
    return model


def _parameters(structure: Structure, data: Mapping[str, Tensor]) -> Tensor:
    """The priors, in the coordinates of `decorrelation`."""
    parameters, prior_mean = data["centre"], data["z_prior"][0]
    for name, size in structure.learned:
        spread = pm.HalfNormal(f"{name}_scaled", 1.0)
        pm.Deterministic(name, spread * data["spread_unit"])
        # Centred where the data are strong, non-centred where they are weak, for any spread.
        precision, pull = data[f"{name}_sketch"][0], data[f"{name}_sketch"][1]
        widening = pt.sqrt(1 + precision * spread**2)
        offset = pull * spread / widening
        standard = pm.Normal(f"{name}_z", -offset, widening, shape=size)
        moved = data[f"{name}_loading"] @ (spread * (standard + offset) / widening)
        prior_mean, parameters = (
            prior_mean + moved[: structure.n_free],
            parameters + moved[structure.n_free :],
        )
    z = pm.Normal("z", prior_mean, data["z_prior"][1], shape=structure.n_free)
    return parameters + data["basis"] @ z
