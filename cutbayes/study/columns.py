"""Covariates as the columns of a regression: numbers, indicators and splines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cutbayes.arguments import Array
from cutbayes.study.records import Covariate, Gaps


class Columns(NamedTuple):
    """Covariates as columns, centred on the trial. A category is one indicator per level."""

    names: tuple[str, ...]
    values: Array  # (column, patient)
    centre: Array
    scale: Array  # the trial's sd, or 1 for an indicator
    gaps: tuple[int, ...] = ()  # the columns that mark a missing value


def covariate_terms(covariates: Sequence[Covariate], n_trial: int, n_patients: int) -> Columns:
    """The trial's columns come first, then those that only external patients have."""
    incomplete = {covariate.of for covariate in covariates if isinstance(covariate, Gaps)}
    terms = []
    for covariate in covariates:
        values = covariate.values[:n_patients]
        if covariate.levels is None:
            sd = values[:n_trial].std() or 1.0
            terms.append((covariate.name, values, sd, False))
            curved = _bends(values, covariate.knots, n_trial) if covariate.knots else ()
            for number, bend in enumerate(curved, 1):
                terms.append((f"{covariate.name}, bend {number}", bend, sd, False))
            continue
        is_gaps = isinstance(covariate, Gaps)
        # The indicators of its gaps stand for an incomplete covariate's last level.
        counts = np.bincount(values)[: len(covariate.levels) - (covariate.name in incomplete)]
        for level in np.flatnonzero(counts)[1:]:
            name = f"{covariate.name} = {covariate.levels[level]}"
            terms.append((name, values == level, 1.0, is_gaps))
    terms.sort(key=lambda term: term[1].dtype == bool and not term[1][:n_trial].any())
    names, columns, scales, gaps = zip(*terms, strict=True) if terms else ((), (), (), ())
    matrix = np.array(columns, dtype=float).reshape(len(columns), n_patients)
    centre = np.array([row[:n_trial].mean() for row in matrix])
    gap_columns = tuple(np.flatnonzero(gaps).tolist())
    return Columns(names, matrix - centre[:, None], centre, np.array(scales), gap_columns)


def _bends(values: Array, knots: tuple[float, ...], n_trial: int) -> Array:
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
        trial = basis[:, :n_trial]
        rest = basis[index] - np.linalg.lstsq(trial[:index].T, trial[index])[0] @ basis[:index]
        spread = rest[:n_trial].std()
        basis[index] = rest / spread if spread > 1e-10 else 0
    return basis[2:] * values[:n_trial].std()
