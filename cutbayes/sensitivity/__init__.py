"""How conclusions change with the assumptions.

Each function returns an `xarray.Dataset` whose ``attrs["reading"]`` is a one-sentence summary, and
which `cutbayes.plot_sensitivity` draws. All take `measure`, `treated`, `control` and `ci_prob` as
`summary` does, and `threshold`, the value that intervals are compared with: by default 0, or 1 for
a ratio. With several treated arms and no `treated`, the dataset has a first dimension, `treated`.
"""

from cutbayes.sensitivity.paths import (
    borrowing_path,
    harmonization_path,
    leave_one_source_out,
    prevalence_uncertainty,
    prior_path,
    sweep,
)
from cutbayes.sensitivity.tipping import tipping_point
from cutbayes.sensitivity.unobserved import censoring_path, missing_path

__all__ = [
    "borrowing_path",
    "censoring_path",
    "harmonization_path",
    "leave_one_source_out",
    "missing_path",
    "prevalence_uncertainty",
    "prior_path",
    "sweep",
    "tipping_point",
]
