import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import cutbayes as cb
from cutbayes.model.design import Design
from cutbayes.model.specification import Specification
from tests import studies
from tests.oracles import design

LINKS = {
    "continuous": sm.families.Gaussian(),
    "binary": sm.families.Binomial(),
    "count": sm.families.Poisson(),
}


def load(family="continuous", **changes):
    trial, external, arguments = studies.frames(family, **changes)
    return cb.load_study(trial, external, **arguments), np.r_[np.ones(len(trial)), external["w"]]


def reference(study, data, weights=None, outcome=None):
    """Standardized effects from statsmodels, and its fit."""
    offset = np.log(data["exposure"].to_numpy()) if "exposure" in data else None
    y = data["outcome"].to_numpy() if outcome is None else outcome
    fit = sm.GLM(y, design(data), LINKS[study.family], offset=offset, var_weights=weights).fit(
        tol=1e-13
    )
    means = [
        LINKS[study.family].fitted(design(study.trial.assign(arm=arm)) @ fit.params)
        for arm in ("control", "treated")
    ]
    return pd.Series(means[1] - means[0]).groupby(
        study.trial["subgroup"].to_numpy()
    ).mean().to_numpy(), fit


def effects(result, analysis="harmonized"):
    return result.summary(analysis)["estimate"].to_numpy()[:-1]


