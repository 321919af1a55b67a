"""Cheap stand-ins for repeating an analysis: `estimate` in batches, and its linear form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array
from cutbayes.frequentist.conditioned import Conditioned
from cutbayes.frequentist.estimators import estimators_of
from cutbayes.model.columns import over_periods
from cutbayes.model.design import Design
from cutbayes.model.distortion import departure_variance
from cutbayes.model.glm import PINNED, solve
from cutbayes.model.measures import Contrast
from cutbayes.model.specification import NAMED_PRIORS, Primary
from cutbayes.model.terms import DEPARTURE
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.sensitivity.question import Question
from cutbayes.study.records import Study
from cutbayes.threads import one_blas_thread
from cutbayes.workflow.repeating import can_estimate, direct_method, estimable


def moves_as_estimate(result: Result) -> bool:
    """Whether other outcomes would move it as they move the built-in estimator."""
    model = result.model
    has_own_prior = model.priors not in NAMED_PRIORS.values() or (
        model.is_papers and model.shrinkage
    )
    is_built_in = model.censoring == "model" and not result.settings.get("estimator")
    is_tied_to_trial = not isinstance(model.primary, Primary)
    return can_estimate(result) and is_built_in and is_tied_to_trial and not has_own_prior


@one_blas_thread()
def estimated_together(question: Question, studies: Sequence[Study], with_ends: bool) -> Array:
    """`intervals` by `estimate`, for each of some studies that differ only in their outcomes."""
    result, pairs = question.result, question.pairs
    model = estimable(result.model)
    designs = [Design.of(study, model) for study in studies]
    outcomes: dict[str, Any] = {
        name: np.concatenate([getattr(design.patients, name) for design in designs])
        for name in ("response", "size", "event_timing")
    }
    batch = Design(replace(designs[0].patients, **outcomes), model, designs[0].rule)
    analysis = ("harmonized", direct_method(result), Contrast(question.measure, pairs))
    with np.errstate(all="ignore"):
        if with_ends:
            found = estimators_of(batch).estimates(*analysis)
            point, half = found.estimate, found.half_width(question.ci_prob)
        else:
            point, half = estimators_of(batch).point(*analysis), np.array(np.nan)
    return np.stack([point, point - half, point + half], 1).reshape(len(studies), 3, len(pairs), -1)


def posterior_skew(question: Question, estimate: Estimate) -> Array | float:
    """How far a posterior's interval lies above the symmetric one of `estimate`: (pair, effect).

    An arm's posterior is nearly symmetric in its log-odds, or in its log if it has no upper bound.
    Third cumulants add, so each arm's asymmetry counts by its share of the variance.
    """
    low, high = estimate.about.outcome_range
    measure = question.scale.for_kind(estimate.about.outcome_kind)
    if measure.needs != "arms" or np.isinf(low):
        return 0.0
    pairs, z = question.pairs, question.z
    arms = [estimate.estimates("harmonized", arm, pairs) for arm in ("control", "treated")]
    means, errors = np.transpose([[arm.estimate[0], arm.se[0]] for arm in arms], (1, 2, 0))
    reach = np.multiply.outer([-z, z], errors)
    with np.errstate(all="ignore"):  # an arm at its bound has no skew to go by
        if np.isinf(high):
            ends = low + (means - low) * np.exp(reach / (means - low))
        else:
            share = (means - low) / (high - low)
            ends = low + (high - low) * expit(logit(share) + reach / (means - low) / (1 - share))
        # (arm that moves, end, effect)
        moves = measure.scaled(measure.of(np.where(np.eye(2)[:, None, None], ends, means)))
        moves = moves - measure.scaled(measure.of(means))
        variances = np.ptp(moves, axis=1) ** 2
        skew = (moves.mean(axis=1) * variances).sum(axis=0) / variances.sum(axis=0)
    return np.where(np.isfinite(skew), skew, 0).reshape(len(pairs), -1)


class Response:
    """How the unshrunk effects answer a distortion, if the log-likelihood were quadratic.

    Let u be the departures of each source and row, N their information net of the other
    coefficients, and h the effects' slope in them. A distortion x in one row acts as more of its
    departures, e x. That turns their score into ``s − N e x``, from which follow their new prior
    precision R, then ``u = (N + R)⁻¹ (s − N e x)``, and the effects ``h'(u + e x)``, of whose
    variance they make ``h'(N + R)⁻¹ h``. Arrays have a first axis for the causes of an event.
    """

    def __init__(self, question: Question) -> None:
        result = question.result
        assert result.study is not None
        self.design = design = Design.of(result.study, estimable(result.model))
        self.fit, self.pairs = design.adapted.effects.fit, question.pairs
        self.span = design.adapted.effects.regression.slices.get(DEPARTURE, slice(0))
        fraction = direct_method(result).fraction
        harmonized = 1 if fraction is None else fraction
        estimator = Conditioned(design, design.primary_fit, True, harmonized)
        of_rows, _ = estimator.derivatives(Contrast(question.measure, self.pairs))
        held = self._information(PINNED)
        loadings = solve(held, np.nan_to_num(of_rows.gradient).mT).mT
        carried = over_periods(self.fit.glm.predictor(loadings) * self.fit.working_weights[:, None])
        external = design.patients.by_row(carried)[..., design.patients.n_arms :, :]
        self._slopes = -external.reshape(*external.shape[:2], -1)  # h: (cause, effect, departure)
        if self.span.stop:
            columns = self._information(0)[..., self.span]
            self._net = columns[:, self.span] - columns.mT @ solve(held, columns)  # N
            self._undistorted = self._departures(np.zeros(self._slopes.shape[-1]))

    def _information(self, precision: float) -> Array:
        """Of all the coefficients, with this prior precision on the departures."""
        ridge = self.fit.glm.ridge.copy()
        ridge[:, self.span] = precision
        return replace(self.fit.glm, ridge=ridge).information(self.fit.working_weights)

    def _departures(self, shift: Array) -> tuple[Array, Array]:
        """u and ``(N + R)⁻¹``, after the distortion ``shift = e x``."""
        adapted, net, sources = self.design.adapted, self._net, self.design.patients.n_sources
        known = self.fit.coefficients[:, self.span]
        score = np.vecdot(net, (known - shift)[:, None]) + self.fit.glm.ridge[:, self.span] * known
        by_row = net.reshape(len(net), sources, -1, sources, len(shift) // sources)
        cov = np.linalg.pinv(np.einsum("bsrtr->brst", by_row), 1e-8, hermitian=True)
        seen = np.einsum("brst,btr->bsr", cov, (net @ shift).reshape(len(net), sources, -1))
        seen = adapted.estimate.reshape(seen.shape) - seen
        prior = np.where(np.isfinite(adapted.variance), departure_variance(seen), 0)
        identity = np.eye(len(shift))
        cov = solve(net + identity / np.maximum(prior, 1 / PINNED)[:, None], identity)
        return np.vecdot(cov, score[:, None]), cov

    def change(self, row: int, extra: float) -> Array:
        """In the effects, and in their variance: (2, comparison, row and overall)."""
        patients, slopes = self.design.patients, self._slopes
        shift = extra * np.tile(np.arange(patients.n_rows) == row, patients.n_sources)
        moved, variance = slopes @ shift, np.zeros(slopes.shape[:2])
        if self.span.stop:
            (before, was), (after, cov) = self._undistorted, self._departures(shift)
            moved += np.vecdot(slopes, (after - before)[:, None])
            variance = np.vecdot(slopes @ (cov - was), slopes)
        return np.sum([moved, variance], axis=1).reshape(2, len(self.pairs), -1)
