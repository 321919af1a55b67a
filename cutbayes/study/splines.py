"""`splines=`: a numeric covariate as a natural cubic spline."""

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError

# Harrell (2015), Regression Modeling Strategies, section 2.4.6.
QUANTILES = (0.05, 0.275, 0.5, 0.725, 0.95)


def knots_of(name: str, values: Array) -> tuple[float, ...]:
    """Quantiles of the trial's values, or of its distinct values if ties would merge knots."""
    distinct = np.unique(values)
    if len(distinct) <= len(QUANTILES):
        raise InputError(
            f"splines names {name!r}, which takes only {len(distinct)} values in the trial. Pass "
            "it in categorical= instead."
        )
    knots = np.quantile(values, QUANTILES)
    if not np.diff(knots).all():
        knots = np.quantile(distinct, QUANTILES)
    return tuple(knots.tolist())


def bends(values: Array, knots: tuple[float, ...], n_trial: int) -> Array:
    """The spline's terms beyond the straight line, (term, patient), linear past the outer knots.

        d_j − d_(J−1),   d_j = ((x − k_j)₊³ − (x − k_J)₊³) / (k_J − k_j)

    In the trial they are made uncorrelated, with x's own sd, so that one prior suits them all.
    """
    at = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    x = (values - knots[0]) / (knots[-1] - knots[0])
    cubes = np.maximum(x - at[:, None], 0) ** 3
    divided = (cubes[:-1] - cubes[-1]) / (1 - at[:-1, None])
    basis = np.vstack([np.ones(len(x)), x, divided[:-1] - divided[-1]])
    for index in range(2, len(basis)):
        own = basis[:, :n_trial]
        rest = basis[index] - np.linalg.lstsq(own[:index].T, own[index])[0] @ basis[:index]
        spread = rest[:n_trial].std()
        basis[index] = rest / spread if spread > 1e-10 else 0
    return basis[2:] * values[:n_trial].std()
