"""What robust borrowing costs and buys: ``python -m benchmarks.robust``.

Outcomes are normal with sd 1, in four unequal subgroups. The figures are from the exact mixture,
which the tests show `fit` to match.
"""

import numpy as np
from scipy.special import ndtri

from benchmarks.common import publish
from benchmarks.designs import SIZES as BY_GROUP
from tests.mixture import RobustCut

SIZES, TRIALS = np.array(list(BY_GROUP.values())), 2000

if __name__ == "__main__":
    noise = np.random.default_rng(0).standard_normal((TRIALS, *SIZES.shape)) / np.sqrt(SIZES)
    alone, lines = 2 * ndtri(0.975) * np.sqrt((1 / SIZES[:2]).sum(axis=0)), []
    for departure in (0, 0.5, 1, 2, 5):
        means = noise + departure * np.outer([0, 0, 1], [1, 0, 0, 0])
        covers = (abs(RobustCut(SIZES, means).below(np.zeros((1, 4))) - 0.5) < 0.475).mean(axis=0)
        cut = RobustCut(SIZES, means[:200])
        width = ((cut.quantile(0.975) - cut.quantile(0.025)) / alone).mean()
        line = {
            "departure, in sds": f"{departure:g}",
            "rows cover": f"{covers.min():.3f} to {covers.max():.3f}",
        }
        lines.append(line | {"width": f"{width:.2f}"})
        print(*lines[-1].values(), sep=" | ", flush=True)
    publish("robust", lines)
