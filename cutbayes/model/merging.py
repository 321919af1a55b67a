"""Fewer patients with the same likelihood, so that sampling does not slow with a registry's size.

`merged` is exact. `thinned` keeps a few hundred of a large cell's patients, and reweights them
so that the log-likelihood's gradient and Hessian equal those of all, at a point near the mode. The
sample is representative, so the higher derivatives nearly agree too. That is an approximation, and
whoever uses it must measure its error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cutbayes.arguments import Array
from cutbayes.study.patients import Patients

FEWEST_ROWS, ROWS_PER_TOTAL = 120, 4
ROWS_PER_ROUGHNESS = 300
MOST_TOTALS = 1500
AT_ONCE = 2_000_000  # totals times patients
STEP = 1e-3  # of a finite difference
# Lets a total that the sample cannot reach be missed, where the weights would otherwise run away.
SLACK = 1e-6


def merged(patients: Patients) -> Patients:
    """One study's patients as fewer, with weights. Those without weight or outcome are dropped."""
    patients = replace(patients, overlap=patients.overlap[:, :0])
    if patients.family.linear:
        return _by_moments(patients)
    used = np.flatnonzero(patients.observed.any(axis=0))
    parts = (*patients.size, *patients.response, patients.offset, patients.covariates[0])
    table = np.concatenate([*parts, patients.cell])[:, used]
    # Equal patients have equal sums, so sorting by that one key brings them together.
    key = np.zeros(len(used))
    for row, multiple in zip(table, np.sqrt(np.arange(2, len(table) + 2) + np.pi), strict=True):
        key += multiple * row
    order = np.lexsort([key, table[-1]])
    starts = np.flatnonzero(np.r_[True, (np.diff(table[:, order]) != 0).any(axis=0)])
    weight = np.add.reduceat(patients.weight[0, used[order]], starts)
    return replace(patients.take(used[order[starts]]), weight=weight[None])


def _by_moments(patients: Patients) -> Patients:
    """A normal likelihood sees only each cell's mean and covariance of (outcome, covariates).

    Two points on each principal axis reproduce both.
    """
    table = np.concatenate([patients.response[0] - patients.offset, patients.covariates[0]])
    codes = patients.cell[0].astype(np.int16)
    order = np.argsort(codes, kind="stable")
    width, points, weights, kept = len(table), [], [], []
    for members in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
        members = members[patients.observed[0, members] > 0]
        values, weight = np.take(table, members, axis=1), patients.weight[0, members]
        if len(members) > 2 * width:
            total = weight.sum()
            mean = (values @ weight / total)[:, None]
            scaled = (values - mean) * np.sqrt(weight * width / total)
            axes = np.transpose(np.linalg.qr(scaled.T, mode="r"))
            values = np.hstack([mean + axes, mean - axes])
            weight = np.full(2 * width, total / width / 2)
        points.append(values)
        weights.append(weight)
        kept.append(members[: len(weight)])
    table, weight = np.hstack(points), np.concatenate(weights)[None]
    return replace(
        patients.take(np.concatenate(kept)),
        response=table[None, :1],
        covariates=table[None, 1:],
        weight=weight,
        offset=0 * weight,
    )


def thinned(patients: Patients, eta: Array, growth: int = 1) -> Patients:
    """`eta`, (period, patient), is near the mode. The trial and small cells stay whole."""
    weight = patients.weight[0].copy()
    for cell in np.flatnonzero(patients.cell_source):
        if len(members := np.flatnonzero(patients.cell[0] == cell)) > 2 * FEWEST_ROWS:
            weight[members] *= _multiples(patients.take(members), eta[:, members], growth)
    return replace(patients, weight=weight[None]).take(np.flatnonzero(weight))


def _multiples(cell: Patients, eta: Array, growth: int) -> Array:
    """How many times each patient is to count."""
    (terms, roughness), n = _derivatives(cell, eta), eta.shape[1]
    size = len(terms(slice(1)))
    wanted = growth * max(FEWEST_ROWS, ROWS_PER_TOTAL * size)
    if size > MOST_TOTALS or 2 * wanted > n:
        return np.ones(n)
    totals, influence, step = np.zeros(size), np.empty(n), AT_ONCE // size
    for part in (slice(start, start + step) for start in range(0, n, step)):
        totals += (values := terms(part)).sum(axis=1)
        influence[part] = np.linalg.norm(values, axis=0)
    # Rare events, rare categories and outliers are sampled more often, so that no total is missed.
    share = influence / influence.sum() + cell.weight[0] / cell.weight.sum()
    chance = np.minimum(wanted * share / 2 + growth * ROWS_PER_ROUGHNESS * roughness, 1)
    outcome = np.arange(1, len(eta) + 1) @ (cell.response[0] * cell.size[0])
    order = np.lexsort([eta[0], outcome])
    chosen = order[np.diff(np.floor(0.5 + np.cumsum(chance[order])), prepend=0) > 0]
    multiples = np.zeros(n)
    weight = cell.weight[0, chosen]
    calibrated = _calibrated(weight / chance[chosen], terms(chosen) / weight, totals)
    multiples[chosen] = calibrated / weight
    return multiples


