"""Exact bias, variance and mean squared error, for planning without data.

Each function returns an `xarray.Dataset` of ``bias``, ``variance``, ``sd``, ``mse`` and ``rmse``
over (``estimator``, ``subgroup``), and the full ``covariance``. Labelled arguments are aligned by
subgroup, in the order of the first that has labels. Without any, the subgroups are "1", "2", ...
"""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cutbayes import arguments as check
from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.harmonization import checked_step, shift
from cutbayes.labels import by_subgroup, in_order, leading_labels

__all__ = ["balanced", "general", "mse_gain", "stratified"]


def balanced(
    *,
    n_subgroups: int,
    n_control: float,
    n_external: float,
    distortion: ArrayLike = 0.0,
    noise_sd: float = 1.0,
    lam: float = math.inf,
    fraction: float | None = None,
) -> xr.Dataset:
    """Equal subgroups, equal arms and Σ = I: the paper's Proposition 1.

    With ``f = λ/(λ + K)`` and q the external share of all controls, the harmonized bias is
    ``−q (I − f 11'/K) γ`` and the variance is ``φ²/n0 · [K (2 − q) I + f² q 11']``.
    `n_control` and `n_external` are totals over the subgroups.

    Examples
    --------
    >>> result = balanced(n_subgroups=10, n_control=50, n_external=500)
    >>> round(float(result["sd"].sel(estimator="harmonized")[0]), 3)
    0.486
    """
    size = check.whole("n_subgroups", n_subgroups, 1)
    return stratified(
        prevalence=np.full(size, 1 / size),
        n_control=n_control,
        n_treated=n_control,
        n_external=np.full(size, check.number("n_external", n_external, 0) / size),
        distortion=distortion,
        noise_sd=noise_sd,
        direction="identity",
        lam=lam,
        fraction=fraction,
    )


def stratified(
    *,
    prevalence: ArrayLike,
    n_control: float,
    n_treated: float,
    n_external: ArrayLike,
    distortion: ArrayLike = 0.0,
    noise_sd: float = 1.0,
    direction: str | ArrayLike = "bias",
    lam: float = math.inf,
    fraction: float | None = None,
) -> xr.Dataset:
    """Differences of means in a stratified trial, with any prevalences and external counts.

    With Q the diagonal of each subgroup's external share of controls, the harmonized bias is
    ``−(I − uπ') Q γ`` and the variance is ``φ² [I/n1 + (I − Q)/n0] Π⁻¹ + q̄ φ²/n0 · uu'``.

    Parameters
    ----------
    prevalence : array, (K,)
        Each subgroup's share of both arms.
    n_control, n_treated : float
        The sizes of the arms.
    n_external : array, (K,)
        External controls in each subgroup.
    distortion : float or array, (K,)
        γ, the external mean minus the trial controls' mean.
    noise_sd : float
        φ, the outcome's standard deviation.
    direction : "bias", "variance", "identity" or array, (K, K)
    lam, fraction
        As in `harmonize`.
    """
    labels = leading_labels(prevalence, n_external, distortion, direction)
    weights, external_share, gamma = _design(prevalence, n_control, n_external, distortion, labels)
    noise = check.positive("noise_sd", noise_sd) ** 2
    treated = np.diag(noise / (check.positive("n_treated", n_treated) * weights))
    control = np.diag(noise / (n_control * weights))
    pooled = treated + control * (1 - external_share)
    cov: ArrayLike | None = direction
    if isinstance(direction, str):
        named = {"bias": None, "variance": pooled, "identity": np.eye(len(weights))}
        cov = named[check.choice("direction", direction, named)]
    step = checked_step(
        weights, cov, external_share if cov is None else None, lam, fraction, labels
    )
    bias = -external_share * gamma
    extra = (weights @ external_share) * noise / n_control * np.outer(step, step)
    return _table(
        labels,
        harmonized=(shift(bias, 0.0, weights, step), pooled + extra),
        pooled=(bias, pooled),
        trial_only=(np.zeros_like(bias), treated + control),
        oracle=(np.zeros_like(bias), treated),
    )


