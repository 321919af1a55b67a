"""A fit's fields to and from the stored format, which docs/stored-format.md specifies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes import storage
from cutbayes.compat import groups_of, inference_data
from cutbayes.configs import CutConfig, DrawsConfig, FitConfig, ModelsConfig
from cutbayes.errors import InputError, listing, warn
from cutbayes.files import PathLike
from cutbayes.frequentist.method import Primary
from cutbayes.model.priors import Priors
from cutbayes.results.migration import migrated
from cutbayes.results.posterior import CutFit

_ARVIZ_FIELDS = ("idata", "analyst1", "analyst2")
_CONFIGS = {config.kind: config for config in (FitConfig, ModelsConfig, DrawsConfig)}
_KEPT_GROUPS = ("posterior", "sample_stats")
# An axis no longer than this, or than the subgroups, is taken not to run over patients.
LONGEST_PARAMETER_AXIS = 20


def save(fit: CutFit, path: PathLike) -> None:
    groups, dropped = {}, set()
    for field in _ARVIZ_FIELDS:
        for name, group in groups_of(getattr(fit, field)).items():
            if name not in _KEPT_GROUPS:
                dropped.add(name)
                continue
            private = [key for key in fit.per_patient.get(field, ()) if key in group]
            dropped.update(private)
            groups[f"{field}/{name}"] = _without(group, private)
    for name, draws in fit.draws.items():
        groups[f"draws/{name}"] = xr.Dataset(
            {"values": (("chain", "draw", "subgroup", "arm", "period")[: draws.ndim], draws)}
        )
    metadata = {
        "kind": fit.config.kind,
        "subgroups": fit.subgroups,
        "prevalence": fit.shares,
        "settings": fit.settings,
        "versions": fit.versions,
        "about": fit.about,
        "tables": {name: encode_table(table) for name, table in fit.tables.items()},
    }
    storage.write(path, metadata, groups)
    if dropped:
        warn(
            f"{listing(sorted(dropped))} may hold values of single patients, and was not saved. "
            "Summaries, checks and plots do not need it."
        )


def _without(group: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Coordinates go with their variables, since they may be patient identifiers."""
    return group[[name for name in group.data_vars if name not in names]]


def cut_fit(
    path: PathLike, version: int, metadata: dict[str, Any], groups: Mapping[str, xr.Dataset]
) -> CutFit:
    """From what `storage.read` found at `path`."""

    def under(prefix: str) -> dict[str, xr.Dataset]:
        return {
            key.removeprefix(prefix): group
            for key, group in groups.items()
            if key.startswith(prefix)
        }

    try:
        draws = {name: group["values"].to_numpy() for name, group in under("draws/").items()}
        if absent := {"cut", "analyst1", "analyst2"} - set(draws):
            raise KeyError(min(absent))
        metadata = migrated(version, metadata)
        fit = CutFit(
            subgroups=tuple(metadata["subgroups"]),
            config=_config(metadata["kind"], metadata["settings"]),
            versions=metadata["versions"],
            study=None,
            about=metadata["about"],
            shares=tuple(metadata["prevalence"]),
            tables={name: decode_table(table) for name, table in metadata["tables"].items()},
            draws=draws,
            idata=inference_data(under("idata/")),
            analyst1=inference_data(under("analyst1/")),
            analyst2=inference_data(under("analyst2/")),
        )
        _check_against_draws(fit, groups["idata/posterior"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is a damaged cutbayes fit: it lacks or misstates {error}."
        ) from error
    return fit


def _config(kind: str, settings: dict[str, Any]) -> CutConfig:
    for name, rebuild in (("priors", Priors), ("primary", Primary)):
        if isinstance(settings.get(name), Mapping):
            settings[name] = rebuild(**settings[name])
    if settings.get("distortion"):
        settings["distortion"] = tuple(settings["distortion"])
    return _CONFIGS[kind].of(settings)


def _check_against_draws(fit: CutFit, posterior: xr.Dataset) -> None:
    """Version 1 has no checksum of its metadata, but the draws repeat what matters most."""
    if tuple(posterior["subgroup"].to_numpy()) != fit.subgroups:
        raise ValueError("the subgroups")
    effects, overall = fit.draws["cut"], posterior["overall"].to_numpy()
    tolerance = 1e-9 * np.abs(effects).max()
    if len(fit.shares) != len(fit.subgroups) or not np.allclose(
        effects @ fit.shares, overall, 0, tolerance
    ):
        raise ValueError("the prevalence, which does not match the draws")


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    names = [name for name in table.index.names if name is not None]
    return {
        "index": {name: table.index.get_level_values(name).tolist() for name in names},
        "columns": {name: column.tolist() for name, column in table.items()},
    }


def decode_table(stored: Mapping[str, Any]) -> pd.DataFrame:
    table, levels = pd.DataFrame(stored["columns"]), stored["index"]
    if levels:
        index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
        table.index = index if len(levels) > 1 else index.get_level_values(0)
    return table
