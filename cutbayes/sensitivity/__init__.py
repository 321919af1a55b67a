"""How conclusions change with the assumptions.

Each function returns an `xarray.Dataset` whose ``attrs["reading"]`` is a one-sentence summary, and
which `cutbayes.plot_sensitivity` draws.
"""

from cutbayes.sensitivity.censoring import censoring_path
from cutbayes.sensitivity.paths import (
    borrowing_path,
    harmonization_path,
    leave_one_source_out,
    prevalence_uncertainty,
    prior_path,
    sweep,
)
from cutbayes.sensitivity.tipping import tipping_point

__all__ = [
    "borrowing_path",
    "censoring_path",
    "harmonization_path",
    "leave_one_source_out",
    "prevalence_uncertainty",
    "prior_path",
    "sweep",
    "tipping_point",
]
