"""Patients are neither doubled nor lost."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cutbayes as cb
from cutbayes.errors import muted
from cutbayes.study.patients import patients_of
from tests import studies
from tests.study.trials import BINARY, EXTERNAL, SURVIVAL, TRIAL, both, same


def attrition(study):
    with muted():
        return cb.estimate(study).checks().loc["attrition"]


def without(frame, **rows):
    return frame.assign(**{name: frame[name].mask(mask) for name, mask in rows.items()})


@pytest.mark.parametrize("name", ["USUBJID", "Patient ID", "ID_PAT", "record_id", "Kennung"])
def test_a_row_per_visit_is_found_without_id(name):
    visits = pd.concat([TRIAL.assign(week=week) for week in (4, 8)]).rename(columns={"id": name})
    with pytest.raises(cb.InputError, match=f"'{name}'.*240 rows hold only 120"):
        cb.load_study(visits, EXTERNAL, **BINARY)


@pytest.mark.parametrize("name", ["bcr_patient_barcode", "Subject Identifier", "MRN"])
def test_a_registry_that_repeats_its_patients_is_found(name):
    twice = pd.concat([EXTERNAL, EXTERNAL]).rename(columns={"id": name})
    with pytest.raises(cb.InputError, match="400 rows hold only 200"):
        cb.load_study(TRIAL, twice, **BINARY)


def test_columns_that_follow_the_arm_or_the_subgroup_are_no_identifiers():
    trial = TRIAL.drop(columns="id").assign(
        dose=(TRIAL.arm == "new") * (1 + TRIAL.id % 50), age=TRIAL.id % 25 + 40 * (TRIAL.sg == "B")
    )
    assert same(cb.load_study(trial, EXTERNAL, **BINARY), both())


def test_numbering_that_restarts_in_each_site_or_source_is_quiet():
    assert same(both(lambda d: d.assign(id=d.index % 20, site=d.index // 20)), both())
    assert same(both(lambda d: d.assign(id=d.index)), both())


def test_trial_patients_in_the_registry_are_found_without_id():
    with pytest.raises(cb.InputError, match="is in both 'trial' and 'external'"):
        cb.load_study(TRIAL, pd.concat([EXTERNAL, TRIAL[:40]]), **BINARY)


def test_a_join_matches_007_to_7():
    outcomes = TRIAL[["id", "y"]].assign(id=TRIAL.id.map("{:03}".format))
    joined = cb.Source(outcomes, join=TRIAL[::-1].drop(columns="y"))
    assert same(cb.load_study(joined, EXTERNAL, **BINARY, id="id"), both())


def test_a_join_says_what_did_not_match():
    joined = cb.Source(TRIAL[["id", "y"]][2:], join=TRIAL.drop(columns="y")[:-1])
    with pytest.warns(cb.CutBayesWarning) as caught:
        study = cb.load_study(joined, EXTERNAL, **BINARY, id="id", missing="drop")
    first, second = (str(warning.message) for warning in caught)
    assert "'120' is not in the joined data frame" in first
    assert "'1', '2' is not in the trial data frame" in second
    assert "Only in the joined data frame: '1', '2'" in str(study)
    assert attrition(study)["value"] == 3 / 120


@pytest.mark.filterwarnings("ignore:The attrition check")
@pytest.mark.parametrize(
    ("lost", "status", "message"),
    [
        ({"x": TRIAL.id < 0}, "ok", "Every randomized patient has"),
        ({"x": TRIAL.id % 15 == 0}, "ok", "8 of 120.*7% of the control arm and 7% of the treated"),
        ({"y": TRIAL.id % 3 == 0}, "warn", "40 of 120"),
        ({"y": (TRIAL.arm == "new") & (TRIAL.id < 25)}, "warn", "The arms differ"),
        ({"x": (TRIAL.y == 0) & (TRIAL.id < 40)}, "warn", "their mean outcome is 0,"),
        ({"x": (TRIAL.arm == "new") & (TRIAL.id < 80)}, "fail", "The arms differ"),
    ],
)
def test_attrition(lost, status, message):
    study = cb.load_study(
        without(TRIAL, **lost), EXTERNAL, **BINARY, covariates="x", missing="drop"
    )
    check = cb.estimate(study).checks().loc[["attrition"]]
    assert check["status"].item() == status
    assert check["message"].str.contains(message).item()
    assert check["value"].item() == pytest.approx(next(iter(lost.values())).mean())


@pytest.mark.slow
def test_loss_at_random_seldom_warns():
    rng = np.random.default_rng(0)
    trials = (without(TRIAL, x=rng.random(120) < 0.08) for _ in range(100))
    studies = (cb.load_study(t, EXTERNAL, **BINARY, covariates="x", missing="drop") for t in trials)
    assert sum(attrition(study)["status"] != "ok" for study in studies) <= 4


def graded(frame):
    return frame.assign(grade=np.array(["a", "b", "c"])[frame.id % 3])


def test_keep_loses_no_randomized_patient():
    trial = without(graded(TRIAL), y=TRIAL.id == 1, sg=TRIAL.id > 110, x=TRIAL.id % 7 == 0)
    external = without(graded(EXTERNAL), sg=EXTERNAL.id % 10 == 0, grade=EXTERNAL.id % 7 == 0)
    study = cb.load_study(trial, external, **BINARY, covariates=["x", "grade"], missing="keep")
    assert study.subgroups == ("A", "B", "Missing")
    assert study.counts.loc["Missing"].tolist() == [5, 5, 20]
    assert study.counts.sum().tolist() == [60, 60, 200]
    assert study.trial["x"].tolist() == pytest.approx(trial.x.fillna(trial.x[1:].mean()))
    assert study.trial["outcome"].isna().tolist() == trial.y.isna().tolist()
    assert (study.external["grade"] == "Missing").tolist() == external.grade.isna().tolist()


def test_keep_is_least_squares_with_an_indicator_per_subgroup():
    """Two covariates that are missing together share their indicators."""
    rows = TRIAL.id % 5 == 0
    trial = without(graded(TRIAL), x=rows, grade=rows)
    roles = BINARY | {"outcome": "t", "family": "continuous", "covariates": ["x", "grade"]}
    study = cb.load_study(trial, graded(EXTERNAL), **roles, missing="keep")
    cells = [trial.sg == label for label in "AB"]
    terms = [trial.x.fillna(0), trial.grade == "b", trial.grade == "c"]
    design = [
        *(c & (trial.arm == "new") for c in cells),
        *cells,
        *(c & rows for c in cells),
        *terms,
    ]
    expected = np.linalg.lstsq(np.array(design, dtype=float).T, trial.t)[0][:2]
    one_slope = studies.paper(study).summary("trial_only")
    assert one_slope["estimate"][:2].tolist() == pytest.approx(expected)
    assert patients_of(study).n_columns == len(design) - 4


@pytest.mark.parametrize(
    ("roles", "options"), [(BINARY, {}), (SURVIVAL, {}), (SURVIVAL, {"censoring": "impute"})]
)
def test_external_gaps_cannot_change_the_overall_row(roles, options):
    trial = without(graded(TRIAL), x=TRIAL.id % 7 == 0)
    gappy = without(graded(EXTERNAL), x=EXTERNAL.id % 2 == 0, grade=EXTERNAL.id % 5 == 0)
    first, second = (
        cb.load_study(trial, external, **roles, covariates=["grade", "x"], missing="keep")
        for external in (graded(EXTERNAL), gappy)
    )
    rows = [
        cb.estimate(s, random_seed=1, **options).summary().loc["Overall"] for s in (first, second)
    ]
    assert rows[0].tolist() == pytest.approx(rows[1].tolist(), rel=0, abs=1e-15)
    assert first.fingerprints["trial"] == second.fingerprints["trial"]
    alone, every, complete = (
        patients_of(study, external=external).layout.covariates.names
        for study, external in ((second, False), (second, True), (first, False))
    )
    assert alone == complete == every[: len(alone)]


def test_a_covariate_that_a_source_lacks_is_not_kept_in_silence():
    with pytest.warns(cb.CutBayesWarning, match="whole arm or source in 'external, B'"):
        external = without(EXTERNAL, x=EXTERNAL.sg == "B")
        cb.load_study(TRIAL, external, **BINARY, covariates="x", missing="keep")
    with pytest.raises(cb.InputError, match="missing for every patient"):
        cb.load_study(TRIAL, EXTERNAL.assign(x=np.nan), **BINARY, covariates="x", missing="keep")


def test_kept_patients_can_be_resampled():
    study = both(lambda d: without(d, x=d.id % 7 == 0), covariates="x", missing="keep")
    result = cb.resample_trials(study, n_sim=200, random_seed=1, cores=1, progressbar=False)
    result = result.sel(analysis=["trial_only", "bd", "vd"])  # pooling is biased by design
    assert (abs(result["bias"]) < 4 * result["rmse"] / np.sqrt(200)).all()


def incomplete(rng, size, *, trial):
    """The effect is 0.5. In the registry, x is higher, and missing in 40% by subgroup and z."""
    sg = rng.choice(3, size, p=[1 / 3] * 3 if trial else [0.15, 0.25, 0.6])
    arm, z = np.arange(size) % 2 * trial, rng.normal(size=size)
    x = rng.normal(sg - 1 + 0.5 * z + 0.7 * (not trial))
    y = rng.normal(0.3 * sg + x + 0.3 * z + 0.5 * arm + 0.4 * (not trial))
    chance = 0.1 if trial else expit(np.array([-2.2, -1.2, 0.2])[sg] + 0.7 * z)
    x[rng.random(size) < chance] = np.nan
    return pd.DataFrame({"sg": sg, "arm": arm, "z": z, "x": x, "y": y})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (common_distortion|covariate_model) check")
def test_intervals_cover_with_two_fifths_of_a_registry_incomplete():
    rng, runs = np.random.default_rng(0), 300
    roles = BINARY | {"family": "continuous", "control": 0, "covariates": ["x", "z"]}
    covered = np.zeros(4)
    for _ in range(runs):
        frames = incomplete(rng, 240, trial=True), incomplete(rng, 900, trial=False)
        table = cb.estimate(cb.load_study(*frames, **roles, missing="keep")).summary()
        covered += (table["lower"] < 0.5) & (table["upper"] > 0.5)
    assert covered.min() / runs > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)


def test_kept_gaps_do_not_give_away_the_source():
    trial, external = (
        frame.assign(x=frame["x"].where(np.arange(len(frame)) % 5 < 3))
        for frame in (TRIAL, EXTERNAL)
    )
    study = cb.load_study(trial, external, **BINARY, covariates="x", missing="keep")
    result = cb.estimate(study, weights="propensity")
    assert result.checks().loc["overlap", "status"] == "ok"
    assert result.borrowed()["effective"].sum() > 0.9 * len(external)


def test_a_covariate_that_a_whole_arm_lacks_is_warned_of_with_factors_too():
    trial = without(graded(TRIAL), x=TRIAL.arm == "new")
    roles = BINARY | {"subgroup": None, "factors": ["sg", "grade"], "missing": "keep"}
    with pytest.warns(cb.CutBayesWarning, match="'x' is missing for a whole arm"):
        cb.load_study(trial, graded(EXTERNAL), **roles, covariates="x")