@pytest.mark.filterwarnings("ignore:The common_distortion check")
@pytest.mark.parametrize("family", LINKS)
def test_fits_agree_with_statsmodels(family):
    study, weights = load(family)
    result = studies.paper(study, weights="w")
    assert effects(result, "pooled") == pytest.approx(reference(study, study.data)[0], abs=1e-8)
    assert effects(result, "weighted") == pytest.approx(
        reference(study, study.data, weights)[0], abs=1e-8
    )
    assert effects(result, "trial_only") == pytest.approx(
        reference(study, study.trial)[0], abs=1e-8
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", LINKS)
def test_bias_matrix_is_the_derivative_of_the_limiting_fit(family, weighted):
    study, weights = load(family)
    data = study.data
    eta = design(data) @ reference(study, study.trial)[1].params
    marks = design(data)[:, :3] * (data["source"] != "trial").to_numpy()[:, None]

    def limit(delta):
        mean = LINKS[family].fitted(eta + marks @ delta) * np.asarray(data.get("exposure", 1))
        return reference(study, data, weights if weighted else None, mean)[0]

    numeric = np.column_stack([(limit(step) - limit(-step)) / 2e-4 for step in 1e-4 * np.eye(3)])
    of_study = Design.of(
        study, Specification(borrowing="pooled", weights="w" if weighted else None)
    )
    assert of_study.aligned_at_trial.bias_matrix[0] == pytest.approx(numeric, abs=1e-7)


@pytest.mark.filterwarnings(
    "ignore:The (common_distortion|covariate_model|overlap|residual_bias) check"
)
@pytest.mark.parametrize(
    ("outcome", "family", "digits", "overall", "table"),
    [
        (
            "re78",
            "continuous",
            0.005,
            1643.17,
            [[3008.99, 1188.84], [1515.85, -405.81], [2690.76, 1351.16], [3195.88, 1210.37]],
        ),
        (
            "employed",
            "binary",
            0.00005,
            0.1091,
            [[0.1452, 0.0907], [0.1214, -0.0378], [0.1947, 0.0852], [0.2377, 0.0732]],
        ),
    ],
)
def test_nsw_reference_values(outcome, family, digits, overall, table):
    study = studies.nsw(outcome, family)
    bias, variance = (
        studies.paper(study, primary="adjusted", direction=d, interval="analytic")
        for d in ("bias", "variance")
    )
    found = [effects(bias, "trial_only"), effects(bias, "pooled"), effects(variance), effects(bias)]
    assert np.array(found) == pytest.approx(np.array(table), abs=digits)
    assert bias.summary().loc["Overall", "estimate"] == pytest.approx(overall, abs=digits)
    if family == "continuous":
        assert bias.summary().loc["Overall", "se"] == pytest.approx(632.16, abs=digits)


def test_propensity_weights_are_scaled_odds():
    study = load()[0]
    data = study.data
    in_trial = (data["source"] == "trial").to_numpy()
    odds = np.exp(
        sm.Logit(in_trial, design(data)[:, [0, 1, 2, 6]]).fit(disp=0, tol=1e-12).fittedvalues
    )
    weights = np.where(in_trial, 1, odds / odds[~in_trial].max())
    result = studies.paper(study, weights="propensity")
    assert effects(result, "weighted") == pytest.approx(
        reference(study, data, weights)[0], abs=1e-8
    )
    own = weights[~in_trial & (data["subgroup"] == "1")]
    assert result.borrowed().loc["1", "effective"] == pytest.approx(own.sum() ** 2 / (own @ own))


def test_matching_balances_within_subgroups_whatever_the_row_order():
    trial, external, arguments = studies.frames(n_external=[900, 900, 20], covariate_shift=1)
    external["x1"] = external["x1"].round(1)
    result, shuffled = (
        studies.paper(cb.load_study(trial, e, **arguments), weights="matching")
        for e in (external, external[::-1])
    )
    assert effects(result) == pytest.approx(effects(shuffled), abs=1e-9)
    assert (result.borrowed()["weighted"] <= np.array([70, 80, 20]) + 1e-9).all()
    before, after = result.balance().iloc[0]
    assert abs(after) < 0.3 < 0.8 < before


@pytest.mark.filterwarnings("ignore:The (common_distortion|residual_bias) check")
@pytest.mark.parametrize("direction", ["bias", "variance"])
@pytest.mark.parametrize("family", LINKS)
def test_doubling_a_weight_is_listing_the_patient_twice(family, direction):
    trial, external, arguments = studies.frames(family)
    doubled = studies.paper(
        cb.load_study(trial, external.assign(w=2), **arguments), weights="w", direction=direction
    )
    twice = studies.paper(
        cb.load_study(trial, pd.concat([external] * 2), **arguments), direction=direction
    )
    assert effects(doubled) == pytest.approx(effects(twice), abs=1e-8)
    assert (doubled.summary("weighted")["se"] > twice.summary("weighted")["se"]).all()


@pytest.mark.filterwarnings("ignore:The .* check")  # of so many trials, some warn by chance
@settings(max_examples=15)
@given(
    st.integers(0, 1000),
    st.floats(0, 1),
    st.sampled_from([1e-4, 1e6]),
    st.sampled_from(["bias", "variance", "identity"]),
)
def test_order_and_units_change_nothing_else(seed, fraction, unit, direction):
    trial, external, arguments = studies.frames(seed=seed)
    plain = studies.paper(
        cb.load_study(trial, external, **arguments), fraction=fraction, direction=direction
    ).summary()
    trial["subgroup"] = pd.Categorical(trial["subgroup"], ["3", "1", "2"])
    scaled = (part.assign(outcome=part["outcome"] * unit) for part in (trial, external))
    moved = studies.paper(
        cb.load_study(*scaled, **arguments), fraction=fraction, direction=direction
    ).summary()
    assert list(moved.index) == ["3", "1", "2", "Overall"]
    assert moved.loc[plain.index].to_numpy() / unit == pytest.approx(
        plain.to_numpy(), rel=1e-7, abs=1e-9
    )


def test_a_known_distortion_equals_removing_it_from_the_data():
    trial, external, arguments = studies.frames()
    offset = studies.paper(cb.load_study(trial, external, **arguments), distortion={"2": 0.7})
    external["outcome"] -= 0.7 * (external["subgroup"] == "2")
    pd.testing.assert_frame_equal(
        offset.summary(), studies.paper(cb.load_study(trial, external, **arguments)).summary()
    )


def test_a_cell_without_events_has_a_risk_of_zero_and_warns():
    study = studies.from_cells(
        "binary", [[20, 30], [20, 30], [50, 50]], events=[[5, 9], [0, 30], [10, 20]]
    )
    with pytest.warns(cb.CutBayesWarning, match=r"No events in '1 \(treated\)'"):
        result = studies.paper(study)
    assert effects(result, "trial_only") == pytest.approx([-0.25, 0.7], abs=1e-9)
    assert (
        result.summary("trial_only")["se"].iloc[:2] > np.sqrt([0.25 * 0.75 / 19, 0.3 * 0.7 / 29])
    ).all()


@pytest.mark.filterwarnings("ignore:The common_distortion check")
def test_a_separating_covariate_gives_bounded_effects_and_warns():
    trial, external, arguments = studies.frames("binary")
    separated = (part.assign(outcome=part["x1"] > 0) for part in (trial, external))
    with pytest.warns(cb.CutBayesWarning, match="'x1' separates"):
        result = studies.paper(cb.load_study(*separated, **arguments))
    assert np.abs(result.summary()["estimate"]).max() < 1


def test_estimate_does_not_import_pymc():
    code = (
        "import sys, cutbayes as cb; "
        "result = cb.estimate(cb.example_study()); assert 'xarray' not in sys.modules; "
        "cb.sensitivity.tipping_point(result); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"pymc", "pytensor", "arviz", "matplotlib"} & set(loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "bais"}, "Did you mean 'bias'"),
        ({"primary": cb.Primary(0.1, 0.05, estimand="risk difference")}, "interval='cut'"),
        (
            {"primary": cb.Primary(0.7, 0.1, estimand="hazard ratio"), "interval": "cut"},
            "risk_difference",
        ),
        (
            {"primary": cb.Primary(10, 5, estimand="risk_difference"), "interval": "cut"},
            "divided by 100",
        ),
        ({"weights": "propensty"}, "no column 'propensty'"),
        ({"distortion": {"nobody": 1}}, "the subgroups are"),
        ({"noise_sd": 1.0}, "continuous"),
        ({"censoring": "impute"}, "survival"),
        ({"estimator": lambda study: 0.0}, "one effect per subgroup"),
    ],
)
def test_refusals(example, options, message):
    with pytest.raises(cb.InputError, match=message):
        studies.paper(example, **options)
