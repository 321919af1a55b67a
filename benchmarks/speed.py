"""`fit` against fair baselines, by the clock: ``python -m benchmarks.speed [start] [options]``."""

import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import cutbayes as cb
from benchmarks import designs
from benchmarks.common import Table, in_new_process, medians, seconds

HERE = "benchmarks.speed"
COLUMNS = {
    "outcome": "outcome",
    "family": "binary",
    "arm": "arm",
    "control": "control",
    "subgroup": "subgroup",
}
COVARIATES = ["x1", "x2", "x3"]


def study(family: str = "binary", scale: float = 1, seed: int = 0, **changes: Any) -> Any:
    """By default 300 trial patients, 600 external controls, 4 subgroups and 3 covariates."""
    sizes = {
        "n_control": [20, 47, 10, 23],
        "n_treated": [40, 94, 20, 46],
        "n_external": [162, 180, 114, 144],
    }
    options = {name: np.rint(scale * np.array(size)) for name, size in sizes.items()}
    survival = (
        {"horizon": 1, "baseline": -0.3, "censoring_rate": 0.2} if family == "survival" else {}
    )
    model = {
        "effect": 0.1,
        "distortion": -0.5,
        "covariate_effect": [0.3, -0.3, 0.2],
        "covariate_shift": 0.3,
    }
    return cb.Scenario(family=family, **options | survival | model | changes).draw(seed)


def fit(data: Any, seed: int = 1, **options: Any) -> Any:
    return cb.fit(data, random_seed=seed, progressbar=False, **options)


def fit_file(path: str) -> None:
    trial = cb.Source(path, where={"source": "trial"})
    external = cb.Source(path, where={"source": "external"})
    fit(cb.load_study(trial, external, **COLUMNS, covariates=COVARIATES))


def first_and_second(by_hand: bool, paths: list[str]) -> list[float]:
    """Seconds for the first analysis, imports included, and for another on other data."""
    start = perf_counter()
    if by_hand:
        from benchmarks.by_hand import two_samples as analyse
    else:
        analyse = fit_file
    analyse(paths[0])
    first = perf_counter() - start
    return [first, seconds(partial(analyse, paths[1]))]


def first_of(family: str) -> float:
    """Seconds for a first fit with three factors."""
    start = perf_counter()
    rows = designs.overlapping(0, family).data.drop(columns=["d", "e"])
    roles = COLUMNS | {"family": family, "subgroup": None, "factors": ["a", "b", "c"]}
    roles |= {"time": "time", "event": 1, "horizon": 1} if family == "survival" else {}
    trial = rows["source"] == "trial"
    fit(cb.load_study(rows[trial][:430], rows[~trial][:130], **roles))
    return perf_counter() - start


def _caches(folder: Path, name: object) -> dict[str, str]:
    """Each side has its own, which its first process fills."""
    own = folder / f"caches-{name}"
    return {"PYTENSOR_FLAGS": f"base_compiledir={own}", "NUMBA_CACHE_DIR": str(own / "numba")}


def start(folder: Path) -> None:
    paths, rounds = [str(folder / "usual.csv"), str(folder / "other.csv")], []
    study().data.to_csv(paths[0], index=False)
    with Table(f"start-pymc{version('pymc')[0]}") as table:
        for index in range(6):  # three pairs of processes, of which the first fills the caches
            # The second data set is new to both sides every time, as it would be in use.
            study(scale=1.1 + index / 20, seed=index + 1).data.to_csv(paths[1], index=False)
            sides = (
                (by_hand, _caches(folder, f"{by_hand}{index // 2}")) for by_hand in (False, True)
            )
            rounds.append(
                [in_new_process(HERE, "first_and_second", by, paths, **own) for by, own in sides]
            )
        cold, warm = np.median(rounds[::2], axis=0), np.median(rounds[1::2], axis=0)
        table.add("first `fit`, caches empty", "two hand-written `pm.sample` calls", *cold[:, 0])
        table.add("first `fit` in a new process, caches warm", "the same", *warm[:, 0])
        table.add("another `fit`, on other data", "the same", *warm[:, 1])
        times = (
            in_new_process(HERE, "first_of", f, **_caches(folder, f))
            for f in ("survival", "binary")
        )
        table.add("survival `fit` with three factors, caches empty", "the binary one", *times)
        data, rates = study(), []
        for seed in range(6):
            began = perf_counter()
            result = fit(data, seed)
            elapsed, rows = perf_counter() - began, result.summary()[:-1]
            rates.append(((rows["sd"] / rows["mcse_mean"]) ** 2).min() / elapsed)
        nested = in_new_process("benchmarks.by_hand", "nested_draws_per_second", paths[0])
        work = "effective cut draws a second, in the worst row"
        table.add(work, "nested MCMC", statistics.median(rates[1:]), nested, unit="")


def options(folder: Path) -> None:
    def compared(work: str, baseline: str, *works: Any) -> None:
        table.add(work, baseline, *medians(*works, repeats=3))

    def fits(work: str, baseline: str, *studies: Any) -> None:
        compared(work, baseline, *(partial(fit, data) for data in studies))

    with Table("options") as table:
        for size in (1_500, 3_000, 10_000, 100_000):
            fits(
                f"`fit` with {size:,} external controls",
                "600",
                study(n_external=size // 4),
                study(),
            )
        arms, roles = designs.several_arms(0, arms=4), COLUMNS | {"id": False}
        fits(
            "four arms",
            "two of them",
            *(cb.load_study(arms.trial, arms.external, **roles, treated=t) for t in (None, "3")),
        )
        rows = designs.competing(0)
        roles |= {"family": "survival", "time": "time", "event": 1, "horizon": 1}
        pair = (
            cb.load_study(rows.trial, rows.external, **roles, **{code: codes})
            for code, codes in (("competing", 2), ("no_event", [0, 2]))
        )
        fits("competing risks", "the competing events censored", *pair)
        roles = COLUMNS | {"subgroup": None, "factors": ["subgroup", "x1"]}
        for work, others in (
            ("a smooth factor", COVARIATES[1:]),
            ("the same, with no covariate", []),
        ):
            pair = (
                cb.load_study(study().trial, study().external, **roles, covariates=others, **how)
                for how in ({"smooth": "x1"}, {"cuts": {"x1": [0]}})
            )
            fits(work, "that factor cut in two", *pair)
        fits(
            "survival with five factors",
            "binary with five",
            *(designs.overlapping(0, f) for f in ("survival", "binary")),
        )
        compared("`estimate`", "`fit`", partial(cb.estimate, study()), partial(fit, study()))
        for name, data in (("trial", study().trial), ("registry", study().external)):
            data.to_csv(folder / f"{name}.csv")
        flags = [part for name, value in COLUMNS.items() for part in (f"--{name}", value)]
        files = [str(folder / f"{name}.csv") for name in ("trial", "registry")]
        commands = (
            ["-m", "cutbayes", "estimate", *files, *flags],
            ["-c", "import pandas, scipy.special, scipy.linalg"],
        )
        runs = (
            partial(subprocess.run, [sys.executable, *c], capture_output=True, check=True)
            for c in commands
        )
        compared("`cutbayes estimate` as a new process", "importing pandas and SciPy", *runs)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or ("start", "options"):
            {"start": start, "options": options}[name](Path(scratch))
