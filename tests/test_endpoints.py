"""What an analysis of a plan inherits, and what an interrupted run leaves."""

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from cutbayes.plans import reading, running

BINARY = 'family = "binary"\noutcome = "y"\nhigher_is_better = true\n'
RELAPSE = 'family = "survival"\noutcome = "first"\nevent = 1\ncompeting = 2\ntime = "t"\n'


@pytest.fixture
def plan(tmp_path):
    rng, n = np.random.default_rng(0), 400
    columns = {name: rng.integers(2, size=n) for name in ("y", "harm", "arm", "sex", "dead")}
    columns |= {"first": rng.integers(3, size=n), "t": rng.exponential(size=n)}
    columns |= {name: rng.uniform(0, 100, n).round() for name in ("age", "weight")}
    pd.DataFrame(columns).assign(test="A").to_csv(tmp_path / "trial.csv", index=False)

    def write(study, changes, more=""):
        (path := tmp_path / "plan.toml").write_text(
            'version = 2\n[trial]\ndata = "trial.csv"\nwhere = { test = "A" }\n'
            f'[study]\narm = "arm"\ncontrol = 0\nfactors = ["sex"]\n{study}\n'
            f'[analyses.Second]\nmethod = "estimate"\n{changes}\n{more}'
        )
        return path

    return write


@pytest.mark.parametrize(
    ("study", "changes", "line"),
    [
        (BINARY, 'study.outcome = "harm"', "study.higher_is_better = true"),
        (BINARY, 'trial.where = { test = "B" }', "study.higher_is_better = true"),
        (BINARY, 'trial.data = "safety.csv"', "study.higher_is_better = true"),
        (RELAPSE, 'study.outcome = "dead"', "study.competing = 2"),
        (RELAPSE, 'study.outcome = "dead"', 'study.time = "t"'),
        (RELAPSE, "study.event = [1, 2]", "study.competing = 2"),
    ],
)
def test_what_describes_an_outcome_never_passes_to_another(plan, study, changes, line):
    with pytest.raises(cb.InputError, match=r"analyses\.Second") as refusal:
        cb.run_plan(plan(study, changes))
    assert line in str(refusal.value).splitlines()


def test_nor_do_the_codes_of_a_source(plan):
    source = '[external.old]\ndata = "old.csv"\nevent = 0'
    with pytest.raises(cb.InputError, match=r"external\.old\.event = 0"):
        cb.run_plan(plan(BINARY, 'study = { outcome = "harm", higher_is_better = false }', source))


def test_an_endpoint_can_have_no_competing_event(plan):
    changes = 'study = { outcome = "dead", event = 1, time = "t", competing = [] }'
    assert cb.run_plan(plan(RELAPSE, changes))["Second"].study.estimand == "survival_difference"


def test_a_population_keeps_the_outcome_and_other_rows_lose_its_label(plan):
    study = BINARY + 'labels = { y = "Response", sex = "Sex" }'
    population = 'trial.where = { test = "A", dead = 0 }'
    assert cb.run_plan(plan(study, population))["Second"].study.higher_is_better
    other = plan(study, 'trial.where = { test = "B" }\nstudy.higher_is_better = false')
    assert reading.read_plan(other).analyses["Second"].study["labels"] == {"sex": "Sex"}


def test_the_order_of_visits_passes_to_an_analysis(plan, tmp_path):
    patients = pd.read_csv(tmp_path / "trial.csv").reset_index(names="id")
    order = ["early", "midway", "final"]
    visits = zip(order, ("age", "weight", "t"), strict=True)
    rows = pd.concat(patients.assign(when=name, score=patients[column]) for name, column in visits)
    rows.to_csv(tmp_path / "trial.csv", index=False)
    study = 'family = "continuous"\noutcome = "score"\nid = "id"\nvisit = "when"\nat = "final"\n'
    result = cb.run_plan(plan(f"{study}categorical.when = {order}", ""))["Second"]
    assert result.study.visits == tuple(order)


def test_a_stratum_keeps_its_cuts_when_it_is_no_longer_a_factor(plan, tmp_path):
    path = plan(BINARY + 'strata = ["age"]\ncuts = { age = [50] }', 'study.factors = ["dead"]')
    path.write_text(path.read_text().replace('factors = ["sex"]', 'factors = ["age"]'))
    strata = cb.run_plan(path)["Second"].study.records.strata
    assert strata.tolist() == (pd.read_csv(tmp_path / "trial.csv")["age"] >= 50).tolist()


def test_tables_add_up(plan):
    shared = BINARY + 'labels = { sex = "Sex" }\ncuts = { age = [50] }\ncategorical.sex = [1, 0]'
    path = plan(
        shared,
        'study.factors = ["sex", "age", "weight", "dead"]\nstudy.cuts.weight = [30, 60]\n'
        'study.labels.age = "Age"\nstudy.categorical = ["dead"]',
    )
    path.write_text(path.read_text().replace('factors = ["sex"]', 'factors = ["sex", "age"]'))
    study = cb.run_plan(path)["Second"].study
    assert (study.labels["sex"], study.labels["age"]) == ("Sex", "Age")
    assert [len(rows) for rows in study.factors.values()] == [2, 2, 3, 2]
    assert study.factors["sex"] == ("sex: 1", "sex: 0")


def test_an_interrupted_overwrite_does_not_look_like_a_finished_run(plan, tmp_path, monkeypatch):
    path, out = plan(BINARY, "", '[report]\nfiles = ["report.html"]'), tmp_path / "out"
    (out / "Second").mkdir(parents=True)
    for name in ("report.html", "Second/summary.csv", "Second/fit.nc"):
        (out / name).write_text("earlier")
        (out / name).chmod(0o600)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(running, "write_report", interrupt)
        cb.run_plan(path, out=out, overwrite=True)
    assert not (out / "report.html").exists()
    assert (out / "report.html.earlier").read_text() == "earlier"
    cb.run_plan(path, out=out, overwrite=True)
    # No new fit replaced the earlier one, so that is kept, under a name that says so.
    assert [file.name for file in out.rglob("*.earlier")] == ["fit.nc.earlier"]
    assert (out / "report.html").stat().st_mode & 0o777 == 0o600
