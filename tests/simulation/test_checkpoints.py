import json
from dataclasses import fields, replace
from functools import partial

import pytest
import xarray as xr

import cutbayes as cb

pytestmark = pytest.mark.filterwarnings("ignore:With one subgroup")
SIZES = {"n_control": 20, "n_treated": 20, "n_external": 20, "covariate_effect": [0.2]}
# An argument of `Scenario`, a family that takes it, and another value.
CHANGES = {
    "family": ("binary", "count"),
    "n_control": ("binary", 21),
    "n_treated": ("binary", 21),
    "n_external": ("binary", {"registry": 20}),
    "effect": ("binary", 0.1),
    "baseline": ("binary", 0.1),
    "distortion": ("binary", 0.1),
    "n_subgroups": ("binary", 2),
    "subgroups": ("binary", ["all"]),
    "covariate_effect": ("binary", [0.3]),
    "covariate_shift": ("binary", 0.1),
    "fixed_covariates": ("binary", True),
    "randomization": ("binary", "simple"),
    "noise_sd": ("continuous", 2.0),
    "dispersion": ("count", 0.5),
    "exposure": ("count", 2.0),
    "horizon": ("survival", 2.0),
    "estimand": ("survival", "rmst"),
    "censoring_rate": ("survival", 0.1),
    "hazard_shape": ("survival", 2.0),
    "control_mean": ("binary", 0.3),
    "control_median": ("survival", 2.0),
    "hazard_ratio": ("survival", 0.7),
    "accrual": ("survival", 3.0),
    "follow_up": ("survival", 1.2),
    "higher_is_better": ("binary", False),
    "factors": ("binary", {"a": {0: 1, 1: 1}, "b": {0: 1, 1: 1}}),
    "levels": ("ordinal", [1, 2, 4]),
    "control_shares": ("ordinal", [1, 2, 1]),
    "odds_ratio": ("ordinal", 2.0),
    "cluster_size": ("count", 3),
    "cluster_cv": ("count", 0.3),
    "icc": ("count", 0.2),
    "visits": ("continuous", 3),
    "visit_correlation": ("continuous", 0.2),
    "dropout": ("continuous", 0.2),
}
NEEDED = {
    "survival": {"horizon": 1.0},
    "ordinal": {"control_shares": [1, 1, 1]},
    "count": {"cluster_size": 2, "icc": 0.1},
    "continuous": {"visits": 2, "visit_correlation": 0.5},
}


@pytest.fixture
def simulate(tmp_path):
    return partial(cb.simulate, methods="bd", n_sim=2, checkpoint=tmp_path, progressbar=False)


@pytest.mark.parametrize("name", [f.name for f in fields(cb.Scenario) if f.name != "eligible"])
def test_a_checkpoint_notices_every_argument_of_a_scenario(name, simulate):
    """But for the share who are eligible, which changes no trial."""
    family, value = CHANGES[name]
    scenario = cb.Scenario(family=family, **SIZES | NEEDED.get(family, {}))
    simulate = partial(simulate, methods="trial_only")
    simulate(scenario)
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        simulate(replace(scenario, **{name: value}))


@pytest.mark.parametrize(
    "change",
    [
        {"analysis": "pooled"},
        {"weights": "propensity"},
        {"direction": "variance"},
        {"lam": 1.0},
        {"fraction": 0.5},
        {"interval": "analytic"},
        {"primary": "adjusted"},
        {"noise_sd": "common"},
        {"n_bootstrap": 50},
    ],
    ids=str,
)
def test_a_checkpoint_notices_every_argument_of_a_method(change, simulate):
    scenario = cb.Scenario(family="continuous", **SIZES)
    simulate(scenario, methods={"own": {}})
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        simulate(scenario, methods={"own": change})


def rewrite_manifest(folder, drop=None, **changes):
    manifest = folder / "cutbayes-checkpoint.json"
    record = json.loads(manifest.read_text()) | changes
    manifest.write_text(json.dumps({key: part for key, part in record.items() if key != drop}))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.parametrize("older", [{}, {"format_version": 2, "drop": "settings"}], ids=str)
def test_an_earlier_releases_trials_are_read_but_never_mixed(older, simulate, tmp_path):
    scenario, default = cb.Scenario(family="continuous", **SIZES), [1.0]
    run = partial(simulate, methods={"own": lambda study: default}, cores=1)
    then = run(scenario)
    rewrite_manifest(tmp_path, cutbayes="0.0.1", **older)
    default[0] = 2.0
    with pytest.warns(cb.CutBayesWarning, match="cutbayes 0.0.1.*stored results"):
        assert run(scenario).equals(then)
    for other in (
        {"scenarios": replace(scenario, effect=0.5)},
        {"scenarios": scenario, "rule": cb.Rule()},
    ):
        with pytest.raises(cb.InputError, match="belongs to a run with other"):
            run(**other)
    (tmp_path / "task-1.npz").unlink()
    before = contents(tmp_path)
    with pytest.raises(cb.InputError, match="analysed in two ways"):
        run(scenario)
    assert contents(tmp_path) == before
    default[0] = 1.0
    xr.testing.assert_identical(run(scenario), then)


@pytest.mark.parametrize("change", [{"distortion": 0.1}, {"n_control": 21}, {"n_sim": 3}], ids=str)
def test_a_folder_without_settings_is_known_by_its_trials(change, simulate, tmp_path):
    run = partial(simulate, methods=["pooled"])
    scenario = cb.Scenario(family="continuous", **SIZES)
    then = run(scenario)
    rewrite_manifest(tmp_path, format_version=2, drop="settings")
    xr.testing.assert_identical(run(scenario), then)
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        run(scenario, **change) if "n_sim" in change else run(replace(scenario, **change))


def test_the_stages_of_a_search_are_not_analysed_in_two_ways(tmp_path):
    scenario = cb.Scenario(family="continuous", effect=[1, 1], **SIZES)
    options = {"subgroup": 1, "n_sim": 40, "random_seed": 0, "progressbar": False}
    search = partial(cb.sample_size, scenario, checkpoint=tmp_path, **options)
    search(method={"lam": 1.0})
    for manifest in tmp_path.rglob("*.json"):
        rewrite_manifest(manifest.parent, format_version=2, drop="settings")
    with pytest.warns(cb.CutBayesWarning, match="stored results"):
        search(method={"lam": 2.0})
    for task in tmp_path.glob("drift-*/*.npz"):
        task.unlink()
    with pytest.raises(cb.InputError, match="analysed in two ways"):
        search(method={"lam": 2.0})


def test_a_checkpoint_from_a_later_release_is_refused(simulate, tmp_path):
    scenario = cb.Scenario(family="binary", **SIZES)
    simulate(scenario)
    rewrite_manifest(tmp_path, format_version=5)
    with pytest.raises(cb.InputError, match=r"format version 5.* Upgrade"):
        simulate(scenario)
