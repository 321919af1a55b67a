import importlib

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session")
def example():
    return cb.example_study()


@pytest.fixture(scope="session")
def example_fit(example):
    return cb.fit(example, random_seed=1, progressbar=False)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
