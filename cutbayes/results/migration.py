"""Bring the metadata of a fit that an earlier release saved up to the present format."""

from typing import Any

Json = dict[str, Any]


def migrated(version: int, metadata: Json) -> Json:
    return _from_version_1(metadata) if version == 1 else metadata


def _from_version_1(metadata: Json) -> Json:
    """It recorded neither which function made the fit, nor the priors as a table."""
    settings = metadata["settings"]
    if "priors" not in settings:
        return metadata | {"kind": "cut_models" if "draws" in settings else "cut_draws"}
    settings["priors"]["pool_cells"] = False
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
