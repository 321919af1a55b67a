"""True effects under a scenario's model."""

from collections.abc import Callable

import numpy as np

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.families import Family

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


def over_covariates(function: Callable[[Array], Array], eta: Array, spread: float) -> Array:
    """The mean of `function` when covariates add a normal term, of sd `spread`, to `eta`."""
    return function(eta[..., None] + spread * _NODES) @ _WEIGHTS / _WEIGHTS.sum()


def population_mean(family: Family, eta: Array, spread: float, shape: float) -> Array:
    return over_covariates(lambda own: family.true_mean(own, shape), eta, spread)


def solve_link(
    mean_at: Callable[[Array], Array], target: Array, family: Family, name: str, arm: str
) -> Array:
    """The linear predictor at which a monotone `mean_at` equals `target`, by bisection.

    `name` is the argument that set this arm's target.
    """
    if family.linear:
        return target - mean_at(np.zeros_like(target))
    low, high = np.full_like(target, -40.0), np.full_like(target, 40.0)
    at_low, at_high = mean_at(low), mean_at(high)
    if (impossible := (target - at_low) * (target - at_high) >= 0).any():
        raise InputError(
            f"{name} is on the outcome's scale, and would make a {arm} mean of "
            f"{target[impossible][0]:.3g}, which is impossible for a {family.name} outcome."
        )
    for _ in range(60):
        middle = (low + high) / 2
        above = (mean_at(middle) < target) == (at_low < at_high)
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (low + high) / 2
