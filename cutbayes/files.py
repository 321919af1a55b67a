"""Writing files so that an interruption leaves the earlier one whole."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from cutbayes.errors import InputError

PathLike = str | os.PathLike[str]
RESULT_FILES = ("summary.csv", "forest.png", "fit.nc")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place once it is fully written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
    scratch = target.with_name(f".{uuid4().hex}{target.suffix}")
    try:
        earlier = next(filter(Path.exists, (target, _set_aside(target))), None)
        if earlier:
            scratch.touch(0o600)  # private until it is given the earlier file's permissions
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if earlier:
            with suppress(OSError, AttributeError):  # not every system has groups
                os.chown(scratch, -1, earlier.stat().st_gid)
            shutil.copymode(earlier, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def rewriting(folder: Path, names: Iterable[str]) -> Iterator[None]:
    """Around a run that writes these files, so that two runs' files never pass for one run's.

    The earlier files end in ".earlier" until the run has finished, and then go if it replaced them.
    """
    targets = [(folder / name).resolve() for name in names]
    try:
        for target in filter(Path.is_file, targets):
            target.replace(_set_aside(target))
    except OSError as error:
        raise InputError(f"Cannot replace {error.filename}: {error.strerror}.") from error
    yield
    for target in filter(Path.exists, targets):
        _set_aside(target).unlink(missing_ok=True)


def _set_aside(path: Path) -> Path:
    return path.with_name(f"{path.name}.earlier")


def free_folder(out: PathLike, names: Iterable[str], overwrite: bool) -> Path:
    """Settled before the analysis, so that a long run cannot end in a refusal."""
    folder = Path(out).expanduser()
    paths = (folder, *folder.absolute().parents)
    nearest = next(filter(os.path.exists, paths), paths[-1])  # a missing drive has no root
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")
    either = [each for name in names for each in (Path(name), _set_aside(Path(name)))]
    if not overwrite and (earlier := [str(name) for name in either if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Choose another --out, or pass "
            "--overwrite."
        )
    return folder
