import numpy as np
import pytest

import cutbayes as cb
from tests.release import inputs, sampled
from tests.release.snapshots import STORED, assert_kept, released
from tests.reporting.reading import report_of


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


def test_rows_that_were_saved_with_shrinkage_are_never_shown_as_without(tmp_path):
    text = report_of(fit := reopened("continuous"), tmp_path)
    assert "Trial alone, with shrinkage" in text
    assert "consistent between subgroups cannot be tested" in text
    assert ": with shrinkage" in str(fit)


@pytest.mark.parametrize("name", sampled.FITS)
def test_a_saved_fit_knows_its_study(name):
    study = sampled.study_of(name)
    assert reopened(name, study=study).study is study
    other = inputs.load(study.family, external={"registry": inputs.REGISTRY[1:]})
    with pytest.raises(cb.InputError, match="the data of registry"):
        reopened(name, study=other)


def test_a_saved_fit_refits_with_its_own_settings():
    name = "count"
    saved = reopened(name, study=sampled.study_of(name))
    path = cb.sensitivity.prior_path(saved, factors=[1.0, 2.0], progressbar=False)
    options = sampled.options_of(name)
    priors = options.get("priors", cb.Priors()).scaled(2)
    wider = cb.fit(saved.study, **options | {"priors": priors})
    np.testing.assert_allclose(path["estimate"][1], wider.summary()["mean"], rtol=1e-9)


@pytest.mark.parametrize("name", ["survival", "continuous"])
def test_a_saved_fit_with_one_slope_for_all_arms_is_not_refitted_with_two(name):
    saved = reopened(name, study=sampled.study_of(name))
    with pytest.raises(cb.InputError, match="one slope for all arms"):
        cb.sensitivity.prior_path(saved, factors=[2.0], progressbar=False)


def test_a_saved_fit_whose_model_is_gone_refuses_only_to_be_refitted(tmp_path):
    saved = reopened("binary", study=sampled.study_of("binary"))
    with pytest.raises(cb.InputError, match="always additive"):
        cb.sensitivity.prior_path(saved, factors=[2.0], progressbar=False)
    cb.write_report(saved, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "propensity" in text
    assert "× covariate" not in text
