import json
from dataclasses import dataclass, fields, replace
from functools import partial

import pytest

import cutbayes as cb
from cutbayes.simulation.identity import fingerprint_of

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
}


@pytest.fixture
def simulate(tmp_path):
    return partial(cb.simulate, methods="bd", n_sim=2, checkpoint=tmp_path, progressbar=False)


@pytest.mark.parametrize("name", [field.name for field in fields(cb.Scenario)])
def test_a_checkpoint_notices_every_argument_of_a_scenario(name, simulate):
    family, value = CHANGES[name]
    scenario = cb.Scenario(family=family, horizon=1.0 if family == "survival" else None, **SIZES)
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


@pytest.mark.parametrize("version", [1, 2])
def test_a_later_argument_counts_only_when_it_is_used(version):
    @dataclass(frozen=True, kw_only=True)
    class Priors(cb.Priors):
        __module__ = cb.Priors.__module__
        later: float = 1.0

    assert fingerprint_of(Priors(), version) == fingerprint_of(cb.Priors(), version)
    assert fingerprint_of(Priors(later=2.0), version) != fingerprint_of(cb.Priors(), version)


def test_a_checkpoint_from_a_later_release_is_refused(simulate, tmp_path):
    scenario = cb.Scenario(family="binary", **SIZES)
    simulate(scenario)
    manifest = tmp_path / "cutbayes-checkpoint.json"
    record = json.loads(manifest.read_text())
    assert record["format_version"] == 2
    manifest.write_text(json.dumps(record | {"format_version": 3}))
    with pytest.raises(cb.InputError, match=r"format version 3.* Upgrade"):
        simulate(scenario)
