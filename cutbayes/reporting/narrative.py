"""What introduces a report's tables and sensitivity analyses, in plain words."""

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.errors import InputError
from cutbayes.results.base import Result
from cutbayes.results.posterior import CutFit
from cutbayes.results.words import (
    Words,
    joined,
)

_ALONG = {
    "fraction": (
        "At 1 the subgroups average to the trial's overall effect, which is the result. At 0 the "
        "external controls are used without that correction."
    ),
    "power_prior": "At 0 the external controls are ignored, and at 1 they count in full.",
    "prior_scale": "The priors are narrower to the left of 1, and wider to its right.",
    "hazard_factor": "At 1, censored patients go on to fare as those still followed did.",
    "delta": "At 0, patients without an outcome fare as similar patients who have one did.",
}


def planning(data: xr.Dataset | pd.DataFrame) -> str:
    """For the results of planning that bring no sentence of their own."""
    if "prob_success" in data and "rule" in data.attrs:
        chances = [f"{p:.2f} in “{row}”" for row, p in data["prob_success"].items()]
        goal = "a new trial of {n:,} patients shows {rule}".format(**data.attrs)
        return f"The probability that {goal} is {joined(chances)}."
    if "n_sim" not in data.attrs:
        raise InputError("This table is no result of planning, compare or a sensitivity analysis.")
    return f"Each analysis was run on {data.attrs['n_sim']:,} simulated trials of each scenario."


def gain(result: Result) -> str:
    """How the intervals of the differences compare with the trial's own."""
    sentence = (
        "The table gives the number of further trial controls that would narrow each subgroup's "
        "interval as much as the external controls did."
    )
    if "trial_only" not in result.analyses:
        return sentence
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.divide(*map(result.widths, result.with_and_without_borrowing))
    pairs, is_row = result.comparisons().pairs, [True] * len(result.subgroups) + [False]
    ratio = ratio[result.assessed(pairs) & np.tile(is_row, len(pairs)) & np.isfinite(ratio)]
    if not len(ratio):
        return sentence
    return (
        f"With the external controls, the intervals of the {Words(result.about).measure()} are "
        f"{ratio.min():.0%} to {ratio.max():.0%} as wide as in the trial alone. {sentence}"
    )


def explanation(data: xr.Dataset) -> str:
    """How to read a sensitivity analysis."""
    if "tipping_point" not in data:
        return next((text for dim, text in _ALONG.items() if dim in data.dims), "")
    text = (
        "A tipping point is the extra bias, in one subgroup's external controls, that would change "
        "its ordinary interval's conclusion. The data cannot rule out one that lies "
        "inside its subgroup's grey interval. A subgroup with no triangle has none."
    )
    return text if data.attrs["refit"] else f"{text} These are approximations, with no refitting."


def why_no_tipping_points(result: Result) -> str:
    if isinstance(result, CutFit) and result.retired:
        reason = "they need a model that only an earlier release had"
    elif not result.is_built_in:
        reason = "they need the built-in model, and this is the analyst's own"
    elif result.model.censoring != "model":
        reason = "they need a model of the hazard, and here censored outcomes were imputed"
    elif result.study is None:
        reason = (
            "they need the patients, whom a saved fit does not hold. The analyst can reopen it "
            "with its study, and add them"
        )
    else:
        reason = "this model needs further sampling for them. The analyst can add them"
    return (
        "A tipping point shows how much bias in one subgroup's external controls would change its "
        f"conclusion. None were computed, since {reason}."
    )


def models(result: Result) -> str:
    """What introduces the table of priors."""
    if "priors" not in result.tables:
        return "The analyst supplied the models and their priors, which are not recorded here."
    if result.kind == "fit":
        scale = "The priors are on the regression's own scale."
        if not result.borrows:
            return scale
        is_adapted = result.model.borrowing == "adaptive"
        uses = "Only that of a departure uses" if is_adapted else "They use no"
        return f"{scale} {uses} external data."
    return "The analyst supplied the overall model and the subgroup model, with these priors."