def _derivatives(cell: Patients, eta: Array) -> tuple[Callable[[Array | slice], Array], Array]:
    """Of the log-likelihood, (derivative, patient), per standard error of the cell's parameters.

    Those are its level in each period, the slopes, and a count's log dispersion. Also
    returns each one's roughness: the size of its third-order term in the slopes.
    """
    at = partial(_log_likelihood, cell, eta)
    noise = _log_noise(at) if cell.family.noise_name else 0.0
    low, middle, high = (at(step, noise) for step in (-STEP, 0, STEP))
    first, second = (high - low) / (2 * STEP), (2 * middle - low - high) / STEP**2
    information = np.abs(second).sum(axis=0) + 1e-300
    x = cell.covariates[0] - np.average(cell.covariates[0], 1, information)[:, None]
    x = x[np.ptp(x, axis=1) > 0]
    x = x / np.sqrt(x**2 @ information)[:, None]
    variance, axes = np.linalg.eigh((x * information) @ x.T)
    x = (axes[:, variance > 1e-9] / np.sqrt(variance[variance > 1e-9])).T @ x
    se = 1 / np.sqrt(1 + np.abs(second).sum(axis=1, keepdims=True))
    plain, times_x = [first * se, second * se**2], [first.sum(axis=0)[None], second * se]
    if cell.family.noise_name:
        below, above = at(0, noise - STEP), at(0, noise + STEP)
        slope, curve = (above - below) / (2 * STEP), (2 * middle - below - above) / STEP**2
        mixed = (at(STEP, noise + STEP) - at(-STEP, noise + STEP) - high + low) / (2 * STEP**2)
        error = 1 / np.sqrt((slope**2 / cell.weight).sum())
        plain += [slope * error, curve * error**2, mixed * error * se]
        times_x.append(mixed * error)
    alone, factors, pairs = np.vstack(plain), np.vstack(times_x), np.triu_indices(len(x))
    curvature = second.sum(axis=0)[None]
    if cell.covariates[0, cell.n_columns - cell.n_trends :].any():
        position = cell.family.period_positions
        factors = np.vstack([factors, position @ first])
        curvature = np.vander(position, 3).T @ second

    def of(kept: Array | slice) -> Array:
        chosen = x[:, kept]
        products = (factors[:, None, kept] * chosen).reshape(-1, chosen.shape[1])
        squares = chosen[pairs[0]] * chosen[pairs[1]] * curvature[:, None, kept]
        return np.vstack([alone[:, kept], products, *squares])

    return of, information * np.linalg.norm(x, axis=0) ** 3


def _log_likelihood(cell: Patients, eta: Array, step: float, log_noise: float) -> Array:
    density = cell.family.log_density
    return cell.weight * density(eta + step, cell.response[0], cell.size[0], np.exp(log_noise))


def _log_noise(at: Callable[[float, float], Array]) -> float:
    from scipy.optimize import minimize_scalar

    options = {"xatol": 0.01}
    found = minimize_scalar(lambda value: -at(0, value).sum(), bounds=(-6, 4), options=options)
    return float(found.x)


def _calibrated(start: Array, terms: Array, totals: Array) -> Array:
    """The weights ``start · exp(λ'terms)`` that meet the totals, by Newton's method on λ.

    This is raking: Deville and Särndal (1992), JASA 87, 376–382.
    """

    def counts(dual: Array) -> Array:
        return start * np.exp(np.minimum(dual @ terms, 50))

    def loss(dual: Array) -> float:
        return counts(dual).sum() - dual @ totals + slack * dual @ dual / 2

    dual, slack = np.zeros(len(totals)), SLACK / start.sum()
    for _ in range(50):
        miss = terms @ counts(dual) - totals + slack * dual
        step = np.linalg.solve((terms * counts(dual)) @ terms.T + slack * np.eye(len(dual)), miss)
        if step @ miss < 1e-8:
            break
        lengths, now = 0.5 ** np.arange(30), loss(dual)
        dual = dual - step * next((part for part in lengths if loss(dual - part * step) < now), 0)
    return counts(dual)
