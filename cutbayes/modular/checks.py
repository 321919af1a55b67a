"""The checks on a modular posterior."""

import numpy as np
from scipy import stats

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, grade, not_run
from cutbayes.checks.sampling import mixing
from cutbayes.cut.precision import mean_error, rhat
from cutbayes.modular.copies import SecondDraws
from cutbayes.modular.first import FirstDraws
from cutbayes.modular.mixing import FEWEST_EFFECTIVE, MOST_SELECTED

CONFLICT_LEVEL = 0.01
# A shift is judged against at least this share of the cut's variance, so that one too small to
# matter is not called a conflict.
LEAST_VARIANCE = 0.1
_NOTHING_SAMPLED = "There was no continuous variable to sample in this stage."


def convergence(first: FirstDraws, label: str) -> Check:
    if first.run is None:
        return not_run("convergence", _NOTHING_SAMPLED)
    return mixing({label: first.run})


def modes(first: FirstDraws) -> Check:
    if first.elsewhere is None:
        reason = "The first stage was not sampled, is too large to search, or has no smooth mode."
        return not_run("modes", reason)
    share = first.elsewhere
    if share < 0.01:
        message = "A search from several starts found no second mode that matters."
        return Check("modes", share, "ok", message)
    message = (
        f"The first stage has several modes. Its chains started in the heaviest, and may have "
        f"missed the others, which hold about {share:.0%} of the mass. Order or constrain the "
        "variables, or sample that stage by another method and pass it as upstream=."
    )
    return Check("modes", share, grade(True, share > 0.1), message)


def second_convergence(second: SecondDraws) -> Check:
    name = "second_stage_convergence"
    if (copies := second.mixing) is None:
        return not_run(name, _NOTHING_SAMPLED)
    count, unmixed = len(copies.unmixed), int(copies.unmixed.sum())
    size, apart = copies.fewest_effective, second.pilot_rhat
    findings = {
        f"{unmixed:,} of its {count:,} copies did not mix": unmixed > 0,
        f"a typical copy made only {size:.1f} effective draws": size < FEWEST_EFFECTIVE,
        f"about {copies.divergences:.0f} draws diverged": copies.divergences >= 1,
        f"chains from different starts disagree (R-hat {apart:.2f}), as with several modes": (
            apart > 1.2
        ),
        "the longest chains were abandoned, since too many of the first failed": second.abandoned,
    }
    if not (found := [finding for finding, present in findings.items() if present]):
        message = f"All {count:,} copies mixed, and chains from different starts agree."
        return Check(name, apart, "ok", message)
    fails = max(unmixed, copies.divergences) > MOST_SELECTED * count or size < 3 or apart > 2
    message = (
        f"In the second stage, {'; '.join(found)}. Reparameterize the suspect module, as by "
        "non-centring a hierarchy, or raise tune, which limits the length of its chains."
    )
    return Check(name, apart, grade(True, fails or second.abandoned), message)


def second_start(second: SecondDraws) -> Check:
    name = "second_stage_start"
    if (copies := second.mixing) is None:
        return not_run(name, _NOTHING_SAMPLED)
    score, limit = copies.memory, copies.most_memory
    if score <= limit:
        return Check(name, score, "ok", "The copies neither recall their starts nor drift.")
    message = (
        f"The second stage's copies recall their starts or still drift (z = {score:.1f}), so the "
        "suspect module's variables may be wrong. Raise tune, or reparameterize that module."
    )
    return Check(name, score, grade(True, score > 2 * limit), message)


def conflict(cut: Array, bayes: Array) -> Check:
    """Do the suspect data move φ further than chance would? Both are (chain, draw, element).

    If the model is right, the difference of the two means has variance V_cut − V_Bayes, as in
    Hausman's (1978) test. It is taken along the axes on which both covariances are diagonal, or
    with few draws along the elements' own.
    """
    varies = np.ptp(cut, axis=(0, 1)) > 0
    if not varies.any():
        return not_run("conflict", "The shared variables do not vary under the cut.")
    cut, bayes = cut[..., varies], bayes[..., varies]
    size, centre, scale = cut.shape[-1], cut.mean(axis=(0, 1)), cut.std(axis=(0, 1))
    cut, bayes = (cut - centre) / scale, (bayes - centre) / scale
    if max(rhat(x) if np.ptp(x) else 1 for x in np.moveaxis(bayes, -1, 0)[:: size // 10 + 1]) > 1.1:
        return not_run("conflict", "It needs ordinary Bayes, whose chains did not converge.")
    moved = float(np.abs(bayes.mean(axis=(0, 1))).max())
    if 20 * size <= cut[..., 0].size:
        values, vectors = np.linalg.eigh(_covariance(cut))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-12))
        axes = whiten @ np.linalg.eigh(_covariance(bayes @ whiten))[1]
        cut, bayes = cut @ axes, bayes @ axes
    noise = [mean_error(cut[..., k]) ** 2 + mean_error(bayes[..., k]) ** 2 for k in range(size)]
    variance = np.maximum(np.abs(1 - bayes.var(axis=(0, 1))), LEAST_VARIANCE) + noise
    scores = bayes.mean(axis=(0, 1)) ** 2 / variance
    tails = stats.chi2.sf(scores.sum(), size), size * stats.chi2.sf(scores.max(), 1)
    p = min(1.0, min(tails) * min(size, 2))
    message = (
        f"Ordinary Bayes moves a shared variable by up to {moved:.1f} of its sds under the cut "
        f"({'p < 0.001' if p < 0.001 else f'p = {p:.2g}'})."
    )
    if p < CONFLICT_LEVEL:
        message += (
            " The modules disagree, so at least one is misspecified. The cut protects the shared "
            "variables, and the others still rest on the suspect module."
        )
    return Check("conflict", moved, grade(p < CONFLICT_LEVEL), message)


def _covariance(draws: Array) -> Array:
    return np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1]), rowvar=False))
