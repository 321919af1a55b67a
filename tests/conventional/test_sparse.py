"""Empty cells and small strata, against published figures and other routes to the same answer."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, logit, xlogy
from statsmodels.stats.rates import confint_poisson_2indep

import cutbayes as cb
from cutbayes.conventional import inference, proportions, rates, times
from cutbayes.conventional.effect import Sample

pytestmark = pytest.mark.filterwarnings("ignore:The (sparse_cells|skewness) check")
ROLES = {"outcome": "y", "arm": "arm", "control": 0, "subgroup": "level"}
SURVIVAL = ROLES | {"family": "survival", "event": 1, "time": "time"}
ENDS = ["estimate", "lower", "upper"]


def counted(**levels):
    """Each level has (patients an arm, control events, treated events)."""
    rows = [
        (level, arm, int(patient < events))
        for level, (n, *both) in levels.items()
        for arm, events in enumerate(both)
        for patient in range(n)
    ]
    return cb.load_study(
        pd.DataFrame(rows, columns=["level", "arm", "y"]), family="binary", **ROLES
    )


def sample(treated, outcome, time=1.0, stratum=0):
    treated, outcome, time, stratum = np.broadcast_arrays(treated, outcome, time, stratum)
    codes = np.unique(stratum, return_inverse=True)[1]
    return Sample(treated == 1, outcome, time, 0 * time, codes, np.zeros((len(time), 0)))


@np.errstate(all="ignore")
def lines(analysis, samples, measure):
    effects = pd.DataFrame([analysis(each)[measure] for each in samples])
    return inference.intervals(effects, measure, 0.95)


def two_by_two(x1, n1, x0, n0):
    outcome = np.concatenate([np.arange(n0) < x0, np.arange(n1) < x1])
    return sample(np.repeat([0, 1], [n0, n1]), 1.0 * outcome)


def test_score_intervals_of_a_difference_are_those_published():
    """Newcombe (1998), Statistics in Medicine 17, 873–890, Table II."""
    published = {
        (56, 70, 48, 80): [0.0528, 0.3382],
        (9, 10, 3, 10): [0.1700, 0.8406],
        (5, 56, 0, 29): [-0.0326, 0.1933],
        (0, 10, 0, 20): [-0.1658, 0.2844],
        (10, 10, 0, 20): [0.7156, 1.0],
    }
    found = lines(proportions.effects, [two_by_two(*cells) for cells in published], "difference")
    np.testing.assert_allclose(found[["lower", "upper"]], list(published.values()), atol=6e-5)


@pytest.mark.parametrize("cells", [(7, 20, 3, 31), (0, 20, 6, 15), (12, 12, 5, 9), (4, 9, 0, 40)])
@pytest.mark.parametrize("measure", ["ratio", "odds_ratio"])
def test_at_a_ratio_s_limit_pearson_s_statistic_is_critical(cells, measure):
    events, sizes = np.array(cells[::2]), np.array(cells[1::2])
    row = lines(proportions.effects, [two_by_two(*cells)], measure).iloc[0]
    assert np.isinf(row[["lower", "upper"]]).sum() == np.isinf(row["estimate"])
    for limit in filter(np.isfinite, row[["lower", "upper"]]):

        def risks(control, limit=limit):
            treated = (
                control * np.exp(limit) if measure == "ratio" else expit(logit(control) + limit)
            )
            return np.array([treated, control])

        def deviance(control):
            return -(
                xlogy(events, risks(control)) + xlogy(sizes - events, 1 - risks(control))
            ).sum()

        highest = min(1, np.exp(-limit)) if measure == "ratio" else 1
        best = optimize.minimize_scalar(deviance, bounds=(0, highest), options={"xatol": 1e-12})
        fitted = risks(best.x)
        pearson = ((events - sizes * fitted) ** 2 / (sizes * fitted * (1 - fitted))).sum()
        assert pearson * (1 - 1 / sizes.sum()) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)


def test_rates_with_no_events_have_poisson_s_score_interval():
    rows = sample([0, 0, 0, 1, 1], [2.0, 2, 2, 0, 0], [1.0, 1, 1, 2, 2])
    z = stats.norm.ppf(0.975)
    ratio = np.exp(lines(rates.effects, [rows], "ratio").iloc[0][ENDS])
    assert ratio.tolist() == pytest.approx([0, 0, z**2 * 3 / (4 * 6)])
    lower = confint_poisson_2indep(1e-9, 4, 6, 3, method="score", compare="diff")[0]
    assert lines(rates.effects, [rows], "difference")["lower"].item() == pytest.approx(lower, 1e-4)
    nothing = lines(rates.effects, [rows._replace(outcome=np.zeros(5))], "difference").iloc[0]
    assert nothing[ENDS].tolist() == pytest.approx([0, -(z**2) / 3, z**2 / 4])


def test_matched_pairs_have_mcnemar_s_test_and_the_variances_of_pairs():
    both, treated_only, control_only, _ = counts = 20, 15, 6, 19
    outcome = np.repeat([[1.0, 1], [0, 1], [1, 0], [0, 0]], counts, axis=0).ravel()
    pairs, n = sample(np.arange(120) % 2, outcome, stratum=np.arange(120) // 2), sum(counts)
    found, discordant = proportions.effects(pairs), treated_only + control_only
    gap = treated_only - control_only
    assert found["ratio"].p_value == pytest.approx(stats.chi2.sf(gap**2 / discordant, 1))
    variances = {
        "difference": (discordant - gap**2 / n) / n**2,
        "ratio": discordant / ((both + treated_only) * (both + control_only)),
        "odds_ratio": 1 / treated_only + 1 / control_only,
    }
    assert {name: each.se**2 for name, each in found.items()} == pytest.approx(variances)


@pytest.mark.parametrize("dispersion", [1e-6, 1.0])
@pytest.mark.parametrize(("measure", "truth"), [("ratio", np.log(1.5)), ("difference", 0.5)])
def test_rates_at_sixty_small_sites_cover(dispersion, measure, truth):
    rng, trials = np.random.default_rng(0), 600

    def trial():
        arm, site, time = (
            rng.integers(2, size=240),
            rng.integers(60, size=240),
            rng.uniform(0.1, 2, 240),
        )
        mean = time * (1 + 0.5 * arm) * rng.gamma(1 / dispersion, dispersion, 240)
        return sample(arm, 1.0 * rng.poisson(mean), time, site)

    found = lines(rates.effects, [trial() for _ in range(trials)], measure)
    covered = ((found["lower"] < truth) & (truth < found["upper"])).mean()
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


@pytest.fixture(scope="module")
def sites():
    rng, n = np.random.default_rng(0), 300
    rows = pd.DataFrame(
        {name: rng.integers(k, size=n) for name, k in (("arm", 2), ("site", 12), ("level", 2))}
    )
    rows["time"] = np.ceil(rng.exponential(10 * (1 + 0.5 * rows["arm"])))
    rows["since"] = np.floor(rows["time"] * rng.uniform(0, 0.5, n)) * (rng.random(n) < 0.4)
    return rows.assign(y=1 * (rng.random(n) < 0.8))


def test_late_entry_with_strata_and_ties_is_cox_s_model(sites):
    study = cb.load_study(sites, entry="since", strata=["site"], **SURVIVAL)
    # PHReg has a patient at risk at the moment of entry, so that is put just after it.
    entry = sites["since"] + 0.5
    model = sm.PHReg(
        sites["time"], 1.0 * sites[["arm"]], sites["y"], entry, sites["site"], ties="efron"
    ).fit()
    expected = np.exp([model.params[0], *model.conf_int()[0]])
    assert cb.estimate(study).conventional().loc["Overall", ENDS].tolist() == pytest.approx(
        expected
    )


def test_round_off_breaks_no_tie_and_changes_no_fingerprint(sites):
    start, exact = np.linspace(0, 3, len(sites)), sites.assign(time=sites["time"] / 10)
    rough = exact.assign(time=start + exact["time"] - start)
    assert rough["time"].nunique() > exact["time"].nunique()
    first, second = (
        cb.estimate(cb.load_study(rows, horizon=1.05, **SURVIVAL)) for rows in (exact, rough)
    )
    pd.testing.assert_frame_equal(first.conventional(), second.conventional())
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    records = replace(second.study.records, time=rough["time"].to_numpy(), round_off=None)
    assert second.study.fingerprints == replace(second.study, records=records).fingerprints


def test_a_small_p_is_not_zero():
    arm = np.arange(400) // 200
    rows = sample(arm, 1.0, np.arange(400) % 200 + 150.0 * arm)
    statistic = sm.duration.survdiff(rows.time, rows.outcome, arm)[0]
    assert times.hazard_ratio(rows)["hazard_ratio"].p_value == pytest.approx(
        stats.chi2.sf(statistic, 1), abs=0, rel=1e-9
    )


def test_strata_that_never_hold_both_arms_are_refused(sites):
    with pytest.raises(cb.InputError, match="No stratum of 'site' holds both arms"):
        cb.load_study(sites.assign(site=sites["arm"]), strata=["site"], **SURVIVAL)


@pytest.mark.parametrize("measure", ["ratio", "odds_ratio"])
@pytest.mark.parametrize(
    "levels",
    [
        {"a": (200, 60, 60), "b": (200, 20, 70), "c": (10, 0, 2)},
        {"a": (200, 60, 60), "b": (200, 20, 70), "c": (10, 0, 0)},
        {"a": (100, 40, 0), "b": (100, 40, 40)},
    ],
)
def test_an_empty_cell_leaves_a_clear_interaction_clear(levels, measure):
    result = cb.estimate(counted(**levels))
    assert result.heterogeneity(measure=measure)["p_value"].item() < 1e-4
    assert result.conventional(measure)["p_interaction"].iloc[0] < 1e-4


@pytest.mark.filterwarnings("ignore:The priors check")
def test_so_does_it_in_a_fit():
    fit = cb.fit(counted(a=(100, 40, 0), b=(100, 40, 40)), random_seed=1, progressbar=False)
    assert fit.heterogeneity(measure="ratio")["p_value"].item() < 1e-6


@pytest.mark.slow
def test_the_tests_of_interaction_keep_their_level_when_cells_are_often_empty():
    rng, trials, rejections = np.random.default_rng(0), 1000, []
    risks = {"a": (200, 0.4), "b": (40, 0.1), "c": (15, 0.1)}
    for _ in range(trials):
        levels = {k: (n, *rng.binomial(n, [p, 0.3 * p])) for k, (n, p) in risks.items()}
        result = cb.estimate(counted(**levels))
        modelled = result.heterogeneity(measure="ratio")["p_value"].item()
        rejections.append(np.array([modelled, result.conventional("ratio").iloc[0, 4]]) < 0.05)
    assert np.mean(rejections, axis=0).max() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)
