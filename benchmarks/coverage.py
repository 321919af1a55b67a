"""How often 95% intervals cover, and checks warn, over `benchmarks.designs`.

``python -m benchmarks.coverage --help`` lists the options.
"""

import argparse
import gc
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

import cutbayes as cb
from benchmarks.designs import DESIGNS, SOUND, SPARSE

BLOCK = 50  # trials in a task
ALSO_POOLED = (*SOUND, "noisy subgroup", "gamma outcomes", "noisy controls", "the paper's")
SHORT = {"chains": 1, "draws": 600, "tune": 100, "progressbar": False}


def block(name: str, method: str, first: int, loading: dict, options: dict) -> pd.DataFrame:
    """A line for each row of each trial."""
    warnings.simplefilter("ignore", cb.CutBayesWarning)
    design, tables = DESIGNS[name], []
    for seed in range(first, first + BLOCK):
        try:
            study = design.draw(seed, **loading)
        except cb.InputError:  # a small arm's follow-up can end before the horizon
            continue
        if method == "fit":
            result = cb.fit(study, **SHORT, **options, random_seed=seed)
        else:
            result = cb.estimate(study, **options)
        # Runs this short always have too few draws.
        status = result.checks()["status"].drop("convergence", errors="ignore")
        warned = " ".join(status.index[status.isin(["warn", "fail"])])
        error = result.summary().rename(columns={"mean": "estimate"})[
            ["estimate", "lower", "upper"]
        ]
        tables.append((error - design.effect).assign(trial=seed, warned=warned))
        if seed == first:
            gc.freeze()  # or each collection would walk the compiled graphs
    return pd.concat(tables).reset_index()


def figures(rows: pd.DataFrame) -> str:
    missed = ~((rows["lower"] < 0) & (rows["upper"] > 0))
    covers = 1 - missed.groupby(rows["subgroup"]).mean()
    unwarned = (missed & (rows["warned"] == "")).groupby(rows["subgroup"]).mean()
    warned = rows.groupby("trial")["warned"].first()
    rates = warned.str.split().explode().value_counts() / len(warned)
    commonest = f"`{rates.idxmax()}` {rates.max():.0%}" if len(rates) else "none"
    subgroups = covers.drop("Overall")
    return (
        f"{len(warned):,} | {subgroups.min():.3f} to {subgroups.max():.3f} | "
        f"{covers['Overall']:.3f} | {unwarned.max():.1%} | {(warned != '').mean():.0%} | "
        f"{commonest}"
    )


def arguments(description: str, what: str, every: Iterable[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(what, nargs="*", default=every)
    parser.add_argument("--fits", type=int, default=400)
    parser.add_argument("--estimates", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--keep", type=Path, help="a folder from which a stopped run resumes")
    return parser.parse_args()


def main() -> None:
    args = arguments(__doc__, "designs", DESIGNS)
    task = delayed(Memory(args.keep, verbose=0).cache(block))

    def run(name: str, method: str, trials: int, loading: dict, options: dict) -> pd.DataFrame:
        tasks = (task(name, method, first, loading, options) for first in range(0, trials, BLOCK))
        return pd.concat(Parallel(args.jobs)(tasks), ignore_index=True)

    print("| design | analysis | trials | subgroups | overall | unwarned | warned | most often |")
    print("|---" * 8 + "|")
    for name in args.designs:
        design = DESIGNS[name]
        for method, trials in (("estimate", args.estimates), ("fit", args.fits)):
            if not trials or (method == "fit" and name in SPARSE):
                continue
            usual = {"borrowing": "shared_shift"} if method == "fit" else {}
            rows = run(name, method, trials, {}, usual)
            print(f"| {name} | `{method}` | {figures(rows)} |", flush=True)
            if method == "fit" and name in ALSO_POOLED:
                print(f"| | pooled | {figures(run(name, method, trials, {}, {}))} |", flush=True)
            if remedy := ", ".join(f"`{key}=`" for key in design.loading | design.remedy):
                mended = run(name, method, trials, design.loading, usual | design.remedy)
                print(f"| | with {remedy} | {figures(mended)} |", flush=True)
            if (
                method == "fit"
                and name in SOUND
                and design.draw(0).family in ("continuous", "count")
            ):
                plain = run(name, method, BLOCK, {}, usual | {"noise_sd": "by_source"})
                varying, fixed = (
                    (own["upper"] - own["lower"]).groupby(own["subgroup"]).mean()
                    for own in (rows[: len(plain)], plain)
                )
                print(f"| | the varying sd widens by {np.max(varying / fixed) - 1:.1%} |")


if __name__ == "__main__":
    main()
