"""The harmonized estimator and the cut's normal approximation, on arrays."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cutbayes.arguments import Array, finite_array, number, shares
from cutbayes.errors import InputError
from cutbayes.labels import in_order, leading_labels

# Below this ratio of |π'b| to π'|b|, harmonizing multiplies noise by more than 10,000.
SMALLEST_BIAS_AVERAGE = 1e-4


def harmonize(
    effects: ArrayLike,
    overall: ArrayLike,
    prevalence: ArrayLike,
    *,
    cov: ArrayLike | None = None,
    bias_direction: ArrayLike | None = None,
    lam: float = math.inf,
    fraction: float | None = None,
) -> Array:
    """Move subgroup effects until their weighted average approaches an overall effect.

    The result is ``effects + u (overall − π'effects)``, with ``u = λ/(λ + c) · Σπ/(π'Σπ)`` and
    ``c = 1/(π'Σπ)``. Leading dimensions of all the arrays broadcast. Dicts and pandas or xarray
    objects are aligned by their subgroup labels, in the order of the first that has any.

    Parameters
    ----------
    effects : array, (..., K)
        Estimates that used the external controls.
    overall : array, (...)
        The trial's own estimate of the overall effect.
    prevalence : array, (..., K)
        π.
    cov : array, (..., K, K), optional
        A positive definite Σ.
    bias_direction : array, (..., K), optional
        b, standing for any Σ with ``Σπ = sign(π'b) b``. Give exactly one of it and `cov`.
    lam : float
        λ, from 0 (no change) to infinity (full harmonization).
    fraction : float, optional
        ``λ/(λ + c)``, from 0 to 1. It replaces `lam` and does not depend on units.

    References
    ----------
    Schwartz, Saha, Ventz and Trippa, arXiv:2308.05073.

    Examples
    --------
    >>> harmonize([1.0, 3.0], 1.0, [0.5, 0.5], bias_direction=[3.0, 1.0])
    array([-0.5,  2.5])
    """
    labels = leading_labels(effects, prevalence, bias_direction, cov)
    values, target = in_order("effects", effects, labels), finite_array("overall", overall)
    weights = shares(in_order("prevalence", prevalence, labels))
    if values.shape[-1:] != weights.shape[-1:]:
        raise InputError(
            f"effects has shape {values.shape}, but its last axis must match the "
            f"{weights.shape[-1]} prevalences."
        )
    step = checked_step(weights, cov, bias_direction, lam, fraction, labels)
    try:
        np.broadcast_shapes(values.shape[:-1], target.shape, step.shape[:-1])
    except ValueError:
        raise InputError(
            f"The batch shapes of effects {values.shape[:-1]}, overall {target.shape} and the "
            f"direction {step.shape[:-1]} do not broadcast."
        ) from None
    return shift(values, target, weights, step)


def shift(effects: Array, overall: Array | float, prevalence: Array, step: Array) -> Array:
    """``effects + u (overall − π'effects)``."""
    return effects + step * (overall - np.vecdot(effects, prevalence))[..., None]


def harmonizing_step(
    direction: Array, prevalence: Array, lam: float = math.inf, fraction: float | None = None
) -> Array:
    """``u = λ/(λ + c) · d/(π'd)`` with ``c = 1/|π'd|``, for d = Σπ or b. NaN where π'd ≈ 0."""
    average = np.vecdot(direction, prevalence)
    usable = np.abs(average) > SMALLEST_BIAS_AVERAGE * np.vecdot(np.abs(direction), prevalence)
    average = np.where(usable, average, np.nan)[..., None]
    if fraction is not None or lam == math.inf:
        return (1.0 if fraction is None else fraction) * direction / average
    return lam / (lam + 1 / np.abs(average)) * direction / average


def cut_covariance(cov: Array, overall_variance: Array | float, prevalence: Array) -> Array:
    """``V_cut = Σ + (s1² − s2²)/s2⁴ · Σππ'Σ``, with ``s2² = π'Σπ``."""
    direction = np.vecdot(cov, prevalence[..., None, :])
    step = harmonizing_step(direction, prevalence)
    excess = np.asarray(overall_variance - np.vecdot(direction, prevalence))[..., None, None]
    return cov + excess * step[..., :, None] * step[..., None, :]


def check_strength(lam: float, fraction: float | None) -> None:
    if lam != math.inf:
        number("lam", lam, 0)
    if fraction is not None:
        number("fraction", fraction, 0, 1)
        if lam != math.inf:
            raise InputError("Give lam or fraction, not both: each sets how far to harmonize.")


def check_covariance(name: str, cov: ArrayLike, size: int, labels: Sequence[str] | None) -> Array:
    matrix = in_order(name, cov, labels, axes=2)
    if matrix.shape[-2:] != (size, size):
        raise InputError(f"{name} must be {size} by {size}, but has shape {matrix.shape}.")
    largest = np.abs(matrix).max(axis=(-2, -1), keepdims=True)
    if (np.abs(matrix - matrix.mT) > 1e-8 * largest).any():
        raise InputError(f"{name} must be symmetric.")
    if (np.linalg.eigvalsh(matrix) <= 0).any():
        raise InputError(f"{name} must be positive definite.")
    return matrix


def checked_step(
    prevalence: Array,
    cov: ArrayLike | None,
    bias_direction: ArrayLike | None,
    lam: float,
    fraction: float | None,
    labels: Sequence[str] | None,
) -> Array:
    """The step u from a user's Σ or b."""
    check_strength(lam, fraction)
    if (cov is None) == (bias_direction is None):
        raise InputError("Give exactly one of cov (Σ) and bias_direction (b).")
    size = prevalence.shape[-1]
    if cov is not None:
        given = check_covariance("cov", cov, size, labels)
    else:
        given = in_order("bias_direction", bias_direction, labels)
        if given.shape[-1:] != (size,):
            raise InputError(f"bias_direction needs {size} values, not shape {given.shape}.")
    try:
        direction = given if cov is None else np.vecdot(given, prevalence[..., None, :])
        step = harmonizing_step(direction, prevalence, lam, fraction)
    except ValueError:
        raise InputError("The batch shapes of prevalence and the direction differ.") from None
    return require_step(step)


def require_step(step: Array) -> Array:
    if not np.isfinite(step).all():
        raise InputError(
            "The weighted average of the direction, π'b, is zero or nearly so: a common distortion "
            "would leave the overall effect unchanged, so the trial cannot correct for it. Use the "
            "variance direction instead."
        )
    return step
