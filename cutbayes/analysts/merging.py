"""A built-in model on fewer rows, with the same posterior."""

import numpy as np
import pytensor

from cutbayes.analysts.model import patient_data
from cutbayes.arguments import Array
from cutbayes.compat import Model
from cutbayes.families.likelihood import OUTCOME
from cutbayes.sampling.density import Density
from cutbayes.study.patients import Patients


def on_rows(model: Model, rows: Patients) -> Density:
    """The model's density with `rows` in place of its patients, each counted by its weight.

    The weights are data, so a weighted and an unweighted model have one graph.
    """
    *priors, pointwise = model.logp([*model.free_RVs, model[OUTCOME]], sum=False)
    logp = (
        sum(prior.sum() for prior in priors) + (pytensor.shared(rows.weight[0]) * pointwise).sum()
    )
    data = patient_data(rows) | {"patient": np.array(rows.weight.shape[1])}
    return Density.of(model, logp, check_bounds=False).with_data(data)


def no_profiles(density: Density) -> dict[str, Array]:
    """Data with nobody to average the effects over, which leave the posterior as it is."""
    return {
        name: np.take(values, [], axis=int(name == "profile_share"))
        for name, values in density.data.items()
        if name.startswith("profile_")
    }