def general(
    *,
    bias_matrix: ArrayLike,
    joint_cov: ArrayLike,
    prevalence: ArrayLike,
    distortion: ArrayLike = 0.0,
    cov: ArrayLike | None = None,
    bias_direction: ArrayLike | None = None,
    lam: float = math.inf,
    fraction: float | None = None,
) -> xr.Dataset:
    """Any pooled estimator with bias Bγ, harmonized to an unbiased overall estimator.

    The harmonized bias is ``(I − uπ') B γ`` and the variance is ``P S P'``, ``P = [I − uπ', u]``.
    `bias_matrix` is B, (K, K). `joint_cov` is S, (K + 1, K + 1), the covariance of the pooled
    effects followed by the overall effect. Without `cov` or `bias_direction`, b = B·1.
    """
    labels = leading_labels(prevalence, bias_matrix, distortion, bias_direction, cov)
    weights = _shares(prevalence, labels)
    size = len(weights)
    matrix = in_order("bias_matrix", bias_matrix, labels, axes=2)
    last = (leading_labels(joint_cov) or [])[-1:]
    joint = in_order("joint_cov", joint_cov, labels and [*labels, *last], axes=2)
    if matrix.shape != (size, size) or joint.shape != (size + 1, size + 1):
        raise InputError(
            f"With {size} subgroups, bias_matrix must be {size} by {size} and joint_cov "
            f"{size + 1} by {size + 1}. They are {matrix.shape} and {joint.shape}."
        )
    if cov is None and bias_direction is None:
        bias_direction = matrix.sum(axis=1)
    step = checked_step(weights, cov, bias_direction, lam, fraction, labels)
    bias = matrix @ _each("distortion", distortion, labels, size)
    projection = np.column_stack([np.eye(size) - np.outer(step, weights), step])
    return _table(
        labels,
        harmonized=(shift(bias, 0.0, weights, step), projection @ joint @ projection.T),
        pooled=(bias, joint[:size, :size]),
    )


def mse_gain(
    *,
    prevalence: ArrayLike,
    n_control: float,
    n_external: ArrayLike,
    distortion: ArrayLike = 0.0,
    noise_sd: float = 1.0,
) -> Array:
    """MSE(pooled) − MSE(bias-directed harmonized), as an array over the subgroups.

    It is ``q_k² [γ_k² − (γ_k − γ̄)²] − q_k² φ²/(n0 q̄)``, where q̄ averages q by π and γ̄ averages γ
    by πq. The arguments are those of `stratified`.
    """
    labels = leading_labels(prevalence, n_external, distortion)
    weights, external_share, gamma = _design(prevalence, n_control, n_external, distortion, labels)
    mean_share = weights @ external_share
    if mean_share == 0:
        raise InputError("n_external is 0 in every subgroup, so there is nothing to harmonize.")
    mean_gamma = (weights * external_share) @ gamma / mean_share
    cost = check.positive("noise_sd", noise_sd) ** 2 / (n_control * mean_share)
    return external_share**2 * (gamma**2 - (gamma - mean_gamma) ** 2 - cost)


def _numbered(size: int) -> list[str]:
    return [str(k + 1) for k in range(size)]


def _shares(prevalence: ArrayLike, labels: list[str] | None) -> Array:
    weights = check.shares(in_order("prevalence", prevalence, labels))
    if weights.ndim != 1:
        raise InputError(f"prevalence must be one share a subgroup, not of shape {weights.shape}.")
    return weights


def _each(name: str, values: ArrayLike, labels: list[str] | None, size: int) -> Array:
    return by_subgroup(name, in_order(name, values, labels), _numbered(size))


def _design(
    prevalence: ArrayLike,
    n_control: float,
    n_external: ArrayLike,
    distortion: ArrayLike,
    labels: list[str] | None,
) -> tuple[Array, Array, Array]:
    weights = _shares(prevalence, labels)
    external = _each("n_external", n_external, labels, len(weights))
    if (external < 0).any():
        raise InputError("n_external cannot be negative.")
    controls = check.positive("n_control", n_control) * weights
    gamma = _each("distortion", distortion, labels, len(weights))
    return weights, external / (external + controls), gamma


def _table(labels: list[str] | None, **estimators: tuple[Array, Array]) -> xr.Dataset:
    bias, covariance = (np.array(part) for part in zip(*estimators.values(), strict=True))
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    mse = bias**2 + variance
    columns = {
        "bias": bias,
        "variance": variance,
        "sd": variance**0.5,
        "mse": mse,
        "rmse": mse**0.5,
    }
    dims, labels = ("estimator", "subgroup"), labels or _numbered(bias.shape[1])
    return xr.Dataset(
        {name: (dims, values) for name, values in columns.items()}
        | {"covariance": ((*dims, "other_subgroup"), covariance)},
        coords={"estimator": list(estimators), "subgroup": labels, "other_subgroup": labels},
    )
