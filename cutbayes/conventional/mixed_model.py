"""Visits with dropout: the mixed model for repeated measures.

Each visit has its own coefficient for the arm, the strata and every covariate, and a patient's
visits have an unstructured covariance Σ. That is fitted by restricted maximum likelihood (REML),
and the degrees of freedom are Satterthwaite's. Patients who were seen at the same visits share a
*pattern*, and enter only through its sums of products, so an iteration is free of the trial's size.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from cutbayes.arguments import Array
from cutbayes.conventional import means, reasons
from cutbayes.conventional.effect import Effect, Sample, described
from cutbayes.conventional.linear import ROUND_OFF, Linear

MOST_STEPS = 200
# Twice the gain in log-likelihood that one more step promises. It leaves about six digits.
TOLERANCE = 1e-11


def effects(sample: Sample) -> dict[str, Effect]:
    """At the last visit."""
    at_last = means.effects(sample.take(~np.isnan(sample.outcome)))
    earlier = _informative(sample)
    if at_last["difference"].note or not earlier:
        return at_last
    fit = _fitted(_Patterns.of(_columns(sample), np.column_stack([*earlier, sample.outcome])))
    if fit is None:
        return dict.fromkeys(at_last, Effect(note=reasons.SINGULAR_VISITS))
    estimator = "a mixed model for repeated measures (REML, with an unstructured covariance)"
    test, is_adjusted = "Satterthwaite's degrees of freedom", sample.covariates.shape[1] > 0
    return described(_at_last_visit(fit, sample), sample, estimator, test, is_adjusted)


def _informative(sample: Sample) -> list[Array]:
    """The earlier visits that add something. Two copies of one would make Σ singular."""
    kept: list[Array] = []
    for visit in sample.earlier.T:
        for position, other in enumerate(kept):
            if _are_copies(visit, other):
                kept[position] = np.fmax(visit, other)
                break
        else:
            kept.append(visit)
    # The last visit is never filled in from a copy, which may have been carried forward.
    adds = [visit for visit in kept if np.any((visit != sample.outcome) & ~np.isnan(visit))]
    return [visit for visit in adds if _has_residuals(sample, visit)]


def _are_copies(first: Array, second: Array) -> bool:
    gaps = (first - second)[~np.isnan(first - second)]
    return bool(gaps.size and not gaps.any())


def _has_residuals(sample: Sample, visit: Array) -> bool:
    """A visit whose outcomes the terms fit exactly says nothing of the others."""
    seen = sample._replace(outcome=visit).take(~np.isnan(visit))
    if len(seen.outcome) < 2:
        return False
    linear = Linear.of(seen)
    is_split = linear.arm @ linear.arm > ROUND_OFF
    residuals = linear.fit(seen.outcome)[1] if is_split else linear.partialled_out(seen.outcome)
    return bool(np.abs(residuals).max() > ROUND_OFF * np.abs(seen.outcome).max())


def _columns(sample: Sample) -> Array:
    """(patient, term): a constant and the arm, then the rest, which are centred.

    So the first coefficient is the controls' adjusted mean. A stratum that has nobody at the last
    visit has no share in that.
    """
    strata = np.eye(sample.stratum.max() + 1)[sample.stratum]
    strata -= strata[~np.isnan(sample.outcome)].mean(axis=0)
    rest = np.hstack([strata, sample.covariates - sample.covariates.mean(axis=0)])
    lengths = np.linalg.norm(rest, axis=0)
    is_varying = np.ptp(rest, axis=0) > 0
    axes, spans, _ = np.linalg.svd(rest[:, is_varying] / lengths[is_varying], full_matrices=False)
    rest = axes[:, spans > ROUND_OFF] * np.sqrt(len(rest))
    return np.column_stack([np.ones(len(rest)), sample.treated, rest])


class _Patterns(NamedTuple):
    """The outcomes y are standardized by `centre` and `unit`, and are 0 where they were missed."""

    x: Array
    y: Array
    centre: float  # of the last visit
    unit: float
    of_patient: Array
    is_seen: Array  # (pattern, visit)
    sizes: Array
    xx: Array  # (pattern, term, term)
    yx: Array  # (pattern, visit, term)
    yy: Array  # (pattern, visit, visit)
    uninformed: Array  # the projection on the coefficients that nobody at their visit informs

    @classmethod
    def of(cls, x: Array, outcomes: Array) -> "_Patterns":
        centre, unit = np.nanmean(outcomes, axis=0), np.nanstd(outcomes, axis=0)
        y, is_seen = np.nan_to_num((outcomes - centre) / unit), ~np.isnan(outcomes)
        keys = np.packbits(is_seen, axis=1)
        keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}")[:, 0]
        _, first, pattern, sizes = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        both = np.split(np.hstack([x, y])[np.argsort(pattern)], np.cumsum(sizes)[:-1])
        sums, terms = np.array([each.T @ each for each in both]), x.shape[1]
        blocks = sums[:, :terms, :terms], sums[:, terms:, :terms], sums[:, terms:, terms:]
        spans, axes = np.linalg.eigh(np.tensordot(is_seen[first].T, blocks[0], 1))
        axes *= (spans < ROUND_OFF * spans[:, -1:])[:, None]
        uninformed = block_diag(*axes @ axes.mT)
        return cls(x, y, centre[-1], unit[-1], pattern, is_seen[first], sizes, *blocks, uninformed)


class _Fit:
    """Generalized least squares under one Σ. It raises `LinAlgError` if that is no covariance.

    Σ's free entries are those on and below its diagonal.
    """

    def __init__(self, data: _Patterns, sigma: Array) -> None:
        self.data, self.sigma = data, sigma
        visits, terms = data.yx.shape[1:]
        np.linalg.cholesky(sigma)
        pairs = data.is_seen[:, :, None] & data.is_seen[:, None]
        padded = np.where(pairs, sigma, np.eye(visits))
        self.precision = np.linalg.inv(padded) * pairs  # (pattern, visit, visit)
        information = np.tensordot(self.precision, data.xx, (0, 0)).transpose(0, 2, 1, 3)
        identity = np.eye(visits * terms)
        # The pseudo-inverse. A small ridge would leave round-off that swamps `sigma_cov`.
        factor = cho_factor(information.reshape(identity.shape) + data.uninformed)
        self.cov = cho_solve(factor, identity - data.uninformed).reshape(information.shape)
        self.beta = np.tensordot(self.cov, (self.precision @ data.yx).sum(axis=0))  # (visit, term)
        cross = data.yx @ self.beta.T
        self.squares = data.yy - cross - cross.mT + self.beta @ data.xx @ self.beta.T
        self.deviance = (
            data.sizes @ np.linalg.slogdet(padded)[1]
            + 2 * np.log(np.diag(factor[0])).sum()
            + (self.precision * self.squares).sum()
        )

    @cached_property
    def entries(self) -> Array:
        """(free entry, visit, visit): how each makes up Σ."""
        units = np.eye(len(self.sigma))
        rows, columns = np.tril_indices(len(units))
        lower = units[rows, :, None] * units[columns, None]
        return np.maximum(lower, lower.mT)

    @cached_property
    def score(self) -> Array:
        """The restricted log-likelihood's slope in the free entries."""
        fitted = np.tensordot(self.data.xx, self.cov, ([1, 2], [1, 3]))
        excess = self.precision @ (self.squares + fitted) @ self.precision
        slope = excess.sum(axis=0) - np.tensordot(self.data.sizes, self.precision, 1)
        return np.tensordot(self.entries, slope) / 2

    def expected_information(self) -> Array:
        """The unrestricted likelihood's, which is near enough to steer by."""
        weighted = self.precision * self.data.sizes[:, None, None]
        product = np.tensordot(weighted, self.precision, (0, 0)).transpose(0, 2, 1, 3)
        flat = self.entries.reshape(len(self.entries), -1)
        return flat @ product.reshape(flat.shape[1], -1) @ flat.T / 2

    @cached_property
    def sigma_cov(self) -> Array:
        """The covariance of the free entries, from the score's slope."""
        step = 1e-5 * np.linalg.eigvalsh(self.sigma)[0]
        moved = [_Fit(self.data, self.sigma + step * entry).score for entry in self.entries]
        slopes = (self.score - np.array(moved)) / step
        return np.linalg.pinv((slopes + slopes.T) / 2, 1e-8, hermitian=True)

    def variance(self, contrast: Array) -> tuple[float, float, Array]:
        """Of a sum of the last visit's coefficients: also its degrees, and patients' influence."""
        data, loadings = self.data, self.cov[:, :, -1] @ contrast
        variance = float(loadings[-1] @ contrast)
        change = self.precision @ loadings @ data.xx @ loadings.T @ self.precision
        slope = np.tensordot(self.entries, change.sum(axis=0))
        degrees = 2 * variance**2 / (slope @ self.sigma_cov @ slope)
        weights = np.vecdot(self.precision[data.of_patient], (data.x @ loadings.T)[:, None])
        return variance, degrees, np.vecdot(weights, data.y - data.x @ self.beta.T)


