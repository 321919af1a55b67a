"""The cache on disk, and the private parts of numba and PyTensor that make it safe."""

import os
import subprocess
import sys

import numba
import pytest
from numba.core.bytecode import FunctionIdentity
from pytensor.link.numba import cache as pytensors_cache

from cutbayes.sampling import cache

PROGRAM = """
import sys, pymc as pm, cutbayes as cb
for mean in map(float, sys.argv[1:]):
    with pm.Model() as first: pm.Normal("theta", mean, 1.5)
    with pm.Model() as second: pm.Normal("theta", [mean - 1, mean + 1], 1.5, shape=2)
    fit = cb.cut_models(first, second, [0.5, 0.5], random_seed=1, progressbar=False)
    print(fit.summary().loc["Overall", "mean"])
"""


def run(program, *arguments, **environment):
    command = [sys.executable, "-W", "ignore", "-c", program, *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def cached_doubling():
    source = "def doubled(x): return 2 * x"
    # numba stores a module's globals by its name, as it does for PyTensor's own functions.
    function = pytensors_cache.compile_numba_function_src(
        source, "doubled", {"__name__": "numpy"}, cache_key="test"
    )
    return numba.njit(function, cache=True)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    assert pytensors_cache.NUMBA_CACHE_PATH == cache.FOLDER
    monkeypatch.setattr(cache, "FOLDER", tmp_path / "cache")
    monkeypatch.setattr(pytensors_cache, "NUMBA_CACHE_PATH", cache.FOLDER)
    return cache.FOLDER


def test_machine_code_is_named_at_random():
    first, second = (FunctionIdentity.from_function(run).unique_id for _ in range(2))
    assert abs(first - second) > 2**64


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_entry_is_compiled_again_and_mended(folder, damaged):
    folder.mkdir()
    cached_doubling()(1)
    (file,) = folder.glob(damaged)
    file.write_bytes(b"")
    assert cached_doubling()(2) == 4
    mended = cached_doubling()
    assert mended(3) == 6
    assert sum(mended.stats.cache_hits.values()) == 1


def test_a_cache_that_cannot_be_written_is_done_without(folder):
    folder.write_text("a file in the folder's place")
    assert cached_doubling()(2) == 4


@pytest.mark.example
def test_a_home_that_cannot_be_written_is_named_with_the_remedy(tmp_path):
    (home := tmp_path / "file").touch()
    flags = f"base_compiledir={home / 'cache'}"
    error = run("import cutbayes as cb; cb.fit", PYTENSOR_FLAGS=flags).stderr.splitlines()[-1]
    assert all(part in error for part in ("CutBayesError", str(home), "base_compiledir=FOLDER"))


@pytest.mark.example
def test_models_that_different_processes_cached_keep_their_own_answers(tmp_path):
    flags = f"base_compiledir={tmp_path}"
    for means in (["3"], ["10"], ["20"], ["3", "10", "20"]):
        found = run(PROGRAM, *means, PYTENSOR_FLAGS=flags).stdout.split()
    assert list(map(float, found)) == pytest.approx([3, 10, 20], abs=0.5)
