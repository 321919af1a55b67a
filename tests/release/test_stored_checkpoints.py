"""Checkpoints that earlier releases left."""

import shutil
from functools import partial

import numpy as np
import pytest

import cutbayes as cb
from cutbayes.simulation.methods import Evaluation
from tests.release import inputs
from tests.release.inputs import scenario
from tests.release.snapshots import STORED, assert_kept, plain, released, without

PRIORS = cb.Priors(effect=2.0)
SHRINK = 0.9


def shrunk(study):
    return SHRINK * cb.estimate(study, direction="bias").summary()["estimate"].to_numpy()[:-1]


def _simulate(scenarios, **options):
    return partial(cb.simulate, scenarios, **options)


_DICTS = {
    "partial": {"direction": [[2, 0], [0, 1]], "lam": 3, "interval": "analytic", "noise_sd": 1},
    "matched": {"weights": "matching", "fraction": 0.5, "primary": "adjusted", "n_bootstrap": 60},
}
_OWN_FIT = partial(
    cb.fit,
    borrowing="shared_shift",
    priors=PRIORS,
    primary=cb.Primary(0.05, 0.05, estimand="risk_difference"),
)
_FAMILIES = {family: scenario(family) for family in inputs.OUTCOMES}
# The defaults of the release that began these runs.
_THEN = {"methods": ["trial_only", "pooled", "oracle", "bd", "vd"], "departures": True}
_KEPT = {"n_sim": 2, "keep_estimates": True}

# Each is a function that gives the call, so that importing this module loads no study.
RUNS = {
    "named": lambda: _simulate(_FAMILIES, methods=["oracle", "weighted", "bd", "vd"], n_sim=20),
    "dicts": lambda: _simulate(scenario("continuous"), methods=_DICTS, n_sim=130, ci_prob=0.9),
    "resampled": lambda: partial(
        cb.resample_trials, inputs.two_sources("binary"), effect=0.1, n_sim=130, **_THEN
    ),
    "resampled-survival": lambda: partial(
        cb.resample_trials,
        inputs.load("survival", prevalence={"a": 0.5, "b": 0.25, "c": 0.25}),
        n_sim=20,
        ci_prob=None,
        **_THEN,
    ),
    "function": lambda: _simulate(scenario("binary"), methods=[shrunk], **_KEPT),
    "fits": lambda: _simulate(
        scenario("binary"), methods={"named": "shared_shift", "own": _OWN_FIT}, **_KEPT
    ),
    # These two are finished, and take every default.
    "version-3": lambda: _simulate(_FAMILIES, n_sim=4, rule=cb.Rule()),
    "version-3-resampled": lambda: partial(
        cb.resample_trials, inputs.two_sources("binary"), effect=0.1, n_sim=4
    ),
}


def run(name, folder, **changes):
    return RUNS[name]()(checkpoint=folder, cores=1, progressbar=False, **changes)


def run_in_old_batches(name, folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cutbayes.simulation.checkpoint.FORMAT_VERSION", 3)
        run(name, folder, random_seed=7)


def half_finished(name, folder):
    return shutil.copytree(STORED / "checkpoints" / name, folder / name)


def resumed(name, folder):
    """The result, once it is clear that the finished tasks, and only those, were skipped."""
    folder = half_finished(name, folder)
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("task-*")}
    result = run(name, folder)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert 0 < len(finished) < len(list(folder.glob("task-*")))
    return result


def test_a_checkpoint_resumes(tmp_path):
    assert_kept(figures(resumed("dicts", tmp_path)), released_figures("checkpoints", "dicts"))


@pytest.mark.parametrize("name", ["resampled", "resampled-survival"])
def test_resampled_trials_are_read_but_not_continued_by_another_trial_only(name, tmp_path):
    folder = half_finished(name, tmp_path)
    with pytest.raises(cb.InputError, match=r"'trial_only'.*analysed in two ways"):
        run(name, folder)
    run_in_old_batches(name, tmp_path / "today")
    # Finish it as its release might have: today's last task, with other sums for "trial_only".
    with np.load(tmp_path / "today/task-1.npz") as last:
        sums = last["sums"].copy()
        sums[1, 0] += 0.01
        np.savez(folder / "task-1.npz", **{**last, "sums": sums})
    with pytest.warns(cb.CutBayesWarning, match="stored results"):
        now = figures(run(name, folder))
    then = released_figures("checkpoints", name)
    for figure in ("bias", "sd", "truth"):  # of the paper's methods, which follow "trial_only"
        assert_kept(now[figure][0][1:], then[figure][0][1:])


