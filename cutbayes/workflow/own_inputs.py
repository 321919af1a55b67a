"""What `cut_models` and `cut_draws` share: labels, the study's checks, and privacy."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.arguments import Array, choice, shares
from cutbayes.checks.checklist import CHECKS, Checker, findings
from cutbayes.checks.evidence import Evidence
from cutbayes.configs import CutConfig
from cutbayes.cut.runs import Cut
from cutbayes.errors import InputError, listing, warn
from cutbayes.frequentist.bias import cut_bias
from cutbayes.frequentist.regressions import Regressions
from cutbayes.labels import BySubgroup, as_labelled, by_subgroup, distinct_labels, positions_of
from cutbayes.model.borrowing import BORROWING
from cutbayes.results.saving import LONGEST_PARAMETER_AXIS
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study


def labels_and_shares(
    prevalence: BySubgroup,
    coords: Sequence[object] | None,
    size: int,
    study: Study | None,
    borrowing: str,
) -> tuple[tuple[str, ...], Array]:
    """The subgroups in the order of Analyst 2's variable, and π in that order."""
    choice("borrowing", borrowing, BORROWING)
    labelled = as_labelled(prevalence)
    if coords is None and study is not None:
        coords = require_study(study).subgroups
    if coords is None:
        coords = range(size) if labelled is None else _assumed_order(prevalence, labelled)
    labels = distinct_labels(coords)
    if len(labels) != size:
        raise InputError(
            f"Analyst 2 has {size} effects, but there are {len(labels)} subgroups: "
            f"{listing(labels)}."
        )
    if labelled is None and np.asarray(prevalence).ndim == 0:
        raise InputError("prevalence needs one share for each subgroup.")
    weights = by_subgroup("prevalence", prevalence, labels)
    factors = 1 if study is None else len(require_study(study).factors)
    weights = shares(weights / (factors if np.isclose(weights.sum(), factors) else 1))
    if study is not None:
        own = by_subgroup("The study", study.prevalence, labels) / factors
        if np.abs(own - weights).max() > 1e-6:
            raise InputError(
                f"prevalence is {weights.round(4)}, but the study's is {own.round(4)}."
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


def own_findings(
    config: CutConfig, cut: Cut, study: Study | None, checklist: Sequence[Checker] = CHECKS
) -> dict[str, pd.DataFrame]:
    """The data are checked by the built-in regression, since the user's model is opaque."""
    if study is None:
        return findings(Evidence(config, cuts=[cut]), checklist)
    regressions = Regressions(study)
    shift_sd = np.inf if config.borrowing_method.shifts_sources else None
    distortions = regressions.distortions
    bias = cut_bias(distortions.patients, distortions, shift_sd) if study.sources else None
    sd = cut.cut.posterior["theta"].sel(subgroup=list(study.subgroups)).std(("chain", "draw"))
    return findings(Evidence(config, regressions, sd.to_numpy(), bias, [cut]), checklist)


def per_patient(
    posterior: xr.Dataset, size: int, observed: Collection[int] = ()
) -> tuple[str, ...]:
    """Variables with an axis that could run over patients."""

    def suspect(length: int) -> bool:
        return length != size and (
            length > LONGEST_PARAMETER_AXIS or (length > 2 and length in observed)
        )

    return tuple(
        str(name)
        for name, values in posterior.data_vars.items()
        if any(suspect(n) for dim, n in values.sizes.items() if dim not in ("chain", "draw"))
    )
