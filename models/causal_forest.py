"""Two tree ensembles, one for prognosis and one for the effect, as in a Bayesian causal forest.

Run it with ``python models/causal_forest.py``; it needs the `bart` extra. The data are synthetic.
Trees have their own sampler, so the draws go through `cut_draws`. A shift for the external controls
keeps the two analysts close, which is what that linear adjustment needs.
"""

import numpy as np
import pymc as pm
import pymc_bart as pmb

import cutbayes as cb


def analyst1(study: cb.Study) -> pm.Model:
    trial = study.trial
    k = trial["subgroup"].cat.codes.to_numpy(int)
    treated = (trial["arm"] == "treated").to_numpy(float)
    with pm.Model(coords={"subgroup": study.subgroups, "covariate": study.covariates}) as model:
        cell = pm.Normal("cell", 0, 10, shape=(2, len(study.subgroups)))
        slope = pm.Normal("slope", 0, 2.5, dims="covariate")
        mean = cell[treated.astype(int), k] + trial[list(study.covariates)].to_numpy() @ slope
        pm.Normal("y", mean, pm.HalfNormal("noise", 2.5), observed=trial["outcome"])
        pm.Deterministic("theta", (cell[1] - cell[0]) @ study.prevalence.to_numpy())
    return model


def analyst2(study: cb.Study) -> pm.Model:
    data = study.data
    member = np.eye(len(study.subgroups))[data["subgroup"].cat.codes]
    x = np.column_stack([member, data[list(study.covariates)]])
    y = data["outcome"].to_numpy()
    treated = (data["arm"] == "treated").to_numpy(float)
    in_trial = (data["source"] == "trial").to_numpy(float)
    averaging = member.T * in_trial / (member.T @ in_trial)[:, None]
    with pm.Model(coords={"subgroup": study.subgroups}) as model:
        prognosis = pmb.BART("prognosis", x, y, m=20)
        # Fewer trees on a smaller scale favour an effect that is nearly constant.
        modifier = pmb.BART("modifier", x, (y - y.mean()) / 2, m=10)
        effect = pm.Normal("typical", 0, 10) + modifier - (modifier @ treated) / treated.sum()
        mean = prognosis + effect * treated + pm.Normal("shift", 0, 10) * (1 - in_trial)
        pm.Normal("y", mean, pm.HalfNormal("noise", 2.5), observed=y)
        pm.Deterministic("theta", averaging @ effect, dims="subgroup")
    return model


if __name__ == "__main__":
    study = cb.Scenario(
        family="continuous",
        n_control=25,
        n_treated=25,
        n_external=50,
        effect=[0, 0.5, 1],
        distortion=0.5,
        covariate_effect=[0.5],
    ).draw(1)
    first, second = (
        pm.sample(1000, tune=500, chains=2, model=build(study), random_seed=1, progressbar=False)
        for build in (analyst1, analyst2)
    )
    fit = cb.cut_draws(first, second, study.prevalence, study=study, borrowing="shared_shift")
    print(fit.summary().to_csv())
