"""What the external patients were worth, in trial controls."""

import numpy as np
import pandas as pd

from cutbayes.arguments import Array
from cutbayes.frequentist.intervals import trial_residuals
from cutbayes.frequentist.regressions import Regressions


def borrowed(regressions: Regressions, width: Array, power: float = 1.0) -> pd.DataFrame:
    """`width` is that of each subgroup's interval, over the trial's own.

    If its n controls make up a share f of the trial's own variance, m more would remove
    ``f · m / (n + m)`` of it. That is solved for m, which cannot exceed the external patients.
    """
    study, analysis = regressions.study, regressions.analysis
    patients, weights, size = analysis.patients, regressions.weights * power, len(study.subgroups)

    def external(values: Array) -> Array:
        return patients.by_cell(values).reshape(-1, size)[2:]

    sd = trial_residuals(analysis, "stratified", regressions.noise_sd).sd
    errors = analysis.steady_primary("stratified").influence * sd[:, None]
    by_arm = analysis.trial.by_stratum((errors**2).sum(axis=2)).reshape(size, 2, -1).sum(axis=-1)
    share, gain = by_arm[:, 0] / by_arm.sum(axis=1), np.maximum(1 - width**2, 0)
    counts, weighted = study.counts, external(weights)
    effective = (weighted**2 / np.maximum(external(weights**2), 1e-300)).sum(axis=0)
    further = counts["control"] * gain / np.maximum(share - gain, 1e-12)
    table = {
        "external": counts[list(study.sources)].sum(axis=1).astype(int),
        "weighted": weighted.sum(axis=0),
        "effective": effective,
        "borrowed": np.minimum(further, effective),
    }
    return pd.DataFrame(table)
