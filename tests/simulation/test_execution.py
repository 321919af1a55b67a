import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import cutbayes as cb
from cutbayes.simulation import execution
from cutbayes.simulation.tally import Task
from tests import studies

SCENARIO = studies.scenario("binary", covariate_effect=[0.5])


def simulate(**options):
    return cb.simulate(SCENARIO, **{"n_sim": 500, "random_seed": 3, "progressbar": False} | options)


@pytest.fixture(scope="module")
def serial():
    return simulate(cores=1)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.example
def test_any_workers_give_identical_results(serial, client, monkeypatch):
    xr.testing.assert_identical(simulate(cores=2), serial)
    monkeypatch.setattr(execution, "WORTH_PROCESSES_SECONDS", 0)
    xr.testing.assert_identical(simulate(cores=2), serial)
    xr.testing.assert_identical(simulate(executor=client), serial)
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("spawn"))):
        with pool:
            xr.testing.assert_identical(simulate(executor=pool), serial)


@pytest.mark.example
def test_a_sample_size_is_the_same_on_dask(client):
    options = {"subgroup": 1, "power": 0.3, "n_sim": 40, "random_seed": 0, "progressbar": False}
    planned = studies.scenario("continuous")
    xr.testing.assert_identical(
        cb.sample_size(planned, executor=client, **options),
        cb.sample_size(planned, cores=1, **options),
    )


@pytest.mark.example
def test_a_killed_dask_worker_changes_nothing(client, tmp_path):
    def dies_once(study, marker):
        try:
            Path(marker).touch(exist_ok=False)
        except FileExistsError:
            return cb.estimate(study)
        os._exit(1)

    methods = {"bd": partial(dies_once, marker=str(tmp_path / "killed"))}
    survived = simulate(executor=client, methods=methods, n_sim=12)
    assert (tmp_path / "killed").exists()
    xr.testing.assert_identical(survived, simulate(cores=1, methods=methods, n_sim=12))


@pytest.mark.example
def test_a_worker_that_keeps_dying_ends_in_the_advice_to_resume(monkeypatch):
    def dies(study, parent):
        return cb.estimate(study) if os.getpid() == parent else os._exit(1)

    monkeypatch.setattr(execution, "WORTH_PROCESSES_SECONDS", 0)
    options = {"methods": [partial(dies, parent=os.getpid())], "n_sim": 3}
    local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(**local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for workers, cause in (
            ({"cores": 2}, "TerminatedWorker"),
            ({"executor": client}, "Killed"),
        ):
            with pytest.raises(cb.CutBayesError, match="the same call resumes") as caught:
                simulate(**options, **workers)
            assert type(caught.value.__cause__).__name__.startswith(cause)


@pytest.mark.slow
def test_full_fits_run_on_a_cluster(client):
    methods = {"cut": partial(cb.fit, draws=500)}
    xr.testing.assert_identical(
        simulate(executor=client, methods=methods, n_sim=4),
        simulate(cores=1, methods=methods, n_sim=4),
    )


def test_an_interrupted_run_resumes_with_only_the_rest(serial, tmp_path, monkeypatch):
    run, calls = Task.run, []

    def counted(task):
        calls.append(task.trials.start // task.trials.step)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(task)

    monkeypatch.setattr(Task, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        simulate(cores=1, checkpoint=tmp_path)
    (tmp_path / "task-1.npz").write_bytes(b"damaged")
    xr.testing.assert_identical(simulate(cores=1, checkpoint=tmp_path, random_seed=None), serial)
    assert calls == [0, 1, 2, 0, 1, 2, 3, 4]
    for other in ({"n_sim": 600}, {"random_seed": 4}, {"methods": ["bd"]}):
        with pytest.raises(cb.InputError, match="belongs to a run with other"):
            simulate(checkpoint=tmp_path, **other)


@pytest.mark.filterwarnings("ignore:With one subgroup")
def test_a_checkpoint_is_not_reused_for_another_family(tmp_path):
    def run(family):
        scenario = cb.Scenario(family=family, n_control=30, n_treated=30, n_external=50)
        return cb.simulate(scenario, n_sim=5, checkpoint=tmp_path, progressbar=False)

    run("binary")
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        run("count")


@pytest.mark.parametrize(
    "source",
    [
        "def method(study): return sum(1 for _ in range(3 * {}))",
        "F = {}\ndef method(study): return [F for _ in study.subgroups]",
        "def helper(): return {}\ndef method(study): return helper()",
        "def method(study, *, value={}): return value",
        "def make(value): return lambda study: value\nmethod = make(np.int64({}))",
        "TABLE = pd.Series([{}], ['x'])\ndef method(study): return TABLE['x']",
        "def method(study, again=0): return {} if again else method(study, 1)",
        "class M:\n def __call__(self, study): return self.v\nmethod = M()\nmethod.v = {}",
        "class M:\n def run(self, study): return self.v\nm = M()\nm.v = {}\nmethod = m.run",
    ],
)
def test_a_checkpoint_notices_what_a_users_method_reads(tmp_path, source):
    def run(value):
        notebook = {"np": np, "pd": pd, "__name__": "notebook"}
        exec(source.format(value), notebook)
        return simulate(methods={"own": notebook["method"]}, n_sim=2, cores=1, checkpoint=tmp_path)

    xr.testing.assert_identical(run(1), run(1))
    with pytest.raises(cb.InputError, match="belongs to a run with other"):
        run(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_sim": 10**9}, "n_sim is 1,000,000,000, and the limit is 10,000,000"),
        ({"n_sim": 10**7, "keep_estimates": True}, "the limit is 50,000,000. Lower n_sim"),
        ({"methods": {"bd": {"n_bootstrap": 10**9}}}, "n_bootstrap is .* the limit is 100,000"),
        ({"methods": {"bd": {"n_bootstrap": 0}}}, "n_bootstrap must be a whole number"),
    ],
)
def test_a_run_too_large_is_refused_before_it_leaves_a_checkpoint(options, message, tmp_path):
    with pytest.raises(cb.InputError, match=message):
        simulate(checkpoint=tmp_path, **options)
    assert not any(tmp_path.iterdir())


def test_a_resampled_trial_too_large_is_refused(example):
    with pytest.raises(cb.InputError, match="Each resampled trial has more than"):
        cb.resample_trials(example, n_control=10**9)


def test_progress_goes_to_standard_error(capsys):
    simulate(n_sim=10, progressbar=True)
    printed = capsys.readouterr()
    assert "10/10" in printed.err
    assert printed.out == ""
