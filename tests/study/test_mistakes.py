"""Input that would give a wrong number is refused, and one argument settles it either way."""

import json

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from cutbayes.io import table
from tests.study.trials import BINARY, EXTERNAL, SURVIVAL, TRIAL, both, same

CONTINUOUS = BINARY | {"outcome": "x", "family": "continuous"}
POOLED = pd.concat([TRIAL.assign(old=0), EXTERNAL.assign(old=1)]).drop(columns="id")


@pytest.mark.parametrize("code", [999, -99, 888, 999.9])
def test_a_code_in_a_measurement(code):
    trial = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index == 3, code))
    with pytest.raises(cb.InputError, match=r"row 3.*recode="):
        cb.load_study(trial, **CONTINUOUS)
    blanked = cb.load_study(
        cb.Source(trial, recode={"x": {code: None}}), **CONTINUOUS, missing="drop"
    )
    assert same(blanked, cb.load_study(TRIAL.drop(3), **CONTINUOUS))
    real = cb.load_study(cb.Source(trial, recode={"x": {code: code}}), **CONTINUOUS)
    assert real.data["outcome"][3] == code


@pytest.mark.parametrize(
    ("trial", "external"),
    [
        (POOLED, cb.Source(POOLED, where={"old": 1})),
        (POOLED, POOLED[POOLED.old == 1]),
        (TRIAL, pd.concat([EXTERNAL, TRIAL[:60]]).assign(id=lambda d: 5000 + np.arange(len(d)))),
        (pd.concat([TRIAL, TRIAL[:1]]), EXTERNAL),
    ],
    ids=["one filter", "a copy", "renumbered", "one row twice"],
)
def test_patients_who_would_count_twice(trial, external):
    with pytest.raises(cb.InputError, match=r"count (twice|more than once).*where="):
        cb.load_study(trial, external, **BINARY)


def test_repeats_can_be_separated_or_denied():
    apart = (cb.Source(POOLED, where={"old": code}) for code in (0, 1))
    assert same(cb.load_study(*apart, **BINARY), both())
    assert same(both(lambda d: d.assign(id=d.id // 2), id=False), both())


def test_time_in_another_unit():
    years = EXTERNAL.assign(t=EXTERNAL.t / 360)
    with pytest.raises(cb.InputError, match="time_scale="):
        cb.load_study(TRIAL, years, **SURVIVAL)
    converted = cb.load_study(TRIAL, cb.Source(years, time_scale=360), **SURVIVAL)
    assert converted.external["time"].to_numpy() == pytest.approx(EXTERNAL.t)
    confirmed = cb.load_study(TRIAL, cb.Source(years, time_scale=1), **SURVIVAL)
    assert confirmed.external["time"].tolist() == years.t.tolist()


@pytest.mark.parametrize("roles", [CONTINUOUS, BINARY | {"covariates": "x"}])
def test_a_measurement_in_another_unit(roles):
    trial, grams = TRIAL.assign(x=70 + TRIAL.x), EXTERNAL.assign(x=1000 * (70 + EXTERNAL.x))
    with pytest.raises(cb.InputError, match="scale="):
        cb.load_study(trial, grams, **roles)
    study = cb.load_study(trial, cb.Source(grams, scale={"x": 0.001}), **roles)
    assert study.external.iloc[:, -1].to_numpy() == pytest.approx(70 + EXTERNAL.x)
    assert cb.load_study(trial, cb.Source(grams, scale={"x": 1}), **roles).sources


def test_events_that_are_coded_the_other_way():
    trial = TRIAL.assign(y=1 * (TRIAL.id % 7 == 0))
    external = EXTERNAL.assign(y=1 * (EXTERNAL.id % 7 > 0))
    with pytest.raises(cb.InputError, match=r"reversed.*no_event="):
        cb.load_study(trial, external, **BINARY)
    study = cb.load_study(trial, cb.Source(external, event=1, no_event=0), **BINARY)
    assert study.external["outcome"].sum() == external.y.sum()


def test_an_entry_column_under_another_name():
    trial, late = TRIAL.assign(entry=0), EXTERNAL.assign(enrolled=EXTERNAL.id % 50)
    roles = SURVIVAL | {"entry": "entry"}
    with pytest.raises(cb.InputError, match="entry=False"):
        cb.load_study(trial, late, **roles)
    study = cb.load_study(trial, cb.Source(late, entry="enrolled"), **roles)
    assert study.external["entry"].tolist() == late.enrolled.tolist()
    assert same(cb.load_study(trial, cb.Source(late, entry=False), **roles), both(roles=SURVIVAL))


def test_a_misspelt_event():
    def graded(frame):
        return frame.assign(y=np.resize(["CR", "PR", "SD"], len(frame)))

    with pytest.raises(cb.InputError, match=r"'RP'.*Did you mean 'PR'"):
        both(graded, event=["CR", "RP"])


def test_a_blank_column_gives_way_to_the_joined_one():
    outcomes = TRIAL[["id", "y"]].assign(arm="", sg=None)
    assert same(cb.load_study(cb.Source(outcomes, join=TRIAL), EXTERNAL, **BINARY, id="id"), both())


def test_a_filter_s_work_grows_with_its_length(monkeypatch):
    def cells_read(size):
        calls, tidy = [], table.text_of
        external = EXTERNAL.sample(size, replace=True, random_state=0)
        ids = [f"R{number}" for number in range(size)]
        with monkeypatch.context() as patch:
            patch.setattr(table, "text_of", lambda value: calls.append(1) or tidy(value))
            cb.load_study(
                TRIAL, cb.Source(external.assign(id=ids), where={"id": ids[2:]}), **BINARY
            )
        return len(calls)

    assert cells_read(800) < 5 * cells_read(200)


def test_what_is_handed_over_quotes_no_patient(tmp_path):
    (folder := tmp_path / "SECRET").mkdir()
    trial = TRIAL.assign(id="SECRET-" + TRIAL.id.astype(str), site=np.resize(list("abc"), 120))
    trial[["id", "y"]][3:].to_csv(folder / "SECRET.csv")
    trial.drop(columns="y").to_csv(folder / "SECRET.baseline.csv.gz")
    external = EXTERNAL.assign(site=np.resize(list("abc"), 200), note="SECRET")
    for row, column in enumerate(["sg", "arm", "site"]):
        external.loc[row, column] = "see SECRET"
    external.loc[5, "note"] = "SECRET too"
    with pytest.warns(cb.CutBayesWarning):
        study = cb.load_study(
            cb.Source(folder / "SECRET.csv", join=folder / "SECRET.baseline.csv.gz"),
            cb.Source(external, where={"note": "SECRET"}, recode={"note": {"SECRET": "a"}}),
            **BINARY,
            covariates="site",
            id="id",
        )
    shared = [study.notes, study.shareable_arguments, [part.reason for part in study.removed]]
    assert "SECRET" not in json.dumps([*shared, study.records.covariates[0].levels])
    assert study.shareable_arguments["trial"]["join"] == {"data": "trial-join.csv.gz"}
    assert "SECRET-1" in str(study)
    assert "see SECRET" in str(study)
