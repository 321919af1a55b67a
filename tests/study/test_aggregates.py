"""A published table as a source, against the patients that it summarizes."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, softmax

import cutbayes as cb
from cutbayes.cli import main
from tests import studies
from tests.oracles import Z95, assert_within
from tests.study.trials import BINARY, TRIAL

pytestmark = pytest.mark.filterwarnings("ignore:The .* check (warns|fails)")
TABLE = pd.DataFrame({"subgroup": [3, 1, 2], "n": [90, 50, 70], "events": [50, 30, 40]})


def published(patients, family):
    binary = {"events": "sum"} if family == "binary" else {"mean": "mean", "sd": "std"}
    return patients.groupby("subgroup")["outcome"].agg(n="size", **binary).reset_index()


def beside_a_registry(family, **changes):
    trial, registry, roles = studies.frames(family)
    paper = studies.frames(family, 1, covariate_shift=0)[1]
    inputs = (
        {"paper": own, "registry": registry}
        for own in (cb.Aggregates(published(paper, family)), paper)
    )
    return [cb.load_study(trial, external, **roles | changes) for external in inputs]


@pytest.mark.parametrize("family", ["continuous", "binary"])
def test_without_covariates_a_table_says_all_that_its_patients_do(family):
    ours, theirs = map(cb.estimate, beside_a_registry(family, covariates=()))
    for name in ("summary", "observed", "distortions", "borrowed"):
        pd.testing.assert_frame_equal(getattr(ours, name)(), getattr(theirs, name)())


def strong_covariate(family, seed):
    """A large table, in subgroups of unlike risk. The effect is 0, and the shift common."""
    rng, parts = np.random.default_rng(seed), []
    for size in (600, 6000):
        subgroup, x = np.arange(size) % 3, rng.normal(size=size)
        eta = 1.5 * (subgroup - 1) + 1.5 * x + 0.3 * len(parts)
        outcome = rng.random(size) < expit(eta) if family == "binary" else rng.normal(eta)
        parts.append(pd.DataFrame({"subgroup": subgroup, "x": x, "outcome": outcome}))
    roles = {"outcome": "outcome", "arm": "arm", "control": 0, "subgroup": "subgroup"}
    trial, table = parts[0].assign(arm=np.arange(600) % 2), published(parts[1], family)
    return cb.load_study(trial, cb.Aggregates(table), family=family, covariates="x", **roles)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["continuous", "binary"])
def test_with_a_strong_covariate_the_errors_are_honest(family):
    tables = [cb.estimate(strong_covariate(family, seed)).summary() for seed in range(300)]
    scores = np.array([table["estimate"] / table["se"] for table in tables])
    assert_within(scores.mean(axis=0), 0, 300**-0.5)
    assert_within(scores[:, :3].std(), 1, 1200**-0.5)  # two free subgroups a trial


def marginal_model(study):
    """The effects' posterior, by importance sampling of a likelihood written for the table."""
    rows, table = study.trial, published(study.external, "binary")
    k, treated = rows["subgroup"].cat.codes.to_numpy(), (rows["arm"] == "treated").to_numpy()
    x, y, members = rows["x"].to_numpy(), rows["outcome"].to_numpy(), np.eye(3)[k] / 200
    seen = (table["events"] / table["n"]).to_numpy()

    def eta(points, arm):  # three levels, three effects, the slope and the shift
        return points[..., k] + arm * points[..., 3 + k] + points[..., 6:7] * x

    def log_likelihood(points):
        risk = expit(eta(points, 0) + points[..., 7:])
        mean = risk @ members
        variance = seen * (1 - seen) / 2000 + (risk**2 @ members - mean**2) / 199
        own = stats.bernoulli.logpmf(y, expit(eta(points, treated))).sum(axis=-1)
        return own + stats.norm.logpdf(seen, mean, np.sqrt(variance)).sum(axis=-1)

    best = optimize.minimize(lambda point: -log_likelihood(point), np.zeros(8))
    proposal = stats.multivariate_t(best.x, best.hess_inv, df=10, seed=0)
    points = proposal.rvs(10_000)
    weights = softmax(log_likelihood(points) - proposal.logpdf(points))
    effects = (expit(eta(points, 1)) - expit(eta(points, 0))) @ members
    cov = np.cov(effects.T, aweights=weights)
    return weights @ effects, cov, 1 / (weights @ weights)


def test_a_fit_has_the_tables_own_likelihood_and_is_saved_and_shown(tmp_path):
    study, options = strong_covariate("binary", 0), {"chains": 2, "draws": 500, "tune": 300}
    fit = studies.quiet_fit(study, borrowing="shared_shift", priors=cb.Priors.vague(), **options)
    table, (mean, cov, size) = fit.summary("analyst2")[:-1], marginal_model(study)
    sd = np.sqrt(np.diag(cov))
    assert_within(table["mean"], mean, np.hypot(table["mcse_mean"], sd / np.sqrt(size)))
    assert_within(
        table["upper"] - table["lower"],
        2 * Z95 * sd,
        np.hypot(table["mcse_lower"], table["mcse_upper"]),
    )
    assert fit.checks().loc["overlap", "status"] == "not_run"
    fit.save(tmp_path / "fit.nc")
    assert cb.load_fit(tmp_path / "fit.nc", study=study).observed().equals(fit.observed())
    cb.write_report(fit, tmp_path / "report.html")
    assert "known only from a published table" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(cb.InputError, match="no patients to predict"):
        cb.predictive(fit)


