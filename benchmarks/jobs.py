"""The jobs that a user waits for: ``python -m benchmarks.jobs [jobs] [designs] [sizes]``.

The comparison with mmrm runs only if `Rscript` is on the path and has that package.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import cutbayes as cb
from benchmarks import ten_factors
from benchmarks.common import Table, cpu_seconds, in_new_process, medians, peak_gib

HERE = "benchmarks.jobs"
fit = partial(cb.fit, random_seed=1, progressbar=False)
FACTORS = {"a": 2, "b": 2, "c": 2, "d": 2, "e": 3, "f": 4}
MMRM = """
rows <- read.csv(commandArgs(TRUE)[1]); rows$visit <- factor(rows$visit); rows$id <- factor(rows$id)
one <- function(d) summary(mmrm::mmrm(y ~ visit * (arm + x) + us(visit | id), d))
invisible(one(rows))
levels <- unlist(lapply(letters[1:6], function(name) split(rows, rows[[name]])), recursive = FALSE)
cat(system.time(one(rows))[[3]], system.time(lapply(c(levels, list(rows)), one))[[3]])
"""


def jobs(folder: Path) -> None:
    study = ten_factors.study("mild scatter", 1, n=2000, events=500, external=2000)
    trial = study.trial

    def by_hand() -> None:
        levels = (rows for name in ten_factors.SHARES for _, rows in trial.groupby(name))
        for rows in (*levels, trial):
            treated = 1.0 * (rows[["arm"]] != study.arm_keys[0])
            sm.PHReg(rows["time"], treated, status=rows["outcome"], ties="efron").fit()

    def summary(**options: Any) -> None:
        cb.estimate(study, **options).summary(measure="hazard_ratio")

    def report() -> None:
        path = folder / "report.docx"
        cb.write_report(cb.estimate(study), path, measure="hazard_ratio", progressbar=False)

    works = {
        "`estimate`": summary,
        "with `conventional()`": lambda: cb.estimate(study).conventional(),
        "with a Word report and its tipping points": report,
        "`fit`": partial(fit, study),
        "`fit` with the horseshoe": partial(fit, study, shrinkage="horseshoe"),
    }
    unit, *times = medians(by_hand, *works.values(), repeats=3)
    with Table("jobs") as table:
        for work, time in zip(works, times, strict=True):
            table.add(work, "a statsmodels Cox model for each row", time, unit)
        times = medians(partial(summary, shrinkage="horseshoe"), summary)
        table.add("`estimate` with the horseshoe", "without it", *times)


def patients(n: int, arms: int = 2) -> pd.DataFrame:
    """Six factors with 15 levels, six visits with dropout, and practices of 25."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({name: rng.integers(size, size=n) for name, size in FACTORS.items()})
    rows = rows.assign(id=range(n), practice=rows.index // 25, x=rng.normal(size=n))
    rows["arm"] = rng.integers(arms, size=n)
    level = rows["x"] + rng.normal(size=n) + rng.normal(0, 0.3, n)[rows["practice"]]
    last = rng.geometric(0.08, n)
    for visit in range(6):
        rows[f"y{visit}"] = (level + rng.normal(size=n)).where(last > visit)
    return rows.assign(y=level, grade=np.digitize(level, [-2, -1, 0, 1, 2]))


def of_kind(kind: str, n: int) -> cb.Study:
    roles = {"family": "continuous", "outcome": "y", "arm": "arm", "control": 0, "covariates": "x"}
    changes = {
        "plain": {},
        "binary": {"family": "binary", "outcome": "high"},
        "visits": {"outcome": "y5", "earlier": [f"y{visit}" for visit in range(5)]},
        "clusters": {"cluster": "practice"},
        "ordinal": {"family": "ordinal", "outcome": "grade"},
    }
    rows = patients(n).eval("high = y > 0")
    if kind == "clusters":
        rows["arm"] = rows["practice"] % 2
    return cb.load_study(rows, **roles | changes[kind], factors=list(FACTORS))


def analysed(study: cb.Study) -> None:
    cb.estimate(study, progressbar=False).summary()


def growth(kind: str) -> list[float]:
    def whole(n: int) -> None:
        cb.estimate(of_kind(kind, n)).conventional()

    works = (partial(whole, n) for n in (10_000, 1000))
    return [*medians(*works, repeats=1, timer=cpu_seconds), peak_gib()]


def designs(folder: Path) -> None:
    with Table("designs") as table:
        if shutil.which("Rscript"):
            long = pd.wide_to_long(patients(1000).drop(columns="y"), "y", "id", "visit")
            long.dropna().to_csv(folder / "visits.csv")
            done = subprocess.check_output(["Rscript", "-e", MMRM, folder / "visits.csv"])
            overall, every_row = map(float, done.split())
            study = of_kind("visits", 1000)
            ours = medians(partial(analysed, study), lambda: cb.estimate(study).conventional())
            table.add("`estimate`, six visits", "R's mmrm, the overall row", ours[0], overall)
            table.add("with `conventional()`", "R's mmrm, every row", ours[1], every_row)
        for kind, plain in (("visits", "plain"), ("clusters", "plain"), ("ordinal", "binary")):
            works = (partial(fit, of_kind(each, 1000)) for each in (kind, plain))
            baseline = "one complete outcome" if plain == "plain" else "the scale cut in two"
            table.add(f"`fit`, {kind}", baseline, *medians(*works, repeats=1))


def larger(factors: int, arms: int) -> list[float]:
    """A survival trial of 4,000 with a registry, and factors of five levels."""

    def study(factors: int, arms: int) -> cb.Study:
        rng = np.random.default_rng(0)
        rows = pd.DataFrame(rng.integers(5, size=(6000, factors))).add_prefix("f")
        roles = {"factors": list(rows), "family": "survival", "time": "time", "event": True}
        life = rng.exponential(size=6000)
        rows = rows.assign(time=life.clip(0, 1), y=life < 1, arm=rows.index % arms)
        external = rows[4000:].assign(arm=0)
        return cb.load_study(rows[:4000], external, outcome="y", arm="arm", control=0, **roles)

    works = (partial(analysed, each) for each in (study(factors, arms), study(5, 2)))
    return [*medians(*works, repeats=1, timer=cpu_seconds), peak_gib()]


def sizes(_: Path) -> None:
    with Table("sizes") as table:
        table.add("`estimate`, 100 rows", "25", *in_new_process(HERE, "larger", 20, 2))
        table.add("`estimate`, 20 arms", "2", *in_new_process(HERE, "larger", 5, 20))
        for kind in ("visits", "clusters", "ordinal"):
            work = f"loading, `estimate` and `conventional()`, {kind}, 10,000 patients"
            table.add(work, "1,000", *in_new_process(HERE, "growth", kind))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        # The sizes come first, since a new process starts with its parent's peak memory.
        for name in sys.argv[1:] or ("sizes", "jobs", "designs"):
            {"jobs": jobs, "designs": designs, "sizes": sizes}[name](Path(scratch))
