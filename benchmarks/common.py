"""What the benchmarks share: timing, child processes and the table of results."""

import json
import platform
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable
from importlib.metadata import version
from os import cpu_count, environ
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

from cutbayes.errors import rounded


def seconds(work: Callable[[], object]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start


def cpu_seconds(work: Callable[[], object]) -> float:
    """Of all this process's threads. Other work on the machine changes it little."""
    start = process_time()
    work()
    return process_time() - start


def medians(
    *works: Callable[[], object], repeats: int = 5, timer: Callable[..., float] = seconds
) -> list[float]:
    """Median times after one warm-up, taken in turns so that drift affects all alike."""
    rounds = [[timer(work) for work in works] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def in_new_process(module: str, function: str, *arguments: object, **environment: str) -> Any:
    code = (
        f"import json; from {module} import {function} as f; print(json.dumps(f(*{arguments!r})))"
    )
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code],
        env=environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def peak_gib() -> float:
    """This process's peak memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )


class Table:
    """Figures, printed as they come and written to the manual at the end."""

    def __init__(self, name: str) -> None:
        self.name, self.lines = name, list[dict[str, str]]()
        print(f"\nPython {platform.python_version()}, PyMC {version('pymc')}, {cpu_count()} cores")

    def __enter__(self) -> "Table":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:
            publish(self.name, self.lines)

    def add(
        self, work: str, baseline: str, ours: float, theirs: float, *memory: float, unit: str = " s"
    ) -> None:
        measured = f"{rounded(ours, 2)}{unit} against {rounded(theirs, 2)}{unit}"
        line = {
            "work": work,
            "baseline": baseline,
            "measured": measured,
            "ratio": rounded(ours / theirs, 2),
        }
        self.lines.append(line | {"peak memory": f"{memory[0]:.1f} GiB" if memory else ""})
        print(*self.lines[-1].values(), sep=" | ", flush=True)


def publish(name: str, lines: list[dict[str, str]]) -> None:
    """Put a table in the place that docs/validation.md marks for it. Empty columns are left out."""
    columns = [column for column in lines[0] if any(line[column] for line in lines)]
    cells = [columns, ["---"] * len(columns), *([line[c] for c in columns] for line in lines)]
    table = "".join(f"| {' | '.join(each)} |\n" for each in cells)
    page = Path(__file__).parents[1] / "docs" / "validation.md"
    before, mark, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
    page.write_text(
        f"{before}{mark}\n{table}\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8"
    )
