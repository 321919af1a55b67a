"""The paper's conjugate pair: normal outcomes with a known sd, and pooled controls.

Run it with ``python models/conjugate_normal.py``. The data are synthetic.
"""

import pymc as pm

import cutbayes as cb

NOISE_SD = 1.0
PRIOR_SD = 100.0


def analyst1(study: cb.Study) -> pm.Model:
    trial = study.trial
    treated = (trial["arm"] == "treated").to_numpy(float)
    with pm.Model() as model:
        control_mean = pm.Normal("control_mean", 0, PRIOR_SD)
        theta = pm.Normal("theta", 0, PRIOR_SD)
        pm.Normal("y", control_mean + theta * treated, NOISE_SD, observed=trial["outcome"])
    return model


def analyst2(study: cb.Study) -> pm.Model:
    data = study.data
    k = data["subgroup"].cat.codes.to_numpy(int)
    treated = (data["arm"] == "treated").to_numpy(float)
    with pm.Model(coords={"subgroup": study.subgroups}) as model:
        control_mean = pm.Normal("control_mean", 0, PRIOR_SD, dims="subgroup")
        theta = pm.Normal("theta", 0, PRIOR_SD, dims="subgroup")
        pm.Normal("y", control_mean[k] + theta[k] * treated, NOISE_SD, observed=data["outcome"])
    return model


if __name__ == "__main__":
    scenario = cb.Scenario(
        family="continuous",
        n_control=20,
        n_treated=20,
        n_external=200,
        effect=[0, 0.5, 1],
        distortion=1,
    )
    study = scenario.draw(1)
    fit = cb.cut_models(
        analyst1(study), analyst2(study), study.prevalence, study=study, random_seed=1
    )
    print(fit.summary().to_csv())
