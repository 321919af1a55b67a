"""Cuts and semi-modular inference for any PyMC model.

`sample` stops or damps the feedback from a suspect module, and `path` shows how much that matters.
"""

from cutbayes.modular.influence import path
from cutbayes.modular.result import ModularFit
from cutbayes.modular.workflow import sample

__all__ = ["ModularFit", "path", "sample"]
