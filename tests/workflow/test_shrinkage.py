"""Shrinkage without a sampler, and the quick samplers of a large trial, against sampling."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from benchmarks import designs, ten_factors
from cutbayes.model import scales
from cutbayes.model.terms import Part
from cutbayes.sampling import rotation
from cutbayes.workflow import quadratic
from tests import studies
from tests.oracles import assert_within

SIZES = (2, 2, 3, 4)


def likelihood(departure, seed):
    """Of the levels of four factors, of which the first level departs, in standard errors."""
    rng = np.random.default_rng(seed)
    levels = np.hstack([np.eye(size)[rng.integers(size, size=100)] for size in SIZES])
    levels -= levels.mean(axis=0)
    outcome = departure * 0.2 * levels[:, 0] + rng.normal(size=100)
    return levels.T @ levels, levels.T @ outcome


@pytest.mark.parametrize("kind", ["spread", "horseshoe"])
@pytest.mark.parametrize("departure", [0, 2, 3, 5])
def test_the_posterior_is_the_mixture_over_the_scales(kind, departure):
    (precision, score), rng = likelihood(departure, departure), np.random.default_rng(0)
    sd = np.abs(rng.normal(size=(30_000, 1))) * np.full(len(score), 0.5)
    if kind == "horseshoe":
        sd = 0.0125 * np.abs(rng.standard_cauchy((len(sd), 1)) * rng.standard_cauchy(sd.shape))
        sd = sd / np.hypot(sd / 0.75, 1)
    scaled = np.eye(len(score)) + sd[:, :, None] * precision * sd[:, None]
    covs = sd[:, :, None] * np.linalg.inv(scaled) * sd[:, None]
    means = covs @ score
    weights = np.exp((means @ score - np.linalg.slogdet(scaled)[1]) / 2)
    mean = np.average(means, 0, weights)
    cov = np.average(covs + means[:, :, None] * means[:, None], 0, weights) - np.outer(mean, mean)
    found = scales.posterior(precision[None], score[None], Part("effect", "", (), 0.5, kind))
    # Each row's effect less the overall one, whose own standard error is 0.1.
    rows = precision / np.diag(precision)[:, None] / 2
    sds, ours = (np.sqrt(np.diag(rows @ each @ rows.T) + 0.1**2) for each in (cov, found.cov[0]))
    assert np.abs(rows @ (found.mean[0] - mean) / sds).max() < 0.1
    assert ours == pytest.approx(sds, rel=0.05)


@pytest.mark.parametrize("family", ["continuous", "binary", "count", "survival"])
@pytest.mark.parametrize("external", [False, True])
def test_shrinkage_leaves_the_overall_row_and_the_unshrunk_ones(family, external):
    study = designs.overlapping(0, family, external)
    plain, shrunken = cb.estimate(study), cb.estimate(study, shrinkage="horseshoe")
    before, after = plain.summary(), shrunken.summary()
    assert after.loc["Overall"].equals(before.loc["Overall"])
    assert shrunken.summary("unshrunk").equals(before)
    assert shrunken.summary("trial_only").equals(plain.summary("trial_only"))
    assert shrunken.heterogeneity().equals(plain.heterogeneity())
    assert after["estimate"].std() < before["estimate"].std() * 0.8


@pytest.fixture(scope="module")
def study():
    rows, rng = designs.overlapping_patients(1)
    rows["outside"] = rows.index >= 800
    rows["arm"] = rows.index % 2 * ~rows["outside"]
    eta, gains = rows["eta"].to_numpy(), np.outer([0, 1], 0.3 + rows["a"])
    return designs.drawn(rows, "binary", eta, gains, rng, factors=designs.FIVE)


@pytest.fixture(scope="module")
def by_nuts(study):
    with patch.object(rotation, "LEAST_DATA", np.inf):
        fit = studies.quiet_fit(study, shrinkage=True, chains=2, draws=1500)
    assert set(fit.tables["runs"]["sampler"]) == {"nuts"}
    return fit


def test_a_shrunken_estimate_agrees_with_the_sampled_posterior(study, by_nuts):
    ours, theirs = cb.estimate(study, shrinkage=True).summary(), by_nuts.summary()
    assert ((ours["estimate"] - theirs["mean"]).abs() < 0.15 * theirs["sd"]).all()


def test_the_quick_samplers_agree_with_nuts(study, by_nuts, monkeypatch):
    monkeypatch.setattr(rotation, "LEAST_DATA", 0)
    quick = studies.quiet_fit(study, shrinkage=True, random_seed=2)
    assert quick.tables["runs"]["sampler"].tolist() == ["split_hmc", "split_hmc", "quadratic"]
    for analysis in ("trial_only", "unshrunk", "cut"):
        ours, theirs = quick.summary(analysis), by_nuts.summary(analysis)
        for column in ("mean", "lower", "upper"):
            error = np.hypot(ours[f"mcse_{column}"], theirs[f"mcse_{column}"])
            assert_within(ours[column], theirs[column], error)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["large scatter", "one row without benefit"])
def test_the_shortcuts_hold_with_few_events_for_each_term(scenario, monkeypatch):
    study = ten_factors.study(scenario, 4)

    def log_ratios(least_information, sampler):
        monkeypatch.setattr(quadratic, "LEAST_INFORMATION", least_information)
        fit = studies.quiet_fit(study, shrinkage="horseshoe", chains=4, draws=1000)
        assert fit.tables["runs"]["sampler"].iloc[-1] == sampler
        return np.log(np.vstack(np.dstack(fit.effects("cut", "hazard_ratio", (0, 1)))))

    whole, quick = log_ratios(np.inf, "nuts"), log_ratios(0, "quadratic")
    table = cb.estimate(study, shrinkage="horseshoe").summary(measure="hazard_ratio")
    for means in (quick.mean(axis=0), np.log(table["estimate"])):
        assert (np.abs(means - whole.mean(axis=0)) < 0.15 * whole.std(axis=0)).all()
    assert quick.std(axis=0) == pytest.approx(whole.std(axis=0), rel=0.1)


def test_split_hmc_gives_the_same_draws_on_any_cores(study, monkeypatch):
    monkeypatch.setattr(rotation, "LEAST_DATA", 0)
    one, two = (studies.quiet_fit(study, draws=50, tune=20, cores=cores) for cores in (1, 2))
    assert one.summary().equals(two.summary())


def test_a_posterior_that_is_far_from_normal_is_sampled_whole(monkeypatch):
    monkeypatch.setattr(rotation, "LEAST_DATA", 0)
    events = np.tile([[0], [1], [0]], 8)
    study = studies.from_cells("binary", np.full((3, 8), 12), events=events)
    with pytest.warns(cb.CutBayesWarning):
        fit = studies.quiet_fit(study, shrinkage=True, draws=200)
    assert fit.tables["runs"]["sampler"].iloc[-1] == "nuts"


@pytest.mark.filterwarnings("ignore::cutbayes.CutBayesWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("rows_by", [{"factors": ["a", "b"]}, {"subgroup": "a"}])
@pytest.mark.parametrize("levels", [2, 4])
def test_a_level_that_lacks_an_arm_leaves_no_trace_of_the_patients_order(levels, rows_by):
    rng = np.random.default_rng(levels)
    columns = {"a": rng.integers(levels, size=150), "b": rng.integers(3, size=150)}
    trial = pd.DataFrame(columns | {"y": rng.poisson(2, 150)})
    trial["arm"] = trial.index % 2 * (trial["a"] != 1)
    roles = {"family": "count", "outcome": "y", "arm": "arm", "control": 0, **rows_by}
    first, second = (
        cb.estimate(cb.load_study(rows, **roles), shrinkage=True).summary()[["estimate", "se"]]
        for rows in (trial, trial[::-1])
    )
    pd.testing.assert_frame_equal(first, second, atol=1e-8)
