"""How much luck is in the row that looks best: ``python -m benchmarks.best_row [trials]``."""

import sys
import warnings

import pandas as pd
from scipy import stats

import cutbayes as cb
from benchmarks.coverage import SHORT

PATIENTS, EFFECT = 66, 0.3
FACTORS = {name: dict.fromkeys("123", 1) for name in "abcde"}
SIZES = {"n_control": 150, "n_treated": 150, "n_external": 900}


def chances(seed: int, further: float) -> dict[tuple[str, str], float]:
    """On a default fit of 15 rows, of which only "a: 1" changes the effect, by `further`."""
    effect = {"all": EFFECT, "a: 1": further}
    study = cb.Scenario(family="continuous", factors=FACTORS, effect=effect, **SIZES).draw(seed)
    fit, found = cb.fit(study, random_seed=seed, **SHORT), {}
    for name, shrinkage in {"default": None, "one spread": True, "none": False}.items():
        chance = cb.next_trial(fit, n=PATIENTS, shrinkage=shrinkage)["prob_success"]
        share = {"a: 1": 1, "a: 2": 0, "a: 3": 0}.get(chance.idxmax(), 1 / 3)
        degrees, shift = PATIENTS - 2, (EFFECT + further * share) * PATIENTS**0.5 / 2
        found[name, "best row"] = chance.max()
        found[name, "its power"] = stats.nct.sf(stats.t.ppf(0.975, degrees), degrees, shift)
        found[name, "lead"] = chance.max() - chance["Overall"]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    trials = int(sys.argv[1]) if sys.argv[1:] else 100
    for further in (0, 0.4, 0.8):
        table = pd.DataFrame([chances(seed, further) for seed in range(trials)])
        print(f"\n{further=}\n{table.agg(['mean', 'sem']).T.round(3)}", flush=True)
