"""How often the default 95% intervals cover, and checks warn, over `benchmarks.designs`.

``python -m benchmarks.coverage --help`` lists the options.
"""

import argparse
import gc
import warnings
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

import cutbayes as cb
from benchmarks.common import publish
from benchmarks.designs import DEPARTING, SOUND, UNTIDY
from benchmarks.real_trials import KINDS, REAL
from cutbayes.study.records import Covariate

BLOCK = 50  # trials in a task
SHORT = {"chains": 1, "cores": 1, "draws": 600, "tune": 60, "progressbar": False}
RATIOS = {
    "binary": "odds_ratio",
    "count": "ratio",
    "survival": "hazard_ratio",
    "ordinal": "odds_ratio",
}
TABLES = {"sound": SOUND, "real": REAL, "kinds": KINDS, "untidy": UNTIDY, "departing": DEPARTING}
DESIGNS = {name: design for table in TABLES.values() for name, design in table.items()}
POPULATION = range(10**6, 10**6 + 200)  # the seeds whose patients stand for the population


@lru_cache(1)
def population(name: str) -> tuple[list[np.ndarray], np.ndarray]:
    """Each factor's values, and what each patient would expect in each arm."""
    studies, expected = zip(*(DESIGNS[name](seed, truth=True) for seed in POPULATION), strict=True)
    factors = zip(*(study.records.of_source(0).factors for study in studies), strict=True)
    values = [np.concatenate([factor.values for factor in each]) for each in factors]
    return values, np.concatenate(expected, axis=1, dtype=np.float32)


@lru_cache(1)
def true_means(name: str, peaks: tuple[tuple[float, ...], ...], sizes: tuple[int, ...]):
    """(arm, row and overall, ...), where a smooth factor's rows have these `peaks`."""
    values, expected = population(name)
    factors = map(Covariate, "." * len(values), values, (("",) * size for size in sizes))
    members = [replace(f, knots=knots).indicators for f, knots in zip(factors, peaks, strict=True)]
    members = np.vstack([*members, np.ones(len(values[0]))])
    means = np.tensordot(members / members.sum(axis=1, keepdims=True), expected, (1, 1))
    return means.swapaxes(0, 1)


def true_effects(name: str, study: cb.Study) -> dict[str, np.ndarray]:
    """Each measure in the population, by treated arm and then by row.

    Subgroups that do not overlap keep the shares that they have in the trial.
    """
    factors = study.records.factors
    sizes = tuple(len(factor.levels) for factor in factors)
    means = true_means(name, tuple(factor.knots for factor in factors), sizes).copy()
    if not study.records.overlapping:
        means[:, -1] = np.tensordot(study.shares, means[:, :-1], (0, 1))
    control, treated = means[:1], means[1:]
    if study.family == "survival":
        first = [
            np.vecdot(np.diff(a), b[..., 1:] + b[..., :-1])
            for a, b in [(treated, control), (control, treated)]
        ]
        sign = -1 if study.estimand == "incidence_difference" else 1
        effects = {
            "difference": sign * (treated - control)[..., -1],
            "hazard_ratio": first[0] / first[1],
            "treated": (sign < 0) + sign * treated[..., -1],
        }
    elif study.family == "ordinal":  # the means are the chances of lying above each level
        effects = {
            "difference": (treated - control).sum(axis=-1),
            "odds_ratio": np.vecdot(treated, 1 - control) / np.vecdot(1 - treated, control),
            "treated": treated.sum(axis=-1),
        }
    else:
        effects = {"difference": treated - control, "ratio": treated / control, "treated": treated}
        effects["odds_ratio"] = effects["ratio"] * (1 - control) / (1 - treated)
    wanted = ("difference", "treated", RATIOS.get(study.family))
    return {key: values.ravel() for key, values in effects.items() if key in wanted}


def ends(result: cb.CutFit | cb.Estimate, measure: str) -> np.ndarray:
    """As `summary` gives them, without the Monte Carlo errors that take most of its time."""
    if isinstance(result, cb.Estimate):
        return result.summary(measure=measure)[["lower", "upper"]].to_numpy().T
    draws = [np.dstack(result.effects("cut", measure, pair)) for pair in result.comparisons().pairs]
    return np.quantile(np.dstack(draws), [0.025, 0.975], axis=(0, 1))


def block(name: str, method: str, first: int) -> list[dict]:
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    trials = []
    for seed in range(first, first + BLOCK):
        study = DESIGNS[name](seed)
        result = cb.fit(study, **SHORT, random_seed=seed) if method == "fit" else cb.estimate(study)
        # Runs this short always have too few draws.
        status = result.checks()["status"].drop("convergence", errors="ignore")
        is_row = np.arange(len(result.widths("trial_only"))) % (len(study.subgroups) + 1) < len(
            study.subgroups
        )
        trial = {
            "warned": list(status.index[status.isin(["warn", "fail"])]),
            "width": (result.widths(result.analyses[0]) / result.widths("trial_only"))[
                is_row
            ].mean(),
            "rejects": result.heterogeneity()["p_value"].iloc[-1] < 0.05,
        }
        for measure, true in true_effects(name, study).items():
            lower, upper = ends(result, measure)
            trial[measure] = (lower < true) & (true < upper)
            if len(study.arms) > 2 and measure == "difference":
                table = result.summary(simultaneous=True)
                trial["together"] = ((table["lower"] < true) & (true < table["upper"]))[
                    is_row
                ].all()
        trials.append(trial)
        if seed == first:
            gc.freeze()  # or each collection would walk the compiled graphs
    return trials


def line(name: str, method: str, trials: pd.DataFrame) -> dict[str, str]:
    def covers(measures: list[str]) -> str:
        rates = [
            np.mean(trials[measure].tolist(), axis=0) for measure in measures if measure in trials
        ]
        return f"{rates[0].min():.3f} to {rates[0].max():.3f}" if rates else ""

    notes = [f"together {trials['together'].mean():.3f}"] if "together" in trials else []
    notes += [f"test rejects {trials['rejects'].mean():.1%}"] * name.startswith("smooth")
    return {
        "design": name,
        "analysis": f"`{method}`",
        "trials": f"{len(trials):,}",
        "differences": covers(["difference"]),
        "ratios": covers(list(dict.fromkeys(RATIOS.values()))),
        "treated arm": covers(["treated"]),
        "width": f"{trials['width'].mean():.2f}",
        "warned": f"{trials['warned'].map(bool).mean():.0%}",
        "also": ", ".join(notes),
    }


def lines_of(name: str, totals: dict[str, int], keep: Path | None) -> list[dict[str, str]]:
    kept, lines = Memory(keep, verbose=0).cache(block), []
    for method, total in totals.items():
        if trials := [t for first in range(0, total, BLOCK) for t in kept(name, method, first)]:
            lines.append(line(name, method, pd.DataFrame(trials)))
            print(*lines[-1].values(), sep=" | ", flush=True)
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=", ".join(TABLES))
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--estimates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--keep", type=Path, help="a folder from which a stopped run resumes")
    args = parser.parse_args()
    totals = {"estimate": args.estimates, "fit": args.fits}
    for table in args.tables:
        tasks = (delayed(lines_of)(name, totals, args.keep) for name in TABLES[table])
        publish(
            f"coverage-{table}", [each for lines in Parallel(args.jobs)(tasks) for each in lines]
        )


if __name__ == "__main__":
    from benchmarks import coverage  # under a name that the workers can import

    coverage.main()
