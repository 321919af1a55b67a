"""`cut_draws`: the cut for draws from any sampler."""

from dataclasses import replace

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cutbayes.arguments import finite_array
from cutbayes.checks.check import raise_warnings
from cutbayes.compat import InferenceData, groups_of, is_inference_data
from cutbayes.configs import DrawsConfig
from cutbayes.cut.runs import Cut, require_spread
from cutbayes.errors import InputError, listing, suggestion
from cutbayes.labels import BySubgroup, as_labelled
from cutbayes.results.posterior import CutFit
from cutbayes.sampling.run import Run
from cutbayes.study.model import Study
from cutbayes.workflow.cutting import as_fit
from cutbayes.workflow.own_inputs import labels_and_shares, own_findings, per_patient

FEWEST_DRAWS = 20


def cut_draws(
    analyst1: InferenceData | ArrayLike,
    analyst2: InferenceData | ArrayLike,
    prevalence: BySubgroup,
    *,
    overall_var: str = DrawsConfig.overall_var,
    effects_var: str = DrawsConfig.effects_var,
    study: Study | None = None,
    borrowing: str = DrawsConfig.borrowing,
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
    config = DrawsConfig.of(locals())
    first = _as_run(analyst1, overall_var, "Analyst 1", 0)
    second = _as_run(analyst2, effects_var, "Analyst 2", 1)
    coords = _coordinates(second.posterior[effects_var], prevalence, study)
    labels, weights = labels_and_shares(
        prevalence, coords, second.values.shape[-1], study, borrowing
    )
    require_spread("Analyst 1's overall effect", first.values)
    require_spread("Analyst 2's average effect", second.values @ weights)
    cut = Cut.matched(first, second, None, weights, labels)
    result = as_fit(cut, config, study, own_findings(config, cut, study))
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
        coords = (
            {"subgroup": list(map(str, data.columns))}
            if extra_axes and isinstance(data, pd.DataFrame)
            else {}
        )
        run = Run(
            xr.Dataset({name: (("chain", "draw", "subgroup")[: values.ndim], values)}, coords)
        )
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
    return per_patient(
        run.posterior, size, () if observed is None else set(observed.sizes.values())
    )
