"""Many small subgroups whose effects are drawn toward their mean, by as much as the data suggest.

Run it with ``python models/hierarchical.py``. The data are synthetic. The priors assume an outcome
whose sd is about 1.
"""

import pymc as pm

import cutbayes as cb


def analyst1(study: cb.Study) -> pm.Model:
    trial = study.trial
    k = trial["subgroup"].cat.codes.to_numpy(int)
    treated = (trial["arm"] == "treated").to_numpy(float)
    with pm.Model(coords={"subgroup": study.subgroups}) as model:
        baseline = pm.Normal("baseline", 0, 10, dims="subgroup")
        effect = pm.Normal("effect", 0, 10, dims="subgroup")
        noise = pm.HalfNormal("noise", 2.5)
        pm.Normal("y", baseline[k] + effect[k] * treated, noise, observed=trial["outcome"])
        pm.Deterministic("theta", effect @ study.prevalence.to_numpy())
    return model


def analyst2(study: cb.Study) -> pm.Model:
    data = study.data
    k = data["subgroup"].cat.codes.to_numpy(int)
    treated = (data["arm"] == "treated").to_numpy(float)
    external = (data["source"] != "trial").to_numpy(float)
    with pm.Model(coords={"subgroup": study.subgroups}) as model:
        spread = pm.HalfNormal("spread", pm.Data("spread_scale", 0.5))
        departure = pm.ZeroSumNormal("departure", dims="subgroup")
        theta = pm.Deterministic(
            "theta", pm.Normal("typical", 0, 10) + spread * departure, dims="subgroup"
        )
        baseline = pm.Normal("baseline", 0, 10, dims="subgroup")
        mean = baseline[k] + theta[k] * treated + pm.Normal("shift", 0, 10) * external
        pm.Normal("y", mean, pm.HalfNormal("noise", 2.5), observed=data["outcome"])
    return model


if __name__ == "__main__":
    study = cb.Scenario(
        family="continuous",
        n_subgroups=8,
        n_control=8,
        n_treated=8,
        n_external=40,
        effect=0.5,
        distortion=1,
    ).draw(1)
    fit = cb.cut_models(
        analyst1(study),
        analyst2(study),
        study.prevalence,
        study=study,
        borrowing="shared_shift",
        target_accept=0.95,
        random_seed=1,
    )
    print(fit.summary().to_csv())
