"""Regression with Student-t errors, so that a few wild values do not move the effects.

Run it with ``python models/heavy_tails.py``. The data are synthetic. The priors assume an outcome
and covariates whose sds are about 1, and the effect is a mean difference if errors are symmetric.
"""

import pandas as pd
import pymc as pm

import cutbayes as cb


def regression(study: cb.Study, data: pd.DataFrame) -> pm.Model:
    k = data["subgroup"].cat.codes.to_numpy(int)
    treated = (data["arm"] == "treated").to_numpy(float)
    external = (data["source"] != "trial").to_numpy(float)
    x = data[list(study.covariates)].to_numpy()
    with pm.Model(coords={"subgroup": study.subgroups, "covariate": study.covariates}) as model:
        baseline = pm.Normal("baseline", 0, 10, dims="subgroup")
        effect = pm.Normal("effect", 0, 10, dims="subgroup")
        slope = pm.Normal("slope", 0, 2.5, dims="covariate")
        shift = pm.Normal("shift", 0, 10)
        mean = baseline[k] + effect[k] * treated + x @ slope + shift * external
        tail, scale = pm.Gamma("tail", 2, 0.1), pm.HalfNormal("scale", 2.5)
        pm.StudentT("y", nu=tail + 1, mu=mean, sigma=scale, observed=data["outcome"])
    return model


def analyst1(study: cb.Study) -> pm.Model:
    with regression(study, study.trial) as model:
        pm.Deterministic("theta", model["effect"] @ study.prevalence.to_numpy())
    return model


def analyst2(study: cb.Study) -> pm.Model:
    return regression(study, study.data)


if __name__ == "__main__":
    study = cb.Scenario(
        family="continuous",
        n_control=20,
        n_treated=20,
        n_external=[50, 100, 200],
        effect=[0, 0.5, 1],
        distortion=1,
        covariate_effect=[0.5],
    ).draw(1)
    fit = cb.cut_models(
        analyst1(study),
        analyst2(study),
        study.prevalence,
        effects_var="effect",
        study=study,
        borrowing="shared_shift",
        random_seed=1,
    )
    print(fit.summary().to_csv())
