"""Weights for the external patients: propensity odds, matching, or the user's own."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from cutbayes.arguments import Array
from cutbayes.errors import InputError
from cutbayes.families import Binary
from cutbayes.io.values import missing_values, numbers
from cutbayes.model.glm import Fit, Glm
from cutbayes.study.patients import Patients
from cutbayes.study.records import Study

ESTIMATED = ("propensity", "matching")
# A subgroup may have slopes of its own with this many patients per term on each side.
PATIENTS_PER_TERM = 5
MOST_INTERACTIONS = 60
INTERACTION_LEVEL = 0.05
# Matches may differ by this many standard deviations of the propensity score's logit.
CALIPER = 0.2

WeightRule = str | Array | None


class Membership(NamedTuple):
    """Logistic regression of being in the trial, against one source, on subgroup and covariates."""

    members: Array  # positions of the trial's patients, then the source's
    fit: Fit


class Weighting(NamedTuple):
    """Each patient's weight, (batch, patient), and the models whose estimation it depends on."""

    values: Array
    memberships: tuple[Membership, ...] = ()


def weight_rule(study: Study, weights: str | None) -> WeightRule:
    """A rule's name, or the values of the user's column, 1 for trial patients."""
    if weights is not None and not isinstance(weights, str):
        raise InputError(
            "weights must be 'propensity', 'matching' or the name of an external column."
        )
    if weights == "matching" and not study.covariates:
        raise InputError(
            "weights='matching' needs covariates to match on. Pass them to load_study."
        )
    if weights is not None and study.published == study.sources:
        raise InputError("weights= weighs external patients, and a published table has none.")
    if weights is None or weights in ESTIMATED:
        return weights
    values = np.ones(len(study.records.source))
    for code, name in enumerate(study.sources, 1):
        if name in study.published:
            continue
        if name not in study.tables:
            raise InputError(f"This study has no columns to read weights={weights!r} from.")
        column = study.tables[name].column(weights, "weights, unless 'propensity' or 'matching'")
        if (absent := missing_values(column, words=True)).any():
            raise InputError(f"{column.where(absent)}: the weight is missing.")
        given = numbers(column)
        if (given < 0).any():
            raise InputError(f"{column.where(given < 0)}: a weight cannot be negative.")
        members = study.records.source == code
        values[members] = given[study.records.position[members]]
    if not values[study.records.source > 0].any():
        raise InputError(f"Every external patient has weight 0 in the column {weights!r}.")
    return values


def weights_fingerprint(study: Study, weights: str | None) -> str | None:
    """Of a user's column of weights, which the study's own fingerprints do not cover."""
    rule = weight_rule(study, weights)
    is_column = isinstance(rule, np.ndarray)
    return hashlib.sha256(np.asarray(rule, "<f8").tobytes()).hexdigest() if is_column else None


def predictors(patients: Patients) -> Array:
    """Of being in the trial. An indicator of a missing value would give a patient's source away."""
    covariates = np.delete(patients.covariates, patients.layout.covariates.gaps, axis=1)
    return np.hstack([patients.overlap, covariates]) if patients.overlaps else covariates


def membership(patients: Patients, source: int) -> Membership:
    """`source` counts from 1, since 0 is the trial."""
    index = np.r_[: patients.n_trial, patients.source_slices[source]]
    pair, size = patients.take(index, [len(index)]), patients.n_subgroups
    pair = replace(
        pair,
        family=Binary(),
        cell=pair.cell % size,
        covariates=predictors(pair),
        response=(index < patients.n_trial).astype(float)[None, None],
        size=np.ones((1, 1, len(index))),
        offset=np.zeros((1, len(index))),
    )
    design = np.eye(pair.n_cells, size)[:, None]
    additive = Glm(pair, design, np.zeros((1, size + pair.n_columns))).identified().fit()
    return Membership(index, _with_interactions(additive))


def _with_interactions(additive: Fit) -> Fit:
    """Add subgroup × covariate terms, in the studies whose likelihood-ratio test supports them."""
    pair, size = additive.patients, additive.patients.n_subgroups
    used = np.flatnonzero(pair.covariates.any(axis=(0, 2)))
    sides = [pair.cells.sum(pair.weight * (pair.response[:, 0] == side)) for side in (0, 1)]
    fewer = np.minimum(*sides)[:, :size]
    # The fullest subgroup is the reference, and lends its slopes to the sparse ones.
    is_free = (fewer >= PATIENTS_PER_TERM * (len(used) + 1)) & (
        np.arange(size) != fewer.argmax(axis=1, keepdims=True)
    )
    is_free &= (degrees := is_free.sum(axis=1) * len(used))[:, None] <= MOST_INTERACTIONS
    if not (len(used) and is_free.any()):
        return additive
    subgroups = np.flatnonzero(is_free.any(axis=0))
    members = (pair.cell[:, None] == subgroups[:, None]) & is_free[:, subgroups, None]
    products = members[:, :, None] * pair.covariates[:, None, used]
    products = products.reshape(len(products), -1, products.shape[-1])

    def model(terms: Array) -> Glm:
        shared = np.broadcast_to(pair.covariates, (len(terms), *pair.covariates.shape[1:]))
        ridge = np.pad(additive.glm.ridge, ((0, 0), (0, terms.shape[1])))
        wider = replace(pair, covariates=np.hstack([shared, terms]))
        return Glm(wider, additive.glm.design, ridge)

    start = np.pad(additive.coefficients, ((0, 0), (0, products.shape[1])))
    full = model(products).fit(start)
    ratio = np.maximum(2 * (full.objective - additive.objective), 0)
    supported = full.converged & (chdtrc(np.maximum(degrees, 1), ratio) < INTERACTION_LEVEL)
    if not supported.any():
        return additive
    coefficients = np.where(supported[:, None], full.coefficients, start)
    return Fit(model(products * supported[:, None, None]), coefficients, additive.converged)


