"""`cut_draws`: the cut for draws from any sampler, and what it shares with `cut_models`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cutbayes.arguments import Array, choice, finite_array, shares
from cutbayes.checks.check import Evidence, raise_warnings
from cutbayes.checks.checklist import checked
from cutbayes.compat import InferenceData, groups_of, is_inference_data
from cutbayes.cut.matching import Cut, require_spread
from cutbayes.cut.precision import FEWEST_DRAWS
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.labels import (
    BySubgroup,
    as_labelled,
    by_subgroup,
    distinct_labels,
    positions_of,
    require_storable,
)
from cutbayes.model.specification import Borrowing, Specification
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.privacy import per_patient
from cutbayes.sampling.run import Run
from cutbayes.study.records import Study
from cutbayes.study.validation import require_study
from cutbayes.workflow.cutting import as_fit


def cut_draws(
    analyst1: InferenceData | ArrayLike,
    analyst2: InferenceData | ArrayLike,
    prevalence: BySubgroup,
    *,
    overall_var: str = "theta",
    effects_var: str = "theta",
    study: Study | None = None,
    borrowing: Borrowing = "pooled",
) -> CutFit:
    """Shift Analyst 2's draws linearly until their average follows Analyst 1's.

    This is exact for a normal posterior. Otherwise it is only as good as the `conditioning` check
    says: prefer `cut_models` where Analyst 2 is a PyMC model.

    Parameters
    ----------
    analyst1, analyst2 : ArviZ object or array
        Arrays are (draws,) and (draws, K), with an optional leading axis of chains.
    prevalence, overall_var, effects_var, study, borrowing
        As in `cut_models`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> overall = rng.normal(0.2, 1.0, 4000)
    >>> fit = cut_draws(overall, rng.normal(0.0, 1.4, (4000, 2)), {"low": 0.5, "high": 0.5})
    >>> bool(np.isclose(fit.summary()["mean"][["low", "high"]].mean(), overall.mean()))
    True
    """
    settings = {"borrowing": borrowing, "overall_var": overall_var, "effects_var": effects_var}
    model = resembled(borrowing, study)
    first = _as_run(analyst1, overall_var, "Analyst 1", 0)
    second = _as_run(analyst2, effects_var, "Analyst 2", 1)
    coords = _coordinates(second.posterior[effects_var], prevalence, study)
    labels, weights = labels_and_shares(prevalence, coords, second.values.shape[-1], study)
    require_spread("Analyst 1's overall effect", first.values)
    require_spread("Analyst 2's average effect", second.values @ weights)
    cut = Cut.matched(first, second, None, weights, labels)
    result = as_fit(cut, "cut_draws", model, settings, study)
    result = checked(result, Evidence(result, cuts=[cut]))
    raise_warnings(result.checks())
    return replace(
        result,
        analyst1=analyst1 if is_inference_data(analyst1) else result.analyst1,
        analyst2=analyst2 if is_inference_data(analyst2) else result.analyst2,
        per_patient={
            "analyst1": _private(first, analyst1, len(labels)),
            "analyst2": _private(second, analyst2, len(labels)),
        },
    )


def _as_run(data: InferenceData, name: str, role: str, extra_axes: int) -> Run:
    if isinstance(data, xr.DataTree) and data.has_data:
        data = data.to_dataset()
    if is_inference_data(data):
        if "posterior" not in groups_of(data):
            raise InputError(f"{role} has no posterior group.")
        run = Run.of_arviz(data, name)
    elif isinstance(data, xr.Dataset | xr.DataArray) and "draw" in data.dims:
        posterior = data if isinstance(data, xr.Dataset) else data.to_dataset(name=name)
        run = Run(posterior if "chain" in posterior.dims else posterior.expand_dims("chain"))
    else:
        values = finite_array(f"{role}'s draws", data)
        if values.ndim - extra_axes not in (1, 2):
            expected = "(draws, K)" if extra_axes else "(draws,)"
            raise InputError(f"{role}'s draws must have shape {expected}, not {values.shape}.")
        values = values[None] if values.ndim == 1 + extra_axes else values
        if values.shape[1] == 1:
            values = values.swapaxes(0, 1)  # a column vector
        coords = {}
        if extra_axes and isinstance(data, pd.DataFrame):
            coords["subgroup"] = list(map(str, data.columns))
        dims = ("chain", "draw", "subgroup")[: values.ndim]
        run = Run(xr.Dataset({name: (dims, values)}, coords))
    if name not in run.posterior.data_vars:
        known = list(run.posterior.data_vars)
        raise InputError(
            f"{role} has no variable {name!r}.{suggestion(name, known)} It has {listing(known)}."
        )
    variable = run.posterior[name]
    if variable.ndim != 2 + extra_axes or not {"chain", "draw"} <= set(variable.dims):
        expected = "a vector" if extra_axes else "a scalar"
        raise InputError(
            f"{role}'s {name!r} must be {expected} in each draw, but has dimensions "
            f"{dict(variable.sizes)}."
        )
    if variable.sizes["draw"] < FEWEST_DRAWS:
        raise InputError(
            f"{role} has {variable.sizes['draw']} draws a chain; at least "
            f"{FEWEST_DRAWS} are needed."
        )
    return replace(run, reported=name, monitored=tuple(map(str, run.posterior.data_vars)))


def _coordinates(
    variable: xr.DataArray, prevalence: BySubgroup, study: Study | None
) -> list[object] | None:
    """The effects' own labels. ArviZ numbers an unnamed dimension, and those are not labels."""
    (dim,) = (dim for dim in variable.dims if dim not in ("chain", "draw"))
    labelled = study is not None or as_labelled(prevalence) is not None
    if dim not in variable.coords or (labelled and str(dim).endswith("_dim_0")):
        return None
    return variable[dim].to_numpy().tolist()


