"""Synthetic trials that lose outcomes, against arithmetic and a tipping analysis by hand."""

from functools import partial
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import cutbayes as cb
from tests import studies
from tests.oracles import assert_within

pytestmark = pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")
missing_path = partial(cb.sensitivity.missing_path, progressbar=False)
ROLES = {"outcome": "y", "arm": "arm", "control": "control", "subgroup": "g"}
PLAN = """
[trial]
data = "trial.csv"

[study]
family = "binary"
outcome = "y"
event = 1
arm = "arm"
control = "control"
subgroup = "g"
missing = "keep"

[analyses.main]
method = "estimate"

[report]
files = ["report.html"]

[sensitivity.lost]
method = "missing_path"
deltas = [-1]

[sample_size.next]
subgroup = "Overall"
n_sim = 20
random_seed = 1

[sample_size.next.scenario]
family = "continuous"
n_control = 1
n_treated = 1
effect = 0.5
factors = { a = { x = 1, y = 1 }, b = { x = 1, y = 1 } }
"""


def trial_of(family, size=600):
    """Subgroup a loses 40% of its outcomes at random, and b 10%."""
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"arm": np.repeat(["control", "treated"], size)})
    trial["g"], eta = np.resize(["a", "b"], 2 * size), 0.4 * (trial["arm"] == "treated")
    trial["first"] = eta + rng.normal(size=2 * size)
    outcomes = {
        "continuous": 0.3 * eta + 0.7 * trial["first"] + rng.normal(0, 0.7, 2 * size),
        "binary": 1 * (rng.random(2 * size) < expit(eta)),
        "count": rng.poisson(np.exp(eta)),
        "ordinal": np.digitize(eta + rng.logistic(size=2 * size), [-1, 0, 1.5]),
    }
    is_lost = rng.random(2 * size) < trial["g"].map({"a": 0.4, "b": 0.1})
    return trial.assign(y=np.where(is_lost, np.nan, outcomes[family]))


def loaded(trial, family, **options):
    options |= {"event": 1} if family == "binary" else {}
    return cb.load_study(trial, family=family, **{"missing": "keep"} | ROLES | options)


def shifted_mean(seen, family, delta):
    if family == "continuous":
        return seen.mean() + delta
    if family == "count":
        return seen.mean() * np.exp(delta)
    return sum(expit(logit((seen > level).mean()) + delta) for level in range(int(seen.max())))


@pytest.mark.parametrize(("group", "sign"), [("treated", 1), ("control", -1)])
@pytest.mark.parametrize("family", ["continuous", "binary", "count", "ordinal"])
def test_an_effect_moves_by_the_share_lost_times_their_shift(family, group, sign):
    trial = trial_of(family)
    result = cb.estimate(loaded(trial, family))
    path = missing_path(result, group=group, deltas=[-1, 0])
    for name in ("estimate", "lower", "upper"):
        assert path[name].sel(delta=0).values == pytest.approx(result.summary()[name].to_numpy())
    rows = [y for _, y in trial[trial["arm"] == group].groupby("g")["y"]]
    moves = [y.isna().mean() * (shifted_mean(y.dropna(), family, -1) - y.mean()) for y in rows]
    change = -path["estimate"].diff("delta").values[0]
    assert_within(change, sign * np.r_[moves, np.mean(moves)], path["mcse"].values[0] + 1e-3)
    assert path["missing"] == pytest.approx(pd.concat(rows).isna().mean())


