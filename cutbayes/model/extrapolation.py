"""A subgroup that runs out of patients before the horizon follows the others."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.model.glm import Ties
from cutbayes.study.patients import Patients

# How far a log hazard may depart from proportional hazards, in an arm where a subgroup runs out of
# patients. A tighter tie biased the other subgroups in simulations, and a looser one that subgroup.
TIE_SD = 0.5
# A tie is loose, so as not to bias the rows that have data. An extrapolated hazard is taken to err
# by this share of it, which widens its row about as much as a level's trend would.
TIE_SHARE = 0.5


def runs_out(patients: Patients) -> Array:
    """(batch, arm): whether some subgroup has nobody at risk in the last period."""
    if not patients.family.is_censored or patients.n_subgroups == 1:
        return np.zeros((1, patients.n_arms), bool)
    at_risk = patients.arm_of_groups @ patients.by_row(patients.mass[:, -1])
    return ((at_risk < 1) & ~patients.layout.lacking).any(axis=-1)


def row_ties(patients: Patients, design: Array, size: int) -> Ties | None:
    """In an arm where some subgroup runs out of patients, keep the hazards near proportional.

    Left free, that subgroup's hazard would be 0 from then on. The contrasts are what is left of the
    arm's log hazards, less a level for each subgroup and one for each period.
    """
    trial = patients.trial
    periods, shape = trial.family.periods, (trial.n_arms, trial.n_subgroups)
    if not (is_tied := runs_out(patients)).any():
        return None
    contrasts, precision = [], []
    for arm, cells in enumerate(design[: trial.n_cells].reshape(*shape, periods, -1)):
        cells = cells[~trial.layout.lacking[arm]]
        cells = cells - cells.mean(axis=0)
        cells -= cells.mean(axis=1, keepdims=True)
        contrasts.append(np.concatenate(cells))
        precision.append(np.outer(is_tied[:, arm], np.full(len(contrasts[-1]), TIE_SD**-2)))
    on_cells = np.vstack(contrasts)
    return Ties(np.pad(on_cells, ((0, 0), (0, size - on_cells.shape[1]))), np.hstack(precision))
