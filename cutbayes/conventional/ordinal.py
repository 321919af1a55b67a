"""Ordered levels: proportional odds, the win odds, and the difference in the mean level."""

import numpy as np
from scipy.special import expit, logit

from cutbayes.arguments import Array
from cutbayes.conventional import mantel_haenszel, means, proportions, reasons
from cutbayes.conventional.effect import Effect, Sample, described
from cutbayes.conventional.linear import Linear

# A coefficient for each stratum of n patients inflates the log odds ratio by about 1/n.
SMALL_STRATUM, MANY_STRATA = 20, 10


def effects(sample: Sample, scores: Array) -> dict[str, Effect]:
    sample = sample.unadjusted
    scored = sample._replace(outcome=scores[sample.outcome.astype(int)])
    difference = means.effects(scored)["difference"]
    # A stratum says nothing of the odds unless it has both arms.
    sample = sample.take(sample.totals().all(axis=0)[sample.stratum])
    sample = sample._replace(outcome=np.unique(sample.outcome, return_inverse=True)[1])
    counts = np.stack([sample.totals(sample.outcome == j) for j in np.unique(sample.outcome)], -1)
    return _odds_ratio(sample, counts) | {"difference": difference} | _win_odds(sample, counts)


def _odds_ratio(sample: Sample, counts: Array) -> dict[str, Effect]:
    """`counts` are (arm, stratum, level), and no level is empty."""
    sizes, at_most = counts.sum(axis=-1), counts.cumsum(axis=-1)
    higher = sizes[..., None] - at_most
    # By stratum: the pairs in which the control is the higher, and the treated, at each step.
    below, above = (higher * at_most[::-1]).sum(axis=-1) / sizes.sum(axis=0)
    estimator, test = "a proportional odds model", "Wald's test"
    if not (below.any() and above.any()):
        effect = _separated(sample, counts, higher)
    elif len(below) >= MANY_STRATA and sizes.sum(axis=0).mean() < SMALL_STRATUM:
        estimator = "Liu and Agresti's Mantel-Haenszel estimate of the proportional odds ratio"
        effect, test = _of_small_strata(sample, counts, below, above), "the strata's variance"
    else:
        effect = _proportional_odds(sample, counts)
    return described({"odds_ratio": effect}, sample, estimator, test)


def _separated(sample: Sample, counts: Array, higher: Array) -> Effect:
    """The likelihood has no maximum. The scale is cut where the arms differ most."""
    if counts.shape[-1] == 1:
        return Effect(note=reasons.NO_SPREAD)
    shares = higher.sum(axis=1) / counts.sum(axis=(1, 2))[:, None]
    step = np.argmax(np.abs(shares[1] - shares[0])[:-1])
    cut = sample._replace(outcome=1.0 * (sample.outcome > step))
    effect = proportions.effects(cut)["odds_ratio"]
    return effect._replace(
        note=reasons.SEPARATED if np.isinf(effect.estimate) else reasons.NO_SPREAD
    )


def _of_small_strata(sample: Sample, counts: Array, below: Array, above: Array) -> Effect:
    """Liu and Agresti (1996), Biometrics 52, 1223–1234. The strata are its independent units."""
    ratio, strata = above.sum() / below.sum(), len(above)
    errors = (above - ratio * below) / above.sum() * np.sqrt(strata / (strata - 1))
    effect = Effect(np.log(ratio), np.linalg.norm(errors), strata - 1)
    # With clusters, a stratum's error is shared among its patients by their weight in the effect.
    linear = Linear.of(sample)
    share = linear.arm**2 / mantel_haenszel.weights(counts.sum(axis=-1))[sample.stratum]
    return linear.by_influence(effect, share * errors[sample.stratum])