def test_a_checkpoint_whose_intervals_were_since_refined_is_read_but_not_continued(tmp_path):
    folder = half_finished("named", tmp_path)
    with pytest.raises(cb.InputError, match="analysed in two ways"):
        run("named", folder)
    run_in_old_batches("named", tmp_path / "today")
    for name in ("task-1.npz", "task-3.npz"):
        shutil.copy(tmp_path / "today" / name, folder)
    with pytest.warns(cb.CutBayesWarning, match="stored results"):
        result = run("named", folder)
    counts = list(_FAMILIES).index("count")  # all of its trials are stored, and differ from today's
    then = released_figures("checkpoints", "named")
    assert_kept(figures(result)["width"][counts], then["width"][counts])


def figures(result):
    return plain(result)["values"]


def released_figures(topic, name):
    return without(released(topic)[name]["values"], "method")


def test_a_checkpoint_of_a_function_resumes(tmp_path):
    # With two trials the error of an sd is the root of a round-off.
    then = without(released_figures("function", "result"), "mcse_sd")
    assert_kept(figures(resumed("function", tmp_path)), then)


@pytest.mark.slow
def test_a_checkpoint_of_full_fits_is_read_but_not_continued(tmp_path):
    folder = half_finished("fits", tmp_path)
    with pytest.raises(cb.InputError, match="analysed in two ways"):
        run("fits", folder)
    # Finish it as its release might have: the second trial's true effects, with other results.
    run("fits", tmp_path / "today", random_seed=7)
    with np.load(folder / "task-0.npz") as first, np.load(tmp_path / "today/task-1.npz") as second:
        sums = np.concatenate([first["sums"][:-1], second["sums"][-1:]])
        np.savez(folder / "task-1.npz", **{**first, "sums": sums})
    with pytest.warns(cb.CutBayesWarning, match="stored results"):
        estimates = run("fits", folder)["estimate"].to_numpy()[0]
    first_trial = released_figures("checkpoints", "fits")["estimate"][0][0]
    assert_kept(plain(estimates), [first_trial, first_trial])


@pytest.mark.parametrize("name", ["named", "dicts", "resampled", "resampled-survival"])
@pytest.mark.parametrize(
    "change", [{"n_sim": 3}, {"random_seed": 8}, {"ci_prob": 0.5}, {"methods": ["pooled"]}], ids=str
)
def test_a_checkpoint_is_refused_for_another_run(name, change, tmp_path):
    with pytest.raises(cb.InputError, match=r"belongs to a run with other|in two ways"):
        run(name, half_finished(name, tmp_path), **change)


def test_a_checkpoint_is_refused_once_its_function_reads_another_value(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "SHRINK", 0.5)
    with pytest.raises(cb.InputError, match="other results for 'shrunk'"):
        run("function", half_finished("function", tmp_path))


def test_a_run_that_stored_no_settings_must_be_told_its_releases_defaults(tmp_path):
    with pytest.raises(cb.InputError, match=r"naming what 0\.1\.0 took by default"):
        run("resampled", half_finished("resampled", tmp_path), methods=None)


@pytest.fixture
def _the_default_has_changed(monkeypatch):
    intervals = Evaluation.intervals

    def changed(self, method):
        return intervals(self, method) + (0.01 if method.model.borrowing == "adaptive" else 0)

    monkeypatch.setattr(Evaluation, "intervals", changed)


@pytest.mark.usefixtures("_the_default_has_changed")
@pytest.mark.parametrize("name", ["version-3", "version-3-resampled"])
def test_a_finished_run_gives_its_stored_results(name, tmp_path):
    with pytest.warns(cb.CutBayesWarning, match="'adaptive'.*stored results"):
        result = run(name, half_finished(name, tmp_path))
    assert_kept(figures(result), released("version-3")[name])


@pytest.mark.usefixtures("_the_default_has_changed")
def test_an_unfinished_run_is_not_continued_by_a_changed_default(tmp_path):
    folder = half_finished("version-3", tmp_path)
    (folder / "task-3.npz").unlink()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(cb.InputError, match="analysed in two ways"):
        run("version-3", folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
