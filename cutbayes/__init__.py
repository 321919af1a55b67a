"""Subgroup effects that borrow external controls and keep the trial's own overall effect.

The names in `__init__.pyi` are the public interface. They load on first use, so that an analysis
without sampling never imports PyMC.
"""

import lazy_loader as _lazy_loader

from cutbayes import errors as _errors
from cutbayes.version import __version__ as __version__

_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    try:
        return _load(name)
    except (OSError, ValueError) as error:  # PyTensor and ArviZ make their folders as they load
        raise _errors.CutBayesError(
            f"cutbayes.{name} could not be loaded: {error}. Its libraries keep their caches in "
            "your home folder. If that cannot be written, set the environment variables "
            "PYTENSOR_FLAGS=base_compiledir=FOLDER and XDG_CACHE_HOME=FOLDER, with one that can."
        ) from error
