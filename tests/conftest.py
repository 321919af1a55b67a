import gc
import importlib

import matplotlib
import pytensor
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import cutbayes as cb

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# ArviZ 0.23 writes a file on its first import of the day, and parallel workers would race for it.
importlib.import_module("arviz")
# Beside another worker, threaded linear algebra takes up to twenty times as long.
threadpool_limits(1)
# The compilers hold millions of objects, which every full collection would walk.
gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def example():
    return cb.example_study()


@pytest.fixture(scope="session")
def example_fit(example):
    return cb.fit(example, random_seed=1, progressbar=False)


@pytest.fixture
def in_python():
    """PyMC 5 would spend half a minute compiling C for a few evaluations."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
