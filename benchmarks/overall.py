"""Coverage of the binary fit's overall interval: ``python -m benchmarks.overall [trials]``.

It takes more trials than a sampler could run to tell 0.945 from 0.94. So Analyst 1's posterior,
with the prior that `fit` gives it, is integrated by importance sampling.
"""

import sys

import numpy as np
from cutbayes.configs import FitConfig
from cutbayes.model.approximation import posterior_mode
from cutbayes.model.borrowing import POOLED
from scipy.special import expit, softmax

from benchmarks.designs import DESIGNS
from cutbayes.workflow.analysts import Analysts


def covers(name: str, seed: int) -> bool:
    study, rng = DESIGNS[name].draw(seed), np.random.default_rng([seed, 1])
    design = Analysts(study, FitConfig()).first
    mode, trial = posterior_mode(design, POOLED, {}).fit, design.centred
    scores = rng.standard_normal((3000, mode.coefficients.size))
    scores = np.vstack([scores, -scores])
    draws = mode.coefficients + 1.05 * scores @ np.linalg.cholesky(mode.covariance[0]).T
    eta = (mode.model.on_strata(draws) + mode.model.offset)[:, 0]
    events, sizes = (trial.by_stratum(rows)[0] for rows in (trial.response[0], trial.weight))
    log_ratio = eta @ events - np.logaddexp(0, eta) @ sizes + (scores**2 - draws**2).sum(1) / 2
    control, treated = np.split(expit(eta), 2, axis=1)
    below = (treated - control) @ trial.prevalence[0] < DESIGNS[name].effect
    return bool(0.025 < softmax(log_ratio) @ below < 0.975)


if __name__ == "__main__":
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    for name in ("binary", "binary, 12 a cell"):
        rate = np.mean([covers(name, seed) for seed in range(trials)])
        print(f"{name}: {rate:.4f} ± {np.sqrt(rate * (1 - rate) / trials):.4f}", flush=True)
