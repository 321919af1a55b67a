import shutil
from dataclasses import replace

import numpy as np
import pytest

import cutbayes as cb
from tests.release import checkpoints, inputs, sampled
from tests.release.snapshots import STORED, assert_kept, plain, released, without


def reopened(name, **options):
    return cb.load_fit(STORED / "fits" / f"{name}.nc", **options)


@pytest.mark.parametrize("name", sampled.FITS)
def test_a_saved_fit_reopens_whole_and_saves_again(name, tmp_path):
    fit = reopened(name)
    assert fit.study is None
    assert_kept(sampled.contents_of(fit), released("fits")[name])
    fit.save(path=tmp_path / "again.nc")
    assert_kept(sampled.contents_of(cb.load_fit(tmp_path / "again.nc")), released("fits")[name])


@pytest.mark.parametrize("name", sampled.FITS)
def test_a_saved_fit_gives_a_report(name, tmp_path):
    cb.write_report(reopened(name), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(print_[:12] in text for print_ in sampled.study_of(name).fingerprints.values())


@pytest.mark.parametrize("name", sampled.FITS)
def test_a_saved_fit_knows_its_study(name):
    study = sampled.study_of(name)
    assert reopened(name, study=study).study is study
    other = inputs.load(study.family, external={"registry": inputs.REGISTRY[1:]})
    with pytest.raises(cb.InputError, match="the data of registry"):
        reopened(name, study=other)


@pytest.mark.parametrize("name", sampled.marked(sampled.MODELS))
def test_a_saved_fit_refits_with_its_own_settings(name):
    saved = reopened(name, study=sampled.study_of(name))
    path = cb.sensitivity.prior_path(saved, factors=[1.0, 2.0], progressbar=False)
    options = sampled.options_of(name)
    priors = replace(options.get("priors", cb.Priors()), pool_cells=False).scaled(2)
    wider = cb.fit(saved.study, **options | {"priors": priors})
    np.testing.assert_allclose(path["estimate"][1], wider.summary()["mean"], rtol=1e-9)


def half_finished(name, folder):
    if not (stored := STORED / "checkpoints" / name).exists():
        assert name == checkpoints.FUNCTION
        pytest.skip("the release wrote no checkpoint of a function with this version of Python")
    return shutil.copytree(stored, folder / name)


def resumed(name, folder):
    """The result, once it is clear that the finished tasks, and only those, were skipped."""
    folder = half_finished(name, folder)
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("task-*")}
    result = checkpoints.run(name, folder)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert 0 < len(finished) < len(list(folder.glob("task-*")))
    return result


@pytest.mark.parametrize("name", ["named", "dicts", "resampled", "resampled-survival"])
def test_a_checkpoint_resumes(name, tmp_path):
    assert_kept(plain(resumed(name, tmp_path)), released("checkpoints")[name])


def test_a_checkpoint_of_a_function_resumes(tmp_path):
    # With two trials the error of an sd is the root of a round-off.
    then = without(released("function")["result"], "values/mcse_sd")
    assert_kept(plain(resumed(checkpoints.FUNCTION, tmp_path)), then)


@pytest.mark.slow
def test_a_checkpoint_of_full_fits_resumes(tmp_path):
    result = resumed("fits", tmp_path)
    first_trial = released("checkpoints")["fits"]["values"]["estimate"][0][0]
    assert_kept(plain(result["estimate"].to_numpy()[0, 0]), first_trial)
    assert not result["failed"].any()


def test_a_checkpoint_of_full_fits_is_recognized(tmp_path):
    folder = half_finished("fits", tmp_path)
    shutil.copy(folder / "task-0.npz", folder / "task-1.npz")  # so that nothing is left to sample
    first_trial = released("checkpoints")["fits"]["values"]["estimate"][0][0]
    estimates = checkpoints.run("fits", folder)["estimate"].to_numpy()[0]
    assert_kept(plain(estimates), [first_trial, first_trial])


@pytest.mark.parametrize("name", checkpoints.RUNS)
@pytest.mark.parametrize(
    "change", [{"n_sim": 3}, {"random_seed": 8}, {"ci_prob": 0.5}, {"methods": ["pooled"]}], ids=str
)
def test_a_checkpoint_is_refused_for_another_run(name, change, tmp_path):
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        checkpoints.run(name, half_finished(name, tmp_path), **change)


def test_a_checkpoint_is_refused_once_its_function_reads_another_value(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "SHRINK", 0.5)
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        checkpoints.run(checkpoints.FUNCTION, half_finished(checkpoints.FUNCTION, tmp_path))
