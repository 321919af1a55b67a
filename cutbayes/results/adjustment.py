"""What the data decided in the model: the overall effect's adjustment, and the priors' unit."""

from collections.abc import Callable

import pandas as pd

from cutbayes.labels import joined
from cutbayes.model.design import Design
from cutbayes.model.specification import Primary
from cutbayes.model.terms import prior_unit
from cutbayes.study.records import Gaps, Study

ADJUSTMENT, PRIOR_UNIT = "adjustment", "prior_unit"


def model_tables(study: Study, design: Design) -> dict[str, pd.DataFrame]:
    tables = _adjustment_table(study, design)
    if design.model.shrinkage:
        unit = prior_unit(design.patients, design.model.priors)
        tables[PRIOR_UNIT] = pd.DataFrame({"value": [unit]})
    return tables


def _adjustment_table(study: Study, design: Design) -> dict[str, pd.DataFrame]:
    """Each column's `share` is 1 if it is adjusted for in full. A protocol's result has none."""
    model = design.model
    if isinstance(model.primary, Primary):
        return {}
    shares: dict[str, float] = {}
    if model.primary == "stratified" and len(study.subgroups) > 1:
        by_row = dict(zip(study.subgroups, design.factor_shares[0].tolist(), strict=True))
        shares |= {factor: by_row[rows[0]] for factor, rows in study.factors.items()}
    if model.primary != "unadjusted":
        covariates = [c.name for c in study.records.covariates if not isinstance(c, Gaps)]
        shares |= dict.fromkeys(covariates, 1.0)
        shares |= dict.fromkeys(study.strata if not model.is_papers else (), 1.0)
    index = pd.Index(list(shares), name="variable", dtype=str)
    return {ADJUSTMENT: pd.DataFrame({"share": list(shares.values())}, index, dtype=float)}


def adjustment_sentence(table: pd.DataFrame, label: Callable[[str], str] = str) -> str:
    shares = table["share"]
    full, partial = (joined([*map(label, shares.index[is_])]) for is_ in (shares == 1, shares < 1))
    if not partial:
        return f"The overall effect is {f'adjusted for {full}' if full else 'unadjusted'}."
    in_full = f"for {full}, and " if full else ""
    return (
        f"The overall effect is adjusted {in_full}in part for {partial}. Those factors are many "
        f"for this trial, so their coefficients are shrunk to about {shares.min():.0%}."
    )
