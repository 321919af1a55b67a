"""Each check fails when it should, and passes when it should."""

import numpy as np
import pymc as pm
import pytest
from scipy import signal

from cutbayes.modular.first_stage import conflict
from cutbayes.modular.second_stage import Mixing
from tests.modular.cases import LIMIT, Y, Z, biased, biased_exactly, flagged, sample


def judged(rho=0.0, start=0.0, stuck=0, diverging=0.0):
    """The statuses for 2,000 copies whose target is N(0, 1), and whose chains are AR(1)."""
    rng = np.random.default_rng(0)
    side = rng.choice([-1.0, 1.0], (2000, 1))
    steps = rng.normal(0, np.sqrt(1 - rho**2), (2000, 20, 1))
    steps[:, 0] = rng.standard_normal((2000, 1)) + start * side
    z = signal.lfilter([1], [1, -rho], steps, axis=1)
    z[:stuck] = 1.0
    trace = {"z": z, "gradient": -z, "logp": -(z[..., 0] ** 2) / 2, "side": side}
    mixing = Mixing(2000, 1)
    with np.errstate(all="ignore"):
        mixing.record(
            np.arange(2000), np.zeros((2000, 1)), trace | {"diverging": np.array(diverging)}
        )
    return *(check.status for check in mixing.checks(1.0, False)), len(mixing.to_repeat())


@pytest.mark.parametrize(
    ("flaw", "expected"),
    [
        ({}, ("ok", "ok", 0)),
        ({"stuck": 1}, ("warn", "ok", 1)),
        ({"stuck": 100}, ("fail", "ok", 2000)),
        ({"rho": 0.95}, ("fail", "ok", 2000)),
        ({"diverging": 0.9}, ("warn", "ok", 2000)),
        ({"start": 0.5}, ("ok", "fail", 2000)),
    ],
)
def test_the_checks_on_the_copies(flaw, expected):
    assert judged(**flaw) == expected


def test_conflict_is_rare_when_the_model_is_right_and_usual_when_it_is_not():
    rng = np.random.default_rng(0)

    def alarms(bias, trials):
        count = 0
        for _ in range(trials):
            data = {"z": rng.normal(0, 2, 25), "y": rng.normal(bias + rng.normal(0, 0.5), 1, 50)}
            cut, bayes = (
                rng.normal(mean[0], np.sqrt(cov[0, 0]), (4, 100, 1))
                for mean, cov in (biased_exactly(eta, **data) for eta in (0, 1))
            )
            count += conflict(cut, bayes).status == "warn"
        return count

    assert alarms(0, 300) < 3 + LIMIT * np.sqrt(3)
    assert alarms(4, 20) == 20


def test_a_conflict_raises_a_warning():
    result = sample(biased(Y + 3), draws=500)
    assert flagged(result) == {"conflict": "warn"}
    assert "The modules disagree" in result.checks().loc["conflict", "message"]


def test_too_short_a_first_stage_fails():
    assert flagged(sample(biased(), draws=20, chains=1))["convergence"] == "fail"


@pytest.mark.slow
def test_separate_modes_fail_in_either_stage():
    with pm.Model() as model:
        phi, theta = pm.Normal("phi"), pm.Normal("theta", 0, 3)
        pm.Normal("z", phi, 2, observed=Z)
        pm.Normal("y", phi + theta**2, observed=Y + 5)
    assert flagged(sample(model, draws=200))["second_stage_convergence"] == "fail"
    assert flagged(sample(model, draws=200, eta=1))["modes"] == "fail"


def test_chains_that_fail_on_the_first_copies_are_not_run_on_the_rest(monkeypatch):
    monkeypatch.setattr("cutbayes.modular.second_stage.LARGEST_GRADIENT", 0.0)
    check = sample(biased(), draws=100).checks().loc["second_stage_convergence"]
    assert check["status"] == "fail"
    assert "abandoned" in check["message"]
