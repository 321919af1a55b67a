"""Sensitivity analyses that step through the values of one assumption.

Each returns `estimate`, `lower` and `upper` over that assumption and `subgroup`. Those that refit
also return the checks that were `flagged` at each value.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, product

import numpy as np
import xarray as xr

from cutbayes.arguments import child_seed, number, numbers_in, positive, whole
from cutbayes.errors import InputError
from cutbayes.model.measures import DIFFERENCE
from cutbayes.model.specification import Specification
from cutbayes.results.base import Arms, Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.posterior import CutFit
from cutbayes.sensitivity.question import COLUMNS, Question, require_patients
from cutbayes.study.records import Study, without_source
from cutbayes.workflow.repeating import at_fractions, refittable, repeat

MOST_REFITS = 10_000
STREAM = 100  # of random numbers, apart from those of the fit itself


def harmonization_path(
    result: Result,
    *,
    fractions: Iterable[float] = (0.0, 0.25, 0.5, 0.75, 1.0),
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """From the analysis that borrows, at fraction 0, to the one that agrees with the trial, at 1.

    At 0 the external controls may move the overall effect. An estimate is computed again at each
    fraction. For a fit, means and quantiles are interpolated between Analyst 2 and the cut.
    """
    question = Question(result, measure, treated, control, ci_prob, threshold)
    fractions = numbers_in("fractions", fractions, number, 0, 1)
    coords, across = {"fraction": fractions}, "degrees of harmonization"
    if isinstance(result, Estimate):
        return question.refits(coords, at_fractions(result, fractions), across, progressbar)
    uncut, cut = (question.intervals(result, name) for name in ("analyst2", "cut"))
    return question.path(coords, [(1 - f) * uncut + f * cut for f in fractions], across)


def borrowing_path(
    fit: Result,
    *,
    powers: Iterable[float] = (0.0, 0.05, 0.2, 0.5, 1.0),
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit with `power_prior` from 0, the trial alone, to 1, full borrowing."""
    _, model = _require_fit(fit, "borrowing_path", external=True)
    question = Question(fit, measure, treated, control, ci_prob, threshold)
    powers = numbers_in("powers", powers, number, 0, 1)
    fits = (fit if p == model.power_prior else repeat(fit, power_prior=p) for p in powers)
    return question.refits({"power_prior": powers}, fits, "amounts of borrowing", progressbar)


def prior_path(
    fit: Result,
    *,
    factors: Iterable[float] = (0.25, 0.5, 1.0, 2.0, 4.0),
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit both analysts with every prior scale multiplied by each factor."""
    _, model = _require_fit(fit, "prior_path")
    question = Question(fit, measure, treated, control, ci_prob, threshold)
    factors = numbers_in("factors", factors, positive)
    fits = (fit if f == 1 else repeat(fit, priors=model.priors.scaled(f)) for f in factors)
    return question.refits({"prior_scale": factors}, fits, "prior scales", progressbar)


def prevalence_uncertainty(
    fit: Result,
    *,
    n_samples: int = 10,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit with π drawn from a Dirichlet distribution that has the trial's sampling error.

    The result also holds each sample's `prevalence`.
    """
    study, model = _require_fit(fit, "prevalence_uncertainty")
    question = Question(fit, measure, treated, control, ci_prob, threshold)
    if study.records.overlapping:
        raise InputError(
            "prevalence_uncertainty varies the subgroups' shares, which for overlapping or smooth "
            "factors would have to move together. Use it with one ordinary factor at a time."
        )
    if model.primary != "stratified":
        raise InputError(
            "prevalence_uncertainty needs primary='stratified', whose overall effect follows π."
        )
    rng = np.random.default_rng(child_seed(fit.settings["random_seed"], STREAM))
    size, count = (study.records.source == 0).sum(), whole("n_samples", n_samples, 2, MOST_REFITS)
    shares = rng.dirichlet(size * study.prevalence.to_numpy(), count).clip(1e-9)
    fits = (repeat(fit, replace(study, target_prevalence=tuple(s / s.sum()))) for s in shares)
    data = question.refits({"sample": range(count)}, fits, "plausible prevalences", progressbar)
    data["prevalence"] = ("sample", "subgroup"), np.column_stack([shares, np.ones(count)])
    return data


def leave_one_source_out(
    fit: Result,
    *,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit without each external source in turn. "(none)" is the fit itself."""
    study, _ = _require_fit(fit, "leave_one_source_out", external=True)
    question = Question(fit, measure, treated, control, ci_prob, threshold)
    if len(study.sources) == 1:
        fits = (repeat(fit, power_prior=0) for _ in study.sources)
    else:
        fits = (repeat(fit, without_source(study, name)) for name in study.sources)
    coords = {"left_out": ["(none)", *study.sources]}
    return question.refits(coords, chain([fit], fits), "omissions of one source", progressbar)


def sweep(
    fit: Result,
    values: Mapping[str, Iterable[object]],
    *,
    measure: str = DIFFERENCE,
    treated: Arms = None,
    control: Arms = None,
    ci_prob: float = 0.95,
    threshold: float | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Repeat `cut_models` at every combination of new values for `pm.Data`, without compiling.

    A name is set in whichever of the two models has it, and a value keeps that variable's shape.
    Numbers label their dimension, and arrays are labelled by position.
    """
    from cutbayes.workflow.custom_models import cut_again  # which imports PyMC

    question = Question(fit, measure, treated, control, ci_prob, threshold)
    if not (isinstance(fit, CutFit) and (pair := fit.models)):
        raise InputError(
            "sweep needs a result of cut_models from this process: a saved fit holds no models."
        )
    if not isinstance(values, Mapping) or not all(isinstance(v, Iterable) for v in values.values()):
        raise InputError("sweep takes a dict such as {'prior_sd': [0.5, 1, 2]}.")
    options = {name: list(given) for name, given in values.items()}
    if not options or not all(options.values()):
        raise InputError("sweep needs at least one name, and at least one value for each.")
    points = [dict(zip(options, point, strict=True)) for point in product(*options.values())]
    pairs = [pair.with_data(point) for point in points]  # a bad value is refused before any refit
    fits = (cut_again(fit, each) for each in pairs)
    coords: dict[str, Sequence[object]] = {}
    for name, given in options.items():
        dim = f"{name}_value" if name in ("treated", "subgroup", "flagged", *COLUMNS) else name
        coords[dim] = range(len(given)) if any(np.asarray(v).ndim for v in given) else given
    return question.refits(coords, fits, f"values of {', '.join(options)}", progressbar)


def _require_fit(result: object, name: str, external: bool = False) -> tuple[Study, Specification]:
    if not isinstance(result, Result) or result.kind != "fit":
        raise InputError(
            f"{name} needs a result of fit. For your own models, use sensitivity.sweep."
        )
    study = require_patients(result, name)
    if external and not study.sources:
        raise InputError(f"{name} concerns external controls, and this study has none.")
    return study, refittable(result)
