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
        earlier = target.stat() if target.exists() else None
        if earlier:
            scratch.touch(0o600)  # private until it is given the earlier file's permissions
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if earlier:
            with suppress(OSError, AttributeError):  # not every system has groups
                os.chown(scratch, -1, earlier.st_gid)
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def free_folder(out: PathLike, names: Iterable[str], overwrite: bool) -> Path:
    """Settled before the analysis, so that a long run cannot end in a refusal."""
    folder = Path(out).expanduser()
    paths = (folder, *folder.absolute().parents)
    nearest = next(filter(os.path.exists, paths), paths[-1])  # a missing drive has no root
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")
    if not overwrite and (earlier := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Choose another --out, or pass "
            "--overwrite."
        )
    return folder
