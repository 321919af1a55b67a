import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cutbayes as cb
from cutbayes.compat import groups_of, inference_data
from tests import studies

STORED = Path(__file__).with_name("stored")
TABLES = (
    "checks",
    "counts",
    "distortions",
    "borrowed",
    "balance",
    "subgroup_balance",
    "overlap",
    "contrasts",
)


@pytest.fixture(scope="module")
def saved(example_fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    example_fit.save(path)
    return path


def test_a_loaded_fit_is_the_same(example_fit, saved):
    loaded = cb.load_fit(saved)
    for analysis in example_fit.analyses:
        pd.testing.assert_frame_equal(
            loaded.summary(analysis), example_fit.summary(analysis), check_exact=True
        )
    for table in TABLES:
        pd.testing.assert_frame_equal(
            getattr(loaded, table)(), getattr(example_fit, table)(), check_exact=True
        )
    for name in ("idata", "analyst1", "analyst2"):
        assert type(getattr(loaded, name)) is type(getattr(example_fit, name))
        for group, data in groups_of(getattr(example_fit, name)).items():
            xr.testing.assert_equal(groups_of(getattr(loaded, name))[group], data)
    assert (loaded.settings, loaded.about, loaded.versions) == (
        example_fit.settings,
        example_fit.about,
        example_fit.versions,
    )
    pixels = [
        cb.plot_forest(fit).figure.canvas.print_to_buffer()[0] for fit in (loaded, example_fit)
    ]
    assert pixels[0] == pixels[1]


def test_format_version_1_still_opens(tmp_path):
    fit, expected = (
        cb.load_fit(STORED / "version-1.nc"),
        json.loads((STORED / "version-1.json").read_text()),
    )
    assert fit.subgroups == tuple(expected["subgroups"])
    assert fit.summary()[["mean", "sd", "lower", "upper"]].to_numpy() == pytest.approx(
        np.array(expected["summary"])
    )
    assert fit.checks()["status"].to_dict() == expected["checks"]
    cb.write_report(fit, tmp_path / "report.html")


def test_the_file_holds_nothing_per_patient(example, saved):
    def longest(value):
        parts = list(value.values()) if isinstance(value, dict) else value
        return max([len(parts), *map(longest, parts)]) if isinstance(parts, list) else 0

    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        assert (
            max(size for node in tree.leaves for dim, size in node.sizes.items() if dim != "draw")
            <= 4
        )
        assert longest(json.loads(tree.attrs["metadata"])) < len(example.trial) / 4


def test_a_users_per_patient_variables_are_not_saved(tmp_path):
    rng = np.random.default_rng(0)
    posterior = xr.Dataset(
        {
            "theta": (("chain", "draw", "k"), rng.normal(size=(2, 500, 2))),
            "mu": (("chain", "draw", "patient"), rng.normal(size=(2, 500, 9))),
        },
        {"patient": [f"secret-{n}" for n in range(9)]},
    )
    second = inference_data(
        {"posterior": posterior, "observed_data": xr.Dataset({"y": ("patient", np.arange(9.0))})}
    )
    fit = cb.cut_draws(rng.normal(size=1000), second, [0.5, 0.5])
    with pytest.warns(cb.CutBayesWarning, match="'mu', 'observed_data'"):
        fit.save(tmp_path / "fit.nc")
    assert b"secret" not in (tmp_path / "fit.nc").read_bytes()
    assert cb.load_fit(tmp_path / "fit.nc").summary().equals(fit.summary())


def test_refitting_needs_the_same_study(example, example_fit, saved):
    with pytest.raises(cb.InputError, match="study=study"):
        cb.sensitivity.borrowing_path(cb.load_fit(saved))
    with pytest.raises(cb.InputError, match="fingerprint differs in 'the data of trial'"):
        cb.load_fit(saved, study=cb.example_study(random_seed=1))
    path = cb.sensitivity.borrowing_path(
        cb.load_fit(saved, study=example), powers=[0.5], progressbar=False
    )
    assert np.array_equal(
        path["estimate"][0], studies.quiet_fit(example, power_prior=0.5).summary()["mean"]
    )


def test_bad_files_are_explained(saved, tmp_path):
    content, path = saved.read_bytes(), tmp_path / "bad.nc"
    with pytest.raises(cb.InputError, match="no saved fit"):
        cb.load_fit(path)
    middle = len(content) // 2
    for damaged in (
        content[:middle],
        b"subgroup,mean\n",
        b"",
        content[:middle] + bytes(50_000) + content[middle + 50_000 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(cb.InputError, match="truncated, damaged"):
            cb.load_fit(path)
    for attributes, message in (
        ({}, "not a saved cutbayes fit"),
        ({"format": "cutbayes.fit", "format_version": 99}, "newer cutbayes"),
    ):
        xr.Dataset(attrs=attributes).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(cb.InputError, match=message):
            cb.load_fit(path)


def test_an_interrupted_write_leaves_the_earlier_file(example_fit, tmp_path, monkeypatch):
    def interrupted(descriptor):
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_bytes(b"earlier")
    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        example_fit.save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.example
def test_a_write_that_fails_loses_nothing(saved, tmp_path):
    """In another process, since HDF5 answered a full disk with a segmentation fault."""
    script = f"""
import resource, signal, cutbayes as cb
fit = cb.load_fit({str(saved)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    fit.save({str(tmp_path / "fit.nc")!r})
except cb.CutBayesError as error:
    print(error, len(fit.summary()))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, check=True
    )
    assert "too large" in done.stdout
    assert done.stdout.endswith(" 5\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("key", ["prevalence", "subgroups"])
def test_altered_metadata_are_refused(version, key, saved, tmp_path):
    path = shutil.copy(STORED / "version-1.nc" if version == 1 else saved, tmp_path)
    with h5py.File(path, "r+") as file:
        metadata = json.loads(file.attrs["metadata"])
        first, second, *rest = metadata[key]
        altered = (
            [second, first, *rest] if key == "subgroups" else [first / 2, second + first / 2, *rest]
        )
        file.attrs["metadata"] = json.dumps(metadata | {key: altered})
    with pytest.raises(cb.InputError, match="damaged"):
        cb.load_fit(path)


def test_a_version_2_file_opens_whole(tmp_path):
    """Of synthetic survival data with two factors."""
    fit = cb.load_fit(STORED / "version-2.nc")
    expected = json.loads((STORED / "version-2.json").read_text())
    assert fit.observed()["events"].tolist() == expected.pop("events")
    for measure, means in expected.items():
        assert fit.summary(measure=measure)["mean"].tolist() == pytest.approx(means, rel=1e-12)
    cb.write_report(fit, tmp_path / "report.html", measure="hazard_ratio", sensitivity=[])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Marker: ≥ 0", "Survival curves", 'id="baseline"'))


def test_a_version_3_file_opens_whole(tmp_path):
    """Of synthetic data with three arms, competing risks and a smooth factor."""
    fit = cb.load_fit(STORED / "version-3.nc")
    expected = json.loads((STORED / "version-3.json").read_text())
    assert fit.conventional()["estimate"].tolist() == pytest.approx(expected.pop("conventional"))
    for measure, medians in expected.items():
        assert fit.summary(measure=measure)["median"].tolist() == pytest.approx(medians, rel=1e-12)
    assert cb.plot_modifier(fit, "x", treated=1) is not None


def test_a_version_4_file_opens_whole():
    """Of synthetic data with visits, a registry and the horseshoe."""
    fit = cb.load_fit(STORED / "version-4.nc")
    expected = json.loads((STORED / "version-4.json").read_text())
    assert fit.conventional()["estimate"].tolist() == pytest.approx(expected.pop("conventional"))
    assert fit.visits()["n"].tolist() == expected.pop("seen")
    for analysis, means in expected.items():
        assert fit.summary(analysis)["mean"].tolist() == pytest.approx(means, rel=1e-12)


def test_a_saved_fit_s_methods_give_the_prior_that_it_was_fitted_with(saved, monkeypatch):
    methods = cb.describe_methods(cb.load_fit(STORED / "version-4.nc"))
    assert "half-Cauchy with scale 0.03 times" in methods
    assert "whose model had a horseshoe with wider scales" in methods
    monkeypatch.setattr("cutbayes.model.terms.MODIFICATION_SD", 9.0)
    assert "covariate its scale is 0.7," in cb.describe_methods(cb.load_fit(saved))


def test_a_version_5_file_opens_whole():
    """Of a synthetic ordinal outcome, whose words it holds."""
    fit = cb.load_fit(STORED / "version-5.nc")
    expected = json.loads((STORED / "version-5.json").read_text())
    assert fit.summary(measure="win_odds")["median"].tolist() == pytest.approx(expected["win_odds"])
    methods = cb.describe_methods(fit, measure="odds_ratio")
    assert "The effect is the cumulative odds ratio of a higher level" in methods
    assert "each trial patient's likelihood is raised to the power" in methods


@pytest.mark.parametrize(
    "labels",
    [
        pd.interval_range(0, 2),
        pd.period_range("2020", periods=2, freq="Y"),
        pd.date_range("2020", periods=2, tz="UTC"),
        pd.CategoricalIndex(["a", "b"]),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        pd.Index([None, 1.5], dtype=object),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_cut_draws_saves_whatever_coordinates_it_accepts(labels, tmp_path):
    draws = np.random.default_rng(0).normal(size=(4, 500, 2))
    variables = {
        "theta": (("chain", "draw", "group"), draws),
        "other": (("chain", "draw", "level"), draws[::-1]),
    }
    second = inference_data(
        {"posterior": xr.Dataset(variables, {"group": labels, "level": labels})}
    )
    fit = cb.cut_draws(draws.mean(axis=-1), second, [0.5, 0.5])
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cb.load_fit(tmp_path / "fit.nc").summary(), fit.summary())
