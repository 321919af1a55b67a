"""Bring the metadata of a fit that an earlier release saved up to the present format."""

from typing import Any

import xarray as xr

from cutbayes.results.saving import encode_table
from cutbayes.results.summaries import robust_departures

Json = dict[str, Any]


def migrated(version: int, metadata: Json, posterior: xr.Dataset) -> Json:
    """Every setting that the fit was made with is written out, so that no default can reach it."""
    if version < 2:
        metadata = _from_version_1(metadata)
    return _from_version_2(metadata, posterior) if version < 3 else metadata


def _from_version_2(metadata: Json, posterior: xr.Dataset) -> Json:
    """It had two arms, and some models that are gone."""
    settings, about, tables = metadata["settings"], metadata["about"], metadata["tables"]
    if about is not None:
        arms = {"arm_keys": ["control", "treated"], "arm_labels": about["arms"], "strata": []}
        missing = [row for row in metadata["subgroups"] if row.split(": ")[-1] == "Missing"]
        about |= arms | {"smooth": {}, "unassessed": {}, "missing_rows": missing}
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
        and len(about["factors"]) < 2,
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
    if metadata["about"] is not None:
        lacking: Json = {
            "grouped_by": "",
            "factors": {},
            "labels": {},
            "time_unit": None,
            "times": [],
        }
        metadata["about"] = lacking | {"arguments": None} | metadata["about"]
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
    unit = " trial outcome sds" * (about["link_scale"] == "outcome" and not priors["raw_units"])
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
