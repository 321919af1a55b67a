"""What a report says of a sensitivity analysis, a comparison, or a result of planning."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import pandas as pd
import xarray as xr

from cutbayes.errors import InputError
from cutbayes.reporting import narrative, tables
from cutbayes.reporting.dataset_plots import arm_by_arm, plot_sensitivity, plot_simulation
from cutbayes.reporting.document import Block, Paragraph, Picture
from cutbayes.reporting.effects import (
    of_comparison,
)
from cutbayes.results.words import (
    capitalized,
)

Data: TypeAlias = xr.Dataset | pd.DataFrame  # from a sensitivity analysis, compare, or planning
LINES_PER_PAGE = 34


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
        yield Paragraph(facts.get("reading") or narrative.planning(self.data), lead=lead)

    def details(self) -> Iterator[Block]:
        data = self.data
        if "prob_success" in data or "n_sim" in data.attrs:
            yield Picture(partial(plot_simulation, data), "The results of planning")
            if isinstance(data, xr.Dataset) and "n_treated" in data:
                yield tables.sizes(data)
        elif isinstance(data, pd.DataFrame):
            compared = of_comparison(data, self.ci_prob)
            yield Paragraph(compared.notes[0], "caption")
            for start in range(0, len(compared.tables), 4):
                some = dict(list(compared.tables.items())[start : start + 4])
                yield tables.effects(replace(compared, tables=some))
            if compared.cautions:
                yield Paragraph(f"{compared.cautions}.", "warn", "Caution:")
        elif "tipping_point" not in data or data["tipping_point"].notnull().any():
            if explanation := narrative.explanation(data):
                yield Paragraph(explanation, "caption")
            data, size = arm_by_arm(data), LINES_PER_PAGE if "tipping_point" in data else 12
            for start in range(0, data.sizes.get("subgroup", 1), size):
                page = data.isel(subgroup=slice(start, start + size), missing_dims="ignore")
                yield Picture(partial(plot_sensitivity, page), data.attrs["reading"])
