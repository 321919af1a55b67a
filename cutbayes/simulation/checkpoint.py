"""Finished tasks on disk, so that an interrupted run can resume."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any
from zipfile import BadZipFile

import numpy as np

from cutbayes.errors import InputError
from cutbayes.files import PathLike, replacing
from cutbayes.simulation.tally import Tally
from cutbayes.study.model import Study
from cutbayes.version import __version__

_MANIFEST = "cutbayes-checkpoint.json"
FORMAT_VERSION = 1


class Checkpoint:
    """A folder with a manifest that identifies the run, and one file per finished task."""

    def __init__(self, folder: PathLike, settings: Any, seed: int, seed_was_given: bool) -> None:
        self.folder, self.seed = Path(folder).expanduser(), seed
        fingerprint = hashlib.sha256(repr(_identity(settings)).encode()).hexdigest()
        manifest = self.folder / _MANIFEST
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            stored = json.loads(manifest.read_text()) if manifest.exists() else None
            if stored is not None:
                self.seed = stored["seed"]
                same = (
                    stored["format_version"] == FORMAT_VERSION
                    and stored["fingerprint"] == fingerprint
                )
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{folder} cannot be used as a checkpoint folder: {error}.") from error
        if stored is None:
            if any(self.folder.glob("task-*.npz")):
                raise InputError(
                    f"The checkpoint {folder} has lost its {_MANIFEST}. Use a new folder."
                )
            record = {
                "format_version": FORMAT_VERSION,
                "cutbayes": __version__,
                "fingerprint": fingerprint,
                "seed": seed,
            }
            with replacing(manifest) as scratch:
                scratch.write_text(json.dumps(record))
        elif not same or (seed_was_given and seed != self.seed):
            raise InputError(
                f"The checkpoint {folder} belongs to a run with other scenarios, methods, n_sim or "
                "seed. Repeat that call exactly, or use a new folder."
            )

    def load(self, index: int) -> Tally | None:
        """None if the task is unfinished, or its file is damaged, so that it runs again."""
        try:
            with (
                (self.folder / f"task-{index}.npz").open("rb") as stream,
                np.load(stream) as stored,
            ):
                return Tally(
                    stored["sums"], stored["tests"], stored["estimates"], str(stored["error"])
                )
        except (OSError, ValueError, KeyError, EOFError, BadZipFile):
            return None

    def save(self, index: int, tally: Tally) -> None:
        with replacing(self.folder / f"task-{index}.npz") as scratch:
            np.savez(scratch, **vars(tally))


def _identity(value: Any) -> Any:
    """Plain data that are equal for equal settings in any process."""
    if isinstance(value, Study):
        value = [
            value.outcome_family,
            value.subgroups,
            value.sources,
            value.target_prevalence,
            value.records,
        ]
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, partial):
        return _identity([value.func, value.args, value.keywords])
    if isinstance(value, FunctionType):
        if value.__module__.startswith("cutbayes."):
            return value.__name__
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return _identity(
            [value.__code__, value.__defaults__, [c for c in cells if not callable(c)]]
        )
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _identity(value.co_consts)
    if is_dataclass(value):
        return [_identity(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, dict):
        return [(key, _identity(part)) for key, part in value.items()]
    if isinstance(value, list | tuple):
        return [_identity(part) for part in value]
    return value if isinstance(value, str | int | float | None) else type(value).__name__