def by_multiple_imputation(trial, delta, count=200):
    """The overall lower end, from a Bayesian regression on the first visit in each cell."""
    rng, means, variances = np.random.default_rng(1), 0, 0
    for (arm, _), cell in trial.groupby(["arm", "g"]):
        x, y = np.column_stack([np.ones(len(cell)), cell["first"]]), cell["y"].to_numpy()
        seen, is_treated = ~np.isnan(y), arm == "treated"
        slopes, squares, *_ = np.linalg.lstsq(x[seen], y[seen])
        variance = squares[0] / (seen.sum() - 2)
        slopes = rng.multivariate_normal(
            slopes, variance * np.linalg.inv(x[seen].T @ x[seen]), count
        )
        drawn = rng.normal(slopes @ x.T + delta * is_treated, variance**0.5)
        filled = np.where(seen, y, drawn)
        means += (1 if is_treated else -1) * filled.mean(axis=1) / 2
        variances += filled.var(axis=1, ddof=1) / len(cell) / 4
    se = np.sqrt(variances.mean() + means.var())
    return means.mean() - 1.96 * se, se, means.std() / count**0.5


def test_with_visits_it_tips_where_multiple_imputation_does():
    trial = trial_of("continuous")
    path = missing_path(cb.estimate(loaded(trial, "continuous", earlier=["first"])))
    tip = path["tips_at"].sel(subgroup="Overall").item()
    lower, se, error = by_multiple_imputation(trial, tip)
    assert_within(lower, 0, np.hypot(error, 1.96 * se / 100))
    widest = path.isel(delta=0).sel(subgroup="Overall")
    by_hand = by_multiple_imputation(trial, widest["delta"].item())[1]
    assert by_hand > 1.2 * se
    assert widest["upper"] - widest["lower"] == pytest.approx(2 * 1.96 * by_hand, rel=0.03)
    assert f"overall conclusion changes at {tip:.2g}" in path.attrs["reading"]
    assert "unobserved" in cb.plot_sensitivity(path)[0].figure.get_supxlabel()


@pytest.mark.slow
def test_a_fit_moves_alike_whether_or_not_it_is_sampled_again():
    study = loaded(trial_of("continuous", 150), "continuous", earlier=["first"])
    fits = [studies.quiet_fit(study, priors=p) for p in (cb.Priors(), cb.Priors(effect=9))]
    quick, sampled = (missing_path(fit, deltas=[-2]).isel(delta=0) for fit in fits)
    for name in ("lower", "upper"):
        assert_within(quick[name], sampled[name].values, 2 * fits[0].summary()[f"mcse_{name}"])
    assert quick["upper"][-1] < fits[0].summary()["lower"].iloc[-1]


def test_a_plan_runs_it_and_sizes_a_trial_with_factors(tmp_path):
    trial = trial_of("binary", 100)
    trial.to_csv(tmp_path / "trial.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN, encoding="utf-8")
    results = cb.run_plan(tmp_path / "plan.toml", out=tmp_path / "out", progressbar=False)
    expected = missing_path(cb.estimate(loaded(trial, "binary")), deltas=[-1])
    assert results["lost"]["lower"].values == pytest.approx(expected["lower"].values)
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "unobserved outcomes of the treated arm" in report
    sizes = pd.read_html(StringIO(report), match="Treated", index_col=0)[-1]
    assert sizes.loc["Overall"].sum() == results["next"]["n"]


def test_the_reading_starts_from_the_result_even_if_the_deltas_do_not():
    result = cb.estimate(loaded(trial_of("continuous"), "continuous"))
    far, whole = (missing_path(result, deltas=deltas) for deltas in ([-9, -8], [-9, -8, 0]))
    assert far["delta"].values.tolist() == [-9, -8]
    assert far.attrs["reading"] == whole.attrs["reading"]
    assert "changes for “a”, “b”" in far.attrs["reading"]


def test_refusals():
    trial = trial_of("binary")
    with pytest.raises(cb.InputError, match="Nobody in the arm 'treated' has an outcome"):
        loaded(trial.assign(y=trial["y"].where(trial["arm"] == "control")), "binary")
    complete = loaded(trial_of("binary"), "binary", missing="drop")
    with pytest.raises(cb.InputError, match="missing='keep'"):
        missing_path(cb.estimate(complete))
    with pytest.raises(cb.InputError, match="use censoring_path"):
        missing_path(cb.estimate(studies.scenario("survival").draw(0)))
