"""`borrowing="robust"`, against the exact mixture and through everything that takes a fit."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import cutbayes as cb
from cutbayes.model.specification import Specification
from cutbayes.sampling import spike
from cutbayes.workflow.analysts import Analysts
from tests import studies
from tests.mixture import RobustCut, cell_means
from tests.oracles import assert_within

pytestmark = pytest.mark.filterwarnings("ignore:The conflict check warns")
CONJUGATE = {"noise_sd": 1.0, "priors": cb.Priors.vague()}
ON_DRAWS = ["convergence", "conditioning"]


def robust_fit(study, **options):
    return studies.quiet_fit(study, borrowing="robust", **options)


def departing(size, family="continuous", **changes):
    options = studies.GLIOBLASTOMA | studies.FAMILY_OPTIONS[family]
    options["distortion"] = [0.3 + size, 0.3, 0.3, 0.3]
    return cb.Scenario(family=family, **options | changes).draw(0)


def exact_for(study):
    return RobustCut(
        study.counts.to_numpy().T, cell_means(study), study.trial["outcome"].std(ddof=0)
    )


def assert_exact(fit):
    exact, table, departures = exact_for(fit.study), fit.summary()[:-1], fit.departures()
    expected = {
        "mean": exact.mean(),
        "lower": exact.quantile(0.025),
        "upper": exact.quantile(0.975),
    }
    for column, values in expected.items():
        assert_within(table[column], values[0], table[f"mcse_{column}"].to_numpy())
    # A share of 4,000 draws that is 0 or 1 has no estimated error, and moves in steps of 1/4,000.
    error = np.maximum(departures["mcse"].to_numpy(), 1 / 4000)
    assert_within(departures["probability"], exact.departures()[0], error)
    assert fit.checks().loc[ON_DRAWS, "status"].eq("ok").all()


@pytest.fixture(scope="module")
def fit():
    return robust_fit(departing(2), **CONJUGATE)


@pytest.mark.parametrize("size", [0, 1, 5])
def test_matches_the_exact_mixture(size):
    assert_exact(robust_fit(departing(size), **CONJUGATE))


def test_matches_it_at_two_sds_and_finds_the_departure(fit):
    assert_exact(fit)
    assert fit.departures()["probability"].idxmax() == ("external", "1")
    assert not fit.flagged


def test_two_camps_of_subgroups_are_weighed_rightly():
    """Either pair may be the one that departs, and NUTS alone seldom crosses between them."""
    study = departing(0, n_control=150, n_external=5000, distortion=[0, 0, 1, 1])
    assert_exact(robust_fit(study, **CONJUGATE))


@pytest.mark.slow
@pytest.mark.parametrize("longest", [spike.LONGEST, 0], ids=["with jumps", "NUTS alone"])
def test_matches_it_for_two_sources(longest, monkeypatch):
    monkeypatch.setattr(spike, "LONGEST", longest)
    sources = {"n_external": {"a": 80, "b": [30, 60, 90, 20]}}
    study = departing(0, **sources, distortion={"a": [0.7, 0, 0, 0], "b": -0.5})
    assert_exact(robust_fit(study, **CONJUGATE))


def test_the_overall_row_is_that_of_any_other_borrowing(fit):
    with pytest.warns(cb.CutBayesWarning, match="borrowing='adaptive'"):
        shared = studies.quiet_fit(fit.study, borrowing="shared_shift", **CONJUGATE)
    assert shared.summary().loc["Overall"].equals(fit.summary().loc["Overall"])
    with pytest.raises(cb.InputError, match="'robust'"):
        shared.departures()


def test_a_saved_fit_keeps_its_departures_and_writes_a_report(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    saved = cb.load_fit(tmp_path / "fit.nc")
    assert saved.departures().equals(fit.departures())
    cb.write_report(saved, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "a prior probability of one half" in text


def test_a_subgroup_that_a_source_lacks_has_no_probability():
    table = robust_fit(departing(0, n_external=[80, 0, 80, 80]), **CONJUGATE).departures()
    assert table["probability"].isna().tolist() == [False, True, False, False]


def slab(x):
    return 0.9 * stats.norm.cdf(x) + 0.1 * stats.norm.cdf(x / 5)


def test_the_prior_is_half_none_and_half_the_slab(in_python):
    study = departing(0)
    _, model = cb.build_models(study, borrowing="robust", priors=cb.Priors(departure=2))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        latent, drawn = pm.draw(
            [model["departure_latent"], model["departure"]], 1000, random_seed=1
        )
    assert_within((drawn == 0).mean(), 0.5, 0.5 / np.sqrt(drawn.size))
    sd = 2 * study.trial["outcome"].std(ddof=0)
    assert stats.kstest(drawn[drawn != 0] / sd, slab).pvalue > 1e-4
    grid = np.linspace(-30, 30, 15000)
    density = np.exp(pm.logp(model["departure_latent"], grid[:, None, None]).eval()[:, 0, 0])
    below = np.cumsum(density) * (grid[1] - grid[0])
    assert below[-1] == pytest.approx(1, abs=1e-4)
    assert stats.kstest(np.interp(latent.ravel(), grid, below), "uniform").pvalue > 1e-4


def test_overlapping_factors_are_refused():
    trial, external, arguments = studies.frames()
    arguments |= {"subgroup": None, "factors": ["subgroup", "x1"], "cuts": {"x1": [0]}}
    with pytest.raises(cb.InputError, match="do not overlap"):
        robust_fit(cb.load_study(trial, external, **arguments | {"covariates": []}))


@pytest.mark.slow
def test_a_tipping_point_is_found_on_a_curve_that_turns_back():
    study = studies.noise_free(studies.GLIOBLASTOMA)
    sizes, extras = study.counts.to_numpy().T, np.linspace(-2, 2, 401)
    means = cell_means(study) - extras[:, None, None] * np.outer([0, 0, 1], [1, 0, 0, 0])
    lower = RobustCut(sizes, means).quantile(0.025)[:, 0]
    threshold = lower[200] - 0.1
    assert lower[0] > lower.min() + 0.02  # it does turn back
    fit = robust_fit(study, **CONJUGATE)
    found = cb.sensitivity.tipping_point(fit, subgroups="1", threshold=threshold, progressbar=False)
    error = fit.summary().loc["1", "mcse_lower"]
    assert_within(np.interp(found["tipping_point"], extras, lower), threshold, error)
    assert -0.7 < found["tipping_point"].item() < 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binary", "count", "survival"])
def test_the_other_families_converge_and_give_way(family):
    sizes = {"n_control": 40, "n_treated": 15, "n_external": 40}
    fit = robust_fit(departing(-2.5, family, **sizes, covariate_effect=[0.3]))
    assert not fit.flagged
    probability = fit.departures()["probability"].to_numpy()
    assert probability[0] > 0.9 > probability[1:].max()
    cut, alone = fit.summary(), fit.summary("trial_only")
    assert ((cut["lower"] < alone["mean"]) & (alone["mean"] < cut["upper"])).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (overlap|covariate_model) check warns")
def test_nsw_with_four_subgroups_keeps_the_trials_own_estimates():
    fit = robust_fit(studies.nsw_four(), slopes="common")
    assert fit.checks().loc[ON_DRAWS, "status"].eq("ok").all()
    cut, alone = fit.summary(), fit.summary("trial_only")
    assert ((cut["lower"] < alone["mean"]) & (alone["mean"] < cut["upper"])).all()
    assert cut.loc["0 / True", "lower"] < 1937 < cut.loc["0 / True", "upper"]
    # Those with no earnings look quite unlike those with some, and either camp may be departing.
    assert fit.departures()["probability"].max() > 0.75


def test_a_row_in_line_need_not_depart_where_the_draws_are_widened():
    fit = robust_fit(departing(3, covariate_effect=[0.3]))
    probability = fit.departures()["probability"].to_numpy()
    assert probability[0] > 0.9 > probability[1:].max()


def test_draws_are_widened_though_a_departure_never_leaves_zero():
    study = departing(0, covariate_effect=[0.3])
    analyst = Analysts(
        study, Specification(borrowing="robust", noise_sd="varying").checked(study)
    ).second
    size = sum(term.size for term in analyst.regression.terms)
    draws = np.random.default_rng(0).normal(0, 0.1, (1, 200, 1, size))
    span = analyst.regression.slices["departure"]
    draws[..., span] = 0
    wider = analyst.widened(draws)
    assert np.isfinite(wider).all()
    assert not wider[..., span].any()