def test_only_patients_have_covariates():
    study = beside_a_registry("continuous")[0]
    assert (study.sources, study.published) == (("paper", "registry"), ("paper",))
    assert study.data["x1"].isna().equals(study.data["source"] == "paper")
    pooled = {"borrowing": "pooled", "weights": "propensity", "slopes": "by_source"}
    result = cb.estimate(study, **pooled)
    assert result.balance().notna().all(axis=1).tolist() == [False, True]
    assert result.baseline().loc[("x1", "", "paper", "control"), "n"] == 0
    assert [label.get_text() for label in cb.plot_balance(result).get_yticklabels()] == ["x1"]
    assert tomllib.loads(result.plan())["external"]["paper"]["aggregates"] is True
    tipping = cb.sensitivity.tipping_point(result, subgroups="1")["tipping_point"].item()
    moved = cb.estimate(study, **pooled, distortion={"1": tipping})
    assert moved.summary().loc["1", ["lower", "upper"]].abs().min() < 1e-6
    for options in ({"interval": "bootstrap"}, {"estimator": studies.pooled_effects}):
        with pytest.raises(cb.InputError, match="need each patient's covariates"):
            cb.estimate(study, **options)
    with pytest.raises(cb.InputError, match="cannot share the trial's residual sd"):
        cb.estimate(study, noise_sd="common")
    with pytest.raises(cb.InputError, match="draws real patients"):
        cb.resample_trials(study)


def test_a_table_may_hold_totals_other_arms_and_other_sources():
    trial, _, roles = studies.frames("binary")
    own = pd.concat([TABLE, pd.DataFrame({"subgroup": ["Total", 4], "n": [210, 9], "events": 1})])
    table = pd.concat(own.assign(source=s, arm=a) for s in "ab" for a in ("control", "treated"))
    roles |= {"subgroup": None, "factors": "subgroup"}
    study = cb.load_study(trial, {"a": cb.Aggregates(table)}, **roles)
    assert study.counts["a"].tolist() == [50, 70, 90]
    assert study.left_out["n"].tolist() == [9]


@pytest.mark.parametrize(
    ("family", "table", "changes", "message"),
    [
        ("count", TABLE, {}, "how overdispersed"),
        ("survival", TABLE, {}, "who was censored"),
        ("ordinal", TABLE, {}, "a row for each patient"),
        ("continuous", TABLE, {}, "no column 'mean'"),
        ("binary", TABLE.assign(subgroup=["Total", "I", "II"]), {}, "Totals alone add nothing"),
        ("binary", TABLE.assign(subgroup=1), {}, "same subgroup is repeated"),
        ("binary", TABLE.assign(events=60), {}, "'60' is not a whole number from 0 to n"),
        ("binary", TABLE.assign(arm="placebo"), {}, "no row for 'control'"),
        ("binary", cb.Source(TABLE, event=0), {}, "concern patients"),
        (
            "binary",
            TABLE,
            {"subgroup": None, "factors": ["subgroup", "x1"], "cuts": {"x1": [0]}},
            "do not overlap",
        ),
    ],
)
def test_a_table_is_refused(family, table, changes, message):
    trial, _, roles = studies.frames(family)
    with pytest.raises(cb.InputError, match=message):
        cb.load_study(trial, cb.Aggregates(table), **roles | changes)


def test_the_command_line_reads_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    studies.frames("binary")[0].to_csv("trial.csv")
    TABLE.to_csv("paper.csv")
    roles = "--outcome outcome --family binary --arm arm --control control --subgroup subgroup"
    assert main(f"estimate trial.csv paper.csv {roles} --aggregates paper".split()) == 0
    assert "paper is known only from a published table" in capsys.readouterr().err


def test_published_labels_may_be_typed_on_a_keyboard():
    def loaded(labels):
        table = pd.DataFrame({"subgroup": labels, "n": 100, "events": [45, 55]})
        return cb.load_study(
            TRIAL, cb.Aggregates(table), **BINARY | {"subgroup": "x"}, cuts={"x": 0}
        )

    assert loaded(["<0", ">=0"]).fingerprints == loaded(["< 0", "≥ 0"]).fingerprints


def test_a_subgroup_without_trial_patients_is_no_subgroup():
    groups = [("trial", "control"), ("trial", "treated"), ("paper", "control")]
    table = pd.concat(TABLE.assign(source=source, arm=arm) for source, arm in groups)
    empty = ((table["source"] == "trial") & (table["subgroup"] == 3)).to_numpy()
    table.loc[empty, ["n", "events"]] = 0
    study = cb.study_from_summary(table, family="binary")
    assert study.subgroups == ("1", "2")
    assert study.left_out["n"].tolist() == [90]
    with pytest.raises(cb.InputError, match="the subgroups are '1', '2'"):
        cb.study_from_summary(table, family="binary", prevalence={1: 0.2, 2: 0.3, 3: 0.5})
