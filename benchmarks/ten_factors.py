"""How much shrinkage lowers the rows' error: ``python -m benchmarks.ten_factors [trials]``.

The synthetic trials follow Wolbers, Vázquez Rabuñal, Li, Rufibach and Sabanés Bové (2025,
arXiv:2407.11729): 1,000 patients, 247 events, and ten factors with 25 levels. The registry is ours.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import block_diag
from scipy.special import ndtri

import cutbayes as cb
from benchmarks.common import publish

SHARES = {
    "x1": [50, 50],
    "x2": [40, 60],
    "x3": [20, 80],
    "x4": [30, 30, 40],
    "x5": [15, 15, 30, 40],
    "x6": [40, 60],
    "x7": [40, 60],
    "x8": [20, 30, 50],
    "x9": [20, 80],
    "x10": [20, 30, 50],
}
LEVELS = [(name, level) for name, shares in SHARES.items() for level in range(len(shares))]
# What each level adds to the log hazard ratio in the two scattered scenarios, in their sds.
SCORES = [
    *(-0.8409, 1.3844, -1.2555, 0.0701, 1.7114, -0.6029, -0.4722, -0.6354, -0.2858),
    *(0.1381, 1.2276, -0.8018, -1.0804, -0.1575, -1.0718, -0.139, -0.5973, -2.184),
    *(0.2408, -0.2594, 0.9005, 0.9419, 1.468, 0.7068, 0.819),
]
SHAPE, HORIZON = 1 / 0.85, 3
# The lower of the published lasso's and ridge's errors.
PUBLISHED = {
    "equal effects": 0.134,
    "one row without benefit": 0.162,
    "one row with benefit": 0.171,
    "mild scatter": 0.169,
    "large scatter": 0.206,
    "two factors interact": 0.141,
}


def members(rows: pd.DataFrame) -> np.ndarray:
    return np.array([rows[name] == level for name, level in LEVELS], float)


def log_hazards(rows: pd.DataFrame, scenario: str) -> np.ndarray:
    """(arm, patient)."""
    control = np.log(0.7) * (rows["x4"] == 2) + np.log(1.5) * (rows["x6"] == 1) - 2 * SHAPE
    scatter, is_special = SCORES @ members(rows), rows["x4"] == 0
    ratios = [
        0.66,
        np.where(is_special, 1, 0.66 * 0.8),
        np.where(is_special, 0.5, 1.25),
        np.exp(0.15 * scatter),
        np.exp(0.3 * scatter),
        0.66 * np.array([[1.5, 0.92], [0.5, 1.07]])[rows["x1"], rows["x2"]],
    ]
    return np.array([control, control + np.log(ratios[list(PUBLISHED).index(scenario)])])


def baseline(size: int, rng: np.random.Generator, shift: float = 0) -> pd.DataFrame:
    """The factors are cut from normal variables, of which the last five are correlated."""
    correlation = block_diag(np.eye(5), (1 + 3 * np.eye(3)) / 4, (1 + np.eye(2)) / 2)
    latent = shift + np.linalg.cholesky(correlation) @ rng.standard_normal((10, size))
    limits = (ndtri(np.cumsum(shares[:-1]) / 100) for shares in SHARES.values())
    return pd.DataFrame(dict(zip(SHARES, map(np.digitize, latent, limits), strict=True)))


def followed(rows: pd.DataFrame, log_hazard: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    life = rng.weibull(SHAPE, len(rows)) * np.exp(-log_hazard / SHAPE)
    leaves = rng.exponential(50, len(rows))
    return rows.assign(time=np.minimum(life, leaves), event=life < leaves)


def until(rows: pd.DataFrame, end: np.ndarray | float) -> pd.DataFrame:
    cut = rows.assign(
        time=rows["time"].clip(upper=end), event=rows["event"] & (rows["time"] <= end)
    )
    return cut[cut["time"] > 0]


def study(
    scenario: str, seed: int, n: int = 1000, events: int = 247, external: int = 0
) -> cb.Study:
    """Recruited over three years. The registry has another mix, and 1.3 times the hazard."""
    rng = np.random.default_rng([seed, list(PUBLISHED).index(scenario)])
    rows = baseline(n, rng).assign(arm=np.arange(n) % 2)
    rows = followed(rows, log_hazards(rows, scenario)[rows["arm"], np.arange(n)], rng)
    entry = rng.uniform(0, 3, n)
    closed = (rows["time"] + entry)[rows["event"]].nsmallest(events).max()
    registry = None
    if external:
        registry = baseline(external, rng, shift=0.2)
        registry = until(
            followed(registry, log_hazards(registry, scenario)[0] + np.log(1.3), rng), 5
        )
    roles = {"family": "survival", "outcome": "event", "event": True, "time": "time", "id": False}
    roles |= {"horizon": HORIZON, "arm": "arm", "control": 0, "factors": list(SHARES)}
    return cb.load_study(until(rows, closed - entry + 1e-9), registry, **roles)


@cache
def truth(scenario: str) -> np.ndarray:
    """Each row's log average hazard ratio, from a population of 200,000."""
    kinds = baseline(200_000, np.random.default_rng(0)).value_counts().reset_index()
    shares = members(kinds) * kinds["count"].to_numpy()
    clock = np.linspace(0, HORIZON, 151) ** SHAPE
    curves = np.exp(-np.exp(log_hazards(kinds, scenario))[..., None] * clock)
    curves = shares / shares.sum(axis=1, keepdims=True) @ curves
    control, treated = np.vecdot(-np.diff(curves), (curves[..., 1:] + curves[..., :-1])[::-1])
    return np.log(treated / control)


def line(scenario: str, external: int, trials: int) -> dict[str, str]:
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    if not external:  # as published, and so worth a Monte Carlo error near 1%
        # Where no row differs, each trial has nearly one error, so their mean settles slowly.
        trials *= 10 if scenario == "equal effects" else 3
    found = []
    for seed in range(trials):
        result = cb.estimate(study(scenario, seed, external=external), shrinkage="horseshoe")
        shrunken, plain = (
            result.summary(a, measure="hazard_ratio") for a in ("harmonized", "unshrunk")
        )
        found.append([*shrunken[["estimate", "lower", "upper"]].to_numpy().T, plain["estimate"]])
    error, lower, upper, unshrunk = np.swapaxes(np.log(found)[..., :-1] - truth(scenario), 0, 1)
    squares, covers = (error**2).mean(axis=1), ((lower < 0) & (upper > 0)).mean(axis=0)
    rmse = np.sqrt(squares.mean())
    figures = {
        "scenario": scenario,
        "registry": f"{external:,}" if external else "none",
        "trials": f"{trials:,}",
        "unshrunk": f"{np.sqrt((unshrunk**2).mean()):.3f}",
        "horseshoe": f"{rmse:.3f} ± {squares.std() / np.sqrt(trials) / 2 / rmse:.3f}",
        "published": f"{PUBLISHED[scenario]:.3f}",
        "ratio": f"{rmse / PUBLISHED[scenario]:.2f}",
        "rows cover": f"{covers.mean():.3f}",
        "the worst row": f"{covers.min():.3f}",
    }
    print(*figures.values(), sep=" | ", flush=True)
    return figures


def main() -> None:
    trials = int(sys.argv[1]) if sys.argv[1:] else 500
    tasks = (delayed(line)(name, external, trials) for external in (0, 3000) for name in PUBLISHED)
    publish("shrinkage", Parallel(-1)(tasks))


if __name__ == "__main__":
    from benchmarks import ten_factors  # under a name that the workers can import

    ten_factors.main()
