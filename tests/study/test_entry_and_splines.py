"""`entry=` and `splines=`, on synthetic patients."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from statsmodels.duration.survfunc import SurvfuncRight

import cutbayes as cb
from cutbayes.cli import main
from cutbayes.study.patients import patients_of
from tests import studies
from tests.oracles import assert_within
from tests.study.trials import BINARY, EXTERNAL, SURVIVAL, TRIAL, both, same

LATE = EXTERNAL.assign(since=EXTERNAL["t"] * (EXTERNAL["id"] % 3) / 4)
CURVED = BINARY | {"outcome": "t", "family": "continuous", "splines": "x"}


def prevalent(size, seed, late_trial=False):
    """No effect. Subgroup A fails early and B late, and the registry holds those alive at entry."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"sg": rng.choice(["A", "B"], 4 * size), "arm": "ctl"})
    in_trial = rows.index < size
    rows.loc[: size // 2, "arm"] = "new"
    life = 300 * rng.weibull(np.where(rows["sg"] == "A", 0.6, 2.5))
    leave = rng.uniform(100, 900, len(rows))
    since = np.maximum(rng.uniform(-50, 200, len(rows)), 0) * (late_trial | ~in_trial)
    rows = rows.assign(t=np.minimum(life, leave), y=1 * (life < leave), since=since)
    seen = rows["t"] > since
    return rows[in_trial & seen], rows[~in_trial & seen]


@pytest.mark.filterwarnings("ignore:The (common_distortion|constant_distortion) check")
def test_entry_times_remove_the_bias_of_a_prevalent_registry():
    frames = prevalent(30_000, 0)
    right, naive = (
        cb.estimate(cb.load_study(*frames, **SURVIVAL, entry=entry), borrowing="pooled")
        for entry in ("since", None)
    )
    assert_within(right.summary()["estimate"], 0, right.summary()["se"], 3.5)
    assert (naive.summary()["estimate"].abs() > 4 * naive.summary()["se"]).any()


@pytest.mark.filterwarnings("ignore:The constant_distortion check")
def test_unadjusted_it_is_kaplan_meier_with_entry_at_the_next_period():
    study = cb.load_study(*prevalent(900, 1, late_trial=True), **SURVIVAL, entry="since")
    records = study.records
    edges = study.outcome_family.period_limits(records.outcome, records.time, records.source)
    data = study.trial
    data["entry"] = np.append(edges[:-1], np.inf)[np.searchsorted(edges[:-1], data["entry"])]
    survival = []
    for _, arm in data[data["entry"] < data["time"]].groupby("arm", observed=True):
        curve = SurvfuncRight(arm["time"], arm["outcome"], entry=arm["entry"])
        survival.append(curve.surv_prob[curve.surv_times <= 300][-1])
    overall = cb.estimate(study, primary="unadjusted").summary().loc["Overall", "estimate"]
    assert overall == pytest.approx(survival[1] - survival[0], abs=1e-7)


def test_the_models_likelihood_and_replicates_start_at_entry():
    import pymc as pm

    study = cb.load_study(*prevalent(100, 2), **SURVIVAL, entry="since")
    model, patients = cb.build_models(study, borrowing="pooled")[1], patients_of(study)
    hazard = np.random.default_rng(0).uniform(0.05, 0.3, (2, 8))
    fixed = pm.do(model, {"baseline": np.log(hazard), "effect": np.zeros((2, 8))})
    own, size, event = hazard[patients.cell[0] % 2].T, patients.size[0], patients.response[0]
    expected = np.where(event, np.log(-np.expm1(-own)), -own * size).sum(axis=0)
    found = fixed.logp(fixed["outcome"], sum=False)[0].eval(mode="FAST_COMPILE")
    assert found == pytest.approx(expected)
    drawn = pm.draw(fixed["outcome"], 20, random_seed=0, mode="FAST_COMPILE")
    first = (size > 0).argmax(axis=0)
    assert first.max() > 2
    assert (drawn >= first).all()


@pytest.mark.slow
def test_a_fit_takes_entry_and_splines_through_to_its_file(tmp_path):
    rng = np.random.default_rng(0)
    frames = [part.assign(x=rng.normal(size=len(part))) for part in prevalent(250, 3)]
    study = cb.load_study(*frames, **SURVIVAL, entry="since", splines="x")
    fit = studies.quiet_fit(study, borrowing="shared_shift", draws=300, chains=2)
    estimate = cb.estimate(study, borrowing="shared_shift").summary()
    assert_within(fit.summary()["mean"], estimate["estimate"], estimate["se"], 0.5)
    fit.save(tmp_path / "fit.nc")
    cb.write_report(cb.load_fit(tmp_path / "fit.nc", study=study), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "patients entered late" in text
    assert "natural cubic spline" in text
    for other in ({"splines": "x"}, {"entry": "since", "covariates": "x"}):
        with pytest.raises(cb.InputError, match="not the study"):
            cb.load_fit(tmp_path / "fit.nc", study=cb.load_study(*frames, **SURVIVAL, **other))


def test_entry_is_read_from_numbers_dates_and_other_units():
    study = cb.load_study(TRIAL, LATE, **SURVIVAL, entry="since")
    assert study.external["entry"].tolist() == LATE["since"].tolist()
    assert "In the trial, there is no since, so everyone enters at 0" in str(study)
    assert study.fingerprints["trial"] == both(roles=SURVIVAL).fingerprints["trial"]
    halved = cb.Source(LATE.assign(t=LATE["t"] / 2, since=LATE["since"] / 2), time_scale=2)
    assert same(study, cb.load_study(TRIAL.assign(since=np.nan), halved, **SURVIVAL, entry="since"))
    origin = pd.Timestamp("2020-01-01")
    trial, late = (
        part.assign(start=origin, end=origin + pd.to_timedelta(part["t"], "D"))
        for part in (TRIAL, LATE)
    )
    late["since"] = origin + pd.to_timedelta(late["since"].replace(0, -30), "D")
    dated = SURVIVAL | {"time": ("start", "end"), "entry": "since"}
    assert same(study, cb.load_study(trial, late, **dated))


@pytest.mark.parametrize(
    ("trial", "external", "changes", "message"),
    [
        (TRIAL, LATE, {"entry": "snce"}, "no source has values"),
        (TRIAL, LATE.assign(since=LATE["t"] + 1), {}, "between 0 and the patient's time"),
        (TRIAL, LATE.assign(since=-9), {}, "between 0 and the patient's time"),
        (TRIAL, LATE.assign(since=LATE["since"].mask(LATE["id"] == 1005)), {}, "is missing"),
        (TRIAL, LATE.assign(since="2020-01-31"), {}, "must be two dates"),
        (TRIAL, LATE.assign(since=LATE["t"]), {}, "enters early enough"),
        (TRIAL.assign(since=1), LATE, {}, "survival from time 0 is unknown"),
        (TRIAL, LATE, {"family": "binary", "time": None, "horizon": None}, "does not apply"),
        (TRIAL, LATE, {"splines": "x", "categorical": "x"}, "category and not a number"),
        (TRIAL.assign(x=TRIAL["id"] % 5), LATE, {"splines": "x"}, "only 5 values"),
    ],
)
def test_bad_entries_and_splines_are_refused(trial, external, changes, message):
    with pytest.raises(cb.InputError, match=message):
        cb.load_study(trial, external, **SURVIVAL | {"entry": "since"} | changes)


def test_what_cannot_take_late_entry_says_so():
    study = cb.load_study(*prevalent(200, 1, late_trial=True), **SURVIVAL, entry="since")
    with pytest.raises(cb.InputError, match="selected for surviving"):
        cb.estimate(study, censoring="impute")
    with pytest.raises(cb.InputError, match="in this trial enter late"):
        cb.resample_trials(study)


def test_resampled_and_redrawn_patients_keep_their_entry():
    study = cb.load_study(*prevalent(300, 4), **SURVIVAL, entry="since")
    methods = {"batched": "bd", "one by one": partial(cb.estimate, borrowing="pooled")}
    kept = cb.resample_trials(
        study, methods=methods, n_sim=2, keep_estimates=True, cores=1, progressbar=False
    )["estimate"].to_numpy()
    assert kept[:, :, 0] == pytest.approx(kept[:, :, 1])

    def estimator(copy):
        assert (copy.records.time >= copy.records.entry).all()
        return studies.pooled_effects(copy)

    own = cb.estimate(study, estimator=estimator, n_bootstrap=50, random_seed=0).summary()
    built_in = cb.estimate(study, borrowing="pooled").summary()
    assert_within(own["estimate"], built_in["estimate"], built_in["se"], 0.5)


def test_a_spline_is_least_squares_on_scipys_natural_splines():
    study = both(roles=CURVED)
    data, knots = (
        study.data,
        stats.mstats.mquantiles(TRIAL["x"], [0.05, 0.275, 0.5, 0.725, 0.95], 1, 1),
    )
    spline, inside = (
        CubicSpline(knots, np.eye(5), bc_type="natural"),
        data["x"].clip(*knots[[0, -1]]),
    )
    basis = spline(inside) + spline(inside, 1) * (data["x"] - inside).to_numpy()[:, None]
    treated = [(data["subgroup"] == label) & (data["arm"] == "treated") for label in "AB"]
    design = np.column_stack([*treated, data["subgroup"] == "A", basis])
    expected = np.linalg.lstsq(design, data["outcome"])[0][:2]
    assert cb.estimate(study, borrowing="pooled").summary("pooled")["estimate"][
        :2
    ].tolist() == pytest.approx(expected)
    assert same(study, both(roles=CURVED, covariates="x"))


@pytest.mark.filterwarnings("ignore:The overlap check")
def test_a_spline_takes_ties_and_gaps_and_nothing_from_the_registry():
    trial = TRIAL.assign(x=TRIAL["x"].clip(lower=0.3).mask(TRIAL["id"] % 9 == 0))
    rows = [
        cb.estimate(cb.load_study(trial, external, **CURVED, missing="keep")).summary().iloc[-1]
        for external in (EXTERNAL, EXTERNAL.assign(x=3 * EXTERNAL["x"]))
    ]
    assert rows[0].tolist() == pytest.approx(rows[1].tolist(), rel=1e-13)


def test_the_command_line_takes_both(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv")
    LATE.to_csv("registry.csv")
    flags = [f"--{name}={value}" for name, value in SURVIVAL.items()]
    flags += ["--entry", "since", "--splines", "x", "--out", "out"]
    assert main(["estimate", "trial.csv", "registry.csv", *flags]) == 0
    expected = cb.estimate(cb.load_study(TRIAL, LATE, **SURVIVAL, entry="since", splines="x"))
    written = pd.read_csv("out/summary.csv")["estimate"]
    assert written.tolist() == pytest.approx(expected.summary()["estimate"].tolist())
