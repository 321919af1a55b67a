"""Coverage, and false findings of heterogeneity, with five correlated factors.

``python -m benchmarks.factors --help`` lists the options.
"""

import gc
import warnings

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy.special import expit

import cutbayes as cb
from benchmarks.coverage import BLOCK, SHORT, arguments
from benchmarks.designs import FIVE, LINK_EFFECTS, overlapping, overlapping_members

RATIOS = {
    "continuous": "ratio",
    "binary": "odds_ratio",
    "count": "ratio",
    "survival": "hazard_ratio",
}
MEANS = {
    "continuous": lambda eta: 4 + eta,
    "binary": expit,
    "count": lambda eta: 2 * np.exp(eta),
    "survival": lambda eta: np.exp(-np.exp(eta)),
}
# With a constant effect on the link scale, only these measures are alike in all rows.
CONSTANT = {"continuous": "difference", "count": "ratio"}


def truth(seed: int, family: str, effect: float) -> dict[str, np.ndarray]:
    """Each measure in each row, for this trial's own patients."""
    rows, weights = overlapping_members(seed)
    eta = rows["eta"].to_numpy() + np.array([[0], [effect * LINK_EFFECTS[family]]])
    control, treated = MEANS[family](eta) @ weights.T
    ratio = treated / control * ((1 - control) / (1 - treated) if family == "binary" else 1)
    if family == "survival":
        curves = weights @ np.exp(-np.exp(eta)[..., None] * np.linspace(0, 1, 201))
        first = (np.diff(curves) * (curves[::-1, :, 1:] + curves[::-1, :, :-1])).sum(axis=-1)
        ratio = first[1] / first[0]
    return {"difference": treated - control, RATIOS[family]: ratio}


def block(family: str, method: str, effect: float, first: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    lines = []
    for seed in range(first, first + BLOCK):
        study, true = overlapping(seed, family, effect=effect), truth(seed, family, effect)
        result = cb.fit(study, **SHORT, random_seed=seed) if method == "fit" else cb.estimate(study)
        for measure in true if method == "fit" else ["difference"]:
            table, tests = result.summary(measure=measure), result.heterogeneity(measure=measure)
            covers = (table["lower"] < true[measure]) & (true[measure] < table["upper"])
            lines.append({"measure": measure, **covers, **(tests["p_value"] < 0.05)})
        if seed == first:
            gc.freeze()
    return pd.DataFrame(lines)


def main() -> None:
    args = arguments(__doc__, "families", RATIOS)
    task = delayed(Memory(args.keep, verbose=0).cache(block))
    print("| family | analysis | effect | measure | rows cover | on average | false findings |")
    print("|---" * 7 + "|")
    for family in args.families:
        for method, trials in (("estimate", args.estimates), ("fit", args.fits)):
            # Half of the trials have no effect, where nothing else gives a true null.
            effects = [1.0] if family in CONSTANT else [1.0, 0.0]
            for effect in effects if trials else ():
                starts = range(0, trials, BLOCK)[not effect :: len(effects)]
                lines = pd.concat(
                    Parallel(args.jobs)(task(family, method, effect, s) for s in starts)
                )
                for measure, rates in lines.groupby("measure").mean().iterrows():
                    covers, rejects = rates.drop(FIVE), rates[FIVE]
                    is_null = not effect or measure == CONSTANT.get(family)
                    false = f"{rejects.min():.1%} to {rejects.max():.1%}" if is_null else ""
                    print(
                        f"| {family} | `{method}` | {'some' if effect else 'none'} | {measure} | "
                        f"{covers.min():.3f} to {covers.max():.3f} | {covers.mean():.3f} | "
                        f"{false} |",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
