"""Visits, clusters and ordinal scales, against R's answers and against direct computations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.linalg import block_diag, inv, sqrtm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import cutbayes as cb
from cutbayes.results.conventional import _sample, conventional_effects
from tests import studies

ARMS = {"arm": "arm", "control": 0, "subgroup": "group"}


def effects(study, measure):
    return conventional_effects(study).xs(measure).droplevel("treated")


def synthetic(n, seed):
    rng = np.random.default_rng(seed)
    columns = {"arm": np.arange(n) % 2, "group": rng.choice(["a", "b"], n), "x": rng.normal(size=n)}
    return pd.DataFrame(columns | {"site": rng.integers(3, size=n)}), rng


def test_the_mixed_model_is_that_of_mmrm():
    overall = effects(studies.beat_the_blues(), "difference").loc["Overall"]
    assert [overall.estimate, overall.se] == pytest.approx([-1.5414, 2.0999], abs=3e-4)
    assert overall.degrees == pytest.approx(65.4, abs=0.1)


def test_the_mixed_model_with_gaps_and_strata_against_the_whole_likelihood():
    trial, rng = synthetic(60, 1)
    y = rng.normal(size=(60, 3)).cumsum(axis=1) + (trial.x + trial.site).to_numpy()[:, None] + 9
    y[rng.random(y.shape) < 0.2] = np.nan
    trial[["first", "second", "last"]] = y
    options = {"earlier": ["first", "second"], "covariates": ["x"], "strata": ["site"]}
    study = cb.load_study(trial, family="continuous", outcome="last", **ARMS, **options)
    terms = np.column_stack([np.eye(3)[trial.site], trial.x, trial.arm])
    seen = ~np.isnan(y)
    x = np.vstack([np.kron(np.eye(3), row)[mask] for row, mask in zip(terms, seen, strict=True)])

    def fitted(entries):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = entries
        weight = block_diag(
            *(inv((root @ root.T)[np.ix_(mask, mask)]) for mask in seen if mask.any())
        )
        cov = inv(x.T @ weight @ x)
        beta = cov @ x.T @ weight @ y[seen]
        misfit = (y[seen] - x @ beta) @ weight @ (y[seen] - x @ beta)
        return misfit - np.linalg.slogdet(weight)[1] - np.linalg.slogdet(cov)[1], beta, cov

    _, beta, cov = fitted(optimize.minimize(lambda each: fitted(each)[0], np.ones(6)).x)
    overall = effects(study, "difference").loc["Overall"]
    assert [overall.estimate, overall.se] == pytest.approx([beta[-1], cov[-1, -1] ** 0.5], abs=1e-4)


@pytest.mark.parametrize("measure", ["difference", "ratio"])
def test_with_every_visit_complete_the_mixed_model_is_ancova(measure):
    trial, rng = synthetic(40, 2)
    trial[["first", "last"]] = rng.normal(size=(40, 2)).cumsum(axis=1) + 5
    options = {"family": "continuous", "outcome": "last", "covariates": ["x"], **ARMS}
    with_visits, plain = (
        effects(cb.load_study(trial, **options, **visits), measure)[["estimate", "se", "degrees"]]
        for visits in ({"earlier": ["first"]}, {})
    )
    pd.testing.assert_frame_equal(with_visits, plain, rtol=1e-3)


def test_a_row_too_small_for_the_mixed_model_says_so():
    trial, rng = synthetic(60, 3)
    trial["group"] = np.where(trial.index < 4, "a", "b")
    trial[[*"pqrs"]] = rng.normal(size=(60, 4))
    study = cb.load_study(trial, family="continuous", outcome="s", earlier=[*"pqr"], **ARMS)
    assert effects(study, "difference")["note"].tolist() == ["Visits too sparse or alike", "", ""]


def with_dropout(seed):
    trial, rng = synthetic(80, seed)
    trial[["first", "last"]] = rng.normal(size=(80, 2)).cumsum(axis=1) + 9
    return trial.assign(last=trial["last"].mask(rng.random(80) < 0.3)), rng


def mixed(trial, earlier, **options):
    options |= {"family": "continuous", "outcome": "last", "earlier": earlier}
    table = effects(cb.load_study(trial, **options, **ARMS), "difference")
    return table[["estimate", "se", "degrees"]]


def test_a_stratum_that_nobody_attended_leaves_the_degrees_of_freedom_alone():
    trial, rng = with_dropout(4)
    trial["last"] = trial["last"].mask(trial.site == 0)
    trial["first"] = trial["first"].mask(trial["last"].isna() & (trial.site != 0))
    trial = trial.dropna(subset="first")
    # Whoever has the first visit alone is in a stratum whose first visit is fitted exactly.
    trial["site"] = np.where(trial.site == 0, 10 + np.arange(len(trial)), trial.site)
    complete = trial.dropna(subset="last")
    expected = mixed(complete, None, strata=["site"]).loc["Overall"]
    assert expected.degrees == len(complete) - 3
    for _ in range(3):
        found = mixed(trial.sample(frac=1, random_state=rng), ["first"], strata=["site"])
        pd.testing.assert_series_equal(found.loc["Overall"], expected, rtol=1e-3)


def test_small_strata_give_the_mixed_model_one_answer_in_any_order():
    trial, rng = with_dropout(6)
    trial["site"], trial["first"] = trial.index // 4, trial["first"].mask(trial.index < 24)
    trial["second"] = trial["last"].fillna(9) + rng.normal(size=80)
    first, second = (
        mixed(trial.sample(frac=1, random_state=rng), ["first", "second"], strata=["site"])
        for _ in range(2)
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-4, check_like=True)


def test_a_visit_that_repeats_another_changes_nothing():
    trial, _ = with_dropout(5)
    expected = mixed(trial, ["first"])
    trial["early"], trial["late"] = (trial["first"].mask(trial.site == site) for site in (0, 1))
    trial["copy"] = trial["last"]
    for earlier in (["early", "late"], ["first", "copy"]):
        pd.testing.assert_frame_equal(mixed(trial, earlier), expected)


def test_paired_eyes_have_the_robust_errors_of_coxph():
    table = effects(studies.retinopathy(), "hazard_ratio").loc[["Overall", "adult", "juvenile"]]
    assert np.exp(table.estimate).tolist() == pytest.approx([0.4600, 0.2754, 0.6568], abs=1e-4)
    assert table.se.tolist() == pytest.approx([0.1475, 0.2481, 0.1827], rel=0.01)


def test_twelve_practices_against_bell_and_mccaffreys_matrices():
    trial, rng = synthetic(150, 4)
    trial["practice"] = rng.choice(12, 150, p=np.arange(3, 15) / 102)
    trial["arm"], trial["site"] = trial.practice % 2, trial.practice // 4
    trial["y"] = rng.normal(size=12)[trial.practice] + trial.x + rng.normal(size=150)
    options = {"cluster": "practice", "covariates": ["x"], "strata": ["site"], **ARMS}
    study = cb.load_study(trial, family="continuous", outcome="y", **options)
    x = np.column_stack([np.eye(3)[trial.site], trial.x, trial.arm])
    maker, weights = np.eye(150) - x @ np.linalg.pinv(x), np.linalg.pinv(x)[-1]
    members = [np.flatnonzero(trial.practice == each) for each in range(12)]
    g = np.array([weights[m] @ inv(sqrtm(maker[np.ix_(m, m)])) @ maker[m] for m in members])
    spread = np.linalg.eigvalsh(g @ g.T)
    overall = effects(study, "difference").loc["Overall"]
    assert overall.se == pytest.approx(np.linalg.norm(g @ trial.y))
    assert overall.degrees == pytest.approx(spread.sum() ** 2 / (spread**2).sum())


def clustered_outcomes(kind, latent, rng):
    """The columns, and the arguments that read them."""
    size, time = len(latent), rng.exponential(np.exp(-latent)).round(2) + 0.2
    timed = {"family": "survival", "time": "t", "event": 1, "horizon": 1.2}
    visits = (latent[:, None] + 6 + rng.normal(size=(size, 2))).T
    status = rng.choice(3, size, p=[0.2, 0.6, 0.2])
    return {
        "continuous": ({"y": visits[0]}, {"family": "continuous"}),
        "visits": (
            {"before": visits[0], "y": np.where(visits[0] > 7, np.nan, visits[1])},
            {"family": "continuous", "earlier": ["before"]},
        ),
        "binary": ({"y": 1 * (time < 1)}, {"family": "binary"}),
        "count": (
            {"t": status + 1, "y": rng.poisson(np.exp(latent / 2) * (status + 1))},
            {"family": "count", "exposure": "t"},
        ),
        "ordinal": ({"y": np.digitize(visits[0], [5, 6, 7])}, {"family": "ordinal"}),
        "survival": (
            {"t": time, "y": 1 * (status > 0), "start": rng.uniform(-0.15, 0.15, size).clip(0)},
            timed | {"entry": "start"},
        ),
        "rmst": ({"t": time, "y": 1 * (status > 0)}, timed | {"estimand": "rmst"}),
        "competing": ({"t": time, "y": status}, timed | {"competing": 2}),
    }[kind]


@pytest.mark.parametrize("strata", [(), ("site",)])
@pytest.mark.parametrize(
    "kind", ["continuous", "visits", "binary", "count", "ordinal", "survival", "rmst", "competing"]
)
def test_every_robust_error_is_near_the_jackknifes(kind, strata):
    trial, rng = synthetic(600, 5)
    trial["practice"] = np.arange(600) // 15
    trial["arm"], trial["site"], trial["group"] = trial.practice % 2, trial.practice % 3, "all"
    latent = rng.normal(0, 0.6, 40)[trial.practice] + 0.4 * trial.arm + 0.4 * (trial.site - 1)
    columns, options = clustered_outcomes(kind, latent.to_numpy(), rng)
    options |= {"outcome": "y", "cluster": "practice", "strata": strata, **ARMS}
    study = cb.load_study(trial.assign(**columns), **options)
    table = conventional_effects(study).xs("Overall", level="subgroup")
    records, analyse = study.records, study.outcome_family.conventional
    stratum = 0 * records.arm if records.strata is None else records.strata
    sample = _sample(replace(records, cluster=None), 1)._replace(stratum=stratum)
    with np.errstate(all="ignore"):
        without = [analyse(sample.take(records.cluster != each)) for each in range(40)]
    left = np.array([[each[name].estimate for name, _ in table.index] for each in without])
    # A jackknife divides the residuals by 1 − h, where an unbiased variance takes its root.
    leverage = (4 if strata else 2) / 40
    jackknife = left.std(axis=0) * np.sqrt(40 * (1 - leverage))
    assert table.se.to_numpy() == pytest.approx(jackknife, rel=0.06)


def test_the_test_of_interaction_allows_for_levels_that_share_clusters():
    """With each level once in each cluster, it is Hotelling's test of the clusters' contrasts."""
    rng = np.random.default_rng(6)
    y = rng.normal(size=(12, 1)) * 3 + rng.normal(size=(12, 3))
    practice = np.repeat(range(12), 3)
    trial = pd.DataFrame({"practice": practice, "arm": practice % 2, "y": y.ravel()})
    trial["group"] = [*"abc"] * 12
    study = cb.load_study(trial, family="continuous", outcome="y", cluster="practice", **ARMS)
    control, treated = np.diff(y[::2]), np.diff(y[1::2])
    gap = treated.mean(axis=0) - control.mean(axis=0)
    wald = gap @ inv((np.cov(control.T) + np.cov(treated.T)) / 6) @ gap
    found = effects(study, "difference").loc["a", "p_interaction"]
    assert found == pytest.approx(stats.f.sf(wald * 9 / 20, 2, 9))


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("odds_ratio", [3.6523, 10.0235, 5.4346]),
        ("win_odds", [2.3067, 4.4085, 2.9833]),
        ("difference", [1.1866, 2.0000, 1.5381]),
    ],
)
def test_streptomycin_has_the_rows_of_polr_and_of_its_table(measure, expected):
    table = cb.estimate(studies.streptomycin()).conventional(measure)
    assert table["estimate"].tolist() == pytest.approx(expected, abs=5e-4)


def test_streptomycins_errors():
    study = studies.streptomycin()
    found = effects(study, "odds_ratio").se.tolist()
    assert found == pytest.approx([0.4866, 0.6037, 0.3751], abs=1e-4)
    control, treated = (arm["outcome"] for _, arm in study.trial.groupby("arm", observed=True))
    wins = effects(study, "win_odds").loc["Overall"]
    chance = 1 / (1 + np.exp(-wins.estimate))
    statistic = (chance - 0.5) / (wins.se * chance * (1 - chance))
    assert statistic == pytest.approx(stats.brunnermunzel(control, treated).statistic)


def test_stratified_proportional_odds_against_statsmodels():
    trial, rng = synthetic(200, 7)
    trial["y"] = np.digitize(trial.arm + trial.site + rng.logistic(size=200), [0, 1, 2, 4])
    study = cb.load_study(trial, family="ordinal", outcome="y", strata=["site"], **ARMS)
    terms = np.column_stack([trial.arm, np.eye(3)[trial.site, 1:]])
    model = OrderedModel(trial.y.to_numpy(), terms, distr="logit").fit(method="newton", disp=0)
    overall = effects(study, "odds_ratio").loc["Overall"]
    assert [overall.estimate, overall.se] == pytest.approx([model.params[0], model.bse[0]], 1e-4)


def test_small_strata_do_not_inflate_the_odds_ratio():
    trial, rng = synthetic(8000, 8)
    trial["site"] = trial.index // 4 % 2000
    latent = trial.arm + rng.normal(size=2000)[trial.site] + rng.logistic(size=8000)
    trial["y"] = np.digitize(latent, [-1, 0, 1, 2])
    study = cb.load_study(trial, family="ordinal", outcome="y", strata=["site"], **ARMS)
    overall = effects(study, "odds_ratio").loc["Overall"]
    assert abs(overall.estimate - 1) < 3 * overall.se < 0.2


def test_arms_that_do_not_overlap_keep_one_limit():
    trial, rng = synthetic(80, 9)
    trial["y"] = np.where(trial.group == "a", 2 * trial.arm, 0) + rng.integers(2, size=80)
    result = cb.estimate(cb.load_study(trial, family="ordinal", outcome="y", **ARMS))
    row = result.conventional().loc["a"]
    assert 1 < row["lower"] < row["estimate"] == np.inf
    assert row["note"] == "The arms do not overlap"
    assert row["p_interaction"] < 0.01
