"""`predictive`: an analyst's replicates of the data, and its likelihood of each patient."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pymc as pm
import xarray as xr

from cutbayes.arguments import Array, Seed, child_seed, resolve_seed, whole
from cutbayes.compat import InferenceData, Model, groups_of, inference_data
from cutbayes.errors import InputError, warn
from cutbayes.progress import announced
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.inspection import observed_lengths
from cutbayes.sampling.run import MOST_VALUES
from cutbayes.study.records import Study
from cutbayes.workflow.analysts import Analysts
from cutbayes.workflow.repeating import refittable, repeat

PRIOR_DRAWS = 500


def predictive(
    fit: CutFit,
    analyst: int = 2,
    *,
    draws: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> InferenceData:
    """One analyst's own posterior, before any cut, with its predictions patient by patient.

    Parameters
    ----------
    fit : CutFit
        From `fit` with its study, or from `cut_models` in this process.
    analyst : {1, 2}
    draws : int, optional
        Thins each chain to this many draws, to save memory.
    random_seed : int, optional
    progressbar : bool
        Whether to show progress, once it has taken two seconds.

    Returns
    -------
    ArviZ object
        With `posterior`, `prior`, `prior_predictive`, `posterior_predictive`, `log_likelihood` and
        `observed_data`, so that `az.loo` and `az.compare` work. The built-in models' variable is
        `outcome`, over the patients who have one, with their `source`, `arm` and `subgroup` in
        `constant_data`. In survival it is the period of the event, 0 to 7, or 8 if none was seen.
        It holds patients' values, and `save` never writes it.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Statistics and Computing 27, 1413–1432.
    """
    model, posterior = model_and_posterior(fit, analyst, draws)
    seed = resolve_seed(random_seed)
    if analyst == 2 and fit.kind == "fit" and fit.study and fit.study.published:
        raise InputError(
            "A published table has no patients to predict one by one. Use analyst=1 or "
            "plot_predictive, or fit without that source."
        )
    # The built-in models' own small corrections are potentials too.
    has_weights = analyst == 2 and (fit.is_weighted or fit.model.power_prior != 1)
    if model.potentials and (has_weights or fit.kind != "fit"):
        warn(
            "The model has weights or another potential. The replicates and the log-likelihood "
            "leave it out, so az.loo would take every patient to have had a weight of 1."
        )
    with announced(progressbar, "predicting"), _quietly():
        data = inference_data({"posterior": posterior})
        pointwise = groups_of(pm.compute_log_likelihood(data, model=model, progressbar=False))
        prior = pm.sample_prior_predictive(
            PRIOR_DRAWS, model=model, random_seed=child_seed(seed, 1)
        )
        drawn = replicates(model, posterior, seed)
    groups = groups_of(prior) | {"posterior": posterior}
    layout = groups["prior_predictive"]
    groups["posterior_predictive"] = xr.Dataset(
        {name: (layout[name].dims, values) for name, values in drawn.items()},
        {**layout.coords, "chain": posterior["chain"], "draw": posterior["draw"]},
    )
    groups["log_likelihood"] = pointwise["log_likelihood"].map(_never_constant)
    if fit.kind == "fit" and fit.study:
        size = groups["observed_data"].sizes["patient"]
        groups["constant_data"] = patient_labels(fit.study.with_outcomes, size)
    return inference_data(groups)


def model_and_posterior(fit: CutFit, analyst: int, draws: int | None) -> tuple[Model, xr.Dataset]:
    if not isinstance(fit, CutFit):
        raise InputError(f"Predictions need a result of fit, not a {type(fit).__name__}.")
    index = whole("analyst", analyst, 1, 2) - 1
    model = _models(fit)[index]
    if not model.observed_RVs:
        raise InputError(f"Analyst {analyst} has no observed variable, so it predicts nothing.")
    posterior = groups_of((fit.analyst1, fit.analyst2)[index])["posterior"]
    if fit.kind == "fit" and any(rv.name not in posterior for rv in model.free_RVs):
        again = repeat(fit, data_checks=False)  # it was saved by a release with other variables
        posterior = groups_of((again.analyst1, again.analyst2)[index])["posterior"]
    length = posterior.sizes["draw"]
    kept = length if draws is None else min(whole("draws", draws, 1), length)
    size = posterior.sizes["chain"] * kept * sum(observed_lengths(model))
    if size > MOST_VALUES:
        raise InputError(
            f"A value for every patient and draw makes {size:,} numbers, and the limit is "
            f"{MOST_VALUES:,}. Pass draws={max(kept * MOST_VALUES // size, 1)} or fewer."
        )
    thinned = posterior.isel(draw=np.arange(kept) * length // kept)
    return model, thinned.assign_coords(draw=np.arange(kept))


def replicates(model: Model, posterior: xr.Dataset, seed: int) -> dict[str, Array]:
    """The observed variables at each draw, (chain, draw, ...).

    `pm.sample_posterior_predictive` may draw a variable afresh if its prior reads a `pm.Data`.
    """
    free, observed = model.free_RVs, model.observed_RVs
    draw = pm.compile(free, observed, random_seed=child_seed(seed, 0), on_unused_input="ignore")
    values = [posterior[rv.name].to_numpy() for rv in free]
    shape = values[0].shape[:2]
    drawn = zip(*(draw(*(each[at] for each in values)) for at in np.ndindex(shape)), strict=True)
    return {
        rv.name: np.reshape(each, shape + each[0].shape)
        for rv, each in zip(observed, drawn, strict=True)
    }


def _never_constant(values: xr.DataArray) -> xr.DataArray:
    """`az.loo` raises on a constant, such as the 0 of a patient censored before any event."""
    constant = values.max(("chain", "draw")) == values.min(("chain", "draw"))
    noise = np.random.default_rng(0).uniform(0, 1e-10, values.shape[:2])
    return values.where(~constant, values - xr.DataArray(noise, dims=("chain", "draw")))


def patient_labels(study: Study, size: int) -> xr.Dataset:
    """With competing risks, the patients stand once for each cause."""
    rows = list(study.factors) if study.records.overlapping else ["subgroup"]
    causes = study.outcome_family.causes
    labels = study.data[["source", "arm", *rows]][: size // causes]
    return xr.Dataset(
        {name: ("patient", np.tile(each.to_numpy(str), causes)) for name, each in labels.items()}
    )


def _models(fit: CutFit) -> tuple[Model, Model]:
    if fit.models:
        return fit.models.models
    if fit.kind != "fit":
        raise InputError(
            "Predictions need the models, which a saved fit and cut_draws do not hold. Use "
            "pm.sample_posterior_predictive on your own model."
        )
    if fit.study is None:
        raise InputError("Predictions need the patients: use load_fit(path, study=study).")
    if fit.study.visits:
        raise InputError(
            "With visits the model is of pseudo-outcomes, which no patient had, so there is "
            "nothing to predict. plot_visits shows the outcomes themselves."
        )
    if fit.model.censoring == "impute":
        raise InputError(
            "With censoring='impute' each chain saw other outcomes, so there is no one data set "
            "to predict. Use censoring='model'."
        )
    return Analysts(fit.study, refittable(fit)).models


@contextmanager
def _quietly() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The effect of Potentials|Numba will use object mode")
            yield
    finally:
        logger.setLevel(level)
