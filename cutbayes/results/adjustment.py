"""What the settings leave unsaid of the model: its constants, and what the data decided in it."""

import pandas as pd

from cutbayes.model import adjustment, posteriors, scales, terms
from cutbayes.model.design import Design
from cutbayes.model.specification import Primary
from cutbayes.results.words import Words
from cutbayes.study.records import Gaps, Study

ADJUSTMENT, PRIOR_UNIT, CONSTANTS = "adjustment", "prior_unit", "constants"


def model_tables(study: Study, design: Design) -> dict[str, pd.DataFrame]:
    model = design.model
    # The methods quote them, and a later release may have others.
    constants = {
        "global_share": scales.GLOBAL_SHARE,
        "slab_multiple": scales.SLAB_MULTIPLE,
        "period_sd": terms.shrunken_period_sd(model.priors),
        "modification_sd": terms.MODIFICATION_SD,
        "trend_sd": terms.TREND_SD,
        "cluster_spread": posteriors.CLUSTER_SPREAD,
        "patients_per_term": adjustment.PATIENTS_PER_TERM,
        "events_per_term": adjustment.EVENTS_PER_TERM,
    }
    if any(term.name == adjustment.SCORE_SLOPE for term in design.trial_only_terms):
        constants["score_slope_sd"] = adjustment.SCORE_SLOPE_SD
    tables = {CONSTANTS: pd.DataFrame([constants])}
    if not isinstance(model.primary, Primary):
        tables[ADJUSTMENT] = _adjustment_table(study, design)
    if model.shrinkage:
        unit = terms.prior_unit(design.patients, model.priors)
        tables[PRIOR_UNIT] = pd.DataFrame({"value": [unit]})
    return tables


def _adjustment_table(study: Study, design: Design) -> pd.DataFrame:
    """Each column's `share` is 1 if it is adjusted for in full."""
    model, shares = design.model, dict[str, float]()
    if model.primary == "stratified" and len(study.subgroups) > 1:
        by_row = dict(zip(study.subgroups, design.factor_shares[0].tolist(), strict=True))
        shares |= {factor: by_row[rows[0]] for factor, rows in study.factors.items()}
    if model.primary != "unadjusted":
        covariates = [c.name for c in study.records.covariates if not isinstance(c, Gaps)]
        shares |= dict.fromkeys(covariates, 1.0)
        shares |= dict.fromkeys(study.strata if not model.is_papers else (), 1.0)
    index = pd.Index(list(shares), name="variable", dtype=str)
    return pd.DataFrame({"share": list(shares.values())}, index, dtype=float)


def adjustment_sentence(table: pd.DataFrame, words: Words) -> str:
    shares = table["share"]
    full, partial = (words.listed(shares.index[is_]) for is_ in (shares == 1, shares < 1))
    if not partial:
        return f"The overall effect is {f'adjusted for {full}' if full else 'unadjusted'}."
    in_full = f"for {full}, and " if full else ""
    return (
        f"The overall effect is adjusted {in_full}in part for {partial}. Those factors are many "
        f"for this trial, so their coefficients are shrunk to about {shares.min():.0%}."
    )
