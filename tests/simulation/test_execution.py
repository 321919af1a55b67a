import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import cutbayes as cb
from cutbayes.simulation import executors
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


def test_any_workers_give_identical_results(serial, client, monkeypatch):
    xr.testing.assert_identical(simulate(cores=2), serial)
    monkeypatch.setattr(executors, "WORTH_PROCESSES_SECONDS", 0)
    xr.testing.assert_identical(simulate(cores=2), serial)
    xr.testing.assert_identical(simulate(executor=client), serial)
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("spawn"))):
        with pool:
            xr.testing.assert_identical(simulate(executor=pool), serial)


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
        calls.append(task.batches[0][0])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(task)

    monkeypatch.setattr(Task, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        simulate(cores=1, checkpoint=tmp_path)
    (tmp_path / "task-1.npz").write_bytes(b"damaged")
    xr.testing.assert_identical(simulate(cores=1, checkpoint=tmp_path, random_seed=None), serial)
    assert calls == [0, 1, 2, 1, 2, 3, 4]
    for other in ({"n_sim": 600}, {"random_seed": 4}, {"methods": ["bd"]}):
        with pytest.raises(cb.InputError, match="belongs to a run with other"):
            simulate(checkpoint=tmp_path, **other)


def test_progress_goes_to_standard_error(capsys):
    simulate(n_sim=10, progressbar=True)
    printed = capsys.readouterr()
    assert "10/10" in printed.err
    assert printed.out == ""
