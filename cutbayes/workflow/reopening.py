"""`load_fit`: open a saved fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cutbayes.compat import inference_data
from cutbayes.errors import InputError, listing
from cutbayes.files import PathLike
from cutbayes.model.specification import Primary, Priors, Specification, from_settings
from cutbayes.model.weights import weights_fingerprint
from cutbayes.results.about import About, describe
from cutbayes.results.migration import migrated
from cutbayes.results.posterior import CutFit
from cutbayes.results.saving import decode_table, read
from cutbayes.study.records import Study
from cutbayes.study.validation import require_study


def load_fit(path: PathLike, *, study: Study | None = None) -> Any:
    """Open a file written by `CutFit.save` or `ModularFit.save`.

    Parameters
    ----------
    path : path
    study : Study, optional
        The study that was fitted. The file holds no patients, so analyses that refit need it. It
        is refused unless its fingerprints match.
    """
    version, metadata, groups = read(path)
    is_modular = metadata.get("kind") == "modular"
    if is_modular and study is not None:
        raise InputError(f"{path} holds a result of modular.sample, which has no study.")
    try:
        if is_modular:
            from cutbayes.modular.result import from_stored

            return from_stored(metadata, groups)
        fit = _cut_fit(version, metadata, groups)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is a damaged cutbayes fit: it lacks or misstates {error}."
        ) from error
    if study is None:
        return fit
    if not fit.about.is_known:
        raise InputError(
            f"{path} was made without a study, so there is nothing to compare study= with."
        )
    now, then = describe(require_study(study)), fit.about
    prints = dict(now.fingerprints), dict(then.fingerprints)
    differences = [
        f"the data of {name}"
        for name in prints[0] | prints[1]
        if prints[0].get(name) != prints[1].get(name)
    ]
    differences += [
        f"the {key}"
        for key in ("family", "effect_label", "covariates", "sources", "arm_keys")
        if getattr(now, key) != getattr(then, key)
    ]
    if set(study.subgroups) != set(fit.subgroups):
        differences.append("the subgroups")
    elif not (_has_shares(fit, study) or (fit.retired and _has_shares(fit, study.with_outcomes))):
        differences.append("the prevalence")
    stored = fit.settings.get("weights_fingerprint")
    if stored and stored != weights_fingerprint(study, fit.model.weights):
        differences.append("the weights")
    if differences:
        horizon = "" if now.horizon == then.horizon else f", and horizon={then.horizon!r}"
        raise InputError(
            f"This is not the study that {path} was fitted to: its fingerprint differs in "
            f"{listing(differences)}. Load the same files with the same arguments{horizon}."
        )
    return replace(fit, study=study)


def _has_shares(fit: CutFit, study: Study) -> bool:
    return np.allclose(study.prevalence[list(fit.subgroups)], fit.prevalence, rtol=0, atol=1e-6)


def _cut_fit(version: int, metadata: dict[str, Any], groups: Mapping[str, xr.Dataset]) -> CutFit:
    def under(prefix: str) -> dict[str, xr.Dataset]:
        return {
            k.removeprefix(prefix): group for k, group in groups.items() if k.startswith(prefix)
        }

    draws = {name: group["values"].to_numpy() for name, group in under("draws/").items()}
    if absent := {"cut", "analyst1", "analyst2"} - set(draws):
        raise KeyError(min(absent))
    metadata = migrated(version, metadata, groups["idata/posterior"], draws)
    fit = CutFit(
        kind=metadata["kind"],
        subgroups=tuple(metadata["subgroups"]),
        model=_specification(metadata["settings"]),
        settings=metadata["settings"],
        versions=metadata["versions"],
        study=None,
        about=About.of(metadata["about"]),
        shares=tuple(metadata["prevalence"]),
        trial_alone=metadata["trial_alone"],
        source_terms=tuple(metadata["source_terms"]),
        tables={name: decode_table(table) for name, table in metadata["tables"].items()},
        draws=draws,
        idata=inference_data(under("idata/")),
        analyst1=inference_data(under("analyst1/")),
        analyst2=inference_data(under("analyst2/")),
        is_tempered=metadata["is_tempered"],
        retired=metadata["retired"],
    )
    _check_against_draws(fit, groups["idata/posterior"])
    return fit


def _specification(settings: Mapping[str, Any]) -> Specification:
    rebuilt = {
        name: kind(**settings[name])
        for name, kind in (("priors", Priors), ("primary", Primary))
        if isinstance(settings.get(name), Mapping)
    }
    distortion = {"distortion": tuple(settings["distortion"])} if settings.get("distortion") else {}
    return from_settings(Specification, {**settings, **rebuilt, **distortion})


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
