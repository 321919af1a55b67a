"""Finished tasks on disk, so that an interrupted run can resume."""

import json
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from cutbayes.errors import InputError
from cutbayes.files import PathLike, replacing
from cutbayes.simulation.identity import fingerprint_of
from cutbayes.simulation.tally import Tally
from cutbayes.version import __version__

_MANIFEST = "cutbayes-checkpoint.json"
FORMAT_VERSION = 2


class Checkpoint:
    """A folder with a manifest that identifies the run, and one file per finished task."""

    def __init__(self, folder: PathLike, settings: object, seed: int, seed_was_given: bool) -> None:
        self.folder, self.seed = Path(folder).expanduser(), seed
        manifest = self.folder / _MANIFEST
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            stored = json.loads(manifest.read_text()) if manifest.exists() else None
            if stored is not None:
                self.seed = stored["seed"]
                version, fingerprint = stored["format_version"], stored["fingerprint"]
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
                "fingerprint": fingerprint_of(settings, FORMAT_VERSION),
                "seed": seed,
            }
            with replacing(manifest) as scratch:
                scratch.write_text(json.dumps(record))
        elif version not in (1, FORMAT_VERSION):
            raise InputError(
                f"The checkpoint {folder} has format version {version}, which cutbayes "
                f"{__version__} cannot read. Upgrade cutbayes, or use a new folder."
            )
        elif fingerprint != fingerprint_of(settings, version) or (
            seed_was_given and seed != self.seed
        ):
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
            np.savez(
                scratch,
                sums=tally.sums,
                tests=tally.tests,
                estimates=tally.estimates,
                error=tally.error,
            )
