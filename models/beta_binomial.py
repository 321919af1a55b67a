"""Responders out of patients, with a beta prior on every response probability.

Run it with ``python models/beta_binomial.py``. The counts are synthetic. They are `pm.Data`, so
`cb.sensitivity.sweep` can vary them, or the prior, without compiling again.
"""

import numpy as np
import pymc as pm

import cutbayes as cb

# Rows: trial controls, treated, external controls. Columns: subgroups.
RESPONDERS = np.array([[8, 21, 9, 18], [16, 66, 16, 43], [33, 62, 64, 104]])
PATIENTS = np.array([[20, 47, 10, 23], [40, 94, 20, 46], [162, 180, 114, 144]])
SUBGROUPS = ["A", "B", "C", "D"]


def analyst1(responders: np.ndarray, patients: np.ndarray) -> pm.Model:
    with pm.Model(coords={"arm": ["control", "treated"]}) as model:
        p = pm.Beta("p", 1, 1, dims="arm")
        size = pm.Data("arm_patients", patients[:2].sum(axis=1))
        pm.Binomial("y", size, p, observed=pm.Data("arm_responders", responders[:2].sum(axis=1)))
        pm.Deterministic("theta", p[1] - p[0])
    return model


def analyst2(responders: np.ndarray, patients: np.ndarray) -> pm.Model:
    with pm.Model(coords={"arm": ["control", "treated"], "subgroup": SUBGROUPS}) as model:
        prior = pm.Data("prior_count", 1.0)
        p = pm.Beta("p", prior, prior, dims=("arm", "subgroup"))
        size = pm.Data("patients", patients)
        pm.Binomial("y", size, p[[0, 1, 0]], observed=pm.Data("responders", responders))
        pm.Deterministic("theta", p[1] - p[0], dims="subgroup")
    return model


if __name__ == "__main__":
    prevalence = PATIENTS[:2].sum(axis=0) / PATIENTS[:2].sum()
    models = analyst1(RESPONDERS, PATIENTS), analyst2(RESPONDERS, PATIENTS)
    print(cb.cut_models(*models, prevalence, random_seed=1).summary().to_csv())
