"""How much luck is in the row that looks best: ``python -m benchmarks.best_row [trials]``."""

import gc
import sys
import warnings
from itertools import product

import pandas as pd
from scipy import stats

import cutbayes as cb
from benchmarks.coverage import SHORT
from benchmarks.designs import LINK_EFFECTS, overlapping, overlapping_members

PATIENTS = 66


def chances(seed: int, further: float, shrinkage: bool | str) -> dict[str, float]:
    """Of five overlapping factors, only the first may change the effect, by `further`."""
    study = overlapping(seed, "continuous", further=further)
    fit = cb.fit(study, shrinkage=shrinkage, random_seed=seed, **SHORT)
    chance, table = cb.next_trial(fit, n=PATIENTS)["prob_success"], fit.summary()
    rows, weights = overlapping_members(seed)
    true = pd.Series(LINK_EFFECTS["continuous"] + further * weights @ rows["a"], table.index)
    degrees, shift = PATIENTS - 2, true[chance.idxmax()] * PATIENTS**0.5 / 2
    if not seed:
        gc.freeze()
    return {
        "best row": chance.max(),
        "its power": stats.nct.sf(stats.t.ppf(0.975, degrees), degrees, shift),
        "overall row": chance["Overall"],
        "rows cover": true.between(table["lower"], table["upper"]).mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    trials = int(sys.argv[1]) if sys.argv[1:] else 100
    for further, shrinkage in product((0, 0.4, 0.8), (False, True, "horseshoe")):
        table = pd.DataFrame([chances(seed, further, shrinkage) for seed in range(trials)])
        print(f"\n{further=}, {shrinkage=}\n{table.agg(['mean', 'sem']).round(3)}", flush=True)
