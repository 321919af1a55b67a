"""Large inputs and long searches, in processor time: ``python -m benchmarks.large [name ...]``."""

import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cutbayes as cb
from benchmarks.common import cpu_seconds, header, in_new_process, peak_gib, row
from benchmarks.speed import COLUMNS, COVARIATES, study

HERE = "benchmarks.large"
fit = partial(cb.fit, random_seed=1, progressbar=False)


def compared(work: str, times: list[float], at_most: float) -> None:
    """`times` may end with the peak memory."""
    ours, baseline, *memory = times
    row(work, f"{ours:.1f} s against {baseline:.1f} s", ours / baseline, at_most=at_most)
    for peak in memory:
        row(work, "peak memory in GiB", peak, at_most=2)


def compiled(data: cb.Study) -> cb.Study:
    fit(data, chains=1, draws=50, tune=50)
    return data


def registry_times(family: str, size: int) -> list[float]:
    options = {"dispersion": 0.6} if family == "count" else {}
    usual, large = (
        compiled(study(family, **options)),
        study(family, n_external=size // 4, **options),
    )
    return [cpu_seconds(partial(fit, large)), cpu_seconds(partial(fit, usual)), peak_gib()]


def registry(family: str, size: int, at_most: float) -> None:
    times = in_new_process(HERE, "registry_times", family, size)
    compared(f"{family}, {size:,} external controls", times, at_most)


def loading_time(folder: str, ours: bool) -> list[float]:
    paths = [Path(folder) / name for name in ("trial.csv", "registry.csv")]
    load = (
        partial(cb.load_study, paths[0], **COLUMNS, covariates=COVARIATES) if ours else pd.read_csv
    )
    return [statistics.median(cpu_seconds(partial(load, paths[1])) for _ in range(3)), peak_gib()]


def write_files(folder: str, rows: int, unused: int) -> None:
    data = study(n_external=rows // 4)
    data.trial.to_csv(Path(folder) / "trial.csv", index=False)
    header, *lines = data.external.round(4).to_csv(index=False).splitlines()
    codes = np.random.default_rng(0).integers(10_000, size=(50, unused))
    ends = ["".join(f",{code}" for code in own) + "\n" for own in codes]
    with open(Path(folder) / "registry.csv", "w") as file:
        file.write(header + "".join(f",v{index}" for index in range(unused)) + "\n")
        file.writelines(line + ends[index % 50] for index, line in enumerate(lines))


def loading(work: str, rows: int, unused: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(HERE, "write_files", folder, rows, unused)
        ours, theirs = (in_new_process(HERE, "loading_time", folder, own) for own in (True, False))
    compared(f"load_study, {work}", [ours[0], theirs[0], ours[1]], 3)


def matching_times() -> list[float]:
    data = study(scale=20 / 3, n_external=250_000)
    rules = ("matching", "propensity")
    return [*(cpu_seconds(partial(cb.estimate, data, weights=rule)) for rule in rules), peak_gib()]


def matching() -> None:
    compared("matching 2,000 to a million", in_new_process(HERE, "matching_times"), 3)


def windows() -> None:
    """Rare events and a large registry, against common events in the same patients."""
    cells = {"source": ["trial"] * 4 + ["registry"] * 2, "subgroup": [1, 2] * 3}
    cells |= {
        "arm": np.repeat(["control", "treated", "control"], 2),
        "n": np.repeat([30, 60, 1500], 2),
    }
    rare, common = (
        cb.study_from_summary(pd.DataFrame(cells | {"events": events}), family="binary")
        for events in ([2, 1, 1, 2, 12, 20], [9, 8, 20, 18, 450, 420])
    )
    priors = cb.Priors(baseline=2, effect=2, correlation=0)
    times = [cpu_seconds(partial(fit, data, priors=priors)) for data in (common, rare, common)]
    compared("a fit that needs the narrow windows", times[1:], 4)


def tipping() -> None:
    data, results = compiled(study()), []
    once = cpu_seconds(lambda: results.append(fit(data)))
    search = cpu_seconds(partial(cb.sensitivity.tipping_point, results[0], progressbar=False))
    compared("tipping_point of a binary fit, 4 subgroups", [search, once], 6)


ROWS: dict[str, Callable[[], None]] = {
    **{family: partial(registry, family, 100_000, 3) for family in ("binary", "count", "survival")},
    "million": partial(registry, "binary", 1_000_000, 10),
    "long": partial(loading, "a million rows", 1_000_000, 0),
    "wide": partial(loading, "5,000 unused columns", 4_600, 5_000),
    "matching": matching,
    "windows": windows,
    "tipping": tipping,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header()
    for name in sys.argv[1:] or ROWS:
        ROWS[name]()
