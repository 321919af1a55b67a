"""The speed of `fit` and `estimate` against fair baselines: ``python -m benchmarks.speed``."""

import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import cutbayes as cb
from benchmarks.common import header, in_new_process, medians, peak_gib, row, seconds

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
    trial, external = (
        cb.Source(path, where={"source": "trial"}),
        cb.Source(path, where={"source": "external"}),
    )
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


def tenfold(family: str) -> list[float]:
    return [
        *medians(*(partial(fit, study(family, scale)) for scale in (1, 10)), repeats=3),
        peak_gib(),
    ]


def against_pm_sample(folder: Path) -> None:
    rounds = []
    for index in range(4):
        # The second data set is new to both sides every time, as it would be in use.
        paths = [str(folder / "usual.csv"), str(folder / "other.csv")]
        study(scale=1.1 + index / 20, seed=index + 1).data.to_csv(paths[1], index=False)
        rounds.append(
            [
                in_new_process(HERE, "first_and_second", by_hand, paths, **_caches(folder, by_hand))
                for by_hand in (False, True)
            ]
        )
    cold, warm = np.array(rounds[0]), np.median(rounds[1:], axis=0)
    for work, (ours, theirs), target in (
        ("first fit, caches empty", cold[:, 0], 1.0),
        ("first fit in a new process, caches warm", warm[:, 0], 0.6),
        ("another fit, on other data", warm[:, 1], 0.35),
    ):
        row(work, f"{ours:.1f} s against {theirs:.1f} s", ours / theirs, at_most=target)


def _caches(folder: Path, by_hand: bool) -> dict[str, str]:
    """Each side has its own, which the first round fills."""
    own = folder / f"caches-{by_hand}"
    return {"PYTENSOR_FLAGS": f"base_compiledir={own}", "NUMBA_CACHE_DIR": str(own / "numba")}


def against_nested_mcmc(folder: Path) -> None:
    data, rates = study(), []
    fit(data)
    for seed in range(5):
        start = perf_counter()
        result = fit(data, seed)
        elapsed, table = perf_counter() - start, result.summary()[:-1]
        rates.append(((table["sd"] / table["mcse_mean"]) ** 2).min() / elapsed)
    ours, theirs = (
        statistics.median(rates),
        in_new_process("benchmarks.by_hand", "nested_draws_per_second", str(folder / "usual.csv")),
    )
    row(
        "effective cut draws a second",
        f"{ours:.0f} against {theirs:.1f}",
        ours / theirs,
        at_least=50,
    )


def growth() -> None:
    small, large = medians(
        *(partial(fit, study("continuous", n_external=n // 4)) for n in (1_000, 100_000))
    )
    row(
        "continuous, 100,000 external controls",
        f"{large:.2f} s against {small:.2f} s",
        large / small,
        at_most=1.5,
    )
    for family in ("binary", "survival"):
        usual, large, memory = in_new_process(HERE, "tenfold", family)
        row(
            f"{family}, 10 times the patients",
            f"{large:.1f} s against {usual:.1f} s",
            large / usual,
            at_most=12,
        )
        row(f"{family}, 10 times the patients", "peak memory in GiB", memory, at_most=2)
    sizes = (4, 10, 20, 40)
    designs = [
        study(n_subgroups=k, n_control=400 // k, n_treated=400 // k, n_external=1200 // k)
        for k in sizes
    ]
    times = medians(*(partial(fit, design) for design in designs), repeats=3)
    for size, time in zip(sizes[1:], times[1:], strict=True):
        row(
            f"{size} subgroups, 2,000 patients",
            f"{time:.1f} s against {times[0]:.1f} s for 4",
            time / times[0],
        )


def robust() -> None:
    for family in ("continuous", "binary", "count", "survival"):
        data = study(family, distortion=[0.5, -0.5, -0.5, -0.5])
        ours, shared = medians(
            *(partial(fit, data, borrowing=name) for name in ("robust", "shared_shift")), repeats=3
        )
        row(
            f"robust against shared shift, {family}",
            f"{ours:.1f} s against {shared:.1f} s",
            ours / shared,
            at_most=4,
        )


def factors() -> None:
    """A trial alone, of 1,000 patients with a survival outcome and 25 levels in ten factors."""
    rng, sizes = np.random.default_rng(0), (2, 2, 2, 3, 4, 2, 2, 3, 2, 3)
    rows = study("survival", 10 / 3).trial
    rows = rows.assign(**{f"f{at}": rng.integers(n, size=len(rows)) for at, n in enumerate(sizes)})
    roles = COLUMNS | {"family": "survival", "subgroup": None, "event": 1, "time": "time"}
    one, ten = (
        cb.load_study(rows, **roles, horizon=1, factors=[f"f{at}" for at in range(count)])
        for count in (1, 10)
    )
    one, ten = medians(partial(fit, one), partial(fit, ten), repeats=3)
    row("ten factors against one", f"{ten:.1f} s against {one:.1f} s", ten / one, at_most=5)


def reports(folder: Path) -> None:
    results = (
        cb.estimate(study(n_subgroups=k, n_control=30, n_treated=30, n_external=60))
        for k in (10, 100)
    )
    writes = (partial(cb.write_report, result, folder / "report.html") for result in results)
    few, many = medians(*writes, repeats=1)
    row("report of 100 subgroups", f"{many:.1f} s against {few:.1f} s", many / few, at_most=12)


def instant(folder: Path) -> None:
    data = study(scale=10 / 9)
    (elapsed,) = medians(partial(cb.estimate, data), repeats=30)
    row("estimate on 1,000 patients", "milliseconds", 1000 * elapsed, at_most=50)
    data.trial.to_csv(folder / "trial.csv")
    data.external.to_csv(folder / "registry.csv")
    flags = [part for name, value in COLUMNS.items() for part in (f"--{name}", value)]
    commands = (
        [
            "-m",
            "cutbayes",
            "estimate",
            str(folder / "trial.csv"),
            str(folder / "registry.csv"),
            *flags,
            "--covariates",
            *COVARIATES,
        ],
        ["-c", "import pandas, scipy.special, scipy.linalg"],
    )
    ours, theirs = medians(
        *(
            partial(subprocess.run, [sys.executable, *c], capture_output=True, check=True)
            for c in commands
        ),
        repeats=11,
    )
    row(
        "cutbayes estimate as a new process",
        f"{ours:.2f} s against {theirs:.2f} s",
        ours / theirs,
        at_most=1.5,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header()
    with tempfile.TemporaryDirectory() as scratch:
        study().data.to_csv(Path(scratch) / "usual.csv", index=False)
        instant(Path(scratch))
        reports(Path(scratch))
        against_pm_sample(Path(scratch))
        against_nested_mcmc(Path(scratch))
    growth()
    factors()
    robust()
