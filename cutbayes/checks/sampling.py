"""Checks on the draws: convergence, conditioning and the closed form."""

from collections.abc import Iterator, Mapping

import numpy as np

from cutbayes.arguments import Array
from cutbayes.checks.check import Check, Evidence, graded, of_problems, worst
from cutbayes.cut.closed_form import NormalCut, normal_cut
from cutbayes.cut.matching import Cut, gap
from cutbayes.cut.precision import effective_size, mean_error, rhat
from cutbayes.sampling.run import Run

# Of a user's other variables, at most this many elements each are checked.
ELEMENTS_CHECKED = 25
# In sds: the most that the closed form may be off and still be compared, and what is allowed for
# departures from normal that a quadratic misses.
MOST_CURVED, UNSEEN_CURVATURE = 0.6, 0.05
MOST_SKEWED = 1.0
EXTRAPOLATES = "A move this large is an extrapolation, so subgroup intervals may be wrong."


def convergence(evidence: Evidence) -> Check | None:
    return worst(mixing(cut.sampled) for cut in evidence.cuts)


def conditioning(evidence: Evidence) -> Check | None:
    return worst(map(_conditioning, evidence.cuts))


def closed_form(evidence: Evidence) -> Check | None:
    model = evidence.model
    is_learned = model.shrinkage or model.borrowing in ("commensurate", "robust")
    is_fixed = not (is_learned or isinstance(model.noise_sd, str))
    conjugate = evidence.result.kind == "fit" and is_fixed
    return worst(
        against_closed_form(cut.cut.values, normal_cut(cut.draws, cut.prevalence), conjugate)
        for cut in evidence.cuts
    )


def large_registry(evidence: Evidence) -> Check | None:
    """It only informs, because a thinned registry that fails it is not used."""
    if not (tried := [each for cut in evidence.cuts for each in cut.thinnings]):
        return None
    used, total, error = max(tried, key=lambda each: (each.used == each.total, each.error))
    message = (
        f"The model was sampled on {used:,} reweighted rows in place of {total:,}. Against the "
        f"full likelihood, that moves no mean by more than about {error:.2g} posterior sds."
        if used < total
        else f"The model was sampled on all {total:,} rows, which is slow: fewer, reweighted, "
        f"could have moved a mean by {error:.2g} posterior sds."
    )
    return Check("large_registry", error if used < total else 0.0, "info", message)


def _conditioning(cut: Cut) -> Check:
    if cut.gap is not None:
        return _on_arms(cut.gap, cut.tilted is not None)
    untilted, target = cut.analyst2.values @ cut.prevalence, cut.target
    if cut.tilted is None:
        return _shifted(untilted, target)
    return after_tilting(cut.tilted.values @ cut.prevalence, untilted, target)


