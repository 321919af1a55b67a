"""Sensitivity analyses that step through the values of one assumption.

Each returns `estimate`, `lower` and `upper` over that assumption and `subgroup`. Those that refit
also return the checks that were `flagged` at each value. `threshold` is the value of the effect
that the reading compares intervals with.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from cutbayes.arguments import child_seed, number, positive, whole
from cutbayes.errors import InputError
from cutbayes.progress import Progress
from cutbayes.results.base import Result, interval_table, require_result
from cutbayes.results.estimate import Estimate
from cutbayes.results.posterior import CutFit
from cutbayes.sensitivity.repeating import as_dataset, collect, numbers_in, require_fit
from cutbayes.study.model import without_source
from cutbayes.workflow.repeating import repeat

NOTHING = "(none)"
MOST_REFITS = 10_000


def harmonization_path(
    result: Result,
    *,
    fractions: Iterable[float] = (0.0, 0.25, 0.5, 0.75, 1.0),
    ci_prob: float = 0.95,
    threshold: float = 0,
) -> xr.Dataset:
    """From the pooled analysis, at fraction 0, to the fully harmonized one, at 1.

    An estimate is computed again at each fraction. For a fit, means and quantiles are interpolated
    between Analyst 2's posterior and the cut, which needs no sampling.
    """
    coords = {"fraction": numbers_in("fractions", fractions, number, 0, 1)}
    across = "degrees of harmonization"
    if isinstance(require_result(result), Estimate):

        def at(fraction: float) -> Result:
            return repeat(result, lam=math.inf, fraction=fraction)

        return collect(result, coords, at, across, ci_prob, threshold, False)
    pooled, cut = (interval_table(result, name, ci_prob) for name in ("analyst2", "cut"))
    tables = [(1 - fraction) * pooled + fraction * cut for fraction in coords["fraction"]]
    return as_dataset(result, coords, tables, across, ci_prob, threshold)


def borrowing_path(
    fit: Result,
    *,
    powers: Iterable[float] = (0.0, 0.05, 0.2, 0.5, 1.0),
    ci_prob: float = 0.95,
    threshold: float = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit with `power_prior` from 0, the trial alone, to 1, full borrowing."""
    _, config = require_fit(fit, "borrowing_path", external=True)
    coords = {"power_prior": numbers_in("powers", powers, number, 0, 1)}

    def at(power: float) -> Result:
        return fit if power == config.power_prior else repeat(fit, power_prior=power)

    return collect(fit, coords, at, "amounts of borrowing", ci_prob, threshold, progressbar)


def prior_path(
    fit: Result,
    *,
    factors: Iterable[float] = (0.25, 0.5, 1.0, 2.0, 4.0),
    ci_prob: float = 0.95,
    threshold: float = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit both analysts with every prior scale multiplied by each factor."""
    _, config = require_fit(fit, "prior_path")
    coords = {"prior_scale": numbers_in("factors", factors, positive)}

    def at(factor: float) -> Result:
        return fit if factor == 1 else repeat(fit, priors=config.priors.scaled(factor))

    return collect(fit, coords, at, "prior scales", ci_prob, threshold, progressbar)


def prevalence_uncertainty(
    fit: Result,
    *,
    n_samples: int = 10,
    ci_prob: float = 0.95,
    threshold: float = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit with π drawn from a Dirichlet distribution that has the trial's sampling error.

    The result also holds each sample's `prevalence`.
    """
    study, config = require_fit(fit, "prevalence_uncertainty")
    if study.records.overlapping:
        raise InputError(
            "prevalence_uncertainty varies the subgroups' shares, which for overlapping factors "
            "would have to move together. Use it with one factor at a time."
        )
    if config.primary != "stratified":
        raise InputError(
            "prevalence_uncertainty needs primary='stratified', so that Analyst 1 follows π."
        )
    rng = np.random.default_rng(child_seed(fit.settings["random_seed"], 100))
    size = (study.records.source == 0).sum()
    shares = rng.dirichlet(
        size * study.prevalence.to_numpy(), whole("n_samples", n_samples, 2, MOST_REFITS)
    ).clip(1e-9)

    def at(index: int) -> Result:
        return repeat(
            fit, replace(study, target_prevalence=tuple(shares[index] / shares[index].sum()))
        )

    data = collect(
        fit,
        {"sample": range(n_samples)},
        at,
        "plausible prevalences",
        ci_prob,
        threshold,
        progressbar,
    )
    return data.assign(
        prevalence=(("sample", "subgroup"), np.column_stack([shares, np.ones(n_samples)]))
    )


def leave_one_source_out(
    fit: Result, *, ci_prob: float = 0.95, threshold: float = 0, progressbar: bool = True
) -> xr.Dataset:
    """Refit without each external source in turn. "(none)" is the fit itself."""
    study, _ = require_fit(fit, "leave_one_source_out", external=True)

    def at(name: str) -> Result:
        if name == NOTHING:
            return fit
        return (
            repeat(fit, without_source(study, name))
            if len(study.sources) > 1
            else repeat(fit, power_prior=0)
        )

    coords = {"left_out": [NOTHING, *study.sources]}
    return collect(fit, coords, at, "omissions of one source", ci_prob, threshold, progressbar)


def sweep(
    fit: Result,
    values: Mapping[str, Iterable[object]],
    *,
    ci_prob: float = 0.95,
    threshold: float = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """Repeat `cut_models` at every combination of new values for `pm.Data`, without compiling.

    A name is set in whichever of the two models has it, and a value keeps that variable's shape.
    Numbers label their dimension, and arrays are labelled by position.
    """
    from cutbayes.sampling.run import Run
    from cutbayes.workflow.own_models import cut_pair

    if not (
        isinstance(require_result(fit), CutFit) and isinstance(fit, CutFit) and (pair := fit.models)
    ):
        raise InputError(
            "sweep needs a result of cut_models from this process: a saved fit holds no models."
        )
    if not isinstance(values, Mapping) or not all(isinstance(v, Iterable) for v in values.values()):
        raise InputError("sweep takes a dict such as {'prior_sd': [0.5, 1, 2]}.")
    options = {name: list(given) for name, given in values.items()}
    if not options or not all(options.values()):
        raise InputError("sweep needs at least one name, and at least one value for each.")
    pairs = iter(
        [
            pair.with_data(dict(zip(options, point, strict=True)))
            for point in product(*options.values())
        ]
    )

    earlier = Run.of_arviz(fit.analyst1, fit.settings["overall_var"])

    def at(*_: object) -> Result:
        changed, prevalence = next(pairs), np.array(fit.shares)
        analyst1 = earlier if changed.samplers[0] is pair.samplers[0] else None
        return cut_pair(
            changed,
            fit.model,
            fit.settings,
            prevalence,
            fit.subgroups,
            fit.study,
            Progress(False),
            analyst1,
        )

    taken = ("subgroup", "estimate", "lower", "upper", "flagged")
    coords = {
        f"{name}_value" if name in taken else name: given
        if all(np.asarray(v).ndim == 0 for v in given)
        else range(len(given))
        for name, given in options.items()
    }
    return collect(
        fit, coords, at, f"values of {', '.join(options)}", ci_prob, threshold, progressbar
    )
