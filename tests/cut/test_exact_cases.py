"""`cut_models` against cut distributions computed by convolution on a grid."""

from dataclasses import replace

import numpy as np
import pytest

import cutbayes as cb
from cutbayes.progress import Progress
from cutbayes.workflow.own_models import cut_pair
from models import beta_binomial
from tests.oracles import assert_within

SIZES, TRIAL = beta_binomial.PATIENTS, beta_binomial.RESPONDERS[:2].tolist()
# Responders, patients, and each subgroup's mean, sd, 2.5% and 97.5% quantile.
CASES = {
    "mild": (
        [*TRIAL, [67, 94, 89, 130]],
        SIZES,
        [
            [0.0552, 0.1046, -0.1428, 0.2641],
            [0.2523, 0.0803, 0.0906, 0.4048],
            [0.0212, 0.0939, -0.1847, 0.1816],
            [0.0539, 0.0472, -0.0490, 0.1382],
        ],
    ),
    "moderate": (
        [*TRIAL, [33, 62, 64, 104]],
        SIZES,
        [
            [0.0777, 0.0828, -0.0740, 0.2497],
            [0.1938, 0.0832, 0.0314, 0.3565],
            [0.0931, 0.1179, -0.1505, 0.3058],
            [0.1226, 0.0724, -0.0374, 0.2460],
        ],
    ),
    "severe": (
        [*TRIAL, [15, 25, 30, 78]],
        SIZES,
        [
            [0.0802, 0.0653, -0.0394, 0.2166],
            [0.1753, 0.0764, 0.0289, 0.3281],
            [0.2119, 0.1246, -0.0261, 0.4573],
            [0.1066, 0.1047, -0.1062, 0.2978],
        ],
    ),
    "rare": (
        [[1, 2, 0, 1], [3, 0, 2, 4], [30, 31, 9, 14]],
        [[30, 25, 10, 15], [30, 25, 10, 15], [200, 150, 90, 60]],
        [
            [0.0719, 0.0819, -0.0702, 0.2465],
            [-0.1159, 0.0640, -0.2118, 0.0401],
            [0.2481, 0.1416, -0.0030, 0.5374],
            [0.2092, 0.1263, -0.0322, 0.4573],
        ],
    ),
    "ceiling": (
        [[6, 9, 13, 14], [9, 12, 15, 15], [210, 250, 290, 297]],
        [[15] * 4, [15] * 4, [300] * 4],
        [
            [0.3062, 0.1410, -0.0131, 0.5287],
            [0.1998, 0.1033, -0.0126, 0.3951],
            [0.0575, 0.0470, -0.0225, 0.1744],
            [0.0171, 0.0338, -0.0481, 0.0959],
        ],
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
    responders, patients = map(np.array, CASES[case][:2])
    data = {"responders": responders, "patients": patients}
    data |= {f"arm_{name}": counts[:2].sum(axis=1) for name, counts in data.items()}
    pair, prevalence = fit.models.with_data(data), patients[:2].sum(axis=0) / patients[:2].sum()
    configs = (replace(fit.config, random_seed=seed) for seed in seeds)
    return [cut_pair(pair, c, prevalence, fit.subgroups, None, Progress(False)) for c in configs]


@pytest.mark.parametrize("case", CASES)
def test_matches_the_exact_cut(moderate, case):
    fits, exact = repeats(moderate, case, range(4)), np.array(CASES[case][2])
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
    exact = np.array([CASES[case][2] for case in ("mild", "severe")])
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