def _series(values: Array, most: int | None = None) -> Iterator[Array]:
    """The (chain, draw) series of each element that varies."""
    flat = values.reshape(*values.shape[:2], -1)
    stride = 1 if most is None else max(1, flat.shape[-1] // most)
    for series in np.moveaxis(flat, -1, 0)[::stride]:
        if np.isfinite(series).all() and np.ptp(series) > 0:
            yield series


def mixing(runs: Mapping[str, Run]) -> Check:
    """The convergence of runs, by their descriptions."""
    largest, smallest, problems, failed = 1.0, np.inf, [], False
    for label, run in runs.items():
        reported = list(_series(run.values))
        others = (run.posterior[name].to_numpy() for name in run.monitored if name != run.reported)
        unreported = [series for values in others for series in _series(values, ELEMENTS_CHECKED)]
        r_hat, elsewhere = (max(map(rhat, each), default=1.0) for each in (reported, unreported))
        size = min(map(effective_size, reported), default=np.inf)
        stuck = any((np.ptp(series, axis=1) == 0).any() for series in reported)
        diverging = run.sample_stats.get("diverging")
        divergences, total = (0, 1) if diverging is None else (int(diverging.sum()), diverging.size)
        findings = {
            "a chain that never moved": stuck,
            f"R-hat {r_hat:.3f}": r_hat > 1.01,
            f"R-hat {elsewhere:.3f} in another variable": elsewhere > 1.05,
            f"only {size:.0f} effective draws": size < 400,
            f"{divergences} divergences": divergences > 0,
        }
        if found := [finding for finding, present in findings.items() if present]:
            problems.append(f"{label} has {', '.join(found)}.")
        failed |= stuck or r_hat > 1.05 or size < 100 or divergences > total / 100
        largest, smallest = max(largest, r_hat), min(smallest, size)
    advice = "Raise draws and tune, and for divergences raise target_accept toward 0.99."
    sound = (
        f"R-hat is at most {largest:.3f}, with {smallest:.0f} or more effective draws and no "
        "divergences."
    )
    return of_problems("convergence", largest, problems, advice, sound, failed)


def _on_arms(distance: float, is_tilted: bool) -> Check:
    message = (
        f"{'After tilting, the' if is_tilted else 'The'} subgroup model's overall outcomes lie at "
        f"most {distance:.2f} of its sds from those of the trial alone. Its draws were moved "
        "across that gap."
    )
    advice = (
        f"{EXTRAPOLATES} Let each source have a wide shift, and in survival one in each period, as "
        "the default does."
    )
    return graded("conditioning", distance, message, advice, distance > 2, distance > 5)


def _conflict(untilted: Array, target: Array) -> str:
    distance = abs(target.mean() - untilted.mean()) / untilted.std()
    return f"The subgroup model's average lies {distance:.1f} of its sds from the overall effect."


def after_tilting(tilted: Array, untilted: Array, target: Array) -> Check:
    distance, conflict = gap(tilted, target), _conflict(untilted, target)
    message = f"{conflict} After tilting, draws moved {distance:.2f} of the overall effect's sd."
    advice = (
        f"{EXTRAPOLATES} Raise draws and tune, and check that the subgroup model can reach the "
        "values that the overall effect takes."
    )
    is_far = distance > min(max(0.2, 5 / np.sqrt(tilted.size)), 0.5)
    return graded("conditioning", distance, message, advice, is_far, distance > 0.5)


def _shifted(untilted: Array, target: Array) -> Check:
    distance = gap(untilted, target) * float(target.std() / untilted.std())
    message = f"{_conflict(untilted, target)} Draws moved {distance:.2f} of Analyst 2's sd."
    advice = (
        "This extrapolates beyond Analyst 2's draws, and is right only if that posterior is "
        "normal. If the model is in PyMC, use cut_models, which samples there instead."
    )
    return graded("conditioning", distance, message, advice, distance > 1.25, distance > 5)


def against_closed_form(cut: Array, normal: NormalCut, conjugate: bool) -> Check:
    cut = cut.reshape(normal.effects.shape)
    sd = np.sqrt(np.maximum(np.diag(normal.cov), 0))
    varies = sd > 1e-9 * sd.max()
    differences = np.abs([cut.mean(axis=(0, 1)) - normal.mean, cut.std(axis=(0, 1), ddof=1) - sd])
    value = float((differences[:, varies] / sd[varies]).max())
    message = f"Means and sds differ from the normal closed form by at most {value:.2f} sds."
    allowance = np.zeros_like(differences)
    if not conjugate:
        allowance = normal.curvature
        centred = (normal.effects - normal.effects.mean(axis=(0, 1)))[..., varies]
        shape = (centred**3).mean(axis=(0, 1)) / centred.std(axis=(0, 1)) ** 3
        if (allowance > MOST_CURVED * sd)[:, varies].any() or np.abs(shape).max() > MOST_SKEWED:
            reason = (
                "The draws were not compared with the normal closed form: the posterior is too "
                "far from normal, or from the overall effect's, for that form to hold."
            )
            return Check("closed_form", value, "not_run", reason)
        allowance += UNSEEN_CURVATURE * sd

    def differs(k: int) -> bool:
        """Monte Carlo errors are slow to find, so they are found only where they could matter."""
        if not (excess := differences[:, k] - allowance[:, k] - 1e-6 * sd[k]).max() > 0:
            return False
        ours = [mean_error(cut[..., k]), mean_error((cut[..., k] - cut[..., k].mean()) ** 2)]
        return bool((excess > 5 * np.hypot(ours, normal.errors(k)) / [1, 2 * sd[k]]).any())

    if any(map(differs, np.flatnonzero(varies).tolist())):
        advice = (
            "The posterior is close enough to normal that they should agree, so the draws may be "
            "wrong. Raise draws and tune. If this remains, use the closed form and report a bug."
        )
        return Check("closed_form", value, "fail", f"{message} {advice}")
    margin = "Monte Carlo error"
    if not conjugate:
        margin += " and the posterior's departure from normal"
    return Check("closed_form", value, "ok", f"{message} That is within {margin}.")
