"""How often the default 95% intervals cover, and checks warn, over `benchmarks.designs`.

``python -m benchmarks.coverage --help`` lists the options.
"""

import argparse
import gc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

import cutbayes as cb
from benchmarks.common import publish
from benchmarks.designs import DEPARTING, DESIGNS, SOUND, UNTIDY

BLOCK = 50  # trials in a task
SHORT = {"chains": 1, "draws": 600, "tune": 60, "progressbar": False}
RATIOS = {"binary": "odds_ratio", "count": "ratio", "survival": "hazard_ratio"}
TABLES = {"sound": SOUND, "untidy": UNTIDY, "departing": DEPARTING}


def true_effects(study: cb.Study, expected: np.ndarray) -> dict[str, np.ndarray]:
    """Each measure for this trial's own patients, by treated arm and then by row."""
    members = study.membership[:, : expected.shape[1]]
    members = np.vstack([members, np.ones(members.shape[1])])
    means = np.einsum("rp,ap...->ar...", members / members.sum(axis=1, keepdims=True), expected)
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
        }
    else:
        effects = {"difference": treated - control, "ratio": treated / control}
        effects["odds_ratio"] = effects["ratio"] * (1 - control) / (1 - treated)
    wanted = ("difference", RATIOS.get(study.family))
    return {name: values.ravel() for name, values in effects.items() if name in wanted}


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
        study, expected = DESIGNS[name](seed, truth=True)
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
        for measure, true in true_effects(study, expected).items():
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
        "ratios": covers(list(RATIOS.values())),
        "width": f"{trials['width'].mean():.2f}",
        "warned": f"{trials['warned'].map(bool).mean():.0%}",
        "also": ", ".join(notes),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=TABLES, help=", ".join(TABLES))
    parser.add_argument("--fits", type=int, default=1000)
    parser.add_argument("--estimates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--keep", type=Path, help="a folder from which a stopped run resumes")
    args = parser.parse_args()
    task = delayed(Memory(args.keep, verbose=0).cache(block))
    for table in args.tables:
        lines = []
        for name in TABLES[table]:
            for method, total in (("estimate", args.estimates), ("fit", args.fits)):
                blocks = Parallel(args.jobs)(
                    task(name, method, first) for first in range(0, total, BLOCK)
                )
                if blocks:
                    lines.append(
                        line(name, method, pd.DataFrame([t for each in blocks for t in each]))
                    )
                    print(*lines[-1].values(), sep=" | ", flush=True)
        publish(f"coverage-{table}", lines)


if __name__ == "__main__":
    main()
