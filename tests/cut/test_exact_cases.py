"""`cut_models` against cut distributions computed by convolution on a grid."""

from dataclasses import replace

import numpy as np
import pytest

import cutbayes as cb
from cutbayes.progress import Progress
from cutbayes.workflow.custom_models import cut_pair
from models import beta_binomial
from tests.oracles import assert_within, beta_binomial_cut_on_grid

SIZES, TRIAL = beta_binomial.PATIENTS, beta_binomial.RESPONDERS[:2].tolist()
# Responders and patients: trial controls, treated and external controls, by subgroup.
CASES = {
    "mild": ([*TRIAL, [67, 94, 89, 130]], SIZES),
    "moderate": ([*TRIAL, [33, 62, 64, 104]], SIZES),
    "severe": ([*TRIAL, [15, 25, 30, 78]], SIZES),
    "rare": (
        [[1, 2, 0, 1], [3, 0, 2, 4], [30, 31, 9, 14]],
        [[30, 25, 10, 15], [30, 25, 10, 15], [200, 150, 90, 60]],
    ),
    "ceiling": (
        [[6, 9, 13, 14], [9, 12, 15, 15], [210, 250, 290, 297]],
        [[15] * 4, [15] * 4, [300] * 4],
    ),
}


@pytest.fixture(scope="module")
def moderate():
    models = (
        build(beta_binomial.RESPONDERS, SIZES)
        for build in (beta_binomial.analyst1, beta_binomial.analyst2)
    )
    prevalence = {"D": 0.23, "C": 0.10, "B": 0.47, "A": 0.20}
    return cb.cut_models(*models, prevalence, draws=4000, random_seed=0, progressbar=False)


def repeats(fit, case, seeds):
    """The compiled pair on another case's counts."""
    responders, patients = map(np.array, CASES[case])
    data = {"responders": responders, "patients": patients}
    data |= {f"arm_{name}": counts[:2].sum(axis=1) for name, counts in data.items()}
    pair, prevalence = fit.models.with_data(data), patients[:2].sum(axis=0) / patients[:2].sum()
    samplings = (replace(pair.sampling, random_seed=seed) for seed in seeds)
    pairs = (replace(pair, prevalence=prevalence, sampling=each) for each in samplings)
    return [cut_pair(each, fit.model, fit.settings, None, Progress(False)) for each in pairs]


@pytest.mark.parametrize("case", CASES)
def test_matches_the_exact_cut(moderate, case):
    fits, exact = repeats(moderate, case, range(4)), beta_binomial_cut_on_grid(*CASES[case])
    table = sum(fit.summary()[:-1] for fit in fits) / len(fits)
    errors = np.abs(table[["mean", "sd", "lower", "upper"]].to_numpy() - exact) / exact[:, [1]]
    assert errors[:, :2].max() < 0.05
    assert errors[:, 2:].max() < 0.15
    assert_within(table["mean"], exact[:, 0], table["mcse_mean"] / np.sqrt(len(fits)))
    assert all(fit.checks().loc["conditioning", "status"] == "ok" for fit in fits)


def test_every_average_is_a_draw_of_analyst_1(moderate):
    posterior = moderate.idata.posterior
    assert moderate.subgroups == ("A", "B", "C", "D")
    assert posterior["theta"].values @ [0.2, 0.47, 0.1, 0.23] == pytest.approx(
        posterior["overall"].values, abs=1e-14
    )
    assert np.array_equal(
        np.sort(posterior["overall"], axis=None),
        np.sort(moderate.analyst1.posterior["theta"], axis=None),
    )
    assert posterior["p"].dims == ("chain", "draw", "arm", "subgroup")


def test_a_linear_shift_says_that_it_extrapolates(moderate):
    with pytest.warns(cb.CutBayesWarning, match="extrapolates"):
        cb.cut_draws(moderate.analyst1, moderate.analyst2, moderate.prevalence)


def test_sweep_changes_data_and_keeps_analyst_1(moderate):
    responders = [CASES[case][0] for case in ("mild", "severe")]
    swept = cb.sensitivity.sweep(moderate, {"responders": responders}, progressbar=False)
    exact = np.array([beta_binomial_cut_on_grid(*CASES[case]) for case in ("mild", "severe")])
    assert np.abs((swept["estimate"].values[:, :-1] - exact[..., 0]) / exact[..., 1]).max() < 0.05
    assert (
        swept["estimate"].sel(subgroup="Overall") == moderate.summary().loc["Overall", "mean"]
    ).all()
    assert len(cb.plot_sensitivity(swept)) == 5


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"prior_cont": [1]}, "Did you mean 'prior_count'"),
        ({"patients": [[1, 2]]}, "keep its shape"),
        ({"patients": [50.5]}, "truncated"),
    ],
)
def test_sweep_refuses_values_that_the_compiled_model_would_misread(moderate, values, message):
    with pytest.raises(cb.InputError, match=message):
        cb.sensitivity.sweep(moderate, values)
