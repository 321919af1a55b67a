"""Make the compiled code that PyTensor keeps on disk safe to use. Importing this module does it.

numba names a function's machine code by a counter, which starts anew in each process. Two models
that were cached by different processes can therefore share a name, and a process that loads both
runs the first in place of the second: https://github.com/numba/numba/issues/10486.

Neither library has a public setting for what follows. tests/sampling/test_cache.py tests each step.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import uuid4

import pytensor
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import Cache, FunctionCache
from pytensor.link.numba import cache as pytensors_cache

# Apart from the entries that were named by the counter, and from another PyTensor's code. Reading
# `compiledir` creates it, so a home that cannot be written is found before any work is done.
FOLDER = pytensor.config.compiledir / f"cutbayes-{pytensor.__version__}"


@contextmanager
def _or_without_the_cache(entry: Cache) -> Iterator[None]:
    """Around each load and save. A damaged entry is emptied, so that it is compiled again."""
    try:
        with Cache._guard_against_spurious_io_errors(entry):
            yield
    except Exception:  # damage surfaces as any error, depending on where it lies
        if entry.cache_path != FOLDER:
            raise
        with suppress(OSError):
            entry.flush()


with suppress(OSError):
    FOLDER.mkdir(exist_ok=True)
pytensors_cache.NUMBA_CACHE_PATH = FOLDER
# Drawn one by one, since a forked process would go on from the same count as its siblings.
FunctionIdentity._unique_ids = iter(lambda: uuid4().int, None)
FunctionCache._guard_against_spurious_io_errors = _or_without_the_cache
