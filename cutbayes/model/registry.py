"""Sampling with a large registry thinned, where that is found not to change the posterior."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from cutbayes.arguments import Array
from cutbayes.compat import Model
from cutbayes.cut.runs import Cut, Thinning
from cutbayes.frequentist.glm import Glm, strata_design, subgroup_shifts
from cutbayes.frequentist.noise import estimate_noise, precision_weighted
from cutbayes.model.borrowing import Borrowing
from cutbayes.model.merging import row_data, sampler_of
from cutbayes.sampling.compilation import evaluate
from cutbayes.sampling.run import Run
from cutbayes.sampling.sampler import Sampler
from cutbayes.study.patients import Patients
from cutbayes.study.thinning import thinned

# Distinct external rows. Up to here, the full likelihood is always used.
LARGE = 10_000
GROWTH = (1, 8)
# The sd of the log-likelihood's error over the posterior. To first order, no mean is off by more
# posterior sds than this, which is about the Monte Carlo error of a default fit.
TOLERANCE = 0.02
DRAWS_CHECKED = 30  # of each run


def cut_with_registry(
    model: Model, rows: Patients, borrowing: Borrowing, sample: Callable[[Sampler], Cut]
) -> Cut:
    """`sample` Analyst 2 on few rows, then on more, then on all, until the error is tolerable."""
    total, error = len(rows.weight[0]), None
    for few in _thinned(rows, borrowing):
        cut = sample(sampler := sampler_of(model, few, "theta"))
        assert cut.tilted is not None
        points = np.vstack([_positions(model, run) for run in (cut.analyst2, cut.tilted)])
        data = {**sampler.density.data, **sampler.untilted}
        rough, exact = (sampler.gradient.bind(data | row_data(own)) for own in (few, rows))
        error = float(np.std([exact(point)[0] - rough(point)[0] for point in points], ddof=1))
        if error <= TOLERANCE:
            return replace(cut, thinning=Thinning(len(few.weight[0]), total, error))
    cut = sample(sampler_of(model, rows, "theta"))
    return cut if error is None else replace(cut, thinning=Thinning(total, total, error))


def _thinned(rows: Patients, borrowing: Borrowing) -> Iterator[Patients]:
    if rows.family.linear or sum(rows.source_sizes[1:]) <= LARGE:
        return
    eta = _near_mode(rows, borrowing)
    for growth in GROWTH:
        if 2 * (few := thinned(rows, eta, growth)).weight.size < rows.weight.size:
            yield few


def _near_mode(rows: Patients, borrowing: Borrowing) -> Array:
    """The linear predictors of a regression with next to no prior."""
    shifts = subgroup_shifts(rows) if borrowing.shifts_sources else None
    centred = rows.covariates - rows.trial.covariates.mean(axis=-1, keepdims=True)
    scaled = centred / np.maximum(np.abs(centred).max(axis=-1, keepdims=True), 1e-300)
    model = Glm(replace(rows, covariates=scaled), strata_design(rows, shifts), ridge=1e-3)
    fit = model.fit()
    for _ in range(3 if rows.family.noise_name else 0):  # from Poisson toward negative binomial
        weighted = precision_weighted(fit, estimate_noise(fit, "by_source"))
        fit = model.at(replace(model, patients=weighted).fit(fit.coefficients).coefficients)
    return fit.eta[0]


def _positions(model: Model, run: Run) -> Array:
    """Some draws, in the model's own unconstrained coordinates."""
    total = run.posterior.sizes["chain"] * run.posterior.sizes["draw"]
    chosen, parts = np.linspace(0, total - 1, DRAWS_CHECKED).astype(int), []
    for rv in model.free_RVs:
        values = run.posterior[rv.name].to_numpy().reshape(total, -1)[chosen]
        if transform := model.rvs_to_transforms[rv]:
            (values,) = evaluate([transform.forward(pt.constant(values), *rv.owner.inputs)], {}, {})
        parts.append(values)
    return np.hstack(parts)
