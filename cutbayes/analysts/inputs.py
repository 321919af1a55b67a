"""Split a model into its structure, which is compiled, and its data, which can be swapped."""

from dataclasses import dataclass

import numpy as np

from cutbayes.analysts.decorrelation import decorrelate
from cutbayes.analysts.specification import Specification
from cutbayes.arguments import Array
from cutbayes.families import Family
from cutbayes.study.patients import Patients


@dataclass(frozen=True)
class Structure:
    """Everything that the graph depends on. Models that agree here share one compilation."""

    family: Family
    n_subgroups: int
    n_terms: int
    n_noise: int
    n_shifts: int
    n_free: int
    learned: tuple[tuple[str, int], ...]


def structure_and_data(spec: Specification) -> tuple[Structure, dict[str, Array]]:
    patients, coordinates = spec.patients, decorrelate(spec)
    family, stratum = patients.family, patients.stratum[0]
    data = {
        "centre": coordinates.centre,
        "basis": coordinates.basis,
        "z_prior": np.array([coordinates.prior_mean, coordinates.prior_sd]),
        "weight": patients.weight[0],
        **family.model_data(stratum, patients.response[0], patients.size[0]),
    }
    if patients.n_terms:
        data["covariates"] = patients.covariates[0]
    if family.noise_name:
        source = np.maximum(stratum // patients.n_subgroups - 1, 0)
        data["noise_group"] = source * (spec.n_noise > 1)
        if not spec.n_noise:
            data["known_log_noise"] = np.log([spec.options.noise_sd])
    if not family.linear:
        data |= _standard_population(patients.trial)
    for block in coordinates.learned:
        data[f"{block.name}_sketch"] = np.array([block.precision, block.pull])
        data[f"{block.name}_loading"] = np.vstack([block.drift, block.loading])
        data["spread_unit"] = np.array(spec.options.priors.spread * spec.unit)
    structure = Structure(
        family=family.for_compilation(),
        n_subgroups=patients.n_subgroups,
        n_terms=patients.n_terms,
        n_noise=spec.n_noise,
        n_shifts=spec.n_shifts,
        n_free=coordinates.basis.shape[1],
        learned=tuple((block.name, len(block.pull)) for block in coordinates.learned),
    )
    return structure, data


def _standard_population(trial: Patients) -> dict[str, Array]:
    """The trial's distinct (subgroup, covariates), and each one's share of its subgroup."""
    table = np.vstack([trial.stratum % trial.n_subgroups, trial.covariates[0]])
    profiles, index = np.unique(table, axis=1, return_inverse=True)
    subgroup, weight = profiles[0].astype(int), np.bincount(index.ravel(), trial.weight[0])
    share = (np.arange(trial.n_subgroups)[:, None] == subgroup) * weight
    data = {"profile_subgroup": subgroup, "profile_share": share / share.sum(axis=1, keepdims=True)}
    if trial.n_terms:
        data["profile_covariates"] = profiles[1:]
    return data | ({"readout": trial.readout[0]} if trial.readout.size else {})
