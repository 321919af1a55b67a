"""An analyst's model as named arrays, and the layout of its parameter vector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cutbayes.analysts.decorrelation import decorrelate
from cutbayes.analysts.specification import Specification
from cutbayes.arguments import Array
from cutbayes.study.patients import Patients


@dataclass(frozen=True, eq=False)
class Inputs:
    """The parameters run: slopes, log noise, shifts, control cells, treated cells, other strata."""

    spec: Specification
    arrays: dict[str, Array]
    ends: list[int]  # where each of the first five parts ends

    @property
    def spreads(self) -> list[str]:
        return [str(block.spread) for block in self.spec.blocks[1:]]

    def named(
        self, parameters: Any, exp: Callable[[Any], Any]
    ) -> dict[str, tuple[Any, tuple[str, ...]]]:
        """The readable variables and their dimensions, from a tensor or from (..., parameter)."""
        spec, patients = self.spec, self.spec.patients
        family, starts = patients.family, [0, *self.ends]
        beta, log_noise, shifts, control, treated = (
            parameters[..., start:end] for start, end in zip(starts, self.ends, strict=False)
        )
        dims: tuple[str, ...] = ("subgroup",)
        if family.periods > 1:
            shape = (*tuple(parameters.shape)[:-1], patients.n_subgroups, family.periods)
            control, treated, dims = (
                control.reshape(shape),
                treated.reshape(shape),
                (*dims, "period"),
            )
        variables = {"baseline": (control, dims), "effect": (treated - control, dims)}
        if patients.n_terms:
            variables["beta"] = (beta, ("covariate",))
        if spec.n_noise:
            variables[str(family.noise_name)] = (exp(log_noise), ("noise_source",))
        if spec.n_shifts:
            variables["distortion"] = (shifts, ("source",))
        return variables


def inputs_of(spec: Specification) -> Inputs:
    """To share one graph, no covariates become one of zeros, and a known sd a fixed slot."""
    patients, coordinates = spec.patients, decorrelate(spec)
    family, stratum, terms = patients.family, patients.stratum[0], patients.n_terms
    known = [] if isinstance(spec.options.noise_sd, str) else [np.log(spec.options.noise_sd)]
    fixed = [0.0] * (terms == 0) + known

    def with_fixed(values: Array, constants: Any = 0.0) -> Array:
        return np.insert(values, [terms] * len(fixed), constants, axis=0)

    arrays = {
        "centre": with_fixed(coordinates.centre, fixed),
        "basis": with_fixed(coordinates.basis),
        "z_mean": coordinates.prior_mean,
        "z_sd": coordinates.prior_sd,
        "weight": patients.weight[0],
        "covariates": _at_least_one(patients.covariates[0]),
        **family.model_data(stratum, patients.response[0], patients.size[0]),
        **_standard_population(patients.trial),
    }
    if family.noise_name:
        source = np.maximum(stratum // patients.n_subgroups - 1, 0)
        arrays["noise_group"] = source * (spec.n_noise > 1)
    for index, block in enumerate(coordinates.learned):
        arrays[f"precision_{index}"], arrays[f"pull_{index}"] = block.precision, block.pull
        arrays[f"drift_{index}"], arrays[f"loading_{index}"] = (
            block.drift,
            with_fixed(block.loading),
        )
    cells = patients.n_subgroups * family.periods
    sizes = [max(terms, 1), spec.n_noise + len(known), spec.n_shifts, cells, cells]
    return Inputs(spec, arrays, np.cumsum(sizes).tolist())


def _at_least_one(covariates: Array) -> Array:
    return covariates if len(covariates) else np.zeros((1, covariates.shape[1]))


def _standard_population(trial: Patients) -> dict[str, Array]:
    """The trial's distinct (subgroup, covariates), and each one's share of its subgroup."""
    if trial.family.linear:
        return {"profile_share": np.eye(trial.n_subgroups)}
    table = np.vstack([trial.stratum % trial.n_subgroups, trial.covariates[0]])
    profiles, index = np.unique(table, axis=1, return_inverse=True)
    subgroup, weight = profiles[0].astype(int), np.bincount(index.ravel(), trial.weight[0])
    share = (np.arange(trial.n_subgroups)[:, None] == subgroup) * weight
    return {
        "profile_subgroup": subgroup,
        "profile_covariates": _at_least_one(profiles[1:]),
        "profile_share": share / share.sum(axis=1, keepdims=True),
    } | ({"readout": trial.readout[0]} if trial.readout.size else {})
