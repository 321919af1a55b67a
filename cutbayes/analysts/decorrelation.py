"""Coordinates in which an analyst's posterior is close to independent standard normals.

Rotating standard normal coefficients leaves their prior alone, and a rotation can make the
likelihood's curvature diagonal. This is an exact change of variables: a poor approximation slows
the sampler but cannot change the posterior.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cutbayes.analysts.specification import Specification
from cutbayes.arguments import Array


class Learned(NamedTuple):
    """A block w ~ N(0, τ²) with a learned τ, and a diagonal normal sketch of its likelihood."""

    name: str
    precision: Array
    pull: Array  # precision times the likelihood's centre
    loading: Array  # how w moves the parameters
    drift: Array  # how w moves the prior mean of z


class Coordinates(NamedTuple):
    """``parameters = centre + basis · z``, with the prior ``z ~ N(prior_mean, prior_sd²)``.

    The parameters are laid out as covariate slopes, log noise, source shifts, then the linear
    predictor of every (stratum, period).
    """

    centre: Array
    basis: Array
    prior_mean: Array
    prior_sd: Array
    learned: tuple[Learned, ...]


def decorrelate(spec: Specification) -> Coordinates:
    noise_mean, noise_sd, noise_mode, noise_precision = _noise(spec)
    mode = np.concatenate([spec.mode.coefficients[0], noise_mode])
    curvature = block_diag(spec.mode.information[0], np.diag(noise_precision))
    origin, layout = _layout(spec, noise_mean, noise_sd)

    ends = np.cumsum([block.design.shape[-1] for block in spec.blocks])
    fixed = np.r_[: ends[0], ends[-1] : len(mode)]
    values, rotation = np.linalg.eigh(curvature[np.ix_(fixed, fixed)])
    root = np.sqrt(np.maximum(values, 1.0))
    basis, anchor, learned = layout[:, fixed] @ rotation / root, rotation.T @ mode[fixed] * root, []
    for block, start, stop in zip(spec.blocks[1:], ends, ends[1:], strict=False):
        # The fixed coefficients follow their regression on this block.
        cross = (rotation / root).T @ curvature[fixed, start:stop]
        marginal = curvature[start:stop, start:stop] - cross.T @ cross
        own, turn = np.linalg.eigh(marginal)
        anchor = anchor + cross @ mode[start:stop]
        loading, pull = (
            (layout[:, start:stop] - basis @ cross) @ turn,
            own * (mode[start:stop] @ turn),
        )
        learned.append(
            Learned(str(block.spread), np.maximum(own - 1, 0), pull, loading, cross @ turn)
        )
    return Coordinates(origin + basis @ anchor, basis, -anchor, root, tuple(learned))


def _noise(spec: Specification) -> tuple[float, float, Array, Array]:
    """The prior of the log noise, then its posterior mode and precision on the prior's scale."""
    if spec.n_noise == 0:
        return 0.0, 1.0, np.zeros(0), np.zeros(0)
    family = spec.patients.family
    mean, sd = family.noise_prior(spec.unit, spec.options.priors.noise)
    centre, precision = family.noise_laplace(*(part[0, : spec.n_noise] for part in spec.noise))
    precision = precision * sd**2
    return mean, sd, (centre - mean) / sd * precision / (1 + precision), 1 + precision


def _layout(spec: Specification, noise_mean: float, noise_sd: float) -> tuple[Array, Array]:
    """The parameters' prior mean, and their slope in the standard normal coefficients."""
    model, patients = spec.mode.model, spec.patients
    terms, noise, shifts = patients.n_terms, spec.n_noise, spec.n_shifts
    strata = model.design.reshape(-1, model.n_cells)
    head = np.zeros((terms + noise + shifts, model.n_cells + terms + noise))
    head[: terms + noise, model.n_cells :] = np.diag([*spec.term_scale, *[noise_sd] * noise])
    last = spec.blocks[0].design.shape[-1]
    head[terms + noise :, last - shifts : last] = (
        spec.options.priors.distortion * spec.unit * np.eye(shifts)
    )
    origin = [np.zeros(terms), np.full(noise, noise_mean), np.zeros(shifts)]
    origin.append((spec.centre + patients.offset).T.ravel())
    return np.concatenate(origin), np.vstack([head, np.pad(strata, ((0, 0), (0, terms + noise)))])