def _private(run: Run, data: InferenceData, size: int) -> tuple[str, ...]:
    observed = groups_of(data).get("observed_data") if is_inference_data(data) else None
    lengths = () if observed is None else set(observed.sizes.values())
    return per_patient(run.posterior, lengths, n_subgroups=size)


def labels_and_shares(
    prevalence: BySubgroup,
    coords: Sequence[object] | None,
    size: int,
    study: Study | None,
) -> tuple[tuple[str, ...], Array]:
    """The subgroups in the order of Analyst 2's variable, and π in that order."""
    labelled = as_labelled(prevalence)
    if coords is None and study is not None:
        coords = require_study(study).subgroups
    if coords is None:
        coords = range(size) if labelled is None else _assumed_order(prevalence, labelled)
    labels = distinct_labels(coords)
    require_storable("the subgroups", labels)
    if len(labels) != size:
        raise InputError(
            f"Analyst 2 has {size} effects, but there are {len(labels)} subgroups: "
            f"{listing(labels)}."
        )
    if labelled is None and np.asarray(prevalence).ndim == 0:
        raise InputError("prevalence needs one share for each subgroup.")
    weights = by_subgroup("prevalence", prevalence, labels)
    factors = 1 if study is None else len(require_study(study).factors)
    if np.isclose(weights.sum(), factors):  # they sum to 1 within each factor
        weights = weights / factors
    weights = shares(weights)
    if study is not None:
        of_study = by_subgroup("The study", study.prevalence, labels) / factors
        if np.abs(of_study - weights).max() > 1e-6:
            raise InputError(
                f"prevalence is {weights.round(4)}, but the study's is {of_study.round(4)}."
            )
    return labels, weights


def _assumed_order(prevalence: BySubgroup, labelled: Mapping[str, object]) -> list[str]:
    """For effects without coordinates. `value_counts` sorts by size, which is no model's order."""
    labels = list(labelled)
    positions = positions_of(labels)
    if set(labels) == set(positions):
        return positions
    if (
        isinstance(prevalence, pd.Series)
        and prevalence.is_monotonic_decreasing
        and not prevalence.index.is_monotonic_increasing
    ):
        warn(
            "Analyst 2's effects have no coordinates, so they are taken to be in the order of "
            f"prevalence: {listing(labels)}. That is sorted by size, and if it is not the model's "
            "order the result is wrong. Give the effects coordinates, or pass a dict in order."
        )
    return labels


def resembled(borrowing: str, study: Study | None) -> Specification:
    """The built-in model by which the data are checked, since the user's own is opaque."""
    model = Specification(borrowing=choice("borrowing", borrowing, get_args(Borrowing)))
    if study is None:
        return model
    if len(require_study(study).arms) > 2:
        raise InputError(
            "Your own models give one effect for each subgroup, and this study has several treated "
            "arms. Load one of them, with treated=."
        )
    if borrowing == "adaptive":
        return model.checked(study)
    return replace(model, slopes="common", shift_over_time=False)
