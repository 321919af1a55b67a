"""Finished tasks on disk, so that an interrupted run can resume.

A folder records the call's settings as plain data. They cannot show that a user's function, or a
release, now analyses a trial in another way. So a finished task is computed again and compared.
If it differs, the folder is never added to: a finished run is read, and an unfinished one refused.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from cutbayes.errors import InputError, listing, warn
from cutbayes.files import PathLike, replacing
from cutbayes.simulation.tally import Tally, Task, differing, of_same_trials
from cutbayes.version import __version__

_MANIFEST = "cutbayes-checkpoint.json"
FORMAT_VERSION = 4
# The paper fixes these methods' estimates, so they identify a run that stored no settings.
UNCHANGING_METHODS = ("pooled", "oracle", "bd", "vd")

Compute = Callable[[Mapping[int, Task]], Iterable[tuple[int, Tally]]]


class Checkpoint:
    """A folder with a manifest that identifies the run, and one file per finished task."""

    def __init__(self, folder: PathLike, search: "Checkpoint | None" = None) -> None:
        self.folder = Path(folder).expanduser()
        self.manifest = self.folder / _MANIFEST
        # The stages of a search give one answer, so they must all be analysed in one way.
        self.run = search or self
        self.adds_trials = False
        self.version = FORMAT_VERSION
        self.outdated = ""  # how the stored trials differ from today's, if they do

    def notes(self) -> dict[str, str]:
        """For the result's attributes. It warns of them too."""
        if not self.outdated:
            return {}
        warn(note := f"{self.outdated} These are the stored results. Use a new folder for today's.")
        return {"checkpoint": note}

    def open(self, settings: Mapping[str, object], seed: int, seed_was_given: bool) -> int:
        """The run's seed, once it is clear that the folder was not made with other settings."""
        self.settings = _plain(settings)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not self.manifest.exists():
                if any(self.folder.glob("task-*.npz")):
                    raise ValueError(f"it has lost its {_MANIFEST}")
                self._record(seed)
            stored = json.loads(self.manifest.read_text(encoding="utf-8"))
            version, self.release, self.seed = (
                stored[key] for key in ("format_version", "cutbayes", "seed")
            )
            # Formats 1 and 2 have only a digest, so their finished tasks must speak for them.
            self.has_settings = "settings" in stored
            then = dict(stored.get("settings", self.settings))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.folder} cannot be used as a checkpoint folder: {error}."
            ) from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"The checkpoint {self.folder} has format version {version}, which cutbayes "
                f"{__version__} cannot read. Upgrade cutbayes, or use a new folder."
            )
        self.version = max(version, 3)  # to which resuming adds the settings
        changed = [key for key in self.settings | then if self.settings.get(key) != then.get(key)]
        if seed_was_given and seed != self.seed:
            changed.append("random_seed")
        if changed:
            raise self._of_another_run(f"it differs in {listing(changed)}")
        return int(self.seed)

    def resume(self, scenarios: Sequence[Mapping[int, Task]], compute: Compute) -> dict[int, Tally]:
        """The finished tasks. The last of each scenario is computed again, and compared."""
        tasks = {index: task for scenario in scenarios for index, task in scenario.items()}
        done = {index: tally for index in tasks if (tally := self._load(index))}
        last = [max(finished) for each in scenarios if (finished := done.keys() & each.keys())]
        methods = dict(self.settings["methods"])
        unchanging = [] if self.has_settings else UNCHANGING_METHODS
        witnesses = [index for index, method in enumerate(methods.values()) if method in unchanging]
        changed: set[str] = set()
        for index, again in compute({index: tasks[index] for index in last}):
            if not of_same_trials(done[index], again, witnesses):
                raise self._of_another_run("its finished trials are not those of this call")
            changed.update(differing(done[index], again, list(methods)))
        if changed:
            if (self.folder / f"task-{len(tasks)}.npz").exists():
                raise self._of_another_run("it holds more trials than this call")
            self._require_same_functions({name: methods.get(name) for name in sorted(changed)})
            self.run.outdated = (
                f"The checkpoint {self.run.folder} was written by cutbayes {self.release}, and "
                f"its trials now give other results for {listing(sorted(changed))}."
            )
        self.run.adds_trials |= len(done) < len(tasks)
        if self.run.outdated and self.run.adds_trials:
            raise InputError(
                f"{self.run.outdated} Resuming would mix trials that were analysed in two ways. "
                "Its finished trials are untouched: finish the run with the release, the settings "
                "and the machine that began it, or use a new folder."
            )
        if len(done) < len(tasks):
            self._record(self.seed)
        return done

    def _require_same_functions(self, changed: Mapping[str, object]) -> None:
        """Within one release, the settings tell all about a method but a user's own code."""
        functions = [name for name, m in changed.items() if isinstance(m, dict) and "call" in m]
        if functions and self.has_settings and self.release == __version__:
            raise self._of_another_run(
                f"its trials now give other results for {listing(functions)}, which has changed, "
                "or draws random numbers without taking a random_seed"
            )

    def _of_another_run(self, reason: str) -> InputError:
        defaults = "" if self.has_settings else f", naming what {self.release} took by default"
        return InputError(
            f"The checkpoint {self.run.folder} belongs to a run with other settings: {reason}. "
            f"Repeat that call exactly{defaults}, or use a new folder."
        )

    def _record(self, seed: int) -> None:
        record = {
            "format_version": self.version,
            "cutbayes": __version__,
            "seed": seed,
            "settings": self.settings,
        }
        with replacing(self.manifest) as scratch:
            scratch.write_text(json.dumps(record), encoding="utf-8")

    def _load(self, index: int) -> Tally | None:
        """None if the task is unfinished, or its file is damaged, so that it runs again."""
        try:
            with (self.folder / f"task-{index}.npz").open("rb") as stream, np.load(stream) as npz:
                return Tally(npz["sums"], npz["tests"], npz["estimates"], str(npz["error"]))
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):
            return None

    def save(self, index: int, tally: Tally) -> None:
        with replacing(self.folder / f"task-{index}.npz") as scratch:
            np.savez(scratch, **vars(tally))


def _plain(value: object) -> Any:
    """As JSON holds it. A function is known here by its name and its bound arguments."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case float():
            return float(f"{value:.10g}") if np.isfinite(value) else str(value)
        case str() | int() | None:
            return value
        case Mapping() | pd.Series() | pd.DataFrame():
            return {str(key): _plain(part) for key, part in value.items()}
        case list() | tuple() | range():
            return [_plain(part) for part in value]
        case partial():
            return _plain(value.func) | {"with": _plain([value.args, value.keywords])}
    if callable(value):
        return {"call": getattr(value, "__name__", type(value).__name__)}
    if is_dataclass(value) and type(value).__name__ in ("Rule", "Priors", "Primary"):
        # Only what was given, so that a release may add an argument.
        parts = {f.name: (_plain(getattr(value, f.name)), _plain(f.default)) for f in fields(value)}
        return {name: part for name, (part, default) in parts.items() if part != default}
    return type(value).__name__
