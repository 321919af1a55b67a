"""Several arms, strata, smooth and nested factors, and the tables that describe them."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight

import cutbayes as cb
from cutbayes.study.descriptive import descriptive
from tests.study.trials import BINARY, EXTERNAL, SURVIVAL, TRIAL, both, same

THREE = TRIAL.assign(arm=np.resize(["ctl", "low", "high"], len(TRIAL)))
FACTORS = BINARY | {"subgroup": None}


def table(study, name):
    return descriptive(study)[name](study)


def test_every_arm_is_compared_unless_some_are_named():
    study = cb.load_study(THREE, EXTERNAL, **BINARY)
    assert study.arm_labels == ("ctl", "high", "low")
    assert study.counts.sum().to_dict() == {"control": 40, "high": 40, "low": 40, "external": 200}
    assert study.trial["arm"].tolist() == THREE.arm.replace("ctl", "control").tolist()
    events = table(study, "observed")["events"]
    assert events["Overall", "trial", "low"] == THREE.y[THREE.arm == "low"].sum()
    named = cb.load_study(THREE, **BINARY, treated=["low", "high"])
    assert named.arm_keys == ("control", "low", "high")
    assert cb.load_study(THREE, **BINARY, treated="low").arm_keys == ("control", "treated")


def test_an_inner_list_pools_arms():
    pooled = cb.load_study(THREE, **BINARY, treated=[["low", "high"]])
    assert pooled.arms == ("ctl", "low + high")
    assert same(pooled, cb.load_study(THREE.replace({"low": "high"}), **BINARY))


@pytest.mark.parametrize(("stray", "n"), [("Hihg", 2), ("Unknown", 30), (999, 30), ("lo w", 30)])
def test_a_label_that_is_no_arm_does_not_become_one(stray, n):
    trial = THREE.assign(arm=THREE.arm.astype(object).mask(THREE.index < n, stray))
    with pytest.raises(cb.InputError, match=r"misspelling or mean unknown.*treated="):
        cb.load_study(trial, **BINARY)


def test_a_lost_patient_keeps_their_arm():
    trial = THREE.assign(y=THREE.y.mask(THREE.index == 1))
    assert [arm for arm, _ in cb.load_study(trial, **BINARY, missing="drop").lost] == [2]


def test_strata_are_the_trial_s_combinations():
    trial = TRIAL.assign(site=TRIAL.id % 3)
    study = cb.load_study(trial, EXTERNAL, **BINARY, strata=["sg", "site"])
    codes = trial.groupby(["sg", "site"]).ngroup().tolist()
    assert study.records.strata.tolist() == codes + [0] * len(EXTERNAL)
    assert study.fingerprints["external"] == both().fingerprints["external"]


def test_factors_may_be_nested_and_a_level_may_lack_an_arm():
    country = np.where(TRIAL.index == 0, 4, TRIAL.id // 2 % 4)
    trial = TRIAL.assign(country=country, region=country // 2 % 2)
    study = cb.load_study(trial, **FACTORS, factors=["region", "country"], covariates="x")
    assert study.unassessed == {"country: 4": ("treated",)}
    with pytest.raises(cb.InputError, match="'region' is determined"):
        cb.load_study(trial, **FACTORS, factors=["sg", "country"], covariates="region")


def test_many_numbers_are_a_measurement_until_they_are_called_codes():
    trial = TRIAL.assign(sg=(TRIAL.x * 6).round())
    with pytest.raises(cb.InputError, match=r"cuts=.*categorical="):
        cb.load_study(trial, **BINARY)
    assert len(cb.load_study(trial, **BINARY, categorical="sg").subgroups) == trial.sg.nunique()


def test_a_smooth_factor_interpolates_between_its_quantiles():
    study = both(roles=FACTORS, smooth="x", factors="sg")
    peaks = TRIAL.x.quantile([0.05, 0.275, 0.5, 0.725, 0.95]).to_numpy()
    assert study.smooth["x"] == pytest.approx(peaks)
    hats, x = study.membership[2:], np.r_[TRIAL.x, EXTERNAL.x]
    assert hats.sum(axis=0) == pytest.approx(1)
    assert peaks @ hats == pytest.approx(x.clip(peaks[0], peaks[-1]))
    assert study.prevalence[2:].to_numpy() == pytest.approx(hats[:, : len(TRIAL)].mean(axis=1))
    assert table(study, "spread")["share"].sum() == pytest.approx(0.9, abs=0.02)


def test_a_smooth_factor_takes_zeros_and_gaps_but_not_few_values():
    def skewed(frame):
        return frame.assign(x=(100 * frame.x.clip(0.2) - 20).round().mask(frame.id % 9 == 0))

    study = both(skewed, FACTORS, smooth="x", missing="keep")
    assert study.subgroups[0] == "x: at 0"
    assert len(study.subgroups) == 4
    assert study.missing_rows == ("x: Missing",)
    assert study.counts.loc["x: Missing", "external"] == (EXTERNAL.id % 9 == 0).sum()
    with pytest.raises(cb.InputError, match="name it in factors="):
        both(lambda d: d.assign(x=d.id % 4), FACTORS, smooth="x")


def test_the_default_horizon_leaves_a_tenth_at_risk():
    trial = TRIAL.assign(t=np.where(TRIAL.arm == "new", 4.4, 9) * TRIAL.id)
    study = cb.load_study(trial, **SURVIVAL | {"horizon": None})
    # The sixth longest of the 60 treated times is 484.
    assert study.horizon == study.arguments["study"]["horizon"] == pytest.approx(484)
    assert "at risk, which is about 484." in str(study)


def test_incidence_and_numbers_at_risk():
    trial = TRIAL.assign(y=TRIAL.y * (1 + (TRIAL.x > 0.3)))
    study = cb.load_study(trial, **SURVIVAL, competing=2)
    arm, cell = trial[trial.arm == "new"], ("Overall", "trial", "treated")
    reference = CumIncidenceRight(arm.t, arm.y)
    expected = pd.Series(reference.cinc[0], reference.times).loc[:300].iloc[-1]
    assert table(study, "kaplan_meier").loc[cell].iloc[-1] == pytest.approx(expected)
    at_risk = table(study, "at_risk").loc[cell]
    assert at_risk.to_dict() == {str(t): (arm.t >= t).sum() for t in range(0, 301, 60)}
    counts = arm.y[arm.t <= 300].value_counts()
    assert table(study, "observed").loc[cell].tolist() == [len(arm), counts[1], counts[2]]