def _proportional_odds(sample: Sample, counts: Array) -> Effect:
    """``logit P(level ≤ j) = step[j] − stratum[s] − β · treated``, by maximum likelihood."""
    from scipy.optimize import minimize

    is_informative = (counts.sum(axis=0) > 0).sum(axis=-1) > 1
    is_informative |= counts[..., 1:-1].any(axis=(0, 2))  # else its coefficient is infinite
    likelihood = _Cumulative(counts * is_informative[:, None])
    found = minimize(
        likelihood.loss,
        likelihood.start,
        jac=True,
        hess=likelihood.information,
        method="trust-exact",
        options={"gtol": 1e-7},
    )
    loadings = np.linalg.pinv(likelihood.information(found.x), hermitian=True)[-1]
    effect = Effect(found.x[-1], np.sqrt(loadings[-1]))
    influence = np.zeros(counts.shape)
    influence[likelihood.cells] = likelihood.parts(found.x)[1] @ loadings
    own = influence[sample.treated.astype(int), sample.stratum, sample.outcome]
    return Linear.of(sample).by_influence(effect, own)


class _Cumulative:
    """The likelihood of the cells that have patients. The parameters are steps, strata and β."""

    def __init__(self, counts: Array) -> None:
        self.cells = arm, stratum, level = np.nonzero(counts)
        self.counts = counts[self.cells]
        stratum, level = (np.unique(each, return_inverse=True)[1] for each in (stratum, level))
        shift = -np.column_stack([np.eye(stratum.max() + 1)[stratum, 1:], arm])
        steps = np.eye(level.max() + 2)[:, 1:-1]
        # (lower and upper step, cell, parameter). The scale's ends are steps at infinity.
        self.columns = np.array([np.hstack([steps[level + side], shift]) for side in (0, 1)])
        self.ends = np.array(
            [np.where(level == 0, -np.inf, 0), np.where(level == level.max(), np.inf, 0)]
        )
        shares = np.bincount(level, self.counts).cumsum() / self.counts.sum()
        self.start = np.append(logit(shares[:-1]), np.zeros(shift.shape[1]))

    def parts(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Each cell's chance and its patients' score, and the two steps' curvature."""
        at_most = expit(self.columns @ parameters + self.ends)
        chance = np.maximum(at_most[1] - at_most[0], 1e-100)
        slopes = at_most * (1 - at_most) * np.array([[-1], [1]]) / chance
        score = (slopes[..., None] * self.columns).sum(axis=0)
        return chance, score, slopes * (1 - 2 * at_most)

    def loss(self, parameters: Array) -> tuple[float, Array]:
        chance, score, _ = self.parts(parameters)
        return -float(self.counts @ np.log(chance)), -self.counts @ score

    def information(self, parameters: Array) -> Array:
        _, score, curvature = self.parts(parameters)
        bends = self.columns.mT * (self.counts * curvature)[:, None] @ self.columns
        return score.T * self.counts @ score - bends.sum(axis=0)


def _win_odds(sample: Sample, counts: Array) -> dict[str, Effect]:
    """The chance of winning, w, is 1/2 plus the arms' difference in the mean of the ridits.

    A patient's *ridit* is the share of others whom they beat, with ties split. Those of their own
    stratum give van Elteren's test. Without strata, those of the other arm give the variance of
    Brunner and Munzel (2000), Biometrical Journal 42, 17–25.
    """

    def ridits(counts: Array) -> Array:
        return (counts.cumsum(axis=-1) - counts / 2) / counts.sum(axis=-1, keepdims=True)

    pooled = ridits(counts.sum(axis=0))[sample.stratum, sample.outcome]
    chance, values, test = 0.5 + Linear.of(sample).fit(pooled)[0], pooled, "van Elteren's test"
    if not sample.is_stratified:
        values = ridits(counts)[1 - sample.treated, 0, sample.outcome]
        test = "Brunner and Munzel's variance"
    spread = means.effects(sample._replace(outcome=values))["difference"]
    slope = 1 / (chance * (1 - chance))
    errors = None if spread.errors is None else slope * spread.errors
    effect = spread._replace(estimate=logit(chance), se=slope * spread.se, errors=errors)
    if not 1e-12 < chance < 1 - 1e-12:
        effect = Effect(np.inf if chance > 0.5 else -np.inf, note=reasons.SEPARATED)
    return described({"win_odds": effect}, sample, "the Mann-Whitney odds", test)
