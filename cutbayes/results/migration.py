"""Bring the metadata of a fit that an earlier release saved up to the present format."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.conventional import reasons
from cutbayes.conventional.effect import Effect
from cutbayes.conventional.proportions import of_risks
from cutbayes.families import FAMILIES, CompetingRisks, Family
from cutbayes.families.ordinal import Ordinal
from cutbayes.families.survival import Survival
from cutbayes.labels import OVERALL
from cutbayes.results.about import CONVENTIONAL, HAZARD_RATIO, TRIAL_ONLY, UNSHRUNK, facts_of
from cutbayes.results.adjustment import CONSTANTS
from cutbayes.results.saving import decode_table, encode_table
from cutbayes.results.summaries import robust_departures

Json = dict[str, Any]
_MEASURES_OF_VERSION_3 = (HAZARD_RATIO, "difference", "ratio", "odds_ratio")
_METHODS_OF_VERSION_3 = {
    "survival": "a Cox model (Efron's method for ties) and the log-rank test",
    "continuous": "the arms' means and Welch's t test",
    "binary": "the arms' proportions and Wald's test",
    "count": "the arms' rates and Wald's test, allowing for overdispersion",
}
_CONSTANTS_OF_VERSION_4 = {
    "global_share": 0.06,
    "slab_multiple": 2.0,
    "modification_sd": 0.7,
    "trend_sd": 0.5,
    "cluster_spread": 0.5,
    "patients_per_term": 20,
    "events_per_term": 10,
}


def migrated(
    version: int, metadata: Json, posterior: xr.Dataset, analyses: Collection[str]
) -> Json:
    """Every setting that the fit was made with is written out, so that no default can reach it."""
    if version < 2:
        metadata = _from_version_1(metadata)
    if version < 3:
        metadata = _from_version_2(metadata, posterior)
    if version < 4:
        metadata = _from_version_3(metadata, analyses)
    return _from_version_4(metadata, analyses) if version < 5 else metadata


def _from_version_4(metadata: Json, analyses: Collection[str]) -> Json:
    """It had no words of its family, and said neither its constants nor whether it was tempered."""
    about, settings = metadata["about"], metadata["settings"]
    if about is not None:
        about["wording"] = asdict(_family(about).wording)
    if metadata["kind"] != "fit":
        return metadata | {"is_tempered": False}
    period_sd = 0.3 * min(settings["priors"]["spread"], 8.0)
    constants = pd.DataFrame([_CONSTANTS_OF_VERSION_4 | {"period_sd": period_sd}])
    metadata["tables"][CONSTANTS] = encode_table(constants)
    if settings.get("shrinkage") == "horseshoe":
        metadata["retired"] = metadata["retired"] or "a horseshoe with wider scales"
    is_early = metadata["versions"]["cutbayes"].startswith(("0.1.", "0.2."))
    could_be = "analyst1_course" in analyses or not is_early
    is_tempered = could_be and settings["priors"]["correlation"] > 0 and not about["noise"]
    return metadata | {"is_tempered": is_tempered}


def _from_version_3(metadata: Json, analyses: Collection[str]) -> Json:
    """Its conventional effects all had Wald's intervals, and `about` said less of the outcome.

    With shrinkage, its "trial_only" was shrunk too, and its "unshrunk" had no external controls.
    """
    about, tables = metadata["about"], metadata["tables"]
    if about is not None:
        family = _family(about)
        lacking = facts_of(family) | {
            "measures": [name for name in family.measures if name in _MEASURES_OF_VERSION_3],
            "has_negative_outcomes": family.linear,
            "horizon": getattr(family, "horizon", None),
        }
        metadata["about"] = lacking | about
    metadata["trial_alone"] = UNSHRUNK if UNSHRUNK in analyses else TRIAL_ONLY
    if metadata["kind"] == "fit":
        metadata["retired"] = metadata["retired"] or _gone_since_version_3(metadata)
    if CONVENTIONAL in tables:
        table = decode_table(tables[CONVENTIONAL])
        lines = [_effect_of_version_3(about, *each) for each in table.iterrows()]
        effects = pd.DataFrame(lines, table.index).drop(columns="errors")
        effects = effects.join(table.filter(regex="^(n|events)_"))
        tables[CONVENTIONAL] = encode_table(effects)
    return metadata


def _gone_since_version_3(metadata: Json) -> str | None:
    about = metadata["about"]
    arguments = (about.get("arguments") or {}).get("study", {})
    is_default = metadata["settings"]["borrowing"] != "pooled"
    lost = [reason for source, reason, _ in about["left_out"] if source == "trial"]
    gone = {
        "no place for patients without an outcome": arguments.get("missing") == "keep"
        and f"{about['outcome']} is missing" in lost,
        "one slope for all arms": is_default and about["covariates"],
        "no term for the strata": is_default and about["strata"],
        "fixed shares of the factors' levels": is_default
        and (len(about.get("factors", ())) > 1 or about["smooth"]),
        "less weight for long exposures": is_default and "exposure" in arguments,
        "a horseshoe with a lighter tail": metadata["settings"].get("shrinkage") == "horseshoe",
    }
    return next((words for words, had in gone.items() if had), None)


def _family(about: Json) -> Family:
    """Those releases knew it by its name. The first had the horizon only in a label."""
    if about["family"] == "ordinal":
        return Ordinal(about["levels"], tuple(range(len(about["levels"]))))
    if about["family"] != "survival":
        return FAMILIES[about["family"]]()
    horizon = about["times"][-1] if about.get("times") else float(about["effect_label"].split()[-1])
    if about["estimand"] == "incidence_difference":
        return CompetingRisks(horizon)
    return Survival(horizon, about["estimand"].removesuffix("_difference"))


def _effect_of_version_3(about: Json, key: tuple[str, str, str], stored: pd.Series) -> Effect:
    """A row of proportions that had no interval gets its score interval, from its counts."""
    measure, _, row = key
    method = _METHODS_OF_VERSION_3[about["family"]]
    is_stratified = about["strata"] and row == OVERALL
    if about["family"] == "survival" and measure != HAZARD_RATIO:
        method = "the arms' curves at the horizon"
    elif about["family"] != "survival" and is_stratified:
        method += ", with Mantel and Haenszel's weights"
    effect = Effect(**stored[["estimate", "se", "degrees", "p_value"]], method=method)
    sizes = stored[["n_control", "n_treated"]].to_numpy()
    if not sizes.all():
        return Effect(note=reasons.LACKS_AN_ARM)
    if np.isfinite(effect.estimate) and 0 < effect.se < np.inf:
        return effect
    if about["family"] != "binary" or is_stratified:
        return effect._replace(note="Saved with no interval")
    risks = stored[["events_control", "events_treated"]].to_numpy() / sizes
    with np.errstate(divide="ignore"):
        return of_risks(measure, risks, sizes)._replace(method="a score test if a cell was empty")


def _from_version_2(metadata: Json, posterior: xr.Dataset) -> Json:
    """It had two arms, and some models that are gone."""
    settings, about, tables = metadata["settings"], metadata["about"], metadata["tables"]
    if about is not None:
        arms = {"arm_keys": ["control", "treated"], "arm_labels": about["arms"], "strata": []}
        missing = [row for row in metadata["subgroups"] if row.split(": ")[-1] == "Missing"]
        about |= arms | {"smooth": {}, "missing_rows": missing}
    if metadata["kind"] != "fit":
        return metadata | {"source_terms": [], "retired": None}
    borrowing, family, weights = settings["borrowing"], about["family"], settings["weights"]
    is_unpooled = not settings["priors"].pop("pool_cells") and settings["priors"]["correlation"]
    gone = {
        "propensity scores that were always additive": str(weights).startswith("additive_"),
        "no correction for small binary cells": family == "binary" and is_unpooled,
        "a normal slab under robust borrowing": borrowing == "robust",
        "shrinkage in each period": family == "survival"
        and settings["shrinkage"]
        and len(about.get("factors", ())) < 2,
    }
    terms = {
        "its own overall level": borrowing != "pooled",
        "its own course over time": settings["shift_over_time"],
        "its own slopes for the covariates": settings["slopes"] == "by_source",
        "a departure in each subgroup, of learned size": borrowing == "commensurate",
        "a departure in each subgroup, which had a prior probability of one half": borrowing
        == "robust",
    }
    if borrowing == "robust" and "departure" in posterior:
        stored = tables.get("distortions", {"index": {}, "columns": {"estimate": []}})
        cells = zip(*stored["index"].values(), strict=True)
        estimates = dict(zip(cells, stored["columns"]["estimate"], strict=True))
        tables["departures"] = encode_table(robust_departures(posterior, estimates))
    return metadata | {
        "source_terms": [words for words, has in terms.items() if has],
        "retired": next((words for words, had in gone.items() if had), None),
    }


def _from_version_1(metadata: Json) -> Json:
    """It recorded neither which function made the fit, nor the priors as a table."""
    settings = metadata["settings"]
    if "priors" not in settings:
        return metadata | {"kind": "cut_models" if "draws" in settings else "cut_draws"}
    settings |= {"slopes": "common", "shift_over_time": False}
    settings["priors"] |= {"pool_cells": False, "departure": 1.0}
    if settings["weights"] in ("propensity", "matching"):
        settings["weights"] = f"additive_{settings['weights']}"
    rows = _priors_of_version_1(settings, metadata["about"])
    names, meanings, priors = map(list, zip(*rows, strict=True))
    table = {
        "index": {"analyst": [2] * len(rows), "variable": names},
        "columns": {"meaning": meanings, "prior": priors},
    }
    return metadata | {"kind": "fit", "tables": metadata["tables"] | {"priors": table}}


def _priors_of_version_1(settings: Json, about: Json) -> list[tuple[str, str, str]]:
    priors, noise = settings["priors"], about["noise"]
    is_in_sds = about["link_scale"] == "outcome" and not priors["raw_units"]
    unit = " trial outcome sds" if is_in_sds else ""
    centre, per = ("0", "unit") if priors["raw_units"] else ("the trial's", "trial sd")
    linked = f", correlation {priors['correlation']:g}"

    def normal(name: str, mean: str = "0", more: str = "") -> str:
        return f"Normal(mean {mean}, sd {priors[name]:g}{unit}{more})"

    rows = [
        ("baseline", "Control level of a subgroup", normal("baseline", centre, linked)),
        ("effect", "Treatment effect in a subgroup", normal("effect", more=linked)),
    ]
    if about["covariates"]:
        rows.append(("beta", f"Covariate slope, per {per} or category", normal("covariates")))
    if settings["borrowing"] != "pooled":
        rows.append(("distortion", "Shift of a source", normal("distortion")))
    if settings["borrowing"] == "commensurate" or settings["shrinkage"]:
        rows.append(("spread", "Learned spread", f"HalfNormal(scale {priors['spread']:g}{unit})"))
    if noise and isinstance(settings["noise_sd"], str):
        rows.append((noise, "Noise", f"LogNormal(scale {priors['noise']:g})"))
    return rows
