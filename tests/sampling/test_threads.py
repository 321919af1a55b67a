import time

import numpy as np
import pymc as pm
from pytensor.graph import Apply, Op

from cutbayes.progress import Progress
from cutbayes.sampling.density import Density
from cutbayes.sampling.sampler import Sampler
from cutbayes.sampling.settings import Settings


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
