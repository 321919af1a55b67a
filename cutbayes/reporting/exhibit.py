"""What a report says of a sensitivity analysis, a comparison, or a result of planning."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import pandas as pd
import xarray as xr

from cutbayes.errors import InputError
from cutbayes.labels import OVERALL, joined
from cutbayes.reporting import tables
from cutbayes.reporting.dataset_plots import arm_by_arm, plot_sensitivity, plot_simulation
from cutbayes.reporting.document import Block, Grid, Paragraph, Picture
from cutbayes.reporting.effects import of_comparison
from cutbayes.results.words import capitalized

Data: TypeAlias = xr.Dataset | pd.DataFrame  # from a sensitivity analysis, compare, or planning
LINES_PER_PAGE, PANELS_PER_PAGE, ANALYSES_PER_TABLE = 34, 12, 4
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


@dataclass(frozen=True)
class Exhibit:
    """A result of planning, of `compare`, or of a sensitivity analysis."""

    data: Data
    ci_prob: float

    def __post_init__(self) -> None:
        if not isinstance(self.data, xr.Dataset | pd.DataFrame):
            raise InputError(
                "A report takes the results of fit, estimate, compare, planning and sensitivity "
                f"analyses, not a {type(self.data).__name__}."
            )

    def findings(self) -> Iterator[Block]:
        facts = self.data.attrs
        what = ", ".join(facts[key] for key in ("effect_label", "comparison") if key in facts)
        lead = f"{capitalized(what)}." if what else ""
        yield Paragraph(facts.get("reading") or _planning(self.data), lead=lead)

    def details(self) -> Iterator[Block]:
        data = self.data
        if "prob_success" in data or "n_sim" in data.attrs:
            yield Picture(partial(plot_simulation, data), "The results of planning")
            if isinstance(data, xr.Dataset) and "n_treated" in data:
                yield _sizes(data)
        elif isinstance(data, pd.DataFrame):
            compared = of_comparison(data, self.ci_prob)
            yield Paragraph(compared.notes[0], "caption")
            for start in range(0, len(compared.analyses), ANALYSES_PER_TABLE):
                some = compared.analyses[start : start + ANALYSES_PER_TABLE]
                yield tables.effects(replace(compared, analyses=some))
            if compared.cautions:
                yield Paragraph(f"{compared.cautions}.", "warn", "Caution:")
        elif "tipping_point" not in data or data["tipping_point"].notnull().any():
            if explanation := _explanation(data):
                yield Paragraph(explanation, "caption")
            size = LINES_PER_PAGE if "tipping_point" in data else PANELS_PER_PAGE
            data = arm_by_arm(data)
            for start in range(0, data.sizes.get("subgroup", 1), size):
                page = data.isel(subgroup=slice(start, start + size), missing_dims="ignore")
                yield Picture(partial(plot_sensitivity, page), data.attrs["reading"])


def _planning(data: Data) -> str:
    """For the results of planning that bring no sentence of their own."""
    if "prob_success" in data and "rule" in data.attrs:
        chances = [f"{p:.2f} in “{row}”" for row, p in data["prob_success"].items()]
        goal = "a new trial of {n:,} patients shows {rule}".format(**data.attrs)
        return f"The probability that {goal} is {joined(chances)}."
    if "n_sim" not in data.attrs:
        raise InputError("This table is no result of planning, compare or a sensitivity analysis.")
    return f"Each analysis was run on {data.attrs['n_sim']:,} simulated trials of each scenario."


def _explanation(data: xr.Dataset) -> str:
    """How to read a sensitivity analysis."""
    if "tipping_point" not in data:
        return next((text for dim, text in _ALONG.items() if dim in data.dims), "")
    text = (
        "A tipping point is the extra bias, in one subgroup's external controls, that would change "
        "its ordinary interval's conclusion. The data cannot rule out one that lies "
        "inside its subgroup's grey interval. A subgroup with no triangle has none."
    )
    return text if data.attrs["refit"] else f"{text} These are approximations, with no refitting."


def _sizes(data: xr.Dataset) -> Grid:
    """Of the trial that `sample_size` found."""
    names = {"n_treated": "Treated", "n_control": "Control", "expected_events": "Expected events"}
    table = pd.DataFrame({names[name]: data[name].to_series() for name in names if name in data})
    table.loc[OVERALL] = table.sum() / data.attrs["n_factors"]
    rows = [[str(row), *map("{:,.0f}".format, values)] for row, values in table.iterrows()]
    return Grid(["Subgroup", *table], rows, [len(rows) - 1], name="sizes")
