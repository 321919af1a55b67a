"""Large inputs and long searches, in processor time: ``python -m benchmarks.large``."""

import statistics
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cutbayes as cb
from benchmarks.common import Table, cpu_seconds, in_new_process, peak_gib
from benchmarks.speed import COLUMNS, COVARIATES, study

HERE = "benchmarks.large"
fit = partial(cb.fit, random_seed=1, progressbar=False)


def compiled(data: cb.Study) -> cb.Study:
    fit(data, chains=1, draws=50, tune=50)
    return data


def registry_times(family: str, size: int) -> list[float]:
    options = {"dispersion": 0.6} if family == "count" else {}
    usual = compiled(study(family, **options))
    large = study(family, n_external=size // 4, **options)
    return [cpu_seconds(partial(fit, large)), cpu_seconds(partial(fit, usual)), peak_gib()]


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


def loading(rows: int, unused: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(HERE, "write_files", folder, rows, unused)
        ours, theirs = (in_new_process(HERE, "loading_time", folder, own) for own in (True, False))
    return [ours[0], theirs[0], ours[1]]


def matching_times() -> list[float]:
    studies = (study(scale=n / 300, n_external=10 * n // 4) for n in (10_000, 2_500))
    return [
        *(cpu_seconds(partial(cb.estimate, s, weights="matching")) for s in studies),
        peak_gib(),
    ]


def filter_times() -> list[float]:
    def load(size: int) -> float:
        data = study(n_external=size // 4)
        rows = data.external.assign(id=[f"R{number}" for number in range(size)])
        source = cb.Source(rows, where={"id": list(rows["id"][2:])})
        return cpu_seconds(partial(cb.load_study, data.trial, source, **COLUMNS))

    return [load(100_000), load(25_000), peak_gib()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with Table("large") as table:
        for family, size in (("binary", 10**6), ("count", 10**5), ("survival", 10**5)):
            times = in_new_process(HERE, "registry_times", family, size)
            table.add(f"{family} `fit`, {size:,} external controls", "600", *times)
        table.add("`load_study`, a CSV of a million rows", "`pandas.read_csv`", *loading(10**6, 0))
        table.add("`load_study`, 5,000 unused columns", "`pandas.read_csv`", *loading(4_600, 5_000))
        table.add(
            "`where=` with 100,000 identifiers", "25,000", *in_new_process(HERE, "filter_times")
        )
        work = "matching 10,000 trial patients to 100,000 controls"
        table.add(work, "a quarter of each", *in_new_process(HERE, "matching_times"))
