"""Writing files so that an interruption leaves the earlier one whole."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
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
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def free_folder(out: PathLike, names: Iterable[str], overwrite: bool) -> Path:
    """Settled before the analysis, so that a long run cannot end in a refusal."""
    folder = Path(out).expanduser()
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a writable folder.")
    if not overwrite and (earlier := [name for name in names if (folder / name).exists()]):
        raise InputError(
            f"{folder} already holds {', '.join(earlier)}. Choose another --out, or pass "
            "--overwrite."
        )
    return folder
