"""What `cut_models` and `cut_draws` share: labels, the study's checks, and privacy."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.analysts.specification import BORROWING
from cutbayes.arguments import Array, choice, shares
from cutbayes.diagnostics import assumptions
from cutbayes.diagnostics.check import Check, not_run
from cutbayes.errors import InputError, listing, warn
from cutbayes.labels import as_labelled, by_subgroup, distinct_labels, positions_of
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study
from cutbayes.workflow.preparation import DATA_CHECKS, Prepared

# An axis no longer than this, or than the subgroups, is taken not to run over patients.
LONGEST_PARAMETER_AXIS = 20


def labels_and_shares(
    prevalence: Any, coords: Sequence[Any] | None, size: int, study: Study | None, borrowing: str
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
    if labelled is None and np.ndim(prevalence) == 0:
        raise InputError("prevalence needs one share for each subgroup.")
    weights = shares(by_subgroup("prevalence", prevalence, labels))
    if study is not None:
        own = by_subgroup("The study", require_study(study).prevalence, labels)
        if np.abs(own - weights).max() > 1e-6:
            raise InputError(
                f"prevalence is {weights.round(4)}, but the study's is {own.round(4)}."
            )
    return labels, weights


def _assumed_order(prevalence: Any, labelled: Mapping[str, Any]) -> list[str]:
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


def study_findings(
    study: Study | None, borrowing: str, cut: Array, labels: tuple[str, ...]
) -> tuple[list[Check], dict[str, pd.DataFrame]]:
    """The data checks, by the built-in regression, since the user's model is opaque."""
    if study is None:
        return [not_run(name, "It needs the patients: pass study=.") for name in DATA_CHECKS], {}
    prepared = Prepared(study, None, None, "by_source")
    distortions = prepared.distortions
    bias = assumptions.cut_bias(
        distortions.patients, distortions, None if borrowing == "pooled" else np.inf
    )
    return prepared.findings(
        bias,
        pd.Series(cut.std(axis=(0, 1)), labels)[list(study.subgroups)].to_numpy(),
        remedy=(
            "That assumes Analyst 2 pools the controls. Give it one shift per external source, and "
            "say so with borrowing='shared_shift'."
        ),
        sparse="Your priors matter there.",
        assumes_common=borrowing != "commensurate",
    )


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
