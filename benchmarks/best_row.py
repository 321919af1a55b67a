"""How much luck is in the row that looks best: ``python -m benchmarks.best_row [trials]``."""

import sys
import warnings

import pandas as pd
from scipy import stats

import cutbayes as cb
from benchmarks.designs import LINK_EFFECTS, overlapping

PATIENTS = 66
SHORT = {"chains": 1, "draws": 400, "tune": 300, "progressbar": False}


def chances(seed: int, shrinkage: bool | str) -> dict[str, float]:
    """Five overlapping factors, and one effect for everybody."""
    fit = cb.fit(overlapping(seed, "continuous"), shrinkage=shrinkage, random_seed=seed, **SHORT)
    chance = cb.next_trial(fit, n=PATIENTS)["prob_success"]
    return {"Overall": chance["Overall"], "best": chance.max()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    degrees, shift = PATIENTS - 2, LINK_EFFECTS["continuous"] * PATIENTS**0.5 / 2
    print(f"True power: {stats.nct.sf(stats.t.ppf(0.975, degrees), degrees, shift):.3f}")
    trials = int(sys.argv[1]) if sys.argv[1:] else 40
    for shrinkage in (False, True, "horseshoe"):
        table = pd.DataFrame([chances(seed, shrinkage) for seed in range(trials)])
        table["luck"] = table["best"] - table["Overall"]
        print(f"\nshrinkage={shrinkage!r}\n{table.agg(['mean', 'sem']).round(3)}", flush=True)
