"""Dates, durations, units and round-off."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cutbayes as cb
from cutbayes.cli import main
from tests.study.trials import BINARY, EXTERNAL, SURVIVAL, TRIAL, both, same

pytestmark = pytest.mark.filterwarnings("ignore:The .* check")
CLEAN = both(roles=SURVIVAL)
DATED = SURVIVAL | {"time": ("start", "stop")}


def dated(frame):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.id % 90, unit="D")
    return frame.assign(start=start, stop=start + pd.to_timedelta(frame.t, unit="D"))


def as_text(form):
    return lambda frame, path: frame.to_csv(path, date_format=form)


WRITERS = {
    "iso.csv": as_text("%Y-%m-%d"),
    "clock.csv": as_text("%Y-%m-%dT%H:%M:%S"),
    "sas.csv": as_text("%d%b%Y:%H:%M:%S"),
    "us.csv": as_text("%m/%d/%Y"),
    "uk.csv": as_text("%d/%m/%Y"),
    "german.csv": as_text("%d.%m.%Y"),
    "digits.csv": as_text("%Y%m%d"),
    "t.xlsx": lambda frame, path: frame.to_excel(path),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "t.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "t.sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "t.dta": lambda frame, path: frame.to_stata(path, convert_dates={"start": "td", "stop": "tc"}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_two_dates_give_the_days_between_them(tmp_path, name):
    WRITERS[name](dated(TRIAL), tmp_path / name)
    assert same(cb.load_study(tmp_path / name, dated(EXTERNAL), **DATED), CLEAN)


@pytest.mark.parametrize("name", ["uk.csv", "t.xlsx", "t.xpt", "t.sav", "t.dta"])
def test_a_date_covariate_has_one_origin_in_every_format(tmp_path, name):
    WRITERS[name](dated(TRIAL), tmp_path / name)
    study = cb.load_study(tmp_path / name, dated(EXTERNAL), **BINARY, covariates="start")
    assert same(study, both(lambda d: d.assign(start=18262 + d.id % 90), covariates="start"))


def test_summer_time_moves_no_patient_across_the_horizon():
    def local(frame):
        zoned = {name: dated(frame)[name].dt.tz_localize("Europe/Rome") for name in DATED["time"]}
        return frame.assign(**zoned)

    assert same(both(local, DATED), CLEAN)


@pytest.mark.parametrize("horizon", [300, datetime.timedelta(300), np.timedelta64(7200, "h")])
@pytest.mark.parametrize("kind", ["timedelta64[s]", object, str])
def test_durations_are_counted_in_days(horizon, kind):
    def spans(frame):
        return frame.assign(t=pd.to_timedelta(frame.t, unit="D").astype(kind))

    assert same(both(spans, SURVIVAL, horizon=horizon), CLEAN)


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        (dated, SURVIVAL | {"time": "stop"}, r"pass time=\(start, end\)"),
        (dated, SURVIVAL | {"time": ("stop", "start")}, "does not come after 'stop'"),
        (dated, DATED | {"horizon": np.timedelta64(1, "Y")}, "no fixed length"),
        (lambda d: d.assign(start="01/02/2020", stop="03/04/2021"), DATED, "day or the month"),
        (lambda d: dated(d).assign(start="2020-01"), DATED, "Write the whole date"),
        (lambda d: dated(d).assign(start=21915), DATED, "cannot be read as a date"),
        (lambda d: d.assign(t=d.t.where(d.y == 1)), SURVIVAL | {"missing": "drop"}, "last contact"),
    ],
)
def test_refusals(change, roles, message):
    with pytest.raises(cb.InputError, match=message):
        both(change, roles)


@pytest.mark.parametrize("horizon", [0.6, 1.2, 1.4])
def test_round_off_moves_no_time_across_the_horizon(horizon):
    def effects(change):
        study = both(lambda d: change(d.assign(t=d.t / 300)), SURVIVAL, horizon=horizon)
        return cb.estimate(study).summary()["estimate"].to_numpy()

    exact = effects(lambda d: d)
    assert effects(lambda d: d.astype({"t": "float32"})) == pytest.approx(exact, abs=1e-6)
    scaled = effects(lambda d: cb.Source(d.assign(t=(d.t * 10).round()), time_scale=0.1))
    assert scaled == pytest.approx(exact, abs=1e-6)


def test_stated_units_must_agree():
    months = TRIAL.assign(t=TRIAL.t / 30.4375, AVALU="MONTHS")
    weeks = EXTERNAL.assign(t=EXTERNAL.t / 7, AVALU="Weeks")
    roles = SURVIVAL | {"horizon": 9}
    with pytest.raises(cb.InputError, match=r"AVALU 'MONTHS'.*AVALU 'Weeks'.*time_scale"):
        cb.load_study(months, weeks, **roles)
    cb.load_study(months, cb.Source(weeks, time_scale=7 / 30.4375), **roles)
    with pytest.raises(cb.InputError, match="'x' is in several units"):
        cb.load_study(TRIAL.assign(xU="kg"), EXTERNAL.assign(xU="lb"), **BINARY, covariates="x")


def test_the_command_line_takes_dates_durations_and_keep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    external = dated(EXTERNAL).assign(x=EXTERNAL.x.mask(EXTERNAL.id % 9 == 0))
    dated(TRIAL).to_csv("t.csv")
    external.to_csv("e.csv")
    flags = "--outcome y --event 1 --family survival --arm arm --control ctl --subgroup sg"
    flags += " --covariates x --missing keep --out out --overwrite --horizon"
    study = cb.load_study(TRIAL, external, **SURVIVAL, covariates="x", missing="keep")
    expected = cb.estimate(study).summary().to_numpy()
    for rest in ("300d t.csv e.csv --time start stop", "300 --time t t.csv e.csv"):
        assert main(["estimate", *flags.split(), *rest.split()]) == 0
        written = pd.read_csv("out/summary.csv", index_col=0).drop(columns=["measure", "ci_prob"])
        assert written.to_numpy() == pytest.approx(expected)
