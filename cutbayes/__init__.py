"""Subgroup effects that borrow external controls and keep the trial's own overall effect.

The names in `__init__.pyi` are the public interface. They load on first use, so that an analysis
without sampling never imports PyMC.
"""

import lazy_loader as _lazy_loader

from cutbayes.version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
