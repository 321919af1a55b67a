import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op

from cutbayes.progress import Progress
from cutbayes.sampling.compilation import Function
from cutbayes.sampling.density import Density
from cutbayes.sampling.run import Settings
from cutbayes.sampling.sampler import Sampler


class Scratch(Op):
    """The identity, by way of storage that all calls share."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.stored = np.array(inputs[0])
        time.sleep(1e-5)
        outputs[0][0] = self.stored

    def grad(self, inputs, gradients):
        return gradients


def test_a_model_with_a_step_in_python_gives_the_same_draws_on_any_cores():
    with pm.Model() as model:
        pm.Normal("y", Scratch()(pm.Normal("theta")), observed=2.0)
    sampler = Sampler.of(Density.of(model), "theta")
    with Progress(False, steps=1) as progress:
        one, four = (
            sampler.run(Settings(draws=50, tune=50, cores=cores), 1, progress) for cores in (1, 4)
        )
    np.testing.assert_array_equal(one.values, four.values)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="each try is a forked process")
@pytest.mark.example
def test_every_way_out_of_the_sampler_ends_cleanly():
    command = [sys.executable, "-m", "tests.sampling.ways_out", "1"]
    root = Path(__file__).parents[2]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=root)
    clean = json.loads(ended.stdout.splitlines()[-1])
    assert set(clean.values()) == {1}, (clean, ended.stderr)


def test_compiled_code_never_serves_an_array_that_was_since_changed_in_place():
    def product(array):
        """The array enters both the compiled code and the part that is prepared in Python."""
        x, scale = pt.dvector("x"), pytensor.shared(np.ones(2))
        outputs = [x * array, x * (scale * array)]
        return np.array(Function(x, outputs, False, True).bind({})(np.ones(2))).tolist()

    array = np.array([1.0, 2.0])
    assert product(array) == [[1, 2], [1, 2]]
    array[:] = [2, 1]  # with the same sum
    assert product(np.array([1.0, 2.0])) == [[1, 2], [1, 2]]
    assert product(array) == [[2, 1], [2, 1]]