def _fitted(data: _Patterns) -> _Fit | None:
    """By Fisher's scoring. With too few patients Σ becomes singular, and there is no fit."""
    fit = _Fit(data, np.eye(data.y.shape[1]))
    for _ in range(MOST_STEPS):
        step = np.linalg.pinv(fit.expected_information(), 1e-14, hermitian=True) @ fit.score
        if step @ fit.score < TOLERANCE:
            return fit
        better = _along(fit, np.tensordot(step, fit.entries, 1))
        if better is None:  # round-off hides any further gain
            return fit if step @ fit.score < 1e-6 else None
        fit = better
        if np.linalg.eigvalsh(fit.sigma)[0] < 1e-6:
            return None
    return None


def _along(fit: _Fit, step: Array) -> _Fit | None:
    for length in 0.5 ** np.arange(20):
        try:
            moved = _Fit(fit.data, fit.sigma + length * step)
        except np.linalg.LinAlgError:
            continue
        if moved.deviance < fit.deviance:
            return moved
    return None


def _at_last_visit(fit: _Fit, sample: Sample) -> dict[str, Effect]:
    data, (level, arm) = fit.data, np.eye(fit.beta.shape[1])[:2]
    arms = np.array([level, level + arm])

    def effect(estimate: float, slopes: Array) -> Effect:
        variance, degrees, influence = fit.variance(data.unit * slopes @ arms)
        if not degrees > 0:
            return Effect(estimate, note=reasons.TOO_FEW_PATIENTS)
        return Linear.of(sample).by_influence(Effect(estimate, variance**0.5, degrees), influence)

    return means.compared(data.centre + data.unit * arms @ fit.beta[-1], effect)