def weighting(patients: Patients, rule: WeightRule) -> Weighting:
    """The patients' own `weight` is taken as a frequency, as in a bootstrap replicate."""
    if not isinstance(rule, str):
        return Weighting(np.ones((1, patients.weight.shape[1])) if rule is None else rule[None])
    by_odds = rule == "propensity"
    sources = [s for s in range(1, 1 + patients.n_sources) if s not in patients.layout.published]
    models = tuple(membership(patients, source) for source in sources)
    values = np.ones((len(models[0].fit.coefficients), sum(patients.source_sizes)))
    weigh = _propensity_odds if by_odds else _matched
    for source, model in zip(sources, models, strict=True):
        values[:, patients.source_slices[source]] = weigh(model.fit, patients.n_trial)
    return Weighting(values, models if by_odds else ())


def _propensity_odds(fit: Fit, n_trial: int) -> Array:
    """``ζ ρ/(1 − ρ)``, with ζ such that the largest weight in the source is 1."""
    log_odds = np.where(fit.patients.weight[:, n_trial:] > 0, fit.eta[:, 0, n_trial:], -np.inf)
    return np.exp(log_odds - log_odds.max(axis=1, keepdims=True))


def _matched(fit: Fit, n_trial: int) -> Array:
    """Optimal one-to-one matching to all trial patients, within subgroups and a caliper."""
    studies = np.broadcast_arrays(fit.eta[:, 0], fit.patients.cell, fit.patients.weight)
    matched = np.zeros(studies[0].shape)
    in_trial = np.arange(fit.eta.shape[-1]) < n_trial
    for result, score, subgroup, frequency in zip(matched, *studies, strict=True):
        copies = np.rint(frequency).astype(int)
        shared = np.isin(subgroup, subgroup[~in_trial])
        caliper = CALIPER * np.repeat(score, copies * (in_trial & shared)).std()
        for k in np.unique(subgroup[~in_trial]):
            pool = np.flatnonzero((subgroup == k) & ~in_trial & (copies > 0))
            targets = np.repeat(score, copies * ((subgroup == k) & in_trial))
            result[pool] = _match_scores(targets, score[pool], copies[pool], caliper)
    return matched[:, n_trial:]


def _match_scores(targets: Array, scores: Array, copies: Array, caliper: float) -> Array:
    """Patients with equal scores share their matches, so the order of rows cannot matter."""
    values, index = np.unique(scores.round(9), return_inverse=True)
    available = np.bincount(index, copies, len(values)).astype(int)
    candidates = np.repeat(np.arange(len(values)), np.minimum(available, len(targets)))
    targets, limit = np.sort(targets), caliper + 1e-8
    matched, columns = _assignment(targets / limit, values[candidates] / limit)
    chosen = candidates[columns[np.abs(targets[matched] - values[candidates[columns]]) <= limit]]
    return (np.bincount(chosen, minlength=len(values)) / np.maximum(available, 1))[index]


def _assignment(targets: Array, scores: Array) -> tuple[Array, Array]:
    """The pairs of two sorted lists with the least Σ distance², where leaving a target costs 4.

    Pairs never cross, so this is an alignment of the lists. Each target needs only the scores that
    are both within 2 of it, and as near in rank as the contest for them can push it.
    """
    low, high = (np.searchsorted(scores, targets + side) for side in (-2, 2))
    if len(scores) > len(targets):
        # A target's match lies between its greedy matches from the two ends.
        rank = np.arange(len(targets))
        lead = np.searchsorted(scores, targets) - rank
        low = np.maximum(low, rank + np.minimum.accumulate(lead[::-1])[::-1] - 1)
        high = np.maximum(np.minimum(high, rank + np.maximum.accumulate(lead) + 1), low)
    # gain[j] is the most that the targets so far can save, with the first j scores.
    gain, reached, steps = np.zeros(len(scores) + 1), 0, []
    for target, start, stop in zip(targets, low, high, strict=True):
        gain[reached : stop + 1] = gain[reached]
        reached = max(reached, stop)
        before = gain[start : stop + 1].copy()
        paired = before[:-1] + 4 - (scores[start:stop] - target) ** 2
        after = np.maximum.accumulate(np.maximum(before[1:], paired))
        gain[start + 1 : stop + 1] = after
        steps.append(np.packbits([after > before[1:], after == paired], axis=1))
    pairs, end = [], len(scores)
    for row in reversed(range(len(targets))):
        end = min(end, high[row])
        if end > low[row]:
            improves, is_paired = np.unpackbits(steps[row], axis=1, count=end - low[row])
            if improves[-1]:
                end = low[row] + np.flatnonzero(is_paired)[-1]
                pairs.append((row, end))
    matched, columns = np.reshape(pairs, (-1, 2)).astype(int).T
    return matched, columns


def effective_size(patients: Patients, weights: Array) -> Array:
    """Kish's ``(Σw)²/Σw²`` in each cell."""
    squares = patients.cells.sum(weights**2)
    return patients.cells.sum(weights) ** 2 / np.where(squares > 0, squares, 1)


def as_frequencies(patients: Patients, weights: Array) -> Patients:
    """Rescale weights to sum to each cell's effective size, so that tests keep their level."""
    total = patients.cells.sum(weights)
    factor = effective_size(patients, weights) / np.where(total > 0, total, 1)
    weights = weights * patients.cells.lookup(factor)
    return replace(patients, weight=np.where(patients.is_published, patients.weight, weights))
