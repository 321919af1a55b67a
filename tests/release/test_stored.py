import shutil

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
    then = released("fits")[name]
    if name == "binary":  # the migration says which propensity score that release had
        for part in ("result", "names"):
            then[part]["settings"]["weights"] = "additive_propensity"
    assert_kept(sampled.contents_of(fit), then)
    fit.save(path=tmp_path / "again.nc")
    assert_kept(sampled.contents_of(cb.load_fit(tmp_path / "again.nc")), then)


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


@pytest.mark.parametrize(
    "name",
    ["survival", *(pytest.param(n, marks=pytest.mark.slow) for n in ("continuous", "count"))],
)
def test_a_saved_fit_refits_with_its_own_settings(name):
    saved = reopened(name, study=sampled.study_of(name))
    path = cb.sensitivity.prior_path(saved, factors=[1.0, 2.0], progressbar=False)
    options = sampled.options_of(name)
    priors = options.get("priors", cb.Priors()).scaled(2)
    wider = cb.fit(saved.study, **options | {"priors": priors})
    np.testing.assert_allclose(path["estimate"][1], wider.summary()["mean"], rtol=1e-9)


def test_a_saved_fit_whose_model_is_gone_refuses_only_to_be_refitted(tmp_path):
    saved = reopened("binary", study=sampled.study_of("binary"))
    with pytest.raises(cb.InputError, match="always additive"):
        cb.sensitivity.prior_path(saved, factors=[2.0], progressbar=False)
    cb.write_report(saved, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "propensity" in text
    assert "× covariate" not in text


def half_finished(name, folder):
    return shutil.copytree(STORED / "checkpoints" / name, folder / name)


def resumed(name, folder):
    """The result, once it is clear that the finished tasks, and only those, were skipped."""
    folder = half_finished(name, folder)
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("task-*")}
    result = checkpoints.run(name, folder)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert 0 < len(finished) < len(list(folder.glob("task-*")))
    return result


@pytest.mark.parametrize("name", ["dicts", "resampled", "resampled-survival"])
def test_a_checkpoint_resumes(name, tmp_path):
    assert_kept(figures(resumed(name, tmp_path)), released_figures("checkpoints", name))


def test_a_checkpoint_whose_intervals_were_since_refined_is_read_but_not_continued(tmp_path):
    folder = half_finished("named", tmp_path)
    with pytest.raises(cb.InputError, match="analysed in two ways"):
        checkpoints.run("named", folder)
    checkpoints.run("named", tmp_path / "today", random_seed=7)
    for name in ("task-1.npz", "task-3.npz"):
        shutil.copy(tmp_path / "today" / name, folder)
    with pytest.warns(cb.CutBayesWarning, match="stored results"):
        result = checkpoints.run("named", folder)
    assert_kept(figures(result)["width"][-1], released_figures("checkpoints", "named")["width"][-1])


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
        checkpoints.run("fits", folder)
    # Finish it as its release might have: the second trial's true effects, with other results.
    checkpoints.run("fits", tmp_path / "today", random_seed=7)
    with np.load(folder / "task-0.npz") as first, np.load(tmp_path / "today/task-1.npz") as second:
        sums = np.concatenate([first["sums"][:-1], second["sums"][-1:]])
        np.savez(folder / "task-1.npz", **{**first, "sums": sums})
    with pytest.warns(cb.CutBayesWarning, match="stored results"):
        estimates = checkpoints.run("fits", folder)["estimate"].to_numpy()[0]
    first_trial = released_figures("checkpoints", "fits")["estimate"][0][0]
    assert_kept(plain(estimates), [first_trial, first_trial])


@pytest.mark.parametrize("name", ["named", "dicts", "resampled", "resampled-survival"])
@pytest.mark.parametrize(
    "change", [{"n_sim": 3}, {"random_seed": 8}, {"ci_prob": 0.5}, {"methods": ["pooled"]}], ids=str
)
def test_a_checkpoint_is_refused_for_another_run(name, change, tmp_path):
    with pytest.raises(cb.InputError, match=r"belongs to a run with other|in two ways"):
        checkpoints.run(name, half_finished(name, tmp_path), **change)


def test_a_checkpoint_is_refused_once_its_function_reads_another_value(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "SHRINK", 0.5)
    with pytest.raises(cb.InputError, match="other results for 'shrunk'"):
        checkpoints.run("function", half_finished("function", tmp_path))
